"""A variant's risk days and their events: from the database's aggregates, or from the cases' own events."""

from collections.abc import Iterator

import numpy as np

from ...cohorts.windows import days_after_end
from ...frames import ints
from ...protocol.spans import Span
from ...protocol.variants import Variant
from ...stats.kernels import Floats, Ints, Mask
from ..case_series.cases import Cases, Window, windows
from ..case_series.days import Days
from ..shared.conditional import Side
from ..shared.data import Data
from ..shared.findings import Counted
from ..shared.person_time import AtRisk, PersonTime


class PlacedEvents:
    """Masks are over all the events of `cases`, as they are known at the last cutoff."""

    def __init__(self, data: Data, variant: Variant) -> None:
        self._data, self._risk, self._days = data, variant.risk, data.ends[-1] + 1
        self.cases = cases = Cases(data, variant.subgroup)
        self._known = cases.follow_up(data.ends[-1], planned=False).doses
        self.stratum = data.strata.numbers(cases.sex[cases.person], cases.age_on(cases.person, cases.day))
        self.at_risk = self._within(
            windows(self._known.where(self._known.counted), self._risk, self._days, clipped=True)
        )

    def _within(self, days: Days) -> Mask:
        return days.holds(self.cases.person, self.cases.day)

    def later(self, window: Window) -> Mask:
        """In this window of a counted dose, and before the next dose."""
        doses = self._known
        following = np.where(np.diff(doses.person, append=-1) == 0, np.roll(doses.day, -1), self._days)
        last = np.minimum.reduce([doses.day + window[1], doses.last, following - 1])
        return self._within(Days.of(doses.person, doses.day + window[0], np.where(doses.counted, last, -1), self._days))

    def not_yet_exposed(self) -> Mask:
        """Before any dose in the study, and after the risk window of the last one before it."""
        doses, earlier = self._known.where(self._known.day >= 0), self._data.cases.earlier
        dosed = Days.of(doses.person, doses.day, np.full(len(doses.day), self._days), self._days)
        person_id, day, era_end, ever = ints(earlier, "person_id", "day", "era_end", "ever")
        extra = days_after_end(self._risk)
        last = (day + self._risk[1] if extra is None else era_end + extra) - self._data.start
        person = np.searchsorted(self.cases.ids, person_id)
        return ~self._within(dosed | Days.of(person, 0 * person, np.where(ever, self._days, last), self._days))

    def daily(self, outcome: int, among: Mask) -> Floats:
        """These events of an outcome, of shape (strata, days)."""
        keep, events = among & (self.cases.outcome == outcome), np.zeros((len(self._data.strata), self._days))
        np.add.at(events, (self.stratum[keep], self.cases.day[keep]), 1)
        return events

    def counted(self, outcome: int, informative: Mask, compared: Mask | None = None) -> Counted:
        """`informative` has shape (strata, days), and says where an event could have fallen on either side."""
        counts = informative[self.stratum, self.cases.day]
        in_comparison = np.zeros_like(counts) if compared is None else compared
        sides: Ints = np.select([counts & self.at_risk, counts & in_comparison], [Side.RISK, Side.CONTROL], Side.OTHER)
        chosen = self.cases.events(outcome, self._days - 1)
        return self.cases.counted(chosen, sides[chosen])


class RiskTime:
    """A variant's risk days, as each look knows them. Those in a gap of an era wait for the record that ends it."""

    def __init__(self, data: Data, variant: Variant) -> None:
        self.whole, self._ends = PersonTime(data, Span("risk", variant.risk, variant.dose), variant.subgroup), data.ends
        self.placed = PlacedEvents(data, variant) if data.by_event else None
        gaps = Span("gaps", variant.risk)
        waiting = gaps in data.person_time and len(data.person_time[gaps])
        self._unknown = [PersonTime(data, gaps, variant.subgroup, end) for end in data.ends] if waiting else []

    def daily(self, outcome: int) -> Iterator[tuple[list[int], AtRisk]]:
        """Runs of cutoffs, in order, each with the days and events that it knows up to its last."""
        whole = self.whole.daily(outcome)
        if self.placed:
            whole = AtRisk(whole.days, self.placed.daily(outcome, self.placed.at_risk))
        if not self._unknown:
            yield self._ends, whole
        for end, unknown in zip(self._ends, self._unknown, strict=False):
            yield [end], whole.less(unknown.daily(outcome))
