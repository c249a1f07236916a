"""The counts that a report prints, and the sums that a reader can make of them."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

import polars as pl

from ..model import Results
from ..schema import TABLES, Record, table_name, to_records
from ..suppression import Cell, Shown, Sum, shown_of_cells

# The mark of a count that is hidden to protect another. A masked count is minus the threshold, which is at least 2.
HIDDEN = -1

_Item = TypeVar("_Item")
_Key = TypeVar("_Key", bound=Hashable)


class Place(NamedTuple):
    """Where a count is stored."""

    table: str
    column: str
    row: int


@dataclass(eq=False)
class Count:
    """A count. One that is printed is above zero, and has its `places`, and the `cost` of hiding it.

    Any other is what some counts leave: the sum of its `terms`, each a count and a factor. A count is not `known` if it
    came masked, as a site's does to a network.
    """

    value: int
    cost: float | None = None
    places: list[Place] = field(default_factory=list)
    terms: "Sequence[tuple[Count, int]]" = ()
    known: bool = True
    same_as: "Count | None" = None

    def leader(self) -> "Count":
        """The one count that stands for all those that are the same as this."""
        leader = self
        while leader.same_as:
            leader = leader.same_as
        return leader


def _less(added: Sequence[Count], taken: Sequence[Count] = ()) -> Count:
    """The sum of some counts, less that of others."""
    signed = [*((count, 1) for count in added), *((count, -1) for count in taken)]
    terms = [(term, sign * factor) for count, sign in signed for term, factor in count.terms or [(count, 1)]]
    return Count(sum(sign * count.value for count, sign in signed), terms=terms)


class Row(NamedTuple, Generic[Record]):
    """A table's row, and its number there."""

    table: str
    number: int
    record: Record


def grouped(items: Iterable[_Item], key: Callable[[_Item], _Key]) -> dict[_Key, list[_Item]]:
    groups: dict[_Key, list[_Item]] = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return groups


def _true_counts(masked: pl.DataFrame, original: pl.DataFrame, table: str) -> pl.DataFrame:
    """The masked table with its small counts put back. A curve has lost rows, and with them its small counts."""
    if len(masked) != len(original):
        return masked
    columns = TABLES[table].named("count")
    return masked.with_columns(pl.when(pl.col(c) < HIDDEN).then(original[c]).otherwise(c).alias(c) for c in columns)


