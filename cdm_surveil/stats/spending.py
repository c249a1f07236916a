"""Exact alpha spending, for live surveillance, where the sizes of later looks are unknown."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ._kernels import floats, require
from .bayes import Bias, bias_table
from .boundary import check_test
from .schedule import Schedule

# Below this, an allowance is smaller than the error of the quadrature over the bias.
_LEAST_ALLOWANCE = 1e-8


@dataclass(frozen=True)
class SpendingBoundary:
    """By look: the least cumulative count that signals (None where none can), and the alpha spent so far."""

    counts: tuple[int | None, ...]
    spent: tuple[float, ...]


def spend(schedule: Schedule, targets: ArrayLike, min_events: int, bias: Bias | None) -> SpendingBoundary:
    allowed, table = floats(targets), schedule.null(bias_table(bias))
    require(len(allowed) == len(schedule.looks), "give one cumulative alpha for each look")
    require(
        allowed[0] >= 0 and (np.diff(allowed) >= 0).all(), "cumulative alpha must start at 0 or more and never fall"
    )
    check_test(max(allowed[-1], 1e-8), min_events)
    counts: list[int | None] = []
    spent, crossed = [0.0], None
    for look, target in enumerate(allowed.tolist()):
        never, count, used = schedule.never(look), None, spent[-1]
        if target - used > _LEAST_ALLOWANCE and schedule.sizes[look] > 0:
            # Signalling from `safe` is affordable even if no earlier signal overlaps it.
            masses, safe = schedule.masses_to_tail(look, table, target - used)
            least = max(min_events, math.floor(schedule.looks[look, 0] * (1 + 1e-12)) + 1)
            top = min(max(safe, least), never)
            if top < never or schedule.binomial_model:
                masses = masses[:top] if top <= len(masses) else schedule.masses(look, table, top)
                reached = schedule.advance(crossed, look, top)
                masses[reached.first :] *= 1 - reached.chances
                attained = np.maximum(1 - np.cumsum(masses), used)
                count = min(max(int(np.searchsorted(-attained, -target - 1e-12)) + 1, least), top)
                crossed, used = reached.signalling_from(count), float(attained[count - 1])
        if count is None and schedule.binomial_model:
            crossed = schedule.advance(crossed, look, never)
        counts.append(None if count == never else count)
        spent.append(spent[-1] if counts[-1] is None else used)
    return SpendingBoundary(tuple(counts), tuple(spent[1:]))


def spending_boundary(
    increments: ArrayLike,
    targets: ArrayLike,
    *,
    z: ArrayLike | None = None,
    historical: float | None = None,
    min_events: int = 1,
    bias: Bias | None = None,
) -> SpendingBoundary:
    """At each look, the least count that keeps the chance of any signal so far within `targets`, the cumulative alpha.

    `increments` are expected events (Poisson), or events when `z` is given (binomial). A signal also needs more
    events than expected. In live use, call this afresh at every look with the current bias, and test only the last
    look against it: frozen past boundaries look overspent once the bias estimate grows.
    """
    schedule = Schedule.poisson(increments, historical) if z is None else Schedule.binomial(increments, z)
    return spend(schedule, targets, min_events, bias)
