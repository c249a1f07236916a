"""What is doubtful in a table of counts: what stops a look until it is accepted, and what a reader should know."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from datetime import date, timedelta
from itertools import pairwise

import polars as pl

from ...errors import InputError
from ...inputs.counts import Count, CountTable, Pair, looks_weekly
from ...inputs.text import some
from ...protocol.counts import CountSettings, CountsProtocol
from ...results.manifest import AcceptedRefresh
from ..workflow.refresh import has_collapsed

_MOST_LISTED = 20
# A count leaps where it is so many times what its earlier pace would give, and has grown by so many events.
_LEAP = 5
_LEAST_LEAP = 10


def _named(pair: Pair) -> str:
    return f"{pair[1]} after {pair[0]}"


# Each pair's counts at a ledger's looks.
Recorded = Mapping[Pair, Sequence[Count]]


def recorded_counts(estimates: pl.DataFrame, poisson: bool) -> Recorded:
    series = defaultdict(list)
    columns = "exposure", "outcome", "cutoff", "observed", "expected", "comparison_events"
    for exposure, outcome, day, observed, expected, compared in estimates[columns].rows():
        series[exposure, outcome].append(Count(day, observed, expected if poisson else math.nan, compared or 0))
    return dict(series)


def last_dates(recorded: Recorded) -> dict[str, date]:
    """The date of each exposure's last look."""
    dates: dict[str, date] = {}
    for (exposure, _), rows in recorded.items():
        dates[exposure] = max(rows[-1].date, dates.get(exposure, date.min))
    return dates


def _from_the_start(table: CountTable, recorded: Recorded) -> Mapping[Pair, Sequence[Count]]:
    """Each series, after the ledger's counts from before its first row. A live table may hold only its latest rows."""
    return {
        pair: [*(row for row in recorded.get(pair, ()) if row.date < rows[0].date), *rows]
        for pair, rows in table.series.items()
    }


def refuse_unfit_for_a_look(table: CountTable, recorded: Recorded) -> None:
    """Refuse a live table whose dates would stop the testing unseen, or that has lost a series of one exposure."""
    latest = max((rows[-1] for rows in table.series.values()), key=lambda row: row.date)
    # A day's grace, for a table from another time zone.
    if latest.date > date.today() + timedelta(1):
        raise InputError(
            f"{table.name}, line {latest.line}: the date {latest.date} is still to come, and no later look could be "
            "taken before it. Correct it."
        )
    last_looks = last_dates(recorded)
    last_look = max(last_looks.values(), default=date.min)
    if latest.date < last_look:
        raise InputError(
            f"{table.name} ends on {latest.date}, before the last look, of {last_look}. Give the latest table. If that "
            "look's date was a mistake, no look can be taken before it: start again in another folder."
        )
    # An outcome or a control that every exposure has lost is a change of protocol, which an amendment can record.
    kept = {outcome for _, outcome in table.series}
    lost = [
        _named((exposure, outcome))
        for (exposure, outcome), rows in recorded.items()
        if rows[-1].date == last_looks[exposure] and (exposure, outcome) not in table.series
        if exposure in table.exposures and outcome in kept
    ]
    if lost:
        raise InputError(
            f"{table.name} no longer has {some(lost)}, as the last look had. Restore those rows. A control can be "
            "dropped from every exposure together, with --amend."
        )


def untested_revision(table: CountTable, recorded: Recorded) -> str | None:
    """What to say where a table with no new date has other counts than the last look tested."""
    revised = [
        _named(pair)
        for pair, rows in table.series.items()
        for tested in recorded.get(pair, [])[-1:]
        if rows[-1].date == tested.date and (rows[-1].observed, rows[-1].events) != (tested.observed, tested.events)
    ]
    if not revised:
        return None
    return f"The counts of {some(revised)} have changed since that look. They will be tested with the next date's."


def _first_fall(rows: Sequence[Count]) -> Count | None:
    return next((row for last, row in pairwise(rows) if row.falls_from(last) or row.expected < last.expected), None)


def _collapses(pair: Pair, rows: Sequence[Count]) -> Iterator[str]:
    for earlier, row in pairwise(rows):
        for name in ("observed", "comparison_events", "expected"):
            then = getattr(earlier, name)
            now = getattr(row, name)
            if has_collapsed(then, now):
                yield f"line {row.line}: {name} of {_named(pair)} was {then:g} on {earlier.date}, and is now {now:g}"


def _leaps(pair: Pair, last: Count, row: Count, protocol: CountsProtocol) -> Iterator[str]:
    """A count that would spend much of alpha at once, and for good. `observed` is never doubted: it may be the harm."""
    planned = protocol.testing.planned_events
    name = "comparison_events" if math.isnan(row.expected) else "expected"
    then = getattr(last, name)
    now = getattr(row, name)
    at_the_same_pace = then * protocol.period.days_by(row.date) / protocol.period.days_by(last.date)
    if planned and now - then > max(planned / 2, _LEAST_LEAP) and now > _LEAP * at_the_same_pace:
        yield f"line {row.line}: {name} of {_named(pair)} leaps from {then:g} to {now:g}, of {planned:g} planned events"


