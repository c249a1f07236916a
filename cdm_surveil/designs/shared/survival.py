"""Kaplan-Meier curves of a cohort study, with their confidence bands, by lifelines."""

import warnings
from collections.abc import Iterator

import numpy as np

from ...frames import Arm
from .arrays import Floats
from .findings import CumulativeRisk
from .risk_sets import RiskSets

_JUST_OVER = 1e-7


def _kaplan_meier(events: Floats, at_risk: Floats) -> Floats:
    """One less the survival and its 95% limits, before and after each of a run of risk sets; shape (sets + 1, 3)."""
    if not len(events):
        return np.zeros((1, 3))
    # With weights, rounding leaves a sliver of a risk set that has no survivor, and Greenwood's term overflows.
    if len(emptied := np.flatnonzero(at_risk - events <= 1e-5 * at_risk)):
        before = _kaplan_meier(events[: emptied[0]], at_risk[: emptied[0]])
        return np.vstack([before, np.ones((len(events) - emptied[0], 3))])
    # lifelines takes 1.6 s to import, and most studies have no cohort.
    from lifelines import KaplanMeierFitter
    from lifelines.exceptions import StatisticalWarning

    # lifelines cuts a risk set down to whole people for the variance, so each is made just over whole at its hazard.
    whole = np.round(at_risk) + _JUST_OVER
    events, at_risk = events * whole / at_risk, whole
    # Each risk set is two weighted rows, of events and survivors, which enter as the set before it leaves.
    times, weights = np.tile(np.arange(1.0, len(events) + 1), 2), np.append(events, at_risk - events)
    happened = np.arange(len(times)) < len(events)
    with warnings.catch_warnings(), np.errstate(over="ignore"):
        warnings.simplefilter("ignore", StatisticalWarning)
        fit = KaplanMeierFitter().fit(times, happened, entry=times - 1, weights=weights)
    limits = np.sort(fit.confidence_interval_cumulative_density_.to_numpy())
    return np.column_stack([fit.cumulative_density_.to_numpy(), limits])


def cumulative_risks(sets: RiskSets, outcome: int, end: int, weights: Floats) -> Iterator[CumulativeRisk]:
    """Each arm's curve (Kaplan and Meier 1958), with comparators weighted to the exposed entries' strata.

    The band is Greenwood's, on the log-log scale.
    """
    people, group, day = sets.at(outcome, end)
    for arm in Arm:
        weight = np.where(sets.covariates[:, 0] == arm, weights[sets.example], 0.0)
        counts, events, squares = (np.bincount(day, w[group], sets.length) for w in (weight > 0, weight, weight**2))
        steps = events > 0
        # Greenwood's formula takes weights for people. Scaling a day's counts keeps its hazard, and gives it the
        # variance of a weighted sum.
        scale = events[steps] / squares[steps]
        at_risk = weight @ people
        curve = _kaplan_meier(events[steps] * scale, at_risk[steps] * scale)[np.cumsum(steps)]
        for t, (so_far, row) in enumerate(zip(counts.cumsum().tolist(), curve.tolist(), strict=True)):
            yield CumulativeRisk(outcome, arm, sets.first + t, int(so_far), *row)
