"""A variant's risk days and their events: from the database's aggregates, or from the cases' own events."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import polars as pl

from ...cohorts.windows import days_after_end
from ...frames import ints, stratum_columns
from ...protocol.spans import Span
from ...protocol.variants import Variant
from ...stats.kernels import Floats, Ints, Mask
from ...stats.likelihood import repeats
from ...stats.likelihood.repeats import DesignEffects
from ..case_series.cases import Cases, Doses, Window, windows
from ..case_series.days import Days, points_up_to
from ..shared.conditional import Side
from ..shared.data import Data
from ..shared.findings import Counted
from ..shared.person_time import AtRisk, PersonTime


def _strata_of_events(data: Data, cases: Cases) -> Ints:
    events = pl.DataFrame({"sex": cases.sex[cases.person], "age": cases.age_on(cases.person, cases.day)})
    stretches = data.cases.strata
    if columns := stratum_columns(stretches):
        person_id, first_day = ints(stretches, "person_id", "first_day")
        days = max(data.ends[-1], (first_day - data.start).max(initial=0)) + 1
        starts = np.searchsorted(cases.ids, person_id) * days + first_day - data.start
        events = events.hstack(stretches.select(columns)[points_up_to(starts, cases.person, cases.day, days) - 1])
    return data.strata.of_rows(events)


class CaseEvents:
    """The cases' own events, each placed in the spans of time that the database would count it in.

    The database's aggregates name nobody. A line list or a review needs each event's person, so these take their
    place; and so does the design effect of repeat events. Masks are over all the events, as they are known at the
    last cutoff.
    """

    def __init__(self, data: Data, variant: Variant) -> None:
        cases = Cases(data, variant.subgroup)
        self._data = data
        self._cases = cases
        self._risk = variant.risk
        self._dose = variant.dose
        self._days = data.ends[-1] + 1
        self._doses = cases.follow_up(data.ends[-1], planned=False).doses
        self._stratum = _strata_of_events(data, cases)
        self._at_risk: dict[int, Mask] = {}
        self.at_risk = self._at_risk_on(data.ends[-1])

    def _tested_doses(self, end: int) -> Doses:
        """The doses whose risk days are tested, as far as is known on day `end`."""
        doses = self._cases.follow_up(end, planned=False).doses.only_counted()
        return doses if self._dose is None else doses.where(doses.number == self._dose)

    def _at_risk_on(self, end: int) -> Mask:
        """On a risk day, as far as is known on day `end`."""
        if end not in self._at_risk:
            self._at_risk[end] = self._within(windows(self._tested_doses(end), self._risk, self._days, clipped=True))
        return self._at_risk[end]

    def _within(self, days: Days) -> Mask:
        return days.holds(self._cases.person, self._cases.day)

    def later(self, window: Window) -> Mask:
        """In this window of a counted dose, and before the next dose."""
        doses = self._doses
        next_dose = np.where(doses.has_later, np.roll(doses.day, -1), self._days)
        last = np.minimum.reduce([doses.day + window[1], doses.last, next_dose - 1])
        return self._within(Days.of(doses.person, doses.day + window[0], np.where(doses.counted, last, -1), self._days))

    def not_yet_exposed(self) -> Mask:
        """Before any dose in the study, and after the risk window of the last one before it."""
        in_study = self._doses.where(self._doses.day >= 0)
        dosed = Days.onwards(in_study.person, in_study.day, self._days)

        person_id, day, era_end, ever = ints(self._data.cases.earlier, "person_id", "day", "era_end", "ever")
        after_era = days_after_end(self._risk)
        window_end = day + self._risk[1] if after_era is None else era_end + after_era
        dosed_before = Days.of(
            np.searchsorted(self._cases.ids, person_id),
            first=np.zeros_like(day),
            last=np.where(ever, self._days, window_end - self._data.start),
            days=self._days,
        )
        return ~self._within(dosed | dosed_before)

    def daily(self, outcome: int, among: Mask) -> Floats:
        """These events of an outcome, of shape (strata, days)."""
        chosen = among & (self._cases.outcome == outcome)
        events = np.zeros((len(self._data.strata), self._days))
        np.add.at(events, (self._stratum[chosen], self._cases.day[chosen]), 1)
        return events

    def design_effects(self, outcome: int, end: int) -> DesignEffects:
        """Those of the outcome's count on risk days up to day `end`, from the cases who have had a dose by then."""
        cases = self._cases
        chosen = cases.events(outcome, end)
        dosed = np.isin(cases.person[chosen], self._tested_doses(end).person)
        first, last = self._risk
        stretch = cases.day[chosen][dosed] // (last - first + 1)
        return repeats.of_poisson(cases.person[chosen][dosed], self._at_risk_on(end)[chosen][dosed], stretch)

    def design_effects_against(self, outcome: int, end: int, in_comparison: Mask, chances: Floats) -> DesignEffects:
        """Those of a comparison on the same days. `chances`, of shape (strata, days), are those of being exposed."""
        chosen = self._cases.events(outcome, end)
        exposed = self._at_risk_on(end)[chosen]
        chance = chances[self._stratum[chosen], self._cases.day[chosen]]
        counts = (exposed | in_comparison[chosen]) & (chance > 0) & (chance < 1)
        return repeats.of_conditional(self._cases.person[chosen][counts], exposed[counts], chance[counts])

    def counted(self, outcome: int, informative: Mask, in_comparison: Mask | None = None) -> Counted:
        """`informative` has shape (strata, days), and says where an event could have fallen on either side."""
        counts = informative[self._stratum, self._cases.day]
        if in_comparison is None:
            in_comparison = np.zeros_like(counts)
        sides = np.select([counts & self.at_risk, counts & in_comparison], [Side.RISK, Side.CONTROL], Side.OTHER)
        chosen = self._cases.events(outcome, self._days - 1)
        return self._cases.counted(chosen, sides[chosen])


class RiskTime:
    """A variant's risk days, as each look knows them. Those in a gap of an era wait for the record that ends it."""

    def __init__(self, data: Data, variant: Variant) -> None:
        self._ends = data.ends
        self.at_last_look = PersonTime(data, Span("risk", variant.risk, variant.dose), variant.subgroup)
        self._data = data
        self._variant = variant
        self._not_yet_known: list[PersonTime] = []
        gaps = Span("gaps", variant.risk)
        if gaps in data.person_time and len(data.person_time[gaps]):
            self._not_yet_known = [PersonTime(data, gaps, variant.subgroup, unknown_on=end) for end in data.ends]

    @cached_property
    def case_events(self) -> CaseEvents:
        return CaseEvents(self._data, self._variant)

    def daily(self, outcome: int) -> Iterator[tuple[list[int], AtRisk]]:
        """Runs of cutoffs, in order, each with the days and events that it knows up to its last."""
        risk = self.at_last_look.daily(outcome)
        if self._data.by_event:
            risk = risk._replace(events=self.case_events.daily(outcome, among=self.case_events.at_risk))
        if not self._not_yet_known:
            yield self._ends, risk
            return
        for end, unknown in zip(self._ends, self._not_yet_known, strict=True):
            yield [end], risk.less(unknown.daily(outcome))
