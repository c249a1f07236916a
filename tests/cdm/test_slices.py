"""A database that is read a slice of people at a time gives what it gives whole."""

import threading
import time

import polars as pl
import psycopg2
import pytest
from sqlalchemy import make_url

from cdm_surveil import InputError, run_study
from cdm_surveil.cdm.connect import Source
from cdm_surveil.cdm.engines import base, postgresql
from cdm_surveil.cdm.extract import open_session
from cdm_surveil.cdm.queries import Queries
from cdm_surveil.cdm.slices import slices_from
from cdm_surveil.simulate import Scenario, simulate
from tests.support.cdm import Person, study, tables
from tests.support.designs import EVERY_DESIGN, flu_study, rsv_study
from tests.support.waiting import wait_for

SCCS = study({"design": "sccs", "risk": [1, 10]})
# Slices start at ids that 997 divides, so each of these is on a slice's edge.
EDGES = tables([Person([20], [25], id=997 * number + step) for number in (-2, -1, 1, 2) for step in (-1, 0)])


@pytest.fixture
def slices(monkeypatch):
    """Slice even a small database from now on; the list gains each slice that is rendered."""
    rendered, whole = [], Queries.study

    def start():
        monkeypatch.setattr(base, "_PEOPLE_A_SLICE", 2)
        monkeypatch.setattr(base, "_MOST_SLICES", 4)
        monkeypatch.setattr(postgresql, "_WORTH_SHARING", 0)
        monkeypatch.setattr(Queries, "study", lambda *given: rendered.extend(given[2:]) or whole(*given))
        return rendered

    return start


def extracted(protocol, db):
    with open_session(protocol, Source(**db)) as session:
        extraction = session.extract(protocol.period.end, lambda *_: None)
        assert session.take_survey(protocol.period.end) == extraction.survey
    return extraction


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["duckdb", "postgresql"])
def test_slices_give_the_same_frames(engine, simulated_frames, load_into, slices):
    def scattered(frame):
        return frame.filter(pl.col("person_id") <= 15_000).with_columns(pl.col("person_id") * 7919 % 15_013 - 5_000)

    frames = {name: scattered(rows) if "person_id" in rows else rows for name, rows in simulated_frames.items()}
    periods = frames["observation_period"]
    strays = periods[:3].with_columns(person_id=pl.Series([None, -(10**9), 10**9], dtype=periods["person_id"].dtype))
    frames["observation_period"] = pl.concat([periods, strays])
    frames["cohort"] = frames["condition_occurrence"][::50].select(
        cohort_definition_id=1, subject_id="person_id", cohort_start_date="condition_start_date"
    )
    analyses = {name: EVERY_DESIGN[name] for name in ("hc_visit", "sccs_adjusted", "concurrent")}
    listed = {"id": "listed", "cohort_table": {"table": "cohort", "cohort_id": 1}}
    protocol = flu_study(analyses, diagnostics={"blind": True})
    protocol = type(protocol).model_validate(protocol.as_json() | {"outcomes": [*protocol.outcomes, listed]})
    db = load_into(engine, frames)
    whole, rendered = extracted(protocol, db), slices()
    sliced = extracted(protocol, db)
    assert len(set(rendered)) == 4 and len(whole.cases.events) > 200
    assert sliced.survey == whole.survey and sliced.data_version() == whole.data_version()


@pytest.mark.long
@pytest.mark.parametrize("engine", ["duckdb", "postgresql", "postgresql --copy"])
def test_slices_and_a_copy_give_the_same_strata_and_other_vaccines(engine, load_into, slices, tmp_path):
    simulate(Scenario(8_000, era="rsv"), tmp_path / "cdm")
    frames = {path.stem: pl.read_parquet(path) for path in (tmp_path / "cdm").glob("*.parquet")}
    whole, db, rendered = extracted(rsv_study(), {"db": tmp_path / "cdm"}), load_into(engine, frames), slices()
    sliced = extracted(rsv_study(), db)
    assert len(set(rendered)) == 4 and len(whole.cases.co_doses) and len(whole.survey.strata) == 5
    assert sliced.survey == whole.survey and sliced.data_version() == whole.data_version()


