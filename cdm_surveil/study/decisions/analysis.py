"""One exposure in one analysis, from frames to rows of the results: the unit of parallel and of resumed work."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import polars as pl

from ... import designs
from ...designs.shared.data import Data
from ...designs.shared.evidence import Evidence
from ...designs.shared.findings import Check, Findings
from ...protocol.analyses import SelfControlled
from ...protocol.periods import from_day_number, share_by
from ...protocol.variants import Variant
from ...results.diagnostics import SCREENING
from ...results.records import Estimate, ProfileKnots, Revision
from ...results.schema import Frames, to_frame
from ...stats import Profile
from .calibration import calibrations
from .checks import diagnostics_table, estimate_checks, failures, with_failures
from .descriptive import describe
from .estimates import EstimateKeys, knots
from .series import Past, Series


@dataclass(frozen=True)
class Task:
    """One exposure in one analysis.

    With `past`, the ledger's estimates for this exposure, only the last cutoff is a new look. `shares[look][outcome]`
    is the share of people who have had the outcome in the study period, at each judged look.
    """

    data: Data
    variant: Variant
    database_id: str
    shares: dict[int, list[float]]
    past: pl.DataFrame | None = None

    @property
    def keys(self) -> tuple[str, str, str]:
        """The ids of its database, exposure and analysis."""
        return self.database_id, self.data.protocol.exposures[self.data.exposure].id, self.variant.id


def _design_checks(task: Task, findings: Findings, look: int) -> Iterator[Check]:
    """The diagnostics that need no estimate, and so can screen the controls."""
    protocol = task.data.protocol
    if isinstance(task.variant.spec, SelfControlled):
        for number, share in enumerate(task.shares.get(look, [])):
            if protocol.all_outcomes[number].occurrence == "first":
                yield Check("rare_outcome", number, share <= protocol.diagnostics.rare_outcome, share)
    yield from findings.checks.get(look, [])


def _revisions(task: Task, findings: Findings, past: Past | None) -> Iterator[Revision]:
    """The ledger's looks whose counts the latest data would change."""
    for number, outcome in enumerate(task.data.protocol.all_outcomes):
        for row in past.rows.get(outcome.id, []) if past else ():
            now, observed = findings.evidence[row.look - 1][number], row.observed or 0
            if now.observed != observed or not math.isclose(now.expected, row.expected or 0, rel_tol=0.01):
                yield Revision(*task.keys, row.outcome, row.look, observed, now.observed, row.expected, now.expected)


def _series(task: Task, findings: Findings, past: Past | None) -> Iterator[tuple[int, Series]]:
    protocol = task.data.protocol
    for number, outcome in protocol.outcomes_of(task.variant).items():
        evidence = [at_look[number] for at_look in findings.evidence]
        planned = outcome.planned_events or protocol.testing.planned_events
        yield number, Series(evidence, protocol, task.variant, outcome, planned_events=planned, past=past)


def _for_bias(evidence: Evidence, failed: list[str]) -> Profile:
    """What a control says about the bias, given the diagnostics that may screen it out."""
    return Profile.flat() if SCREENING.intersection(failed) else evidence.for_bias or evidence.profile


def run_task(task: Task) -> Frames:
    """The task's rows of each table of the results."""
    data, protocol = task.data, task.data.protocol
    findings = designs.analyse(data, task.variant)
    past = None if task.past is None else Past.of(task.past, protocol, task.variant)
    series, interest = dict(_series(task, findings, past)), len(protocol.outcomes)
    by_look: list[list[Estimate]] = []
    profiles: list[ProfileKnots] = []
    for look in range(0 if task.past is None else len(data.cutoffs) - 1, len(data.cutoffs)):
        evidence, cutoff = findings.evidence[look], from_day_number(data.cutoffs[look])
        checks = list(_design_checks(task, findings, look)) if look in data.judged else []
        checks = [check for check in checks if check.outcome is None or check.outcome in series]
        screened = failures(checks if protocol.diagnostics.screen_controls else [])
        controls = [_for_bias(evidence[number], screened[number]) for number in data.outcomes[interest:]]
        of_all, of_the_rest = calibrations(controls, protocol.testing.bias_df)
        # Days after the data's end bring no alpha, as `monitor` would wait for them.
        elapsed = share_by(protocol.period, min(cutoff, from_day_number(data.data_end)))
        rows: dict[int, Estimate] = {}
        for number in series:
            calibration = of_all if number < interest else of_the_rest[number - interest]
            keys = EstimateKeys(*task.keys, protocol.all_outcomes[number].id, look + 1, cutoff, number >= interest)
            row = series[number].take_look(keys, calibration, elapsed)
            if row.is_control:
                row = row._replace(calibrates=controls[number - interest].informative)
            if row.status == "ok" or row.calibrates:
                profiles.append(knots(row, controls[number - interest] if row.calibrates else evidence[number].profile))
            rows[number] = row
        if look in data.judged:
            checks = [*estimate_checks(protocol.diagnostics, of_all, rows), *checks]
        by_look.append(with_failures(rows, checks) if past or protocol.diagnostics.decide else list(rows.values()))

    tables = describe(findings, data, task.database_id, task.variant) | {
        "estimates": to_frame(Estimate, (row for rows in zip(*by_look, strict=True) for row in rows)),
        "profiles": to_frame(ProfileKnots, profiles),
        "diagnostics": diagnostics_table(task.keys, protocol, checks),
        "revisions": to_frame(Revision, _revisions(task, findings, past)),
    }
    return {name: frame for name, frame in tables.items() if len(frame)}
