"""Adjusted profiles of very few events."""

import math

import numpy as np
import pytest

from cdm_surveil.stats import Profile
from cdm_surveil.stats.likelihood.adjusted import Cells, fit_partial


def one_sided(rng, events, exposed):
    """Cases with a control cell and a risk cell in each of three periods, and every event on one side."""
    covariates = np.vstack([np.tile([0.0, 1.0], 3), np.repeat(rng.normal(size=(2, 3)), 2, axis=1)])
    observed = covariates[:, 2 * rng.integers(0, 3, events) + exposed].sum(axis=1)
    weights, pattern = rng.integers(1, 31, 6 * events).astype(float), np.tile(np.arange(6), events)
    return Cells(
        6 * np.arange(events + 1), weights, pattern, covariates, np.ones(events), observed, np.array([0, 0.25, 0.25])
    )


@pytest.mark.parametrize(("exposed", "estimate"), [(1, math.inf), (0, -math.inf)])
def test_with_every_event_on_one_side_the_estimate_is_infinite_and_stays_so_when_stored(exposed, estimate):
    rng = np.random.default_rng(1)
    profiles = [fit_partial(one_sided(rng, 1 + number % 5, exposed)).profile for number in range(150)]
    assert {profile.mle for profile in profiles} == {estimate}
    assert {Profile.from_grid(*profile.grid()).mle for profile in profiles} == {estimate}
