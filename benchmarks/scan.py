"""A scan's numerics in CPU seconds, and a whole scan's time and memory: python -m benchmarks.scan"""

import time

import numpy as np
import polars as pl

from cdm_surveil.stats.scan.temporal import Windows
from cdm_surveil.stats.scan.tree import TreeEvents, tree_scan

from .study import empty_database, measure

CONCEPTS, EVENTS = 10_000, 100_000


def events_on_a_tree(generator: np.random.Generator) -> TreeEvents:
    """Each concept has a random earlier one as its parent, and a fifth have two. Codes' sizes are log-normal."""
    ancestors = [{0}]
    for concept in range(1, CONCEPTS):
        parents = generator.integers(0, -(-concept // 3), 1 + (concept % 5 == 0))
        ancestors.append({concept}.union(*(ancestors[parent] for parent in parents)))
    sizes = np.exp(generator.normal(0, 1.2, CONCEPTS))
    codes = generator.choice(CONCEPTS, EVENTS, p=sizes / sizes.sum())
    pairs = np.array([(node, unit) for unit, code in enumerate(codes) for node in ancestors[code]])
    return TreeEvents(pairs[:, 0], pairs[:, 1], generator.integers(1, 57, EVENTS), 56)


def main() -> None:
    windows = Windows.of(28, 42, 2, 28)
    # The first call loads the compiled code.
    tree_scan(TreeEvents(np.zeros(2, int), np.arange(2), np.ones(2, int), 56), windows, "temporal_node_time")
    for model in ("temporal_node", "temporal_node_time"):
        events, start = events_on_a_tree(np.random.default_rng(1)), time.process_time()
        tree_scan(events, windows, model)
        print(f"{model}: {time.process_time() - start:.1f} CPU s, {len(events.node) / EVENTS:.1f} nodes an event")
    with empty_database("duckdb") as (folder, db):
        measure(
            "simulate", "--persons", 1_000_000, "--diagnoses", 10_000, "--effect", "h1n1:siblings:20:5-14", "--out", db
        )
        measure("scan", "h1n1", "--db", db, "--out", folder / "scan")
        rows = pl.read_parquet(folder / "scan" / "scan.parquet")
        print(
            f"{len(rows):,} concepts; findings:",
            rows.filter(pl.col("finding") == pl.col("concept_id"))["concept_name"].to_list(),
        )


if __name__ == "__main__":
    main()
