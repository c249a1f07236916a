"""MaxSPRT, with and without calibration: the supporting rule that the published studies use.

In hindsight it has one flat critical value over all the looks. Live, their sizes are not known, so it spends alpha.
Either way a signal needs an LLR above 0 as well as enough events.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ..stats.bias.bayes import Bias
from ..stats.kernels import Floats, Mask
from ..stats.sequential.boundary import Boundary, BoundarySearch
from ..stats.sequential.exposed_count import ExposedCount
from .calibration import Calibration
from .history import Flags, Looks
from .rules import Rules
from .spending import Spending


class LlrTest(NamedTuple):
    """One outcome's test at one look; NaN where there is no value."""

    crosses: bool = False
    critical_value: float = math.nan
    detectable_rr: float = math.nan
    spent: float = math.nan


_NO_TEST = LlrTest()


class LlrTests(NamedTuple):
    """One outcome's tests at one look. It has no `calibrated` one where its controls give no bias."""

    plain: LlrTest = _NO_TEST
    calibrated: LlrTest | None = None


@dataclass(frozen=True, kw_only=True)
class Signals:
    """MaxSPRT's columns at one look; NaN where there is no value. docs/results.md describes each."""

    signal: Flags
    critical_value: Floats
    calibrated_signal: Flags
    calibrated_critical_value: Floats
    detectable_rr: Floats
    alpha_spent: Floats

    @classmethod
    def after(cls, signal: Mask, calibrated_signal: Mask, tests: Sequence[LlrTests], tested: Mask) -> Self:
        """The columns after these `tests` of the outcomes that are `tested`, given the signals so far."""
        has_bias = np.array([each.calibrated is not None for each in tests], dtype=bool)
        plain = [each.plain for each in tests]
        calibrated = [each.calibrated or _NO_TEST for each in tests]
        return cls(
            signal=Flags.after(signal, crosses=_crosses(plain), applies=tested),
            critical_value=np.array([test.critical_value for test in plain]),
            calibrated_signal=Flags.after(calibrated_signal, crosses=_crosses(calibrated), applies=tested & has_bias),
            calibrated_critical_value=np.array([test.critical_value for test in calibrated]),
            detectable_rr=np.array([test.detectable_rr for test in calibrated]),
            alpha_spent=np.array([(each.calibrated or each.plain).spent for each in tests]),
        )


def _crosses(tests: Sequence[LlrTest]) -> Mask:
    return np.array([test.crosses for test in tests], dtype=bool)


def _bias(calibration: Calibration, rules: Rules) -> Bias | None:
    return calibration.null if rules.calibration == "fitted" else calibration.predictive


def _judged(
    count: ExposedCount, threshold: int | None, critical_value: float, bias: Bias | None, spent: float = math.nan
) -> LlrTest:
    """The test of a count against the fewest events that cross.

    A count decides, and with unequal chances or an adjusted model the LLR is not quite that of the count. So the
    critical value is kept on the decision's side of the LLR, and comparing the two columns gives the decision.
    """
    crosses = threshold is not None and count.observed >= threshold and count.llr > 0
    return LlrTest(
        crosses=crosses,
        critical_value=min(critical_value, count.llr * (1 - 1e-6)) if crosses else max(critical_value, count.llr),
        detectable_rr=count.detectable_rr(threshold, bias) if bias else math.nan,
        spent=spent,
    )


def spending_tests(
    counts: Sequence[ExposedCount | None], calibrations: Sequence[Calibration], looks: Looks, rules: Rules
) -> list[LlrTests]:
    """Each outcome's tests at the last of the `looks`, by alpha spending."""
    spending = Spending(looks, looks.alpha, looks.tested, rules.min_events)

    def test(outcome: int, bias: Bias | None) -> LlrTest:
        count = counts[outcome]
        if count is None or not looks.tested[-1, outcome]:
            return _NO_TEST
        threshold, spent = spending.threshold(outcome, count, bias, above_expected=True)
        critical_value = math.inf if threshold is None else count.llr_of(threshold - 1)
        return _judged(count, threshold, critical_value, bias, spent)

    biases = [_bias(calibration, rules) for calibration in calibrations]
    return [LlrTests(test(outcome, None), test(outcome, bias) if bias else None) for outcome, bias in enumerate(biases)]


def flat_tests(
    counts: Sequence[ExposedCount | None], calibrations: Sequence[Calibration], rules: Rules
) -> Iterator[LlrTests]:
    """One outcome's tests at every look, from each look's count and calibration (Schuemie et al. 2023, section 5)."""
    biases = [_bias(calibration, rules) for calibration in calibrations]
    known = [count for count in counts if count]
    if not known:
        yield from (LlrTests(calibrated=_NO_TEST if bias else None) for bias in biases)
        return
    last = known[-1]
    schedule = last.schedule([count.size for count in known[:-1]])
    search = BoundarySearch(schedule, rules.alpha, max(min(count.stand_in(rules.min_events) for count in known), 1))

    if rules.crossings_only:
        crossed = False
        for count, bias in zip(counts, biases, strict=True):
            if bias and count and not crossed and count.llr > 0 and count.observed >= rules.min_events:
                crossed = search.is_signal(count.stand_in(count.observed), count.as_look, last.null_table(bias))
            yield LlrTests(calibrated=LlrTest(crosses=crossed) if bias else None)
        return

    def test(count: ExposedCount | None, boundary: Boundary, bias: Bias | None) -> LlrTest:
        if count is None:
            return LlrTest(critical_value=boundary.critical_value)
        threshold = count.threshold(search.count_at(boundary, count.as_look), rules.min_events)
        return _judged(count, threshold, boundary.critical_value, bias)

    uncalibrated = search.solve(last.null_table(None))
    for count, bias in zip(counts, biases, strict=True):
        calibrated = test(count, search.solve(last.null_table(bias)), bias) if bias else None
        yield LlrTests(test(count, uncalibrated, None), calibrated)
