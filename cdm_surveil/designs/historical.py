"""The historical comparator.

    observed ~ Poisson(exp(beta) * expected),   expected = sum over strata of at-risk risk days * background rate

With `baseline: estimated`, each stratum's risk-day and background events are conditioned on their sum instead. With
`background: concurrent`, so are each day's, and the background is the people not yet exposed on that day.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..evidence import NullChances, OutcomeEvidence
from ..protocol.analyses import HistoricalComparator
from ..protocol.settings import Diagnostics
from ..protocol.spans import Span
from ..protocol.variants import Variant
from ..stats import Profile
from .cohorts.risk_time import PlacedEvents, RiskTime
from .cohorts.same_days import compare_on_the_same_days
from .shared.data import Data
from .shared.findings import Background, Check, Findings, evidence_by_look
from .shared.person_time import AtRisk, PersonTime, doses_by_look

_NO_TIME = "There is no time at risk yet, or no background to compare it with."
_NO_HISTORY = "The history has no such event, so none is expected. `baseline: estimated` can test such an outcome."
_NO_EVENTS = "There is no such event on risk days or in the history."
_MOST_BORROWED = 0.05


def _estimated(risk: AtRisk, past: AtRisk) -> OutcomeEvidence:
    """The evidence with the background rate's own error allowed for.

    Given a stratum's events, each is on a risk day with a null chance equal to the risk days' share of its time.
    """
    both = (risk.days > 0) & (past.days > 0)
    ratio, events = risk.days[both] / past.days[both], (risk.events + past.events)[both]
    observed, historical = int(risk.events[both].sum()), past.events[both]
    chances, repeats = (ratio / (1 + ratio))[events > 0], events[events > 0]
    return OutcomeEvidence(
        profile=Profile.conditional(observed, chances, repeats),
        observed=observed,
        expected=float(ratio @ historical),
        comparison_events=int(historical.sum()),
        risk_events=int(risk.events.sum()),
        null_chances=NullChances(chances, repeats),
        reason=_NO_EVENTS if both.any() else _NO_TIME,
    )


def _known(risk: AtRisk, past: AtRisk) -> OutcomeEvidence:
    """The evidence with the background rate taken as known."""
    observed, crude = int(risk.events.sum()), past.events.sum() / max(past.days.sum(), 1)
    expected = float(risk.days @ np.where(past.days > 0, past.events / np.maximum(past.days, 1), crude))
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
    reason = _NO_HISTORY if risk.days.any() and past.days.any() else _NO_TIME
    return replace(evidence, for_bias=_estimated(risk, past).profile, reason=reason)


def _drift(data: Data, outcome: int, history: PersonTime, study: PersonTime) -> Iterator[Check]:
    """A check for each judged look of the whole population's rate so far over its rate in the history."""
    past_days, past_events = (values.sum() for values in history.totals(outcome))
    people, events = (values.sum(axis=0) for values in study.daily(outcome))
    for look in data.judged:
        so_far = slice(data.ends[look] + 1)
        days = people[so_far] @ data.recorded[so_far]
        if past_events == 0 or days == 0:
            yield Check("background_drift", outcome)
        else:
            ratio = float(events[so_far].sum() / days / (past_events / past_days))
            yield Check("background_drift", outcome, abs(ratio - 1) <= data.protocol.diagnostics.drift, ratio)


def _background_events(outcome: int, risk: AtRisk, past: AtRisk, limits: Diagnostics) -> Check:
    """The history's events over `expected`, which is also the count's variance over that of `expected`.

    With strata it is that ratio of variances, as a stratum with much risk time and little history can hide among
    others. It is taken with the strata's own rates and with equal ones, since an empty stratum shows no variance.
    """
    both = (risk.days > 0) & (past.days > 0)
    if not both.any():
        return Check("background_events", outcome)
    ratio = risk.days[both] / past.days[both]
    shares = ratio * past.events[both], risk.days[both]
    value = min(float(share.sum() / (share @ ratio)) if share.any() else 0.0 for share in shares)
    return Check("background_events", outcome, value >= limits.background_events * (1 - 1e-9), value)


def _background_strata(outcome: int, risk: AtRisk, past: AtRisk) -> Check:
    borrowed = (risk.days > 0) & (past.days == 0)
    few = risk.days[borrowed].sum() <= _MOST_BORROWED * risk.days.sum()
    return Check("background_strata", outcome, bool(few), float(borrowed.sum()))


