"""The negative controls that lie far from the rest. They widen the bias, and so can hide a harm.

Only controls' own rows are read. Those are never blinded, and owe nothing to an outcome of interest.
"""

import math
from statistics import NormalDist

from ..results.records import Estimate
from . import wording
from .view import View

# The chance of naming any control of an analysis, where all have the same normal bias.
_BY_CHANCE = 0.05
_MOST_NAMED = 5
_Z = NormalDist().inv_cdf(0.975)


def _distance(row: Estimate) -> float:
    """How many standard errors a control's estimate lies from 1, once corrected by the other controls.

    With few events the interval is skewed, so the standard error is taken from its side that faces 1. A lower bound
    has only one side.
    """
    if row.posterior_median is None or row.posterior_low is None or row.posterior_high is None:
        return 0.0
    near_end = row.posterior_low if row.posterior_median > 0 or math.isinf(row.posterior_high) else row.posterior_high
    return _Z * abs(row.posterior_median) / abs(row.posterior_median - near_end)


def far_controls(view: View, exposure: str, analysis: str) -> list[Estimate]:
    """Those in the latest look's bias fit that are beyond a two-sided Bonferroni limit, the farthest first."""
    rows = view.rows(Estimate, exposure=exposure, analysis=analysis, look=len(view.facts.looks))
    fitted = [row for row in rows if row.is_control and row.calibrates]
    if not fitted:
        return []
    limit = NormalDist().inv_cdf(1 - _BY_CHANCE / 2 / len(fitted))
    return sorted((row for row in fitted if _distance(row) > limit), key=_distance, reverse=True)


def far_control_words(view: View, exposure: str, analyses: list[str]) -> str:
    """Two sentences on the far controls of these analyses; empty where there are none."""
    farthest: dict[str, Estimate] = {}
    rows = (row for analysis in analyses for row in far_controls(view, exposure, analysis))
    for row in sorted(rows, key=_distance, reverse=True):
        farthest.setdefault(row.outcome, row)
    if not farthest:
        return ""
    named = [f"{view.results.label(name)} ({wording.corrected_ratio(row)})" for name, row in farthest.items()]
    listing = "; ".join(named[:_MOST_NAMED]) + f"; and {len(named) - _MOST_NAMED} more" * (len(named) > _MOST_NAMED)
    return (
        f"Controls that lie far from the rest, with their corrected rate ratios: {listing}. "
        "They widen the bias, which can hide a harm, so ask whether the exposure could affect them; a result alone is "
        "no reason to drop one."
    )
