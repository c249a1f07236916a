"""Piecewise cubic functions of the log rate ratio: the form in which kernels read likelihoods and densities.

A curve through n knots is an (n + 1, 5) array. Row i holds x0, a, b, c, d of a + b t + c t^2 + d t^3, with
t = x - x0. The first and last rows are straight tails: they continue the end slope where it falls away, and are
flat where it would rise.
"""

import math

import numpy as np

from ..kernels import Floats, kernel, lean_kernel


@kernel
def hermite(points: Floats, values: Floats, slopes: Floats) -> Floats:
    """The curve with these values and slopes at increasing points, all of shape (n,)."""
    n = len(points)
    curve = np.zeros((n + 1, 5))
    curve[0, 0], curve[0, 1], curve[0, 2] = points[0], values[0], max(slopes[0], 0.0)
    curve[n, 0], curve[n, 1], curve[n, 2] = points[n - 1], values[n - 1], min(slopes[n - 1], 0.0)
    for i in range(n - 1):
        h = points[i + 1] - points[i]
        chord = (values[i + 1] - values[i]) / h
        curve[i + 1, 0], curve[i + 1, 1], curve[i + 1, 2] = points[i], values[i], slopes[i]
        curve[i + 1, 3] = (3 * chord - 2 * slopes[i] - slopes[i + 1]) / h
        curve[i + 1, 4] = (slopes[i] + slopes[i + 1] - 2 * chord) / (h * h)
    return curve


def linear(points: Floats, values: Floats) -> Floats:
    """The curve that joins the values by straight lines."""
    chords = np.diff(values) / np.diff(points)
    curve = np.zeros((len(points) + 1, 5))
    curve[:, 0] = np.r_[points[0], points]
    curve[:, 1] = np.r_[values[0], values]
    curve[:, 2] = np.r_[max(chords[0], 0.0), chords, min(chords[-1], 0.0)]
    return curve


@kernel
def smooth(points: Floats, values: Floats) -> Floats:
    """The curve whose slope at each knot is that of the parabola through it and its neighbours: exact for a normal."""
    n = len(points)
    slopes = np.empty(n)
    for i in range(n):
        j = min(max(i, 1), n - 2)
        left = (values[j] - values[j - 1]) / (points[j] - points[j - 1])
        right = (values[j + 1] - values[j]) / (points[j + 1] - points[j])
        bend = (right - left) / (points[j + 1] - points[j - 1])
        slopes[i] = left + bend * (2 * points[i] - points[j - 1] - points[j])
    return hermite(points, values, slopes)


@lean_kernel
def locate(curve: Floats, x: float) -> int:
    """The row that holds x."""
    low, high = 0, len(curve) - 1
    while low < high:
        middle = (low + high + 1) >> 1
        if curve[middle, 0] <= x:
            low = middle
        else:
            high = middle - 1
    return low


@lean_kernel
def at(curve: Floats, x: float) -> tuple[float, float, float]:
    """The value and its first two derivatives."""
    row = locate(curve, x)
    t = x - curve[row, 0]
    b, c, d = curve[row, 2], curve[row, 3], curve[row, 4]
    return curve[row, 1] + t * (b + t * (c + t * d)), b + t * (2 * c + 3 * t * d), 2 * c + 6 * t * d


@kernel
def values_at(curve: Floats, points: Floats) -> Floats:
    """The value and the slope at each point; shape (2, points)."""
    values = np.empty((2, len(points)))
    for i in range(len(points)):
        values[0, i], values[1, i], _ = at(curve, points[i])
    return values


@lean_kernel
def summit(curve: Floats) -> tuple[float, float]:
    """Where the curve is highest between its first and last knots, and its value there."""
    where, height = curve[0, 0], curve[0, 1]
    for row in range(1, len(curve)):
        x0, a, b, c, d = curve[row, 0], curve[row, 1], curve[row, 2], curve[row, 3], curve[row, 4]
        if a > height:
            where, height = x0, a
        if row < len(curve) - 1 and b > 0 and c * c > 3 * b * d:
            t = b / (math.sqrt(c * c - 3 * b * d) - c)
            value = a + t * (b + t * (c + t * d))
            if 0 < t < curve[row + 1, 0] - x0 and value > max(height, curve[row + 1, 1] + 1e-12):
                where, height = x0 + t, value
    return where, height


@lean_kernel
def crossing(curve: Floats, start: float, direction: float, level: float) -> float:
    """Where the curve falls to `level`, going from `start` in `direction` (1 or -1); infinite if it never does."""
    inside, step = start, 1e-3
    while at(curve, start + direction * step)[0] > level:
        inside, step = start + direction * step, step * 2
        if step > 1e9:
            return direction * math.inf
    outside = start + direction * step
    for _ in range(50):
        middle = (inside + outside) / 2
        if at(curve, middle)[0] > level:
            inside = middle
        else:
            outside = middle
    return (inside + outside) / 2


@lean_kernel
def joint_mode(curve: Floats, peak: float, mean: float, sd: float) -> tuple[float, float]:
    """The mode of exp(curve) times a normal density, which lies between their two peaks, and the SD there."""
    precision = 1 / (sd * sd)
    low, high = min(mean, peak), max(mean, peak)
    x, width = mean, sd
    for iteration in range(100):
        _, slope, bend = at(curve, x)
        gradient = slope - (x - mean) * precision
        width = 1 / math.sqrt(precision + max(-bend, 0.0))
        if abs(gradient) * width < 1e-3 or high - low < 1e-9 * width:
            break
        if gradient > 0:
            low = x
        else:
            high = x
        x += gradient * width * width
        # Newton's method creeps down an exponential wall and circles a kink, so it takes turns with bisection.
        if not low < x < high or (iteration > 4 and iteration % 2 == 1):
            x = (low + high) / 2
    return x, width


def spread(centre: float, scale: float, low: float, high: float, step: float) -> Floats:
    """Points from `low` to `high`, `step * scale` apart near `centre` and geometrically wider away from it."""
    first, last = math.asinh((low - centre) / scale), math.asinh((high - centre) / scale)
    return centre + scale * np.sinh(np.linspace(first, last, int((last - first) / step) + 3))
