import math

import numpy as np
import pytest
from pytest import approx

from cdm_surveil.stats import NormalBias, Profile, correct_bias
from cdm_surveil.stats.bias.misclassification import Reviewed, true_profile, undiluted, with_moves

NONE = Reviewed(0, 0)


def same(one, other):
    return (one.mle, *one.interval()) == approx((other.mle, *other.interval()), abs=2e-3)


@pytest.mark.parametrize("risk", [(0, 3), (1, 1), (2, 5), (3000, 5000)])
@pytest.mark.parametrize("comparison", [(0, 2), (4, 4), (700, 9000)])
def test_a_whole_review_gives_the_likelihood_of_the_confirmed_events(risk, comparison):
    risk, comparison = Reviewed(*risk), Reviewed(*comparison)
    found = true_profile(Profile.binomial(risk.reviewed, comparison.reviewed, 3), risk, comparison)
    if risk.confirmed + comparison.confirmed:
        assert same(found, Profile.binomial(risk.confirmed, comparison.confirmed, 3))
    else:
        assert not found.informative
    assert same(true_profile(Profile.poisson(risk.reviewed, 2.5), risk, NONE), Profile.poisson(risk.confirmed, 2.5))


def test_false_records_at_a_steady_rate_dilute_an_effect_and_make_none():
    known = Reviewed(500_000, 1_000_000)
    assert math.exp(true_profile(Profile.poisson(3000, 1000), NONE, known).mle) == approx(5, rel=1e-3)
    assert true_profile(Profile.poisson(400, 1000), NONE, known).mle == -math.inf
    only_bias = correct_bias(Profile.poisson(15_000, 10_000), NormalBias(math.log(1.5), 0.1))
    # A bias of 10% is one of 20% in the half of the records that are true.
    assert np.exp(undiluted(only_bias, known)) == approx([1, 1 - 2 * 0.178, 1 + 2 * 0.217], abs=0.01)


@pytest.mark.long
@pytest.mark.parametrize("expected", [3, 40, 3000])
@pytest.mark.parametrize("source", ["a partial review", "a validation study"])
def test_the_interval_covers_the_true_rate_ratio(source, expected):
    """True events are tripled on risk days. False records come at one rate, and are 30% of comparison time's."""
    generator, covered, naive = np.random.default_rng(expected), [], []
    for _ in range(300):
        true, false = generator.poisson(
            [[0.7 * 3 * expected, 0.7 * 4 * expected], [0.3 * expected, 0.3 * 4 * expected]]
        )
        sizes = np.minimum((true + false + 1) // 2, 50)
        reviews = [
            Reviewed(int(c), int(n)) for c, n in zip(generator.hypergeometric(true, false, sizes), sizes, strict=True)
        ]
        if source == "a validation study":
            reviews = [NONE, Reviewed(int(generator.binomial(50, 0.7)), 50)]
        recorded = Profile.binomial(*(true + false), 4)
        for hits, profile in ((covered, true_profile(recorded, *reviews)), (naive, recorded)):
            low, high = profile.interval()
            hits.append(low < math.log(3) < high)
    print(source, expected, np.mean(covered), np.mean(naive))
    assert np.mean(covered) == approx(0.95, abs=3 * math.sqrt(0.95 * 0.05 / 300))
    assert expected < 3000 or np.mean(naive) < 0.05


@pytest.mark.long
@pytest.mark.parametrize("size", [5, 500])
def test_the_interval_covers_the_truth_where_onset_dates_move_a_sample(size):
    """By where events are recorded, and then by where they belong. Risk days are a fifth, at twice the rate."""
    means = size * np.array([[1.6, 1.0, 0, 0.3], [0.4, 3.0, 0, 1.2], [0, 0, 0, 0]])
    generator, covered = np.random.default_rng(size), []
    for _ in range(300):
        cells = generator.poisson(means)
        events, fates = cells.sum(axis=1).astype(float), generator.binomial(cells, 0.4).astype(float)
        _, low, high = with_moves(Profile.binomial(*events[:2], 4), events, fates, None, False)
        covered.append(low < math.log(2) < high)
    print("moves", size, np.mean(covered))
    assert np.mean(covered) == approx(0.95, abs=3 * math.sqrt(0.95 * 0.05 / 300))
