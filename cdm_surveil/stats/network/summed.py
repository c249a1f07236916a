"""Log likelihoods as numbers at fixed points, so that a pool is a plain sum of arrays, in the open or under seal."""

from functools import cache

import numpy as np

from ..kernels import Floats, floats
from ..likelihood.profile import Profile, heights_and_scores

# Log rate ratios from -28 to 28: 0.05 apart near 0, where counts can be large, and further apart in the tails. A cubic
# spline errs by about information * step^4 / 384, which is 1e-4 for an information of 5,000.
# Sealed zips hold values at these points, so they must not change.
POINTS: Floats = 1.6 * np.sinh(np.arange(-114, 115) / 32)
_ZERO = len(POINTS) // 2
# A likelihood that is this near its top at an end has no finite maximum. It is well above a sealed sum's rounding.
_LEVEL = 1e-7


def at_points(profile: Profile) -> Floats:
    """l(beta) - l(0) at the `POINTS`. Measured from the top, the values would tell each site's own count in a sum."""
    heights = heights_and_scores(profile, POINTS)[0]
    return floats(heights - heights[_ZERO])


@cache
def _spline_slopes() -> Floats:
    """The matrix that takes values at the `POINTS` to the slopes there of the cubic spline through them."""
    from scipy.interpolate import CubicSpline

    return np.ascontiguousarray(CubicSpline(POINTS, np.eye(len(POINTS)))(POINTS, 1))


def _needed(knots: Floats) -> Floats:
    """The knots at the `POINTS`, less those that a cubic gives back within 5e-6 for each unit of fall from the top.

    Every later integral walks over them all. Each is judged alone, so that rounding cannot change the choice of others.
    """
    points, values, slopes = knots
    information = np.maximum(np.abs(np.gradient(slopes, points)), 1e-9)
    fall = np.maximum(values.max() - values, 1.0)
    step = np.minimum((2e-3 * fall / information) ** 0.25, 1.0)
    stride = 2 ** np.floor(np.log2(np.maximum(step / np.gradient(points), 1.0)))
    return np.asarray(knots[:, (np.arange(len(points)) - _ZERO) % stride == 0])


def _rising_to_its_end(knots: Floats) -> Floats:
    """The knots of a likelihood that only rises, up to where it is level. Rounding must not make it turn."""
    level = int(np.argmax(knots[1] >= knots[1].max() - _LEVEL))
    knots = knots[:, : level + 1].copy()
    knots[1] = np.maximum.accumulate(knots[1])
    # A cubic cannot turn while its slopes are within three times its chord (Fritsch and Carlson 1980).
    steepest = 3 * np.diff(knots[1]) / np.diff(knots[0])
    knots[2] = np.clip(knots[2], 0.0, np.minimum(np.append(steepest, np.inf), np.append(np.inf, steepest)))
    return knots


def _mirrored(knots: Floats) -> Floats:
    return np.asarray(knots[:, ::-1] * np.array([[-1.0], [1.0], [-1.0]]))


def through_points(values: Floats, poisson_mean: float = 0.0) -> Profile:
    """The profile with these `values` at the `POINTS`, less `poisson_mean` * (exp(beta) - 1).

    That term of a Poisson likelihood is too steep for fixed-point numbers, so it is summed apart.
    """
    heights = values - poisson_mean * np.expm1(POINTS)
    slopes = _spline_slopes() @ values - poisson_mean * np.exp(POINTS)
    knots = _needed(np.array([POINTS, heights, slopes]))
    level = knots[1] >= knots[1].max() - _LEVEL
    if level[0] and level[-1]:
        return Profile.flat()
    if level[-1]:
        return Profile(_rising_to_its_end(knots))
    if level[0]:
        return Profile(np.ascontiguousarray(_mirrored(_rising_to_its_end(_mirrored(knots)))))
    return Profile(np.ascontiguousarray(knots))
