"""The risk sets of a cohort study: who is at risk on each day since entry, and the Kaplan-Meier curves they give."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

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
from .propensity import LEFT_OUT

_JUST_OVER = 1e-7


class RiskTable(NamedTuple):
    """One outcome's people `at_risk`, of shape (groups, days), and each event's `entry`, `group` and `day`.

    Days count from the first of the risk window.
    """

    at_risk: Floats
    entry: Ints
    group: Ints
    day: Ints


def _distinct_rows(rows: Floats) -> Ints:
    """Each row's number among the distinct rows, in their sorted order. It is far quicker than `unique` by axis."""
    number = np.zeros(len(rows), dtype=np.int64)
    for column in rows.T:
        levels, level = np.unique(column, return_inverse=True)
        _, number = np.unique(number * len(levels) + level, return_inverse=True)
    return number


class RiskSets:
    """Members in groups that share a stratum, an arm and covariates; groups are in order of stratum.

    The partial likelihood cannot tell a group's members apart. So a risk set is a count for each group, and a fit
    costs the same for a million members as for a thousand.
    """

    def __init__(self, data: Data, members: Members, strata: Ints, window: tuple[int, int]) -> None:
        self._members = members
        self._data = data
        self._window = window
        last_day = min(window[1], data.ends[-1])
        if days_after_end(window) is not None:
            # No later risk set has an exposed member. An earlier look knows no longer era than the last does.
            last_day = int(members.last_at_risk(window, data.ends[-1])[members.arm == Arm.EXPOSED].max(initial=0))
        self.first = window[0]
        self.length = max(last_day - self.first + 1, 1)

        self._included = np.flatnonzero(strata != LEFT_OUT)
        traits = np.column_stack([strata, members.arm, members.chosen_covariates()])[self._included]
        self._group = np.zeros(len(strata), dtype=np.int64)
        self._group[self._included] = _distinct_rows(traits)
        _, first_of_group = np.unique(self._group[self._included], return_index=True)
        self.first_member = self._included[first_of_group]
        self.arm = members.arm[self.first_member]
        self._covariates = np.ascontiguousarray(traits[first_of_group, 1:])
        _, starts, self._stratum = np.unique(strata[self.first_member], return_index=True, return_inverse=True)
        self._stratum_starts = np.append(starts, len(self.arm))

        # These are for the cutoff and the completeness that were last asked for, which most outcomes share.
        self._end = -1
        self._recorded = np.zeros(0)
        self._last = np.full(len(strata), -1)
        self._everyone = np.zeros(0)

    def _count(self, entry: Ints, first: Ints, last: Ints) -> Floats:
        """People by group and day from their intervals, each day weighted by the share of its events recorded."""
        first = np.maximum(first, self.first)
        last = np.minimum(last, self._last[entry])
        entry, first, last = (values[first <= last] for values in (entry, first, last))
        offset = self._group[entry] * (self.length + 1) - self.first
        size = len(self.arm) * (self.length + 1)
        changes = np.bincount(offset + first, minlength=size) - np.bincount(offset + last + 1, minlength=size)
        people = changes.cumsum().astype(np.float64)

        entry_day = self._members.day[entry]
        first_incomplete = np.maximum(first, np.count_nonzero(self._recorded == 1) - entry_day)
        incomplete_days = np.maximum(last - first_incomplete + 1, 0)
        time = ranges(first_incomplete, incomplete_days)
        unrecorded = 1 - self._recorded[np.repeat(entry_day, incomplete_days) + time]
        people -= np.bincount(np.repeat(offset, incomplete_days) + time, unrecorded, size)
        return people.reshape(-1, self.length + 1)[:, :-1]

    def _follow_to(self, end: int, recorded: Floats) -> None:
        if end == self._end and np.array_equal(recorded, self._recorded):
            return
        included = self._included
        last = np.where(self._members.entered_by(end), self._members.last_at_risk(self._window, end), -1)
        self._end = end
        self._recorded = recorded
        self._last[included] = np.minimum(last[included], self.first + self.length - 1)
        self._everyone = self._count(included, first=np.zeros_like(included), last=self._last[included])

    def at(self, outcome: int, end: int) -> RiskTable:
        """The outcome's table, with data up to day `end`."""
        self._follow_to(end, self._data.recorded(outcome))
        records = self._members.outcome_records(outcome)
        at_risk = self._everyone - self._count(records.entry, first=records.time + 1, last=records.blocked_to)
        events = (records.is_event == 1) & (records.time >= self.first) & (records.time <= self._last[records.entry])
        return RiskTable(
            at_risk=np.where(at_risk > 1e-9, at_risk, 0.0),
            entry=records.entry[events],
            group=self._group[records.entry[events]],
            day=records.time[events] - self.first,
        )

    def evidence(self, table: RiskTable) -> OutcomeEvidence:
        exposed = self.arm[table.group] == Arm.EXPOSED
        sets, set_of_event = np.unique(self._stratum[table.group] * self.length + table.day, return_inverse=True)
        stratum, day = np.divmod(sets, self.length)
        # A cell is one group in one risk set.
        sizes = np.diff(self._stratum_starts)[stratum]
        group = ranges(self._stratum_starts[stratum], sizes)
        risk_set = np.repeat(np.arange(len(sets)), sizes)
        people = table.at_risk[group, day[risk_set]]
        exposed_at_risk = np.bincount(risk_set, people * (self.arm[group] == Arm.EXPOSED), len(sets))
        chances = exposed_at_risk / np.bincount(risk_set, people, len(sets))
        nuisance_terms = self._covariates.shape[1] - 1
        if not nuisance_terms or not ((chances > 0) & (chances < 1)).any():
            return conditional_evidence(exposed, chances[set_of_event])
        cells = Cells(
            starts=np.append(0, np.cumsum(sizes)),
            weights=people,
            pattern=group,
            covariates=self._covariates.T.copy(),
            totals=np.bincount(set_of_event).astype(np.float64),
            observed=self._covariates[table.group].sum(axis=0),
            ridge=np.append(0.0, np.full(nuisance_terms, UNPENALISED)),
        )
        return adjusted_evidence(cells, set_of_event, exposed).evidence

    def informative(self, table: RiskTable) -> Mask:
        """Whether each event's risk set has both arms."""
        by_arm = np.array([self.arm == arm for arm in Arm])[:, :, None] * table.at_risk
        by_stratum = np.add.reduceat(by_arm, self._stratum_starts[:-1], axis=1)
        return np.asarray((by_stratum[:, self._stratum[table.group], table.day] > 0).all(axis=0))


