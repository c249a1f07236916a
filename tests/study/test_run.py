import errno
import math
import shutil
from datetime import date

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from pytest import approx
from scipy import stats

from cdm_surveil import InputError, SurveilError, load_protocol, load_results, run_study, shipped
from cdm_surveil.protocol import Protocol
from cdm_surveil.results import store
from cdm_surveil.stats import NormalBias, Profile, binomial_boundary, correct_bias, fit_bias, fit_null, poisson_boundary
from cdm_surveil.study.workflow import tasks
from tests.support.cdm import Person, cut_off, study, tables
from tests.support.designs import EVERY_DESIGN, flu_study

HINDSIGHT = ["critical_value", "signal", "calibrated_critical_value", "calibrated_signal", "detectable_rr"]
EVERY_RECORD = {"occurrence": "episodes", "clean_days": 0}


@pytest.mark.slow
def test_no_look_ahead_in_any_design(simulated, simulated_frames, load_into):
    # The cutoffs fall inside months, where comparators are matched and splines are constant.
    more = {
        "sccs_calendar": {"design": "sccs", "adjust": "age_calendar", "risk": [1, "end+14"]},
        "scri_calendar": {"design": "scri", "adjust": "calendar", "control": [-30, -1], "anchor": "first_dose"},
        "unexposed": {"design": "historical_comparator", "background": "concurrent"},
        "months": {"design": "historical_comparator", "match_month": True},
    }
    people = {"age_from": "birth_date", "population": {"age": [18, 80]}}
    protocol = flu_study(EVERY_DESIGN | more, controls=25, looks={"dates": ["2017-10-20", "2017-12-10"]}, **people)
    whole = run_study(protocol, simulated, jobs=1)
    for look, cutoff in enumerate(protocol.cutoffs[:2], 1):
        then = run_study(protocol, **load_into("duckdb", cut_off(simulated_frames, cutoff)), as_of=cutoff, jobs=1)
        assert_frame_equal(
            then.estimates.filter(look=look).drop(HINDSIGHT), whole.estimates.filter(look=look).drop(HINDSIGHT)
        )
        assert_frame_equal(then["profiles"].filter(look=look), whole["profiles"].filter(look=look))
    assert then.estimates.drop_nulls("p1")["analysis"].n_unique() == len(protocol.variants)


@pytest.mark.long
def test_another_exposure_or_more_processes_change_nothing(simulated):
    protocol = flu_study(controls=6, looks={"every": "5 months"})
    extra = {"id": "flu", "concepts": [40164828]}
    more = Protocol.model_validate(protocol.as_json() | {"exposures": [extra, *protocol.exposures]})
    alone, beside = run_study(protocol, simulated, jobs=1), run_study(more, simulated, jobs=2)
    assert_frame_equal(alone["record_checks"], beside["record_checks"].filter(pl.col("cohort") != "flu"))
    for name in set(alone) - {"attrition", "record_checks", "other_vaccines"}:
        # Drift leaves out every exposure's risk days, so that a harm of one is not drift for another.
        same = pl.col("diagnostic") != "background_drift" if name == "diagnostics" else pl.lit(True)
        assert_frame_equal(alone[name].filter(same), beside[name].filter(same, exposure="fluzone"), check_exact=True)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.long if name in ("flu", "h1n1", "hpv", "zoster") else pytest.mark.slow)
        for name in shipped.files(shipped.PROTOCOLS, ".yaml")
        # These need other databases: see test_shipped_studies.py, and tests/designs/test_strata.py.
        if name not in ("covid-19", "eunomia-celecoxib", "rsv-gbs")
    ],
)
def test_every_shipped_protocol_runs_on_a_default_database(name, simulated, tmp_path):
    protocol = load_protocol(name)
    estimates = run_study(protocol, simulated, tmp_path / "out").estimates
    sizes = [protocol.exposures, protocol.variants, protocol.all_outcomes, protocol.cutoffs]
    assert len(estimates) == math.prod(map(len, sizes))
    # Eunomia's history and controls are not simulated.
    assert (estimates["status"] == "ok").mean() > (0 if name == "eunomia" else 0.3)
    assert estimates.select(pl.any_horizontal(pl.col(pl.Float64).is_nan()).any()).item() is False
    assert (
        estimates.filter(status="ok")["log_rr"].null_count()
        == estimates.filter(status="not_estimable")["reason"].null_count()
        == 0
    )
    assert (tmp_path / "out" / "report.html").stat().st_size < 15e6


