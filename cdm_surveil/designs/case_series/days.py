"""Sets of person-days, for many people at once."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...stats.kernels import Floats, Ints, Mask, lean_kernel

_FAR = np.iinfo(np.int64).max


def _for_kernel(values: Ints) -> Ints:
    """The array in the one type that the loops below are compiled for."""
    return np.require(values, np.int64, ("C", "W"))


@lean_kernel
def _count_up_to(line: Ints, stride: int, person: Ints, day: Ints, before: Ints, counts: Ints) -> None:
    """Fill `before` with the number of points before each person's, and `counts` as `points_up_to` gives them."""
    passed = 0
    for each in range(len(before)):
        while passed < len(line) and line[passed] < each * stride:
            passed += 1
        before[each] = passed
    for i in range(len(person)):
        passed = before[person[i]]
        point = person[i] * stride + day[i]
        while passed < len(line) and line[passed] <= point:
            passed += 1
        counts[i] = passed


def points_up_to(line: Ints, person: Ints, day: Ints, stride: int) -> Ints:
    """How many of the sorted points on the line are at or before each person's day.

    A person has few points, so stepping through them is several times quicker than a search of the whole line.
    """
    person = _for_kernel(person)
    before = np.empty(person.max(initial=-1) + 1, np.int64)
    counts = np.empty_like(person)
    _count_up_to(_for_kernel(line), int(stride), person, _for_kernel(day), before, counts)
    return counts


@lean_kernel
def _merge(starts: Ints, stops: Ints) -> int:
    """Merge intervals that are in order of start, in place, and drop empty ones. Return how many are left."""
    kept = 0
    for i in range(len(starts)):
        if starts[i] >= stops[i]:
            continue
        if kept and starts[i] <= stops[kept - 1]:
            stops[kept - 1] = max(stops[kept - 1], stops[i])
        else:
            starts[kept] = starts[i]
            stops[kept] = stops[i]
            kept += 1
    return kept


@lean_kernel
def _overlaps(starts: Ints, stops: Ints, other_starts: Ints, other_stops: Ints, found: Ints) -> int:
    """Fill the two rows of `found` with the starts and stops of what two sets share. Return how many there are."""
    i = j = count = 0
    while i < len(starts) and j < len(other_starts):
        found[0, count] = max(starts[i], other_starts[j])
        found[1, count] = min(stops[i], other_stops[j])
        # The counters move by sums, as the processor could not predict these branches.
        count += found[0, count] < found[1, count]
        ours_ends_first = stops[i] < other_stops[j]
        i += ours_ends_first
        j += 1 - ours_ends_first
    return count


@lean_kernel
def _cut(person: Ints, first: Ints, stop: Ints, segments: Ints, bounds: Ints, pieces: Ints) -> None:
    """Fill the rows of `pieces` with person, segment, first day and stop. `segments` has each day's segment."""
    count = 0
    for i in range(len(person)):
        for segment in range(segments[first[i]], segments[stop[i] - 1] + 1):
            pieces[0, count] = person[i]
            pieces[1, count] = segment
            pieces[2, count] = max(first[i], bounds[segment])
            pieces[3, count] = min(stop[i], bounds[segment + 1])
            count += 1


class Pieces(NamedTuple):
    """Stretches of people's time that each lie in one segment. `weight` counts each day by its share recorded."""

    person: Ints
    segment: Ints
    weight: Floats


@dataclass(frozen=True)
class Days:
    """A set of person-days, with union (|), intersection (&) and difference (-).

    A design is stated in such sets: control days are eligible days less every window. A loop over people would take
    most of a run, so day d of person p is the number p * stride + d on one line, where the stride leaves a gap between
    people. A set is then sorted, disjoint, half-open intervals on that line, and one pass serves everyone.
    """

    starts: Ints
    stops: Ints
    stride: int

    @classmethod
    def of(cls, person: Ints, first: Ints, last: Ints, days: int) -> Days:
        """The union of the intervals `first` to `last`, both included, clipped to days 0 to `days` - 1."""
        origin = person * np.int64(days + 1)
        return cls._merged(
            starts=origin + np.clip(first, 0, days),
            stops=origin + np.minimum(last, days - 1) + 1,
            stride=days + 1,
        )

    @classmethod
    def onwards(cls, person: Ints, first: Ints, days: int) -> Days:
        """Each person's days from `first` to the last of all the `days`."""
        return cls.of(person, first, np.full(len(person), days - 1), days)

    @classmethod
    def _merged(cls, starts: Ints, stops: Ints, stride: int) -> Days:
        """The union of these intervals. The arrays are overwritten."""
        if (starts[1:] < starts[:-1]).any():
            order = np.argsort(starts, kind="stable")
            starts = starts[order]
            stops = stops[order]
        starts = _for_kernel(starts)
        stops = _for_kernel(stops)
        count = _merge(starts, stops)
        return cls(starts=starts[:count], stops=stops[:count], stride=stride)

    def __or__(self, other: Days) -> Days:
        return self._merged(np.append(self.starts, other.starts), np.append(self.stops, other.stops), self.stride)

    def __and__(self, other: Days) -> Days:
        found = np.empty((2, len(self.starts) + len(other.starts)), np.int64)
        count = _overlaps(self.starts, self.stops, other.starts, other.stops, found)
        return Days(starts=found[0, :count], stops=found[1, :count], stride=self.stride)

    def __sub__(self, other: Days) -> Days:
        complement = Days(starts=np.append(-1, other.stops), stops=np.append(other.starts, _FAR), stride=self.stride)
        return self & complement

    def holds(self, person: Ints, day: Ints) -> Mask:
        """Whether each person's day is in the set."""
        ended = points_up_to(self.stops, person, day, self.stride)
        next_start = np.append(self.starts, _FAR)[ended]
        return np.asarray(next_start <= person * self.stride + day)

    def _stretches(self) -> tuple[Ints, Ints, Ints]:
        """Each interval's person, its first day, and the day after its last."""
        person = self.starts // self.stride
        origin = person * self.stride
        return person, self.starts - origin, self.stops - origin

    def cut(self, edges: Ints, recorded: Floats) -> Pieces:
        """The set cut into segments of time, where segment k starts on day edges[k]."""
        person, first, stop = self._stretches()
        segments = np.searchsorted(edges, np.arange(self.stride), "right") - 1
        count = (segments[stop - 1] - segments[first] + 1).sum()
        pieces = np.empty((4, count), np.int64)
        _cut(person, first, stop, segments, np.append(edges, self.stride), pieces)
        return Pieces(person=pieces[0], segment=pieces[1], weight=_weighted(pieces[2], pieces[3], recorded))

    def totals(self, people: int, recorded: Floats) -> Floats:
        """Each person's days, each counted by its share `recorded`."""
        person, first, stop = self._stretches()
        return np.bincount(person, _weighted(first, stop, recorded), people).astype(np.float64)


def _weighted(first: Ints, stop: Ints, recorded: Floats) -> Floats:
    so_far = np.append(0.0, np.cumsum(recorded))
    return np.asarray(so_far[stop] - so_far[first])
