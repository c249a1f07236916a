"""What `describe` reads, in one query: everyone's time and events, the doses, and who the people are.

Events and doses are counted apart and never joined, so nothing that is read can compare the exposed with others.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date, timedelta
from enum import IntEnum
from functools import cached_property
from itertools import count, pairwise, takewhile
from typing import Any, NamedTuple

import polars as pl

from ..cohorts.definition import Definition
from ..cohorts.model import Cohort, CohortTable
from ..cohorts.native import Homes
from ..cohorts.windows import window_row
from ..errors import InputError
from ..frames import LAST_DOSE
from ..protocol import Protocol
from ..protocol.analyses import CaseCrossover, ConcurrentComparator, Cox, Scri
from ..protocol.periods import add_months, day_number
from ..protocol.variants import Variant
from . import survey
from .connect import Source
from .engines.base import Progress
from .extract import Session, connected
from .queries import Queries
from .record_checks import RecordCheck, record_cautions, record_checks
from .strata import StrataQuestions, listed_strata
from .templates import Templates
from .vocabulary import concept_names

PRIOR_DAYS = (0, 365, 730, 1826)
_YEARS_SHOWN = 5
_BASE_MONTHS = 36
_MOST_VALUES = 20
_NO_AGE = 10_000


class Tally(IntEnum):
    """The kinds of row of sql/parts/uptake.sql, and what each has as its `item` and `first_day`."""

    FIRST_DOSES = 0
    """Each person's first counted dose: its number, and its day."""
    LATER_DOSES = 1
    """Their other counted doses, likewise."""
    NO_LONGER_UNEXPOSED = 2
    """People, by the day of their first dose of the exposure or its series, counted or not."""
    DAYS_TO_NEXT = 3
    """Counted doses that another follows: the number, and the days between."""
    ENDED_WINDOWS = 4
    """Twice a window's number, plus 1 after a person's first counted dose; and its last day since the dose."""
    OPEN_WINDOWS = 5
    """The same, for one that the data's end cut short."""
    OTHER_DOSES = 6
    """The doses of a co-exposure or an anchor, which is the subject, in the time that it serves."""
    ENDED_STAYS = 7
    """The periods of eligible time that ended in the base."""


class Cut(IntEnum):
    """What ends a dose's window early, beside the end of follow-up."""

    NEXT_WINDOW = 0
    NEXT_DOSE = 1
    NOTHING = 2
    """A cohort follows each person's first counted dose alone."""
    NEXT_COUNTED_DOSE = 3
    """Its risk days are no control days, and its own control days follow."""


class DoseWindow(NamedTuple):
    """The `days` after a dose, and how they are `cut`."""

    days: tuple[int, int]
    cut: Cut


def risk_window(variant: Variant) -> DoseWindow:
    return DoseWindow(variant.risk, Cut.NOTHING if isinstance(variant.spec, Cox) else Cut.NEXT_WINDOW)


def control_window(variant: Variant) -> DoseWindow | None:
    """The window of the same doses that the risk window is compared with, where there is one."""
    spec = variant.spec
    if isinstance(spec, ConcurrentComparator):
        return DoseWindow(spec.control, Cut.NEXT_DOSE)
    if isinstance(spec, Scri) and spec.control_after_dose:
        return DoseWindow(spec.control, Cut.NEXT_COUNTED_DOSE)
    if isinstance(spec, Scri | CaseCrossover):
        return DoseWindow(spec.control, Cut.NEXT_WINDOW)
    return None


@dataclass(frozen=True)
class Calendar:
    """The days that are described, which end on `last`."""

    protocol: Protocol
    data_start: date
    last: date

    @property
    def census(self) -> date:
        """The day on which the population is described: the study's first, or the nearest that has people."""
        counts_from = self.data_start + timedelta(self.protocol.washout_days)
        return min(max(self.protocol.period.start, counts_from), self.last)

    @property
    def first(self) -> date:
        """Five whole years before the study, or the start of its history if that is earlier."""
        year = min(self.protocol.period.start, self.last).year - _YEARS_SHOWN
        wanted = min([date(year, 1, 1), *(period.start for period in self.protocol.histories)])
        return max(wanted, self.data_start)

    @property
    def complete_to(self) -> date:
        """The last day whose records `lag_days` takes to be there."""
        return self.last - timedelta(self.protocol.lag_days)

    @property
    def base(self) -> tuple[date, date]:
        """The first day whose rates a forecast uses, and the day after its last. No dose of the study is in them."""
        stop = max(min(self.protocol.period.start, self.complete_to + timedelta(1)), self.first)
        return max(add_months(stop, -_BASE_MONTHS), self.first), stop

    @property
    def last_year_of_base(self) -> date:
        """Its first day."""
        return max(add_months(self.base[1], -12), self.base[0])

    def _slots_from(self, starts: list[date]) -> list[int]:
        edges = [self.first, *self.base, self.last_year_of_base]
        for period in self.protocol.histories:
            edges += [period.start, period.end + timedelta(1)]
        within = (day for day in (*edges, *starts) if self.first <= day <= self.last)
        return sorted(set(map(day_number, within)))

    @cached_property
    def slots(self) -> list[int]:
        """The first days of the runs of days that are added up: months, cut wherever a period starts or ends."""
        every_month = (add_months(self.first.replace(day=1), months) for months in count())
        starts = [*takewhile(lambda day: day <= self.last, every_month), self.protocol.period.start]
        return self._slots_from(starts)

    @cached_property
    def slots_of_controls(self) -> list[int]:
        """The same for the controls, of which only the base and the history are used."""
        return self._slots_from([])


