"""PostgreSQL, connected through SQLAlchemy and read through the driver's COPY."""

import io
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import cached_property, partial
from typing import Any

import polars as pl
from sqlalchemy import URL

from ...errors import InputError, SurveilError
from .base import CataloguedDatabase, Place, Progress, Schema, bad_value, usual_slices
from .drivers import open_connection
from .messages import without_values

# information_schema would hide materialised views, and make a table that may not be read look absent.
_COLUMNS = """
SELECT n.nspname, c.relname, a.attname, format_type(a.atttypid, NULL)
FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace JOIN pg_attribute a ON a.attrelid = c.oid
WHERE c.relkind IN ('r', 'v', 'm', 'p', 'f') AND NOT c.relispartition AND a.attnum > 0 AND NOT a.attisdropped
  AND n.nspname NOT IN ('information_schema', 'pg_catalog')
"""
# The readable tables among those given, and whether LOCK takes each. It takes no materialised view or foreign table.
_TO_HOLD = """
SELECT DISTINCT format('%%I.%%I', n.nspname, c.relname),
  c.relkind IN ('r', 'p', 'v') AND has_table_privilege(c.oid, 'SELECT')
FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
JOIN unnest(%s::text[], %s::text[]) AS wanted (schema_name, table_name) ON lower(c.relname) = lower(table_name)
  AND CASE WHEN schema_name IS NULL THEN n.nspname = ANY (current_schemas(false))
      ELSE lower(n.nspname) IN (lower(schema_name), lower(btrim(schema_name, '"'))) END
WHERE c.relkind IN ('r', 'v', 'm', 'p', 'f') AND has_schema_privilege(n.oid, 'USAGE')
  AND has_any_column_privilege(c.oid, 'SELECT')
ORDER BY 2 DESC, 1
"""
_LOCKED = "55P03"
_AT_ONCE, _AS_USUAL = "SET LOCAL lock_timeout = 1", "SET LOCAL lock_timeout TO DEFAULT"
# CTEs have no statistics, so the planner's sizes are far out: hashing is safe at any size, and JIT is waste.
# A connection that ends its slice first is idle until the others have ended theirs.
_SETTINGS = (
    "SET LOCAL enable_nestloop = off; SET LOCAL enable_mergejoin = off; SET LOCAL enable_sort = off; "
    "SET LOCAL jit = off; SET LOCAL DateStyle = ISO; SET LOCAL TimeZone = 'UTC'; "
    "SET LOCAL idle_in_transaction_session_timeout = 0; "
    "SELECT set_config('work_mem', GREATEST(262144, setting::int)::text, true) FROM pg_settings WHERE name = 'work_mem'"
)
_MOST_CONNECTIONS, _WORTH_SHARING = 4, 200_000
# From version 14 a list of ids is hashed. Before, a table with no index has it searched for every row.
_HASHES_LISTS = 140_000
_LONGEST_HASHED = 20_000
_LONGEST_SEARCHED = 16
Connect = Callable[[], AbstractContextManager[Any]]


@contextmanager
def driver_connection(url: URL) -> Iterator[Any]:
    """The driver's own connection. Queries go to it as they are, so `%` and `:` in a name mean nothing."""
    connection = open_connection(url)
    try:
        yield connection.connection.driver_connection
    finally:
        with suppress(Exception):
            connection.invalidate()
            connection.close()


