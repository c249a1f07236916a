"""The CDM's tables as the templates see them: lower-case columns, whole-number ids, and dates as day numbers."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import date
from itertools import takewhile
from typing import Any

import polars as pl

from ..cohorts.model import CohortTable
from ..errors import InputError
from ..protocol.periods import day_number, from_day_number
from .conversions import Conversions, kind_of
from .engines.base import BadValue, Database, TableInfo, describe
from .engines.uses import Days, Ids, Use
from .members import Members
from .slices import EVERYONE, Slice

VOCABULARY = {"concept", "concept_ancestor", "concept_relationship", "vocabulary"}
_COHORT_COLUMNS = "cohort_definition_id subject_id cohort_start_date"
_PERSON_IDS = {"person_id", "subject_id"}
_FIRST_DAY = day_number(date.min)
# The types that compare with a number as they are stored, each with the size that its values stay under.
_ID_LIMITS = {"integer": 2**31, "bigint": 2**63}


def _header(info: TableInfo) -> str:
    """Its columns in words, up to any number: a header with no line end runs on into a person's row."""
    plain = takewhile(lambda name: not re.search(r"(?<![_\d])\d", name), info.columns)
    names = [name for name in plain if not name.startswith("unnamed_")]
    return f"Its columns include {', '.join(names)[:400]}" if names else "It seems to have no header"


