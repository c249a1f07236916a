"""A scan of every diagnosis after each exposure, for the harm that nobody listed."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from ..cdm.connect import Source
from ..cdm.scan import ScanFrames, open_scan
from ..decide.calibration import FEWEST_CONTROLS
from ..errors import InputError
from ..inputs.text import some
from ..protocol import Protocol
from ..results.manifest import Kind, LookFacts, Manifest, now
from ..results.model import Results
from ..results.records import ClusterCode, ClusterDays, ScannedConcept, ScannedControl, ScannedDoses
from ..results.schema import Frames, to_frame
from ..results.store import claim, publish
from .scanning.clusters import UNIT, ExposureScan, Judged, scan_exposure
from .scanning.findings import Cluster, day_bins, driving_codes, fold
from .workflow.options import Options, Render
from .workflow.parallel import gather
from .workflow.site_results import database_facts, refuse_other_study


def _rows(
    keys: tuple[str, str], concepts: Sequence[int], scan: ExposureScan, judged: Judged, names: Mapping[int, str]
) -> Iterator[ScannedControl]:
    calibrated = [None] * len(concepts) if judged.calibrated is None else judged.calibrated.tolist()
    columns = (values.tolist() for values in (*judged.clusters, judged.p))
    for concept, window, observed, expected, llr, events, p, adjusted in zip(
        concepts, *columns, calibrated, strict=True
    ):
        row = ScannedControl(*keys, concept, names.get(concept), int(events), None, None, None, None, llr, p, adjusted)
        if window >= 0:
            first, last = (int(days[window]) for days in scan.windows)
            row = row._replace(first_day=first, last_day=last, observed=int(observed), expected=expected)
        yield row


def _clustered(scan: ExposureScan, alpha: float) -> list[int]:
    """The concepts that are clusters."""
    deciding = scan.nodes.p if scan.nodes.calibrated is None else scan.nodes.calibrated
    return [int(concept) for concept in scan.concepts[deciding <= alpha]]


def _tables(
    keys: tuple[str, str],
    number: int,
    scan: ExposureScan,
    frames: ScanFrames,
    ancestors: pl.DataFrame,
    names: Mapping[int, str],
    protocol: Protocol,
) -> Frames:
    """One exposure's rows. `ancestors` are those of the recorded concepts and of the clusters."""
    rows = [ScannedConcept(*row) for row in _rows(keys, scan.concepts.tolist(), scan, scan.nodes, names)]
    rows.sort(key=lambda row: (row.calibrated_p or row.p, -round(row.llr or 0, 9), row.events, -row.concept_id))
    clustered = set(_clustered(scan, protocol.testing.alpha))
    found = [row for row in rows if row.concept_id in clustered]
    windows = to_frame(ScannedConcept, found).select("first_day", "last_day", node="concept_id")
    inside = (
        frames.events.filter(exposure=number)
        .join(windows, on="node")
        .filter(pl.col("day").is_between("first_day", "last_day"))
    )
    units = {node: set(part.select(UNIT).rows()) for (node,), part in inside.partition_by("node", as_dict=True).items()}
    above = dict(ancestors.filter(pl.col("concept").is_in(clustered)).group_by("concept").agg("ancestor").rows())
    depths = {row.concept_id: len(above[row.concept_id]) for row in found}
    # Of concepts with the same events, the most specific leads.
    found.sort(key=lambda row: (row.calibrated_p or row.p, -round(row.llr or 0, 9), -depths[row.concept_id]))
    folded = fold([Cluster(r.concept_id, units[r.concept_id], r.expected or 0) for r in found], above)
    codes = driving_codes(inside, frames.records.filter(exposure=number), ancestors)
    by_day = {concept: scan.events.by_day[np.searchsorted(scan.concepts, concept)] for concept in folded}
    controls = [control.concept for control in protocol.negative_controls]
    own_names = {**names} | {control.concept: control.name for control in protocol.negative_controls if control.name}
    sizes = frames.doses.get(number, 0), len(scan.events.day), int((scan.controls.clusters.events > 0).sum())
    return {
        "scan": to_frame(
            ScannedConcept,
            (row._replace(**folded[row.concept_id]._asdict()) if row.concept_id in folded else row for row in rows),
        ),
        "scan_controls": to_frame(ScannedControl, _rows(keys, controls, scan, scan.controls, own_names)),
        "scan_doses": to_frame(ScannedDoses, [ScannedDoses(*keys, *sizes, leaves=scan.leaves)]),
        "scan_days": to_frame(
            ClusterDays, (ClusterDays(*keys, c, *part) for c in folded for part in day_bins(by_day[c]))
        ),
        "scan_codes": to_frame(
            ClusterCode, (ClusterCode(*keys, c, code, names.get(code), count) for c, code, count in codes)
        ),
    }


