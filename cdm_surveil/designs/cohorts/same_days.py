"""Risk days against other people's time on the same days.

On each day, within sex and age band, an event is in someone in their risk window with chance
R exp(beta) / (R exp(beta) + C), where R and C count the people at risk in the risk window and in the comparison.
Both groups share the day, so season, drift and late recording cancel.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ...evidence import OutcomeEvidence
from ...protocol.variants import Variant
from ...stats.kernels import Floats, Mask
from ...stats.likelihood.repeats import DesignEffects
from ..shared.conditional import conditional_evidence
from ..shared.data import Data
from ..shared.findings import Check, Counted, Findings, evidence_by_look
from ..shared.person_time import AtRisk, doses_by_look
from ..shared.strata import Strata, summed
from .risk_time import CaseEvents, RiskTime

_MOST_UNMATCHED = 0.1


def _unmatched_days(outcome: int, risk: AtRisk, compared: AtRisk, end: int) -> Check:
    """The share of risk days so far on which nobody of that stratum was there to compare with."""
    days = risk.days[:, : end + 1]
    if not days.any():
        return Check("unmatched_days", outcome)
    share = float(days[compared.days[:, : end + 1] == 0].sum() / days.sum())
    return Check("unmatched_days", outcome, passed=share <= _MOST_UNMATCHED, value=share)


def _comparable_events(strata: Strata, risk: AtRisk, compared: AtRisk) -> Floats:
    """The events on risk days up to each day that had someone of their sex and age to compare with."""
    others = summed(compared.days, strata.sex_and_age, len(strata.sexes_and_ages))
    return np.asarray((risk.events * (others > 0)[strata.sex_and_age]).sum(axis=0).cumsum())


def _null_chances(at_risk: Floats, compared: Floats) -> Floats:
    return at_risk / np.maximum(at_risk + compared, 1)


def _evidence_up_to(ends: list[int], risk: AtRisk, compared: AtRisk) -> Iterator[OutcomeEvidence]:
    """The evidence from the events up to each of these days."""
    # The counts by day, stratum and side become one entry for each event, in order of day.
    counts = np.stack([risk.events.T, compared.events.T], axis=2)[: ends[-1] + 1].astype(np.int64)
    cells = np.nonzero(counts)
    day, stratum, side = (np.repeat(axis, counts[cells]) for axis in cells)
    exposed = side == 0
    chances = _null_chances(risk.days[stratum, day], compared.days[stratum, day])
    for end in ends:
        yield conditional_evidence(exposed[day <= end], chances[day <= end])


def compare_on_the_same_days(
    data: Data,
    variant: Variant,
    *,
    comparison: Callable[[int], AtRisk],
    in_comparison: Callable[[CaseEvents], Mask],
    is_background: bool = False,
) -> Findings:
    """`comparison` gives an outcome's days and events, by stratum and day, and `in_comparison` finds those events.

    A background should cover nearly every risk day, which a later window of the same doses never can at first.
    """
    risk_time = RiskTime(data, variant)
    case_events = risk_time.case_events if data.by_event else None
    look_of = {end: look for look, end in enumerate(data.ends)}
    by_look: list[list[OutcomeEvidence]] = [[] for _ in data.ends]
    checks: dict[int, list[Check]] = {look: [] for look in data.diagnosed_looks if is_background}
    counted: list[Counted] = []
    comparable: dict[tuple[int, int], int] = {}
    for outcome in data.outcomes:
        compared = comparison(outcome)
        if case_events:
            compared = compared._replace(events=case_events.daily(outcome, among=in_comparison(case_events)))
        for ends, risk in risk_time.daily(outcome):
            if case_events:
                informative = (risk.days > 0) & (compared.days > 0)
                counted.append(case_events.counted(outcome, informative, in_comparison(case_events)))
            if variant.factors and outcome in data.outcomes_of_interest:
                so_far = _comparable_events(data.strata, risk, compared)
                comparable |= {(look_of[end], outcome): int(so_far[end]) for end in ends}
            for end, evidence in zip(ends, _evidence_up_to(ends, risk, compared), strict=True):
                look = look_of[end]
                effects = DesignEffects()
                if data.recurs(outcome):
                    events = risk_time.case_events
                    chances = _null_chances(risk.days, compared.days)
                    effects = events.design_effects_against(outcome, end, in_comparison(events), chances)
                by_look[look].append(evidence.with_repeats(effects))
                if look in checks:
                    checks[look].append(_unmatched_days(outcome, risk, compared, end))
    return Findings(
        evidence=evidence_by_look(data, variant.spec, by_look, doses_by_look(data, variant)),
        checks=checks,
        counted=counted,
        comparable_events=comparable,
    )
