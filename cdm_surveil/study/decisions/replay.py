"""The sequential tests again, on stored controls that are given a known effect.

A shifted control keeps its events and is tested against a lower null (Bu et al. 2024). A real effect adds events, and
with them evidence. Stored results hold no event's own null chance, so a look's events all get their mean chance here.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property

import numpy as np
from scipy.special import pdtr, pdtrik

from ...designs.shared.arrays import Floats, Ints, Mask
from ...protocol import Protocol
from ...protocol.periods import share_by
from ...results.records import Estimate
from ...stats import Profile
from ...stats.bias.bayes import bias_table
from ...stats.sequential.exposed_count import EvenLikelihood, ExposedCount
from .calibration import Calibration
from .sequential import FlatTest, PastLook, SpendingTest, alpha_by


@dataclass(frozen=True)
class StoredLook:
    """One control at one look. `events` is infinite for a Poisson count; `profile` is flat without an estimate."""

    row: Estimate
    profile: Profile
    events: float
    calibration: Calibration

    @property
    def observed(self) -> int:
        return self.row.observed or 0

    @property
    def held(self) -> bool:
        """Whether the study had this control at this look. An amendment can add or drop one."""
        return self.row.status != "absent"

    def mean(self, beta: float = 0.0) -> float:
        """The mean of the exposed count at this log rate ratio."""
        return max(self.observed - self.profile.score(beta), 0.0) if self.profile.informative else 0.0

    def mean_with_bias(self) -> float:
        """That mean at the control's own bias, which its data and the other controls estimate together."""
        if self.calibration.predictive is None:
            return self.mean()
        table = bias_table(self.calibration.predictive)
        weights = np.log(table.masses) + self.profile.log_likelihood(table.points)
        return self.mean(float(np.average(table.points, weights=np.exp(weights - weights.max()))))


Control = Sequence[StoredLook]


def _poisson_quantiles(chances: Floats, means: Floats) -> Ints:
    """The least count whose cumulative chance is at least each of these. scipy.stats is slow to import."""
    above = np.where(means > 0, np.ceil(pdtrik(chances, means)), 0)
    below = np.maximum(above - 1, 0)
    return np.where(pdtr(below, means) >= chances, below, above).astype(np.int64)


def _arrived(means: Floats, held: Mask) -> Floats:
    """The share of the exposed events that has arrived by each look, from the controls' means (controls, looks).

    Each look's growth is that of the controls which both it and the look before have.
    """
    both = held[:, :-1] & held[:, 1:]
    before, after = (means[:, :-1] * both).sum(axis=0), (means[:, 1:] * both).sum(axis=0)
    backwards = np.append(means[:, -1].any(), (before / np.where(after > 0, after, np.inf))[::-1])
    return np.minimum.accumulate(np.cumprod(backwards))[::-1]


def _count(likelihood: EvenLikelihood, margin: float) -> ExposedCount | None:
    return ExposedCount(likelihood, likelihood.observed, likelihood.size, margin) if likelihood.mean else None


