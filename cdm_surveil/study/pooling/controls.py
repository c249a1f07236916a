"""The negative controls that a pool's outcomes are judged against, and each outcome's departure from them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...designs import count_model_of
from ...evidence import Centring, Controls
from ...stats import Profile
from ...stats.kernels import Floats
from ...stats.network.centring import SiteCentre, departures, site_centre, site_terms
from ...stats.network.counts import null_variance
from .parts import Analysis, Part, Parts, pooled_for_bias


def size_of(profile: Profile) -> float:
    """The profile's information with no effect and no bias, which is 0 where it is flat."""
    return null_variance(profile) if profile.informative else 0.0


def centred_controls(sums: Floats, profiles: Sequence[Profile]) -> Controls:
    """One set of controls, from their pooled `profiles` and the sum of the sites' `site_terms`.

    The result has an outcome for each row of `sums`, whose last rows are those of the controls.
    """
    first = len(sums) - len(profiles)
    calibrates = np.array([False] * first + [profile.informative for profile in profiles], dtype=bool)
    found = departures(sums, calibrates)
    centring = Centring(
        control_offsets=[found.offsets[first:]], offsets=found.offsets, extra_variances=found.extra_variances
    )
    return replace(Controls.last_of(len(sums), profiles), centring=centring)


def _own_bias(controls: Sequence[Part], df: float | None, *, withholds: bool) -> SiteCentre:
    """What a site's controls say of its bias.

    Where it `withholds` small counts, a rare control is shown only by being high, and the pool's allowance for that
    makes it look unbiased whatever the truth. Such a part has lost its `expected`, and is passed over.
    """
    return site_centre([part.for_bias for part in controls if not withholds or part.row.expected is not None], df)


def _terms(
    own: Mapping[str, Part], outcomes: Sequence[str], controls: Sequence[str], df: float | None, *, withholds: bool
) -> Floats:
    """One site's terms: of the `outcomes` as they are tested, and then of the `controls` as they show the bias."""
    bias = _own_bias([own[each] for each in controls if each in own], df, withholds=withholds)
    # An outcome's counts are added up as they were before each site allowed for repeat events.
    sizes = [size_of(own[each].profile) * own[each].design_effect if each in own else 0.0 for each in outcomes]
    sizes += [size_of(own[each].for_bias) if each in own else 0.0 for each in controls]
    return site_terms(bias, np.array(sizes))


def _centring(controls: Controls, groups: Sequence[tuple[str, ...]], terms: Mapping[str, Floats]) -> Centring:
    """The centring of each set of controls, and of the outcomes that it judges, from its own group of sites."""
    outcomes = len(controls.set_of)
    control_offsets = []
    offsets = np.zeros(outcomes)
    extra_variances = np.zeros(outcomes)
    for number, (group, profiles) in enumerate(zip(groups, controls.sets, strict=True)):
        calibrates = np.array([False] * outcomes + [profile.informative for profile in profiles], dtype=bool)
        found = departures(np.sum([terms[name] for name in group], axis=0), calibrates)
        judged = np.flatnonzero(controls.set_of == number)
        control_offsets.append(found.offsets[outcomes:])
        offsets[judged] = found.offsets[judged]
        extra_variances[judged] = found.extra_variances[judged]
    return Centring(control_offsets=control_offsets, offsets=offsets, extra_variances=extra_variances)


def pooled_controls(analysis: Analysis, parts: Parts, sites: Mapping[int, tuple[str, ...]]) -> Controls:
    """The controls of each outcome, pooled over its own `sites`. Both are by the outcome's number.

    A site that gives nothing to any outcome of interest, as when it is blinded, is no part of the whole pool.
    """
    kind = count_model_of(analysis.variant.spec)
    interest = len(analysis.protocol.outcomes)
    giving = {name for number, names in sites.items() if number < interest for name in names}
    whole_pool = tuple(name for name in parts if name in giving) or tuple(parts)
    groups = list(dict.fromkeys([whole_pool, *filter(None, sites.values())]))
    ids = [outcome.id for outcome in analysis.protocol.all_outcomes]
    controls = ids[interest:]
    pooled = Controls(
        sets=[
            [pooled_for_bias([parts[name][each] for name in group if each in parts[name]], kind) for each in controls]
            for group in groups
        ],
        set_of=np.array([groups.index(names or whole_pool) for names in sites.values()], dtype=np.int64),
        place_of=np.array([max(number - interest, -1) for number in sites], dtype=np.int64),
    )
    if not analysis.centred or len(parts) < 2:
        return pooled
    outcomes = [ids[number] for number in sites]
    df = analysis.protocol.testing.bias_df
    terms = {
        name: _terms(own, outcomes, controls, df, withholds=analysis.sites[name].least_shown > 1)
        for name, own in parts.items()
    }
    return replace(pooled, centring=_centring(pooled, groups, terms))
