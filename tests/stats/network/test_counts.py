import numpy as np
import pytest
from pytest import approx
from scipy.special import expit

from cdm_surveil.stats import Profile, pool_profiles
from cdm_surveil.stats.network import counts


def stored(profile):
    return Profile.from_grid(*profile.grid())


@pytest.mark.parametrize("observed", [0, 1, 4, 300, 50_000])
def test_a_poisson_count_and_its_variance(observed):
    profile = stored(Profile.poisson(observed, 0.7 * observed + 0.02))
    assert counts.exposed_events(profile) == approx(observed, rel=0.01)
    assert counts.null_variance(profile) == approx(0.7 * observed + 0.02, rel=0.01)


@pytest.mark.parametrize(("exposed", "others"), [(0, 1), (1, 0), (4, 0), (0, 4), (3, 2), (2, 900), (900, 2)])
@pytest.mark.parametrize("z", [0.2, 12, 5000])
def test_both_counts_of_a_conditional_likelihood(exposed, others, z):
    profile = stored(Profile.binomial(exposed, others, z))
    assert (counts.exposed_events(profile), counts.unexposed_events(profile)) == (exposed, others)


@pytest.mark.parametrize("events", [1, 2, 5, 40, 300])
def test_the_chances_give_the_true_null_distribution_of_a_pool(events):
    rng = np.random.default_rng(events)
    chances = expit(rng.choice([-5, -2.5, 0], events) + rng.normal(0, 0.3, events))
    sites = [part for part in np.array_split(chances, 3) if len(part)]
    pool = pool_profiles([stored(Profile.conditional(1, part)) for part in sites])

    def distribution(values):
        masses = np.ones(1)
        for chance in values:
            masses = np.convolve(masses, [1 - chance, chance])
        return masses

    expected = distribution(chances)
    tails = [
        np.cumsum(m[::-1]) for m in (distribution(counts.null_chances(pool, len(sites), events, events)), expected)
    ]
    assert tails[0][tails[1] > 1e-5] == approx(tails[1][tails[1] > 1e-5], rel=0.03)


@pytest.mark.parametrize("size", [0.05, 3, 20_000])
def test_the_pool_is_the_likelihood_of_the_total(size):
    rng = np.random.default_rng(1)
    expected = size * rng.uniform(0.1, 2, 10)
    observed = rng.poisson(1.5 * expected)
    pool = pool_profiles([stored(Profile.poisson(*site)) for site in zip(observed, expected, strict=True)])
    total = Profile.poisson(observed.sum(), expected.sum())
    # Each of the ten stored profiles is within about 1e-4 of its likelihood.
    assert (pool.mle, *pool.interval()) == approx((total.mle, *total.interval()), abs=1e-3)
    assert pool.llr == approx(total.llr, rel=1e-6, abs=1e-3)


@pytest.mark.parametrize(("observed", "expected"), [(5_000, 50), (25_000, 500), (0, 9_000), (3, 2)])
def test_the_null_variance_of_a_stored_profile_holds_under_any_effect(observed, expected):
    assert counts.null_variance(stored(Profile.poisson(observed, expected))) == approx(expected, rel=0.01)
