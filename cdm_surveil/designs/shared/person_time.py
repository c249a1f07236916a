"""At-risk days and events by stratum, from the database's aggregates."""

import numpy as np
import polars as pl

from ...protocol.analyses import Span, Subgroup, Variant
from .arrays import Floats, ints
from .data import Data
from .strata import STRATA, in_subgroup, stratum_numbers


class PersonTime:
    """The time and events of one span within one subgroup, by stratum."""

    def __init__(self, data: Data, span: Span, subgroup: Subgroup | None) -> None:
        frame = data.person_time[span]
        frame = frame.filter(pl.Series(in_subgroup(subgroup, *ints(frame, "sex", "age"))))
        outcome, sex, age = ints(frame, "outcome", "sex", "age")
        self._stratum = stratum_numbers(sex, age)
        first, last, self._intervals, self._days, self._events = ints(
            frame, "first_day", "last_day", "intervals", "days", "events"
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
        everyone, not_at_risk = self._rows(-1), self._rows(outcome)
        days = np.bincount(self._stratum[everyone], self._days[everyone], len(STRATA))
        lost = np.bincount(self._stratum[not_at_risk], self._days[not_at_risk], len(STRATA))
        return (days - lost).astype(float), np.bincount(
            self._stratum[not_at_risk], self._events[not_at_risk], len(STRATA)
        ).astype(float)

    def _people(self, rows: slice) -> Floats:
        offset, size = self._stratum[rows] * (self._length + 1), len(STRATA) * (self._length + 1)
        changes = np.bincount(offset + self._first[rows], self._intervals[rows], size)
        changes -= np.bincount(offset + self._stop[rows], self._intervals[rows], size)
        return changes.reshape(len(STRATA), -1).cumsum(axis=1, dtype=np.float64)[:, :-1]

    def everyone(self) -> Floats:
        """People in the span on each study day, of shape (strata, days)."""
        if self._everyone is None:
            self._everyone = self._people(self._rows(-1))
        return self._everyone

    def daily(self, outcome: int) -> tuple[Floats, Floats]:
        """People at risk and events on each study day, each of shape (strata, days)."""
        rows = self._rows(outcome)
        place = self._stratum[rows] * self._length + np.maximum(self._first[rows] - 1, 0)
        events = np.bincount(place, self._events[rows], len(STRATA) * self._length).astype(float)
        return self.everyone() - self._people(rows), events.reshape(len(STRATA), -1)


def doses_by_look(data: Data, variant: Variant) -> list[int]:
    given = PersonTime(data, variant.doses, variant.subgroup).everyone().sum(axis=0).cumsum()
    return [int(given[end]) for end in data.ends]
