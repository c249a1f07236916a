"""How well decision rules and estimators do on controls whose true effect is known (Bu et al. 2024, section 3.2).

Arrays have shape (controls, looks).
"""

import math
from typing import NamedTuple

import numpy as np

from ...designs.shared.arrays import Floats, Mask
from ...results.advice import wilson


class Crossings(NamedTuple):
    """The controls that a rule has flagged by one look, as in the `evaluation` table."""

    look: int
    controls: int
    signal_rate: float
    low: float
    high: float
    looks_to_25: int | None
    looks_to_50: int | None


class Errors(NamedTuple):
    """An estimator's errors at one look, as in the `accuracy` table."""

    look: int
    mse: float | None
    coverage: float | None
    not_estimable: float


def signal_rates(crossed: Mask) -> list[Crossings]:
    """The share that has ever crossed by each look, with its interval and the first looks at a quarter and a half."""
    total, counts = len(crossed), np.logical_or.accumulate(crossed, axis=1).sum(axis=0).tolist()
    quarter, half = (
        next((look for look, count in enumerate(counts, 1) if 100 * count >= percent * total), None)
        for percent in (25, 50)
    )
    return [
        Crossings(look, total, count / total, *wilson(count, total), quarter, half)
        for look, count in enumerate(counts, 1)
    ]


def matched_threshold(null_p1: Floats, rate: float) -> float:
    """The lowest threshold that at most this share of the negative controls ever exceed. NaN is no test."""
    highest = np.sort(np.nan_to_num(null_p1).max(axis=1))[::-1]
    allowed = math.floor(rate * len(highest) + 1e-9)
    return float(highest[allowed]) if allowed < len(highest) else 0.0


def accuracy(errors: Floats, covered: Floats) -> list[Errors]:
    """The errors at each look, from each estimate less the truth and whether its interval holds it (NaN for none)."""
    rows = []
    for look, (error, hit) in enumerate(zip(errors.T, covered.T, strict=True), 1):
        finite, judged = error[np.isfinite(error)], hit[~np.isnan(hit)]
        mse, coverage = (float(values.mean()) if len(values) else None for values in (finite**2, judged))
        rows.append(Errors(look, mse, coverage, 1 - len(finite) / len(error)))
    return rows
