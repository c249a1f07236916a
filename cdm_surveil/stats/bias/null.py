"""The empirical null: a normal bias fitted to negative controls, and the p-values and intervals calibrated by it."""

import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from ..kernels import Floats, kernel, require
from ..likelihood.profile import Profile, curve_of, normal_quantile
from .marginal import NORMAL, Stack, finest_scale, marginal, ridge, stack

# A search that leaves this box is running to infinity.
_WIDEST_MEAN, _WIDEST_SD = 25.0, 15.0
# A fit with no events on one side stops at some large number. No bias is a hundredfold.
_MOST_BIAS = math.log(100)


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


@kernel
def _totals(curves: Stack, mixture: Floats, skip: int, mean: float, variance: float) -> Floats:
    """The log likelihood, its gradient in (mean, variance), and the information that normal profiles would have.

    The derivative in the variance comes from those in the mean, as M solves the heat equation.
    """
    out = np.zeros(7)
    for i in range(len(curves.peaks)):
        if i != skip:
            value, slope, bend = marginal(curves, i, mixture, mean, math.sqrt(variance))
            out[0] += value
            out[1] += slope
            out[2] += (slope * slope + bend) / 2
            out[3] -= bend
            out[4] -= slope * bend
            out[5] -= slope * slope * bend + bend * bend / 2
            out[6] += bend * bend / 2
    return out


@kernel
def _climb(curves: Stack, mixture: Floats, skip: int, mean: float, variance: float) -> tuple[float, float, float]:
    """The mean, variance and height of the likelihood's maximum without curve `skip`, by BFGS with variance >= 0."""
    here = _totals(curves, mixture, skip, mean, variance)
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
            there = _totals(curves, mixture, skip, mean + length * dm, max(variance + length * dv, 0.0))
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
    curves = stack(controls)
    # The likelihood can peak both at an SD of 0 and above it, so a scan of SDs picks each start.
    scale = finest_scale(curves) / 2
    sds = scale * np.sinh(np.arange(0, math.asinh(4 / scale), 0.4))
    modes, parts = ridge(curves, NORMAL, sds, 10.0)
    totals = parts.sum(axis=1)
    # Each control's log likelihood as the mean runs to minus and plus infinity.
    tails = np.array([curve_of(control).cubic[[0, -1]] for control in controls])
    limits = np.where(tails[:, :, 2] == 0, tails[:, :, 1], -1e6)
    # Where an imported grid ends while still rising, its flat continuation is no evidence of a maximum.
    lowest = np.array([curve_of(c).cubic[0, 0] if curve_of(c).cubic[1, 2] < -0.01 else -math.inf for c in controls])
    highest = np.array(
        [
            curve_of(c).cubic[-1, 0] if curve_of(c).cubic[-2, 2] > 0.01 and c.mle == math.inf else math.inf
            for c in controls
        ]
    )
    nulls: list[NormalBias | None] = []
    for skip in leave_out:
        limit = (limits.sum(axis=0) - (0 if skip < 0 else limits[skip])).max()
        value, slope, bend = totals if skip < 0 else totals - parts[:, skip]
        step = np.clip(slope / np.maximum(-bend, 1e-9), -1, 1)
        best = int(np.argmax(value + step * slope / 2))
        mean, variance, height = _climb(curves, NORMAL, skip, modes[best] + step[best], sds[best] ** 2)
        has_maximum = abs(mean) <= _WIDEST_MEAN and variance <= _WIDEST_SD**2 and height > limit + 1e-3
        cut_short = (mean < lowest + 0.01) | (mean > highest - 0.01)
        has_maximum = has_maximum and 2 * (cut_short.sum() - (skip >= 0 and cut_short[skip])) <= len(controls) - (
            skip >= 0
        )
        nulls.append(NormalBias(mean, math.sqrt(max(variance, 0.0))) if has_maximum else None)
    return nulls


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


@kernel
def _solve(curve: Stack, mixture: Floats, sd: float, start: float, step: float, level: float, on_slope: bool) -> float:
    """The point beyond `start`, in the direction of `step`, where log M falls to `level` or stops rising."""
    inside, outside, x = start, step * math.inf, start + step
    for _ in range(200):
        value, slope, bend = marginal(curve, 0, mixture, x, sd)
        gap, rate = (slope * np.sign(step), bend * np.sign(step)) if on_slope else (value - level, slope)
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
    curve, sd, drop = stack([profile]), float(null.sd), normal_quantile(level) ** 2 / 2
    start, top = curve_of(profile).peak, 0.0
    step = math.sqrt(sd * sd + 1 / max(-marginal(curve, 0, NORMAL, start, 0.0)[2], 1.0))
    if math.isinf(profile.mle):
        peak = profile.mle
        start += math.copysign(8 * sd, peak)
    else:
        rising = marginal(curve, 0, NORMAL, start, sd)[1]
        peak = start if sd == 0 else _solve(curve, NORMAL, sd, start, math.copysign(step, rising) / 4, 0.0, True)
        start = peak if math.isfinite(peak) else start
        top = marginal(curve, 0, NORMAL, start, sd)[0]
    low, high = (
        peak if peak * side == math.inf else _solve(curve, NORMAL, sd, start, side * 2 * step, top - drop, False)
        for side in (-1, 1)
    )
    at_null = null.mean + math.log(null_rr)
    z = math.copysign(math.sqrt(2 * max(top - marginal(curve, 0, NORMAL, at_null, sd)[0], 0.0)), peak - at_null)
    return Calibrated(peak - null.mean, (low - null.mean, high - null.mean), float(ndtr(-z)), 2 * float(ndtr(-abs(z))))
