"""Values as any driver gives them, made into the columns of a copy."""

from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import pyarrow as pa

from .selects import Stored

SQL_TYPES = {Stored.INTEGER: "bigint", Stored.NUMBER: "varchar", Stored.DATE: "date", Stored.TEXT: "varchar"}
_SECONDS_A_DAY, _SECONDS_TO_10000 = 86_400, 253_402_300_800


def _text(value: object) -> str | None:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return None if value is None else format(value, "f") if isinstance(value, Decimal) else str(value)


def _day(value: object) -> date | None:
    if isinstance(value, datetime):
        return (value.astimezone(UTC) if value.tzinfo and 1 < value.year < 9999 else value).date()
    if value is None or isinstance(value, date):
        return value
    # MariaDB and MySQL write a missing date as zeros.
    return None if str(value).startswith("0000-00-00") else date.fromisoformat(str(value)[:10])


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

    Raises ValueError, TypeError or OverflowError for a value that is not what its column declares.
    """
    if stored is Stored.INTEGER:
        return pa.array(values, pa.int64())
    kinds = set(map(type, values)) - {type(None)}
    if stored is Stored.DATE:
        return pa.array(values if kinds <= {date} else list(map(_day, values)), pa.date32())
    return pa.array(values if kinds <= {str} else list(map(_text, values)), pa.string())
