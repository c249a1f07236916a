"""The CDM's tables as the templates see them: lower-case columns, whole-number ids, and dates as day numbers."""

import re
from typing import Any

import polars as pl

from ..cohorts.model import CohortTable
from ..errors import InputError
from .engines.base import Database, TableInfo, describe

VOCABULARY = {"concept", "concept_ancestor", "concept_relationship", "vocabulary"}
_TEXT_IDS = {
    "domain_id",
    "vocabulary_id",
    "concept_class_id",
    "relationship_id",
    "unique_device_id",
    "specimen_source_id",
}
_NUMBERS = ("_of_birth", "days_supply", "refills", "_count", "gap_days")
_DECIMALS = ("quantity", "value_as_number", "range_low", "range_high", "dose_value")
_COHORT_COLUMNS = "cohort_definition_id subject_id cohort_start_date"


def _kind(column: str) -> str:
    if column.endswith("_date"):
        return "DATE"
    if column.endswith(_NUMBERS) or (column.endswith(("_id", "_id_1", "_id_2")) and column not in _TEXT_IDS):
        return "BIGINT"
    return "REAL" if column in _DECIMALS else "TEXT"


def _text_to_date(text: str) -> str:
    """The SQL that reads text as a date by fixed places, so that 01-09-2009 is an error on any server."""
    year, *parts = (f"SUBSTR({text}, {place}, {size})" for place, size in ((1, 4), (6, 2), (9, 2), (5, 2), (7, 2)))
    separated, packed = (" || '-' || ".join([year, *rest]) for rest in (parts[:2], parts[2:]))
    return (
        f"CAST(CASE WHEN SUBSTR({text}, 5, 1) IN ('-', '/') THEN {separated} "
        f"WHEN LENGTH(REPLACE({text}, '.0', '')) = 8 THEN {packed} ELSE 'unreadable ' || {text} END AS DATE)"
    )


class Tables:
    """The CDM's tables, as subqueries with standard names and types.

    Only the tables and columns that a query names are required. With no database, a standard CDM is assumed.
    """

    def __init__(
        self, database: Database | None, dialect: Any, cdm_schema: str | None, vocabulary_schema: str | None
    ) -> None:
        self._database, self._dialect = database, dialect
        self._cdm_schema, self._vocabulary_schema = cdm_schema, vocabulary_schema or cdm_schema
        self._vocabulary_named = vocabulary_schema is not None
        self._looked_up: dict[tuple[str | None, str], TableInfo | None] = {}

    def _schema(self, table: str) -> str | None:
        return self._vocabulary_schema if table in VOCABULARY else self._cdm_schema

    def _name(self, info: TableInfo) -> str:
        return ".".join(map(self._dialect.quote, info.path))

    def _find(self, schema: str | None, table: str, columns: list[str]) -> TableInfo | None:
        if self._database is None:
            standard = [(column, _kind(column)) for column in columns]
            return describe((*(schema.split(".") if schema else ()), table), standard)
        if (schema, table) not in self._looked_up:
            info = self._database.table(schema, table)
            # Some loaders turn a header-only file into columns `column0`, `column1`... with the header as their one
            # row.
            if info and info.columns and all(re.fullmatch(r"column\d+", name) for name in info.columns):
                rows = self._database.frame(f"SELECT COUNT(*) FROM {self._name(info)}", {"n": pl.Int64}).item()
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
        """With no concept_ancestor beside the CDM, and a schema for the vocabulary alone, that one is surely meant."""
        if self._database and not self._vocabulary_named and not self.has("concept_ancestor"):
            with_people = self._database.schemas_with("person")
            if any(schema not in with_people for schema in self._database.schemas_with("concept_ancestor")):
                raise self._missing(self._cdm_schema, "concept_ancestor")

    def _typed(self, info: TableInfo | None, column: str) -> str:
        kind, text = _kind(column), self._dialect.text
        if info is None or column not in info.columns:
            null = {"TEXT": text, "REAL": self._dialect.real}.get(kind)
            return str(null("NULL")) if null else f"CAST(NULL AS {kind})"
        name, stored = self._dialect.quote(info.columns[column][0]), info.columns[column][1]
        trimmed = f"NULLIF(TRIM({text(name)}), '')"
        if kind == "TEXT":
            return str(text(name))
        if kind == "DATE":
            if stored.startswith(("date", "timestamp")):
                return str(name) if stored == "date" else f"CAST({name} AS DATE)"
            return _text_to_date(trimmed)
        if kind == "REAL":
            # A 4-byte 0.1 is 0.1 only by way of text. Some loaders write a missing number as NaN, which passes any `>`.
            real = self._dialect.real
            exact = re.search("int|double|numeric|decimal", stored)
            return f"NULLIF({real(name if exact else trimmed)}, {real(repr('NaN'))})"
        if re.search("int|double|float|real|numeric|decimal", stored):
            return str(name) if stored == "bigint" else f"CAST({name} AS {kind})"
        # A spreadsheet's 1.23E+11 has lost an id's digits, so it is made to fail. R's 1e+05 is exact.
        return str(self._dialect.text_to_id(f"REPLACE({trimmed}, 'E', ' E ')"))

    def _select(self, info: TableInfo | None, table: str, wanted: list[str]) -> str:
        if info and info.columns:
            absent = [column for column in wanted if column not in info.columns and not column.endswith("?")]
            if absent:
                raise InputError(
                    f"The table {table} has no column {', '.join(absent)}, which the protocol needs. Its columns are "
                    f"{', '.join(info.columns)[:400]}. Add or rename it as in CDM 5.3 or 5.4."
                )
        items = []
        for column in (name.rstrip("?") for name in wanted):
            value = self._typed(info, column)
            items.append(f"{self._dialect.day_number(value) if _kind(column) == 'DATE' else value} AS {column}")
        return f"(SELECT {', '.join(items)} {f'FROM {self._name(info)}' if info and info.columns else 'WHERE 1 = 0'})"

    def has_column(self, table: str, column: str) -> bool:
        info = self._find(self._schema(table), table, [column])
        return self._database is None or (info is not None and column in info.columns)

    def table(self, name: str, columns: str, optional: bool = False) -> str:
        """A subquery with these columns. One ending in `?` may be absent; a missing optional table is empty."""
        info = self._find(self._schema(name), name, columns.replace("?", "").split())
        if info is None and not optional:
            raise self._missing(self._schema(name), name)
        return self._select(info, name, columns.split())

    def cohort_table(self, table: CohortTable, with_end: bool = False) -> str:
        """A user's cohort table."""
        schema, columns = table.schema_name or self._cdm_schema, _COHORT_COLUMNS + " cohort_end_date?" * with_end
        info = self._find(schema, table.table, columns.replace("?", "").split())
        if info is None:
            raise self._missing(schema, table.table)
        return self._select(info, table.table, columns.split())
