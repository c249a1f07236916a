"""The engine alone, against the public statistics and against simulation. No test here has a database or a protocol."""

import math
from dataclasses import fields, replace

import numpy as np
import pytest
from pytest import approx

from cdm_surveil.decide import History, decide_look, decide_study
from cdm_surveil.decide.calibration import Calibration, Calibrations
from cdm_surveil.decide.look import Untested, decide_each_look, with_flat_maxsprt
from cdm_surveil.evidence import Controls, CountModel, OutcomeEvidence
from cdm_surveil.stats import (
    NormalBias,
    Profile,
    calibrate,
    correct_bias,
    fit_bias,
    fit_null,
    poisson_boundary,
    spending_boundary,
)
from tests.support.evidence import binomial, look_of, poisson, rules_of

RATIOS = 0.8, 0.9, 1.0, 1.1, 1.2, 1.3, 1.4


def controls(size):
    return [poisson(round(ratio * size), size) for ratio in RATIOS]


def study(observed, expected):
    """Even looks at one outcome with these cumulative counts, beside controls that gain 20 expected events a look."""
    return [
        look_of([poisson(*counts)], controls(20 * look), look / len(observed))
        for look, counts in enumerate(zip(observed, expected, strict=True), 1)
    ]


def raised(decided, flags):
    """The first outcome's flag at each look, or None where it is not known."""
    return [bool(flags(look).raised[0]) if flags(look).known[0] else None for look in decided]


def alerts(decided):
    return raised(decided, lambda look: look.alerts.alert)


@pytest.mark.parametrize("kind", [CountModel.POISSON, CountModel.BINOMIAL])
def test_each_outcome_has_the_estimates_that_the_public_statistics_give_it_alone(kind):
    counts = [
        (0, 3),
        (1, 1),
        (2, 5),
        (5, 5),
        (3_000, 8_000),
        (30, 100),
        (22, 100),
        (41, 100),
        (9, 30),
        (0, 4),
        (35, 90),
    ]
    if kind is CountModel.POISSON:
        rows = [poisson(observed, 0.3 * events) for observed, events in counts]
    else:
        rows = [binomial(observed, np.linspace(0.2, 0.4, events)) for observed, events in counts]
    rows.insert(2, OutcomeEvidence(profile=Profile.flat(), observed=0, expected=0.0))
    margins = np.linspace(1, 1.5, len(rows))
    rules = rules_of(len(rows), margins=margins)
    found = decide_look(look_of(rows[:6], rows[6:], 0.5, kind), History.start(len(rows)), rules)[0].estimates
    assert all(math.isnan(values[2]) for values in (found.log_rr, found.llr, found.calibrated_log_rr, found.p1))
    for place, (row, margin) in enumerate(zip(rows, margins, strict=True)):
        if place == 2:
            continue
        others = [control.profile for control in rows[6:] if control is not row]
        calibrated = calibrate(row.profile, fit_null(others), null_rr=margin)
        posterior = correct_bias(row.profile, fit_bias(others))
        assert (found.log_rr[place], found.log_ci_low[place], found.log_ci_high[place], found.llr[place]) == approx(
            (row.profile.mle, *row.profile.interval(), row.profile.llr_above(math.log(margin)))
        )
        assert (found.calibrated_log_ci_low[place], found.calibrated_p_upper[place]) == approx(
            (calibrated.interval[0], calibrated.p_upper), abs=2e-3
        )
        assert (found.posterior_low[place], found.posterior_median[place], found.p1[place]) == approx(
            (posterior.interval()[0], posterior.median, posterior.probability_above(math.log(margin))), abs=2e-3
        )


@pytest.mark.parametrize("size", [0.2, 3.0, 2_000.0])
def test_the_alert_is_raised_by_the_count_of_the_public_boundary_and_not_by_one_fewer(size):
    bias = fit_bias(control.profile for control in controls(60))
    needed = spending_boundary([size] * 3, [0.05 / 3, 0.1 / 3, 0.05], bias=bias).counts[-1]
    for observed in (needed - 1, needed):
        decided = decide_each_look(study([0, 0, observed], [size, 2 * size, 3 * size]), rules_of(8))
        assert decided[-1].alerts.alert_threshold[0] == needed
        assert alerts(decided) == [False, False, observed == needed]


def test_in_hindsight_maxsprt_has_the_public_flat_boundary_and_the_alert_is_the_live_one():
    looks = study([3, 9, 19, 20], [2.5, 5, 7.5, 10])
    hindsight = decide_study(looks, None, rules_of(8, live=False))
    boundary = poisson_boundary([2.5] * 4)
    assert [look.signals.critical_value[0] for look in hindsight] == approx([boundary.critical_value] * 4)
    assert raised(hindsight, lambda look: look.signals.signal) == [False, False, True, True]
    assert alerts(hindsight) == alerts(decide_each_look(looks, rules_of(8))) == [False, False, True, True]


def test_a_decision_stands_when_the_count_falls_or_the_controls_go():
    looks = [look_of([poisson(30, 5)], controls(20), 0.3), look_of([poisson(2, 6)], [poisson(0, 0)] * 7, 0.6)]
    last = decide_each_look(looks, rules_of(8))[-1]
    for flags in (last.alerts.alert, last.signals.signal, last.signals.calibrated_signal, last.bayes_signal):
        assert flags.raised[0] and flags.known[0]
    assert last.count_fell[0]


