"""Hierarchical meta-analysis with each site's bias learnt from its own negative controls.

For site i, with L_i its outcome's profile and L_ij its controls':

    outcome   L_i(theta_i + b_i)     theta_i ~ N(mu, tau^2)          b_i  ~ N(delta_i, gamma_i^2)
    controls  L_ij(b_ij)             delta_i ~ N(lambda, eta^2)      b_ij ~ N(delta_i, gamma_i^2)

Each site's controls reduce to a surface over (delta, gamma), and (lambda, eta) is a second such surface. From these,
scrambled Sobol points with a fixed seed give independent draws of every site's (delta, gamma). For each draw, (mu, tau)
is integrated on a lattice, which also gives the draw's importance weight. There is no Markov chain.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..bias.distribution import Distribution, Posterior, Table, tabulate
from ..bias.marginal import NORMAL, finest_scale, marginals_by_row
from ..bias.null import informative, usable_controls
from ..bias.posterior_grid import PosteriorGrid, Priors
from ..kernels import Floats, Ints, require
from ..likelihood import cubic
from ..likelihood.profile import Profile, curve_of
from ..likelihood.stacked import stack_curves
from .draws import add_site, draw_under_normal, pick, rows_at, smooth_rows

_MOST_DRAWS, _BATCH = 16_384, 32
# The tables are read by straight lines, which are coarser than this.
_TABLE_TOLERANCE = 0.02


class Effort(NamedTuple):
    """How finely a fit is worked out: its draws of the biases, its lattice's step, and its draws of sites' effects."""

    draws: int
    step: float
    site_draws: int


FULL, MODERATE, QUICK = Effort(1024, 0.14, 32_768), Effort(256, 0.2, 2048), Effort(128, 0.25, 128)


@dataclass(frozen=True)
class NetworkPriors:
    """SDs of the zero-mean normal priors on mu and lambda, and of the half-normal ones on tau, eta and gamma."""

    mu_sd: float = 5.0
    tau_sd: float = 5.0
    lambda_sd: float = 5.0
    eta_sd: float = 5.0
    gamma_sd: float = 5.0

    def __post_init__(self) -> None:
        require(all(0.001 <= sd <= 100 for sd in vars(self).values()), "each prior SD must be between 0.001 and 100")


@dataclass(frozen=True)
class NetworkFit:
    """Posteriors on the log scale: the overall effect, heterogeneity, and the effect at each site and at a new one.

    `site_biases` are the predictive distributions of a new outcome's bias. `converged` says that the importance
    weights left at least a quarter of the planned draws' worth, `effective_draws`.
    """

    mu: Posterior
    tau: Posterior
    sites: dict[str, Posterior]
    site_biases: dict[str, Distribution]
    new_site: Posterior
    effective_draws: float
    converged: bool


@cache
def _sobol(count: int, dimensions: int) -> Floats:
    from scipy.stats import qmc

    points: Floats = qmc.Sobol(dimensions, rng=np.random.default_rng(1)).random(count).T.copy()
    return points.clip(1e-9, 1 - 1e-9)


class SiteBias:
    """What one site's controls say of its bias: a likelihood of delta, and the distribution of gamma given delta."""

    def __init__(self, grid: PosteriorGrid, leave_out: int = -1) -> None:
        self.grid = grid
        log_density = grid.log_posteriors([leave_out])[0] + (grid.means / grid.priors.mean_sd) ** 2 / 2
        self._rows = smooth_rows(np.ascontiguousarray(grid.means), np.ascontiguousarray(log_density))
        row, node = np.unravel_index(log_density.argmax(), log_density.shape)
        finest = grid.steps.min(axis=1)[log_density.max(axis=1) > log_density.max() - 7].min()
        points = cubic.spread(float(grid.means[row, node]), 6 * finest, grid.means.min(), grid.means.max(), 0.1)
        values = np.logaddexp.reduce(rows_at(self._rows, points), axis=0)
        self.delta = Profile.from_grid(points, values, np.gradient(values, points)) if grid.controls else Profile.flat()

    @classmethod
    def fit(cls, controls: Iterable[Profile], priors: NetworkPriors) -> SiteBias:
        # The prior on delta only places the lattice; it is divided out again.
        return cls(PosteriorGrid.fit(usable_controls(controls), Priors(10.0, priors.gamma_sd)))

    def without(self, index: int) -> SiteBias:
        if self.grid.holds(self.grid.masses([index]))[0]:
            return SiteBias(self.grid, index)
        return SiteBias(self.grid.without(index))

    def draw(self, lambdas: Floats, etas: Floats, uniforms: Floats) -> Floats:
        """Draws of (delta, gamma), of shape (2, draws), from `uniforms` of the same shape."""
        curve = curve_of(self.delta)
        deltas = draw_under_normal(curve.cubic, curve.peak, lambdas, etas, uniforms[0])
        log_mass = rows_at(self._rows, deltas)
        below = np.cumsum(np.exp(log_mass - log_mass.max(axis=0)), axis=0)
        return np.array([deltas, self.grid.sds[(below < uniforms[1] * below[-1]).sum(axis=0)]])


