"""What is doubtful in a table of counts: what stops a look until it is accepted, and what a reader should know."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise

import polars as pl

from ...cdm.vocabulary import some
from ...errors import InputError
from ...inputs.counts import Count, CountTable, Pair, looks_weekly
from ...protocol.counts import CountSettings, CountsProtocol
from ...results.manifest import AcceptedRefresh
from ..workflow.refresh import has_collapsed

_MOST_LISTED = 20


def _named(pair: Pair) -> str:
    return f"{pair[1]} after {pair[0]}"


def _recorded(estimates: pl.DataFrame | None, poisson: bool) -> Mapping[Pair, Sequence[Count]]:
    """The counts at a ledger's looks."""
    series = defaultdict(list)
    columns = "exposure", "outcome", "cutoff", "observed", "expected", "comparison_events"
    for exposure, outcome, day, observed, expected, compared in [] if estimates is None else estimates[columns].rows():
        series[exposure, outcome].append(Count(day, observed, expected if poisson else math.nan, compared or 0))
    return series


def _first_fall(rows: Sequence[Count]) -> Count | None:
    return next((row for last, row in pairwise(rows) if row.falls_from(last) or row.expected < last.expected), None)


def _doubts(table: CountTable, recorded: Mapping[Pair, Sequence[Count]]) -> Iterator[str]:
    """Series that look weekly, or have collapsed since the last look. What that look accepted is not doubted again."""
    for pair, rows in table.series.items():
        taken = recorded.get(pair, [])
        new = [row for row in rows if not taken or row.date > taken[-1].date]
        # A live table may hold only its latest rows.
        whole = [*(row for row in taken if row.date < rows[0].date), *rows]
        fall = _first_fall(whole[-len(new) - 1 :])
        if fall and looks_weekly(whole):
            yield f"line {fall.line}: {_named(pair)} goes up and down, so it looks weekly and not cumulative"
        elif taken and new:
            last = taken[-1]
            for name in ("observed", "comparison_events", "expected"):
                then, now = getattr(last, name), getattr(new[-1], name)
                if has_collapsed(then, now):
                    yield f"line {new[-1].line}: {name} of {_named(pair)} was {then:g} at the last look, now {now:g}"


def accepted_doubts(table: CountTable, estimates: pl.DataFrame | None, reason: str | None) -> AcceptedRefresh | None:
    """The record of the doubts that a `reason` accepts; None with no doubt. `estimates` are those of a ledger.

    Weekly counts that were taken as totals would hide a harm, so with no reason a doubt is an InputError.
    """
    doubts = list(_doubts(table, _recorded(estimates, table.poisson)))
    if not doubts:
        return None
    if reason and re.search(r"\w", reason):
        return AcceptedRefresh(" ".join(reason.split()), tuple(doubts))
    listing = "".join(f"\n  {doubt}" for doubt in doubts[:_MOST_LISTED])
    raise InputError(
        f"{table.name} does not look cumulative:{listing}\nEach row must have the totals from the study's start to its "
        "date, so add up weekly or monthly counts. If these are totals, and were revised so much, run with "
        '--accept-refresh "the reason", which goes on the record.'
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


def table_cautions(table: CountTable, protocol: CountsProtocol, settings: CountSettings) -> Iterator[str]:
    """What a reader should know of a table. They name no count, so that they can be shared."""
    yield from _of_the_period(table, protocol, settings)
    series = table.series.items()
    if revised := [_named(pair) for pair, rows in series if _first_fall(rows)]:
        yield (
            f"Counts fall from one date to the next for {some(revised)}. That is taken as a revision, and earlier "
            "decisions stand. If they are weekly counts and not cumulative, add them up: these results would be wrong."
        )
    if level := [_named(pair) for pair, rows in series if _never_grows(rows)]:
        yield f"`expected` never grows for {some(level)}. If it is weekly and not cumulative, add it up."
    if any(len({row.z for row in rows if row.events}) > 1 for _, rows in series if not table.poisson):
        yield (
            "`z` changes between dates. Each is taken as all the comparison time so far over all the risk time so far, "
            "and not as the ratio for that date's new events."
        )
    starts = {exposure: table.dates(exposure)[0] for exposure in table.exposures}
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
