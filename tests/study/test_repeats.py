"""An illness that is recorded twice is no more evidence than one that is recorded once."""

import numpy as np
import polars as pl
import pytest
from pytest import approx

from cdm_surveil import export_study, pool_network, run_study
from cdm_surveil.stats.likelihood import repeats
from tests.support.truth import CONTROLS, ONE_LOOK, after, dosed, holds_alpha, interest, live
from validation.cdm import DAYS, Cdm, Records, protocol, scattered

PEOPLE, TWO_YEARS = 40_000, range(-DAYS, DAYS)
ONCE, TWICE = 1, 2
DESIGNS = {
    "historical": {"design": "historical_comparator"},
    "estimated": {"design": "historical_comparator", "baseline": "estimated"},
    "unexposed": {"design": "historical_comparator", "background": "concurrent"},
    "sccs": {"design": "sccs"},
    "adjusted": {"design": "sccs", "adjust": "season"},
    "scri": {"design": "scri", "control": [29, 56]},
    "concurrent": {"design": "concurrent_comparator", "control": [29, 56]},
    "crossover": {"design": "case_crossover", "control": [29, 56]},
}


def recorded_twice(records):
    """Each illness on two days running."""
    person, concept, day = records
    return Records(np.tile(person, 2), np.tile(concept, 2), np.append(day, day + 1))


