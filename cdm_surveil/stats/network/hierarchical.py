"""Hierarchical meta-analysis with each site's bias learnt from its own negative controls.

For site i, with L_i its outcome's profile and L_ij its controls':

    outcome   L_i(theta_i + b_i)     theta_i ~ N(mu, tau^2)          b_i  ~ N(delta_i, gamma_i^2)
    controls  L_ij(b_ij)             delta_i ~ N(lambda, eta^2)      b_ij ~ N(delta_i, gamma_i^2)

Given the four shared parameters the sites are independent, so the posterior is

    p(mu, tau) * p(lambda, eta | controls) * product over i of E[M_i(mu + delta_i, sqrt(tau^2 + gamma_i^2))]

where M_i(mean, sd) is L_i averaged over N(mean, sd^2), and E is over (delta_i, gamma_i) given lambda, eta and the
site's controls. Every integral is by quadrature, and each site is one product of matrices. So the work is about in
proportion to the sites, there are no sampling weights to degenerate as they are added, and their order plays no part.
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
from ..bias.null import informative
from ..bias.posterior_grid import PosteriorGrid, Priors
from ..kernels import Floats, Ints, lean_kernel, require
from ..likelihood import cubic
from ..likelihood.profile import Profile, curve_of
from .draws import draw_under_normal, pick
from .lattice import Lattice, Site, SiteLikelihood, exp_in_place, table_step, trimmed, whole_lattice, widths
from .site_bias import LOG_FLOOR, SharedRule, SiteBias, shared_rule

# How many times finer than planned the rules of the biases are, at each try.
_REFINEMENTS = 1, 2, 4, 8
_FEWEST_EFFECTIVE_NODES = 16
# The most by which a rule half as fine may move a probability. The finer rule's own error is several times smaller.
_MOST_DISAGREEMENT = 0.01
# The most posterior mass that may lie on the edge of a lattice.
_MOST_ON_EDGE = 1e-4
# The most of a site's bias that may lie past its lattice.
_MOST_BIAS_LOST = 0.01
# A tail with less mass than this gets none of the draws.
_NEVER_DRAWN = 1e-5
_FLOOR = math.exp(LOG_FLOOR)


class Effort(NamedTuple):
    """How finely a fit is worked out: its nodes of (lambda, eta), its lattices' step, and its draws of effects."""

    nodes: int
    step: float
    draws: int


FULL = Effort(nodes=256, step=0.14, draws=16_384)
MODERATE = Effort(nodes=128, step=0.2, draws=4096)
QUICK = Effort(nodes=64, step=0.25, draws=1024)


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

    `site_biases` are the predictive distributions of a new outcome's bias. `effective_draws` is the effective number
    of the points at which the shared bias was integrated. `converged` says that there were enough of them, that a
    rule half as fine gave nearly the same posteriors, and that these lie inside the lattices.
    """

    mu: Posterior
    tau: Posterior
    sites: dict[str, Posterior]
    site_biases: dict[str, Distribution]
    new_site: Posterior
    effective_draws: float
    converged: bool


@cache
def _sobol(count: int) -> Floats:
    """Scrambled Sobol points, of shape (6, count). Every site takes the same ones."""
    from scipy.stats import qmc

    points: Floats = qmc.Sobol(6, rng=np.random.default_rng(1)).random(count).T.copy()
    return points.clip(1e-9, 1 - 1e-9)


def _of_draws(values: Floats) -> Table:
    """A table from draws: their quantiles, joined by straight lines."""
    levels = np.concatenate([[0.0], (1 + np.tanh(np.linspace(-3.5, 3.5, 121))) / 2, [1.0]])
    below = (np.arange(len(values)) + 0.5) / len(values)
    knots = np.interp(levels, below, np.sort(values)) + 1e-12 * np.arange(len(levels))
    cdf = cubic.linear(knots, levels)
    cdf[0, 2] = 0.0
    points = (knots[1:] + knots[:-1]) / 2
    masses = np.diff(levels)
    log_density = cubic.linear(points, np.log(masses / np.diff(knots)))
    return Table(log_density, cdf, points, masses, float(knots[61]), float(knots[75] - knots[47]) / 2)


@lean_kernel
def _multiply(product: Floats, likelihoods: Floats) -> None:
    """Multiply in a site's likelihoods. Far in a tail, negative weights can have taken them below 0."""
    for node in range(product.shape[0]):
        for cell in range(product.shape[1]):
            product[node, cell] *= max(likelihoods[node, cell], _FLOOR)


def _posterior(masses: Floats, log_prior: Floats, weights: Sequence[Floats], given_delta: Sequence[Floats]) -> Floats:
    """The posterior masses, of shape (shared nodes, cells). A site's likelihood is its `weights` @ `given_delta`."""
    log_masses = np.add.outer(np.log(masses), log_prior.ravel())
    product = np.empty_like(log_masses)
    likelihoods = np.empty_like(log_masses)
    # Logarithms are slow, so one serves as many sites as cannot underflow.
    for start in range(0, len(weights), 4):
        product.fill(1.0)
        for i in range(start, min(start + 4, len(weights))):
            _multiply(product, np.matmul(weights[i], given_delta[i], out=likelihoods))
        log_masses += np.log(product, out=product)
    log_masses -= log_masses.max()
    posterior = exp_in_place(log_masses)
    posterior /= posterior.sum()
    return posterior


