"""The events and information that each design can expect by each look, from doses and background rates.

Every design compares events within cells, such as a day or a person. In a cell that expects e events on risk days and
c in comparison time, the information at a rate ratio r is 1 / (1 / (r e) + 1 / c). The forecast tests the one cell
whose information equals the sum of them all, at rate ratios of 1 and 3.

A design can have a bias of its own, where it compares days of another season, people of another age, or times of
another uptake. That is the Mantel-Haenszel ratio, sum(e (1 - p)) / sum(c p), where p is the share of a cell's events
that the design expects on risk days.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import fftconvolve

from ...cdm.description import DoseWindow, control_window, risk_window
from ...cohorts.model import Exposure
from ...cohorts.windows import days_after_end
from ...protocol.analyses import CaseCrossover, ConcurrentComparator, Cox, HistoricalComparator, Sccs, Scri
from ...protocol.variants import Variant
from ...stats.kernels import Floats
from .campaign import shifted
from .rates import Background
from .setting import Setting
from .windows import Kernel

_MATCHED_AT = 3.0
_ROUNDING = 1e-9
_MONTH = 30
# People on treatment are put in so many groups by its length, since a long one leaves little control time.
_LENGTHS = 5
_MOST_BIAS = 1_000.0

# It weighs cells by their rates, and adds them up by outcome and look.
_Total = Callable[[Floats], Floats]


@dataclass(frozen=True, kw_only=True)
class Accrual:
    """What outcomes can expect with no effect. Each array is of shape (outcomes, looks)."""

    on_risk_days: Floats
    """All the events on risk days."""
    exposed: Floats
    """The events on the risk days of the one cell."""
    compared: Floats
    """Those of its comparison. Against a known baseline they are the history's, whose error acts as a bias."""
    informative: Floats
    """The events of all the cells that have both kinds of time."""
    bias: Floats
    """The rate ratio that the design itself would find."""
    known_baseline: bool = False

    @property
    def information(self) -> Floats:
        """As the analysis takes it to be."""
        return self.exposed if self.known_baseline else _information(self.exposed, self.compared)

    @property
    def baseline_error(self) -> Floats:
        """The variance of the log of an expected count that is taken as known."""
        return np.asarray(self.known_baseline / np.maximum(self.compared, 1))


def _information(risk: Floats, comparison: Floats) -> Floats:
    return np.asarray(risk * comparison / np.maximum(risk + comparison, 1e-300))


def _sums(risk: Floats, comparison: Floats, total: _Total) -> Floats:
    """From each cell's two kinds of time, the four sums that `_one_cell` needs."""
    has_both = (risk > 0) & (comparison > 0)
    at_one = _information(risk, comparison)
    at_more = _information(_MATCHED_AT * risk, comparison)
    return np.array([total(values) for values in (risk, at_one, at_more, (risk + comparison) * has_both)])


def _one_cell(sums: Floats) -> Accrual:
    """The one cell that has the information of them all. It has no bias as yet."""
    on_risk_days, at_one, at_more, informative = sums
    some = at_one > 0
    inverse_at_one = 1 / np.where(some, at_one, 1)
    inverse_at_more = 1 / np.where(some, at_more, _MATCHED_AT)
    inverse_exposed = np.maximum((inverse_at_one - inverse_at_more) / (1 - 1 / _MATCHED_AT), 1e-9 * inverse_at_one)
    inverse_compared = np.maximum(inverse_at_one - inverse_exposed, 1e-9 * inverse_at_one)
    return Accrual(
        on_risk_days=on_risk_days,
        exposed=some / inverse_exposed,
        compared=some / inverse_compared,
        informative=informative,
        bias=np.ones_like(at_one),
    )


def _ratio(found: Floats, expected: Floats) -> Floats:
    """A bias, which is 1 where there is nothing to compare."""
    ratio = np.divide(found, expected, out=np.ones_like(found), where=(found > 0) & (expected > 0))
    return np.asarray(np.clip(ratio, 1 / _MOST_BIAS, _MOST_BIAS))


