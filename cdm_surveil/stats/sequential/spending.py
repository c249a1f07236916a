"""Exact alpha spending, for live surveillance, where the sizes of later looks are unknown."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..bias.bayes import Bias, bias_table
from ..bias.distribution import Table
from ..kernels import floats, require
from . import recursion
from .boundary import check_test
from .schedule import Schedule


@dataclass(frozen=True)
class SpendingBoundary:
    """A boundary that spends alpha.

    By look: the least cumulative count that signals (None where none can), and the alpha spent so far.
    """

    counts: tuple[int | None, ...]
    spent: tuple[float, ...]


def spend(
    schedule: Schedule, targets: ArrayLike, min_events: int, bias: Table, *, above_expected: bool = True
) -> SpendingBoundary:
    """The boundary that spends the cumulative alpha `targets`. With `above_expected` a signal also needs more events
    than expected without bias, as an LLR above 0 does."""
    allowed = floats(targets)
    require(len(allowed) == len(schedule.looks), "give one cumulative alpha for each look")
    require(
        allowed[0] >= 0 and (allowed[1:] >= allowed[:-1]).all(),
        "cumulative alpha must start at 0 or more and never fall",
    )
    check_test(max(allowed[-1], 1e-8), min_events)
    expected = schedule.looks[:, 0] * (1 + 1e-12) * above_expected
    fewest = np.maximum(expected.astype(np.int64) + 1, int(min_events))
    counts, spent = recursion.spend(schedule.looks, schedule.parts, schedule.null(bias), allowed, fewest)
    return SpendingBoundary(tuple(count or None for count in counts.tolist()), tuple(spent.tolist()))


def spending_boundary(
    increments: ArrayLike,
    targets: ArrayLike,
    *,
    z: ArrayLike | None = None,
    historical: float | None = None,
    min_events: int = 1,
    bias: Bias | None = None,
) -> SpendingBoundary:
    """The least count at each look that keeps the chance of any signal so far within the alpha spent.

    A signal also needs more events than expected. In live use, call this afresh at every look with the current bias,
    and test only the last look against it: frozen past boundaries look overspent once the bias estimate grows.

    Args:
        increments: The expected events that each look adds; or, with `z`, the events.
        targets: The cumulative alpha that may be spent by each look.
        z: Control time over risk time, for a binomial count.
        historical: The events that a Poisson expectation was estimated from, if it was.
        min_events: The fewest events that can signal.
        bias: From `fit_null` or `fit_bias`; None for no calibration.

    Returns:
        By look, the `counts` that signal (None where none can) and the alpha `spent` so far.

    Example:
        >>> spending_boundary([5, 5], [0.025, 0.05]).counts
        (11, 17)
    """
    schedule = Schedule.poisson(increments, historical) if z is None else Schedule.binomial(increments, z)
    return spend(schedule, targets, min_events, bias_table(bias))
