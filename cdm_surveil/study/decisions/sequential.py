"""The sequential tests of one outcome in one analysis.

`SpendingTest` is the alert, for `run` and `monitor` alike, and also gives the signals of `monitor`. `FlatTest` is the
published MaxSPRT, which gives the signals of `run`. Both decide on the count of exposed events.
"""

import math
from collections.abc import Sequence
from datetime import date
from typing import NamedTuple, Self

import numpy as np

from ...protocol import Protocol
from ...protocol.settings import Testing
from ...results.records.estimates import ALPHA_SPENT, Estimate
from ...stats import maxsprt_spending
from ...stats.bias.bayes import Bias, PredictiveBias
from ...stats.kernels import Floats
from ...stats.sequential.boundary import Boundary, BoundarySearch
from ...stats.sequential.exposed_count import ExposedCount, LookSize
from ...stats.sequential.spending import spend

# Above the error of the quadrature over the bias.
_LEAST_TAIL = 1e-7
_EARLY = "Not tested: before the delayed start."


class Decision(NamedTuple):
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

    def crosses(self, look: int, bias: Bias | None) -> bool:
        """What `signal` decides, for a caller that needs no critical value."""
        count = self._series[look]
        if count is None or count.llr <= 0:
            return False
        return self._search.is_signal(count.observed, count.as_look, self._last.null_table(bias))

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


def alpha_by(testing: Testing, elapsed: float, progress: float | None, planned: float | None) -> float:
    """The alpha that may have been spent when this share of the study has `elapsed`. What is left goes at its end."""
    share = progress / planned if planned and progress is not None else elapsed
    if share >= 1 or elapsed >= 1:
        return testing.alpha
    if testing.spending == "maxsprt" and planned:
        return maxsprt_spending(share, planned, testing.alpha, testing.min_events)
    return float(testing.alpha * share**testing.rho)


class PastLook(NamedTuple):
    """An earlier look, as later tests need to know it.

    `alpha` and `alert_alpha` could have been spent by then, by a signal and by the alert. A look that was `tested`
    could raise an alert only if it was also `calibrated`. In a network, a share of the information of the look before
    may have been `withdrawn`.
    """

    size: LookSize
    alpha: float
    alert_alpha: float
    tested: bool
    calibrated: bool
    withdrawn: float = 0.0

    @classmethod
    def recorded(cls, row: Estimate) -> Self:
        """The look that a ledger's row records. A Poisson count's schedule reads only its information."""
        size = LookSize((row.observed or 0) + (row.comparison_events or 0), row.information or 0.0)
        tested, calibrated = row.alpha_spent is not None, row.bias_mean is not None
        return cls(size, row.alpha_target or 0.0, row.alert_alpha or 0.0, tested, calibrated, row.withdrawn or 0.0)


def _still_held(looks: Sequence[PastLook], of_alert: bool) -> tuple[list[LookSize], Floats]:
    """The size and cumulative alpha of each look that was tested, as far as today's data still hold it.

    Later tests are cheap because they mostly repeat earlier ones, and that fails for data that were withdrawn. With a
    share f of the information gone, a test's statistic has correlation sqrt(1 - f) with that of the rest, and about
    sqrt(f) of its crossings are not the rest's. That share of its alpha is written off.
    """
    sizes: list[LookSize] = []
    targets: list[float] = []
    written_off = 0.0
    for look in looks:
        if look.withdrawn and targets:
            lost, left = math.sqrt(look.withdrawn), 1 - look.withdrawn
            written_off += lost * targets[-1]
            targets = [(1 - lost) * target for target in targets]
            sizes = [LookSize(n if n == math.inf else round(left * n), left * variance) for n, variance in sizes]
        if look.tested and (look.calibrated or not of_alert):
            sizes.append(look.size)
            targets.append(max((look.alert_alpha if of_alert else look.alpha) - written_off, *targets[-1:], 0.0))
    return sizes, np.array(targets)


