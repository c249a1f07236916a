"""The sizes of a surveillance's looks, and the exact chance of a signal over them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from . import _curve, _recursion
from ._kernels import Floats, Ints, floats, require
from ._recursion import MOST_EVENTS, UNBOUNDED, Count
from .distribution import Table, difference, difference_quantile, tabulate, zero

_NONE = np.zeros(0)


@dataclass(frozen=True)
class Crossed:
    """r(k) after look `look`: 0 below `first`, then `chances`, then 1 from the count at which that look signals."""

    look: int
    chances: Floats
    first: int

    def signalling_from(self, count: int) -> Crossed:
        return Crossed(self.look, self.chances[: max(count - self.first, 0)], min(self.first, count))


def _increments(values: ArrayLike, what: str) -> Floats:
    added = floats(values)
    require(len(added) > 0, "give at least one look")
    require(added.min() >= 0 and added.sum() < math.inf, f"{what} must be finite and 0 or more at every look")
    require(added.sum() <= MOST_EVENTS / 5, f"{what} add up to more than the limit of {MOST_EVENTS // 5:,}")
    return added


@lru_cache(maxsize=4096)
def baseline_error(historical: float, overshoot: bool = True) -> Table:
    """The log of an estimated rate over the true one, given the c events behind the estimate.

    The history passed its c-th event and stopped a uniform share U short of the next, as in the exact CMaxSPRT of
    the R package Sequential. So the true rate times its length is Gamma(c + 1) * (1 - U * Beta(1, c)). Without
    `overshoot` it ended at the c-th event, as in Li and Kulldorff 2010, and U is 1.
    """
    nodes, weights = np.polynomial.legendre.leggauss(24)
    nodes, weights = (nodes + 1) / 2, weights / 2
    # Beta(1, c) by its quantiles; cubing the nodes smooths the singular end.
    unused = nodes if overshoot else np.ones(len(nodes))
    log_share = np.log1p(-np.outer(unused, 1 - nodes ** (3 / historical))).ravel()
    masses = np.outer(weights, 3 * nodes**2 * weights).ravel()
    sd = 1 / math.sqrt(historical + 1)
    points = _curve.spread(0.0, 2 * sd, -math.log1p(8 * sd + 25 * sd * sd), 8 * sd + 20 / historical, 0.04)
    y = math.log(historical / (historical + 1)) - points[:, None] - log_share
    return tabulate(points, np.log(np.exp((historical + 1) * (y - np.expm1(y))) @ masses + 1e-300))


class Schedule:
    """Looks at a Poisson, conditional Poisson or binomial count. Make one with a class method.

    `looks` has shape (looks, 3): cumulative expected events; cumulative events (binomial, else infinite); and
    historical events (conditional Poisson, else infinite).
    """

    def __init__(self, looks: Floats, parts: Floats) -> None:
        self.looks = looks
        self._parts = parts
        self.binomial_model = len(parts) > 0
        chances = parts[parts[:, 0] > 0, 1]
        self.uniform = len(chances) == 0 or bool(chances.min() == chances.max())
        self._tables: dict[int, Floats] = {}

    @classmethod
    def poisson(cls, increments: ArrayLike, historical: float | None = None) -> Schedule:
        """Expected events added at each look; `historical` is the count that the rate was estimated from, if it was."""
        require(historical is None or 0 < historical < math.inf, f"historical must be positive; got {historical}")
        added = _increments(increments, "expected events")
        looks = np.full((len(added), 3), math.inf)
        looks[:, 0], looks[:, 2] = np.cumsum(added), historical or math.inf
        return cls(looks, np.empty((0, 2)))

    @classmethod
    def binomial(cls, increments: ArrayLike, z: ArrayLike) -> Schedule:
        """Events added at each look, and control over risk time: one z for all looks, or one for each."""
        added, ratio = _increments(increments, "events"), floats(z)
        require((added == np.round(added)).all(), "binomial increments are numbers of events, so they must be whole")
        require(len(ratio) in (1, len(added)), "give one z, or one for each look")
        require(ratio.min() > 0 and ratio.max() < math.inf, "z, the control time over the risk time, must be positive")
        parts, looks = np.empty((len(added), 2)), np.full((len(added), 3), math.inf)
        parts[:, 0], parts[:, 1] = added, 1 / (1 + ratio)
        looks[:, 0], looks[:, 1] = np.cumsum(added * parts[:, 1]), np.cumsum(added)
        return cls(looks, parts)

    @property
    def sizes(self) -> Floats:
        """Cumulative events if binomial, else cumulative expected events."""
        return self.looks[:, int(self.binomial_model)]

    def null(self, bias: Table) -> Table:
        """The log rate ratio under the null: the bias, and the error of an estimated baseline where there is one."""
        historical = float(self.looks[0, 2])
        return bias if historical == math.inf else difference(bias, baseline_error(historical))

    def never(self, look: int) -> int:
        """A signal count that cannot be reached."""
        return int(min(self.looks[look, 1], MOST_EVENTS)) + 1

    def llr(self, look: int, count: int) -> float:
        expected, events, historical = self.looks[look]
        return _recursion.llr(count, expected, events, historical)

    def counts_between(self, earlier: Floats, later: Floats) -> Floats:
        """(a, b, n) of the count added between rows of `looks`; shape (looks, 3)."""
        counts = np.empty((len(later), 3))
        expected = later[:, 0] - earlier[:, 0]
        if self.binomial_model:
            counts[:, 2] = later[:, 1] - earlier[:, 1]
            counts[:, 1] = expected / np.maximum(counts[:, 2] - expected, 1e-300)
            counts[:, 0] = counts[:, 1] * counts[:, 2]
        else:
            counts[:, 0], counts[:, 1], counts[:, 2] = expected, 0.0, UNBOUNDED
        return counts

    def _count(self, earlier: int, later: int) -> Count:
        start = self.looks[earlier : earlier + 1] if earlier >= 0 else np.zeros((1, 3))
        a, b, n = self.counts_between(start, self.looks[later : later + 1])[0]
        return a, b, int(n)

    def _table(self, look: int) -> Floats:
        """The cumulative count's probability ratios where chances differ by look; empty where a formula serves."""
        if self.uniform or look < 0 or self.sizes[look] == 0:
            return _NONE
        for t in range(len(self._tables), look + 1):
            a, b, n = added = self._count(t - 1, t)
            if n == 0:
                self._tables[t] = self._tables.get(t - 1, _NONE)
            elif n == self.sizes[t]:
                self._tables[t] = (a - b * np.arange(n)) / np.arange(1, n + 1)
            else:
                ratios = self._tables[t] = np.empty(int(self.sizes[t]))
                _recursion.carry(_NONE, 0, self._count(-1, t - 1), self._tables[t - 1], added, len(ratios) + 1, ratios)
        return self._tables[look]

    def advance(self, crossed: Crossed | None, look: int, count: int) -> Crossed:
        """r at `look`, which signals from `count`. Binomial looks whose chances differ cannot be skipped."""
        if crossed is None or self.sizes[crossed.look] == 0:
            return Crossed(look, _NONE, count)
        if self.sizes[look] == self.sizes[crossed.look]:
            ones = np.ones(max(count - crossed.first - len(crossed.chances), 0))
            return Crossed(look, np.concatenate([crossed.chances, ones]), crossed.first).signalling_from(count)
        before, added = self._count(-1, crossed.look), self._count(crossed.look, look)
        table = self._table(crossed.look)
        return Crossed(look, *_recursion.carry(crossed.chances, crossed.first, before, table, added, count, _NONE))

    def masses(self, look: int, bias: Table, top: int) -> Floats:
        """The distribution of the cumulative count below `top`, mixed over `bias`, which `null` makes."""
        if self.sizes[look] == 0:
            return np.eye(1, top).ravel()
        parts = self._parts[: look + 1]
        if self.binomial_model and self.uniform:
            parts = np.array([[self.looks[look, 1], self.looks[look, 0] / self.looks[look, 1]]])
        return _recursion.mixed(bias, self.looks[look], parts, self._table(look), top)

    def masses_to_tail(self, look: int, bias: Table, tail: float) -> tuple[Floats, int]:
        """`masses`, reaching past the least count whose upper tail is at most `tail`; and that count."""
        expected, never = self.looks[look, 0], self.never(look)
        high = difference_quantile(bias, zero(), 1 - tail) if bias.scale > 0 else bias.centre
        mean = expected * math.exp(min(high, 100.0))
        if not self.binomial_model and mean >= never:
            return _NONE, never
        top = int(min(mean + 7 * math.sqrt(mean) + 12, never))
        while True:
            masses = self.masses(look, bias, top)
            count = int(np.searchsorted(np.cumsum(masses), 1 - tail - 1e-12)) + 1
            if count <= top or top == never:
                return masses, min(count, never)
            top = min(2 * top, never)

    def signal_chances(self, counts: Ints, bias: Table) -> tuple[Floats, Floats]:
        """The chance of a signal by each look; and, for each count at the last look, of ending there with none."""
        chances, crossed, quiet = np.zeros(len(counts)), None, _NONE
        for look, count in enumerate(counts.tolist()):
            crossed = self.advance(crossed, look, count)
            quiet = self.masses(look, bias, count)
            chances[look] = _recursion.signal_chance(quiet, crossed.chances, crossed.first)
        if crossed is not None:
            quiet[crossed.first :] *= 1 - crossed.chances
        return np.maximum.accumulate(chances), quiet