def _bias(events: tuple[Floats, Floats], days: tuple[Floats, Floats], total: _Total) -> Floats:
    """From each cell's true events, and the days that the design goes by: on risk days, and in comparison time."""
    chance = days[0] / np.maximum(days[0] + days[1], 1e-300)
    return _ratio(total(events[0] * (1 - chance)), total(events[1] * chance))


def _cleaned(values: Floats) -> Floats:
    """Without the rounding error that a Fourier transform leaves in place of zeros."""
    return np.where(values > _ROUNDING * max(values.max(), 1), values, 0.0)


def _in_window(doses: Floats, kernel: Kernel) -> Floats:
    """The people in a window on each day, from the doses of each day."""
    return _cleaned(shifted(fftconvolve(doses, kernel.shares[None], axes=1), kernel.first, doses.shape[1]))


def _time_in_window(weights: Floats, kernel: Kernel) -> Floats:
    """The weighted days in the window of a dose on each day, of shape (looks, days) like the `weights`."""
    spread = fftconvolve(weights, kernel.shares[None, ::-1], axes=1)
    return _cleaned(shifted(spread, 1 - kernel.first - len(kernel.shares), weights.shape[1]))


def _by_length(kernel: Kernel) -> list[Kernel]:
    """The windows of equal groups of doses, from those whose windows last longest."""
    return [Kernel(kernel.first, np.clip(_LENGTHS * kernel.shares - group, 0, 1)) for group in range(_LENGTHS)]


