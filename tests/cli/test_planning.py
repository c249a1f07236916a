"""`plan`, by flags and from a protocol; and its agreement with whole runs."""

import json
from datetime import date

import numpy as np
import polars as pl
import pytest
import yaml
from pytest import approx

from cdm_surveil import run_counts
from cdm_surveil.stats import NormalBias, plan
from validation import planning

STUDY = {
    "name": "planned",
    "period": {"start": date(2024, 1, 1), "end": date(2024, 12, 31)},
    "history": {"start": date(2022, 1, 1), "end": date(2023, 12, 31)},
    "exposures": [{"id": "vaccine", "concepts": [100]}],
    "outcomes": [{"id": "gbs", "concepts": [1]}, {"id": "stroke", "concepts": [2]}],
    "analyses": [{"id": "hc", "design": "historical_comparator", "risk": [1, 28]}],
}
NO_END = {"period": {"start": date(2024, 1, 1)}, "testing": {"spending": "open", "horizon": "6 months"}}


@pytest.fixture
def protocol_file(tmp_path):
    def write(**keys):
        (tmp_path / "study.yaml").write_text(yaml.safe_dump(STUDY | keys), encoding="utf-8")
        return tmp_path / "study.yaml"

    return write


@pytest.fixture
def planned(cli):
    def run(*arguments):
        code, printed, error = cli("plan", *arguments, "--json")
        assert code == 0, error
        return json.loads(printed)

    return run


def test_each_flag_reaches_the_alert(planned):
    flags = "--length 30 --z 2 --rr 4 --looks 6 --alpha 0.1 --min-events 3 --spending open --horizons 2 --tests 3"
    more = "--planned-events 45 --null-rr 1.2 --bias-mean 0.1 --bias-sd 0.2 --bias-df 4"
    alert = planned("binomial", *flags.split(), *more.split())["alert"]
    test = {"alpha": 0.1, "min_events": 3, "spending": "open", "tests": 3, "planned_events": 45, "null_rr": 1.2}
    same = plan("binomial", 30, z=2, rr=4, looks=6, horizons=2, bias=NormalBias(0.1, 0.2), bias_df=4, **test).alert
    assert alert["allowed_alpha"] == approx(0.1 / 3 * 60 / 105) and alert["power_by_look"] == list(same.power_by_look)


def test_a_power_is_the_flat_tests_unless_the_alert_is_named(planned):
    asked = ("poisson", "--power", 0.8, "--looks", 6)
    flat = planned(*asked)
    assert flat["length"] == plan("poisson", power=0.8, looks=6).length and "flat MaxSPRT has" in flat["notes"][0]
    of_alert = planned(*asked, "--spending", "power")
    assert of_alert["alert"]["power"] >= 0.8 > of_alert["power"]
    assert planned(*asked, "--power-of", "alert")["length"] == of_alert["length"]


def test_the_output_says_what_it_assumes(cli, protocol_file):
    _, printed, warned = cli("plan", "poisson", "--length", 20, "--looks", 12, "--bias-sd", 0.2, "--tests", 5)
    assert all(words in printed for words in ("even pace", "taken as known", "--bias-df 4")) and not warned
    _, printed, warned = cli("plan", "poisson", "--length", 20, "--protocol", protocol_file())
    assert "12 (2024-12-31)" in printed and "days to alert" in printed and "overstates its power" in warned
    assert "no alert can be raised" in warned
    classical = protocol_file(testing={"calibration": "none"})
    assert not cli("plan", "poisson", "--length", 20, "--protocol", classical)[2]
    assert "No alert is possible" in cli("plan", "binomial", "--length", 5, "--z", 1, "--looks", 5, "--tests", 9)[2]


def test_a_protocol_gives_its_share_of_alpha_and_its_heavy_tails(planned, protocol_file):
    own = {"id": "stroke", "concepts": [2], "null_rr": 1.5, "planned_events": 40}
    path = protocol_file(testing={"family": "study"}, outcomes=[STUDY["outcomes"][0], own], looks={"every": "6 months"})
    found = planned("poisson", "--protocol", path, "--outcome", "stroke", "--length", 20, "--rr", 4, "--bias-sd", 0.2)
    settings = {"tests": 2, "null_rr": 1.5, "planned_events": 40, "bias": NormalBias(0, 0.2), "bias_df": 4}
    first, both = plan("poisson", 20, rr=4, looks=[182 / 366, 1], **settings).alert.power_by_look
    assert found["alert"]["power"] == both and found["cutoffs"] == ["2024-06-30", "2024-12-31"]
    assert found["days_to_alert"] == approx((182 * first + 366 * (both - first)) / both)


