"""The continuous Poisson MaxSPRT (Kulldorff et al. 2011), and the conditional one (Li and Kulldorff 2010).

A continuous design is a group-sequential one that looks at each moment after which one more event is needed, so the
same exact recursion serves it.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.special import lambertw

from ..bias.bayes import bias_table
from ..bias.distribution import difference
from ..kernels import Floats, Ints, require
from .boundary import check_test
from .schedule import Schedule, baseline_error

LONGEST_CONTINUOUS = 2_000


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


def continuous_schedule(
    value: float, length: float, min_events: int, historical: float | None
) -> tuple[Schedule, Ints]:
    """The looks and signal counts that are equivalent to watching without a break."""
    most = length if historical is not None else length + 2 * math.sqrt(2 * length * value) + 2 * value + 2
    counts = np.arange(min_events, max(int(most), min_events) + 1)
    times = _latest_times(counts.astype(float), value, historical)
    if historical is None:
        times = np.append(times[times < length], length)
    return Schedule.poisson(np.diff(times, prepend=0.0), historical), counts[: len(times)]


@lru_cache(maxsize=256)
def continuous_value(length: float, alpha: float, min_events: int, historical: float | None) -> tuple[float, float]:
    """The critical value of a continuous design, and the alpha that it attains."""
    from scipy.optimize import brentq

    def attained(value: float) -> float:
        schedule, counts = continuous_schedule(value, length, min_events, historical)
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
    require(0 < length <= LONGEST_CONTINUOUS, f"length must be between 0 and {LONGEST_CONTINUOUS:,}; got {length}")
    if fraction <= 0:
        return 0.0
    value, _ = continuous_value(length, alpha, min_events, None)
    schedule, counts = continuous_schedule(value, length * min(fraction, 1.0), min_events, None)
    return min(schedule.signal_chance(counts, bias_table(None)), alpha)
