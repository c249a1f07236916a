"""The append-only record of what people have made of a folder's alerts: statuses, and each look's chart review.

It stands beside the results and any ledger, and is no part of either. So no decision rests on it, a rerun leaves it as
it is, and no export holds it. Each entry is a file, which appears by one rename and names the checksum of the one
before.
"""

import json
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

import polars as pl
from pydantic import TypeAdapter

from ..errors import InputError, InputWarning
from .manifest import as_json, now
from .masking import blind
from .model import Results
from .records import ReviewAtLook, StatusChange
from .schema import JOURNAL_TABLES, TABLES, to_frame
from .signals import Seen, Status, grown_on, in_primary_analyses
from .store import digest, load_tables, publish, sync_folder, write_file, writing

JOURNAL = "journal"
_UNUSABLE = (
    "The journal of statuses and earlier reviews could not be read, so none is shown, and every alert reads as new."
)
_OF_THE_LOOK = "look", "cutoff", "recorded"
_Cell = bool | int | float | str | None


@dataclass(frozen=True)
class StatusGiven:
    """A status for the alert with this id, with who gave it, why, and the evidence that they had `seen`."""

    alert_id: str
    exposure: str
    outcome: str
    status: Status
    by: str
    note: str
    seen: Seen


@dataclass(frozen=True)
class Entry:
    """A status, or the rows of the table `review`, and the latest look when it was `recorded`."""

    recorded: str
    look: int
    cutoff: date
    status: StatusGiven | None = None
    review: list[dict[str, _Cell]] | None = None


def _checksum(previous: str, entry: object) -> str:
    return digest(json.dumps([previous, entry], sort_keys=True).encode())


@dataclass
class Journal:
    """A folder's entries in order, and the checksum of them all."""

    folder: Path
    entries: list[Entry]
    head: str = ""

    @classmethod
    def open(cls, folder: Path) -> "Journal":
        journal = cls(folder, [])
        paths = (path for path in (folder / JOURNAL).glob("*.json") if path.stem.isdecimal())
        for path in sorted(paths):
            try:
                stored = json.loads(path.read_bytes())
                if path != journal._next() or stored["checksum"] != _checksum(journal.head, stored["entry"]):
                    raise ValueError
                journal.entries.append(_ENTRY.validate_python(stored["entry"]))
            except OSError as error:
                raise InputError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from None
            except (ValueError, KeyError, TypeError, RecursionError):
                raise InputError(f"{journal._next()} is missing or has changed. Restore it from a backup.") from None
            journal.head = stored["checksum"]
        return journal

    def _next(self) -> Path:
        return self.folder / JOURNAL / f"{len(self.entries) + 1:06}.json"

    def append(self, entry: Entry) -> None:
        """Add an entry. The folder must have been claimed."""
        content = as_json(entry)
        checksum = _checksum(self.head, content)
        write_file(self._next(), json.dumps({"entry": content, "checksum": checksum}, indent=1).encode())
        with writing(self.folder):
            sync_folder(self.folder / JOURNAL)
            sync_folder(self.folder)
        self.entries.append(entry)
        self.head = checksum

    @property
    def reviews(self) -> list[Entry]:
        return [entry for entry in self.entries if entry.review is not None]

    def keep_review(self, results: Results, recorded: str | None = None) -> None:
        """Record the review that these live results show, unless it is the last one recorded."""
        columns = [name for name in ReviewAtLook._fields if name not in _OF_THE_LOOK]
        rows = in_primary_analyses(results).select(columns).fill_nan(None).to_dicts()
        latest = results.facts.looks[-1]
        if rows and not any((last.look, last.review) == (latest.look, rows) for last in self.reviews[-1:]):
            self.append(Entry(recorded or now(), latest.look, latest.cutoff, review=rows))


_ENTRY = TypeAdapter(Entry)


def _statuses(journal: Journal, results: Results) -> pl.DataFrame:
    """The statuses of this study's pairs. A folder may once have held another study."""
    protocol = results.protocol
    pairs = {(exposure.id, outcome.id) for exposure in protocol.exposures for outcome in protocol.outcomes}
    latest = {entry.status.alert_id: entry for entry in journal.entries if entry.status}
    raised = dict(results.alerts().select("id", "cutoff").rows()) if latest and results.has_alerts else {}
    rows = []
    for entry in journal.entries:
        given = entry.status
        if given is None or (given.exposure, given.outcome) not in pairs:
            continue
        is_closed = entry is latest[given.alert_id] and not given.status.is_open
        rows.append(
            StatusChange(
                exposure=given.exposure,
                outcome=given.outcome,
                alert_id=given.alert_id,
                raised=raised.get(given.alert_id),
                status=given.status.value,
                by=given.by,
                note=given.note,
                recorded=entry.recorded,
                look=entry.look,
                cutoff=entry.cutoff,
                grown_on=grown_on(results, given.exposure, given.outcome, given.seen) if is_closed else None,
            )
        )
    return to_frame(StatusChange, rows)


def _review_history(journal: Journal) -> pl.DataFrame:
    rows = [
        row | {"look": entry.look, "cutoff": entry.cutoff, "recorded": entry.recorded}
        for entry in journal.reviews
        for row in entry.review or ()
    ]
    return pl.DataFrame(rows, schema=TABLES["review_history"].types)


def with_journal(results: Results, folder: Path) -> Results:
    """The results with the tables of their folder's journal. One that cannot be read hides no alert."""
    try:
        journal = Journal.open(folder)
    except InputError as error:
        warnings.warn(f"{_UNUSABLE} {error}", InputWarning, stacklevel=3)
        return Results.of(replace(results.facts, cautions=(*results.facts.cautions, _UNUSABLE)), results.tables)
    if not journal.entries:
        return results
    tables = dict(zip(JOURNAL_TABLES, (_statuses(journal, results), _review_history(journal)), strict=True))
    # A blind that was set later covers the earlier reviews too.
    shown = blind(Results(results.manifest, {"estimates": results.estimates, **tables}))
    return Results(results.manifest, results.tables | {name: shown[name] for name in tables if len(shown[name])})


def publish_with_journal(folder: Path, results: Results, render: Callable[[Results], str]) -> Results:
    """Replace a claimed folder's results, and return them with its journal, which their report shows too."""
    shown = with_journal(results, folder)
    publish(folder, results, render(shown))
    return shown


def load_results(folder: str | os.PathLike[str]) -> Results:
    """Read the results that `run`, `monitor`, `network` or `scan` stored, in this release or an earlier one.

    Args:
        folder: The results folder.

    Returns:
        The results, whose tables docs/results.md describes.

    Example:
        >>> load_results("results").latest().height
        380
    """
    return with_journal(load_tables(Path(folder), TABLES), Path(folder))
