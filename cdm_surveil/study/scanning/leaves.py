"""The leaves of a scan's tree that can serve as its empirical null."""

import numpy as np
import polars as pl
from scipy.sparse import csr_array

from ...frames import ints
from ...protocol import Protocol
from ...stats.kernels import Ints
from ...stats.scan.leaves import Leaves

# Smaller leaves say almost nothing about the bias, and more of them would only cost time.
_FEWEST_EVENTS = 5
_MOST_LEAVES = 1_000


def choose_leaves(events: pl.DataFrame, ancestors: pl.DataFrame, concepts: Ints, protocol: Protocol) -> Leaves:
    """The commonest recorded concepts with no recorded descendant, and which of the sorted `concepts` hold each.

    `events` should have the codes outside `scan.include` too, so that a branch is not its own null. A leaf under a
    negative control is left out, since its events are in the null already.
    """
    controls = [concept for control in protocol.negative_controls for concept in control.concepts]
    parents = ancestors.filter(pl.col("ancestor") != pl.col("concept")).select(node="ancestor")
    in_controls = ancestors.filter(pl.col("ancestor").is_in(controls)).select(node="concept")
    sizes = events.group_by("node").len().join(pl.concat([parents, in_controls]), on="node", how="anti")
    largest = sizes.filter(pl.col("len") >= _FEWEST_EVENTS).sort("len", "node", descending=True).head(_MOST_LEAVES)
    chosen = largest.select("node").with_row_index("leaf")

    by_day = np.zeros((len(chosen), protocol.scan.days))
    leaf, day = ints(events.join(chosen, on="node"), "leaf", "day")
    np.add.at(by_day, (leaf, day - 1), 1)

    nodes = pl.DataFrame({"ancestor": concepts}).with_row_index("place")
    links = ancestors.join(chosen, left_on="concept", right_on="node").join(nodes, on="ancestor")
    within = csr_array((np.ones(len(links), bool), ints(links, "place", "leaf")), shape=(len(concepts), len(chosen)))
    return Leaves(by_day, within)
