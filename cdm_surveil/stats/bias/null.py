"""The empirical null: a normal bias fitted to negative controls, and the p-values and intervals calibrated by it."""

import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..kernels import Floats, floats, kernel, lean_kernel, require
from ..likelihood.profile import Profile, normal_quantile, upper_tail
from ..likelihood.stacked import Curves, curve_at, stack_curves
from .marginal import NORMAL, finest_scale, normal_marginal, ridge

# A search that leaves this box is running to infinity.
_WIDEST_MEAN, _WIDEST_SD = 25.0, 15.0
# A fit with no events on one side stops at some large number. No bias is a hundredfold.
_MOST_BIAS = math.log(100)
# The first arguments of `normal_marginal`.
_Curve = tuple[Floats, float, int]


@dataclass(frozen=True)
class NormalBias:
    """Systematic error on the log scale, distributed as N(mean, sd^2). An SD of 0 is a fixed bias."""

    mean: float
    sd: float

    def __post_init__(self) -> None:
        require(math.isfinite(self.mean), f"the mean of a bias must be finite; got {self.mean}")
        require(0 <= self.sd < math.inf, f"the SD of a bias must be finite and 0 or more; got {self.sd}")

    @property
    def ease(self) -> float:
        """The expected absolute systematic error, E|bias|: the mean of a folded normal."""
        if self.sd == 0:
            return abs(self.mean)
        z = self.mean / self.sd
        return self.sd * math.sqrt(2 / math.pi) * math.exp(-z * z / 2) + self.mean * math.erf(z / math.sqrt(2))


def informative(controls: Iterable[Profile]) -> list[Profile]:
    profiles = list(controls)
    require(
        all(isinstance(profile, Profile) for profile in profiles),
        "controls must be Profile objects, such as Profile.poisson(observed, expected)",
    )
    return [profile for profile in profiles if profile.informative]


def usable_controls(controls: Iterable[Profile]) -> list[Profile]:
    """The informative controls, less those whose imported estimate plainly did not converge, which a warning names."""
    given = list(controls)
    profiles = informative(given)
    if failed := [profile for profile in profiles if profile.imported and abs(profile.mle) > _MOST_BIAS]:
        listing = ", ".join(f"controls[{given.index(profile)}] (log rate ratio {profile.mle:g})" for profile in failed)
        warnings.warn(
            f"Left out of the bias fit, as an estimate beyond 1/100 to 100 did not converge: {listing}. To keep what "
            "such a control says, give its counts or its likelihood profile.",
            stacklevel=3,
        )
    return [profile for profile in profiles if profile not in failed]


@lean_kernel
def _totals(curves: Curves, skip: int, mean: float, variance: float) -> tuple[float, ...]:
    """The log likelihood, its gradient in (mean, variance), and the information that normal profiles would have.

    The derivative in the variance comes from those in the mean, as M solves the heat equation.
    """
    total = by_mean = by_variance = of_mean = of_both = of_variance = least_of_variance = 0.0
    for i in range(len(curves.peaks)):
        if i != skip:
            curve = curves.rows[curves.starts[i] : curves.starts[i + 1]]
            value, slope, bend = normal_marginal(curve, curves.peaks[i], curves.kinked[i], mean, math.sqrt(variance))
            total += value
            by_mean += slope
            by_variance += (slope * slope + bend) / 2
            of_mean -= bend
            of_both -= slope * bend
            of_variance -= slope * slope * bend + bend * bend / 2
            least_of_variance += bend * bend / 2
    return total, by_mean, by_variance, of_mean, of_both, of_variance, least_of_variance


@lean_kernel
def _climb(curves: Curves, skip: int, mean: float, variance: float) -> tuple[float, float, float]:
    """The mean, variance and height of the likelihood's maximum without curve `skip`, by BFGS with variance >= 0."""
    here = _totals(curves, skip, mean, variance)
    a, c = max(here[3], 1e-3), max(here[5], here[6] / 2, 1e-3)
    b = min(max(here[4], -0.9 * math.sqrt(a * c)), 0.9 * math.sqrt(a * c))
    for _ in range(200):
        dv = max((a * here[2] - b * here[1]) / (a * c - b * b), -variance)
        dm = (here[1] - b * dv) / a
        gain = here[1] * dm + here[2] * dv
        if gain < 1e-7:
            return mean + dm, variance + dv, here[0]
        length = min(1.0, 2 / max(abs(dm), 1e-300), (1 + variance) / max(dv, 1e-300))
        while True:
            there = _totals(curves, skip, mean + length * dm, max(variance + length * dv, 0.0))
            # The slack is the quadrature's own error.
            if there[0] > here[0] - 1e-4:
                break
            length /= 3
            if length < 1e-9:
                return mean, variance, here[0]
        dm, dv = length * dm, length * dv
        mean, variance = mean + dm, max(variance + dv, 0.0)
        if abs(mean) > _WIDEST_MEAN or variance > _WIDEST_SD**2:
            return math.nan, math.nan, math.nan
        ym, yv = here[1] - there[1], here[2] - there[2]
        pm, pv = a * dm + b * dv, b * dm + c * dv
        along, predicted = ym * dm + yv * dv, pm * dm + pv * dv
        if along > 1e-3 * predicted:
            a += ym * ym / along - pm * pm / predicted
            b += ym * yv / along - pm * pv / predicted
            c += yv * yv / along - pv * pv / predicted
        here = there
    return mean, variance, here[0]


