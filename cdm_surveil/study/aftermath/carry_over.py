"""A new line list with all that the reviewers typed in the earlier one. Its rows are about people."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from ...errors import InputError
from ...inputs.answers import ONSETS, YES_OR_NO, heading_among, onset_headings
from ...inputs.review import CASES_LISTED, FIRST_LISTED, PERSON, REVIEWER, Dates, EventKey, in_likelier_order
from ...inputs.tables import Table

MARK = "since_last_list"
# What that column can say.
NEW = "new"
REMOVED = "removed"
NOT_LISTED = "not in this list"
ELSEWHERE = "reviewed in another row"
MOVED_TO = "moved to"
MOVED_FROM = "moved from"
_FURTHEST_MOVE = 365
_ANSWERS = "confirmed", "onset_date"
_Cells = dict[str, Any]


class Scope(NamedTuple):
    """What a new list covers, of the protocol's `outcomes`. `recorded` are all the outcome's records up to `cutoff`."""

    outcome: str
    outcomes: Collection[str]
    exposures: Collection[str]
    cutoff: date
    recorded: Collection[EventKey]


@dataclass(frozen=True)
class _Earlier:
    """A row of an earlier list: the cells that we wrote in it, as text, and those that reviewers `typed`."""

    file: str
    event: EventKey
    outcome: str
    exposure: str | None
    written: dict[str, str]
    typed: _Cells


def _names(table: Table, ours: Collection[str]) -> dict[str, str]:
    """The name in the new list of each of the table's headings."""
    spellings: dict[str, Sequence[str]] = {name: (name,) for name in ours}
    spellings |= {"person_id": PERSON, "confirmed": YES_OR_NO, "onset_date": ONSETS, "reviewer": REVIEWER}
    known = {heading_among(table, each): name for name, each in spellings.items()}
    return {heading: known.get(heading, heading) for heading in table.whole}


def _earlier_rows(
    table: Table, ours: Collection[str], scope: Scope, dates: Dates
) -> Iterator[tuple[int, EventKey, _Earlier]]:
    names = _names(table, ours)
    onsets = onset_headings(table)
    for row in range(len(table.lines)):
        cells = {names[heading]: column[row] for heading, column in table.whole.items() if column[row]}
        written = {name: cell for name, cell in cells.items() if name in ours and name not in _ANSWERS}
        typed: _Cells = {name: cell for name, cell in cells.items() if name not in written and name != "onset_date"}
        # The new list's event dates will no longer show whether the day or the month comes first.
        for heading in onsets:
            if day := dates.onset(heading, row):
                typed[names[heading]] = day if names[heading] == "onset_date" else str(day)
        with suppress(KeyError, InputError):
            written[FIRST_LISTED] = str(dates.read(written[FIRST_LISTED], row))
        if "onset_date" in cells and "onset_date" not in typed:
            # Such as "unknown", which a column of dates cannot hold.
            typed["onset_note"] = "; ".join(filter(None, (cells["onset_date"], typed.get("onset_note"))))
        try:
            event = dates.event(row)
        except InputError:
            # With nothing typed, it may be a remark below the table.
            if typed:
                raise
            continue
        outcome = written["outcome"] if written.get("outcome") in scope.outcomes else scope.outcome
        yield row, event, _Earlier(table.name, event, outcome, written.get("exposure"), written, typed)


def _is_copy(row: _Earlier, of: _Earlier) -> bool:
    """Whether these are the same row of two files, and one has all that was typed in the other."""
    agree = row.typed.items() <= of.typed.items() or of.typed.items() <= row.typed.items()
    return agree and row.file != of.file and row.exposure == of.exposure


def _with_a_reviewer(row: _Earlier) -> _Earlier:
    """A row that names no reviewer is known by its file, and that file's folder."""
    file = "/".join(Path(row.file).parts[-2:])
    return replace(row, typed={"reviewer": file} | row.typed)


def _joined(rows: Sequence[_Earlier]) -> list[_Earlier]:
    """One event's rows, with the copies as one. Where several files still have a say, each row tells whose it is."""
    kept: list[_Earlier] = []
    for row in rows:
        place = next((place for place, other in enumerate(kept) if _is_copy(row, other)), None)
        if place is None:
            kept.append(row)
        else:
            kept[place] = replace(kept[place], typed=kept[place].typed | row.typed)
    if len({row.file for row in kept if row.typed}) < 2:
        return kept
    return [_with_a_reviewer(row) if row.typed else row for row in kept]


def _read(tables: Sequence[Table], ours: Collection[str], scope: Scope) -> list[_Earlier]:
    by_event = defaultdict(list)
    for table in tables:
        read = partial(_earlier_rows, table, ours, scope)
        for _, event, row in in_likelier_order(table, read, scope.recorded, scope.cutoff.year):
            by_event[row.outcome, event].append(row)
    return [row for rows in by_event.values() for row in _joined(rows)]


