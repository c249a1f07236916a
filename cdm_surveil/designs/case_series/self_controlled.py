"""The analysis that the SCCS and the SCRI share. They differ only in their control days."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from ...evidence import OutcomeEvidence
from ...protocol.analyses import Sccs, Scri
from ...protocol.variants import Variant
from ...stats.kernels import Floats
from ..shared.data import Data
from ..shared.findings import Counted, Findings, evidence_by_look
from ..shared.person_time import doses_by_look
from .assumptions import assumptions
from .cases import Cases, Doses, risk_classes, windows
from .covariates import terms_of
from .days import Days
from .likelihood import CaseSeries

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


def analyse_cases(data: Data, variant: Variant, spec: Sccs | Scri, comparison: Comparison) -> Findings:
    rows: list[list[OutcomeEvidence]] = [[] for _ in data.ends]
    counted: list[Counted] = []
    for outcomes, batch in _batches(data) if spec.needs_unexposed_cases else [(data.outcomes, data)]:
        cases = Cases(batch, variant.subgroup)
        terms = terms_of(data, cases, spec)
        starts: dict[int, Floats | None] = dict.fromkeys(outcomes)
        for at_look, end in zip(rows, data.ends, strict=True):
            classes = _classes(cases, variant, spec, comparison, end)
            series = CaseSeries(classes, cases.count, data.recorded, terms, (cases.person, np.minimum(cases.day, end)))
            for outcome in outcomes:
                chosen = cases.events(outcome, end)
                evidence, starts[outcome] = series.evidence(chosen, starts[outcome])
                at_look.append(evidence)
                if data.by_event:
                    counted.append(cases.counted(chosen, series.sides(chosen, evidence)))
    checks = {}
    if data.judged:
        dosed = Cases(replace(data, cases=data.cases.with_doses()), variant.subgroup)
        checks = {look: assumptions(data, dosed, spec, data.ends[look]) for look in data.judged}
    return Findings(evidence_by_look(data, spec, rows, doses_by_look(data, variant)), checks, counted)
