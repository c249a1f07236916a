"""How far each outcome's bias in a pool lies from the controls', because it comes from other sites than they do.

Site s has a share w of an outcome's information, and its own controls show a mean bias m, with a variance v and a
spread g. The site's bias, as a rate ratio, is its credibility estimate (Buhlmann and Straub 1970):

    r = k exp(m) + (1 - k) R,    k = eta^2 / (eta^2 + v),

where R is the network's. Counts add up, so the outcome's pooled bias is log(sum w r). The part of it that belongs to
the sites has the variance sum w^2 (k v + g^2), by the delta method. The pooled controls already show both for a typical
control, so only the differences from that are kept.

Everything is a ratio of sums over sites, so that a coordinator who sees only those sums can do the same.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..bias.marginal import ridge, scale_mixture
from ..bias.null import informative
from ..kernels import Floats, Mask
from ..likelihood.profile import Profile
from ..likelihood.stacked import stack_curves
from .counts import null_variance

# The SD of a site's mean bias about the network's, before its controls are seen: eta.
_BETWEEN_SITES = 0.5
# The SD of the normal prior that keeps a mean finite when no control has an exposed event.
_MEAN_SD = 2.0
# The spread of a site's controls before they are seen, which is the scale of its half-normal prior.
_USUAL_SPREAD = 0.25
_SPREADS = np.geomspace(0.02, 1.5, 14)
# With fewer, one control that the exposure affects would pass for the site's bias, and hide a harm there.
_FEWEST_CONTROLS = 5
# The variance of a mean that nothing is known of. It is finite so that it can be rounded and stored.
_UNKNOWN = 1e6
# Differences below this are rounding, as in a network of one site.
_NEGLIGIBLE = 1e-9

TERMS = 4


class SiteCentre(NamedTuple):
    """What a site's own controls say of its log bias: their `mean`, that mean's `variance`, and their `spread` (SD)."""

    mean: float
    variance: float
    spread: float


def site_centre(controls: Sequence[Profile], df: float | None = None) -> SiteCentre:
    """The posterior of a normal bias (Schuemie et al. 2023, equation 3), by Laplace's method at each of a few spreads.

    With `df` it is a Student t, as the pool's own bias then is, so that one far control does not widen it much.

    The variance is the likelihood's alone. It is the larger of those at the mean and at no bias, so that a few events
    where almost none were expected, or none where a few were, cannot pass for a well known and extreme bias.
    """
    profiles = informative(controls)
    if len(profiles) < _FEWEST_CONTROLS:
        return SiteCentre(mean=0.0, variance=_UNKNOWN, spread=_USUAL_SPREAD)
    modes, parts = ridge(stack_curves(profiles), scale_mixture(df), _SPREADS, _MEAN_SD)
    heights, slopes, second_derivatives = parts.sum(axis=1)
    at_mean = np.maximum(-second_derivatives, 1 / _UNKNOWN)
    precisions = at_mean + 1 / _MEAN_SD**2
    gradients = slopes - modes / _MEAN_SD**2
    means = modes + gradients / precisions

    log_weights = heights - (modes / _MEAN_SD) ** 2 / 2 + gradients**2 / precisions / 2 - np.log(precisions) / 2
    # The spreads are even on the log scale, so each stands for a width in proportion to itself.
    log_weights += np.log(_SPREADS) - (_SPREADS / _USUAL_SPREAD) ** 2 / 2
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()

    mean = float(weights @ means)
    # A t varies more than its scale says; with under 3 degrees of freedom, almost wholly through its far tail.
    widening = 1.0 if df is None else max(df, 3) / (max(df, 3) - 2)
    spread = math.sqrt(widening * weights @ _SPREADS**2)
    at_no_bias = _precisions(np.array([null_variance(profile) for profile in profiles]), spread).sum()
    variance = max(weights @ (1 / at_mean + (means - mean) ** 2), 1 / at_no_bias)
    return SiteCentre(mean=mean, variance=float(min(variance, _UNKNOWN)), spread=spread)


def _precisions(sizes: Floats, spread: float) -> Floats:
    """What controls with so much information say of their mean bias: 1 / (1 / size + spread^2)."""
    return sizes / (1 + sizes * spread**2)


def site_terms(bias: SiteCentre, sizes: Floats) -> Floats:
    """A site's terms of the sums over sites, of shape (outcomes, TERMS). None is negative.

    `sizes` (I) has the site's null information on each outcome, and 0 where it gives nothing. The terms are I, I k,
    I k exp(m) and (I r)^2 (k v + g^2). A site does not know R, so in the last of them it takes R to be 1.
    """
    credibility = _BETWEEN_SITES**2 / (_BETWEEN_SITES**2 + bias.variance)
    credited = credibility * math.exp(bias.mean)
    ratio = credited + 1 - credibility
    variance = credibility * bias.variance + bias.spread**2
    return np.column_stack([sizes, sizes * credibility, sizes * credited, (sizes * ratio) ** 2 * variance])


class Departures(NamedTuple):
    """How much higher each outcome's log bias is than a typical control's, and how much more it varies (at least 0).

    Both have shape (outcomes,).
    """

    offsets: Floats
    extra_variances: Floats


def departures(sums: Floats, calibrates: Mask) -> Departures:
    """Each outcome's departure from the controls that `calibrates` marks, from the sum of the sites' `site_terms`.

    The typical control is their mean, weighted about as a fit of the bias weighs them. So their offsets average 0.
    """
    found = Departures(offsets=np.zeros(len(sums)), extra_variances=np.zeros(len(sums)))
    given = sums[:, 0] > 0
    sizes = sums[given, 0]
    weights = _precisions(sizes, _USUAL_SPREAD) * calibrates[given]
    credibility, credited = sums[given, 1:3].T / sizes
    if not (weights @ credibility > 0 and weights @ credited > 0):
        return found
    # Sums that were rounded can put the credibility of a minute outcome above 1, or its ratio at 0.
    doubt = np.maximum(1 - credibility, 0.0)
    network = weights @ credited / (weights @ credibility)
    known = credited + doubt > 0
    biases = np.log(np.where(known, credited + doubt * network, network))
    variances = sums[given, 3] / (sizes * np.where(known, credited + doubt, 1.0)) ** 2

    offsets = biases - np.average(biases, weights=weights)
    extra_variances = variances - np.average(variances, weights=weights)
    found.offsets[given] = np.where(np.abs(offsets) > _NEGLIGIBLE, offsets, 0.0)
    found.extra_variances[given] = np.where(extra_variances > _NEGLIGIBLE, extra_variances, 0.0)
    return found
