"""A Student t bias whose parameters are given, not fitted."""

import math

import numpy as np

from ..kernels import require
from ..likelihood import cubic
from .bayes import PredictiveBias
from .distribution import tabulate


def student_bias(centre: float, scale: float, df: float) -> PredictiveBias:
    """The bias centre + scale * T, where T has `df` degrees of freedom. It is tabulated as far as a fitted one is."""
    require(1 <= df < math.inf, f"bias_df must be 1 or more, such as 4; got {df}")
    reach = min(scale * (6.5 + 10 ** min(7 / df, 4)), 200.0)
    points = cubic.spread(centre, 2 * scale, centre - reach, centre + reach, 0.04)
    return PredictiveBias(tabulate(points, -(df + 1) / 2 * np.log1p(((points - centre) / scale) ** 2 / df)))
