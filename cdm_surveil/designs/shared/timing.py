"""When events happen, in days since a dose."""

from typing import NamedTuple

import numpy as np

from .cases import Cases
from .data import Data


class DayBin(NamedTuple):
    """An outcome's events from `first_day` to `last_day` after a counted dose."""

    outcome: int
    first_day: int
    last_day: int
    events: int


def events_by_day(data: Data) -> list[DayBin]:
    """Events of the outcomes of interest by day since each counted dose; by week where they are few."""
    cases = Cases(data, None)
    doses = cases.doses.where(cases.doses.counted)
    rows = []
    for outcome in range(len(data.protocol.outcomes)):
        windows = (v.risk for v in data.protocol.variants if data.protocol.outcomes[outcome].id in v.outcomes)
        reach = 7 * min(max(8, *(-(-2 * last // 7) for _, last in windows)), 104)
        chosen = cases.events(outcome, data.ends[-1])
        event, dose = doses.pairs(cases.person[chosen])
        since = cases.day[chosen][event] - doses.day[dose]
        width = 1 if (np.abs(since) <= reach).sum() >= 20 * reach else 7
        edges = np.concatenate([np.arange(-56, 1, width), np.arange(1, reach + 2, width)])
        counts = np.histogram(since, edges - 0.5)[0]
        rows += [
            DayBin(outcome, int(first), int(stop - 1), int(count))
            for first, stop, count in zip(edges, edges[1:], counts, strict=False)
        ]
    return rows
