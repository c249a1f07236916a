"""Schuemie et al. 2023, section 6: four rules in 12 scenarios, with the predictive rule beside them."""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np
from joblib import Parallel, delayed

from cdm_surveil.stats import (
    Boundary,
    NormalBias,
    PredictiveBias,
    Profile,
    binomial_boundary,
    calibrate,
    fit_bias,
    fit_null,
    poisson_boundary,
)

RULES = ("p", "MaxSPRT", "calibrated p", "fitted", "predictive")
BIASES = ((0.0, 0.0), (0.0, 0.2), (0.2, 0.2))
_LOOKS, _EXPECTED_A_LOOK, _CASES_A_LOOK, _Z = 10, 2.31, 10, 8.75
# The paper's 200 outcomes, then null outcomes that play no part in the fit.
_TRUE_RR = np.repeat([1, 1.5, 2, 4, 1], [50, 50, 50, 50, 200])


@dataclass(frozen=True)
class Scenario:
    design: str
    scale: int
    bias: tuple[float, float]


SCENARIOS = [Scenario(*choice) for choice in product(("Historical comparator", "SCCS"), (1, 10), BIASES)]


def one_repeat(scenario: Scenario, seed: list[int]) -> np.ndarray:
    """Shape (rules, 3): type 1 error on fresh null outcomes, type 1 error on the controls, and type 2 error."""
    rng = np.random.default_rng(seed)
    rr = _TRUE_RR * np.exp(rng.normal(*scenario.bias, len(_TRUE_RR)))
    poisson = scenario.design != "SCCS"
    size = scenario.scale * (_EXPECTED_A_LOOK if poisson else _CASES_A_LOOK)
    shape = _LOOKS, len(rr)
    counts = (rng.poisson(size * rr, shape) if poisson else rng.binomial(int(size), rr / (rr + _Z), shape)).cumsum(
        axis=0
    )

    def boundary(bias: NormalBias | PredictiveBias | None) -> Boundary:
        return (
            poisson_boundary([size] * _LOOKS, bias=bias)
            if poisson
            else binomial_boundary([size] * _LOOKS, _Z, bias=bias)
        )

    plain, signalled = boundary(None), np.zeros((len(RULES), len(rr)), dtype=bool)
    for look, observed in enumerate(counts):
        total = size * (look + 1)
        distinct, index = np.unique(observed, return_inverse=True)
        profiles = [Profile.poisson(k, total) if poisson else Profile.binomial(k, total - k, _Z) for k in distinct]
        controls = [profiles[i] for i in index[:50]]
        null = fit_null(controls)
        for rule, fitted in ((0, NormalBias(0, 0)), (2, null)):
            signalled[rule] |= np.array([calibrate(profile, fitted).p_upper < 0.05 for profile in profiles])[index]
        for rule, line in ((1, plain), (3, boundary(null)), (4, boundary(fit_bias(controls)))):
            signalled[rule] |= observed >= line.counts[look]
    return np.column_stack([signalled[:, 200:].mean(1), signalled[:, :50].mean(1), 1 - signalled[:, 50:200].mean(1)])


def simulate(scenario: Scenario, repeats: int, seed: int, jobs: int = -1) -> tuple[np.ndarray, np.ndarray]:
    """The mean of `one_repeat`, and its standard error."""
    number = SCENARIOS.index(scenario)
    runs = np.array(Parallel(jobs)(delayed(one_repeat)(scenario, [seed, number, repeat]) for repeat in range(repeats)))
    return runs.mean(axis=0), runs.std(axis=0, ddof=1) / math.sqrt(repeats)
