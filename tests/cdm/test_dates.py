"""Dates as databases hold them, and the day on which the data end."""

import json
import os
import subprocess
import sys
from datetime import date, timedelta
from pathlib import Path

import duckdb
import numpy as np
import polars as pl
import pyarrow.parquet as pq
import pytest
from polars.testing import assert_frame_equal
from pytest import approx

from cdm_surveil import monitor_study, run_study
from cdm_surveil.cdm.coverage import Tally, coverage
from cdm_surveil.protocol.periods import day_number
from tests.support.cdm import START, Person, counts, study, tables

SCCS = study({"design": "sccs", "risk": [1, 10]})
EDGES = tables([Person([20], [21]), Person([20], [30]), Person([20], [31])])
MONTHLY = study({"design": "sccs", "risk": [1, 10]}, days=365, looks={"every": "1 month"})


def released(day):
    return {"cdm_source": pl.DataFrame({"source_release_date": [START + timedelta(day)]})}


def zoned_conditions():
    midnight = pl.col(pl.Date).cast(pl.Datetime).dt.replace_time_zone("UTC")
    return EDGES["condition_occurrence"].with_columns(midnight)


@pytest.mark.slow
def test_a_files_timestamps_have_the_same_day_in_every_time_zone(load_into, tmp_path):
    db = load_into("parquet", EDGES | {"condition_occurrence": zoned_conditions().head(1)})["db"]
    (tmp_path / "study.json").write_text(SCCS.model_dump_json(exclude_defaults=True))
    script = (
        "import sys, json; from cdm_surveil import run_study; found = run_study(*sys.argv[1:]); "
        "print(json.dumps([found.estimates['observed'][0], found.manifest['cautions']]))"
    )
    command = [sys.executable, "-c", script, tmp_path / "study.json", db]
    observed, cautions = json.loads(subprocess.check_output(command, env=os.environ | {"TZ": "America/New_York"}))
    assert observed == 1 and any("day in UTC" in caution for caution in cautions)


@pytest.mark.parametrize("engine", ["postgresql", "postgresql --copy"])
def test_a_servers_timestamps_do_too(engine, load_into, sql, monkeypatch):
    db = load_into(engine, EDGES | {"condition_occurrence": EDGES["condition_occurrence"].head(1)})
    sql(
        f"SET TimeZone = 'UTC'; ALTER TABLE {db['cdm_schema']}.condition_occurrence "
        "ALTER condition_start_date TYPE timestamptz"
    )
    monkeypatch.setenv("PGTZ", "America/New_York")
    results = run_study(SCCS, **db)
    assert results.estimates["observed"].item() == 1 and any("in UTC" in text for text in results.manifest["cautions"])


@pytest.mark.parametrize("stored", ["int96", "int96 in one part", "no zone", "int96 in an unread column"])
@pytest.mark.parametrize("engine", ["parquet", pytest.param("spark", marks=[pytest.mark.spark, pytest.mark.long])])
def test_int96_timestamps_get_the_caution_too(engine, stored, load_into):
    """Midnight in Amsterdam on the first risk day is, in UTC, the day of the dose."""
    frames = tables([Person([20], [21]), Person([20], [25])])
    db = load_into(engine, frames)
    path = Path(str(db["db"]).removeprefix("spark://")) / "condition_occurrence.parquet"
    path.unlink()
    path.with_suffix("").mkdir()
    local = pl.col("condition_start_date").cast(pl.Datetime)
    instant = local.dt.replace_time_zone("Europe/Amsterdam").dt.convert_time_zone("UTC")
    written = {"no zone": local, "int96 in an unread column": instant.alias("condition_start_datetime")}
    rows = frames["condition_occurrence"].with_columns(written.get(stored, instant)).to_arrow()
    for part in range(2):
        int96 = stored != "no zone" and (part == 1 or stored != "int96 in one part")
        place = path.with_suffix("") / f"{part}.parquet"
        pq.write_table(rows.slice(part, 1), place, use_deprecated_int96_timestamps=int96, store_schema=False)
    results = run_study(SCCS, **db)
    cautioned = any("day in UTC" in caution for caution in results.manifest["cautions"])
    assert (results.estimates["observed"].item(), cautioned) == ((2, False) if stored in written else (1, True))


@pytest.mark.spark
def test_sparks_timestamps_do_too(spark, load_into):
    db, key = (
        load_into("spark", EDGES | {"condition_occurrence": zoned_conditions().head(1)}),
        "spark.sql.session.timeZone",
    )
    spark.conf.set(key, "America/New_York")
    try:
        assert counts(SCCS, db) == [approx((1, 0.1))] and spark.conf.get(key) == "America/New_York"
    finally:
        spark.conf.unset(key)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["date", "timestamp", "text"])
@pytest.mark.parametrize("engine", ["duckdb", "postgresql", "postgresql --copy"])
def test_an_enrolment_may_run_to_infinity(engine, kind, load_into, sql):
    db = load_into(engine, EDGES | released(500))
    table = f"{db.get('cdm_schema', 'main')}.observation_period"
    changes = [f"ALTER TABLE {table} ALTER observation_period_{side}_date TYPE {kind}" for side in ("start", "end")]
    changes += [
        f"UPDATE {table} SET observation_period_start_date = '-infinity', observation_period_end_date = 'infinity'"
    ]
    if engine == "duckdb":
        with duckdb.connect(db["db"]) as connection:
            connection.execute(";".join(changes))
    else:
        sql(";".join(changes))
    assert counts(SCCS, db) == [approx((2, 0.3))]


