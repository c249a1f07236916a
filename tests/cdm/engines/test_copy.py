"""Databases that are read by copying: what is taken, where it lies, and when it goes."""

import gc
import math
import re
import signal
import sqlite3
import stat
import subprocess
import sys
import threading
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import psutil
import pytest
import sqlalchemy as sa
from pytest import approx
from sqlalchemy.dialects import mssql, oracle

from cdm_surveil import InputError, run_study
from cdm_surveil.cdm.connect import Source
from cdm_surveil.cdm.engines import remote
from cdm_surveil.cdm.engines.base import unreported
from cdm_surveil.cdm.engines.copy import Copy
from cdm_surveil.cdm.engines.drivers import without_secrets
from cdm_surveil.cdm.engines.duckdb import open_duckdb
from cdm_surveil.cdm.engines.selects import RemoteTable, Selects, Stored
from cdm_surveil.cdm.engines.uses import Days, Use
from cdm_surveil.cdm.engines.values import as_array
from cdm_surveil.cdm.templates import Templates, open_cdm
from cdm_surveil.cohorts.definition import Code, ConceptSet, Item
from tests.support.cdm import EVENT, Person, counts, study, tables
from tests.support.remote import execute

SCCS = study({"design": "sccs", "risk": [1, 10]})
OTHERS = [("condition", 900 + n, 30) for n in range(7)]
FRAMES = tables([Person([20], records=[("condition", 201, 25), *OTHERS]), Person()], ancestors=[(EVENT, 201), (5, 6)])
RIGHT = [approx((1, 0.1))]
REMOTE = ["sqlite", "postgresql --copy", pytest.param("mariadb", marks=pytest.mark.mariadb)]


@pytest.fixture
def protocol_file(tmp_path):
    (path := tmp_path / "study.json").write_text(SCCS.model_dump_json(exclude_defaults=True))
    return path


@pytest.mark.slow
@pytest.mark.parametrize("engine", REMOTE)
def test_only_what_is_needed_is_copied_and_each_table_of_people_once(engine, load_into):
    copied = []

    def note(step, done, total):
        if step.startswith("Copying") and total:
            copied.append((step.split()[-1], done))

    results = run_study(SCCS, **load_into(engine, FRAMES), progress=note)
    assert results.estimates.select("observed", "expected").rows() == RIGHT
    needed = {
        "concept_ancestor": 1,
        "condition_occurrence": 1,
        "drug_exposure": 1,
        "person": 2,
        "observation_period": 2,
    }
    assert sorted(copied) == sorted(needed.items())


@pytest.mark.slow
def test_check_counts_the_rows_and_a_run_shows_them(load_into, cli, protocol_file, tmp_path):
    db = load_into("sqlite", FRAMES)["db"]
    code, out, _ = cli("check", protocol_file, "--db", db)
    assert code == 0 and "A run copies 7 rows" in out and "condition_occurrence 1;" in out
    code, _, errors = cli("run", protocol_file, "--db", db, "--out", tmp_path / "results")
    assert code == 0 and "Copying rows of person: 2." in errors


def test_the_printed_selects_run_as_they_are(load_into, cli, protocol_file):
    described = {"cdm_source": "source_description cdm_source_name cdm_source_abbreviation source_release_date "
                 "vocabulary_version", "vocabulary": "vocabulary_id vocabulary_version",
                 "concept": "concept_id concept_name domain_id standard_concept invalid_reason vocabulary_id "
                 "concept_code"}  # fmt: skip
    frames = FRAMES | {name: pl.DataFrame(schema=dict.fromkeys(c.split(), pl.String)) for name, c in described.items()}
    frames["person"] = frames["person"].with_columns(month_of_birth=1, day_of_birth=1)
    frames["drug_exposure"] = frames["drug_exposure"].with_columns(days_supply=1)
    code, script, _ = cli("sql", protocol_file, "--dialect", "sqlite")
    connection = sqlite3.connect(sa.make_url(load_into("sqlite", frames)["db"]).database)
    found = {select: connection.execute(select).fetchall() for select in script.split(";\n\n")[:-1]}
    connection.close()
    assert code == 0 and [rows for s, rows in found.items() if "condition_concept_id IN" in s] == [
        [(201, "2010-01-26", 1)]
    ]