def _kaplan_meier(events: Floats, at_risk: Floats) -> Floats:
    """One less the survival and its 95% limits, before and after each of a run of risk sets; shape (sets + 1, 3)."""
    if not len(events):
        return np.zeros((1, 3))
    # With weights, rounding leaves a sliver of a risk set that has no survivor, and Greenwood's term overflows.
    emptied = np.flatnonzero(at_risk - events <= 1e-5 * at_risk)
    if len(emptied):
        before = _kaplan_meier(events[: emptied[0]], at_risk[: emptied[0]])
        return np.vstack([before, np.ones((len(events) - emptied[0], 3))])
    # lifelines takes 1.6 s to import, and most studies have no cohort.
    from lifelines import KaplanMeierFitter
    from lifelines.exceptions import StatisticalWarning

    # lifelines cuts a risk set down to whole people for the variance, so each is made just over whole at its hazard.
    people = np.round(at_risk) + _JUST_OVER
    events = events * people / at_risk
    # Each risk set is two weighted rows, of events and survivors, which enter as the set before it leaves.
    times = np.tile(np.arange(1.0, len(events) + 1), 2)
    weights = np.append(events, people - events)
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
    table = sets.at(outcome, end)
    for arm in Arm:
        weight = np.where(sets.arm == arm, weights[sets.first_member], 0.0)
        of_event = weight[table.group]
        so_far = np.bincount(table.day, of_event > 0, sets.length).cumsum()
        events = np.bincount(table.day, of_event, sets.length)
        squares = np.bincount(table.day, of_event**2, sets.length)
        at_risk = weight @ table.at_risk
        steps = events > 0
        # Greenwood's formula takes weights for people. Scaling a day's counts keeps its hazard, and gives it the
        # variance of a weighted sum.
        scale = events[steps] / squares[steps]
        curve = _kaplan_meier(events[steps] * scale, at_risk[steps] * scale)[np.cumsum(steps)]
        for day, (risk, low, high) in enumerate(curve.tolist()):
            yield CumulativeRisk(
                outcome=outcome, arm=arm, day=sets.first + day, events=int(so_far[day]), risk=risk, low=low, high=high
            )
