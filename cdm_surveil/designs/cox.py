"""The Cox cohort design: the partial likelihood with Breslow's ties (Breslow 1974), from counts of the risk sets.

Time is days since entry. Given a stratum's risk set on a day, an event is in an exposed member with chance
N1 exp(beta) / (N1 exp(beta) + N0). Covariates split N1 and N0 further, and are maximised out.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import chdtrc, expit

from ..protocol.analyses import Cox, Variant
from ..protocol.settings import Diagnostics
from ..stats.likelihood.adjusted import UNPENALISED, Cells
from . import propensity
from .adjusted import fit_adjusted
from .interface import Check, Data, Evidence, Findings, Floats, Ints, ranges
from .members import Members


def _strata(members: Members, spec: Cox) -> tuple[Ints, Floats | None]:
    """A sampled comparator is matched, so its strata always include what it was matched on."""
    sampled = isinstance(spec.comparator, str)
    if spec.adjust == "propensity":
        strata, preference = propensity.adjust(members, spec.propensity)
        within = strata * (members.block.max(initial=0) + 1) + members.block if sampled else strata
        return np.where(strata < 0, -1, np.unique(within, return_inverse=True)[1]), preference
    demographic = members.sex * 16 + members.band
    return (members.block * 48 + demographic if sampled else demographic * (spec.adjust == "age_sex")), None


class RiskSets:
    """Members in groups that share a stratum, an arm and covariates; groups are in order of stratum."""

    def __init__(self, data: Data, members: Members, strata: Ints, window: tuple[int, int]) -> None:
        self.members, self._recorded = members, data.recorded
        self.first, self.length = window[0], max(min(window[1], data.ends[-1]) - window[0] + 1, 1)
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
        self._last = np.where(strata >= 0, np.minimum(members.last, window[1]), -1)
        self._end, self._everyone = -1, np.zeros(0)

    def _count(self, rows: Ints, first: Ints, last: Ints) -> Floats:
        """People by group and day from their intervals, each day weighted by the share of its events recorded."""
        first, last = np.maximum(first, self.first), np.minimum(last, self._last_at(rows))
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

    def _last_at(self, rows: Ints) -> Ints:
        return np.minimum(self._last[rows], self._end - self.members.day[rows])

    def at(self, outcome: int, end: int) -> tuple[Floats, Ints, Ints]:
        """With data up to day `end`: people at risk, of shape (groups, days); and each event's group and day."""
        if end != self._end:
            self._end = end
            self._everyone = self._count(self._kept, np.zeros(len(self._kept), dtype=np.int64), self._last[self._kept])
        rows, time, blocked, is_event = self.members.marks(outcome)
        events = (is_event == 1) & (time >= self.first) & (time <= self._last_at(rows))
        at_risk = self._everyone - self._count(rows, time + 1, blocked)
        return np.where(at_risk > 1e-9, at_risk, 0.0), self.group[rows[events]], time[events] - self.first

    def evidence(self, at_risk: Floats, group: Ints, day: Ints, doses: int) -> Evidence:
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
            return Evidence.conditional(exposed, chances[risk_set], int(exposed.sum()), doses)
        ridge = np.append(0.0, np.full(self.covariates.shape[1] - 1, UNPENALISED))
        totals, observed = np.bincount(risk_set).astype(np.float64), self.covariates[group].sum(axis=0)
        cells = Cells(
            np.append(0, np.cumsum(sizes)), weights, groups, self.covariates.T.copy(), totals, observed, ridge
        )
        return fit_adjusted(cells, risk_set, exposed, doses)[0]

    def informative(self, at_risk: Floats, group: Ints, day: Ints) -> np.ndarray:
        """Whether each event's risk set has both arms."""
        arms = np.array([self.covariates[:, 0] == 0, self.covariates[:, 0] == 1])[:, :, None] * at_risk
        return np.asarray(
            (np.add.reduceat(arms, self.starts[:-1], axis=1)[:, self.stratum[group], day] > 0).all(axis=0)
        )


