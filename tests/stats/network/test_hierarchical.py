import numpy as np
import pytest
from pytest import approx
from scipy import stats

from cdm_surveil.stats import NetworkPriors, Profile, correct_bias, fit_bias, fit_network
from cdm_surveil.stats.network.hierarchical import FULL, MODERATE, QUICK, Hierarchy
from cdm_surveil.stats.network.site_bias import SiteBias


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


def brute_force(kinds, copies, mus, taus):
    """The posterior masses of (mu, tau) on even grids, for so many `copies` of each kind of site, with priors of SD 1.

    A kind is an estimate and its controls' estimates, all with an SE of 0.1. Given gamma, all is then normal.
    """
    lambdas = np.linspace(-0.1, 0.7, 33)
    etas = np.arange(0.0125, 0.5, 0.025)
    mu, tau, shared, eta = np.meshgrid(mus, taus, lambdas, etas, indexing="ij", sparse=True)
    log_posterior = -(mu**2 + tau**2 + shared**2 + eta**2) / 2
    for (estimate, own), count in zip(kinds, copies, strict=True):
        likelihood = 0
        for gamma in np.arange(0.025, 3.5, 0.05):
            weight = np.exp(-(gamma**2) / 2)
            mean = shared
            variance = eta**2
            for control in own:
                total = variance + gamma**2 + 0.01
                weight = weight * np.exp(-((control - mean) ** 2) / total / 2) / np.sqrt(total)
                mean = mean + variance / total * (control - mean)
                variance = variance - variance**2 / total
            total = variance + gamma**2 + tau**2 + 0.01
            likelihood += weight / np.sqrt(total) * np.exp(-((estimate - mu - mean) ** 2) / total / 2)
        log_posterior = log_posterior + count * np.log(likelihood)
    masses = np.exp(log_posterior - log_posterior.max()).sum(axis=(2, 3))
    return masses / masses.sum()


