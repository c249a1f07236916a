"""One exposure in one analysis, from frames to rows of the results: the unit of parallel and of resumed work."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from typing import Any

import polars as pl

from .. import designs
from ..designs.interface import Check, Data, Evidence, Findings
from ..protocol.analyses import SelfControlled, Variant
from ..protocol.periods import from_day_number
from ..results.diagnostics import SCREENING
from ..results.model import DECISIONS
from ..results.schema import TABLES
from ..stats import Profile
from .calibration import Calibration, calibrations
from .estimates import estimate, signals
from .sequential import FlatTest, PastLook, SpendingTest, alpha_by

Rows = list[dict[str, Any]]


@dataclass(frozen=True)
class Task:
    """With `past`, the ledger's rows for this exposure, only the last cutoff is a new look.

    `shares[look][outcome]` is the share of people who have had the outcome in the study period, at each judged look.
    """

    data: Data
    variant: Variant
    database_id: str
    shares: dict[int, list[float]]
    past: pl.DataFrame | None = None


class _Series:
    """One outcome in one analysis, look after look: its rows, and what its next test needs."""

    def __init__(self, task: Task, number: int, evidence: list[Evidence], recorded: Rows, alerted: bool) -> None:
        """`recorded` are its rows in the ledger. `alerted` holds even if another analysis was primary then."""
        self._protocol, self._evidence, self._number = task.data.protocol, evidence, number
        self._margin, self._primary = self._protocol.null_rr(task.variant), task.variant == self._protocol.primary
        self._planned = self._protocol.all_outcomes[number].planned_events or self._protocol.testing.planned_events
        self._counts = [found.count(self._margin) for found in evidence]
        self._flat = FlatTest(self._counts, self._protocol.testing) if task.past is None else None
        self._past = [PastLook.recorded(row) for row in recorded]
        self._before = (recorded[-1] if recorded else {}) | {"alert": alerted}
        self.rows: Rows = []

    def take_look(self, look: int, cutoff: date, calibration: Calibration) -> None:
        protocol, evidence = self._protocol, self._evidence[look]
        alpha = alpha_by(protocol, cutoff, evidence.progress, self._planned)
        spending = SpendingTest(self._counts[look], self._past, protocol, cutoff, alpha)
        row = estimate(evidence, calibration, protocol.testing, self._margin)
        row |= signals(row, look, calibration, protocol.testing, spending, self._flat)
        is_control, crossed = self._number >= len(protocol.outcomes), self._before.get("would_alert")
        if self._primary and not is_control:
            alert = spending.alert(calibration.predictive, in_full=True)
            row["alert_threshold"], row["alert_detectable_rr"] = alert.threshold, alert.detectable_rr
            crossed = alert.crossed
        elif not crossed:
            crossed = spending.alert(calibration.predictive).crossed
        row["alert"] = row["would_alert"] = crossed if calibration.predictive else None
        row["alert_alpha"] = spending.alert_alpha
        # Past decisions stand.
        row |= {rule: self._before.get(rule) or row[rule] for rule in (*DECISIONS, "would_alert")}
        if not self._primary:
            row["alert"] = None
        if self._flat is None:
            fell = "The count fell since the last look." if evidence.observed < self._before.get("observed", 0) else ""
            row["note"] = f"{fell} {spending.not_tested or ''}".strip() or None
        self._before = row | {"outcome": self._number, "look": look + 1, "cutoff": cutoff, "is_control": is_control}
        self._past.append(spending.as_past(calibration.predictive is not None))
        self.rows.append(self._before)


def _design_checks(task: Task, findings: Findings, look: int) -> Iterator[Check]:
    """The diagnostics that need no estimate, and so can screen the controls."""
    protocol = task.data.protocol
    if isinstance(task.variant.spec, SelfControlled):
        for number, share in enumerate(task.shares.get(look, [])):
            if protocol.all_outcomes[number].occurrence == "first":
                yield Check("rare_outcome", number, share <= protocol.diagnostics.rare_outcome, share)
    yield from findings.checks.get(look, [])


def _estimate_checks(task: Task, calibration: Calibration, rows: Rows) -> Iterator[Check]:
    limits = task.data.protocol.diagnostics
    ease = calibration.null.ease if calibration.null else None
    yield Check("systematic_error", None, None if ease is None else ease < limits.ease, ease)
    for number, row in enumerate(rows):
        mdrr = row.get("mdrr")
        yield Check("power", number, None if mdrr is None else mdrr < limits.mdrr, mdrr)


def _failures(checks: list[Check]) -> dict[int | None, list[str]]:
    """The names of the failed checks, by outcome."""
    failed = defaultdict(list)
    for check in checks:
        if check.passed is not None and not check.passed:
            failed[check.outcome].append(check.name)
    return failed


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


def _recorded(task: Task) -> tuple[dict[int, Rows], set[str]]:
    """From the ledger: each outcome's rows in this analysis, and the outcomes that have an alert."""
    rows: dict[int, Rows] = defaultdict(list)
    if task.past is None:
        return rows, set()
    numbers = {outcome.id: number for number, outcome in enumerate(task.data.protocol.all_outcomes)}
    for row in task.past.filter(pl.col("outcome").is_in(list(numbers)), analysis=task.variant.id).to_dicts():
        rows[numbers[row["outcome"]]].append(row)
    return rows, set(task.past.filter("alert")["outcome"])


def run_task(task: Task) -> dict[str, pl.DataFrame]:
    data, protocol = task.data, task.data.protocol
    findings, (past, alerted) = designs.analyse(data, task.variant), _recorded(task)
    series = [
        _Series(task, number, [found[number] for found in findings.evidence], past[number], outcome.id in alerted)
        for number, outcome in enumerate(protocol.all_outcomes)
    ]
    profiles: Rows = []
    interest, last = len(protocol.outcomes), len(data.cutoffs) - 1
    for look in range(0 if task.past is None else last, last + 1):
        checks = list(_design_checks(task, findings, look)) if look in data.judged else []
        screened = _failures(checks) if protocol.diagnostics.screen_controls else {}
        known = [
            evidence.for_bias if evidence.for_bias and number >= interest else evidence.profile
            for number, evidence in enumerate(findings.evidence[look])
        ]
        controls = [
            Profile.flat() if SCREENING.intersection(screened.get(number, ())) else known[number]
            for number in range(interest, len(known))
        ]
        of_all, of_the_rest = calibrations(controls, protocol.testing.bias_df)
        for one, calibration in zip(series, [of_all] * interest + of_the_rest, strict=True):
            one.take_look(look, from_day_number(data.cutoffs[look]), calibration)
        rows = [one.rows[-1] for one in series]
        for row, control in zip(rows[interest:], controls, strict=True):
            row["calibrates"] = control.informative
        if look in data.judged:
            checks = [*_estimate_checks(task, of_all, rows), *checks]
        if task.past is not None or protocol.diagnostics.decide:
            failed = _failures(checks)
            for number, row in enumerate(rows):
                row["failed_diagnostics"] = ",".join(failed[None] + failed[number])
        for number, (row, profile) in enumerate(zip(rows, known, strict=True)):
            if row["status"] == "ok" or row.get("calibrates"):
                knots = (None if values is None else values.tolist() for values in profile.grid())
                key = {"outcome": number, "look": look + 1}
                profiles.append(key | dict(zip(("point", "value", "derivative"), knots, strict=True)))

    tables = findings.tables | {
        "estimates": [row for one in series for row in one.rows],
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
