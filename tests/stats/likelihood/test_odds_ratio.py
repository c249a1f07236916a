import math

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from cdm_surveil.stats.likelihood.odds_ratio import mantel_haenszel


def test_the_common_odds_ratio():
    one, other = np.array([[30, 70], [10, 5]]), np.array([[200, 900], [50, 60]])
    ratio = mantel_haenszel(one, other)
    assert ratio.estimate == approx((30 * 900 / 1200 + 10 * 60 / 125) / (70 * 200 / 1200 + 5 * 50 / 125))
    exact = stats.contingency.odds_ratio([one[0], other[0]]).confidence_interval()
    assert mantel_haenszel(one[:1], other[:1])[1:] == approx(tuple(exact), rel=0.04)
    assert mantel_haenszel(np.array([[0, 5]]), np.array([[0, 50]])) is None
    assert mantel_haenszel(np.array([[4, 0]]), np.array([[2, 50]]))[::2] == (math.inf, math.inf)


@pytest.mark.parametrize("cases", [1, 3, 30, 3000])
def test_its_interval_covers_with_few_cases_and_many(cases):
    rng, shares = np.random.default_rng(cases), np.array([0.02, 0.3, 0.6])
    covered = []
    for _ in range(1000):
        sizes = rng.multinomial(cases, [0.6, 0.3, 0.1]), np.array([300, 20, 5])
        tables = [np.column_stack([k := rng.binomial(n, shares), n - k]) for n in sizes]
        ratio = mantel_haenszel(*tables)
        covered.append(ratio is None or ratio.low <= 1 <= ratio.high)
    assert np.mean(covered) > 0.94
