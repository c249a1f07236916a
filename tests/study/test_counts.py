"""Studies from a table of counts, through the public function and the command."""

import json
import math
from datetime import date

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from pytest import approx
from scipy import stats

from cdm_surveil import InputError, export_study, monitor_study, run_counts, run_study
from tests.support.counts import CLASSICAL, OPEN, START, controls, drawn, series, up_to, week
from tests.support.sites import HISTORICAL
from tests.support.truth import after, dosed
from validation import nieminen
from validation.cdm import DAYS, Cdm, protocol, scattered

DECIDED = "outcome", "look", "cutoff", "observed", "alert", "alert_threshold", "alert_alpha", "posterior_median"
WATCH = {"testing": CLASSICAL | OPEN, "period": {"start": START}}


@pytest.mark.slow
def test_the_finnish_surveillance(reference):
    folder = reference("finland")
    daily = pl.read_csv(folder / "daily_counts.csv")
    found = {each.vaccine: each for each in nieminen.surveillance(folder)}
    for vaccine, each in found.items():
        assert each.llrs == approx(daily.filter(vaccine=vaccine)["llr"].to_list(), abs=1e-5)
    assert {vaccine: each.alert_day for vaccine, each in found.items()} == {"MMR": 579, "Rota": None, "PCV": 693}


@pytest.mark.slow
@pytest.mark.parametrize("testing", [{}, {"family": "study", "spending": "open", "horizon": "6 months"}], ids=str)
@pytest.mark.parametrize("repeats", [False, True], ids=["first events", "every record"])
def test_a_runs_own_counts_give_its_alerts_again(tmp_path, testing, repeats):
    rng, people, nulls = np.random.default_rng(1), 20_000, range(11, 31)
    doses = dosed(rng.integers(0, DAYS - 28, people))
    expected = np.array([0.5, 3, 30, 30, 1000])
    events = [
        scattered(rng, people, range(1, 6), expected * 2 * DAYS / 28, range(-DAYS, DAYS)),
        scattered(rng, people, nulls, 2000, range(-DAYS, DAYS)),
        after(rng, doses, range(1, 6), expected * [12, 4, 0, 1, 0.5]),
    ]
    study = protocol({"a": HISTORICAL}, range(1, 6), nulls, repeats, looks={"every": "2 months"}, testing=testing)
    ran = run_study(study, Cdm(people, doses, events).write(tmp_path / "cdm"), jobs=1)

    table = ran.estimates.select("exposure", "outcome", "cutoff", "observed", "expected", "is_control")
    if repeats:
        table = table.with_columns(ran.estimates["design_effect"])
    again = run_counts(table, testing=testing, period={"start": study.period.start, "end": study.period.end})
    assert_frame_equal(again.estimates.select(DECIDED), ran.estimates.select(DECIDED), check_row_order=False)
    assert again.alerts().select(DECIDED[:3]).rows() == ran.alerts().select(DECIDED[:3]).rows()
    assert set(ran.alerts()["outcome"]) >= {"1", "2", "4", "5"} and ran.alerts()["look"].n_unique() > 1


@pytest.mark.parametrize("expected", [0.01, 0.4, 2, 5000])
def test_one_poisson_look_is_the_exact_test(expected):
    least = int(stats.poisson.isf(0.05, expected)) + 1
    counts = sorted({0, 1, 2, 3, 4, 5, least - 1, least})
    results = run_counts(pl.concat(series(f"n{n}", [n], expected=[expected]) for n in counts), testing=CLASSICAL)
    assert set(results.alerts()["observed"]) == {n for n in counts if n >= least}
    assert results.estimates["status"].to_list() == ["ok"] * len(counts)


@pytest.mark.parametrize(("events", "z"), [(1, 30), (3, 2), (5, 1), (4000, 0.5)])
def test_one_binomial_look_is_the_exact_test(events, z):
    least = int(stats.binom.isf(0.05, events, 1 / (1 + z))) + 1
    counts = sorted({0, least - 1, least, events})
    table = pl.concat(series(f"n{n}", [n], comparison_events=[events - n], z=z) for n in counts)
    assert set(run_counts(table, testing=CLASSICAL).alerts()["observed"]) == {n for n in counts if n >= least}


