"""The estimates of one look, from its evidence. Nothing here asks which design made the evidence."""

import math
from datetime import date
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ...designs.shared.evidence import Evidence
from ...results.records import Estimate, ProfileKnots
from ...stats import Profile, calibrate, correct_bias
from ...stats.bias.distribution import odds
from .calibration import Calibration
from .excess import excess_per_million

_Z_SUM = 1.959963984540054 + 0.8416212335729143


class EstimateKeys(NamedTuple):
    """The columns that say which estimate a row is."""

    database_id: str
    exposure: str
    analysis: str
    outcome: str
    look: int
    cutoff: date
    is_control: bool


def minimum_detectable_rr(evidence: Evidence) -> float:
    """The rate ratio that one two-sided test at 0.05 detects with power 0.8.

    It is worked out on the scale that steadies the variance: the square root of a Poisson count, or the arcsine of a
    binomial share (Musonda et al. 2006).
    """
    if evidence.approximate:
        return math.exp(min(_Z_SUM / math.sqrt(evidence.size.information), 700))
    if evidence.chances is None:
        return (1 + _Z_SUM / (2 * math.sqrt(evidence.expected))) ** 2
    events = evidence.size.events
    chance = float(np.average(evidence.chances, weights=evidence.repeats))
    angle = math.asin(math.sqrt(chance)) + _Z_SUM / (2 * math.sqrt(events))
    return math.tan(angle) ** 2 * (1 - chance) / chance if angle < math.pi / 2 else math.inf


def _with_crude(row: Estimate, evidence: Evidence, margin: float) -> Estimate:
    """The row with the estimates that make no allowance for bias."""
    profile, null = evidence.profile, math.log(margin)
    low, high = profile.interval()
    z = math.copysign(math.sqrt(max(-2 * profile.log_likelihood(null), 0.0)), profile.mle - null)
    excess, excess_low, excess_high = excess_per_million(evidence, (low, high))
    return row._replace(
        log_rr=profile.mle,
        log_ci_low=low,
        log_ci_high=high,
        p_upper=float(ndtr(-z)),
        llr=profile.llr_above(null),
        mdrr=minimum_detectable_rr(evidence),
        excess_per_million=excess,
        excess_low=excess_low,
        excess_high=excess_high,
    )


def _with_corrected(
    row: Estimate, profile: Profile, calibration: Calibration, prior_sd: float, margin: float
) -> Estimate:
    """The row with the estimates that allow for the fitted null and for the predictive bias, where there are those."""
    if calibration.null:
        calibrated = calibrate(profile, calibration.null, null_rr=margin)
        row = row._replace(
            calibrated_log_rr=calibrated.log_rr,
            calibrated_log_ci_low=calibrated.interval[0],
            calibrated_log_ci_high=calibrated.interval[1],
            calibrated_p_upper=calibrated.p_upper,
        )
    if calibration.predictive:
        posterior = correct_bias(profile, calibration.predictive, prior_sd)
        (low, high), p1 = posterior.interval(), posterior.probability_above(math.log(margin))
        row = row._replace(
            posterior_median=posterior.median, posterior_low=low, posterior_high=high, p1=p1, bayes_factor=odds(p1)
        )
    return row


def estimate(
    keys: EstimateKeys, evidence: Evidence, calibration: Calibration, prior_sd: float, margin: float
) -> Estimate:
    """The row of one look, with the columns that rest on that look alone."""
    informative, null, bias = evidence.profile.informative, calibration.null, calibration.predictive
    row = Estimate(
        *keys,
        status="ok" if informative else "not_estimable",
        reason=None if informative else evidence.reason,
        doses=evidence.doses,
        observed=evidence.observed,
        expected=evidence.expected,
        comparison_events=evidence.comparison_events,
        information=evidence.size.information,
        controls=calibration.controls,
        null_mean=null.mean if null else None,
        null_sd=null.sd if null else None,
        bias_mean=bias.mean if bias else None,
        bias_sd=bias.sd if bias else None,
    )
    if not informative:
        return row
    return _with_corrected(_with_crude(row, evidence, margin), evidence.profile, calibration, prior_sd, margin)


def knots(row: Estimate, profile: Profile) -> ProfileKnots:
    """The profile as it is stored beside this row."""
    points, values, slopes = profile.grid()
    keys = row.database_id, row.exposure, row.analysis, row.outcome, row.look
    return ProfileKnots(*keys, points.tolist(), values.tolist(), None if slopes is None else slopes.tolist())
