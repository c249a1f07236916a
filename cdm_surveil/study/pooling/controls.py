"""The negative controls that a pool's outcomes are judged against."""

from collections.abc import Mapping

import numpy as np

from ...designs import count_model_of
from ...evidence import Controls
from .parts import Analysis, Parts, pooled_for_bias


def pooled_controls(analysis: Analysis, parts: Parts, sites: Mapping[int, tuple[str, ...]]) -> Controls:
    """The controls of each outcome, pooled over its own `sites`. Both are by the outcome's number.

    A site that gives nothing to any outcome of interest, as when it is blinded, is no part of the whole pool.
    """
    kind = count_model_of(analysis.variant.spec)
    interest = len(analysis.protocol.outcomes)
    giving = {name for number, names in sites.items() if number < interest for name in names}
    whole_pool = tuple(name for name in parts if name in giving) or tuple(parts)
    groups = list(dict.fromkeys([whole_pool, *filter(None, sites.values())]))
    controls = [outcome.id for outcome in analysis.protocol.all_outcomes[interest:]]
    return Controls(
        sets=[
            [pooled_for_bias([parts[name][each] for name in group if each in parts[name]], kind) for each in controls]
            for group in groups
        ],
        set_of=np.array([groups.index(names or whole_pool) for names in sites.values()], dtype=np.int64),
        place_of=np.array([max(number - interest, -1) for number in sites], dtype=np.int64),
    )
