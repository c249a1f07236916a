"""Boundaries against a plain forward recursion, and against published figures."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import stats

from cdm_surveil.stats import (
    NormalBias,
    Profile,
    binomial_boundary,
    fit_bias,
    maxsprt_spending,
    plan,
    poisson_boundary,
    spending_boundary,
)
from cdm_surveil.stats.bias.bayes import bias_table
from cdm_surveil.stats.sequential import boundary as flat
from cdm_surveil.stats.sequential import recursion
from cdm_surveil.stats.sequential.schedule import Schedule

GRID = np.linspace(-6, 6, 241)


def signalled(increments, counts, bias, z=None):
    """The chance of a signal by each look: convolve, cut off, and average over the bias."""
    betas = bias.mean + bias.sd * GRID
    weights = stats.norm.pdf(GRID) if isinstance(bias, NormalBias) else bias.density(betas)
    top, total = max(count or 0 for count in counts) + 60, 0
    for beta, weight in zip(betas, weights / weights.sum(), strict=True):
        alive, by_look = np.ones(1), []
        for t, (size, count) in enumerate(zip(increments, counts, strict=True)):
            odds = math.exp(beta) / np.broadcast_to(z or 1, len(counts))[t]
            step = (
                stats.binom.pmf(range(top), size, odds / (1 + odds))
                if z
                else stats.poisson.pmf(range(top), size * odds)
            )
            alive = np.convolve(alive, step)[:count]
            by_look.append(1 - alive.sum())
        total += weight * np.array(by_look)
    return total


@pytest.mark.parametrize("z", [None, 3.0, [0.5, 2, 2, 7, 1]])
@pytest.mark.parametrize("bias", [NormalBias(0, 0), NormalBias(0.2, 0.3), NormalBias(-0.6, 0.1)])
def test_attained_alpha_is_exact_and_no_lower_value_would_do(z, bias):
    increments = [3, 14, 0, 22, 9]
    boundary = binomial_boundary(increments, z, bias=bias) if z else poisson_boundary(increments, bias=bias)
    assert boundary.attained_alpha == approx(signalled(increments, boundary.counts, bias, z)[-1], abs=1e-6)
    assert boundary.attained_alpha <= 0.05
    events = np.cumsum(increments)
    expected = np.cumsum(increments / (1 + np.array(z))) if z else events
    llrs = [
        (Profile.binomial(c - 1, n - c + 1, n / e - 1) if z else Profile.poisson(c - 1, e)).llr
        for c, n, e in zip(boundary.counts, events, expected, strict=True)
    ]
    assert max(llrs) == approx(boundary.critical_value) and not boundary.signals(max(llrs))
    if boundary.critical_value > 0:
        lower = [count - (llr > max(llrs) - 1e-9) for count, llr in zip(boundary.counts, llrs, strict=True)]
        assert signalled(increments, lower, bias, z)[-1] > 0.05


def test_a_predictive_bias_is_mixed_over():
    bias = fit_bias([Profile.poisson(n, 30.0) for n in (25, 31, 36, 38, 44, 52, 40, 33, 29, 47, 35, 41)])
    boundary = poisson_boundary([4] * 6, bias=bias)
    # The plain sum stops at 6 SDs, and this distribution's tails are heavier than a normal's.
    assert boundary.attained_alpha == approx(signalled([4] * 6, boundary.counts, bias)[-1], abs=2e-4)


def test_an_early_crossing_counts_however_far_the_bias_is_from_the_final_boundary():
    boundary = poisson_boundary([0.02, 100_000], bias=NormalBias(-0.5, 0.01))
    assert (boundary.critical_value, boundary.attained_alpha) == (
        0,
        approx(1 - math.exp(-0.02 * math.exp(-0.5)), rel=1e-3),
    )


@pytest.mark.parametrize("z", [None, 3.0, [0.5, 2, 2, 7, 1]])
def test_spending_takes_all_that_it_may_at_each_look(z):
    increments, targets, bias = [6, 14, 0, 22, 9], [0.01, 0.01, 0.03, 0.04, 0.05], NormalBias(0.2, 0.2)
    boundary = spending_boundary(increments, targets, z=z, bias=bias)
    assert boundary.spent == approx(signalled(increments, boundary.counts, bias, z), abs=1e-6)
    for look, count in enumerate(boundary.counts):
        assert boundary.spent[look] <= targets[look]
        if count is not None:
            assert (
                signalled(
                    increments[: look + 1],
                    [*boundary.counts[:look], count - 1],
                    bias,
                    z and np.broadcast_to(z, 5)[: look + 1].tolist(),
                )[-1]
                > targets[look]
            )


def test_conditional_poisson_by_simulation():
    rng, runs, historical = np.random.default_rng(1), 400_000, 12
    boundary = poisson_boundary([3] * 5, historical=historical, bias=NormalBias(0.1, 0.2))
    rate = (rng.gamma(historical, size=runs) + rng.random(runs) * rng.exponential(size=runs)) / historical
    paths = rng.poisson(3 * rate * np.exp(rng.normal(0.1, 0.2, runs)), (5, runs)).cumsum(axis=0)
    assert (boundary.counts <= paths.T).any(axis=1).mean() == approx(boundary.attained_alpha, abs=4 * 0.22 / runs**0.5)


@given(
    st.lists(st.integers(0, 60), min_size=1, max_size=8),
    st.floats(-4, 3).map(math.exp),
    st.booleans(),
    st.builds(NormalBias, st.floats(-1, 1), st.floats(0, 1)),
    st.integers(1, 5),
)
def test_boundaries_fall_as_alpha_rises(increments, scale, poisson, bias, least):
    found = [
        poisson_boundary(np.multiply(increments, scale), alpha, least, bias)
        if poisson
        else binomial_boundary(increments, scale, alpha, least, bias)
        for alpha in (0.001, 0.05, 0.3)
    ]
    assert found[0].critical_value >= found[1].critical_value >= found[2].critical_value >= 0
    assert all(
        0 <= boundary.attained_alpha <= alpha + 1e-9 for boundary, alpha in zip(found, (0.001, 0.05, 0.3), strict=True)
    )


@pytest.mark.parametrize(("events", "value", "power"), [(380, 3.78, 0.92), (259, 3.69, 0.80), (252, 3.68, 0.79)])
def test_nieminen_2017_table_4_3(events, value, power):
    design = plan("binomial", events, z=2, rr=1.5)
    assert (design.critical_value, design.power) == approx((value, power), abs=0.005)
    assert design.attained_alpha == approx(0.05, abs=1e-4)


def test_lengths_for_a_power():
    # R Sequential 4.5.1 gives 110 events, and 18.42 expected events with a power of 0.9006: its search stops early.
    assert plan("binomial", z=2, power=0.9).length == 110
    assert plan("poisson", 18.42).power == approx(0.9006, abs=1e-4)
    shortest = plan("poisson", power=0.9)
    assert shortest.length < 18.42 and shortest.power >= 0.9 > plan("poisson", shortest.length - 0.01).power
    conditional = plan("conditional", historical=200, power=0.8)
    assert conditional.power >= 0.8 > plan("conditional", conditional.length - 1, historical=200).power


def test_group_sequential_power_and_times_with_a_bias():
    design = plan("poisson", 20, looks=4, rr=2, bias=NormalBias(0.1, 0.2))
    by_look = signalled(
        [5] * 4, poisson_boundary([5] * 4, bias=NormalBias(0.1, 0.2)).counts, NormalBias(0.1 + math.log(2), 0.2)
    )
    time = np.diff(by_look, prepend=0) @ [5, 10, 15, 20]
    assert (design.power, design.time_to_signal) == approx((by_look[-1], time / by_look[-1]), abs=1e-5)
    assert design.expected_length == approx(time + 20 * (1 - by_look[-1]), abs=1e-5)


def test_conditional_power_and_time_by_simulation():
    design, rng, runs, k = (
        plan("conditional", 20, historical=50, rr=2),
        np.random.default_rng(2),
        200_000,
        np.arange(1, 21),
    )
    history = rng.gamma(50, size=(runs, 1)) + rng.random((runs, 1)) * rng.exponential(size=(runs, 1))
    ratio = rng.exponential(1 / 2, (runs, 20)).cumsum(axis=1) / history
    llr = 50 * np.log(50 * (1 + ratio) / (50 + k)) + k * np.log(k * (1 + ratio) / (ratio * (50 + k)))
    crossed = (llr > design.critical_value) & (k / 50 > ratio)
    assert design.power == approx(crossed.any(axis=1).mean(), abs=0.005)
    assert design.time_to_signal == approx(crossed.argmax(axis=1)[crossed.any(axis=1)].mean() + 1, abs=0.1)


def test_a_flat_boundary_spends_early_and_ends_at_alpha():
    shares = [maxsprt_spending(t, 10) for t in (0, 0.1, 0.5, 1)]
    assert shares == sorted(shares) and shares[0] == 0 and shares[1] > 0.02 and shares[3] == approx(0.05)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": "poisson", "power": 0.9, "rr": 1}, "larger rr"),
        ({"model": "poisson", "power": 0.9, "rr": 1.001}, "no design up to"),
        ({"model": "conditional", "power": 0.99, "historical": 3}, "few historical events"),
        ({"model": "poisson", "power": 0.99, "looks": 5, "bias": NormalBias(0, 0.5)}, "wide bias"),
        ({"model": "binomial", "length": 2, "z": 1, "min_events": 3}, "never reach"),
        ({"model": "binomial", "length": 20}, "z"),
        ({"model": "poisson", "length": 1e12}, "at most"),
        ({"model": "poisson", "length": 5, "bias": NormalBias(0, 1)}, "number of looks"),
    ],
)
def test_an_impossible_design_is_explained(arguments, message):
    with pytest.raises(ValueError, match=message):
        plan(**arguments)


def test_the_search_ends_between_two_llrs_that_all_but_tie(monkeypatch):
    """680 events at the last look have an LLR that is 1.7e-7 from that of another look's count."""
    increments, bias = [9.670939316509228] * 40, NormalBias(0.2, 0.2)
    schedule = Schedule.poisson(increments)
    upper, critical_value, _ = recursion.signal_counts(schedule.looks, 89.8545, 1)
    lower = recursion.signal_counts(schedule.looks, critical_value - 1.7e-7, 1)[0]
    assert (upper - lower).sum() == 1
    alpha = np.mean([schedule.signal_chance(counts, bias_table(bias)) for counts in (upper, lower)])

    next_trial = flat._next_trial
    monkeypatch.setattr(flat, "_next_trial", lambda *at: next_trial(*at) if len(at[2]) < 100 else pytest.fail())
    assert poisson_boundary(increments, alpha, bias=bias).counts == tuple(upper)
