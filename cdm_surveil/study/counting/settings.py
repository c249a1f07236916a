"""A table of counts and its settings, as a protocol."""

from collections.abc import Sequence
from datetime import date, timedelta

from ...errors import InputError
from ...inputs.counts import CountTable
from ...protocol.counts import CountSettings, CountsProtocol, GivenCounts, NamedControl, NamedExposure, NamedOutcome
from ...protocol.periods import StudyPeriod, add_months

_DAY = timedelta(1)


def _start_of(dates: Sequence[date]) -> date:
    """The first day of the first look, which is taken to be as long as the second: in months, if both end one."""
    if len(dates) == 1:
        return dates[0]
    first, second = (day + _DAY for day in dates[:2])
    if first.day == second.day == 1:
        return add_months(first, 12 * (first.year - second.year) + first.month - second.month)
    return first - (second - first)


def _period(table: CountTable, settings: CountSettings, began: date | None) -> StudyPeriod:
    """The period in the settings, filled in from the table's dates, or from the day on which a live study `began`."""
    dates = table.dates()
    given = settings.period
    if given and dates[0] < given.start:
        early = min((rows[0] for rows in table.series.values()), key=lambda row: row.date)
        raise InputError(
            f"{table.name}, line {early.line}: the date {early.date} is before the period's start, {given.start}. "
            "Correct one of them."
        )
    start = given.start if given else began or _start_of(dates)
    if not settings.has_plan:
        return StudyPeriod(start=start, end=dates[-1])
    return given or StudyPeriod(start=start)


def protocol_of(table: CountTable, settings: CountSettings, began: date | None = None) -> CountsProtocol:
    """The protocol of the table's exposures, outcomes and controls."""
    return CountsProtocol(
        period=_period(table, settings, began),
        exposures=tuple(NamedExposure(id=name, rows=name) for name in table.exposures),
        outcomes=tuple(NamedOutcome(id=name, rows=name) for name in table.outcomes),
        negative_controls=tuple(NamedControl(concept=name) for name in table.controls),
        analyses=(GivenCounts(design="poisson_counts" if table.poisson else "binomial_counts"),),
        testing=settings.testing,
    )
