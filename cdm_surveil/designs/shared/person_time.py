"""At-risk days and events by stratum, from the database's aggregates."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from ...cohorts.subgroups import Subgroup
from ...frames import ints
from ...protocol.periods import day_number
from ...protocol.spans import Span
from ...protocol.variants import Variant
from ...stats.kernels import Floats
from .data import Data, in_subgroup


class AtRisk(NamedTuple):
    """At-risk days and events, in arrays of one shape whose first axis is the strata."""

    days: Floats
    events: Floats

    def less(self, other: "AtRisk") -> "AtRisk":
        return AtRisk(self.days - other.days, self.events - other.events)


class PersonTime:
    """The time and events of one span within one subgroup, by stratum.

    Days run from the study's start, or the history's. With `unknown_on`, only the rows that could not be known on that
    day of the study are kept.
    """

    def __init__(self, data: Data, span: Span, subgroup: Subgroup | None, unknown_on: int | None = None) -> None:
        frame, history = data.person_time[span], data.protocol.histories
        if unknown_on is not None:
            frame = frame.filter(
                pl.col("known") > data.start + unknown_on, pl.col("first_day") <= data.start + unknown_on + 1
            )
        if subgroup:
            frame = frame.filter(pl.Series(in_subgroup(subgroup, *ints(frame, "sex", "age"))))
        outcome, sex, age = ints(frame, "outcome", "sex", "age")
        self._strata, self._stratum = len(data.strata), data.strata.numbers(sex, age)
        first, last, self._intervals, self._days, self._events = ints(
            frame, "first_day", "last_day", "intervals", "days", "events"
        )
        self._origin, self._length = data.start, len(data.recorded)
        if span.in_history:
            self._origin, self._length = day_number(history[0].start), (history[-1].end - history[0].start).days + 1
        self._first, self._stop = first - self._origin, last + 1 - self._origin
        self._bounds = np.searchsorted(outcome, np.arange(-1, len(data.outcomes) + 1))

    def _rows(self, outcome: int) -> slice:
        return slice(self._bounds[outcome + 1], self._bounds[outcome + 2])

    @property
    def days(self) -> int:
        """Everyone's days in the span, at risk or not."""
        return int(self._days[self._rows(-1)].sum())

    def totals(self, outcome: int) -> AtRisk:
        """Of shape (strata,)."""
        everyone, not_at_risk = self._rows(-1), self._rows(outcome)
        days = np.bincount(self._stratum[everyone], self._days[everyone], self._strata)
        lost = np.bincount(self._stratum[not_at_risk], self._days[not_at_risk], self._strata)
        events = np.bincount(self._stratum[not_at_risk], self._events[not_at_risk], self._strata)
        return AtRisk((days - lost).astype(float), events.astype(float))

    def _people(self, rows: slice) -> Floats:
        offset, size = self._stratum[rows] * (self._length + 1), self._strata * (self._length + 1)
        changes = np.bincount(offset + self._first[rows], self._intervals[rows], size)
        changes -= np.bincount(offset + self._stop[rows], self._intervals[rows], size)
        return changes.reshape(self._strata, -1).cumsum(axis=1, dtype=np.float64)[:, :-1]

    @cached_property
    def everyone(self) -> Floats:
        """People in the span on each day, of shape (strata, days)."""
        return self._people(self._rows(-1))

    def daily(self, outcome: int) -> AtRisk:
        """Of shape (strata, days)."""
        rows = self._rows(outcome)
        place = self._stratum[rows] * self._length + np.maximum(self._first[rows] - 1, 0)
        events = np.bincount(place, self._events[rows], self._strata * self._length).astype(float)
        return AtRisk(self.everyone - self._people(rows), events.reshape(self._strata, -1))

    @cached_property
    def months(self) -> Floats:
        """Whether each day is in each month of the year, of shape (days, 12)."""
        month = np.arange(self._origin, self._origin + self._length).astype("datetime64[D]").astype("datetime64[M]")
        return np.asarray(np.eye(12)[month.astype(np.int64) % 12])


def doses_by_look(data: Data, variant: Variant) -> list[int]:
    given = PersonTime(data, variant.doses, variant.subgroup).everyone.sum(axis=0).cumsum()
    return [int(given[end]) for end in data.ends]
