"""Excess events: those on risk days, times the attributable fraction 1 - 1 / RR."""

import math

import numpy as np
from scipy.special import gammaincinv, lambertw

from ...designs.shared.arrays import Floats
from ...designs.shared.evidence import Evidence
from ...stats import PredictiveBias, correct_bias

_DROP = 1.959963984540054**2 / 2
# The excess is within a quarter of a percent of its limit beyond these log rate ratios.
_LOWEST, _HIGHEST = -6.0, 40.0
_AROUND = np.sin(np.linspace(0, math.pi / 2, 7))


def _poisson_limits(events: float, drop: Floats) -> Floats:
    """The two means at which a Poisson count's log likelihood is `drop` below its maximum; shape (2, len(drop))."""
    argument = -np.exp(-1 - np.maximum(drop, 1e-9 * events) / events)
    return np.array([-events * lambertw(argument, branch).real for branch in (0, -1)])


def _conditional(evidence: Evidence, interval: tuple[float, float]) -> list[float]:
    """The estimate and profile-likelihood interval of total * share(beta) * (1 - exp(-beta)).

    The likelihood of beta is conditional on the total of events, which is a Poisson count with an error of its own.
    With a large effect that is most of the error, so the limits range over both.
    """
    profile, events = evidence.profile, evidence.size.events
    low, best, high = np.clip([interval[0], profile.mle, interval[1]], _LOWEST, _HIGHEST)
    # With an infinite estimate the likelihood levels off within a few units of the lower limit, so the points go there.
    anchor = min(best, low + 8)
    betas = np.concatenate([[best], anchor + (low - anchor) * _AROUND, anchor + (high - anchor) * _AROUND[1:]])
    exposed = evidence.observed - np.array([profile.score(beta) for beta in betas])
    fraction = exposed / events * -np.expm1(-betas)
    limits = fraction * _poisson_limits(events, _DROP + profile.log_likelihood(betas))
    estimate = float(events * fraction[0])
    return [estimate, min(float(limits.min()), estimate), max(float(limits.max()), estimate)]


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
    mean = evidence.observed - np.array([evidence.profile.score(value) for value in theta])
    fraction = -np.expm1(np.array([bias.quantile(share) for share in biases]) - theta[:, None])
    events = evidence.size.events
    total = np.ones(1) if evidence.chances is None else gammaincinv(events + 0.5, totals) / events
    scale = evidence.risk_events / evidence.observed if evidence.observed else 1.0
    excess = np.quantile((mean[:, None] * fraction)[:, :, None] * total, [0.5, 0.025, 0.975])
    return [float(1e6 * scale * value / evidence.doses) for value in excess]