@pytest.mark.parametrize(("analysis", "outcome"), [("hc", "planted"), ("scri", "planted"), ("hc", "74816")])
def test_a_row_is_what_the_public_statistics_give(finished, analysis, outcome):
    results = load_results(finished)
    series = results.estimates.filter(analysis=analysis, outcome=outcome)
    row = series.row(4, named=True)
    others = [str(c.concept) for c in results.protocol.negative_controls if str(c.concept) != outcome]
    controls = [results.profile("vaccine", analysis, other, 5) for other in others]
    null, bias = fit_null(controls), fit_bias(controls)
    posterior = correct_bias(results.profile("vaccine", analysis, outcome, 5), bias)
    assert (row["null_mean"], row["null_sd"], row["p1"]) == approx((null.mean, null.sd, posterior.p1), abs=1e-3)
    if analysis == "hc":
        added = series["expected"].diff().fill_null(series["expected"])
        boundaries = [poisson_boundary(added, bias=b).critical_value for b in (None, bias)]
        assert [row["critical_value"], row["calibrated_critical_value"]] == approx(boundaries)


def test_with_equal_chances_the_flat_boundary_is_the_public_one(load_into):
    people = [Person([5], [8])] * 2 + [Person([5], [20])] * 7 + [Person([55], [58])] * 6 + [Person([55], [70])] * 9
    protocol = study({"design": "scri", "risk": [1, 10], "control": [11, 30]}, looks={"every": "50 days"})
    estimates = run_study(protocol, **load_into("duckdb", tables(people))).estimates
    assert estimates["critical_value"].to_list() == approx([binomial_boundary([9, 15], 2).critical_value] * 2)


def test_a_signal_column_is_true_from_the_first_crossing_on(finished):
    estimates = load_results(finished).estimates
    crossings = {
        "signal": pl.col("llr") > pl.col("critical_value"),
        "calibrated_signal": pl.col("llr") > pl.col("calibrated_critical_value"),
        "bayes_signal": pl.col("p1") > 0.95,
    }
    for column, crossed in crossings.items():
        since = estimates.select(crossed.fill_null(False).cum_max().over("analysis", "outcome")).to_series()
        assert since.any() and since.equals(estimates[column].fill_null(False))


@pytest.mark.parametrize(
    ("events", "keys", "signal"),
    [(2, {}, False), (3, {}, True), (3, {"min_events": 4}, False), (3, {"null_rr": 2}, False)],
)
def test_a_tie_a_minimum_and_a_margin(events, keys, signal, load_into):
    # With a chance of 1/3, two of two is the critical value itself, and three of three has a chance of 0.037.
    protocol = study({"design": "scri", "risk": [1, 10], "control": [11, 30]}, testing=keys)
    row = run_study(protocol, **load_into("duckdb", tables([Person([0], [5])] * events))).estimates.row(0, named=True)
    margin = keys.get("null_rr", 1)
    assert (row["log_rr"], row["llr"], row["signal"]) == (math.inf, approx(events * math.log(1 + 2 / margin)), signal)


def test_measures_and_diagnostics_on_a_small_table(load_into):
    people = [Person([20], events, [(-100, 99)], born=1975) for events in [[-50, 25]] * 4 + [[]] * 36]
    analyses = [{"design": "historical_comparator", "baseline": b, "risk": [1, 10]} for b in ("known", "estimated")]
    results = run_study(study(*analyses, outcome=EVERY_RECORD), **load_into("duckdb", tables(people)))
    known, estimated = results.estimates.to_dicts()
    assert (known["doses"], known["expected"], known["excess_per_million"]) == approx((40, 0.4, 1e6 * 3.6 / 40))
    assert known["excess_high"] == approx(1e6 * 0.4 * (math.exp(known["log_ci_high"]) - 1) / 40)
    assert 2 * (math.sqrt(0.4 * known["mdrr"]) - math.sqrt(0.4)) == approx(stats.norm.ppf([0.975, 0.8]).sum())
    assert estimated["llr"] == approx(Profile.binomial(4, 4, z=10).llr)
    assert estimated["critical_value"] == approx(binomial_boundary([8], z=10).critical_value)
    checks = {
        row["diagnostic"]: (row["status"], row["value"]) for row in results.diagnostics.filter(analysis="a0").to_dicts()
    }
    # The study's only events are on risk days, which are no part of the background.
    assert checks["background_drift"] == ("PASS", 0) and checks["power"][0] == "FAIL"
    assert checks["systematic_error"] == ("NOT EVALUATED", None)


