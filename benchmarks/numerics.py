"""The statistics' speed, each against its baseline in the same run: python -m benchmarks.numerics"""

import math
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from lifelines import CoxPHFitter

from cdm_surveil.decide.calibration import leave_one_out
from cdm_surveil.stats import NormalBias, Profile, fit_network, plan, poisson_boundary

RNG = np.random.default_rng(1)


def seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """The median time, after one call that loads the compiled kernels."""
    work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def simulated_critical_value(increments: np.ndarray, bias: NormalBias, draws: int = 1_000_000) -> float:
    rate = np.exp(RNG.normal(bias.mean, bias.sd, (draws, 1)))
    observed, expected = RNG.poisson(rate * increments).cumsum(axis=1), increments.cumsum()
    llr = np.where(observed > expected, observed * np.log(np.maximum(observed, 1) / expected) - observed + expected, 0)
    return float(np.quantile(llr.max(axis=1), 0.95, method="inverted_cdf"))


def controls(count: int = 93, median: float = 20) -> list[Profile]:
    expected = median * np.exp(RNG.normal(0, 1.4, count))
    return list(map(Profile.poisson, RNG.poisson(expected * np.exp(RNG.normal(0.2, 0.2, count))), expected))


def main() -> None:
    bias, ratios = NormalBias(0.2, 0.2), []
    for total in (8.5, 23, 231):
        increments = np.full(10, total / 10)
        exact = seconds(partial(poisson_boundary, increments, bias=bias), 301)
        simulation = seconds(partial(simulated_critical_value, increments, bias), 3)
        ratios.append(simulation / exact)
        print(
            f"Calibrated boundary, {total} events: {1e3 * exact:.3f} ms; simulation {simulation:.2f} s; "
            f"{ratios[-1]:,.0f} times"
        )
    print(f"  geometric mean: {math.prod(ratios) ** (1 / 3):,.0f} times")

    follow_up, exposed = RNG.exponential(1, 100_000), RNG.random(100_000) < 0.5
    people = pd.DataFrame({"time": np.minimum(follow_up, 0.05), "event": follow_up < 0.05, "exposed": exposed})
    ours = seconds(lambda: Profile.cox(people.time, people.event, people.exposed).interval())
    theirs = seconds(lambda: CoxPHFitter().fit(people, "time", "event"), 3)
    print(
        f"Cox, 100,000 people, {people.event.sum():,} events: {1e3 * ours:.1f} ms; lifelines {theirs:.2f} s; "
        f"{theirs / ours:,.0f} times"
    )

    sites = {site: (Profile.poisson(30, 20), controls(83, 100)) for site in "ABCDE"}
    for name, work in {
        "Boundary, 100,000 events in 10 looks": partial(poisson_boundary, [10_000] * 10),
        "The same with bias": partial(poisson_boundary, [10_000] * 10, bias=bias),
        "Boundary, 500 looks of 2 events": partial(poisson_boundary, [2] * 500),
        "The same with bias ": partial(poisson_boundary, [2] * 500, bias=bias),
        "Boundary, 100,000 events in 500 looks": partial(poisson_boundary, [200] * 500),
        "93 leave-one-out nulls and predictives": partial(leave_one_out, controls(), None),
        "The same with a t bias": partial(leave_one_out, controls(), 4),
        "Plan, binomial, 380 events": partial(plan, "binomial", 380, z=2, rr=1.5),
        "Plan, Poisson, 24 looks": partial(plan, "poisson", 240, looks=24),
        "Network, 5 sites of 83 controls": partial(fit_network, sites),
        "--help": partial(subprocess.run, [sys.executable, "-m", "cdm_surveil", "--help"], capture_output=True),
    }.items():
        print(f"{name.strip()}: {seconds(work, 3):.3f} s")


if __name__ == "__main__":
    main()
