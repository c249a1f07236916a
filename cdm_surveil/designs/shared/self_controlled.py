"""The analysis that the SCCS and the SCRI share. They differ only in their control days."""

from collections.abc import Callable

import numpy as np

from ...protocol.analyses import Sccs, Scri
from ...protocol.variants import Variant
from .arrays import Floats, Ints
from .case_checks import assumptions
from .case_series import CaseSeries, risk_classes, windows
from .cases import Cases, Doses
from .data import Data
from .days import Days
from .findings import Findings
from .person_time import doses_by_look
from .terms import NO_TERMS, Terms

# From the doses known on a day: the counted ones that take part, and the possible control days (None for all).
Comparison = Callable[[Doses, int], tuple[Doses, Days | None]]


def _classes(cases: Cases, variant: Variant, spec: Sccs | Scri, comparison: Comparison, end: int) -> list[Days]:
    """The control days, the variant's risk days and any other risk days, from what is known on day `end`."""
    days, followed = end + 1, cases.follow_up(end, spec.follow_up == "planned")
    eligible, known = Days.of(*followed.in_subgroup, days), followed.doses
    risk = spec.risk if spec.joint else (variant.risk,)
    counted, allowed = comparison(known, end)
    control = eligible if allowed is None else allowed & eligible
    for window in (*risk, *([spec.exclude] if spec.exclude else [])):
        control -= windows(known, window, days, clipped=False)
    exposed = risk_classes(counted, risk, spec.by_dose, days)
    ordered = exposed.pop((variant.risk, variant.dose)), *exposed.values()
    return [control, *(risk_days & eligible for risk_days in ordered)]


def terms_of(data: Data, cases: Cases, spec: Sccs | Scri) -> Terms:
    """The terms for age, season and calendar time, which change with each calendar month."""
    if not spec.needs_unexposed_cases:
        return NO_TERMS
    first, last = np.array([data.start, data.cutoffs[-1]], dtype="datetime64[D]").astype("datetime64[M]")
    calendar, by_calendar = np.arange(first, last + 1), "calendar" in spec.adjust
    months, born = calendar.astype(np.int64), cases.birth_months()

    def age(person: Ints, segment: Ints) -> Ints:
        return np.asarray(np.minimum(months[segment] - born[person], 12 * 150))

    def month(person: Ints, segment: Ints) -> Ints:
        return segment if by_calendar else months[segment] % 12

    return Terms(
        np.maximum(calendar.astype("datetime64[D]").astype(np.int64) - data.start, 0),
        age if "age" in spec.adjust or spec.age_bands else None,
        month if by_calendar or "season" in spec.adjust else None,
        12.0 * np.unique(spec.age_bands) if spec.age_bands else None,
        by_calendar,
    )


def analyse_cases(data: Data, variant: Variant, spec: Sccs | Scri, comparison: Comparison) -> Findings:
    cases = Cases(data, variant.subgroup)
    terms = terms_of(data, cases, spec)
    findings = Findings([], {look: assumptions(data, cases, spec, data.ends[look]) for look in data.judged})
    starts: list[Floats | None] = [None for _ in data.outcomes]
    for end, doses in zip(data.ends, doses_by_look(data, variant), strict=True):
        events = cases.person, np.minimum(cases.day, end)
        series = CaseSeries(_classes(cases, variant, spec, comparison, end), cases.count, data.recorded, terms, events)
        fits = [series.evidence(cases.events(outcome, end), doses, starts[outcome]) for outcome in data.outcomes]
        findings.evidence.append([evidence for evidence, _ in fits])
        starts = [start for _, start in fits]
        for outcome in data.outcomes if data.by_event else ():
            chosen = cases.events(outcome, end)
            findings.counted.append(cases.counted(chosen, series.sides(chosen, fits[outcome][0])))
    return findings
