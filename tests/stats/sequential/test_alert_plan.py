"""The plan of the alert, against a recursion over the counts' whole distribution that shares no code with it."""

import math
import tracemalloc

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from cdm_surveil.stats import NormalBias, maxsprt_spending, plan

NO_BIAS = (np.zeros(1), np.ones(1))


def on_a_grid(distribution, reach, nodes):
    """A bias as points and their masses. Each end takes its tail."""
    edges = np.linspace(-reach, reach, nodes + 1) + distribution.median()
    return (edges[1:] + edges[:-1]) / 2, np.diff([0, *distribution.cdf(edges[1:-1]), 1])


def slow_alert(sizes, allowed, rr, *, z=None, min_events=1, null_rr=1, bias=NO_BIAS, calibrated=True, top=120):
    """The thresholds, the power by look, and the chance of a false alert.

    For each value of the bias it carries the chance of each count below `top` with no alert yet. A threshold is the
    least count whose chance of a first alert still fits within the alpha allowed.
    """
    counts = np.arange(top)

    def grown(quiet, added, ratios):
        ratios = ratios[:, None]
        if z is None:
            steps = stats.poisson.pmf(counts, added * ratios)
        else:
            steps = stats.binom.pmf(counts, added, ratios / (ratios + z))
        return np.array([np.convolve(row, step)[:top] for row, step in zip(quiet, steps, strict=True)])

    assumed = bias if calibrated else NO_BIAS
    worlds = {"test": (null_rr, *assumed), "null": (null_rr, *bias), "effect": (rr, *bias)}
    quiet = {name: np.tile(counts == 0, (len(points), 1)) * 1.0 for name, (_, points, _) in worlds.items()}
    thresholds = []
    power = []
    for added, alpha in zip(np.diff(sizes, prepend=0), allowed, strict=True):
        for name, (ratio, points, _) in worlds.items():
            quiet[name] = grown(quiet[name], added, ratio * np.exp(points))
        masses = assumed[1] @ quiet["test"]
        threshold = next((k for k in range(min_events, top) if 1 - masses[:k].sum() <= alpha + 1e-12), top)
        assert threshold < top or alpha == 0
        threshold = threshold if alpha > 0 else top
        for table in quiet.values():
            table[:, threshold:] = 0
        thresholds.append(threshold)
        power.append(1 - (bias[1] @ quiet["effect"]).sum())
    return thresholds, power, 1 - (bias[1] @ quiet["null"]).sum()


def assert_agree(alert, slow, tolerance=1e-9):
    thresholds, power, false_alerts = slow
    tested = [look for look, count in enumerate(alert.thresholds) if count]
    assert tested and [alert.thresholds[look] for look in tested] == [thresholds[look] for look in tested]
    assert alert.power_by_look == approx(power, abs=tolerance)
    assert alert.attained_alpha == approx(false_alerts, abs=tolerance)
    first_at = np.diff(power, prepend=0) / power[-1]
    assert alert.time_to_alert == approx(first_at @ alert.sizes, rel=10 * tolerance)
    assert alert.looks_to_alert == approx(first_at @ np.arange(1, len(power) + 1), rel=10 * tolerance)


@pytest.mark.parametrize(
    ("length", "rr", "open_ended", "fixed"), [(3, 3, 67, 78), (20, 2, 94, 97), (100, 1.35, 83, 92)]
)
def test_the_power_after_one_horizon_of_twelve_looks(length, rr, open_ended, fixed):
    for spending, percent in (("open", open_ended), ("power", fixed)):
        assert round(100 * plan("poisson", length, looks=12, rr=rr, spending=spending).alert.power) == percent


T = np.arange(1, 7) / 6
THREE_HORIZONS = np.arange(1, 19) / 6


