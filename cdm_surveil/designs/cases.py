"""The cases of one exposure as arrays, with days counted from the study's start."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ..protocol.analyses import Subgroup
from .days import points_up_to
from .interface import SEXES, Data, Ints, Mask, ints

# Observation often stops at the last record, some days before the death. After a longer gap, the person had left.
_DAYS_TO_DEATH = 30


@dataclass(frozen=True)
class Doses:
    """In order of person and day. A counted dose's eligible period runs from `first` to `last`. A dose from before the
    study has the number 0."""

    person: Ints
    day: Ints
    number: Ints
    counted: Mask
    first: Ints
    last: Ints

    def where(self, keep: Mask) -> "Doses":
        return Doses(*(values[keep] for values in vars(self).values()))


class Periods(NamedTuple):
    """Stretches of people's time, in order of person and day. Both ends count."""

    person: Ints
    first: Ints
    last: Ints

    def where(self, keep: Mask) -> "Periods":
        return Periods(*(values[keep] for values in self))


@dataclass(frozen=True)
class FollowUp:
    """What is known on one day: each eligible period, the same cut to the subgroup, and the doses given so far."""

    observed: Periods
    in_subgroup: Periods
    doses: Doses


class Cases:
    """People are numbered from 0. Events are in order of outcome and day, and lie in the subgroup's time."""

    def __init__(self, data: Data, subgroup: Subgroup | None, unexposed: bool = False) -> None:
        part, own = pl.col("part"), pl.col("cohort") == data.exposure
        frame = data.cases.filter((part != 2) | own)
        if not unexposed:
            frame = frame.join(frame.filter(part=2, counted=1), on="person_id", how="semi", maintain_order="left")
        frame = frame.with_columns(
            person=pl.col("person_id").rank("dense") - 1,
            first=pl.col("first_day") - data.start,
            last=pl.col("last_day") - data.start,
        )
        periods = frame.filter(part=1)
        person, first, last, sex, died = ints(periods, "person", "first", "last", "sex", "died")
        self.count = int(person.max(initial=-1)) + 1
        self._observed = Periods(person, first, last)
        final = np.diff(person, append=self.count) > 0
        self._died = np.where(final & (died - data.start - last <= _DAYS_TO_DEATH), died - data.start, np.inf)
        self._birth = ints(
            periods.unique("person", keep="first", maintain_order=True), "birth_year", "birth_month", "birth_day"
        )

        self._span = data.ends[-1] + 1
        self._opening = person * self._span + first
        dosed, day, number, counted, ends = ints(
            frame.filter(part=2), "person", "first", "dose_number", "counted", "last"
        )
        self.doses = Doses(dosed, day, number, counted == 1, self.period_start(dosed, day), ends)

        earliest, latest = np.zeros(self.count, dtype=np.int64), np.full(self.count, self._span)
        if subgroup and subgroup.age:
            years = self._birth[0] + np.array([[subgroup.age[0] or -200], [subgroup.age[1] + 1]]) - 1970
            earliest, latest = (
                years.astype("datetime64[Y]").astype("datetime64[D]").astype(np.int64) - data.start - [[0], [1]]
            )
        if subgroup and subgroup.sex:
            latest[person[sex != SEXES.index(subgroup.sex)]] = -1
        self._earliest, self._latest = earliest[person], latest[person]
        outcome, case, day = ints(frame.filter(part=0).sort("cohort", "first", "person"), "cohort", "person", "first")
        keep = (day >= earliest[case]) & (day <= latest[case])
        self.outcome, self.person, self.day = outcome[keep], case[keep], day[keep]
        self._bounds = np.searchsorted(self.outcome, np.arange(len(data.outcomes) + 1))

    def period_of(self, person: Ints, day: Ints) -> Ints:
        """The position of the eligible period that holds each day."""
        return points_up_to(self._opening, person, day, self._span) - 1

    def period_start(self, person: Ints, day: Ints) -> Ints:
        return self._observed.first[self.period_of(person, day)]

    def follow_up(self, end: int, planned: bool) -> FollowUp:
        """As known on day `end`. If `planned`, observation that death has ended goes on to that day."""
        (person, first, last), doses = self._observed, self.doses.where(self.doses.day <= end)
        if planned:
            last = np.where(self._died <= end, end, last)
            doses = replace(doses, last=last[self.period_of(doses.person, doses.day)])
        in_subgroup = Periods(person, np.maximum(first, self._earliest), np.minimum(last, self._latest))
        return FollowUp(Periods(person, first, last), in_subgroup, doses)

    def events(self, outcome: int, end: int) -> slice:
        """The outcome's events up to day `end`."""
        start, stop = self._bounds[outcome : outcome + 2]
        return slice(start, start + np.searchsorted(self.day[start:stop], end, "right"))

    def birth_months(self) -> Ints:
        """Months from January 1970 to the first month whose 15th is on or after birth. Missing: 1 July, or the 15th."""
        year, month, day = self._birth
        known = (month >= 1) & (month <= 12)
        return (year - 1970) * 12 + np.where(known, month - 1 + (day > 15), 6)


def events_by_day(data: Data) -> list[dict[str, Any]]:
    """Events of the outcomes of interest by day since each counted dose; by week where they are few."""
    cases = Cases(data, None)
    reach = 7 * min(max(8, *(-(-2 * variant.risk[1] // 7) for variant in data.protocol.variants)), 104)
    doses = pl.DataFrame({"person": cases.doses.person, "dose": cases.doses.day}).filter(pl.Series(cases.doses.counted))
    rows = []
    for outcome in range(len(data.protocol.outcomes)):
        chosen = cases.events(outcome, data.ends[-1])
        pairs = pl.DataFrame({"person": cases.person[chosen], "day": cases.day[chosen]}).join(doses, on="person")
        since = (pairs["day"] - pairs["dose"]).to_numpy()
        width = 1 if (np.abs(since) <= reach).sum() >= 20 * reach else 7
        edges = np.concatenate([np.arange(-56, 1, width), np.arange(1, reach + 2, width)])
        counts = np.histogram(since, edges - 0.5)[0]
        rows += [
            {"outcome": outcome, "first_day": int(first), "last_day": int(stop - 1), "events": int(count)}
            for first, stop, count in zip(edges, edges[1:], counts, strict=False)
        ]
    return rows