@pytest.mark.parametrize("dialect", [mssql.dialect(), oracle.dialect()], ids=lambda dialect: dialect.name)
def test_a_huge_concept_set_keeps_within_the_limits_of_sql_server_and_oracle(dialect):
    def table(name, ids, **others):
        stored = dict.fromkeys(ids.split(), Stored.INTEGER) | others
        return RemoteTable("cdm", name, {column: (column, kind) for column, kind in stored.items()})

    vocabulary = {
        "concept": table("concept", "concept_id", vocabulary_id=Stored.TEXT, concept_code=Stored.TEXT),
        "concept_ancestor": table("concept_ancestor", "ancestor_concept_id descendant_concept_id"),
        "concept_relationship": table("concept_relationship", "concept_id_1 concept_id_2"),
    }
    items = tuple(Item(concept, descendants=True, mapped=True) for concept in range(100_001, 105_001))
    concepts = ConceptSet(items, tuple(Code("ICD10CM", f"A{n:04}'[%") for n in range(3000)))
    use = Use("cdm", "t", frozenset({"person_id"}), frozenset({("c", concepts)}), Days("d", 0, 9))
    select = Selects(vocabulary.get).select(table("t", "person_id c", d=Stored.DATE), [use])
    sent = select.compile(dialect=dialect, compile_kwargs={"render_postcompile": True})
    lists = [text.split(", ") for text in re.findall(r"IN \(([\d, ]+)\)", str(sent))]
    assert max(map(len, lists)) == 1000 and sum(map(len, lists)) == 4 * 5000
    assert len(sent.params) == 2 and str(sent).count("LIKE") <= 101
    assert not re.search(r"\b(true|false|LIMIT)\b|\[%", str(sent))


@pytest.mark.parametrize("dialect", ["mssql", "oracle", "mysql", "postgresql"])
@pytest.mark.parametrize("protocol", ["flu-cohort", "covid-19"])
def test_the_shipped_protocols_compile(protocol, dialect, cli):
    code, script, _ = cli("sql", protocol, "--dialect", dialect, "--copy", "--cdm-schema", "cdm")
    assert code == 0 and all(select.startswith("SELECT") for select in script.split(";\n\n")[:-1])
    assert "FROM cdm.drug_exposure" in script and not re.search(r"\b(true|false|JOIN|WITH)\b|POSTCOMPILE", script)


@pytest.mark.slow
@pytest.mark.parametrize("stored", ["TEXT", "REAL", ""])
@pytest.mark.parametrize("dates", ["seconds", "%Y%m%d", "%Y-%m-%d 13:00:00"])
def test_sqlite_as_other_tools_write_it(stored, dates, tmp_path):
    """OHDSI's R packages write upper-case names, ids as reals, and dates as seconds."""
    connection = sqlite3.connect(path := tmp_path / "it's #1?.sqlite")
    for name, frame in FRAMES.items():
        days = (
            pl.col(pl.Date).dt.epoch("s").cast(pl.Float64) if dates == "seconds" else pl.col(pl.Date).dt.strftime(dates)
        )
        rows = frame.with_columns(days, pl.col(pl.Int64).cast(pl.String) + ".0")
        columns = (f"{c.upper()} {'DATE' if c.endswith('_date') else stored}" for c in frame.columns)
        connection.execute(f"CREATE TABLE {name.upper()} ({', '.join(columns)})")
        connection.executemany(f"INSERT INTO {name} VALUES ({', '.join('?' * frame.width)})", rows.rows())
    connection.commit()
    before = path.read_bytes()
    assert counts(SCCS, {"db": path}) == RIGHT and path.read_bytes() == before
    # R and SAS both count days, from different years.
    connection.execute("UPDATE drug_exposure SET drug_exposure_start_date = 14630")
    connection.commit()
    connection.close()
    with pytest.raises(InputError, match=r"drug_exposure\.drug_exposure_start_date"):
        counts(SCCS, {"db": path})


