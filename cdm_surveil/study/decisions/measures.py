"""What each rule and estimator makes of stored controls that are shifted to known rate ratios (Bu et al. 2024)."""

import math
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import ndtr

from ...designs.shared.arrays import Floats, Mask
from ...protocol.settings import Testing
from ...stats.bias.bayes import NO_BIAS
from ...stats.bias.null import CalibratedLikelihood, NormalBias
from ...stats.bias.shifted import shifted_posteriors
from ...stats.sequential.boundary import exceeds
from .replay import Control, StoredLook

TRUE_RRS, PRIOR_VARIANCES = (1.0, 1.5, 2.0, 4.0), (1.5, 4.0, 10.0)
_SHIFTS, _PRIOR_SDS = [math.log(rr) for rr in TRUE_RRS], [math.sqrt(variance) for variance in PRIOR_VARIANCES]


class Measure(NamedTuple):
    """One measure of one rule or estimator."""

    kind: Literal["crossed", "p1", "error", "covered"]
    rule: str
    prior_variance: float | None = None


# A measure, the looks that have it, and its values there, which broadcast to the shape (those looks, TRUE_RRS).
_Measured = tuple[Measure, Mask, Floats | Mask]


def _of_maxsprt(looks: Sequence[StoredLook], null: float, enough: Mask) -> Iterator[_Measured]:
    llrs = np.array([[look.profile.llr_above(null - shift) for shift in _SHIFTS] for look in looks]) * enough[:, None]
    for rule, values in (
        ("maxsprt", [look.row.critical_value for look in looks]),
        ("calibrated_maxsprt", [look.row.calibrated_critical_value for look in looks]),
    ):
        crossed = [
            [exceeds(llr, value + 1e-7) for llr in own]
            for own, value in zip(llrs.tolist(), values, strict=True)
            if value is not None
        ]
        yield Measure("crossed", rule), np.array([value is not None for value in values]), np.array(crossed)


def _of_likelihoods(looks: Sequence[StoredLook], null: float, alpha: float) -> Iterator[_Measured]:
    """Shifting a profile moves its likelihood estimates with it, so they are made once and tested on a lower null."""
    biases: dict[tuple[str, str], Sequence[NormalBias | None]] = {
        ("p_value", "mle"): [NO_BIAS] * len(looks),
        ("calibrated_p_value", "calibrated"): [look.calibration.null for look in looks],
    }
    for (rule, estimator), nulls in biases.items():
        held = np.array([bias is not None for bias in nulls])
        fits = [CalibratedLikelihood(look.profile, bias) for look, bias in zip(looks, nulls, strict=True) if bias]
        roots = np.array([[fit.signed_root(null - shift) for shift in _SHIFTS] for fit in fits])
        yield Measure("crossed", rule), held, ndtr(-roots) < alpha
        yield Measure("error", estimator), held, np.array([[fit.log_rr] for fit in fits])
        yield Measure("covered", estimator), held, np.array([[fit.interval[0] <= 0 <= fit.interval[1]] for fit in fits])


def _of_posteriors(looks: Sequence[StoredLook], null: float, enough: Mask) -> Iterator[_Measured]:
    found = [shifted_posteriors(look.profile, _SHIFTS, _PRIOR_SDS, look.calibration.predictive, null) for look in looks]
    # Each has the shape (without and with the bias, priors, looks, shifts).
    medians, p1, above_truth = np.array(found).transpose(4, 1, 2, 0, 3)
    p1, errors, covered = p1 * enough[:, None], medians - _SHIFTS, (above_truth >= 0.025) & (above_truth <= 0.975)
    corrected = np.array([look.calibration.predictive is not None for look in looks])
    for b, (rule, held) in enumerate((("bayes", np.ones_like(corrected)), ("bayes_corrected", corrected))):
        for v, variance in enumerate(PRIOR_VARIANCES):
            yield Measure("p1", rule, variance), held, p1[b, v, held]
            yield Measure("error", rule, variance), held, errors[b, v, held]
            yield Measure("covered", rule, variance), held, covered[b, v, held]


def measures(controls: Sequence[Control], testing: Testing, margin: float) -> dict[float, dict[Measure, Floats]]:
    """By true rate ratio, each measure that any control has, of shape (controls, looks); NaN where there is none."""
    informative = np.array([[look.profile.informative for look in control] for control in controls])
    looks, null = [look for control in controls for look in control if look.profile.informative], math.log(margin)
    enough, places = np.array([look.observed >= testing.min_events for look in looks]), np.flatnonzero(informative)
    values: dict[Measure, Floats] = {}
    for measure, held, found in (
        *_of_maxsprt(looks, null, enough),
        *_of_likelihoods(looks, null, testing.alpha),
        *_of_posteriors(looks, null, enough),
    ):
        if held.any():
            values[measure] = np.full((informative.size, len(TRUE_RRS)), np.nan)
            values[measure][places[held]] = found
    return {
        rr: {measure: array[:, r].reshape(informative.shape) for measure, array in values.items()}
        for r, rr in enumerate(TRUE_RRS)
    }
