import numpy as np
import pytest
from pytest import approx
from scipy import stats

from cdm_surveil.stats import NetworkPriors, Profile, correct_bias, fit_bias, fit_network
from cdm_surveil.stats.network.hierarchical import FULL, MODERATE, QUICK, Hierarchy, SiteBias


def controls(seed, mean, size=40):
    rng = np.random.default_rng(seed)
    return [Profile.poisson(rng.poisson(15 * np.exp(rng.normal(mean, 0.15))), 15.0) for _ in range(size)]


@pytest.mark.long
def test_against_plain_monte_carlo_from_the_priors():
    # With tight priors and few data, weighting draws from the prior by the likelihood is good enough to check by.
    data = {"a": ((9, 3.0), [(5, 3.0), (3, 2.0)]), "b": ((0, 1.5), [(1, 2.0)]), "c": ((4, 1.0), [])}
    rng, draws = np.random.default_rng(1), 8_000_000
    mu, tau, shared, eta = (sd * rng.normal(size=draws) for sd in (1, 0.5, 0.4, 0.3))
    weights, effects = np.ones(draws), {}
    for name, ((observed, expected), own) in data.items():
        delta, gamma, effects[name] = (
            rng.normal(shared, abs(eta)),
            abs(rng.normal(0, 0.3, draws)),
            rng.normal(mu, abs(tau)),
        )
        weights *= stats.poisson.pmf(observed, expected * np.exp(effects[name] + rng.normal(delta, gamma)))
        for count, size in own:
            weights *= stats.poisson.pmf(count, size * np.exp(rng.normal(delta, gamma)))
    sites = {
        name: (Profile.poisson(*outcome), [Profile.poisson(*c) for c in own]) for name, (outcome, own) in data.items()
    }
    fit = fit_network(sites, NetworkPriors(1, 0.5, 0.4, 0.3, 0.3))
    new = rng.normal(mu, abs(tau))
    for found, values in [
        (fit.mu, mu),
        (fit.tau, abs(tau)),
        (fit.new_site, new),
        *((fit.sites[s], effects[s]) for s in data),
    ]:
        expected = np.quantile(values, [0.025, 0.5, 0.975], weights=weights, method="inverted_cdf")
        assert (found.interval()[0], found.median, found.interval()[1]) == approx(expected, abs=0.03)


def test_the_answer_is_the_same_every_time_and_in_any_order():
    sites = {name: (Profile.poisson(n, 4.0), controls(n, 0.1 * n)) for name, n in (("x", 3), ("y", 9), ("z", 0))}
    one, other = fit_network(sites), fit_network(dict(reversed(sites.items())))
    assert (one.mu.median, one.sites["z"].interval()) == (other.mu.median, other.sites["z"].interval())


def test_one_site_alone_agrees_with_its_own_correction():
    outcome, own = Profile.poisson(30, 10.0), controls(1, 0.3)
    alone, pooled = (
        correct_bias(outcome, fit_bias(own), prior_sd=5),
        fit_network({"only": (outcome, own)}).sites["only"],
    )
    assert (pooled.median, *pooled.interval()) == approx((alone.median, *alone.interval()), abs=0.02)


def test_any_kind_of_profile_and_a_site_with_nothing():
    points = np.linspace(-2.3, 2.3, 41)
    grid = Profile.from_grid(points, -((points - 1) ** 2) / 0.08)
    outcomes = [Profile.normal(1, 0.001), Profile.binomial(27, 10, 1), grid, Profile.flat(), Profile.binomial(3, 0, 1)]
    fit = fit_network({str(i): (outcome, controls(i, 0.3) if i != 3 else []) for i, outcome in enumerate(outcomes)})
    assert (
        fit.converged and fit.mu.median == approx(0.7, abs=0.15) and fit.site_biases["0"].median == approx(0.3, abs=0.1)
    )
    assert fit.sites["3"].interval() == approx(fit.new_site.interval(), abs=0.25)


@pytest.mark.parametrize("left_out", [Profile.poisson(20, 15.0), Profile.poisson(300, 15.0)])
def test_leaving_a_control_out_equals_never_having_it(left_out):
    priors, outcomes = NetworkPriors(), dict.fromkeys("abc", Profile.poisson(30, 15.0))
    subtracted = {s: SiteBias.fit([left_out, *controls(i, 0.2)], priors).without(0) for i, s in enumerate("abc")}
    refitted = {s: SiteBias.fit(controls(i, 0.2), priors) for i, s in enumerate("abc")}
    quick, full = Hierarchy(outcomes, subtracted, priors, QUICK), Hierarchy(outcomes, refitted, priors, FULL)
    assert quick.mu.p1 == approx(full.mu.p1, abs=0.005)


@pytest.mark.parametrize("counts", [(0, 1, 0), (2, 5, 1, 0, 3), (30, 22, 41, 28), (3000, 2500, 3300, 10)])
def test_moderate_effort_is_close_to_full(counts):
    priors, outcomes = NetworkPriors(), {str(i): Profile.poisson(n, 0.5 + n / 1.6) for i, n in enumerate(counts)}
    sites = {name: SiteBias.fit(controls(int(name), 0.2), priors) for name in outcomes}
    moderate, full = (Hierarchy(outcomes, sites, priors, effort) for effort in (MODERATE, FULL))
    assert moderate.mu.p1 == approx(full.mu.p1, abs=0.005)
    for one, other in ((moderate.mu, full.mu), (moderate.site("0")[0], full.site("0")[0])):
        assert one.interval() == approx(other.interval(), abs=0.03 * np.ptp(other.interval()))