def _cautions(
    protocol: Protocol, frames: ScanFrames, scans: Sequence[ExposureScan], names: Mapping[int, str]
) -> Iterator[str]:
    for number, (exposure, scan) in enumerate(zip(protocol.exposures, scans, strict=True)):
        if number not in frames.doses:
            yield f"No counted dose of {exposure.id} has {protocol.scan.days} days of follow-up to scan."
        elif not len(scan.concepts):
            yield f"No concept has an event after {exposure.id}. Check scan.include, scan.exclude and scan.visits."
        elif scan.nodes.calibrated is None:
            yield (
                f"The scan of {exposure.id} is not calibrated: fewer than {FEWEST_CONTROLS} negative controls have an "
                "event. Its p-values make no allowance for bias, which often makes clusters."
            )
        elif scan.leaves_differ:
            yield (
                f"After {exposure.id}, the negative controls' timing differs from that of most diagnoses, so the scan "
                "is calibrated on the controls alone, with less power. A control may be affected, the controls' bias "
                "may be unlike that of other diagnoses, or an effect may touch many. Review the table scan_controls."
            )
        if exposure.until_next_dose:
            yield (
                f"With until_next_dose, a dose of {exposure.id} is scanned only if no other follows within "
                f"{protocol.scan.days} days, and people who miss their next dose are often ill. Lower scan.days."
            )
        judged = () if scan.controls.calibrated is None else scan.controls.calibrated
        if odd := [
            c.concept for c, p in zip(protocol.negative_controls, judged, strict=False) if p <= protocol.testing.alpha
        ]:
            yield (
                f"These negative controls are clusters themselves after {exposure.id}: {some(odd)}. One that is "
                "truly affected widens the bias, which can hide other clusters. If so, remove it and scan again."
            )
    if unknown := sorted({*protocol.scan.include, *protocol.scan.exclude} - names.keys()):
        yield f"Concepts in scan.include or scan.exclude that the vocabulary does not name: {some(unknown)}."
    if protocol.completeness and protocol.scan.model == "temporal_node":
        yield "Records that arrive late make early days look busy in `model: temporal_node`. Use the default model."
    if 1 / (1 + protocol.scan.replicates) > protocol.testing.alpha:
        yield "With so few replicates no p-value can reach alpha. Raise scan.replicates."


def _scan(protocol: Protocol, source: Source, out: Path | None, options: Options, overwrite: bool) -> Results:
    options.progress("Reading the database", 0, 3)
    with open_scan(protocol, source, options.as_of, options.progress) as session:
        database_id = options.database_id or session.about.name
        if out and not overwrite:
            refuse_other_study(out, protocol, database_id)
        frames, ancestors = session.read(options.progress)
        if not frames.doses:
            raise InputError(
                f"No counted dose has {protocol.scan.days} days of follow-up by {session.cutoff}, so there is nothing "
                "to scan. Check the exposures with `cdm-surveil check PROTOCOL --db DB`, or lower scan.days."
            )
        scans = []
        for number in range(len(protocol.exposures)):
            options.progress("Scanning", number, len(protocol.exposures))
            scans.append(scan_exposure(frames, ancestors, number, protocol, options.jobs))
        options.progress("Scanning", len(scans), len(scans))
        clustered = [concept for scan in scans for concept in _clustered(scan, protocol.testing.alpha)]
        ancestors = pl.concat([ancestors, session.ancestors(clustered)]).unique()
        names = session.names(
            [
                *frames.events["node"].unique(),
                *frames.records["node"].unique(),
                *(c.concept for c in protocol.negative_controls),
                *protocol.scan.include,
                *protocol.scan.exclude,
            ]
        )
    tables = {
        number: _tables((database_id, exposure.id), number, scan, frames, ancestors, names, protocol)
        for number, (exposure, scan) in enumerate(zip(protocol.exposures, scans, strict=True))
    }
    facts = replace(
        Manifest.new(Kind.SCAN, protocol),
        database=database_facts(session.about, database_id),
        looks=(LookFacts(1, session.cutoff, now(), session.about.data_end),),
        cautions=(*session.cautions, *_cautions(protocol, frames, scans, names)),
    )
    return Results.of(facts, gather(tables))


def scan(
    protocol: Protocol, source: Source, out: Path | None, options: Options, render: Render, overwrite: bool = False
) -> Results:
    with claim(out, Kind.SCAN) if out else nullcontext():
        results = _scan(protocol, source, out, options, overwrite)
        if out:
            publish(out, results, render(results))
    return results
