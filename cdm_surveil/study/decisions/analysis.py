"""One exposure in one analysis, from frames to rows of the results: the unit of parallel and of resumed work."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import polars as pl

from ... import designs
from ...designs.shared.data import Data
from ...designs.shared.evidence import Evidence
from ...designs.shared.findings import Check, Findings
from ...protocol.analyses import SelfControlled, Variant
from ...protocol.periods import from_day_number, share_by
from ...results.diagnostics import SCREENING
from ...results.records import Estimate, ProfileKnots, Revision
from ...results.schema import Frames, to_frame, to_records
from ...stats import Profile
from .calibration import calibrations
from .checks import diagnostics_table, estimate_checks, failures, with_failures
from .descriptive import describe
from .estimates import EstimateKeys, knots
from .series import Series, shown_alerts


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


def _recorded(task: Task) -> dict[str, list[Estimate]]:
    """Each outcome's rows of this analysis in the ledger."""
    rows = defaultdict(list)
    for row in [] if task.past is None else to_records(Estimate, task.past.filter(analysis=task.variant.id)):
        rows[row.outcome].append(row)
    return rows


def _revisions(task: Task, findings: Findings, recorded: dict[str, list[Estimate]]) -> Iterator[Revision]:
    """The ledger's looks whose counts the latest data would change."""
    for number, outcome in enumerate(task.data.protocol.all_outcomes):
        for row in recorded[outcome.id]:
            now, observed = findings.evidence[row.look - 1][number], row.observed or 0
            if now.observed != observed or not math.isclose(now.expected, row.expected or 0, rel_tol=0.01):
                yield Revision(*task.keys, row.outcome, row.look, observed, now.observed, row.expected, now.expected)


def _series(task: Task, findings: Findings, recorded: dict[str, list[Estimate]]) -> Iterator[Series]:
    protocol = task.data.protocol
    alerted = set() if task.past is None else shown_alerts(task.past, protocol)
    for number, outcome in enumerate(protocol.all_outcomes):
        yield Series(
            [at_look[number] for at_look in findings.evidence],
            protocol,
            protocol.null_rr(task.variant),
            outcome.planned_events or protocol.testing.planned_events,
            primary=task.variant == protocol.primary,
            recorded=None if task.past is None else recorded[outcome.id],
            alerted=outcome.id in alerted,
        )


def _for_bias(evidence: Evidence, failed: list[str]) -> Profile:
    """What a control says about the bias, given the diagnostics that may screen it out."""
    return Profile.flat() if SCREENING.intersection(failed) else evidence.for_bias or evidence.profile


def run_task(task: Task) -> Frames:
    """The task's rows of each table of the results."""
    data, protocol = task.data, task.data.protocol
    findings, recorded = designs.analyse(data, task.variant), _recorded(task)
    series, interest = list(_series(task, findings, recorded)), len(protocol.outcomes)
    by_look: list[list[Estimate]] = []
    profiles: list[ProfileKnots] = []
    for look in range(0 if task.past is None else len(data.cutoffs) - 1, len(data.cutoffs)):
        evidence, cutoff = findings.evidence[look], from_day_number(data.cutoffs[look])
        checks = list(_design_checks(task, findings, look)) if look in data.judged else []
        screened = failures(checks if protocol.diagnostics.screen_controls else [])
        controls = [_for_bias(evidence[number], screened[number]) for number in data.outcomes[interest:]]
        of_all, of_the_rest = calibrations(controls, protocol.testing.bias_df)
        # Days after the data's end bring no alpha, as `monitor` would wait for them.
        elapsed, rows = share_by(protocol.period, min(cutoff, from_day_number(data.data_end))), []
        for number, calibration in enumerate([of_all] * interest + of_the_rest):
            keys = EstimateKeys(*task.keys, protocol.all_outcomes[number].id, look + 1, cutoff, number >= interest)
            row = series[number].take_look(keys, calibration, elapsed)
            if row.is_control:
                row = row._replace(calibrates=controls[number - interest].informative)
            if row.status == "ok" or row.calibrates:
                profiles.append(knots(row, controls[number - interest] if row.calibrates else evidence[number].profile))
            rows.append(row)
        if look in data.judged:
            checks = [*estimate_checks(protocol.diagnostics, of_all, rows), *checks]
        if task.past is not None or protocol.diagnostics.decide:
            rows = with_failures(rows, checks)
        by_look.append(rows)

    tables = describe(findings, data, task.database_id, task.variant.id) | {
        "estimates": to_frame(Estimate, (row for rows in zip(*by_look, strict=True) for row in rows)),
        "profiles": to_frame(ProfileKnots, profiles),
        "diagnostics": diagnostics_table(task.keys, protocol, checks),
        "revisions": to_frame(Revision, _revisions(task, findings, recorded)),
    }
    return {name: frame for name, frame in tables.items() if len(frame)}