def site(rng, folder, nulls, harms):
    doses = dosed(rng.integers(0, DAYS, PEOPLE // 2))
    events = [
        scattered(rng, PEOPLE, CONTROLS, 3_000, TWO_YEARS),
        recorded_twice(scattered(rng, PEOPLE, [*nulls, *harms], 600, TWO_YEARS)),
        recorded_twice(after(rng, doses, harms, 40)),
    ]
    # The others had a dose the year before, so that no month of the drug table looks lost.
    every_dose = dosed(np.append(doses.day, rng.integers(-DAYS, 0, PEOPLE // 2)))
    return Cdm(PEOPLE, every_dose, events).write(folder)


def test_the_design_effect_is_the_variance_of_a_clustered_count():
    rng = np.random.default_rng(0)
    records = rng.integers(1, 5, 2_000)
    person = np.repeat(np.arange(2_000), records)
    exposed = rng.random((4_000, 2_000)) < 0.3
    chances = np.full(len(person), 0.3)
    truth = (exposed @ records).var() / (len(person) * 0.3 * 0.7)
    assert repeats.of_totals(person) == approx(truth, rel=0.07)
    assert repeats.of_residuals(person, exposed[0, person], chances) == approx(truth, rel=0.07)
    # Events that fall where they will are independent, however many a person has.
    assert repeats.of_residuals(person, rng.random(len(person)) < 0.3, chances) == approx(1, abs=0.1)


@pytest.mark.parametrize("events", range(6))
def test_one_persons_records_are_one_piece_of_evidence(events):
    person, exposed = np.zeros(events, int), np.ones(events, bool)
    assert repeats.of_totals(person) == repeats.of_residuals(person, exposed, np.full(events, 0.1)) == max(events, 1)
    assert repeats.of_residuals(np.arange(events), exposed, np.full(events, 0.1)) == 1


@pytest.fixture(scope="module")
def once_and_twice(tmp_path_factory):
    rng = np.random.default_rng(0)
    illnesses = scattered(rng, PEOPLE, [ONCE], 4_000, TWO_YEARS)
    again = recorded_twice(illnesses)._replace(concept=TWICE)
    events = [scattered(rng, PEOPLE, CONTROLS[:6], 3_000, TWO_YEARS), illnesses, again]
    db = Cdm(PEOPLE, dosed(rng.integers(0, 300, PEOPLE // 2)), events).write(tmp_path_factory.mktemp("twice") / "cdm")
    return run_study(protocol(DESIGNS, [ONCE, TWICE], CONTROLS[:6], every_record=True, **ONE_LOOK), db, jobs=1)


@pytest.mark.slow
@pytest.mark.parametrize("analysis", DESIGNS)
def test_a_second_record_does_not_narrow_the_interval(once_and_twice, analysis):
    rows = interest(once_and_twice, analysis=analysis).sort("outcome")
    once, twice = rows["log_ci_high"] - rows["log_ci_low"]
    # Taken as independent, the records would make it 0.71 times as wide.
    assert twice == approx(once, rel=0.07)
    checks = once_and_twice.diagnostics.filter(analysis=analysis, diagnostic="repeat_events").sort("outcome")
    assert checks["status"].to_list() == ["PASS", "FAIL"]
    assert checks["value"].to_list() == approx([1, 2], abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("analysis", ["historical", "sccs"])
def test_live_alerts_on_repeat_records_are_those_of_hindsight(analysis, tmp_path):
    db = site(np.random.default_rng(1), tmp_path / "cdm", range(1, 21), range(21, 26))
    study = protocol({"a": DESIGNS[analysis]}, range(1, 26), CONTROLS, every_record=True, looks={"every": "3 months"})
    columns = "outcome", "look", "alert", "alert_threshold"
    hindsight = run_study(study, db, jobs=1).estimates.select(columns).sort(columns)
    assert live(study, db, tmp_path / "live")[-1].results.estimates.select(columns).sort(columns).equals(hindsight)
    assert hindsight.filter(pl.col("outcome").cast(int).is_between(21, 25), look=4)["alert"].all()


@pytest.mark.long
@pytest.mark.parametrize("analysis", ["historical", "estimated", "sccs"])
def test_a_pool_of_sites_with_repeat_records_holds_alpha(analysis, tmp_path):
    rng, nulls, harms = np.random.default_rng(2), range(1, 101), range(101, 106)
    study = protocol({"a": DESIGNS[analysis]}, [*nulls, *harms], CONTROLS, every_record=True, **ONE_LOOK)
    zips = [tmp_path / f"{name}.zip" for name in "ab"]
    for path in zips:
        export_study(run_study(study, site(rng, path.with_suffix(""), nulls, harms), jobs=1), path)
    rows = interest(pool_network(zips, controls="none", jobs=1))
    is_null = pl.col("outcome").cast(int) <= nulls[-1]
    assert holds_alpha(rows.filter(is_null)["alert"]) and rows.filter(~is_null)["alert"].all()
    misses = rows.filter(is_null).select(miss=(pl.col("log_ci_low") > 0) | (pl.col("log_ci_high") < 0))
    assert holds_alpha(misses["miss"])


def pooled_and_whole(folder, study, doses, events):
    """The outcome's row in a pool of the odd and the even people, and in one database of them all."""

    def run(name, people):
        def own(records):
            person, concept, day = (column[np.isin(records.person, people)] for column in np.broadcast_arrays(*records))
            return Records(np.searchsorted(people, person), concept, day)

        return run_study(study, Cdm(len(people), own(doses), [*map(own, events)]).write(folder / name), jobs=1)

    for half in (0, 1):
        export_study(run(f"site{half}", np.arange(half, PEOPLE, 2)), folder / f"{half}.zip")
    pool = pool_network([folder / "0.zip", folder / "1.zip"], controls="none", jobs=1)
    return [interest(results).row(0, named=True) for results in (pool, run("all", np.arange(PEOPLE)))]


@pytest.mark.slow
@pytest.mark.parametrize("analysis", ["historical", "estimated", "sccs"])
def test_a_pool_of_repeat_records_is_as_one_database(analysis, tmp_path):
    rng = np.random.default_rng(3)
    doses = dosed(rng.integers(0, DAYS, PEOPLE))
    illnesses = [scattered(rng, PEOPLE, [ONCE], 80, TWO_YEARS), after(rng, doses, [ONCE], 20)]
    events = [scattered(rng, PEOPLE, CONTROLS[:10], 3_000, TWO_YEARS), *map(recorded_twice, illnesses)]
    study = protocol({"a": DESIGNS[analysis]}, [ONCE], CONTROLS[:10], every_record=True, **ONE_LOOK)
    pool, whole = pooled_and_whole(tmp_path, study, doses, events)
    assert pool["alert"] and whole["alert"] and pool["observed"] == whole["observed"]
    assert pool["alert_threshold"] == approx(whole["alert_threshold"], abs=2)
    assert pool["log_ci_low"] == approx(whole["log_ci_low"], abs=0.1)


@pytest.mark.slow
def test_a_pool_counts_the_events_of_a_site_with_an_empty_history(tmp_path):
    rng = np.random.default_rng(4)
    doses = dosed(rng.integers(0, 300, PEOPLE))
    even = Records(doses.person[::2], day=doses.day[::2])
    events = [
        scattered(rng, PEOPLE, CONTROLS[:10], 3_000, TWO_YEARS),
        scattered(rng, np.arange(1, PEOPLE, 2), [ONCE], 30, TWO_YEARS),
        after(rng, even, [ONCE], 40),
    ]
    study = protocol({"a": DESIGNS["historical"]}, [ONCE], CONTROLS[:10], **ONE_LOOK)
    pool, whole = pooled_and_whole(tmp_path, study, doses, events)
    assert pool["alert"] and pool["observed"] == whole["observed"]
    assert pool["log_rr"] == approx(whole["log_rr"], abs=0.01)


def test_survivors_repeat_records_do_not_hide_a_harm_that_kills(tmp_path):
    rng = np.random.default_rng(5)
    doses = dosed(rng.integers(0, 200, 5_000))
    died = np.append(doses.day[:60] + 5, np.full(4_940, np.nan))
    ill = np.arange(100, 140)
    survivors = recorded_twice(recorded_twice(Records(ill, ill * 0 + ONCE, doses.day[ill] + np.tile([5, 35], 20))))
    survivors = Records(*map(np.append, survivors, survivors._replace(day=survivors.day + 3)))
    events = [Records(np.arange(60), ONCE, died[:60]), survivors]
    db = Cdm(5_000, doses, events, died=died).write(tmp_path / "cdm")
    results = run_study(protocol({"a": DESIGNS["scri"]}, [ONCE], [], every_record=True, **ONE_LOOK), db, jobs=1)
    # 20 survivors have 6 days of records on each side, and the 60 who died have one each on risk days.
    assert interest(results).select("observed", "comparison_events").row(0) == (180, 120)
    assert results.diagnostics.filter(diagnostic="mostly_fatal")["value"].to_list() == [0.75]


def test_no_record_on_risk_days_is_weighed_as_no_illness(tmp_path):
    people = np.arange(26)
    illnesses = Records(people, people * 0 + ONCE, np.tile([-200, 200], 13))
    db = Cdm(1_000, dosed(np.zeros(1_000, int)), [recorded_twice(illnesses)]).write(tmp_path / "cdm")
    results = run_study(protocol({"a": DESIGNS["historical"]}, [ONCE], [], every_record=True, **ONE_LOOK), db, jobs=1)
    expected_illnesses = 13 * 28 / DAYS
    assert np.exp(interest(results)["log_ci_high"].item()) == approx(1.92 / expected_illnesses, rel=0.01)


@pytest.mark.slow
def test_the_excess_is_as_uncertain_as_the_illnesses_behind_its_records(tmp_path):
    rng = np.random.default_rng(6)
    doses = dosed(rng.integers(0, 300, PEOPLE))
    harm = after(rng, doses, [ONCE], 200, last=27)
    events = [scattered(rng, PEOPLE, [ONCE, TWICE], 20), harm, recorded_twice(harm)._replace(concept=TWICE)]
    study = protocol({"a": DESIGNS["sccs"]}, [ONCE, TWICE], [], every_record=True, **ONE_LOOK)
    rows = interest(run_study(study, Cdm(PEOPLE, doses, events).write(tmp_path / "cdm"), jobs=1)).sort("outcome")
    once, twice = rows["excess_high"] - rows["excess_low"]
    assert twice == approx(2 * once, rel=0.05)
