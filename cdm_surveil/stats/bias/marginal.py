"""The marginal likelihood of profiles under a bias distribution (Schuemie et al. 2023, equation 3).

    M(mean, sd) = integral of L(beta) * density(beta; mean, sd) d beta

Each integral has nodes of its own about its mode, so a control with a million events and one with none are both
resolved, and the result is a logarithm that cannot underflow.
"""

import math

import numpy as np

from ..kernels import Floats, kernel, lean_kernel
from ..likelihood import cubic
from ..likelihood.stacked import Curves

NORMAL = np.array([[1.0, 0.0]])
_GAUSS = math.sqrt(0.6)
_NEGLIGIBLE = 15.0


def scale_mixture(df: float | None) -> Floats:
    """A Student t as normals of several scales, shape (n, 2): scale and log weight. One normal for `df=None`."""
    if df is None:
        return NORMAL
    log_precision = np.arange(-60, 20) * min(0.9, 1.1 * math.sqrt(2 / (df + 1)))
    log_weight = df / 2 * (log_precision - np.exp(log_precision))
    keep = log_weight > log_weight.max() - 18
    return np.column_stack([np.exp(-log_precision[keep] / 2), log_weight[keep] - np.logaddexp.reduce(log_weight)])


@lean_kernel
def normal_marginal(curve: Floats, peak: float, kinked: int, mean: float, sd: float) -> tuple[float, float, float]:
    """The log marginal likelihood of one curve under a normal bias, with its first two derivatives in the mean."""
    sd = max(sd, 1e-3 if kinked else 0.0)
    if sd < 1e-6:
        return cubic.at(curve, mean)
    mode, width = cubic.joint_mode(curve, peak, mean, sd)
    precision = 1 / (sd * sd)
    base, base_slope, _ = cubic.at(curve, mode)
    base -= precision * (mode - mean) ** 2 / 2
    # Equal steps are the most accurate rule for a smooth integrand. Kinks, and tails too long for equal steps,
    # take three-point Gauss panels that end at knots.
    panels = kinked == 1 or width > 3
    last = len(curve) - 1
    mass = first = second = slope_sum = cross = 0.0
    for direction in (-1.0, 1.0):
        edge, row, length = mode, cubic.locate(curve, mode), min(1.1 * width, 0.7)
        gradient = 0.0
        for _ in range(2000):
            if panels:
                length = 1 / (0.7 / sd + abs(gradient) / 2)
                row = cubic.locate(curve, edge + direction * 1e-12)
                if direction > 0 and row < last:
                    length = min(length, curve[row + 1, 0] - edge)
                elif direction < 0 and row > 0:
                    length = min(length, edge - curve[row, 0])
            height = 0.0
            for node in range(3 if panels else 1):
                x = edge + direction * length * (0.5 + (node - 1) * _GAUSS / 2 if panels else 0.5)
                while row < last and x >= curve[row + 1, 0]:
                    row += 1
                while row > 0 and x < curve[row, 0]:
                    row -= 1
                t = x - curve[row, 0]
                b, c, d = curve[row, 2], curve[row, 3], curve[row, 4]
                slope = b + t * (2 * c + 3 * t * d)
                gradient = slope - precision * (x - mean)
                height = curve[row, 1] + t * (b + t * (c + t * d)) - precision * (x - mean) ** 2 / 2 - base
                weight = math.exp(min(height, 500.0)) * length * ((8 / 18 if node == 1 else 5 / 18) if panels else 1)
                mass += weight
                first += weight * (x - mode)
                second += weight * (x - mode) ** 2
                slope_sum += weight * (slope - base_slope)
                cross += weight * (slope - base_slope) * (x - mode)
            edge += direction * length
            if height < -_NEGLIGIBLE:
                break
    if mass < 1e-300:
        return base, precision * (mode - mean), -precision
    value = base + math.log(mass / (sd * math.sqrt(2 * math.pi)))
    shift = first / mass
    shrinkage = (second / mass - shift * shift) * precision
    # Two exact forms of the derivatives; each loses digits where the other does not.
    if shrinkage < 0.5:
        return value, (mode + shift - mean) * precision, (shrinkage - 1) * precision
    return value, base_slope + slope_sum / mass, (cross - shift * slope_sum) / mass * precision


@lean_kernel
def marginal(curves: Curves, i: int, mixture: Floats, mean: float, sd: float) -> tuple[float, float, float]:
    """The log marginal likelihood of curve i, with its first two derivatives in the mean."""
    curve = curves.rows[curves.starts[i] : curves.starts[i + 1]]
    top, mass, first, second = -math.inf, 0.0, 0.0, 0.0
    for k in range(len(mixture)):
        value, slope, bend = normal_marginal(curve, curves.peaks[i], curves.kinked[i], mean, sd * mixture[k, 0])
        if len(mixture) == 1:
            return value, slope, bend
        value += mixture[k, 1]
        old, new = math.exp(top - max(top, value)), math.exp(value - max(top, value))
        top = max(top, value)
        mass, first, second = mass * old + new, first * old + new * slope, second * old + new * (bend + slope * slope)
    return top + math.log(mass), first / mass, second / mass - (first / mass) ** 2


