"""Whole studies give the same results on every engine, with SELECT rights alone and a fixed number of queries."""

import shutil
import uuid

import duckdb
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from pytest import approx
from sqlalchemy import make_url

from cdm_surveil import InputError, load_protocol, run_study
from cdm_surveil.cdm.connect import Source, connect
from cdm_surveil.cdm.engines.base import Database
from cdm_surveil.cdm.queries import Queries
from cdm_surveil.cdm.templates import Templates
from tests.support.cdm import Person, counts, study, tables
from tests.support.designs import EVERY_DESIGN, flu_study

SCCS = study({"design": "sccs", "risk": [1, 10]})
ONE_CASE = tables([Person([20], [25])])


def assert_same(one, other):
    assert list(one) == list(other)
    for name in one:
        assert_frame_equal(one[name], other[name], check_exact=True)


@pytest.fixture(scope="module")
def eunomia_results(eunomia):
    return run_study("eunomia", eunomia)


def test_eunomia_as_shipped_gives_the_reference_counts(reference, eunomia_results):
    expected = pl.read_csv(reference("cdm/eunomia_expected.csv"), schema_overrides={"outcome": pl.String})
    assert len(expected) == 32 and len(eunomia_results.estimates) == 4 * 21 * 18
    for row in expected.to_dicts():
        wanted = {key: value for key in ("observed", "expected", "log_rr") if (value := row.pop(key)) is not None}
        found = eunomia_results.estimates.filter(**row).select(list(wanted)).row(0, named=True)
        assert found == approx(wanted, abs=1e-5), row


@pytest.mark.slow
def test_eunomia_gives_the_same_results_from_postgresql(eunomia, eunomia_results, load_into):
    names = (
        "person observation_period drug_exposure condition_occurrence concept concept_ancestor cdm_source vocabulary"
    )
    with duckdb.connect(eunomia, read_only=True) as source:
        frames = {name: pl.DataFrame(source.table(name)).rename(str.lower) for name in names.split()}
    assert_same(eunomia_results, run_study("eunomia", **load_into("postgresql", frames)))


@pytest.mark.parametrize(
    "engine",
    [
        "postgresql",
        pytest.param("sqlite", marks=pytest.mark.long),
        pytest.param("postgresql --copy", marks=pytest.mark.long),
        pytest.param("mariadb", marks=[pytest.mark.mariadb, pytest.mark.long]),
        pytest.param("spark", marks=[pytest.mark.spark, pytest.mark.long]),
    ],
)
def test_every_design_gives_the_same_results_as_duckdb(engine, simulated_frames, load_into):
    frames = {
        n: f.filter(pl.col("person_id") <= 40_000) if "person_id" in f else f for n, f in simulated_frames.items()
    }
    results = [run_study(flu_study(), **load_into(name, frames), jobs=1) for name in ("duckdb", engine)]
    assert results[0].estimates.filter(status="ok")["analysis"].n_unique() == len(flu_study().variants)
    assert_same(*results)


@pytest.mark.slow
def test_row_order_changes_nothing(simulated, simulated_frames, load_into):
    protocol = flu_study({name: EVERY_DESIGN[name] for name in ("hc_visit", "cox_visit", "cox_day")})
    shuffled = {name: frame.sample(fraction=1, shuffle=True, seed=1) for name, frame in simulated_frames.items()}
    assert_same(run_study(protocol, simulated), run_study(protocol, **load_into("duckdb", shuffled)))


@pytest.mark.spark
def test_a_spark_catalog(spark, load_into):
    folder = load_into("parquet", ONE_CASE)["db"]
    spark.sql("CREATE SCHEMA my_cdm")
    for name in ONE_CASE:
        frame = spark.read.parquet(str(folder / f"{name}.parquet"))
        frame.toDF(*map(str.upper, frame.columns)).write.saveAsTable(f"my_cdm.{name}")
    assert counts(SCCS, {"db": "spark://", "cdm_schema": "spark_catalog.my_cdm"}) == [approx((1, 0.1))]
    with pytest.raises(InputError, match="observation_period"):
        run_study(SCCS, "spark://", cdm_schema="spark_catalog.absent")


@pytest.mark.spark
def test_spark_connect(spark, load_into):
    folder = load_into("parquet", ONE_CASE)["db"]
    spark.sql("CREATE SCHEMA remote_cdm")
    for name in ONE_CASE:
        spark.read.parquet(str(folder / f"{name}.parquet")).write.saveAsTable(f"remote_cdm.{name}")
    port = spark.conf.get("spark.connect.grpc.binding.port")
    assert counts(SCCS, {"db": f"sc://127.0.0.1:{port}", "cdm_schema": "remote_cdm"}) == [approx((1, 0.1))]


def test_select_rights_are_enough_and_a_missing_one_is_named(load_into, sql):
    db, user = load_into("postgresql", ONE_CASE), f"reader_{uuid.uuid4().hex[:8]}"
    schema = db["cdm_schema"]
    sql(f"CREATE ROLE {user} LOGIN; ALTER ROLE {user} SET default_transaction_read_only = on")
    sql(f"GRANT USAGE ON SCHEMA {schema} TO {user}; GRANT SELECT ON ALL TABLES IN SCHEMA {schema} TO {user}")
    db["db"] = make_url(db["db"]).set(username=user).render_as_string(False)
    assert counts(SCCS, db) == [approx((1, 0.1))]
    # An optional table that may not be read must not pass for an absent one.
    sql(f"REVOKE SELECT ON {schema}.death FROM {user}")
    with pytest.raises(InputError, match=r"permission denied for table death.*SELECT"):
        counts(SCCS, db)


def test_the_transaction_is_read_only_even_for_an_owner(postgres):
    with connect(Source(postgres)) as database, pytest.raises(InputError, match="read-only"):
        database.execute("CREATE TABLE intruder (x int)")


@pytest.mark.slow
def test_queries_do_not_grow_with_looks_or_outcomes_and_none_returns_the_population(simulated, monkeypatch):
    sizes, original = [], Database.frame

    def counted(self, sql, *arguments):
        frame = original(self, sql, *arguments)
        # Each table's footer is also read once, for its column names.
        if "parquet_schema(" not in sql:
            sizes[-1].append(max(column.n_unique() for column in frame))
        return frame

    monkeypatch.setattr(Database, "frame", counted)
    analyses = {name: EVERY_DESIGN[name] for name in ("hc_visit", "sccs_adjusted", "concurrent", "cox_visit")}
    for protocol in (flu_study(analyses, 1), flu_study(analyses, 93, looks={"every": "2 months"})):
        sizes.append([])
        run_study(protocol, simulated, jobs=1)
    assert len(sizes[0]) == len(sizes[1]) <= 9
    assert 0 < max(sizes[1]) < 100_000 / 3


@pytest.mark.slow
def test_the_printed_sql_runs_as_it_is(simulated_frames, load_into, cli, tmp_path):
    path = shutil.copy(load_into("duckdb", simulated_frames)["db"], tmp_path / "copy.duckdb")
    code, script, _ = cli("sql", "flu-cohort", "--dialect", "duckdb")
    with duckdb.connect(path) as connection:
        answers = [connection.sql(statement).fetchall() for statement in script.split(";\n\n")[:-1]]
    assert code == 0 and len(answers) == 7 and all(answers)


def test_no_text_from_a_protocol_reaches_the_sql():
    protocol = load_protocol("zoster")
    script = Queries(protocol, protocol.period.end, Templates("postgresql")).script().lower()
    assert not any(text in script for text in ("shingrix", "zoster", "gbs", "larynx", "sccs_age"))
