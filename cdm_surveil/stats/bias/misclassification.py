"""The rate ratio of true events, from that of recorded ones and a review of some of them.

True events are recorded ones times their positive predictive value: p1 on risk days, and p0 in comparison time. So

    true rate ratio = recorded rate ratio * p1 / p0

The reviews are binomial, and independent of the counts. Their log likelihoods are added to the profile's, and the
predictive values are maximised out. It is assumed that the reviewed events are a random sample in each kind of time.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, expit, xlog1py, xlogy

from ..kernels import Floats
from ..likelihood.profile import Profile
from .bayes import correct_bias
from .distribution import Distribution

_REACH, _GOLDEN = 20.0, (math.sqrt(5) - 1) / 2
_SHARES = (np.arange(400) + 0.5) / 400
_DRAWS, _VAGUE_SD = 40_000, 10.0


class Reviewed(NamedTuple):
    """Events that were reviewed, and those of them that were confirmed."""

    confirmed: int
    reviewed: int

    def log_likelihood(self, value: Floats) -> Floats:
        value = np.clip(value, 1e-300, 1 - 1e-15)
        return np.asarray(xlogy(self.confirmed, value) + xlog1py(self.reviewed - self.confirmed, -value))


def _highest(height: Callable[[Floats], Floats], low: float, high: float, count: int) -> Floats:
    """The maxima of `count` functions with one peak each, by golden section."""
    left, right = np.full(count, low), np.full(count, high)
    for _ in range(55):
        one, other = right - _GOLDEN * (right - left), left + _GOLDEN * (right - left)
        rises = height(one) < height(other)
        left, right = np.where(rises, one, left), np.where(rises, right, other)
    return height((left + right) / 2)


def _tabulated(log_likelihood: Callable[[Floats], Floats]) -> Profile:
    """A profile from its function, with points that close in on the peak."""
    points = np.linspace(-_REACH, _REACH, 161)
    values = log_likelihood(points)
    for drop in (8.0, 8.0, 1e-3):
        near = np.flatnonzero(values >= values.max() - drop)
        more = np.linspace(points[max(near[0] - 1, 0)], points[min(near[-1] + 1, len(points) - 1)], 400)
        points, places = np.unique(np.round(np.append(points, more), 9), return_index=True)
        values = np.append(values, log_likelihood(more))[places]
    values -= values.max()
    open_low, open_high = values[0] > -1e-5, values[-1] > -1e-5
    if open_low and open_high:
        return Profile.flat()
    mle = -math.inf if open_low else math.inf if open_high else float(points[values.argmax()])
    return Profile(np.array([points, values]), mle)


def _ratio_log_likelihood(risk: Reviewed, comparison: Reviewed, log_ratio: Floats) -> Floats:
    """The reviews' log likelihood at this p1 / p0, with p0 maximised out (Miettinen and Nurminen 1985)."""
    (c1, n1), (c0, n0), ratio = risk, comparison, np.exp(log_ratio)
    a, b, c = (n1 + n0) * ratio, (n1 + c0) * ratio + n0 + c1, c1 + c0
    p0 = 2 * c / (b + np.sqrt(np.maximum(b * b - 4 * a * c, 0)))
    return risk.log_likelihood(ratio * p0) + comparison.log_likelihood(p0)


def true_profile(recorded: Profile, risk: Reviewed, comparison: Reviewed) -> Profile:
    """The profile of the true log rate ratio. At least one kind of time must have been reviewed.

    With risk days alone, every comparison event is taken as true, which gives the lowest ratio that the review allows.
    With comparison time alone, false records are taken to come at the same rate on risk days, so that the recorded
    ratio is p0 * true + 1 - p0 (Brenner and Gefeller 1993).
    """
    if not recorded.informative:
        return recorded
    height = Profile.from_grid(*recorded.grid()).log_likelihood

    def with_both(beta: Floats) -> Floats:
        def at(log_ratio: Floats) -> Floats:
            return np.asarray(height(beta - log_ratio) + _ratio_log_likelihood(risk, comparison, log_ratio))

        return _highest(at, -2 * _REACH, 2 * _REACH, len(beta))

    def with_risk(beta: Floats) -> Floats:
        return _highest(lambda u: height(beta - u) + risk.log_likelihood(np.exp(u)), -2 * _REACH, 0.0, len(beta))

    def with_comparison(beta: Floats) -> Floats:
        def at(logit: Floats) -> Floats:
            diluted = np.log(expit(logit) * np.exp(beta) + expit(-logit))
            return np.asarray(height(diluted) + comparison.log_likelihood(expit(logit)))

        return _highest(at, -2 * _REACH, 2 * _REACH, len(beta))

    return _tabulated(with_comparison if not risk.reviewed else with_both if comparison.reviewed else with_risk)


def undiluted(recorded: Distribution, comparison: Reviewed) -> tuple[float, float, float]:
    """The median and 95% interval of log(1 + (RR - 1) / p0), for a posterior of the recorded log rate ratio.

    Bias acts on true and false records alike, so it has to be taken out first. p0 has Jeffreys's prior.
    """
    excess = np.expm1([recorded.quantile(share) for share in _SHARES])
    values = betaincinv(comparison.confirmed + 0.5, comparison.reviewed - comparison.confirmed + 0.5, _SHARES)
    ratios = np.quantile(1 + excess[:, None] / values, [0.5, 0.025, 0.975])
    median, low, high = (math.log(ratio) if ratio > 0 else -math.inf for ratio in ratios)
    return median, low, high


def with_moves(
    recorded: Profile, events: Floats, fates: Floats, bias: Distribution | None, against_history: bool
) -> list[float]:
    """The true log rate ratio where onset dates move some of a sample: median and 95% interval, then less the bias.

    `events` are those recorded on risk days, in comparison time and in neither, of shape (3,). `fates` counts the
    reviewed ones of each kind by where they truly belong, with the false ones last, of shape (3, 4). Unreviewed events
    share their fates, under Jeffreys's prior; a kind with no review is taken as in `true_profile`. A history's events
    lie outside the study, so those of its comparison time only say how many are true. The draws are the same every run.
    """
    generator, posterior = np.random.default_rng(0), correct_bias(recorded, None, _VAGUE_SD)
    theta = generator.choice([posterior.quantile(share) for share in _SHARES], _DRAWS)
    sizes = np.tile(events + 0.5, (_DRAWS, 1))
    sizes[:, 0] *= np.exp(theta - posterior.median)
    stays = np.eye(3, 4)
    weights = fates + 0.5 * ((fates > 0) | (stays > 0) | (np.arange(4) == 3))
    shares = generator.gamma(weights, size=(_DRAWS, 3, 4))
    shares = np.where(fates.sum(axis=1, keepdims=True) > 0, shares / shares.sum(axis=2, keepdims=True), stays)
    if not fates[0].any():
        shares[:, 0, 0] = np.maximum(1 - shares[:, 1, 3] * np.exp(-theta), 1e-9)
    true = np.einsum("dk,dkf->df", sizes, shares)
    in_comparison = 1 - shares[:, 1, 3] if against_history else true[:, 1] / sizes[:, 1]
    beta = theta + np.log(np.maximum(true[:, 0] / sizes[:, 0], 1e-300) / np.maximum(in_comparison, 1e-300))
    draws = [beta] + ([beta - generator.choice([bias.quantile(share) for share in _SHARES], _DRAWS)] if bias else [])
    return [float(value) for each in draws for value in np.quantile(each, [0.5, 0.025, 0.975])]
