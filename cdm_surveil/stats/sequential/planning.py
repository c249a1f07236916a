"""The operating characteristics of a design's flat MaxSPRT and of its alert, and the length that gives a power.

Poisson and binomial: Kulldorff et al. 2011, with minimum events as in Kulldorff and Silva 2017. Conditional Poisson:
Li and Kulldorff 2010.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from ..bias.bayes import Bias, bias_table, student_bias
from ..bias.null import NormalBias
from ..kernels import Floats, Ints, floats, require
from .alert_plan import (
    HIGHEST_THRESHOLD,
    LEAST_POWER,
    AlertPlan,
    AlertRule,
    effect_table,
    inflation,
    null_schedule,
    plan_alert,
    workload,
)
from .allowance import SpendingRule
from .boundary import BoundarySearch
from .continuous import LONGEST_CONTINUOUS, continuous_schedule, continuous_value
from .schedule import Schedule

MODELS = ("poisson", "binomial", "conditional")
PowerOf = Literal["maxsprt", "alert"]
_LONGEST = 1_000_000
_MOST_LOOKS = 1_000
_TOO_WIDE = "the bias is so wide that no count within reach could signal; check its mean and SD"


@dataclass(frozen=True)
class Plan:
    """A design and how it behaves at rate ratio `rr`. Lengths are expected events for `poisson`, else observed events.

    `time_to_signal` is the expected length given a signal, and None where none is possible. That, the critical value,
    the attained alpha, the power and the expected length are those of a flat MaxSPRT with all of alpha. `alert` has the
    figures of the alert at the same looks. It is None for a continuous design and for `conditional`; and for a design
    that is too large to compute, unless a setting of the alert asks for it.
    """

    model: str
    length: float
    z: float | None
    historical: float | None
    looks: int | None
    min_events: int
    alpha: float
    critical_value: float
    attained_alpha: float
    rr: float
    power: float
    time_to_signal: float | None
    expected_length: float
    alert: AlertPlan | None = None


class _FlatTest(NamedTuple):
    """A flat boundary, as the `counts` that signal at each look of a `schedule`."""

    critical_value: float
    attained_alpha: float
    schedule: Schedule
    counts: Ints


@dataclass(frozen=True, kw_only=True)
class _Design:
    """All of a design but its length."""

    z: float | None
    historical: float | None
    times: Floats | None
    """Each look's size over the length; None for a continuous design."""
    rule: AlertRule
    rr: float
    bias: Bias | None

    @property
    def integral(self) -> bool:
        """Whether the length counts observed events."""
        return self.z is not None or (self.historical is not None and self.times is None)

    @property
    def has_alert(self) -> bool:
        return self.times is not None and self.historical is None

    @property
    def reach(self) -> float:
        """The size of the last look over the length."""
        return 1.0 if self.times is None else float(self.times[-1])

    @property
    def longest(self) -> int:
        return LONGEST_CONTINUOUS if self.times is None else int(_LONGEST / max(self.reach, 1.0))

    def flat_workload(self, length: float) -> float:
        """About the flat boundary's last threshold, as a share of the highest that is computed."""
        factor = 1.0 if self.z is not None else self.rule.null_rr * inflation(self.bias, self.rule.alpha)
        return length * self.reach * factor / HIGHEST_THRESHOLD

    def sizes(self, length: float) -> Floats:
        """The cumulative size of each look, where events come at an even pace."""
        assert self.times is not None
        if self.z is None:
            return length * self.times
        count = len(self.times)
        equal = np.allclose(np.diff(self.times, prepend=0.0), self.reach / count, rtol=1e-9, atol=0)
        # A half event is rounded by the last bit, so equal looks keep to one way of computing it.
        return (np.linspace(0, length * self.reach, count + 1)[1:] if equal else length * self.times).round()

    def flat_test(self, length: float) -> _FlatTest:
        alpha = self.rule.alpha
        min_events = self.rule.min_events
        if self.times is None and self.z is None:
            value, attained = continuous_value(length, alpha, min_events, self.historical)
            return _FlatTest(value, attained, *continuous_schedule(value, length, min_events, self.historical))
        added = np.ones(int(length)) if self.times is None else np.diff(self.sizes(length), prepend=0.0)
        added = added[added > 0]
        require(len(added) > 0, "no event comes by the last look: give a larger length, or more horizons")
        require(self.flat_workload(length) <= 1, _TOO_WIDE if self.bias else "length times null_rr is too large")
        if self.historical is None:
            schedule = null_schedule(added, self.z, self.rule.null_rr)
        else:
            schedule = Schedule.poisson(added, self.historical)
        boundary = BoundarySearch(schedule, alpha, min_events).solve(bias_table(self.bias))
        require(boundary.critical_value < math.inf, _TOO_WIDE)
        return _FlatTest(boundary.critical_value, boundary.attained_alpha, schedule, np.array(boundary.counts))

    def flat_chances(self, test: _FlatTest) -> tuple[Floats, Floats]:
        """The chance of a signal by each look; and, for each count at the last look, of ending there with none."""
        effect = effect_table(self.rr / self.rule.null_rr, self.bias)
        return test.schedule.signal_chances(test.counts, test.schedule.null(effect))

    def flat_power(self, length: float) -> float:
        test = self.flat_test(length)
        effect = effect_table(self.rr / self.rule.null_rr, self.bias)
        return test.schedule.signal_chance(test.counts, test.schedule.null(effect))

    def _rule_for(self, length: float) -> AlertRule:
        """The rule, where `maxsprt` spending with no planned events takes the length for them."""
        unplanned = self.rule.spending == "maxsprt" and self.rule.planned_events is None
        return replace(self.rule, planned_events=length) if unplanned else self.rule

    def alert_workload(self, length: float) -> float:
        assert self.times is not None
        return workload(self.sizes(length), self.times, self._rule_for(length), z=self.z, bias=self.bias)

    def alert(self, length: float) -> AlertPlan:
        assert self.times is not None
        return plan_alert(self.sizes(length), self.times, self._rule_for(length), rr=self.rr, z=self.z, bias=self.bias)


