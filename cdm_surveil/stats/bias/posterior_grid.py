"""The joint posterior of a bias distribution's mean and SD, on a lattice laid where its mass is.

The posterior is a funnel: the mean is known better where the SD is small. So each row of the lattice is one SD with
means of its own. Every control's term is kept, which makes leaving one out a subtraction.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from ..kernels import Floats
from ..likelihood.profile import Profile
from ..likelihood.stacked import Curves, stack_curves
from .marginal import finest_scale, marginals, marginals_by_row, ridge, scale_mixture

_ROWS, _NODES, _FINE_NODES = 24, 15, 57
_DROP, _TOLERANCE = 19.0, 5e-5


@cache
def _refinement() -> Floats:
    """The (coarse, fine) matrix of six-point interpolation along a row: a log posterior is nearly a parabola."""
    matrix = np.zeros((_NODES, _FINE_NODES))
    for column, place in enumerate(np.linspace(0, _NODES - 1, _FINE_NODES)):
        near = np.arange(6) + min(max(int(place) - 2, 0), _NODES - 6)
        matrix[near, column] = np.linalg.inv(np.vander(near - place))[-1]
    return matrix


@dataclass(frozen=True)
class Priors:
    """The priors of a bias distribution.

    N(0, mean_sd^2) on the mean, half-normal(sd_scale) on the SD; a Student t bias if `df` is given.
    """

    mean_sd: float
    sd_scale: float
    df: float | None = None


def _scan(
    curves: Curves, mixture: Floats, priors: Priors, scale: float, u: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """The best mean at each SD scale * sinh(u), the log density and precision there, and Laplace's log mass in u."""
    sds = scale * np.sinh(u)
    modes, parts = ridge(curves, mixture, sds, priors.mean_sd)
    value, _, bend = parts.sum(axis=1)
    top, precision = value - (modes / priors.mean_sd) ** 2 / 2, np.maximum(-bend, 0) + priors.mean_sd**-2
    mass = top - (sds / priors.sd_scale) ** 2 / 2 + np.log(np.cosh(u)) - np.log(precision) / 2
    return modes, top, precision, mass - mass.max()


def _rows(curves: Curves, mixture: Floats, priors: Priors, scale: float) -> tuple[Floats, Floats, Floats, Floats]:
    """Evenly spaced u that cover and resolve the posterior, with `_scan`'s first three results at each."""
    low, high = 0.0, math.asinh((8 * priors.sd_scale + 3) / scale)
    for _ in range(8):
        u = np.linspace(low, high, 10)
        held = np.flatnonzero(_scan(curves, mixture, priors, scale, u)[3] > -_DROP)
        low, high = u[max(held[0] - 1, 0)], u[min(held[-1] + 1, len(u) - 1)]
        if len(held) >= 6:
            break
    rows = max(_ROWS, math.ceil((high - low) / 0.25))
    while True:
        # The density is even in the SD, so midpoints from 0 converge as fast as on a whole line.
        u = low + (high - low) * (np.arange(rows) + 0.5) / rows
        modes, top, precision, mass = _scan(curves, mixture, priors, scale, u)
        if np.exp(mass).sum() > 3 or rows > 200:
            held = np.flatnonzero(mass > -_DROP)
            kept = slice(max(held[0] - 1, 0), held[-1] + 2)
            return u[kept], modes[kept], top[kept], precision[kept]
        rows += rows // 2


@dataclass(frozen=True)
class PosteriorGrid:
    """The joint posterior of a bias's mean and SD, on a grid with one SD a row.

    `sds` has shape (rows,); `means`, `steps` and `log_prior` (rows, nodes); `terms` (controls, rows, coarse nodes).
    """

    controls: Sequence[Profile]
    priors: Priors
    sds: Floats
    means: Floats
    steps: Floats
    log_prior: Floats
    terms: Floats
    from_zero: bool

    @classmethod
    def fit(cls, controls: Sequence[Profile], priors: Priors) -> PosteriorGrid:
        """The grid for these controls; with no informative one, that of the prior."""
        profiles = controls or [Profile.flat()]
        curves = stack_curves(profiles)
        mixture = scale_mixture(priors.df)
        scale = min(finest_scale(curves), priors.sd_scale) / len(profiles) ** 0.25
        u, modes, top, precision = _rows(curves, mixture, priors, scale)
        sds, sd_steps, from_zero = scale * np.sinh(u), np.cosh(u), bool(u[0] < 0.75 * (u[1] - u[0]))
        # Straight-line profiles and t tails can show no curvature at the mode, so the width is capped.
        widths = np.minimum(precision**-0.5, sds + 2 / math.sqrt(len(profiles)))

        def reach(side: int) -> Floats:
            distance, pending = 6.5 * widths, np.arange(len(sds))
            while len(pending):
                x = modes[pending] + side * distance[pending]
                fallen = (
                    top[pending] + (x / priors.mean_sd) ** 2 / 2 - marginals(curves, mixture, x, sds[pending]).sum(0)
                )
                pending = pending[fallen < _DROP - 3]
                distance[pending] *= 1.4
            return np.asarray(np.arcsinh(side * distance / (4 * widths)))

        first, last = reach(-1), reach(1)

        def nodes(count: int) -> tuple[Floats, Floats]:
            u = np.linspace(first, last, count, axis=1)
            spacing = (4 * widths * (last - first) / (count - 1))[:, None]
            return modes[:, None] + 4 * widths[:, None] * np.sinh(u), spacing * np.cosh(u)

        terms = marginals_by_row(curves, mixture, np.ascontiguousarray(nodes(_NODES)[0]), sds, _TOLERANCE)
        means, steps = nodes(_FINE_NODES)
        log_prior = (np.log(sd_steps) - (sds / priors.sd_scale) ** 2 / 2)[:, None] - (means / priors.mean_sd) ** 2 / 2
        return cls(controls, priors, sds, means, steps, log_prior, terms, from_zero)

    def log_posteriors(self, leave_out: Sequence[int]) -> Floats:
        """Each row's unnormalised log density over the mean, without each control (-1: none); (fits, rows, nodes)."""
        skip = np.asarray(leave_out)
        coarse = self.terms.sum(axis=0) - np.where(skip[:, None, None] < 0, 0.0, self.terms[skip])
        # A wall thousands deep would make the interpolation ring; anything this far down is nothing either way.
        coarse = np.maximum(coarse, coarse.max(axis=2, keepdims=True) - 150)
        fine = (coarse.reshape(-1, _NODES) @ _refinement()).reshape(len(skip), *self.means.shape) + self.log_prior
        return np.asarray(fine - fine.max(axis=(1, 2), keepdims=True))

    def masses(self, leave_out: Sequence[int]) -> Floats:
        masses = np.exp(np.maximum(self.log_posteriors(leave_out), -200)) * self.steps
        return np.asarray(masses / masses.sum(axis=(1, 2), keepdims=True))

    def holds(self, masses: Floats) -> NDArray[np.bool_]:
        """Whether each posterior lies inside the lattice. Leaving out an outlier or a dominant control can move it
        off."""
        rows = masses.sum(axis=2)
        edge = masses[:, :, [0, -1]].sum(axis=(1, 2)) + rows[:, -1] + (0 if self.from_zero else rows[:, 0])
        return np.asarray((edge < 1e-5) & (rows.max(axis=1) < 0.45))

    def without(self, index: int) -> PosteriorGrid:
        return PosteriorGrid.fit([control for i, control in enumerate(self.controls) if i != index], self.priors)
