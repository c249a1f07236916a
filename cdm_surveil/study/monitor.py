"""Live surveillance: one look at a time, each recorded for good before anything else is written."""

from contextlib import nullcontext
from dataclasses import replace
from datetime import date
from functools import partial
from pathlib import Path

from ..cdm.attrition import ExposureStep
from ..cdm.connect import Source
from ..cdm.coverage import Coverage
from ..cdm.extract import Extraction, Session, open_session
from ..errors import InputError, dispensable
from ..protocol import Protocol
from ..protocol.counts import CountsProtocol
from ..results.ledger import Ledger
from ..results.manifest import Kind
from ..results.model import Results
from ..results.store import claim, load_tables, read_manifest
from .aftermath.verdicts import Reviews
from .workflow.amendments import changes_to_record, with_ledgers_bias, with_ledgers_controls
from .workflow.live import Deliver, Outlets, PublishedReview, Reach, amend_ledger, conclude
from .workflow.live import MonitorOutcome as MonitorOutcome
from .workflow.options import Options, Render
from .workflow.refresh import Recount, check_refresh
from .workflow.site_results import analyse, review
from .workflow.tasks import workers_for


def _database_id(ledger: Ledger, given: str | None) -> str | None:
    """The database's id, which is that of the first look, since a refresh may come in a file of another name."""
    recorded = ledger.looks[0].facts.site.id if ledger.looks else None
    if recorded and given and given != recorded:
        raise InputError(f"{ledger.folder} monitors the database {recorded}, not {given}. Choose another folder.")
    return recorded or given


def _extract(session: Session, cutoff: date, options: Options) -> Extraction:
    options.progress("Reading the database", 0, 2)
    extraction = session.extract(cutoff, options.progress)
    survey = extraction.survey
    if survey.empty_population:
        raise InputError(f"{survey.empty_population} No look was taken.")
    if not any(count.people for count in survey.attrition.at(ExposureStep.IN_STUDY) if count.role == "exposure"):
        raise InputError(f"{survey.missing_exposures(cutoff)} No look was taken; a later run will cover these dates.")
    # One product that arrives late must not hold up the others.
    return replace(extraction, survey=survey.noting_missing_exposures(cutoff))


def _due(protocol: Protocol, waiting: list[date], data_end: date, options: Options) -> list[date]:
    covered = (cutoff for cutoff in waiting if (data_end - cutoff).days >= protocol.lag_days)
    return [cutoff for cutoff in covered if cutoff <= (options.as_of or date.max)]


def _held_back(protocol: Protocol, waiting: list[date], covered: Coverage, options: Options) -> str | None:
    """Why a cutoff is not due although the database seems to reach it."""
    due = _due(protocol, waiting, covered.end, options)
    if covered.shortfall and due != _due(protocol, waiting, covered.claimed_end, options):
        return f"{covered.shortfall} Later looks wait for the records."
    if covered.outdated and due != _due(protocol, waiting, date.max, options):
        return (
            f"The records go on well after {covered.released}, which is cdm_source.source_release_date. Later looks "
            "wait until that date is corrected."
        )
    return None


def _recount(session: Session, last: Results, protocol: Protocol) -> Recount | None:
    """What the last look would count today. None if its protocol fails, and has been amended."""
    cutoff = last.facts.looks[-1].cutoff
    amended = last.protocol.digest() != protocol.digest()
    with dispensable("The last look could not be counted again under its own protocol.") if amended else nullcontext():
        return Recount(session.recount(last.protocol, cutoff))
    return None


def _recount_as_amended(last: Results, protocol: Protocol, source: Source, options: Options) -> Recount:
    """The same, for the cohorts that the amendment left alone. It has its own session, as a failed query spoils one."""
    with open_session(protocol, source, options.progress) as session:
        attrition = session.recount(protocol, last.facts.looks[-1].cutoff)
    return Recount.under_amendment(attrition, last.protocol, protocol)


