"""Periods, and the schedule of looks."""

import calendar
import re
from datetime import date, timedelta
from itertools import count, islice, takewhile
from typing import Annotated, Self

from pydantic import AfterValidator, Discriminator, Field, Tag, model_validator

from ..inputs.fields import LONGEST_DAYS, Date, Model

MOST_LOOKS = 1_000
_EPOCH = date(1970, 1, 1)
_EVERY = re.compile(r"(\d{1,4})? ?(day|week|month|year)s?")


class StudyPeriod(Model):
    """Both ends count."""

    start: Date
    """The first day."""
    end: Date | None = None
    """The last day. A `history` needs one, and so does the `period`, except under `spending: open`."""

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.last_day < self.start:
            raise ValueError(f"it ends ({self.end}) before it starts ({self.start})")
        return self

    @property
    def last_day(self) -> date:
        """The end; or with none, a day that no data reach."""
        return self.end or self.start + timedelta(LONGEST_DAYS)

    def days_by(self, day: date) -> int:
        """How many of its days have gone by at the end of this one."""
        return max((min(day, self.last_day) - self.start).days + 1, 0)


class Period(StudyPeriod):
    """A period with an end."""

    end: Date
    """The last day."""


# One period, or a list of them.
Periods = Annotated[
    Annotated[Period, Tag("[one]")]
    | Annotated[tuple[Period, ...], Field(min_length=1, max_length=50), Tag("[several]")],
    Discriminator(lambda value: "[several]" if isinstance(value, list | tuple) else "[one]"),
]


def each_period(periods: Period | tuple[Period, ...] | None) -> list[Period]:
    """The periods, in order."""
    return sorted([periods] if isinstance(periods, Period) else periods or [], key=lambda period: period.start)


def day_number(day: date) -> int:
    """Days since 1970-01-01: how dates are held in SQL and in frames."""
    return (day - _EPOCH).days


def from_day_number(number: int) -> date:
    return _EPOCH + timedelta(min(max(number, -719_162), 2_932_896))


def add_months(day: date, months: int) -> date:
    year, month = divmod(day.year * 12 + day.month - 1 + months, 12)
    if year > 9000:
        return date.max
    return date(year, month + 1, min(day.day, calendar.monthrange(year, month + 1)[1]))


def _interval(text: str) -> str:
    match = _EVERY.fullmatch(text.lower())
    if not match or int(match[1] or 1) == 0:
        raise ValueError(f"'{text}' is not an interval; write, say, '1 month' or '2 weeks'")
    number = int(match[1] or 1)
    return f"{number} {match[2]}{'s' * (number > 1)}"


Interval = Annotated[str, AfterValidator(_interval)]


def add_intervals(day: date, interval: str, times: int = 1) -> date:
    """The day so many of these intervals later."""
    number, unit = interval.rstrip("s").split()
    if unit in ("day", "week"):
        return day + timedelta(times * int(number) * (7 if unit == "week" else 1))
    return add_months(day, times * int(number) * (12 if unit == "year" else 1))


class Looks(Model):
    """Cutoff k is the study's start plus k intervals, less one day. The last is the study's end, if it has one."""

    every: Interval | None = None
    """A number of days, weeks, months or years; `1 month` by default."""
    dates: tuple[Date, ...] = ()
    """The cutoffs themselves, in place of `every`."""

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if self.every and self.dates:
            raise ValueError("give either every or dates, not both")
        return self

    def cutoffs(self, period: StudyPeriod) -> list[date]:
        """Those of a period with an end stop one past the limit on looks."""
        if self.dates:
            return sorted({*self.dates, period.last_day})
        every_start = (add_intervals(period.start, self.every or "1 month", times) for times in count(1))
        starts = takewhile(lambda day: day <= period.last_day, every_start)
        return [*(day - timedelta(1) for day in islice(starts, MOST_LOOKS if period.end else None)), period.last_day]
