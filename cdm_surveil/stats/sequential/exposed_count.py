"""The count of exposed events and its null distribution: what every sequential test is decided on.

A Poisson count has a known mean. A binomial one is a sum over events, each exposed with its own null chance.

Two kinds of count are neither, and are tested through a stand-in that has their mean and variance. Repeat events make a
count vary more, so it is divided by its design effect. Adjustment makes it vary less, as if some of its events were
sure to be exposed, so those are taken off.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtri

from ..bias.bayes import Bias, PredictiveBias, bias_table
from ..bias.distribution import Table, rescaled
from ..kernels import Floats
from ..likelihood import count_model
from ..likelihood.profile import Profile
from .schedule import Schedule

# The exact recursion grows with the square of the events' number. With more than this, the count is translated, or
# else they all get the mean chance, which can only widen its tails (Hoeffding 1956).
MOST_OWN_CHANCES = 300
_Z_POWER = float(ndtri(0.8))
_SURE = 1e-12
# A translated binomial stands in where a count's variance is at least this, and under this share of the exact test's.
# With less, the exact test is kept: it is then the safe side of an approximation that no longer holds.
_LEAST_VARIANCE = 3.0
_WORTH_TRANSLATING = 0.9
# The log rate ratio, on each side of 0, at which a count's mean is read for its variance and skewness.
STEP = 0.25
_CHANCE_LIMITS = (0.02, 0.9)
# A translated count has few events to lose. Under a large downward bias, its mean stops at this share of the null's.
_LEAST_SHARE_OF_MEAN = 0.25


class LookSize(NamedTuple):
    """How much a look held: its informative events (infinite if Poisson), and the null variance of its count."""

    events: float
    information: float

    def scaled(self, share: float) -> "LookSize":
        """The size of this share of the look's data."""
        events = self.events if self.events == math.inf else round(share * self.events)
        return LookSize(events, share * self.information)


class _Translated(NamedTuple):
    """A count as an `offset` plus a binomial count of so many `events`, with this `variance`."""

    offset: int
    events: int
    variance: float


def variance_and_chance(rise: float, fall: float) -> tuple[float, float]:
    """Those of the binomial whose mean has this rise and fall at log rate ratios of h and -h, where h is `STEP`.

    A binomial of variance v and chance p rises by v (c - 1) / (1 - p + p c) and falls by v (c - 1) / (c - p c + p),
    where c = exp(h). These are solved for v and p, so the skewness is matched too.
    """
    ratio = math.exp(STEP)
    variance = (ratio + 1) / (ratio - 1) * rise * fall / (rise + fall)
    chance = float(np.clip(variance / rise - 1 / (ratio - 1), *_CHANCE_LIMITS))
    return variance, chance


def _translated(below: float, mean: float, above: float) -> _Translated | None:
    """The translated binomial (Peköz et al. 2009) of a count with these means at log rate ratios of -h, 0 and h.

    Rounding only adds to the variance.
    """
    rise = above - mean
    fall = mean - below
    if min(rise, fall) <= 0:
        return None
    variance, chance = variance_and_chance(rise, fall)
    if variance < _LEAST_VARIANCE:
        return None
    offset = math.floor(mean - variance / (1 - chance))
    rest = mean - offset
    events = math.ceil(rest / chance)
    return _Translated(offset=offset, events=events, variance=rest * (1 - rest / events))


