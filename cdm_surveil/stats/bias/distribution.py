"""Distributions of a log rate ratio or a bias, held as tables, and the distribution of their difference."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache, cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from ..kernels import Floats, Ints, floats, kernel, lean_kernel
from ..likelihood import cubic
from ..likelihood.profile import normal_quantile
from ..likelihood.stacked import starts_of

_GAUSS = math.sqrt(0.6)
# The least probability against an effect that a Bayes factor takes, so that it stays finite.
LEAST_DOUBT = 1e-12


class Table(NamedTuple):
    """A distribution as the kernels read it.

    `log_density` and `cdf` are curves. `points` and `masses` are a quadrature rule. `scale` is the peak's width.
    """

    log_density: Floats
    cdf: Floats
    points: Floats
    masses: Floats
    centre: float
    scale: float


class Tables(NamedTuple):
    """Tables end to end. Table i has the curves' rows from row_starts[i], and the points from point_starts[i]."""

    log_density: Floats
    cdf: Floats
    row_starts: Ints
    points: Floats
    masses: Floats
    point_starts: Ints
    centres: Floats
    scales: Floats


def stack_tables(tables: Sequence[Table]) -> Tables:
    """These tables, each of which `tabulate` made."""
    log_density, cdf, points, masses, centres, scales = zip(*tables, strict=True)
    return Tables(
        log_density=np.concatenate(log_density),
        cdf=np.concatenate(cdf),
        row_starts=starts_of(cdf),
        points=np.concatenate(points),
        masses=np.concatenate(masses),
        point_starts=starts_of(points),
        centres=np.array(centres),
        scales=np.array(scales),
    )


@kernel
def table_at(tables: Tables, i: int) -> Table:
    rows = slice(tables.row_starts[i], tables.row_starts[i + 1])
    points = slice(tables.point_starts[i], tables.point_starts[i + 1])
    return Table(
        tables.log_density[rows],
        tables.cdf[rows],
        tables.points[points],
        tables.masses[points],
        tables.centres[i],
        tables.scales[i],
    )


@kernel
def tabulate(knots: Floats, log_density: Floats) -> Table:
    """The table of an unnormalised log density, at increasing knots that resolve it and reach far into both tails."""
    n = len(knots)
    best = 0
    for i in range(n):
        if log_density[i] > log_density[best]:
            best = i
    values = np.empty(n)
    for i in range(n):
        values[i] = max(log_density[i] - log_density[best], -80.0)
    curve = cubic.smooth(knots, values)
    points, masses, below = np.empty(3 * n - 3), np.empty(3 * n - 3), np.zeros(n)
    for i in range(n - 1):
        h = knots[i + 1] - knots[i]
        below[i + 1] = below[i]
        for node in range(3):
            t = h * (0.5 + (node - 1) * _GAUSS / 2)
            value = values[i] + t * (curve[i + 1, 2] + t * (curve[i + 1, 3] + t * curve[i + 1, 4]))
            value = min(value, max(values[i], values[i + 1]) + 0.5)
            points[3 * i + node] = knots[i] + t
            masses[3 * i + node] = math.exp(value) * h * (8 / 18 if node == 1 else 5 / 18)
            below[i + 1] += masses[3 * i + node]
    total = below[n - 1]
    for i in range(n):
        below[i] /= total
        values[i] = math.exp(values[i]) / total
    for i in range(3 * n - 3):
        masses[i] /= total
    for i in range(n + 1):
        curve[i, 1] -= math.log(total)
    cdf = cubic.hermite(knots, below, values)
    cdf[0, 2] = 0.0
    return Table(curve, cdf, points, masses, knots[best], total / math.sqrt(2 * math.pi))


@cache
def _standard_normal() -> Table:
    table = tabulate(knots := np.linspace(-7.5, 7.5, 61), -(knots**2) / 2)
    fine = np.linspace(-7.5, 7.5, 241)
    cdf = cubic.hermite(fine, ndtr(fine), np.exp(-(fine**2) / 2) / math.sqrt(2 * math.pi))
    cdf[0, 1:3] = 0.0
    return table._replace(cdf=cdf, centre=0.0, scale=1.0)


@kernel
def rescaled(table: Table, shift: float, factor: float) -> Table:
    """The table of shift + factor * X, for a positive factor."""
    log_density, cdf, points = np.empty(table.log_density.shape), np.empty(table.cdf.shape), np.empty(len(table.points))
    for curve, scaled, lowered in ((table.log_density, log_density, math.log(factor)), (table.cdf, cdf, 0.0)):
        for row in range(len(curve)):
            scaled[row, 0], scaled[row, 1] = shift + factor * curve[row, 0], curve[row, 1] - lowered
            scaled[row, 2], scaled[row, 3] = curve[row, 2] / factor, curve[row, 3] / (factor * factor)
            scaled[row, 4] = curve[row, 4] / (factor * factor * factor)
    for i in range(len(points)):
        points[i] = shift + factor * table.points[i]
    return Table(log_density, cdf, points, table.masses, shift + factor * table.centre, factor * table.scale)


@lean_kernel
def _moments(points: Floats, masses: Floats) -> tuple[float, float]:
    """The mean and variance."""
    mean = variance = 0.0
    for i in range(len(points)):
        mean += points[i] * masses[i]
    for i in range(len(points)):
        variance += (points[i] - mean) ** 2 * masses[i]
    return mean, variance


