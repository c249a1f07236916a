"""A database for which we have no dialect, as the source of a copy: its tables, and rows in batches."""

import os
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path, PurePath
from typing import Any
from urllib.parse import quote

import sqlalchemy as sa
from sqlalchemy.exc import DBAPIError, NoSuchTableError, SQLAlchemyError

from ...errors import InputError, SurveilError
from .base import Interruptible, Place, Progress, choose
from .drivers import cause_of, open_connection
from .messages import without_values
from .postgresql import Postgres, explain_postgres
from .selects import RemoteTable, Stored

_BATCH_ROWS = 50_000


class Remote(Interruptible):
    """One connection, which sends nothing but selects and SQLAlchemy's own look at the catalogue."""

    def __init__(self, connection: sa.Connection, name: str) -> None:
        self._connection, self.name, self.backend = connection, name, connection.dialect.name
        self._driver: Any = connection.connection.driver_connection
        self._tables: dict[Place, RemoteTable | None] = {}
        self._listed: dict[str | None, list[str]] = {}

    def begin(self, places: Sequence[Place], progress: Progress) -> None:
        """Start one read-only snapshot, where the database has a way that blocks no ordinary writer."""
        if self.backend == "postgresql":
            Postgres(self._driver, self.name).lock(places, progress)
            self._send("SET LOCAL TimeZone = 'UTC'")
        elif self.backend == "sqlite":
            self._send("BEGIN")
        elif self.backend in ("mysql", "mariadb"):
            self._begin_innodb(places)

    def _send(self, statement: str) -> None:
        self._run(lambda: self._connection.exec_driver_sql(statement))

    def _begin_innodb(self, places: Sequence[Place]) -> None:
        """A table that is renamed into place after the snapshot looks empty in it, so each is held first.

        A select of no rows holds a table until the transaction ends, and does not yet take the snapshot.
        """
        if not self._connection.dialect.default_schema_name and any(schema is None for schema, _ in places):
            raise InputError("The URL names no database. End it with /NAME, or give --cdm-schema.")
        tables = [table for place in places if (table := self.table(*place))]
        self._run(self._connection.rollback)
        self._send("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
        self._send("START TRANSACTION READ ONLY")
        for table in tables:
            nothing: sa.Select[Any] = sa.select(sa.literal_column("1")).select_from(table.clause()).limit(0)
            # If it is needed, the select that reads it gives the cause.
            with suppress(InputError):
                self.stream(nothing, lambda rows: None)

    @cached_property
    def _inspector(self) -> sa.Inspector:
        return sa.inspect(self._connection)

    @cached_property
    def _schemas(self) -> list[str]:
        with suppress(NotImplementedError):
            return self._inspector.get_schema_names()
        return []

    def _names(self, schema: str | None) -> list[str]:
        if schema not in self._listed:
            inspector, names = self._inspector, []
            for listing in (inspector.get_table_names, inspector.get_view_names, inspector.get_materialized_view_names):
                with suppress(NotImplementedError):
                    names += listing(schema)
            self._listed[schema] = names
        return self._listed[schema]

    def _stored(self, kind: object) -> Stored:
        # SQLite's types are only preferences: any column can hold any value.
        loose = self.backend == "sqlite"
        if isinstance(kind, sa.Numeric | sa.Float):
            return Stored.NUMBER
        if isinstance(kind, sa.Integer):
            return Stored.NUMBER if loose else Stored.INTEGER
        return Stored.DATE if isinstance(kind, sa.Date | sa.DateTime) and not loose else Stored.TEXT

    def _describe(self, schema: str | None, name: str) -> RemoteTable | None:
        if schema:
            known = choose(schema, self._schemas)
            # A schema in another catalog, as `catalog.schema`, is not listed.
            if known is None and self._schemas and "." not in schema:
                return None
            schema = known or schema
        real = choose(name, self._names(schema)) or name
        try:
            columns = self._inspector.get_columns(real, schema)
        except NoSuchTableError:
            return None
        described = {c["name"].strip().lower(): (c["name"], self._stored(c["type"])) for c in columns}
        zoned = frozenset(c["name"].strip().lower() for c in columns if getattr(c["type"], "timezone", False))
        return RemoteTable(schema, real, described, zoned) if described else None

    def table(self, schema: str | None, name: str) -> RemoteTable | None:
        if (schema, name) not in self._tables:
            self._tables[schema, name] = self._run(lambda: self._describe(schema, name))
        return self._tables[schema, name]

    def schemas_with(self, table: str) -> list[str]:
        def holds(schema: str) -> bool:
            with suppress(DBAPIError):
                return choose(table, self._names(schema)) is not None
            return False

        return self._run(lambda: sorted(filter(holds, self._schemas)))

    def count(self, query: sa.Select[Any]) -> int:
        counted = sa.select(sa.func.count()).select_from(query.subquery())
        return int(self._run(lambda: self._connection.execute(counted).scalar_one()))

    def stream(self, query: sa.Select[Any], take: Callable[[Sequence[Sequence[object]]], None]) -> None:
        """Give the query's rows to `take`, a batch at a time."""
        streamed = query.execution_options(stream_results=True, max_row_buffer=_BATCH_ROWS)
        result = self._run(lambda: self._connection.execute(streamed))
        while rows := self._run(lambda: result.fetchmany(_BATCH_ROWS)):
            take(rows)

    def _cancel(self) -> None:
        for method in ("cancel", "interrupt"):
            with suppress(Exception):
                getattr(self._driver, method)()

    def _explain(self, error: Exception) -> SurveilError | None:
        if not isinstance(error, SQLAlchemyError):
            return None
        cause = cause_of(error)
        if isinstance(cause, Exception) and (explained := explain_postgres(cause)):
            return explained
        if getattr(error, "connection_invalidated", False):
            return SurveilError(f"The connection was lost: {without_values(cause)}. Check the server, then run again.")
        return InputError(
            f"The database could not be read: {without_values(cause)}. Check --cdm-schema, that you may SELECT from "
            "the CDM's tables, and that no refresh is under way."
        )


def is_sqlite(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return file.read(16) == b"SQLite format 3\0"
    return False


def read_only_uri(path: PurePath) -> str:
    """SQLite takes no host in a URI, so the server of a Windows share stays in the path: file:////server/share."""
    name = quote(os.fsencode(path.as_posix()), safe="/:")
    return f"file://{name if name.startswith('/') else '/' + name}?mode=ro"


@contextmanager
def open_remote(place: sa.URL | Path) -> Iterator[Remote]:
    """The database at a URL, or in a SQLite file, which is opened read-only."""
    if isinstance(place, Path):

        def opened() -> sqlite3.Connection:
            connection = sqlite3.connect(read_only_uri(place.resolve()), uri=True, check_same_thread=False)
            connection.text_factory = lambda data: data.decode(errors="replace")
            return connection

        connection, name = open_connection(sa.URL.create("sqlite", database=str(place)), creator=opened), place.stem
    else:
        connection, name = open_connection(place), place.database or place.get_backend_name()
    remote = Remote(connection, name)
    try:
        yield remote
    finally:
        # Closing would wait for a query that could not be cancelled.
        if not remote.busy:
            with suppress(Exception):
                connection.invalidate()
                connection.close()
