"""The SQL that gives a stored column its standard type, with NULL for a value that is missing in any tool's way."""

import re
from typing import Any

from .engines.missing import MINUS_INFINITY, MISSING, NOT_FINITE, PLUS_INFINITY, ZERO_DATES

_TEXT_IDS = {
    "domain_id",
    "vocabulary_id",
    "concept_class_id",
    "relationship_id",
    "unique_device_id",
    "specimen_source_id",
}
_AMOUNTS = ("days_supply", "refills", "_count", "gap_days", "episode_number")
_DECIMALS = ("quantity", "value_as_number", "range_low", "range_high", "dose_value")
# Text in which any value but a missing one has a meaning.
_FLAGS = ("invalid_reason", "state")
# Dates for which an infinity leaves a stretch of time open. An event cannot happen on one.
_BOUNDS = ("_end_date", "period_start_date", "cohort_start_date")
_EARLIEST, _LATEST = "0001-01-01", "9999-12-31"
_LARGEST_AMOUNT = 2**31 - 1


def kind_of(column: str) -> str:
    """The type that the templates take a CDM column to have."""
    if column.endswith("_date"):
        return "DATE"
    if column.endswith((*_AMOUNTS, "_of_birth", "_id", "_id_1", "_id_2")) and column not in _TEXT_IDS:
        return "BIGINT"
    return "REAL" if column in _DECIMALS else "TEXT"


def _is_integer(stored: str) -> bool:
    return re.fullmatch(r"u?(tiny|small|big|huge)?int(eger)?", stored) is not None


def _parsed_date(text: str) -> str:
    """Text as a date, by fixed places, so that 01-09-2009 is an error on any server."""
    year, *parts = (f"SUBSTR({text}, {place}, {size})" for place, size in ((1, 4), (6, 2), (9, 2), (5, 2), (7, 2)))
    separated, packed = (" || '-' || ".join([year, *rest]) for rest in (parts[:2], parts[2:]))
    return (
        f"CAST(CASE WHEN SUBSTR({text}, 5, 1) IN ('-', '/') THEN {separated} "
        f"WHEN LENGTH(REPLACE({text}, '.0', '')) = 8 THEN {packed} ELSE 'unreadable ' || {text} END AS DATE)"
    )


class Conversions:
    """Conversions in one dialect. Each takes the SQL for a stored `value`, and the type in which it is `stored`."""

    def __init__(self, dialect: Any) -> None:
        self._dialect = dialect

    def absent(self, column: str) -> str:
        """What stands for a column that the table lacks."""
        kind = kind_of(column)
        cast = {"TEXT": self._dialect.text, "REAL": self._dialect.real}.get(kind)
        return str(cast("NULL")) if cast else f"CAST(NULL AS {kind})"

    def standard(self, column: str, value: str, stored: str) -> str:
        """The column in the type that `kind_of` names. A value that is there and cannot be read fails the query."""
        kind = kind_of(column)
        if kind == "DATE":
            return self._bound(value, stored) if column.endswith(_BOUNDS) else self._date(value, stored)
        if kind == "REAL":
            return self._real(value, stored)
        if kind == "BIGINT":
            return self._amount(value, stored) if column.endswith(_AMOUNTS) else self._whole(value, stored)
        text = str(self._dialect.text(value))
        return self._unless(value, MISSING, text) if column in _FLAGS else text

    def _trimmed(self, value: str) -> str:
        return f"TRIM({self._dialect.text(value)})"

    def _among(self, value: str, words: tuple[str, ...]) -> str:
        # DuckDB would make a join of a long IN list, for each column.
        listed = self._dialect.literal(f"|{'|'.join(words)}|")
        return f"POSITION(('|' || UPPER({self._trimmed(value)}) || '|') IN {listed}) > 0"

    def _unless(self, value: str, words: tuple[str, ...], converted: str) -> str:
        return f"CASE WHEN {self._among(value, words)} THEN NULL ELSE {converted} END"

    def _if_finite(self, value: str, converted: str) -> str:
        # Every engine sorts NaN above infinity.
        real = self._dialect.real
        return f"CASE WHEN ABS({real(value)}) < {real(repr('Infinity'))} THEN {converted} END"

    def _date(self, value: str, stored: str) -> str:
        """An event's date. Tools write the calendar's first or last day for none, and drivers for an infinity."""
        if not stored.startswith(("date", "timestamp")):
            return f"NULLIF(NULLIF({self._written_date(value)}, DATE '{_EARLIEST}'), DATE '{_LATEST}')"
        day = value if stored == "date" else f"CAST({value} AS DATE)"
        return f"CASE WHEN {day} > DATE '{_EARLIEST}' AND {day} < DATE '{_LATEST}' THEN {day} END"

    def _written_date(self, value: str) -> str:
        return self._unless(value, NOT_FINITE + ZERO_DATES, _parsed_date(self._trimmed(value)))

    def _bound(self, value: str, stored: str) -> str:
        """A date, with the infinities as the calendar's first and last days."""
        if stored.startswith(("date", "timestamp")):
            day = value if stored == "date" else f"CAST({value} AS DATE)"
            late = f"{day} > DATE '{_LATEST}'"
            early = f"{day} < DATE '{_EARLIEST}'"
        else:
            day = self._written_date(value)
            late = self._among(value, PLUS_INFINITY)
            early = self._among(value, MINUS_INFINITY)
        return f"CASE WHEN {late} THEN DATE '{_LATEST}' WHEN {early} THEN DATE '{_EARLIEST}' ELSE {day} END"

    def _real(self, value: str, stored: str) -> str:
        if _is_integer(stored):
            return str(self._dialect.real(value))
        if re.search("double|numeric|decimal", stored):
            return self._if_finite(value, self._dialect.real(value))
        # A 4-byte 0.1 is 0.1 only by way of text.
        return self._unless(value, NOT_FINITE, self._dialect.real(self._trimmed(value)))

    def _whole(self, value: str, stored: str) -> str:
        if _is_integer(stored):
            return value if stored == "bigint" else f"CAST({value} AS BIGINT)"
        if re.search("double|float|real|numeric|decimal", stored):
            return self._if_finite(value, f"CAST({value} AS BIGINT)")
        # A spreadsheet's 1.23E+11 has lost an id's digits, so it is made to fail. R's 1e+05 is exact.
        digits = f"REPLACE({self._trimmed(value)}, 'E', ' E ')"
        return self._unless(value, NOT_FINITE, self._dialect.text_to_id(digits))

    def _amount(self, value: str, stored: str) -> str:
        """A number of days or times, rounded alike on every engine, and kept within what an INTEGER holds."""
        if stored in ("integer", "int", "smallint"):
            return self._whole(value, stored)
        real = self._real(value, stored)
        held = f"LEAST(GREATEST({real}, -{_LARGEST_AMOUNT}), {_LARGEST_AMOUNT})"
        return f"CASE WHEN {real} IS NOT NULL THEN CAST(FLOOR({held} + 0.5) AS BIGINT) END"
