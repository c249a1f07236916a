"""The report of a scan. It needs no script: its tree folds by itself, and its charts are drawn in the page."""

import json
from typing import NamedTuple

from ..results.hiding.ties import HIDDEN
from ..results.records import ClusterCode, ClusterDays, ScannedConcept, ScannedControl, ScannedDoses
from .methods import scan_methods
from .page import render_plain
from .view import View

# Beyond these, a page is too long to read, and the rest are in the table `scan`.
MOST_FINDINGS = 100
MOST_ROWS = 50


class Branch(NamedTuple):
    """A cluster, with those below it in the same finding."""

    row: ScannedConcept
    below: list["Branch"]


class Finding(NamedTuple):
    """Clusters that tell one story: the one that tells it best, their number, and all of them as trees."""

    lead: ScannedConcept
    size: int
    tops: list[Branch]


class ExposureSection(NamedTuple):
    """What the report says of one exposure. `explained` are clusters only until bias is allowed for."""

    scanned: ScannedDoses
    concepts: int
    calibrated: bool
    findings: list[Finding]
    explained: list[ScannedConcept]
    controls: list[ScannedControl]


def _finding(lead: ScannedConcept, members: list[ScannedConcept]) -> Finding:
    def branches(parent: int | None) -> list[Branch]:
        return [Branch(row, branches(row.concept_id)) for row in members if row.parent == parent]

    return Finding(lead, len(members), branches(None))


def sections(view: View) -> list[ExposureSection]:
    found, alpha = [], view.protocol.testing.alpha
    for scanned in view.rows(ScannedDoses):
        rows = view.rows(ScannedConcept, exposure=scanned.exposure)
        findings = [
            _finding(row, view.rows(ScannedConcept, exposure=row.exposure, finding=row.concept_id))
            for row in rows
            if row.finding == row.concept_id
        ]
        controls = [row for row in view.rows(ScannedControl, exposure=scanned.exposure) if row.events]
        found.append(
            ExposureSection(
                scanned,
                len(rows),
                any(row.calibrated_p is not None for row in rows),
                findings,
                sorted((row for row in rows if row.p <= alpha and row.finding is None), key=lambda row: row.p),
                sorted(controls, key=lambda row: (row.calibrated_p or 1, row.p)),
            )
        )
    return found


def name_of(row: ScannedConcept | ScannedControl) -> str:
    return row.concept_name or f"Concept {row.concept_id}"


def as_outcome(view: View, row: ScannedConcept) -> str:
    """The lines of a protocol's `outcomes` that have a cluster's events."""
    scan = view.protocol.scan
    keys = {
        "id": f"scan-{row.concept_id}",
        "name": "".join(filter(str.isprintable, " ".join(name_of(row).split())))[:200],
        "concepts": [row.concept_id],
        "exclude_concepts": list(scan.exclude),
        "visits": list(scan.visits),
        "clean_days": scan.clean_days,
        "risk": [row.first_day, row.last_day],
    }
    return "- " + "\n  ".join(
        f"{key}: {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items() if value != []
    )


def scan_report(view: View) -> str:
    def of(record: type[ClusterDays] | type[ClusterCode], row: ScannedConcept) -> list[ClusterDays] | list[ClusterCode]:
        return view.rows(record, exposure=row.exposure, concept_id=row.concept_id)  # type: ignore[return-value]

    return render_plain(
        "scan.html",
        view,
        sections=sections(view),
        methods=scan_methods(view),
        name_of=name_of,
        as_outcome=as_outcome,
        days_of=lambda row: of(ClusterDays, row),
        codes_of=lambda row: of(ClusterCode, row),
        hidden=HIDDEN,
        most_findings=MOST_FINDINGS,
        most_rows=MOST_ROWS,
    )
