"""One exposure in one analysis, from frames to rows of the results: the unit of parallel and of resumed work."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import polars as pl

from .. import designs
from ..designs.interface import Check, Data, Findings
from ..protocol.analyses import SelfControlled, Variant
from ..protocol.periods import from_day_number
from ..results.schema import TABLES
from .calibration import Calibration, calibrations
from .estimates import estimate
from .sequential import Hindsight, Live

Rows = list[dict[str, Any]]


@dataclass(frozen=True)
class Task:
    """With `past`, the ledger's rows for this analysis, only the last cutoff is a new look.

    `shares` is, for each outcome, the share of people who had it in the study period.
    """

    data: Data
    variant: Variant
    database_id: str
    shares: list[float]
    past: pl.DataFrame | None = None


def _common_checks(task: Task, whole: Calibration, latest: Rows) -> Iterator[Check]:
    limits = task.data.protocol.diagnostics
    ease = whole.null.ease if whole.null else None
    yield Check("systematic_error", None, None if ease is None else ease < limits.ease, ease)
    for number, (outcome, row) in enumerate(zip(task.data.protocol.all_outcomes, latest, strict=True)):
        mdrr = row.get("mdrr")
        yield Check("power", number, None if mdrr is None else mdrr < limits.mdrr, mdrr)
        if isinstance(task.variant.spec, SelfControlled) and outcome.occurrence == "first":
            yield Check("rare_outcome", number, task.shares[number] <= limits.rare_outcome, task.shares[number])


def _diagnostic(check: Check) -> dict[str, Any]:
    status = "NOT EVALUATED" if check.passed is None else "PASS" if check.passed else "FAIL"
    low, high = check.interval or (None, None)
    return {
        "outcome": check.outcome,
        "diagnostic": check.name,
        "status": status,
        "value": check.value,
        "low": low,
        "high": high,
    }


def _revisions(findings: Findings, past: dict[int, Rows]) -> Iterator[dict[str, Any]]:
    for outcome, rows in past.items():
        for row in rows:
            now = findings.evidence[row["look"] - 1][outcome]
            if now.observed != row["observed"] or not math.isclose(now.expected, row["expected"], rel_tol=0.01):
                yield row | {"outcome": outcome, "observed_now": now.observed, "expected_now": now.expected}


def run_task(task: Task) -> dict[str, pl.DataFrame]:
    data, protocol = task.data, task.data.protocol
    findings = designs.analyse(data, task.variant)
    outcomes, margin, last = protocol.all_outcomes, protocol.null_rr(task.variant), len(data.cutoffs) - 1
    cutoffs = [from_day_number(cutoff) for cutoff in data.cutoffs]
    numbers = {outcome.id: number for number, outcome in enumerate(outcomes)}
    past: dict[int, Rows] = defaultdict(list)
    tests: list[Hindsight | Live] = []
    for row in [] if task.past is None else task.past.filter(pl.col("outcome").is_in(list(numbers))).to_dicts():
        past[numbers[row["outcome"]]].append(row)
    for number, outcome in enumerate(outcomes):
        series = [found[number] for found in findings.evidence]
        planned = outcome.planned_events or protocol.testing.planned_events
        live = task.past is not None
        tests.append(
            Live(series[-1], past[number], protocol, margin, cutoffs[-1], planned)
            if live
            else Hindsight(series, protocol, margin)
        )

    rows: list[Rows] = [[] for _ in outcomes]
    profiles: Rows = []
    interest = len(protocol.outcomes)
    for look in range(0 if task.past is None else last, last + 1):
        found = findings.evidence[look]
        whole, own = calibrations([evidence.profile for evidence in found[interest:]], protocol.testing.bias_df)
        for number, (evidence, calibration) in enumerate(zip(found, [whole] * interest + own, strict=True)):
            before = (rows[number] or past[number] or [{}])[-1]
            key = {"outcome": number, "look": look + 1, "cutoff": cutoffs[look], "is_control": number >= interest}
            rows[number].append(
                key | estimate(evidence, calibration, tests[number], look, before, protocol.testing, margin)
            )
            if evidence.profile.informative:
                knots = (None if values is None else values.tolist() for values in evidence.profile.grid())
                profiles.append(key | dict(zip(("point", "value", "derivative"), knots, strict=True)))

    checks = [*_common_checks(task, whole, [series[-1] for series in rows]), *findings.checks]
    tables = findings.tables | {
        "estimates": [row for series in rows for row in series],
        "profiles": profiles,
        "diagnostics": list(map(_diagnostic, checks)),
        "revisions": list(_revisions(findings, past)),
    }
    return {
        name: to_frame(name, found, data, task.database_id, task.variant.id) for name, found in tables.items() if found
    }


def to_frame(table: str, rows: Rows, data: Data, database_id: str, analysis: str | None = None) -> pl.DataFrame:
    """Add the keys, and turn each outcome's number into its id."""
    keys = {"database_id": database_id, "exposure": data.protocol.exposures[data.exposure].id, "analysis": analysis}
    ids = dict(enumerate(outcome.id for outcome in data.protocol.all_outcomes))
    return TABLES[table].frame(row | keys | {"outcome": ids.get(row.get("outcome", -1))} for row in rows)
