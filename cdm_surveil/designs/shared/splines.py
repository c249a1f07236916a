"""Five-knot cubic splines for age and season, and a linear one for calendar time.

Each is written in its values at the knots, less their mean, which a case series cannot see. The ridge is then a
N(0, 2^2) prior on the log rate at each knot: weak, but enough for a first look with one case to fit.
"""

from functools import cache

import numpy as np

from .arrays import Floats, Ints

RIDGE = 1 / 2.0**2
_KNOTS, _CALENDAR_KNOTS = 5, 24
AGE_RIDGE = np.full(_KNOTS - 1, RIDGE)
_QUANTILES = np.linspace(0.05, 0.95, _KNOTS)
_CONTRASTS = np.linalg.qr(np.eye(_KNOTS) - 1 / _KNOTS)[0][:, : _KNOTS - 1]


def age_basis(youngest: int, oldest: int, event_ages: Ints) -> Floats:
    """A natural spline with knots at quantiles of the events' ages (Harrell's 5%, 27.5%, ...), at each age from the
    youngest to the oldest; shape (ages, 4)."""
    ordered = np.sort(event_ages)
    knots = np.interp(_QUANTILES * (len(ordered) - 1), np.arange(len(ordered)), ordered)
    if (knots[1:] - knots[:-1]).min() < 1:
        knots = np.linspace(youngest, max(oldest, youngest + _KNOTS - 1), _KNOTS)
    x = (np.concatenate([knots, np.arange(youngest, oldest + 1)]) - knots[0]) / (knots[-1] - knots[0])
    beyond = np.maximum(x - x[:_KNOTS, None], 0)
    cubes = beyond * beyond * beyond
    differences = (cubes[:-1] - cubes[-1]) / (1 - x[: _KNOTS - 1, None])
    basis = np.concatenate([[np.ones(len(x)), x], differences[:-1] - differences[-1]]).T
    return np.asarray(basis[_KNOTS:] @ np.linalg.solve(basis[:_KNOTS], _CONTRASTS))


@cache
def calendar_basis(months: int) -> Floats:
    """A level for each month; or, over more than two years, 24 evenly spaced levels joined by lines."""
    count = min(months, _CALENDAR_KNOTS)
    contrasts = np.linalg.qr(np.eye(count) - 1 / count)[0][:, : count - 1]
    hats = np.maximum(1 - np.abs(np.linspace(0, count - 1, months)[:, None] - np.arange(count)), 0)
    return np.asarray(hats @ contrasts)


@cache
def season_basis() -> Floats:
    """A cyclic spline with equally spaced knots, at the middle of each calendar month; shape (12, 4)."""
    from scipy.interpolate import CubicSpline

    values = np.vstack([_CONTRASTS, _CONTRASTS[:1]])
    return np.asarray(CubicSpline(np.linspace(0, 12, _KNOTS + 1), values, bc_type="periodic")(np.arange(12) + 0.5))