@pytest.mark.parametrize("z", [None, 2.5])
@pytest.mark.parametrize("length", [4, 24])
@pytest.mark.parametrize(
    ("settings", "times", "share"),
    [
        ({}, T, T),
        ({"rho": 0.4, "min_events": 4}, T, T**0.4),
        ({"rho": 3, "null_rr": 0.8}, T, T**3),
        ({"tests": 4}, T, T / 4),
        ({"first_test": 4}, T, T * (T > 0.6)),
        ({"spending": "open", "horizons": 3}, THREE_HORIZONS, THREE_HORIZONS / (THREE_HORIZONS + 1)),
        ({"looks": [0.1, 0.15, 0.8, 1]}, np.array([0.1, 0.15, 0.8, 1]), np.array([0.1, 0.15, 0.8, 1])),
    ],
    ids=["linear", "early", "late", "shared", "delayed", "open", "uneven"],
)
def test_spending_by_time(settings, times, share, length, z):
    alert = plan("binomial" if z else "poisson", length, z=z, rr=3, **{"looks": 6} | settings).alert
    sizes = (length * times).round() if z else length * times
    test = {key: settings[key] for key in ("min_events", "null_rr") if key in settings}
    assert alert.sizes == approx(sizes) and alert.allowed_alpha == approx(0.05 * share[-1])
    assert_agree(alert, slow_alert(sizes, 0.05 * share, 3, z=z, **test))


def test_spending_by_planned_events():
    def planned(events, **settings):
        return plan("poisson", 12, looks=6, planned_events=events, **settings).alert

    sizes = 12 * T
    assert_agree(planned(30, spending="open"), slow_alert(sizes, 0.05 * sizes / (sizes + 30), 2))
    # The end spends what the events have left.
    assert_agree(planned(30), slow_alert(sizes, 0.05 * np.append(sizes[:-1] / 30, 1), 2))
    flat = [maxsprt_spending(t, 12) for t in T]
    assert_agree(planned(None, spending="maxsprt"), slow_alert(sizes, flat, 2))


def test_testing_ends_once_the_planned_events_have_come():
    alert = plan("poisson", 12, looks=6, planned_events=7).alert
    thresholds, power, _ = slow_alert([2, 4, 6, 8], 0.05 * np.array([2, 4, 6, 7]) / 7, 2)
    assert alert.thresholds == (*thresholds, None, None) and alert.power_by_look[3:] == approx([power[-1]] * 3)


@pytest.mark.parametrize(
    ("settings", "distribution"),
    [
        ({}, stats.norm(0.2, 0.25)),
        ({"z": 2}, stats.norm(-0.3, 0.25)),
        ({"calibrated": False}, stats.norm(0.2, 0.25)),
        ({"bias_df": 4}, stats.t(4, 0.2, 0.25)),
    ],
    ids=["normal", "downward", "uncalibrated", "heavy"],
)
def test_one_bias_acts_at_every_look(settings, distribution):
    z = settings.get("z")
    bias = NormalBias(distribution.median(), 0.25)
    alert = plan("binomial" if z else "poisson", 15, looks=3, rr=2, bias=bias, **settings).alert
    slow = slow_alert(
        [5, 10, 15],
        0.05 * np.array([1, 2, 3]) / 3,
        2,
        z=z,
        bias=on_a_grid(distribution, 3, 600),
        calibrated=settings.get("calibrated", True),
        top=60,
    )
    # The grid's steps of 0.01 add 0.01^2 / 12 to the bias's variance.
    assert_agree(alert, slow, tolerance=1e-4)
    assert (alert.attained_alpha > 0.05) == ("calibrated" in settings)


@pytest.mark.slow
def test_thousands_of_events():
    alert = plan("poisson", 3000, looks=6, rr=1.05, spending="open").alert
    assert_agree(alert, slow_alert(3000 * T, 0.05 * T / (T + 1), 1.05, top=3300))


def test_one_event_raises_the_alert_where_almost_none_is_expected():
    alert = plan("poisson", 0.01, looks=12, rr=10).alert
    assert set(alert.thresholds) == {1} and alert.power == approx(1 - math.exp(-0.1))


