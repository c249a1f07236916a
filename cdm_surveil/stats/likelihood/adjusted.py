"""Profiles of conditional likelihoods with nuisance parameters: adjusted case series and Cox models.

Both are the same likelihood. A stratum (a case, or a risk set) has cells j with weight w_j (days, or people at risk),
covariates x_j and n_j events:

    l(theta) = sum_j n_j x_j'theta - sum_strata N_s log sum_{j in s} w_j exp(x_j'theta) - sum_k ridge_k theta_k^2 / 2

The coefficient of the exposure indicator is beta. The profile maximises over the others at each beta.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..kernels import Floats, Ints, floats, kernel, lean_kernel
from . import count_model, cubic
from .profile import Profile

# A ridge this weak moves no estimate, but stops a coefficient whose category has no events from running away.
UNPENALISED = 1e-7


class Cells(NamedTuple):
    """The data of a conditional likelihood.

    Cells in order of stratum: stratum s is cells starts[s]:starts[s + 1].

    Cell j has the covariates covariates[:, pattern[j]], the first being the exposure. With a `spline`, of shape
    (levels, 4), it also has spline[level[j]]: patterns and levels are each few, where their pairs would be many.
    `totals` has shape (strata,). `observed` is sum_j n_j x_j, of shape (parameters,) like `ridge`.
    """

    starts: Ints
    weights: Floats
    pattern: Ints
    covariates: Floats
    totals: Floats
    observed: Floats
    ridge: Floats
    level: Ints = np.zeros(0, dtype=np.int64)
    spline: Floats = np.zeros((0, 4))


class NotConvergedError(ValueError):
    """The failure of Newton's method to converge."""


@lean_kernel
def _rate(log_rate: float) -> float:
    return math.exp(min(max(log_rate, -300.0), 300.0))


@kernel
def _shares(cells: Cells, theta: Floats) -> tuple[float, Floats]:
    """Minus sum_strata N_s log sum_j w_j exp(x_j'theta), and each cell's share of its stratum's sum."""
    x, spline, starts, width = cells.covariates, cells.spline, cells.starts, len(cells.covariates)
    by_pattern, by_level, shares = np.zeros(x.shape[1]), np.empty(len(spline)), np.empty(len(cells.weights))
    for k in range(width):
        for p in range(len(by_pattern)):
            by_pattern[p] += x[k, p] * theta[k]
    for p in range(len(by_pattern)):
        by_pattern[p] = _rate(by_pattern[p])
    for a in range(len(spline)):
        log_rate = 0.0
        for k in range(4):
            log_rate += spline[a, k] * theta[width + k]
        by_level[a] = _rate(log_rate)
    for j in range(len(shares)):
        shares[j] = cells.weights[j] * by_pattern[np.uint64(cells.pattern[j])]
    for j in range(len(cells.level)):
        shares[j] *= by_level[np.uint64(cells.level[j])]
    value = 0.0
    for s in range(len(cells.totals)):
        own, total = range(np.uint64(starts[s]), np.uint64(starts[s + 1])), 0.0
        for j in own:
            total += shares[j]
        value -= cells.totals[s] * math.log(total)
        scale = 1 / total
        for j in own:
            shares[j] *= scale
    return value, shares


@kernel
def _evaluate(cells: Cells, theta: Floats) -> tuple[float, Floats, Floats, Floats]:
    """The log likelihood, score, information, and each stratum's chance that an event is exposed."""
    x, spline, starts, totals = cells.covariates, cells.spline, cells.starts, cells.totals
    (width, patterns), size = x.shape, len(theta)
    value, shares = _shares(cells, theta)
    # The fitted events of each pattern and level, each pattern's sum of the spline, and each stratum's mean covariates.
    of_pattern, of_level, mixed = np.zeros(patterns), np.zeros(len(spline)), np.zeros((patterns, 4))
    means = np.empty((size, len(totals)))
    for s in range(len(totals)):
        own = range(np.uint64(starts[s]), np.uint64(starts[s + 1]))
        for j in own:
            of_pattern[np.uint64(cells.pattern[j])] += shares[j] * totals[s]
        for k in range(0, width, 2):
            other, first, second = min(k + 1, width - 1), 0.0, 0.0
            for j in own:
                column = np.uint64(cells.pattern[j])
                first, second = first + shares[j] * x[k, column], second + shares[j] * x[other, column]
            means[k, s], means[other, s] = first, second
        if size > width:
            m0 = m1 = m2 = m3 = 0.0
            for j in own:
                row, column, share = np.uint64(cells.level[j]), np.uint64(cells.pattern[j]), shares[j]
                of_level[row] += share * totals[s]
                for k in range(4):
                    mixed[column, k] += share * totals[s] * spline[row, k]
                m0, m1 = m0 + share * spline[row, 0], m1 + share * spline[row, 1]
                m2, m3 = m2 + share * spline[row, 2], m3 + share * spline[row, 3]
            means[width, s], means[width + 1, s], means[width + 2, s], means[width + 3, s] = m0, m1, m2, m3
    score, information = np.empty(size), np.empty((size, size))
    for k in range(size):
        value += theta[k] * (cells.observed[k] - cells.ridge[k] * theta[k] / 2)
        expected = 0.0
        for s in range(len(totals)):
            expected += totals[s] * means[k, s]
        score[k] = cells.observed[k] - cells.ridge[k] * theta[k] - expected
        for m in range(k + 1):
            entry = cells.ridge[k] if m == k else 0.0
            if k < width:
                for p in range(patterns):
                    entry += of_pattern[p] * x[k, p] * x[m, p]
            elif m < width:
                for p in range(patterns):
                    entry += mixed[p, k - width] * x[m, p]
            else:
                for a in range(len(spline)):
                    entry += of_level[a] * spline[a, k - width] * spline[a, m - width]
            for s in range(len(totals)):
                entry -= totals[s] * means[k, s] * means[m, s]
            information[k, m] = information[m, k] = entry
    return value, score, information, means[0]


