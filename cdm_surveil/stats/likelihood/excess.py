"""Excess events: those on risk days, times the attributable fraction 1 - 1 / RR."""

import math

import numpy as np

from ..kernels import Floats, kernel, lean_kernel
from .stacked import Curves, ExactForms, heights_and_scores_at

# How far the log likelihood falls at the edge of a 95% region.
_DROP = 1.959963984540054**2 / 2
# The excess is within a quarter of a percent of its limit beyond these log rate ratios.
_LOWEST = -6.0
_HIGHEST = 40.0
# The shares of the way from the estimate to each end of its interval at which the region's edge is tried.
_SHARES = np.sin(np.linspace(0, math.pi / 2, 7))[1:]


@lean_kernel
def _poisson_limit(events: float, drop: float, side: float) -> float:
    """The mean, below or above a Poisson count by the sign of `side`, at which its log likelihood is `drop` down."""
    # With t the log of the mean over the count, exp(t) - 1 - t = fall. Newton's method closes in from outside.
    fall = drop / events
    if fall < 1e-15:
        return events
    t = side * math.sqrt(2 * fall) - (fall if side < 0 else 0.0)
    for _ in range(100):
        step = (math.expm1(t) - t - fall) / math.expm1(t)
        t -= step
        if abs(step) < 1e-11:
            break
    return events * math.exp(t)


@kernel
def _ranges(events: Floats, fractions: Floats, heights: Floats) -> Floats:
    """The excess at each outcome's first point, and its least and greatest within the region; shape (3, outcomes).

    At each of an outcome's points, `fractions` of its events are excess, and its profile has these `heights`.
    """
    excess = np.empty((3, len(events)))
    for i in range(len(events)):
        estimate = lowest = highest = events[i] * fractions[i, 0]
        for j in range(fractions.shape[1]):
            for side in (-1.0, 1.0):
                limit = fractions[i, j] * _poisson_limit(events[i], _DROP + heights[i, j], side)
                lowest = min(lowest, limit)
                highest = max(highest, limit)
        excess[0, i] = estimate
        excess[1, i] = lowest
        excess[2, i] = highest
    return excess


def conditional_excess(
    curves: Curves, forms: ExactForms, observed: Floats, events: Floats, log_rrs: Floats, clumping: Floats | float = 1.0
) -> Floats:
    """The estimate and profile-likelihood interval of total * share(beta) * (1 - exp(-beta)); shape (3, outcomes).

    `log_rrs` has that shape too, and holds each beta with its interval. The likelihood of beta is conditional on the
    total of `events`, which is a Poisson count with an error of its own. With a large effect that is most of the error,
    so the limits range over both. Where events repeat, the total varies `clumping` times more than a Poisson count.
    """
    best, low, high = np.clip(log_rrs, _LOWEST, _HIGHEST)[:, :, None]
    # With an infinite estimate the likelihood levels off within a few units of the lower limit, so the points go there.
    anchor = np.minimum(best, low + 8)
    betas = np.hstack([best, anchor, anchor + (low - anchor) * _SHARES, anchor + (high - anchor) * _SHARES])
    heights, scores = heights_and_scores_at(curves, forms, betas)
    exposed_share = (observed[:, None] - scores) / events[:, None]
    return np.asarray(clumping * _ranges(events / clumping, exposed_share * -np.expm1(-betas), heights))
