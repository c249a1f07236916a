"""Marginal likelihoods along a row of means, against one integral at each."""

import numpy as np
import pytest
from pytest import approx

from cdm_surveil.stats import Profile
from cdm_surveil.stats.bias.marginal import marginals, marginals_by_row, scale_mixture
from cdm_surveil.stats.likelihood.stacked import stack_curves

PROFILES = [
    *(Profile.poisson(observed, expected) for observed, expected in ((0, 0.01), (0, 40), (1, 0.2), (5, 9), (9e4, 8e4))),
    Profile.binomial(4, 0, 3),
    Profile.from_grid([-2, -0.1, 0.05, 0.2, 3], [-9, -0.3, 0, -0.1, -20]),
]


@pytest.mark.parametrize("df", [None, 4])
@pytest.mark.parametrize("reach", [0.01, 0.4, 3, 12])
def test_interpolated_rows_equal_the_integrals(df, reach):
    curves, mixture, sds = stack_curves(PROFILES), scale_mixture(df), np.array([0, 0.002, 0.05, 0.3, 2, 9])
    means = np.tile(0.1 + reach * np.sinh(np.linspace(-1, 1.2, 15)), (len(sds), 1))
    found = marginals_by_row(curves, mixture, means, sds, 5e-5)
    each = marginals(curves, mixture, means.ravel(), np.repeat(sds, 15)).reshape(found.shape)
    # The integrals read a profile's table, which has an error of its own. So the exact likelihood settles a dispute.
    normal, weights = np.polynomial.hermite_e.hermegauss(40)
    for i, row, node in np.argwhere(~np.isclose(found, each, atol=5e-5, rtol=1e-6)):
        betas = means[row, node] + sds[row] * np.outer(mixture[:, 0], normal)
        exact = np.log(np.exp(mixture[:, 1]) @ np.exp(PROFILES[i].log_likelihood(betas)) @ weights / weights.sum())
        assert found[i, row, node] == approx(exact, abs=5e-5)
