"""Which further counts to hide, so that no small one follows from the sums that tie it to others (after Cox 1995).

A reader cannot tell a count from one more or one fewer if there is a change to it and to other unseen counts that
leaves every sum true. So each small count gets the cheapest such change, up and down, and the counts in it are hidden.
Where the sums are the nodes of a flow, as in a table with margins, a change is a cycle and the search is Dijkstra's.
In general it can take exponential time, so a long one is left to an integer program.
"""

import heapq
import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from enum import Enum
from itertools import compress, count
from typing import NamedTuple

# The cost of a count that is hidden only if nothing else will do.
LAST_RESORT = 1e6
_NO_COST = 1e-9
# What it costs to leave empty a zero, or a count that would have read "<5". A larger count costs its cell's own.
_COST_OF_A_ZERO = 2.5
_COST_OF_A_MARK = 2.0
# Most searches end after a few changes, far sooner than a solver starts. One that has tried this many hands over.
_MOST_CHANGES = 300


class Shown(Enum):
    """What a reader is told of a count."""

    VALUE = "its value"
    SMALL = "that it is from 1 to under the threshold"
    NOTHING = "nothing"


class Cell(NamedTuple):
    """A count. `cost` is that of hiding it; None if it must stay, or is told elsewhere too."""

    value: int
    cost: float | None = 1.0


class Sum(NamedTuple):
    """Cells by their places, each with a factor. They come to zero, or else to `rest`.

    A rest is a count that no cell holds, such as the events reviewed less those confirmed. A reader knows only that it
    is not negative, and if it is small must learn no more.
    """

    factors: Mapping[int, int]
    rest: int | None = None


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
    """Some steps, what they add to each sum, and the sums that they leave untrue. The last to be upset comes last."""

    steps: dict[int, int]
    added: dict[int, int]
    untrue: dict[int, int]


class _Aim(NamedTuple):
    """A sum by its number, whose rest is to go up or down."""

    number: int
    change: int