def _exposed_background(spec: HistoricalComparator, background: PersonTime, exposed: PersonTime, limit: float) -> Check:
    if background.days == 0:
        return Check("exposed_background", None)
    share = 0.0 if spec.background == "unexposed" else exposed.days / background.days
    return Check("exposed_background", None, share <= limit, share)


def _risk_by_look(data: Data, risk_time: RiskTime, outcome: int, by_month: bool) -> Iterator[AtRisk]:
    """The risk days and their events so far, by stratum and by month of the year, or in one column."""
    for ends, daily in risk_time.daily(outcome):
        edges = [0, *(end + 1 for end in ends)]
        so_far = np.zeros((2, len(data.strata), 12 if by_month else 1))
        values = np.stack([daily.days * data.recorded, daily.events])
        for first, stop in pairwise(edges):
            days = values[:, :, first:stop]
            so_far = so_far + (days @ risk_time.whole.months[first:stop] if by_month else days.sum(axis=2)[:, :, None])
            yield AtRisk(*so_far)


def _against_history(data: Data, variant: Variant, spec: HistoricalComparator) -> Findings:
    spans = *spec.background_spans(variant.risk), Span("history", by_date=spec.match_month), Span("study")
    background, exposed, history, study = (PersonTime(data, span, variant.subgroup) for span in spans)
    risk_time, doses, limits = RiskTime(data, variant), doses_by_look(data, variant), data.protocol.diagnostics
    shared = _exposed_background(spec, background, exposed, limits.exposed_background)
    rows: list[list[OutcomeEvidence]] = [[] for _ in data.ends]
    findings = Findings([], {look: [shared] for look in data.judged})
    evidence = _known if spec.baseline == "known" else _estimated

    def in_history(time: PersonTime, outcome: int) -> AtRisk:
        if spec.match_month:
            return AtRisk(*(values @ time.months for values in time.daily(outcome)))
        return AtRisk(*(values[:, None] for values in time.totals(outcome)))

    def as_adjusted(table: AtRisk) -> AtRisk:
        return AtRisk(*(values.ravel() if spec.adjust == "age_sex" else values.sum(axis=0) for values in table))

    for outcome in data.outcomes:
        risks = list(map(as_adjusted, _risk_by_look(data, risk_time, outcome, spec.match_month)))
        in_full = in_history(background, outcome)
        if spec.background == "unexposed":
            in_full = in_full.less(in_history(exposed, outcome))
        past = as_adjusted(in_full)
        for at_look, risk in zip(rows, risks, strict=True):
            at_look.append(evidence(risk, past))
        if risk_time.placed:
            usable = (risks[-1].days > 0) & (past.days > 0) | (spec.baseline == "known")
            by_cell = np.broadcast_to(usable.reshape(-1, in_full.days.shape[1]), in_full.days.shape)
            month = risk_time.whole.months.argmax(axis=1) * spec.match_month
            findings.counted.append(risk_time.placed.counted(outcome, by_cell[:, month]))
        for look, drift in zip(data.judged, _drift(data, outcome, history, study), strict=True):
            findings.checks[look].append(drift)
            if spec.adjust == "age_sex" or spec.match_month:
                findings.checks[look].append(_background_strata(outcome, risks[look], past))
            if spec.baseline == "known":
                findings.checks[look].append(_background_events(outcome, risks[look], past, limits))
        if outcome < len(data.protocol.outcomes):
            days, events = (values.sum(axis=1) for values in in_full)
            findings.backgrounds.extend(
                Background(outcome, data.strata[k], float(days[k]), int(events[k]))
                for k in np.flatnonzero(days).tolist()
            )
    return replace(findings, evidence=evidence_by_look(data, spec, rows, doses))


def analyse(data: Data, variant: Variant, spec: HistoricalComparator) -> Findings:
    if spec.against_history:
        return _against_history(data, variant, spec)
    everyone, dosed, lingering = (PersonTime(data, s, variant.subgroup) for s in spec.background_spans(variant.risk))

    def not_yet_exposed(outcome: int) -> AtRisk:
        return everyone.daily(outcome).less(dosed.daily(outcome)).less(lingering.daily(outcome))

    return compare_on_the_same_days(data, variant, not_yet_exposed, PlacedEvents.not_yet_exposed, of_background=True)
