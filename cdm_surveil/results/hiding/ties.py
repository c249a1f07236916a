"""The counts that a report prints, and the sums that a reader can make of them."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

import polars as pl

from ..model import Results
from ..schema import TABLES, Record, table_name, to_records
from ..suppression import Cell, Shown, shown_of_cells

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
    """A count above zero, with the `cost` of hiding it. One that has no `places` is implied by others.

    A count is not `known` if it came masked, as a site's does to a network.
    """

    value: int
    cost: float | None = None
    places: list[Place] = field(default_factory=list)
    known: bool = True
    same_as: "Count | None" = None

    def leader(self) -> "Count":
        """The one count that stands for all those that are the same as this."""
        leader = self
        while leader.same_as:
            leader = leader.same_as
        return leader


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
    trust. What it leaves over is an implied count, which is protected like any other if it is small. If it leaves
    nothing, a reader is taken to know that.
    """

    def __init__(self, masked: Results, original: Results) -> None:
        self.protocol = masked.protocol
        self.least = masked.protocol.min_cell_count
        self._masked = masked
        self._original = original
        self._printed: dict[Place, Count] = {}
        self._sums: list[tuple[list[Count], list[Count]]] = []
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
        """Counts of which any two differ by a count, such as those of one look after another."""
        distinct: dict[int, Count] = {}
        for count in counts:
            if count and count.known:
                self._join(distinct.setdefault(count.value, count), count)
        rising = [distinct[value].leader() for value in sorted(distinct)]
        for position, lower in enumerate(rising):
            for higher in rising[position + 1 : position + self.least]:
                if higher.value - lower.value >= self.least:
                    break
                if (lower, higher) not in self._compared:
                    self._compared.add((lower, higher))
                    self._sums.append(([higher], [lower, Count(higher.value - lower.value)]))

    def add_up(self, whole: Count | None, parts: Iterable[Count | None]) -> Count | None:
        """Parts that come to about the whole, or less. Returns what they leave of it."""
        present = [part for part in parts if part]
        if not whole or not present:
            return whole
        if not all(count.known for count in (whole, *present)):
            self._add_up_masked(whole, present)
            return None
        rest = whole.value - sum(part.value for part in present)
        if rest == 0 and len(present) == 1:
            self._join(whole, present[0])
            return None
        present = self._with_small_ones_together(present)
        over = Count(abs(rest))
        self._sums.append(([whole, over], present) if rest < 0 else ([whole], present + [over] * (rest > 0)))
        return over if rest > 0 else None

    def _with_small_ones_together(self, parts: list[Count]) -> list[Count]:
        """The parts, with one count for the small ones if that is small too. The rest of the sum would tell it."""
        small = [part for part in parts if part.value < self.least]
        together = Count(sum(part.value for part in small))
        if len(small) < 2 or together.value >= self.least:
            return parts
        self._sums.append(([together], small))
        return [together, *(part for part in parts if part.value >= self.least)]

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
        """Two counts that are the same are shown or hidden together."""
        one, other = one.leader(), other.leader()
        if one is other:
            return
        if other.places:
            both = one.cost, other.cost
            one.cost = other.cost if not one.places else None if None in both else max(filter(None, both))
        one.places = one.places + other.places
        other.same_as = one

    def hidden(self) -> Iterator[Place]:
        """The places of the counts to hide, so that no small one follows from the rest."""
        numbers: dict[Count, int] = {}
        sums = []
        for left, right in self._sums:
            factors: Counter[int] = Counter()
            for counts, sign in ((left, 1), (right, -1)):
                for count in counts:
                    factors[numbers.setdefault(count.leader(), len(numbers))] += sign
            sums.append({number: factor for number, factor in factors.items() if factor})
        cells = [Cell(count.value, count.cost, printed=bool(count.places)) for count in numbers]
        for count, shown in zip(numbers, shown_of_cells(cells, sums, self.least), strict=True):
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