class _Search:
    def __init__(self, cells: Sequence[Cell], sums: Sequence[Sum], least: int) -> None:
        self._cells = cells
        self._sums = sums
        self._least = least
        self.shown = [Shown.SMALL if self._is_small(cell.value) else Shown.VALUE for cell in cells]
        self._sums_of: list[list[int]] = [[] for _ in cells]
        for number, each in enumerate(sums):
            for place in each.factors:
                self._sums_of[place].append(number)
        self._largest = max(cell.value for cell in cells) + 1
        self._open_steps: set[_Step] = set()
        self._open_rests: set[int] = set()

    def _is_small(self, value: int) -> bool:
        return 0 < value < self._least

    def _is_free(self, step: _Step) -> bool:
        """Whether a reader already cannot rule out this step."""
        value = self._cells[step.place].value
        if self.shown[step.place] is Shown.SMALL:
            return self._is_small(value + step.change)
        # A reader can guess that a count which was hidden is not small, so none is relied on to become so.
        floor = self._least if value >= self._least else 0
        return self.shown[step.place] is Shown.NOTHING and value + step.change >= floor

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

    def _lacking(self, number: int, added: int, aim: _Aim | None) -> int:
        """What a sum still needs, up or down, once this has been added to it."""
        rest = self._sums[number].rest
        if rest is None:
            return -added
        if aim and aim.number == number and added * aim.change <= 0:
            return aim.change
        return max(-(rest + added), 0)

    def _after(self, change: _Change, step: _Step, aim: _Aim | None) -> _Change:
        added = dict(change.added)
        untrue = dict(change.untrue)
        for number in self._sums_of[step.place]:
            total = added.pop(number, 0) + step.change * self._sums[number].factors[step.place]
            untrue.pop(number, None)
            if total:
                added[number] = total
            if lacking := self._lacking(number, total, aim):
                untrue[number] = lacking
        return _Change(change.steps | {step.place: step.change}, added, untrue)

    def _remedies(self, change: _Change) -> Iterator[_Step]:
        """The steps that help to mend the sum that was upset last."""
        number, lacking = next(reversed(change.untrue.items()))
        for place, factor in self._sums[number].factors.items():
            if place not in change.steps:
                yield _Step(place, 1 if factor * lacking > 0 else -1)

    def _cheapest_change(self, goal: _Step | _Aim, limit: float) -> _Change | None:
        """Steps that reach the goal and leave every sum true. None if they would cost `limit` or more."""
        aim = goal if isinstance(goal, _Aim) else None
        start = _Change({}, {}, {aim.number: aim.change} if aim else {})
        first = [goal] if isinstance(goal, _Step) else self._remedies(start)
        order = count()
        # Of changes that cost the same, the longest is taken further. Many are free, and any of those will do.
        waiting = sorted((self._cost(step), 0, next(order), start, step) for step in first)
        tried: set[frozenset[tuple[int, int]]] = set()
        while waiting and waiting[0][0] < limit:
            if len(tried) == _MOST_CHANGES:
                return self._solved(goal, limit)
            spent, _, _, before, step = heapq.heappop(waiting)
            change = self._after(before, step, aim)
            if not change.untrue:
                return change
            if (effect := frozenset(change.added.items())) in tried:
                continue
            tried.add(effect)
            for remedy in self._remedies(change):
                heapq.heappush(waiting, (spent + self._cost(remedy), -len(change.steps), next(order), change, remedy))
        return None

    def _linked(self, places: Iterable[int], limit: float) -> list[_Step]:
        """The steps that cost less than `limit`, of these cells and of all that a chain of sums links to them."""
        reached = dict.fromkeys(places)
        waiting = list(reached)
        steps = []
        while waiting:
            place = waiting.pop()
            own = [step for step in (_Step(place, 1), _Step(place, -1)) if self._cost(step) < limit]
            steps += own
            for number in self._sums_of[place] if own else ():
                further = [each for each in self._sums[number].factors if each not in reached]
                reached |= dict.fromkeys(further)
                waiting += further
        return steps

    def _solved(self, goal: _Step | _Aim, limit: float) -> _Change | None:
        """The cheapest change by an integer program, which takes each step or does not."""
        from scipy.optimize import Bounds, LinearConstraint, milp
        from scipy.sparse import coo_array

        aim = goal if isinstance(goal, _Aim) else None
        steps = self._linked([goal.place] if isinstance(goal, _Step) else self._sums[goal.number].factors, limit)
        entries = [
            (number, column, step.change * self._sums[number].factors[step.place])
            for column, step in enumerate(steps)
            for number in self._sums_of[step.place]
        ]
        rows, columns, effects = zip(*entries, strict=True)
        low = [-(each.rest or 0) for each in self._sums]
        high = [0 if each.rest is None else math.inf for each in self._sums]
        if aim and aim.change > 0:
            low[aim.number] = 1
        elif aim:
            high[aim.number] = -1
        is_goal = [isinstance(goal, _Step) and step == goal for step in steps]
        undoes_goal = [isinstance(goal, _Step) and step == (goal.place, -goal.change) for step in steps]
        found = milp(
            [self._cost(step) for step in steps],
            constraints=LinearConstraint(coo_array((effects, (rows, columns)), (len(low), len(steps))), low, high),
            integrality=1,
            bounds=Bounds(is_goal, [not undoes for undoes in undoes_goal]),
        )
        if not found.success:
            return None
        taken = set(compress(steps, found.x > 0.5))
        change = _Change({}, {}, {})
        for step in sorted(taken):
            if (step.place, -step.change) not in taken:
                change = self._after(change, step, aim)
        return change

    def _open(self, goal: _Step | _Aim, limit: float) -> bool:
        """Hide what it takes for a reader not to rule out this goal, and say whether that could be done."""
        change = self._cheapest_change(goal, limit)
        if change is None:
            return False
        for step in map(_Step._make, change.steps.items()):
            if not self._is_free(step):
                self.shown[step.place] = Shown.NOTHING
            self._open_steps.add(step)
        self._open_rests.update(change.added)
        return True

    def _small_first(self, value: int) -> list[int]:
        """Up and down, with first any that keeps this count small."""
        return sorted((1, -1), key=lambda change: not self._is_small(value + change))

    def _protect_rest(self, number: int, rest: int) -> None:
        aims = [_Aim(number, change) for change in self._small_first(rest)]
        if any(self._open(aim, limit) for limit in (_NO_COST, LAST_RESORT, math.inf) for aim in aims):
            return
        for place in self._sums[number].factors:
            if (self._cells[place].cost or math.inf) < LAST_RESORT:
                self.shown[place] = Shown.NOTHING

    def _protect_cell(self, place: int) -> None:
        steps = [_Step(place, change) for change in self._small_first(self._cells[place].value)]
        for limit in (LAST_RESORT, math.inf):
            # Each step that keeps it small is wanted. Only if there is none does it give up its mark.
            for step in steps:
                wanted = self.shown[place] is Shown.SMALL and self._is_free(step)
                if step not in self._open_steps and (wanted or self._open_steps.isdisjoint(steps)):
                    self._open(step, limit)
            if not self._open_steps.isdisjoint(steps):
                return
        if self._cells[place].cost is not None:
            self.shown[place] = Shown.NOTHING

    def protect(self) -> None:
        def largest_cell(number: int) -> int:
            return max(self._cells[place].value for place in self._sums[number].factors)

        # A rest leaves little choice of what to hide, so it goes first, and a cell can often use the same.
        rests = {number: each.rest for number, each in enumerate(self._sums) if each.rest and each.rest < self._least}
        # The smaller of two close counts is hidden. From the top down, 9, 11, 13, 15, 17 keeps 11; from below, only 17.
        for number in sorted(rests, key=largest_cell, reverse=True):
            if number not in self._open_rests:
                self._protect_rest(number, rests[number])
        for place, cell in enumerate(self._cells):
            if self._is_small(cell.value):
                self._protect_cell(place)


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
    return shown_of_cells([Cell(arc.value, arc.cost) for arc in arcs], list(map(Sum, nodes.values())), least)
