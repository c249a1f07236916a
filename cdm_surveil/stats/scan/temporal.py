"""The temporal scan statistic (Kulldorff et al. 2013): the window of days that holds most events beyond its share.

With c of n events in a window that expects e, the log likelihood ratio is

    c log(c / e) + (n - c) log((n - c) / (n - e))

where c is at least 2 and above e. Its p-value is from the largest such ratio, over all windows, with no cluster.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import xlogy

from ..kernels import Floats, floats, require

_CELLS_AT_ONCE = 2_000_000


class Windows(NamedTuple):
    """The first and last day of each window, from day 1."""

    first: NDArray[np.int64]
    last: NDArray[np.int64]

    @classmethod
    def of(cls, last_start: int, last_end: int, shortest: int, longest: int) -> "Windows":
        """Every window of these lengths that starts and ends by these days."""
        first, last = (days.ravel() for days in np.mgrid[1 : last_start + 1, 1 : last_end + 1])
        keep = (last - first + 1 >= shortest) & (last - first + 1 <= longest)
        return cls(first[keep], last[keep])

    def totals(self, by_day: Floats) -> Floats:
        """The sum in each window, from shape (..., days) to (..., windows)."""
        so_far = np.cumsum(np.insert(by_day, 0, 0, axis=-1), axis=-1)
        return np.asarray(so_far[..., self.last] - so_far[..., self.first - 1])


class TemporalScan(NamedTuple):
    """Each window's events, expected events, log likelihood ratio and p-value, of shape (windows,)."""

    observed: Floats
    expected: Floats
    llr: Floats
    p: Floats


def cluster_llr(observed: Floats, expected: Floats, total: float | Floats) -> Floats:
    rest = total - observed
    llr = xlogy(observed, observed / np.maximum(expected, 1e-300)) + xlogy(
        rest, rest / np.maximum(total - expected, 1e-300)
    )
    return np.where((observed >= 2) & (observed > expected), llr, 0.0)


def monte_carlo_p(llr: Floats, maxima: Floats) -> Floats:
    """(1 + the replicates whose largest ratio is at least this one) / (1 + replicates), for `maxima` in order."""
    # Windows of one length differ in the last digits of what they expect, which must not break a tie.
    return np.asarray((1 + len(maxima) - np.searchsorted(maxima, llr * (1 - 1e-9))) / (1 + len(maxima)))


def temporal_scan(
    events: ArrayLike, windows: Windows, shares: ArrayLike | None = None, replicates: int = 999, seed: int = 1
) -> TemporalScan:
    """Scan the `events` on each day from day 1, of shape (days,). With no cluster, days have their `shares`."""
    by_day = floats(events)
    chances = np.ones(len(by_day)) if shares is None else floats(shares)
    chances, total = chances / chances.sum(), int(by_day.sum())
    require(total > 0 and len(windows.last) > 0, "a scan needs an event and a window")
    observed, expected = windows.totals(by_day), total * windows.totals(chances)
    llr = cluster_llr(observed, expected, total)
    drawn = np.random.default_rng(seed).multinomial(total, chances, replicates).astype(np.float64)
    batches = np.array_split(drawn, 1 + replicates * len(llr) // _CELLS_AT_ONCE)
    largest = np.sort(np.concatenate([cluster_llr(windows.totals(b), expected, total).max(axis=1) for b in batches]))
    return TemporalScan(observed, expected, llr, monte_carlo_p(llr, largest))
