"""Bias, false alerts and power of matching at each ratio, under strong confounding: `python -m benchmarks.matching`."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from cdm_surveil import run_study
from tests.support.cdm import write
from tests.support.confounded import Confounded, matched

COHORTS = 15
TRUE_RATIOS = (1.0,) * 40 + (1.5,) * 15


def one_cohort(seed: int, sampled: bool) -> pl.DataFrame:
    """A row for each analysis and outcome."""
    world = Confounded(people=20_000, ratios=TRUE_RATIOS, rate=0.01, frail_first=sampled)
    keys = {"comparator": "random_day", "ratio": 8} if sampled else {}
    protocol = world.protocol({"crude": keys, "ratio_1": matched(1, **keys), "ratio_100": matched(100, **keys)})
    with TemporaryDirectory() as folder:
        write(world.frames(np.random.default_rng(seed)), Path(folder) / "cdm")
        estimates = run_study(protocol, Path(folder) / "cdm", jobs=1).estimates
    truth = {outcome.id: ratio for outcome, ratio in zip(protocol.outcomes, TRUE_RATIOS, strict=True)}
    series = estimates.group_by("analysis", "outcome").agg(pl.col("would_alert").any(), pl.col("log_rr").last())
    return series.with_columns(true_rr=pl.col("outcome").replace_strict(truth))


def main() -> None:
    for sampled in (False, True):
        rows = pl.concat(one_cohort(seed, sampled) for seed in range(COHORTS))
        figures = rows.group_by("true_rr", "analysis").agg(
            outcomes=pl.len(), reads=pl.mean("log_rr").exp(), alerts=pl.mean("would_alert")
        )
        print("Sampled comparator" if sampled else "Active comparator", figures.sort("true_rr", "analysis"), sep="\n")


if __name__ == "__main__":
    main()
