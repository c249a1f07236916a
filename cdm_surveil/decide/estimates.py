"""The estimates of one look, for all its outcomes at once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from itertools import compress
from typing import Self

import numpy as np
from scipy.special import gammaincinv, ndtr

from ..evidence import CountModel, Evidence
from ..stats import PredictiveBias, correct_bias
from ..stats.bias.bayes import correct_each
from ..stats.bias.distribution import LEAST_DOUBT
from ..stats.bias.null import calibrate_each
from ..stats.kernels import Floats
from ..stats.likelihood.excess import conditional_excess
from ..stats.likelihood.profile import heights_and_scores
from ..stats.likelihood.stacked import (
    Curves,
    ExactForms,
    heights_and_scores_at,
    intervals,
    stack_curves,
    stack_exact_forms,
)
from .calibration import Calibration

# The normal quantiles of a two-sided test at 0.05, and of a power of 0.8.
_Z_SUM = 1.959963984540054 + 0.8416212335729143
_MILLION = 1e6


@dataclass(frozen=True, kw_only=True)
class Estimates:
    """What one look alone says of each outcome; NaN where it has no estimate. docs/results.md describes each column."""

    log_rr: Floats
    log_ci_low: Floats
    log_ci_high: Floats
    p_upper: Floats
    llr: Floats
    mdrr: Floats
    excess_per_million: Floats
    excess_low: Floats
    excess_high: Floats
    null_mean: Floats
    null_sd: Floats
    bias_mean: Floats
    bias_sd: Floats
    calibrated_log_rr: Floats
    calibrated_log_ci_low: Floats
    calibrated_log_ci_high: Floats
    calibrated_p_upper: Floats
    posterior_median: Floats
    posterior_low: Floats
    posterior_high: Floats
    p1: Floats
    bayes_factor: Floats

    @classmethod
    def none(cls, outcomes: int) -> Self:
        return cls(**{column.name: np.full(outcomes, math.nan) for column in fields(cls)})


def _mean_chances(evidence: Evidence) -> Floats:
    """The mean null chance that an event of a binomial count is exposed."""
    means = []
    for outcome, null in enumerate(evidence.null_chances):
        if null is None:
            mean = evidence.observed[outcome] - evidence.profiles[outcome].score(0.0)
            means.append(mean / evidence.events[outcome])
        elif null.repeats is None:
            means.append(null.chances.sum() / len(null.chances))
        else:
            means.append(null.chances @ null.repeats / null.repeats.sum())
    return np.array(means)


def _minimum_detectable_rr(evidence: Evidence) -> Floats:
    """The rate ratio that one two-sided test at 0.05 detects with power 0.8.

    It is worked out on the scale that steadies the variance: the square root of a Poisson count, or the arcsine of a
    binomial share (Musonda et al. 2006).
    """
    if evidence.kind is CountModel.NORMAL:
        return np.exp(np.minimum(_Z_SUM / np.sqrt(evidence.information), 700))
    if evidence.kind is CountModel.POISSON:
        return np.asarray((1 + _Z_SUM / (2 * np.sqrt(evidence.expected))) ** 2)
    chance = _mean_chances(evidence)
    angle = np.arcsin(np.sqrt(chance)) + _Z_SUM / (2 * np.sqrt(evidence.events))
    return np.where(angle < math.pi / 2, np.tan(angle) ** 2 * (1 - chance) / chance, math.inf)


def _per_million_doses(evidence: Evidence) -> Floats:
    """What takes an excess of informative events to one for a million doses. Other events carry the same fraction."""
    scale = np.where(evidence.observed > 0, evidence.risk_events / np.maximum(evidence.observed, 1), 1.0)
    return np.asarray(_MILLION * scale / evidence.doses)


def _has_excess(evidence: Evidence) -> bool:
    return evidence.doses > 0 and evidence.kind is not CountModel.NORMAL


def _excess(evidence: Evidence, curves: Curves, forms: ExactForms, log_rrs: Floats) -> Floats:
    """Excess events for a million doses. `log_rrs` and the result have a row each for the estimate and its limits."""
    if evidence.kind is CountModel.POISSON:
        excess = evidence.expected * np.expm1(log_rrs)
    else:
        # A profile counts repeat events as fewer, independent ones.
        each = evidence.design_effects
        counts = evidence.observed / each, evidence.events / each
        excess = each * conditional_excess(curves, forms, *counts, log_rrs, evidence.total_design_effects / each)
    return np.asarray(excess * _per_million_doses(evidence))


def _fill_crude(found: Estimates, evidence: Evidence, nulls: Floats) -> None:
    """The estimates that make no allowance for bias."""
    rows = np.flatnonzero(evidence.informative)
    if not len(rows):
        return
    evidence = evidence.select(rows.tolist())
    curves = stack_curves(evidence.profiles)
    forms = stack_exact_forms(evidence.profiles)
    log_rr = np.array([profile.mle for profile in evidence.profiles])
    low, high = intervals(curves, forms)
    null = nulls[rows]
    fall = np.maximum(-heights_and_scores_at(curves, forms, null.reshape(-1, 1))[0, :, 0], 0.0)
    found.log_rr[rows] = log_rr
    found.log_ci_low[rows] = low
    found.log_ci_high[rows] = high
    found.p_upper[rows] = ndtr(-np.copysign(np.sqrt(2 * fall), log_rr - null))
    found.llr[rows] = np.where(log_rr > null, fall, 0.0)
    found.mdrr[rows] = _minimum_detectable_rr(evidence)
    if _has_excess(evidence):
        excess = _excess(evidence, curves, forms, np.array([log_rr, low, high]))
        found.excess_per_million[rows], found.excess_low[rows], found.excess_high[rows] = excess


def _fill_calibrated(found: Estimates, evidence: Evidence, calibrations: Sequence[Calibration], nulls: Floats) -> None:
    """The fitted nulls, and the estimates with them integrated out."""
    found.null_mean[:] = [each.null.mean if each.null else math.nan for each in calibrations]
    found.null_sd[:] = [each.null.sd if each.null else math.nan for each in calibrations]
    rows = evidence.informative & ~np.isnan(found.null_mean)
    if not rows.any():
        return
    biases = [each.null for each in compress(calibrations, rows) if each.null]
    calibrated = calibrate_each(list(compress(evidence.profiles, rows)), biases, nulls[rows, None])
    found.calibrated_log_rr[rows] = calibrated.log_rr
    found.calibrated_log_ci_low[rows] = calibrated.low
    found.calibrated_log_ci_high[rows] = calibrated.high
    found.calibrated_p_upper[rows] = ndtr(-calibrated.signed_roots[:, 0])


def _fill_corrected(
    found: Estimates, evidence: Evidence, calibrations: Sequence[Calibration], nulls: Floats, prior_sd: float
) -> None:
    """The predictive biases, and the posteriors that allow for them."""
    found.bias_mean[:] = [each.predictive.mean if each.predictive else math.nan for each in calibrations]
    found.bias_sd[:] = [each.predictive.sd if each.predictive else math.nan for each in calibrations]
    rows = evidence.informative & ~np.isnan(found.bias_mean)
    if not rows.any():
        return
    biases = [each.predictive for each in compress(calibrations, rows) if each.predictive]
    posterior = correct_each(list(compress(evidence.profiles, rows)), biases, prior_sd, nulls[rows])
    found.posterior_median[rows] = posterior.median
    found.posterior_low[rows] = posterior.low
    found.posterior_high[rows] = posterior.high
    found.p1[rows] = posterior.p1
    found.bayes_factor[rows] = posterior.p1 / np.maximum(1 - posterior.p1, LEAST_DOUBT)


def estimate(evidence: Evidence, calibrations: Sequence[Calibration], margins: Floats, prior_sd: float) -> Estimates:
    """Each outcome's estimates under its own calibration. Its p-values, LLR and P1 are against its margin."""
    found = Estimates.none(len(evidence))
    nulls = np.log(margins)
    _fill_crude(found, evidence, nulls)
    _fill_calibrated(found, evidence, calibrations, nulls)
    _fill_corrected(found, evidence, calibrations, nulls, prior_sd)
    return found


