"""Which further counts to hide, so that no small one follows from the sums that tie it to others (after Cox 1995).

A reader cannot tell a count from one more or one fewer if there is a change to it and to other unseen counts that
leaves every sum true. So each small count gets the cheapest such change, up and down, and the counts in it are hidden.
Where the sums are the nodes of a flow, as in a table with margins, a change is a cycle and the search is Dijkstra's.
"""

import heapq
import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from enum import Enum
from itertools import count
from typing import NamedTuple

# The cost of a count that is hidden only if nothing else will do.
LAST_RESORT = 1e6
# What it costs to leave empty a zero, or a count that would have read "<5". A larger count costs its cell's own.
_COST_OF_A_ZERO = 2.5
_COST_OF_A_MARK = 2.0
# A search that has tried this many changes, beyond one for each sum, gives up. Its count is then hidden outright.
_MOST_CHANGES = 2_000

# Cells by their places, each with a factor. Together they come to zero.
Sum = Mapping[int, int]


class Shown(Enum):
    """What a reader is told of a count."""

    VALUE = "its value"
    SMALL = "that it is from 1 to under the threshold"
    NOTHING = "nothing"


class Cell(NamedTuple):
    """A count. `cost` is that of hiding it; None if it must stay, or is told elsewhere too.

    One that is not `printed` is only implied, such as the events reviewed less those confirmed.
    """

    value: int
    cost: float | None = 1.0
    printed: bool = True


class Arc(NamedTuple):
    """A count that flows between two nodes, at each of which what comes in goes out. `cost` is as in a `Cell`."""

    source: Hashable
    target: Hashable
    value: int
    cost: float | None = 1.0


class _Step(NamedTuple):
    """A cell by its place, which goes up or down by one."""

    place: int
    change: int


class _Change(NamedTuple):
    """Some steps, and by how much they leave each sum untrue. The sum that was upset last comes last."""

    steps: dict[int, int]
    errors: dict[int, int]