def fit_nulls(controls: Sequence[Profile], leave_out: Sequence[int]) -> list[NormalBias | None]:
    """The null of informative `controls` without each index in turn (-1 for none); None where it has no maximum."""
    curves = stack_curves(controls)
    # The likelihood can peak both at an SD of 0 and above it, so a scan of SDs picks each start.
    scale = finest_scale(curves) / 2
    sds = scale * np.sinh(np.arange(0, math.asinh(4 / scale), 0.4))
    modes, parts = ridge(curves, NORMAL, sds, 10.0)
    # The arrays below have a row for each fit.
    kept = np.arange(len(controls)) != np.array(leave_out)[:, None]
    value, slope, bend = parts.sum(axis=1)[:, None] - ~kept @ parts
    steps = np.clip(slope / np.maximum(-bend, 1e-9), -1, 1)
    starts = zip(leave_out, np.argmax(value + steps * slope / 2, axis=1).tolist(), steps, strict=True)
    means, variances, heights = np.array(
        [_climb(curves, skip, modes[best] + step[best], sds[best] ** 2) for skip, best, step in starts]
    ).T
    # Each control's log likelihood as the mean runs to minus and plus infinity.
    first, last = curves.starts[:-1], curves.starts[1:] - 1
    tails = curves.rows[np.column_stack([first, last])]
    limits = (kept @ np.where(tails[:, :, 2] == 0, tails[:, :, 1], -1e6)).max(axis=1)
    # Where an imported grid ends while still rising, its flat continuation is no evidence of a maximum.
    unbounded = np.array([control.mle == math.inf for control in controls])
    lowest = np.where(curves.rows[first + 1, 2] < -0.01, curves.rows[first, 0], -math.inf)
    highest = np.where((curves.rows[last - 1, 2] > 0.01) & unbounded, curves.rows[last, 0], math.inf)
    cut_short = kept & ((means[:, None] < lowest + 0.01) | (means[:, None] > highest - 0.01))
    has_maximum = (np.abs(means) <= _WIDEST_MEAN) & (variances <= _WIDEST_SD**2) & (heights > limits + 1e-3)
    has_maximum &= 2 * cut_short.sum(axis=1) <= kept.sum(axis=1)
    return [
        NormalBias(mean, math.sqrt(max(variance, 0.0))) if found else None
        for mean, variance, found in zip(means.tolist(), variances.tolist(), has_maximum.tolist(), strict=True)
    ]


def fit_null(controls: Iterable[Profile]) -> NormalBias:
    """Fit a normal bias to negative controls, by their marginal likelihood (Schuemie et al. 2023, equation 3).

    A control with no exposed event stays in: dropping it would bias the null upward. Raises ValueError where the
    likelihood has no finite maximum; `fit_bias` has an answer there.

    Args:
        controls: The negative controls' profiles. Flat ones are passed over. A `Profile.normal` whose rate ratio is
            beyond 1/100 to 100 did not converge, and is left out with a warning.

    Returns:
        The bias on the log scale, with its `mean`, `sd` and `ease`.

    Example:
        >>> controls = [Profile.poisson(observed, 10.0) for observed in (9, 14, 12, 18, 11, 7, 16, 13)]
        >>> round(fit_null(controls).mean, 2)
        0.22
    """
    profiles = usable_controls(controls)
    require(len(profiles) >= 2, f"a null needs at least 2 informative controls; got {len(profiles)}")
    null = fit_nulls(profiles, [-1])[0]
    if null is None:
        raise ValueError(
            "the controls give the null no finite maximum, as when none has a finite estimate. "
            "Wait for more events, or use fit_bias, whose priors keep it finite"
        )
    return null


@dataclass(frozen=True)
class Calibrated:
    """An estimate and interval on the log scale, and p-values, that allow for systematic error."""

    log_rr: float
    interval: tuple[float, float]
    p_upper: float
    p_two_sided: float


