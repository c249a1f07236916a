"""The leaves' empirical null, against counts whose chances are known."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import minimize_scalar
from scipy.sparse import csr_array
from scipy.special import expit, logit
from scipy.stats import binom

from cdm_surveil.stats.scan.calibration import ratios_beyond
from cdm_surveil.stats.scan.leaves import LeafNull, Leaves
from cdm_surveil.stats.scan.temporal import Windows
from cdm_surveil.stats.scan.tree import Clusters, Null

# Two days, of which the first is the only window.
FIRST_DAY = Windows(np.array([1]), np.array([1]))
CHANCE = 0.2


def counts(generator, rows, events, dispersion, chance=CHANCE):
    """Beta-binomial counts by day, whose chances have the variance `dispersion` times chance (1 - chance)."""
    worth = 1 / dispersion - 1
    inside = generator.binomial(events, generator.beta(chance * worth, (1 - chance) * worth, rows))
    return np.column_stack([inside, events - inside]).astype(float)


def null_of(leaves, controls, within=None):
    within = np.eye(len(leaves), dtype=bool) if within is None else within
    return LeafNull(Leaves(leaves, csr_array(within)), controls, FIRST_DAY)


def variance(chances, events):
    """Of a null concept's count, over that of a binomial one."""
    return 1 + (events - 1) * chances.dispersion


@pytest.mark.parametrize("dispersion", [1e-6, 0.005, 0.05])
@pytest.mark.parametrize("events", [5, 60, 5000])
def test_the_chance_and_dispersion_are_recovered(events, dispersion):
    generator = np.random.default_rng(events)
    null = null_of(counts(generator, 5000, events, dispersion), counts(generator, 30, events, dispersion))
    assert null.everywhere.mean == approx(CHANCE, abs=0.01)
    assert variance(null.everywhere, events) == approx(1 + (events - 1) * dispersion, rel=0.1)
    assert null.fits_controls()


@pytest.mark.parametrize(
    ("clusters", "events", "chance"),
    [(1, 1_000_000, 0.5), (1, 1_000_000, 0.22), (10, 200, 0.6), (10, 5000, 0.35), (30, 5000, 0.7)],
)
def test_true_clusters_do_not_move_it(clusters, events, chance):
    generator = np.random.default_rng(0)
    leaves, controls = counts(generator, 300, 200, 0.002), counts(generator, 30, 200, 0.002)
    clean = null_of(leaves, controls).everywhere
    harmed = null_of(np.vstack([leaves, counts(generator, clusters, events, 1e-6, chance)]), controls).everywhere
    assert harmed.mean == approx(clean.mean, abs=0.002)
    assert harmed.dispersion == approx(clean.dispersion, rel=0.1)


def test_a_family_is_judged_without_its_own_leaves():
    generator = np.random.default_rng(0)
    others, controls = counts(generator, 200, 30, 0.002), counts(generator, 30, 30, 0.002)
    family = np.arange(240) >= 200
    null = null_of(np.vstack([others, counts(generator, 40, 30, 1e-6, 0.4)]), controls, np.array([family, ~family]))
    own = null.of_nodes(np.zeros(2, int), np.array([True, False]))
    clean = null_of(others, controls).everywhere
    assert (own.mean[0], own.dispersion[0]) == approx((clean.mean[0], clean.dispersion[0]))
    assert null.everywhere.dispersion > 2 * clean.dispersion
    assert null.can_judge().tolist() == [True, False]


@pytest.mark.parametrize(
    ("chance", "dispersion", "fits"), [(0.2, 1e-6, True), (0.3, 0.002, False), (0.12, 0.002, False), (0.2, 0.06, False)]
)
def test_controls_that_are_shifted_or_wider_reject_it(chance, dispersion, fits):
    generator = np.random.default_rng(0)
    null = null_of(counts(generator, 300, 200, 0.002), counts(generator, 30, 200, dispersion, chance))
    assert null.fits_controls() == fits


def test_a_window_with_no_event_or_with_all_has_a_finite_null():
    for row in ([0.0, 9.0], [9.0, 0.0]):
        null = null_of(np.tile(row, (60, 1)), np.tile(row, (5, 1)))
        assert 0 < null.everywhere.mean < 1 and 0 < null.everywhere.dispersion < 1 and null.fits_controls()


@pytest.mark.parametrize(
    ("observed", "events", "mean", "sd"),
    [(2, 2, 0, 0.3), (40, 100, 0.2, 0), (90, 220, 0.1, 0.2), (5000, 10_000, 0, 0.1), (60, 300, -3, 1.5)],
)
def test_the_controls_ratio_is_a_likelihood_ratio_with_the_bias_profiled_out(observed, events, mean, sd):
    def cost(z):
        return z**2 / 2 - binom.logpmf(observed, events, expit(logit(CHANCE) + mean + sd * z))

    wanted = minimize_scalar(cost).fun + binom.logpmf(observed, events, observed / events)
    cluster = Clusters(*(np.array([value]) for value in (0, observed, CHANCE * events, np.nan, events)))
    found = ratios_beyond(Null(FIRST_DAY, np.array([CHANCE]), 0), cluster, np.array([[mean, sd]]))
    assert found == approx(wanted, rel=1e-6)