def test_values_as_other_drivers_give_them():
    numbers = [Decimal("9007199254740993"), Decimal("0E-9"), Decimal("1E+2"), 0.1, None]
    assert as_array(numbers, Stored.NUMBER).to_pylist() == ["9007199254740993", "0.000000000", "100", "0.1", None]
    midnight = datetime(2020, 3, 2, tzinfo=UTC)
    times = [midnight.astimezone(timezone(timedelta(hours=-5))), datetime(2020, 3, 2, 23), "0000-00-00"]
    assert as_array(times, Stored.DATE).to_pylist() == [midnight.date(), midnight.date(), None]


ABSENT = [None, math.nan, np.float32("nan"), Decimal("NaN"), pd.NA, pd.NaT, "", " ", "NA", "\\N", "NULL", b"NULL"]
INFINITE = [math.inf, -math.inf, Decimal("Infinity"), "infinity"]
ZEROS = ["0000-00-00", "0000-00-00 00:00:00.000000"]


@pytest.mark.parametrize(
    ("column", "stored", "present", "read"),
    [
        ("person_id", Stored.INTEGER, Decimal(2**53 + 1), 2**53 + 1),
        ("person_id", Stored.NUMBER, 2**53 + 1, 2**53 + 1),
        ("days_supply", Stored.INTEGER, 30.0, 30),
        ("days_supply", Stored.TEXT, "30", 30),
        ("value_as_number", Stored.NUMBER, Decimal("0.1"), 0.1),
        ("value_as_number", Stored.SINGLE, float(np.float32(0.1)), 0.1),
        ("death_date", Stored.DATE, date(1970, 1, 31), 30),
        ("death_date", Stored.INSTANT, pd.Timestamp("1970-01-30 23:00-05:00"), 30),
        ("death_date", Stored.TEXT, date(1970, 1, 31), 30),
    ],
)
def test_a_value_that_is_missing_in_any_drivers_way(column, stored, present, read, tmp_path):
    missing = ABSENT + INFINITE + (ZEROS if stored in (Stored.DATE, Stored.INSTANT) else [])

    class Driver:
        name = backend = "any"

        def table(self, schema, name):
            return RemoteTable(schema, name, {column: (column, stored)})

        def stream(self, query, take):
            # Alone, and among others: a batch's values choose how it is converted.
            for batch in (*([value] for value in missing), [present], [*missing, present]):
                take([(value,) for value in batch])

    with open_duckdb(tmp_path) as connection:
        copy = Copy(connection, Driver(), None, unreported)
        rows = Templates("duckdb", copy).tables.table("records", column)
        found = copy.frame(f"SELECT CAST({column} AS VARCHAR) FROM {rows} r", {"value": pl.String})["value"]
    assert found.null_count() == 2 * len(missing) and found.drop_nulls().to_list() == [str(read)] * 2


@pytest.mark.parametrize(("value", "stored"), [(1.5, Stored.INTEGER), ("NAME", Stored.INTEGER), ("May", Stored.DATE)])
def test_any_other_value_does_not_pass_for_missing(value, stored):
    with pytest.raises((ValueError, ArithmeticError)):
        as_array([None, value], stored)


def test_an_infinite_death_ends_nobodys_time_and_an_infinite_period_is_open(load_into, sql):
    db = load_into("postgresql --copy", tables([Person([20], [25], died=0)]))
    sql(
        f"SET search_path = {db['cdm_schema']}; UPDATE death SET death_date = '-infinity'; UPDATE observation_period "
        "SET observation_period_start_date = '-infinity', observation_period_end_date = 'infinity'"
    )
    assert counts(SCCS, db) == RIGHT


