"""Months in which a table has far fewer records than usual, as a refresh that went wrong leaves it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .coverage import Tally

# A month is thin under this share of what it should have. Seasons and pandemics stay well above it.
_THIN, _FEWEST_EXPECTED = 0.1, 30
_FEWEST_MONTHS = 12
_MONTH = np.timedelta64(1, "M")
_LOOK_BACK = 60 * _MONTH


class ThinMonth(NamedTuple):
    """A table, and a month as YYYY-MM."""

    table: str
    month: str


def _by(tally: Tally, days: NDArray[np.int64]) -> NDArray[np.int64]:
    """The records before each day."""
    return np.append(0, np.cumsum(tally.records))[np.searchsorted(tally.days, days)]


def thin_months(
    table: str, records: Tally, starts: Tally, ends: Tally, periods: Sequence[tuple[int, int]], end: int
) -> Iterator[ThinMonth]:
    """The thin ones of the calendar months that overlap the `periods` and are over by day `end`.

    A month should have the records of the people then observed, at the median monthly rate since five years before the
    periods; or at that of the same month of the year, if lower.
    """
    if not len(records.days) or not periods:
        return
    first, last = np.array([min(periods)[0], end + 1], dtype="datetime64[D]").astype("datetime64[M]")
    began = np.datetime64(int(records.days[0]), "D").astype("datetime64[M]")
    months = np.arange(min(max(first - _LOOK_BACK, began), first), last + _MONTH, _MONTH)
    edges = months.astype("datetime64[D]").astype(np.int64)
    middle, counts = edges[:-1] + 15, np.diff(_by(records, edges))
    people = _by(starts, middle) - _by(ends, middle)
    rates, known = counts / np.maximum(people, 1), people > 0
    if known.sum() < _FEWEST_MONTHS:
        return
    usual, places = np.median(rates[known]), np.arange(len(counts))
    for place in places[(counts < _THIN * usual * people) & (usual * people >= _FEWEST_EXPECTED)]:
        alike = known & (places % 12 == place % 12) & (places != place)
        expected = people[place] * min(usual, np.median(rates[alike]) if alike.any() else usual)
        needed = any(opens < edges[place + 1] and closes >= edges[place] for opens, closes in periods)
        if needed and expected >= _FEWEST_EXPECTED and counts[place] < _THIN * expected:
            yield ThinMonth(table, str(months[place]))


def in_words(thin: Sequence[ThinMonth]) -> list[str]:
    """A phrase for each table."""
    months = {table: [each.month for each in thin if each.table == table] for table, _ in thin}
    return [
        f"{table} has under a tenth of its usual records in "
        + (listed[0] if len(listed) == 1 else f"{len(listed)} months from {listed[0]} to {listed[-1]}")
        for table, listed in months.items()
    ]