def test_with_too_few_controls_there_is_no_alert_either_way():
    decided = decide_each_look([look_of([poisson(30, 5)], controls(20)[:4], 1.0)], rules_of(5))
    assert alerts(decided) == [None] and decided[0].signals.signal.raised[0]


def test_each_reason_for_no_test_is_given():
    looks = study([20, 20, 20], [2, 4, 6])
    described = decide_each_look(looks, rules_of(8, tested=np.arange(8) > 0))
    assert alerts(described) == [None] * 3 and described[0].why_untested[0] == Untested.DESCRIBED_ONLY
    assert described[0].estimates.log_rr[0] == approx(math.log(10))
    delayed = decide_each_look(looks, rules_of(8, start_testing=looks[1].cutoff))
    assert alerts(delayed) == [False, True, True] and delayed[0].why_untested[0] == Untested.BEFORE_START
    ended = decide_each_look(study([2, 4, 40], [2, 4, 6]), rules_of(8, planned_events=np.full(8, 4.0)))
    assert alerts(ended) == [False] * 3 and ended[-1].why_untested[0] == Untested.ALPHA_SPENT
    normal = [OutcomeEvidence(profile=Profile.normal(log_rr, 0.2), observed=9, expected=3.0) for log_rr in RATIOS]
    (estimated,) = decide_study([look_of(normal[:1], normal[1:], 1.0, CountModel.NORMAL)], None, rules_of(7))
    assert alerts([estimated]) == [None] and estimated.why_untested[0] == Untested.NO_LIKELIHOOD


def test_an_outcome_is_judged_against_its_own_set_of_controls():
    evidence = look_of([poisson(60, 20)] * 2, [], 1.0)
    biased = [Profile.poisson(round(60 * ratio), 20) for ratio in RATIOS]
    sets = [[control.profile for control in controls(20)], biased]
    evidence = replace(evidence, controls=Controls(sets=sets, set_of=np.array([0, 1]), place_of=np.array([-1, -1])))
    assert decide_look(evidence, History.start(2), rules_of(2))[0].alerts.alert.raised.tolist() == [True, False]


def test_a_look_changes_nothing_that_it_is_given():
    first, second = study([9, 30], [5, 10])
    history = decide_look(first, History.start(8), rules_of(8))[1]
    before = [values.copy() for values in (*history.looks, *history.crossed)]
    once, again = (decide_look(second, history, rules_of(8))[0] for _ in range(2))
    np.testing.assert_equal([*history.looks, *history.crossed], before)
    for column in fields(once.alerts):
        np.testing.assert_equal(getattr(once.alerts, column.name), getattr(again.alerts, column.name))


@pytest.mark.parametrize("kind", [CountModel.POISSON, CountModel.BINOMIAL])
def test_the_short_cuts_find_the_crossings_that_the_whole_boundaries_do(kind):
    """Outcomes from far below to far above the boundary, decided in full and for their crossings alone."""
    rng = np.random.default_rng(1)
    sizes = np.tile([2, 10, 150], 20)
    shares = np.linspace(0.15, 0.75, len(sizes))
    counts = rng.binomial(sizes, shares, (3, len(sizes))).cumsum(axis=0).tolist()

    def row(observed, events):
        if kind is CountModel.POISSON:
            return poisson(observed, 0.3 * events)
        return binomial(observed, np.resize([0.1, 0.3, 0.5], events))

    looks = [
        look_of(
            [row(observed, look * size) for observed, size in zip(at_look, sizes.tolist(), strict=True)],
            [row(round(18 * look * ratio), 60 * look) for ratio in RATIOS],
            look / 3,
            kind,
        )
        for look, at_look in enumerate(counts, 1)
    ]
    whole = rules_of(len(sizes) + len(RATIOS), live=False)
    quick = replace(whole, has_alert=~whole.has_alert, crossings_only=True)
    for one, other in zip(*(with_flat_maxsprt(decide_each_look(looks, r), r) for r in (whole, quick)), strict=True):
        assert 3 < one.alerts.would_alert.raised.sum() < 50
        np.testing.assert_equal(one.alerts.would_alert, other.alerts.would_alert)
        np.testing.assert_equal(one.signals.calibrated_signal, other.signals.calibrated_signal)


@pytest.mark.parametrize("share", [0.05, 0.5, 0.95])
def test_alpha_holds_when_a_share_of_the_data_is_withdrawn(share):
    """Against a simulation: two sites for six looks of twelve, and then one."""
    rng = np.random.default_rng(1)
    stays, leaves = (rng.poisson(100 * part, (12, 200_000)).cumsum(axis=0) for part in (1 - share, share))
    no_bias = Calibration(10, predictive=NormalBias(0, 0))
    history = History.start(1)
    alerted = False
    for number in range(12):
        both = number < 6
        expected = 100.0 * (number + 1) * (1 if both else 1 - share)
        evidence = look_of([poisson(0, expected)], [], (number + 1) / 12, withdrawn=share * (number == 6))
        rules = rules_of(1, live=False, crossings_only=True)
        decisions, history = decide_look(evidence, history, rules, Calibrations(no_bias, [no_bias]))
        alerted |= stays[number] + leaves[number] * both >= decisions.alerts.alert_threshold[0]
    # The standard error is 0.0005. Writing off too much would cost power.
    assert 0.042 < alerted.mean() < 0.051
