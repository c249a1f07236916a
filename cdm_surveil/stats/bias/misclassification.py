"""The rate ratio of true events, from that of recorded ones and a review of some of them.

True events are recorded ones times their positive predictive value: p1 on risk days, and p0 in comparison time. So

    true rate ratio = recorded rate ratio * p1 / p0

The reviews are binomial, and independent of the counts. Their log likelihoods are added to the profile's, and the
predictive values are maximised out. It is assumed that the reviewed events are a random sample in each kind of time;
`post_stratified` makes one such sample of several that were drawn at different rates.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, expit, gammaincinv, xlog1py, xlogy

from ..kernels import Floats
from ..likelihood.profile import Profile, heights_and_scores
from .distribution import Distribution

_REACH, _GOLDEN = 20.0, (math.sqrt(5) - 1) / 2
_SHARES = (np.arange(400) + 0.5) / 400
_DRAWS = 40_000
_TINY = 1e-300
# The kinds of time, in the order in which arrays have them. The third is neither.
_RISK, _COMPARISON = 0, 1


class Reviewed(NamedTuple):
    """Events that were reviewed, and those of them that were confirmed. Weighted counts need not be whole."""

    confirmed: float
    reviewed: float

    def plus(self, other: "Reviewed") -> "Reviewed":
        return Reviewed(self.confirmed + other.confirmed, self.reviewed + other.reviewed)

    def log_likelihood(self, value: Floats) -> Floats:
        value = np.clip(value, 1e-300, 1 - 1e-15)
        return np.asarray(xlogy(self.confirmed, value) + xlog1py(self.reviewed - self.confirmed, -value))


NOT_REVIEWED = Reviewed(0, 0)


class Sample(NamedTuple):
    """What a review says of the events that were recorded in one kind of time."""

    events: int
    fates: Floats
    """The reviewed ones by where their onset lies (risk days, comparison time, neither), then the false; shape (4,)."""
    coverage: float = 1.0
    """The share of the `events` of which those are a random sample."""

    @property
    def found(self) -> Reviewed:
        return Reviewed(float(self.fates[:-1].sum()), float(self.fates.sum()))

    @property
    def of_all(self) -> Reviewed:
        """What was found, if it speaks for all the events; else nothing."""
        return self.found if self.coverage == 1 else NOT_REVIEWED


def post_stratified(events: Floats, fates: Floats) -> Floats:
    """The counts of one simple random sample that would say as much as these samples of strata do.

    `events` has shape (strata,), and `fates` (strata, kinds), with some in each stratum. A stratum with a share W of
    the events and n reviewed has weight W. The counts add up to Kish's effective sample size, 1 / sum(W^2 / n).
    """
    weights = events / events.sum()
    reviewed = fates.sum(axis=1)
    return np.asarray((weights / reviewed) @ fates / (weights**2 / reviewed).sum())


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


def _jeffreys_quantiles(profile: Profile) -> Floats:
    """Equally likely values of the log rate ratio under Jeffreys's prior, which adds half an event to each side."""
    low, high = np.clip(profile.interval(1 - 1e-7), -_REACH, _REACH)
    points = np.linspace(low, high, 1001)
    heights, scores = heights_and_scores(profile, points)
    information = np.maximum(-np.gradient(scores, points), _TINY)
    density = np.exp(heights) * np.sqrt(information)
    below = np.cumsum(density) - density / 2
    return np.interp(_SHARES, below / density.sum(), points)


def _draw_share_true(generator: np.random.Generator, review: Reviewed) -> Floats:
    """Draws of a predictive value under Jeffreys's prior; all 1 where nothing was reviewed."""
    if not review.reviewed:
        return np.ones(_DRAWS)
    return generator.beta(review.confirmed + 0.5, max(review.reviewed - review.confirmed, 0) + 0.5, _DRAWS)


def _events_that_move(samples: Sequence[Sample]) -> float:
    """An estimate of how many recorded events belong in another kind of time."""
    return sum(
        sample.events * sample.coverage * (sample.found.confirmed - float(sample.fates[kind])) / sample.found.reviewed
        for kind, sample in enumerate(samples)
        if sample.found.reviewed
    )