def _mass_beyond(masses: Floats) -> float:
    """The mass past the last of these, if they go on falling as the last two do."""
    before, last = masses[-2:]
    if last < 1e-6:
        return 0.0
    return float(last**2 / (before - last)) if last < before else math.inf


class _Quadrature:
    """The posterior by one rule. `masses` has shape (shared nodes, mus * taus), and `cells` (mus, taus)."""

    def __init__(
        self, shared: SharedRule, likelihoods: Sequence[SiteLikelihood], lattice: Lattice, priors: NetworkPriors
    ) -> None:
        self.shared = shared
        self.likelihoods = likelihoods
        self.lattice = lattice
        log_prior = lattice.log_prior(priors.tau_sd, priors.mu_sd)
        kept = shared.coarse_masses > 0
        given_delta = [each.given_delta(lattice) for each in likelihoods]
        self.masses = _posterior(shared.masses, log_prior, [each.bias.weights for each in likelihoods], given_delta)
        self.cells: Floats = self.masses.sum(axis=0).reshape(log_prior.shape)
        self.shares: Floats = self.masses.sum(axis=1)
        coarse = _posterior(
            shared.coarse_masses[kept],
            log_prior,
            weights=[each.bias.coarse_weights[kept] for each in likelihoods],
            given_delta=[values[::2] for values in given_delta],
        )
        self._coarse_cells = coarse.sum(axis=0).reshape(log_prior.shape)

    @property
    def effective_nodes(self) -> float:
        """Kish's effective number of the shared nodes."""
        return float(1 / (self.shares @ self.shares))

    @property
    def disagreement(self) -> float:
        """The most by which the rule that is half as fine moves the distribution function of tau or of mu."""
        change = self._coarse_cells - self.cells
        return float(max(np.abs(np.cumsum(change.sum(axis=axis))).max() for axis in (0, 1)))

    @property
    def is_resolved(self) -> bool:
        return self.effective_nodes >= _FEWEST_EFFECTIVE_NODES and self.disagreement <= _MOST_DISAGREEMENT

    @property
    def is_inside_lattice(self) -> bool:
        return bool(self.cells[[0, -1]].sum() + self.cells[:, -1].sum() <= _MOST_ON_EDGE)

    @property
    def is_inside_biases(self) -> bool:
        """Whether each site's bias stays where its controls allow. Tight priors can force an outcome to drag it off."""
        row, column = np.unravel_index(self.cells.argmax(), self.cells.shape)
        for each in self.likelihoods:
            bias = each.bias
            taus = np.full(len(bias.deltas), self.lattice.taus[column])
            given_gamma = each.given_gamma(self.lattice.mus[row] + bias.deltas, taus)
            masses = bias.masses[:, None] * bias.chances * given_gamma
            total = masses.sum()
            lost = masses[[0, -1]].sum() / total + _mass_beyond(masses.sum(axis=0) / total)
            if lost > _MOST_BIAS_LOST or total < math.sqrt(_FLOOR):
                return False
        return True


def _integrate(shared: SharedRule, sites: Sequence[Site], priors: NetworkPriors, step: float) -> _Quadrature:
    """The posterior on the part of the lattice that an approximation points to; or on all of it, if that misled."""
    whole = whole_lattice(sites, priors.tau_sd, priors.mu_sd, step)
    spacing = table_step(step, len(sites))
    likelihoods = [SiteLikelihood(site, whole, spacing) for site in sites if site.profile.informative]
    rough = whole.log_prior(priors.tau_sd, priors.mu_sd)
    for each in likelihoods:
        rough += each.log_under_normal_bias(whole)
    # The approximation takes the sites' biases as independent, but lambda moves them all at once.
    common = np.mean([site.bias.weights @ site.bias.deltas for site in sites], axis=0)
    margin = 5 * math.sqrt(shared.masses @ (common - shared.masses @ common) ** 2)
    found = _Quadrature(shared, likelihoods, trimmed(whole, rough, margin), priors)
    return found if found.is_inside_lattice else _Quadrature(shared, likelihoods, whole, priors)


def _shares_along_rows(shared: SharedRule, row_shares: Floats) -> Floats:
    """The nodes' masses, rescaled so that each row of eta has its share."""
    return np.asarray(shared.masses * (row_shares / np.bincount(shared.rows, shared.masses))[shared.rows])


