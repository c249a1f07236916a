"""DuckDB, in a file or in memory."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import duckdb
import polars as pl

from ...errors import InputError, SurveilError
from .base import CataloguedDatabase, Schema, bad_value, first_line

_COLUMNS = """
SELECT table_schema, table_name, column_name, data_type FROM information_schema.columns
WHERE table_catalog = current_database()
"""


class DuckDb(CataloguedDatabase):
    dialect = "duckdb"
    _columns = _COLUMNS

    def __init__(self, connection: duckdb.DuckDBPyConnection, name: str) -> None:
        self._connection, self.name = connection, name
        self._catalog, schema = connection.sql("SELECT current_database(), current_schema()").fetchall()[0]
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
def open_duckdb(path: Path | None) -> Iterator[duckdb.DuckDBPyConnection]:
    """A connection to a file, read-only, or to an empty database in memory. Work that outgrows memory spills to the
    temp folder."""
    try:
        connection = duckdb.connect(path or ":memory:", read_only=path is not None)
    except duckdb.Error as error:
        raise InputError(
            f"Cannot connect to {path}: {first_line(error)}. Check that it is a DuckDB file, and close any program "
            "that has it open for writing."
        ) from None
    with TemporaryDirectory(prefix="cdm-surveil-") as spill, connection:
        connection.execute("SET temp_directory = ?", [spill])
        connection.execute("SET enable_progress_bar = false; SET preserve_insertion_order = false")
        yield connection
