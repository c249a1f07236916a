"""The largest log likelihood ratio of a tree scan, in each of many replicates with no cluster.

Replicates go in batches, side by side, so that a node's events are read once for all of them and its windows compare
as vectors. A ratio is worked out only for a count that could beat the lowest maximum of the batch so far.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ..kernels import Floats, Ints, kernel

BATCH = 64


@kernel
def _llr(observed: float, expected: float, total: float) -> float:
    if observed < 2 or observed <= expected:
        return 0.0
    rest = total - observed
    return observed * math.log(observed / expected) + (rest * math.log(rest / (total - expected)) if rest > 0 else 0.0)


@kernel
def _fewest(floor: float, expected: float, events: int, total: float, guess: float) -> int:
    """The fewest events whose ratio is above the floor; one more than there are, if none is."""
    count = max(2, min(int(guess), events + 1))
    while count > 2 and _llr(count - 1, expected, total) > floor:
        count -= 1
    while count <= events and _llr(count, expected, total) <= floor:
        count += 1
    return count


@kernel
def largest_ratios(
    days: NDArray[np.uint16],
    starts: Ints,
    members: NDArray[np.int32],
    first: Ints,
    last: Ints,
    shares: Floats,
    total: int,
) -> Floats:
    """The maximum over nodes and windows, of shape (BATCH,), for the units' `days` of shape (units, BATCH).

    Node k has the units members[starts[k]:starts[k + 1]]. Nodes should come in order of size. A window expects its
    share of a node's events, out of the `total`, or with 0 out of the node's own.
    """
    length = max(last.max(), days.max())
    so_far, margin = np.zeros((length + 1, BATCH), np.int32), np.zeros(BATCH, np.int32)
    best, fewest, distance = np.zeros(BATCH), np.zeros(len(first), np.int32), np.zeros(len(first))
    size = 0
    for node in range(len(starts) - 1):
        events = starts[node + 1] - starts[node]
        out_of = float(total if total else events)
        if events != size:
            size, floor = events, best.min()
            for w in range(len(first)):
                # The last size's threshold, in standard errors, is a close guess at this one's.
                expected = events * shares[w]
                fewest[w] = _fewest(floor, expected, events, out_of, expected + distance[w] * math.sqrt(expected))
                distance[w] = (fewest[w] - expected) / math.sqrt(max(expected, 1e-9))
        if fewest.min() > events:
            continue
        so_far[:] = 0
        for place in range(starts[node], starts[node + 1]):
            drawn = days[members[place]]
            for lane in range(BATCH):
                so_far[drawn[lane], lane] += 1
        for day in range(1, length + 1):
            today, yesterday = so_far[day], so_far[day - 1]
            for lane in range(BATCH):
                today[lane] += yesterday[lane]
        margin[:] = -1
        for w in range(len(first)):
            if fewest[w] <= events:
                ends, before, needed = so_far[last[w]], so_far[first[w] - 1], fewest[w]
                for lane in range(BATCH):
                    margin[lane] = max(margin[lane], np.int32(np.int32(ends[lane] - before[lane]) - needed))
        for lane in range(BATCH):
            if margin[lane] >= 0:
                for w in range(len(first)):
                    count = so_far[last[w], lane] - so_far[first[w] - 1, lane]
                    if count >= fewest[w]:
                        best[lane] = max(best[lane], _llr(count, events * shares[w], out_of))
    return best
