"""The dates that a database covers: those it claims, checked against its records."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from datetime import date
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..protocol.periods import day_number, from_day_number

_MONTH, _YEAR, _WEEK = 30, 365, 7
# A flow of records is steady enough to be missed once a year of it has so many, on so many days, over so long a time.
_FEWEST_RECORDS, _FEWEST_DAYS, _SHORTEST_FLOW = 100, 12, 90


class Tally(NamedTuple):
    """The number of records on each day that has any, in order of day."""

    days: NDArray[np.int64]
    records: NDArray[np.int64]

    def up_to(self, day: int) -> "Tally":
        return Tally(self.days[self.days <= day], self.records[self.days <= day])

    def share_after(self, day: int) -> float:
        return float(self.records[self.days > day].sum() / max(self.records.sum(), 1))


@dataclass(frozen=True)
class Coverage:
    """`end` is the last day that the data can be trusted to cover, and `shortfall` why, if they claim more.

    `claimed_end` is that claim, or today if earlier. `released` is the release date, where there is one that can be
    believed. `outdated` is true where the records go on well after it.
    """

    start: date
    end: date
    # Left out of the data's version, which must not change overnight.
    claimed_end: date = field(repr=False)
    released: date | None
    shortfall: str | None
    outdated: bool


def _last_but_strays(tally: Tally) -> int:
    """The last day, passing over a few records that come more than a month after the rest."""
    total = int(tally.records.sum())
    later = total - np.cumsum(tally.records)[:-1]
    few = (later <= min(total // 20, max(3, total // 1000))) & (np.diff(tally.days) > _MONTH)
    return int(tally.days[few.argmax() if few.any() else -1])


def _stop(tally: Tally, end: int) -> int | None:
    """The last day that a steady flow of records covers, if it dries up well before `end`.

    It dries up where no later month holds over 3 records or 2% of a usual month's, and all the later ones are at most 5
    or 1% of the whole. Well before is by over a week, and over three times its longest pause, which it is taken to
    cover: a weekend, say.
    """
    days, records = tally
    if not len(days):
        return None
    place, so_far = np.arange(len(days)), np.append(0, np.cumsum(records))
    year_began = np.searchsorted(days, days - _YEAR, side="right")
    in_year, span = so_far[place + 1] - so_far[year_began], days - days[year_began] + 1
    steady = (in_year >= _FEWEST_RECORDS) & (place + 1 - year_began >= _FEWEST_DAYS) & (span >= _SHORTEST_FLOW)
    in_month = so_far[np.searchsorted(days, days + _MONTH)] - so_far[place]
    busiest_later = np.append(np.maximum.accumulate(in_month[::-1])[::-1][1:], 0)
    quiet = busiest_later <= np.maximum(3, 0.02 * in_year * _MONTH / span)
    dry = steady & quiet & (so_far[-1] - so_far[place + 1] <= max(5, 0.01 * so_far[-1]))
    if not dry.any():
        return None
    last = int(dry.argmax())
    flow = slice(year_began[last], last + 1)
    pause, trickle = int(np.diff(days[flow]).max()), 0.05 * np.median(records[flow])
    # The allowance for strays also takes in the flow's own last records.
    for day in days[last + 1 :][records[last + 1 :] >= trickle]:
        if day - days[last] > pause:
            break
        last = int(np.searchsorted(days, day))
    return int(days[last]) + pause - 1 if end - days[last] > max(_WEEK, 3 * pause) else None


def _silent_from(tally: Tally, end: int) -> int:
    """The last day of records too few to be a steady flow, if the silence after them is unlike any among them."""
    last = _last_but_strays(tally)
    return last if end - last > max(_MONTH, 3 * np.diff(tally.up_to(last).days).max(initial=0)) else end


def _goes_on(tally: Tally, day: int) -> bool:
    """Whether the records go on after a day: at a good part of their rate before it, or in numbers."""
    before, _, after = np.diff([tally.up_to(day + days).records.sum() for days in (-_MONTH, 0, _WEEK, _WEEK + _MONTH)])
    return bool(after > before / 4) or tally.share_after(day + _MONTH) > 0.01


def coverage(
    starts: Tally,
    ends: Tally,
    released: int | None,
    records: Mapping[str, Tally],
    vital: Collection[str],
    today: date,
    thin_days: int = 0,
) -> Coverage:
    """From the observation periods' starts and ends, the release date, and each clinical table's records.

    The data end where any `vital` table's records stop, since its events would be missed; or where all tables' do.
    The last `thin_days` are expected to have few records as yet, so they are no sign of a stop.
    """
    # De-identified dates are moved far ahead, where neither today nor a release date says anything of them.
    shifted = starts.share_after(day_number(today)) > 0.5
    if released is not None and released < (day_number(today) if shifted else starts.days[0]):
        released = None
    claimed = int(ends.days[-1] if released is None else min(ends.days[-1], released))
    end = min(claimed, _last_but_strays(ends))
    reason = "all but a few observation periods have ended by"
    unbounded = not shifted and end > day_number(today)
    end = day_number(today) if unbounded else end

    seen = {table: tally.up_to(end) for table, tally in records.items() if len(tally.up_to(end).days)}
    stops = {table: stop for table, tally in seen.items() if (stop := _stop(tally, end - thin_days)) is not None}
    latest = end
    if unbounded:
        latest = max((stops.get(table) or _last_but_strays(tally) for table, tally in seen.items()), default=end)
    elif stops and seen.keys() & set(vital):
        latest = max(stops.get(table) or _silent_from(tally, end) for table, tally in seen.items())
    if unbounded or latest < end:
        end, reason = latest, "the clinical records stop on"
    for table, stop in stops.items():
        if table in vital and stop < end:
            end, reason = stop, f"the records of {table} stop on"

    claim = "the source's release date is" if claimed == released else "observation periods run to"
    shortfall = f"Although {claim} {from_day_number(claimed)}, {reason} {from_day_number(end)}."
    return Coverage(
        from_day_number(int(starts.days[0])),
        from_day_number(end),
        from_day_number(claimed if shifted else min(claimed, day_number(today))),
        None if released is None else from_day_number(released),
        shortfall if end < claimed else None,
        released is not None and any(_goes_on(tally, released) for tally in records.values()),
    )
