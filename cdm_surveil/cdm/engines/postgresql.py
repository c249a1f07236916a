"""PostgreSQL, connected through SQLAlchemy and read through the driver's COPY."""

import io
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any
from urllib.parse import quote

import polars as pl
from sqlalchemy import URL, NullPool, create_engine
from sqlalchemy.exc import SQLAlchemyError

from ...errors import InputError, SurveilError
from .base import CataloguedDatabase, Schema, bad_value, first_line

# information_schema would hide materialised views, and make a table that may not be read look absent.
_COLUMNS = """
SELECT n.nspname, c.relname, a.attname, format_type(a.atttypid, NULL)
FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace JOIN pg_attribute a ON a.attrelid = c.oid
WHERE c.relkind IN ('r', 'v', 'm', 'p', 'f') AND NOT c.relispartition AND a.attnum > 0 AND NOT a.attisdropped
  AND n.nspname NOT IN ('information_schema', 'pg_catalog')
"""


@contextmanager
def driver_connection(url: URL) -> Iterator[Any]:
    """The driver's own connection. Queries go to it as they are, so `%` and `:` in a name mean nothing."""
    try:
        connection = create_engine(url, poolclass=NullPool).raw_connection()
    except Exception as error:
        cause = (
            first_line(getattr(error, "orig", None) or error)
            if isinstance(error, SQLAlchemyError)
            else first_line(error)
        )
        for secret in filter(None, (url.password, quote(url.password or "", safe=""), url.query.get("password"))):
            cause = cause.replace(str(secret), "***")
        raise InputError(
            f"Cannot connect to {url.render_as_string()}: {cause}. Check the host, port, database, user and password."
        ) from None
    try:
        yield connection.driver_connection
    finally:
        with suppress(Exception):
            connection.invalidate()


class Postgres(CataloguedDatabase):
    dialect = "postgresql"
    _columns = _COLUMNS

    def __init__(self, connection: Any, name: str) -> None:
        self._connection, self.name = connection, name
        connection.rollback()
        # One snapshot serves every query, so a refresh in mid-run cannot mix two versions of the data.
        connection.set_session(isolation_level="REPEATABLE READ", readonly=True)
        # CTEs have no statistics, so the planner's sizes are far out: hash joins are safe at any size, and JIT is
        # waste.
        self.execute(
            "SET LOCAL enable_nestloop = off; SET LOCAL enable_mergejoin = off; SET LOCAL jit = off; "
            "SET LOCAL DateStyle = ISO; SELECT set_config('work_mem', GREATEST(262144, setting::int)::text, true) "
            "FROM pg_settings WHERE name = 'work_mem'"
        )
        self._default_schemas = self.frame("SELECT unnest(current_schemas(false))", {"s": pl.String})["s"].to_list()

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

    def _explain(self, error: Exception) -> SurveilError | None:
        return explain_postgres(error)


def explain_postgres(error: Exception) -> SurveilError | None:
    import psycopg2

    if not isinstance(error, psycopg2.Error):
        return None
    code, cause = error.pgcode or "08", first_line(error)
    if code in ("42501", "25006"):
        return InputError(
            f"PostgreSQL refused: {cause}. Ask the administrator for USAGE on the schema and SELECT on its tables."
        )
    if code.startswith("22"):
        return bad_value(error)
    if code.startswith("42"):
        return InputError(
            f"PostgreSQL could not run the query: {cause}. Check that the CDM's tables follow version 5.3 or 5.4."
        )
    if code in ("57014", "55P03"):
        return SurveilError(
            f"The query timed out or was cancelled: {cause}. Raise statement_timeout for this user, or add "
            "?options=-c%20statement_timeout%3D0 to the URL, then run again."
        )
    if code.startswith(("08", "57")):
        return SurveilError(f"The connection to PostgreSQL was lost: {cause}. Check the server, then run again.")
    return SurveilError(f"PostgreSQL failed: {cause}. Check the server's disk and memory, then run again.")
