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
def _could_beat(floor: float, observed: float, expected: float, total: float) -> bool:
    """Whether a bound on the ratio, which needs no logarithm, is above the floor."""
    excess = observed - expected
    second = 2 * (total - observed) if 2 * excess < total - expected else total - expected
    return excess > 0 and excess**2 * (0.5 / expected + 1 / second) > floor


@kernel
def _fewest(floor: float, expected: float, events: int, total: float) -> int:
    """The fewest events whose ratio is above the floor; one more than there are, if none is."""
    # The ratio is at most excess^2 (1 / 2e + 1 / (total - e)), so no smaller count need be tried.
    count = max(2, int(expected + math.sqrt(floor / (0.5 / max(expected, 1e-300) + 1 / max(total - expected, 1e-300)))))
    while count <= events and not _could_beat(floor, count, expected, total):
        count += 1
    while count <= events and _llr(count, expected, total) <= floor:
        count += 1
    return count


@kernel
def shuffle(days: NDArray[np.uint16], draws: NDArray[np.uint32]) -> None:
    """Fisher and Yates's shuffle in place, from a 32-bit draw for each day. It is many times quicker than NumPy's."""
    for place in range(len(days) - 1, 0, -1):
        other = (np.uint64(draws[place]) * np.uint64(place + 1)) >> np.uint64(32)
        days[place], days[other] = days[other], days[place]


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
    best, fewest = np.zeros(BATCH), np.zeros(len(first), np.int32)
    size = 0
    for node in range(len(starts) - 1):
        events = starts[node + 1] - starts[node]
        out_of = float(total if total else events)
        if events != size:
            size, floor = events, best.min()
            for w in range(len(first)):
                fewest[w] = _fewest(floor, events * shares[w], events, out_of)
        if fewest.min() > events:
            continue
        so_far[:] = 0
        for place in range(starts[node], starts[node + 1]):
            unit = np.uint32(members[place])
            for lane in range(BATCH):
                so_far[days[unit, lane], lane] += np.int32(1)
        for day in range(1, length + 1):
            for lane in range(BATCH):
                so_far[day, lane] += so_far[day - 1, lane]
        margin[:] = -1
        for w in range(len(first)):
            if fewest[w] <= events:
                # Unsigned indices and 32-bit sums let the compiler use vectors.
                ends, before, needed = np.uint32(last[w]), np.uint32(first[w] - 1), fewest[w]
                for lane in range(BATCH):
                    margin[lane] = max(margin[lane], np.int32(so_far[ends, lane] - so_far[before, lane] - needed))
        for lane in range(BATCH):
            if margin[lane] >= 0:
                for w in range(len(first)):
                    count = so_far[last[w], lane] - so_far[first[w] - 1, lane]
                    if count >= fewest[w] and _could_beat(best[lane], count, events * shares[w], out_of):
                        best[lane] = max(best[lane], _llr(count, events * shares[w], out_of))
    return best
