"""Strata and anchors in whole runs: what they remove, how a harm could hide behind them, and beside other options."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from pytest import approx

from cdm_surveil import (
    evaluate_study,
    export_study,
    list_cases,
    load_protocol,
    load_results,
    monitor_study,
    pool_network,
    run_study,
)
from cdm_surveil.protocol import Protocol
from cdm_surveil.report import render
from cdm_surveil.simulate import Effect, Scenario, simulate
from tests.support.cdm import cut_off
from tests.support.designs import rsv_study
from tests.support.truth import ONE_LOOK, after, dosed, holds_alpha, interest, told
from tests.support.two_vaccines import OTHER, add_doses
from validation.cdm import DAYS, VACCINE, Cdm, Records, protocol, scattered

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::cdm_surveil.InputWarning")]
PEOPLE = 20_000
BOTH_YEARS = range(-DAYS, DAYS)
CLASSICAL = ONE_LOOK | {"testing": {"calibration": "none"}}
HISTORICAL = {"design": "historical_comparator"}
CONCURRENT = {"design": "concurrent_comparator", "control": [29, 56]}
DESIGNS = {
    "known": HISTORICAL,
    "estimated": HISTORICAL | {"baseline": "estimated"},
    "unexposed": HISTORICAL | {"background": "concurrent"},
    "concurrent": CONCURRENT,
    "cox": {"design": "cox", "comparator": "random_day"},
}
HINDSIGHT = ["critical_value", "signal", "calibrated_critical_value", "calibrated_signal", "detectable_rr"]


def with_sites(folder, sites):
    path = folder / "person.parquet"
    pl.read_parquet(path).with_columns(care_site_id=sites).write_parquet(path)
    return folder


def by(strata, designs=DESIGNS):
    return {name: design | {"strata": strata} for name, design in designs.items()}


def confounded(folder, outcomes, events):
    """A fifth of the people have no known site. They have eight times the rate, and are dosed more and later."""
    rng = np.random.default_rng(1)
    people = np.arange(PEOPLE)
    frail = people < PEOPLE // 5
    exposed = people[rng.random(PEOPLE) < np.where(frail, 0.8, 0.15)]
    day = np.where(frail[exposed], rng.integers(150, 230, len(exposed)), rng.integers(100, 200, len(exposed)))
    weighted = np.repeat(people, np.where(frail, 8, 1))
    Cdm(PEOPLE, Records(exposed, day=day), [scattered(rng, weighted, outcomes, events, BOTH_YEARS)]).write(folder)
    return with_sites(folder, np.where(frail, 0, 1 + people % 3))


def test_strata_remove_what_they_confound_in_every_design(tmp_path):
    db = confounded(tmp_path / "cdm", [1], 60_000)
    crude = {f"{name} crude": design for name, design in DESIGNS.items()}
    results = run_study(protocol(by(["care_site"]) | crude, [1], [], every_record=True, **CLASSICAL), db, jobs=1)
    for row in interest(results).to_dicts():
        errors = row["log_rr"] / ((row["log_ci_high"] - row["log_ci_low"]) / 3.92)
        assert errors > 3 if "crude" in row["analysis"] else abs(errors) < 3, row["analysis"]
    assert results["strata"].select("values", "unknown").row(0) == (3, PEOPLE // 5)


@pytest.mark.long
@pytest.mark.parametrize("events", [60, 200])
def test_strata_hold_alpha_with_few_events(events, tmp_path):
    outcomes = range(1, 301)
    db = confounded(tmp_path / "cdm", outcomes, events)
    keys = CLASSICAL | {"looks": {"every": "3 months"}}
    results = run_study(protocol(by(["care_site"]), outcomes, [], every_record=True, **keys), db, jobs=1)
    assert 1 < interest(results, analysis="known")["observed"].mean() < 6
    for name in DESIGNS:
        assert holds_alpha(interest(results, analysis=name)["would_alert"].fill_null(False)), name


def harmed(folder, *, background=2000, extra=100):
    """Half of the people are dosed. Returns the folder and the harm's own events."""
    rng = np.random.default_rng(1)
    doses = dosed(rng.integers(0, 300, PEOPLE // 2))
    harms = after(rng, doses, [1], extra)
    # A sign of the illness is recorded on the day before each event, whatever its cause.
    events = [scattered(rng, PEOPLE, [1], background, BOTH_YEARS), harms]
    signs = [Records(each.person, 2, each.day - 1) for each in events]
    return Cdm(PEOPLE, doses, events + signs).write(folder), harms


@pytest.mark.parametrize(("background", "extra"), [(100, 20), (2000, 100)])
def test_a_harm_that_puts_people_in_a_stratums_cohort_is_found(background, extra, tmp_path):
    db, _ = harmed(tmp_path / "cdm", background=background, extra=extra)
    strata = [{"id": "signs", "concepts": [2], "days": 90}, {"id": "ill", "concepts": [1], "days": 90}]
    results = run_study(protocol(by(strata), [1], [], **CLASSICAL), db, jobs=1)
    assert interest(results)["would_alert"].to_list() == [True] * len(DESIGNS)


@pytest.mark.parametrize("moved", ["everyone", "cases"])
def test_a_harm_that_thin_strata_lose_is_never_called_absent(moved, tmp_path):
    """Each person has a site of their own; or each of the harm's cases has since moved to one."""
    db, harms = harmed(tmp_path / "cdm")
    people = np.arange(PEOPLE)
    alone = np.isin(people, harms.person) | (moved == "everyone" and people < 2000)
    with_sites(db, np.where(alone, 2 + people, 1))
    designs = {name: DESIGNS[name] for name in ("concurrent", "unexposed", "cox")}
    results = run_study(protocol(by(["care_site"], designs), [1], [], **CLASSICAL), db, jobs=1)
    assert any("only today's care site" in caution for caution in results.manifest["cautions"])
    for name in designs:
        words = told(results, name, 1)
        assert "Events with no comparison" in words and "would probably have been detected" not in words, name


def test_events_that_no_strata_could_have_compared_do_not_fail_them(tmp_path):
    """Nearly everyone is dosed in one week, when nobody has reached the later window."""
    rng = np.random.default_rng(1)
    doses = dosed(np.where(np.arange(PEOPLE) % 10, rng.integers(0, 7, PEOPLE), rng.integers(0, 300, PEOPLE)))
    db = Cdm(PEOPLE, doses, [scattered(rng, PEOPLE, [1], 5000)]).write(tmp_path / "cdm")
    with_sites(db, 1 + np.arange(PEOPLE) % 3)
    results = run_study(protocol({"a": CONCURRENT | {"strata": ["care_site"]}}, [1], [], **CLASSICAL), db, jobs=1)
    assert interest(results)["observed"].item() < 150
    assert results.diagnostics.filter(diagnostic="uncompared_events")["status"].item() == "PASS"


def test_a_diagnosis_that_prompts_the_dose_is_in_the_stratum_of_all_its_days(tmp_path):
    """A tenth of the people fall ill 14 to 50 days before their dose, and then have ten times the rate."""
    rng = np.random.default_rng(1)
    day = rng.integers(0, 280, PEOPLE)
    ill = np.arange(PEOPLE) < PEOPLE // 10
    onset = np.where(ill, day - rng.integers(14, 51, PEOPLE), 10 * DAYS)
    offered = scattered(rng, PEOPLE, [1], 100_000)
    kept = rng.random(len(offered.day)) < np.where(offered.day >= onset[offered.person], 1, 0.1)
    events = [Records(*(values[kept] for values in offered)), Records(np.flatnonzero(ill), 500, onset[ill])]
    strata = [{"id": "ill", "concepts": [500], "days": 36500}]
    study = protocol({"a": CONCURRENT | {"strata": strata}}, [1], [], every_record=True, **CLASSICAL)
    results = run_study(study, Cdm(PEOPLE, dosed(day), events).write(tmp_path / "cdm"), jobs=1)
    assert interest(results)["log_rr"].exp().item() == approx(1, abs=0.1) and results.alerts().is_empty()


def test_a_harm_at_ages_that_never_had_the_anchor_is_never_called_absent(tmp_path):
    rng = np.random.default_rng(1)
    people = np.arange(PEOPLE)
    young = people < PEOPLE // 25
    doses = dosed(rng.integers(0, 280, PEOPLE))
    of_the_young = Records(people[young], day=doses.day[young])
    events = [scattered(rng, PEOPLE, [1], 1_000, BOTH_YEARS), after(rng, of_the_young, [1], 25)]
    db = Cdm(PEOPLE, doses, events, born=np.where(young, 1995, 1950)).write(tmp_path / "cdm")
    add_doses(db, OTHER, people[~young], doses.day[~young] - DAYS)
    anchored = DESIGNS["estimated"] | {"adjust": "age_sex", "anchor": {"id": "old", "concepts": [OTHER]}}
    results = run_study(protocol({"a": anchored}, [1], [], every_record=True, **CLASSICAL), db, jobs=1)
    assert "uncompared_events" in results.failed_diagnostics("vaccine", "a", "1")
    assert "would probably have been detected" not in told(results, "a", 1)


def test_an_anchor_removes_a_healthy_vaccinee_effect_and_says_what_it_cannot_see(tmp_path):
    """After either vaccine, outcomes 1 and 2 halve. The exposure doubles 2 from there, and both vaccines triple 3."""
    rng = np.random.default_rng(1)
    people = np.arange(PEOPLE)
    day = rng.integers(0, 300, PEOPLE)
    offered = scattered(rng, PEOPLE, [1, 2, 3], 90_000, BOTH_YEARS)
    since = offered.day - day[offered.person]
    now = (since >= 1) & (since <= 28)
    then = (since + DAYS >= 1) & (since + DAYS <= 28)
    rate = np.where(now | then, np.where(offered.concept == 3, 3, 0.5), 1) * np.where(
        now & (offered.concept == 2), 2, 1
    )
    kept = rng.random(len(rate)) < rate / 3
    db = Cdm(PEOPLE, dosed(day), [Records(*(values[kept] for values in offered))]).write(tmp_path / "cdm")
    add_doses(db, OTHER, people, day - DAYS)
    anchored = HISTORICAL | {"anchor": {"id": "old", "concepts": [OTHER]}, "baseline": "estimated"}
    keys = CLASSICAL | {"diagnostics": {"blind": True}}
    results = run_study(protocol({"a": anchored}, [1, 2, 3], [], every_record=True, **keys), db, jobs=1)
    rows = interest(results).sort("outcome")
    assert rows["log_rr"].exp().to_list() == approx([1, 2, 1], rel=0.18)
    assert results.alerts()["outcome"].to_list() == ["2"]
    assert "A harm that old shares would not." in told(results, "a", 3)


@pytest.mark.parametrize("background", ["everyone", "unexposed"])
def test_an_anchor_that_is_the_exposure_itself_does_not_reassure(background, tmp_path):
    rng = np.random.default_rng(1)
    day = rng.integers(0, 300, PEOPLE)
    doses = Records(np.tile(np.arange(PEOPLE), 2), day=np.concatenate([day, day - DAYS]))
    events = [scattered(rng, PEOPLE, [1], 1000, BOTH_YEARS), after(rng, doses, [1], 400)]
    db = Cdm(PEOPLE, doses, events).write(tmp_path / "cdm")
    itself = HISTORICAL | {"anchor": {"id": "last_season", "concepts": [VACCINE]}, "background": background}
    results = run_study(protocol({"a": itself}, [1], [], **CLASSICAL), db, jobs=1)
    if background == "unexposed":
        assert [pair.reason for pair in results.unwatched()] == ["not_estimable"]
    else:
        assert "Only a harm that is new since the history can show" in told(results, "a", 1)


@pytest.fixture(scope="module")
def rsv(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rsv") / "cdm"
    simulate(Scenario(15_000, era="rsv", effects=(Effect("rsv", "gbs", 12, 1, 42),)), folder)
    return folder


@pytest.fixture(scope="module")
def whole(rsv):
    return run_study(rsv_study(), rsv, jobs=1)


def test_no_look_ahead_with_strata_an_anchor_or_co_exposures(rsv, whole, load_into):
    frames = {path.stem: pl.read_parquet(path) for path in rsv.glob("*.parquet")}
    for look, cutoff in enumerate(whole.protocol.cutoffs[:2], 1):
        then = run_study(whole.protocol, **load_into("duckdb", cut_off(frames, cutoff)), as_of=cutoff, jobs=1)
        assert_frame_equal(
            then.estimates.filter(look=look).drop(HINDSIGHT), whole.estimates.filter(look=look).drop(HINDSIGHT)
        )
        assert_frame_equal(then["profiles"].filter(look=look), whole["profiles"].filter(look=look))
    assert interest(then)["status"].to_list() == ["ok"] * len(whole.protocol.variants)


@pytest.mark.long
def test_a_line_list_has_the_events_that_were_counted(rsv):
    whole = run_study(rsv_study(completeness={0: 0.5, 600: 1}, negative_controls=[]), rsv, jobs=1)
    for row in interest(whole).to_dicts():
        listed = list_cases(whole.protocol, rsv, "gbs", analysis=row["analysis"])
        assert len(listed.filter(window="risk")) == row["observed"] > 0, row["analysis"]


@pytest.mark.long
def test_a_live_study_a_network_and_an_evaluation_agree_with_the_run(rsv, whole, tmp_path):
    for cutoff in whole.protocol.cutoffs:
        monitor_study(whole.protocol, rsv, tmp_path / "live", as_of=cutoff, jobs=1)
    live = load_results(tmp_path / "live")
    columns = "analysis", "outcome", "look", "observed", "expected", "mdrr", "alert"
    assert_frame_equal(live.estimates.select(columns), whole.estimates.select(columns), check_row_order=False)
    for name in ("co_exposures", "strata", "other_vaccines"):
        assert len(whole[name])
        assert_frame_equal(live[name], whole[name], check_row_order=False)

    export_study(whole, tmp_path / "site.zip")
    pooled = pool_network([tmp_path / "site.zip"], tmp_path / "network", jobs=1)
    assert pooled.alerts()["outcome"].to_list() == whole.alerts()["outcome"].to_list() == ["gbs"]
    assert len(whole["subgroups"].filter(status="ok")) > 3
    evaluated = evaluate_study(whole, jobs=1)["evaluation"]
    assert set(evaluated["analysis"]) == {variant.id for variant in whole.protocol.variants}


@pytest.mark.long
@pytest.mark.parametrize("vaccine", ["rsv", "flu"])
def test_the_shipped_rsv_study_tells_the_two_vaccines_apart(vaccine, tmp_path):
    simulate(Scenario(100_000, era="rsv", effects=(Effect(vaccine, "gbs", 4, 1, 42),)), tmp_path / "cdm")
    shipped = load_protocol("rsv-gbs").as_json()
    plain = shipped["analyses"][1] | {"id": "plain", "co_exposures": []}
    study = Protocol.model_validate(shipped | {"analyses": [*shipped["analyses"], plain]})
    results = run_study(study, tmp_path / "cdm", jobs=1)
    assert results.facts.looks[-1].cutoff > date(2025, 6, 1) and len(results.facts.looks) == 100
    assert results["strata"]["unknown"].min() > 0

    def covers(row, rate_ratio):
        return row["log_ci_low"].item() < np.log(rate_ratio) < row["log_ci_high"].item()

    own, other = (4, 1) if vaccine == "rsv" else (1, 4)
    assert covers(interest(results, analysis="scri"), own) and covers(results["co_exposures"], other)
    assert interest(results, analysis="scri")["would_alert"].item() == (vaccine == "rsv")
    # Without the co-exposure, either vaccine's harm is taken for the exposure's.
    assert interest(results, analysis="plain")["would_alert"].item()
    if vaccine == "rsv":
        assert results.alerts()["outcome"].to_list() == ["gbs"]
        assert "within the risk window, most often Seasonal flu vaccine (all); " in render(results)
