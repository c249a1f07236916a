"""The self-controlled case series and the self-controlled risk interval, which differ only in their control days."""

import math
from functools import reduce
from operator import or_

import numpy as np

from ..protocol.analyses import Sccs, Scri, Variant
from .case_series import NO_TERMS, CaseSeries, Terms, risk_classes, windows
from .cases import Cases
from .days import Days
from .interface import Check, Data, Findings, Floats, Ints
from .person_time import doses_by_look

_PRE_EXPOSURE, _LAST_DAYS = (-30, -1), 30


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
    days = end + 1
    eligible = Days.of(*cases.periods, days)
    known = cases.doses.where(cases.doses.day <= end)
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


def _rate_ratio_checks(data: Data, cases: Cases, name: str, inside: Days, outside: Days, limit: float) -> list[Check]:
    """Passes when the interval of the rate ratio of `inside` against `outside` overlaps 1 / limit to limit."""
    series = CaseSeries([outside - inside, inside], cases.count, data.recorded, NO_TERMS, (cases.person, cases.day))
    checks = []
    for outcome in data.outcomes:
        profile = series.evidence(cases.events(outcome, data.ends[-1]), 0)[0].profile
        if profile.informative:
            low, high = map(math.exp, profile.interval())
            checks.append(Check(name, outcome, low <= limit and high >= 1 / limit, math.exp(profile.mle), (low, high)))
        else:
            checks.append(Check(name, outcome))
    return checks


def _assumptions(data: Data, variant: Variant, spec: Sccs | Scri) -> list[Check]:
    cases, limits, days = Cases(data, variant.subgroup), data.protocol.diagnostics, data.ends[-1] + 1
    eligible = Days.of(*cases.periods, days)
    unexposed = eligible - reduce(or_, (windows(cases.doses, window, days, clipped=False) for window in spec.risk))
    before = windows(cases.doses.where(cases.doses.counted), _PRE_EXPOSURE, days, clipped=True) & unexposed
    # Observation that reaches the cutoff has not ended.
    person, first, last = (values[cases.observed[2] < days - 1] for values in cases.observed)
    ending = Days.of(person, np.maximum(first, last - _LAST_DAYS + 1), last, days) & unexposed
    return [
        *_rate_ratio_checks(data, cases, "pre_exposure", before, unexposed, limits.pre_exposure),
        *_rate_ratio_checks(data, cases, "event_dependent_end", ending, unexposed - before, limits.event_dependent_end),
    ]


def analyse(data: Data, variant: Variant, spec: Sccs | Scri) -> Findings:
    cases = Cases(data, variant.subgroup, spec.needs_unexposed_cases)
    terms = _terms(data, cases, spec)
    findings = Findings([], _assumptions(data, variant, spec))
    starts: list[Floats | None] = [None for _ in data.outcomes]
    for end, doses in zip(data.ends, doses_by_look(data, variant), strict=True):
        events = cases.person, np.minimum(cases.day, end)
        series = CaseSeries(_classes(cases, variant, spec, end), cases.count, data.recorded, terms, events)
        fits = [series.evidence(cases.events(outcome, end), doses, starts[outcome]) for outcome in data.outcomes]
        findings.evidence.append([evidence for evidence, _ in fits])
        starts = [start for _, start in fits]
    return findings
