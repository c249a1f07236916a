"""Giving an alert a status, which goes into its folder's journal and changes no result."""

import re
from pathlib import Path

from ..errors import InputError, dispensable
from ..inputs.text import did_you_mean
from ..results.journal import Entry, Journal, StatusGiven, with_journal
from ..results.manifest import now
from ..results.model import Results
from ..results.schema import TABLES
from ..results.signals import Signal, Status, evidence_seen, signals_of
from ..results.store import claim, load_tables, owe_report, replace_report
from .workflow.options import Render

_LONGEST_NAME = 200
_LONGEST_NOTE = 4_000


def _status(text: str) -> Status:
    names = [status.value for status in Status if status is not Status.NEW]
    name = re.sub(r"[\s_-]+", "_", text.strip().casefold())
    if name not in names:
        raise InputError(
            f"There is no status '{text}'{did_you_mean(name, names) or '.'} It can be: {', '.join(names)}."
        )
    return Status(name)


def _text(text: str, option: str, what: str, longest: int) -> str:
    # A shell can pass bytes that are no text.
    text = text.encode(errors="replace").decode().strip()
    if not 0 < len(text) <= longest:
        raise InputError(f"{option} must say {what}, in 1 to {longest:,} characters. Nothing was recorded.")
    return text


def _signal(results: Results, exposure: str, outcome: str) -> Signal:
    """The pair's alert; or failing that, an open one that a rerun no longer raises, so that it can be closed."""
    signals = signals_of(results)
    own = [signal for signal in signals if (signal.exposure, signal.outcome) == (exposure, outcome)]
    if own:
        return min(own, key=lambda signal: signal.raised is None)
    pairs = "; ".join(f"--exposure {signal.exposure} --outcome {signal.outcome}" for signal in signals[:20])
    raise InputError(
        f"These results have no alert for '{outcome}' after '{exposure}', so nothing was recorded. "
        + (f"Their alerts are: {pairs}." if pairs else "They show no alert at all.")
    )


def set_status(folder: Path, exposure: str, outcome: str, status: str, by: str, note: str, render: Render) -> Results:
    """Record a status, and write the report again. The same one twice over is recorded once, so a retry is safe."""
    chosen = _status(status)
    by = _text(by, "--by", "who decided", _LONGEST_NAME)
    note = _text(note, "--note", "why", _LONGEST_NOTE)
    # A claim would make the folder, or blame its files, if it held no results.
    load_tables(folder, ())
    with claim(folder, None):
        stored = load_tables(folder, TABLES)
        journal = Journal.open(folder)
        signal = _signal(with_journal(stored, folder), exposure, outcome)
        seen = evidence_seen(stored, exposure, outcome)
        given = StatusGiven(signal.alert_id, exposure, outcome, chosen, by, note, seen)
        statuses = (entry.status for entry in journal.entries if entry.status)
        earlier = [each for each in statuses if (each.exposure, each.outcome) == (exposure, outcome)]
        owe_report(folder)
        if given not in earlier[-1:]:
            latest = stored.facts.looks[-1]
            journal.append(Entry(now(), latest.look, latest.cutoff, status=given))
        results = with_journal(stored, folder)
        with dispensable(f"The status is recorded, but not yet in the report; `cdm-surveil report {folder}` adds it."):
            replace_report(folder, render(results))
    return results
