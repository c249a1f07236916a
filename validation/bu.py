"""Bu et al. 2024: the examples of its sections 2.1 and 2.2, and the pattern of its Tables 3 and 4."""

import math
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from cdm_surveil import evaluate_study, fit_case_series, run_study
from cdm_surveil.simulate import Scenario, simulate
from cdm_surveil.stats import Profile, poisson_boundary

PLANS = {"A: plans 24 looks": 24, "B: plans 12, and goes on to 24": 12, "C: plans 36, and stops at 24": 36}


def three_analysts(runs: int, seed: int) -> dict[str, np.ndarray]:
    """Section 2.1: the type 1 error by each of 24 looks of 10 expected events, under each plan's critical value."""
    counts = np.random.default_rng(seed).poisson(10, (runs, 24)).cumsum(axis=1)
    llrs = np.array([[Profile.poisson(k, 10 * t).llr for k in range(counts.max() + 1)] for t in range(1, 25)])
    highest = np.maximum.accumulate(llrs[np.arange(24), counts], axis=1)
    return {
        name: (highest > poisson_boundary([10] * n).critical_value + 1e-9).mean(axis=0) for name, n in PLANS.items()
    }


def two_designs(seed: list[int]) -> np.ndarray:
    """Section 2.2, with a true rate ratio of 2: each design's log estimate by month, shape (2, 12).

    The paper gives the season only as a figure. Here the rate and the uptake share a wave with a range of three to one.
    """
    rng, people, weeks = np.random.default_rng(seed), 5000, np.arange(52)
    wave = 1 + 0.5 * np.sin(2 * np.pi * weeks / 52)
    base = 0.004 * np.outer(np.exp(0.3 * (rng.random(people) < 0.5)), wave)
    dose = rng.choice(52, people, p=wave / wave.sum())
    at_risk = (weeks > dose[:, None]) & (weeks <= dose[:, None] + 6)
    history, events = rng.poisson(base / 2).mean(axis=0), rng.poisson(base * (1 + at_risk))
    estimates = []
    for end in np.round(np.arange(1, 13) * 52 / 12).astype(int):
        seen, window = events[:, :end], at_risk[:, :end]
        historical = Profile.poisson((seen * window).sum(), window.sum(axis=0) @ history[:end]).mle
        # A week is a day here; the rare second event of one person in one week is dropped.
        case, week = np.nonzero(seen)
        table = pl.DataFrame({"case": case, "start": 0, "end": int(end) - 1, "event": week, "exposure": dose[case]})
        estimates.append((historical, fit_case_series(table, (1, 6))["log_rr"].item()))
    return np.array(estimates, dtype=float).T


def accuracy_on_a_cdm(protocol: str, persons: int, seed: int) -> pl.DataFrame:
    """Tables 3 and 4: for each analysis at the last look, the error and coverage of the two estimators.

    `mse_common` is over the negative controls whose maximum-likelihood estimate is finite.
    """
    with TemporaryDirectory() as folder:
        simulate(Scenario(persons, seed), Path(folder) / "cdm.duckdb")
        results = evaluate_study(run_study(protocol, Path(folder) / "cdm.duckdb"))
    last = pl.col("look") == pl.col("look").max()
    finite = results.estimates.filter(last, "is_control", pl.col("log_rr").abs() < math.inf)
    common = finite.group_by("analysis").agg(
        mle=(pl.col("log_rr") ** 2).mean(), bayes_corrected=(pl.col("posterior_median") ** 2).mean()
    )
    chosen = (pl.col("estimator") == "mle") | (
        (pl.col("estimator") == "bayes_corrected") & (pl.col("prior_variance") == 4)
    )
    common = common.unpivot(index="analysis", variable_name="estimator", value_name="mse_common")
    return results["accuracy"].filter(last, chosen).join(common, on=["analysis", "estimator"])