class Ties:
    """Counts, and what ties them. A count of None is zero, absent or already hidden: it adds nothing.

    Counts of different tables seldom add up exactly, as each design leaves out a few events. So a sum is never taken on
    trust. What it leaves over is an implied count, which is protected like any other if it is small.
    """

    def __init__(self, masked: Results, original: Results) -> None:
        self.protocol = masked.protocol
        self.least = masked.protocol.min_cell_count
        self._masked = masked
        self._original = original
        self._printed: dict[Place, Count] = {}
        self._zeros: list[Count] = []
        self._rests: list[Count] = []
        self._compared: set[tuple[Count, Count]] = set()

    def rows(self, record: type[Record], *where: pl.Expr) -> list[Row[Record]]:
        """The rows of this record's table that are on show, with their true counts."""
        table = table_name(record)
        if table not in self._masked.tables:
            return []
        frame = _true_counts(self._masked[table], self._original[table], table).with_row_index("row")
        frame = frame.filter(*where) if where else frame
        return [Row(table, *pair) for pair in zip(frame["row"], to_records(record, frame), strict=True)]

    def count(self, row: Row[Any], column: str, cost: float | None = 1.0) -> Count | None:
        """A row's count, which the report prints. The first call for it sets the `cost` of hiding it."""
        value = getattr(row.record, column)
        if not value or value == HIDDEN:
            return None
        place = Place(row.table, column, row.number)
        if place not in self._printed:
            self._printed[place] = Count(abs(value), cost, [place], known=value > 0)
        return self._printed[place]

    def nested(self, counts: Iterable[Count | None]) -> None:
        """Counts of which any two are the same or differ by a count, such as a series' looks."""
        known = [count for count in counts if count and count.known]
        first: dict[int, Count] = {}
        for count in known:
            if count.places:
                self._join(first.setdefault(count.value, count), count)
        rising = sorted(dict.fromkeys(count.leader() for count in known), key=lambda count: count.value)
        for position, lower in enumerate(rising):
            for step, higher in enumerate(rising[position + 1 :]):
                if higher.value - lower.value >= self.least:
                    break
                # Equal counts that are only implied cannot be joined. Each stays within the next.
                if higher.value > lower.value or step == 0:
                    self.within(higher, lower)

    def within(self, whole: Count | None, part: Count | None) -> None:
        """A count and a part of it. If they are equal, that is by chance, and a reader does not know it."""
        if not (whole and part and whole.known and part.known) or abs(whole.value - part.value) >= self.least:
            return
        higher, lower = (whole, part) if whole.value >= part.value else (part, whole)
        if (pair := (higher.leader(), lower.leader())) not in self._compared:
            self._compared.add(pair)
            self._rests.append(_less([higher], [lower]))

    def add_up(self, whole: Count | None, parts: Iterable[Count | None], *, by_chance: bool = False) -> Count | None:
        """Parts that come to about the whole, or less. Returns what they leave of it.

        If they leave nothing, a reader is taken to know that, unless it is `by_chance`.
        """
        present = [part for part in parts if part]
        if not whole or not present:
            return whole
        if not all(count.known for count in (whole, *present)):
            self._add_up_masked(whole, present)
            return None
        rest = _less([whole], present)
        is_exact = rest.value == 0 and not by_chance
        if is_exact and len(present) == 1 and whole.places and present[0].places:
            self._join(whole, present[0])
        elif is_exact:
            self._zeros.append(rest)
        elif abs(rest.value) < self.least + len(present):
            self._rests.append(rest if rest.value >= 0 else _less(present, [whole]))
        # The whole less its large parts tells what the small ones come to. One alone is protected already.
        large = [part for part in present if part.value >= self.least]
        small = len(present) - len(large)
        if small > (1 if is_exact else 0) and whole.value >= self.least:
            together = _less([whole], large)
            self._rests += [together] * (0 < together.value < self.least)
        return None if is_exact or rest.value < 0 else rest

    def _add_up_masked(self, whole: Count, parts: list[Count]) -> None:
        """A sum with counts that came masked. If it can be exact it is taken to be, and they share what is left."""
        masked = [part for part in parts if not part.known]
        known = [part for part in parts if part.known]
        total = whole.value if whole.known else len(masked)
        left = total - sum(part.value for part in known)
        if not masked or not len(masked) <= left <= len(masked) * (self.least - 1):
            return
        shares = [(left + number) // len(masked) for number in range(len(masked))]
        guesses = [Count(share, part.cost, part.places) for share, part in zip(shares, masked, strict=True)]
        if not whole.known:
            whole = Count(total, whole.cost, whole.places)
        self.add_up(whole, known + guesses)

    @staticmethod
    def _join(one: Count, other: Count) -> None:
        """Two printed counts that are the same are shown or hidden together."""
        one = one.leader()
        other = other.leader()
        if one is other:
            return
        one.cost = None if one.cost is None or other.cost is None else max(one.cost, other.cost)
        one.places = one.places + other.places
        other.same_as = one

    def hidden(self) -> Iterator[Place]:
        """The places of the counts to hide, so that no small one follows from the rest."""
        numbers: dict[Count, int] = {}
        sums: dict[frozenset[tuple[int, int]], Sum] = {}
        for rest, is_zero in (*((each, True) for each in self._zeros), *((each, False) for each in self._rests)):
            factors: dict[int, int] = defaultdict(int)
            for count, factor in rest.terms:
                factors[numbers.setdefault(count.leader(), len(numbers))] += factor
            if factors := {number: factor for number, factor in factors.items() if factor}:
                sums.setdefault(frozenset(factors.items()), Sum(factors, None if is_zero else rest.value))
        cells = [Cell(count.value, count.cost) for count in numbers]
        for count, shown in zip(numbers, shown_of_cells(cells, list(sums.values()), self.least), strict=True):
            if shown is Shown.NOTHING:
                yield from count.places


class Bar(NamedTuple):
    """The events of some days since the dose."""

    first_day: int
    last_day: int
    events: Count | None


def tie_to_bars(ties: Ties, count: Count | None, first_day: int, last_day: int, bars: Sequence[Bar]) -> None:
    """Tie the events of a window to the bars that lie within it, and to those that cover it."""
    covering = [bar for bar in bars if bar.first_day <= last_day and bar.last_day >= first_day]
    within = [bar for bar in covering if bar.first_day >= first_day and bar.last_day <= last_day]
    ties.add_up(count, (bar.events for bar in within))
    if len(covering) > len(within):
        ties.add_up(count, (bar.events for bar in covering))
