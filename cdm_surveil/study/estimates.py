"""From evidence to a row of the estimates table. Nothing here asks which design made the evidence."""

import math
from typing import Any

import numpy as np
from scipy.special import ndtr

from ..designs.interface import Evidence
from ..protocol.settings import Testing
from ..stats import calibrate, correct_bias
from ..stats.bias.distribution import odds
from .calibration import Calibration
from .excess import excess_per_million
from .sequential import Decision, FlatTest, SpendingTest

_Z_SUM = 1.959963984540054 + 0.8416212335729143


def minimum_detectable_rr(evidence: Evidence) -> float:
    """Two-sided 0.05 and power 0.8, on the scale that steadies the variance: the square root of a Poisson count, or
    the arcsine of a binomial share (Musonda et al. 2006)."""
    if evidence.chances is None:
        return (1 + _Z_SUM / (2 * math.sqrt(evidence.expected))) ** 2
    events = evidence.size.events
    chance = float(np.average(evidence.chances, weights=evidence.repeats))
    angle = math.asin(math.sqrt(chance)) + _Z_SUM / (2 * math.sqrt(events))
    return math.tan(angle) ** 2 * (1 - chance) / chance if angle < math.pi / 2 else math.inf


def _crude(evidence: Evidence, margin: float) -> dict[str, Any]:
    profile, null = evidence.profile, math.log(margin)
    low, high = profile.interval()
    z = math.copysign(math.sqrt(max(-2 * profile.log_likelihood(null), 0.0)), profile.mle - null)
    excess = excess_per_million(evidence, (low, high))
    return {
        "log_rr": profile.mle,
        "log_ci_low": low,
        "log_ci_high": high,
        "p_upper": float(ndtr(-z)),
        "llr": profile.llr_above(null),
        "mdrr": minimum_detectable_rr(evidence),
        **dict(zip(("excess_per_million", "excess_low", "excess_high"), excess, strict=True)),
    }


def _corrected(evidence: Evidence, calibration: Calibration, testing: Testing, margin: float) -> dict[str, Any]:
    row: dict[str, Any] = {"controls": calibration.controls}
    profile = evidence.profile
    if calibration.null:
        row["null_mean"], row["null_sd"] = calibration.null.mean, calibration.null.sd
        if profile.informative:
            found = calibrate(profile, calibration.null, null_rr=margin)
            row["calibrated_log_rr"], row["calibrated_p_upper"] = found.log_rr, found.p_upper
            row["calibrated_log_ci_low"], row["calibrated_log_ci_high"] = found.interval
    if calibration.predictive:
        row["bias_mean"], row["bias_sd"] = calibration.predictive.mean, calibration.predictive.sd
        if profile.informative:
            posterior = correct_bias(profile, calibration.predictive, testing.prior_sd)
            row["posterior_median"], row["p1"] = posterior.median, posterior.probability_above(math.log(margin))
            row["posterior_low"], row["posterior_high"] = posterior.interval()
            row["bayes_factor"] = odds(row["p1"])
    return row


def estimate(evidence: Evidence, calibration: Calibration, testing: Testing, margin: float) -> dict[str, Any]:
    """The columns that rest on this look alone."""
    informative = evidence.profile.informative
    return {
        "status": "ok" if informative else "not_estimable",
        "reason": None if informative else evidence.reason,
        "doses": evidence.doses,
        "observed": evidence.observed,
        "expected": evidence.expected,
        "comparison_events": evidence.comparison_events,
        "information": evidence.size.information,
        **(_crude(evidence, margin) if informative else {}),
        **_corrected(evidence, calibration, testing, margin),
    }


def signals(
    row: dict[str, Any],
    look: int,
    calibration: Calibration,
    testing: Testing,
    spending: SpendingTest,
    flat: FlatTest | None,
) -> dict[str, Any]:
    """The supporting rules' columns for an estimate's `row`, at this look alone. With no `flat` test, it is live."""
    maxsprt, bias = flat or spending, calibration.for_boundary(testing)
    plain, calibrated = maxsprt.signal(look, None), maxsprt.signal(look, bias) if bias else Decision()
    # The Bayesian rule spends no alpha, but keeps to the same minimum, and when live to the same start and end.
    may_signal = row["observed"] >= testing.min_events and not (flat is None and spending.not_tested)
    return {
        "critical_value": plain.critical_value,
        "signal": plain.crossed,
        "calibrated_critical_value": calibrated.critical_value,
        "calibrated_signal": calibrated.crossed if bias else None,
        "detectable_rr": calibrated.detectable_rr,
        "alpha_target": None if flat else spending.alpha,
        "alpha_spent": (calibrated if bias else plain).spent,
        "bayes_signal": may_signal and row.get("p1", 0) > testing.threshold if calibration.predictive else None,
    }
