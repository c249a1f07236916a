"""Kernels that turn quasi-random numbers into draws for the network model."""

import math

import numpy as np

from ..kernels import Floats, Ints, kernel
from ..likelihood import cubic

_CELLS = 24


@kernel
def draw_under_normal(curve: Floats, peak: float, means: Floats, sds: Floats, uniforms: Floats) -> Floats:
    """By inversion, one draw from each density proportional to exp(curve) * N(mean, sd^2)."""
    draws, points, values = np.empty(len(means)), np.empty(2 * _CELLS + 1), np.empty(2 * _CELLS + 1)
    below = np.zeros(2 * _CELLS + 1)
    for i in range(len(means)):
        mean, sd = means[i], max(sds[i], 1e-9)
        mode, width = cubic.joint_mode(curve, peak, mean, sd)
        top = cubic.at(curve, mode)[0] - ((mode - mean) / sd) ** 2 / 2
        middle = cubic.locate(curve, mode)
        for side in (-1, 1):
            reach, row = width / 4, middle
            while cubic.at(curve, mode + side * reach)[0] - ((mode + side * reach - mean) / sd) ** 2 / 2 > top - 11:
                reach *= 1.6
            for k in range(_CELLS + 1):
                x = mode + side * reach * (k / _CELLS) * (0.4 + 0.6 * k / _CELLS)
                while 0 <= row + side < len(curve) and side * (x - curve[row + (side > 0), 0]) > 0:
                    row += side
                t = x - curve[row, 0]
                height = curve[row, 1] + t * (curve[row, 2] + t * (curve[row, 3] + t * curve[row, 4]))
                points[_CELLS + side * k] = x
                values[_CELLS + side * k] = math.exp(min(height - ((x - mean) / sd) ** 2 / 2 - top, 99.0))
        for k in range(2 * _CELLS):
            below[k + 1] = below[k] + (values[k] + values[k + 1]) / 2 * (points[k + 1] - points[k])
        target, k = uniforms[i] * below[-1], 0
        while k < 2 * _CELLS - 1 and below[k + 1] < target:
            k += 1
        draws[i] = points[k] + (points[k + 1] - points[k]) * (target - below[k]) / max(below[k + 1] - below[k], 1e-300)
    return draws


@kernel
def pick(masses: Floats, uniforms: Floats) -> Ints:
    """By inversion, an index for each of `uniforms`, with chances in proportion to `masses`."""
    below = np.cumsum(masses)
    picked: Ints = np.minimum(np.searchsorted(below, uniforms * below[-1]), len(below) - 1)
    return picked