@lean_kernel
def _solve(curve: _Curve, sd: float, start: float, step: float, level: float, on_slope: bool) -> float:
    """The point beyond `start`, in the direction of `step`, where log M falls to `level` or stops rising."""
    inside, outside, x, sign = start, step * math.inf, start + step, math.copysign(1.0, step)
    for _ in range(200):
        value, slope, bend = normal_marginal(*curve, x, sd)
        gap, rate = (slope * sign, bend * sign) if on_slope else (value - level, slope)
        if gap > 0:
            inside = x
        else:
            outside = x
        move = -gap / rate if rate * step < 0 else math.inf
        if abs(move) < 1e-7 * abs(step) or abs(outside - inside) < 1e-7 * abs(step):
            return x
        x += move
        if not min(inside, outside) < x < max(inside, outside) or abs(x - start) > 4 * abs(inside - start) + abs(step):
            x = (inside + outside) / 2 if math.isfinite(outside) else start + 2 * (inside - start)
        if abs(x - start) > 1e6:
            break
    return step * math.inf


@lean_kernel
def _integrated(curve: _Curve, mle: float, sd: float, drop: float) -> tuple[float, float, float, float]:
    """The peak of log M, the points on each side where it is `drop` down, and its height at the peak."""
    cubic, start, kinked = curve
    step = math.sqrt(sd * sd + 1 / max(-normal_marginal(cubic, start, kinked, start, 0.0)[2], 1.0))
    if math.isinf(mle):
        peak = mle
        top = 0.0
        start += math.copysign(8 * sd, mle)
    else:
        rising = normal_marginal(*curve, start, sd)[1]
        peak = start if sd == 0 else _solve(curve, sd, start, math.copysign(step, rising) / 4, 0.0, True)
        start = peak if math.isfinite(peak) else start
        top = normal_marginal(*curve, start, sd)[0]
    low = peak if peak == -math.inf else _solve(curve, sd, start, -2 * step, top - drop, False)
    high = peak if peak == math.inf else _solve(curve, sd, start, 2 * step, top - drop, False)
    return peak, low, high, top


@kernel
def _calibrated(curves: Curves, mles: Floats, nulls: Floats, tested: Floats, drop: float) -> Floats:
    values = np.empty((len(mles), 3 + tested.shape[1]))
    for i in range(len(mles)):
        curve = curve_at(curves, i), curves.peaks[i], curves.kinked[i]
        mean = nulls[i, 0]
        sd = nulls[i, 1]
        peak, low, high, top = _integrated(curve, mles[i], sd, drop)
        values[i, 0] = peak - mean
        values[i, 1] = low - mean
        values[i, 2] = high - mean
        for j in range(tested.shape[1]):
            fall = top - normal_marginal(*curve, mean + tested[i, j], sd)[0]
            values[i, 3 + j] = math.copysign(math.sqrt(2 * max(fall, 0.0)), values[i, 0] - tested[i, j])
    return values


class CalibratedEstimates(NamedTuple):
    """Estimates and intervals of likelihoods with a normal bias integrated out, each of shape (profiles,).

    A signed root is that of twice the log likelihood ratio against a true value, where it is about standard normal.
    """

    log_rr: Floats
    low: Floats
    high: Floats
    signed_roots: Floats


def calibrate_each(
    profiles: Sequence[Profile], nulls: Sequence[NormalBias], tested: Floats, level: float = 0.95
) -> CalibratedEstimates:
    """Each informative profile under its own null.

    `tested` has a row of true log rate ratios for each profile, and the signed roots have its shape.
    """
    values = _calibrated(
        stack_curves(profiles),
        floats([profile.mle for profile in profiles]),
        np.array([(null.mean, null.sd) for null in nulls], dtype=np.float64),
        np.array(tested, dtype=np.float64, order="C"),
        normal_quantile(level) ** 2 / 2,
    )
    return CalibratedEstimates(log_rr=values[:, 0], low=values[:, 1], high=values[:, 2], signed_roots=values[:, 3:])


def calibrate(profile: Profile, null: NormalBias, level: float = 0.95, null_rr: float = 1.0) -> Calibrated:
    """The estimate, interval and p-values of a likelihood with the bias integrated out.

    The p-values come from the signed root of that likelihood's ratio against `null_rr`. For a normal profile they are
    Schuemie et al. 2023, equation 7.

    Args:
        profile: The outcome's profile.
        null: The bias, from `fit_null`. NormalBias(0, 0) gives uncalibrated values.
        level: The interval's coverage.
        null_rr: The rate ratio that the p-values test.

    Returns:
        `log_rr`, its `interval`, and `p_upper` (the upper tail) and `p_two_sided`.

    Example:
        >>> round(calibrate(Profile.normal(0.7, 0.3), NormalBias(0.2, 0.4)).p_upper, 3)
        0.159
    """
    require(profile.informative, "a flat profile has no estimate to calibrate")
    found = calibrate_each([profile], [null], np.array([[math.log(null_rr)]]), level)
    z = found.signed_roots.item()
    return Calibrated(
        log_rr=found.log_rr.item(),
        interval=(found.low.item(), found.high.item()),
        p_upper=upper_tail(z),
        p_two_sided=2 * upper_tail(abs(z)),
    )
