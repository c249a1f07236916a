"""The lattice of the overall effect mu and the heterogeneity tau, and each site's likelihood on it.

Given its (delta, gamma), a site's likelihood is M(mu + delta, sqrt(tau^2 + gamma^2)), where M(mean, sd) is its
outcome's likelihood averaged over N(mean, sd^2).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..bias.marginal import NORMAL, finest_scale, marginals_by_row
from ..kernels import Floats, kernel
from ..likelihood import cubic
from ..likelihood.profile import Profile, curve_of
from ..likelihood.stacked import stack_curves
from .site_bias import LOG_FLOOR, BiasRule

# What `marginals_by_row` allows the middle of a stretch. It then halves the stretch, so the table is much closer.
_TABLE_TOLERANCE = 0.02
# A lattice is cut where an approximation to the log posterior has fallen so far.
_DROP = 22.0


class Lattice(NamedTuple):
    """Increasing values of mu and of tau."""

    mus: Floats
    taus: Floats

    def log_prior(self, tau_sd: float, mu_sd: float) -> Floats:
        """The log prior mass of each cell, up to a constant; shape (mus, taus)."""
        of_tau = np.log(widths(self.taus)) - (self.taus / tau_sd) ** 2 / 2
        of_mu = np.log(widths(self.mus)) - (self.mus / mu_sd) ** 2 / 2
        return np.asarray(of_mu[:, None] + of_tau)


def widths(points: Floats) -> Floats:
    """The width of each point's cell: the weights of the trapezium rule."""
    return np.diff(np.concatenate([points[:1], (points[1:] + points[:-1]) / 2, points[-1:]]))


class Site(NamedTuple):
    """A site's `profile` of the outcome and its `bias`; and roughly, the `peak` and standard `error` of the profile."""

    profile: Profile
    bias: BiasRule
    peak: float
    error: float

    @classmethod
    def of(cls, profile: Profile, bias: BiasRule) -> Site:
        curve = curve_of(profile)
        # A count of 0 has no peak of its own.
        peak = cubic.joint_mode(curve.cubic, curve.peak, bias.mean, 2.0)[0]
        return cls(profile, bias, peak, finest_scale(stack_curves([profile])) if math.isfinite(profile.mle) else 1.0)


def whole_lattice(sites: Sequence[Site], tau_sd: float, mu_sd: float, step: float) -> Lattice:
    """A lattice that covers the priors, and is finest about the precision-weighted mean of the sites' effects."""
    effects = np.array([site.peak - site.bias.mean for site in sites])
    precisions = np.array([1 / (site.error**2 + site.bias.gamma_quantile(0.2) ** 2) for site in sites])
    total = precisions.sum() + mu_sd**-2
    centre = precisions @ effects / total
    scale = total**-0.5
    reach = 5 * mu_sd + abs(centre)
    # Many sites can pin down tau or mu far from the centre, to within a share 1 / sqrt(sites) of that distance.
    step *= min(1, 4 / math.sqrt(len(sites)))
    return Lattice(
        taus=cubic.spread(0.0, min(scale, tau_sd / 2), 0.0, 4.5 * tau_sd + np.ptp(effects), step),
        mus=cubic.spread(centre, 1.5 * scale, -reach, reach, step),
    )


def exp_in_place(logs: Floats) -> Floats:
    """The array, overwritten by its exponential. The floor keeps out denormal numbers, which are slow."""
    np.maximum(logs, LOG_FLOOR, out=logs)
    np.exp(logs, out=logs)
    return logs


@kernel
def _interval(knots: Floats, x: float) -> int:
    """The first of the two knots about x, or of the two nearest."""
    return min(max(int(np.searchsorted(knots, x)) - 1, 0), len(knots) - 2)


@kernel
def _parabolas(table: Floats, knots: Floats) -> tuple[Floats, Floats]:
    """For each column and interval, b and c of the parabola y0 + (x - x0) * (b + c * (x - x1)).

    The table has a row at each of `knots`. Straight lines would err in the same direction at every site, and the errors
    would add up. c is the harmonic mean of the second divided differences on each side, or 0 if their signs differ (van
    Leer 1974), so a parabola cannot overshoot beside a steep fall.
    """
    chords = np.empty((len(knots) - 1, table.shape[1]))
    curvatures = np.zeros(chords.shape)
    for k in range(len(chords)):
        for column in range(table.shape[1]):
            chords[k, column] = (table[k + 1, column] - table[k, column]) / (knots[k + 1] - knots[k])
    for k in range(len(chords)):
        before = max(k, 1)
        after = min(k + 1, len(chords) - 1)
        per_before = 1 / (knots[before + 1] - knots[before - 1])
        per_after = 1 / (knots[after + 1] - knots[after - 1])
        for column in range(table.shape[1]):
            left = (chords[before, column] - chords[before - 1, column]) * per_before
            right = (chords[after, column] - chords[after - 1, column]) * per_after
            curvatures[k, column] = 2 * left * right / (left + right) if left * right > 0 else 0.0
    return chords, curvatures


