"""The cases of one exposure as arrays, with days counted from the study's start."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import polars as pl

from ...cohorts.subgroups import Subgroup
from ...cohorts.windows import days_after_end
from ...frames import Sex, ints, ranges
from ...stats.kernels import Ints, Mask
from ..shared.data import Data, Gaps
from ..shared.findings import Counted
from .days import Days, points_up_to

# Observation often stops at the last record, some days before the death. After a longer gap, the person had left.
_DAYS_TO_DEATH = 30
Window = tuple[int, int]


@dataclass(frozen=True)
class Doses:
    """The cases' doses, as arrays.

    In order of person and day. A counted dose's windows may run from `first` to `last`. A dose from before the
    study has the number 0. Treatment goes on to `era_end`.
    """

    person: Ints
    day: Ints
    number: Ints
    counted: Mask
    first: Ints
    last: Ints
    era_end: Ints

    def where(self, keep: Mask) -> "Doses":
        return Doses(*(values[keep] for values in vars(self).values()))

    def pairs(self, person: Ints) -> tuple[Ints, Ints]:
        """Each position in `person`, once for each of that person's doses, and the positions of those doses."""
        starts = np.searchsorted(self.person, person)
        counts = np.searchsorted(self.person, person, "right") - starts
        return np.repeat(np.arange(len(person)), counts), ranges(starts, counts)

    def first_doses(self) -> "Doses":
        """Each person's dose 1."""
        firsts = self.where(self.number == 1)
        return firsts.where(np.diff(firsts.person, prepend=-1) > 0)


def windows(doses: Doses, window: Window, days: int, *, clipped: bool) -> Days:
    """The union of a window over doses; if `clipped`, each only within its dose's eligible period."""
    extra = days_after_end(window)
    first, last = doses.day + window[0], doses.day + window[1] if extra is None else doses.era_end + extra
    if clipped:
        first, last = np.maximum(first, doses.first), np.minimum(last, doses.last)
    return Days.of(doses.person, first, last, days)


