"""Bias fits against sums over plain, dense grids."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import optimize, stats

from cdm_surveil.decide.calibration import leave_one_out
from cdm_surveil.stats import NormalBias, Profile, calibrate, correct_bias, fit_bias, fit_null, poisson_boundary

BETA = np.arange(-12, 8, 0.01)


def counts(seed, size=25, median=4.0, mean=0.3, sd=0.3):
    rng = np.random.default_rng(seed)
    expected = median * np.exp(rng.normal(0, 1.2, size))
    return list(zip(rng.poisson(expected * np.exp(rng.normal(mean, sd, size))), expected, strict=True))


def likelihoods(pairs):
    return np.array([stats.poisson.pmf(observed, expected * np.exp(BETA)) for observed, expected in pairs])


@pytest.mark.parametrize("median", [0.7, 4, 60])
def test_the_null_maximises_the_marginal_likelihood(median):
    pairs = counts(1, 40, median, sd=0.5)
    table = likelihoods(pairs)
    best = optimize.minimize(
        lambda p: -np.log(table @ stats.norm.pdf(BETA, *p)).sum(),
        [0.2, 0.5],
        method="Nelder-Mead",
        options={"xatol": 1e-6},
    )
    null = fit_null(Profile.poisson(*pair) for pair in pairs)
    assert (null.mean, null.sd) == approx(best.x, abs=5e-4)


def test_controls_with_no_events_stay_in_and_an_sd_of_zero_is_an_answer():
    null = fit_null([Profile.poisson(n, 1.0) for n in (0, 0, 1, 1, 1, 2, 2)])
    assert (null.mean, null.sd, null.ease) == approx((0, 0, 0), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("df", [None, 4])
@pytest.mark.parametrize(("size", "outcome"), [(25, (9, 3.0)), (6, (0, 2.0))])
def test_bias_correction_against_a_dense_grid(df, size, outcome):
    pairs, shape = counts(2, size), stats.norm if df is None else stats.t(df)
    table, predictive = likelihoods(pairs), 0
    means = BETA[(BETA > -2) & (BETA < 2.5)][::2]
    for sd in np.arange(0.015, 2.2, 0.03):
        kernel = shape.pdf((BETA - means[:, None]) / sd) / sd
        # A control with no events has a likelihood of 1 below the grid.
        marginal = table @ kernel.T * 0.01 + table[:, :1] * shape.cdf((BETA[0] - means) / sd)
        predictive += (marginal.prod(axis=0) * stats.norm.pdf(means, 0, 2) * stats.norm.pdf(sd, 0, 0.5)) @ kernel
    biased = likelihoods([outcome])[0] * stats.norm.pdf(BETA, 0, 2)
    density = np.convolve(biased, predictive[::-1])
    points, below = (np.arange(len(density)) - len(BETA) + 1.5) * 0.01, density.cumsum() / density.sum()

    found = correct_bias(Profile.poisson(*outcome), fit_bias([Profile.poisson(*pair) for pair in pairs], df=df))
    assert found.p1 == approx(1 - np.interp(0, points, below), abs=1e-3)
    assert (found.median, *found.interval()) == approx(np.interp([0.5, 0.025, 0.975], below, points), abs=5e-3)
    assert found.bayes_factor == approx(found.p1 / (1 - found.p1))


@pytest.mark.parametrize("se", [0.001, 0.3, 5])
def test_normal_profiles_have_closed_forms(se):
    profile, bias = Profile.normal(0.9, se), NormalBias(0.2, 0.25)
    found, total = calibrate(profile, bias), math.hypot(se, 0.25)
    assert (found.log_rr, *found.interval) == approx((0.7, *stats.norm.interval(0.95, 0.7, total)), abs=1e-4)
    assert found.p_upper == approx(stats.norm.sf(0.7 / total), abs=1e-5)
    shrink = 4 / (4 + se * se)
    exact = stats.norm(0.9 * shrink - 0.2, math.sqrt(shrink * se * se + 0.25**2))
    posterior = correct_bias(profile, bias)
    assert (posterior.p1, *posterior.interval()) == approx((exact.sf(0), *exact.interval(0.95)), abs=1e-4)
    assert bias.ease == approx(stats.foldnorm(0.2 / 0.25, scale=0.25).mean())


@pytest.mark.parametrize("extra", [[], [(400, 20.0)], [(10**6, 0.9e6)]], ids=["plain", "an outlier", "one dominant"])
@pytest.mark.parametrize("size", [6, 40])
def test_leaving_one_out_equals_fitting_without_it(extra, size):
    controls = [Profile.poisson(*pair) for pair in extra + counts(3, size, median=20, sd=0.1)] + [Profile.flat()]
    whole, each = leave_one_out(controls, None)
    assert each[-1] is whole and whole.controls == len(controls) - 1
    for i, found in enumerate(each[:6]):
        rest = controls[:i] + controls[i + 1 :]
        null, predictive = fit_null(rest), fit_bias(rest)
        assert (found.null.mean, found.null.sd) == approx((null.mean, null.sd), abs=1e-3)
        assert found.predictive.interval() == approx(predictive.interval(), abs=2e-3)


def test_under_five_informative_controls_is_not_calibrated():
    controls = [Profile.poisson(n, 2.0) for n in range(5)] + [Profile.flat()] * 9
    whole, each = leave_one_out(controls, None)
    assert whole.predictive and whole.null
    assert [(own.controls, own.null, own.predictive) for own in each[:5]] == [(4, None, None)] * 5
    assert leave_one_out(controls[1:], None)[0].predictive is None


def test_uninformative_and_one_sided_controls():
    for fit in (fit_null, fit_bias):
        with pytest.raises(ValueError, match="informative"):
            fit([Profile.flat()] * 20)
    nothing = [Profile.poisson(0, 0.5)] * 20
    with pytest.raises(ValueError, match="no finite maximum"):
        fit_null(nothing)
    assert fit_bias(nothing).median < -1


@pytest.mark.slow
def test_over_a_thousand_controls():
    whole, each = leave_one_out([Profile.poisson(*pair) for pair in counts(4, 1200, 30)], None)
    assert (whole.null.mean, whole.null.sd, whole.predictive.sd) == approx((0.3, 0.3, 0.3), abs=0.04)
    assert max(abs(own.null.mean - whole.null.mean) for own in each) < 0.005


def test_standard_errors_of_zero_give_the_sample_moments():
    values = np.random.default_rng(5).normal(0.1, 0.2, 30)
    controls = [Profile.normal(value, 0) for value in values]
    null = fit_null(controls)
    assert (null.mean, null.sd) == approx((values.mean(), values.std()), abs=1e-4)
    assert correct_bias(Profile.normal(0.5, 0), fit_bias(controls)).median == approx(0.5 - values.mean(), abs=2e-3)
    same = fit_null([Profile.normal(0.3, 0)] * 6)
    assert (same.mean, same.sd) == approx((0.3, 0), abs=1e-6)


profiles = st.one_of(
    st.builds(Profile.poisson, st.integers(0, 5) | st.integers(0, 10**6), st.floats(-8, 13).map(math.exp)),
    st.builds(Profile.binomial, st.integers(0, 300), st.integers(0, 300), st.floats(-5, 7).map(math.exp)),
    st.builds(Profile.normal, st.floats(-5, 5), st.just(0.0) | st.floats(0, 50)),
    st.lists(st.floats(-30, 0), min_size=2, max_size=6).map(lambda v: Profile.from_grid(np.linspace(-2, 2, len(v)), v)),
)


@pytest.mark.slow
@settings(max_examples=150)
@given(st.lists(profiles, min_size=5, max_size=9), profiles)
def test_any_controls_give_numbers_in_range(controls, outcome):
    whole, each = leave_one_out(controls, None)
    for calibration in (whole, *each[:2]):
        if calibration.predictive:
            posterior = correct_bias(outcome, calibration.predictive)
            low, high = posterior.interval()
            assert 0 <= posterior.p1 <= 1 and -math.inf < low <= posterior.median <= high < math.inf
            assert 0 <= poisson_boundary([0.01, 0.02], bias=calibration.predictive).attained_alpha <= 0.05
        if calibration.null and outcome.informative:
            found = calibrate(outcome, calibration.null)
            assert 0 <= found.p_upper <= 1 and found.interval[0] <= found.log_rr <= found.interval[1]


@pytest.mark.parametrize("failed", [(-18, 0), (-18, 5000), (21, 0.001), (-7, 0.5)])
def test_an_imported_estimate_that_did_not_converge_is_left_out_and_reported(failed):
    sound = [Profile.normal(x / 20, 0.1) for x in range(-4, 5)]
    for fit in (fit_null, fit_bias):
        with pytest.warns(UserWarning, match=r"did not converge: controls\[1\]"):
            found = fit([sound[0], Profile.normal(*failed), *sound[1:]])
        assert (found.mean, found.sd) == (fit(sound).mean, fit(sound).sd)
    # Counts say what they say, however extreme.
    assert fit_bias([*sound, Profile.poisson(300, 1)]).sd > 1
