"""PostgreSQL servers as sites run them: refreshed in mid-run, behind several hosts, or standing by."""

import threading
import time
from urllib.parse import quote

import psycopg2
import pytest
from pytest import approx
from sqlalchemy import make_url

from cdm_surveil import SurveilError, run_study
from tests.support.cdm import Person, counts, study, tables

SCCS = study({"design": "sccs", "risk": [1, 10]})
FRAMES = tables([Person([20], [25])])
RIGHT = [approx((1, 0.1))]
BOTH_WAYS = pytest.mark.parametrize("engine", ["postgresql", "postgresql --copy"])


def reload(table):
    return f"CREATE TEMP TABLE old AS TABLE {table}; TRUNCATE {table}; INSERT INTO {table} TABLE old; DROP TABLE old"


@BOTH_WAYS
@pytest.mark.parametrize("through_a_view", [False, True])
def test_a_refresh_under_way_is_waited_for_and_never_deadlocked(
    engine, through_a_view, load_into, as_reader, sql, postgres
):
    db = load_into(engine, FRAMES)
    schema, table = db["cdm_schema"], "events" if through_a_view else "drug_exposure"
    if through_a_view:
        sql(f"ALTER TABLE {schema}.drug_exposure RENAME TO events")
        sql(f"CREATE VIEW {schema}.drug_exposure AS TABLE {schema}.events")
    db, refresh = as_reader(db), psycopg2.connect(postgres)
    refresh.cursor().execute(reload(f"{schema}.{table}"))

    def finish():
        deadline = time.monotonic() + 60
        waiting = "SELECT 1 FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND query LIKE 'LOCK%'"
        while not sql(waiting) and time.monotonic() < deadline:
            time.sleep(0.05)
        # The study comes to this table first, and would be holding it.
        refresh.cursor().execute("SET lock_timeout = 500; " + reload(f"{schema}.condition_occurrence"))
        refresh.commit()

    (finishing := threading.Thread(target=finish)).start()
    assert counts(SCCS, db) == RIGHT
    finishing.join()
    refresh.close()


@BOTH_WAYS
def test_a_refresh_that_starts_later_has_to_wait(engine, load_into, sql):
    db, refused = load_into(engine, FRAMES), []
    schema = db["cdm_schema"]
    sql(f"ALTER TABLE {schema}.death RENAME TO dead; CREATE MATERIALIZED VIEW {schema}.death AS TABLE {schema}.dead")

    def refresh(step, done, total):
        if step.startswith("Copying") or (step == "Reading the database" and done == 1):
            for statement in (f"TRUNCATE {schema}.condition_occurrence", f"REFRESH MATERIALIZED VIEW {schema}.death"):
                with pytest.raises(psycopg2.errors.LockNotAvailable):
                    sql(f"SET lock_timeout = 5; {statement}")
                refused.append(statement)

    assert run_study(SCCS, **db, progress=refresh).estimates["observed"].to_list() == [1] and refused


@BOTH_WAYS
def test_an_unreadable_table_that_is_not_needed_does_no_harm(engine, load_into, as_reader, sql):
    db = load_into(engine, FRAMES)
    reader = as_reader(db)
    sql(f"REVOKE SELECT ON {db['cdm_schema']}.measurement FROM {make_url(reader['db']).username}")
    sql(f"CREATE MATERIALIZED VIEW {db['cdm_schema']}.specimen AS SELECT 1 WITH NO DATA")
    sql(f"GRANT SELECT ON {db['cdm_schema']}.specimen TO PUBLIC")
    assert counts(SCCS, reader) == RIGHT


@BOTH_WAYS
def test_a_url_with_several_hosts(engine, load_into, postgres, tmp_path):
    url = make_url(postgres)
    hosts = ",".join(f"{quote(str(folder), safe='')}:5432" for folder in (tmp_path, url.query["host"]))
    several = f"postgresql://{url.username}@{hosts}/{url.database}?target_session_attrs=read-write"
    assert counts(SCCS, load_into(engine, FRAMES) | {"db": several}) == RIGHT


@BOTH_WAYS
def test_a_standbys_cancelled_query_is_explained(engine, load_into, sql):
    """The error is raised as a standby raises it."""
    db = load_into(engine, FRAMES)
    sql(
        f"SET search_path = {db['cdm_schema']}; CREATE FUNCTION cancelled() RETURNS boolean LANGUAGE plpgsql "
        "AS $$ BEGIN RAISE 'canceling statement due to conflict with recovery' USING ERRCODE = '40001'; END $$; "
        "ALTER TABLE person RENAME TO people; CREATE VIEW person AS SELECT * FROM people WHERE cancelled()"
    )
    with pytest.raises(SurveilError, match=r"standby.*hot_standby_feedback") as failure:
        counts(SCCS, db)
    assert failure.value.exit_code == 1
