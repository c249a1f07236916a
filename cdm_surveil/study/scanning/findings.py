"""Clusters that tell one story, folded into one finding; and the codes and days behind each."""

import math
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import polars as pl

from ...stats.kernels import Floats
from .clusters import UNIT

_SAME_STORY, _MOST_CODES, _EVENTS_A_DAY, _WEEK = 0.5, 8, 10, 7


class Cluster(NamedTuple):
    """A concept's cluster: its events, each as its unit's values, and how many were expected."""

    concept: int
    units: set[tuple[int, ...]]
    expected: float

    @property
    def excess(self) -> float:
        return len(self.units) - self.expected

    def outgrows(self, other: "Cluster") -> bool:
        """Whether it has over twice the events that the other's ratio would give it, and beyond chance."""
        alike = self.expected * len(other.units) / other.expected
        return len(self.units) > max(2 * alike, alike + 3 * math.sqrt(alike))


class Folded(NamedTuple):
    """The concept that leads a cluster's finding, and the cluster's nearest ancestor in that finding."""

    finding: int
    parent: int | None


def fold(clusters: list[Cluster], ancestors: Mapping[int, Collection[int]]) -> dict[int, Folded]:
    """Fold clusters, given likeliest first, with each one's `ancestors`, itself included.

    A cluster joins a finding if the events that it shares with likelier findings above or below it are at least half
    of its excess. A parent with more to say than its children stays a finding of its own, as does a far
    stronger child.
    """
    leads: list[Cluster] = []
    finding: dict[int, int] = {}
    for cluster in clusters:
        below = {lead for member, lead in finding.items() if cluster.concept in ancestors[member]}
        related = [
            lead
            for lead in leads
            if lead.concept in below or (lead.concept in ancestors[cluster.concept] and not cluster.outgrows(lead))
        ]
        shared = {lead.concept: lead.units & cluster.units for lead in related}
        if shared and len(set().union(*shared.values())) >= _SAME_STORY * cluster.excess:
            finding[cluster.concept] = max(shared, key=lambda concept: len(shared[concept]))
        else:
            finding[cluster.concept] = cluster.concept
            leads.append(cluster)

    def depth(concept: int) -> tuple[int, int]:
        return len(ancestors[concept]), concept

    def parent(concept: int) -> int | None:
        # Going strictly upwards, a vocabulary with a cycle still gives a tree.
        above = (a for a in ancestors[concept] if finding.get(a) == finding[concept] and depth(a) < depth(concept))
        return max(above, key=depth, default=None)

    return {concept: Folded(lead, parent(concept)) for concept, lead in finding.items()}


def driving_codes(
    in_clusters: pl.DataFrame, records: pl.DataFrame, ancestors: pl.DataFrame
) -> list[tuple[int, int, int]]:
    """Each cluster's concept, with each of its commonest recorded concepts and their events."""
    coded = in_clusters.join(records.rename({"node": "concept"}), on=UNIT)
    coded = coded.join(ancestors, left_on=["node", "concept"], right_on=["ancestor", "concept"], how="semi")
    counts = coded.group_by("node", "concept").len().sort("node", "len", "concept", descending=[False, True, False])
    return counts.group_by("node", maintain_order=True).head(_MOST_CODES).rows()


def day_bins(by_day: Floats) -> Iterator[tuple[int, int, int]]:
    """The first day, last day and events of each bin: a day, or a week where most days would be masked."""
    width = 1 if by_day.sum() >= _EVENTS_A_DAY * len(by_day) or len(by_day) <= 2 * _WEEK else _WEEK
    starts = np.arange(0, len(by_day), width)
    for start, events in zip(starts.tolist(), np.add.reduceat(by_day, starts), strict=True):
        yield start + 1, min(start + width, len(by_day)), int(events)
