"""A line list that has been filled in by chart reviewers, and saved by whatever they use.

Its rows are about people, so a message about one gives its line and never its contents.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path
from typing import NamedTuple, TypeVar

from ..errors import InputError
from .answers import ANSWER_HEADINGS, USUAL_LEVELS, Answer, Cell, Reviewer, is_blank, layout_of
from .tables import Table, plain, read_table
from .text import parse_date

PERSON = "person_id", "subject_id"
REVIEWER = "reviewer", "reviewed_by", "reviewer_name"
FIRST_LISTED = "first_listed"
CASES_LISTED = "cases_listed"
_REQUIRED = {"person_id": PERSON, "event_date": ("event_date",), "confirmed": ANSWER_HEADINGS}
_OPTIONAL = {
    "outcome": ("outcome",),
    "exposure": ("exposure",),
    "window": ("window",),
    "reviewer": REVIEWER,
    FIRST_LISTED: (FIRST_LISTED,),
    CASES_LISTED: (CASES_LISTED,),
}
_NUMERIC_DATE = re.compile(r"(\d\d?)[-/. ]+(\d\d?)[-/. ]+(\d{4}|\d\d)\b.*")
_EXCEL_DAY_0 = date(1899, 12, 30)
_FURTHEST_ONSET = 365

EventKey = tuple[int, date]
_Row = TypeVar("_Row")


def read_list(path: Path) -> Table:
    """A line list with all of its columns, whether or not it has been filled in."""
    return read_table(path, _REQUIRED, _OPTIONAL, about_people=True, whole=True)


def _text_in(table: Table, column: str, row: int) -> str | None:
    """A cell of a column that the list need not have."""
    return table.columns[column][row] or None if column in table.columns else None


def _person(table: Table, row: int) -> int:
    alone = Table(table.name, [table.lines[row]], {"id": [table.columns["person_id"][row].lstrip("'")]})
    try:
        return alone.whole_numbers("id")[0] or 0
    except InputError:
        raise table.error(
            row, "person_id is not a whole number. If a spreadsheet has rounded it, list the cases as .xlsx."
        ) from None


@dataclass(frozen=True)
class Dates:
    """One way to read a list's dates. A two-digit year is taken to be `near` this one."""

    table: Table
    day_first: bool
    near: int

    def _year(self, written: int) -> int:
        return written if written > 99 else self.near - 50 + (written - self.near + 50) % 100

    def _parsed(self, cell: str) -> date:
        if re.fullmatch(r"\d{5}([.,]\d*)?", cell):
            return _EXCEL_DAY_0 + timedelta(int(cell[:5]))
        if short := re.fullmatch(r"(\d\d?[- ][^\W\d]{3,}[- ])(\d\d)", cell):
            return parse_date(f"{short[1]}{self._year(int(short[2]))}")
        if numeric := _NUMERIC_DATE.fullmatch(cell):
            one, other, year = map(int, numeric.groups())
            day, month = (one, other) if self.day_first else (other, one)
            return date(self._year(year), month, day)
        return parse_date(cell)

    def read(self, cell: str, row: int, heading: str = "onset_date") -> date:
        """A date as a spreadsheet writes it: in its user's order, perhaps with a short year or as a day's number."""
        try:
            return self._parsed(cell)
        except ValueError:
            raise self.table.error(row, f"event_date or {heading} is not a date. Write it as YYYY-MM-DD.") from None

    def onset(self, heading: str | None, row: int) -> date | None:
        if heading is None or is_blank(cell := self.table.whole[heading][row]):
            return None
        return self.read(cell, row, heading)

    def event(self, row: int) -> EventKey:
        """The event that a row is about."""
        return _person(self.table, row), self.read(self.table.columns["event_date"][row], row)


def in_likelier_order(
    table: Table,
    read: Callable[[Dates], Iterator[tuple[int, EventKey, _Row]]],
    events: Collection[EventKey],
    near: int,
) -> list[tuple[int, EventKey, _Row]]:
    """What `read` gives for each row, with day and month in the order that every date allows and most events match."""
    readings, errors = [], []
    for day_first in (True, False):
        try:
            readings.append(list(read(Dates(table, day_first, near))))
        except InputError as error:
            errors.append(error)
    if not readings:
        raise max(errors, key=lambda error: int(re.findall(r", line (\d+):", str(error))[-1]))
    matches = [sum(key in events for _, key, _ in reading) for reading in readings]
    best = [reading for reading, count in zip(readings, matches, strict=True) if count == max(matches)]
    for one, other in zip(best[0], best[-1], strict=False):
        if one != other and (one[1] in events or other[1] in events):
            raise table.error(one[0], "the day or the month could come first. Write dates as YYYY-MM-DD.")
    return best[0]


