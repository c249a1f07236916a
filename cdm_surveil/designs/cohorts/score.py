"""The propensity model: a lasso logistic regression of the arm on indicators.

It maximises the log likelihood, summed over the entries, less `penalty` times the sum of the coefficients' sizes. That
is the posterior mode under Laplace priors of rate `penalty`. Cyclops states the same prior by its variance, and takes
sqrt(2 / variance) for the rate (`convertVarianceToHyperparameter` in its source). So variance = 2 / penalty^2: our
default of 3 is a variance of 0.22, and a variance of 0.01 is a penalty of 14.1. CohortMethod leaves the intercept free,
and here it bears a tenth of the penalty.
"""

import hashlib
import math
from functools import cache
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from ...frames import Arm
from ...stats.kernels import Floats, Ints, Mask
from ...stats.likelihood.lasso import fit_lasso

_MOST_TO_FIT = 100_000
_FEWEST_WITH_FEATURE = 5
_FOLDS = 10
# So many held-out entries tell a penalty from its double, and each further fold would cost as much as a whole fit.
_ENOUGH_HELD_OUT = 20_000
# The search starts near CohortMethod's usual variance of 0.01.
_FIRST_PENALTY = 16.0
_LEAST_PENALTY = 0.125
_MOST_KEPT = 1_000

Penalty = float | Literal["cross_validation"]


class Score(NamedTuple):
    """A fitted model: the `columns` of the features that were offered to it, a coefficient for each, and the penalty
    that was used. With nothing to fit it has no columns, and no penalty."""

    columns: Ints
    coefficients: Floats
    intercept: float
    penalty: float | None

    def logits(self, features: sparse.csr_array, entries: Mask) -> Floats:
        """These entries' log odds of exposure."""
        return np.asarray(features[np.flatnonzero(entries)][:, self.columns] @ self.coefficients + self.intercept)


_fitted: dict[bytes, Score] = {}


def _penalty_with_no_terms(features: sparse.csr_array, arm: Ints) -> float:
    """A power of two under which the model is its intercept alone: one at or above every term's slope there."""
    steepest = np.abs(features.T @ (arm - arm.mean())).max()
    return float(2.0 ** math.ceil(math.log2(max(steepest, _LEAST_PENALTY))))


def _folds(arm: Ints) -> list[Mask]:
    """The entries that each fold holds out. Each arm is dealt round the folds in turn, so every fit has both."""
    place_in_arm = np.where(arm == Arm.EXPOSED, np.cumsum(arm == Arm.EXPOSED), np.cumsum(arm != Arm.EXPOSED)) - 1
    # A small arm says most about the fit, so no fold is spared until enough of it has been held out.
    smaller_arm = int(np.bincount(arm).min())
    used = min(math.ceil(_FOLDS * _ENOUGH_HELD_OUT / (2 * smaller_arm)), _FOLDS, len(arm) - smaller_arm)
    return [place_in_arm % _FOLDS == fold for fold in range(used)]


def _cross_validated(features: sparse.csr_array, arm: Ints) -> float:
    """The power of two whose fits best predict the arms of held-out entries, by log likelihood (Stone 1974).

    The search doubles or halves the penalty for as long as that helps. The entries are in a random order that is the
    same on every engine, so the folds need no seed.
    """
    greatest = _penalty_with_no_terms(features, arm)
    if np.bincount(arm).min() == 1:
        return greatest
    folds = _folds(arm)

    @cache
    def loss(penalty: float) -> float:
        total = 0.0
        for held_out in folds:
            coefficients, intercept = fit_lasso(features[~held_out], arm[~held_out], penalty)
            logits = features[held_out] @ coefficients + intercept
            total += float(np.sum(np.logaddexp(0, logits) - arm[held_out] * logits))
        return total

    # Near the greatest, the folds may all have no terms, and a search from there would find no slope to follow.
    best = max(min(_FIRST_PENALTY, greatest / 4), _LEAST_PENALTY)
    for factor in (2, 0.5):
        start = best
        while _LEAST_PENALTY <= best * factor <= greatest and loss(best * factor) < loss(best):
            best *= factor
        if best != start:
            break
    return best


def _fit(training: sparse.csr_array, arm: Ints, penalty: Penalty) -> Score:
    common = np.flatnonzero(training.sum(axis=0) >= max(_FEWEST_WITH_FEATURE, len(arm) / 1000))
    if not len(common) or arm.min() == arm.max():
        return Score(columns=common[:0], coefficients=np.zeros(0), intercept=0.0, penalty=None)
    training = training[:, common]
    if penalty == "cross_validation":
        penalty = _cross_validated(training, arm)
    coefficients, intercept = fit_lasso(training, arm, penalty)
    return Score(columns=common, coefficients=coefficients, intercept=intercept, penalty=penalty)


def fit_score(features: sparse.csr_array, arm: Ints, known: Mask, penalty: Penalty) -> Score:
    """The model of the `known` entries.

    Each risk window of an analysis, and each table that follows it, asks for the same models again. So the latest are
    kept, by a digest of all that they were fitted to.
    """
    # Members are in random order, so the first are a fair sample.
    sample = np.flatnonzero(known)[:_MOST_TO_FIT]
    training = features[sample]
    digest = hashlib.sha256(repr((training.shape, penalty)).encode())
    for values in (training.indptr, training.indices, training.data, arm[sample]):
        digest.update(values.data)
    key = digest.digest()
    score = _fitted.get(key) or _fit(training, arm[sample], penalty)
    if len(_fitted) >= _MOST_KEPT:
        _fitted.clear()
    _fitted[key] = score
    return score
