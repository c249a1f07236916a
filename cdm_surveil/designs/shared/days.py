"""Sets of person-days, for many people at once.

Day d of person p is the number p * stride + d on one line, where the stride leaves a gap between people. A set is
then sorted, disjoint, half-open intervals on that line.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .arrays import Floats, Ints, Mask, ranges

_FAR = np.iinfo(np.int64).max


def points_up_to(line: Ints, person: Ints, day: Ints, stride: int) -> Ints:
    """How many of the sorted points on the line are at or before each person's day.

    A person has few points, so stepping through them is several times quicker than a search of the whole line.
    """
    points, padded = person * stride + day, np.append(line, _FAR)
    before = np.bincount(line // stride + 1, minlength=person.max(initial=-1) + 1)
    counts = np.cumsum(before)[person]
    pending = np.flatnonzero(padded[counts] <= points)
    while len(pending):
        counts[pending] += 1
        pending = pending[padded[counts[pending]] <= points[pending]]
    return counts


@dataclass(frozen=True)
class Days:
    starts: Ints
    stops: Ints
    stride: int

    @classmethod
    def of(cls, person: Ints, first: Ints, last: Ints, days: int) -> Days:
        """The union of the intervals `first` to `last`, both included, clipped to days 0 to `days` - 1."""
        first, last = np.maximum(first, 0), np.minimum(last, days - 1)
        keep = first <= last
        return cls._merged((person * (days + 1) + first)[keep], (person * (days + 1) + last + 1)[keep], days + 1)

    @classmethod
    def _merged(cls, starts: Ints, stops: Ints, stride: int) -> Days:
        order = np.argsort(starts, kind="stable")
        starts, reach = starts[order], np.maximum.accumulate(stops[order])
        opens = np.ones(len(starts) + 1, dtype=bool)
        opens[1:-1] = starts[1:] > reach[:-1]
        return cls(starts[opens[:-1]], reach[opens[1:]], stride)

    def __or__(self, other: Days) -> Days:
        return self._merged(np.append(self.starts, other.starts), np.append(self.stops, other.stops), self.stride)

    def __and__(self, other: Days) -> Days:
        first = np.searchsorted(other.stops, self.starts, side="right")
        counts = np.searchsorted(other.starts, self.stops) - first
        theirs = ranges(first, counts)
        starts = np.maximum(np.repeat(self.starts, counts), other.starts[theirs])
        return Days(starts, np.minimum(np.repeat(self.stops, counts), other.stops[theirs]), self.stride)

    def __sub__(self, other: Days) -> Days:
        return self & Days(np.append(-1, other.stops), np.append(other.starts, _FAR), self.stride)

    def holds(self, person: Ints, day: Ints) -> Mask:
        ended = points_up_to(self.stops, person, day, self.stride)
        return np.asarray(np.append(self.starts, _FAR)[ended] <= person * self.stride + day)

    def cut(self, edges: Ints, recorded: Floats) -> tuple[Ints, Ints, Floats]:
        """The person, segment and weighted length of each stretch, where segment k starts on day edges[k]."""
        person, first = np.divmod(self.starts, self.stride)
        stop = self.stops - person * self.stride
        segment = np.searchsorted(edges, first, "right") - 1
        counts = np.searchsorted(edges, stop) - segment
        segment, bounds = ranges(segment, counts), np.append(edges, self.stride)
        first = np.maximum(np.repeat(first, counts), bounds[segment])
        stop = np.minimum(np.repeat(stop, counts), bounds[segment + 1])
        weight = np.append(0.0, np.cumsum(recorded))
        return np.repeat(person, counts), segment, weight[stop] - weight[first]

    def totals(self, people: int, recorded: Floats) -> Floats:
        person, _, weight = self.cut(np.zeros(1, dtype=np.int64), recorded)
        return np.bincount(person, weight, people).astype(np.float64)