class ExposedCount:
    """The exposed events at one look, against a null rate ratio of `margin`.

    `chances` are the events' null chances of being exposed at a rate ratio of 1, in order of date; None where
    the count is Poisson or they are all the same. `repeats` gives the events that share each chance, where they have no
    order. `adjusted` says that the chances were fitted, so that the profile is not the count's own likelihood. The
    profile has been divided by the `design_effect`, and the `size` has not.

    A schedule, and so a boundary, counts the stand-in. `stand_in` and `threshold` go between it and the events.
    """

    def __init__(
        self,
        profile: Profile,
        observed: int,
        size: LookSize,
        margin: float = 1.0,
        chances: Floats | None = None,
        repeats: Floats | None = None,
        adjusted: bool = False,
        design_effect: float = 1.0,
    ) -> None:
        self.observed = observed
        self.size = size
        self._profile = profile
        self._margin = margin
        self._design_effect = design_effect
        self._offset = 0
        self._events = size.events
        self._chances: Floats | None = None
        self._means: dict[float, float] = {}
        self._exact = chances is None or (size.events <= MOST_OWN_CHANCES and not adjusted)
        if chances is not None and size.events <= MOST_OWN_CHANCES:
            self._chances = chances if repeats is None else _interleaved(chances, repeats)
        if design_effect > 1 and size.events < math.inf:
            self._thin()
        if not self._exact:
            self._translate()

    def _thin(self) -> None:
        """Keep as many events as would be independent, evenly spread over the dates."""
        kept = math.ceil(self.size.events / self._design_effect)
        self._events = kept
        self._exact = False
        if self._chances is not None:
            self._chances = self._chances[((np.arange(kept) + 0.5) * len(self._chances) / kept).astype(np.int64)]

    def _translate(self) -> None:
        """Take the profile's own variance, where the events' chances give much more."""
        variance = count_model.at(self._likelihood(), 0.0)[2]
        if variance < _LEAST_VARIANCE:
            return
        translated = _translated(*map(self._whole_mean, (-STEP, 0.0, STEP)))
        if translated and translated.variance < _WORTH_TRANSLATING * variance:
            self._offset = translated.offset
            self._events = translated.events
            self._chances = None

    def stand_in(self, events: int) -> int:
        """The stand-in's value at so many exposed events. Their half-units agree, as a correction for continuity."""
        return max(math.floor((events - 0.5) / self._design_effect + 0.5) - self._offset, 0)

    def threshold(self, stand_in: int | None, min_events: int) -> int | None:
        """The fewest exposed events, from `min_events`, at which the stand-in has this value; None if none will do."""
        if stand_in is None:
            return None
        events = max(math.ceil((stand_in + self._offset - 0.5) * self._design_effect + 0.5), min_events)
        return events if events <= self.size.events else None

    def _whole_mean(self, beta: float) -> float:
        """The mean of the count over its design effect, where the log rate ratio exceeds the margin's by beta."""
        if beta not in self._means:
            self._means[beta] = self.observed / self._design_effect - self._profile.score(math.log(self._margin) + beta)
        return self._means[beta]

    def _mean(self, beta: float) -> float:
        """The mean of the stand-in where the log rate ratio exceeds the margin's by beta."""
        if self._events == math.inf:
            return self.size.information * self._margin * math.exp(beta) / self._design_effect
        least = _SURE * self._events
        if self._offset > 0:
            least = _LEAST_SHARE_OF_MEAN * (self._whole_mean(0.0) - self._offset)
        return min(max(self._whole_mean(beta) - self._offset, least), (1 - _SURE) * self._events)

    def _likelihood(self) -> count_model.Counts:
        if self._events == math.inf:
            return 0.0, self._mean(0.0), np.zeros(0), np.zeros(0)
        if self._chances is None:
            return 0.0, 0.0, logit([self._mean(0.0) / self._events]), np.array([float(self._events)])
        logits, weights = logit(self._chances), np.ones(len(self._chances))
        shift = math.log(self._margin)
        if not self._exact:
            shift = count_model.where_score_is((self._mean(0.0), 0.0, logits, weights), 0.0)
        return 0.0, 0.0, logits + shift, weights

    @cached_property
    def _null(self) -> count_model.Counts:
        """The stand-in's likelihood, with beta measured from the margin."""
        return self._likelihood()

    def _null_chances(self) -> Floats:
        return np.asarray(np.minimum(np.maximum(expit(self._null[2]), _SURE), 1 - _SURE))

    def _log_rr_of(self, mean: float) -> float:
        """The log rate ratio at which the test's count has this mean."""
        if self._chances is None and 0 < mean < self._events:
            null, events = self._mean(0.0), self._events
            return math.log(mean / null) + math.log1p(-null / events) - math.log1p(-mean / events)
        return count_model.where_score_is((float(mean), *self._null[1:]), 0.0)

    @cached_property
    def llr(self) -> float:
        """The profile's one-sided LLR against the margin."""
        return self._profile.llr_above(math.log(self._margin))

    def llr_of(self, events: int) -> float:
        """The one-sided LLR that so many exposed events would have."""
        count = max(events / self._design_effect - self._offset, 0.0)
        counts = (count, *self._null[1:])
        at_null, score, _ = count_model.at(counts, 0.0)
        if score <= 1e-12 * count:
            return 0.0
        # With every event exposed, the likelihood rises to its limit.
        best = 60.0 if count >= self._events else self._log_rr_of(count)
        return count_model.at(counts, best)[0] - at_null

    def schedule(self, earlier: Sequence[LookSize]) -> Schedule:
        """The `earlier` looks and then this one, under the null chances as they now are.

        An earlier look is given the first events, no more than it had and no more than carry its information. The
        second limit matters where events are known before their chances are, as a history's are: by their number
        alone, every look would seem to repeat the one before and cost no alpha.
        """
        events, information = np.array([*zip(*earlier, self.size, strict=True)], dtype=np.float64)
        if self._events == math.inf:
            sizes = information * self._margin / self._design_effect
        else:
            shares = information / self.size.information
            if self._chances is None:
                carrying = np.round(self._events * shares)
            else:
                variances = self._chances * (1 - self._chances)
                carrying = np.searchsorted(np.cumsum(variances) - variances / 2, shares * variances.sum(), "right")
            sizes = np.minimum(np.round(events * (self._events / self.size.events)), carrying)
            sizes[-1] = self._events
        # A refresh, or a later dose, can take events away.
        sizes = np.minimum.accumulate(sizes[::-1])[::-1]
        if self._events == math.inf:
            return Schedule.poisson(_increments(sizes))
        chances = self._null_chances()
        if self._chances is None:
            return Schedule.binomial(_increments(sizes), 1 / chances - 1)
        return Schedule.of_events(chances, sizes.astype(np.int64))

    @property
    def as_look(self) -> Floats:
        """This look as a row of a Schedule's `looks`."""
        return np.array([self._mean(0.0), self._events, math.inf])

    def _tilt(self, bias: Table) -> tuple[float, float]:
        """The line, as (intercept, slope), that takes a bias to the log rate ratio of the test's count.

        A bias moves an adjusted count, or one of unequal chances, less than it moves the test's. The two means are
        made equal at the bias's centre and in its upper tail, where boundaries lie.
        """
        if self._exact:
            return 0.0, 1.0
        low, high = bias.centre, bias.centre + max(2 * bias.scale, 0.01)
        at_low, at_high = self._log_rr_of(self._mean(low)), self._log_rr_of(self._mean(high))
        slope = max((at_high - at_low) / (high - low), 1e-3)
        return at_low - slope * low, slope

    def null_table(self, bias: Bias | None) -> Table:
        """The distribution of the log rate ratio of the test's count, with this bias and no effect."""
        table = bias_table(bias)
        return table if self._exact or bias is None else rescaled(table, *self._tilt(table))

    def is_likelier_than(self, chance: float, bias: PredictiveBias | None) -> bool:
        """Whether so high a count has more than this chance at this look alone, with this bias and no effect."""
        observed = min(self.stand_in(self.observed), self._events)
        if observed == 0:
            return chance < 1
        # A whole mean is the median too. So the count is reached at least half the time under any bias from that which
        # makes it the mean, and most counts need no more work.
        intercept, slope = self._tilt(bias_table(bias))
        centring = (self._log_rr_of(observed) - intercept) / slope
        if (bias.probability_above(centring) if bias else centring <= 0) > 2 * chance + 0.01:
            return True
        if self._chances is None:
            alone = Schedule(self.as_look[None])
        else:
            alone = Schedule.of_events(self._null_chances(), np.array([len(self._chances)]))
        return 1 - float(alone.masses(0, self.null_table(bias), int(observed)).sum()) > chance

    def detectable_rr(self, threshold: int | None, bias: Bias | None) -> float:
        """The true rate ratio at which the count reaches `threshold` with chance 0.8, by a normal approximation."""
        if threshold is None or threshold > self.size.events:
            return math.inf
        log_rr = self._log_rr_of(min(max(self.stand_in(threshold), 1), self._events) - 0.5)
        variance = 1 / count_model.at(self._null, log_rr)[2]
        intercept, slope = self._tilt(bias_table(bias))
        mean, sd = (bias.mean, bias.sd) if bias else (0.0, 0.0)
        needed = (log_rr - intercept) / slope - mean + _Z_POWER * math.sqrt(variance / slope**2 + sd**2)
        return self._margin * math.exp(min(needed, 700))


def _increments(sizes: Floats) -> Floats:
    added = sizes.copy()
    added[1:] -= sizes[:-1]
    return added


def _interleaved(chances: Floats, repeats: Floats) -> Floats:
    """One chance for each event, in an order in which any first part has its share of each."""
    counts = repeats.astype(np.int64)
    if len(counts) == 1:
        return chances.repeat(counts)
    rank = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.repeat(chances, counts)[np.argsort((rank + 0.5) / np.repeat(counts, counts), kind="stable")]
