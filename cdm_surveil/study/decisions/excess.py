"""Excess events: those on risk days, times the attributable fraction 1 - 1 / RR."""

import math

import numpy as np
from scipy.special import gammaincinv

from ...designs.shared.arrays import Floats
from ...designs.shared.evidence import Evidence
from ...stats import PredictiveBias, correct_bias
from ...stats.kernels import lean_kernel
from ...stats.likelihood.profile import heights_and_scores

_DROP = 1.959963984540054**2 / 2
# The excess is within a quarter of a percent of its limit beyond these log rate ratios.
_LOWEST, _HIGHEST = -6.0, 40.0
_AROUND = np.sin(np.linspace(0, math.pi / 2, 7))[1:].tolist()


@lean_kernel
def _poisson_limit(events: float, drop: float, side: float) -> float:
    """The mean, below or above a Poisson count by the sign of `side`, at which its log likelihood is `drop` down."""
    # With t the log of the mean over the count, exp(t) - 1 - t = fall. Newton's method closes in from outside.
    fall = drop / events
    if fall < 1e-15:
        return events
    t = side * math.sqrt(2 * fall) - (fall if side < 0 else 0.0)
    for _ in range(100):
        step = (math.expm1(t) - t - fall) / math.expm1(t)
        t -= step
        if abs(step) < 1e-11:
            break
    return events * math.exp(t)


@lean_kernel
def _range(observed: float, events: float, betas: Floats, profile: Floats) -> tuple[float, float, float]:
    """The excess at the first of `betas`, and its least and greatest within the region; `profile` is at the betas."""
    estimate = lowest = highest = 0.0
    for i in range(len(betas)):
        fraction = (observed - profile[1, i]) / events * -math.expm1(-betas[i])
        if i == 0:
            estimate = lowest = highest = events * fraction
        for side in (-1.0, 1.0):
            limit = fraction * _poisson_limit(events, _DROP + profile[0, i], side)
            lowest, highest = min(lowest, limit), max(highest, limit)
    return estimate, lowest, highest


def _conditional(evidence: Evidence, interval: tuple[float, float]) -> list[float]:
    """The estimate and profile-likelihood interval of total * share(beta) * (1 - exp(-beta)).

    The likelihood of beta is conditional on the total of events, which is a Poisson count with an error of its own.
    With a large effect that is most of the error, so the limits range over both.
    """
    profile, events = evidence.profile, evidence.size.events
    low, best, high = (min(max(beta, _LOWEST), _HIGHEST) for beta in (interval[0], profile.mle, interval[1]))
    # With an infinite estimate the likelihood levels off within a few units of the lower limit, so the points go there.
    anchor = min(best, low + 8)
    around = (anchor + (end - anchor) * share for end in (low, high) for share in _AROUND)
    betas = np.array([best, anchor, *around])
    return list(_range(float(evidence.observed), float(events), betas, heights_and_scores(profile, betas)))


def excess_per_million(evidence: Evidence, interval: tuple[float, float]) -> list[float] | list[None]:
    """The estimate and 95% interval for a million doses, given the log rate ratio's interval."""
    if evidence.doses == 0 or evidence.approximate:
        return [None, None, None]
    if evidence.chances is None:
        excess = [evidence.expected * math.expm1(beta) for beta in (evidence.profile.mle, *interval)]
    else:
        excess = _conditional(evidence, interval)
    # Events that were not informative carry the same fraction.
    scale = evidence.risk_events / evidence.observed if evidence.observed else 1.0
    return [1e6 * scale * value / evidence.doses for value in excess]


def corrected_excess(evidence: Evidence, bias: PredictiveBias, prior_sd: float) -> list[float] | None:
    """The posterior median and 95% interval for a million doses, of mean(theta) * (1 - exp(bias - theta)).

    theta is the biased log rate ratio, and mean(theta) the events that it implies on risk days. Where the design is
    conditional, the total of events has Jeffreys's prior. The three are independent, so equally likely values of each
    are combined.
    """
    if evidence.doses == 0 or evidence.approximate or not evidence.profile.informative:
        return None
    effects, biases, totals = ((np.arange(points) + 0.5) / points for points in (120, 120, 15))
    biased = correct_bias(evidence.profile, None, prior_sd)
    theta = np.array([biased.quantile(share) for share in effects])
    mean = evidence.observed - heights_and_scores(evidence.profile, theta)[1]
    fraction = -np.expm1(np.array([bias.quantile(share) for share in biases]) - theta[:, None])
    events = evidence.size.events
    total = np.ones(1) if evidence.chances is None else gammaincinv(events + 0.5, totals) / events
    scale = evidence.risk_events / evidence.observed if evidence.observed else 1.0
    excess = np.quantile((mean[:, None] * fraction)[:, :, None] * total, [0.5, 0.025, 0.975])
    return [float(1e6 * scale * value / evidence.doses) for value in excess]