@lru_cache(maxsize=256)
def normal_table(mean: float, sd: float) -> Table:
    """An SD of 0 gives a single point: `scale` is 0, and only `points` and `masses` are read."""
    unit = _standard_normal()
    if sd < 1e-7:
        return Table(unit.log_density, unit.cdf, np.array([mean]), np.ones(1), mean, 0.0)
    return rescaled(unit, mean, sd)


@lean_kernel
def difference_at(a: Table, b: Table, x: float) -> tuple[float, float]:
    """P(A - B <= x) and its density. The sum runs over the narrower one's nodes, on which the wider one is smooth."""
    over_b = b.scale <= a.scale
    narrow, wide = (b, a) if over_b else (a, b)
    cdf, last = wide.cdf, len(wide.cdf) - 1
    below, density, row = 0.0, 0.0, 0
    for i in range(len(narrow.points)):
        y = narrow.points[i] + (x if over_b else -x)
        while row < last and y >= cdf[row + 1, 0]:
            row += 1
        t = y - cdf[row, 0]
        below += narrow.masses[i] * (cdf[row, 1] + t * (cdf[row, 2] + t * (cdf[row, 3] + t * cdf[row, 4])))
        density += narrow.masses[i] * (cdf[row, 2] + t * (2 * cdf[row, 3] + 3 * t * cdf[row, 4]))
    return min(max(below if over_b else 1 - below, 0.0), 1.0), max(density, 0.0)


@lean_kernel
def difference_quantile(a: Table, b: Table, probability: float) -> float:
    low, high = a.points[0] - b.points[-1], a.points[-1] - b.points[0]
    scale = math.sqrt(a.scale**2 + b.scale**2)
    x = a.centre - b.centre + 0.55 * scale * math.log(probability / (1 - probability))
    for _ in range(200):
        if high - low <= 1e-9 * scale:
            break
        if not low < x < high:
            x = (low + high) / 2
        below, density = difference_at(a, b, x)
        if below < probability:
            low = x
        else:
            high = x
        step = (probability - below) / max(density, 1e-300)
        x += step
        if abs(step) < 1e-5 * scale:
            return float(x)
    return float(low)


@kernel
def _difference_log_density(a: Table, b: Table, points: Floats) -> Floats:
    over_b = b.scale <= a.scale
    narrow, wide = (b, a) if over_b else (a, b)
    values = np.empty(len(points))
    for j in range(len(points)):
        density = 1e-300
        for i in range(len(narrow.points)):
            y = narrow.points[i] + (points[j] if over_b else -points[j])
            if wide.points[0] <= y <= wide.points[-1]:
                density += narrow.masses[i] * math.exp(cubic.at(wide.log_density, y)[0])
        values[j] = math.log(density)
    return values


def difference(a: Table, b: Table) -> Table:
    """The table of A - B."""
    low, high = a.points[0] - b.points[-1], a.points[-1] - b.points[0]
    points = cubic.spread(a.centre - b.centre, 2 * math.hypot(a.scale, b.scale), low, high, 0.04)
    return tabulate(points, _difference_log_density(a, b, points))


class Distribution:
    """A distribution on the log scale, such as a posterior or the predictive distribution of a bias."""

    def __init__(self, table: Table, less: Table | None = None) -> None:
        """The distribution of A - B for independent A (`table`) and B (`less`, by default 0)."""
        self._table = table
        self._less = less or zero()

    def quantile(self, probability: float) -> float:
        if not 0 < probability < 1:
            raise ValueError(f"a probability must be between 0 and 1; got {probability}")
        return difference_quantile(self._table, self._less, float(probability))

    @property
    def median(self) -> float:
        return self.quantile(0.5)

    @cached_property
    def _mean_and_sd(self) -> tuple[float, float]:
        mean, variance = _moments(self._table.points, self._table.masses)
        less_mean, less_variance = _moments(self._less.points, self._less.masses)
        return mean - less_mean, math.sqrt(variance + less_variance)

    @property
    def mean(self) -> float:
        return self._mean_and_sd[0]

    @property
    def sd(self) -> float:
        return self._mean_and_sd[1]

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The equal-tailed interval."""
        normal_quantile(level)
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)

    def probability_above(self, log_rr: float) -> float:
        return 1 - difference_at(self._table, self._less, float(log_rr))[0]

    def density(self, log_rr: ArrayLike) -> Any:
        values = [difference_at(self._table, self._less, x)[1] for x in floats(log_rr)]
        return np.reshape(values, np.shape(log_rr))[()]

    def __repr__(self) -> str:
        low, high = self.interval()
        return f"{type(self).__name__}(median={self.median:.4g}, interval=({low:.4g}, {high:.4g}))"


def table_of(distribution: Distribution) -> Table:
    """The table of a distribution that is not a difference."""
    return distribution._table  # noqa: SLF001


@cache
def zero() -> Table:
    return normal_table(0.0, 0.0)


class Posterior(Distribution):
    """The posterior of a log rate ratio."""

    @property
    def p1(self) -> float:
        """The posterior probability that the rate ratio is above 1 (Bu et al. 2024, equation 5)."""
        return self.probability_above(0.0)

    @property
    def bayes_factor(self) -> float:
        """The Bayes factor for an increase, P1 / (1 - P1), as the hypotheses are even beforehand. At most 1e12."""
        return self.p1 / max(1 - self.p1, LEAST_DOUBT)
