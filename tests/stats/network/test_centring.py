"""A site's bias, and each outcome's departure from the controls, against sums done by hand or by brute force."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from cdm_surveil.stats import NormalBias, Profile, fit_bias
from cdm_surveil.stats.bias.bayes import moved_bias
from cdm_surveil.stats.network.centring import SiteCentre, departures, site_centre, site_terms

CONTROLS = 10


def known(mean, spread=0.0):
    return SiteCentre(mean=mean, variance=0.0, spread=spread)


def departure(biases, of_outcome, of_controls):
    """The offset and extra variance of an outcome with these sizes at the sites."""
    terms = [
        site_terms(bias, np.array([outcome] + [control] * CONTROLS, dtype=float))
        for bias, outcome, control in zip(biases, of_outcome, of_controls, strict=True)
    ]
    found = departures(sum(terms), np.arange(1 + CONTROLS) > 0)
    assert not found.offsets[1:].any() and not found.extra_variances[1:].any()
    return found.offsets[0], found.extra_variances[0]


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 30])
def test_a_sites_bias_is_the_posterior_that_brute_force_gives(size):
    rng = np.random.default_rng(size)
    counts = rng.poisson(size * np.exp(rng.normal(0.4, 0.3, 30)))
    biases = np.arange(-4, 5, 0.01)
    means = np.arange(-0.5, 1.5, 0.02)
    spreads = np.arange(0.02, 1.2, 0.02)
    likelihoods = stats.poisson.pmf(counts, size * np.exp(biases)[:, None])
    densities = stats.norm.pdf(biases, means[:, None, None], spreads[:, None])
    posterior = np.prod(densities @ likelihoods, axis=2)
    posterior *= np.outer(stats.norm.pdf(means, 0, 2), stats.norm.pdf(spreads, 0, 0.25))
    posterior /= posterior.sum()
    mean = posterior.sum(axis=1) @ means
    variance = posterior.sum(axis=1) @ (means - mean) ** 2

    found = site_centre([Profile.poisson(count, size) for count in counts])
    assert found.mean == approx(mean, abs=0.1 * math.sqrt(variance))
    assert found.spread == approx(math.sqrt(posterior.sum(axis=0) @ spreads**2), rel=0.05)
    # It is taken at no bias, where these controls expect up to exp(0.4) times fewer events.
    assert 0.95 * variance < found.variance < 1.5 * variance


@pytest.mark.parametrize("controls", [[], [Profile.flat()] * 9, [Profile.poisson(250, 50.0)] * 4])
def test_a_site_with_too_few_controls_has_the_networks_bias_and_all_the_doubt(controls):
    offset, extra_variance = departure([site_centre(controls), known(0.7)], [20, 0], [0, 10])
    assert offset == approx(0, abs=1e-6) and extra_variance == approx(0.5**2 + 0.25**2, rel=1e-5)


@pytest.mark.parametrize(
    "controls",
    [
        [Profile.poisson(0, 0.05)] * 20,
        [Profile.poisson(1, 0.002)] + [Profile.poisson(0, 0.002)] * 9,
        [Profile.binomial(1, 0, z=1.5)] * 5,
    ],
    ids=["no events", "one event in 0.02", "all exposed"],
)
def test_sparse_controls_give_the_exact_posterior_mean_within_half_of_the_added_sd(controls):
    biases = np.arange(-4, 4, 0.01)
    posterior = stats.norm.pdf(biases, 0, 0.5) * np.exp(sum(control.log_likelihood(biases) for control in controls))
    offset, extra_variance = departure([site_centre(controls), known(0.0)], [20, 0], [0, 10])
    assert offset == approx(np.average(biases, weights=posterior), abs=math.sqrt(extra_variance) / 2)


def test_the_offset_is_the_ratio_of_the_counts_that_the_biases_lead_to():
    offset, extra_variance = departure([known(math.log(2)), known(0.0)], [16, 4], [1, 19])
    assert offset == approx(math.log((32 + 4) / (2 + 19))) and extra_variance == 0


def test_an_outcome_from_one_of_ten_sites_has_the_spread_that_the_controls_average_out():
    offset, extra_variance = departure([known(0.3, spread=0.2)] * 10, [20] + [0] * 9, [5] * 10)
    assert offset == 0 and extra_variance == approx(0.2**2 - 0.2**2 / 10)


def test_nothing_changes_where_the_shares_agree_or_there_is_nothing_to_go_by():
    biases = [SiteCentre(0.8, 0.3, 0.4), SiteCentre(-0.2, 0.001, 0.1)]
    assert departure(biases, [0.01, 0.09], [100, 900]) == (0, 0)
    assert departure(biases[:1], [3], [40]) == (0, 0)
    assert departure(biases, [0, 0], [1, 9]) == (0, 0)
    assert departure(biases, [9, 1], [0, 0]) == (0, 0)


def test_sums_that_are_rounded_to_a_millionth_stay_finite():
    sizes = np.append(np.geomspace(1e-8, 1e5, 200), [5.0] * CONTROLS)
    biases = [SiteCentre(-3.0, 0.001, 0.1), SiteCentre(-2.0, 0.1, 0.3)]
    terms = [site_terms(biases[0], sizes), site_terms(biases[1], np.minimum(sizes, 5.0) / 10)]
    calibrates = np.arange(len(sizes)) >= 200
    rounded = np.array(departures(sum(each.round(6) for each in terms), calibrates))
    exact = np.array(departures(sum(terms), calibrates))
    assert np.isfinite(rounded).all()
    assert rounded[:, sizes > 0.5] == approx(exact[:, sizes > 0.5], abs=1e-3)


@pytest.mark.parametrize("sd", [0.0, 0.02, 0.6])
def test_a_moved_bias_is_the_sum_of_the_two(sd):
    bias = fit_bias([Profile.poisson(count, 10.0) for count in (9, 14, 12, 18, 11, 7, 16, 13)], df=4)
    moved = moved_bias(bias, NormalBias(0.3, sd))
    extras = 0.3 + sd * stats.norm.ppf((np.arange(400) + 0.5) / 400)
    for point in (0.0, 0.6, 1.5):
        right = np.mean([bias.probability_above(point - extra) for extra in extras])
        assert moved.probability_above(point) == approx(right, abs=2e-4)
