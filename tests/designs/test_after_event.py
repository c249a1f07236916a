"""Case series whose events change what follows: the case dies, or gets no further dose."""

import math

import numpy as np
import polars as pl
import pytest
from pytest import approx

from cdm_surveil import export_study, run_study
from cdm_surveil.report import render
from cdm_surveil.results.exchange import read_export
from tests.support.cdm import Person, counts, study, tables
from tests.support.truth import CONTROLS, ONE_LOOK, after, dosed, holds_alpha, interest, told
from validation.cdm import DAYS, Cdm, Records, protocol, scattered

AFTER_THE_DOSE = {
    "scri": {"design": "scri", "control": [43, 71]},
    "sccs": {"design": "sccs", "post_exposure_only": True},
}
PLANNED = {f"{name}_planned": analysis | {"follow_up": "planned"} for name, analysis in AFTER_THE_DOSE.items()}


def fatal(folder, expected, caused, death_is_recorded=True):
    """The events that the vaccine causes kill within a week; the others do not. A few people leave anyway."""
    rng, people = np.random.default_rng(1), 100_000
    doses = dosed(rng.integers(0, 280, people))
    cases = np.arange(caused)
    day, died = doses.day[cases] + rng.integers(1, 22, caused), np.full(people, np.nan)
    died[cases] = day + rng.integers(0, 7, caused)
    leaves = np.where((rng.random(people) < 0.02) & np.isnan(died), rng.integers(30, DAYS, people), 500)
    events = [
        scattered(rng, people, CONTROLS, 600),
        scattered(rng, people, [1], expected * DAYS / 28),
        Records(cases, 1, day),
    ]
    known = died if death_is_recorded else np.nan
    return Cdm(people, doses, events, last_day=np.fmin(leaves, died), died=known).write(folder)


@pytest.mark.slow
@pytest.mark.parametrize(("expected", "caused"), [(0.5, 5), (30, 90), (400, 1200)])
def test_deaths_that_hide_a_harm_fail_a_diagnostic_and_planned_follow_up_finds_it(tmp_path, expected, caused):
    analyses = AFTER_THE_DOSE | PLANNED | {"with_time_before": {"design": "sccs", "follow_up": "planned"}}
    results = run_study(
        protocol(analyses, [1], CONTROLS, **ONE_LOOK), fatal(tmp_path / "cdm", expected, caused), jobs=1
    )
    checks = results.diagnostics.filter(outcome="1", diagnostic="end_after_event")
    assert checks["status"].to_list() == ["FAIL", "FAIL", "PASS", "PASS", "FAIL"]
    for analysis in AFTER_THE_DOSE:
        assert "detected" not in told(results, analysis, 1) and "follow_up: planned" in told(results, analysis, 1)
    for row in interest(results).filter(pl.col("analysis").is_in(list(PLANNED))).to_dicts():
        assert row["log_ci_low"] < math.log(1 + caused / expected) < row["log_ci_high"] or caused == 5
        assert row["would_alert"] or (row["analysis"], caused) == ("scri_planned", 5)
    controls = results.diagnostics.filter(pl.col("outcome") != "1", analysis="scri", diagnostic="end_after_event")
    assert holds_alpha(controls["status"] == "FAIL")


def test_no_report_or_export_reassures_where_unrecorded_deaths_hide_a_harm(tmp_path):
    db = fatal(tmp_path / "cdm", 30, 90, death_is_recorded=False)
    results = run_study(protocol(AFTER_THE_DOSE, [1], CONTROLS, **ONE_LOOK), db)
    for withhold in (False, True):
        summary = render(results, withhold_small=withhold).split('<section id="grid">')[0].split("<main>")[1]
        assert "no alert" in summary and "detected" not in summary
        assert withhold or (
            "observation ends after the event" in summary and "<code>follow_up: planned</code>" in summary
        )
    export_study(results, tmp_path / "site.zip")
    assert "end_after_event" in read_export(tmp_path / "site.zip").failed_diagnostics("vaccine", "scri", "1")


@pytest.mark.parametrize(
    ("person", "by_look"),
    [
        (Person([10], [15], died=15), [(1, 10 / 40), (1, 10 / 90)]),
        (Person([10], [15], periods=[(0, 30)], died=60), [(1, 10 / 21), (1, 10 / 90)]),
        (Person([10], [15], periods=[(0, 30)], died=61), [(1, 10 / 21), (1, 10 / 21)]),
        (Person([10], [15], periods=[(0, 30)]), [(1, 10 / 21), (1, 10 / 21)]),
    ],
    ids=["on the day", "known only at the second look", "long after leaving", "leaves alive"],
)
def test_planned_follow_up_runs_to_the_cutoff_once_the_death_is_known(load, person, by_look):
    watched = study(PLANNED["sccs_planned"] | {"risk": [1, 10]}, looks={"every": "50 days"})
    # The second person is observed throughout, so the data reach the last cutoff.
    assert counts(watched, load(tables([person, Person()]))) == [approx(look) for look in by_look]


