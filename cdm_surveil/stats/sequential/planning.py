"""The operating characteristics of MaxSPRT designs, and the length that gives a power.

Poisson and binomial: Kulldorff et al. 2011, with minimum events as in Kulldorff and Silva 2017. Conditional Poisson:
Li and Kulldorff 2010. A continuous Poisson design is a group-sequential one that looks at each moment after which one
more event is needed, so one exact recursion serves all of them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import lambertw

from ..bias.bayes import Bias, bias_table
from ..bias.distribution import difference, normal_table, rescaled
from ..kernels import Floats, Ints, require
from .boundary import BoundarySearch, check_test
from .schedule import Schedule, baseline_error

MODELS = ("poisson", "binomial", "conditional")
_LONGEST_CONTINUOUS, _LONGEST, _MOST_LOOKS = 2_000, 1_000_000, 1_000


@dataclass(frozen=True)
class Plan:
    """A design and how it behaves at rate ratio `rr`. Lengths are expected events for `poisson`, else observed events.

    `time_to_signal` is the expected length given a signal, and None where none is possible.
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


def _latest_times(counts: Floats, value: float, historical: float | None) -> Floats:
    """The expected count at which `counts` events have an LLR of `value`."""
    times = -counts * lambertw(-np.exp(-1 - value / counts)).real
    if historical is not None:
        low, high = np.full(len(counts), -700.0), np.log(times)
        for _ in range(62):
            middle = (low + high) / 2
            times = np.exp(middle)
            llr = counts * (np.log(counts) - middle)
            llr -= (counts + historical) * np.log((counts + historical) / (times + historical))
            low, high = np.where(llr > value, middle, low), np.where(llr > value, high, middle)
    return np.asarray(times)


def _continuous(value: float, length: float, min_events: int, historical: float | None) -> tuple[Schedule, Ints]:
    """The looks and signal counts that are equivalent to watching without a break."""
    most = length if historical is not None else length + 2 * math.sqrt(2 * length * value) + 2 * value + 2
    counts = np.arange(min_events, max(int(most), min_events) + 1)
    times = _latest_times(counts.astype(float), value, historical)
    if historical is None:
        times = np.append(times[times < length], length)
    return Schedule.poisson(np.diff(times, prepend=0.0), historical), counts[: len(times)]


def _continuous_value(length: float, alpha: float, min_events: int, historical: float | None) -> tuple[float, float]:
    from scipy.optimize import brentq

    def attained(value: float) -> float:
        schedule, counts = _continuous(value, length, min_events, historical)
        null = schedule.null(bias_table(None))
        if historical is None or len(counts) == 1:
            return schedule.signal_chance(counts, null)
        # R's Sequential counts a signal at the very last event as if the history had ended on an event. Following it
        # gives its published critical values, and moves alpha by 0.0002 at 10 events against 20 historical ones.
        ended = difference(bias_table(None), baseline_error(historical, overshoot=False))
        last = schedule.signal_chance(counts, ended) - schedule.signal_chance(counts[:-1], ended)
        return schedule.signal_chance(counts[:-1], null) + last

    smallest = 1e-6
    low, high = -math.log(alpha) / 2, 3 - math.log(alpha)
    if attained(low) <= alpha:
        low, high = smallest, low
        if attained(low) <= alpha:
            return smallest, attained(smallest)
    while attained(high) > alpha:
        low, high = high, 2 * high
    return float(brentq(lambda value: math.log(max(attained(value), 1e-300) / alpha), low, high, xtol=1e-9)), alpha


@lru_cache(maxsize=1024)
def maxsprt_spending(fraction: float, length: float, alpha: float = 0.05, min_events: int = 1) -> float:
    """The alpha that a continuous Poisson MaxSPRT has spent part of the way through.

    Args:
        fraction: The share of the length gone by.
        length: The design's length, in expected events.
        alpha: The chance of a false signal over all looks.
        min_events: The fewest events that can signal.

    Returns:
        The chance of a false signal so far.

    Example:
        >>> round(maxsprt_spending(1, 10), 3)
        0.05
    """
    check_test(alpha, min_events)
    require(0 < length <= _LONGEST_CONTINUOUS, f"length must be between 0 and {_LONGEST_CONTINUOUS:,}; got {length}")
    if fraction <= 0:
        return 0.0
    value, _ = _continuous_value(length, alpha, min_events, None)
    schedule, counts = _continuous(value, length * min(fraction, 1.0), min_events, None)
    return min(schedule.signal_chance(counts, bias_table(None)), alpha)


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


