"""The historical comparator.

    observed ~ Poisson(exp(beta) * expected),   expected = sum over strata of at-risk risk days * background rate

With `baseline: estimated`, each stratum's risk-day and background events are conditioned on their sum instead. With
`background: concurrent`, so are each day's, and the background is the people not yet exposed on that day.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..cohorts.model import OtherVaccine
from ..evidence import NO_HISTORY, NullChances, OutcomeEvidence
from ..protocol.analyses import HistoricalComparator
from ..protocol.settings import Diagnostics
from ..protocol.variants import Variant
from ..stats import Profile
from ..stats.kernels import Floats, Ints, Mask
from ..stats.likelihood.repeats import DesignEffects
from .cohorts.drift import Drift
from .cohorts.risk_time import CaseEvents, RiskTime
from .cohorts.same_days import compare_on_the_same_days
from .shared.data import Data
from .shared.findings import Background, Check, Findings, evidence_by_look
from .shared.person_time import AtRisk, PersonTime, doses_by_look
from .shared.strata import summed

_NO_TIME = "There is no time at risk yet, or no background to compare it with."
_NO_EVENTS = "There is no such event on risk days or in the history."
_NO_ANCHOR = "The anchor has no risk days in the history, so there is no background. Check its concepts and `history`."
_MOST_BORROWED = 0.05


def _with_estimated_baseline(risk: AtRisk, past: AtRisk) -> OutcomeEvidence:
    """The evidence with the background rate's own error allowed for.

    Given a stratum's events, each is on a risk day with a null chance equal to the risk days' share of its time.
    """
    comparable = (risk.days > 0) & (past.days > 0)
    odds = risk.days[comparable] / past.days[comparable]
    observed = int(risk.events[comparable].sum())
    historical = past.events[comparable]
    events = risk.events[comparable] + historical
    chances = (odds / (1 + odds))[events > 0]
    repeats = events[events > 0]
    return OutcomeEvidence(
        profile=Profile.conditional(observed, chances, repeats),
        observed=observed,
        expected=float(odds @ historical),
        comparison_events=int(historical.sum()),
        risk_events=int(risk.events.sum()),
        null_chances=NullChances(chances, repeats),
        reason=_NO_EVENTS if comparable.any() else _NO_TIME,
    )


def _rates(past: AtRisk, otherwise: Floats | float) -> Floats:
    return np.where(past.days > 0, past.events / np.maximum(past.days, 1), otherwise)


def _known_rates(data: Data, spec: HistoricalComparator, table: AtRisk, past: AtRisk) -> Floats:
    """Each cell's rate. One with no history borrows the rate that it would have without `strata`, or else the crude.

    The crude rate alone would hide a harm at a new site whose people are younger than the rest.
    """
    crude_rate = past.events.sum() / max(past.days.sum(), 1)
    if not spec.strata:
        return _rates(past, crude_rate)
    if spec.adjust == "age_sex":
        group = data.strata.sex_and_age
        borrowed = _rates(_added_up(table, group), crude_rate)[group]
    else:
        by_month = _rates(AtRisk(*(values.sum(axis=0) for values in table)), crude_rate)
        borrowed = np.tile(by_month, data.strata.level.max() + 1)
    return _rates(past, borrowed.ravel())


def _with_known_baseline(risk: AtRisk, past: AtRisk, rates: Floats) -> OutcomeEvidence:
    """The evidence with the background `rates` taken as known."""
    observed = int(risk.events.sum())
    expected = float(risk.days @ rates)
    evidence = OutcomeEvidence(
        profile=Profile.poisson(observed, expected),
        observed=observed,
        expected=expected,
        comparison_events=int(past.events.sum()),
        risk_events=observed,
    )
    if expected > 0:
        return evidence
    # A control with events now and none then is the upper tail of the bias: without it the null would lie too low.
    reason = NO_HISTORY if risk.days.any() and past.days.any() else _NO_TIME
    return replace(evidence, for_bias=_with_estimated_baseline(risk, past).profile, reason=reason)


def _background_events(outcome: int, risk: AtRisk, past: AtRisk, limits: Diagnostics) -> Check:
    """The history's events over `expected`, which is also the count's variance over that of `expected`.

    With strata it is that ratio of variances, as a stratum with much risk time and little history can hide among
    others. It is taken with the strata's own rates and with equal ones, since an empty stratum shows no variance.
    """
    comparable = (risk.days > 0) & (past.days > 0)
    if not comparable.any():
        return Check("background_events", outcome)
    odds = risk.days[comparable] / past.days[comparable]

    def ratio_of_variances(expected: Floats) -> float:
        return float(expected.sum() / (expected @ odds)) if expected.any() else 0.0

    at_own_rates = ratio_of_variances(odds * past.events[comparable])
    at_equal_rates = ratio_of_variances(risk.days[comparable])
    value = min(at_own_rates, at_equal_rates)
    return Check("background_events", outcome, passed=value >= limits.background_events * (1 - 1e-9), value=value)


def _background_strata(outcome: int, risk: AtRisk, past: AtRisk) -> Check:
    borrowed = (risk.days > 0) & (past.days == 0)
    few = risk.days[borrowed].sum() <= _MOST_BORROWED * risk.days.sum()
    return Check("background_strata", outcome, passed=bool(few), value=float(borrowed.sum()))


def _exposed_background(spec: HistoricalComparator, background: PersonTime, exposed: PersonTime, limit: float) -> Check:
    if background.days == 0:
        return Check("exposed_background", None)
    share = 0.0 if spec.background == "unexposed" else exposed.days / background.days
    return Check("exposed_background", None, passed=share <= limit, value=share)


def _risk_by_look(data: Data, risk_time: RiskTime, outcome: int, by_month: bool) -> Iterator[AtRisk]:
    """The risk days and their events so far, by stratum and by month of the year, or in one column."""
    for ends, daily in risk_time.daily(outcome):
        days_and_events = np.stack([daily.days * data.recorded(outcome), daily.events])
        so_far = np.zeros((2, len(data.strata), 12 if by_month else 1))
        for first, stop in pairwise([0, *(end + 1 for end in ends)]):
            new = days_and_events[:, :, first:stop]
            if by_month:
                so_far = so_far + new @ risk_time.at_last_look.months[first:stop]
            else:
                so_far = so_far + new.sum(axis=2, keepdims=True)
            yield AtRisk(days=so_far[0], events=so_far[1])


def _cells(data: Data, spec: HistoricalComparator) -> Ints:
    """Each stratum's number among the groups of people that have a background rate of their own."""
    return np.arange(len(data.strata)) if spec.adjust == "age_sex" else data.strata.level