def proportional_hazards(exposed: Floats, chances: Floats, time: Floats, beta: float) -> float | None:
    """The p-value of the score test for an exposure-by-time term (Grambsch and Therneau 1994)."""
    fitted = expit(beta + np.log(chances / (1 - chances)))
    variance = fitted * (1 - fitted)
    centred = time - variance @ time / variance.sum()
    information = variance @ centred**2
    return float(chdtrc(1, (centred @ (exposed - fitted)) ** 2 / information)) if information > 1e-9 else None


def _kaplan_meier(sets: RiskSets, outcome: int, end: int, weights: Floats) -> list[dict[str, Any]]:
    """One less the product-limit estimate (Kaplan and Meier 1958), with comparators weighted to the exposed strata."""
    at_risk, group, day = sets.at(outcome, end)
    rows = []
    for arm, name in enumerate(("comparator", "exposed")):
        weight = np.where(sets.covariates[:, 0] == arm, weights[sets.example], 0.0)
        events = np.bincount(day, weight[group], sets.length)
        risk = 1 - np.cumprod(1 - np.minimum(events / np.maximum(weight @ at_risk, 1e-300), 1))
        counts = np.bincount(day[weight[group] > 0], minlength=sets.length).cumsum()
        rows += [
            {"outcome": outcome, "arm": name, "day": sets.first + t, "events": int(counts[t]), "risk": risk[t]}
            for t in range(sets.length)
        ]
    return rows


def _hazard_checks(sets: RiskSets, found: list[Evidence], end: int) -> Iterator[Check]:
    for outcome, evidence in enumerate(found):
        p = None
        if evidence.chances is not None and math.isfinite(evidence.profile.mle):
            at_risk, group, day = sets.at(outcome, end)
            kept = sets.informative(at_risk, group, day)
            if kept.sum() == len(evidence.chances):
                p = proportional_hazards(
                    sets.covariates[group[kept], 0], evidence.chances, day[kept] * 1.0, evidence.profile.mle
                )
        yield Check("proportional_hazards", outcome, None if p is None else p >= 0.05, p)


def _arm_checks(
    spec: Cox, balance: list[dict[str, Any]], preference: Floats | None, limits: Diagnostics
) -> Iterator[Check]:
    # Regression adjusts without changing who is compared, so balance says nothing of it.
    worst = max(abs(row["after"]) for row in balance) if balance and spec.adjust != "covariates" else None
    yield Check("covariate_balance", None, None if worst is None else bool(worst <= limits.balance), worst)
    share = None
    if preference is not None and (scored := preference[~np.isnan(preference)]).size:
        share = float(((scored >= 0.3) & (scored <= 0.7)).mean())
    yield Check("equipoise", None, None if share is None else share >= limits.equipoise, share)


def analyse(data: Data, variant: Variant, spec: Cox) -> Findings:
    members = Members(data, variant, spec)
    strata, preference = _strata(members, spec)
    sets = RiskSets(data, members, strata, variant.risk)
    findings = Findings([])
    for cutoff in data.ends:
        doses = int(((members.arm == 1) & (strata >= 0) & (members.day <= cutoff)).sum())
        findings.evidence.append([sets.evidence(*sets.at(outcome, cutoff), doses) for outcome in data.outcomes])

    # The last look is always judged, and its weights and balance go into the tables.
    for look in data.judged:
        end = data.ends[look]
        entered = members.day <= end
        weights = propensity.stratum_weights(members.arm, np.where(entered, strata, -1))
        balance = findings.tables["balance"] = propensity.balance(members, entered, weights)
        findings.checks[look] = [
            *_hazard_checks(sets, findings.evidence[look], end),
            *_arm_checks(spec, balance, None if preference is None else preference[entered], data.protocol.diagnostics),
        ]
    if preference is not None and not np.isnan(preference).all():
        findings.tables["overlap"] = propensity.overlap(members.arm, preference)
    findings.tables["survival"] = [
        row for outcome in range(len(data.protocol.outcomes)) for row in _kaplan_meier(sets, outcome, end, weights)
    ]
    findings.tables["cohort_sizes"] = [
        {
            "arm": name,
            "entered": int((members.arm == arm).sum()),
            "compared": int((weights[members.arm == arm] > 0).sum()),
        }
        for arm, name in enumerate(("comparator", "exposed"))
    ]
    return findings