class Hierarchy:
    """`fit_network` from sites whose controls are already reduced. A site's own effect is drawn only if asked for."""

    def __init__(
        self, profiles: Mapping[str, Profile], biases: Mapping[str, SiteBias], priors: NetworkPriors, effort: Effort
    ) -> None:
        names = sorted(profiles)
        deltas = informative(biases[name].delta for name in names)
        grid = PosteriorGrid.fit(deltas, Priors(priors.lambda_sd, priors.eta_sd))
        row_shares = grid.masses([-1])[0].sum(axis=1)
        for refinement in _REFINEMENTS:
            shared = shared_rule(grid, effort.nodes * refinement * row_shares)
            shares = _shares_along_rows(shared, row_shares)
            step = effort.step / refinement
            sites = [Site.of(profiles[name], biases[name].rule(shared, shares, step)) for name in names]
            found = _integrate(shared, sites, priors, effort.step)
            if found.is_resolved:
                break
            # Where controls are few, the outcome has much to say of eta, and the next rule is laid by that.
            row_shares = np.bincount(shared.rows, found.shares)
        self._effort = effort
        self._sites = dict(zip(names, sites, strict=True))
        self._found = found
        self.effective_draws = found.effective_nodes
        self.converged = found.is_resolved and found.is_inside_lattice and found.is_inside_biases
        mus, taus = found.lattice
        self.mu = Posterior(tabulate(mus, np.log(found.cells.sum(axis=1) / widths(mus))))
        self.tau = Posterior(tabulate(taus, np.log(found.cells.sum(axis=0) / widths(taus))))

    def new_site(self) -> Posterior:
        """The effect at a new site, N(mu, tau^2)."""
        uniforms = _sobol(self._effort.draws)
        lattice = self._found.lattice
        at_tau, at_mu = np.divmod(pick(self._found.cells.T.ravel(), uniforms[0]), len(lattice.mus))
        mus = _within_cells(lattice.mus, at_mu, uniforms[2])
        return Posterior(_of_draws(mus + lattice.taus[at_tau] * ndtri(uniforms[1])))

    @cached_property
    def _core(self) -> tuple[Lattice, Floats]:
        """The part of the lattice in which draws can fall, and its masses. The rest would cost each site as much."""
        found = self._found
        rows = _bulk(found.cells.sum(axis=1))
        columns = _bulk(found.cells.sum(axis=0))
        masses = found.masses.reshape(-1, *found.cells.shape)[:, rows, columns]
        return Lattice(found.lattice.mus[rows], found.lattice.taus[columns]), masses.reshape(len(masses), -1)

    def site(self, name: str) -> tuple[Posterior, Distribution]:
        """A site's effect, and the bias of a new outcome there, from quasi-random draws of the posterior."""
        uniforms = _sobol(self._effort.draws)
        site = self._sites[name]
        bias = site.bias
        lattice, posterior = self._core
        likelihood = SiteLikelihood(site, lattice, table_step(self._effort.step, len(self._sites)))
        given_delta = likelihood.given_delta(lattice)
        without_site = posterior / np.maximum(bias.weights @ given_delta, _FLOOR)
        masses = np.maximum(without_site.T @ bias.weights * given_delta.T, 0)
        by_tau = masses.reshape(len(lattice.mus), len(lattice.taus), -1).transpose(1, 0, 2)
        at_tau, at_mu, node = np.unravel_index(pick(by_tau.ravel(), uniforms[0]), by_tau.shape)
        tau = lattice.taus[at_tau]
        mu = _within_cells(lattice.mus, at_mu, uniforms[4])
        delta = _within_cells(bias.deltas, node, uniforms[5])
        chances = bias.chances[node] * likelihood.given_gamma(lattice.mus[at_mu] + bias.deltas[node], tau)
        below = np.cumsum(chances, axis=1)
        gamma = bias.gammas[(below < uniforms[3, :, None] * below[:, -1:]).sum(axis=1)]
        curve = curve_of(site.profile)
        variance = tau**2 + gamma**2
        biased = draw_under_normal(curve.cubic, curve.peak, mu + delta, np.sqrt(variance), uniforms[1])
        # The effect and the bias are normal, so the effect is normal given their sum.
        effect = mu + tau**2 / variance * (biased - mu - delta) + ndtri(uniforms[2]) * tau * gamma / np.sqrt(variance)
        return Posterior(_of_draws(effect)), Distribution(_of_draws(delta + gamma * ndtri(uniforms[1])))


def _bulk(masses: Floats) -> slice:
    """The run of points that leaves out next to no mass at either end, with one more on each side."""
    first, last = np.searchsorted(np.cumsum(masses), [_NEVER_DRAWN, 1 - _NEVER_DRAWN]).tolist()
    return slice(max(first - 1, 0), last + 2)


def _within_cells(points: Floats, picked: Ints, uniforms: Floats) -> Floats:
    """The picked points, each spread over its cell, as they would otherwise show as steps in a distribution."""
    return np.asarray(points[picked] + (uniforms - 0.5) * widths(points)[picked])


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
    biases = {name: SiteBias.fit(controls, priors.gamma_sd) for name, (_, controls) in sites.items()}
    fit = Hierarchy({name: profile for name, (profile, _) in sites.items()}, biases, priors, FULL)
    by_site = {name: fit.site(name) for name in sorted(sites)}
    effects = {name: effect for name, (effect, _) in by_site.items()}
    site_biases = {name: bias for name, (_, bias) in by_site.items()}
    return NetworkFit(fit.mu, fit.tau, effects, site_biases, fit.new_site(), fit.effective_draws, fit.converged)
