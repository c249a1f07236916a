"""The sequential tests of one outcome in one analysis.

`SpendingTest` is the alert, for `run` and `monitor` alike, and also gives the signals of `monitor`. `FlatTest` is the
published MaxSPRT, which gives the signals of `run`. Both decide on the count of exposed events.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from typing import Self

import numpy as np

from ...protocol import Protocol
from ...protocol.settings import Testing
from ...results.records.estimates import ALPHA_SPENT, Estimate
from ...stats import maxsprt_spending
from ...stats.bias.bayes import Bias
from ...stats.sequential.boundary import Boundary, BoundarySearch
from ...stats.sequential.exposed_count import ExposedCount, LookSize
from ...stats.sequential.spending import spend

# Above the error of the quadrature over the bias.
_LEAST_TAIL = 1e-7


@dataclass(frozen=True)
class Decision:
    """One look's test. `threshold` is the fewest events that cross, and is None where none can or no test was made.

    `critical_value` is None where no test was made, and for an alert, which is not a test of the LLR.
    """

    crossed: bool = False
    threshold: int | None = None
    critical_value: float | None = None
    detectable_rr: float | None = None
    spent: float | None = None


def _beside(critical_value: float, llr: float, crossed: bool) -> float:
    """The critical value, kept on the decision's side of the LLR so that comparing the two columns gives it.

    A count decides, and with unequal chances or an adjusted model the LLR is not quite that of the count.
    """
    return min(critical_value, llr * (1 - 1e-6)) if crossed else max(critical_value, llr)


class FlatTest:
    """One critical value over all the looks, whose sizes are known, as in the published studies."""

    def __init__(self, series: Sequence[ExposedCount | None], testing: Testing) -> None:
        """Prepare the test. `series` has each look's count, or None where the data say nothing."""
        self._series = series
        self._uncalibrated: Boundary | None = None
        if counts := [count for count in series if count]:
            self._last = counts[-1]
            schedule = self._last.schedule([count.size for count in counts[:-1]])
            self._search = BoundarySearch(schedule, testing.alpha, testing.min_events)

    def _boundary(self, bias: Bias | None) -> Boundary:
        if bias:
            return self._search.solve(self._last.null_table(bias))
        self._uncalibrated = self._uncalibrated or self._search.solve(self._last.null_table(None))
        return self._uncalibrated

    def signal(self, look: int, bias: Bias | None) -> Decision:
        if not any(self._series):
            return Decision()
        boundary, count = self._boundary(bias), self._series[look]
        if count is None:
            return Decision(critical_value=boundary.critical_value)
        threshold = self._search.count_at(boundary, count.as_look)
        crossed = threshold is not None and count.observed >= threshold and count.llr > 0
        detectable = count.detectable_rr(threshold, bias) if bias else None
        return Decision(crossed, threshold, _beside(boundary.critical_value, count.llr, crossed), detectable)


def alpha_by(protocol: Protocol, cutoff: date, progress: float, planned: float | None) -> float:
    """The alpha that may have been spent by this cutoff. Whatever is left is spent at the study's end."""
    testing, period = protocol.testing, protocol.period
    elapsed = max((cutoff - period.start).days + 1, 0) / ((period.end - period.start).days + 1)
    share = progress / planned if planned else elapsed
    if share >= 1 or cutoff >= period.end:
        return testing.alpha
    if testing.spending == "maxsprt" and planned:
        return maxsprt_spending(share, planned, testing.alpha, testing.min_events)
    return float(testing.alpha * share**testing.rho)


@dataclass(frozen=True)
class PastLook:
    """An earlier look, as later tests need to know it.

    `alpha` and `alert_alpha` could have been spent by then, by a signal and by the alert. A look that was `tested`
    could raise an alert only if it was also `calibrated`.
    """

    size: LookSize
    alpha: float
    alert_alpha: float
    tested: bool
    calibrated: bool

    @classmethod
    def recorded(cls, row: Estimate) -> Self:
        """The look that a ledger's row records. A Poisson count's schedule reads only its information."""
        size = LookSize((row.observed or 0) + (row.comparison_events or 0), row.information or 0.0)
        tested, calibrated = row.alpha_spent is not None, row.bias_mean is not None
        return cls(size, row.alpha_target or 0.0, row.alert_alpha or 0.0, tested, calibrated)


