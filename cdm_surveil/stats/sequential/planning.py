"""The operating characteristics of MaxSPRT designs, and the length that gives a power.

Poisson and binomial: Kulldorff et al. 2011, with minimum events as in Kulldorff and Silva 2017. Conditional Poisson:
Li and Kulldorff 2010.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..bias.bayes import Bias, bias_table
from ..bias.distribution import normal_table, rescaled
from ..kernels import Ints, require
from .boundary import BoundarySearch, check_test
from .continuous import LONGEST_CONTINUOUS, continuous_schedule, continuous_value
from .schedule import Schedule

MODELS = ("poisson", "binomial", "conditional")
_LONGEST = 1_000_000
_MOST_LOOKS = 1_000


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
    longest = LONGEST_CONTINUOUS if looks is None else _LONGEST
    advice = ". Longer designs need a number of looks" if looks is None else ""
    effect = normal_table(math.log(rr), 0.0) if bias is None else rescaled(bias_table(bias), math.log(rr), 1.0)

    def design(size: float) -> tuple[float, float, Schedule, Ints]:
        if z is None and looks is None:
            value, attained = continuous_value(size, alpha, min_events, historical)
            return value, attained, *continuous_schedule(value, size, min_events, historical)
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
