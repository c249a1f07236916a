"""Kernels that turn quasi-random numbers into draws for the network model."""

import math

import numpy as np

from ..kernels import Floats, kernel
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
        for side in (-1, 1):
            reach = width / 4
            while cubic.at(curve, mode + side * reach)[0] - ((mode + side * reach - mean) / sd) ** 2 / 2 > top - 11:
                reach *= 1.6
            for k in range(_CELLS + 1):
                x = mode + side * reach * (k / _CELLS) * (0.4 + 0.6 * k / _CELLS)
                points[_CELLS + side * k] = x
                values[_CELLS + side * k] = math.exp(
                    min(cubic.at(curve, x)[0] - ((x - mean) / sd) ** 2 / 2 - top, 99.0)
                )
        for k in range(2 * _CELLS):
            below[k + 1] = below[k] + (values[k] + values[k + 1]) / 2 * (points[k + 1] - points[k])
        target, k = uniforms[i] * below[-1], 0
        while k < 2 * _CELLS - 1 and below[k + 1] < target:
            k += 1
        draws[i] = points[k] + (points[k + 1] - points[k]) * (target - below[k]) / max(below[k + 1] - below[k], 1e-300)
    return draws


@kernel
def add_site(log_mass: Floats, table: Floats, axes: Floats, mus: Floats, taus: Floats, bias: Floats) -> None:
    """Add log M(mu + delta, sqrt(tau^2 + gamma^2)) to `log_mass`, of shape (draws, taus, mus).

    `bias` is (2, draws): delta and gamma. `table` is log M on a lattice (sds, means) that is even in
    asinh((x - centre) / scale); `axes` has a row for each axis: centre, scale, first value and step.
    """
    column, across = np.empty(len(mus), np.int64), np.empty(len(mus))
    for d in range(bias.shape[1]):
        for m in range(len(mus)):
            place = (math.asinh((mus[m] + bias[0, d] - axes[1, 0]) / axes[1, 1]) - axes[1, 2]) / axes[1, 3]
            column[m] = min(max(int(place), 0), table.shape[1] - 2)
            across[m] = place - column[m]
        for t in range(len(taus)):
            place = math.asinh(math.hypot(taus[t], bias[1, d]) / axes[0, 1]) / axes[0, 3]
            row = min(int(place), table.shape[0] - 2)
            down = place - row
            for m in range(len(mus)):
                j, f = column[m], across[m]
                near = table[row, j] + f * (table[row, j + 1] - table[row, j])
                far = table[row + 1, j] + f * (table[row + 1, j + 1] - table[row + 1, j])
                log_mass[d, t, m] += near + down * (far - near)