def test_an_alert_that_cannot_be_raised_has_no_time():
    alert = plan("binomial", 4, z=1, looks=12).alert
    assert not any(alert.thresholds) and alert.power == 0
    assert alert.time_to_alert is None and alert.looks_to_alert is None


@pytest.mark.parametrize(("model", "z", "step"), [("poisson", None, 0.01), ("binomial", 2, 1)])
def test_the_length_at_which_the_alert_has_a_power(model, z, step):
    settings = {"z": z, "looks": 6, "spending": "open", "horizons": 2, "tests": 3}
    found = plan(model, power=0.8, power_of="alert", **settings)
    assert found.alert.power >= 0.8 > plan(model, round(found.length - step, 2), **settings).alert.power


def test_the_settings_of_the_alert_leave_the_flat_test_alone():
    plain = plan("poisson", 20, looks=12)
    shared = plan("poisson", 20, looks=12, tests=10, rho=2)
    assert (shared.critical_value, shared.power) == (plain.critical_value, plain.power)
    assert shared.alert.power < plain.alert.power
    assert plan("poisson", 20).alert is None and plan("conditional", 20, historical=50, looks=4).alert is None


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"looks": None, "spending": "open"}, "number of looks"),
        ({"model": "conditional", "historical": 50, "tests": 2}, "only for poisson and binomial"),
        ({"spending": "pocock"}, "power, maxsprt, open"),
        ({"spending": "open", "rho": 2}, "takes no rho"),
        ({"rho": math.nan}, "rho must be"),
        ({"horizons": 2}, "go with open spending"),
        ({"spending": "open", "horizons": 0}, "looks times horizons"),
        ({"spending": "open", "horizons": math.inf}, "looks times horizons"),
        ({"tests": 0}, "share alpha"),
        ({"tests": 10**9}, "share it among fewer"),
        ({"length": 0}, "above 0"),
        ({"length": 5000, "spending": "maxsprt"}, "up to 2,000"),
        ({"planned_events": -1}, "must be positive"),
        ({"length": None, "power": 0.8, "planned_events": 9}, "give a length"),
        ({"length": None, "power": 0.8, "null_rr": 2}, "larger rr"),
        ({"first_test": 13}, "after the last"),
        ({"looks": [0.5, 0.2, 1]}, "and rise"),
        ({"looks": [0.5, 0.9]}, "must be 1"),
        ({"bias_df": 4}, "SD above 0"),
        ({"bias_df": 0, "bias": NormalBias(0, 0.2)}, "1 or more"),
    ],
)
def test_a_wrong_setting_is_explained(settings, message):
    with pytest.raises(ValueError, match=message):
        plan(**{"model": "poisson", "length": 20, "looks": 12} | settings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"looks": 10**10}, "between 1 and 1,000"),
        ({"spending": "open", "horizons": 1e9}, "looks times horizons"),
        ({"spending": "open", "horizons": 50, "length": 1e6}, "at most 20,000"),
        ({"min_events": 40_000_000}, "at most 1,000,000"),
        ({"length": 1e6, "bias": NormalBias(0, 2)}, "so wide"),
        ({"length": 1e6, "null_rr": 9}, "too large"),
        ({"bias": NormalBias(0, 0.3), "bias_df": 1, "tests": 2}, "too large to compute"),
    ],
)
def test_a_huge_design_is_refused_before_it_takes_memory(settings, message):
    # Kernels load at their first use, which is not the design's doing.
    plan("poisson", 20, looks=12, bias=NormalBias(0, 0.3), bias_df=4)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            plan(**{"model": "poisson", "length": 20, "looks": 12} | settings)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_an_alert_that_nobody_asked_for_does_not_stop_a_flat_plan():
    design = plan("poisson", 20, looks=12, bias=NormalBias(0, 0.3), bias_df=1)
    assert design.alert is None and 0 < design.attained_alpha <= 0.05