def _unreachable(power: float, best: float) -> str:
    return (
        f"no design up to the longest allowed reaches a power of {power:g} (the most is about {best:.2f}). Ask for "
        "less power or a larger rate ratio; a wide bias or few historical events cap the power at any length"
    )


def _shortest(power_at: Callable[[int], float], power: float, least: int, most: int, teeth: bool) -> int:
    """The least whole length with this power. Discrete designs lose power at some steps, so the search looks back."""
    low, high = least - 1, least
    while power_at(high) < power:
        require(high < most, _unreachable(power, power_at(high)))
        low, high = high, min(2 * high, most)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if power_at(middle) >= power else (middle, high)
    shorter = high - 1
    while teeth and shorter >= max(least, high - 12):
        high = shorter if power_at(shorter) >= power else high
        shorter -= 1
    return high


def _longest_searched(design: _Design, *, of_alert: bool) -> int:
    """The greatest length that is sure to be within the limits of memory and time. Both grow in step with it."""
    longest = min(design.longest, LONGEST_CONTINUOUS) if design.rule.spending == "maxsprt" else design.longest
    load = design.flat_workload(longest)
    if of_alert:
        load = max(load, design.alert_workload(longest))
    within = longest if load <= 1 else int(0.99 * longest / load)
    require(within >= 1, _TOO_WIDE)
    return within


def _length_for(design: _Design, power: float, power_of: PowerOf) -> float:
    """The shortest length at which the flat MaxSPRT, or the alert, has this power."""
    rule = design.rule
    require(rule.alpha < power < 1, f"power must be between alpha and 1; got {power}")
    require(
        design.rr > rule.null_rr,
        f"a one-sided test has no power against a rate ratio of {rule.null_rr:g} or less: give a larger rr",
    )
    require(rule.planned_events is None, "planned_events fix the design's size: give a length in place of a power")
    of_alert = power_of == "alert"
    longest = _longest_searched(design, of_alert=of_alert)
    # One look at the very end has about the most power that any design can, and is quick to compute.
    one_look = replace(design, times=np.array([design.reach]), rule=replace(rule, min_events=1, first_test=1))
    best = one_look.alert(longest).power if of_alert else one_look.flat_power(longest)
    require(best + 0.01 >= power, _unreachable(power, best))
    unit = 1 if design.integral else 0.01

    @lru_cache(None)
    def power_at(steps: int) -> float:
        return design.alert(round(steps * unit, 2)).power if of_alert else design.flat_power(steps * unit)

    least = math.ceil(rule.min_events / design.reach) if design.integral else 1
    teeth = design.z is not None or design.times is not None
    return round(unit * _shortest(power_at, power, least, round(longest / unit), teeth), 2)


