"""A line list that has been filled in by chart reviewers, and saved by whatever they use.

Its rows are about people, so a message about one gives its line and never its contents.
"""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError
from .tables import Table, read_table
from .text import parse_date

_REQUIRED = {
    "person_id": ("person_id", "subject_id"),
    "event_date": ("event_date",),
    "confirmed": ("confirmed", "is_confirmed"),
}
_OPTIONAL = {
    "onset_date": ("onset_date", "onset", "reviewed_onset_date", "reviewed_onset"),
    "outcome": ("outcome",),
    "exposure": ("exposure",),
    "window": ("window",),
}
_ANSWERS = {
    True: "yes|y|true|t|1|x|\u2713|\u2714|confirmed|ja|j|oui|si|s\u00ed|sim|wahr|vrai|verdadero|waar",
    False: "no|n|false|f|0|rejected|not confirmed|nein|nee|non|n\u00e3o|falsch|faux|falso|onwaar",
    None: "|?|-|na|n/a|nan|null|#n/a|pending|unknown|not reviewed",
}
_VERDICTS = {word: verdict for verdict, words in _ANSWERS.items() for word in words.split("|")}
_NUMERIC_DATE = re.compile(r"(\d\d?)[-/. ]+(\d\d?)[-/. ]+(\d{4}|\d\d)\b.*")
_EXCEL_DAY_0, _FURTHEST_ONSET = date(1899, 12, 30), 365
EventKey = tuple[int, date]


class Verdict(NamedTuple):
    """What a review says of one event. `confirmed` is None where it gives only an onset date."""

    confirmed: bool | None
    onset: date | None


class Matched(NamedTuple):
    """The verdicts on known events, and the lines of those that match none."""

    verdicts: dict[EventKey, Verdict]
    unmatched: list[int]
    drawn: list[tuple[EventKey, str | None, str | None]]


def _date(cell: str, day_first: bool, near: int) -> date:
    """A date in a cell. A spreadsheet writes it in its user's order, perhaps with a short year or as a day's number."""
    if re.fullmatch(r"\d{5}([.,]\d*)?", cell):
        return _EXCEL_DAY_0 + timedelta(int(cell[:5]))
    if short := re.fullmatch(r"(\d\d?[- ][^\W\d]{3,}[- ])(\d\d)", cell):
        return parse_date(f"{short[1]}{near - 50 + (int(short[2]) - near + 50) % 100}")
    numeric = _NUMERIC_DATE.fullmatch(cell)
    if not numeric:
        return parse_date(cell)
    one, other, year = map(int, numeric.groups())
    year = year if year > 99 else near - 50 + (year - near + 50) % 100
    return date(year, other, one) if day_first else date(year, one, other)


@dataclass(frozen=True)
class Review:
    """The rows that say something: each one's place in the `table`, person and verdict."""

    table: Table
    rows: list[tuple[int, int, bool | None]]

    def _dated(self, day_first: bool, near: int) -> Iterator[tuple[int, EventKey, Verdict]]:
        onsets = self.table.columns.get("onset_date")
        for row, person, confirmed in self.rows:
            try:
                day = _date(self.table.columns["event_date"][row], day_first, near)
                onset = _date(onsets[row], day_first, near) if _has_onset(self.table, row) and onsets else None
            except ValueError:
                raise self.table.error(row, "event_date or onset_date is not a date. Write it as YYYY-MM-DD.") from None
            yield row, (person, day), Verdict(confirmed, onset)

    def _reading(self, events: Collection[EventKey], near: int) -> list[tuple[int, EventKey, Verdict]]:
        """The rows, with day and month in the order that every date allows and that matches most events."""
        readings, errors = [], []
        for day_first in (True, False):
            try:
                readings.append(list(self._dated(day_first, near)))
            except InputError as error:
                errors.append(error)
        if not readings:
            raise max(errors, key=lambda error: int(re.findall(r", line (\d+):", str(error))[-1]))
        matches = [sum(key in events for _, key, _ in reading) for reading in readings]
        best = [reading for reading, count in zip(readings, matches, strict=True) if count == max(matches)]
        for one, other in zip(best[0], best[-1], strict=True):
            if one != other and (one[1] in events or other[1] in events):
                raise self.table.error(one[0], "the day or the month could come first. Write dates as YYYY-MM-DD.")
        return best[0]

    def match(self, events: Collection[EventKey], near: int) -> Matched:
        """The verdicts on these events. A two-digit year is taken to be `near` this one."""
        found = Matched({}, [], [])
        for row, key, verdict in self._reading(events, near):
            if key not in events:
                found.unmatched.append(self.table.lines[row])
                continue
            if (
                verdict.onset
                and abs((verdict.onset - key[1]).days) > _FURTHEST_ONSET
                and verdict.confirmed is not False
            ):
                raise self.table.error(row, "onset_date is over a year from event_date. Correct it, or answer no.")
            # An event has a row for each exposure that it follows, and one of them may be filled in for all.
            answers = list(zip(found.verdicts.get(key, verdict), verdict, strict=True))
            if any(None not in pair and pair[0] != pair[1] for pair in answers):
                raise self.table.error(row, "an earlier row says otherwise of this event. Make the two agree.")
            before = found.verdicts.get(key, verdict)
            confirmed = before.confirmed if verdict.confirmed is None else verdict.confirmed
            found.verdicts[key] = Verdict(confirmed, verdict.onset or before.onset)
            said = {name: cells[row] for name, cells in self.table.columns.items()}
            found.drawn.append((key, said.get("exposure") or None, said.get("window") or None))
        return found


def _has_onset(table: Table, row: int) -> bool:
    return "onset_date" in table.columns and _VERDICTS.get(table.columns["onset_date"][row].lower(), True) is not None


def read_review(path: Path, other_outcomes: Collection[str] = ()) -> Review:
    """Read a review. Rows of `other_outcomes` are passed over, so that one file can serve several."""
    table, rows = read_table(path, _REQUIRED, _OPTIONAL, about_people=True), []
    for row, answer in enumerate(table.columns["confirmed"]):
        word = re.sub(r"(?<=\d)[.,]0*$|(?<=\w)\.$", "", answer.casefold())
        if word not in _VERDICTS:
            raise table.error(row, "confirmed should be yes, no or empty. Put anything else in a column of its own.")
        foreign = "outcome" in table.columns and table.columns["outcome"][row] in other_outcomes
        if foreign or (_VERDICTS[word] is None and not _has_onset(table, row)):
            continue
        alone = Table(table.name, [table.lines[row]], {"id": [table.columns["person_id"][row].lstrip("'")]})
        try:
            rows.append((row, alone.whole_numbers("id")[0] or 0, _VERDICTS[word]))
        except InputError:
            raise table.error(
                row, "person_id is not a whole number. If a spreadsheet has rounded it, list the cases as .xlsx."
            ) from None
    return Review(table, rows)
