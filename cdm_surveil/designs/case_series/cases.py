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
from ..shared.data import Data, Gaps, years_of
from ..shared.findings import Counted
from .days import Days, points_up_to

# Observation often stops at the last record, some days before the death. After a longer gap, the person had left.
_DAYS_TO_DEATH = 30
# An age range that starts at 0 takes in records from before a birth date that was only guessed.
_BEFORE_ANY_BIRTH = -200
Window = tuple[int, int]


@dataclass(frozen=True)
class Doses:
    """The cases' doses, as arrays in order of person and day.

    A counted dose's windows may run from `first` to `last`. A dose from before the study has the number 0. Treatment
    goes on to `era_end`.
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

    def only_counted(self) -> "Doses":
        return self.where(self.counted)

    @property
    def has_earlier(self) -> Mask:
        """Whether the dose before each is the same person's."""
        return np.asarray(np.diff(self.person, prepend=-1) == 0)

    @property
    def has_later(self) -> Mask:
        """Whether the dose after each is the same person's."""
        return np.asarray(np.diff(self.person, append=-1) == 0)

    def pairs(self, person: Ints) -> tuple[Ints, Ints]:
        """Each position in `person`, once for each of that person's doses, and the positions of those doses."""
        starts = np.searchsorted(self.person, person)
        counts = np.searchsorted(self.person, person, "right") - starts
        return np.repeat(np.arange(len(person)), counts), ranges(starts, counts)

    def first_doses(self) -> "Doses":
        """Each person's dose 1."""
        firsts = self.where(self.number == 1)
        return firsts.where(~firsts.has_earlier)


def windows(doses: Doses, window: Window, days: int, *, clipped: bool) -> Days:
    """The union of a window over doses; if `clipped`, each only within its dose's eligible period."""
    after_era = days_after_end(window)
    first = doses.day + window[0]
    last = doses.day + window[1] if after_era is None else doses.era_end + after_era
    if clipped:
        first = np.maximum(first, doses.first)
        last = np.minimum(last, doses.last)
    return Days.of(doses.person, first, last, days)


def risk_classes(
    doses: Doses, risk: Sequence[Window], by_dose: Sequence[int], days: int
) -> dict[tuple[Window, int | None], Days]:
    """Risk days by (window, dose number); None is every dose not in `by_dose`. The latest dose takes a shared day."""
    if len(risk) == 1 and not by_dose:
        return {(risk[0], None): windows(doses, risk[0], days, clipped=True)}
    nobody = np.zeros(0, dtype=np.int64)
    no_days = Days.onwards(nobody, nobody, days)
    classes = {(window, dose): no_days for window in risk for dose in (*by_dose, None)}
    taken = no_days
    for number in np.unique(doses.number)[::-1].tolist():
        for window in risk:
            risk_days = windows(doses.where(doses.number == number), window, days, clipped=True) - taken
            classes[window, number if number in by_dose else None] |= risk_days
            taken |= risk_days
    return classes


class Periods(NamedTuple):
    """Stretches of people's time, in order of person and day. Both ends count."""

    person: Ints
    first: Ints
    last: Ints

    def where(self, keep: Mask) -> "Periods":
        return Periods(*(values[keep] for values in self))


@dataclass(frozen=True, kw_only=True)
class FollowUp:
    """What is known on one day: each eligible period, the same cut to the subgroup, and the doses given so far."""

    observed: Periods
    in_subgroup: Periods
    doses: Doses


class _Births(NamedTuple):
    """Each person's date of birth, with 0 for a month or a day that is not known."""

    year: Ints
    month: Ints
    day: Ints

    @property
    def has_month(self) -> Mask:
        return (self.month >= 1) & (self.month <= 12)


