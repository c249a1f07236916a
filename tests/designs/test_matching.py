"""Matching on the propensity score, at one to one and at a variable ratio."""

import math
from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from pytest import approx

from cdm_surveil import monitor_study, run_study
from cdm_surveil.designs.cohorts.propensity import LEFT_OUT, match
from tests.support.cdm import OTHER_VACCINE, START, VACCINE, Person, study, tables
from tests.support.confounded import COX, ILL, Confounded, matched, takers


def slow_match(logits, arm, caliper, max_ratio):
    free = set(np.flatnonzero(arm == 0))
    sets = [LEFT_OUT] * len(arm)
    for _ in range(max_ratio):
        for row in np.flatnonzero(arm == 1):
            nearest = min(free, key=lambda other: abs(logits[other] - logits[row]), default=None)
            if nearest is not None and abs(logits[nearest] - logits[row]) <= caliper:
                sets[row] = row
                sets[nearest] = row
                free.remove(nearest)
    return sets


@pytest.mark.parametrize("max_ratio", [1, 3, 100])
@pytest.mark.parametrize("share_exposed", [0, 0.05, 0.55, 1])
def test_each_round_gives_everyone_the_nearest_free_comparator_within_the_caliper(share_exposed, max_ratio):
    rng = np.random.default_rng(2)
    arm = (rng.random(200) < share_exposed).astype(int)
    logits = rng.normal(size=200) + arm
    assert match(logits, arm, 0.1, max_ratio).tolist() == slow_match(logits, arm, 0.1, max_ratio)


def ill_and_well(ill_events, well_events):
    """Each ill exposed person can have one comparator, and each well one four. Events are of each arm."""
    return [
        *takers(40, VACCINE, ill=True, events=ill_events[0]),
        *takers(40, OTHER_VACCINE, ill=True, events=ill_events[1]),
        *takers(20, VACCINE, ill=False, events=well_events[0]),
        *takers(80, OTHER_VACCINE, ill=False, events=well_events[1]),
    ]


@pytest.mark.slow
def test_sets_of_each_size_are_compared_apart_and_weighted_to_the_exposed(load_into):
    people = ill_and_well(ill_events=(20, 20), well_events=(2, 8))
    results = run_study(study(COX | matched(100)), **load_into("duckdb", tables(people)))
    row = results.estimates.row(0, named=True)
    assert (row["observed"], row["expected"], row["log_rr"]) == approx((22, 40 / 2 + 10 / 5, 0), abs=1e-6)
    assert dict(results["cohort_sizes"].select("arm", "compared").rows()) == {"exposed": 60, "comparator": 120}
    assert results["balance"]["after"].abs().max() == approx(0, abs=1e-9)
    assert results["balance"]["before"].abs().max() > 0.5
    assert results["survival"].filter(day=10)["risk"].to_list() == approx([22 / 60, 22 / 60])


@pytest.mark.parametrize("events", [0, 1, 2, 5])
def test_a_few_events_count_for_more_against_more_comparators(events, load_into):
    people = ill_and_well(ill_events=(0, 0), well_events=(events, 0))
    protocol = study(COX | matched(1), COX | matched(2), COX | matched(4), testing={"calibration": "none"})
    estimates = run_study(protocol, **load_into("duckdb", tables(people))).estimates
    assert estimates["observed"].to_list() == [events] * 3
    assert estimates["expected"].to_list() == approx([events / 2, events / 3, events / 5])
    # With one look, the alert is the exact binomial test.
    assert estimates["would_alert"].fill_null(False).to_list() == [size**-events <= 0.05 for size in (2, 3, 5)]


def test_a_set_keeps_to_one_level_of_the_strata(load_into):
    people = [
        *takers(10, VACCINE, ill=True, events=3),
        *takers(20, OTHER_VACCINE, ill=True),
        *takers(10, VACCINE, ill=False, events=2),
        *takers(30, OTHER_VACCINE, ill=False),
    ]
    # So large a penalty gives everyone the same score.
    settings = {"adjust": "propensity", "propensity": {"max_ratio": 5, "penalty": 1e6}}
    protocol = study(COX | settings | {"strata": [{"id": "ill", "concepts": [ILL], "days": 365}]})
    estimates = run_study(protocol, **load_into("duckdb", tables(people))).estimates
    assert estimates["expected"].item() == approx(3 / 3 + 2 / 4)


def test_a_set_keeps_to_one_month_of_a_sampled_comparator(load_into):
    """The ill are dosed in January and the well in February. Across months, each would be compared with the other."""
    people = []
    for ill, day, visit in ((True, 10, 10), (False, 40, 40)):
        people += takers(40 if ill else 20, VACCINE, ill=ill, day=day)
        for is_ill in (True, False):
            records = [("condition", ILL, -5)] * is_ill
            people += [Person(visits=[(9202, visit, visit)], records=records)] * (40 if is_ill else 100)
    protocol = study(COX | matched(10, comparator="visit", ratio=10))
    results = run_study(protocol, **load_into("duckdb", tables(people)))
    assert dict(results["cohort_sizes"].select("arm", "compared").rows()) == {"exposed": 60, "comparator": 140}
    assert results["balance"].filter(covariate=f"Concept ({ILL})")["after"].item() == approx(0, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("sampled", [False, True])
def test_strong_confounding_stays_removed_and_a_harm_is_found(sampled, load_into):
    world = Confounded(people=6000, ratios=(1,) * 10 + (3,), rate=0.04, frail_first=sampled)
    keys = {"comparator": "random_day", "ratio": 8} if sampled else {}
    protocol = world.protocol({"crude": keys, "one": matched(1, **keys), "many": matched(100, **keys)})
    results = run_study(protocol, **load_into("parquet", world.frames(np.random.default_rng(0))), jobs=1)
    crude, one, many = (results.latest().filter(analysis=name) for name in ("crude", "one", "many"))
    assert crude["log_rr"][:-1].mean() > 0.6
    standard_error = many["information"][:-1].sum() ** -0.5
    assert many["log_rr"][:-1].mean() == approx(0, abs=3 * standard_error)
    assert many["information"].sum() > 1.1 * one["information"].sum()
    assert many["would_alert"][-1]
    assert many["log_rr"][-1] == approx(math.log(3), abs=3 * many["information"][-1] ** -0.5)


@pytest.mark.slow
def test_a_live_look_makes_the_matches_of_hindsight(load_into, tmp_path):
    world = Confounded(people=1500, ratios=(3,), rate=0.05, frail_first=True)
    protocol = world.protocol({"many": matched(5, comparator="random_day", ratio=4)})
    db = load_into("parquet", world.frames(np.random.default_rng(0)))
    for day in (89, 149):
        live = monitor_study(protocol, **db, out=tmp_path / "live", as_of=START + timedelta(day), jobs=1).results
    columns = pl.col("look", "doses", "observed", "expected", "log_rr", "alert")
    assert_frame_equal(live.estimates.select(columns), run_study(protocol, **db, jobs=1).estimates.select(columns))
