"""A harm does not hide itself: by failing a diagnostic under a blind, or by following a later dose."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from cdm_surveil import run_study
from cdm_surveil.protocol import Protocol
from cdm_surveil.results.migrations import upgrade
from cdm_surveil.results.model import Results
from cdm_surveil.study.decisions import recorded_history
from tests.support.truth import CONTROLS, ONE_LOOK, after, dosed, live
from validation.cdm import DAYS, VACCINE, Cdm, Records, protocol, scattered

PEOPLE, TWO_YEARS = 20_000, range(-DAYS, DAYS)
FEW_CONTROLS = CONTROLS[:10]
IN_WINDOW, LASTING, LAST_SEASON_TOO, DRIFTING = 1, 2, 3, 4
BY_DOSE = {"sccs": {"design": "sccs", "by_dose": [1, 2]}}


def failed(results, outcome):
    return set(results.diagnostics.filter(outcome=str(outcome), status="FAIL")["diagnostic"])


@pytest.fixture(scope="module")
def campaign(tmp_path_factory):
    """Nine in ten have a dose in May, and a fifth had one the year before."""
    rng = np.random.default_rng(0)
    doses = dosed(rng.integers(120, 150, 18_000))
    earlier = dosed(rng.integers(-240, -210, 4_000))
    events = [
        scattered(rng, PEOPLE, FEW_CONTROLS, 600, TWO_YEARS),
        scattered(rng, PEOPLE, [IN_WINDOW, LASTING, LAST_SEASON_TOO, DRIFTING], 300, TWO_YEARS),
        after(rng, doses, [IN_WINDOW, LAST_SEASON_TOO], 300),
        after(rng, earlier, [LAST_SEASON_TOO], 600),
        after(rng, doses, [LASTING], 3_500, last=210),
        scattered(rng, PEOPLE, [DRIFTING], 400),
    ]
    both = Records(np.append(doses.person, earlier.person), day=np.append(doses.day, earlier.day))
    return Cdm(PEOPLE, both, events).write(tmp_path_factory.mktemp("campaign") / "cdm")


def test_a_harm_is_not_drift_and_real_drift_still_blinds(campaign):
    analysis = {"hc": {"design": "historical_comparator", "background": "unexposed"}}
    outcomes = [IN_WINDOW, LASTING, LAST_SEASON_TOO, DRIFTING]
    study = protocol(analysis, outcomes, FEW_CONTROLS, diagnostics={"blind": True}, **ONE_LOOK)
    results = run_study(study, campaign, jobs=1)
    assert results.alerts()["outcome"].cast(int).to_list() == [IN_WINDOW, LASTING, LAST_SEASON_TOO]
    assert failed(results, IN_WINDOW) == failed(results, LAST_SEASON_TOO) == set()
    assert failed(results, LASTING) == {"background_drift", "only_after_doses"}
    assert failed(results, DRIFTING) == {"background_drift"}
    assert [(pair.outcome, pair.reason) for pair in results.unwatched()] == [(str(DRIFTING), "blinded")]


def test_a_harm_that_outlasts_its_window_does_not_blind_a_case_series(campaign):
    study = protocol({"sccs": {"design": "sccs"}}, [LASTING], FEW_CONTROLS, diagnostics={"blind": True}, **ONE_LOOK)
    results = run_study(study, campaign, jobs=1)
    assert failed(results, LASTING) == {"pre_exposure", "rare_outcome", "only_after_doses"}
    assert results.alerts().height == 1


@pytest.mark.parametrize(
    "analysis",
    [{"design": "scri", "control": [29, 56]}, {"design": "sccs", "post_exposure_only": True}],
    ids=["scri", "sccs"],
)
def test_a_harm_that_kills_before_any_control_day_is_announced(analysis, tmp_path):
    rng = np.random.default_rng(2)
    doses = dosed(rng.integers(0, 250, PEOPLE))
    harmed = after(rng, doses, [1], 120)
    died = np.full(PEOPLE, np.nan)
    died[harmed.person] = harmed.day
    db = Cdm(PEOPLE, doses, [scattered(rng, PEOPLE, [1, 2, *FEW_CONTROLS], 300), harmed], died=died).write(
        tmp_path / "db"
    )
    asked, planned = (
        run_study(protocol({"a": analysis | {"follow_up": each}}, [1, 2], FEW_CONTROLS, **ONE_LOOK), db, jobs=1)
        for each in ("observed", "planned")
    )
    assert "1" in asked.alerts()["outcome"]
    assert "mostly_fatal" in failed(asked, 1) - failed(asked, 2) - failed(planned, 1)
    counts = [
        results.estimates.filter(outcome="1").select("observed", "expected").row(0) for results in (asked, planned)
    ]
    assert counts[0] == counts[1]


@pytest.fixture(scope="module")
def second_dose(tmp_path_factory):
    rng = np.random.default_rng(1)
    first = dosed(rng.integers(0, 250, 5_000))
    second = dosed(first.day + 35)
    events = [scattered(rng, 5_000, [1, *FEW_CONTROLS], 200), after(rng, second, [1], 100)]
    doses = Records(np.tile(first.person, 2), day=np.append(first.day, second.day))
    return Cdm(5_000, doses, events).write(tmp_path_factory.mktemp("second") / "cdm")


def test_by_dose_tests_the_doses_together_as_the_plain_analysis_does(second_dose):
    results = run_study(protocol(BY_DOSE | {"plain": {"design": "sccs"}}, [1], FEW_CONTROLS, **ONE_LOOK), second_dose)
    rows = {row["analysis"]: row for row in results.estimates.filter(outcome="1").to_dicts()}
    assert results.alerts()["analysis"].to_list() == ["sccs"] and rows["sccs"]["log_rr"] == rows["plain"]["log_rr"]
    assert rows["sccs_dose1"]["log_ci_low"] < 0 < 1 < rows["sccs_dose2"]["log_ci_low"]


def test_results_with_the_first_dose_alone_open_with_a_caution(second_dose):
    results = run_study(protocol(BY_DOSE, [1], FEW_CONTROLS, **ONE_LOOK), second_dose)
    assert not any("Only dose 1" in caution for caution in upgrade(results).facts.cautions)
    apart = results.estimates.filter(pl.col("analysis") != "sccs")
    stored = upgrade(Results.of(replace(results.facts), {"estimates": apart}))
    assert stored.protocol.primary.id == "sccs_dose1"
    assert sum("Only dose 1" in caution for caution in upgrade(stored).facts.cautions) == 1


def test_another_analysis_keeps_the_id_that_the_doses_together_would_take():
    stored = protocol(BY_DOSE, [1], FEW_CONTROLS).as_json()
    stored["analyses"].append({"id": "sccs", "design": "sccs", "risk": [1, 7]})
    variants = Protocol.model_validate(stored).variants
    assert [(each.id, each.risk) for each in variants] == [
        ("sccs_dose1", (1, 28)),
        ("sccs_dose2", (1, 28)),
        ("sccs", (1, 7)),
    ]


@pytest.mark.slow
def test_the_doses_together_go_on_from_a_ledger_of_the_first_dose(second_dose, tmp_path):
    study = protocol(BY_DOSE, [1], FEW_CONTROLS, looks={"every": "3 months"})
    recorded = live(study, second_dose, tmp_path / "live", study.cutoffs[:2])[-1].results.estimates
    apart = recorded.filter((pl.col("analysis") != "sccs") | (pl.col("look") == 2))
    history = recorded_history(apart, study, study.primary, ["1"])
    sizes = {
        (look, analysis): size
        for look, analysis, size in apart.filter(outcome="1").select("look", "analysis", "information").rows()
    }
    assert history.looks.information.ravel().tolist() == [sizes[1, "sccs_dose1"], sizes[2, "sccs"]]
    assert history.looks.tested.all()


def test_a_crossover_does_not_count_one_doses_harm_against_another(second_dose):
    first_only = [{"id": "vaccine", "concepts": [VACCINE], "doses": "first"}]
    analysis = {"a": {"design": "case_crossover", "control": [29, 112]}}
    study = protocol(analysis, [1], FEW_CONTROLS, exposures=first_only, **ONE_LOOK)
    row = run_study(study, second_dose, jobs=1).estimates.filter(outcome="1").row(0, named=True)
    assert row["log_ci_low"] < 0 < row["log_ci_high"]
