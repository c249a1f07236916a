"""The lasso against LIBLINEAR, whose very coefficients a live study's matches depend on."""

import numpy as np
import pytest
from scipy import sparse
from scipy.special import expit

from cdm_surveil.stats.likelihood.lasso import _fisher_yates, fit_lasso

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Liblinear failed to converge")]


def assert_as_liblinear(features, outcome, penalty):
    from sklearn.linear_model import LogisticRegression

    model = LogisticRegression(
        l1_ratio=1, C=1 / penalty, solver="liblinear", intercept_scaling=10, tol=1e-3, random_state=0
    ).fit(features, outcome)
    fit = fit_lasso(sparse.csr_array(features), outcome, penalty)
    assert [*fit.coefficients, fit.intercept] == pytest.approx([*model.coef_[0], *model.intercept_], abs=1e-8)
    assert ((fit.coefficients == 0) == (model.coef_[0] == 0)).all()


def test_indicators_that_are_collinear_repeated_empty_or_decide_the_outcome():
    random = np.random.default_rng(0)
    for rows in np.geomspace(4, 2000, 120).astype(int):
        columns = random.integers(1, 40)
        records = random.random((rows, columns)) < random.random(columns) ** 2
        levels = [np.eye(count)[random.integers(0, count, rows)] for count in (1, 2, 5)]
        features = np.column_stack([records, *levels, records[:, 0], np.zeros(rows)])
        effects = random.normal(size=features.shape[1]) * random.choice([0, 0.3, 1, 50])
        outcome = (random.random(rows) < expit(features @ effects)).astype(np.int64)
        outcome[:2] = 0, 1
        assert_as_liblinear(features, outcome, penalty=random.choice([0.125, 1, 3, 16]))


def test_too_many_terms_for_a_hessian():
    random = np.random.default_rng(1)
    features = (random.random((300, 6000)) < 0.02).astype(float)
    assert_as_liblinear(features, (random.random(300) < 0.4).astype(np.int64), penalty=0.5)


def test_a_draw_that_would_bias_the_shuffle_is_passed_over():
    """2^32 is one more than a multiple of 3, so one draw of a choice among three is refused: 0."""
    order = np.arange(3)
    assert _fisher_yates(order, np.array([0, 2**32 - 1, 0, 0], dtype=np.uint32)) == 4
    assert order.tolist() == [2, 1, 0]
