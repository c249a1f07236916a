"""Bayesian bias correction (Bu et al. 2024, Algorithm 1), by quadrature, so every run gives the same answer."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..kernels import Floats, floats, kernel, require
from ..likelihood import cubic
from ..likelihood.profile import Profile, curve_of
from ..likelihood.stacked import Curves, curve_at, stack_curves
from .distribution import (
    Distribution,
    Posterior,
    Table,
    Tables,
    difference,
    difference_at,
    difference_quantile,
    normal_table,
    rescaled,
    stack_tables,
    table_at,
    table_of,
    tabulate,
    zero,
)
from .null import NormalBias, usable_controls
from .posterior_grid import PosteriorGrid, Priors


class PredictiveBias(Distribution):
    """The posterior predictive distribution of the bias of a new outcome."""


Bias = NormalBias | PredictiveBias
NO_BIAS = NormalBias(0.0, 0.0)
_STEPS = np.sinh(0.08 * np.arange(401))


def bias_table(bias: Bias | None) -> Table:
    if isinstance(bias, PredictiveBias):
        return table_of(bias)
    require(bias is None or isinstance(bias, NormalBias), "bias must be None, a NormalBias or the result of fit_bias")
    return normal_table(float(bias.mean), float(bias.sd)) if bias else zero()


def moved_bias(bias: PredictiveBias, extra: NormalBias) -> PredictiveBias:
    """The distribution of the sum of these two independent biases."""
    table = table_of(bias)
    if extra.sd > 0:
        table = difference(table, normal_table(0.0, extra.sd))
    return PredictiveBias(rescaled(table, extra.mean, 1.0))


def _reach(scales: Floats, df: float | None) -> Floats:
    """How far from its centre a normal or Student t bias is tabulated."""
    return np.minimum(scales * (6.5 if df is None else 6.5 + 10 ** min(7 / df, 4)), 200.0)


def student_bias(centre: float, scale: float, df: float) -> PredictiveBias:
    """A bias that is given, not fitted: centre + scale * T, where T is Student's t with `df` degrees of freedom."""
    require(1 <= df < math.inf, f"bias_df must be 1 or more, such as 4; got {df}")
    reach = _reach(floats(scale), df).item()
    points = cubic.spread(centre, 2 * scale, centre - reach, centre + reach, 0.04)
    return PredictiveBias(tabulate(points, -(df + 1) / 2 * np.log1p(((points - centre) / scale) ** 2 / df)))


def _predictives(grid: PosteriorGrid, masses: Floats) -> list[PredictiveBias]:
    """Mix the bias model's density over the lattice, for each posterior in `masses` (fits, rows, nodes)."""
    df = grid.priors.df
    pooled = masses.mean(axis=0)
    used = pooled > 1e-13
    means = grid.means[used]
    # A component narrower than the gap to its neighbour would leave a comb.
    sds = np.maximum(grid.sds[:, None], 0.7 * grid.steps)[used]
    row_mass = pooled.sum(axis=1)
    row_mean = (pooled * grid.means).sum(axis=1) / row_mass
    row_width = np.sqrt(grid.sds**2 + (pooled * (grid.means - row_mean[:, None]) ** 2).sum(axis=1) / row_mass)
    tallest = row_mass / row_width
    centre, scale = row_mean[tallest.argmax()], row_width[tallest > 1e-3 * tallest.max()].min()
    reach = _reach(sds, df)
    points = cubic.spread(centre, 2 * scale, (means - reach).min(), (means + reach).max(), 0.08)
    z2 = ((points - means[:, None]) / sds[:, None]) ** 2
    shape = np.exp(-np.minimum(z2, 400) / 2) if df is None else np.exp(-(df + 1) / 2 * np.log1p(z2 / df))
    densities = np.log(np.maximum((masses[:, used] / sds) @ shape, 1e-300))
    return [PredictiveBias(tabulate(points, density)) for density in densities]


def fit_biases(controls: Sequence[Profile], leave_out: Sequence[int], priors: Priors) -> list[PredictiveBias]:
    """The predictive from informative `controls` without each index in turn (-1 for none)."""
    grid = PosteriorGrid.fit(controls, priors)
    masses = grid.masses(leave_out)
    biases = _predictives(grid, masses)
    for k in np.flatnonzero(~grid.holds(masses)).tolist():
        if leave_out[k] >= 0:
            refitted = grid.without(leave_out[k])
            biases[k] = _predictives(refitted, refitted.masses([-1]))[0]
    return biases


def bias_priors(df: float | None = None, mean_sd: float = 2.0, sd_scale: float = 0.5) -> Priors:
    require(df is None or 1 <= df < math.inf, f"df must be 1 or more, or None for a normal bias; got {df}")
    require(0 < mean_sd < math.inf and 0 < sd_scale < math.inf, "the priors' scales must be positive")
    return Priors(float(mean_sd), float(sd_scale), df)


