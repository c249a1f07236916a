"""The propensity model: a lasso logistic regression of the arm on indicators."""

import warnings
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from ...stats.kernels import Floats, Ints, Mask

_MOST_TO_FIT = 100_000
_FEWEST_WITH_FEATURE = 5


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


def fit_score(
    features: sparse.csr_array, arm: Ints, known: Mask, penalty: float | Literal["cross_validation"]
) -> Score:
    """The model of the `known` entries."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import LogisticRegression

    assert not isinstance(penalty, str)
    # Members are in random order, so the first are a fair sample.
    sample = np.flatnonzero(known)[:_MOST_TO_FIT]
    training = features[sample]
    common = np.flatnonzero(training.sum(axis=0) >= max(_FEWEST_WITH_FEATURE, len(sample) / 1000))
    if not len(common) or arm[sample].min() == arm[sample].max():
        return Score(columns=common[:0], coefficients=np.zeros(0), intercept=0.0, penalty=None)
    # liblinear takes 32-bit indices alone.
    training = sparse.csr_matrix(training[:, common])
    training.indices = training.indices.astype(np.int32)
    training.indptr = training.indptr.astype(np.int32)
    model = LogisticRegression(
        l1_ratio=1, C=1 / penalty, solver="liblinear", intercept_scaling=10, tol=1e-3, random_state=0
    )
    with warnings.catch_warnings():
        # An unfinished fit is still a score; the balance diagnostic judges it.
        warnings.simplefilter("ignore", ConvergenceWarning)
        model.fit(training, arm[sample])
    return Score(columns=common, coefficients=model.coef_[0], intercept=float(model.intercept_[0]), penalty=penalty)