@kernel
def marginals(curves: Curves, mixture: Floats, means: Floats, sds: Floats) -> Floats:
    """The log marginal likelihood of every curve at every pair (means[g], sds[g]); shape (curves, pairs)."""
    values = np.empty((len(curves.peaks), len(means)))
    for i in range(len(curves.peaks)):
        for g in range(len(means)):
            values[i, g] = marginal(curves, i, mixture, means[g], sds[g])[0]
    return values


@lean_kernel
def _quintic(known: Floats, means: Floats, left: int, right: int, x: float) -> tuple[float, float, float]:
    """The value and two derivatives at x of the quintic that has the `known` ones at two of the means."""
    h = means[right] - means[left]
    t, b, c = (x - means[left]) / h, known[left, 1] * h, known[left, 2] * h * h / 2
    rise = known[right, 0] - known[left, 0] - b - c
    slope, bend = known[right, 1] * h - b - 2 * c, known[right, 2] * h * h / 2 - c
    d, e, f = 10 * rise - 4 * slope + bend, 7 * slope - 15 * rise - 2 * bend, 6 * rise - 3 * slope + bend
    value = known[left, 0] + t * (b + t * (c + t * (d + t * (e + t * f))))
    first = b + t * (2 * c + t * (3 * d + t * (4 * e + t * 5 * f)))
    return value, first / h, (2 * c + t * (6 * d + t * (12 * e + t * 20 * f))) / h**2


@kernel
def marginals_by_row(curves: Curves, mixture: Floats, means: Floats, sds: Floats, tolerance: float) -> Floats:
    """`marginals` at each of `sds` and its row of increasing `means`; shape (curves, rows, nodes).

    Log M is smooth in the mean, so most nodes need no integral. A stretch is halved until the quintic through its ends
    gives its middle within half the `tolerance`. Its halves are then interpolated in the same way.
    """
    nodes = means.shape[1]
    values, known = np.empty((len(curves.peaks), len(sds), nodes)), np.empty((nodes, 3))
    ends = np.empty(nodes, np.int64)
    for i in range(len(curves.peaks)):
        for r in range(len(sds)):
            row = means[r]
            for k in (0, nodes - 1):
                known[k, 0], known[k, 1], known[k, 2] = marginal(curves, i, mixture, row[k], sds[r])
            left, depth, ends[0] = 0, 0, nodes - 1
            while depth >= 0:
                right = ends[depth]
                if right - left > 1:
                    k = (left + right) // 2
                    known[k, 0], known[k, 1], known[k, 2] = marginal(curves, i, mixture, row[k], sds[r])
                    value, slope, bend = _quintic(known, row, left, right, row[k])
                    # Each miss is weighted by the most that it can move a quintic of this width.
                    h = max(row[right] - row[k], row[k] - row[left])
                    miss = abs(value - known[k, 0]) + h * abs(slope - known[k, 1]) / 5
                    miss += h * h * abs(bend - known[k, 2]) / 50
                    if curves.kinked[i] or not miss < tolerance / 2:
                        depth += 1
                        ends[depth] = k
                        continue
                    for inner in range(left + 1, right):
                        if inner != k:
                            low, high = (left, k) if inner < k else (k, right)
                            known[inner, 0] = _quintic(known, row, low, high, row[inner])[0]
                left, depth = right, depth - 1
            for k in range(nodes):
                values[i, r, k] = known[k, 0]
    return values


@kernel
def ridge(curves: Curves, mixture: Floats, sds: Floats, prior_sd: float) -> tuple[Floats, Floats]:
    """For each SD, the mean that maximises the product of all M under a N(0, prior_sd^2) prior on it.

    Also each curve's log M and its two derivatives there, of shape (3, curves, sds).
    """
    n = len(curves.peaks)
    modes, parts = np.empty(len(sds)), np.empty((3, n, len(sds)))
    mean, precision = 0.0, 1 / prior_sd**2
    for r in range(len(sds)):
        low, high, reach = -math.inf, math.inf, 1.0 + sds[r]
        for _ in range(80):
            gradient, information = -mean * precision, 0.0
            for i in range(n):
                value, slope, bend = marginal(curves, i, mixture, mean, sds[r])
                parts[0, i, r], parts[1, i, r], parts[2, i, r] = value, slope, bend
                gradient += slope
                information -= bend
            information = max(information, 0.0) + precision
            modes[r] = mean
            if gradient * gradient < 0.01 * information or high - low < 1e-9:
                break
            if gradient > 0:
                low = mean
            else:
                high = mean
            mean += min(max(gradient / information, -reach), reach)
            if not low < mean < high:
                mean = (low + high) / 2
    return modes, parts


@lean_kernel
def finest_scale(curves: Curves) -> float:
    """About the smallest standard error among the curves: the scale on which an SD near 0 must be resolved."""
    finest = 0.5
    for i, peak in enumerate(curves.peaks):
        curve = curves.rows[curves.starts[i] : curves.starts[i + 1]]
        for side in (-1.0, 1.0):
            if cubic.at(curve, peak + side * finest)[0] < -0.5:
                finest = min(finest, abs(cubic.crossing(curve, peak, side, -0.5) - peak))
    return max(finest, 1e-6)