class Tables:
    """The CDM's tables, as subqueries with standard names and types.

    Only the tables and columns that a query names are required. With no database, a standard CDM is assumed.
    `uses` are what the queries rendered so far need of each table.
    """

    def __init__(
        self, database: Database | None, dialect: Any, cdm_schema: str | None, vocabulary_schema: str | None
    ) -> None:
        self._database, self._dialect = database, dialect
        self._conversions = Conversions(dialect)
        self._cdm_schema, self._vocabulary_schema = cdm_schema, vocabulary_schema or cdm_schema
        self._vocabulary_named = vocabulary_schema is not None
        self._looked_up: dict[tuple[str | None, str], TableInfo | None] = {}
        self.uses: dict[Use, None] = {}
        self.members = Members(database.longest_list if database else 0)
        self.zoned = False
        self._slice = EVERYONE

    @contextmanager
    def of_slice(self, people: Slice) -> Iterator[None]:
        """Meanwhile, every table about people has the rows of these alone."""
        self._slice = people
        try:
            yield
        finally:
            self._slice = EVERYONE

    def _schema(self, table: str) -> str | None:
        return self._vocabulary_schema if table in VOCABULARY else self._cdm_schema

    def _name(self, info: TableInfo) -> str:
        return ".".join(map(self._dialect.quote, info.path))

    def _find(self, schema: str | None, table: str, columns: list[str]) -> TableInfo | None:
        if self._database is None:
            standard = [(column, kind_of(column)) for column in columns]
            return describe((*(schema.split(".") if schema else ()), table), standard)
        if (schema, table) not in self._looked_up:
            info = self._database.table(schema, table)
            # Some loaders turn a header-only file into columns `column0`, `column1`... with the header as their one
            # row.
            if info and info.columns and all(re.fullmatch(r"column\d+", name) for name in info.columns):
                counted = self._select(info, Use(schema, table, frozenset(), tally=True), [])
                rows = self._database.frame(f"SELECT SUM(records) FROM {counted} t", {"n": pl.Int64}).item() or 0
                info = TableInfo((), {}) if rows <= 1 else info
            self._looked_up[schema, table] = info
        return self._looked_up[schema, table]

    def has(self, table: str) -> bool:
        return self._find(self._schema(table), table, []) is not None

    def _missing(self, schema: str | None, table: str) -> InputError:
        elsewhere = self._database.schemas_with(table) if self._database else []
        option = "--vocabulary-schema" if table in VOCABULARY else "--cdm-schema (or the cohort table's schema)"
        fix = f"Check --db and {option}."
        if elsewhere:
            fix = f"It is in the schema {', '.join(elsewhere)}: name that with {option}."
        return InputError(
            f"The protocol needs the table {table}, which is not in "
            f"{f'the schema {schema}' if schema else 'the database'}. {fix}"
        )

    def refuse_mislaid_vocabulary(self) -> None:
        """With no concept_ancestor beside the CDM, and a schema for the vocabulary alone, that one is surely meant.

        So is another, where the schema that is named for the vocabulary holds none of it.
        """
        if self._vocabulary_named and not any(map(self.has, VOCABULARY)):
            raise self._missing(self._vocabulary_schema, "concept_ancestor")
        if self._database and not self._vocabulary_named and not self.has("concept_ancestor"):
            with_people = self._database.schemas_with("person")
            if any(schema not in with_people for schema in self._database.schemas_with("concept_ancestor")):
                raise self._missing(self._cdm_schema, "concept_ancestor")

    def _typed(self, info: TableInfo | None, column: str) -> str:
        if info is None or column not in info.columns:
            return self._conversions.absent(column)
        name, stored = info.columns[column]
        self.zoned |= kind_of(column) == "DATE" and "with time zone" in stored
        return self._conversions.standard(column, self._dialect.quote(name), stored)

    @staticmethod
    def _require(info: TableInfo, table: str, wanted: list[str]) -> None:
        if absent := [column for column in wanted if column not in info.columns and not column.endswith("?")]:
            raise InputError(
                f"The table {table} has no column {', '.join(absent)}, which the protocol needs. {_header(info)}. "
                "Add or rename it as in CDM 5.3 or 5.4."
            )
        for column in info.lacking.keys() & wanted:
            raise InputError(
                f"The part {info.lacking[column]} of the table {table} has no column {column}, which the protocol "
                "needs and other parts have. Export that table again."
            )

    def _select(self, info: TableInfo | None, use: Use, wanted: list[str]) -> str:
        items = []
        for column in (name.rstrip("?") for name in wanted):
            value = self._typed(info, column)
            items.append(f"{self._dialect.day_number(value) if kind_of(column) == 'DATE' else value} AS {column}")
        if not (info and info.columns):
            return f"(SELECT {', '.join(items + ['1 AS records'] * use.tally)} WHERE 1 = 0)"
        self._require(info, use.table, wanted)
        use = replace(use, columns=use.columns | ({name.rstrip("?") for name in wanted} & info.columns.keys()))
        self.uses[use] = None
        copy = self._database and self._database.stand_in(use)
        grouped = self._by_day(info, use) if use.tally and not copy else None
        if use.tally:
            items.append("records" if copy else "COUNT(*) AS records" if grouped else "1 AS records")
        kept = self._matching(info, use) + self._within(info, use.days)
        for column in _PERSON_IDS.intersection(wanted):
            kept += self._slice.conditions(self._stored_id(info, column) or self._typed(info, column))
        where = f" WHERE {' AND '.join(kept)}" if kept else ""
        group_by = f" GROUP BY {grouped}" if grouped else ""
        return f"(SELECT {', '.join(items)} FROM {copy or self._name(info)} cdm_rows{where}{group_by})"

    def _by_day(self, info: TableInfo, use: Use) -> str | None:
        """What to group a tally of dates by, so that each day is converted once and not for every record."""
        columns = [info.columns[column] for column in sorted(use.columns)]
        if not columns or any(stored != "date" for _, stored in columns):
            return None
        return ", ".join(f"cdm_rows.{self._dialect.quote(name)}" for name, _ in columns)

    def _stored_id(self, info: TableInfo, column: str) -> str | None:
        """The column itself, if it holds whole numbers. A cast would hide its index and its statistics."""
        name, stored = info.columns.get(column, ("", ""))
        return str(self._dialect.quote(name)) if stored in _ID_LIMITS else None

    def _matching(self, info: TableInfo, use: Use) -> list[str]:
        """A condition on the stored ids, by which an index can find the rows. It is left out unless they are known."""
        columns = {column for column, _ in use.matching or ()}
        if not use.matching or len(columns) > 1:
            return []
        column = columns.pop()
        stored_id = self._stored_id(info, column)
        ids = self.members.ids(each for _, each in use.matching) if stored_id else None
        if ids is None:
            return []
        # One id of a wider type would have PostgreSQL search the list for every row, instead of hashing it.
        possible = [str(each) for each in ids if abs(each) < _ID_LIMITS[info.columns[column][1]]]
        return [f"{stored_id} IN ({', '.join(possible)})" if possible else "1 = 0"]

    def _within(self, info: TableInfo, days: Days | None) -> list[str]:
        """Conditions on the stored date itself, by which an engine can pass over rows, blocks and partitions."""
        name, stored = info.columns.get(days.column, ("", "")) if days else ("", "")
        if days is None or stored != "date":
            return []
        limits = [
            ("<=", days.last),
            *([(">=", days.first)] if days.first is not None and days.first > _FIRST_DAY else []),
        ]
        return [f"{self._dialect.quote(name)} {sign} DATE '{from_day_number(day)}'" for sign, day in limits]

    def _subquery(self, use: Use, columns: str, optional: bool) -> str:
        info = self._find(use.schema, use.table, columns.replace("?", "").split())
        if info is None and not optional:
            raise self._missing(use.schema, use.table)
        return self._select(info, use, columns.split())

    def has_column(self, table: str, column: str) -> bool:
        info = self._find(self._schema(table), table, [column])
        return self._database is None or (info is not None and column in info.columns)

    def table(
        self,
        name: str,
        columns: str,
        optional: bool = False,
        matching: tuple[str, Iterable[Ids]] | None = None,
        days: tuple[str, int | None, int] | None = None,
    ) -> str:
        """A subquery with these columns. One ending in `?` may be absent; a missing optional table is empty.

        `matching` and `days` promise that the query keeps only rows whose column has those ids, or lies in those days,
        so that the others need not be read or copied.
        """
        ids = matching and frozenset((matching[0], each) for each in matching[1])
        use = Use(self._schema(name), name, frozenset(), ids, days and Days(*days))
        return self._subquery(use, columns, optional)

    def tally(self, name: str, columns: str, optional: bool = False) -> str:
        """As `table`, for a query that only counts. Each row stands for as many as its column `records` says."""
        return self._subquery(Use(self._schema(name), name, frozenset(), tally=True), columns, optional)

    def cohort_table(self, table: CohortTable, cohort_ids: Iterable[int], with_end: bool = False) -> str:
        """A user's cohort table, for a query that keeps these cohorts alone."""
        ids = frozenset(("cohort_definition_id", cohort) for cohort in cohort_ids)
        use = Use(table.schema_name or self._cdm_schema, table.table, frozenset(), ids)
        return self._subquery(use, _COHORT_COLUMNS + " cohort_end_date?" * with_end, optional=False)

    def located(self, error: BadValue) -> InputError:
        """The error with its table and column, found by reading each column that has to be converted on its own."""
        assert self._database
        self._database.recover()
        for use in list(self.uses):
            info = self._find(use.schema, use.table, [])
            for column in sorted(use.columns):
                if info and kind_of(column) != "TEXT" and info.columns[column][1] not in ("bigint", "integer", "date"):
                    alone = self._select(info, use, [column])
                    try:
                        self._database.frame(f"SELECT COUNT(DISTINCT {column}) FROM {alone} t", {"n": pl.Int64})
                    except BadValue as own:
                        return own.at(use.table, column)
        return error