@kernel
def _newton(score: Floats, information: Floats) -> tuple[Floats, Floats, float, float, float]:
    """Eliminate the nuisance parameters: their step, the tangent, twice the gain, and beta's slope and curvature."""
    size = len(score)
    h, g, gain = information.copy(), score.copy(), 0.0
    for k in range(size - 1, 0, -1):
        h[k, k] = max(h[k, k], 1e-9)
        gain += g[k] * g[k] / h[k, k]
        for i in range(k):
            factor = h[i, k] / h[k, k]
            g[i] -= factor * g[k]
            for j in range(k):
                h[i, j] -= factor * h[k, j]
    move, tangent = np.zeros(size), np.ones(size)
    for k in range(1, size):
        move[k], tangent[k] = g[k] / h[k, k], 0.0
        for j in range(k):
            move[k] -= h[k, j] * move[j] / h[k, k]
            tangent[k] -= h[k, j] * tangent[j] / h[k, k]
    return move, tangent, gain, g[0], h[0, 0]


class _Point(NamedTuple):
    """The profile at one beta. `tangent` is the change in theta for a unit change in beta."""

    theta: Floats
    value: float
    slope: float
    curvature: float
    tangent: Floats
    chances: Floats


def _maximise(cells: Cells, theta: Floats, tolerance: float) -> _Point:
    """Newton's method over the nuisance parameters, with beta held at theta[0].

    The last step is too small to need checking, so its gain is taken from the quadratic approximation.
    """
    value, score, information, chances = _evaluate(cells, theta)
    for _ in range(200):
        move, tangent, gain, slope, curvature = _newton(score, information)
        if gain < tolerance:
            return _Point(theta + move, value + gain / 2, slope, curvature, tangent, chances)
        move *= min(1.0, 5 / max(map(abs, move.tolist())))
        for _ in range(40):
            trial = _evaluate(cells, theta + move)
            if trial[0] >= value - 1e-10 * abs(value):
                break
            move /= 2
        theta, (value, score, information, chances) = theta + move, trial
    raise NotConvergedError


def _from(cells: Cells, point: _Point, beta: float, tolerance: float) -> _Point:
    theta = point.theta + point.tangent * min(max(beta - point.theta[0], -2.0), 2.0)
    theta[0] = beta
    return _maximise(cells, theta, tolerance)


def _find(cells: Cells, point: _Point) -> _Point:
    """The maximum of the profile, or a point so far out that the rest of the rise is below 1e-9."""
    low, high = -math.inf, math.inf
    for _ in range(200):
        beta = float(point.theta[0])
        low, high = (beta, high) if point.slope > 0 else (low, beta)
        step = point.slope / max(point.curvature, 1e-300)
        if abs(step * point.slope) < 1e-10 or abs(beta) > 30:
            return point
        beta += min(max(step, -3.0), 3.0)
        point = _from(cells, point, beta if low < beta < high else (low + high) / 2, 1e-7)
    raise NotConvergedError


@dataclass(frozen=True)
class PartialFit:
    """An adjusted model's fit.

    `chances` is each stratum's null chance that an event is exposed. `variance` is that of the count of exposed
    events given the nuisance parameters' totals: the profile's curvature at 0. `null_theta` warm-starts the next look.
    """

    profile: Profile
    chances: Floats
    variance: float
    null_theta: Floats


