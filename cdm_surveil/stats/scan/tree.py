"""The tree-temporal scan statistic (Kulldorff et al. 2013): the likeliest cluster in time at every node of a hierarchy.

A unit is a person's day with records, which can raise an event at many nodes. With c of a node's n events in a window,
the ratio is `cluster_llr` of c and n times the window's share. In the model `temporal_node` that share is of the days,
and the total is n. In `temporal_node_time` it is of all units, and the total is theirs: what all diagnoses have in
common is then no cluster. A replicate gives each unit a new day, at random or from another unit, and all of its events
move with it.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from ..kernels import Floats, Ints, require
from .replicates import BATCH, largest_ratios, shuffle
from .temporal import Windows, cluster_llr, monte_carlo_p

Model = Literal["temporal_node", "temporal_node_time"]
_CELLS_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class TreeEvents:
    """Events as pairs of a `node` and a `unit`, each numbered from 0, with no pair twice.

    `day` is each unit's, from 1 to `days`. A unit with no event at these nodes still shows the timing of all.
    """

    node: Ints
    unit: Ints
    day: Ints
    days: int

    @cached_property
    def by_day(self) -> Floats:
        """Of shape (nodes, days)."""
        size = (int(self.node.max(initial=-1)) + 1) * self.days
        counts = np.bincount(self.node * self.days + self.day[self.unit] - 1, minlength=size)
        return counts.reshape(-1, self.days).astype(np.float64)


class Clusters(NamedTuple):
    """Each node's likeliest `window`, by its place, or -1 with none; that window's figures; and all its `events`."""

    window: Ints
    observed: Floats
    expected: Floats
    llr: Floats
    events: Floats


@dataclass(frozen=True)
class Null:
    """The windows, with the share of a node's events that each expects, and the total: 0 for the node's own."""

    windows: Windows
    shares: Floats
    total: int

    @classmethod
    def of(cls, events: TreeEvents, windows: Windows, model: Model) -> "Null":
        require(len(windows.last) > 0 and windows.last.max() <= events.days, "windows must lie within the days")
        if model == "temporal_node":
            return cls(windows, (windows.last - windows.first + 1) / events.days, 0)
        units = np.bincount(events.day - 1, minlength=events.days).astype(np.float64)
        return cls(windows, windows.totals(units) / max(len(events.day), 1), len(events.day))

    def out_of(self, events: Floats) -> Floats:
        return np.maximum(events, self.total)

    def likeliest(self, by_day: Floats) -> Clusters:
        """The best window of each row of `by_day`, which has shape (nodes, days). Ties go to the earliest."""
        parts = []
        for rows in np.array_split(by_day, 1 + len(by_day) * len(self.shares) // _CELLS_AT_ONCE):
            observed, events = self.windows.totals(rows), rows.sum(axis=1, keepdims=True)
            expected, llr = events * self.shares, np.zeros_like(observed)
            raised = (observed >= 2) & (observed > expected * (1 + 1e-9)) & (expected > 0)
            totals = np.broadcast_to(self.out_of(events), observed.shape)
            llr[raised] = cluster_llr(observed[raised], expected[raised], totals[raised])
            best = (llr >= llr.max(axis=1, keepdims=True) * (1 - 1e-12)).argmax(axis=1)
            chosen = (values[np.arange(len(rows)), best] for values in (observed, expected, llr))
            parts.append((np.where(raised.any(axis=1), best, -1), *chosen, events[:, 0]))
        return Clusters(*map(np.concatenate, zip(*parts, strict=True)))


def _distinct_nodes(events: TreeEvents) -> tuple[Ints, np.ndarray]:
    """The starts and members of nodes with two events or more, largest first, less repeats of the same units."""
    order = np.lexsort((events.unit, events.node))
    members = np.split(events.unit[order].astype(np.int32), np.flatnonzero(np.diff(events.node[order])) + 1)
    distinct = sorted({units.tobytes(): units for units in members if len(units) > 1}.values(), key=len, reverse=True)
    return np.cumsum([0, *map(len, distinct)]), np.concatenate([np.zeros(0, np.int32), *distinct])


def null_maxima(events: TreeEvents, null: Null, replicates: int, seed: int, threads: int = 1) -> Floats:
    """The largest ratio of each replicate, in increasing order. It depends on the seed, and not on the threads."""
    starts, members = _distinct_nodes(events)
    if not len(members):
        return np.zeros(replicates)

    def batch(number: int) -> Floats:
        generator, shape = np.random.default_rng([seed, number]), (BATCH, len(events.day))
        if null.total:
            days = np.tile(events.day.astype(np.uint16), (BATCH, 1))
            for replicate in days:
                shuffle(replicate, generator.integers(0, 2**32, len(replicate), dtype=np.uint32))
        else:
            days = generator.integers(1, events.days + 1, shape, dtype=np.uint16)
        return largest_ratios(np.ascontiguousarray(days.T), starts, members, *null.windows, null.shares, null.total)

    with ThreadPoolExecutor(threads) as pool:
        return np.sort(np.concatenate(list(pool.map(batch, range(-(-replicates // BATCH)))))[:replicates])


class TreeScan(NamedTuple):
    """A scan's `null`, each node's cluster with its `p`, and the replicates' `maxima`."""

    null: Null
    clusters: Clusters
    p: Floats
    maxima: Floats


def tree_scan(
    events: TreeEvents, windows: Windows, model: Model, replicates: int = 999, seed: int = 1, threads: int = 1
) -> TreeScan:
    null = Null.of(events, windows, model)
    clusters, maxima = null.likeliest(events.by_day), null_maxima(events, null, replicates, seed, threads)
    return TreeScan(null, clusters, monte_carlo_p(clusters.llr, maxima), maxima)
