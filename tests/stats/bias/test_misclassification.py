import math

import numpy as np
import pytest
from pytest import approx

from cdm_surveil.stats import NormalBias, Profile, correct_bias
from cdm_surveil.stats.bias.misclassification import (
    Reviewed,
    Sample,
    post_stratified,
    true_profile,
    undiluted,
    with_moves,
)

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


def test_strata_are_weighted_by_their_events_and_worth_no_more_than_their_verdicts():
    in_proportion = np.array([[9.0, 1.0], [10.0, 20.0]])
    assert post_stratified(np.array([100.0, 300.0]), in_proportion) == approx([19, 21])
    # All 100 of a stratum are false, and 10 of the other's 900 are read and true.
    true, false = post_stratified(np.array([100.0, 900.0]), np.array([[0.0, 100.0], [10.0, 0.0]]))
    assert true / (true + false) == approx(0.9)
    assert true + false == approx(1 / (0.1**2 / 100 + 0.9**2 / 10))


def samples(*rows):
    """For each kind of time: its events, and then the fates of the reviewed ones."""
    return [Sample(events, np.array(fates, dtype=float)) for events, *fates in rows]


def test_events_that_move_onto_empty_risk_days_count_in_full():
    moved_in = samples((0, 0, 0, 0, 0), (100, 20, 79, 0, 0), (0, 0, 0, 0, 0))
    right = Profile.binomial(20, 80, 12)
    assert with_moves(Profile.binomial(0, 100, 12), moved_in, None) == approx([right.mle, *right.interval()], abs=0.08)


def test_a_validation_study_does_not_dilute_the_moves_of_a_sample():
    reviewed = samples((1000, 1000, 0, 0, 0), (10_000, 100, 900, 0, 0), (0, 0, 0, 0, 0))
    median, _, _ = with_moves(Profile.binomial(1000, 10_000, 10), reviewed, None, validation=Reviewed(9000, 9000))
    assert math.exp(median) == approx(2000 / 900, rel=0.01)


def test_with_moves_too_bias_is_taken_out_before_false_records_are():
    reviewed = samples((15_000, 0, 0, 0, 0), (100_000, 0, 49_999, 1, 50_000), (0, 0, 0, 0, 0))
    bias = correct_bias(Profile.normal(math.log(1.5), 0.01), None)
    limits = with_moves(Profile.binomial(15_000, 100_000, 10), reviewed, bias)
    assert np.exp(limits[::3]) == approx([2, 1], abs=0.01)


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
        _, low, high = with_moves(Profile.binomial(*events[:2], 4), list(map(Sample, events, fates)), None)
        covered.append(low < math.log(2) < high)
    print("moves", size, np.mean(covered))
    assert np.mean(covered) == approx(0.95, abs=3 * math.sqrt(0.95 * 0.05 / 300))
