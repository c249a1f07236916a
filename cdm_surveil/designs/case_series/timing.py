"""When events happen, in days since a dose: their counts by day, and their likeliest cluster."""

from typing import NamedTuple

import numpy as np

from ...cohorts.windows import days_after_end
from ...protocol.scan import CLOSE_DOSE_DAYS
from ...stats.scan.temporal import Windows, temporal_scan
from ..shared.data import Data
from .cases import Cases, Window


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


_USUAL_DAYS, _MOST_DAYS = 56, 364


class Cluster(NamedTuple):
    """A scan of `total` events on the `scanned` days. `days` is None where no window has two events and an excess."""

    scanned: Window
    total: int
    days: Window | None = None
    observed: int | None = None
    expected: float | None = None
    llr: float | None = None
    p: float | None = None


def likeliest_cluster(data: Data, cases: Cases, outcome: int, risk: Window) -> Cluster:
    """Scan 56 days after each counted dose, or twice the risk window, from day 0 if that is a risk day.

    A dose needs follow-up over all of them, or later days would lack events. Those who die keep theirs, since they
    could have had the event on any day. Windows last from 2 days to half of the days, and end by three quarters.
    """
    length = _USUAL_DAYS if days_after_end(risk) is not None else min(max(_USUAL_DAYS, 2 * risk[1]), _MOST_DAYS)
    first, end = min(risk[0], 1), min(data.ends[-1], cases.data_end)
    scanned, followed = (first, first + length - 1), cases.follow_up(data.ends[-1], planned=True)
    doses = followed.doses.where(followed.doses.counted)
    doses = doses.where((np.diff(doses.person, prepend=-1) > 0) | (np.diff(doses.day, prepend=0) > CLOSE_DOSE_DAYS))
    doses = doses.where(
        doses.day + scanned[1] <= np.minimum(followed.observed.last[cases.period_of(doses.person, doses.day)], end)
    )
    chosen = cases.events(outcome, data.ends[-1])
    event, dose = doses.pairs(cases.person[chosen])
    since = cases.day[chosen][event] - doses.day[dose] - first
    inside = (since >= 0) & (since < length)
    total = len(np.unique(event[inside]))
    if total < 2:
        return Cluster(scanned, total)
    # Recent days have had less time to be recorded.
    starts, repeats = np.unique(doses.day[dose[inside]] + first, return_counts=True)
    recorded = data.recorded[starts[:, None] + np.arange(length)]
    shares = repeats @ (recorded / recorded.sum(axis=1, keepdims=True))
    windows = Windows.of(length // 2, 3 * length // 4, 2, length // 2)
    scan = temporal_scan(np.bincount(since[inside], minlength=length), windows, shares, seed=data.protocol.seed)
    best = int(scan.llr.argmax())
    if scan.llr[best] < 1e-9:
        return Cluster(scanned, total)
    days = int(windows.first[best]) + first - 1, int(windows.last[best]) + first - 1
    measures = (float(values[best]) for values in (scan.expected, scan.llr, scan.p))
    observed = len(np.unique(event[(since + first >= days[0]) & (since + first <= days[1])]))
    return Cluster(scanned, total, days, observed, *measures)