class Comparison:
    """One analysis of one exposure, which is given by its number."""

    def __init__(self, setting: Setting, exposure: int, variant: Variant) -> None:
        self._campaign = setting.campaign
        self._windows = setting.windows
        self._ends = setting.ends
        self._months = setting.months
        self._history = setting.history(variant)
        self._exposure = exposure
        self._variant = variant
        doses = setting.campaign.doses[exposure]
        self._doses = doses.first if isinstance(variant.spec, Cox) else doses.every
        self._risk_kernel = self._kernel(risk_window(variant))
        self._at_risk = _in_window(self._doses, self._risk_kernel)

    def _kernel(self, window: DoseWindow | None) -> Kernel:
        assert window
        return self._windows.kernel(self._exposure, window)

    def accrual(self, outcomes: Sequence[Background], season: Floats, recorded: Floats) -> Accrual:
        """For these `outcomes`, which share a factor for the `season` of each month of the year.

        `recorded` is the share of each day's events that each look holds. Times the season, it is the day's weight.
        """
        spec = self._variant.spec
        rates = np.array([each.rates for each in outcomes]).reshape(-1, len(self._campaign.people))
        weights = recorded * season[self._months]
        if isinstance(spec, HistoricalComparator) and spec.against_history:
            in_history = np.array([each.in_history for each in outcomes])
            return self._against_history(spec, rates, in_history, season, recorded)
        if isinstance(spec, HistoricalComparator):
            return self._on_the_same_days(self._campaign.unexposed(self._exposure), rates, weights)
        if isinstance(spec, ConcurrentComparator):
            return self._on_the_same_days(self._in_control_window(), rates, weights)
        if isinstance(spec, Cox):
            return self._between_arms(spec, rates, weights)
        if isinstance(spec, CaseCrossover):
            return self._before_events(spec, rates, weights)
        return self._within_people(spec, rates, weights, recorded)

    def _in_control_window(self) -> Floats:
        return _in_window(self._doses, self._kernel(control_window(self._variant)))

    def _against_history(
        self, spec: HistoricalComparator, rates: Floats, in_history: Floats, season: Floats, recorded: Floats
    ) -> Accrual:
        """The cells are of shape (outcomes, strata, months, looks), less what the analysis does not divide."""
        by_month = [self._at_risk[:, self._months == m] @ recorded[:, self._months == m].T for m in range(12)]
        risk_days = np.stack(by_month, axis=1)[None]
        past_days = self._history[None, :, :, None]
        daily = rates[:, :, None, None] * season[:, None]
        undivided = (1,) * (spec.adjust != "age_sex") + (2,) * (not spec.match_month)
        risk, past, risk_days, past_days = (
            values.sum(axis=undivided, keepdims=True)
            for values in (daily * risk_days, daily * past_days * in_history[:, None, None, None], risk_days, past_days)
        )

        def total(values: Floats) -> Floats:
            return np.asarray(values.sum(axis=(1, 2)))

        cells = _one_cell(_sums(risk, past, total))
        if not spec.poisson:
            return replace(cells, bias=_bias((risk, past), (risk_days, past_days), total))
        # A past event adds its cell's odds to the expected count. Cells with no history borrow the crude rate.
        odds = np.divide(risk_days, past_days, out=np.zeros_like(risk_days), where=past_days > 0)
        odds += total(risk_days * (past_days == 0)) / max(past_days.sum(), 1)
        expected = total(past * odds)
        compared = expected**2 / np.maximum(total(past * odds**2), 1e-300)
        return Accrual(
            on_risk_days=cells.on_risk_days,
            exposed=cells.on_risk_days * (expected > 0),
            compared=compared,
            informative=compared,
            bias=_ratio(cells.on_risk_days, expected),
            known_baseline=True,
        )

    def _on_the_same_days(self, others: Floats, rates: Floats, weights: Floats) -> Accrual:
        return _one_cell(_sums(self._at_risk, others, lambda values: rates @ values @ weights.T))

    def _before_events(self, spec: CaseCrossover, rates: Floats, weights: Floats) -> Accrual:
        """The design expects as many doses in each reference period as in the hazard period, whatever the uptake."""
        days = self._campaign.days
        first, last = self._variant.risk
        # An event counts only once all its reference periods lie within the study.
        counted = weights * (np.arange(days) >= spec.control[1])
        risk = self._at_risk @ counted.T
        cells = _one_cell(_sums(risk, self._in_control_window() @ counted.T, lambda values: rates @ values))
        starts = range(spec.control[0], spec.control[1] + 1, last - first + 1)
        in_reference = sum(shifted(self._at_risk, start - first, days) for start in starts) / len(starts)
        return replace(
            cells,
            on_risk_days=rates @ self._at_risk @ weights.T,
            bias=_ratio(rates @ risk, rates @ in_reference @ counted.T),
        )

    def _between_arms(self, spec: Cox, rates: Floats, weights: Floats) -> Accrual:
        """A cell is a stratum; or everyone, against an active comparator with no adjustment."""
        arms = self._at_risk, self._comparators(spec)
        risk, others = (rates[:, :, None] * (arm @ weights.T) for arm in arms)
        risk_days, other_days = (arm.cumsum(axis=1)[None, :, self._ends] for arm in arms)
        if isinstance(spec.comparator, Exposure) and spec.adjust == "none":
            risk, others, risk_days, other_days = (
                values.sum(axis=1, keepdims=True) for values in (risk, others, risk_days, other_days)
            )

        def total(values: Floats) -> Floats:
            return np.asarray(values.sum(axis=1))

        cells = _one_cell(_sums(risk, others, total))
        if not isinstance(spec.comparator, Exposure):
            # Sampled people are matched on the month, and so on the season.
            return cells
        return replace(cells, bias=_bias((risk, others), (risk_days, other_days), total))

    def _comparators(self, spec: Cox) -> Floats:
        """The people of the other arm who are in their risk window on each day."""
        campaign = self._campaign
        matched = spec.adjust == "propensity" and spec.propensity.method == "matching"
        if isinstance(spec.comparator, Exposure):
            number = len(campaign.exposures) - 1 - campaign.exposures[::-1].index(spec.comparator)
            others = _in_window(campaign.doses[number].first, self._windows.kernel(number, risk_window(self._variant)))
            return np.minimum(others, spec.propensity.max_ratio * self._at_risk) if matched else others
        # Each unexposed person can be drawn once a month, and is followed until their own dose.
        unexposed = campaign.unexposed(self._exposure)
        ratio = min(spec.ratio, spec.propensity.max_ratio) if matched else spec.ratio
        drawn = np.minimum(ratio * self._doses / np.maximum(unexposed, 1), 1 / _MONTH)
        return np.asarray(unexposed * _in_window(drawn, self._risk_kernel))

    def _control_time(self, spec: Sccs | Scri, risk: Floats, weights: Floats) -> Floats:
        """The weighted control days of a dose on each day, of shape (looks, days)."""
        if isinstance(spec, Scri):
            control = _time_in_window(weights, self._kernel(control_window(self._variant)))
            if spec.anchor == "first_dose":
                control = control * self._first_share()
            if spec.complete_windows:
                reach = max(spec.control[1], self._variant.risk[1])
                control = control * (np.arange(self._campaign.days) + reach <= self._ends[:, None])
            return control
        # A dose is taken to come anywhere in a stay of the mean length. A person's days are shared among their doses.
        since = np.arange(0 if spec.post_exposure_only else -self._campaign.days, self._campaign.days)
        stay = Kernel(int(since[0]), np.exp(-2 * self._campaign.leaving * np.abs(since)))
        control = _time_in_window(weights, stay) * self._first_share() - risk
        left_out = {window for window in spec.risk if spec.joint and window != self._variant.risk}
        for first, last in left_out.union([spec.exclude] if spec.exclude else []):
            days = np.arange(max(first, 0) if spec.post_exposure_only else first, min(last, self._campaign.days) + 1)
            apart = (days < self._variant.risk[0]) | (days > self._variant.risk[1])
            if len(days):
                control = control - _time_in_window(weights, Kernel(int(days[0]), apart.astype(float)))
        return _cleaned(control)

    def _first_share(self) -> Floats:
        """At each look, the people for each dose."""
        people = self._campaign.doses[self._exposure].first.sum(axis=0).cumsum()[self._ends]
        return np.asarray(people / np.maximum(self._doses.sum(axis=0).cumsum()[self._ends], 1e-300))[:, None]

    def _times(self, spec: Sccs | Scri, kernel: Kernel, weights: Floats) -> tuple[Floats, Floats]:
        """The weighted risk days and control days of a dose on each day. Before that day, it tells nothing."""
        given = np.arange(self._campaign.days) <= self._ends[:, None]
        risk = _time_in_window(weights, kernel) * given
        return risk, self._control_time(spec, risk, weights)

    def _within_people(self, spec: Sccs | Scri, rates: Floats, weights: Floats, recorded: Floats) -> Accrual:
        """A cell is the people who are dosed on one day."""
        by_dose_day = rates @ self._doses

        def total(values: Floats) -> Floats:
            return np.asarray(by_dose_day @ values.T)

        whole = self._risk_kernel
        kernels = [whole] if days_after_end(self._variant.risk) is None else _by_length(whole)
        cells = _one_cell(np.mean([_sums(*self._times(spec, each, weights), total) for each in kernels], axis=0))
        if "calendar" in spec.adjust or "season" in spec.adjust:
            # The terms for time are learnt from everyone else's events on the same days, whose error adds to the rest.
            others = np.maximum(self._campaign.people[:, None] - self._at_risk, 0)
            same_days = self._on_the_same_days(others, rates, weights)
            return replace(cells, compared=_information(cells.compared, same_days.compared))
        if np.array_equal(weights, recorded):
            return cells
        return replace(cells, bias=_bias(self._times(spec, whole, weights), self._times(spec, whole, recorded), total))
