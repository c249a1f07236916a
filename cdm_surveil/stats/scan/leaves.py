"""A window's bias from a tree's leaves beside the negative controls: an empirical null.

A few controls fix the bias's SD poorly, and nearly all leaves are unaffected. A leaf or control has c of its n events
in the window. Its chance of that has mean q and variance r q (1 - q) over leaves, so c has the variance
n q (1 - q) (1 + (n - 1) r). Both are found by weighted moments. With d = c - n q, an unbiased estimate of r is

    (d^2 - (1 - 2 q) d - n q (1 - q)) / (n (n - 1) q (1 - q))

True clusters must not move the fit. So it starts with no spread and widens only to take in the leaves that lie near,
and the largest leaves weigh alike. Controls are known to be unaffected, so they always count in full.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.special import chdtri, ndtr

from ..kernels import Floats, Ints
from .temporal import Windows

FEWEST_LEAVES = 50
# A leaf further out than this many SDs is left out. A normal bias loses under 1% of its variance by that.
_FARTHEST = 3.5
_LARGEST_ALIKE = 20
_ROUNDS = 12
# The standard errors added to r. A scan's largest ratio lies far out in the tail, where too small an r matters most.
_MARGIN = 1.0
# The SDs by which controls may differ from the null in some window. There are hundreds of windows, which overlap.
_DISAGREEMENT = 4.0
_CELLS_AT_ONCE = 100_000


class Leaves(NamedTuple):
    """The leaves' events `by_day`, of shape (leaves, days); and those `within` each node, of shape (nodes, leaves)."""

    by_day: Floats
    within: csr_array


class Chances(NamedTuple):
    """The `mean` q of a null concept's chance of each window, and the `dispersion` r, with the fit's error in it."""

    mean: Floats
    dispersion: Floats


def _angle(observed: Floats, events: Floats) -> Floats:
    """Anscombe's transform of a binomial count, whose variance is near 1 / (n + 1/2) at any chance."""
    return np.asarray(2 * np.arcsin(np.sqrt((observed + 3 / 8) / (events + 3 / 4))))


def _residuals(angles: Floats, events: Floats, null: Chances) -> Floats:
    """How many SDs each count lies above the null."""
    expected = _angle(events * null.mean, events)
    return np.asarray((angles - expected) / np.sqrt(1 / (events + 0.5) + null.dispersion))


def _moments(observed: Floats, events: Floats, sizes: Floats, used: NDArray[np.bool_], dispersion: Floats) -> Chances:
    """One round of the fit. Each row that is `used` weighs as one of its `sizes` would under this `dispersion`."""
    precision = used / (1 / sizes + dispersion)
    information = precision.sum(axis=0)
    # Half an event on each side keeps the chance inside 0 to 1.
    mean = ((precision * observed / events).sum(axis=0) + 0.5) / (information + 1)
    variance = mean * (1 - mean)
    excess = observed - events * mean
    pairs = np.maximum(events * (events - 1), 1)
    estimates = (excess * (excess - 1 + 2 * mean) / variance - events) / pairs
    weights = precision**2 * (1 - 1 / sizes)
    total = np.maximum(weights.sum(axis=0), 1)
    estimate = np.maximum((weights * estimates).sum(axis=0) / total, 0)
    return Chances(mean, estimate + 1 / (information + 1) + _MARGIN * np.sqrt(2 / total))


def _fit(observed: Floats, events: Floats, is_control: NDArray[np.bool_], allowed: NDArray[np.bool_]) -> Chances:
    """Fit each column of `observed`, of shape (rows, fits), from its `allowed` rows. The others are (rows, 1)."""
    largest = np.sort(events[~is_control])[-_LARGEST_ALIKE]
    sizes = np.where(is_control, events, np.minimum(events, largest))
    angles = _angle(observed, events)
    start = _moments(observed, events, sizes, allowed, np.ones(1))
    null = Chances(start.mean, np.zeros(observed.shape[1]))
    for _ in range(_ROUNDS):
        near = np.abs(_residuals(angles, events, null)) <= _FARTHEST
        null = _moments(observed, events, sizes, allowed & (near | is_control), null.dispersion)
    return null


@dataclass(frozen=True)
class LeafNull:
    """The events by day of `controls`, none of them empty, of shape (controls, days); and the leaves beside them."""

    leaves: Leaves
    controls: Floats
    windows: Windows

    def _chances(self, windows: Ints, left_out: NDArray[np.bool_]) -> Chances:
        """The null in each of these windows, without the leaves that its column of `left_out` marks."""
        by_day = np.vstack([self.leaves.by_day, self.controls])
        events = by_day.sum(axis=1, keepdims=True)
        is_control = np.arange(len(by_day))[:, None] >= len(left_out)
        allowed = np.vstack([~left_out, np.ones((len(self.controls), len(windows)), bool)])
        fits = []
        for part in np.array_split(np.arange(len(windows)), 1 + allowed.size // _CELLS_AT_ONCE):
            chosen = Windows(self.windows.first[windows[part]], self.windows.last[windows[part]])
            fits.append(_fit(chosen.totals(by_day), events, is_control, allowed[:, part]))
        return Chances(*map(np.concatenate, zip(*fits, strict=True)))

    @cached_property
    def everywhere(self) -> Chances:
        """The null in every window, from all the leaves."""
        count = len(self.windows.first)
        return self._chances(np.arange(count), np.zeros((len(self.leaves.by_day), count), bool))

    def can_judge(self) -> NDArray[np.bool_]:
        """Whether each node has enough leaves outside it."""
        return np.asarray(len(self.leaves.by_day) - self.leaves.within.sum(axis=1) >= FEWEST_LEAVES)

    def of_nodes(self, windows: Ints, promising: NDArray[np.bool_]) -> Chances:
        """The null of each node in its window.

        A harm that is thin in each of a node's leaves would widen its own null, so a `promising` node is judged
        without them. One leaf alone cannot do that.
        """
        mean = self.everywhere.mean[windows]
        dispersion = self.everywhere.dispersion[windows]
        refitted = np.flatnonzero(promising & (self.leaves.within.sum(axis=1) > 1))
        if len(refitted):
            own = self.leaves.within[refitted].toarray().T
            mean[refitted], dispersion[refitted] = self._chances(windows[refitted], own)
        return Chances(mean, dispersion)

    def fits_controls(self) -> bool:
        """Whether in every window the controls have the null's mean, and no more than its spread, but for chance."""
        null = self.everywhere
        observed = self.windows.totals(self.controls)
        events = self.controls.sum(axis=1, keepdims=True)
        precision = 1 / (1 / events + null.dispersion)
        # The mean is tested as one binomial count, with as many events as the controls are worth.
        worth = precision.sum(axis=0)
        count = (precision * observed / events).sum(axis=0)
        shift = (_angle(count, worth) - _angle(worth * null.mean, worth)) * np.sqrt(worth + 0.5)
        spread = (_residuals(_angle(observed, events), events, null) ** 2).sum(axis=0)
        widest = chdtri(len(events), ndtr(-_DISAGREEMENT))
        return bool(np.abs(shift).max() <= _DISAGREEMENT and spread.max() <= widest)