def _draw_moves(generator: np.random.Generator, sample: Sample, kind: int, share_true: Floats, moving: float) -> Floats:
    """Draws of the share of one `kind` of time's events that truly belong in each other kind; shape (draws, 3).

    The prior is half an event for staying, and for each move that was seen. A sample of a long comparison time easily
    misses the few that belong on risk days, and to rule those out would hide a harm. So that move has half an event
    too, or less if the sample would hold less of as many as are `moving` in all.
    """
    onsets = sample.fates[:-1]
    stays = np.arange(len(onsets)) == kind
    prior = 0.5 * ((onsets > 0) | stays)
    if sample.found.reviewed and not prior[_RISK]:
        prior[_RISK] = min(0.5, moving * sample.found.reviewed / (sample.events * sample.coverage))
    weights = generator.gamma(onsets + prior, size=(_DRAWS, len(onsets)))
    destinations = weights / weights.sum(axis=1, keepdims=True)
    return np.where(stays, 0.0, destinations) * (sample.coverage * share_true)[:, None]


def _draw_sizes(
    generator: np.random.Generator, samples: Sequence[Sample], theta: Floats, against_history: bool
) -> Floats:
    """Draws of each kind of time's mean count, in step with the recorded log rate ratio `theta`; shape (draws, 3)."""
    shapes = np.array([sample.events + 0.5 for sample in samples])
    medians = gammaincinv(shapes, 0.5)
    sizes = np.maximum(generator.gamma(shapes, size=(_DRAWS, len(samples))), _TINY)
    baseline = 1.0 if against_history else sizes[:, _COMPARISON] / medians[_COMPARISON]
    sizes[:, _RISK] = medians[_RISK] * baseline * np.exp(theta - np.median(theta))
    return sizes


def with_moves(
    recorded: Profile,
    samples: Sequence[Sample],
    bias: Distribution | None,
    *,
    validation: Reviewed = NOT_REVIEWED,
    against_history: bool = False,
) -> list[float]:
    """The true log rate ratio where onset dates move some of a sample: median and 95% interval, then less the bias.

    `samples` are of risk days, comparison time and neither. Unreviewed events share the fates of the sample that covers
    them, under Jeffreys's prior. A kind of time with no sample of all of it is taken as in `true_profile`. A
    `validation` study says how many comparison events are true, and nothing of their onsets. A history's events lie
    outside the study, so those that stand for them only say how many are true. The draws are the same every run.
    """
    generator = np.random.default_rng(0)
    theta = generator.choice(_jeffreys_quantiles(recorded), _DRAWS)
    sizes = _draw_sizes(generator, samples, theta, against_history)

    moving = _events_that_move(samples)
    share_true = np.ones((_DRAWS, len(samples)))
    moves = np.zeros((_DRAWS, len(samples), len(samples)))
    for kind, sample in enumerate(samples):
        known = sample.of_all.plus(validation) if kind == _COMPARISON else sample.of_all
        share_true[:, kind] = _draw_share_true(generator, known)
        in_sample = share_true[:, kind] if sample.of_all.reviewed else _draw_share_true(generator, sample.found)
        moves[:, kind] = _draw_moves(generator, sample, kind, in_sample, moving)
    arrivals = np.einsum("dk,dkf->df", sizes, moves) / sizes
    departures = moves.sum(axis=2)

    def after_review(kind: int, share: Floats) -> Floats:
        """The true events that belong in a kind of time, for each that was recorded there."""
        stayed = np.maximum(share - departures[:, kind], 0)
        return np.asarray(np.maximum(stayed + arrivals[:, kind], _TINY))

    def true_log_ratio(log_ratio: Floats) -> Floats:
        p0 = share_true[:, _COMPARISON]
        p1 = share_true[:, _RISK] if samples[_RISK].of_all.reviewed else 1 - (1 - p0) * np.exp(-log_ratio)
        in_comparison = p0 if against_history else after_review(_COMPARISON, p0)
        return np.asarray(log_ratio + np.log(after_review(_RISK, p1)) - np.log(in_comparison))

    draws = [true_log_ratio(theta)]
    if bias:
        # As in `undiluted`, bias acts on true and false records alike, and is taken out first.
        draws.append(true_log_ratio(theta - generator.choice([bias.quantile(share) for share in _SHARES], _DRAWS)))
    limits = np.concatenate([np.quantile(each, [0.5, 0.025, 0.975]) for each in draws])
    return [float(limit) if limit > math.log(_TINY) / 2 else -math.inf for limit in limits]
