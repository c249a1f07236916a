"""What chart reviewers write in a cell, and which columns they write it in."""

import re
import unicodedata
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

from .tables import Table, plain

# The Brighton Collaboration's levels 1 to 3 are cases, 4 has insufficient evidence, and 5 is not a case.
USUAL_LEVELS = (1, 2, 3)
_INSUFFICIENT_LEVEL = 4


class Answer(Enum):
    """Whether an event is a true case."""

    YES = "yes"
    NO = "no"
    INSUFFICIENT = "insufficient information"


_WORDS = {
    Answer.YES: "yes|y|true|t|1|x|\u2713|\u2714|confirmed|case|ja|j|oui|si|s\u00ed|sim|wahr|vrai|verdadero|waar",
    Answer.NO: "no|n|false|f|0|rejected|not confirmed|not a case|nein|nee|non|n\u00e3o|falsch|faux|falso|onwaar",
    Answer.INSUFFICIENT: (
        "insufficient|insufficient information|insufficient info|insufficient evidence|insufficient data|"
        "not enough information|indeterminate|inconclusive|unclassifiable|unable to determine|not assessable|"
        "no chart|chart unavailable|chart not available"
    ),
    None: "|?|-|na|n/a|nan|null|#n/a|pending|unknown|not reviewed|not done|not assessed|not applicable|none",
}
_ANSWERS = {word: answer for answer, words in _WORDS.items() for word in words.split("|")}
_NUMERALS = {"i": 1, "ii": 2, "iii": 3, "iv": 4, "v": 5}
# As in "2", "3a", "Level II" and "BC level 1 (definite)".
_LEVEL = re.compile(
    r"(?P<named>(?:(?:brighton|bc|level|lvl|loc|category|l)\W*)*)(?P<level>[1-5]|iv|v|i{1,3})[abc]?"
    r"(?: ?[-(:,\u2013=] ?(?:defin|confirm|probabl|possibl|insuff|report|not a case)[^\d?]*)?"
)

YES_OR_NO = ("confirmed", "is_confirmed", "verdict")
_LEVELS = ("brighton_level", "brighton", "bc_level", "level_of_certainty")
ONSETS = ("onset_date", "onset", "reviewed_onset_date", "reviewed_onset")
# Whose a column is, by the end of its heading.
_PLAIN = ""
_FIRST = "1"
_SECOND = "2"
_THIRD = "3"
_FINAL = "final"
_EVERYONE = _PLAIN, _FIRST, _SECOND, _THIRD, _FINAL
_OTHER_NAMES = {
    _FIRST: ("1", "a"),
    _SECOND: ("2", "b"),
    _THIRD: ("3", "c"),
    _FINAL: ("final", "consensus", "adjudicated"),
}


def _headings(stems: Collection[str], who: str) -> Iterator[str]:
    """The headings under which this reviewer may write, best first."""
    for stem in stems:
        if who == _PLAIN:
            yield stem
            continue
        for name in _OTHER_NAMES[who]:
            yield from (f"{stem}_{name}", f"{stem}_reviewer_{name}", f"reviewer_{name}_{stem}", f"{stem}_r{name}")
            if who == _FINAL:
                yield f"{name}_{stem}"


def _bare_headings(who: str) -> list[str]:
    """Headings that can stand over a reviewer's answers, or as well over their name."""
    return [f"reviewer_{name}" for name in _OTHER_NAMES[who]] if who in (_FIRST, _SECOND, _THIRD) else []


# A review has at least one of these.
ANSWER_HEADINGS = tuple(
    heading for who in _EVERYONE for heading in (*_headings((*YES_OR_NO, *_LEVELS), who), *_bare_headings(who))
)


def _tidied(cell: str) -> str:
    words = " ".join(unicodedata.normalize("NFKC", cell).casefold().replace("_", " ").split())
    return re.sub(r"(?<=\d)[.,]0*$|(?<=\w)\.$", "", words)


def is_blank(cell: str) -> bool:
    """Whether a cell says nothing, as "n/a" and "pending" do not."""
    return _ANSWERS.get(_tidied(cell), Answer.YES) is None


def _are_answers(cells: list[str], *, levels_expected: bool) -> bool:
    """Whether most of these cells are answers, and could not be reviewers' initials or numbers."""
    words = [_tidied(cell) for cell in cells if not is_blank(cell)]
    spelt_out = [word for word in words if len(word) > 2 or word == "no" or (levels_expected and word.isdecimal())]
    answers = [word for word in spelt_out if word in _ANSWERS or _LEVEL.fullmatch(word)]
    return 2 * len(answers) >= len(words) or set(words) == {"y", "n"}


