"""Write a new CDM from Parquet parts. Only the simulator writes to a database, and all at once or not at all."""

import io
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import duckdb
import polars as pl
from sqlalchemy import URL

from ..errors import InputError, SurveilError
from .connect import locate
from .engines.base import first_line
from .engines.folders import plain_files
from .engines.postgresql import driver_connection, explain_postgres

Parts = Mapping[str, list[Path]]
_TYPES = {"Int32": "integer", "Int64": "bigint", "Float64": "double precision", "Date": "date", "String": "text"}


def _exists(what: str) -> InputError:
    return InputError(f"{what}, and may be a CDM. Choose another place, or add --overwrite to replace it.")


def _to_postgres(cursor: Any, schema: str, parts: Parts) -> None:
    for table, paths in parts.items():
        columns = pl.read_parquet_schema(paths[0])
        name = f"{schema}.{table}"
        cursor.execute(f"DROP TABLE IF EXISTS {name}")
        cursor.execute(f"CREATE TABLE {name} ({', '.join(f'{c} {_TYPES[str(kind)]}' for c, kind in columns.items())})")
        for path in paths:
            buffer = io.BytesIO()
            pl.read_parquet(path).write_csv(buffer, include_header=False)
            buffer.seek(0)
            cursor.copy_expert(f"COPY {name} FROM STDIN (FORMAT csv, FREEZE, ENCODING 'UTF8')", buffer, 1 << 20)
        # The standard CDM indexes: each table's person, and its main concept.
        for column in columns:
            if column in (
                "person_id",
                "concept_id",
                "ancestor_concept_id",
                "descendant_concept_id",
                f"{table.split('_')[0]}_concept_id",
            ):
                cursor.execute(f"CREATE INDEX ON {name} ({column})")
        cursor.execute(f"ANALYZE {name}")


@contextmanager
def _postgres(url: URL, schema: str | None, overwrite: bool) -> Iterator[Callable[[Parts], None]]:
    with driver_connection(url) as connection, connection.cursor() as cursor:
        try:
            cursor.execute("SELECT COALESCE(%s, current_schema(), 'public')", [schema])
            (schema,) = cursor.fetchone()
            cursor.execute(
                "SELECT COUNT(DISTINCT n.oid), COUNT(c.oid), quote_ident(%(name)s) FROM pg_namespace n "
                "LEFT JOIN pg_class c ON c.relnamespace = n.oid WHERE n.nspname = %(name)s",
                {"name": schema},
            )
            present, tables, quoted = cursor.fetchone()
            if tables and not overwrite:
                raise _exists(f"The schema {schema} already has tables")
            if not present:
                cursor.execute(f"CREATE SCHEMA {quoted}")
            yield partial(_to_postgres, cursor, quoted)
            connection.commit()
        except Exception as error:
            if getattr(error, "pgcode", None) in ("42501", "25006"):
                raise InputError(
                    f"PostgreSQL refused: {first_line(error)}. Simulating needs the right to create tables."
                ) from None
            raise explain_postgres(error) or error from None


def _to_duckdb(path: Path, parts: Parts) -> None:
    with TemporaryDirectory(dir=path.parent, prefix=".cdm-surveil-") as scratch:
        built = Path(scratch) / "cdm.duckdb"
        try:
            with duckdb.connect(built) as connection:
                connection.execute("SET enable_progress_bar = false")
                for table, paths in parts.items():
                    connection.read_parquet([str(part) for part in paths]).create(table)
        except duckdb.Error as error:
            raise SurveilError(f"Cannot write {path}: {first_line(error)}. Check the free space.") from None
        path.with_name(f"{path.name}.wal").unlink(missing_ok=True)
        built.replace(path)


def _to_folder(folder: Path, parts: Parts) -> None:
    folder.mkdir(exist_ok=True)
    with TemporaryDirectory(dir=folder, prefix=".cdm-surveil-") as scratch:
        for table, paths in parts.items():
            pl.scan_parquet(paths, glob=False).sink_parquet(Path(scratch) / f"{table}.parquet")
        for table in parts:
            for old in plain_files(folder, table):
                (folder / old).unlink()
            (Path(scratch) / f"{table}.parquet").replace(folder / f"{table}.parquet")


@contextmanager
def open_target(out: str | os.PathLike[str], schema: str | None, overwrite: bool) -> Iterator[Callable[[Parts], None]]:
    """A function that loads the tables. What is already there is refused first, before any work."""
    place = locate(out)
    if isinstance(place, URL) and place.get_backend_name() == "postgresql":
        with _postgres(place, schema, overwrite) as load:
            yield load
        return
    if isinstance(place, URL) or os.fspath(out).startswith("sqlite:"):
        raise InputError(
            "A simulation can be written to a .duckdb file, a folder or a PostgreSQL URL, and to no other."
        )
    single = place.suffix.lower() in (".duckdb", ".ddb", ".db")
    if schema or place.suffix.lower() == ".zip" or (place.exists() and place.is_dir() == single):
        raise InputError(
            "--out must be a .duckdb file, a folder or a PostgreSQL URL; --cdm-schema is for PostgreSQL alone."
        )
    if not overwrite and place.exists() and (single or any(place.iterdir())):
        raise _exists(f"{place} already exists")
    place.parent.mkdir(parents=True, exist_ok=True)
    yield partial(_to_duckdb if single else _to_folder, place)
