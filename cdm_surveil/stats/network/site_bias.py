"""What the controls say of each site's bias (delta, gamma) and of the shared (lambda, eta), as quadrature rules."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..bias.marginal import NORMAL, marginals_by_row
from ..bias.null import usable_controls
from ..bias.posterior_grid import PosteriorGrid, Priors
from ..kernels import Floats, Ints, kernel
from ..likelihood import cubic
from ..likelihood.profile import Profile, curve_of
from ..likelihood.stacked import stack_curves

# A likelihood is taken to be at least exp(LOG_FLOOR), so that a product of four cannot underflow.
LOG_FLOOR = -150.0
# A density is followed until its logarithm has fallen so far.
_DROP = 16.0
# The step in log gamma of the rows that are added to a grid of controls, and the tolerance of their terms.
_TAIL_STEP = 0.25
_TAIL_TOLERANCE = 1e-3


@kernel
def _smooth_rows(points: Floats, values: Floats) -> Floats:
    """A smooth curve through each row of these, both of shape (rows, nodes)."""
    curves = np.empty((len(points), points.shape[1] + 1, 5))
    for r in range(len(points)):
        curves[r] = cubic.smooth(points[r], values[r])
    return curves


@kernel
def _rows_at(curves: Floats, points: Floats) -> Floats:
    """Each curve at each point; shape (curves, points)."""
    values = np.empty((len(curves), len(points)))
    for r in range(len(curves)):
        for k in range(len(points)):
            values[r, k] = cubic.at(curves[r], points[k])[0]
    return values


@kernel
def _rules_under_normal(curve: Floats, peak: float, means: Floats, sds: Floats, count: int) -> tuple[Floats, Floats]:
    """For each density proportional to exp(curve) * N(mean, sd^2), `count` increasing points and their masses.

    It is the trapezium rule in asinh of the distance from the mode, which serves long tails too.
    """
    points = np.empty((len(means), count))
    masses = np.empty((len(means), count))
    ends = np.empty(2)
    for i in range(len(means)):
        mean = means[i]
        sd = max(sds[i], 1e-9)
        mode, width = cubic.joint_mode(curve, peak, mean, sd)
        top = cubic.at(curve, mode)[0] - ((mode - mean) / sd) ** 2 / 2
        for side in range(2):
            reach = (2 * side - 1) * 1.5 * width
            while cubic.at(curve, mode + reach)[0] - ((mode + reach - mean) / sd) ** 2 / 2 > top - _DROP:
                reach *= 1.42
            ends[side] = math.asinh(reach / (2 * width))
        growth = math.exp((ends[1] - ends[0]) / (count - 1))
        exponential = math.exp(ends[0])
        for k in range(count):
            x = mode + width * (exponential - 1 / exponential)
            height = cubic.at(curve, x)[0] - ((x - mean) / sd) ** 2 / 2 - top
            points[i, k] = x
            masses[i, k] = math.exp(min(max(height, -60.0), 60.0)) * (exponential + 1 / exponential)
            exponential *= growth
        masses[i] /= masses[i].sum()
    return points, masses


@kernel
def _onto_nodes(points: Floats, masses: Floats, nodes: Floats, stride: int) -> Floats:
    """Each row's rule as weights on `nodes`, by Lagrange's cubic through the four nearest; shape (rows, nodes).

    Only every `stride`th point is read. A point beyond the nodes counts as the end one.
    """
    weights = np.zeros((len(points), len(nodes)))
    for i in range(len(points)):
        first = 0
        for k in range(0, points.shape[1], stride):
            x = min(max(points[i, k], nodes[0]), nodes[-1])
            while first + 4 < len(nodes) and x > nodes[first + 2]:
                first += 1
            for j in range(first, first + 4):
                above = masses[i, k]
                below = 1.0
                for other in range(first, first + 4):
                    if other != j:
                        above *= x - nodes[other]
                        below *= nodes[j] - nodes[other]
                weights[i, j] += above / below
        weights[i] /= weights[i].sum()
    return weights


class SharedRule(NamedTuple):
    """Nodes of (lambda, eta), with their `masses` given the controls alone. All have shape (nodes,).

    `rows` are those of the grid that they lie on. `coarse_masses` is a second rule, which is 0 at every other node.
    """

    lambdas: Floats
    etas: Floats
    rows: Ints
    masses: Floats
    coarse_masses: Floats


def shared_rule(grid: PosteriorGrid, counts: Floats) -> SharedRule:
    """The trapezium rule in lambda on each of the grid's rows of eta, with about so many nodes in each."""
    masses = grid.masses([-1])[0]
    row_masses = masses.sum(axis=1)
    means = (masses * grid.means).sum(axis=1) / row_masses
    sds = np.sqrt((masses * (grid.means - means[:, None]) ** 2).sum(axis=1) / row_masses)
    curves = _smooth_rows(np.ascontiguousarray(grid.means), np.ascontiguousarray(grid.log_posteriors([-1])[0]))
    sizes = 1 + 2 * np.ceil(np.maximum(counts - 0.1, 0) / 2).astype(np.int64)
    rows = np.repeat(np.arange(len(sizes)), sizes)
    places = np.arange(len(rows)) - (np.cumsum(sizes) - sizes // 2 - 1)[rows]
    # For a normal density, a step of sqrt(2 pi / n) SDs balances the error of the steps with that of the cut tails.
    steps = sds * np.minimum(np.sqrt(2 * math.pi / sizes), 12 / sizes)
    lambdas = means[rows] + places * steps[rows]
    log_density = _rows_at(curves, lambdas)[rows, np.arange(len(rows))]
    density = np.exp(np.maximum(log_density, LOG_FLOOR))
    # Neighbouring rows keep opposite nodes, so that their errors cancel as those of the whole rule do.
    coarse = density * (((places + rows) % 2 == 0) | (sizes[rows] == 1))
    return SharedRule(
        lambdas=lambdas,
        etas=grid.sds[rows],
        rows=rows,
        masses=density * (row_masses / np.bincount(rows, density))[rows],
        coarse_masses=coarse * (row_masses / np.bincount(rows, coarse))[rows],
    )


class BiasRule(NamedTuple):
    """A site's bias given its controls and each shared node, on a lattice of `deltas` and `gammas`.

    `weights`, of shape (shared nodes, deltas), integrate a smooth function of delta, and a few are negative.
    `coarse_weights` do so from every other delta. `chances` are those of gamma given delta, of shape (deltas, gammas).
    `masses` are those of the deltas over all the shared nodes.
    """

    deltas: Floats
    gammas: Floats
    weights: Floats
    coarse_weights: Floats
    chances: Floats
    masses: Floats

    @property
    def mean(self) -> float:
        return float(self.masses @ self.deltas)

    @property
    def sd(self) -> float:
        """That of a new outcome's bias, delta + gamma * N(0, 1)."""
        return math.sqrt(self.masses @ ((self.deltas - self.mean) ** 2 + self.chances @ self.gammas**2))

    def gamma_quantile(self, probability: float) -> float:
        return float(self.gammas[np.searchsorted(np.cumsum(self.masses @ self.chances), probability)])


def _with_tail(grid: PosteriorGrid) -> PosteriorGrid:
    """The grid with rows of larger gamma, which the controls alone rule out.

    If one site's outcome is far from the others', either its gamma or tau is large. J controls make a large gamma less
    likely as gamma^-J, and n sites a large tau as tau^-n. So among many sites, the posterior can lie far up this tail.
    """
    if not grid.controls:
        return grid
    last = grid.sds[-1]
    reach = min(-0.8 * LOG_FLOOR / len(grid.controls), math.log(5 * grid.priors.sd_scale / last))
    growth = np.exp(np.arange(1, reach / _TAIL_STEP) * _TAIL_STEP)
    if not len(growth):
        return grid
    sds = last * growth
    centre = grid.means[-1, grid.means.shape[1] // 2]
    means = centre + np.outer(growth, grid.means[-1] - centre)
    stride = (grid.means.shape[1] - 1) // (grid.terms.shape[2] - 1)
    terms = marginals_by_row(stack_curves(grid.controls), NORMAL, means[:, ::stride].copy(), sds, _TAIL_TOLERANCE)
    # The grid's prior has each row's width in units of its own, which its last row gives away.
    last_width = (last - grid.sds[-2]) * math.sqrt(last / grid.sds[-2])
    of_sd = np.log(sds * _TAIL_STEP / last_width) - (sds**2 - last**2) / grid.priors.sd_scale**2 / 2
    of_mean = (centre**2 - means**2) / grid.priors.mean_sd**2 / 2
    log_prior = grid.log_prior[-1, grid.means.shape[1] // 2] + of_sd[:, None] + of_mean
    return replace(
        grid,
        sds=np.concatenate([grid.sds, sds]),
        means=np.concatenate([grid.means, means]),
        steps=np.concatenate([grid.steps, np.outer(growth, grid.steps[-1])]),
        log_prior=np.concatenate([grid.log_prior, log_prior]),
        terms=np.concatenate([grid.terms, terms], axis=1),
    )


class SiteBias:
    """What one site's controls say of its bias: a likelihood of delta, and the distribution of gamma given delta."""

    def __init__(self, grid: PosteriorGrid, leave_out: int = -1) -> None:
        self.grid = grid
        log_density = grid.log_posteriors([leave_out])[0] + (grid.means / grid.priors.mean_sd) ** 2 / 2
        self._rows = _smooth_rows(np.ascontiguousarray(grid.means), np.ascontiguousarray(log_density))
        row, node = np.unravel_index(log_density.argmax(), log_density.shape)
        finest = grid.steps.min(axis=1)[log_density.max(axis=1) > log_density.max() - 7].min()
        points = cubic.spread(float(grid.means[row, node]), 6 * finest, grid.means.min(), grid.means.max(), 0.1)
        values = np.logaddexp.reduce(_rows_at(self._rows, points), axis=0)
        self.delta = Profile.from_grid(points, values, np.gradient(values, points)) if grid.controls else Profile.flat()

    @classmethod
    def fit(cls, controls: Iterable[Profile], gamma_sd: float) -> SiteBias:
        # The prior on delta only places the lattice; it is divided out again.
        return cls(_with_tail(PosteriorGrid.fit(usable_controls(controls), Priors(10.0, gamma_sd))))

    def without(self, index: int) -> SiteBias:
        if self.grid.holds(self.grid.masses([index]))[0]:
            return SiteBias(self.grid, index)
        return SiteBias(_with_tail(self.grid.without(index)))

    def rule(self, shared: SharedRule, shares: Floats, step: float) -> BiasRule:
        """The rule whose deltas are laid for shared nodes with these `shares` of the posterior."""
        curve = curve_of(self.delta)
        count = 1 + 2 * math.ceil(2.5 / step)
        points, masses = _rules_under_normal(curve.cubic, curve.peak, shared.lambdas, shared.etas, count)
        centre = shares @ (masses * points).sum(axis=1)
        # A geometric mean, since a site with few controls has some very wide distributions among them.
        width = math.exp(shares @ np.log((masses * (points - centre) ** 2).sum(axis=1)) / 2)
        reached = points[masses * shares[:, None] > 1e-10]
        first, last = np.arcsinh((np.array([reached.min(), reached.max()]) - centre) / (2 * width))
        deltas = centre + 2 * width * np.sinh(
            np.linspace(first, last, 1 + 2 * max(round((last - first) / step / 2), 4))
        )
        log_chances = _rows_at(self._rows, deltas).T
        chances = np.exp(np.maximum(log_chances - log_chances.max(axis=1, keepdims=True), LOG_FLOOR))
        weights = _onto_nodes(points, masses, deltas, 1)
        overall = np.maximum(shares @ weights, 0)
        return BiasRule(
            deltas=deltas,
            gammas=self.grid.sds,
            weights=weights,
            coarse_weights=_onto_nodes(points, masses, deltas[::2].copy(), 2),
            chances=chances / chances.sum(axis=1, keepdims=True),
            masses=overall / overall.sum(),
        )
