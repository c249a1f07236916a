"""How well decision rules and estimators do on controls whose true effect is known (Bu et al. 2024, section 3.2).

Arrays have shape (controls, looks).
"""

import math

import numpy as np

from ..designs.interface import Floats, Mask
from ..results.advice import wilson


def signal_rates(crossed: Mask) -> list[dict[str, float | int | None]]:
    """By look: the share that has ever crossed, with its interval; and the first looks at a quarter and a half."""
    total, counts = len(crossed), np.logical_or.accumulate(crossed, axis=1).sum(axis=0).tolist()
    times = {
        f"looks_to_{percent}": next(
            (look for look, count in enumerate(counts, 1) if 100 * count >= percent * total), None
        )
        for percent in (25, 50)
    }
    return [
        {
            "look": look,
            "controls": total,
            "signal_rate": count / total,
            **dict(zip(("low", "high"), wilson(count, total), strict=True)),
            **times,
        }
        for look, count in enumerate(counts, 1)
    ]


def matched_threshold(null_p1: Floats, rate: float) -> float:
    """The lowest threshold that at most this share of the negative controls ever exceed. NaN is no test."""
    highest = np.sort(np.nan_to_num(null_p1).max(axis=1))[::-1]
    allowed = math.floor(rate * len(highest) + 1e-9)
    return float(highest[allowed]) if allowed < len(highest) else 0.0


def accuracy(errors: Floats, covered: Floats) -> list[dict[str, float | int | None]]:
    """By look, from each estimate less the truth and whether its interval holds the truth; NaN where there is none."""
    rows: list[dict[str, float | int | None]] = []
    for look, (error, hit) in enumerate(zip(errors.T, covered.T, strict=True), 1):
        finite, judged = error[np.isfinite(error)], hit[~np.isnan(hit)]
        rows.append(
            {
                "look": look,
                "mse": float((finite**2).mean()) if len(finite) else None,
                "coverage": float(judged.mean()) if len(judged) else None,
                "not_estimable": 1 - len(finite) / len(error),
            }
        )
    return rows