def fit_bias(
    controls: Iterable[Profile], df: float | None = None, *, mean_sd: float = 2.0, sd_scale: float = 0.5
) -> PredictiveBias:
    """The posterior predictive distribution of a new outcome's bias (Bu et al. 2024, equation 7).

    Args:
        controls: The negative controls' profiles. Flat ones are passed over. A `Profile.normal` whose rate ratio is
            beyond 1/100 to 100 did not converge, and is left out with a warning.
        df: The degrees of freedom of a Student t bias; normal by default.
        mean_sd: The SD of the normal prior on the biases' mean.
        sd_scale: The scale of the half-normal prior on their SD.

    Returns:
        A distribution on the log scale, with `mean`, `sd`, `quantile()` and `interval()`.

    Example:
        >>> controls = [Profile.poisson(observed, 10.0) for observed in (9, 14, 12, 18, 11, 7, 16, 13)]
        >>> round(fit_bias(controls).mean, 1)
        0.2
    """
    profiles = usable_controls(controls)
    require(len(profiles) >= 1, "no control is informative, so there is no bias to learn")
    return fit_biases(profiles, [-1], bias_priors(df, mean_sd, sd_scale))[0]


@kernel
def biased_effect(curve: Floats, peak: float, prior_sd: float) -> Table:
    """The posterior of the log rate ratio with its bias still in it."""
    mode, width = cubic.joint_mode(curve, peak, 0.0, prior_sd)
    top = cubic.at(curve, mode)[0] - (mode / prior_sd) ** 2 / 2
    # A profile of straight lines has no curvature at its mode, so the width is measured.
    for side in (-1.0, 1.0):
        while width > 1e-9:
            x = mode + side * width
            if cubic.at(curve, x)[0] - (x / prior_sd) ** 2 / 2 > top - 0.9:
                break
            width /= 1.3
    most = len(_STEPS) - 1
    points, values = np.empty(2 * most + 1), np.empty(2 * most + 1)
    first = last = most
    for side in (-1, 1):
        for k in range(most + 1):
            x = mode + side * 2 * width * _STEPS[k]
            index = most + side * k
            points[index], values[index] = x, cubic.at(curve, x)[0] - (x / prior_sd) ** 2 / 2
            first, last = min(first, index), max(last, index)
            if values[index] < top - 30:
                break
    return tabulate(points[first : last + 1], values[first : last + 1])


def correct_bias(profile: Profile, bias: Bias | None, prior_sd: float = 2.0) -> Posterior:
    """The posterior of the true log rate ratio: that of the biased one, less an independent bias.

    Args:
        profile: The outcome's profile.
        bias: From `fit_bias` or `fit_null`; None for no correction.
        prior_sd: The SD of the normal prior on the biased log rate ratio.

    Returns:
        The posterior, with `median`, `interval()`, `p1` and `bayes_factor`.

    Example:
        >>> correct_bias(Profile.poisson(31, 10.0), NormalBias(0.2, 0.2)).p1 > 0.99
        True
    """
    require(0 < prior_sd < math.inf, f"prior_sd must be positive; got {prior_sd}")
    curve = curve_of(profile)
    return Posterior(biased_effect(curve.cubic, curve.peak, float(prior_sd)), bias_table(bias))


@kernel
def _posteriors(curves: Curves, biases: Tables, prior_sd: float, probabilities: Floats, nulls: Floats) -> Floats:
    values = np.empty((len(probabilities) + 1, len(nulls)))
    for i in range(len(nulls)):
        effect = biased_effect(curve_at(curves, i), curves.peaks[i], prior_sd)
        bias = table_at(biases, i)
        for j in range(len(probabilities)):
            values[j, i] = difference_quantile(effect, bias, probabilities[j])
        values[-1, i] = 1 - difference_at(effect, bias, nulls[i])[0]
    return values


class CorrectedEstimates(NamedTuple):
    """Posterior medians, their 95% intervals, and the probabilities above a null; each of shape (profiles,)."""

    median: Floats
    low: Floats
    high: Floats
    p1: Floats


def correct_each(
    profiles: Sequence[Profile], biases: Sequence[PredictiveBias], prior_sd: float, nulls: Floats
) -> CorrectedEstimates:
    """What `correct_bias` gives for each profile under its own bias. `nulls` are log rate ratios."""
    tables = stack_tables([table_of(bias) for bias in biases])
    probabilities = np.array([0.5, (1 - 0.95) / 2, (1 + 0.95) / 2])
    return CorrectedEstimates(
        *_posteriors(stack_curves(profiles), tables, float(prior_sd), probabilities, floats(nulls))
    )
