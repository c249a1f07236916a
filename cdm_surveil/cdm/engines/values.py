"""Values as any driver gives them, made into the columns of a copy."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .missing import MINUS_INFINITY, MISSING, NOT_FINITE, PLUS_INFINITY, ZERO_DATES
from .selects import Stored

SQL_TYPES = {
    Stored.INTEGER: "bigint",
    Stored.NUMBER: "varchar",
    Stored.SINGLE: "varchar",
    Stored.DATE: "date",
    Stored.INSTANT: "date",
    Stored.TEXT: "varchar",
}
_SECONDS_A_DAY, _SECONDS_TO_10000 = 86_400, 253_402_300_800
# The day number that DuckDB takes for an infinite date.
_INFINITE_DAY = 2**31 - 1


def _word(value: object) -> str:
    """A value as `missing` would spell it. None, NaN, NaT and pandas' NA all print as words that it has."""
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip().upper()


def _text(value: object) -> str | None:
    """Text is left as it is, since only the query knows whether NA is a code."""
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, str):
        return value
    text = format(value, "f") if isinstance(value, Decimal) else str(value)
    return None if text.upper() in MISSING else text


def _as_written(single: object) -> object:
    """A driver may widen a 4-byte 0.1 to 0.10000000149, which would pass a test for over 0.1."""
    return np.float32(single) if isinstance(single, float) and not single.is_integer() else single


def _whole(value: object) -> int | None:
    word = _word(value)
    if word in NOT_FINITE:
        return None
    number = Decimal(word)
    if number != int(number):
        raise ValueError("not a whole number")
    return int(number)


def _whole_numbers(values: Sequence[object]) -> pa.Array:
    # Arrow is left to find the type: if it were told, it would cut 1.5 to 1.
    with suppress(ValueError, TypeError, pa.ArrowException):
        if (array := pa.array(values)).type == pa.int64():
            return array
    return pa.array(list(map(_whole, values)), pa.int64())


def _day(value: object) -> date | int | None:
    # pandas' NaT is a datetime that does not equal itself.
    if isinstance(value, datetime) and value == value:
        return (value.astimezone(UTC) if value.tzinfo and 1 < value.year < 9999 else value).date()
    if value is None or type(value) is date:
        return value
    word = _word(value)
    if word in PLUS_INFINITY:
        return _INFINITE_DAY
    if word in MINUS_INFINITY:
        return -_INFINITE_DAY
    return None if word in MISSING or word.startswith(ZERO_DATES) else date.fromisoformat(word[:10])


def with_infinities(days: pa.Array) -> pa.Array:
    """Dates from psycopg2, which gives the infinities as the calendar's first and last days."""
    for given, meant in ((date.max, _INFINITE_DAY), (date.min, -_INFINITE_DAY)):
        days = pc.if_else(pc.equal(days, given), pa.scalar(meant, pa.date32()), days)
    return days


def unix_time_as_text(value: object) -> object:
    """A date that SQLite holds as seconds since 1970, as OHDSI's tools write it. Any other value is left as it is.

    YYYYMMDD is below 10^8 and never a whole number of days. Smaller numbers may count days from any epoch.
    """
    if not isinstance(value, int | float) or not -_SECONDS_TO_10000 / 5 < value < _SECONDS_TO_10000:
        return value
    if value % _SECONDS_A_DAY == 0 or abs(value) >= 1e8:
        return (date(1970, 1, 1) + timedelta(value // _SECONDS_A_DAY)).isoformat()
    return value


def as_array(values: Sequence[object], stored: Stored) -> pa.Array:
    """The values as `SQL_TYPES` has them. Numbers that may not be whole travel as text, which loses no digit.

    Raises ValueError, TypeError or ArithmeticError for a value that is not what its column declares.
    """
    if stored is Stored.INTEGER:
        return _whole_numbers(values)
    kinds = set(map(type, values)) - {type(None)}
    if stored in (Stored.DATE, Stored.INSTANT):
        return pa.array(values if kinds <= {date} else list(map(_day, values)), pa.date32())
    if kinds == {int}:
        # Snowflake's ids are all NUMBERs. One that is too long for this quick way takes the other.
        with suppress(OverflowError):
            return pa.array(values, pa.int64()).cast(pa.string())
    if stored is Stored.SINGLE:
        values = list(map(_as_written, values))
    return pa.array(values if kinds <= {str} else list(map(_text, values)), pa.string())