def fit_partial(cells: Cells, start: Floats | None = None) -> PartialFit:
    """The profile of beta, refitted at the estimate, at 0 and at the ends of the 95% interval.

    The profile is the likelihood with the nuisance parameters frozen at their best values, which is cheap and exact
    at any beta, plus a small smooth gain from refitting them. Only that gain is interpolated between refits.
    """
    null = _maximise(cells, np.zeros(len(cells.ridge)) if start is None else start, 1e-12)
    exposed_weight = np.add.reduceat(cells.weights * cells.covariates[0, cells.pattern], cells.starts[:-1])
    all_weight = np.add.reduceat(cells.weights, cells.starts[:-1])
    both = (exposed_weight > 0) & (exposed_weight < all_weight * (1 - 1e-12))
    observed = float(cells.observed[0] - cells.totals[(exposed_weight > 0) & ~both].sum())
    events = float(cells.totals[both].sum())
    if events == 0 or null.curvature < 1e-5:
        return PartialFit(Profile.flat(), null.chances, 0.0, null.theta)

    infinite = -math.inf if observed == 0 else math.inf if observed == events else None
    # Where the estimate is infinite, the frozen likelihood is anchored at the null instead.
    anchor = null if infinite else _find(cells, null)
    if not infinite and abs(anchor.theta[0]) > 8 and anchor.curvature < 1e-3:
        # Another category with no events has separated the data, and only its ridge stopped the search.
        infinite = math.copysign(math.inf, anchor.theta[0])
    chance = np.clip(_evaluate(cells, anchor.theta)[3][both], 1e-14, 1 - 1e-14)
    logits, index = np.unique(np.log(chance / (1 - chance)) - anchor.theta[0], return_inverse=True)
    frozen = (observed, 0.0, logits, floats(np.bincount(index, cells.totals[both])))
    _, top, knots = count_model.tabulate(frozen)
    knots[1] += top
    base = anchor.value - count_model.at(frozen, anchor.theta[0])[0]

    points = {0.0: null, float(anchor.theta[0]): anchor}

    def refit(beta: float, tolerance: float, near_enough: float = 1e-6) -> None:
        nearest = min(points, key=lambda known: abs(known - beta))
        if abs(nearest - beta) > near_enough:
            points[beta] = _from(cells, points[nearest], beta, tolerance)

    def assemble() -> Profile:
        betas = np.array(sorted(points))
        betas = betas[np.concatenate([[True], betas[1:] - betas[:-1] > 1e-6])]
        refitted = np.array([(points[beta].value, points[beta].slope) for beta in betas.tolist()]).T
        gain = refitted - (cheap := count_model.values_at(frozen, 0.0, betas))
        gain_curve = cubic.hermite(betas, gain[0] - base, gain[1].copy())
        others = knots[:, np.abs(knots[0] - betas[:, None]).min(axis=0) > 1e-3]
        grid = np.concatenate([others, [betas, *cheap]], axis=1)
        grid = grid.take(np.argsort(grid[0]), axis=1)
        grid[1:] += cubic.values_at(gain_curve, grid[0])
        if infinite:
            # The profile rises all the way; rounding and the ridge must not make it turn.
            rising = slice(None, None, 1 if infinite > 0 else -1)
            grid[1, rising] = np.maximum.accumulate(grid[1, rising]).clip(max=points[betas[rising][-1]].value - base)
            # Nor may the cubic between two knots, which it cannot with slopes within three times their chord (Fritsch
            # and Carlson 1980).
            steepest = 3 * np.abs(np.diff(grid[1]) / np.diff(grid[0]))
            steepest = np.minimum(np.append(steepest, math.inf), np.append(math.inf, steepest))
            sign = math.copysign(1.0, infinite)
            grid[2] = sign * np.clip(sign * grid[2], 0.0, steepest)
            grid[2, grid[1] == grid[1].max()] = 0.0
        return Profile(grid)

    centre, se = float(anchor.theta[0]), min(1 / math.sqrt(max(anchor.curvature, 1e-12)), 0.5)
    if infinite:
        for beta in (-1.5, 1.5, -3, 3, -5, 5, -8, 8, -12, 12, math.copysign(22, infinite)):
            refit(float(beta), 1e-6)
    for side in () if infinite else (-1, 1):
        distance = 1.96 * se
        # Out to where the likelihood is negligible, with a tolerance in proportion to how far it has fallen.
        while distance < 80 and knots[0, 0] < centre + side * distance / 4 < knots[0, -1]:
            fallen = anchor.value - base - count_model.at(frozen, centre + side * distance)[0]
            refit(centre + side * distance, 2e-4 * max(fallen, 1.0) ** 2)
            # A profile that stays flat is followed in short steps, as the gain bends on a scale of about 1.
            distance += 1 if fallen < 4 and 0.9 < distance < 9 else 3 * distance if fallen < 100 else math.inf
    profile, known = assemble(), len(points)
    for end in filter(math.isfinite, profile.interval()):
        refit(end, 1e-4, 0.1 * se)
    return PartialFit(profile if len(points) == known else assemble(), null.chances, null.curvature, null.theta)
