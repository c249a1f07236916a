"""How well each rule and estimator does on controls that are shifted to known rate ratios (Bu et al. 2024, 3.2).

These are the rules that a study might have chosen, such as other priors. The alert itself is tried in `replay`.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import compress
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import ndtr

from ...protocol.settings import Testing
from ...results.advice import wilson
from ...stats.bias.bayes import NO_BIAS
from ...stats.bias.null import NormalBias, calibrate_each
from ...stats.bias.shifted import shifted_posteriors
from ...stats.kernels import Floats, Mask
from ...stats.sequential.boundary import exceeds
from .replay import StoredLook

TRUE_RRS = 1.0, 1.5, 2.0, 4.0
PRIOR_VARIANCES = 1.5, 4.0, 10.0
_SHIFTS = [math.log(rr) for rr in TRUE_RRS]
_PRIOR_SDS = [math.sqrt(variance) for variance in PRIOR_VARIANCES]
# A stored profile gives its LLR back only so closely, and an LLR often equals its critical value.
_STORED_ERROR = 1e-7


class Measure(NamedTuple):
    """One measure of one rule or estimator."""

    kind: Literal["crossed", "p1", "error", "covered"]
    rule: str
    prior_variance: float | None = None


class _Measured(NamedTuple):
    """A measure, the looks that have it, and its values there, which broadcast to the shape (those looks, TRUE_RRS)."""

    measure: Measure
    looks: Mask
    values: Floats | Mask


def _of_maxsprt(looks: Sequence[StoredLook], null: float, enough: Mask) -> Iterator[_Measured]:
    """Each shifted LLR against the critical value that the study stored."""
    llrs = np.array([[look.profile.llr_above(null - shift) for shift in _SHIFTS] for look in looks]) * enough[:, None]
    critical_values = {
        "maxsprt": [look.row.critical_value for look in looks],
        "calibrated_maxsprt": [look.row.calibrated_critical_value for look in looks],
    }
    for rule, values in critical_values.items():
        crossed = [
            [exceeds(llr, value + _STORED_ERROR) for llr in shifted]
            for shifted, value in zip(llrs.tolist(), values, strict=True)
            if value is not None
        ]
        yield _Measured(Measure("crossed", rule), np.array([value is not None for value in values]), np.array(crossed))


def _of_likelihoods(looks: Sequence[StoredLook], null: float, alpha: float) -> Iterator[_Measured]:
    """Shifting a profile moves its likelihood estimates with it, so they are made once and tested on a lower null."""
    biases: dict[tuple[str, str], Sequence[NormalBias | None]] = {
        ("p_value", "mle"): [NO_BIAS] * len(looks),
        ("calibrated_p_value", "calibrated"): [look.calibration.null for look in looks],
    }
    for (rule, estimator), nulls in biases.items():
        has_null = np.array([bias is not None for bias in nulls])
        profiles = [look.profile for look in compress(looks, has_null)]
        if not profiles:
            continue
        tested = np.tile(null - np.array(_SHIFTS), (len(profiles), 1))
        fits = calibrate_each(profiles, [bias for bias in nulls if bias], tested)
        yield _Measured(Measure("crossed", rule), has_null, ndtr(-fits.signed_roots) < alpha)
        yield _Measured(Measure("error", estimator), has_null, fits.log_rr[:, None])
        yield _Measured(Measure("covered", estimator), has_null, ((fits.low <= 0) & (fits.high >= 0))[:, None])


def _of_posteriors(looks: Sequence[StoredLook], null: float, enough: Mask) -> Iterator[_Measured]:
    found = [shifted_posteriors(look.profile, _SHIFTS, _PRIOR_SDS, look.calibration.predictive, null) for look in looks]
    # Each has the shape (without and with the bias, priors, looks, shifts).
    medians, p1, above_truth = np.array(found).transpose(4, 1, 2, 0, 3)
    p1 = p1 * enough[:, None]
    errors = medians - _SHIFTS
    covered = (above_truth >= 0.025) & (above_truth <= 0.975)
    corrected = np.array([look.calibration.predictive is not None for look in looks])
    for bias, (rule, has) in enumerate({"bayes": np.ones_like(corrected), "bayes_corrected": corrected}.items()):
        for prior, variance in enumerate(PRIOR_VARIANCES):
            yield _Measured(Measure("p1", rule, variance), has, p1[bias, prior, has])
            yield _Measured(Measure("error", rule, variance), has, errors[bias, prior, has])
            yield _Measured(Measure("covered", rule, variance), has, covered[bias, prior, has])


def measures(
    controls: Sequence[Sequence[StoredLook]], testing: Testing, margin: float
) -> dict[float, dict[Measure, Floats]]:
    """By true rate ratio, each measure that any control has, of shape (controls, looks); NaN where there is none."""
    informative = np.array([[look.profile.informative for look in control] for control in controls])
    places = np.flatnonzero(informative)
    looks = [look for control in controls for look in control if look.profile.informative]
    enough = np.array([look.observed >= testing.min_events for look in looks])
    null = math.log(margin)
    values: dict[Measure, Floats] = {}
    for found in (
        *_of_maxsprt(looks, null, enough),
        *_of_likelihoods(looks, null, testing.alpha),
        *_of_posteriors(looks, null, enough),
    ):
        if found.looks.any():
            values[found.measure] = np.full((informative.size, len(TRUE_RRS)), np.nan)
            values[found.measure][places[found.looks]] = found.values
    return {
        rr: {measure: array[:, column].reshape(informative.shape) for measure, array in values.items()}
        for column, rr in enumerate(TRUE_RRS)
    }


class Crossings(NamedTuple):
    """The controls that a rule has flagged by one look, as in the `evaluation` table."""

    look: int
    controls: int
    signal_rate: float
    low: float
    high: float
    looks_to_25: int | None
    looks_to_50: int | None


class Errors(NamedTuple):
    """An estimator's errors at one look, as in the `accuracy` table."""

    look: int
    mse: float | None
    coverage: float | None
    not_estimable: float