@pytest.mark.slow
@pytest.mark.parametrize("events", [20, pytest.param(150, marks=pytest.mark.long)])
def test_a_second_dose_that_is_withheld_fails_a_diagnostic_and_a_harm_of_it_does_not(tmp_path, events):
    rng, people, withheld, given, harms = (
        np.random.default_rng(2),
        100_000,
        range(1, 101),
        range(101, 201),
        range(201, 301),
    )
    first = rng.integers(0, 200, people)
    person, concept, day = scattered(rng, people, [*withheld, *given, *harms], events)
    once = np.unique(person, return_index=True)[1]
    person, concept, day = person[once], concept[once], day[once]
    second = rng.random(people) < 0.9
    second[person[(concept <= 100) & (day >= first[person]) & (day <= first[person] + 60)]] = False
    boosters = Records(np.flatnonzero(second), day=first[second] + 60)
    doses = Records(np.append(np.arange(people), boosters.person), day=np.append(first, boosters.day))
    records = [
        scattered(rng, people, CONTROLS, 1000),
        Records(person, concept, day),
        after(rng, boosters, harms, events / 4),
    ]
    watched = protocol({"sccs": AFTER_THE_DOSE["sccs"]}, range(1, 301), CONTROLS, **ONE_LOOK)
    results = run_study(watched, Cdm(people, doses, records).write(tmp_path / "cdm"))
    fails = results.diagnostics.filter(diagnostic="doses_withheld")["status"] == "FAIL"
    assert fails[:100].mean() > (0.95 if events > 100 else 0.5) and holds_alpha(fails[100:300])
    assert holds_alpha(interest(results)["alert"][:100] & ~fails[:100])
    assert "concurrent_comparator" in told(results, "sccs", fails.arg_true()[0] + 1)


def deadly(folder, rr, last_day, cases, last_dose):
    """Every case dies within four days, and so gets no later dose."""
    rng, people, days = np.random.default_rng(1), 4_000, np.arange(min(last_day, DAYS - 1) + 1)
    dose = rng.integers(0, last_dose, people)
    since = days - dose[:, None]
    struck = rng.random(since.shape) < np.where((since >= 1) & (since <= 28), rr, 1) * cases / since.size
    person = np.flatnonzero(struck.any(axis=1))
    day, died = struck.argmax(axis=1)[person], np.full(people, np.nan)
    died[person] = day + rng.integers(0, 5, len(person))
    alive = np.flatnonzero(~(died < dose))
    events = [scattered(rng, people, CONTROLS, 150, range(len(days))), Records(person, 1, day)]
    return Cdm(people, Records(alive, day=dose[alive]), events, last_day=last_day, died=died).write(folder)


def test_planned_follow_up_stops_at_the_end_of_the_data(tmp_path):
    watched = protocol({"a": PLANNED["sccs_planned"]}, [1], CONTROLS, looks={"every": "2 months"})
    results = run_study(watched, deadly(tmp_path / "cdm", 1, 119, 60, 30), jobs=1)
    rows = results.estimates.filter(outcome="1")
    assert rows["log_rr"][1:].n_unique() == 1 and not rows["alert"].any()
    assert results.failed_diagnostics("vaccine", "a", "1") == []


def test_the_design_that_answers_deaths_is_not_blinded_for_them(tmp_path):
    analyses = {"after": PLANNED["sccs_planned"], "with_time_before": {"design": "sccs", "follow_up": "planned"}}
    watched = protocol(analyses, [1], CONTROLS, diagnostics={"blind": True}, **ONE_LOOK)
    results = run_study(watched, deadly(tmp_path / "cdm", 4, 2 * DAYS, 150, 300), jobs=1)
    assert results.diagnostics.filter(outcome="1", diagnostic="pre_exposure")["status"].to_list() == [
        "NOT EVALUATED",
        "FAIL",
    ]
    assert results.alerts()["failed_diagnostics"].to_list() == [[]]


def test_withheld_doses_do_not_fail_windows_that_end_before_them(tmp_path):
    rng, people = np.random.default_rng(6), 4_000
    first, person, day = rng.integers(0, 200, people), np.arange(300), rng.integers(0, DAYS, 300)
    again = np.setdiff1d(np.arange(people), person[(day >= first[person]) & (day < first[person] + 60)])
    doses = Records(np.append(np.arange(people), again), day=np.append(first, first[again] + 60))
    db = Cdm(people, doses, [scattered(rng, people, CONTROLS, 300), Records(person, 1, day)]).write(tmp_path / "cdm")
    analyses = {str(last): {"design": "scri", "control": [29, last]} for last in (56, 84)}
    exposures = [{"id": "vaccine", "concepts": [100], "doses": "first"}]
    results = run_study(protocol(analyses, [1], CONTROLS, exposures=exposures, **ONE_LOOK), db, jobs=1)
    checks = results.diagnostics.filter(outcome="1", diagnostic="doses_withheld")
    assert checks["status"].to_list() == ["NOT EVALUATED", "FAIL"]
