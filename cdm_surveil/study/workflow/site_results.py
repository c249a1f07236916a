"""From an extraction to a database's results, for `run` and `monitor` alike."""

from contextlib import nullcontext
from dataclasses import replace
from datetime import date
from itertools import groupby
from pathlib import Path

import polars as pl

from ...cdm.attrition import Attrition
from ...cdm.extract import Extraction, Survey
from ...cdm.record_checks import RecordCheck
from ...cdm.survey import About
from ...designs.case_series.timing import events_by_day
from ...errors import InputError, dispensable
from ...protocol import Protocol
from ...results.ledger import Ledger
from ...results.manifest import DatabaseFacts, Kind, LookFacts, Manifest, now
from ...results.markers import marker_cautions
from ...results.model import Results
from ...results.records import AttritionStep, CheckedRecords, EventsByDay, OtherVaccineShare, StratumSize
from ...results.schema import TABLES, Frames, to_frame
from ...results.store import read_manifest
from ..aftermath.explore import explore
from ..aftermath.review import reviewed_estimates
from ..aftermath.verdicts import Reviews
from ..analysis import Task
from .options import Options
from .parallel import Workers
from .tasks import make_tasks, run_tasks

# With a null variance under this, a control's own noise is above 0.45 on the log scale, and drowns a usual bias.
_SPARSE = 5.0
_UNDESCRIBED = "The clusters, subgroups and corrected excess could not be worked out at this look."


def _attrition(attrition: Attrition, database_id: str) -> pl.DataFrame:
    rows = (
        AttritionStep(database_id, role, cohort, number, str(step), people, records)
        for role, cohort, number, step, people, records in attrition.counts
    )
    return to_frame(AttritionStep, rows)


def record_check_rows(checks: list[RecordCheck], database_id: str) -> pl.DataFrame:
    rows = (
        CheckedRecords(
            database_id=database_id,
            role=check.role,
            cohort=check.cohort,
            check=str(check.kind),
            description=check.description,
            handling=check.handling,
            warned=check.warns,
            records=check.records,
            checked=check.checked,
        )
        for check in checks
    )
    return to_frame(CheckedRecords, rows)


def _strata_and_other_vaccines(survey: Survey, database_id: str) -> Frames:
    strata = (
        StratumSize(
            database_id=database_id,
            stratum=count.name,
            values=count.values,
            people=count.people,
            unknown=count.unknown,
            members=count.members,
        )
        for count in survey.strata
    )
    shares = (
        OtherVaccineShare(database_id=database_id, share=count.share, **count._asdict())
        for count in survey.other_vaccines
    )
    tables = {"strata": to_frame(StratumSize, strata), "other_vaccines": to_frame(OtherVaccineShare, shares)}
    return {name: frame for name, frame in tables.items() if len(frame)}


def _timing(task: Task) -> pl.DataFrame:
    """The events of the outcomes of interest by time since a dose of the task's exposure."""
    rows = (
        EventsByDay(
            database_id=task.database_id,
            exposure=task.keys.exposure,
            outcome=task.data.protocol.outcomes[days.outcome].id,
            first_day=days.first_day,
            last_day=days.last_day,
            events=days.events,
        )
        for days in events_by_day(task.data)
    )
    return to_frame(EventsByDay, rows)


def _sparse_null_cautions(protocol: Protocol, estimates: pl.DataFrame) -> list[str]:
    """A warning where `calibration: fitted` rests on sparse controls, at the latest look or at a first signal."""
    if protocol.testing.calibration != "fitted":
        return []
    signals = pl.col("calibrated_signal").fill_null(False) & ~pl.col("is_control")
    first_signal = signals & (signals.cum_sum().over("exposure", "analysis", "outcome") == 1)
    looks = (
        estimates.with_columns(decisive=first_signal | (pl.col("look") == pl.col("look").max()))
        .group_by("exposure", "analysis", "look", maintain_order=True)
        .agg(pl.col("information").filter("calibrates").median(), pl.any("decisive"), pl.max("null_sd"))
    )
    sparse = looks.filter("decisive", pl.col("null_sd").is_not_null(), pl.col("information") < _SPARSE)
    names = sparse["analysis"].unique(maintain_order=True).to_list()
    listing = ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")
    caution = (
        f"`calibration: fitted` rests on sparse controls in {listing}: most have too few events to show how much the "
        "bias varies, so calibrated MaxSPRT can give too many false signals. Alerts allow for this, and so does "
        "`calibration: predictive`."
    )
    return [caution] if names else []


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
    ledger: Ledger | None = None,
    work: Path | None = None,
) -> Results:
    """The results of every look in hindsight; or, given a `ledger`, of the last as a live look."""
    database_id = options.database_id or extraction.survey.about.name
    tasks = make_tasks(protocol, extraction, cutoffs, database_id, ledger)
    tables = run_tasks(tasks, options, workers, work)
    workers.dismiss()
    tables["attrition"] = _attrition(extraction.survey.attrition, database_id)
    tables["record_checks"] = record_check_rows(extraction.survey.record_checks, database_id)
    tables |= _strata_and_other_vaccines(extraction.survey, database_id)
    manifest = _manifest(Kind.MONITOR if ledger else Kind.RUN, protocol, extraction, cutoffs, database_id)
    undescribed = [_UNDESCRIBED]
    # These only describe what has been decided, so they must not hold up a live look.
    with dispensable(_UNDESCRIBED) if ledger else nullcontext():
        firsts = [next(own) for _, own in groupby(tasks, key=lambda task: task.keys.exposure)]
        tables["events_by_day"] = pl.concat(map(_timing, firsts))
        tables |= {name: rows for name, rows in explore(tasks, Results.of(manifest, tables)).items() if len(rows)}
        undescribed.clear()
    of_markers = tuple(marker_cautions(Results.of(manifest, tables)["balance"]))
    cautions = *extraction.survey.cautions, *of_markers, *_sparse_null_cautions(protocol, tables["estimates"])
    cautions += tuple(undescribed)
    of_records = *extraction.survey.record_cautions, *of_markers
    manifest = replace(manifest, cautions=cautions, record_cautions=of_records or None)
    return Results.of(manifest, {name: tables[name] for name in TABLES if name in tables})


def review(extraction: Extraction, results: Results, reviews: Reviews) -> pl.DataFrame:
    """The table `review`, for an extraction up to the last look of these results, under their protocol."""
    tasks = make_tasks(results.protocol, extraction, [results.facts.looks[-1].cutoff], results.facts.site.id, None)
    return reviewed_estimates(tasks, extraction.cases, reviews, results)