class Postgres(CataloguedDatabase):
    dialect = "postgresql"
    _columns = _COLUMNS

    def __init__(self, connection: Any, name: str) -> None:
        self._connection, self.name = connection, name
        self._holds: dict[str, str] = {}
        self._team: list[Postgres] = []
        self._connect: Connect | None = None
        self.longest_list = _LONGEST_HASHED if connection.server_version >= _HASHES_LISTS else _LONGEST_SEARCHED
        connection.rollback()
        # One snapshot serves every query, so a refresh in mid-run cannot mix two versions of the data.
        connection.set_session(isolation_level="REPEATABLE READ", readonly=True)

    def _refusal(self, sql: str, parameters: object = None) -> str | list[Any]:
        """A statement's rows; or, with the transaction rolled back, the code by which the server refused it."""
        try:
            with self._connection.cursor() as cursor:
                cursor.execute(sql, parameters)
                return list(cursor.fetchall()) if cursor.description else []
        except Exception as error:
            code = str(getattr(error, "pgcode", None) or "08")
            if not code.startswith(("42", "0A", "55")):
                raise
            self._connection.rollback()
            return code

    def _blocked_on(self, holds: dict[str, str]) -> str | None:
        """Take every lock, and return None; or take none, and return the table that another session has locked."""
        while True:
            for table, hold in holds.items():
                refusal = self._refusal(f"{_AT_ONCE}; {hold}; {_AS_USUAL}")
                if refusal == _LOCKED:
                    return table
                if isinstance(refusal, str):
                    # If it is needed, the query that reads it gives the cause.
                    del holds[table]
                    break
            else:
                return None

    def lock(self, places: Sequence[Place], progress: Progress) -> None:
        """Take the lock that a SELECT takes on each of these tables, before the snapshot.

        A table that is truncated and reloaded after a snapshot looks empty in it. We never wait while holding a lock,
        which could deadlock with the refresh and have the server abort that.
        """
        found = self._run(lambda: self._refusal(_TO_HOLD, ([s for s, _ in places], [table for _, table in places])))
        self._holds = holds = {
            table: f"LOCK TABLE {table} IN ACCESS SHARE MODE" if lockable else f"SELECT FROM {table} LIMIT 0"
            for table, lockable in ([] if isinstance(found, str) else found)
        }
        self._run(self._connection.rollback)
        while table := self._run(lambda: self._blocked_on(holds)):
            progress(f"Waiting for a refresh of {table}", 0, 1)
            self.execute(holds[table])
            self._run(self._connection.rollback)
            progress(f"Waiting for a refresh of {table}", 1, 1)

    def begin(self, places: Sequence[Place], progress: Progress, connect: Connect) -> None:
        """Start the snapshot in which our own queries run. `connect` opens another connection to the same server."""
        self.lock(places, progress)
        self.execute(_SETTINGS)
        self._connect = connect
        self._default_schemas = self.frame("SELECT unnest(current_schemas(false))", {"s": pl.String})["s"].to_list()

    @cached_property
    def _most_connections(self) -> int:
        """As many as the administrator allows one query in parallel workers, which cannot read a CTE."""
        allowed = "SELECT setting FROM pg_settings WHERE name = 'max_parallel_workers_per_gather'"
        return max(min(int(self.frame(allowed, {"n": pl.Int64}).item()), _MOST_CONNECTIONS), 1)

    def slices_for(self, people: int) -> int:
        together = self._most_connections if people >= _WORTH_SHARING else 1
        return together * math.ceil(usual_slices(people) / together)

    def _join(self, snapshot: str, holds: dict[str, str]) -> bool:
        """Enter another connection's snapshot, unless a refresh is waiting for its locks, which would deadlock."""
        self._execute(f"SET TRANSACTION SNAPSHOT '{snapshot}'; {_SETTINGS}")
        return not isinstance(self._refusal("; ".join([_AT_ONCE, *holds.values(), _AS_USUAL])), str)

    def _helpers(self, count: int, stack: ExitStack) -> Iterator["Postgres"]:
        """Up to so many more connections that see what this one sees. Any that cannot be had is done without."""
        # A failure must not end the transaction, and a snapshot cannot be exported under a savepoint.
        allowed = "SELECT has_function_privilege('pg_export_snapshot()', 'EXECUTE')::int"
        if self._connect is None or not self.frame(allowed, {"allowed": pl.Int64}).item():
            return
        snapshot = self.frame("SELECT pg_export_snapshot()", {"id": pl.String}).item()
        with suppress(SurveilError):
            for _ in range(min(count, self._most_connections - 1)):
                helper = Postgres(stack.enter_context(self._connect()), self.name)
                if self._run(partial(helper._join, snapshot, self._holds)):
                    yield helper

    def frames(self, queries: Sequence[str], schema: Schema) -> Iterator[pl.DataFrame]:
        with ExitStack() as stack:
            self._team = [*self._helpers(len(queries) - 1, stack)] if len(queries) > 1 else []
            team = [self, *self._team]
            for start in range(0, len(queries), len(team)):
                yield from self._run(partial(self._together, team, queries[start : start + len(team)], schema))

    def _together(self, team: list["Postgres"], queries: Sequence[str], schema: Schema) -> list[pl.DataFrame]:
        """One query on each connection. The first to fail stops the rest."""
        with ThreadPoolExecutor(len(team)) as threads:
            running = [threads.submit(each._fetch, sql, schema) for each, sql in zip(team, queries, strict=False)]  # noqa: SLF001
            for done in as_completed(running):
                if error := done.exception():
                    self._cancel()
                    raise error
            return [each.result() for each in running]

    def recover(self) -> None:
        self._run(self._connection.rollback)

    def _fetch(self, sql: str, schema: Schema) -> pl.DataFrame:
        buffer = io.BytesIO()
        with self._connection.cursor() as cursor:
            cursor.copy_expert(f"COPY (\n{sql}\n) TO STDOUT (FORMAT csv, ENCODING 'UTF8', HEADER)", buffer)
        buffer.seek(0)
        return pl.read_csv(buffer, has_header=False, skip_rows=1, schema=pl.Schema(schema), raise_if_empty=False)

    def _execute(self, sql: str) -> None:
        with self._connection.cursor() as cursor:
            cursor.execute(sql)

    def _cancel(self) -> None:
        with suppress(Exception):
            self._connection.cancel()
        for helper in self._team:
            helper._cancel()  # noqa: SLF001

    def _explain(self, error: Exception) -> SurveilError | None:
        return explain_postgres(error)


