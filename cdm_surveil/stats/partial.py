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

from . import _counts, _curve
from ._kernels import Floats, Ints, floats, kernel
from .profile import Profile

# A ridge this weak moves no estimate, but stops a coefficient whose category has no events from running away.
UNPENALISED = 1e-7


class Cells(NamedTuple):
    """Cells in order of stratum: stratum s is cells starts[s]:starts[s + 1].

    Cell j has covariates covariates[pattern[j]], whose first column is the exposure. `totals` has shape (strata,).
    `observed` is sum_j n_j x_j, of shape (parameters,) like `ridge`.
    """

    starts: Ints
    weights: Floats
    pattern: Ints
    covariates: Floats
    totals: Floats
    observed: Floats
    ridge: Floats


class NotConvergedError(ValueError):
    pass


@kernel
def _evaluate(cells: Cells, theta: Floats, with_information: bool) -> tuple[float, Floats, Floats, Floats]:
    """The log likelihood, score, information, and each stratum's chance that an event is exposed."""
    x, size = cells.covariates, len(theta)
    rates, fitted = np.empty(len(x)), np.zeros(len(x))
    for p in range(len(x)):
        eta = 0.0
        for k in range(size):
            eta += x[p, k] * theta[k]
        rates[p] = math.exp(min(max(eta, -300.0), 300.0))
    value, information, mean = 0.0, np.zeros((size, size)), np.empty(size)
    chances = np.empty(len(cells.totals))
    for s in range(len(cells.totals)):
        total = exposed = 0.0
        for j in range(cells.starts[s], cells.starts[s + 1]):
            share = cells.weights[j] * rates[cells.pattern[j]]
            total += share
            exposed += share * x[cells.pattern[j], 0]
        chances[s] = exposed / total
        value -= cells.totals[s] * math.log(total)
        for k in range(size if with_information else 0):
            mean[k] = 0.0
        for j in range(cells.starts[s], cells.starts[s + 1]):
            p = cells.pattern[j]
            share = cells.weights[j] * rates[p] / total
            fitted[p] += cells.totals[s] * share
            for k in range(size if with_information else 0):
                mean[k] += share * x[p, k]
        for k in range(size if with_information else 0):
            for m in range(k + 1):
                information[k, m] -= cells.totals[s] * mean[k] * mean[m]
    score = np.empty(size)
    for k in range(size):
        value += theta[k] * (cells.observed[k] - cells.ridge[k] * theta[k] / 2)
        score[k] = cells.observed[k] - cells.ridge[k] * theta[k]
        information[k, k] += cells.ridge[k]
    for p in range(len(x)):
        for k in range(size):
            score[k] -= fitted[p] * x[p, k]
            for m in range(k + 1 if with_information else 0):
                information[k, m] += fitted[p] * x[p, k] * x[p, m]
    for k in range(size):
        for m in range(k):
            information[m, k] = information[k, m]
    return value, score, information, chances


class _Point(NamedTuple):
    """The profile at one beta. `tangent` is the change in theta for a unit change in beta."""

    theta: Floats
    value: float
    slope: float
    curvature: float
    tangent: Floats
    chances: Floats


def _maximise(cells: Cells, theta: Floats, tolerance: float) -> _Point:
    """Newton's method over the nuisance parameters, with beta held at theta[0]. The last step is taken on paper."""
    value, score, information, chances = _evaluate(cells, theta, True)
    for _ in range(200):
        step, lean = np.linalg.solve(information[1:, 1:], np.column_stack([score[1:], information[1:, 0]])).T
        gain = float(score[1:] @ step)
        move = np.concatenate([[0.0], step])
        if gain < tolerance:
            slope, curvature = score[0] - information[0, 1:] @ step, information[0, 0] - information[0, 1:] @ lean
            tangent = np.concatenate([[1.0], -lean])
            return _Point(theta + move, value + gain / 2, float(slope), float(curvature), tangent, chances)
        move *= min(1.0, 5 / np.abs(move).max())
        for _ in range(40):
            trial = _evaluate(cells, theta + move, True)
            if trial[0] >= value - 1e-10 * abs(value):
                break
            move /= 2
        theta, (value, score, information, chances) = theta + move, trial
    raise NotConvergedError("the adjusted model did not converge; use fewer adjustments, or wait for more events")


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
        point = _from(cells, point, beta if low < beta < high else (low + high) / 2, 1e-9)
    raise NotConvergedError("the adjusted model did not converge; use fewer adjustments, or wait for more events")


