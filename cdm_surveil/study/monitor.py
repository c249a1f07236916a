"""Live surveillance: one look at a time, each recorded for good before anything else is written."""

from dataclasses import dataclass, replace
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import polars as pl

from ..cdm.connect import Source
from ..cdm.extract import open_session
from ..errors import InputError
from ..protocol import Protocol
from ..results.ledger import Ledger
from ..results.masking import blind
from ..results.model import Results
from ..results.schema import TABLES
from ..results.store import claim, publish, read_manifest
from .amendments import changes_to_record
from .assemble import Options, Render, analyse, base_manifest, unexposed


@dataclass(frozen=True)
class MonitorOutcome:
    """`action` is `look`, `recovered` (an interrupted look was finished) or `nothing_due`. `status` is `not_started`,
    `ongoing` or `ended`. `new_signals` are the outcomes of interest that a calibrated rule flags for the first time."""

    action: str
    status: str
    look: int | None
    cutoff: date | None
    next_cutoff: date | None
    data_end: date | None
    new_signals: list[dict[str, Any]]
    results: Results | None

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


def _database_id(ledger: Ledger, given: str | None) -> str | None:
    """A refresh may come in a file of another name, so the first look's id is kept."""
    recorded = ledger.looks[0].manifest["database"]["id"] if ledger.looks else None
    if recorded and given and given != recorded:
        raise InputError(f"{ledger.folder} monitors the database {recorded}, not {given}. Choose another folder.")
    return recorded or given


def monitor(
    protocol: Protocol, source: Source, out: Path, options: Options, render: Render, amend: str | None = None
) -> MonitorOutcome:
    with claim(out, "monitor"):
        ledger = Ledger.open(out)
        options = replace(options, database_id=_database_id(ledger, options.database_id))
        changes = (
            changes_to_record([entry.protocol for entry in ledger.entries], protocol, amend) if ledger.entries else []
        )
        taken = [date.fromisoformat(look.manifest["looks"][-1]["cutoff"]) for look in ledger.looks]
        if taken and protocol.period.end < taken[-1]:
            raise InputError(f"The study cannot end before its last look, {taken[-1]}. Correct period.end.")
        published = read_manifest(out) or {}
        announced = len(published.get("looks", []))

        waiting = [cutoff for cutoff in protocol.cutoffs if not taken or cutoff > taken[-1]]
        look = data_end = None
        if waiting:
            with open_session(protocol, source) as session:
                data_end = session.about.data_end
                limit = min(data_end - timedelta(protocol.lag_days), options.as_of or date.max)
                if due := [cutoff for cutoff in waiting if cutoff <= limit]:
                    options.progress("Reading the database", 0, 3)
                    found = session.survey(due[-1])
                    problem = unexposed(found, due[-1])
                    if not found.attrition.filter(role="exposure", step=1)["people"].sum():
                        raise InputError(f"{problem} No look was taken; a later run will cover these dates.")
                    # One product that arrives late must not hold up the others.
                    found.cautions += [problem] if problem else []
                    session.extract(found, due[-1], options.progress)
            if due:
                past = pl.concat([TABLES["estimates"].frame(), *(entry.estimates for entry in ledger.looks)])
                taken, waiting = [*taken, due[-1]], waiting[len(due) :]
                look = analyse(protocol, found, taken, options, past)
                look.manifest["looks"] = [look.manifest["looks"][-1] | {"merged_cutoffs": len(due) - 1}]

        if changes:
            amendment = {"reason": amend or "Outcomes were added.", "changes": changes, "after_look": len(ledger.looks)}
            ledger.append(Results(base_manifest("amendment", protocol) | {"amendment": amendment}, {}))
        if look:
            ledger.append(look)
        results = None
        if ledger.looks:
            stale = published.get("ledger_head") != ledger.head
            results = _publish(ledger, render) if stale else blind(ledger.results())
    # Signals of a look that was recorded but never published have not been announced either.
    return MonitorOutcome(
        "look" if look else "recovered" if announced < len(taken) else "nothing_due",
        "not_started" if not taken else "ongoing" if waiting else "ended",
        len(taken) or None,
        taken[-1] if taken else None,
        waiting[0] if waiting else None,
        data_end,
        results.new_signals(announced) if results else [],
        results,
    )
