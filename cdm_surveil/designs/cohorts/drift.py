"""Background drift: whether an outcome's rate has moved since the history, on days that the doses leave alone.

A harm's own cases must not look like drift. So both periods leave out the days from any known dose, of any exposure, to
the end of its risk window. The rest are compared within sex and age band, since the doses go to some more than others.
"""

from collections.abc import Iterator

import numpy as np

from ...protocol.analyses import HistoricalComparator
from ...protocol.spans import FOR_GOOD
from ...protocol.variants import Variant
from ...stats import Profile
from ..shared.data import Data
from ..shared.findings import Band, Check, only_after_doses
from ..shared.person_time import AtRisk, PersonTime


def _rate_ratio(now: AtRisk, past: AtRisk) -> Profile:
    """The likelihood of the rate now over the rate in the past, given the events of each cell that both have."""
    shared = (now.days > 0) & (past.days > 0)
    chances = now.days[shared] / (now.days + past.days)[shared]
    return Profile.conditional(now.events[shared].sum(), chances, (now.events + past.events)[shared])


class _UndosedDays:
    """The days of the history and of the study that lie more than `last_day` after any dose, or before one."""

    def __init__(self, data: Data, variant: Variant, spec: HistoricalComparator, last_day: int) -> None:
        self._data = data
        self._by_month = spec.match_month
        history, study = spec.drift_periods
        self._history = PersonTime(data, history, variant.subgroup)
        self._dosed_history = PersonTime(data, history.after_doses(last_day), variant.subgroup)
        self._study = PersonTime(data, study, variant.subgroup)
        self._dosed_study = PersonTime(data, study.after_doses(last_day), variant.subgroup)

    def rate_ratios(self, outcome: int) -> Iterator[Profile]:
        """For each diagnosed look, the likelihood of the rate so far over the rate in the history."""
        past = self._history.table(outcome, self._by_month).less(self._dosed_history.table(outcome, self._by_month))
        daily = self._study.daily(outcome).less(self._dosed_study.daily(outcome))
        days = daily.days * self._data.recorded(outcome)
        columns = self._study.months if self._by_month else np.ones((days.shape[1], 1))
        for look in self._data.diagnosed_looks:
            so_far = slice(self._data.ends[look] + 1)
            now = AtRisk(days=days[:, so_far] @ columns[so_far], events=daily.events[:, so_far] @ columns[so_far])
            yield _rate_ratio(now, past)


class Drift:
    """The checks of drift in one analysis."""

    def __init__(self, data: Data, variant: Variant, spec: HistoricalComparator) -> None:
        self._data = data
        self._outside_risk = _UndosedDays(data, variant, spec, last_day=variant.risk[1])
        self._before_doses = _UndosedDays(data, variant, spec, last_day=FOR_GOOD)
        limit = data.protocol.diagnostics.drift
        self._band = Band(low=1 - limit, high=1 + limit)

    def checks(self, outcome: int) -> Iterator[list[Check]]:
        """The outcome's checks at each diagnosed look."""
        if not self._data.diagnosed_looks:
            return
        drifts = [
            self._band.check("background_drift", outcome, ratio) for ratio in self._outside_risk.rate_ratios(outcome)
        ]
        if outcome not in self._data.outcomes_of_interest or not any(drift.failed for drift in drifts):
            yield from ([drift] for drift in drifts)
            return
        for drift, ratio in zip(drifts, self._before_doses.rate_ratios(outcome), strict=True):
            before_doses = self._band.check("background_drift", outcome, ratio)
            yield [drift, *only_after_doses([(drift, before_doses)])]
