"""Counts whose events each have their own null chance, against sums over every way the events could fall."""

import math
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import stats
from scipy.special import expit, logit, logsumexp

from cdm_surveil.stats import NormalBias, Profile, binomial_boundary
from cdm_surveil.stats.bias.bayes import bias_table
from cdm_surveil.stats.likelihood.profile import even_profile
from cdm_surveil.stats.sequential.boundary import BoundarySearch
from cdm_surveil.stats.sequential.exposed_count import MOST_OWN_CHANCES, ExposedCount, LookSize
from cdm_surveil.stats.sequential.schedule import Schedule
from cdm_surveil.stats.sequential.spending import spend

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
BIASES = [NormalBias(0, 0), NormalBias(0.3, 0.4), NormalBias(-0.8, 0.1)]


def size(chances):
    return LookSize(len(chances), float(np.sum(chances * (1 - chances))))


def counted(observed, chances, margin=1.0):
    return ExposedCount(Profile.conditional(observed, chances), observed, size(chances), margin, chances)


def tilted(chances, bias, margin=1.0):
    """Each event's chance at each node of the bias."""
    return expit(logit(chances) + math.log(margin) + (bias.mean + bias.sd * NODES)[:, None])


def chance_of_a_signal(chances, events, counts, bias, margin=1.0):
    exposed = np.array(list(product((0, 1), repeat=len(chances))))
    signals = (exposed.cumsum(axis=1)[:, np.array(events) - 1] >= [count or math.inf for count in counts]).any(axis=1)
    by_node = [np.where(exposed[signals], p, 1 - p).prod(axis=1).sum() for p in tilted(chances, bias, margin)]
    return np.average(by_node, weights=WEIGHTS)


def upper_tails(chances, bias):
    """P(count >= k) for each k, by convolution."""
    masses = np.zeros((len(NODES), len(chances) + 1))
    masses[:, 0] = 1
    for p in tilted(chances, bias).T[:, :, None]:
        masses = masses * (1 - p) + np.roll(masses, 1, axis=1) * p
    return np.average(masses, axis=0, weights=WEIGHTS)[::-1].cumsum()[::-1]


@pytest.mark.parametrize("bias", BIASES, ids=str)
@pytest.mark.parametrize("margin", [1, 1.5])
def test_spending_takes_all_that_it_may_with_each_events_own_chance(bias, margin):
    chances, events, targets = np.random.default_rng(1).beta(1, 4, 12), [1, 4, 4, 9, 12], [0.01, 0.02, 0.03, 0.04, 0.05]
    count = counted(3, chances, margin)
    schedule = count.schedule([size(chances[:n]) for n in events[:-1]])
    assert schedule.sizes.tolist() == events
    boundary = spend(schedule, targets, 1, count.null_table(bias), above_expected=False)
    assert boundary.counts[-1] is not None
    for look, least in enumerate(boundary.counts):
        earlier, looks = boundary.counts[:look], events[: look + 1]
        assert chance_of_a_signal(chances, looks, [*earlier, least], bias, margin) == approx(
            boundary.spent[look], abs=1e-6
        )
        fewer = (least or events[look] + 1) - 1
        assert boundary.spent[look] <= targets[look]
        assert fewer == 0 or chance_of_a_signal(chances, looks, [*earlier, fewer], bias, margin) > targets[look]


@pytest.mark.parametrize("bias", BIASES[:2], ids=str)
def test_a_flat_boundary_attains_its_alpha_with_each_events_own_chance(bias):
    chances, events = np.random.default_rng(2).beta(1, 3, 12), [2, 5, 12]
    count = counted(3, chances)
    search = BoundarySearch(count.schedule([size(chances[:n]) for n in events[:-1]]), 0.05, 1)
    boundary = search.solve(count.null_table(bias))
    assert (
        0.01 < boundary.attained_alpha == approx(chance_of_a_signal(chances, events, boundary.counts, bias), abs=1e-6)
    )
    assert boundary.attained_alpha <= 0.05 and search.count_at(boundary, count.as_look) == boundary.counts[-1]


def test_large_looks_with_chances_of_their_own_agree_with_a_simulation():
    increments, z, rng = np.array([200, 5, 300]), np.array([9.0, 1.0, 3.0]), np.random.default_rng(3)
    boundary = binomial_boundary(increments, z, bias=NormalBias(0.1, 0.1))
    rr = np.exp(rng.normal(0.1, 0.1, (400_000, 1)))
    signals = (rng.binomial(increments, rr / (rr + z)).cumsum(axis=1) >= boundary.counts).any(axis=1)
    assert signals.mean() == approx(boundary.attained_alpha, abs=3 * math.sqrt(0.05 / 400_000))