class Asked(NamedTuple):
    """What sql/aged.sql and the parts that read it are given."""

    bands: list[tuple[int, int]]
    slots: list[int]
    slots_of_controls: list[int]
    census: int
    base: list[int]
    window_rows: list[tuple[int, ...]]
    covariates: dict[int, Definition | CohortTable]
    tallies: type[Tally] = Tally
    last_dose: int = LAST_DOSE
    prior_days: tuple[int, ...] = PRIOR_DAYS


def age_bands(protocol: Protocol) -> tuple[int, ...]:
    """The first age of each band: those of the primary analysis."""
    return protocol.age_bands_of(protocol.primary.spec)


def dose_windows(protocol: Protocol) -> list[DoseWindow]:
    """The windows of the analyses that decide alerts, by number."""
    windows = (of(variant) for variant in protocol.primaries for of in (risk_window, control_window))
    return list(dict.fromkeys(filter(None, windows)))


def covariates(protocol: Protocol) -> list[Cohort]:
    """The covariates that are cohorts, once each."""
    return list({(each.label, each.source): each for each in protocol.covariates}.values())


class DescribingQueries(Queries):
    """The study's query, over the days of a `calendar`."""

    def __init__(self, calendar: Calendar, templates: Templates, homes: Homes, released: date | None) -> None:
        super().__init__(calendar.protocol, calendar.last, templates, homes, released)
        self.calendar = calendar

    def _earliest(self) -> date:
        return self.calendar.first

    @cached_property
    def strata(self) -> StrataQuestions:
        """People are described by their traits and cohorts, but no time is cut by them."""
        return StrataQuestions(self.protocol, listed_strata(self.protocol), (), self._homes)

    def _for_parts(self) -> dict[str, Any]:
        protocol = self.protocol
        windows = enumerate(dose_windows(protocol))
        asked = Asked(
            bands=list(pairwise([*age_bands(protocol), _NO_AGE])),
            slots=self.calendar.slots,
            slots_of_controls=self.calendar.slots_of_controls,
            census=day_number(self.calendar.census),
            base=list(map(day_number, self.calendar.base)),
            window_rows=[(number, *window_row(window.days), window.cut) for number, window in windows],
            covariates=dict(enumerate(map(self._define, covariates(protocol)))),
        )
        return {"asked": asked, "of_interest": len(protocol.outcomes)}


class Trait(NamedTuple):
    """A trait of the strata, with the name of each of its commonest known values."""

    name: str
    values: dict[int, str]


@dataclass(frozen=True, kw_only=True)
class Description:
    """The counts that describe a database. Each frame is the result of the part of that name in sql/parts/."""

    about: survey.About
    calendar: Calendar
    incidence: pl.DataFrame
    uptake: pl.DataFrame
    characteristics: pl.DataFrame
    traits: list[Trait]
    record_checks: list[RecordCheck]
    cautions: list[str]


class DescribingSession(Session):
    """A session that reads counts alone."""

    years_before = _YEARS_SHOWN

    def _value_names(self, trait: str, values: list[int]) -> dict[int, str]:
        if trait == "care_site" or not values:
            return {value: f"Care site {value}" for value in values}
        if trait == "state":
            sql = self._templates.render("states.sql", locations=values)
            names = dict(self._database.frame(sql, {"location_id": pl.Int64, "state": pl.String}).rows())
            return {value: names.get(value) or "Blank" for value in values}
        names = concept_names(self._database, self._templates, set(values))
        return {value: f"{names.get(value, 'Concept')} ({value})" for value in values}

    def _traits(self, queries: Queries, people: pl.DataFrame) -> Iterator[Trait]:
        for kind, trait in enumerate(queries.strata.traits, 2):
            known = people.filter(pl.col("item") != 0, kind=kind).group_by("item").agg(pl.sum("people"))
            # A rare value would tell of the few who have it by being listed at all.
            common = known.filter(pl.col("people") >= self._protocol.min_cell_count)
            values = common.sort("people", "item", descending=[True, False])["item"].head(_MOST_VALUES).to_list()
            yield Trait(trait, self._value_names(trait, sorted(values)))

    def describe(self, as_of: date | None) -> Description:
        """The database up to its end, the study's or `as_of`, whichever is first."""
        protocol = self._protocol
        wanted = min(protocol.period.last_day, as_of or date.max)
        last = min(self.about.data_end, wanted)
        if last < self.about.data_start:
            raise InputError(
                f"The data start on {self.about.data_start}, after the last day to describe ({last}). Check the "
                "protocol's period, and --as-of."
            )
        calendar = Calendar(protocol, self.about.data_start, last)
        queries = DescribingQueries(calendar, self._templates, self._vocabulary.homes, self.about.coverage.released)
        sums = self._count(queries, ["record_checks", "incidence", "uptake", "characteristics"])
        checks = record_checks(sums["record_checks"], queries.record_questions)
        cut_short = survey.why_cut_short(self.about.coverage) if last < wanted else ()
        cautions = [f"Nothing after {last} is described. {reason}" for reason in cut_short]
        cautions += survey.cautions(queries, self.about, self._vocabulary, None)
        return Description(
            about=self.about,
            calendar=calendar,
            incidence=sums["incidence"],
            uptake=sums["uptake"],
            characteristics=sums["characteristics"],
            traits=list(self._traits(queries, sums["characteristics"])),
            record_checks=checks,
            cautions=[*cautions, *record_cautions(checks)],
        )


@contextmanager
def open_description(protocol: Protocol, source: Source, progress: Progress) -> Iterator[DescribingSession]:
    with connected(protocol, source, progress) as (database, templates):
        yield DescribingSession(database, protocol, templates)