@kernel
def _between_rows(table: Floats, knots: Floats, points: Floats) -> Floats:
    """A table with a row at each of three or more `knots`, read at `points`; shape (points, columns)."""
    chords, curvatures = _parabolas(table, knots)
    values = np.empty((len(points), table.shape[1]))
    for p in range(len(points)):
        k = _interval(knots, points[p])
        past = points[p] - knots[k]
        short = points[p] - knots[k + 1]
        for column in range(table.shape[1]):
            values[p, column] = table[k, column] + past * (chords[k, column] + curvatures[k, column] * short)
    return values


@kernel
def _at_pairs(table: Floats, row_knots: Floats, column_knots: Floats, rows: Floats, columns: Floats) -> Floats:
    """A table read by straight lines at each of `columns`, and at that one's own row of `rows`, whose shape it has."""
    values = np.empty(rows.shape)
    for i in range(len(columns)):
        c = _interval(column_knots, columns[i])
        across = (columns[i] - column_knots[c]) / (column_knots[c + 1] - column_knots[c])
        r = 0
        for j in range(rows.shape[1]):
            while r < len(row_knots) - 2 and rows[i, j] > row_knots[r + 1]:
                r += 1
            near = table[r, c] + across * (table[r, c + 1] - table[r, c])
            far = table[r + 1, c] + across * (table[r + 1, c + 1] - table[r + 1, c])
            values[i, j] = near + (far - near) * (rows[i, j] - row_knots[r]) / (row_knots[r + 1] - row_knots[r])
    return values


def table_step(step: float, sites: int) -> float:
    """The step of the sites' tables. A table's error goes as its fourth power, and the errors of like sites add up."""
    return 0.8 * step * min(1, math.pow(8 / sites, 1 / 4))


class SiteLikelihood:
    """A site's log M, tabulated over all that a lattice can ask for."""

    def __init__(self, site: Site, lattice: Lattice, step: float) -> None:
        self.bias = bias = site.bias
        unit = math.hypot(min(site.error, 0.5), bias.gamma_quantile(0.02))
        low = lattice.mus[0] + bias.deltas[0]
        high = lattice.mus[-1] + bias.deltas[-1]
        self._means = cubic.spread(site.peak, unit, low, high, step)
        sds = cubic.spread(0.0, unit, 0.0, math.hypot(lattice.taus[-1], max(bias.gammas[-1], bias.sd)), step)
        self._variances = sds**2
        means = np.tile(self._means, (len(sds), 1))
        self._table = marginals_by_row(stack_curves([site.profile]), NORMAL, means, sds, _TABLE_TOLERANCE)[0]

    def log_under_normal_bias(self, lattice: Lattice) -> Floats:
        """The log likelihood if the bias were normal, of the same mean and SD; shape (mus, taus)."""
        by_tau = _between_rows(self._table, self._variances, lattice.taus**2 + self.bias.sd**2)
        return _between_rows(by_tau.T.copy(), self._means, lattice.mus + self.bias.mean)

    def given_delta(self, lattice: Lattice) -> Floats:
        """The likelihood given each delta, with gamma summed out; shape (deltas, mus * taus)."""
        bias = self.bias
        first, last = np.searchsorted(self._means, lattice.mus[[0, -1]] + bias.deltas[[0, -1]])
        used = slice(max(first - 2, 0), last + 2)
        variances = np.add.outer(bias.gammas**2, lattice.taus**2)
        by_variance = _between_rows(self._table[:, used].copy(), self._variances, variances.ravel())
        given_gamma = exp_in_place(by_variance.reshape(*variances.shape, -1).transpose(0, 2, 1).copy())
        summed = np.log(bias.chances @ given_gamma.reshape(len(bias.gammas), -1))
        tables = summed.reshape(len(bias.deltas), -1, len(lattice.taus))
        values = np.empty((len(bias.deltas), len(lattice.mus), len(lattice.taus)))
        for k, delta in enumerate(bias.deltas):
            values[k] = _between_rows(tables[k], self._means[used], lattice.mus + delta)
        return exp_in_place(values).reshape(len(bias.deltas), -1)

    def given_gamma(self, means: Floats, taus: Floats) -> Floats:
        """The likelihood given each gamma, at pairs of mu + delta and tau; shape (pairs, gammas)."""
        variances = np.add.outer(taus**2, self.bias.gammas**2)
        return exp_in_place(_at_pairs(self._table, self._variances, self._means, variances, means))


def trimmed(lattice: Lattice, log_masses: Floats, margin: float) -> Lattice:
    """The lattice less its large taus and outer mus, where these approximate masses are negligible.

    A further `margin` of mu is kept on each side. Small taus all stay, as a bias with long tails can explain away a
    difference between sites that the approximation cannot.
    """
    held = log_masses > log_masses.max() - _DROP
    last_tau = np.flatnonzero(held.any(axis=0))[-1]
    held_mus = lattice.mus[held.any(axis=1)]
    first, last = np.searchsorted(lattice.mus, [held_mus[0] - margin, held_mus[-1] + margin])
    return Lattice(taus=lattice.taus[: last_tau + 3], mus=lattice.mus[max(first - 2, 0) : last + 3])
