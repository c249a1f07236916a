import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import optimize, stats

from cdm_surveil.stats import Profile, WaldSprt, pool_profiles

DROP = stats.chi2.ppf(0.95, 1) / 2


@pytest.mark.parametrize(("observed", "expected"), [(1, 1e-5), (7, 1.9), (3, 40), (10**6, 999_000), (40, 0.002)])
def test_poisson_against_scipy(observed, expected):
    profile = Profile.poisson(observed, expected)

    def fall(beta):
        return stats.poisson.logpmf(observed, expected * math.exp(beta)) - stats.poisson.logpmf(observed, observed)

    assert profile.mle == approx(math.log(observed / expected), abs=1e-9)
    assert profile.llr == approx(-fall(0) * (observed > expected), abs=1e-6)
    assert [fall(end) for end in profile.interval()] == approx([-DROP] * 2, abs=1e-6)


@pytest.mark.parametrize(
    ("cases", "controls", "llr", "rr"), [(66, 83, 3.85, 1.59), (87, 172, 0.0, 1.01), (29, 27, 4.03, 2.15)]
)
def test_nieminen_2017_table_4_4(cases, controls, llr, rr):
    profile = Profile.binomial(cases, controls, z=2)
    assert (profile.llr, math.exp(profile.mle)) == approx((llr, rr), abs=0.005)


def test_no_events_and_all_events_are_information():
    none, every = Profile.poisson(0, 3.0), Profile.binomial(4, 0, z=3)
    assert (none.mle, none.llr, none.interval()) == (-math.inf, 0, (-math.inf, approx(math.log(DROP / 3))))
    assert (every.mle, every.llr, every.interval()[1]) == (math.inf, approx(4 * math.log(4)), math.inf)
    assert 4 * math.log(1 + 3 * math.exp(-every.interval()[0])) == approx(DROP)
    assert not Profile.poisson(2, 0).informative and not Profile.binomial(0, 0, 1).informative


def test_a_grid_continues_a_falling_end_and_flattens_a_rising_one():
    profile = Profile.from_grid([1, -1, 0], [103, 100, 102])
    assert profile.log_likelihood([-2, 0.5, 9]) == approx([-5, -0.5, 0])
    assert (profile.mle, profile.llr) == (math.inf, 1)


def test_a_grid_with_derivatives_peaks_between_its_points():
    points = np.array([-2.0, 0.0, 2.0])
    profile = Profile.from_grid(points, -((points - 0.7) ** 2), -2 * (points - 0.7))
    assert (profile.mle, profile.llr) == approx((0.7, 0.49))


@given(st.integers(0, 2000), st.integers(0, 2000), st.floats(-9, 9), st.floats(-2, 2), st.booleans())
def test_a_stored_or_shifted_profile_is_the_same_likelihood(observed, others, log_size, shift, poisson):
    size = math.exp(log_size)
    profile = Profile.poisson(observed, size) if poisson else Profile.binomial(observed, others + (observed == 0), size)
    stored = Profile.from_grid(*profile.grid())
    assert stored.mle == approx(profile.mle, abs=1e-6)
    assert stored.interval() == approx(profile.interval(), abs=1e-3)
    assert stored.llr == approx(profile.llr, rel=1e-6, abs=1e-6) or profile.llr > 3000
    for version in (profile, stored):
        assert version.shift(shift).interval() == approx(np.add(profile.interval(), shift), abs=1e-3)


def test_a_fixed_effect_pool_of_poisson_counts_is_the_profile_of_their_sums():
    parts = [(0, 0.7), (7, 1.9), (12, 9.0)]
    pooled, summed = (
        pool_profiles([*(Profile.poisson(*part) for part in parts), Profile.flat()]),
        Profile.poisson(19, 11.6),
    )
    assert (pooled.mle, pooled.llr, *pooled.interval()) == approx(
        (summed.mle, summed.llr, *summed.interval()), abs=1e-3
    )


def test_cox_with_ties_is_breslows():
    rng = np.random.default_rng(1)
    time, event, exposed = rng.integers(1, 8, 90), rng.random(90) < 0.6, rng.random(90) < 0.4

    def negative(beta):
        return -sum(
            beta * exposed[i] - np.log(np.exp(beta * exposed[time >= time[i]]).sum()) for i in np.flatnonzero(event)
        )

    assert Profile.cox(time, event, exposed).mle == approx(optimize.minimize_scalar(negative).x, abs=1e-6)


def test_walds_bounds_and_decisions():
    test = WaldSprt(rr=2, alpha=0.05, beta=0.2)
    assert (test.lower, test.upper) == approx((math.log(0.2 / 0.95), math.log(0.8 / 0.05)))
    assert test.llr(Profile.poisson(9, 3)) == approx(9 * math.log(2) - 3)
    assert [test.decide(Profile.poisson(n, 3)) for n in (9, 5, 2)] == ["signal", "continue", "accept"]


@pytest.mark.parametrize(
    "make",
    [
        lambda: Profile.poisson(-1, 2),
        lambda: Profile.poisson(1, math.nan),
        lambda: Profile.binomial(1, 1, 0),
        lambda: Profile.normal(0, -1),
        lambda: Profile.normal(math.nan, 1),
        lambda: Profile.from_grid([0], [0]),
        lambda: Profile.from_grid([0, 0, 1], [1, 2, 3]),
        lambda: Profile.from_grid([0, 1], [0, math.inf]),
    ],
)
def test_bad_input_is_refused(make):
    with pytest.raises(ValueError, match=r"must|needs|different"):
        make()