def _look_times(looks: int | Sequence[float] | None, horizons: float | None, spending: SpendingRule) -> Floats | None:
    """Each look's time, which is 1 at the planned end or after one horizon."""
    require(horizons is None or spending == "open", "horizons go with open spending: set it, or leave them out")
    if looks is None:
        return None
    if np.ndim(looks):
        times = floats(looks)
        require(horizons is None, "the looks' times already say how long to follow: leave out horizons")
        require(1 <= len(times) <= _MOST_LOOKS, f"there must be from 1 to {_MOST_LOOKS:,} looks; got {len(times):,}")
        rising = (np.diff(times, prepend=0.0) > 0).all() and times[-1] < math.inf
        require(rising, "the looks' times must be above 0, and rise")
        require(spending == "open" or times[-1] == 1, "with a fixed end, the last look's time must be 1")
        return times
    each = floats(looks).item()
    require(1 <= each <= _MOST_LOOKS and each % 1 == 0, f"looks must be between 1 and {_MOST_LOOKS:,}; got {looks}")
    count = each * (1.0 if horizons is None else horizons) + 1e-9
    require(
        1 <= count < _MOST_LOOKS + 1,
        f"looks times horizons must be from 1 to {_MOST_LOOKS:,}; got {looks} times {horizons}",
    )
    return np.arange(1, int(count) + 1) / each


def _number_of(looks: int | Sequence[float] | None) -> int | None:
    if looks is None:
        return None
    return np.size(looks) if np.ndim(looks) else int(floats(looks).item())


def _with_heavy_tails(bias: Bias | None, df: float | None) -> Bias | None:
    if df is None:
        return bias
    if not isinstance(bias, NormalBias) or bias.sd < 1e-6:
        raise ValueError("bias_df makes a Student t of a normal bias: give one, with an SD above 0")
    return student_bias(bias.mean, bias.sd, df)


def _check_length(design: _Design, length: float) -> None:
    advice = ". Longer designs need a number of looks" if design.times is None else ""
    require(
        0 < length <= design.longest,
        f"length must be above 0 and at most {design.longest:,} for this design; got {length:g}{advice}",
    )
    if design.integral:
        min_events = design.rule.min_events
        require(length == int(length), f"this length counts observed events, so it must be whole; got {length}")
        require(
            round(length * design.reach) >= min_events,
            f"a length of {length:g} events can never reach min_events = {min_events}",
        )


def _flat_timing(design: _Design, test: _FlatTest, length: float) -> tuple[float, float | None, float]:
    """The flat MaxSPRT's power, its expected length given a signal, and its expected length."""
    chances, quiet = design.flat_chances(test)
    signal = np.diff(chances, prepend=0.0)
    power = float(chances[-1])
    whole = length if design.times is None else float(design.sizes(length)[-1])
    if design.times is None and not design.integral:
        # Wald's identity: the expected length is the expected count at stopping over the rate.
        expected_length = float(signal @ test.counts + quiet @ np.arange(len(quiet))) / design.rr
    elif design.times is None and design.historical is not None:
        expected_length = float(signal @ test.counts + whole * (1 - power))
    else:
        sizes = test.schedule.sizes / (design.rule.null_rr if design.z is None else 1)
        expected_length = float(signal @ sizes + whole * (1 - power))
    to_signal = (expected_length - whole * (1 - power)) / power if power > LEAST_POWER else None
    return power, to_signal, expected_length