def test_the_release_date_cuts_eligible_time_in_every_design(load):
    def people(last):
        return tables([Person([20], [day], [(-1000, last)]) for day in (-50, 10, 22, 23, 26, 60)])

    protocol = study(*({"design": design, "risk": [1, 10]} for design in ("sccs", "historical_comparator")))
    claimed, cut = (run_study(protocol, **load(people(last) | released(25))) for last in (30_000, 25))
    assert_frame_equal(claimed.estimates.drop("database_id"), cut.estimates.drop("database_id"))
    assert claimed.estimates.select("observed", "expected").row(0) == approx((2, 3 * 5 / 26))
    assert any("If that date is out of date" in caution for caution in claimed.manifest["cautions"])


def test_dates_that_were_moved_past_2200(load_into, tmp_path):
    start = date(2250, 1, 1)
    frames = tables([Person([20], [25])], start) | released(0)
    protocol = study({"design": "sccs", "risk": [1, 10]}, start=start)
    done = monitor_study(protocol, out=tmp_path / "live", **load_into("duckdb", frames))
    assert (done.status, done.data_end) == ("ended", start + timedelta(1000))
    assert done.results.estimates.select("observed", "expected").rows() == [approx((1, 0.1))]


def enrolled(last, ends, strays=()):
    """People with two diagnoses and a prescription between them on each day up to `last`."""
    people = [Person([20], [25], [(-1000, end)]) for end in ends]
    people[0].records = [
        (kind, 900, day) for day in range(-400, last + 1) for kind in ("condition", "condition", "drug")
    ]
    people[1].records = [("condition", 900, day) for day in strays]
    return tables(people)


@pytest.mark.slow
@pytest.mark.parametrize(
    "frames",
    [
        enrolled(100, [100] * 29 + [900]),
        enrolled(100, [100] * 29 + [40_000], strays=[300, 3000, 30_000]),
        enrolled(100, [900] * 30, strays=[130, 364, 364]),
        enrolled(100, [40_000] * 30, strays=[500]),
        enrolled(100, [900] * 30) | released(800),
        enrolled(100, [900] * 30) | {"drug_exposure": enrolled(900, [900] * 30)["drug_exposure"]},
    ],
    ids=["one row", "one row and strays", "all", "all open", "a late release date", "the outcomes' table alone"],
)
def test_monitor_waits_for_the_records_and_run_warns(frames, load_into, tmp_path):
    db = load_into("duckdb", frames)
    done = monitor_study(MONTHLY, out=tmp_path / "live", **db)
    assert (done.status, done.cutoff, done.data_end) == ("ongoing", date(2010, 3, 31), START + timedelta(100))
    again = monitor_study(MONTHLY, out=tmp_path / "live", **db)
    assert again.action == "nothing_due" and "2010-04-11. Later looks wait for the records" in str(again)
    assert any("can hide an effect" in caution for caution in run_study(MONTHLY, **db).manifest["cautions"])
    whole = monitor_study(MONTHLY, out=tmp_path / "live", **load_into("duckdb", enrolled(400, [400] * 30)))
    assert (whole.status, whole.waiting_for_records) == ("ended", None)


def test_a_campaign_that_ends_is_no_end_of_the_data_and_a_stale_release_date_is_named(load_into, tmp_path):
    people = [Person([day % 120], [day * 4] * (day < 85), [(-1000, 364)]) for day in range(600)]
    assert monitor_study(MONTHLY, out=tmp_path / "a", **load_into("duckdb", tables(people))).status == "ended"
    stale = load_into("duckdb", enrolled(400, [400] * 30) | released(100))
    assert "until that date is corrected" in monitor_study(MONTHLY, out=tmp_path / "b", **stale).waiting_for_records


def end_found(records, claimed, thin_days=0):
    """The data's end, from the records on each day from day 0."""
    once = [Tally(np.array([day]), np.array([1000])) for day in (0, claimed)]
    flow = Tally(np.flatnonzero(records), records[records > 0])
    return day_number(coverage(*once, None, {"table": flow}, ["table"], date(2020, 1, 1), thin_days).end)


DAYS = np.arange(2000)
FLOWS = {
    "steady": np.ones(2000),
    "weekdays": DAYS % 7 < 5,
    "dated by month": 30 * (DAYS % 30 == 0),
    "seasonal": 1 + 0.9 * np.sin(DAYS / 58),
    "dwindling": np.exp(-DAYS / 700),
    "arriving late": 1 - np.exp((DAYS - 2000) / 60),
}


@pytest.mark.parametrize("flow", FLOWS)
@pytest.mark.parametrize("rate", [0.02, 0.4, 5, 10_000])
def test_a_flow_that_goes_on_is_seldom_taken_to_have_stopped(flow, rate):
    generator = np.random.default_rng(0)
    # A protocol's `completeness` would say that a quarter has arrived after 17 days.
    thin_days = 17 * (flow == "arriving late")
    ends = [end_found(generator.poisson(rate * FLOWS[flow]), 1999, thin_days) for _ in range(200)]
    assert np.mean(np.array(ends) < 1999) <= 0.02


@pytest.mark.parametrize("flow", ["steady", "weekdays", "seasonal"])
@pytest.mark.parametrize("rate", [5, 10_000])
@pytest.mark.parametrize("missing", [45, 3000])
def test_a_flow_that_stops_is_noticed_among_strays(flow, rate, missing):
    generator = np.random.default_rng(0)
    for _ in range(50):
        strays = np.bincount(generator.integers(0, missing, max(2, rate // 100)), minlength=missing)
        found = end_found(np.append(generator.poisson(rate * FLOWS[flow]), strays), 1999 + missing)
        assert abs(found - 1999) <= (3 if rate > 5 else 20)
