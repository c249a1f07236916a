"""Uses of a table as one plain SQLAlchemy Core select, which any database can run.

A filter may let too many rows through, and never too few: one that a database could misjudge is left out.
"""

import re
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from datetime import date
from enum import Enum, auto
from itertools import chain
from typing import Any

import sqlalchemy as sa
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql import visitors
from sqlalchemy.sql.compiler import SQLCompiler

from ...cohorts.definition import Code, ConceptSet
from ...protocol.periods import from_day_number
from .uses import Days, Ids, Search, Use

# Oracle takes 1,000 items in a list. Values are written into the SQL, as SQL Server takes only 2,100 parameters.
_LIST, _MOST_IDS, _MOST_PREFIXES = 1_000, 20_000, 100
# BigQuery and Snowflake take a query of 1 MB. This leaves room for all but its lists of ids.
_MOST_LISTED_CHARACTERS = 800_000
Condition = sa.ColumnElement[bool]


class Stored(Enum):
    """How a database holds a column. A SINGLE is a 4-byte number, and an INSTANT a timestamp with a time zone."""

    INTEGER = auto()
    NUMBER = auto()
    SINGLE = auto()
    DATE = auto()
    INSTANT = auto()
    TEXT = auto()


@dataclass(frozen=True)
class RemoteTable:
    """A table in the source. `columns` maps a lower-case name to the real name and how it is stored."""

    schema: str | None
    name: str
    columns: Mapping[str, tuple[str, Stored]]

    def clause(self) -> sa.TableClause:
        # The columns have no type, so that values arrive as the driver gives them.
        return sa.table(self.name, *(sa.column(name) for name, _ in self.columns.values()), schema=self.schema)


class _Unfilterable(Exception):
    """The database cannot be trusted to find these rows, so all are taken."""


def _written(value: object) -> sa.BindParameter[Any]:
    return sa.bindparam(None, value, literal_execute=True)


class _Day(sa.BindParameter[date]):
    """A day, to compare with a date or with any kind of timestamp."""

    # Where the day is written into the SQL, a cached statement would keep an earlier one.
    inherit_cache = False

    def __init__(self, number: int) -> None:
        super().__init__("day", from_day_number(number), sa.Date(), unique=True)


@compiles(_Day, "bigquery")
def _day_as_text(day: _Day, compiler: SQLCompiler, **options: Any) -> str:
    """BigQuery compares no TIMESTAMP with a DATE, but takes text for either."""
    return f"'{day.value}'"


def _plain_start(text: str) -> str:
    """The first letters and digits, which no LIKE, collation or escape treats specially."""
    return re.split(r"[^A-Za-z0-9]", text, maxsplit=1)[0].upper()


def _starts_with_any(value: sa.ColumnElement[Any], starts: Iterable[str]) -> Condition:
    prefixes = set(map(_plain_start, starts))
    while len(prefixes) > _MOST_PREFIXES:
        shorter = max(map(len, prefixes)) - 1
        prefixes = {prefix[:shorter] for prefix in prefixes}
    return sa.or_(*(sa.func.upper(value).like(_written(f"{prefix}%")) for prefix in sorted(prefixes)))


class _Columns:
    """One mention of a table in a select."""

    def __init__(self, table: RemoteTable, clause: sa.FromClause) -> None:
        self.table, self.clause = table, clause

    def __getitem__(self, column: str) -> sa.ColumnElement[Any]:
        return self.clause.c[self.table.columns[column][0]]

    def id(self, column: str) -> sa.ColumnElement[Any]:
        """A column to compare with numbers. As text, `12.0` would not equal 12."""
        if column not in self.table.columns or self.table.columns[column][1] not in (Stored.INTEGER, Stored.NUMBER):
            raise _Unfilterable
        return self[column]

    def bare_code(self) -> sa.ColumnElement[Any]:
        return sa.func.replace(self["concept_code"], sa.literal_column("'.'"), sa.literal_column("''"))


def _listed(column: sa.ColumnElement[Any], ids: Collection[int]) -> list[Condition]:
    if len(ids) > _MOST_IDS:
        raise _Unfilterable
    ordered = sorted(ids)
    lists = (", ".join(map(str, ordered[start : start + _LIST])) for start in range(0, len(ordered), _LIST))
    # BigQuery's dialect cannot write out a list that is given as a parameter.
    return [column.op("IN", precedence=5, is_comparison=True)(sa.literal_column(f"({text})")) for text in lists]


def _listed_characters(query: sa.Select[Any]) -> int:
    parts = visitors.iterate(query)
    return sum(len(part.name) for part in parts if isinstance(part, sa.ColumnClause) and part.is_literal)


