"""Each way in which a pair could not have raised an alert, through whole runs. Most hide a large harm."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from cdm_surveil import export_study, load_results, pool_network, run_study
from cdm_surveil.results.masking import mask
from cdm_surveil.results.unwatched import count_in_words
from tests.support.truth import dosed, live
from validation.cdm import DAYS, Cdm, Records, on_day, protocol, scattered

PEOPLE, CONTROLS = 3_000, range(1000, 1008)
HARM, NO_EFFECT, ONE_EVENT, NO_EVENT = 1, 2, 3, 4
SCCS, HC = {"design": "sccs"}, {"design": "historical_comparator"}
STORED = Path(__file__).parent.parent / "stored"


@pytest.fixture(scope="module")
def db(tmp_path_factory):
    """The harm begins in the second half of the year."""
    rng = np.random.default_rng(0)
    doses = dosed(np.linspace(0, 360, PEOPLE).astype(int))
    harmed = np.arange(2_000, 2_080)
    events = [
        scattered(rng, PEOPLE, [HARM, NO_EFFECT, *CONTROLS], 240, range(-DAYS, DAYS)),
        Records(harmed, HARM, doses.day[harmed] + 3),
        Records([0], ONE_EVENT, 3),
    ]
    return Cdm(PEOPLE, doses, events).write(tmp_path_factory.mktemp("unwatched") / "cdm")


def study(analysis=SCCS, outcomes=(HARM, NO_EFFECT), controls=CONTROLS, **keys):
    return protocol({"a": analysis}, outcomes, controls, looks={"every": "6 months"}, **keys)


def reasons(results):
    return {int(pair.outcome): pair.reason for pair in results.unwatched()}


def test_a_pair_that_was_tested_is_not_listed(db):
    results = run_study(study(outcomes=(HARM, NO_EFFECT, ONE_EVENT, NO_EVENT)), db, jobs=1)
    assert results.alerts()["outcome"].to_list() == [str(HARM)]
    assert reasons(results) == reasons(mask(results)) == {ONE_EVENT: "too_few_events", NO_EVENT: "not_estimable"}
    assert count_in_words(results.unwatched()) == (
        "Unwatched: 2 pairs of exposure and outcome could not have raised an alert at this look (1 with too few "
        "events, 1 not estimable)."
    )
    assert count_in_words([]) == ""
    assert reasons(mask(results, withhold_small=True))[ONE_EVENT] == "withheld"
    lost = results.estimates.filter((pl.col("outcome") != str(NO_EFFECT)) | (pl.col("look") == 1))
    assert reasons(replace(results, tables={"estimates": lost}))[NO_EFFECT] == "not_analysed"


HIDING = {
    "uncalibrated": study(controls=CONTROLS[:4]),
    "no_sequential_test": study(SCCS | {"event_dependent": True}),
    "ended": study(testing={"planned_events": 1}),
    "too_few_events": study(testing={"min_events": 1_000}),
    "blinded": study(diagnostics={"blind": True, "mdrr": 1.01}),
}


@pytest.mark.parametrize("reason", HIDING)
def test_a_harm_that_raises_no_alert_is_listed(db, reason):
    results = run_study(HIDING[reason], db, jobs=1)
    assert results.alerts().is_empty()
    assert reasons(results) == {HARM: reason, NO_EFFECT: reason}


@pytest.mark.slow
@pytest.mark.parametrize("reason", HIDING)
def test_so_it_is_when_live_and_in_a_network(db, reason, tmp_path):
    results = live(HIDING[reason], db, tmp_path / "live")[-1].results
    assert reasons(results) == {HARM: reason, NO_EFFECT: reason}
    export_study(results, tmp_path / "site.zip")
    assert reasons(pool_network([tmp_path / "site.zip"], controls="none", jobs=1)) == reasons(results)


def test_a_blinded_pair_reads_the_same_with_an_alert_or_without(db):
    harm, no_effect = run_study(HIDING["blinded"], db, jobs=1).unwatched()
    assert replace(harm, outcome=no_effect.outcome) == no_effect


def test_a_delayed_start_and_an_outcome_that_is_only_described(db):
    outcomes = [{"id": "1", "concepts": [HARM]}, {"id": "2", "concepts": [NO_EFFECT], "test": False}]
    settings = study(testing={"start_testing": on_day(300)}).as_json() | {"outcomes": outcomes}
    delayed = type(study()).model_validate(settings)
    early = run_study(delayed, db, as_of=on_day(200), jobs=1)
    assert reasons(early) == {HARM: "not_started", NO_EFFECT: "described_only"}
    assert reasons(run_study(delayed, db, jobs=1)) == {NO_EFFECT: "described_only"}


def test_a_look_with_no_alpha_or_too_few_doses(db):
    starved = study(HC, testing={"planned_events": 1e6, "rho": 10})
    assert reasons(run_study(starved, db, as_of=on_day(200), jobs=1)) == {HARM: "no_alpha", NO_EFFECT: "no_alpha"}
    beyond_everyone = study(HC, testing={"min_events": PEOPLE + 1})
    assert reasons(run_study(beyond_everyone, db, jobs=1))[HARM] == "too_few_events"


def test_an_alert_stands_after_testing_has_ended(db):
    ending = protocol(
        {"a": SCCS}, (HARM, NO_EFFECT), CONTROLS, looks={"every": "3 months"}, testing={"planned_events": 45}
    )
    results = run_study(ending, db, jobs=1)
    assert results.alerts()["outcome"].to_list() == [str(HARM)]
    assert reasons(results) == {NO_EFFECT: "ended"}


@pytest.mark.parametrize("kind", ["study", "live", "network"])
@pytest.mark.parametrize("version", [1, 2])
def test_stored_results(version, kind):
    results = load_results(STORED / str(version) / kind)
    listed = {pair.outcome: pair.reason for pair in results.unwatched()}
    assert listed == ({"e": "old_format"} if version == 1 and kind != "live" else {})


def test_a_live_look_from_before_there_were_alerts_is_judged_by_its_maxsprt():
    results = load_results(STORED / "1" / "live")
    quiet = results.estimates.with_columns(alert=pl.lit(False))
    assert replace(results, tables={"estimates": quiet}).unwatched() == []
    unreachable = quiet.with_columns(detectable_rr=pl.lit(np.inf))
    assert [pair.reason for pair in replace(results, tables={"estimates": unreachable}).unwatched()] == ["no_alpha"]


def test_masking_the_doses_does_not_make_a_pair_watched(tmp_path):
    background = scattered(np.random.default_rng(2), np.arange(10, PEOPLE), [HARM], 2_500, range(-DAYS, DAYS))
    db = Cdm(PEOPLE, dosed([20]), [background]).write(tmp_path / "cdm")
    results = run_study(study(HC, [HARM], [], testing={"calibration": "none"}), db, as_of=on_day(181), jobs=1)
    assert reasons(results) == reasons(mask(results)) == {HARM: "too_few_events"}
