"""The common odds ratio of stratified two-by-two tables."""

import math
from typing import NamedTuple

import numpy as np

from ..kernels import Ints
from .profile import normal_quantile


class OddsRatio(NamedTuple):
    estimate: float
    low: float
    high: float


def mantel_haenszel(one: Ints, other: Ints) -> OddsRatio | None:
    """The Mantel-Haenszel odds ratio R / S with its 95% score interval; None where no stratum is informative.

    Each argument has shape (strata, 2): a group's counts with the trait and without. The limits solve
    (|R - x S| - (1 + x) / 4)^2 = z^2 x W, which is Sato's interval with a continuity correction. It serves sparse
    strata and empty cells.
    """
    (a, b), (c, d) = one.T, other.T
    total = np.maximum(a + b + c + d, 1).astype(np.float64)
    r, s = a / total * d, b / total * c
    above, below = float(r.sum()), float(s.sum())
    if above + below == 0:
        return None
    spread = normal_quantile(0.95) ** 2 * float(((b + c + 1) * r + (a + d + 1) * s) @ (1 / total))

    def limit(side: int) -> float:
        top, bottom = above + side / 4, below - side / 4
        if min(top, bottom) <= 0:
            return 0.0 if side < 0 else math.inf
        return (2 * top * bottom + spread + side * math.sqrt((4 * top * bottom + spread) * spread)) / (2 * bottom**2)

    return OddsRatio(above / below if below else math.inf, limit(-1), limit(1))