class _Search:
    def __init__(self, cells: Sequence[Cell], sums: Sequence[Sum], least: int) -> None:
        self._cells = cells
        self._sums = sums
        self._least = least
        self.shown = [self._at_first(cell) for cell in cells]
        self._sums_of: list[list[int]] = [[] for _ in cells]
        for number, terms in enumerate(sums):
            for place in terms:
                self._sums_of[place].append(number)
        self._largest = max(cell.value for cell in cells) + 1
        self._open: set[_Step] = set()

    def _is_small(self, value: int) -> bool:
        return 0 < value < self._least

    def _at_first(self, cell: Cell) -> Shown:
        if not cell.printed:
            return Shown.NOTHING
        return Shown.SMALL if self._is_small(cell.value) else Shown.VALUE

    def _is_free(self, step: _Step) -> bool:
        """Whether a reader already cannot rule out this step."""
        cell = self._cells[step.place]
        if self.shown[step.place] is Shown.SMALL:
            return self._is_small(cell.value + step.change)
        # A reader can guess that a count which was hidden is not small, so none is relied on to become so.
        floor = self._least if cell.printed and cell.value >= self._least else 0
        return self.shown[step.place] is Shown.NOTHING and cell.value + step.change >= floor

    def _cost(self, step: _Step) -> float:
        """Of leaving this step open; infinite if nothing can."""
        if self._is_free(step):
            return 0.0
        cell = self._cells[step.place]
        if cell.cost is None or self.shown[step.place] is Shown.NOTHING:
            return math.inf
        if self.shown[step.place] is Shown.SMALL:
            return _COST_OF_A_MARK * cell.cost
        if cell.value == 0:
            return _COST_OF_A_ZERO * cell.cost if step.change > 0 else math.inf
        return cell.cost + cell.value / self._largest if cell.value + step.change >= self._least else math.inf

    def _after(self, change: _Change, step: _Step) -> _Change:
        errors = dict(change.errors)
        for number in self._sums_of[step.place]:
            if error := errors.pop(number, 0) + step.change * self._sums[number][step.place]:
                errors[number] = error
        return _Change(change.steps | {step.place: step.change}, errors)

    def _remedies(self, change: _Change) -> list[_Step]:
        """The steps that lessen the error of the sum that was upset last."""
        number, error = next(reversed(change.errors.items()))
        steps = [
            _Step(place, -1 if factor * error > 0 else 1)
            for place, factor in self._sums[number].items()
            if place not in change.steps
        ]
        # No step is better than one that is free and upsets no other sum.
        for step in steps:
            if len(self._sums_of[step.place]) == 1 and self._is_free(step):
                return [step]
        return steps

    def _cheapest_change(self, first: _Step, limit: float) -> dict[int, int] | None:
        """The steps, from this one on, that leave every sum true. None if they would cost `limit` or more."""
        order = count()
        waiting = [(self._cost(first), 0, next(order), _Change({}, {}), first)]
        tried: set[frozenset[tuple[int, int]]] = set()
        while waiting and waiting[0][0] < limit and len(tried) < _MOST_CHANGES + len(self._sums):
            spent, _, _, before, step = heapq.heappop(waiting)
            change = self._after(before, step)
            if not change.errors:
                return change.steps
            if (errors := frozenset(change.errors.items())) in tried:
                continue
            tried.add(errors)
            for remedy in self._remedies(change):
                upset = len(errors) + len(self._sums_of[remedy.place])
                heapq.heappush(waiting, (spent + self._cost(remedy), upset, next(order), change, remedy))
        return None

    def _leave_open(self, place: int, limit: float) -> bool:
        """Hide what it takes for this small count to have another possible value, and say whether it has."""
        value = self._cells[place].value
        steps = [_Step(place, 1), _Step(place, -1)]
        # Steps that keep it small come first. Only if there is none does it give up its mark.
        for step in sorted(steps, key=lambda step: not self._is_small(value + step.change)):
            wanted = self.shown[place] is Shown.SMALL and self._is_free(step)
            if step in self._open or (not wanted and self._open.intersection(steps)):
                continue
            for each in map(_Step._make, (self._cheapest_change(step, limit) or {}).items()):
                if not self._is_free(each):
                    self.shown[each.place] = Shown.NOTHING
                self._open.add(each)
        return bool(self._open.intersection(steps))

    def _beside(self, place: int) -> Iterator[int]:
        """The cells that share a sum with this one."""
        for number in self._sums_of[place]:
            yield from self._sums[number]

    def _hide_outright(self, place: int) -> None:
        """Hide a count for which no change was found; or, if it is only implied, those that imply it."""
        for each in [place] if self._cells[place].printed else self._beside(place):
            cost = self._cells[each].cost
            if cost is not None and (each == place or cost < LAST_RESORT):
                self.shown[each] = Shown.NOTHING

    def protect(self) -> None:
        small = [place for place, cell in enumerate(self._cells) if self._is_small(cell.value) and self._sums_of[place]]
        printed = [place for place in small if self._cells[place].printed]
        implied = [place for place in small if not self._cells[place].printed]
        # The smaller of two close counts is hidden. From the top down, 9, 11, 13, 15, 17 keeps 11; from below, only 17.
        implied.sort(key=lambda place: -max(self._cells[each].value for each in self._beside(place)))
        for place in printed + implied:
            if not (self._leave_open(place, LAST_RESORT) or self._leave_open(place, math.inf)):
                self._hide_outright(place)


def shown_of_cells(cells: Sequence[Cell], sums: Sequence[Sum], least: int) -> list[Shown]:
    """For each cell, such that every count from 1 to under `least` could have another value."""
    if not cells:
        return []
    search = _Search(cells, sums, least)
    search.protect()
    return search.shown


def what_to_show(arcs: Sequence[Arc], least: int) -> list[Shown]:
    """The same for each arc of a flow."""
    nodes: dict[Hashable, dict[int, int]] = defaultdict(dict)
    for place, arc in enumerate(arcs):
        if arc.source != arc.target:
            nodes[arc.source][place] = -1
            nodes[arc.target][place] = 1
    return shown_of_cells([Cell(arc.value, arc.cost) for arc in arcs], list(nodes.values()), least)