@pytest.mark.parametrize("bias", BIASES, ids=str)
@pytest.mark.parametrize("shape", [(2, 20), (0.3, 0.6)], ids=["alike", "very unequal"])
def test_many_events_at_their_mean_chance_hold_alpha_under_any_bias(bias, shape):
    chances = np.random.default_rng(4).beta(*shape, 3 * MOST_OWN_CHANCES).clip(1e-4, 1 - 1e-4)
    count = counted(round(chances.sum()), chances)
    stand_in = spend(count.schedule([]), [0.05], 1, count.null_table(bias), above_expected=False).counts[0]
    least = count.threshold(stand_in, min_events=1)
    assert 0.025 < upper_tails(chances, bias)[least] <= 0.05


@pytest.mark.parametrize("bias", BIASES, ids=str)
@pytest.mark.parametrize(("events", "share", "tied"), [(250, 0.5, 0.8), (250, 0.2, 0.7), (3_000, 0.4, 0.9)])
def test_an_adjusted_count_spends_its_alpha_and_no_more(bias, events, share, tied):
    """Given a month's total, the count is hypergeometric: far narrower than its events' chances say."""
    marked, drawn, grid = round(events * share), round(events * tied), np.linspace(-4, 4, 801)
    counts = np.arange(max(0, drawn + marked - events), min(marked, drawn) + 1)
    at_null = stats.hypergeom.logpmf(counts, events, marked, drawn)

    def log_masses(betas):
        tilts = at_null + np.outer(betas, counts)
        return tilts - logsumexp(tilts, axis=1, keepdims=True)

    observed = round(drawn * share)
    profile = Profile.from_grid(grid, log_masses(grid)[:, observed - counts[0]])
    chances = np.full(drawn, share)
    count = ExposedCount(profile, observed, size(chances), chances=chances, adjusted=True)
    stand_in = spend(count.schedule([]), [0.05], 1, count.null_table(bias), above_expected=False).counts[0]
    masses = np.average(np.exp(log_masses(bias.mean + bias.sd * NODES)), axis=0, weights=WEIGHTS)
    best = counts[np.cumsum(masses[::-1])[::-1] <= 0.05][0]
    assert count.threshold(stand_in, min_events=1) - best in (0, 1)


def test_a_look_is_placed_by_its_information_where_its_events_were_known_early():
    # A history of 100 events is there from the first look, but a quarter of the risk time holds a quarter of the news.
    chances, repeats = np.array([0.04]), np.array([104.0])
    count = ExposedCount(Profile.binomial(4, 100, 24), 4, LookSize(104, 104 * 0.04 * 0.96), 1.0, chances, repeats)
    assert count.schedule([LookSize(101, 101 * 0.01 * 0.99)]).sizes.tolist() == [26, 104]


def test_the_llr_of_a_count_is_that_of_its_likelihood():
    chances = np.array([0.1, 0.2, 0.6])
    assert [counted(1, chances).llr_of(k) for k in range(4)] == approx(
        [Profile.conditional(k, chances).llr for k in range(4)]
    )


@pytest.mark.parametrize(("observed", "events"), [(0, 5), (1, 1), (3, 5), (40, 200), (0, math.inf), (2_100, math.inf)])
@pytest.mark.parametrize("margin", [0.25, 1.0, 1.5])
def test_an_even_count_needs_no_list_of_its_chances(observed, events, margin):
    bias, chances = NormalBias(0.1, 0.2), None if events == math.inf else np.full(events, 0.2)
    mean = observed + 0.5 if chances is None else 0.2 * events
    even = LookSize(events, mean * (1 - mean / events))
    profile = Profile.poisson(observed, mean) if chances is None else Profile.conditional(observed, chances)
    quick = ExposedCount(even_profile(observed, mean, events), observed, even, margin)
    plain = ExposedCount(profile, observed, even, margin, chances)
    assert even == approx((math.inf, mean) if chances is None else size(chances))
    assert (quick.llr, *quick.as_look) == approx((plain.llr, *plain.as_look), abs=1e-9)
    assert quick.detectable_rr(1, bias) == approx(plain.detectable_rr(1, bias))


@given(
    st.lists(st.integers(0, 12), min_size=1, max_size=5).filter(any),
    st.sampled_from([0.01, 0.3, 1.0, 40.0]),
    st.sampled_from([None, [3.0], [0.5, 2, 2, 7, 1]]),
    st.sampled_from(BIASES),
    st.sampled_from([1, 3]),
)
def test_deciding_without_a_search_agrees_with_the_boundary(increments, scale, z, bias, least):
    added = np.array(increments) * (scale if z is None else math.ceil(scale))
    schedule = Schedule.poisson(added) if z is None else Schedule.binomial(added, z[: len(added)])
    search, table = BoundarySearch(schedule, 0.05, least), bias_table(bias)
    boundary = search.solve(table)
    # A look's own null chances are seldom quite those of the schedule.
    for look in (look * [drift, 1, 1] for look in schedule.looks if look[0] for drift in (1.0, 0.93, 1.1)):
        threshold = search.count_at(boundary, look)
        near = int(min(threshold or look[1], look[1]))
        for observed in {0, 1, *range(max(near - 2, 0), int(min(near + 2, look[1])) + 1)}:
            assert search.is_signal(observed, look, table) == (threshold is not None and observed >= threshold)