@pytest.mark.parametrize("running", [True, False])
@pytest.mark.parametrize("fails", [True, False])
def test_the_collector_rests_during_a_batch_and_is_left_as_it_was(running, fails, load_into, monkeypatch):
    monkeypatch.setattr(remote, "_BATCH_ROWS", 3)
    batches = []

    def take(rows):
        batches.append((len(rows), gc.isenabled()))
        if fails:
            raise KeyboardInterrupt

    before = gc.get_threshold(), gc.get_freeze_count()
    with remote.open_remote(sa.make_url(load_into("sqlite", FRAMES)["db"])) as source:
        try:
            gc.enable() if running else gc.disable()
            with suppress(KeyboardInterrupt):
                source.stream(sa.select(source.table(None, "condition_occurrence").clause()), take)
            assert gc.isenabled() == running and (gc.get_threshold(), gc.get_freeze_count()) == before
        finally:
            gc.enable()
    assert batches == [(size, False) for size in ([3] if fails else [3, 3, 2])]


@pytest.mark.parametrize("bytes_an_insert", [1, 100, 10**6])
def test_every_row_is_copied_once_however_the_batches_fall(bytes_an_insert, load_into, monkeypatch):
    monkeypatch.setattr(remote, "_BATCH_ROWS", 7)
    monkeypatch.setattr("cdm_surveil.cdm.engines.copy._BYTES_AN_INSERT", bytes_an_insert)
    db = load_into("postgresql --copy", {"person": pl.DataFrame({"person_id": range(30)})})
    with open_cdm(Source(**db)) as (database, templates):
        found = database.frame(f"SELECT * FROM {templates.tables.table('person', 'person_id')} p", {"id": pl.Int64})
    assert sorted(found["id"]) == list(range(30))


def test_a_callers_error_waits_for_the_fetch_under_way_and_is_not_put_down_to_the_database(load_into, monkeypatch):
    steps, failed = [], threading.Event()

    def fetch(result):
        if steps:
            failed.wait()
        steps.append("fetched")
        return [(1,)]

    def take(rows):
        steps.append("failed")
        failed.set()
        raise LookupError

    with remote.open_remote(sa.make_url(load_into("sqlite", FRAMES)["db"])) as source:
        monkeypatch.setattr(source, "_fetch_batch", fetch)
        with pytest.raises(LookupError):
            source.stream(sa.select(1), take)
        assert steps == ["fetched", "failed", "fetched"]


def test_lists_too_long_for_one_query_are_left_out_and_the_days_stay():
    columns = {name: (name, Stored.INTEGER) for name in "abcd"} | {"day": ("day", Stored.DATE)}
    concepts = ConceptSet(tuple(Item(concept) for concept in range(2_000_000_000, 2_000_020_000)), ())

    def sent(names):
        use = Use(None, "t", frozenset("a"), frozenset((name, concepts) for name in names), Days("day", 0, 9))
        return str(Selects(lambda name: None).select(RemoteTable(None, "t", columns), [use]))

    assert sent("abc").count(" IN ") == 60 and len(sent("abc")) < 1_000_000
    assert " IN " not in sent("abcd") and "t.day >=" in sent("abcd")


def test_no_secret_of_a_url_is_repeated():
    url = sa.make_url(
        "x://me:p%40ss@host/db?token=t0k&private_key_file_pwd=phr+ase&credentials_base64=QUJD&role=reader"
    )
    said = without_secrets("p@ss p%40ss t0k phr ase phr+ase QUJD for me as reader", url)
    assert said == "*** *** *** *** *** *** for me as reader"


@pytest.mark.mariadb
def test_mariadb_with_select_rights_alone_and_no_mixing_of_two_refreshes(load_into, mariadb, monkeypatch):
    owner = sa.make_url(load_into("mariadb", FRAMES)["db"])
    name = owner.database
    execute(owner, f"CREATE USER {name}@localhost", f"GRANT SELECT ON {name}.* TO {name}@localhost")
    db = {"db": mariadb.set(username=name).render_as_string(), "cdm_schema": name.upper()}
    monkeypatch.setattr(remote, "_BATCH_ROWS", 1)

    def once_begun(*statements):
        waiting = list(statements)
        return lambda step, *_: execute(owner, waiting.pop()) if step.startswith("Copying") and waiting else None

    refresh = once_begun("DELETE FROM condition_occurrence")
    assert run_study(SCCS, **db, progress=refresh).estimates["observed"].to_list() == [1]
    assert counts(SCCS, db) == [(0, 0)]
    execute(owner, "CREATE TABLE staged LIKE drug_exposure")
    swap = "SET STATEMENT lock_wait_timeout = 0 FOR RENAME TABLE drug_exposure TO old, staged TO drug_exposure"
    with pytest.raises(sa.exc.OperationalError, match="Lock wait"):
        run_study(SCCS, **db, progress=once_begun(swap))
    with pytest.raises(InputError, match="names no database"):
        run_study(SCCS, db["db"])
    with pytest.raises(InputError, match="concept_ancestor, which is not in the schema vocab"):
        run_study(SCCS, **db, vocabulary_schema="vocab")


