"""Historical comparators whose history is empty, thin or itself exposed; and other designs after earlier doses."""

import math

import numpy as np
import polars as pl
import pytest
from pytest import approx
from scipy import stats

from cdm_surveil import evaluate_study, load_protocol, run_study
from tests.support.cdm import OTHER_VACCINE, Person, study, tables
from tests.support.truth import CONTROLS, ONE_LOOK, after, dosed, holds_alpha, interest, live, told
from validation.cdm import DAYS, Cdm, Records, protocol, scattered

HC = {"design": "historical_comparator"}
AT_A_VISIT = {"known": HC | {"anchor": "visit"}, "estimated": HC | {"anchor": "visit", "baseline": "estimated"}}
TWO_YEARS, A_WINDOW = range(-DAYS, DAYS), 2 * DAYS / 28


def equal_times(rng, people, events, **keys):
    """Everyone has one risk window, and one window after a visit in the history."""
    visits = dosed(rng.integers(-DAYS, -30, people))
    return Cdm(people, keys.pop("doses", None) or dosed(np.arange(people) % 330), events, visits, **keys)


@pytest.mark.slow
@pytest.mark.parametrize("events", [0, 1, 4, 5, 15, 3000])
def test_an_outcome_with_no_history_is_tested_on_both_counts(tmp_path, events):
    rng, people = np.random.default_rng(1), 20_000
    records = [
        scattered(rng, people, CONTROLS, 3000, TWO_YEARS),
        Records(np.arange(events), 1, np.arange(events) % 330 + 7),
    ]
    analyses = dict(reversed(AT_A_VISIT.items()))
    results = run_study(
        protocol(analyses, [1], CONTROLS, **ONE_LOOK), equal_times(rng, people, records).write(tmp_path / "c")
    )
    estimated, known = interest(results).to_dicts()
    assert known["status"] == "not_estimable" and "baseline: estimated" in told(results, "known", 1)
    assert (estimated["status"], estimated["expected"]) == ("ok" if events else "not_estimable", 0)
    # Risk days after a first event are not at risk, which a very common outcome notices.
    assert (estimated["llr"] or 0) == approx(events * math.log(2), rel=0.1 if events > 100 else 0.002)
    assert estimated["alert"] == estimated["signal"] == (0.5**events < 0.05)


@pytest.mark.long
def test_controls_with_an_empty_history_stay_in_the_bias_fit(tmp_path):
    rng, people, controls, nulls = np.random.default_rng(2), 20_000, range(1000, 1400), range(1, 201)
    events = [
        scattered(rng, people, controls, A_WINDOW, TWO_YEARS),
        scattered(rng, people, nulls, 40 * A_WINDOW, TWO_YEARS),
    ]
    db = equal_times(rng, people, events).write(tmp_path / "cdm")
    results = run_study(protocol(AT_A_VISIT, nulls, controls, **ONE_LOOK), db, jobs=1)
    has_events = (pl.col("observed") + pl.col("comparison_events") > 0) == pl.col("calibrates")
    assert results.estimates.filter("is_control").select(has_events.all()).item()
    # The true bias is 0. Dropping those controls gives about -0.4.
    for analysis, most in (("estimated", 0.15), ("known", 0.3)):
        rows = interest(results, analysis=analysis)
        assert abs(rows["bias_mean"][0]) < most and holds_alpha(rows["would_alert"])
    judged = evaluate_study(results, jobs=1)["evaluation"].filter(rule="calibrated_maxsprt", true_rr=1)
    assert (judged["signal_rate"] * judged["controls"]).round().to_list() == results.false_signals()[
        "calibrated_signal"
    ].to_list()


@pytest.mark.parametrize("every", ["1 year", "3 months"])
@pytest.mark.long
def test_strata_with_no_historical_event_hold_alpha(tmp_path, every):
    # The vaccine goes mostly to the young, and the outcome is mostly of the old.
    rng, people, young, nulls = np.random.default_rng(3), 30_000, 10_000, range(1, 401)
    events = [
        scattered(rng, people, CONTROLS, 3000, TWO_YEARS),
        scattered(rng, young, nulls, A_WINDOW, TWO_YEARS),
        scattered(rng, np.arange(young, people), nulls, 20 * A_WINDOW, TWO_YEARS),
    ]
    born = np.where(np.arange(people) < young, 2005, 1955)
    db = equal_times(rng, people, events, doses=dosed(rng.integers(0, 330, young + 100)), born=born).write(
        tmp_path / "c"
    )
    analyses = {name: analysis | {"adjust": "age_sex"} for name, analysis in AT_A_VISIT.items()}
    watched = protocol(analyses, nulls, CONTROLS, looks={"every": every})
    for results in (run_study(watched, db, jobs=1), live(watched, db, tmp_path / "live")[-1].results):
        rows = interest(results, analysis="estimated")
        assert holds_alpha(rows["would_alert"]) and holds_alpha(rows["calibrated_signal"])
    # The old give the history 20 events against 1 expected, which must not hide the young's thin one.
    thin = results.diagnostics.filter(analysis="known", diagnostic="background_events")
    assert (thin["status"] == "FAIL").all() and not holds_alpha(interest(results, analysis="known")["alert"])