def _doubts(table: CountTable, protocol: CountsProtocol, recorded: Recorded) -> Iterator[str]:
    """Series that look weekly, collapse or leap. What the last look accepted is not doubted again."""
    for pair, whole in _from_the_start(table, recorded).items():
        taken = recorded.get(pair, [])
        new = [row for row in whole if not taken or row.date > taken[-1].date]
        fall = _first_fall(whole[-len(new) - 1 :])
        if fall and looks_weekly(whole):
            yield f"line {fall.line}: {_named(pair)} goes up and down, so it looks weekly and not cumulative"
        elif taken and new:
            yield from _collapses(pair, [taken[-1], new[-1]])
            yield from _leaps(pair, taken[-1], new[-1], protocol)
        else:
            yield from _collapses(pair, new)


def accepted_doubts(
    table: CountTable, protocol: CountsProtocol, recorded: Recorded, reason: str | None
) -> AcceptedRefresh | None:
    """The record of the doubts that a `reason` accepts; None with no doubt.

    Weekly counts that were taken as totals would hide a harm, so with no reason a doubt is an InputError.
    """
    doubts = list(_doubts(table, protocol, recorded))
    if not doubts:
        return None
    if reason and re.search(r"\w", reason):
        return AcceptedRefresh(" ".join(reason.split()), tuple(doubts))
    listing = "".join(f"\n  {doubt}" for doubt in doubts[:_MOST_LISTED])
    raise InputError(
        f"{table.name} does not look cumulative and whole:{listing}\nEach row must have the totals from the study's "
        "start to its date, so add up weekly or monthly counts. If these are totals, and have changed so much, run "
        'with --accept-refresh "the reason", which goes on the record.'
    )


def _of_the_period(table: CountTable, protocol: CountsProtocol, settings: CountSettings) -> Iterator[str]:
    period = protocol.period
    if not settings.has_plan:
        yield (
            f"The settings have no plan, so alpha was spent over the table's own dates, {period.start} to "
            f"{period.end}, and all of it is gone. Running again on a longer table would add false alerts. To go on "
            "watching, give the period an end, `planned_events` or `spending: open`, and use --monitor."
        )
    elif not settings.period and not settings.testing.planned_events:
        yield f"The study is taken to start on {period.start}. If it began on another day, give `period.start`."
    if sum(day >= period.last_day for day in table.dates()) > 1:
        yield f"The period ends on {period.end}. The first date from then is the last look; later rows are not used."


def table_cautions(
    table: CountTable, protocol: CountsProtocol, settings: CountSettings, recorded: Recorded
) -> Iterator[str]:
    """What a reader should know of a table. They name no count, so that they can be shared."""
    yield from _of_the_period(table, protocol, settings)
    if table.unused_columns:
        yield f"These columns are not used: {some(table.unused_columns)}. Check for a misspelt heading."
    series = _from_the_start(table, recorded).items()
    if revised := [_named(pair) for pair, rows in series if _first_fall(rows)]:
        yield (
            f"Counts fall from one date to the next for {some(revised)}. That is taken as a revision, and earlier "
            "decisions stand. If they are weekly counts and not cumulative, add them up: these results would be wrong."
        )
    if level := [_named(pair) for pair, rows in series if _never_grows(rows)]:
        yield f"`expected` never grows for {some(level)}. If it is weekly and not cumulative, add it up."
    if not table.poisson and any(len({row.z for row in rows if row.events}) > 1 for rows in table.series.values()):
        yield (
            "`z` changes between dates. Each is taken as all the comparison time so far over all the risk time so far, "
            "and not as the ratio for that date's new events."
        )
    starts = {name: min(rows[0].date for pair, rows in series if pair[0] == name) for name in table.exposures}
    controls = [(pair, rows) for pair, rows in series if pair[1] in table.controls]
    if late := [_named(pair) for pair, rows in controls if rows[0].date > starts[pair[0]]]:
        yield (
            f"These controls lack the first dates: {some(late)}. If rows with no events were left out, the bias comes "
            "out too high at early looks, which can delay an alert. Add them, with 0."
        )
    if unexpected := [_named(pair) for pair, rows in controls if rows[-1].observed and rows[-1].expected == 0]:
        yield (
            f"These controls have events where none is expected, and cannot be used: {some(unexpected)}. Without them "
            "the bias comes out too low, which adds false alerts. Binomial counts can use them."
        )


def _never_grows(rows: Sequence[Count]) -> bool:
    return len(rows) > 2 and 0 < rows[-1].expected <= rows[0].expected
