"""The fixed-effect pool of sites' likelihood profiles."""

from collections.abc import Iterable

import numpy as np

from ..bias.null import informative
from ..kernels import Floats, kernel
from ..likelihood import cubic
from ..likelihood.profile import Profile, curve_of
from ..likelihood.stacked import Curves, stack_curves

_TOLERANCE = 1e-7


@kernel
def _summed(curves: Curves, points: Floats) -> Floats:
    """The knots of the curves' sum, of shape (3, points): point, value and slope."""
    knots = np.zeros((3, len(points)))
    knots[0] = points
    for i in range(len(curves.peaks)):
        curve = curves.rows[curves.starts[i] : curves.starts[i + 1]]
        for k in range(len(points)):
            value, slope, _ = cubic.at(curve, points[k])
            knots[1, k] += value
            knots[2, k] += slope
    return knots


@kernel
def _thinned(knots: Floats) -> Floats:
    """The knots, less those that the cubic between their neighbours gives back. Far from the top, less accuracy serves.

    Each site brings knots of its own, and every later integral walks over them all.
    """
    points, values, slopes = knots[0], knots[1], knots[2]
    kept, start, top = np.ones(len(points), np.bool_), 0, values.max()
    for k in range(1, len(points) - 1):
        width = points[k + 1] - points[start]
        rise, error = values[k + 1] - values[start], 0.0
        for inner in range(start + 1, k + 1):
            t = (points[inner] - points[start]) / width
            bend = (1 - t) * (slopes[start] * width - rise) - t * (slopes[k + 1] * width - rise)
            miss = values[start] + t * rise + t * (1 - t) * bend - values[inner]
            error = max(error, abs(miss) / min(1 + top - values[inner], 30.0) ** 3)
        # The knot at 0 gives the LLR exactly.
        kept[k] = error > _TOLERANCE or points[k] == 0 or width > 1
        start = k if kept[k] else start
    return knots[:, kept]


def pool_profiles(profiles: Iterable[Profile]) -> Profile:
    """The fixed-effect pool: the sum of the log likelihoods, with no correction for bias.

    Args:
        profiles: The sites' profiles of one outcome.

    Returns:
        The pooled profile.

    Example:
        >>> round(pool_profiles([Profile.poisson(3, 1.0), Profile.poisson(5, 3.0)]).mle, 2)
        0.69
    """
    parts = informative(profiles)
    if not parts:
        return Profile.flat()
    if len(parts) == 1:
        return parts[0]
    points = np.unique(np.concatenate([curve_of(part).points for part in parts]))
    points = points[np.concatenate([[True], np.diff(points) > 1e-6])]
    knots = _summed(stack_curves(parts), points)
    smooth = all(curve_of(part).smooth for part in parts)
    return Profile.from_grid(*(_thinned(knots) if smooth else knots[:2]))