@pytest.mark.long
def test_a_history_too_thin_to_be_known_fails_its_diagnostic_and_never_blinds(tmp_path):
    rng, people, nulls = np.random.default_rng(4), 20_000, range(1, 301)
    events = [
        scattered(rng, people, CONTROLS, 100 * A_WINDOW, TWO_YEARS),
        scattered(rng, people, nulls, 3 * A_WINDOW, TWO_YEARS),
    ]
    limits = {"blind": True, "mdrr": 1e9, "drift": 1e9}
    watched = protocol(AT_A_VISIT | {"whole": HC}, nulls, CONTROLS, diagnostics=limits, **ONE_LOOK)
    results = run_study(watched, equal_times(rng, people, events).write(tmp_path / "cdm"), jobs=1)
    checks = results.diagnostics.filter(pl.col("outcome").cast(int) < 1000, diagnostic="background_events")
    assert set(checks.select("analysis", "status").rows()) == {("known", "FAIL"), ("whole", "PASS")}
    assert checks.filter(analysis="whole")["value"].to_list() == approx([DAYS / 28] * 300, rel=0.01)
    known = interest(results, analysis="known")
    assert "blinded" not in known["status"]
    estimated = interest(results, analysis="estimated")["would_alert"]
    assert holds_alpha(estimated) and known["alert"].sum() > 2 * estimated.sum()
    quiet = known.filter(~pl.col("alert"), ~pl.col("bayes_signal"), status="ok")["outcome"][0]
    assert "detected" not in told(results, "known", quiet) and "baseline: estimated" in told(results, "known", quiet)


def test_last_seasons_risk_days_can_be_taken_out_of_the_background(tmp_path):
    # A yearly vaccine with a rate ratio of 5, given at one of a person's three visits.
    rng, people, users, daily = np.random.default_rng(5), 60_000, np.arange(36_000), 6e-5
    doses = Records(
        np.tile(users, 2), day=np.append(rng.integers(-120, -40, len(users)), rng.integers(245, 325, len(users)))
    )
    others = scattered(rng, people, [0], 2 * people, range(-DAYS, 0))
    visits = Records(np.append(doses.person, others.person), day=np.append(doses.day, others.day))
    events = [
        scattered(rng, people, [1], daily * people * 2 * DAYS, TWO_YEARS),
        after(rng, doses, [1], 4 * 28 * daily * 2 * len(users)),
    ]
    published = {"visit": AT_A_VISIT["estimated"], "whole": HC | {"baseline": "estimated"}}
    analyses = published | {f"{name}_unexposed": spec | {"background": "unexposed"} for name, spec in published.items()}
    results = run_study(
        protocol(analyses, [1], [], **ONE_LOOK), Cdm(people, doses, events, visits).write(tmp_path / "c")
    )
    for row in results.estimates.filter(pl.col("analysis").str.ends_with("unexposed")).to_dicts():
        se = (row["log_ci_high"] - row["log_ci_low"]) / 3.92
        assert abs(row["log_rr"] - math.log(5)) < stats.norm.ppf(0.995) * se
    assert interest(results, analysis="visit")["log_ci_high"].item() < math.log(3)
    checks = results.diagnostics.filter(diagnostic="exposed_background")
    assert checks["status"].to_list() == ["FAIL", "PASS", "PASS", "PASS"]
    assert checks["value"].to_list()[1:] == approx([0.6 * 28 / 365, 0, 0])
    assert "background: unexposed" in told(results, "visit", 1)


@pytest.mark.parametrize(("earlier", "entered"), [(-5, 0), (-6, 1)])
@pytest.mark.parametrize("comparator", ["visit", {"id": "other", "concepts": [OTHER_VACCINE]}], ids=["visit", "active"])
def test_nobody_is_a_comparator_inside_an_earlier_doses_window(load, comparator, earlier, entered):
    candidate = Person([earlier], records=[("drug", OTHER_VACCINE, 5)], visits=[(9202, 5, 5)])
    watched = study({"design": "cox", "risk": [1, 10], "comparator": comparator})
    sizes = run_study(watched, **load(tables([Person([5]), candidate])))["cohort_sizes"]
    assert sizes["entered"].to_list() == [entered, 1]


def test_init_writes_the_safer_settings(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli("init", "mine")[0] == 0
    historical = next(spec for spec in load_protocol("mine.yaml").analyses if spec.design == "historical_comparator")
    assert (historical.baseline, historical.background) == ("estimated", "unexposed")
