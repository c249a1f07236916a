"""From an extraction to a database's results, for `run` and `monitor` alike."""

from dataclasses import replace
from datetime import date
from pathlib import Path

import polars as pl

from ...cdm.attrition import Attrition
from ...cdm.extract import Extraction
from ...cdm.survey import About
from ...errors import InputError
from ...protocol import Protocol
from ...results.manifest import DatabaseFacts, Kind, LookFacts, Manifest, now
from ...results.model import Results
from ...results.records import AttritionStep
from ...results.schema import TABLES, to_frame
from ...results.store import read_manifest
from ..aftermath.explore import explore
from ..aftermath.review import Reviews, reviewed_estimates
from ..decisions.calibration import sparse_null_cautions
from ..decisions.descriptive import timing
from .options import Options
from .parallel import Workers
from .tasks import make_tasks, run_tasks


def _attrition(attrition: Attrition, database_id: str) -> pl.DataFrame:
    rows = (
        AttritionStep(database_id, role, cohort, number, str(step), people, records)
        for role, cohort, number, step, people, records in attrition.counts
    )
    return to_frame(AttritionStep, rows)


def refuse_other_study(out: Path, protocol: Protocol, database_id: str) -> None:
    earlier = read_manifest(out)
    if earlier and (earlier.protocol["name"], earlier.site.id) != (protocol.name, database_id):
        raise InputError(
            f"{out} holds the study {earlier.protocol['name']} on the database {earlier.site.id}. "
            "Choose another folder, or add --overwrite to replace it."
        )


def database_facts(about: About, database_id: str) -> DatabaseFacts:
    covered = about.data_start, about.data_end
    return DatabaseFacts(database_id, about.source_name, about.vocabulary_version, *covered, about.synthetic)


def _manifest(
    kind: Kind, protocol: Protocol, extraction: Extraction, cutoffs: list[date], database_id: str
) -> Manifest:
    about, vocabulary = extraction.survey.about, extraction.survey.concept_names
    names = {outcome.id: outcome.label for outcome in protocol.outcomes}
    names |= {str(c.concept): c.name or vocabulary.get(c.concept, str(c.concept)) for c in protocol.negative_controls}
    taken = now(), about.data_end, extraction.data_version()
    return replace(
        Manifest.new(kind, protocol),
        database=database_facts(about, database_id),
        status="ended" if cutoffs[-1] == protocol.period.end else "ongoing",
        looks=tuple(LookFacts(look, cutoff, *taken) for look, cutoff in enumerate(cutoffs, 1)),
        outcome_names=names,
    )


def analyse(
    protocol: Protocol,
    extraction: Extraction,
    cutoffs: list[date],
    options: Options,
    workers: Workers,
    past: pl.DataFrame | None = None,
    work: Path | None = None,
) -> Results:
    """The results of every look in hindsight; or, given a ledger's estimates as `past`, of the last as a live look."""
    database_id = options.database_id or extraction.survey.about.name
    tasks = make_tasks(protocol, extraction, cutoffs, database_id, past)
    tables = run_tasks(tasks, options, workers, work)
    workers.dismiss()
    tables["attrition"] = _attrition(extraction.survey.attrition, database_id)
    tables["events_by_day"] = pl.concat(timing(task.data, database_id) for task in tasks[:: len(protocol.variants)])
    manifest = _manifest(Kind.RUN if past is None else Kind.MONITOR, protocol, extraction, cutoffs, database_id)
    tables |= {name: rows for name, rows in explore(tasks, Results.of(manifest, tables)).items() if len(rows)}
    cautions = *extraction.survey.cautions, *sparse_null_cautions(protocol, tables["estimates"])
    return Results.of(replace(manifest, cautions=cautions), {name: tables[name] for name in TABLES if name in tables})


def review(extraction: Extraction, results: Results, reviews: Reviews) -> pl.DataFrame:
    """The table `review`, for an extraction up to the last look of these results, under their protocol."""
    tasks = make_tasks(results.protocol, extraction, [results.facts.looks[-1].cutoff], results.facts.site.id, None)
    return reviewed_estimates(tasks, extraction.cases, reviews, results)