@dataclass(frozen=True)
class PartialFit:
    """`chances` is each stratum's null chance that an event is exposed. `null_theta` warm-starts the next look."""

    profile: Profile
    chances: Floats
    null_theta: Floats


def fit_partial(cells: Cells, start: Floats | None = None) -> PartialFit:
    """The profile of beta, exact at the estimate, at 0 and at the ends of the 95% interval.

    The profile is the likelihood with the nuisance parameters frozen at their best values, which is cheap and exact
    at any beta, plus a small smooth gain from refitting them. Only that gain is interpolated between refits.
    """
    null = _maximise(cells, np.zeros(len(cells.ridge)) if start is None else start, 1e-9)
    exposed_weight = np.add.reduceat(cells.weights * cells.covariates[cells.pattern, 0], cells.starts[:-1])
    all_weight = np.add.reduceat(cells.weights, cells.starts[:-1])
    both = (exposed_weight > 0) & (exposed_weight < all_weight * (1 - 1e-12))
    observed = float(cells.observed[0] - cells.totals[(exposed_weight > 0) & ~both].sum())
    events = float(cells.totals[both].sum())
    if events == 0 or null.curvature < 1e-5:
        return PartialFit(Profile.flat(), null.chances, null.theta)

    infinite = -math.inf if observed == 0 else math.inf if observed == events else None
    # Where the estimate is infinite, the frozen likelihood is anchored at the null instead.
    anchor = null if infinite else _find(cells, null)
    if not infinite and abs(anchor.theta[0]) > 8 and anchor.curvature < 1e-3:
        # Another category with no events has separated the data, and only its ridge stopped the search.
        infinite = math.copysign(math.inf, anchor.theta[0])
    _, _, _, chances = _evaluate(cells, anchor.theta, False)
    chance = np.clip(chances[both], 1e-14, 1 - 1e-14)
    logits, index = np.unique(np.log(chance / (1 - chance)) - anchor.theta[0], return_inverse=True)
    frozen = (observed, 0.0, logits, floats(np.bincount(index, cells.totals[both])))
    _, _, knots = _counts.tabulate(frozen)
    base = anchor.value - _counts.at(frozen, anchor.theta[0])[0]

    points = {0.0: null, float(anchor.theta[0]): anchor}

    def refit(beta: float, tolerance: float) -> None:
        nearest = min(points, key=lambda known: abs(known - beta))
        if abs(nearest - beta) > 1e-6:
            points[beta] = _from(cells, points[nearest], beta, tolerance)

    def assemble() -> Profile:
        betas = np.array(sorted(points))
        betas = betas[np.concatenate([[True], np.diff(betas) > 1e-6])]
        cheap = np.array([_counts.at(frozen, beta)[:2] for beta in betas]).T
        gain = np.array([(points[beta].value, points[beta].slope) for beta in betas]).T - cheap
        gain_curve = _curve.hermite(betas, gain[0] - base, gain[1].copy())
        others = knots[0][np.abs(knots[0][:, None] - betas).min(axis=1) > 1e-3]
        grid = _add_gain(frozen, gain_curve, np.sort(np.concatenate([others, betas])))
        if infinite:
            # The profile rises all the way; rounding and the ridge must not make it turn.
            rising = slice(None, None, 1 if infinite > 0 else -1)
            grid[1, rising] = np.maximum.accumulate(grid[1, rising])
            grid[2, grid[1] == grid[1].max()] = 0.0
        return Profile(grid)

    centre = float(anchor.theta[0])
    if infinite:
        for beta in (-1.5, 1.5, -3, 3, -5, 5, -8, 8, -12, 12, math.copysign(22, infinite)):
            refit(float(beta), 1e-6)
    else:
        se = min(1 / math.sqrt(max(anchor.curvature, 1e-12)), 1.0)
        for side in (-1, 1):
            distance = 2 * se
            while knots[0, 0] < centre + side * distance / 3 < knots[0, -1] and distance < 60:
                refit(centre + side * distance, 1e-3)
                distance *= 3
    for end in assemble().interval():
        if math.isfinite(end):
            refit(end, 1e-6)
    return PartialFit(assemble(), null.chances, null.theta)


@kernel
def _add_gain(frozen: _counts.Counts, gain: Floats, points: Floats) -> Floats:
    knots = np.empty((3, len(points)))
    for i in range(len(points)):
        value, score, _ = _counts.at(frozen, points[i])
        extra, slope, _ = _curve.at(gain, points[i])
        knots[0, i], knots[1, i], knots[2, i] = points[i], value + extra, score + slope
    return knots