class Selects:
    """Builds the selects for one CDM, whose vocabulary's tables `vocabulary` finds by name."""

    def __init__(self, vocabulary: Callable[[str], RemoteTable | None]) -> None:
        self._vocabulary = vocabulary

    def _looked_up(
        self, column: sa.ColumnElement[Any], name: str, gives: str, where: Callable[[_Columns], Condition]
    ) -> list[Condition]:
        """That the column is among the ids which a table of the vocabulary `gives`. A missing table gives none."""
        table = self._vocabulary(name)
        if table is None:
            return []
        other = _Columns(table, table.clause().alias())
        return [column.in_(sa.select(other.id(gives)).where(where(other)))]

    def _in_sets(self, column: sa.ColumnElement[Any], named: set[int], ancestors: set[int]) -> list[Condition]:
        def below(rows: _Columns) -> Condition:
            return sa.or_(*_listed(rows.id("ancestor_concept_id"), ancestors))

        descendants = self._looked_up(column, "concept_ancestor", "descendant_concept_id", below) if ancestors else []
        return [*_listed(column, named), *descendants]

    def _among(self, column: sa.ColumnElement[Any], wanted: Collection[Ids]) -> list[Condition]:
        """Conditions, one of which each wanted id meets. Exclusions are left to the query."""
        sets = [ids for ids in wanted if isinstance(ids, ConceptSet)]
        searches = sorted(ids for ids in wanted if isinstance(ids, Search))
        items = [item for concepts in sets for item in concepts.items]
        codes: list[Code] = [code for concepts in sets for code in concepts.codes]
        mapped = [item for item in items if item.mapped]

        def maps_to(rows: _Columns) -> Condition:
            named, ancestors = {i.concept for i in mapped}, {i.concept for i in mapped if i.descendants}
            return sa.or_(*self._in_sets(rows.id("concept_id_2"), named, ancestors))

        def coded(rows: _Columns) -> Condition:
            # A whole vocabulary is asked for apart, or its empty prefix would let through all of the others too.
            whole = [code.vocabulary for code in codes if code.code == "*"]
            some = [code for code in codes if code.code != "*"]
            ways = [_starts_with_any(rows["vocabulary_id"], whole)] if whole else []
            if some:
                in_vocabulary = _starts_with_any(rows["vocabulary_id"], (code.vocabulary for code in some))
                by_code = _starts_with_any(rows.bare_code(), (code.code.replace(".", "") for code in some))
                ways.append(sa.and_(in_vocabulary, by_code))
            return sa.or_(*ways)

        def found(rows: _Columns) -> Condition:
            name, ways = sa.func.upper(rows["concept_name"]), []
            for search in searches:
                ways.append(sa.and_(*(name.like(_written(f"%{_plain_start(word)}%")) for word in search.words)))
                ways += (
                    [_starts_with_any(rows.bare_code(), [search.code])] if "concept_code" in rows.table.columns else []
                )
            return sa.or_(*ways)

        named = {ids for ids in wanted if isinstance(ids, int)} | {item.concept for item in items}
        named |= {search.concept for search in searches}
        return [
            *self._in_sets(column, named, {item.concept for item in items if item.descendants}),
            *(self._looked_up(column, "concept_relationship", "concept_id_1", maps_to) if mapped else ()),
            *(self._looked_up(column, "concept", "concept_id", coded) if codes else ()),
            *(self._looked_up(column, "concept", "concept_id", found) if searches else ()),
        ]

    def _by_ids(self, rows: _Columns, uses: Collection[Use]) -> list[Condition]:
        if any(use.matching is None for use in uses):
            return []
        by_column: dict[str, set[Ids]] = {}
        for column, ids in chain.from_iterable(use.matching or () for use in uses):
            by_column.setdefault(column, set()).add(ids)
        try:
            ways = [way for column in sorted(by_column) for way in self._among(rows.id(column), by_column[column])]
        except _Unfilterable:
            return []
        return [sa.or_(*ways) if ways else sa.literal_column("1") == sa.literal_column("0")]

    @staticmethod
    def _by_days(rows: _Columns, days: Days | None) -> list[Condition]:
        if days is None or rows.table.columns[days.column][1] not in (Stored.DATE, Stored.INSTANT):
            return []
        # The margins allow for the time of day, and for the server's time zone.
        column = rows[days.column]
        until = column < _Day(days.last + 3)
        return [until] if days.first is None else [column >= _Day(days.first - 2), until]

    def select(self, table: RemoteTable, uses: Collection[Use]) -> sa.Select[Any]:
        """What all these uses of one table need, with the columns in the order of `columns_of`."""
        rows = _Columns(table, table.clause())
        columns = [rows[column] for column in columns_of(uses)]
        if any(use.tally for use in uses):
            return sa.select(*columns, sa.func.count().label("records")).select_from(rows.clause).group_by(*columns)
        query = sa.select(*(columns or [sa.literal_column("1").label("one")])).select_from(rows.clause)
        by_days = {use.days: self._by_days(rows, use.days) for use in uses}
        by_both = [self._by_ids(rows, [use for use in uses if use.days == days]) + by_days[days] for days in by_days]
        filtered = _in_any_way(query, by_both)
        if _listed_characters(filtered) > _MOST_LISTED_CHARACTERS:
            return _in_any_way(query, by_days.values())
        return filtered


def _in_any_way(query: sa.Select[Any], ways: Collection[list[Condition]]) -> sa.Select[Any]:
    """The rows that meet all the conditions of some way. A way with none lets every row through."""
    return query.where(sa.or_(*(sa.and_(*conditions) for conditions in ways))) if all(ways) else query


def columns_of(uses: Iterable[Use]) -> list[str]:
    return sorted({column for use in uses for column in use.columns})