def _moves(gone: Collection[EventKey], arrived: Collection[EventKey]) -> dict[EventKey, EventKey]:
    """For each event that is gone, the nearest of the same person's that has arrived, if one is near."""
    by_person = defaultdict(list)
    for event in sorted(arrived):
        by_person[event[0]].append(event)
    moves = {}
    for person, day in gone:
        distances = {event: abs((event[1] - day).days) for event in by_person[person]}
        if distances and min(distances.values()) <= _FURTHEST_MOVE:
            moves[person, day] = min(distances, key=distances.__getitem__)
    return moves


def _is_covered(row: _Earlier, scope: Scope) -> bool:
    """Whether the new list would have this row, if the data were as they were."""
    is_of_exposure = row.exposure is None or row.exposure in scope.exposures
    return row.outcome == scope.outcome and is_of_exposure and row.event[1] <= scope.cutoff


def _why_unlisted(row: _Earlier, scope: Scope, moves: dict[EventKey, EventKey]) -> str:
    if not _is_covered(row, scope):
        return NOT_LISTED
    if row.event in moves:
        return f"{MOVED_TO} {moves[row.event][1]}"
    if row.written.get(MARK, "").startswith(MOVED_TO):
        return row.written[MARK]
    return NOT_LISTED if row.event in scope.recorded else REMOVED


def _as_it_was(row: _Earlier, schema: pl.Schema) -> _Cells:
    """A row that stays only for what was typed in it. It has no `window`, since the analysis does not count it."""
    cells: _Cells = {}
    for name, cell in row.written.items():
        with suppress(ValueError):
            cells[name] = int(cell) if schema[name].is_integer() else cell
    keys = {"person_id": row.event[0], "event_date": row.event[1], "outcome": row.outcome, "window": None}
    return cells | keys | row.typed


def _own_columns(tables: Sequence[Table], rows: Sequence[_Earlier], ours: Collection[str]) -> list[str]:
    """The reviewers' own headings, in their order, even where nothing is under one yet."""
    names = [name for table in tables for name in _names(table, ours).values()]
    names += [name for row in rows for name in row.typed]
    return [name for name in dict.fromkeys(names) if name not in ours]


def carried_over(listed: pl.DataFrame, tables: Sequence[Table], scope: Scope, *, whole_file: bool) -> pl.DataFrame:
    """The `listed` rows with what was typed for them in the earlier `tables`, and then the typed rows that it lacks.

    A verdict stays in the row of the exposure that it was written in, since a review is a sample only of that. Rows of
    other outcomes are kept only if the `whole_file` is to be replaced.
    """
    events = set(listed.select("person_id", "event_date").rows())
    listed = listed.with_columns(
        pl.lit(NEW).alias(MARK),
        pl.lit(str(scope.cutoff)).alias(FIRST_LISTED),
        pl.lit(len(events), pl.Int64).alias(CASES_LISTED),
    )
    if not tables:
        return listed
    earlier = _read(tables, listed.columns, scope)
    by_event = defaultdict(list)
    for row in earlier:
        if row.outcome == scope.outcome:
            by_event[row.event].append(row)
    gone = {row.event for row in earlier if row.typed and row.event not in events and _is_covered(row, scope)}
    moves = _moves(gone, events - by_event.keys())
    origins = {now: before for before, now in sorted(moves.items())}

    rows: list[_Cells] = []
    carried: set[int] = set()
    for cells in listed.to_dicts():
        event = cells["person_id"], cells["event_date"]
        known = by_event.get(event, [])
        typed = [row for row in known if row.typed and row.exposure in (None, cells["exposure"])]
        if event in origins:
            cells[MARK] = f"{MOVED_FROM} {origins[event][1]}"
        elif known:
            cells[MARK] = ELSEWHERE if not typed and any(row.typed for row in known) else None
            cells[FIRST_LISTED] = known[0].written.get(FIRST_LISTED)
        rows += [cells | row.typed for row in typed] or [cells]
        carried.update(map(id, typed))
    for row in earlier:
        if row.outcome != scope.outcome:
            # That outcome's own next list will bring these up to date.
            if whole_file:
                rows.append(_as_it_was(row, listed.schema) | {"window": row.written.get("window")})
        elif row.typed and id(row) not in carried:
            rows.append(_as_it_was(row, listed.schema) | {MARK: _why_unlisted(row, scope, moves), CASES_LISTED: None})
    own = dict.fromkeys(_own_columns(tables, earlier, listed.columns), pl.String())
    return pl.DataFrame(rows, schema=dict(listed.schema) | own)


def changes_in_words(rows: pl.DataFrame) -> str | None:
    """How a list differs from the one before, in a sentence; None for a first list."""
    events = rows.unique(["person_id", "event_date", MARK])
    marks = events[MARK].fill_null("")
    if (marks == NEW).all():
        return None
    counts = {
        "new": (marks == NEW).sum(),
        "reviewed but since removed": (marks == REMOVED).sum(),
        "reviewed but since moved": marks.str.starts_with(MOVED_TO).sum(),
        "reviewed but outside this list": (marks == NOT_LISTED).sum(),
    }
    listing = ", ".join(f"{count:,} {words}" for words, count in counts.items() if count or words == "new")
    return f"What the reviewers typed is carried over. The column {MARK} marks these cases: {listing}."
