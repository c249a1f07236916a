"""Five simulated sites with different biases, through `run`, `export` and `network`, as in docs/network.md."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from joblib import Parallel, delayed

from cdm_surveil import export_study, pool_network, run_study
from cdm_surveil.simulate import Effect, Scenario, simulate

# People by yearly drift. A rising rate was lower in 2009, so these sizes give each site about 3 expected events.
DRIFTS = {-0.2: 30_000, -0.1: 45_000, 0.0: 65_000, 0.1: 100_000, 0.2: 150_000}
TRUE_RR = 2.0


def one_network(seed: int) -> list[bool]:
    """Whether the Bayesian rule finds the planted effect at each site, and in the pool; then whether the pool flags
    the outcome with no effect."""
    found = []
    with TemporaryDirectory() as name:
        folder = Path(name)
        for site, (drift, persons) in enumerate(DRIFTS.items()):
            effects = (Effect("h1n1", "myocarditis", TRUE_RR),)
            simulate(Scenario(persons, 10 * seed + site, effects=effects, drift=drift), folder / f"{site}.duckdb")
            results = run_study("network-demo", folder / f"{site}.duckdb", jobs=1)
            found.append(bool(results.latest().filter(outcome="planted")["bayes_signal"].item()))
            export_study(results, folder / f"{site}.zip")
        pooled = pool_network(sorted(folder.glob("*.zip")), controls="none", jobs=1)["network"]
    return [*found, *(bool(pooled.filter(outcome=name)["bayes_signal"].any()) for name in ("planted", "unaffected"))]


def detection(seeds: int, seed: int, jobs: int = -1) -> np.ndarray:
    """`one_network`'s results as counts over seeds."""
    return np.sum(Parallel(jobs)(delayed(one_network)(1000 * seed + n) for n in range(seeds)), axis=0)