class Cases:
    """The cases of one exposure, as arrays.

    The database is read once, up to the last cutoff, but each look may use only what was known on its own day. So
    this holds everything, and `follow_up` and `events` cut it back to a day.

    People are numbered from 0. Events are in order of outcome and day, and lie in the subgroup's time.
    """

    def __init__(self, data: Data, subgroup: Subgroup | None) -> None:
        self._start = data.start
        self._days = data.ends[-1] + 1
        self.data_end = data.data_end - data.start
        self._by_birth_date = data.protocol.age_from == "birth_date"
        self._until_next_dose = data.protocol.exposures[data.exposure].until_next_dose

        person_id = pl.col("person_id")
        people = data.cases.periods.filter(person_id.ne_missing(person_id.shift()))
        self.ids, self.sex = ints(people, "person_id", "sex")
        self.count = len(self.ids)
        self._births = _Births(*ints(people, "birth_year", "birth_month", "birth_day"))
        _, self._last_of_population = self._days_of_age(data.protocol.population.age)

        self._read_periods(data.cases.periods)
        self._read_doses(data.cases.doses, data.cases.gaps)
        self._enters_subgroup, self._leaves_subgroup = self._days_of_age(subgroup.age if subgroup else None)
        if subgroup and subgroup.sex:
            self._leaves_subgroup[self.sex != Sex[subgroup.sex.upper()]] = -1
        self._read_events(data.cases.events)
        self._outcome_starts = np.searchsorted(self.outcome, np.arange(len(data.outcomes) + 1))

    def _people_of(self, frame: pl.DataFrame) -> Ints:
        return np.searchsorted(self.ids, frame["person_id"].to_numpy())

    def _days_of(self, frame: pl.DataFrame, column: str) -> Ints:
        return ints(frame, column)[0] - self._start

    def _read_periods(self, periods: pl.DataFrame) -> None:
        person = self._people_of(periods)
        first = self._days_of(periods, "first_day")
        last = self._days_of(periods, "last_day")
        died = self._days_of(periods, "died")
        self._observed = Periods(person=person, first=first, last=last)
        self._period_starts = person * self._days + first
        is_final = np.diff(person, append=self.count) > 0
        self._died = np.where(is_final & (died - last <= _DAYS_TO_DEATH), died, np.inf)

    def _read_doses(self, doses: pl.DataFrame, gaps: pl.DataFrame) -> None:
        person = self._people_of(doses)
        day = self._days_of(doses, "day")
        number, counted = ints(doses, "dose_number", "counted")
        self.doses = Doses(
            person=person,
            day=day,
            number=number,
            counted=counted == 1,
            first=self.period_start(person, day),
            last=self._days_of(doses, "period_end"),
            era_end=self._days_of(doses, "era_end"),
        )
        self._gaps = Gaps(
            owner=self._people_of(gaps),
            covered_to=self._days_of(gaps, "covered_to"),
            resumed=self._days_of(gaps, "resumed"),
        )

    def _read_events(self, events: pl.DataFrame) -> None:
        events = events.with_columns(person=self._people_of(events), day=pl.col("day") - self._start)
        outcome, person, day = ints(events.sort("outcome", "day", "person"), "outcome", "person", "day")
        in_subgroup = (day >= self._enters_subgroup[person]) & (day <= self._leaves_subgroup[person])
        self.outcome = outcome[in_subgroup]
        self.person = person[in_subgroup]
        self.day = day[in_subgroup]

    def _birthdays(self, age: Ints, person: Ints | slice) -> Ints:
        """The day on which each of these people reaches an age. Missing: 1 July, or the 15th of a known month."""
        births = _Births(*(values[person] for values in self._births))
        if self._by_birth_date:
            has_day = (births.day >= 1) & (births.day <= 31)
            month = np.where(births.has_month, births.month, 7)
            day = np.where(births.has_month, np.where(has_day, births.day, 15), 1)
        else:
            month = day = np.ones_like(births.year)
        months = (births.year + age - 1970) * 12 + month - 1
        first_of_month = months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
        return np.asarray(first_of_month + day - 1 - self._start)

    def _days_of_age(self, ages: tuple[int, int] | None) -> tuple[Ints, Ints]:
        """The first and last day on which each person has one of these ages."""
        if not ages:
            return np.zeros(self.count, dtype=np.int64), np.full(self.count, self._days)
        youngest, oldest = ages
        first, too_old = self._birthdays(np.array([[youngest or _BEFORE_ANY_BIRTH], [oldest + 1]]), slice(None))
        return first, too_old - 1

    def age_on(self, person: Ints, day: Ints) -> Ints:
        age = years_of(day + self._start) - self._births.year[person]
        return np.asarray(age - (day < self._birthdays(age, person)))

    def birth_months(self) -> Ints:
        """Months from January 1970 to the first month whose 15th is on or after birth. Missing: 1 July, or the 15th."""
        births = self._births
        return (births.year - 1970) * 12 + np.where(births.has_month, births.month - 1 + (births.day > 15), 6)

    def period_of(self, person: Ints, day: Ints) -> Ints:
        """The position of the eligible period that holds each day."""
        return points_up_to(self._period_starts, person, day, self._days) - 1

    def period_start(self, person: Ints, day: Ints) -> Ints:
        return self._observed.first[self.period_of(person, day)]

    def follow_up(self, end: int, planned: bool) -> FollowUp:
        """The follow-up as known on day `end`.

        If `planned`, observation that death has ended goes on as a survivor's would: to that day, or the data's end.
        """
        person, first, last = self._observed
        doses = self.doses.where(self.doses.day <= end)
        era_end = self._gaps.known_ends(doses.person, doses.era_end, end)
        doses = replace(doses, era_end=np.maximum(doses.day, era_end))
        if planned:
            planned_end = np.minimum(self._last_of_population[person], min(end, self.data_end))
            last = np.where(self._died <= end, np.maximum(last, planned_end), last)
            before_next_dose = np.where(doses.has_later & self._until_next_dose, np.roll(doses.day, -1) - 1, end)
            doses = replace(doses, last=np.minimum(last[self.period_of(doses.person, doses.day)], before_next_dose))
        return FollowUp(
            observed=Periods(person=person, first=first, last=last),
            in_subgroup=Periods(
                person=person,
                first=np.maximum(first, self._enters_subgroup[person]),
                last=np.minimum(last, self._leaves_subgroup[person]),
            ),
            doses=doses,
        )

    def is_fatal(self, chosen: slice, end: int) -> Mask:
        """Whether each of these events is known on day `end` to have been followed by death within 30 days."""
        died = self._died[self.person[chosen]]
        return np.asarray((died <= end) & (died - self.day[chosen] <= _DAYS_TO_DEATH))

    def events(self, outcome: int, end: int) -> slice:
        """The outcome's events up to day `end`."""
        start, stop = self._outcome_starts[outcome : outcome + 2]
        return slice(start, start + np.searchsorted(self.day[start:stop], end, "right"))

    def counted(self, chosen: slice, sides: Ints) -> Counted:
        return Counted(
            person_id=self.ids[self.person[chosen]],
            day=self.day[chosen] + self._start,
            side=sides.astype(np.int64),
        )
