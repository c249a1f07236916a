"""The alert: an exact alpha-spending test of the count, under the predictive distribution of the bias or none."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..stats.kernels import Floats, Mask
from ..stats.sequential.exposed_count import ExposedCount
from .calibration import Calibration
from .history import Crossed, Flags, Looks
from .rules import Rules
from .spending import Spending

# Above the error of the quadrature over the bias.
_LEAST_TAIL = 1e-7


@dataclass(frozen=True, kw_only=True)
class Alerts:
    """The alert's columns at one look; NaN where there is no value. docs/results.md describes each."""

    alert: Flags
    would_alert: Flags
    alert_threshold: Floats
    alert_detectable_rr: Floats
    alert_alpha: Floats


def decide_alerts(
    counts: Sequence[ExposedCount | None],
    calibrations: Sequence[Calibration],
    looks: Looks,
    before: Crossed,
    rules: Rules,
    *,
    tested: Mask,
    due: Mask,
    in_full: Mask,
) -> Alerts:
    """The alerts at the last of the `looks`. Under a downward bias, one can need fewer events than expected.

    Of the outcomes that are `tested` in this analysis, those that are `due` have a test now. Only one that is wanted
    `in_full` is given its threshold. For the rest no boundary is computed where the answer is plain without it.
    """
    tests = looks.tested & looks.calibrated
    tests[-1] = due
    spending = Spending(looks, looks.alert_alpha, tests, rules.min_events)
    crosses = np.zeros(len(counts), dtype=bool)
    thresholds = np.full(len(counts), math.nan)
    detectable_rr = np.full(len(counts), math.nan)
    # A count that is likelier than this would not pass even as the only test.
    too_likely = (1.01 * looks.alert_alpha[-1] + _LEAST_TAIL).tolist()
    for outcome in np.flatnonzero(due & (in_full | ~before.would_alert)).tolist():
        count = counts[outcome]
        assert count
        bias = calibrations[outcome].predictive if rules.calibrated else None
        if not in_full[outcome] and count.is_likelier_than(too_likely[outcome], bias):
            continue
        threshold = spending.threshold(outcome, count, bias, above_expected=False).events
        crosses[outcome] = threshold is not None and count.observed >= threshold
        if in_full[outcome]:
            thresholds[outcome] = math.nan if threshold is None else threshold
            detectable_rr[outcome] = count.detectable_rr(threshold, bias)
    applies = tested & looks.calibrated[-1]
    return Alerts(
        alert=Flags.after(before.alert & rules.has_alert, crosses=crosses, applies=applies & rules.has_alert),
        would_alert=Flags.after(before.would_alert, crosses=crosses, applies=applies),
        alert_threshold=thresholds,
        alert_detectable_rr=detectable_rr,
        alert_alpha=np.where(tested, looks.alert_alpha[-1], math.nan),
    )
