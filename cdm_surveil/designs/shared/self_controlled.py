"""The analysis that the SCCS and the SCRI share. They differ only in their control days."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import polars as pl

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

# From the doses known on a day, among so many people: the counted ones that take part, and the possible control days
# (None for all).
Comparison = Callable[[Doses, int, int], tuple[Doses, Days | None]]
# An adjusted model has a cell for each month of each case, so its outcomes are taken a few at a time.
EVENTS_A_BATCH = 20_000


def _classes(cases: Cases, variant: Variant, spec: Sccs | Scri, comparison: Comparison, end: int) -> list[Days]:
    """The control days, the variant's risk days and any other risk days, from what is known on day `end`."""
    days, followed = end + 1, cases.follow_up(end, spec.follow_up == "planned")
    periods, known = followed.in_subgroup, followed.doses
    if spec.needs_unexposed_cases:
        # Those whose event is still to come need no cells yet.
        periods = periods.where(np.bincount(cases.person[cases.day <= end], minlength=cases.count)[periods.person] > 0)
    eligible = Days.of(*periods, days)
    risk = spec.risk if spec.joint else (variant.risk,)
    counted, allowed = comparison(known, end, cases.count)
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
        return segment if by_calendar else (months % 12)[segment]

    return Terms(
        np.maximum(calendar.astype("datetime64[D]").astype(np.int64) - data.start, 0),
        age if "age" in spec.adjust or spec.age_bands else None,
        month if by_calendar or "season" in spec.adjust else None,
        12.0 * np.unique(spec.age_bands) if spec.age_bands else None,
        by_calendar,
    )


def _batches(data: Data) -> Iterator[tuple[range, Data]]:
    """Runs of outcomes, each with its own cases alone."""
    events = data.cases.events
    counts = np.bincount(events["outcome"].to_numpy(), minlength=len(data.outcomes))
    first = held = 0
    for stop, count in enumerate(counts.tolist(), 1):
        held += count
        if held >= EVENTS_A_BATCH or stop == len(counts):
            own = data.cases.of_events(events.filter(pl.col("outcome").is_between(first, stop - 1)))
            yield range(first, stop), replace(data, cases=own)
            first, held = stop, 0


def _fit(
    findings: Findings, outcomes: range, data: Data, variant: Variant, spec: Sccs | Scri, comparison: Comparison
) -> None:
    """Add these outcomes' evidence at every look."""
    cases = Cases(data, variant.subgroup)
    terms = terms_of(data, cases, spec)
    starts: dict[int, Floats | None] = dict.fromkeys(outcomes)
    for at_look, end, doses in zip(findings.evidence, data.ends, doses_by_look(data, variant), strict=True):
        events = cases.person, np.minimum(cases.day, end)
        series = CaseSeries(_classes(cases, variant, spec, comparison, end), cases.count, data.recorded, terms, events)
        for outcome in outcomes:
            chosen = cases.events(outcome, end)
            evidence, starts[outcome] = series.evidence(chosen, doses, starts[outcome])
            at_look.append(evidence)
            if data.by_event:
                findings.counted.append(cases.counted(chosen, series.sides(chosen, evidence)))


def analyse_cases(data: Data, variant: Variant, spec: Sccs | Scri, comparison: Comparison) -> Findings:
    findings = Findings([[] for _ in data.ends])
    if data.judged:
        dosed = Cases(replace(data, cases=data.cases.with_doses()), variant.subgroup)
        findings.checks.update({look: assumptions(data, dosed, spec, data.ends[look]) for look in data.judged})
    for outcomes, own in _batches(data) if spec.needs_unexposed_cases else [(data.outcomes, data)]:
        _fit(findings, outcomes, own, variant, spec, comparison)
    return findings
