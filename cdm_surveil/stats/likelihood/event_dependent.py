"""The estimating equations of a case series whose events change later exposure (Farrington, Whitaker and Hocine 2009).

Each case gives nested series, in which later doses are imagined away. In a series, with x a day's terms,

    U = w (x(event) - sum_t x(t) exp(x(t) theta) / sum_t exp(x(t) theta)),   w = exp(-z theta)

where z is what the later doses add to the event's terms. theta solves sum U = 0. Its variance is the sandwich, with a
case's series added up, and w's derivative included.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..kernels import Floats
from .adjusted import NotConvergedError

_MOST_STEPS, _LONGEST_STEP, _SETTLED = 200, 1.0, 1e-9


class NestedSeries(NamedTuple):
    """Series, each a run of cells that begins at one of `starts`, of shape (series,).

    `days` has shape (cells,), and `terms` (cells, p). `at_event` is x(event) and `later` is z, of shape (series, p).
    `case` numbers each series' case. `ridge`, of shape (p,), is the precision of a normal prior on each term.
    """

    starts: NDArray[np.int64]
    days: Floats
    terms: Floats
    at_event: Floats
    later: Floats
    case: NDArray[np.int64]
    ridge: Floats


def _equations(series: NestedSeries, theta: Floats) -> tuple[Floats, Floats]:
    """Each series' U, of shape (series, p), and minus the derivative of their sum, with the ridge."""
    lengths = np.diff(series.starts, append=len(series.days))
    rates = series.days * np.exp(series.terms @ theta)
    shares = rates / np.repeat(np.add.reduceat(rates, series.starts), lengths)
    means = np.add.reduceat(shares[:, None] * series.terms, series.starts)
    weights = np.exp(-series.later @ theta)
    scores = weights[:, None] * (series.at_event - means)
    centred = series.terms - np.repeat(means, lengths, axis=0)
    spread = (centred * (np.repeat(weights, lengths) * shares)[:, None]).T @ centred
    return scores, spread + scores.T @ series.later + np.diag(series.ridge)


def _solve(series: NestedSeries) -> Floats:
    """Newton's steps where they point the way that the equations do; else steps with the weights held still."""
    theta = np.zeros(len(series.ridge))
    for _ in range(_MOST_STEPS):
        scores, slope = _equations(series, theta)
        total = scores.sum(axis=0) - series.ridge * theta
        step = np.linalg.lstsq(slope, total, rcond=1e-14)[0]
        if step @ total < 0:
            step = np.linalg.lstsq(slope - scores.T @ series.later, total, rcond=1e-14)[0]
        if np.abs(total).max() < _SETTLED * len(series.starts) and abs(step[0]) < 1e-6:
            return theta
        theta = theta + step * min(1.0, _LONGEST_STEP / max(np.abs(step).max(), 1e-300))
        if np.abs(theta).max() > 50:
            break
    raise NotConvergedError


def fit_nested(series: NestedSeries) -> tuple[Floats, Floats]:
    """Each term's estimate and standard error. Raises NotConvergedError where the equations have no finite root."""
    theta = _solve(series)
    scores, slope = _equations(series, theta)
    by_case = np.zeros((series.case.max() + 1, len(theta)))
    np.add.at(by_case, series.case, scores)
    try:
        inverse = np.linalg.inv(slope)
    except np.linalg.LinAlgError:
        raise NotConvergedError from None
    variance = inverse @ (by_case.T @ by_case + np.diag(series.ridge)) @ inverse.T
    return theta, np.sqrt(np.diag(variance))
