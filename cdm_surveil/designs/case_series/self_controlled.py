"""The analysis that the SCCS and the SCRI share. They differ only in their control days."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from ...evidence import OutcomeEvidence
from ...protocol.analyses import Sccs, Scri
from ...protocol.variants import Variant
from ...stats.kernels import Floats
from ..shared.data import Data
from ..shared.findings import Check, CoExposureEffect, Counted, Findings, evidence_by_look
from ..shared.person_time import doses_by_look
from .assumptions import checks_by_look, co_doses_withheld
from .cases import Cases, Doses, risk_classes, windows
from .co_exposures import Term, co_doses, terms_of
from .covariates import adjustment_of
from .days import Days
from .likelihood import CaseSeries

# An adjusted model has a cell for each month of each case, so its outcomes are taken a few at a time.
EVENTS_A_BATCH = 20_000
_MOSTLY = 0.5


class Comparison(NamedTuple):
    """The counted `doses` that take part, and the days that may be `control` days: None for all."""

    doses: Doses
    control: Days | None = None


# A design's comparison, from the doses that are known on a day, that day, and the number of people.
Compare = Callable[[Doses, int, int], Comparison]


def _classes(
    cases: Cases, variant: Variant, spec: Sccs | Scri, compare: Compare, end: int, planned: bool
) -> list[Days]:
    """The control days, the variant's risk days and any other risk days, from what is known on day `end`."""
    days = end + 1
    follow_up = cases.follow_up(end, planned)
    periods = follow_up.in_subgroup
    if spec.needs_unexposed_cases:
        # Those whose event is still to come need no cells yet.
        has_event = np.bincount(cases.person[cases.day <= end], minlength=cases.count) > 0
        periods = periods.where(has_event[periods.person])
    eligible = Days.of(*periods, days)
    comparison = compare(follow_up.doses, end, cases.count)
    risk = spec.risk if spec.joint else (variant.risk,)

    control = eligible if comparison.control is None else comparison.control & eligible
    for window in (*risk, *([spec.exclude] if spec.exclude else [])):
        control -= windows(follow_up.doses, window, days, clipped=False)
    exposed = risk_classes(comparison.doses, risk, variant.doses_apart, days)
    of_interest = exposed.pop((variant.risk, variant.dose))
    return [control, *(risk_days & eligible for risk_days in (of_interest, *exposed.values()))]


def _batches(data: Data, spec: Sccs | Scri) -> Iterator[tuple[range, Data]]:
    """Runs of outcomes that are recorded alike, each with its own cases alone."""
    if not spec.needs_unexposed_cases and len(data.recorded_alike) == 1:
        yield data.outcomes, data
        return
    events = data.cases.events
    counts = np.bincount(events["outcome"].to_numpy(), minlength=len(data.outcomes))
    ends_a_run = {run[-1] for run in data.recorded_alike}
    first = 0
    for last in data.outcomes:
        if counts[first : last + 1].sum() >= EVENTS_A_BATCH or last in ends_a_run:
            cases = data.cases.of_events(events.filter(pl.col("outcome").is_between(first, last)))
            yield range(first, last + 1), replace(data, cases=cases)
            first = last + 1


def _fatal_share(cases: Cases, series: CaseSeries, chosen: slice, end: int) -> float:
    """Of the people with one of these events on a risk day, the share who died within 30 days of it.

    People are counted, since survivors can have many records and someone who dies has one.
    """
    on_risk_days = series.on_risk_days(chosen)
    person = cases.person[chosen]
    died = np.unique(person[on_risk_days & cases.is_fatal(chosen, end)])
    return len(died) / len(np.unique(person[on_risk_days])) if len(died) else 0.0


def _co_exposure_effects(
    data: Data, series: CaseSeries, terms: list[Term], outcome: int, chosen: slice
) -> Iterator[CoExposureEffect]:
    for number, term in enumerate(terms):
        if term.window:
            evidence = series.of_term(number, chosen, recurs=data.recurs(outcome))
            yield CoExposureEffect(outcome=outcome, co_exposure=term.name, window=term.window, evidence=evidence)


def analyse_cases(data: Data, variant: Variant, spec: Sccs | Scri, compare: Compare) -> Findings:
    """Where control days only follow the dose, a case who dies on a risk day says nothing, so a harm that kills would
    hide itself. An outcome whose events on risk days are mostly fatal therefore gets planned follow-up."""
    planned = spec.follow_up == "planned"
    by_look: list[list[OutcomeEvidence]] = [[] for _ in data.ends]
    checks = checks_by_look(data, variant, spec)
    counted: list[Counted] = []
    effects: list[CoExposureEffect] = []
    for outcomes, batch in _batches(data, spec):
        cases = Cases(batch, variant.subgroup)
        adjustment = adjustment_of(data, cases, spec)
        co_exposures = co_doses(batch, cases, spec)
        starts: dict[int, Floats | None] = dict.fromkeys(outcomes)
        for look, end in enumerate(data.ends):
            terms = terms_of(co_exposures, spec.exclude, end)
            series_of = partial(
                CaseSeries,
                people=cases.count,
                recorded=data.recorded(outcomes[0]),
                adjustment=adjustment,
                event_person=cases.person,
                event_day=np.minimum(cases.day, end),
                terms=[term.days for term in terms],
            )
            classes = _classes(cases, variant, spec, compare, end, planned)
            if look in checks:
                checks[look] += co_doses_withheld(batch, cases, spec, classes=classes, outcomes=outcomes, end=end)
            as_asked = series_of(classes)
            as_planned = None
            for outcome in outcomes:
                chosen = cases.events(outcome, end)
                series = as_asked
                fatal = _fatal_share(cases, series, chosen, end) if spec.control_after_dose and not planned else 0.0
                if fatal > _MOSTLY:
                    as_planned = as_planned or series_of(_classes(cases, variant, spec, compare, end, planned=True))
                    series = as_planned
                    if look in checks:
                        checks[look].append(Check("mostly_fatal", outcome, passed=False, value=fatal))
                fitted = series.evidence(chosen, starts[outcome], recurs=data.recurs(outcome))
                starts[outcome] = fitted.start
                by_look[look].append(fitted.evidence)
                if look in data.diagnosed_looks[-1:] and outcome in data.outcomes_of_interest:
                    effects += _co_exposure_effects(data, series, terms, outcome, chosen)
                if data.by_event:
                    counted.append(cases.counted(chosen, series.sides(chosen, fitted.evidence)))
    evidence = evidence_by_look(data, spec, by_look, doses_by_look(data, variant))
    return Findings(evidence=evidence, checks=checks, counted=counted, co_exposures=effects)
