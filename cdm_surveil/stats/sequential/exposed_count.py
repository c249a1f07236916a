"""The count of exposed events and its null distribution: what every sequential test is decided on.

A Poisson count has a known mean. A binomial one is a sum over events, each exposed with its own null chance.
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

# With more events than this, they all get the mean chance. That can only widen the count's tails (Hoeffding 1956),
# and the exact recursion grows with the square of their number.
MOST_OWN_CHANCES = 300
_Z_POWER = float(ndtri(0.8))
_SURE = 1e-12


class LookSize(NamedTuple):
    """How much a look held: its informative events (infinite if Poisson), and the null variance of its count."""

    events: float
    information: float

    def scaled(self, share: float) -> "LookSize":
        """The size of this share of the look's data."""
        events = self.events if self.events == math.inf else round(share * self.events)
        return LookSize(events, share * self.information)


class ExposedCount:
    """The exposed events at one look, against a null rate ratio of `margin`.

    `chances` are the events' null chances of being exposed at a rate ratio of 1, in order of date; None where
    the count is Poisson or they are all the same. `repeats` gives the events that share each chance, where they have no
    order. `adjusted` says that the chances were fitted, so that the profile is not the count's own likelihood.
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
    ) -> None:
        self.observed, self.size = observed, size
        self._profile, self._margin = profile, margin
        self._chances: Floats | None = None
        self._means: dict[float, float] = {}
        self._exact = chances is None or (size.events <= MOST_OWN_CHANCES and not adjusted)
        if chances is not None and size.events <= MOST_OWN_CHANCES:
            self._chances = chances if repeats is None else _interleaved(chances, repeats)

    def _mean(self, beta: float) -> float:
        """The mean of the count where the log rate ratio exceeds the margin's by beta."""
        if self.size.events == math.inf:
            return self.size.information * self._margin * math.exp(beta)
        if beta not in self._means:
            mean = self.observed - self._profile.score(math.log(self._margin) + beta)
            self._means[beta] = min(max(mean, _SURE * self.size.events), (1 - _SURE) * self.size.events)
        return self._means[beta]

    @cached_property
    def _null(self) -> count_model.Counts:
        """The count's likelihood as the test has it, with beta measured from the margin."""
        if self.size.events == math.inf:
            return 0.0, self._mean(0.0), np.zeros(0), np.zeros(0)
        if self._chances is None:
            return 0.0, 0.0, logit([self._mean(0.0) / self.size.events]), np.array([float(self.size.events)])
        logits, weights = logit(self._chances), np.ones(len(self._chances))
        shift = math.log(self._margin)
        if not self._exact:
            shift = count_model.where_score_is((self._mean(0.0), 0.0, logits, weights), 0.0)
        return 0.0, 0.0, logits + shift, weights

    def _null_chances(self) -> Floats:
        return np.asarray(np.minimum(np.maximum(expit(self._null[2]), _SURE), 1 - _SURE))

    def _log_rr_of(self, mean: float) -> float:
        """The log rate ratio at which the test's count has this mean."""
        if self._chances is None and 0 < mean < self.size.events:
            null, events = self._mean(0.0), self.size.events
            return math.log(mean / null) + math.log1p(-null / events) - math.log1p(-mean / events)
        return count_model.where_score_is((float(mean), *self._null[1:]), 0.0)

    @cached_property
    def llr(self) -> float:
        """The profile's one-sided LLR against the margin."""
        return self._profile.llr_above(math.log(self._margin))

    def llr_of(self, count: int) -> float:
        """The one-sided LLR that this count would have."""
        counts = (float(count), *self._null[1:])
        at_null, score, _ = count_model.at(counts, 0.0)
        if score <= 1e-12 * count:
            return 0.0
        # With every event exposed, the likelihood rises to its limit.
        best = 60.0 if count >= self.size.events else self._log_rr_of(count)
        return count_model.at(counts, best)[0] - at_null

    def schedule(self, earlier: Sequence[LookSize]) -> Schedule:
        """The `earlier` looks and then this one, under the null chances as they now are.

        An earlier look is given the first events, no more than it had and no more than carry its information. The
        second limit matters where events are known before their chances are, as a history's are: by their number
        alone, every look would seem to repeat the one before and cost no alpha.
        """
        events, information = np.array([*zip(*earlier, self.size, strict=True)], dtype=np.float64)
        if self.size.events == math.inf:
            sizes = information * self._margin
        elif self._chances is None:
            sizes = np.minimum(events, np.round(self.size.events * information / self.size.information))
        else:
            variances = self._chances * (1 - self._chances)
            sizes = np.minimum(events, np.searchsorted(np.cumsum(variances) - variances / 2, information, "right"))
            sizes[-1] = self.size.events
        # A refresh, or a later dose, can take events away.
        sizes = np.minimum.accumulate(sizes[::-1])[::-1]
        if self.size.events == math.inf:
            return Schedule.poisson(_increments(sizes))
        chances = self._null_chances()
        if self._chances is None:
            return Schedule.binomial(_increments(sizes), 1 / chances - 1)
        return Schedule.of_events(chances, sizes.astype(np.int64))

    @property
    def as_look(self) -> Floats:
        """This look as a row of a Schedule's `looks`."""
        return np.array([self._mean(0.0), self.size.events, math.inf])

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

    def is_likelier_than(self, chance: float, bias: PredictiveBias) -> bool:
        """Whether so high a count has more than this chance at this look alone, with this bias and no effect."""
        if self.observed == 0:
            return chance < 1
        # A whole mean is the median too. So the count is reached at least half the time under any bias from that which
        # makes it the mean, and most counts need no more work.
        intercept, slope = self._tilt(bias_table(bias))
        if bias.probability_above((self._log_rr_of(self.observed) - intercept) / slope) > 2 * chance + 0.01:
            return True
        if self._chances is None:
            alone = Schedule(self.as_look[None])
        else:
            alone = Schedule.of_events(self._null_chances(), np.array([len(self._chances)]))
        return 1 - float(alone.masses(0, self.null_table(bias), self.observed).sum()) > chance

    def detectable_rr(self, threshold: int | None, bias: Bias) -> float:
        """The true rate ratio at which the count reaches `threshold` with chance 0.8, by a normal approximation."""
        if threshold is None or threshold > self.size.events:
            return math.inf
        log_rr = self._log_rr_of(threshold - 0.5)
        variance = 1 / count_model.at(self._null, log_rr)[2]
        intercept, slope = self._tilt(bias_table(bias))
        needed = (log_rr - intercept) / slope - bias.mean + _Z_POWER * math.sqrt(variance / slope**2 + bias.sd**2)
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
