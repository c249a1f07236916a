"""DuckDB: an instance of our own, in a private folder, to which a user's file is attached."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import duckdb
import polars as pl
from pydantic import ByteSize, TypeAdapter

from ...errors import InputError, SurveilError
from .base import CataloguedDatabase, Schema, bad_value, usual_slices
from .messages import first_line, without_values

# What a study's query holds for each person, measured on `h1n1`. One that needs more spills to disk.
_BYTES_A_PERSON = 1_000
# DuckDB's share of a command's memory; the rest is for Python and the results. Each thread needs some of its own.
_SHARE, _BYTES_A_THREAD = 0.45, 200_000_000
_COLUMNS = """
SELECT table_schema, table_name, column_name, data_type FROM information_schema.columns
WHERE table_catalog = current_database()
"""


def literal(text: object) -> str:
    return "'" + str(text).replace("'", "''") + "'"


class DuckDb(CataloguedDatabase):
    dialect = "duckdb"
    _columns = _COLUMNS

    def __init__(self, connection: duckdb.DuckDBPyConnection, name: str) -> None:
        self._connection, self.name = connection, name
        self._catalog, schema = connection.sql("SELECT current_database(), current_schema()").fetchall()[0]
        self._default_schemas = [schema]
        limit = connection.sql("SELECT current_setting('memory_limit')").fetchall()[0][0]
        self._memory_limit = int(TypeAdapter(ByteSize).validate_python(limit))

    def _path(self, schema: str, table: str) -> tuple[str, ...]:
        # A file and a schema in it may share a name.
        return self._catalog, schema, table

    def slices_for(self, people: int) -> int:
        return max(usual_slices(people), math.ceil(people * _BYTES_A_PERSON / self._memory_limit))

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
        if isinstance(error, duckdb.ConversionException):
            return bad_value(error)
        if isinstance(error, duckdb.InvalidInputException | duckdb.BinderException | duckdb.CatalogException):
            return InputError(f"DuckDB could not read the CDM: {without_values(error)}. Check that table or file.")
        if isinstance(error, duckdb.OutOfMemoryException):
            return SurveilError(f"DuckDB ran out of room: {first_line(error)}. Raise --memory, or free some disk.")
        if isinstance(error, duckdb.Error):
            return SurveilError(
                f"DuckDB failed: {without_values(error)}. Check the free memory and disk, then run again."
            )
        return None


@contextmanager
def open_duckdb(scratch: Path, memory: int | None = None) -> Iterator[duckdb.DuckDBPyConnection]:
    """An empty database in this folder, to which work that outgrows memory spills too.

    Its settings are its own, so a notebook's connection to the same CDM is left as it was. It downloads nothing.
    """
    path = scratch / "cdm_surveil_work.duckdb"
    settings: dict[str, str | bool | int | float | list[str]] = {
        "autoinstall_known_extensions": False,
        "preserve_insertion_order": False,
    }
    if memory:
        import joblib

        settings["memory_limit"] = f"{int(memory * _SHARE)}B"
        settings["threads"] = min(int(memory * _SHARE / _BYTES_A_THREAD), joblib.cpu_count())
    try:
        connection = duckdb.connect(path, config=settings)
    except duckdb.Error as error:
        raise SurveilError(
            f"Cannot write in {scratch.parent}: {first_line(error)}. Choose another --copy-dir."
        ) from None
    with connection:
        connection.execute(
            "SET enable_progress_bar = false; SET TimeZone = 'UTC'; PRAGMA disable_checkpoint_on_shutdown"
        )
        yield connection


def attach(connection: duckdb.DuckDBPyConnection, path: Path) -> None:
    """Make a file, read-only, the connection's database. It keeps its own name, which its views may use."""
    try:
        connection.execute(f"ATTACH {literal(path.absolute())} (READ_ONLY, TYPE duckdb)")
        others = (
            "SELECT database_name FROM duckdb_databases() WHERE NOT internal AND database_name <> current_database()"
        )
        name = connection.sql(others).fetchall()[0][0].replace('"', '""')
        connection.execute(f'USE "{name}".main')
    except duckdb.Error as error:
        raise InputError(
            f"Cannot connect to {path}: {first_line(error)}. Check that it is a DuckDB file, and close any program "
            "that has it open for writing."
        ) from None