def explain_postgres(error: Exception) -> SurveilError | None:
    import psycopg2

    if not isinstance(error, psycopg2.Error):
        return None
    code, cause = error.pgcode or "08", without_values(error)
    if code.startswith("P0"):
        # The site's own function chose these words.
        return InputError(f"A function in one of the CDM's views raised the error {code}. The server's log has it.")
    if code in ("42501", "25006"):
        return InputError(
            f"PostgreSQL refused: {cause}. Ask the administrator for USAGE on the schema and SELECT on its tables."
        )
    if code.startswith("22"):
        return bad_value(error)
    if code.startswith(("42", "0A")):
        return InputError(
            f"PostgreSQL could not run the query: {cause}. Check that the CDM's tables follow version 5.3 or 5.4. On a "
            "relative of PostgreSQL, such as Greenplum, add --copy; for Redshift, start the URL with redshift+psycopg2://."
        )
    if "conflict with recovery" in cause or code in ("40001", "57P04"):
        return SurveilError(
            f"This standby cancelled the query to keep up with its primary: {cause}. Ask the administrator to turn on "
            "hot_standby_feedback or raise max_standby_streaming_delay, or read the primary; then run again."
        )
    if code == _LOCKED:
        return SurveilError(f"A table is locked, perhaps by a refresh: {cause}. Run again once that is over.")
    if code == "57014":
        return SurveilError(
            f"The query timed out or was cancelled: {cause}. Raise statement_timeout for this user, or add "
            "?options=-c%20statement_timeout%3D0 to the URL, then run again."
        )
    if code.startswith(("08", "57")):
        return SurveilError(f"The connection to PostgreSQL was lost: {cause}. Check the server, then run again.")
    return SurveilError(f"PostgreSQL failed: {cause}. Check the server's disk and memory, then run again.")
