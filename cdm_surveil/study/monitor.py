"""Live surveillance: one look at a time, each recorded for good before anything else is written."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from operator import itemgetter
from pathlib import Path

import polars as pl

from ..cdm.attrition import ExposureStep
from ..cdm.connect import Source
from ..cdm.extract import Extraction, Session, open_session
from ..errors import InputError
from ..protocol import Protocol
from ..results.advice import false_alerts_expected
from ..results.ledger import Ledger
from ..results.manifest import Amendment, Json, Kind, Manifest
from ..results.masking import blind
from ..results.model import Results
from ..results.records import Estimate
from ..results.schema import SERIES, to_frame
from ..results.store import claim, publish, read_manifest
from .workflow.amendments import changes_to_record
from .workflow.options import Options, Render
from .workflow.site_results import analyse


@dataclass(frozen=True)
class MonitorOutcome:
    """What one run of `monitor` did, and what it has to announce.

    `action` is `look`, `recovered` (an interrupted look was finished) or `nothing_due`. `status` is
    `not_started`, `ongoing` or `ended`.

    `alerts` are the rows of `Results.alerts()` that this run announces, each once. `new_signals` are supporting
    evidence: the outcomes of interest that a calibrated rule flags for the first time, in any analysis.
    `false_alerts_expected` is the most to expect over the whole surveillance if no outcome is affected.
    """

    action: str
    status: str
    look: int | None
    cutoff: date | None
    next_cutoff: date | None
    data_end: date | None
    new_signals: list[Json]
    results: Results | None
    alerts: list[Json] = field(default_factory=list)
    false_alerts_expected: float | None = None

    def __str__(self) -> str:
        done = {
            "look": f"Took look {self.look}, with data up to {self.cutoff}.",
            "recovered": f"Finished look {self.look}, which had been recorded but not published.",
            "nothing_due": "Nothing is due." + (f" The data run to {self.data_end}." if self.data_end else ""),
        }
        return f"{done[self.action]} " + (
            f"The next cutoff is {self.next_cutoff}." if self.next_cutoff else "Surveillance has ended."
        )


def _publish(ledger: Ledger, render: Render) -> Results:
    results = blind(ledger.results())
    publish(ledger.folder, results, render(results))
    return results


def _news(ledger: Ledger, results: Results | None, announced: int) -> tuple[list[Json], list[Json]]:
    """The signals and the alerts that are on view now, and were not at the last look that was `announced`.

    One that crossed under a blind is news when the blind lifts, whether a diagnostic or an amendment lifts it.
    """
    if results is None or announced == len(ledger.looks):
        return [], []
    before = blind(ledger.results(announced)) if announced else None

    def unseen(listed: Callable[[Results], list[Json]], *keys: str) -> list[Json]:
        seen = set(map(itemgetter(*keys), listed(before))) if before else set()
        return [row for row in listed(results) if itemgetter(*keys)(row) not in seen]

    return (
        unseen(lambda shown: shown.new_signals(0), *SERIES, "rule"),
        unseen(lambda shown: shown.alerts().to_dicts(), "exposure", "outcome"),
    )


def _database_id(ledger: Ledger, given: str | None) -> str | None:
    """The database's id, which is that of the first look, since a refresh may come in a file of another name."""
    recorded = ledger.looks[0].facts.site.id if ledger.looks else None
    if recorded and given and given != recorded:
        raise InputError(f"{ledger.folder} monitors the database {recorded}, not {given}. Choose another folder.")
    return recorded or given


def _extract(session: Session, cutoff: date, options: Options) -> Extraction:
    options.progress("Reading the database", 0, 3)
    survey = session.take_survey(cutoff)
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
        published = read_manifest(out)
        announced = len(published.looks) if published else 0

        waiting = [cutoff for cutoff in protocol.cutoffs if not taken or cutoff > taken[-1]]
        look = data_end = None
        if waiting:
            with open_session(protocol, source) as session:
                data_end = session.about.data_end
                limit = min(data_end - timedelta(protocol.lag_days), options.as_of or date.max)
                if due := [cutoff for cutoff in waiting if cutoff <= limit]:
                    extraction = _extract(session, due[-1], options)
            if due:
                past = pl.concat([to_frame(Estimate), *(entry.estimates for entry in ledger.looks)])
                taken, waiting = [*taken, due[-1]], waiting[len(due) :]
                look = analyse(protocol, extraction, taken, options, past)
                latest = replace(look.facts.looks[-1], merged_cutoffs=len(due) - 1)
                look = Results.of(replace(look.facts, looks=(latest,)), look.tables)

        if changes:
            amendment = Amendment(amend or "Outcomes were added.", tuple(changes), len(ledger.looks))
            ledger.append(Results.of(replace(Manifest.new(Kind.AMENDMENT, protocol), amendment=amendment), {}))
        if look:
            ledger.append(look)
        results = None
        if ledger.looks:
            stale = published is None or published.ledger_head != ledger.head
            results = _publish(ledger, render) if stale else blind(ledger.results())
    # A look that was recorded but never published has not been announced either.
    new_signals, alerts = _news(ledger, results, announced)
    return MonitorOutcome(
        "look" if look else "recovered" if announced < len(taken) else "nothing_due",
        "not_started" if not taken else "ongoing" if waiting else "ended",
        len(taken) or None,
        taken[-1] if taken else None,
        waiting[0] if waiting else None,
        data_end,
        new_signals,
        results,
        alerts,
        false_alerts_expected(results) if results else None,
    )
