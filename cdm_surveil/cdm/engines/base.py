"""What extraction needs of a database, and how its failures reach the user."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass, field
from functools import cached_property
from threading import Thread
from typing import TypeVar

import polars as pl

from ...errors import InputError, SurveilError
from .messages import first_line as first_line
from .uses import Use

Schema = Mapping[str, pl.DataType | type[pl.DataType]]
# A schema, or None for the connection's own, and a table's name.
Place = tuple[str | None, str]
# A step's name, the parts done, and the parts in all, which are 0 while unknown.
Progress = Callable[[str, int, int], None]
# The type of an instant, whose day depends on where one is.
ZONED = "timestamp with time zone"
_T = TypeVar("_T")
# Each slice may have to scan every table, so they are few.
_PEOPLE_A_SLICE, _MOST_SLICES = 1_000_000, 10


def usual_slices(people: int) -> int:
    """The slices that keep a query's joins small, where the user has set no limit on memory."""
    return min(max(math.ceil(people / _PEOPLE_A_SLICE), 1), _MOST_SLICES)


def unreported(step: str, done: int, total: int) -> None:
    """Progress that nobody watches."""


@dataclass(frozen=True)
class TableInfo:
    """A table's name and columns.

    `path` is the parts of the table's full name. `columns` maps a lower-case name to the real name and its type.
    Where the table is several files, `lacking` names one for each column that they do not all have.
    """

    path: tuple[str, ...]
    columns: dict[str, tuple[str, str]]
    lacking: dict[str, str] = field(default_factory=dict)


def column_names(header: Iterable[str]) -> tuple[str, ...]:
    """The names in lower case. A table that lost its header has a person's row for one, which errors must not quote."""
    names = tuple(name.strip().lower() for name in header)
    if any(re.match(r"-?\d", name) for name in names) and not any(name.endswith("_id") for name in names):
        names = ("",) * len(names)
    return tuple(name or f"unnamed_{place}" for place, name in enumerate(names))


def describe(path: tuple[str, ...], columns: Iterable[tuple[str, str]]) -> TableInfo:
    typed = [(name, kind.lower()) for name, kind in columns]
    return TableInfo(path, dict(zip(column_names(name for name, _ in typed), typed, strict=True)))


def choose(wanted: str, names: Iterable[str]) -> str | None:
    """The name that is `wanted`, exactly if there is one, else in any letter case."""
    matches = sorted(name for name in names if name.lower() == wanted.lower())
    return wanted if wanted in matches else next(iter(matches), None)


def _error_of(step: Callable[[], None]) -> BaseException | None:
    try:
        step()
    except (Exception, SystemExit) as error:
        return error
    return None


class Interruptible(ABC):
    """A connection whose work Ctrl-C can stop. It stays `busy` if the driver had no way to cancel."""

    busy = False

    @abstractmethod
    def _cancel(self) -> None: ...

    @abstractmethod
    def _explain(self, error: Exception) -> SurveilError | None:
        """The user's version of a driver's error; None for an error that is not the driver's."""

    def _run(self, work: Callable[[], _T], meanwhile: Callable[[], None] = lambda: None) -> _T:
        """The result of the driver's `work`. An error from `meanwhile` is raised as it is, once the work has ended."""
        # Drivers block in C, where Ctrl-C cannot reach. This thread stays free to cancel the query on the server.
        future: Future[_T] = Future()

        def attempt() -> None:
            try:
                future.set_result(work())
            except BaseException as error:
                future.set_exception(error)

        try:
            Thread(target=attempt, daemon=True).start()
            own_error = _error_of(meanwhile)
            while not wait([future], 0.2).done:
                pass
            if own_error is None:
                return future.result()
        except KeyboardInterrupt:
            self.busy = True
            # A query that is still being planned has nothing to cancel yet.
            for _ in range(10):
                self._cancel()
                if wait([future], 1).done:
                    self.busy = False
                    break
            raise
        except Exception as error:
            explained = self._explain(error)
            # A driver or polars that cannot convert a value quotes it.
            if explained is None and isinstance(error, ValueError | OverflowError | pl.exceptions.PolarsError):
                explained = InputError(
                    f"The database gave a value that could not be read ({type(error).__name__}). Check the CDM for "
                    "impossible dates and numbers."
                )
            if explained is None:
                raise
            raise explained from None
        raise own_error


class Database(Interruptible):
    """One read-only session. `dialect` names its macro file in `sql/dialects/`.

    `longest_list` is the most ids that a filter should list. With 0, each query joins the vocabulary for itself.
    """

    dialect: str
    name: str
    longest_list = 0

    @abstractmethod
    def table(self, schema: str | None, name: str) -> TableInfo | None:
        """The table in any letter case, or None. With no schema, the connection's own."""

    @abstractmethod
    def _fetch(self, sql: str, schema: Schema) -> pl.DataFrame: ...

    def _execute(self, sql: str) -> None:
        raise NotImplementedError

    def schemas_with(self, table: str) -> list[str]:
        return []

    def stand_in(self, use: Use) -> str | None:
        """The name of a copy that will serve this use; None where tables are read in place."""
        return None

    def rows_to_copy(self, queries: Iterable[str]) -> dict[str, int] | None:
        """The rows of each table that these queries would have copied; None where tables are read in place."""
        return None

    def recover(self) -> None:
        """Be ready for another query after one has failed. The snapshot may be lost."""
        return

    def frame(self, sql: str, schema: Schema) -> pl.DataFrame:
        return self._run(lambda: self._fetch(sql, schema))

    def slices_for(self, people: int) -> int:
        """The number of slices in which it is best to read so many people."""
        return 1

    def frames(self, queries: Sequence[str], schema: Schema) -> Iterator[pl.DataFrame]:
        """The result of each query, in order. An engine may run several at once."""
        return (self.frame(sql, schema) for sql in queries)

    def execute(self, sql: str) -> None:
        """Run a statement that returns no rows."""
        self._run(lambda: self._execute(sql))


class CataloguedDatabase(Database):
    """A database that lists its columns in answer to one query."""

    _columns: str
    _default_schemas: list[str]

    @cached_property
    def _catalogue(self) -> dict[str, dict[str, list[tuple[str, str]]]]:
        schemas: dict[str, dict[str, list[tuple[str, str]]]] = {}
        for schema, table, column, kind in self.frame(self._columns, dict.fromkeys("stck", pl.String)).rows():
            schemas.setdefault(schema, {}).setdefault(table, []).append((column, kind))
        return schemas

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


class BadValue(InputError):
    """A value that its column's type cannot hold. Engines do not say where it is, so `at` adds that."""

    def at(self, table: str, column: str) -> InputError:
        return InputError(str(self).replace("the CDM", f"{table}.{column}", 1))


def bad_value(error: BaseException) -> BadValue:
    """The error's own words quote the value, so only its kind is given."""
    return BadValue(
        f"A value in the CDM could not be read ({type(error).__name__}). Ids must be whole numbers, a value_as_number "
        "a plain number, and dates in text YYYY-MM-DD or YYYYMMDD."
    )