@pytest.mark.slow
def test_thirty_sites_with_a_shared_bias_against_brute_force():
    kinds = [(0.9, [0.1, 0.3, 0.45, 0.2]), (0.55, [0.5, 0.25, 0.6, 0.4]), (1.1, [])]
    mus = np.arange(0.0125, 1, 0.025)
    taus = np.arange(0.0125, 0.75, 0.025)
    masses = brute_force(kinds, (10, 10, 10), mus, taus)
    outcomes = {str(i): Profile.normal(kinds[i % 3][0], 0.1) for i in range(30)}
    by_kind = [SiteBias.fit([Profile.normal(each, 0.1) for each in own], gamma_sd=1) for _, own in kinds]
    biases = {name: by_kind[int(name) % 3] for name in outcomes}
    for effort in (FULL, QUICK):
        fit = Hierarchy(outcomes, biases, NetworkPriors(1, 1, 1, 1, 1), effort)
        assert fit.converged
        for found, points, marginal in ((fit.mu, mus, masses.sum(axis=1)), (fit.tau, taus, masses.sum(axis=0))):
            below = [1 - found.probability_above(point + 0.0125) for point in points]
            assert below == approx(np.cumsum(marginal), abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("size", [12, 20])
def test_one_wild_site_among_thirty_is_put_down_to_its_own_bias(size):
    # With fewer controls than sites, it is likelier that this site's gamma is far past what its controls suggest than
    # that all the sites differ. The other 29 agree to well within their gamma of 0.1, so tau is under that.
    own = [Profile.normal(each, 0.02) for each in 0.1 * stats.norm.ppf((np.arange(size) + 0.5) / size)]
    outcomes = {str(i): Profile.normal(0.5 if i else 5.5, 0.02) for i in range(30)}
    fit = Hierarchy(outcomes, dict.fromkeys(outcomes, SiteBias.fit(own, gamma_sd=5)), NetworkPriors(), QUICK)
    assert fit.converged and fit.tau.interval()[1] < 0.1 and fit.mu.median == approx(0.5, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("expected", [0.5, 2000.0])
def test_thirty_sites_with_few_controls_converge(expected):
    rng = np.random.default_rng(1)
    counts = rng.poisson(expected * np.exp(rng.normal(0.7, 0.15, 30)))
    outcomes = {str(i): Profile.poisson(count, expected) for i, count in enumerate(counts)}
    biases = {name: SiteBias.fit(controls(int(name), 0.2, size=int(name) % 6), gamma_sd=5) for name in outcomes}
    fit = Hierarchy(outcomes, biases, NetworkPriors(), QUICK)
    low, high = fit.mu.interval()
    assert fit.converged and low < 0.5 < high


def test_a_fit_that_priors_force_off_the_lattice_of_a_bias_has_not_converged():
    # The effect cannot move, so the bias would have to lie hundreds of SDs from where the controls put it.
    priors = NetworkPriors(mu_sd=0.001, tau_sd=0.001, gamma_sd=0.001)
    biases = {"only": SiteBias.fit([Profile.normal(0, 0.01)] * 5, priors.gamma_sd)}
    assert not Hierarchy({"only": Profile.normal(3, 0.01)}, biases, priors, QUICK).converged


@pytest.mark.slow
def test_a_fit_that_the_finest_rule_cannot_resolve_has_not_converged():
    # With no controls, lambda is as wide as its prior, while the outcomes fix mu + lambda to within 0.01.
    priors = NetworkPriors(tau_sd=0.001, eta_sd=0.001, gamma_sd=0.001)
    biases = dict.fromkeys("ab", SiteBias.fit([], priors.gamma_sd))
    assert not Hierarchy(dict.fromkeys("ab", Profile.normal(1, 0.01)), biases, priors, QUICK).converged


@pytest.mark.slow
def test_no_order_or_naming_of_sites_changes_the_answer():
    counts = 3, 9, 0, 40, 5, 12
    sites = [(Profile.poisson(count, 4.0), controls(count, 0.1 * i, size=4 * i)) for i, count in enumerate(counts)]

    def summary(names):
        fit = fit_network(dict(sorted(zip(names, sites, strict=True))))
        found = fit.mu, fit.tau, fit.new_site, *(each[name] for name in names for each in (fit.sites, fit.site_biases))
        return [fit.effective_draws, *(value for each in found for value in (each.median, *each.interval()))]

    assert summary("abcdef") == summary("abcdef")
    assert summary("fcaebd") == approx(summary("abcdef"), abs=1e-9)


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
    subtracted = {
        s: SiteBias.fit([left_out, *controls(i, 0.2)], priors.gamma_sd).without(0) for i, s in enumerate("abc")
    }
    refitted = {s: SiteBias.fit(controls(i, 0.2), priors.gamma_sd) for i, s in enumerate("abc")}
    quick, full = Hierarchy(outcomes, subtracted, priors, QUICK), Hierarchy(outcomes, refitted, priors, FULL)
    assert quick.mu.p1 == approx(full.mu.p1, abs=0.005)


@pytest.mark.parametrize("counts", [(0, 1, 0), (2, 5, 1, 0, 3), (30, 22, 41, 28), (3000, 2500, 3300, 10)])
def test_moderate_effort_is_close_to_full(counts):
    priors, outcomes = NetworkPriors(), {str(i): Profile.poisson(n, 0.5 + n / 1.6) for i, n in enumerate(counts)}
    sites = {name: SiteBias.fit(controls(int(name), 0.2), priors.gamma_sd) for name in outcomes}
    moderate, full = (Hierarchy(outcomes, sites, priors, effort) for effort in (MODERATE, FULL))
    assert moderate.mu.p1 == approx(full.mu.p1, abs=0.005)
    for one, other in ((moderate.mu, full.mu), (moderate.site("0")[0], full.site("0")[0])):
        assert one.interval() == approx(other.interval(), abs=0.03 * np.ptp(other.interval()))
