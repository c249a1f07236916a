"""The likelihood profile: what every design ends in, and every later step starts from."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from ..kernels import Floats, floats, lean_kernel, require
from . import count_model, cubic

_NO_TERMS = np.empty(0)
_SMALLEST_SE = 1e-6
# Whether a profile has an exact form as counts; that form; and its highest value.
ExactForm = tuple[bool, count_model.Counts, float]
_NO_EXACT_FORM: ExactForm = False, (0.0, 0.0, _NO_TERMS, _NO_TERMS), 0.0


@lru_cache
def normal_quantile(level: float) -> float:
    """The standard errors on each side of a central interval of this level."""
    require(0 < level < 1, f"level must be between 0 and 1, such as 0.95; got {level}")
    return float(ndtri(0.5 + level / 2))


def upper_tail(z: float) -> float:
    """The chance that a standard normal exceeds z."""
    return math.erfc(z / math.sqrt(2)) / 2


class ProfileCurve(NamedTuple):
    """A profile as the numerics read it: its piecewise `cubic`, where that is highest, and its knots' `points`.

    One that is not `smooth` joins its knots by straight lines.
    """

    cubic: Floats
    peak: float
    points: Floats
    smooth: bool


def curve_of(profile: Profile) -> ProfileCurve:
    """The profile's curve. It is a function, not a method, as it is no part of the public interface."""
    return ProfileCurve(profile._curve, profile._peak, profile._knots[0], len(profile._knots) == 3)  # noqa: SLF001


def counts_of(profile: Profile) -> ExactForm:
    """The profile's exact form."""
    return _NO_EXACT_FORM if profile._counts is None else (True, profile._counts, profile._top)  # noqa: SLF001


@lean_kernel
def interval_end(curve: Floats, peak: float, form: ExactForm, direction: float, drop: float) -> float:
    """Where the log likelihood is `drop` down, below or above its peak by the sign of `direction`."""
    exact, counts, top = form
    beta = cubic.crossing(curve, peak, direction, -drop)
    return count_model.refine(counts, beta, top - drop) if exact and math.isfinite(beta) else beta


def heights_and_scores(profile: Profile, points: Floats) -> Floats:
    """The log likelihood less its maximum, and its slope, at each point; shape (2, points)."""
    if profile._counts is None:  # noqa: SLF001
        return cubic.values_at(profile._curve, points)  # noqa: SLF001
    return count_model.values_at(profile._counts, profile._top, points)  # noqa: SLF001


