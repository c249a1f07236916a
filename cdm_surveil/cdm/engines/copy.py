"""Any database that SQLAlchemy reaches, read by copying what the queries use into a private DuckDB file."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from operator import itemgetter

import duckdb
import polars as pl
import pyarrow as pa

from .base import ZONED, Progress, Schema, TableInfo, bad_value, describe
from .duckdb import DuckDb
from .remote import Remote
from .selects import RemoteTable, Selects, Stored, columns_of
from .uses import Use
from .values import SQL_TYPES, as_array, unix_time_as_text, with_infinities

# DuckDB would otherwise keep all that it is given in memory, as far as there is any.
_MEMORY_WHILE_COPYING = "512MB"
# DuckDB writes a small insert twice, first to its log.
_BYTES_AN_INSERT = 32_000_000


@dataclass
class _Copied:
    """A table of the copy: the uses that queries have for it, and those that it was last filled for."""

    name: str
    source: RemoteTable
    uses: list[Use] = field(default_factory=list)
    filled_for: list[Use] = field(default_factory=list)

    @property
    def current(self) -> bool:
        rows = all(any(held.covers(use) for held in self.filled_for) for use in self.uses)
        return rows and columns_of(self.uses) == columns_of(self.filled_for)


class Copy(DuckDb):
    """Each table is copied just before the first query that reads it, for all the queries rendered by then."""

    def __init__(
        self, connection: duckdb.DuckDBPyConnection, remote: Remote, vocabulary_schema: str | None, progress: Progress
    ) -> None:
        super().__init__(connection, remote.name)
        self._remote, self._progress = remote, progress
        self._selects = Selects(lambda name: remote.table(vocabulary_schema, name))
        self._copies: dict[object, _Copied] = {}

    def table(self, schema: str | None, name: str) -> TableInfo | None:
        source = self._remote.table(schema, name)
        if source is None:
            return None
        # An instant is copied as its day, but the reader is to be told of it.
        types = SQL_TYPES | {Stored.INSTANT: ZONED}
        return describe((source.name,), ((column, types[kind]) for column, (_, kind) in source.columns.items()))

    def schemas_with(self, table: str) -> list[str]:
        return self._remote.schemas_with(table)

    def stand_in(self, use: Use) -> str:
        source = self._remote.table(use.schema, use.table)
        assert source
        copied = self._copies.setdefault(use.copy_key, _Copied(f"copy_{len(self._copies)}_", source))
        if use not in copied.uses:
            copied.uses.append(use)
        return copied.name

    def _read_by(self, queries: Iterable[str]) -> Iterator[_Copied]:
        script = "\n".join(queries)
        return (copied for copied in self._copies.values() if f"FROM {copied.name}" in script)

    def rows_to_copy(self, queries: Iterable[str]) -> dict[str, int]:
        rows: dict[str, int] = {}
        for copied in self._read_by(queries):
            count = self._remote.count(self._selects.select(copied.source, copied.uses))
            rows[copied.source.name] = rows.get(copied.source.name, 0) + count
        return rows

    def frame(self, sql: str, schema: Schema) -> pl.DataFrame:
        for copied in self._read_by([sql]):
            if not copied.current:
                self._fill(copied)
        return super().frame(sql, schema)

    def _array(self, table: str, column: str, stored: Stored, values: Sequence[object]) -> pa.Array:
        if self._remote.backend == "sqlite" and column.endswith("_date"):
            values = list(map(unix_time_as_text, values))
        try:
            array = as_array(values, stored)
        except (ValueError, TypeError, ArithmeticError) as error:
            raise bad_value(error).at(table, column) from None
        return with_infinities(array) if self._remote.backend == "postgresql" and array.type == pa.date32() else array

    def _batch(self, table: str, stored: Mapping[str, Stored], rows: Sequence[Sequence[object]]) -> pa.Table:
        arrays = [
            self._array(table, column, kind, list(map(itemgetter(place), rows)))
            for place, (column, kind) in enumerate(stored.items())
        ]
        return pa.table(arrays, names=list(stored))

    def _fill(self, copied: _Copied) -> None:
        source, tally = copied.source, copied.uses[0].tally
        stored = {column: source.columns[column][1] for column in columns_of(copied.uses)}
        if tally or not stored:
            stored["records"] = Stored.INTEGER
        step, done = f"Copying rows of {source.name}", 0
        waiting: list[pa.Table] = []
        waiting_bytes = 0

        def insert() -> None:
            nonlocal waiting_bytes
            if waiting:
                self._run(lambda: self._connection.from_arrow(pa.concat_tables(waiting)).insert_into(copied.name))
            waiting.clear()
            waiting_bytes = 0

        def take(rows: Sequence[Sequence[object]]) -> None:
            nonlocal done, waiting_bytes
            waiting.append(self._batch(source.name, stored, rows))
            waiting_bytes += waiting[-1].nbytes
            if waiting_bytes >= _BYTES_AN_INSERT:
                insert()
            done += len(rows)
            report(0)

        def report(total: int) -> None:
            if not tally:
                self._progress(step, done, total)

        declared = ", ".join(f"{column} {SQL_TYPES[kind]}" for column, kind in stored.items())
        self.execute(
            f"SET memory_limit = '{_MEMORY_WHILE_COPYING}'; CREATE OR REPLACE TABLE {copied.name} ({declared})"
        )
        report(0)
        self._remote.stream(self._selects.select(source, copied.uses), take)
        insert()
        self.execute(f"CHECKPOINT; SET memory_limit = '{self._memory_limit}B'")
        report(done)
        copied.filled_for = list(copied.uses)
