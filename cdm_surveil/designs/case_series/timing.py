"""When events happen, in days since a dose: their counts by day, and their likeliest cluster."""

import math
from typing import NamedTuple

import numpy as np

from ...cohorts.windows import days_after_end
from ...protocol.scan import CLOSE_DOSE_DAYS
from ...stats.scan.temporal import Windows, temporal_scan
from ..shared.data import Data
from .cases import Cases, Doses, Window

_USUAL_DAYS = 56
_MOST_DAYS_SCANNED = 364
_MOST_DAYS_COUNTED = 728
_EVENTS_FOR_A_DAILY_BIN = 20


class DayBin(NamedTuple):
    """An outcome's events from `first_day` to `last_day` after a counted dose."""

    outcome: int
    first_day: int
    last_day: int
    events: int


def _days_to_count(data: Data, outcome: int) -> int:
    """Twice the outcome's longest risk window, in whole weeks."""
    outcome_id = data.protocol.outcomes[outcome].id
    last_risk_day = max(variant.risk[1] for variant in data.protocol.variants if outcome_id in variant.outcomes)
    return min(max(_USUAL_DAYS, 7 * math.ceil(2 * last_risk_day / 7)), _MOST_DAYS_COUNTED)


def events_by_day(data: Data) -> list[DayBin]:
    """Events of the outcomes of interest by day since each counted dose; by week where they are few."""
    cases = Cases(data, None)
    doses = cases.doses.only_counted()
    bins = []
    for outcome in data.outcomes_of_interest:
        reach = _days_to_count(data, outcome)
        chosen = cases.events(outcome, data.ends[-1])
        event, dose = doses.pairs(cases.person[chosen])
        since_dose = cases.day[chosen][event] - doses.day[dose]
        width = 1 if (np.abs(since_dose) <= reach).sum() >= _EVENTS_FOR_A_DAILY_BIN * reach else 7
        edges = np.concatenate([np.arange(-_USUAL_DAYS, 1, width), np.arange(1, reach + 2, width)])
        counts, _ = np.histogram(since_dose, edges - 0.5)
        bins += [
            DayBin(outcome=outcome, first_day=int(first), last_day=int(stop - 1), events=int(count))
            for first, stop, count in zip(edges, edges[1:], counts, strict=False)
        ]
    return bins


class Cluster(NamedTuple):
    """A scan of `total` events on the `scanned` days. `days` is None where no window has two events and an excess."""

    scanned: Window
    total: int
    days: Window | None = None
    observed: int | None = None
    expected: float | None = None
    llr: float | None = None
    p: float | None = None


def _doses_followed(data: Data, cases: Cases, last_day: int) -> Doses:
    """The counted doses that are followed to `last_day` after them, less those that come close after another.

    Without all that follow-up, later days would lack events. Those who die keep theirs, since they could have had
    the event on any day.
    """
    follow_up = cases.follow_up(data.ends[-1], planned=True)
    doses = follow_up.doses.only_counted()
    doses = doses.where(~doses.has_earlier | (np.diff(doses.day, prepend=0) > CLOSE_DOSE_DAYS))
    observed_to = follow_up.observed.last[cases.period_of(doses.person, doses.day)]
    return doses.where(doses.day + last_day <= np.minimum(observed_to, min(data.ends[-1], cases.data_end)))


def likeliest_cluster(data: Data, cases: Cases, outcome: int, risk: Window) -> Cluster:
    """Scan 56 days after each counted dose, or twice the risk window, from day 0 if that is a risk day.

    Windows last from 2 days to half of the days, and end by three quarters.
    """
    length = _USUAL_DAYS
    if days_after_end(risk) is None:
        length = min(max(_USUAL_DAYS, 2 * risk[1]), _MOST_DAYS_SCANNED)
    first = min(risk[0], 1)
    last = first + length - 1
    doses = _doses_followed(data, cases, last)
    chosen = cases.events(outcome, data.ends[-1])
    event, dose = doses.pairs(cases.person[chosen])
    since_dose = cases.day[chosen][event] - doses.day[dose]
    inside = (since_dose >= first) & (since_dose <= last)
    no_cluster = Cluster(scanned=(first, last), total=len(np.unique(event[inside])))
    if no_cluster.total < 2:
        return no_cluster

    # Recent days have had less time to be recorded.
    starts, repeats = np.unique(doses.day[dose[inside]] + first, return_counts=True)
    recorded = data.recorded(outcome)[starts[:, None] + np.arange(length)]
    shares = repeats @ (recorded / recorded.sum(axis=1, keepdims=True))
    windows = Windows.of(length // 2, 3 * length // 4, 2, length // 2)
    counts = np.bincount(since_dose[inside] - first, minlength=length)
    scan = temporal_scan(counts, windows, shares, seed=data.protocol.seed)
    best = int(scan.llr.argmax())
    if scan.llr[best] < 1e-9:
        return no_cluster
    opens = int(windows.first[best]) + first - 1
    closes = int(windows.last[best]) + first - 1
    return no_cluster._replace(
        days=(opens, closes),
        observed=len(np.unique(event[(since_dose >= opens) & (since_dose <= closes)])),
        expected=float(scan.expected[best]),
        llr=float(scan.llr[best]),
        p=float(scan.p[best]),
    )