def _added_up(table: AtRisk, group: Ints) -> AtRisk:
    return AtRisk(*(summed(values, group, group.max() + 1) for values in table))


def _as_adjusted(data: Data, spec: HistoricalComparator, table: AtRisk) -> AtRisk:
    """A table by stratum and month, as one row of the cells that each have a background rate of their own."""
    if spec.adjust == "age_sex":
        return AtRisk(*(values.ravel() for values in table))
    if spec.strata:
        return AtRisk(*(values.ravel() for values in _added_up(table, data.strata.level)))
    return AtRisk(*(values.sum(axis=0) for values in table))


def _counts_where(data: Data, spec: HistoricalComparator, risk_time: RiskTime, risk: AtRisk, past: AtRisk) -> Mask:
    """Whether an event on a risk day counts, by stratum and day. An estimated baseline needs history in its cell."""
    counts = ((risk.days > 0) & (past.days > 0)) | (spec.baseline == "known")
    months = 12 if spec.match_month else 1
    by_stratum_and_month = counts.reshape(-1, months)[_cells(data, spec)]
    month_of_day = risk_time.at_last_look.months.argmax(axis=1) % months
    return np.asarray(by_stratum_and_month[:, month_of_day])


def _backgrounds(data: Data, outcome: int, table: AtRisk) -> list[Background]:
    """By sex and age band alone. A further stratum's time can be one person's, and no masked count would hide that."""
    days, events = (values.sum(axis=1) for values in _added_up(table, data.strata.sex_and_age))
    return [
        Background(
            outcome=outcome,
            stratum=data.strata.sexes_and_ages[stratum],
            days=float(days[stratum]),
            events=int(events[stratum]),
        )
        for stratum in np.flatnonzero(days).tolist()
    ]


def _against_history(data: Data, variant: Variant, spec: HistoricalComparator) -> Findings:
    limits = data.protocol.diagnostics
    background, exposed = (PersonTime(data, span, variant.subgroup) for span in spec.background_spans(variant.risk))
    drift = Drift(data, variant, spec)
    risk_time = RiskTime(data, variant)
    unanchored = isinstance(spec.anchor, OtherVaccine) and background.days == 0

    by_look: list[list[OutcomeEvidence]] = [[] for _ in data.ends]
    exposed_background = _exposed_background(spec, background, exposed, limits.exposed_background)
    checks = {look: [exposed_background] for look in data.diagnosed_looks}
    counted = []
    backgrounds = []
    for outcome in data.outcomes:
        table = background.table(outcome, spec.match_month)
        if spec.background == "unexposed":
            table = table.less(exposed.table(outcome, spec.match_month))
        past = _as_adjusted(data, spec, table)
        rates = _known_rates(data, spec, table, past)
        risks = [_as_adjusted(data, spec, risk) for risk in _risk_by_look(data, risk_time, outcome, spec.match_month)]
        for at_look, risk, end in zip(by_look, risks, data.ends, strict=True):
            # The history's events name nobody, and are taken to repeat as the study's do.
            effects = risk_time.case_events.design_effects(outcome, end) if data.recurs(outcome) else DesignEffects()
            evidence = _with_known_baseline(risk, past, rates) if spec.poisson else _with_estimated_baseline(risk, past)
            if unanchored:
                evidence = replace(evidence, reason=_NO_ANCHOR)
            at_look.append(evidence.with_repeats(effects))

        for look, of_drift in zip(data.diagnosed_looks, drift.checks(outcome), strict=True):
            checks[look] += of_drift
            if spec.has_strata:
                checks[look].append(_background_strata(outcome, risks[look], past))
            if spec.baseline == "known":
                checks[look].append(_background_events(outcome, risks[look], past, limits))
        if data.by_event:
            counts = _counts_where(data, spec, risk_time, risks[-1], past)
            counted.append(risk_time.case_events.counted(outcome, counts))
        if outcome in data.outcomes_of_interest:
            backgrounds += _backgrounds(data, outcome, table)
    return Findings(
        evidence=evidence_by_look(data, spec, by_look, doses_by_look(data, variant)),
        checks=checks,
        counted=counted,
        backgrounds=backgrounds,
    )


def analyse(data: Data, variant: Variant, spec: HistoricalComparator) -> Findings:
    if spec.against_history:
        return _against_history(data, variant, spec)
    spans = spec.background_spans(variant.risk)
    everyone, dosed, dosed_before = (PersonTime(data, span, variant.subgroup) for span in spans)

    def not_yet_exposed(outcome: int) -> AtRisk:
        return everyone.daily(outcome).less(dosed.daily(outcome)).less(dosed_before.daily(outcome))

    return compare_on_the_same_days(
        data,
        variant,
        comparison=not_yet_exposed,
        in_comparison=CaseEvents.not_yet_exposed,
        is_background=True,
    )