def test_a_protocol_with_no_end_is_followed_for_some_horizons(planned, protocol_file):
    asked = ("poisson", "--length", 10, "--protocol", protocol_file(**NO_END))
    one = planned(*asked)
    assert one["cutoffs"][-1] == "2024-06-30" and one["alert"]["allowed_alpha"] == approx(0.025)
    longer = planned(*asked, "--horizons", 2.1)
    assert longer["cutoffs"][-1] == "2024-12-31" and longer["alert"]["sizes"][-1] == approx(10 * 366 / 182)
    assert longer["alert"]["power_by_look"][:6] == approx(one["alert"]["power_by_look"])


@pytest.mark.parametrize(
    ("arguments", "keys", "message"),
    [
        ("poisson --looks 4", {}, "Leave out --looks: the protocol sets that"),
        ("binomial --z 2", {}, "Write `plan poisson`"),
        ("poisson --outcome gsb", {}, "Choose from gbs, stroke"),
        ("poisson --horizons 2", {}, "no horizon"),
        ("poisson --horizons 0.01", NO_END, "Give more --horizons"),
        ("poisson --horizons nan", NO_END, "must be above 0"),
        ("poisson --horizons 1e9", NO_END, "1,000 looks"),
        ("poisson", NO_END | {"testing": NO_END["testing"] | {"start_testing": date(2025, 1, 1)}}, "at look 13"),
        ("wald", {}, "Leave out --protocol"),
        ("poisson --outcome gbs", None, "it goes with --protocol"),
        ("poisson --power-of alert", None, "it goes with --power"),
        ("poisson --spending open", None, "number of looks"),
    ],
)
def test_a_wrong_request_is_explained(arguments, keys, message, cli, protocol_file):
    from_file = () if keys is None else ("--protocol", protocol_file(**keys))
    code, printed, error = cli("plan", *arguments.split(), "--length", 20, *from_file)
    assert code == 2 and not printed and message in error


@pytest.mark.slow
@pytest.mark.parametrize("z", [None, 2])
@pytest.mark.parametrize("length", [5, 3000])
@pytest.mark.parametrize(
    "testing",
    [
        {"rho": 0.5, "min_events": 3, "null_rr": 0.9, "start_testing": date(2024, 4, 1)},
        {"family": "study", "planned_events": 4},
        {"spending": "maxsprt", "planned_events": 12},
        {"spending": "open", "horizon": "5 months"},
        {"spending": "open", "planned_events": 8},
    ],
    ids=["power", "shared", "maxsprt", "horizon", "events"],
)
def test_a_run_has_the_thresholds_of_its_plan(testing, length, z, planned, protocol_file):
    testing = testing | {"calibration": "none"}
    scri = {"analyses": [{"id": "scri", "design": "scri", "risk": [1, 28], "control": [29, 84]}]}
    path = protocol_file(testing=testing, **(scri if z else {}))
    found = planned(*(("binomial", "--z", z) if z else ("poisson",)), "--length", length, "--protocol", path)
    sizes = np.array(found["alert"]["sizes"])
    usual = (sizes // (1 + (z or 0))).astype(int)
    counts = {"comparison_events": sizes.astype(int) - usual, "z": z} if z else {"expected": sizes}
    series = pl.DataFrame({"exposure": "vaccine", "date": found["cutoffs"], "observed": usual} | counts)
    table = series.join(pl.DataFrame({"outcome": ["gbs", "stroke"]}), how="cross")
    rows = run_counts(table, testing=testing, period=STUDY["period"])["estimates"].filter(outcome="gbs").sort("look")
    assert any(found["alert"]["thresholds"]) and rows["alert_threshold"].to_list() == found["alert"]["thresholds"]
    assert rows["alert_alpha"].max() == approx(found["alert"]["allowed_alpha"])


def assert_within_chance(alert, runs):
    assert runs.power == approx(alert.power, abs=3.5 * runs.power_se)
    assert runs.looks_to_alert == approx(alert.looks_to_alert, abs=3.5 * runs.looks_se)


@pytest.mark.slow
@pytest.mark.parametrize("z", [None, 2])
def test_runs_have_the_planned_power_and_time(z):
    cell = planning.Cell("Open", 18 if z else 3, 3, {"spending": "open"}, z=z)
    assert_within_chance(*planning.on_counts(cell, runs=2))


@pytest.mark.long
@pytest.mark.parametrize("cell", [cell for cell in planning.CLASSICAL if not cell.random_totals], ids=lambda c: c.name)
def test_runs_agree_under_every_spending(cell):
    assert_within_chance(*planning.on_counts(cell, runs=4))


@pytest.mark.long
def test_a_study_of_a_cdm_has_the_planned_power():
    alert, runs = planning.on_a_cdm(planning.ON_A_CDM[0], runs=4)
    assert runs.power == approx(alert.power, abs=3.5 * runs.power_se)
