"""DuckDB and PostgreSQL, connected through SQLAlchemy and read through each driver's bulk path."""

import io
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from urllib.parse import quote

import polars as pl
from sqlalchemy import URL, NullPool, create_engine
from sqlalchemy.exc import SQLAlchemyError

from ..errors import InputError, SurveilError
from .database import Database, Schema, TableInfo, bad_value, choose, describe, first_line

_DUCKDB_COLUMNS = """
SELECT table_schema, table_name, column_name, data_type FROM information_schema.columns
WHERE table_catalog = current_database()
"""
# information_schema would hide materialised views, and make a table that may not be read look absent.
_POSTGRES_COLUMNS = """
SELECT n.nspname, c.relname, a.attname, format_type(a.atttypid, NULL)
FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace JOIN pg_attribute a ON a.attrelid = c.oid
WHERE c.relkind IN ('r', 'v', 'm', 'p', 'f') AND NOT c.relispartition AND a.attnum > 0 AND NOT a.attisdropped
  AND n.nspname NOT IN ('information_schema', 'pg_catalog')
"""


@contextmanager
def driver_connection(url: URL, **arguments: Any) -> Iterator[Any]:
    """The driver's own connection. Queries go to it as they are, so `%` and `:` in a name mean nothing."""
    try:
        connection = create_engine(url, poolclass=NullPool, connect_args=arguments).raw_connection()
    except Exception as error:
        cause = (
            first_line(getattr(error, "orig", None) or error)
            if isinstance(error, SQLAlchemyError)
            else first_line(error)
        )
        for secret in filter(None, (url.password, quote(url.password or "", safe=""), url.query.get("password"))):
            cause = cause.replace(str(secret), "***")
        fix = "Check the host, port, database, user and password."
        if url.get_backend_name() == "duckdb":
            fix = "Check that it is a DuckDB file, and close any program that has it open for writing."
        raise InputError(f"Cannot connect to {url.render_as_string()}: {cause}. {fix}") from None
    try:
        yield connection.driver_connection
    finally:
        with suppress(Exception):
            connection.invalidate()


class _Catalogued(Database):
    """A database that lists its columns in answer to one query."""

    _columns: str
    _default_schemas: list[str]

    @cached_property
    def _catalogue(self) -> dict[str, dict[str, list[tuple[str, str]]]]:
        found: dict[str, dict[str, list[tuple[str, str]]]] = {}
        for schema, table, column, kind in self.frame(self._columns, dict.fromkeys("stck", pl.String)).rows():
            found.setdefault(schema, {}).setdefault(table, []).append((column, kind))
        return found

    def table(self, schema: str | None, name: str) -> TableInfo | None:
        for wanted in [schema] if schema else self._default_schemas:
            real_schema = choose(wanted, self._catalogue) or choose(wanted.strip('"'), self._catalogue)
            if real_schema and (real := choose(name, self._catalogue[real_schema])):
                return describe(self._path(real_schema, real), self._catalogue[real_schema][real])
        return None

    def _path(self, schema: str, table: str) -> tuple[str, ...]:
        return schema, table

    def schemas_with(self, table: str) -> list[str]:
        return sorted(schema for schema, tables in self._catalogue.items() if choose(table, tables))


class DuckDb(_Catalogued):
    dialect = "duckdb"
    _columns = _DUCKDB_COLUMNS

    def __init__(self, connection: Any, name: str) -> None:
        self._connection, self.name = connection, name
        self._catalog, schema = connection.sql("SELECT current_database(), current_schema()").fetchone()
        self._default_schemas = [schema]

    def _path(self, schema: str, table: str) -> tuple[str, ...]:
        # A file and a schema in it may share a name.
        return self._catalog, schema, table

    def _fetch(self, sql: str, schema: Schema) -> pl.DataFrame:
        kinds = {pl.String: "VARCHAR", pl.Int32: "INTEGER", pl.Int64: "BIGINT"}
        typed = ", ".join(f"CAST({name} AS {kinds[kind]}) AS {name}" for name, kind in schema.items())  # type: ignore[index]
        # A relation is run whole before it is read, so that errors arrive as DuckDB's own.
        relation = self._connection.sql(f"SELECT {typed} FROM (\n{sql}\n) AS result ({', '.join(schema)})")
        return pl.DataFrame(relation.execute())

    def _execute(self, sql: str) -> None:
        self._connection.execute(sql)

    def _cancel(self) -> None:
        self._connection.interrupt()

    def _explain(self, error: Exception) -> SurveilError | None:
        import duckdb

        if isinstance(error, duckdb.ConversionException):
            return bad_value(error)
        if isinstance(error, duckdb.InvalidInputException | duckdb.BinderException | duckdb.CatalogException):
            detail = " ".join(
                line for line in str(error).split("Possible")[0].splitlines() if "Original Line" not in line
            )
            return InputError(f"DuckDB could not read the CDM: {detail[:400]}. Check that table or file.")
        if isinstance(error, duckdb.Error):
            return SurveilError(f"DuckDB failed: {first_line(error)}. Check the free memory and disk, then run again.")
        return None


@contextmanager
def open_duckdb(path: Path | None, name: str) -> Iterator[tuple[DuckDb, Any]]:
    """A file, read-only, or an empty database in memory. Work that outgrows memory spills to the temp folder."""
    url = URL.create("duckdb", database=str(path) if path else ":memory:")
    with TemporaryDirectory(prefix="cdm-surveil-") as spill, driver_connection(url, read_only=bool(path)) as connection:
        connection.execute("SET temp_directory = ?", [spill])
        connection.execute("SET enable_progress_bar = false; SET preserve_insertion_order = false")
        yield DuckDb(connection, name), connection


class Postgres(_Catalogued):
    dialect = "postgresql"
    _columns = _POSTGRES_COLUMNS

    def __init__(self, connection: Any, name: str, temp_tables: bool) -> None:
        self._connection, self.name = connection, name
        connection.rollback()
        # One snapshot serves every query, so a refresh in mid-run cannot mix two versions of the data.
        connection.set_session(isolation_level="REPEATABLE READ", readonly=None if temp_tables else True)
        # CTEs have no statistics, so the planner's sizes are far out: hash joins are safe at any size, and JIT is
        # waste.
        self.execute(
            "SET LOCAL enable_nestloop = off; SET LOCAL enable_mergejoin = off; SET LOCAL jit = off; "
            "SET LOCAL DateStyle = ISO; SELECT set_config('work_mem', GREATEST(262144, setting::int)::text, true) "
            "FROM pg_settings WHERE name = 'work_mem'"
        )
        self._default_schemas = self.frame("SELECT unnest(current_schemas(false))", {"s": pl.String})["s"].to_list()

    def seal(self) -> None:
        self.execute("SET TRANSACTION READ ONLY")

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