def _look(protocol: Protocol, extraction: Extraction, ledger: Ledger, due: list[date], options: Options) -> Results:
    """The ledger's next entry: one look, at the last of the cutoffs that are `due`."""
    taken = [look.facts.looks[-1].cutoff for look in ledger.looks]
    # The designs go over every look again, so a live look costs about as much as two in hindsight.
    with workers_for(protocol, 2, options) as workers:
        look = analyse(protocol, extraction, [*taken, due[-1]], options, workers, ledger)
    latest = replace(look.facts.looks[-1], merged_cutoffs=len(due) - 1)
    return Results.of(replace(look.facts, looks=(latest,)), look.tables)


def _review(
    protocol: Protocol, source: Source, ledger: Ledger, extraction: Extraction | None, options: Options
) -> PublishedReview:
    """The review of the latest look, worked out again if either has changed. It can never hold up a look's alerts."""
    with dispensable("The chart review was not used."):
        reviews, stored = Reviews.of(protocol), read_manifest(ledger.folder)
        if not reviews:
            return PublishedReview()
        version = reviews.version(len(ledger.entries))
        last = ledger.looks[-1]
        if stored and stored.review_version == version:
            return PublishedReview(version, load_tables(ledger.folder, ["review"])["review"])
        if extraction is None:
            with open_session(last.protocol, source, options.progress) as session:
                extraction = _extract(session, last.facts.looks[-1].cutoff, options)
        return PublishedReview(version, review(extraction, last, reviews))
    return PublishedReview("unusable", None, ("The chart review could not be used; the run's output says why.",))


def _refuse_last_doses(protocol: Protocol) -> None:
    """Each refresh would take back the doses that earlier looks had tested."""
    for exposure in (*protocol.exposures, *protocol.comparators):
        if any(subset.entry == "last" for subset in exposure.subset):
            raise InputError(
                f"The exposure {exposure.id} cannot be watched live: its subset has `entry: last`, and nobody knows "
                "which dose is the last until the study ends. Remove that key, or use `run`."
            )


def monitor(
    protocol: Protocol,
    source: Source,
    out: Path,
    options: Options,
    render: Render,
    amend: str | None = None,
    accept_refresh: str | None = None,
    deliver: Deliver | None = None,
) -> MonitorOutcome:
    _refuse_last_doses(protocol)
    with claim(out, Kind.MONITOR):
        ledger = Ledger.open(out)
        if ledger.entries and isinstance(ledger.entries[-1].protocol, CountsProtocol):
            raise InputError(f"{out} monitors a table of counts, and goes on with `counts`. Choose another folder.")
        options = replace(options, database_id=_database_id(ledger, options.database_id))
        protocol = with_ledgers_controls(ledger, with_ledgers_bias(ledger, protocol))
        changes = changes_to_record(ledger, protocol, amend)
        last = ledger.looks[-1] if ledger.looks else None
        taken = last.facts.looks[-1].cutoff if last else date.min
        if protocol.period.last_day < taken:
            raise InputError(f"The study cannot end before its last look, {taken}. Correct period.end.")

        waiting = [cutoff for cutoff in protocol.cutoffs if cutoff > taken]
        look = extraction = data_end = recounted = held_back = None
        if waiting:
            with open_session(protocol, source, options.progress) as session:
                data_end = session.about.data_end
                held_back = _held_back(protocol, waiting, session.about.coverage, options)
                if due := _due(protocol, waiting, data_end, options):
                    extraction = _extract(session, due[-1], options)
                    # After the extraction, so that a refresh which began in the middle of that is seen too.
                    recounted = _recount(session, last, protocol) if last else None
            if extraction:
                if last and not recounted:
                    recounted = _recount_as_amended(last, protocol, source, options)
                look = _look(protocol, extraction, ledger, due, options)
                look = check_refresh(look, extraction.survey.about, last, recounted, accept_refresh)

        amend_ledger(ledger, protocol, changes, amend)
        reviewed = partial(_review, protocol, source, ledger, extraction, options)
        return conclude(ledger, protocol, look, Outlets(render, deliver), Reach(data_end, held_back), reviewed)