@pytest.mark.parametrize("interrupted", [False, True])
def test_the_copy_is_private_and_goes_on_exit_or_ctrl_c(interrupted, load_into, tmp_path):
    place, seen = tmp_path / "copies", []

    def look(step, done, total):
        if step == "Copying rows of person" and total:
            (folder,) = place.iterdir()
            seen.append((stat.S_IMODE(folder.stat().st_mode), any(folder.glob("*.duckdb"))))
            if interrupted:
                signal.raise_signal(signal.SIGINT)

    try:
        run_study(SCCS, **load_into("sqlite", FRAMES), copy_dir=place, progress=look)
    except KeyboardInterrupt:
        seen.append("stopped")
    assert seen == [(0o700, True), *["stopped"] * interrupted] and not list(place.iterdir())


@pytest.mark.slow
def test_a_killed_runs_copy_goes_with_the_next_run_and_a_live_one_stays(load_into, protocol_file, tmp_path):
    db, place = load_into("sqlite", FRAMES)["db"], tmp_path / "copies"
    script = (
        "import sys, time; from cdm_surveil import run_study; run_study(*sys.argv[1:3], copy_dir=sys.argv[3], progress="
        "lambda step, done, total: 'person' in step and done and (print(flush=True), time.sleep(100)))"
    )
    with subprocess.Popen([sys.executable, "-c", script, protocol_file, db, place], stdout=subprocess.PIPE) as other:
        assert other.stdout.readline()
        (theirs,) = place.iterdir()
        assert counts(SCCS, {"db": db, "copy_dir": place}) == RIGHT and list(place.iterdir()) == [theirs]
        # As in a power cut, the process that would remove the copy ends too.
        for child in psutil.Process(other.pid).children():
            child.kill()
        other.kill()
    assert theirs.exists()
    assert counts(SCCS, {"db": db, "copy_dir": place}) == RIGHT and not list(place.iterdir())


@pytest.mark.parametrize(
    ("url", "package"),
    [
        ("snowflake://me:secret@localhost/db", "pip install snowflake-sqlalchemy"),
        ("mssql+pyodbc://me:secret@localhost/db", "pip install pyodbc"),
        ("oracle+oracledb://me:secret@localhost/db", "pip install oracledb"),
        ("mysql://me:secret@localhost/db", "pip install mysqlclient"),
        ("postgress://me:secret@localhost/db", "Check its spelling"),
    ],
)
def test_a_missing_driver_is_named(url, package, monkeypatch):
    for module in ("pyodbc", "oracledb", "MySQLdb", "snowflake"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=package) as refusal:
        run_study(SCCS, url)
    assert "secret" not in str(refusal.value)


def test_a_sqlite_file_never_reaches_duckdb_and_a_missing_one_is_not_made(load_into, tmp_path, monkeypatch):
    path = tmp_path / "cdm.duckdb"
    path.write_bytes((tmp_path / sa.make_url(load_into("sqlite", FRAMES)["db"]).database).read_bytes())
    opened, connect = [], duckdb.connect

    def noted(database, config):
        opened.append((database.name, config["autoinstall_known_extensions"]))
        return connect(database, config=config)

    monkeypatch.setattr(duckdb, "connect", noted)
    assert counts(SCCS, {"db": path}) == RIGHT and opened == [("cdm_surveil_work.duckdb", False)]
    with pytest.raises(InputError, match="no file or folder"):
        counts(SCCS, {"db": f"sqlite:///{tmp_path}/absent.db"})
    assert not (tmp_path / "absent.db").exists()