class Profile:
    """The log likelihood of beta, the log rate ratio, with every other parameter maximised out.

    Make one with a class method. `mle` is minus infinity when no event was exposed, plus infinity when all were, and
    NaN when the likelihood is flat. `llr` is the one-sided log likelihood ratio against beta = 0 (Schuemie et al. 2023,
    equation 9).

    Example:
        >>> profile = Profile.binomial(in_risk=15, in_control=0, z=1)
        >>> profile.mle, round(profile.llr, 1)
        (inf, 10.4)
    """

    __slots__ = ("_counts", "_curve", "_knots", "_peak", "_top", "imported", "mle")

    def __init__(
        self,
        knots: Floats,
        mle: float | None = None,
        counts: count_model.Counts | None = None,
        top: float = 0.0,
        imported: bool = False,
    ) -> None:
        """Make a profile from its knots; users call a class method instead.

        `knots` has rows point, value and, for a smooth profile, slope. `counts` is the exact form, if any. `imported`
        marks one made from another program's estimate and standard error.
        """
        curve = cubic.hermite(knots[0], knots[1], knots[2]) if len(knots) == 3 else cubic.linear(knots[0], knots[1])
        peak, height = cubic.summit(curve)
        if mle is None:
            level = height - 1e-12
            flat_left, flat_right = (curve[end, 1] >= level and abs(curve[end, 2]) < 1e-12 for end in (0, -1))
            mle = math.nan if flat_left and flat_right else -math.inf if flat_left else peak
            mle = math.inf if flat_right and not flat_left else mle
            curve[:, 1] -= height
            knots[1] -= height
        self._knots, self._curve, self._peak = knots, curve, peak
        self._counts, self._top, self.imported = counts, top, imported
        self.mle: float = mle

    @classmethod
    def flat(cls) -> Profile:
        """The profile of data that say nothing."""
        return cls(np.array([[-1.0, 1.0], [0.0, 0.0], [0.0, 0.0]]))

    @classmethod
    def _of_counts(cls, counts: count_model.Counts) -> Profile:
        if counts[1] == 0 and len(counts[2]) == 0:
            return cls.flat()
        mle, top, knots = count_model.tabulate(counts)
        return cls(knots, mle, counts, top)

    @classmethod
    def poisson(cls, observed: float, expected: float) -> Profile:
        """The profile of `observed` ~ Poisson(`expected` * exp(beta)). It is flat when `expected` is 0."""
        require(0 <= observed < math.inf, f"observed must be a count of 0 or more; got {observed}")
        require(0 <= expected < math.inf, f"expected must be finite and 0 or more; got {expected}")
        return cls._of_counts((float(observed), float(expected), _NO_TERMS, _NO_TERMS))

    @classmethod
    def binomial(cls, in_risk: float, in_control: float, z: float) -> Profile:
        """The profile of `in_risk` events in the risk window against `in_control` outside it.

        Each event falls in the risk window with chance RR / (RR + z); z is control time over risk time.
        """
        require(0 < z < math.inf, f"z, the control time over the risk time, must be positive; got {z}")
        require(in_risk >= 0 and in_control >= 0, f"counts must be 0 or more; got {in_risk} and {in_control}")
        return cls.conditional(in_risk, [1 / (1 + z)], [in_risk + in_control])

    @classmethod
    def conditional(cls, observed: float, chances: ArrayLike, events: ArrayLike | None = None) -> Profile:
        """The profile of a count whose events differ in their null chance.

        Events that each have their own null chance of being exposed, of which `observed` were.

        l(beta) = observed * beta - sum_j events_j * log(1 - p_j + p_j exp(beta)). `chances` (p) and `events` have shape
        (n,); `events` is 1 for each chance by default.
        """
        chance = floats(chances)
        if events is None:
            chance, weights = count_model.distinct(np.sort(chance))
        else:
            weights = floats(events)
            require(len(weights) == len(chance) and (weights >= 0).all(), "give one count of events for each chance")
            chance, weights = chance[weights > 0], weights[weights > 0]
        require(not len(chance) or (chance.min() > 0 and chance.max() < 1), "chances must lie strictly between 0 and 1")
        require(0 <= observed <= weights.sum() < math.inf, "observed must be between 0 and the number of events")
        return cls._of_counts((float(observed), 0.0, np.log(chance / (1 - chance)), weights))

    @classmethod
    def cox(cls, time: ArrayLike, event: ArrayLike, exposed: ArrayLike) -> Profile:
        """The partial likelihood of a hazard ratio with Breslow's ties, from arrays of shape (people,)."""
        times, events, arm = floats(time), np.asarray(event, dtype=bool), np.asarray(exposed, dtype=bool)
        require(times.shape == events.shape == arm.shape, "time, event and exposed must have the same length")
        require(np.isfinite(times).all(), "times must be finite")
        at_event = times[events]
        treated, untreated = (len(t) - np.searchsorted(t, at_event) for t in map(np.sort, (times[arm], times[~arm])))
        both = (treated > 0) & (untreated > 0)
        return cls.conditional(int(arm[events][both].sum()), treated[both] / (treated + untreated)[both])

    @classmethod
    def normal(cls, log_rr: float, se: float) -> Profile:
        """The profile of an estimate and its standard error.

        An SE under 1e-6 counts as 1e-6, and an infinite one gives a flat profile.
        """
        require(se >= 0, f"se must be 0 or more; got {se}")
        if math.isinf(se):
            return cls.flat()
        require(math.isfinite(log_rr), f"log_rr must be finite; got {log_rr}. Give counts where one of them is 0")
        se = max(se, _SMALLEST_SE)
        reach = max(60.0 + abs(log_rr), 12 * se)
        steps = se * 4.0 ** np.arange(math.ceil(math.log(reach / se, 4)) + 1)
        points = log_rr + np.r_[-steps[::-1], 0.0, steps]
        z = (points - log_rr) / se
        return cls(np.array([points, -z * z / 2, -z / se]), float(log_rr), imported=True)

    @classmethod
    def from_grid(cls, points: ArrayLike, values: ArrayLike, derivatives: ArrayLike | None = None) -> Profile:
        """The profile through a table of log likelihoods.

        Log likelihood values at points, up to any constant: joined by lines, or by cubics given `derivatives`.

        Outside the grid the end slope continues where it falls away, and the profile is flat where it would rise.
        """
        rows = [np.ravel(row) for row in (points, values, derivatives) if row is not None]
        require(len({len(row) for row in rows}) == 1, "points, values and derivatives must have the same length")
        knots = np.array(rows, dtype=np.float64)
        require(np.isfinite(knots).all(), "a profile's points and values must all be finite numbers")
        if (knots[0, 1:] <= knots[0, :-1]).any():
            knots = np.ascontiguousarray(np.unique(knots, axis=1))
            require((np.diff(knots[0]) > 0).all(), "a profile has two different values at the same point")
        require(knots.shape[1] >= 2, "a profile needs at least two points")
        return cls(knots)

    @property
    def informative(self) -> bool:
        return not math.isnan(self.mle)

    @property
    def llr(self) -> float:
        return self.llr_above(0.0)

    def llr_above(self, null: float) -> float:
        """The log likelihood ratio of beta > null against beta = null."""
        if not self.mle > null:
            return 0.0
        if self._counts is None:
            return max(0.0, -cubic.at(self._curve, float(null))[0])
        return max(0.0, self._top - count_model.at(self._counts, float(null))[0])

    def log_likelihood(self, beta: ArrayLike) -> Any:
        """The log likelihood less its maximum: a number for a number, an array for an array."""
        return heights_and_scores(self, floats(beta))[0].reshape(np.shape(beta))[()]

    def score(self, beta: float) -> float:
        """The slope of the log likelihood. For a count, it is the count less its mean at this log rate ratio."""
        if self._counts is None:
            return cubic.at(self._curve, float(beta))[1]
        return count_model.at(self._counts, float(beta))[1]

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The profile-likelihood interval. An end is infinite where the likelihood never falls far enough."""
        drop = normal_quantile(level) ** 2 / 2
        low, high = (interval_end(self._curve, self._peak, counts_of(self), side, drop) for side in (-1.0, 1.0))
        return low, high

    def shift(self, by: float) -> Profile:
        """The profile of data whose log rate ratio is greater by `by`: a synthetic positive control (Bu et al.
        2024)."""
        if self._counts is not None:
            observed, expected, logits, weights = self._counts
            return self._of_counts((observed, expected * math.exp(-by), logits - by, weights))
        knots = self._knots.copy()
        knots[0] += by
        return Profile(knots, self.mle + by)

    def grid(self, fine: bool = False) -> tuple[Floats, Floats, Floats | None]:
        """Points, values and derivatives from which `from_grid` makes this profile again.

        With `fine`, a smooth profile gets enough points that straight lines between them are within about 0.001.
        """
        knots = self._knots.copy()
        if fine and len(knots) == 3:
            near_top = np.maximum(knots[1, 1:], knots[1, :-1]) > -20
            parts = np.where(near_top, np.ceil(np.sqrt(np.abs(np.diff(knots[2]) * np.diff(knots[0])) / 0.008)), 1)
            places = np.append(0, np.cumsum(np.clip(parts, 1, 200)))
            points = np.interp(np.arange(places[-1] + 1), places, knots[0])
            knots = np.array([(x, *cubic.at(self._curve, x)[:2]) for x in points]).T
        return knots[0], knots[1], knots[2] if len(knots) == 3 else None

    def __repr__(self) -> str:
        return f"Profile(mle={self.mle:.4g}, llr={self.llr:.4g})"


def discounted(profile: Profile, design_effect: float) -> Profile:
    """The profile with its log likelihood divided by a design effect: that of so many times fewer events."""
    knots = profile._knots.copy()  # noqa: SLF001
    knots[1:] /= design_effect
    exact, (observed, expected, logits, weights), top = counts_of(profile)
    if exact:
        fewer = observed / design_effect, expected / design_effect, logits, weights / design_effect
        return Profile(knots, profile.mle, fewer, top / design_effect)
    return Profile(knots, profile.mle)


def even_profile(observed: int, mean: float, events: float) -> Profile:
    """The profile of a count with this null `mean`, out of `events` of one chance; infinitely many if it is Poisson."""
    if events == math.inf or mean == 0:
        return Profile.poisson(observed, mean)
    terms = np.array([[math.log(mean / (events - mean))], [events]])
    return Profile._of_counts((float(observed), 0.0, terms[0], terms[1]))  # noqa: SLF001
