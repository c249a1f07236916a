"""A database for which we have no dialect, as the source of a copy: its tables, and rows in batches."""

import gc
import os
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from pathlib import Path, PurePath
from typing import Any
from urllib.parse import quote

import sqlalchemy as sa

from ...errors import InputError, SurveilError
from .base import Interruptible, Place, Progress
from .catalogues import Catalogue, catalogue_of
from .drivers import cause_of, open_connection, without_secrets
from .messages import first_line, without_values
from .postgresql import Postgres, explain_postgres
from .selects import RemoteTable

# Larger batches are slower, as they outgrow the processor's cache.
_BATCH_ROWS = 10_000
# The most that a cluster of one node lets a cursor fetch.
_REDSHIFT_FETCH = 1_000
Take = Callable[[Sequence[Sequence[object]]], None]


@contextmanager
def _collector_paused() -> Iterator[None]:
    """A batch of rows holds no cycles, yet sets off full collections, each of which walks all that is imported."""
    was_running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_running:
            gc.enable()


class Remote(Interruptible):
    """One connection, which sends nothing but selects and SQLAlchemy's own look at the catalogue."""

    def __init__(self, connection: sa.Connection, name: str) -> None:
        self._connection, self.name, self.backend = connection, name, connection.dialect.name
        self._driver: Any = connection.connection.driver_connection
        self._tables: dict[Place, RemoteTable | None] = {}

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
    def _catalogue(self) -> Catalogue:
        return catalogue_of(self._connection)

    def _describe(self, schema: str | None, name: str) -> RemoteTable | None:
        try:
            return self._catalogue.table(schema, name)
        except ValueError as error:
            raise InputError(
                f"The table {name} cannot be looked up: {first_line(error)}. Give --cdm-schema as SCHEMA or "
                "CATALOG.SCHEMA."
            ) from None

    def table(self, schema: str | None, name: str) -> RemoteTable | None:
        if (schema, name) not in self._tables:
            self._tables[schema, name] = self._run(lambda: self._describe(schema, name))
        return self._tables[schema, name]

    def schemas_with(self, table: str) -> list[str]:
        return self._run(lambda: self._catalogue.schemas_with(table))

    def count(self, query: sa.Select[Any]) -> int:
        counted = sa.select(sa.func.count()).select_from(query.subquery())
        return int(self._run(lambda: self._connection.execute(counted).scalar_one()))

    def stream(self, query: sa.Select[Any], take: Take) -> None:
        """Give the query's rows to `take`, a batch at a time."""
        streamed = query.execution_options(stream_results=True, max_row_buffer=_BATCH_ROWS)
        result = self._run(lambda: self._connection.execute(streamed))
        rows = self._run(lambda: self._fetch_batch(result))
        while rows:
            with _collector_paused():
                # The server works on the next batch while this one is taken.
                rows = self._run(lambda: self._fetch_batch(result), meanwhile=partial(take, rows))

    def _fetch_batch(self, result: sa.CursorResult[Any]) -> list[Sequence[object]]:
        size = _REDSHIFT_FETCH if self.backend == "redshift" else _BATCH_ROWS
        rows: list[Sequence[object]] = []
        # These are the driver's own rows. `fetchmany` would wrap each one, at two fifths of the driver's cost again.
        while len(rows) < _BATCH_ROWS and (more := result.cursor_strategy.fetchmany(result, result.cursor, size)):
            rows += more
        return rows

    def _cancel(self) -> None:
        for method in ("cancel", "interrupt"):
            with suppress(Exception):
                getattr(self._driver, method)()

    def _explain(self, error: Exception) -> SurveilError | None:
        # All the work here is a driver's or a dialect's, and some raise errors that SQLAlchemy does not wrap.
        if isinstance(error, SurveilError | MemoryError):
            return None
        cause = cause_of(error)
        # A driver that cannot convert a value quotes it, which the base class sees to.
        if cause is error and isinstance(error, ValueError | OverflowError):
            return None
        if self.backend == "postgresql" and isinstance(cause, Exception) and (explained := explain_postgres(cause)):
            return explained
        words = without_secrets(without_values(cause), self._connection.engine.url)
        if getattr(error, "connection_invalidated", False):
            return SurveilError(f"The connection was lost: {words}. Check the server, then run again.")
        return InputError(
            f"The database could not be read: {words}. Check --cdm-schema, that you may SELECT from the CDM's tables, "
            "and that no refresh is under way."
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
