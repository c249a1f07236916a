"""Live surveillance: one look at a time, each recorded for good before anything else is written."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from operator import itemgetter
from pathlib import Path
from typing import Any

import polars as pl

from ..cdm.connect import Source
from ..cdm.extract import open_session
from ..errors import InputError
from ..protocol import Protocol
from ..results.advice import false_alerts_expected
from ..results.ledger import Ledger
from ..results.masking import blind
from ..results.model import Results
from ..results.schema import SERIES, TABLES
from ..results.store import claim, publish, read_manifest
from .amendments import changes_to_record
from .analysis import Rows
from .assemble import Options, Render, analyse, base_manifest, unexposed


@dataclass(frozen=True)
class MonitorOutcome:
    """`action` is `look`, `recovered` (an interrupted look was finished) or `nothing_due`. `status` is `not_started`,
    `ongoing` or `ended`.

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
    new_signals: list[dict[str, Any]]
    results: Results | None
    alerts: list[dict[str, Any]] = field(default_factory=list)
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


def _news(ledger: Ledger, results: Results | None, announced: int) -> tuple[Rows, Rows]:
    """The signals and the alerts that are on view now, and were not at the last look that was `announced`.

    One that crossed under a blind is news when the blind lifts, whether a diagnostic or an amendment lifts it.
    """
    if results is None or announced == len(ledger.looks):
        return [], []
    before = blind(ledger.results(announced)) if announced else None

    def unseen(listed: Callable[[Results], Rows], *keys: str) -> Rows:
        seen = set(map(itemgetter(*keys), listed(before))) if before else set()
        return [row for row in listed(results) if itemgetter(*keys)(row) not in seen]

    return (
        unseen(lambda shown: shown.new_signals(0), *SERIES, "rule"),
        unseen(lambda shown: shown.alerts().to_dicts(), "exposure", "outcome"),
    )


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
