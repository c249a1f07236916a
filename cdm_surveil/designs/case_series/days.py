"""Sets of person-days, for many people at once.

Day d of person p is the number p * stride + d on one line, where the stride leaves a gap between people. A set is
then sorted, disjoint, half-open intervals on that line.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...stats.kernels import Floats, Ints, Mask, lean_kernel

_FAR = np.iinfo(np.int64).max


def _whole(*arrays: Ints) -> list[Ints]:
    """The arrays in the one type that the loops below are compiled for."""
    return [np.require(values, np.int64, ("C", "W")) for values in arrays]


@lean_kernel
def _count_up_to(line: Ints, stride: int, person: Ints, day: Ints, before: Ints, counts: Ints) -> None:
    """Fill `before` with the number of points before each person's, and `counts` as `points_up_to` gives them."""
    passed = 0
    for each in range(len(before)):
        while passed < len(line) and line[passed] < each * stride:
            passed += 1
        before[each] = passed
    for i in range(len(person)):
        passed, point = before[person[i]], person[i] * stride + day[i]
        while passed < len(line) and line[passed] <= point:
            passed += 1
        counts[i] = passed


def points_up_to(line: Ints, person: Ints, day: Ints, stride: int) -> Ints:
    """How many of the sorted points on the line are at or before each person's day.

    A person has few points, so stepping through them is several times quicker than a search of the whole line.
    """
    line, person, day = _whole(line, person, day)
    counts = np.empty_like(person)
    _count_up_to(line, int(stride), person, day, np.empty(person.max(initial=-1) + 1, np.int64), counts)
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
            starts[kept], stops[kept] = starts[i], stops[i]
            kept += 1
    return kept


@lean_kernel
def _overlaps(starts: Ints, stops: Ints, other_starts: Ints, other_stops: Ints, found: Ints) -> int:
    """Fill the two rows of `found` with the starts and stops of what two sets share. Return how many there are."""
    i = j = count = 0
    while i < len(starts) and j < len(other_starts):
        found[0, count], found[1, count] = max(starts[i], other_starts[j]), min(stops[i], other_stops[j])
        count += found[0, count] < found[1, count]
        ours_ends = stops[i] < other_stops[j]
        i, j = i + ours_ends, j + 1 - ours_ends
    return count


@lean_kernel
def _cut(person: Ints, first: Ints, stop: Ints, segments: Ints, bounds: Ints, pieces: Ints) -> None:
    """Fill the rows of `pieces` with person, segment, first day and stop. `segments` has each day's segment."""
    count = 0
    for i in range(len(person)):
        for segment in range(segments[first[i]], segments[stop[i] - 1] + 1):
            pieces[0, count], pieces[1, count] = person[i], segment
            pieces[2, count], pieces[3, count] = max(first[i], bounds[segment]), min(stop[i], bounds[segment + 1])
            count += 1


@dataclass(frozen=True)
class Days:
    starts: Ints
    stops: Ints
    stride: int

    @classmethod
    def of(cls, person: Ints, first: Ints, last: Ints, days: int) -> Days:
        """The union of the intervals `first` to `last`, both included, clipped to days 0 to `days` - 1."""
        origin = person * np.int64(days + 1)
        return cls._merged(origin + np.clip(first, 0, days), origin + np.minimum(last, days - 1) + 1, days + 1)

    @classmethod
    def _merged(cls, starts: Ints, stops: Ints, stride: int) -> Days:
        """The union of these intervals. The arrays are used up."""
        if (starts[1:] < starts[:-1]).any():
            order = np.argsort(starts, kind="stable")
            starts, stops = starts[order], stops[order]
        starts, stops = _whole(starts, stops)
        count = _merge(starts, stops)
        return cls(starts[:count], stops[:count], stride)

    def __or__(self, other: Days) -> Days:
        return self._merged(np.append(self.starts, other.starts), np.append(self.stops, other.stops), self.stride)

    def __and__(self, other: Days) -> Days:
        found = np.empty((2, len(self.starts) + len(other.starts)), np.int64)
        count = _overlaps(self.starts, self.stops, other.starts, other.stops, found)
        return Days(found[0, :count], found[1, :count], self.stride)

    def __sub__(self, other: Days) -> Days:
        return self & Days(np.append(-1, other.stops), np.append(other.starts, _FAR), self.stride)

    def holds(self, person: Ints, day: Ints) -> Mask:
        ended = points_up_to(self.stops, person, day, self.stride)
        return np.asarray(np.append(self.starts, _FAR)[ended] <= person * self.stride + day)

    def _stretches(self) -> tuple[Ints, Ints, Ints]:
        """Each interval's person, its first day, and the day after its last."""
        person = self.starts // self.stride
        return person, self.starts - person * self.stride, self.stops - person * self.stride

    def cut(self, edges: Ints, recorded: Floats) -> tuple[Ints, Ints, Floats]:
        """The person, segment and weighted length of each stretch, where segment k starts on day edges[k]."""
        person, first, stop = self._stretches()
        segments = np.searchsorted(edges, np.arange(self.stride), "right") - 1
        pieces = np.empty((4, (segments[stop - 1] - segments[first] + 1).sum()), np.int64)
        _cut(person, first, stop, segments, np.append(edges, self.stride), pieces)
        return pieces[0], pieces[1], _weighted(pieces[2], pieces[3], recorded)

    def totals(self, people: int, recorded: Floats) -> Floats:
        person, first, stop = self._stretches()
        return np.bincount(person, _weighted(first, stop, recorded), people).astype(np.float64)


def _weighted(first: Ints, stop: Ints, recorded: Floats) -> Floats:
    so_far = np.append(0.0, np.cumsum(recorded))
    return np.asarray(so_far[stop] - so_far[first])
