import numpy as np
from pytest import approx

from cdm_surveil.stats import Profile
from cdm_surveil.stats.bias.posterior_grid import PosteriorGrid, Priors
from cdm_surveil.stats.network.site_bias import SiteBias, shared_rule


def test_the_rules_give_the_moments_of_the_priors_where_there_are_no_controls():
    grid = PosteriorGrid.fit([], Priors(mean_sd=0.4, sd_scale=0.3))
    shared = shared_rule(grid, np.full(len(grid.sds), 20.0))
    for masses in (shared.masses, shared.coarse_masses):
        assert (masses @ shared.lambdas**2, masses @ shared.etas**2) == approx((0.4**2, 0.3**2), rel=1e-3)
    rule = SiteBias.fit([], gamma_sd=0.2).rule(shared, shared.masses, step=0.2)
    second_moment = shared.masses @ rule.weights @ rule.deltas**2
    coarse_moment = shared.masses @ rule.coarse_weights @ rule.deltas[::2] ** 2
    assert (second_moment, coarse_moment) == approx((0.4**2 + 0.3**2, 0.4**2 + 0.3**2), rel=1e-3)
    assert rule.chances @ rule.gammas**2 == approx(0.2**2, rel=1e-3)


def test_a_sites_delta_is_shrunk_towards_lambda_by_the_precisions():
    bias = SiteBias.fit([Profile.normal(0.5, 0.2)] * 4, gamma_sd=0.001)
    grid = PosteriorGrid.fit([bias.delta], Priors(mean_sd=0.4, sd_scale=0.3))
    shared = shared_rule(grid, np.full(len(grid.sds), 3.0))
    rule = bias.rule(shared, shared.masses, step=0.2)
    precision = shared.etas**-2
    expected = (shared.lambdas * precision + 0.5 * 100) / (precision + 100)
    assert rule.weights @ rule.deltas == approx(expected, abs=1e-3)
