"""Exact MaxSPRT critical values for group-sequential looks, with or without systematic error.

Kulldorff et al. 2011; calibrated as in Schuemie et al. 2023, section 5, with one bias drawn for the whole
surveillance.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..bias.bayes import Bias, bias_table
from ..bias.distribution import Table
from ..kernels import Floats, Ints, require
from . import recursion
from .schedule import Schedule


def exceeds(llr: float, critical_value: float) -> bool:
    """Whether an LLR is strictly above a critical value. It often equals it, so rounding must not decide."""
    return llr > critical_value + recursion.tie(float(critical_value))


def check_test(alpha: float, min_events: int) -> None:
    require(1e-8 <= alpha < 1, f"alpha must be between 1e-8 and 1, such as 0.05; got {alpha}")
    require(min_events >= 1 and min_events == int(min_events), f"min_events must be 1 or more; got {min_events}")


@dataclass(frozen=True)
class Boundary:
    """A flat boundary. `counts[t]` is the least cumulative count that signals at look t.

    At a binomial look where no count can, it is one more than the events so far. An attained alpha of 0 means that
    no signal is possible. The critical value is infinite where a signal would take over 50 million events.
    """

    critical_value: float
    attained_alpha: float
    counts: tuple[int, ...]

    def signals(self, llr: float) -> bool:
        return exceeds(llr, self.critical_value)


class _Step(NamedTuple):
    """The `counts` that signal for any critical value from the attainable LLR `value` to under the next, `above`."""

    counts: Ints
    value: float
    above: float


class BoundarySearch:
    """Critical values on one schedule. The recursion does not depend on the bias, so its results serve every null."""

    def __init__(self, schedule: Schedule, alpha: float, min_events: int) -> None:
        check_test(alpha, min_events)
        self._schedule, self._alpha, self._min_events = schedule, alpha, int(min_events)
        # A look that adds nothing repeats the test before it.
        sizes = schedule.sizes
        grows = sizes > np.concatenate([[0.0], sizes[:-1]])
        self._latest = np.cumsum(grows) - 1
        self._tested = np.flatnonzero(grows)
        self._looks = schedule.looks[grows]
        self._crossed: dict[float, tuple[Floats, int]] = {}
        self._steps: dict[float, _Step] = {}
        # A null is seldom far from the one before, so a search starts from the last critical value.
        self._solved = 0.0

    def _step(self, value: float) -> _Step:
        """The stretch of critical values that give the same counts as this one."""
        if value not in self._steps:
            self._steps[value] = _Step(*recursion.signal_counts(self._looks, value, self._min_events))
        return self._steps[value]

    def _boundary(self, value: float, attained: float, counts: Ints) -> Boundary:
        listed = counts.tolist()
        return Boundary(value, attained, tuple(listed[t] if t >= 0 else 1 for t in self._latest.tolist()))

    def count_at(self, boundary: Boundary, look: Floats) -> int | None:
        """The least count that is as extreme as one that signals here, at a look with chances of its own; None if no
        count is. `look` is a row of a Schedule's `looks`.

        Any level from the critical value up to the least LLR that signals gives this boundary. The top of that range
        is used, so that a count which must not signal cannot do so by a slight change in its null chances.
        """
        value = boundary.critical_value
        least = value if value == math.inf else self._step(value).above
        if least == math.inf:
            return None
        level = max(value, least - 3 * recursion.tie(least))
        count = int(recursion.signal_counts(look[None], level, self._min_events)[0][0])
        return count if count < recursion.never(look) else None

    def _attained(self, masses: Floats, step: _Step) -> float:
        """The chance of a signal under this step's counts, where the last look's count has these `masses`."""
        if step.value not in self._crossed:
            self._crossed[step.value] = recursion.crossed_by_end(self._looks, self._schedule.parts, step.counts)
        return recursion.signal_chance(masses, *self._crossed[step.value])

    def is_signal(self, observed: int, look: Floats, bias: Table) -> bool:
        """Whether a count reaches `count_at` on the boundary that `solve` would give, without the search.

        It does if alpha allows a signal at the greatest attainable LLR that is no more than its own.
        """
        llr = recursion.llr(observed, *look.tolist())
        if observed < self._min_events or not len(self._tested):
            return False
        reached = self._step(llr + recursion.tie(llr)).value
        if reached == 0:
            return False
        step, last = self._step(max(reached - 2 * recursion.tie(reached), 0.0)), int(self._tested[-1])
        if step.counts[-1] == self._schedule.never(last) and not self._schedule.binomial_model:
            return False
        masses = self._schedule.masses(last, self._schedule.null(bias), int(step.counts[-1]))
        # The last look alone rules out most counts.
        return 1 - float(masses.sum()) <= self._alpha + 1e-12 and self._attained(masses, step) <= self._alpha + 1e-12

    def solve(self, bias: Table) -> Boundary:
        """The smallest attainable LLR whose chance of being exceeded at any look is at most alpha."""
        schedule, alpha, table = self._schedule, self._alpha, self._schedule.null(bias)
        if not len(self._tested):
            return self._boundary(0.0, 0.0, self._tested)
        last = int(self._tested[-1])
        never = schedule.never(last)
        masses, count = schedule.masses_to_tail(last, table, alpha)
        # The last look alone rules out everything below `low`. `high` is the best value that has passed.
        low = schedule.llr(last, count - 1) if count > self._min_events else 0.0
        trial, high, best = max(low, self._solved), math.inf, None
        tried: list[tuple[float, float]] = []
        while best is None or low < high - recursion.tie(high):
            counts, value, above = step = self._step(trial)
            if counts[-1] == never and not schedule.binomial_model:
                return self._boundary(math.inf, 0.0, np.full(len(counts), never))
            if counts[-1] > len(masses):
                masses = schedule.masses(last, table, min(2 * int(counts[-1]), never))
            attained = self._attained(masses, step)
            if attained <= alpha + 1e-12 or above == math.inf:
                high, best = value, (attained, counts)
            else:
                low = above
            tried.append((value, math.log(max(attained, 1e-300) / alpha)))
            trial = _next_trial(low, high, tried)
        self._solved = high
        return self._boundary(high, *best)


def _next_trial(low: float, high: float, tried: list[tuple[float, float]]) -> float:
    """The next value to try: a secant step on log(attained / alpha), or bisection once that staircase is flat."""
    value, excess = tried[-1]
    if high == math.inf:
        # Without bias, alpha falls about as exp(-LLR). With it, the tail's scale grows with the LLR.
        return low + (excess * (1.2 + 0.3 * value) + 0.02) * 2.0 ** (len(tried) - 1)
    if len(tried) == 1:
        return max(low, value + excess * (1.2 + 0.3 * value) - 0.02)
    if len(tried) <= 7 and excess != tried[-2][1]:
        secant = value - excess * (value - tried[-2][0]) / (excess - tried[-2][1])
        if low <= secant < high:
            return secant
    # A trial that ties with `high` would find it again, and the search would never end.
    return (low + high - recursion.tie(high)) / 2


def poisson_boundary(
    increments: ArrayLike,
    alpha: float = 0.05,
    min_events: int = 1,
    bias: Bias | None = None,
    *,
    historical: float | None = None,
) -> Boundary:
    """The exact flat MaxSPRT boundary for a Poisson count.

    Args:
        increments: The events expected under the null that each look adds.
        alpha: The chance of a false signal over all looks.
        min_events: The fewest events that can signal.
        bias: From `fit_null` or `fit_bias`; None for no calibration.
        historical: The events that the expectation was estimated from, if it was. The LLR is then that of the
            conditional Poisson MaxSPRT (Li and Kulldorff 2010).

    Returns:
        The `critical_value`, the `attained_alpha`, and the least `counts` that signal at each look.

    Example:
        >>> poisson_boundary([2.5] * 4).counts
        (7, 11, 14, 17)
    """
    return BoundarySearch(Schedule.poisson(increments, historical), alpha, min_events).solve(bias_table(bias))


def binomial_boundary(
    increments: ArrayLike, z: ArrayLike, alpha: float = 0.05, min_events: int = 1, bias: Bias | None = None
) -> Boundary:
    """The exact flat MaxSPRT boundary for events that are each exposed with null chance 1 / (1 + z).

    Args:
        increments: The events that each look adds.
        z: Control time over risk time: one number, or one for each look's new events.
        alpha: The chance of a false signal over all looks.
        min_events: The fewest events that can signal.
        bias: From `fit_null` or `fit_bias`; None for no calibration.

    Returns:
        The `critical_value`, the `attained_alpha`, and the least `counts` that signal at each look.

    Example:
        >>> binomial_boundary([10, 10], z=2).counts
        (7, 11)
    """
    return BoundarySearch(Schedule.binomial(increments, z), alpha, min_events).solve(bias_table(bias))
