"""The self-controlled case series and the self-controlled risk interval, which differ only in their control days."""

import numpy as np

from ..protocol.analyses import Sccs, Scri, Variant
from .case_checks import assumptions
from .case_series import NO_TERMS, CaseSeries, Terms, risk_classes, windows
from .cases import Cases
from .days import Days
from .interface import Data, Findings, Floats, Ints
from .person_time import doses_by_look


def _terms(data: Data, cases: Cases, spec: Sccs | Scri) -> Terms:
    if not isinstance(spec, Sccs) or not spec.needs_unexposed_cases:
        return NO_TERMS
    first, last = np.array([data.start, data.cutoffs[-1]], dtype="datetime64[D]").astype("datetime64[M]")
    calendar = np.arange(first, last + 1)
    months, born = calendar.astype(np.int64), cases.birth_months()

    def age(person: Ints, segment: Ints) -> Ints:
        return np.asarray(np.minimum(months[segment] - born[person], 12 * 150))

    def month(person: Ints, segment: Ints) -> Ints:
        return months[segment] % 12

    return Terms(
        np.maximum(calendar.astype("datetime64[D]").astype(np.int64) - data.start, 0),
        age if "age" in spec.adjust or spec.age_bands else None,
        month if "season" in spec.adjust else None,
        12.0 * np.unique(spec.age_bands) if spec.age_bands else None,
    )


def _classes(cases: Cases, variant: Variant, spec: Sccs | Scri, end: int) -> list[Days]:
    """Control days, the variant's risk days and other risk days, from what is known on day `end`."""
    days, followed = end + 1, cases.follow_up(end, spec.follow_up == "planned")
    eligible, known = Days.of(*followed.in_subgroup, days), followed.doses
    risk = spec.risk if spec.joint else (variant.risk,)
    counted = known.where(known.counted)
    if isinstance(spec, Scri):
        if spec.complete_windows:
            counted = counted.where(counted.day + max(last for _, last in (*risk, spec.control)) <= end)
        control = windows(counted, spec.control, days, clipped=True) & eligible
    elif spec.post_exposure_only:
        control = Days.of(counted.person, counted.day, np.full(len(counted.day), end), days) & eligible
    else:
        control = eligible
    for window in (*risk, *([spec.exclude] if spec.exclude else [])):
        control -= windows(known, window, days, clipped=False)
    exposed = risk_classes(counted, risk, spec.by_dose, days)
    return [control, *(own & eligible for own in (exposed.pop((variant.risk, variant.dose)), *exposed.values()))]


def analyse(data: Data, variant: Variant, spec: Sccs | Scri) -> Findings:
    cases = Cases(data, variant.subgroup, spec.needs_unexposed_cases)
    terms = _terms(data, cases, spec)
    findings = Findings([], {look: assumptions(data, cases, spec, data.ends[look]) for look in data.judged})
    starts: list[Floats | None] = [None for _ in data.outcomes]
    for end, doses in zip(data.ends, doses_by_look(data, variant), strict=True):
        events = cases.person, np.minimum(cases.day, end)
        series = CaseSeries(_classes(cases, variant, spec, end), cases.count, data.recorded, terms, events)
        fits = [series.evidence(cases.events(outcome, end), doses, starts[outcome]) for outcome in data.outcomes]
        findings.evidence.append([evidence for evidence, _ in fits])
        starts = [start for _, start in fits]
    return findings