def _equally_likely(points: int) -> Floats:
    """The middles of so many equal shares of a probability."""
    return (np.arange(points) + 0.5) / points


def corrected_excess(evidence: Evidence, outcome: int, bias: PredictiveBias, prior_sd: float) -> list[float] | None:
    """The posterior median and 95% interval for a million doses, of mean(theta) * (1 - exp(bias - theta)).

    theta is the biased log rate ratio, and mean(theta) the events that it implies on risk days. Where the count is
    binomial, the total of events has Jeffreys's prior. The three are independent, so equally likely values of each
    are combined.
    """
    profile = evidence.profiles[outcome]
    if not (_has_excess(evidence) and profile.informative):
        return None
    biased = correct_bias(profile, None, prior_sd)
    thetas = np.array([biased.quantile(share) for share in _equally_likely(120)])
    biases = np.array([bias.quantile(share) for share in _equally_likely(120)])
    design_effect = evidence.design_effects[outcome]
    totals = np.ones(1)
    if evidence.kind is CountModel.BINOMIAL:
        events = evidence.events[outcome] / evidence.total_design_effects[outcome]
        totals = gammaincinv(events + 0.5, _equally_likely(15)) / events
    means = evidence.observed[outcome] - design_effect * heights_and_scores(profile, thetas)[1]
    fractions = -np.expm1(biases - thetas[:, None])
    excess = np.quantile((means[:, None] * fractions)[:, :, None] * totals, [0.5, 0.025, 0.975])
    return [float(value) for value in excess * _per_million_doses(evidence)[outcome]]