class Verdict(NamedTuple):
    """What is said of one event. One who gives only an onset date has no `answer`."""

    answer: Answer | None
    onset: date | None


class _Author(NamedTuple):
    """Whose a verdict is: the `file`, the `name` in its row, and the place of their columns in the file's layout."""

    file: str
    name: str | None
    place: int
    has_last_word: bool


class Drawn(NamedTuple):
    """A row that was filled in: its event, and its `exposure` and `window` where the file has them."""

    event: EventKey
    exposure: str | None
    window: str | None


class Matched(NamedTuple):
    """A review's findings on the known events.

    `verdicts` are settled, and the reviewers disagree on the events that are `disputed`. `unmatched` has each file's
    lines that match no event.
    """

    verdicts: dict[EventKey, Verdict]
    disputed: list[EventKey]
    drawn: list[Drawn]
    unmatched: dict[str, list[int]]


def _together(verdicts: Collection[Verdict]) -> Verdict | None:
    """The one verdict that these make; None where they contradict each other."""
    answers = {verdict.answer for verdict in verdicts} - {None}
    onsets = {verdict.onset for verdict in verdicts} - {None}
    if answers in ({Answer.NO}, {Answer.INSUFFICIENT}):
        return Verdict(answers.pop(), None)
    if len(answers) > 1 or len(onsets) > 1:
        return None
    return Verdict(next(iter(answers), None), next(iter(onsets), None))


def _settled(opinions: dict[_Author, Verdict]) -> Verdict | None:
    """The verdict that stands, or None while the reviewers disagree. Each part of a last word overrides theirs."""
    final = [(author.place, verdict) for author, verdict in opinions.items() if author.has_last_word]
    best = min((place for place, verdict in final if verdict.answer), default=None)
    answers = [verdict.answer for place, verdict in final if place == best and verdict.answer]
    best = min((place for place, verdict in final if verdict.onset), default=None)
    onsets = [verdict.onset for place, verdict in final if place == best and verdict.onset]
    # An onset date alone says that the event was a true one.
    others = [verdict for author, verdict in opinions.items() if not author.has_last_word]
    answers = answers or [verdict.answer or Answer.YES for verdict in others] or [Answer.YES]
    onsets = onsets or [verdict.onset for verdict in others if verdict.onset]
    return _together([*(Verdict(answer, None) for answer in answers), *(Verdict(None, day) for day in onsets)])


@dataclass(frozen=True)
class _File:
    """One file of a review. `answers` has those of each row of this outcome, in the order of the `reviewers`."""

    table: Table
    reviewers: list[tuple[Reviewer, bool]]
    answers: dict[int, list[Cell | None]]

    def says_something(self, row: int) -> bool:
        onsets = (self.table.whole[each.onset_heading][row] for each, _ in self.reviewers if each.onset_heading)
        return any(self.answers[row]) or not all(map(is_blank, onsets))

    def listings(self, dates: Dates) -> Iterator[tuple[int, EventKey, date]]:
        """Each event that has a row, with the cutoff of the first list that had it."""
        for row in self.answers:
            with suppress(InputError):
                cell = _text_in(self.table, FIRST_LISTED, row)
                yield row, dates.event(row), dates.read(cell, row) if cell else date.min

    def first_listed(self, events: Collection[EventKey], near: int) -> dict[EventKey, date]:
        """When each event was first listed; nothing unless the file is known to have kept all the rows of its list."""
        sizes = {_text_in(self.table, CASES_LISTED, row) or "" for row in self.answers}
        size = max((int(cell) for cell in sizes if cell.isdecimal()), default=None)
        with suppress(InputError):
            rows = in_likelier_order(self.table, self.listings, events, near) if size else []
            listed = {event: day for _, event, day in rows}
            if len(listed) >= (size or 0):
                return listed
        return {}

    def opinions(self, dates: Dates) -> Iterator[tuple[int, EventKey, dict[_Author, Verdict]]]:
        for row in filter(self.says_something, self.answers):
            name = (_text_in(self.table, "reviewer", row) or "").casefold() or None
            opinions = {}
            for place, ((reviewer, final), cell) in enumerate(zip(self.reviewers, self.answers[row], strict=True)):
                verdict = Verdict(cell.answer if cell else None, dates.onset(reviewer.onset_heading, row))
                if verdict.answer or verdict.onset:
                    opinions[_Author(self.table.name, name, place, final)] = verdict
            yield row, dates.event(row), opinions


