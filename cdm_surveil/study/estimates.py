"""From evidence to a row of the estimates table. Nothing here asks which design made the evidence."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import ndtr

from ..designs.interface import Evidence
from ..protocol.settings import Testing
from ..stats import calibrate, correct_bias
from ..stats.distribution import odds
from .calibration import Calibration
from .sequential import Decision, Hindsight, Live

_Z_SUM = 1.959963984540054 + 0.8416212335729143


def minimum_detectable_rr(evidence: Evidence) -> float:
    """Two-sided 0.05 and power 0.8, on the scale that steadies the variance: the square root of a Poisson count, or
    the arcsine of a binomial share (Musonda et al. 2006)."""
    if evidence.chances is None and evidence.historical is None:
        return (1 + _Z_SUM / (2 * math.sqrt(evidence.expected))) ** 2
    events = evidence.size + (evidence.historical or 0)
    chance = evidence.expected / events
    angle = math.asin(math.sqrt(chance)) + _Z_SUM / (2 * math.sqrt(events))
    return math.tan(angle) ** 2 * (1 - chance) / chance if angle < math.pi / 2 else math.inf


def excess_per_million(evidence: Evidence, log_rrs: list[float]) -> list[float | None]:
    """Events on risk days as fitted at each rate ratio, times the attributable fraction 1 - 1 / RR, for a million
    doses."""
    if evidence.doses == 0:
        return [None for _ in log_rrs]
    rr = np.exp(np.clip(log_rrs, -40, 40))
    if evidence.chances is None:
        excess = evidence.expected * (rr - 1)
    else:
        excess = (rr - 1) * (evidence.chances / (1 + np.outer(rr - 1, evidence.chances))).sum(axis=1)
    # Events that were not informative carry the same fraction.
    scale = evidence.risk_events / evidence.observed if evidence.observed else 1.0
    return list((1e6 * scale * excess / evidence.doses).tolist())


def _crude(evidence: Evidence, margin: float) -> dict[str, Any]:
    profile, null = evidence.profile, math.log(margin)
    low, high = profile.interval()
    z = math.copysign(math.sqrt(max(-2 * profile.log_likelihood(null), 0.0)), profile.mle - null)
    excess = excess_per_million(evidence, [profile.mle, low, high])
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


def estimate(
    evidence: Evidence,
    calibration: Calibration,
    test: Hindsight | Live,
    look: int,
    before: Mapping[str, Any],
    testing: Testing,
    margin: float,
) -> dict[str, Any]:
    """`before` is the series' row at the last look, if any: its signals stand."""
    informative = evidence.profile.informative
    row = {
        "status": "ok" if informative else "not_estimable",
        "reason": None if informative else evidence.reason,
        "doses": evidence.doses,
        "observed": evidence.observed,
        "expected": evidence.expected,
        "comparison_events": evidence.comparison_events,
        **(_crude(evidence, margin) if informative else {}),
        **_corrected(evidence, calibration, testing, margin),
        **test.facts(),
    }
    bias = calibration.for_boundary(testing)
    plain = test.test(look, row.get("llr"), None)
    calibrated = test.test(look, row.get("llr"), bias) if bias else Decision()
    row["critical_value"], row["calibrated_critical_value"] = plain.critical_value, calibrated.critical_value
    row["detectable_rr"], row["alpha_spent"] = calibrated.detectable_rr, (calibrated if bias else plain).spent
    now = {
        "signal": plain.crossed,
        "calibrated_signal": calibrated.crossed if bias else None,
        "bayes_signal": test.open and row.get("p1", 0) > testing.threshold if calibration.predictive else None,
    }
    return row | {rule: before.get(rule) or crossed for rule, crossed in now.items()}
