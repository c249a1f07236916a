"""The log likelihood that Poisson, binomial, case-series and Cox data share.

    l(beta) = observed * beta - expected * exp(beta) - sum_j weight_j * log(1 + exp(beta + logit_j))

Poisson data have no sum. Conditional data have `expected` 0, and `weight_j` events whose null chance of being
exposed has log odds `logit_j`.
"""

import math

import numpy as np

from ..kernels import Floats, kernel, lean_kernel

Counts = tuple[float, float, Floats, Floats]


@lean_kernel
def at(counts: Counts, beta: float) -> tuple[float, float, float]:
    """The log likelihood up to a constant, the score and the information."""
    observed, expected, logits, weights = counts
    rate = expected * math.exp(beta) if expected > 0 else 0.0
    # Events more likely exposed than not are cancelled against `observed` exactly, so the upper tail keeps its digits.
    net, value, score, information = observed, -rate, -rate, rate
    for j in range(len(logits)):
        x = beta + logits[j]
        small = math.exp(-abs(x))
        chance = small / (1 + small)
        value -= weights[j] * math.log1p(small)
        information += weights[j] * chance * (1 - chance)
        if x > 0:
            net -= weights[j]
            value -= weights[j] * logits[j]
            score += weights[j] * chance
        else:
            score -= weights[j] * chance
    return value + net * beta, score + net, information


@kernel
def values_at(counts: Counts, top: float, points: Floats) -> Floats:
    """The log likelihood less `top`, and the score, at each point; shape (2, points)."""
    values = np.empty((2, len(points)))
    for i in range(len(points)):
        value, score, _ = at(counts, points[i])
        values[0, i], values[1, i] = value - top, score
    return values


@kernel
def distinct(ordered: Floats) -> tuple[Floats, Floats]:
    """The different values of a sorted array, and how often each comes."""
    values, repeats, found = np.empty(len(ordered)), np.zeros(len(ordered)), 0
    for i in range(len(ordered)):
        if i == 0 or ordered[i] != ordered[i - 1]:
            values[found], found = ordered[i], found + 1
        repeats[found - 1] += 1
    return values[:found], repeats[:found]


@lean_kernel
def where_score_is(counts: Counts, target: float) -> float:
    low, high, beta = -700.0, 700.0, 0.0
    for _ in range(500):
        _, score, information = at(counts, beta)
        if score > target:
            low = beta
        else:
            high = beta
        step = (score - target) / max(information, 1e-300)
        if abs(step) < 1e-10:
            return beta + step
        beta += min(max(step, -3.0), 3.0)
        if not low < beta < high:
            beta = (low + high) / 2
    return beta


@kernel
def tabulate(counts: Counts) -> tuple[float, float, Floats]:
    """The estimate, the highest log likelihood, and knots of shape (3, n): point, value less the highest, slope.

    The fourth derivative is at most the information, so steps of (0.02 / information)^(1/4) keep cubic
    interpolation within about 1e-4 near the top, and within a like relative error further down.
    """
    observed, expected, logits, weights = counts
    total, floor = 0.0, 0.0
    for j in range(len(weights)):
        total += weights[j]
        floor -= weights[j] * logits[j]
    if observed == 0:
        mle, top = -math.inf, 0.0
        centre = where_score_is(counts, -0.5 if expected > 0 else -0.5 * min(total, 1.0))
    elif expected == 0 and observed >= total:
        mle, top = math.inf, floor
        centre = where_score_is(counts, 0.5 * min(total, 1.0))
    else:
        mle = centre = where_score_is(counts, 0.0)
        top = at(counts, mle)[0]

    most = 150
    knots = np.empty((3, 2 * most + 1))
    first = last = most
    for direction in (-1, 1):
        beta, step, index = centre, 1.0, most
        for _ in range(most + 1):
            value, score, information = at(counts, beta)
            knots[0, index], knots[1, index], knots[2, index] = beta, value - top, score
            first, last = min(first, index), max(last, index)
            drop, distance = top - value, abs(beta - centre)
            if distance > 3 and (information < 1e-9 or (drop > 3000 and abs(score) > 3000) or distance > 60):
                break
            step = min(1.5 * step, (0.02 * max(1.0, drop / 2) / max(information, 1e-12)) ** 0.25, 1 + distance / 8)
            following = beta + direction * step
            # Zero is a knot, so that a stored profile gives back the LLR exactly.
            beta = 0.0 if beta * direction < -1e-4 and following * direction > -0.2 * step else following
            index += direction
    return mle, top, knots[:, first : last + 1].copy()


@lean_kernel
def refine(counts: Counts, beta: float, level: float) -> float:
    """The point near `beta` where the log likelihood equals `level`, by Newton's method."""
    for _ in range(3):
        value, score, _ = at(counts, beta)
        beta += (level - value) / score
    return beta
