"""From what a user gives as `--db` to an open database."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from sqlalchemy import URL, make_url
from sqlalchemy.exc import ArgumentError

from ..errors import InputError
from .engines.base import Database
from .engines.duckdb import DuckDb, open_duckdb
from .engines.files import open_files
from .engines.postgresql import Postgres, driver_connection
from .engines.spark import open_spark


@dataclass(frozen=True)
class Source:
    """Where a CDM is. The vocabulary is in the CDM's schema unless it has one of its own."""

    db: str | os.PathLike[str] = field(repr=False)
    cdm_schema: str | None = None
    vocabulary_schema: str | None = None


def locate(db: str | os.PathLike[str]) -> URL | Path:
    """A PostgreSQL URL, or the path of a file or folder."""
    text = os.fspath(db)
    if "://" not in text:
        return Path(text).expanduser()
    try:
        url = make_url(text)
    except (ArgumentError, ValueError):
        url = None
    # An unescaped @ or / in a password would put part of it in the host, and so in the driver's messages.
    if url is None or (not text.startswith("duckdb") and "@" in f"{url.host}{url.database}"):
        raise InputError(
            "The database URL cannot be read. Write postgresql://user@host:5432/database, with the password in "
            "PGPASSWORD or ~/.pgpass; in the URL itself, write @ as %40 and / as %2F."
        )
    if url.get_backend_name() == "duckdb":
        return Path(url.database or "")
    if url.get_backend_name() not in ("postgresql", "postgres"):
        raise InputError(
            f"'{url.get_backend_name()}' databases are not supported. Use PostgreSQL, DuckDB or Spark, or export the "
            "tables to a folder of Parquet or CSV files."
        )
    url = url.set(drivername="postgresql+psycopg2")
    return url.update_query_dict({"connect_timeout": "20", "application_name": "cdm-surveil", **url.query})


@contextmanager
def connect(db: str | os.PathLike[str]) -> Iterator[Database]:
    if os.fspath(db).startswith(("spark://", "sc://")):
        with open_spark(os.fspath(db)) as spark:
            yield spark
        return
    place = locate(db)
    if isinstance(place, URL):
        with driver_connection(place) as connection:
            yield Postgres(connection, place.database or "postgresql")
    elif not place.exists():
        raise InputError(
            f"There is no file or folder {place}. Give a DuckDB file, a folder or zip of CSV or Parquet tables, or a "
            "URL such as postgresql://user@host/database."
        )
    elif place.is_dir() or place.suffix.lower() == ".zip":
        with open_files(place) as files:
            yield files
    else:
        with open_duckdb(place) as embedded:
            yield DuckDb(embedded, place.stem)