def test_counts_that_say_nothing_are_unwatched_rows():
    table = pl.concat([series("empty", [0, 0], expected=[0, 0]), series("unexpected", [0, 4], expected=[0, 0])])
    results = run_counts(table, testing=CLASSICAL)
    assert set(results.estimates["status"]) == {"not_estimable"}
    assert {pair.outcome for pair in results.unwatched()} == {"empty", "unexpected"}


@pytest.mark.slow
@pytest.mark.parametrize("z", [None, 2], ids=["poisson", "binomial"])
def test_controls_take_out_a_bias_and_leave_a_harm(z):
    rng = np.random.default_rng(2)
    outcomes = [drawn(rng, "biased", 100, 6, 1.5, z), drawn(rng, "harm", 100, 6, 3, z)]
    table = pl.concat([*outcomes, *controls(rng, 100, 6, 1.5, z=z)])
    calibrated, classical = run_counts(table), run_counts(table, testing=CLASSICAL)
    assert calibrated.alerts().select("outcome", "calibration").rows() == [("harm", "calibrated")]
    assert sorted(classical.alerts()["outcome"]) == ["biased", "harm"]
    assert math.exp(calibrated.latest().filter(outcome="harm")["posterior_median"].item()) == approx(2, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("z", [None, 2], ids=["poisson", "binomial"])
@pytest.mark.parametrize("testing", [OPEN, CLASSICAL | {"spending": "maxsprt", "planned_events": 60}], ids=str)
def test_live_looks_decide_as_hindsight_does(tmp_path, z, testing):
    rng = np.random.default_rng(3)
    outcomes = [drawn(rng, "null", 3, 4, 1, z), drawn(rng, "harm", 3, 4, 5, z)]
    table = pl.concat([*outcomes, *controls(rng, 20, 4, number=12, z=z)])
    settings = {"testing": testing, "period": {"start": START}}
    looks = [run_counts(up_to(table, n), tmp_path / "live", monitor=True, **settings) for n in (1, 2, 2, 3, 4)]
    hindsight = run_counts(table, **settings)
    assert [look.action for look in looks] == ["look", "look", "nothing_due", "look", "look"]
    assert_frame_equal(looks[-1].results.estimates.select(DECIDED), hindsight.estimates.select(DECIDED))
    assert [alert for look in looks for alert in look.alerts] == hindsight.alerts().to_dicts() != []
    assert looks[-1].status == "ongoing"


@pytest.mark.slow
def test_a_count_that_falls_is_a_revision_and_the_alert_stands(tmp_path):
    first = series("a", [2, 9], expected=[1, 2])
    revised = series("a", [2, 6, 7], expected=[1, 2, 3])
    assert len(run_counts(first, tmp_path / "live", monitor=True, **WATCH).alerts) == 1
    done = run_counts(revised, tmp_path / "live", monitor=True, **WATCH)
    assert not done.alerts and done.results.alerts()["observed"].to_list() == [9]
    assert done.results["revisions"].select("look", "observed", "observed_now").rows() == [(1, 9, 6)]
    assert done.results.latest().select("alert", pl.col("note").is_not_null()).row(0) == (True, True)

    hindsight = run_counts(series("a", [2, 9, 7], expected=[1, 2, 3]), **WATCH)
    assert hindsight.estimates["alert"].to_list() == [False, True, True]
    assert any("taken as a revision" in caution for caution in hindsight.facts.cautions)


@pytest.mark.slow
def test_weekly_counts_cannot_hide_a_harm(tmp_path):
    # Twice the expected count, which no single week shows.
    observed = [3, 1, 2, 4, 1, 2, 3, 0, 2, 3, 1, 2]
    weekly = series("a", observed, expected=[1] * 12)
    with pytest.raises(InputError, match=r"(?s)line 3: a after v .* looks weekly and not cumulative.*add up"):
        run_counts(weekly, **WATCH)
    assert len(run_counts(series("a", np.cumsum(observed), expected=np.arange(1, 13)), **WATCH).alerts()) == 1
    accepted = run_counts(weekly, **WATCH, accept_refresh="Charts were reviewed.")
    assert any("Charts were reviewed." in caution for caution in accepted.facts.cautions)

    # A scheduled job that sends only its latest row.
    with pytest.raises(InputError, match="looks weekly"):
        for row in weekly.iter_slices(1):
            run_counts(row, tmp_path / "live", monitor=True, **WATCH)
    totals = series("a", np.cumsum(observed), expected=np.arange(1, 13))
    assert len(run_counts(totals, tmp_path / "live", monitor=True, **WATCH).alerts) == 1


@pytest.mark.slow
def test_a_series_that_leaves_a_live_table_is_not_forgotten(tmp_path):
    table = pl.concat([series("a", [1, 2], expected=[1, 2]), series("b", [1, 2], expected=[1, 2])])
    run_counts(up_to(table, 1), tmp_path / "live", monitor=True, **WATCH)
    with pytest.raises(InputError, match=r"\bb\b"):
        run_counts(table.filter(outcome="a"), tmp_path / "live", monitor=True, **WATCH)
    assert run_counts(table, tmp_path / "live", monitor=True, **WATCH).look == 2


def test_with_no_plan_the_tables_dates_take_all_of_alpha_and_monitor_is_refused(tmp_path):
    table = series("a", [1, 2, 3, 4], expected=[1, 2, 3, 4])
    results = run_counts(table, testing=CLASSICAL)
    assert results.estimates["alert_alpha"].to_list() == approx([0.0125, 0.025, 0.0375, 0.05])
    assert any("all of it is gone" in caution for caution in results.facts.cautions)
    with pytest.raises(InputError, match="needs something to spend alpha by"):
        run_counts(table, tmp_path / "live", testing=CLASSICAL, monitor=True)
    assert not (tmp_path / "live").exists()


@pytest.mark.slow
def test_a_study_ends_with_its_period(tmp_path):
    table = series("a", [1, 2, 30], expected=[1, 2, 3])
    settings = {"testing": CLASSICAL, "period": {"start": START, "end": week(2)}}
    done = run_counts(table, tmp_path / "live", monitor=True, **settings)
    assert (done.status, done.cutoff, done.alerts) == ("ended", week(2), [])
    assert any("later rows are not used" in caution for caution in done.cautions)


@pytest.mark.slow
def test_the_command_gives_the_json_and_exit_codes_of_monitor(tmp_path, cli, unmistakable):
    table, file, settings = series("gbs", [0, 9], expected=[0.5, 1]), tmp_path / "counts.csv", tmp_path / "s.yaml"
    settings.write_text("period: {start: 2024-01-01}\ntesting: {calibration: none, spending: open, horizon: 1 year}")
    command = "counts", file, "--settings", settings, "--alert-exit-code", 9

    def look(weeks):
        up_to(table, weeks).write_csv(file)
        code, printed, _ = cli(*command, "--out", tmp_path / "live", "--monitor", "--json")
        return code, json.loads(printed)

    (_, quiet), (_, alert), (_, again) = looks = look(1), look(2), look(2)
    assert [code for code, _ in looks] == [0, 9, 0]
    assert (quiet["alerts"], again["action"], alert["alerts"][0]["calibration"]) == (
        [],
        "nothing_due",
        "not calibrated",
    )
    of_a_database = cli("monitor", "demo", "--db", unmistakable, "--out", tmp_path / "db", "--json", "--jobs", 1)[1]
    assert list(alert) == list(json.loads(of_a_database))
    assert list(alert["alerts"][0]) == list(json.loads(of_a_database)["alerts"][0])

    code, printed, _ = cli(*command, "--out", tmp_path / "once")
    assert code == 9 and "not calibrated" in printed
    assert cli("report", tmp_path / "once")[0] == 0

    settings.write_text("testing:\n  spending: open\n  horizn: 1 year")
    code, _, error = cli(*command, "--out", tmp_path / "live", "--monitor")
    assert code == 2 and "line 3" in error and "horizon" in error

    # Neither kind of study goes on in the other's folder.
    with pytest.raises(InputError, match="monitors the study demo"):
        run_counts(table, tmp_path / "db", monitor=True, **WATCH)
    with pytest.raises(InputError, match="monitors a table of counts"):
        monitor_study("demo", unmistakable, tmp_path / "live")
    with pytest.raises(InputError, match="table of counts"):
        export_study(tmp_path / "live", tmp_path / "site.zip")


@pytest.mark.slow
def test_a_live_study_keeps_its_settings_unless_amended(tmp_path):
    table = series("a", [1, 2], expected=[1, 2])
    run_counts(up_to(table, 1), tmp_path / "live", monitor=True, **WATCH)

    def changed(amend=None, **testing):
        settings = WATCH | {"testing": WATCH["testing"] | testing}
        return run_counts(table, tmp_path / "live", monitor=True, amend=amend, **settings)

    with pytest.raises(InputError, match="--amend"):
        changed(horizon="4 weeks")
    with pytest.raises(InputError, match="alpha cannot rise"):
        changed("More power.", alpha=0.1)
    assert changed("Uptake is faster.", horizon="4 weeks").results.facts.amendments[0].reason == "Uptake is faster."


def test_a_date_before_the_period_is_refused_with_its_line():
    with pytest.raises(InputError, match="line 2: the date 2024-01-07 is before the period's start"):
        run_counts(series("a", [1], expected=[1]), testing=OPEN, period={"start": date(2024, 2, 1)})


@pytest.mark.slow
def test_a_slip_in_a_live_table_cannot_stop_the_testing(tmp_path):
    def look(table, **options):
        return run_counts(table, tmp_path / "live", monitor=True, testing=CLASSICAL | {"planned_events": 50}, **options)

    table = series("a", [1, 2, 20], expected=[1, 2, 3])
    look(up_to(table, 2))
    third = pl.col("date") == week(3)
    with pytest.raises(InputError, match="line 4: the date 2204-01-21 is still to come"):
        look(table.with_columns(date=pl.when(third).then(date(2204, 1, 21)).otherwise("date")))
    with pytest.raises(InputError, match="line 4: expected of a after v leaps from 2 to 300"):
        look(table.with_columns(expected=pl.when(third).then(300).otherwise("expected")))
    with pytest.raises(InputError, match="ends on 2024-01-07, before the last look"):
        look(up_to(table, 1))
    assert "have changed since that look" in str(look(series("a", [1, 15], expected=[1, 2])))
    assert look(up_to(table, 2)).waiting_for_records is None
    assert [alert["observed"] for alert in look(table).alerts] == [20]


def test_a_collapse_is_doubted_in_hindsight_too():
    with pytest.raises(InputError, match="line 5: observed of a after v was 70 on 2024-01-21, and is now 3"):
        run_counts(series("a", [20, 45, 70, 3], expected=[20, 40, 60, 80]), **WATCH)


def test_two_studies_with_the_same_names_give_their_alerts_different_ids():
    def id_of(*observed):
        table = series("a", observed, expected=np.arange(1, len(observed) + 1))
        return run_counts(table, **WATCH).alerts()["id"].item()

    assert id_of(1, 9) == id_of(1, 9, 12) != id_of(1, 12)


@pytest.mark.slow
def test_a_job_that_sends_only_its_latest_row_is_told_of_a_fall(tmp_path):
    rows = series("a", [3, 2], expected=[1, 2]).iter_slices(1)
    first, second = (run_counts(row, tmp_path / "live", monitor=True, **WATCH) for row in rows)
    assert ["add them up" in " ".join(done.cautions) for done in (first, second)] == [False, True]


@pytest.mark.slow
def test_one_exposure_cannot_drop_a_control_unseen(tmp_path):
    rng = np.random.default_rng(4)
    table = pl.concat(
        rows
        for name in "vw"
        for rows in [drawn(rng, "a", 9, 2, exposure=name), *controls(rng, 9, 2, 1, 7, exposure=name)]
    )
    run_counts(up_to(table, 1), tmp_path / "live", monitor=True, testing=OPEN)
    with pytest.raises(InputError, match="no longer has control-0 after v"):
        run_counts(table.remove(exposure="v", outcome="control-0"), tmp_path / "live", monitor=True, testing=OPEN)
    done = run_counts(table.remove(outcome="control-0"), tmp_path / "live", monitor=True, testing=OPEN, amend="Unfit.")
    assert any("false alert rate is not guaranteed" in caution for caution in done.cautions)


def test_a_misspelt_heading_is_named():
    results = run_counts(series("a", [1], expected=[1]).with_columns(design_efect=3), **WATCH)
    assert any("not used: design_efect" in caution for caution in results.facts.cautions)