def test_people_on_the_edge_of_a_slice_count_once(load, slices):
    db, rendered = load(EDGES), slices()
    assert run_study(SCCS, **db).estimates["observed"].to_list() == [8]
    assert len(set(rendered)) == (1 if str(db["db"]).startswith("spark") else 4)


def test_with_no_id_in_the_sample_there_is_one_slice(load_into, slices):
    db, rendered = load_into("duckdb", tables([Person([20], [25])] * 9)), slices()
    assert run_study(SCCS, **db).estimates["observed"].to_list() == [9] and rendered == slices_from([])


@pytest.fixture
def connections(monkeypatch):
    """The connections that have read a slice."""
    used, fetch = set(), postgresql.Postgres._fetch

    def watched(self, sql, schema):
        used.update([self] * ("AS result" in sql))
        return fetch(self, sql, schema)

    monkeypatch.setattr(postgresql.Postgres, "_fetch", watched)
    return used


def observed_while(db, meanwhile):
    def progress(step, done, _):
        if (step, done) == ("Reading the database", 1):
            meanwhile()

    return run_study(SCCS, **db, progress=progress).estimates["observed"].item()


def test_two_connections_share_one_snapshot(load_into, as_reader, sql, slices, connections):
    db = as_reader(load_into("postgresql", EDGES))
    slices()
    assert observed_while(db, lambda: sql(f"DELETE FROM {db['cdm_schema']}.condition_occurrence")) == 8
    assert len(connections) == 2


@pytest.mark.parametrize("limit", ["CONNECTION LIMIT 1", "SET max_parallel_workers_per_gather = 0"])
def test_one_connection_does_where_the_server_allows_no_more(limit, load_into, as_reader, sql, slices, connections):
    db = as_reader(load_into("postgresql", EDGES))
    sql(f"ALTER ROLE {make_url(db['db']).username} {limit}")
    slices()
    assert observed_while(db, lambda: None) == 8 and len(connections) == 1


@pytest.mark.slow
def test_a_connection_may_wait_for_the_others(load_into, as_reader, sql, slices):
    db = as_reader(load_into("postgresql", EDGES))
    sql(f"ALTER ROLE {make_url(db['db']).username} SET idle_in_transaction_session_timeout = 1000")
    slices()
    assert observed_while(db, lambda: time.sleep(1.5)) == 8


def test_a_second_connection_never_queues_behind_a_waiting_refresh(load_into, sql, postgres, slices, connections):
    db, refresh = load_into("postgresql", EDGES), psycopg2.connect(postgres)
    truncate = f"SET lock_timeout = 60000; TRUNCATE {db['cdm_schema']}.condition_occurrence"
    waiting = threading.Thread(target=refresh.cursor().execute, args=(truncate,))

    def start_the_refresh():
        waiting.start()
        wait_for(lambda: sql("SELECT 1 FROM pg_stat_activity WHERE wait_event_type = 'Lock'"))

    slices()
    assert observed_while(db, start_the_refresh) == 8 and len(connections) == 1
    waiting.join()
    refresh.close()


@pytest.mark.parametrize("person", [-997 * 2, -997])
def test_a_bad_value_is_named_whichever_connection_meets_it(person, load_into, sql, slices):
    db = load_into("postgresql", EDGES)
    table = f"{db['cdm_schema']}.person"
    sql(f"ALTER TABLE {table} ALTER year_of_birth TYPE text")
    sql(f"UPDATE {table} SET year_of_birth = 'x' WHERE person_id = {person}")
    slices()
    with pytest.raises(InputError, match=r"person\.year_of_birth"):
        run_study(SCCS, **db)