@dataclass(frozen=True)
class Review:
    """An outcome's review, in one file or in one for each reviewer. Brighton's `levels` count as cases."""

    files: Sequence[_File] = ()
    levels: tuple[int, ...] = USUAL_LEVELS

    @property
    def has_levels(self) -> bool:
        """Whether any answer is a Brighton level."""
        return any(cell and cell.is_level for file in self.files for row in file.answers.values() for cell in row)

    @property
    def contents(self) -> str:
        """A text that changes with any verdict."""
        return repr([self.levels, *((file.table.whole, file.answers) for file in self.files)])

    def waves(self, events: Collection[EventKey], near: int) -> dict[EventKey, int]:
        """A number for each event that rises with the list that first had it. Those that none has yet come last."""
        listed: dict[EventKey, date] = {}
        for file in self.files:
            listed = file.first_listed(events, near) | listed
        return {event: listed.get(event, date.max).toordinal() for event in events}

    def match(self, events: Collection[EventKey], near: int) -> Matched:
        """The findings on these events. A two-digit year is taken to be `near` this one."""
        opinions: dict[EventKey, dict[_Author, Verdict]] = defaultdict(dict)
        drawn = []
        unmatched = defaultdict(list)
        for file in self.files:
            table = file.table
            for row, event, said in in_likelier_order(table, file.opinions, events, near):
                if event in events:
                    _add(opinions[event], said, event, table, row)
                    window = plain(_text_in(table, "window", row) or "") or None
                    drawn.append(Drawn(event, _text_in(table, "exposure", row), window))
                else:
                    unmatched[table.name].append(table.lines[row])
        settled = {event: _settled(own) for event, own in opinions.items()}
        return Matched(
            verdicts={event: verdict for event, verdict in settled.items() if verdict},
            disputed=[event for event, verdict in settled.items() if verdict is None],
            drawn=drawn,
            unmatched=dict(unmatched),
        )


def _add(known: dict[_Author, Verdict], said: dict[_Author, Verdict], event: EventKey, table: Table, row: int) -> None:
    """Add a row's opinions to those on its event, which has a row for each exposure. One may be filled in for all."""
    for author, verdict in said.items():
        is_far = verdict.onset and abs((verdict.onset - event[1]).days) > _FURTHEST_ONSET
        if is_far and verdict.answer in (Answer.YES, None):
            raise table.error(row, "onset_date is over a year from event_date. Correct it, or answer no.")
        joined = _together([known.get(author, verdict), verdict])
        if joined is None:
            raise table.error(
                row,
                "an earlier row says otherwise of this event. Make the two agree; or if they are two reviewers', name "
                "each in a column `reviewer`.",
            )
        known[author] = joined


def _read_file(path: Path, other_outcomes: Collection[str], levels: Collection[int] | None) -> _File:
    table = read_list(path)
    layout = layout_of(table, levels_expected=levels is not None)
    reviewers = [(each, False) for each in layout.reviewers] + [(each, True) for each in layout.last_word]
    answers = {
        row: [reviewer.answer(row, levels or USUAL_LEVELS) for reviewer, _ in reviewers]
        for row in range(len(table.lines))
        if _text_in(table, "outcome", row) not in other_outcomes
    }
    file = _File(table, reviewers, answers)
    # A mistake is then named before the database is read.
    for row in filter(file.says_something, answers):
        _person(table, row)
    return file


def read_review(
    paths: Path | Sequence[Path], other_outcomes: Collection[str] = (), levels: Sequence[int] | None = None
) -> Review:
    """Read a review. Rows of `other_outcomes` are passed over, so that one file can serve several."""
    files = [_read_file(path, other_outcomes, levels) for path in ([paths] if isinstance(paths, Path) else paths)]
    return Review(files, tuple(sorted(set(levels or USUAL_LEVELS))))