class SpendingTest:
    """One look's test by alpha spending, which needs nothing from later looks.

    The whole boundary so far is computed afresh, under the current bias and null chances, and only this look is
    tested against it. Every look is tested: time that passes with no event is evidence, and so is unspent alpha.
    """

    def __init__(
        self, count: ExposedCount | None, past: Sequence[PastLook], protocol: Protocol, cutoff: date, alpha: float
    ) -> None:
        """Prepare the test. `alpha` is what `alpha_by` allows at this cutoff."""
        self._count, self._testing = count, protocol.testing
        self._tested = [look for look in past if look.tested]
        last = past[-1] if past else PastLook(LookSize(0, 0), 0.0, 0.0, False, False)
        self.alpha = max(alpha, last.alpha)
        # An amendment can change the family's size. What was allowed stands, and new alpha is shared by all.
        family = protocol.family_size
        self.alert_alpha = max(self.alpha / family + (last.alert_alpha - last.alpha / family), last.alert_alpha)
        self._early = cutoff < (self._testing.start_testing or cutoff)

    def _ended(self, earlier: Sequence[PastLook]) -> bool:
        return bool(earlier) and earlier[-1].alpha >= self._testing.alpha

    @property
    def not_tested(self) -> str | None:
        """The reason why no rule may signal at this look, if there is one."""
        if self._early:
            return "Not tested: before the delayed start."
        return ALPHA_SPENT if self._ended(self._tested) else None

    def as_past(self, calibrated: bool) -> PastLook:
        size, tested = self._count.size if self._count else LookSize(0, 0), bool(self._count) and not self.not_tested
        return PastLook(size, self.alpha, self.alert_alpha, tested, calibrated)

    def _spend(
        self, count: ExposedCount, earlier: Sequence[PastLook], targets: list[float], bias: Bias | None, floor: bool
    ) -> tuple[int | None, float]:
        """This look's threshold, and the alpha spent so far."""
        schedule = count.schedule([look.size for look in earlier])
        # Looks at the same events are one test, with the last one's alpha.
        kept = np.append(schedule.sizes[:-1] < schedule.sizes[1:], True)
        table, least = count.null_table(bias), self._testing.min_events
        boundary = spend(schedule.at(kept), np.array(targets)[kept], least, table, above_expected=floor)
        return boundary.counts[-1], boundary.spent[-1]

    def signal(self, look: int, bias: Bias | None) -> Decision:
        """The decision of MaxSPRT, which needs an LLR above 0 as well as the count."""
        count = self._count
        if count is None or self.not_tested:
            return Decision()
        targets = [*(past.alpha for past in self._tested), self.alpha]
        threshold, spent = self._spend(count, self._tested, targets, bias, floor=True)
        crossed = threshold is not None and count.observed >= threshold and count.llr > 0
        value = math.inf if threshold is None else _beside(count.llr_of(threshold - 1), count.llr, crossed)
        return Decision(crossed, threshold, value, count.detectable_rr(threshold, bias) if bias else None, spent)

    def alert(self, bias: Bias | None, in_full: bool = False) -> Decision:
        """The decision of the alert. Under a downward bias it can need fewer events than expected.

        Unless wanted `in_full`, the boundary is not computed for a count that would not pass even as the only test.
        """
        count, earlier = self._count, [look for look in self._tested if look.calibrated]
        if count is None or bias is None or self._early or self._ended(earlier):
            return Decision()
        if not in_full and count.upper_tail(bias) > 1.01 * self.alert_alpha + _LEAST_TAIL:
            return Decision()
        targets = [*(look.alert_alpha for look in earlier), self.alert_alpha]
        threshold, spent = self._spend(count, earlier, targets, bias, floor=False)
        crossed = threshold is not None and count.observed >= threshold
        return Decision(crossed, threshold, None, count.detectable_rr(threshold, bias), spent)