class Cell(NamedTuple):
    """One reviewer's answer, and whether it was written as a Brighton level."""

    answer: Answer
    is_level: bool


def _at_level(level: int, counted: Collection[int]) -> Cell:
    if level in counted:
        return Cell(Answer.YES, is_level=True)
    return Cell(Answer.INSUFFICIENT if level == _INSUFFICIENT_LEVEL else Answer.NO, is_level=True)


@dataclass(frozen=True)
class _Column:
    """A column of answers. Where it `has_levels`, a bare number is a Brighton level."""

    table: Table
    heading: str
    has_levels: bool

    def read(self, row: int, counted: Collection[int]) -> Cell | None:
        word = _tidied(self.table.whole[self.heading][row])
        level = _LEVEL.fullmatch(word)
        if level and (self.has_levels or level["named"]):
            return _at_level(_NUMERALS.get(level["level"]) or int(level["level"]), counted)
        if word in _ANSWERS and not (self.has_levels and word == "0"):
            answer = _ANSWERS[word]
            return answer and Cell(answer, is_level=False)
        if level:
            raise self.table.error(
                row,
                f"the number in {self.heading} could be a Brighton level, or a code for no. For levels, give the "
                "outcome `review_levels: [1, 2, 3]`; else write yes or no.",
            )
        raise self.table.error(
            row,
            f"{self.heading} should be yes, no, insufficient information, a Brighton level from 1 to 5, or empty. "
            "Put anything else in a column of its own.",
        )


@dataclass(frozen=True)
class Reviewer:
    """One reviewer's columns: of answers, of which the first that is filled in holds, and of onset dates."""

    answers: list[_Column]
    onset_heading: str | None

    def answer(self, row: int, counted: Collection[int]) -> Cell | None:
        return next(filter(None, (column.read(row, counted) for column in self.answers)), None)


class Layout(NamedTuple):
    """A file's `reviewers`, and the columns that have the `last_word` over them, best first."""

    reviewers: list[Reviewer]
    last_word: list[Reviewer]


def heading_among(table: Table, spellings: Collection[str]) -> str | None:
    """The table's own heading for the first of these spellings that it has."""
    headings = {plain(heading): heading for heading in reversed(table.whole)}
    return next((headings[plain(name)] for name in spellings if plain(name) in headings), None)


def onset_headings(table: Table) -> list[str]:
    """The headings of every reviewer's onset dates."""
    found = (heading_among(table, list(_headings(ONSETS, who))) for who in _EVERYONE)
    return [heading for heading in found if heading]


def _yes_or_no_heading(table: Table, who: str, *, levels_expected: bool) -> str | None:
    if named := heading_among(table, list(_headings(YES_OR_NO, who))):
        return named
    bare = heading_among(table, _bare_headings(who))
    return bare if bare and _are_answers(table.whole[bare], levels_expected=levels_expected) else None


def layout_of(table: Table, *, levels_expected: bool) -> Layout:
    """Who writes where. If the protocol says which levels count, a column of them goes before one of yes and no."""
    yes_or_no = {who: _yes_or_no_heading(table, who, levels_expected=levels_expected) for who in _EVERYONE}
    written = {_tidied(cell) for heading in yes_or_no.values() if heading for cell in table.whole[heading]}
    # 1 and 2 are also a common code for yes and no, with 3 for unknown.
    numbers_are_levels = "0" not in written and (levels_expected or bool(written & {"4", "5"}))
    found = {}
    for who in _EVERYONE:
        of_levels = heading_among(table, list(_headings(_LEVELS, who)))
        columns = [_Column(table, heading, numbers_are_levels) for heading in [yes_or_no[who]] if heading]
        if of_levels:
            columns.insert(0 if levels_expected else 1, _Column(table, of_levels, has_levels=True))
        onset = heading_among(table, list(_headings(ONSETS, who)))
        if columns or onset:
            found[who] = Reviewer(columns, onset)
    has_pair = all(who in found and found[who].answers for who in (_FIRST, _SECOND))
    deciding = (_FINAL, _PLAIN) if has_pair else (_FINAL,)
    return Layout(
        reviewers=[reviewer for who, reviewer in found.items() if who not in deciding],
        last_word=[found[who] for who in deciding if who in found],
    )