def plan(
    model: str,
    length: float | None = None,
    *,
    z: float | None = None,
    historical: float | None = None,
    looks: int | None = None,
    min_events: int = 1,
    alpha: float = 0.05,
    rr: float = 2.0,
    power: float | None = None,
    bias: Bias | None = None,
) -> Plan:
    """Describe a MaxSPRT design of a given length, or find the shortest with a given power.

    Args:
        model: `poisson`, `binomial` or `conditional`.
        length: The design's length: expected events for `poisson`, else observed events. Give this or `power`.
        z: For `binomial`: control time over risk time.
        historical: For `conditional`: the events that the background rate rests on.
        looks: The number of equal looks; continuous by default. `conditional` looks come at equal steps of expected
            events.
        min_events: The fewest events that can signal.
        alpha: The chance of a false signal.
        rr: The rate ratio to detect.
        power: The power that the length should reach.
        bias: With `looks`: a bias, which acts under the null and the alternative alike.

    Returns:
        The design, with its `critical_value`, `power`, `length`, `time_to_signal` and `expected_length`.

    Example:
        >>> plan("binomial", z=2, rr=2, power=0.9).length
        110.0
    """
    require(model in MODELS, f"model must be one of {', '.join(MODELS)}; got {model!r}")
    check_test(alpha, min_events)
    require((length is None) != (power is None), "give either a length, or the power that the length should reach")
    require(0 < rr < math.inf, f"rr must be positive; got {rr}")
    require((z is not None) == (model == "binomial"), "z (control over risk time) goes with binomial, and only with it")
    require(
        (historical is not None) == (model == "conditional"),
        "historical (the events behind the background rate) goes with conditional, and only with it",
    )
    require(historical is None or 1 <= historical < math.inf, f"historical must be 1 or more; got {historical}")
    require(looks is None or 1 <= looks <= _MOST_LOOKS, f"looks must be between 1 and {_MOST_LOOKS:,}; got {looks}")
    require(bias is None or looks is not None, "a bias needs a group-sequential design: give a number of looks")
    integral = model == "binomial" or (model == "conditional" and looks is None)
    longest = _LONGEST_CONTINUOUS if looks is None else _LONGEST
    advice = ". Longer designs need a number of looks" if looks is None else ""
    effect = normal_table(math.log(rr), 0.0) if bias is None else rescaled(bias_table(bias), math.log(rr), 1.0)

    def design(size: float) -> tuple[float, float, Schedule, Ints]:
        if z is None and looks is None:
            value, attained = _continuous_value(size, alpha, min_events, historical)
            return value, attained, *_continuous(value, size, min_events, historical)
        if z is None:
            schedule = Schedule.poisson(np.full(looks or 1, size / (looks or 1)), historical)
        else:
            schedule = Schedule.binomial(np.diff(np.linspace(0, size, int(min(looks or size, size)) + 1).round()), z)
        boundary = BoundarySearch(schedule, alpha, min_events).solve(bias_table(bias))
        require(boundary.critical_value < math.inf, "the bias is so wide that no count could signal; check its SD")
        return boundary.critical_value, boundary.attained_alpha, schedule, np.array(boundary.counts)

    if length is None:
        require(power is not None and alpha < power < 1, f"power must be between alpha and 1; got {power}")
        require(rr > 1, "a one-sided test has no power against a rate ratio of 1 or less: give a larger rr")
        unit = 1 if integral else 0.01
        # One look at the very end has about the most power that any design can, and is quick to compute.
        best = plan(model, longest, z=z, historical=historical, looks=1, alpha=alpha, rr=rr, bias=bias).power
        require(best + 0.01 >= (power or 0), _unreachable(power or 0, best))

        @lru_cache(None)
        def power_at(steps: int) -> float:
            schedule, counts = design(steps * unit)[2:]
            return schedule.signal_chance(counts, schedule.null(effect))

        least, teeth = min_events if integral else 1, model == "binomial" or looks is not None
        length = round(unit * _shortest(power_at, power or 0.0, least, round(longest / unit), teeth), 2)
    require(
        0 < length <= longest, f"length must be above 0 and at most {longest:,} for this design; got {length:g}{advice}"
    )
    require(
        not integral or length == int(length), f"this length counts observed events, so it must be whole; got {length}"
    )
    require(
        not integral or length >= min_events, f"a length of {length:g} events can never reach min_events = {min_events}"
    )

    value, attained, schedule, counts = design(length)
    chances, quiet = schedule.signal_chances(counts, schedule.null(effect))
    signal = np.diff(chances, prepend=0.0)
    if model == "poisson" and looks is None:
        # Wald's identity: the expected length is the expected count at stopping over the rate.
        expected_length = float(signal @ counts + quiet @ np.arange(len(quiet))) / rr
    else:
        times = counts if model == "conditional" and looks is None else schedule.sizes
        expected_length = float(signal @ times + length * (1 - chances[-1]))
    attained_power = float(chances[-1])
    to_signal = (expected_length - length * (1 - attained_power)) / attained_power if attained_power > 1e-7 else None
    return Plan(
        model, float(length), z, historical, looks, min_events, alpha, value, attained, rr, attained_power, to_signal,
        expected_length,
    )  # fmt: skip
