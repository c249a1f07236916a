"""A study from a table of counts: every look in hindsight, or one live look at a time."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from datetime import date
from pathlib import Path

import polars as pl

from ..errors import InputError
from ..inputs.counts import CountTable
from ..protocol.counts import COUNTS, CountSettings, CountsProtocol, stored_protocol
from ..results.journal import publish_with_journal
from ..results.ledger import Ledger
from ..results.manifest import DatabaseFacts, Kind, LookFacts, Manifest, now
from ..results.model import Results
from ..results.store import claim, digest, read_manifest
from .counting.checks import (
    accepted_doubts,
    last_dates,
    recorded_counts,
    refuse_unfit_for_a_look,
    table_cautions,
    untested_revision,
)
from .counting.evidence import decided_tables
from .counting.settings import protocol_of
from .decisions import control_cautions
from .workflow.amendments import changes_to_record
from .workflow.live import MonitorOutcome, Outlets, Reach, amend_ledger, conclude
from .workflow.options import Render
from .workflow.parallel import Progress, gather


def _refuse_other_study(out: Path) -> None:
    earlier = read_manifest(out)
    if earlier and not isinstance(stored_protocol(earlier.protocol), CountsProtocol):
        raise InputError(f"{out} holds the study {earlier.protocol['name']}, of a database. Choose another folder.")


def _within_period(table: CountTable, protocol: CountsProtocol, exposure: str) -> list[date]:
    """An exposure's dates, up to the first that reaches the period's end."""
    dates = table.dates(exposure)
    return dates[: 1 + sum(day < protocol.period.last_day for day in dates)]


def _results(
    table: CountTable,
    protocol: CountsProtocol,
    facts: Manifest,
    dates: Mapping[str, Mapping[int, date]],
    progress: Progress,
    estimates: pl.DataFrame | None = None,
) -> Results:
    """The results of the looks in `facts`. `dates` has each exposure's own, by their numbers.

    A live look is given its ledger's `estimates`.
    """
    done = {}
    for number, (exposure, own) in enumerate(dates.items()):
        progress("Analysing", number, len(dates))
        past = None if estimates is None else estimates.filter(exposure=exposure)
        done[number] = decided_tables(table, protocol, exposure, own, past)
    progress("Analysing", len(dates), len(dates))
    last = facts.looks[-1]
    facts = replace(
        facts,
        database=DatabaseFacts(COUNTS, None, None, protocol.period.start, last.cutoff, synthetic=False),
        status="ended" if last.cutoff >= protocol.period.last_day else "ongoing",
        outcome_names={outcome.id: outcome.id for outcome in protocol.all_outcomes},
        cautions=(*control_cautions(protocol), *facts.cautions),
    )
    if last.accepted_refresh:
        accepted = f"Counts that did not look cumulative or whole were accepted: {last.accepted_refresh.reason}"
        facts = replace(facts, cautions=(*facts.cautions, accepted))
    return Results.of(facts, gather(done))


def _looks(table: CountTable, cutoffs: Sequence[date], first: int = 1) -> list[LookFacts]:
    rows = sorted((pair, [row._replace(line=0) for row in own]) for pair, own in table.series.items())
    taken = now(), table.dates()[-1], digest(repr(rows).encode())[:16]
    return [LookFacts(number, cutoff, *taken) for number, cutoff in enumerate(cutoffs, first)]


def run_counts(
    table: CountTable,
    settings: CountSettings,
    out: Path | None,
    render: Render,
    progress: Progress,
    accept: str | None = None,
) -> Results:
    """A look at each of the table's dates."""
    protocol = protocol_of(table, settings)
    own = {exposure: _within_period(table, protocol, exposure) for exposure in table.exposures}
    looks = _looks(table, sorted({day for days in own.values() for day in days}))
    looks[-1] = replace(looks[-1], accepted_refresh=accepted_doubts(table, protocol, {}, accept))
    numbers = {look.cutoff: look.look for look in looks}
    dates = {exposure: {numbers[day]: day for day in days} for exposure, days in own.items()}
    cautions = tuple(table_cautions(table, protocol, settings, {}))
    facts = replace(Manifest.new(Kind.RUN, protocol), looks=tuple(looks), cautions=cautions)
    with claim(out, Kind.RUN) if out else nullcontext():
        if out:
            _refuse_other_study(out)
        results = _results(table, protocol, facts, dates, progress)
        if out:
            results = publish_with_journal(out, results, render)
    return results


def _due(table: CountTable, protocol: CountsProtocol, taken: Mapping[str, date]) -> dict[str, list[date]]:
    """The dates of each exposure that has any after the last look `taken` of it."""
    waiting = {
        exposure: [day for day in _within_period(table, protocol, exposure) if day > taken.get(exposure, date.min)]
        for exposure in table.exposures
        if taken.get(exposure, date.min) < protocol.period.last_day
    }
    return {exposure: days for exposure, days in waiting.items() if days}


def monitor_counts(
    table: CountTable,
    settings: CountSettings,
    out: Path,
    outlets: Outlets,
    progress: Progress,
    amend: str | None = None,
    accept: str | None = None,
) -> MonitorOutcome:
    """Take one live look, at the table's latest date, if that is later than the ledger's last look."""
    if not settings.has_plan:
        raise InputError(
            "--monitor needs something to spend alpha by, as later dates are not known yet. In the settings, give "
            "`period: {start: ..., end: ...}`, or `testing: {planned_events: N}`, or "
            "`testing: {spending: open, horizon: 12 months}`."
        )
    with claim(out, Kind.MONITOR):
        ledger = Ledger.open(out)
        in_force = ledger.entries[-1].protocol if ledger.entries else None
        if in_force and not isinstance(in_force, CountsProtocol):
            raise InputError(f"{out} monitors the study {in_force.name}, of a database. Choose another folder.")
        protocol = protocol_of(table, settings, in_force.period.start if in_force else None)
        estimates = ledger.table("estimates")
        recorded = recorded_counts(estimates, table.poisson)
        refuse_unfit_for_a_look(table, recorded)
        changes = changes_to_record(ledger, protocol, amend)
        last = ledger.looks[-1].facts.looks[-1].cutoff if ledger.looks else date.min
        look = None
        if due := _due(table, protocol, last_dates(recorded)):
            number = len(ledger.looks) + 1
            (latest,) = _looks(table, [max(last, *(days[-1] for days in due.values()))], number)
            latest = replace(
                latest,
                merged_cutoffs=max(map(len, due.values())) - 1,
                accepted_refresh=accepted_doubts(table, protocol, recorded, accept),
            )
            cautions = tuple(table_cautions(table, protocol, settings, recorded))
            facts = replace(Manifest.new(Kind.MONITOR, protocol), looks=(latest,), cautions=cautions)
            dates = {exposure: {number: days[-1]} for exposure, days in due.items()}
            look = _results(table, protocol, facts, dates, progress, estimates)
        amend_ledger(ledger, protocol, changes, amend)
        reach = Reach(table.dates()[-1], None if look else untested_revision(table, recorded))
        return conclude(ledger, protocol, look, outlets, reach)
