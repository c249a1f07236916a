"""The CDM's tables as the templates see them: lower-case columns, whole-number ids, and dates as day numbers."""

import re
from typing import Any

import polars as pl

from ..cohorts.model import CohortTable
from ..errors import InputError
from .engines.base import Database, TableInfo, describe

VOCABULARY = {"concept", "concept_ancestor", "concept_relationship", "vocabulary"}
_OPTIONAL = {"death", "cdm_source", "vocabulary", "concept"}
_TEXT_IDS = {"domain_id", "vocabulary_id", "concept_class_id", "relationship_id", "unique_device_id"}
_NUMBERS = ("_of_birth", "days_supply", "refills", "_count", "gap_days")
_DECIMALS = ("quantity", "value_as_number", "range_low", "range_high", "dose_value")
_COHORT_COLUMNS = "cohort_definition_id subject_id cohort_start_date"
_ATLAS_NAME = "cdm_surveil_atlas"
ATLAS_TABLE = describe((_ATLAS_NAME,), zip(_COHORT_COLUMNS.split(), ("bigint", "bigint", "date"), strict=True))


def _kind(column: str) -> str:
    if column.endswith("_date"):
        return "DATE"
    if column.endswith(_NUMBERS) or (column.endswith("_id") and column not in _TEXT_IDS):
        return "BIGINT"
    return "DECIMAL(28, 8)" if column in _DECIMALS else "TEXT"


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

    def _typed(self, info: TableInfo | None, column: str) -> str:
        kind, text = _kind(column), self._dialect.text
        if info is None or column not in info.columns:
            return str(text("NULL")) if kind == "TEXT" else f"CAST(NULL AS {kind})"
        name, stored = self._dialect.quote(info.columns[column][0]), info.columns[column][1]
        trimmed = f"NULLIF(TRIM({text(name)}), '')"
        if kind == "TEXT":
            return str(text(name))
        if kind == "DATE":
            if stored.startswith(("date", "timestamp")):
                return str(name) if stored == "date" else f"CAST({name} AS DATE)"
            return _text_to_date(trimmed)
        if re.search("int|double|float|real|numeric|decimal", stored):
            return str(name) if stored == "bigint" else f"CAST({name} AS {kind})"
        # A spreadsheet's 1.23E+11 has lost an id's digits, so it is made to fail. R's 1e+05 is exact.
        integer = self._dialect.text_to_id(f"REPLACE({trimmed}, 'E', ' E ')")
        return str(integer) if kind == "BIGINT" else f"CAST({trimmed} AS {kind})"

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

    def table(self, name: str, columns: str, optional: bool = False) -> str:
        """A subquery with these columns. One ending in `?` may be absent; a missing optional table is empty."""
        info = self._find(self._schema(name), name, columns.replace("?", "").split())
        if info is None and not optional and name not in _OPTIONAL:
            raise self._missing(self._schema(name), name)
        return self._select(info, name, columns.split())

    def cohort_table(self, table: CohortTable | None) -> str:
        """A user's cohort table, or for None the temp table that holds the ATLAS cohorts."""
        if table is None:
            return self._select(ATLAS_TABLE, _ATLAS_NAME, _COHORT_COLUMNS.split())
        schema = table.schema_name or self._cdm_schema
        info = self._find(schema, table.table, _COHORT_COLUMNS.split())
        if info is None:
            raise self._missing(schema, table.table)
        return self._select(info, table.table, _COHORT_COLUMNS.split())

    def with_all_columns(self, name: str) -> str:
        """The table with all its columns in their standard types, for SQL that others wrote."""
        info = self._find(self._schema(name), name, [])
        if info is None or not info.path:
            raise self._missing(self._schema(name), name)
        if self._database is None:
            return self._name(info)
        standard = [column for column in info.columns if re.fullmatch("[a-z_][a-z0-9_]*", column)]
        return (
            f"(SELECT {', '.join(f'{self._typed(info, c)} AS {self._dialect.quote(c)}' for c in standard)} FROM "
            f"{self._name(info)})"
        )
