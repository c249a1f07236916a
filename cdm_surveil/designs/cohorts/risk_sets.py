"""The risk sets of a cohort study: who is at risk on each day since entry, and the Kaplan-Meier curves they give."""

import warnings
from collections.abc import Iterator

import numpy as np

from ...cohorts.windows import days_after_end
from ...evidence import OutcomeEvidence
from ...frames import Arm, ranges
from ...stats.kernels import Floats, Ints, Mask
from ...stats.likelihood.adjusted import UNPENALISED, Cells
from ..shared.conditional import adjusted_evidence, conditional_evidence
from ..shared.data import Data
from ..shared.findings import CumulativeRisk
from .members import Members


class RiskSets:
    """Members in groups that share a stratum, an arm and covariates; groups are in order of stratum."""

    def __init__(self, data: Data, members: Members, strata: Ints, window: tuple[int, int]) -> None:
        self.members, self._recorded = members, data.recorded
        self._window, longest = window, min(window[1], data.ends[-1])
        if days_after_end(window) is not None:
            # No later risk set has an exposed member. An earlier look knows no longer era than the last does.
            longest = int(members.last_at_risk(window, data.ends[-1])[members.arm == Arm.EXPOSED].max(initial=0))
        self.first, self.length = window[0], max(longest - window[0] + 1, 1)
        self._kept = np.flatnonzero(strata >= 0)
        self.group = np.zeros(len(strata), dtype=np.int64)
        columns = np.column_stack([strata, members.arm, members.chosen_covariates()])[self._kept]
        code = np.zeros(len(columns), dtype=np.int64)
        for column in columns.T:
            levels, level = np.unique(column, return_inverse=True)
            code = np.unique(code * len(levels) + level, return_inverse=True)[1]
        self.group[self._kept] = code
        self.example = self._kept[np.unique(code, return_index=True)[1]]
        groups = columns[np.unique(code, return_index=True)[1]]
        self.covariates = np.ascontiguousarray(groups[:, 1:])
        _, starts, self.stratum = np.unique(groups[:, 0], return_index=True, return_inverse=True)
        self.starts = np.append(starts, len(groups))
        self._end, self._everyone, self._last = -1, np.zeros(0), np.full(len(strata), -1)

    def _count(self, rows: Ints, first: Ints, last: Ints) -> Floats:
        """People by group and day from their intervals, each day weighted by the share of its events recorded."""
        first, last = np.maximum(first, self.first), np.minimum(last, self._last[rows])
        rows, first, last = (values[first <= last] for values in (rows, first, last))
        offset, size = self.group[rows] * (self.length + 1) - self.first, len(self.covariates) * (self.length + 1)
        changes = np.bincount(offset + first, minlength=size) - np.bincount(offset + last + 1, minlength=size)
        people = changes.cumsum().astype(np.float64)
        entry = self.members.day[rows]
        late = np.maximum(first, np.count_nonzero(self._recorded == 1) - entry)
        counts = np.maximum(last - late + 1, 0)
        time = ranges(late, counts)
        people -= np.bincount(
            np.repeat(offset, counts) + time, 1 - self._recorded[np.repeat(entry, counts) + time], size
        )
        return people.reshape(-1, self.length + 1)[:, :-1]

    def at(self, outcome: int, end: int) -> tuple[Floats, Ints, Ints]:
        """The people at risk, of shape (groups, days), and each event's group and day, with data up to day `end`."""
        if end != self._end:
            self._end, last = end, self.members.last_at_risk(self._window, end)
            self._last[self._kept] = np.minimum(last[self._kept], self.first + self.length - 1)
            self._everyone = self._count(self._kept, np.zeros(len(self._kept), dtype=np.int64), self._last[self._kept])
        rows, time, blocked, is_event = self.members.outcome_records(outcome)
        events = self._are_events(rows, time, is_event)
        at_risk = self._everyone - self._count(rows, time + 1, blocked)
        return np.where(at_risk > 1e-9, at_risk, 0.0), self.group[rows[events]], time[events] - self.first

    def _are_events(self, rows: Ints, time: Ints, is_event: Ints) -> Mask:
        return np.asarray((is_event == 1) & (time >= self.first) & (time <= self._last[rows]))

    def events(self, outcome: int) -> tuple[Ints, Ints]:
        """The person's id and the study day of each event that the last call of `at` gave, in that order."""
        rows, time, _, is_event = self.members.outcome_records(outcome)
        events = self._are_events(rows, time, is_event)
        return self.members.ids[rows[events]], (self.members.day[rows] + time)[events]

    def evidence(self, at_risk: Floats, group: Ints, day: Ints) -> OutcomeEvidence:
        exposed = self.covariates[group, 0] == 1
        sets, risk_set = np.unique(self.stratum[group] * self.length + day, return_inverse=True)
        stratum, time = np.divmod(sets, self.length)
        sizes = np.diff(self.starts)[stratum]
        groups, owner = ranges(self.starts[stratum], sizes), np.repeat(np.arange(len(sets)), sizes)
        weights = at_risk[groups, time[owner]]
        chances = np.bincount(owner, weights * self.covariates[groups, 0], len(sets)) / np.bincount(
            owner, weights, len(sets)
        )
        if self.covariates.shape[1] == 1 or not ((chances > 0) & (chances < 1)).any():
            return conditional_evidence(exposed, chances[risk_set])
        ridge = np.append(0.0, np.full(self.covariates.shape[1] - 1, UNPENALISED))
        totals, observed = np.bincount(risk_set).astype(np.float64), self.covariates[group].sum(axis=0)
        cells = Cells(
            np.append(0, np.cumsum(sizes)), weights, groups, self.covariates.T.copy(), totals, observed, ridge
        )
        return adjusted_evidence(cells, risk_set, exposed).evidence

    def informative(self, at_risk: Floats, group: Ints, day: Ints) -> Mask:
        """Whether each event's risk set has both arms."""
        arms = np.array([self.covariates[:, 0] == 0, self.covariates[:, 0] == 1])[:, :, None] * at_risk
        return np.asarray(
            (np.add.reduceat(arms, self.starts[:-1], axis=1)[:, self.stratum[group], day] > 0).all(axis=0)
        )


