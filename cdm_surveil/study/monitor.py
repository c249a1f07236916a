"""Live surveillance: one look at a time, each recorded for good before anything else is written."""

from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path

from ..cdm.attrition import ExposureStep
from ..cdm.connect import Source
from ..cdm.extract import Extraction, Session, open_session
from ..errors import InputError
from ..protocol import Protocol
from ..results.ledger import Ledger
from ..results.manifest import Kind
from ..results.model import Results
from ..results.store import claim
from .workflow.amendments import changes_to_record
from .workflow.live import MonitorOutcome as MonitorOutcome
from .workflow.live import amend_ledger, conclude
from .workflow.options import Options, Render
from .workflow.site_results import analyse


def _database_id(ledger: Ledger, given: str | None) -> str | None:
    """The database's id, which is that of the first look, since a refresh may come in a file of another name."""
    recorded = ledger.looks[0].facts.site.id if ledger.looks else None
    if recorded and given and given != recorded:
        raise InputError(f"{ledger.folder} monitors the database {recorded}, not {given}. Choose another folder.")
    return recorded or given


def _extract(session: Session, cutoff: date, options: Options) -> Extraction:
    options.progress("Reading the database", 0, 3)
    survey = session.take_survey(cutoff)
    if survey.empty_population:
        raise InputError(f"{survey.empty_population} No look was taken.")
    if problem := survey.missing_exposures(cutoff):
        if not any(count.people for count in survey.attrition.at(ExposureStep.IN_STUDY) if count.role == "exposure"):
            raise InputError(f"{problem} No look was taken; a later run will cover these dates.")
        # One product that arrives late must not hold up the others.
        survey = replace(survey, cautions=[*survey.cautions, problem])
    return session.extract(survey, cutoff, options.progress)


def monitor(
    protocol: Protocol, source: Source, out: Path, options: Options, render: Render, amend: str | None = None
) -> MonitorOutcome:
    with claim(out, Kind.MONITOR):
        ledger = Ledger.open(out)
        options = replace(options, database_id=_database_id(ledger, options.database_id))
        changes = (
            changes_to_record([entry.protocol for entry in ledger.entries], protocol, amend) if ledger.entries else []
        )
        taken = [look.facts.looks[-1].cutoff for look in ledger.looks]
        if taken and protocol.period.end < taken[-1]:
            raise InputError(f"The study cannot end before its last look, {taken[-1]}. Correct period.end.")

        waiting = [cutoff for cutoff in protocol.cutoffs if not taken or cutoff > taken[-1]]
        look = data_end = None
        if waiting:
            with open_session(protocol, source) as session:
                data_end = session.about.data_end
                limit = min(data_end - timedelta(protocol.lag_days), options.as_of or date.max)
                if due := [cutoff for cutoff in waiting if cutoff <= limit]:
                    extraction = _extract(session, due[-1], options)
            if due:
                taken, waiting = [*taken, due[-1]], waiting[len(due) :]
                look = analyse(protocol, extraction, taken, options, ledger.table("estimates"))
                latest = replace(look.facts.looks[-1], merged_cutoffs=len(due) - 1)
                look = Results.of(replace(look.facts, looks=(latest,)), look.tables)

        amend_ledger(ledger, protocol, changes, amend)
        return conclude(ledger, look, render, waiting[0] if waiting else None, data_end)