def _draw_biases(sites: Sequence[SiteBias], priors: NetworkPriors, draws: int) -> Floats:
    """Draws of each site's (delta, gamma) given the controls alone; shape (sites, 2, draws)."""
    shared = PosteriorGrid.fit(informative(site.delta for site in sites), Priors(priors.lambda_sd, priors.eta_sd))
    uniforms = _sobol(draws, 2 + 2 * len(sites))
    masses = shared.masses([-1])[0]
    row = pick(masses.sum(axis=1), uniforms[-1])
    below = np.cumsum(masses, axis=1)[row]
    lambdas = shared.means[row, (below < (uniforms[-2] * below[:, -1])[:, None]).sum(axis=1)]
    return np.array([site.draw(lambdas, shared.sds[row], uniforms[2 * i : 2 * i + 2]) for i, site in enumerate(sites)])


class _Lattice:
    """The (tau, mu) lattice, with each site's marginal likelihood tabulated over all that it can be asked for."""

    def __init__(self, profiles: Sequence[Profile], biases: Floats, priors: NetworkPriors, step: float) -> None:
        delta = np.median(biases[:, 0], axis=1)
        errors = np.array([finest_scale(stack_curves([p])) if math.isfinite(p.mle) else 1.0 for p in profiles])
        peaks = np.array(
            [
                cubic.joint_mode(curve_of(p).cubic, curve_of(p).peak, d, 2.0)[0]
                for p, d in zip(profiles, delta, strict=True)
            ]
        )
        least, usual = np.quantile(biases[:, 1], [0.02, 0.2], axis=1)
        precision = 1 / (errors**2 + usual**2)
        total = precision.sum() + priors.mu_sd**-2
        centre, scale = precision @ (peaks - delta) / total, total**-0.5
        reach = 5 * priors.mu_sd + abs(centre)
        self.mus = cubic.spread(centre, 1.5 * scale, -reach, reach, step * min(1, 3 / math.sqrt(len(profiles))))
        self.taus = cubic.spread(0.0, min(scale, priors.tau_sd / 2), 0.0, 4.5 * priors.tau_sd + np.ptp(peaks), step)
        self._log_prior = -((self.taus / priors.tau_sd) ** 2)[:, None] / 2 - (self.mus / priors.mu_sd) ** 2 / 2
        self.areas = np.outer(_widths(self.taus), _widths(self.mus))
        self._tables = []
        for i, profile in enumerate(profiles):
            if profile.informative:
                unit = math.hypot(min(errors[i], 0.5), least[i])
                low, high = self.mus[0] + biases[i, 0].min(), self.mus[-1] + biases[i, 0].max()
                means = cubic.spread(peaks[i], unit, low, high, step * 0.6)
                sds = cubic.spread(0.0, unit, 0.0, math.hypot(self.taus[-1], biases[i, 1].max()), step * 0.6)
                table = marginals_by_row(
                    stack_curves([profile]), NORMAL, np.tile(means, (len(sds), 1)), sds, _TABLE_TOLERANCE
                )
                axes = [_axis(sds, 0.0, unit), _axis(means, peaks[i], unit)]
                self._tables.append((i, table[0], np.array(axes)))

    def log_density(self, biases: Floats) -> Floats:
        """The log posterior density given each draw of the biases; shape (draws, taus, mus)."""
        log_mass = np.repeat(self._log_prior[None], biases.shape[2], axis=0)
        for i, table, axes in self._tables:
            add_site(log_mass, table, axes, self.mus, self.taus, np.ascontiguousarray(biases[i]))
        return log_mass