def signal_rates(crossed: Mask) -> list[Crossings]:
    """The share of controls that has ever crossed by each look. `crossed` has the shape (controls, looks)."""
    controls = len(crossed)
    counts = np.logical_or.accumulate(crossed, axis=1).sum(axis=0).tolist()

    def looks_to(percent: int) -> int | None:
        return next((look for look, count in enumerate(counts, 1) if 100 * count >= percent * controls), None)

    quarter = looks_to(25)
    half = looks_to(50)
    return [
        Crossings(look, controls, count / controls, *wilson(count, controls), looks_to_25=quarter, looks_to_50=half)
        for look, count in enumerate(counts, 1)
    ]


def matched_threshold(null_p1: Floats, rate: float) -> float:
    """The lowest threshold that at most this share of the negative controls ever exceed. NaN is no test."""
    highest = np.sort(np.nan_to_num(null_p1).max(axis=1))[::-1]
    allowed = math.floor(rate * len(highest) + 1e-9)
    return float(highest[allowed]) if allowed < len(highest) else 0.0


def _mean(values: Floats) -> float | None:
    return float(values.mean()) if len(values) else None


def accuracy(errors: Floats, covered: Floats) -> list[Errors]:
    """The errors at each look, from each estimate less the truth and whether its interval holds it (NaN for none)."""
    rows = []
    for look, (error, hit) in enumerate(zip(errors.T, covered.T, strict=True), 1):
        finite = error[np.isfinite(error)]
        row = Errors(
            look=look,
            mse=_mean(finite**2),
            coverage=_mean(hit[~np.isnan(hit)]),
            not_estimable=1 - len(finite) / len(error),
        )
        rows.append(row)
    return rows
