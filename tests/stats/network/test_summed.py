"""Likelihoods summed at fixed points, against the exact likelihood of all the events."""

import math

import numpy as np
import pytest
from pytest import approx

from cdm_surveil.stats import Profile
from cdm_surveil.stats.network.summed import POINTS, at_points, through_points

CHANCES = [0.004, 0.08, 0.5]


def rounded(values):
    """As a sealed zip holds them."""
    return np.round(values * 2.0**32) / 2.0**32


@pytest.mark.parametrize(
    ("exposed", "events"),
    [
        ([0, 0, 0], [1, 1, 3]),
        ([0, 0, 0], [9_000, 1, 1]),
        ([1, 0, 0], [1, 2, 2]),
        ([1, 2, 2], [1, 2, 2]),
        ([3, 9, 14], [200, 50, 20]),
        ([80, 1_500, 6_000], [10_000, 10_000, 9_000]),
    ],
)
def test_a_sum_at_the_points_is_the_likelihood_of_all_the_events(exposed, events):
    sites = [Profile.conditional(k, [p], [n]) for k, p, n in zip(exposed, CHANCES, events, strict=True)]
    pooled = through_points(sum(rounded(at_points(site)) for site in sites))
    right = Profile.conditional(sum(exposed), CHANCES, events)
    assert pooled.mle == approx(right.mle, abs=2e-5)
    assert pooled.interval() == approx(right.interval(), abs=2e-5)
    betas = np.linspace(-12, 12, 4801)
    near = betas[right.log_likelihood(betas) > -10]
    assert pooled.log_likelihood(near) == approx(right.log_likelihood(near), abs=1e-4)
    # The stored knots give the same estimate, infinite ones too.
    assert Profile.from_grid(*pooled.grid()).mle == approx(pooled.mle)


@pytest.mark.parametrize(("observed", "expected"), [(0, 0.01), (0, 40), (1, 0.002), (5, 2), (5_000, 4_000)])
def test_a_poisson_term_is_summed_apart(observed, expected):
    pooled = through_points(rounded(observed * POINTS), expected)
    right = Profile.poisson(observed, expected)
    # A cubic misplaces a peak by up to step^3 / 125, and the step is 0.2 at a rate ratio of 500.
    assert pooled.mle == approx(right.mle, abs=0.2**3 / 125)
    assert pooled.interval() == approx(right.interval(), abs=5e-5)


def test_nothing_sums_to_a_flat_profile():
    assert math.isnan(through_points(at_points(Profile.flat())).mle)


def test_the_sum_does_not_tell_how_the_exposed_events_fall_between_sites():
    def total(exposed):
        return sum(at_points(Profile.conditional(k, [p], [6])) for k, p in zip(exposed, CHANCES, strict=True))

    assert total([4, 0, 0]) == approx(total([1, 1, 2]), abs=1e-10)