class Replay:
    """All the controls of one analysis, each with every look."""

    def __init__(
        self, controls: Sequence[Control], protocol: Protocol, margin: float, against_history: bool, data_end: date
    ) -> None:
        self._controls, self._protocol, self._margin = controls, protocol, margin
        self._against_history = against_history
        cutoffs = {look.row.cutoff for control in controls for look in control}
        self._elapsed = {cutoff: share_by(protocol.period, min(cutoff, data_end)) for cutoff in cutoffs}
        self._means = np.array([[look.mean() for look in control] for control in controls])
        events = np.array(
            [[look.events * (look.mean() > 0 or look.events == math.inf) for look in c] for c in controls]
        )
        # The controls together say when exposed events arrive, and the chance for a control that has none yet.
        self._arrived = _arrived(self._means, np.array([[look.held for look in control] for control in controls]))
        self._chances = self._means.sum(axis=0) / np.maximum(events.sum(axis=0), 1)
        self._series: dict[float, list[list[EvenLikelihood]]] = {}

    @cached_property
    def _final_means(self) -> Floats:
        """Each control's mean at the last look. That of one which was dropped grows on as the others' do."""
        last = [max(k for k, look in enumerate(control) if look.held) for control in self._controls]
        means = np.array([control[k].mean_with_bias() for control, k in zip(self._controls, last, strict=True)])
        return np.asarray(means / np.where(self._arrived[last] > 0, self._arrived[last], 1.0))

    def _added(self, rr: float) -> Ints:
        """The events that a real effect has added to each control by each look; shape (controls, looks)."""
        rng, size = np.random.default_rng(self._protocol.seed), len(self._controls)
        # Evenly spread quantiles keep the noise of so few draws down.
        totals = _poisson_quantiles((rng.permutation(size) + 0.5) / size, (rr - 1) * self._final_means)
        shares = np.diff(self._arrived, prepend=0) if self._arrived[-1] else np.eye(len(self._arrived))[-1]
        return np.asarray(rng.multinomial(totals, shares).cumsum(axis=1))

    def _likelihoods(self, control: Control, means: Floats, added: Ints) -> Iterator[EvenLikelihood]:
        for look, mean, usual, extra in zip(control, means.tolist(), self._chances, added.tolist(), strict=True):
            # Where a control is absent so are its comparison events, and added ones alone would look like an effect.
            gained = extra if look.held else 0
            observed, events = look.observed + gained, float(look.events + gained)
            chance = min(max(mean / look.events if mean > 0 else float(usual), 1e-9), 1 - 1e-9)
            yield EvenLikelihood(observed, mean if events == math.inf else events * chance, events)

    def _with_effect(self, rr: float) -> list[list[EvenLikelihood]]:
        """Each control's likelihood at each look, with the events that a real rate ratio adds."""
        if rr not in self._series:
            added = self._added(rr) if rr != 1 else np.zeros(self._means.shape, dtype=np.int64)
            self._series[rr] = [
                list(self._likelihoods(*own)) for own in zip(self._controls, self._means, added, strict=True)
            ]
        return self._series[rr]

    def _progress(self, likelihood: EvenLikelihood) -> float | None:
        """As `Evidence.progress` has it."""
        observed, mean, events = likelihood
        if not self._against_history:
            return events
        if events == math.inf or not mean:
            return mean
        return (events - observed) * mean / (events - mean) or None

    def _alerts(self, control: Control, series: list[EvenLikelihood], margin: float) -> Iterator[bool]:
        past: list[PastLook] = []
        testing = self._protocol.testing
        for look, likelihood in zip(control, series, strict=True):
            cutoff, bias = look.row.cutoff, look.calibration.predictive
            alpha = alpha_by(testing, self._elapsed[cutoff], self._progress(likelihood), testing.planned_events)
            test = SpendingTest(_count(likelihood, margin), past, self._protocol, cutoff, alpha)
            yield test.alert(bias).crossed
            past.append(test.as_past(bias is not None))

    def _signals(self, control: Control, series: list[EvenLikelihood], margin: float) -> Iterator[bool]:
        testing = self._protocol.testing
        test = FlatTest([_count(likelihood, margin) for likelihood in series], testing)
        for number, look in enumerate(control):
            bias = look.calibration.for_boundary(testing)
            yield bias is not None and test.crosses(number, bias)

    def crossings(self, rule: str, rr: float, real: bool) -> Mask:
        """The first look at which the `alert` or the flat `calibrated_maxsprt` crosses; shape (controls, looks)."""
        crossed = np.zeros(self._means.shape, dtype=bool)
        test = self._alerts if rule == "alert" else self._signals
        for i, (control, series) in enumerate(zip(self._controls, self._with_effect(rr if real else 1.0), strict=True)):
            decided = enumerate(test(control, series, self._margin / (1 if real else rr)))
            if (first := next((look for look, crosses in decided if crosses), None)) is not None:
                crossed[i, first] = True
        return crossed