def risk_classes(
    doses: Doses, risk: Sequence[Window], by_dose: Sequence[int], days: int
) -> dict[tuple[Window, int | None], Days]:
    """Risk days by (window, dose number); None is every dose not in `by_dose`. The latest dose takes a shared day."""
    if len(risk) == 1 and not by_dose:
        return {(risk[0], None): windows(doses, risk[0], days, clipped=True)}
    taken = nothing = windows(doses.where(np.zeros(len(doses.day), dtype=bool)), risk[0], days, clipped=True)
    classes = {(window, dose): nothing for window in risk for dose in (*by_dose, None)}
    for number in np.unique(doses.number)[::-1].tolist():
        for window in risk:
            risk_days = windows(doses.where(doses.number == number), window, days, clipped=True) - taken
            key = window, number if number in by_dose else None
            classes[key], taken = classes[key] | risk_days, taken | risk_days
    return classes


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
    """The cases of one exposure, as arrays.

    People are numbered from 0. Events are in order of outcome and day, and lie in the subgroup's time.
    """

    def __init__(self, data: Data, subgroup: Subgroup | None) -> None:
        frames, person_id = data.cases, pl.col("person_id")
        people = frames.periods.filter(person_id.ne_missing(person_id.shift()))

        def numbered(frame: pl.DataFrame) -> Ints:
            return np.searchsorted(people["person_id"].to_numpy(), frame["person_id"].to_numpy())

        def days(frame: pl.DataFrame, *columns: str) -> list[Ints]:
            return [values - data.start for values in ints(frame, *columns)]

        person, (sex,) = numbered(frames.periods), ints(frames.periods, "sex")
        first, last, died = days(frames.periods, "first_day", "last_day", "died")
        self.count = int(person.max(initial=-1)) + 1
        self._observed = Periods(person, first, last)
        final = np.diff(person, append=self.count) > 0
        self._died = np.where(final & (died - last <= _DAYS_TO_DEATH), died, np.inf)
        self._birth = ints(people, "birth_year", "birth_month", "birth_day")
        self.ids, self.sex = ints(people, "person_id", "sex")
        self._start, self._by_birth_date = data.start, data.protocol.age_from == "birth_date"

        self._span, self.data_end = data.ends[-1] + 1, data.data_end - data.start
        self._opening = person * self._span + first
        dosed, (day, *ends) = numbered(frames.doses), days(frames.doses, "day", "period_end", "era_end")
        number, counted = ints(frames.doses, "dose_number", "counted")
        self.doses = Doses(dosed, day, number, counted == 1, self.period_start(dosed, day), *ends)
        self._until_next_dose = data.protocol.exposures[data.exposure].until_next_dose
        self._gaps = Gaps(numbered(frames.gaps), *days(frames.gaps, "covered_to", "resumed"))

        earliest, latest = self._days_of_age(subgroup.age if subgroup else None)
        self._last_of_population = self._days_of_age(data.protocol.population.age)[1]
        if subgroup and subgroup.sex:
            latest[person[sex != Sex[subgroup.sex.upper()]]] = -1
        self._earliest, self._latest = earliest[person], latest[person]
        events = frames.events.with_columns(person=numbered(frames.events), day=pl.col("day") - data.start)
        outcome, case, day = ints(events.sort("outcome", "day", "person"), "outcome", "person", "day")
        keep = (day >= earliest[case]) & (day <= latest[case])
        self.outcome, self.person, self.day = outcome[keep], case[keep], day[keep]
        self._bounds = np.searchsorted(self.outcome, np.arange(len(data.outcomes) + 1))

    def _birthdays(self, age: Ints, person: Ints | slice) -> Ints:
        """The day on which each of these people reaches an age."""
        year, month, day = (values[person] for values in self._birth)
        known = (month >= 1) & (month <= 12)
        month, day = np.where(known, month, 7), np.where(known, np.where((day >= 1) & (day <= 31), day, 15), 1)
        if not self._by_birth_date:
            month = day = np.ones_like(year)
        months = (year + age - 1970) * 12 + month - 1
        return np.asarray(
            months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64) + day - 1 - self._start
        )

    def _days_of_age(self, ages: tuple[int, int] | None) -> tuple[Ints, Ints]:
        """The first and last day on which each person has one of these ages."""
        if not ages:
            return np.zeros(self.count, dtype=np.int64), np.full(self.count, self._span)
        first, after = self._birthdays(np.array([[ages[0] or -200], [ages[1] + 1]]), slice(None))
        return first, after - 1

    def age_on(self, person: Ints, day: Ints) -> Ints:
        year = (day + self._start).astype("datetime64[D]").astype("datetime64[Y]").astype(np.int64) + 1970
        age = year - self._birth[0][person]
        return np.asarray(age - (day < self._birthdays(age, person)))

    def period_of(self, person: Ints, day: Ints) -> Ints:
        """The position of the eligible period that holds each day."""
        return points_up_to(self._opening, person, day, self._span) - 1

    def period_start(self, person: Ints, day: Ints) -> Ints:
        return self._observed.first[self.period_of(person, day)]

    def follow_up(self, end: int, planned: bool) -> FollowUp:
        """The follow-up as known on day `end`.

        If `planned`, observation that death has ended goes on as a survivor's would: to that day, or the data's end.
        """
        (person, first, last), doses = self._observed, self.doses.where(self.doses.day <= end)
        doses = replace(doses, era_end=np.maximum(doses.day, self._gaps.known_ends(doses.person, doses.era_end, end)))
        if planned:
            planned_end = np.minimum(self._last_of_population[person], min(end, self.data_end))
            last = np.where(self._died <= end, np.maximum(last, planned_end), last)
            followed = (np.diff(doses.person, append=-1) == 0) & self._until_next_dose
            stops = np.where(followed, np.roll(doses.day, -1) - 1, end)
            doses = replace(doses, last=np.minimum(last[self.period_of(doses.person, doses.day)], stops))
        in_subgroup = Periods(person, np.maximum(first, self._earliest), np.minimum(last, self._latest))
        return FollowUp(Periods(person, first, last), in_subgroup, doses)

    def events(self, outcome: int, end: int) -> slice:
        """The outcome's events up to day `end`."""
        start, stop = self._bounds[outcome : outcome + 2]
        return slice(start, start + np.searchsorted(self.day[start:stop], end, "right"))

    def counted(self, chosen: slice, sides: Ints) -> Counted:
        return Counted(self.ids[self.person[chosen]], self.day[chosen] + self._start, sides.astype(np.int64))

    def birth_months(self) -> Ints:
        """Months from January 1970 to the first month whose 15th is on or after birth. Missing: 1 July, or the 15th."""
        year, month, day = self._birth
        known = (month >= 1) & (month <= 12)
        return (year - 1970) * 12 + np.where(known, month - 1 + (day > 15), 6)