def plan(
    model: str,
    length: float | None = None,
    *,
    z: float | None = None,
    historical: float | None = None,
    looks: int | Sequence[float] | None = None,
    min_events: int = 1,
    alpha: float = 0.05,
    rr: float = 2.0,
    power: float | None = None,
    bias: Bias | None = None,
    bias_df: float | None = None,
    power_of: PowerOf = "maxsprt",
    spending: SpendingRule = "power",
    rho: float = 1.0,
    horizons: float | None = None,
    tests: int = 1,
    null_rr: float = 1.0,
    planned_events: float | None = None,
    first_test: int = 1,
    calibrated: bool = True,
) -> Plan:
    """Describe a sequential design of a given length, or find the shortest with a given power.

    Events are taken to come at an even pace, and the bias's distribution to be known. The arguments from `power_of` on
    need `looks`, and `poisson` or `binomial`.

    Args:
        model: `poisson`, `binomial` or `conditional`.
        length: The design's length: expected events for `poisson`, else observed events. Under open spending, that of
            one horizon. Give this or `power`.
        z: For `binomial`: control time over risk time.
        historical: For `conditional`: the events that the background rate rests on.
        looks: The number of equal looks in the length, or each look's time as a share of it; continuous by default.
            `conditional` looks come at equal steps of expected events.
        min_events: The fewest events that can signal.
        alpha: The chance of a false signal.
        rr: The rate ratio to detect.
        power: The power that the length should reach.
        bias: With `looks`: a bias, which acts under the null and the alternative alike.
        bias_df: Make a `NormalBias` a Student t with these degrees of freedom, whose scale is its SD.
        power_of: Whose power `power` is: that of the flat `maxsprt`, or of the `alert`.
        spending: How the alert spends alpha: `power`, `maxsprt` or `open`.
        rho: The exponent of `power` spending.
        horizons: Under open spending, how many lengths to follow; 1 by default.
        tests: The number of alerts that share alpha.
        null_rr: The rate ratio under the null.
        planned_events: The size by whose share the alert spends alpha. By default it spends by time; or under
            `maxsprt`, by the length.
        first_test: The number of the first look at which the alert is tested.
        calibrated: Whether the alert allows for the bias.

    Returns:
        The design, with the flat MaxSPRT's `critical_value`, `power`, `length`, `time_to_signal` and `expected_length`.
        With `looks`, its `alert` has a `power`, `attained_alpha`, `time_to_alert`, `looks_to_alert` and
        `power_by_look`.

    Example:
        >>> plan("binomial", z=2, rr=2, power=0.9).length
        110.0
        >>> round(plan("poisson", 20, looks=12, spending="open").alert.power, 2)
        0.94
    """
    require(model in MODELS, f"model must be one of {', '.join(MODELS)}; got {model!r}")
    rule = AlertRule(
        alpha=alpha,
        tests=tests,
        min_events=min_events,
        null_rr=null_rr,
        spending=spending,
        rho=rho,
        planned_events=planned_events,
        first_test=first_test,
        calibrated=calibrated,
    )
    require((length is None) != (power is None), "give either a length, or the power that the length should reach")
    require(power_of in ("maxsprt", "alert"), f"power_of must be maxsprt or alert; got {power_of!r}")
    require(0 < rr < math.inf, f"rr must be positive; got {rr}")
    require((z is not None) == (model == "binomial"), "z (control over risk time) goes with binomial, and only with it")
    require(
        (historical is not None) == (model == "conditional"),
        "historical (the events behind the background rate) goes with conditional, and only with it",
    )
    require(historical is None or 1 <= historical < math.inf, f"historical must be 1 or more; got {historical}")
    require(bias is None or looks is not None, "a bias needs a group-sequential design: give a number of looks")
    asks_for_alert = power_of == "alert" or rule != AlertRule(alpha=alpha, min_events=min_events)
    if asks_for_alert:
        require(looks is not None, "the alert is tested at looks: give a number of looks, such as 12")
        require(
            model != "conditional",
            "the alert is planned only for poisson and binomial. Use poisson, which takes the baseline as known",
        )
    design = _Design(
        z=z,
        historical=historical,
        times=_look_times(looks, horizons, spending),
        rule=rule,
        rr=rr,
        bias=_with_heavy_tails(bias, bias_df),
    )
    require(
        design.times is None or first_test <= len(design.times),
        f"testing starts at look {first_test}, after the last that is planned: start it sooner, or follow for longer",
    )
    if length is None:
        assert power is not None
        length = _length_for(design, power, power_of)
    _check_length(design, length)
    test = design.flat_test(length)
    has_alert = design.has_alert and (asks_for_alert or design.alert_workload(length) <= 1)
    alert = design.alert(length) if has_alert else None
    flat_power, time_to_signal, expected_length = _flat_timing(design, test, length)
    return Plan(
        model=model,
        length=float(length),
        z=z,
        historical=historical,
        looks=_number_of(looks),
        min_events=min_events,
        alpha=alpha,
        critical_value=test.critical_value,
        attained_alpha=test.attained_alpha,
        rr=rr,
        power=flat_power,
        time_to_signal=time_to_signal,
        expected_length=expected_length,
        alert=alert,
    )