def test_events_that_end_observation_fail_their_diagnostic_and_can_be_blinded(load_into):
    db = load_into("duckdb", tables([Person([5], [85], died=90)] * 30 + [Person([5], [10]), Person([5], [2])] * 12))
    shown, blinded = (
        run_study(study({"design": "sccs", "risk": [1, 10]}, diagnostics={"blind": b}), **db) for b in (False, True)
    )
    failed = set(shown.diagnostics.filter(status="FAIL")["diagnostic"])
    assert failed == {"event_dependent_end", "rare_outcome", "pre_exposure"}
    assert shown.estimates["status"].item() == "ok"
    assert blinded.estimates.select("status", "observed", "log_rr", "signal").row(0) == ("blinded", None, None, None)
    assert blinded["profiles"].is_empty() and blinded["events_by_day"].is_empty()


def test_the_detectable_rate_ratio_has_about_that_power(finished):
    series = load_results(finished).estimates.filter(analysis="hc", outcome="planted")
    last = series.row(-1, named=True)
    count = next(
        k for k in range(1000) if Profile.poisson(k, last["expected"]).llr > last["calibrated_critical_value"] + 1e-9
    )
    bias = NormalBias(last["bias_mean"], last["bias_sd"])
    rates = (
        last["expected"]
        * last["detectable_rr"]
        * math.e ** stats.norm.ppf([n / 200 for n in range(1, 200)], bias.mean, bias.sd)
    )
    assert stats.poisson.sf(count - 1, rates).mean() == approx(0.8, abs=0.05)


@pytest.mark.slow
def test_an_interrupted_run_resumes_only_from_the_same_protocol_and_data(
    simulated, simulated_frames, load_into, tmp_path, monkeypatch
):
    protocol = flu_study({name: EVERY_DESIGN[name] for name in ("sccs", "scri", "concurrent")})
    done, work = [], tasks.run_task

    def interrupted(task):
        if len(done) == 2:
            done.append("stop")
            raise KeyboardInterrupt
        done.append(task.variant.id)
        return work(task)

    monkeypatch.setattr(tasks, "run_task", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run_study(protocol, simulated, tmp_path / "out", jobs=1)
    for name in ("data", "protocol"):
        shutil.copytree(tmp_path / "out", tmp_path / name)
    resumed = run_study(protocol, simulated, tmp_path / "out", jobs=1)
    assert done == ["sccs", "scri", "stop", "concurrent"] and not (tmp_path / "out" / ".work").exists()
    assert_frame_equal(resumed.estimates, run_study(protocol, simulated, jobs=1).estimates, check_exact=True)
    # The same numbers of rows, each a day later.
    later = simulated_frames["drug_exposure"].with_columns(pl.col("drug_exposure_start_date") + pl.duration(days=1))
    done[:] = ["", "", ""]
    run_study(
        protocol, load_into("duckdb", simulated_frames | {"drug_exposure": later})["db"], tmp_path / "data", jobs=1
    )
    run_study(protocol.model_copy(update={"washout_days": 10}), simulated, tmp_path / "protocol", jobs=1)
    assert done[3:] == ["sccs", "scri", "concurrent"] * 2


def test_a_failed_run_leaves_earlier_results_whole(load_into, tmp_path, monkeypatch):
    protocol, out = study({"design": "sccs", "risk": [1, 10]}), tmp_path / "out"
    db = load_into("duckdb", tables([Person([20], [25])])) | {"out": out, "database_id": "site"}
    run_study(protocol, **db)
    before = {path.name: path.read_bytes() for path in out.iterdir()}
    with pytest.raises(InputError, match="Nobody has a record of the exposure v"):
        run_study(study({"design": "sccs", "risk": [1, 10]}, exposure={"concepts": [5]}), **db)
    with pytest.raises(InputError, match="--overwrite"):
        run_study(protocol, **db | {"database_id": "another"})
    with pytest.raises(InputError, match="first look is on"):
        run_study(protocol, **db, as_of=date(2010, 1, 5))
    write = store._write

    def full(path, data):
        if path.name == "report.html":
            raise OSError(errno.ENOSPC, "No space left on device")
        write(path, data)

    monkeypatch.setattr(store, "_write", full)
    with pytest.raises(SurveilError, match="No space left"):
        run_study(study({"design": "sccs", "risk": [1, 20]}), **db)
    assert {path.name: path.read_bytes() for path in out.iterdir() if path.is_file()} == before


def test_a_folder_that_holds_something_else_is_left_alone(simulated, tmp_path):
    (tmp_path / "thesis.docx").write_text("mine")
    with pytest.raises(InputError, match=r"already holds other files \(thesis.docx\)"):
        run_study("demo", simulated, tmp_path)
    with pytest.raises(InputError, match="Cannot write"):
        run_study("demo", simulated, tmp_path / "thesis.docx")
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.docx"]
