"""The estimates of one look, from its evidence. Nothing here asks which design made the evidence."""

import math
from datetime import date
from typing import Any, NamedTuple

from ...designs.shared.evidence import Evidence
from ...results.records import Estimate, ProfileKnots
from ...stats import Profile, calibrate, correct_bias
from ...stats.bias.distribution import odds
from ...stats.likelihood.profile import upper_tail
from .calibration import Calibration
from .excess import excess_per_million

_Z_SUM = 1.959963984540054 + 0.8416212335729143
# Some columns of an `Estimate`, by name.
Columns = dict[str, Any]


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
    chances, repeats = evidence.chances, evidence.repeats
    chance = float(chances.sum() / len(chances) if repeats is None else chances @ repeats / repeats.sum())
    angle = math.asin(math.sqrt(chance)) + _Z_SUM / (2 * math.sqrt(events))
    return math.tan(angle) ** 2 * (1 - chance) / chance if angle < math.pi / 2 else math.inf


def _crude(evidence: Evidence, margin: float) -> Columns:
    """The estimates that make no allowance for bias."""
    profile, null = evidence.profile, math.log(margin)
    low, high = profile.interval()
    z = math.copysign(math.sqrt(max(-2 * profile.log_likelihood(null), 0.0)), profile.mle - null)
    excess, excess_low, excess_high = excess_per_million(evidence, (low, high))
    return {
        "log_rr": profile.mle,
        "log_ci_low": low,
        "log_ci_high": high,
        "p_upper": upper_tail(z),
        "llr": profile.llr_above(null),
        "mdrr": minimum_detectable_rr(evidence),
        "excess_per_million": excess,
        "excess_low": excess_low,
        "excess_high": excess_high,
    }


def _corrected(profile: Profile, calibration: Calibration, prior_sd: float, margin: float) -> Columns:
    """The estimates that allow for the fitted null and for the predictive bias, where there are those."""
    columns: Columns = {}
    if calibration.null:
        calibrated = calibrate(profile, calibration.null, null_rr=margin)
        columns["calibrated_log_ci_low"], columns["calibrated_log_ci_high"] = calibrated.interval
        columns |= {"calibrated_log_rr": calibrated.log_rr, "calibrated_p_upper": calibrated.p_upper}
    if calibration.predictive:
        posterior = correct_bias(profile, calibration.predictive, prior_sd)
        columns["posterior_low"], columns["posterior_high"] = posterior.interval()
        p1 = posterior.probability_above(math.log(margin))
        columns |= {"posterior_median": posterior.median, "p1": p1, "bayes_factor": odds(p1)}
    return columns


def estimate(
    keys: EstimateKeys, evidence: Evidence, calibration: Calibration, prior_sd: float, margin: float
) -> Estimate:
    """The row of one look, with the columns that rest on that look alone."""
    profile, null, bias = evidence.profile, calibration.null, calibration.predictive
    informative = profile.informative
    return Estimate(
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
        **(_crude(evidence, margin) | _corrected(profile, calibration, prior_sd, margin) if informative else {}),
    )


def knots(row: Estimate, profile: Profile) -> ProfileKnots:
    """The profile as it is stored beside this row."""
    points, values, slopes = profile.grid()
    keys = row.database_id, row.exposure, row.analysis, row.outcome, row.look
    return ProfileKnots(*keys, points.tolist(), values.tolist(), None if slopes is None else slopes.tolist())
