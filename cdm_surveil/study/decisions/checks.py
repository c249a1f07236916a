"""The diagnostics that rest on a look's estimates, and how every diagnostic enters the results."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

import polars as pl

from ...designs.shared.findings import Check
from ...protocol import Protocol
from ...protocol.settings import Diagnostics
from ...results.records import DiagnosticResult, Estimate
from ...results.schema import to_frame
from .calibration import Calibration


def estimate_checks(limits: Diagnostics, calibration: Calibration, rows: Mapping[int, Estimate]) -> Iterator[Check]:
    """The checks of systematic error and of power. `rows` are by the outcomes' numbers."""
    ease = calibration.null.ease if calibration.null else None
    yield Check("systematic_error", None, None if ease is None else ease < limits.ease, ease)
    for number, row in rows.items():
        yield Check("power", number, None if row.mdrr is None else row.mdrr < limits.mdrr, row.mdrr)


def failures(checks: Iterable[Check]) -> dict[int | None, list[str]]:
    """The names of the failed checks, by outcome."""
    failed = defaultdict(list)
    for check in checks:
        if check.passed is not None and not check.passed:
            failed[check.outcome].append(check.name)
    return failed


def with_failures(rows: Mapping[int, Estimate], checks: Iterable[Check]) -> list[Estimate]:
    """One look's rows, each with the names of its failed checks."""
    failed = failures(checks)
    return [row._replace(failed_diagnostics=",".join(failed[None] + failed[n])) for n, row in rows.items()]


def diagnostics_table(keys: tuple[str, str, str], protocol: Protocol, checks: Iterable[Check]) -> pl.DataFrame:
    """The checks as rows of the results. `keys` are the ids of the database, exposure and analysis."""

    def row(check: Check) -> DiagnosticResult:
        status = "NOT EVALUATED" if check.passed is None else "PASS" if check.passed else "FAIL"
        outcome = None if check.outcome is None else protocol.all_outcomes[check.outcome].id
        low, high = check.interval or (None, None)
        return DiagnosticResult(*keys, outcome, check.name, status, check.value, low, high)

    return to_frame(DiagnosticResult, map(row, checks))