def _widths(points: Floats) -> Floats:
    return np.diff(np.concatenate([points[:1], (points[1:] + points[:-1]) / 2, points[-1:]]))


def _axis(points: Floats, centre: float, scale: float) -> list[float]:
    first, second = np.arcsinh((points[:2] - centre) / scale)
    return [centre, scale, first, second - first]


def _of_draws(values: Floats, weights: Floats) -> Table:
    """A table from weighted draws: their quantiles, joined by straight lines."""
    order = np.argsort(values)
    levels = np.concatenate([[0.0], (1 + np.tanh(np.linspace(-3.5, 3.5, 121))) / 2, [1.0]])
    below = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    knots = np.interp(levels, below, values[order]) + 1e-12 * np.arange(len(levels))
    cdf = cubic.linear(knots, levels)
    cdf[0, 2] = 0.0
    points, masses = (knots[1:] + knots[:-1]) / 2, np.diff(levels)
    log_density = cubic.linear(points, np.log(masses / np.diff(knots)))
    return Table(log_density, cdf, points, masses, float(knots[61]), float(knots[75] - knots[47]) / 2)


class Hierarchy:
    """`fit_network` from sites whose controls are already reduced. A site's own effect is drawn only if asked for."""

    def __init__(
        self, profiles: Mapping[str, Profile], sites: Mapping[str, SiteBias], priors: NetworkPriors, effort: Effort
    ) -> None:
        self._profiles, count = dict(sorted(profiles.items())), effort.draws
        while True:
            self._biases = _draw_biases([sites[name] for name in self._profiles], priors, count)
            self._lattice = _Lattice(list(self._profiles.values()), self._biases, priors, effort.step)
            self._each = max(effort.site_draws // count, 1)
            self._uniforms = _sobol(count * self._each, 2 + 3 * len(profiles))
            joint, self._weights, self._nodes = self._integrate()
            self.effective_draws = float(self._weights.sum() ** 2 / (self._weights @ self._weights))
            if self.effective_draws >= effort.draws / 2 or count >= min(_MOST_DRAWS, 16 * effort.draws):
                break
            count *= 4
        self.converged = self.effective_draws >= effort.draws / 4
        mus, taus = self._lattice.mus, self._lattice.taus
        self.mu = Posterior(tabulate(mus, np.log(joint.sum(axis=0) / _widths(mus))))
        self.tau = Posterior(tabulate(taus, np.log(joint.sum(axis=1) / _widths(taus))))

    def _integrate(self) -> tuple[Floats, Floats, Ints]:
        """The lattice's masses over all draws; each draw's weight; and lattice points picked given each draw."""
        count, each, areas = self._biases.shape[2], self._each, self._lattice.areas
        log_weights, nodes, parts = np.empty(count), np.empty((count, each), dtype=np.int64), []
        for start in range(0, count, _BATCH):
            log_mass = self._lattice.log_density(self._biases[:, :, start : start + _BATCH])
            top = log_mass.max(axis=(1, 2))
            masses = np.exp(np.maximum(log_mass - top[:, None, None], -100)) * areas
            log_weights[start : start + _BATCH] = top + np.log(masses.sum(axis=(1, 2)))
            parts.append((top.max(), np.tensordot(np.exp(top - top.max()), masses, 1)))
            for d, mass in enumerate(masses.reshape(len(masses), -1), start):
                nodes[d] = pick(mass, self._uniforms[0, d * each : (d + 1) * each])
        highest = max(top for top, _ in parts)
        joint = sum(mass * math.exp(top - highest) for top, mass in parts) + np.full((1, 1), 1e-300)
        return joint, np.exp(log_weights - log_weights.max()), nodes.ravel()

    @cached_property
    def _draws(self) -> tuple[Floats, Floats, Floats]:
        """Draws of mu and tau, with their weights."""
        lattice = self._lattice
        row, column = np.divmod(self._nodes, len(lattice.mus))
        # Lattice points would show as steps where tau is small, so each stands for its whole cell.
        mus = lattice.mus[column] + (self._uniforms[1] - 0.5) * _widths(lattice.mus)[column]
        return mus, lattice.taus[row], np.repeat(self._weights, self._each)

    def new_site(self) -> Posterior:
        mus, taus, weights = self._draws
        return Posterior(_of_draws(mus + taus * ndtri(self._uniforms[2]), weights))

    def site(self, name: str) -> tuple[Posterior, Distribution]:
        """A site's effect, and the bias of a new outcome there."""
        i, curve, (mus, taus, weights) = list(self._profiles).index(name), curve_of(self._profiles[name]), self._draws
        delta, gamma = np.repeat(self._biases[i], self._each, axis=1)
        variance, uniforms = taus**2 + gamma**2, self._uniforms[2 + 3 * i :]
        biased = draw_under_normal(curve.cubic, curve.peak, mus + delta, np.sqrt(variance), uniforms[0])
        theta = mus + taus**2 / variance * (biased - mus - delta)
        theta += ndtri(uniforms[1]) * taus * gamma / np.sqrt(variance)
        bias = delta + gamma * ndtri(uniforms[2])
        return Posterior(_of_draws(theta, weights)), Distribution(_of_draws(bias, weights))


def fit_network(
    sites: Mapping[str, tuple[Profile, Iterable[Profile]]], priors: NetworkPriors | None = None
) -> NetworkFit:
    """Pool sites by a hierarchical model that learns each site's bias from its own controls.

    A site with no events, a flat profile or no controls still takes part, and borrows from the others. The same input
    always gives the same answer.

    Args:
        sites: For each site's name, its outcome's profile and its controls' profiles.
        priors: The SDs of the model's priors.

    Returns:
        The posteriors of the overall effect `mu`, the heterogeneity `tau`, each of the `sites` and a `new_site`.

    Example:
        >>> controls = [Profile.poisson(observed, 10.0) for observed in (9, 14, 12, 18, 11, 7, 16, 13)]
        >>> fit = fit_network({"a": (Profile.poisson(31, 10.0), controls), "b": (Profile.poisson(12, 4.0), controls)})
        >>> fit.mu.median > 0
        True
    """
    require(len(sites) >= 1, "give at least one site, as {name: (profile, controls)}")
    priors = priors or NetworkPriors()
    biases = {name: SiteBias.fit(controls, priors) for name, (_, controls) in sites.items()}
    fit = Hierarchy({name: profile for name, (profile, _) in sites.items()}, biases, priors, FULL)
    by_site = {name: fit.site(name) for name in sorted(sites)}
    effects = {name: effect for name, (effect, _) in by_site.items()}
    site_biases = {name: bias for name, (_, bias) in by_site.items()}
    return NetworkFit(fit.mu, fit.tau, effects, site_biases, fit.new_site(), fit.effective_draws, fit.converged)
