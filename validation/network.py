"""Networks: five simulated sites through `run`, `export` and `network`, as in docs/network.md; and real profiles."""

import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed

from cdm_surveil import InputWarning, export_study, pool_network, read_profiles, run_study
from cdm_surveil.simulate import Effect, Scenario, simulate
from cdm_surveil.stats import correct_bias, fit_bias, fit_network, pool_profiles

# People by yearly drift. A rising rate was lower in 2009, so these sizes give each site about 3 expected events.
DRIFTS = {-0.2: 30_000, -0.1: 45_000, 0.0: 65_000, 0.1: 100_000, 0.2: 150_000}
TRUE_RR = 2.0


class Findings(NamedTuple):
    """Counts over networks: those in which each site alone, the pool and the hierarchical model found the effect; and
    the pooled controls with an alert, of those tested."""

    sites: list[int]
    pool: int
    hierarchical: int
    false_alerts: int
    controls: int


def one_network(seed: int) -> list[int]:
    """One network's counts, in the order of `Findings`."""
    alone = []
    with TemporaryDirectory() as name:
        folder = Path(name)
        for site, (drift, persons) in enumerate(DRIFTS.items()):
            effects = (Effect("h1n1", "myocarditis", TRUE_RR),)
            simulate(Scenario(persons, 10 * seed + site, effects=effects, drift=drift), folder / f"{site}.duckdb")
            results = run_study("network-demo", folder / f"{site}.duckdb", jobs=1)
            alone.append("planted" in results.alerts()["outcome"])
            export_study(results, folder / f"{site}.zip")
        pooled = pool_network(sorted(folder.glob("*.zip")), controls="none", jobs=1)
    planted = pooled["network"].filter(outcome="planted", analysis=pooled.protocol.primary.id)
    controls = pooled.false_signals().row(0, named=True)
    return [*alone, planted["alert"].any(), planted["bayes_signal"].any(), controls["alert"], controls["controls"]]


def detection(seeds: int, seed: int, jobs: int = -1) -> Findings:
    counts = np.sum(Parallel(jobs)(delayed(one_network)(1000 * seed + n) for n in range(seeds)), axis=0).tolist()
    return Findings(counts[: len(DRIFTS)], *counts[len(DRIFTS) :])


def legend(path: Path) -> tuple[int, int, int]:
    """Real profiles' controls; and those with P1 above 0.95 when pooled and then calibrated, and in the hierarchical
    model. Each is judged against the others."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        profiles = {
            (ids["outcome_id"], ids["database"]): profile
            for key, profile in read_profiles(path).items()
            if (ids := dict(key))["role"] == "control"
        }
    controls, pooled, hierarchical = sorted({outcome for outcome, _ in profiles}), 0, 0
    for control in controls:
        sites = {site: profile for (outcome, site), profile in profiles.items() if outcome == control}
        others = [{s: profiles[c, s] for s in sites if (c, s) in profiles} for c in controls if c != control]
        bias = fit_bias(pool_profiles(other.values()) for other in others)
        pooled += correct_bias(pool_profiles(sites.values()), bias).p1 > 0.95
        by_site = {site: (own, [other[site] for other in others if site in other]) for site, own in sites.items()}
        hierarchical += fit_network(by_site).mu.p1 > 0.95
    return len(controls), pooled, hierarchical