_JUST_OVER = 1e-7


def _kaplan_meier(events: Floats, at_risk: Floats) -> Floats:
    """One less the survival and its 95% limits, before and after each of a run of risk sets; shape (sets + 1, 3)."""
    if not len(events):
        return np.zeros((1, 3))
    # With weights, rounding leaves a sliver of a risk set that has no survivor, and Greenwood's term overflows.
    if len(emptied := np.flatnonzero(at_risk - events <= 1e-5 * at_risk)):
        before = _kaplan_meier(events[: emptied[0]], at_risk[: emptied[0]])
        return np.vstack([before, np.ones((len(events) - emptied[0], 3))])
    # lifelines takes 1.6 s to import, and most studies have no cohort.
    from lifelines import KaplanMeierFitter
    from lifelines.exceptions import StatisticalWarning

    # lifelines cuts a risk set down to whole people for the variance, so each is made just over whole at its hazard.
    whole = np.round(at_risk) + _JUST_OVER
    events, at_risk = events * whole / at_risk, whole
    # Each risk set is two weighted rows, of events and survivors, which enter as the set before it leaves.
    times, weights = np.tile(np.arange(1.0, len(events) + 1), 2), np.append(events, at_risk - events)
    happened = np.arange(len(times)) < len(events)
    with warnings.catch_warnings(), np.errstate(over="ignore"):
        warnings.simplefilter("ignore", StatisticalWarning)
        fit = KaplanMeierFitter().fit(times, happened, entry=times - 1, weights=weights)
    limits = np.sort(fit.confidence_interval_cumulative_density_.to_numpy())
    return np.column_stack([fit.cumulative_density_.to_numpy(), limits])


def cumulative_risks(sets: RiskSets, outcome: int, end: int, weights: Floats) -> Iterator[CumulativeRisk]:
    """Each arm's curve (Kaplan and Meier 1958), with comparators weighted to the exposed entries' strata.

    The band is Greenwood's, on the log-log scale.
    """
    people, group, day = sets.at(outcome, end)
    for arm in Arm:
        weight = np.where(sets.covariates[:, 0] == arm, weights[sets.example], 0.0)
        counts, events, squares = (np.bincount(day, w[group], sets.length) for w in (weight > 0, weight, weight**2))
        steps = events > 0
        # Greenwood's formula takes weights for people. Scaling a day's counts keeps its hazard, and gives it the
        # variance of a weighted sum.
        scale = events[steps] / squares[steps]
        at_risk = weight @ people
        curve = _kaplan_meier(events[steps] * scale, at_risk[steps] * scale)[np.cumsum(steps)]
        for t, (so_far, row) in enumerate(zip(counts.cumsum().tolist(), curve.tolist(), strict=True)):
            yield CumulativeRisk(outcome, arm, sets.first + t, int(so_far), *row)
