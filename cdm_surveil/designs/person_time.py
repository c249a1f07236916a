"""At-risk days and events by stratum, from the database's aggregates."""

import numpy as np
import polars as pl

from ..protocol.analyses import Span, Subgroup, Variant
from .interface import Data, Floats, in_subgroup, ints

BANDS = 16
STRATA = 3 * BANDS


class PersonTime:
    """One span within one subgroup. A stratum is sex * BANDS + ten-year age band."""

    def __init__(self, data: Data, span: Span, subgroup: Subgroup | None) -> None:
        frame = data.person_time[span]
        frame = frame.filter(pl.Series(in_subgroup(subgroup, *ints(frame, "sex", "age"))))
        outcome, sex, age = ints(frame, "outcome", "sex", "age")
        self._stratum = sex * BANDS + age // 10
        first, last, self._pieces, self._days, self._events = ints(
            frame, "first_day", "last_day", "pieces", "days", "events"
        )
        self._first, self._stop = first - data.start, last + 1 - data.start
        self._bounds = np.searchsorted(outcome, np.arange(-1, len(data.outcomes) + 1))
        self._length = len(data.recorded)
        self._everyone: Floats | None = None

    def _rows(self, outcome: int) -> slice:
        return slice(self._bounds[outcome + 1], self._bounds[outcome + 2])

    @property
    def days(self) -> int:
        """Everyone's days in the span, at risk or not."""
        return int(self._days[self._rows(-1)].sum())

    def totals(self, outcome: int) -> tuple[Floats, Floats]:
        """At-risk days and events, each of shape (strata,)."""
        everyone, own = self._rows(-1), self._rows(outcome)
        days = np.bincount(self._stratum[everyone], self._days[everyone], STRATA)
        lost = np.bincount(self._stratum[own], self._days[own], STRATA)
        return (days - lost).astype(float), np.bincount(self._stratum[own], self._events[own], STRATA).astype(float)

    def _people(self, rows: slice) -> Floats:
        offset, size = self._stratum[rows] * (self._length + 1), STRATA * (self._length + 1)
        changes = np.bincount(offset + self._first[rows], self._pieces[rows], size)
        changes -= np.bincount(offset + self._stop[rows], self._pieces[rows], size)
        return changes.reshape(STRATA, -1).cumsum(axis=1, dtype=np.float64)[:, :-1]

    def everyone(self) -> Floats:
        """People in the span on each study day, of shape (strata, days)."""
        if self._everyone is None:
            self._everyone = self._people(self._rows(-1))
        return self._everyone

    def daily(self, outcome: int) -> tuple[Floats, Floats]:
        """People at risk and events on each study day, each of shape (strata, days)."""
        rows = self._rows(outcome)
        place = self._stratum[rows] * self._length + np.maximum(self._first[rows] - 1, 0)
        events = np.bincount(place, self._events[rows], STRATA * self._length).astype(float)
        return self.everyone() - self._people(rows), events.reshape(STRATA, -1)


def doses_by_look(data: Data, variant: Variant) -> list[int]:
    given = PersonTime(data, variant.doses, variant.subgroup).everyone().sum(axis=0).cumsum()
    return [int(given[end]) for end in data.ends]
