"""The sizes of a surveillance's looks, and the exact chance of a signal over them."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..bias.distribution import Table, difference, tabulate
from ..kernels import Floats, Ints, floats, require
from ..likelihood import cubic
from . import recursion
from .recursion import MOST_EVENTS

_NONE, _NO_PARTS = np.zeros(0), np.empty((0, 2))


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
    points = cubic.spread(0.0, 2 * sd, -math.log1p(8 * sd + 25 * sd * sd), 8 * sd + 20 / historical, 0.04)
    y = math.log(historical / (historical + 1)) - points[:, None] - log_share
    return tabulate(points, np.log(np.exp((historical + 1) * (y - np.expm1(y))) @ masses + 1e-300))


class Schedule:
    """Looks at a Poisson, conditional Poisson or binomial count. Make one with a class method.

    `looks` has shape (looks, 3): cumulative expected events; cumulative events (binomial, else infinite); and
    historical events (conditional Poisson, else infinite). Where binomial events differ in their null chance,
    `parts` has a row of events and chance for each run of them; otherwise it is empty.
    """

    def __init__(self, looks: Floats, parts: Floats = _NO_PARTS) -> None:
        self.looks = looks
        parts = parts[parts[:, 0] > 0]
        self.parts = parts if len(parts) and parts[:, 1].min() < parts[:, 1].max() else _NO_PARTS
        self.binomial_model = bool(looks[0, 1] < math.inf)
        self._tables: dict[int, Floats] = {}

    @classmethod
    def poisson(cls, increments: ArrayLike, historical: float | None = None) -> Schedule:
        """The schedule of a Poisson count.

        Expected events added at each look; `historical` is the count that the rate was estimated from, if it was.
        """
        require(historical is None or 0 < historical < math.inf, f"historical must be positive; got {historical}")
        added = _increments(increments, "expected events")
        looks = np.full((len(added), 3), math.inf)
        looks[:, 0], looks[:, 2] = np.cumsum(added), historical or math.inf
        return cls(looks)

    @classmethod
    def binomial(cls, increments: ArrayLike, z: ArrayLike) -> Schedule:
        """The schedule of a binomial count.

        Events added at each look, and control over risk time: one z for all looks, or one for each.
        """
        added, ratio = _increments(increments, "events"), floats(z)
        require((added == np.round(added)).all(), "binomial increments are numbers of events, so they must be whole")
        require(len(ratio) in (1, len(added)), "give one z, or one for each look")
        require(ratio.min() > 0 and ratio.max() < math.inf, "z, the control time over the risk time, must be positive")
        parts, looks = np.empty((len(added), 2)), np.full((len(added), 3), math.inf)
        parts[:, 0], parts[:, 1] = added, 1 / (1 + ratio)
        looks[:, 0], looks[:, 1] = np.cumsum(added * parts[:, 1]), np.cumsum(added)
        return cls(looks, parts)

    @classmethod
    def of_events(cls, chances: Floats, events: Ints) -> Schedule:
        """The schedule of a count whose events differ in their null chance.

        Events in order of arrival, each with its own null chance; `events` is how many each look has so far.
        """
        looks = np.full((len(events), 3), math.inf)
        looks[:, 0], looks[:, 1] = np.append(0.0, np.cumsum(chances))[events], events
        return cls(looks, np.column_stack([np.ones(len(chances)), chances]))

    def at(self, looks: NDArray[np.bool_]) -> Schedule:
        """The same events with only these looks."""
        return Schedule(self.looks[looks], self.parts)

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
        return recursion.never(self.looks[look])

    def llr(self, look: int, count: int) -> float:
        """The LLR of a count, as if every event had the mean null chance."""
        expected, events, historical = self.looks[look]
        return recursion.llr(count, expected, events, historical)

    def _table(self, look: int) -> Floats:
        """The cumulative count's probability ratios where chances differ; empty where a formula serves."""
        if not len(self.parts):
            return _NONE
        if look not in self._tables:
            path = recursion.advance(self.looks, self.parts, recursion.start(), look, self.never(look))
            self._tables[look] = path[3]
        return self._tables[look]

    def masses(self, look: int, bias: Table, top: int) -> Floats:
        """The distribution of the cumulative count below `top`, mixed over `bias`, which `null` makes."""
        if self.sizes[look] == 0:
            return np.eye(1, top).ravel()
        return recursion.mixed(bias, self.looks[look], self._table(look), top)

    def masses_to_tail(self, look: int, bias: Table, tail: float) -> tuple[Floats, int]:
        """The distribution of the count, past the least one whose upper tail is at most `tail`; and that one."""
        return recursion.masses_to_tail(bias, self.looks[look], self._table(look), float(tail))

    def signal_chance(self, counts: Ints, bias: Table) -> float:
        """The chance of a signal in the first len(counts) looks, each of which signals from its count."""
        crossed = recursion.crossed_by_end(self.looks, self.parts, counts)
        return recursion.signal_chance(self.masses(len(counts) - 1, bias, int(counts[-1])), *crossed)

    def signal_chances(self, counts: Ints, bias: Table) -> tuple[Floats, Floats]:
        """The chance of a signal by each look; and, for each count at the last look, of ending there with none."""
        chances, path, quiet = np.zeros(len(counts)), recursion.start(), _NONE
        for look, count in enumerate(counts.tolist()):
            path = recursion.advance(self.looks, self.parts, path, look, count)
            quiet = self.masses(look, bias, count)
            chances[look] = recursion.signal_chance(quiet, path[1], path[2])
        quiet[path[2] :] *= 1 - path[1]
        return np.maximum.accumulate(chances), quiet