class SpendingTest:
    """One look's test by alpha spending, which needs nothing from later looks.

    The whole boundary so far is computed afresh, under the current bias and null chances, and only this look is
    tested against it. Every look is tested: time that passes with no event is evidence, and so is unspent alpha.
    """

    def __init__(
        self,
        count: ExposedCount | None,
        past: Sequence[PastLook],
        protocol: Protocol,
        cutoff: date,
        alpha: float,
        withdrawn: float = 0.0,
    ) -> None:
        """Prepare the test. `alpha` is what `alpha_by` allows at this cutoff."""
        self._count, self._testing, self._past, self._withdrawn = count, protocol.testing, past, withdrawn
        last = past[-1] if past else PastLook(LookSize(0, 0), 0.0, 0.0, False, False)
        self.alpha = max(alpha, last.alpha)
        # An amendment can change the family's size. What was allowed stands, and new alpha is shared by all.
        family = protocol.family_size
        self.alert_alpha = max(self.alpha / family + (last.alert_alpha - last.alpha / family), last.alert_alpha)
        self._early = cutoff < (self._testing.start_testing or cutoff)
        # The reason why no rule may signal at this look, if there is one.
        self.not_tested = _EARLY if self._early else ALPHA_SPENT if self._ended(of_alert=False) else None

    def _ended(self, of_alert: bool) -> bool:
        for look in reversed(self._past):
            if look.tested and (look.calibrated or not of_alert):
                return look.alpha >= self._testing.alpha
        return False

    def as_past(self, calibrated: bool) -> PastLook:
        size, tested = self._count.size if self._count else LookSize(0, 0), bool(self._count) and not self.not_tested
        return PastLook(size, self.alpha, self.alert_alpha, tested, calibrated, self._withdrawn)

    def _spend(self, count: ExposedCount, bias: Bias | None, of_alert: bool) -> tuple[int | None, float]:
        """This look's threshold, and the alpha spent so far."""
        this_look = PastLook(count.size, self.alpha, self.alert_alpha, True, True, self._withdrawn)
        sizes, targets = _still_held([*self._past, this_look], of_alert)
        schedule = count.schedule(sizes[:-1])
        # Looks at the same events are one test, with the last one's alpha.
        kept = np.append(schedule.sizes[:-1] < schedule.sizes[1:], True)
        table, least = count.null_table(bias), self._testing.min_events
        boundary = spend(schedule.at(kept), targets[kept], least, table, above_expected=not of_alert)
        return boundary.counts[-1], boundary.spent[-1]

    def signal(self, look: int, bias: Bias | None) -> Decision:
        """The decision of MaxSPRT, which needs an LLR above 0 as well as the count."""
        count = self._count
        if count is None or self.not_tested:
            return Decision()
        threshold, spent = self._spend(count, bias, of_alert=False)
        crossed = threshold is not None and count.observed >= threshold and count.llr > 0
        value = math.inf if threshold is None else _beside(count.llr_of(threshold - 1), count.llr, crossed)
        return Decision(crossed, threshold, value, count.detectable_rr(threshold, bias) if bias else None, spent)

    def alert(self, bias: PredictiveBias | None, in_full: bool = False) -> Decision:
        """The decision of the alert. Under a downward bias it can need fewer events than expected.

        Unless wanted `in_full`, the boundary is not computed for a count that would not pass even as the only test.
        """
        count = self._count
        if count is None or bias is None or self._early or self._ended(of_alert=True):
            return Decision()
        if not in_full and count.is_likelier_than(1.01 * self.alert_alpha + _LEAST_TAIL, bias):
            return Decision()
        threshold, spent = self._spend(count, bias, of_alert=True)
        crossed = threshold is not None and count.observed >= threshold
        return Decision(crossed, threshold, None, count.detectable_rr(threshold, bias) if in_full else None, spent)
