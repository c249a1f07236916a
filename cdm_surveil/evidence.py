"""The evidence at one look: where every design, pool and evaluation ends, and every decision starts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from enum import Enum
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from .stats import Profile
from .stats.kernels import Floats, Ints, Mask
from .stats.likelihood.profile import discounted
from .stats.likelihood.repeats import DesignEffects

# Why a known baseline can give no estimate. Stored results have these words, and a network looks for them.
NO_HISTORY = "The history has no such event, so none is expected. `baseline: estimated` can test such an outcome."


class CountModel(Enum):
    """The kind of evidence: how the count of exposed events is distributed if there is no effect and no bias."""

    POISSON = "It has a known mean."
    BINOMIAL = "Given all the events, each is exposed with a known chance."
    NORMAL = "There is only an estimate with a standard error, and so no count to test."


class NullChances(NamedTuple):
    """Each informative event's chance of being exposed with no effect and no bias, in order of date.

    With `repeats`, each chance is that of a stratum with so many events. Where the chances were `fitted` by an adjusted
    model, the profile is not the count's own likelihood, and the count varies less: by `adjusted_variance`, if known.
    """

    chances: Floats
    repeats: Floats | None = None
    fitted: bool = False
    adjusted_variance: float | None = None

    @property
    def variance(self) -> float:
        """The variance of the count, which is the sum of p (1 - p) where nothing was adjusted for."""
        if self.adjusted_variance is not None:
            return self.adjusted_variance
        variances = self.chances * (1 - self.chances)
        return float(variances.sum() if self.repeats is None else variances @ self.repeats)


@dataclass(frozen=True, kw_only=True)
class OutcomeEvidence:
    """What the data say about one outcome: a row of `Evidence`, which describes these fields.

    `for_bias` is what a control with a flat profile can still say about the bias. `sides` says how a design counted
    each event that it was given; it is for line lists and reviews, and never reaches a decision.
    """

    profile: Profile
    observed: int
    expected: float
    comparison_events: int = 0
    risk_events: int = 0
    null_chances: NullChances | None = None
    reason: str = "No event could have fallen both inside and outside the risk window."
    for_bias: Profile | None = None
    sides: NDArray[np.integer] | None = None
    design_effect: float = 1.0
    total_design_effect: float = 1.0

    def with_repeats(self, effects: DesignEffects) -> Self:
        """The same evidence, given that people's repeat events make its counts vary so many times more."""
        unchanged = effects.of_count == 1 or not self.profile.informative
        profile = self.profile if unchanged else discounted(self.profile, effects.of_count)
        return replace(self, profile=profile, design_effect=effects.of_count, total_design_effect=effects.of_total)

    def information(self, kind: CountModel) -> float:
        """The variance of a count with no effect and no bias; or the precision of a normal estimate."""
        if kind is CountModel.BINOMIAL:
            return self.null_chances.variance if self.null_chances else 0.0
        if kind is CountModel.NORMAL and self.profile.informative:
            return self.profile.score(self.profile.mle - 1)
        return self.expected


class Centring(NamedTuple):
    """How a pool's outcomes and controls differ in their log bias, because they come from different sites."""

    control_offsets: Sequence[Floats]
    """For each set of controls, what is taken from each one's log rate ratio before the bias is fitted."""
    offsets: Floats
    """What is added to that bias for each outcome; shape (outcomes,)."""
    extra_variances: Floats
    """What is added to its variance; shape (outcomes,)."""


@dataclass(frozen=True, kw_only=True)
class Controls:
    """What the negative controls say about each outcome's bias.

    A database has one set of controls. A network has a set for each group of sites, since an outcome that only some
    sites have must be judged against controls from those same sites.
    """

    sets: Sequence[Sequence[Profile]]
    """Each set has a profile for every control, flat where it says nothing. The first is the analysis's own."""
    set_of: Ints
    """The set that each outcome is judged against; shape (outcomes,)."""
    place_of: Ints
    """Each control's own place in its set, which is left out for it; -1 for another outcome. Shape (outcomes,)."""
    centring: Centring | None = None
    """Only a pool has one. The profiles in `sets` are not centred."""

    @classmethod
    def last_of(cls, outcomes: int, profiles: Sequence[Profile]) -> Self:
        """One set, of the controls that come last among so many outcomes."""
        places = np.arange(outcomes) - (outcomes - len(profiles))
        return cls(sets=[profiles], set_of=np.zeros(outcomes, dtype=np.int64), place_of=np.maximum(places, -1))

    def select(self, outcomes: Ints) -> Self:
        """The same controls, for these outcomes alone."""
        centring = self.centring
        if centring is not None:
            centring = centring._replace(
                offsets=centring.offsets[outcomes], extra_variances=centring.extra_variances[outcomes]
            )
        return replace(self, set_of=self.set_of[outcomes], place_of=self.place_of[outcomes], centring=centring)


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """What the data up to one look say about all the outcomes of one exposure, in one analysis.

    This is the narrow waist. Six designs, a network's pool and an evaluation's altered controls all end here, and
    `decide_look` starts here. So a new design gets every rule without knowing of them, and a new rule is written once.
    Nothing after this point asks which design made the evidence: it reads `kind`.

    The outcomes are held together because they are decided together, as the controls among them calibrate the rest.
    Every array and sequence has one entry for each outcome.
    """

    kind: CountModel
    cutoff: date
    elapsed: float
    """The time that the data cover: as a share of the study period, or under open spending in horizons."""
    observed: Ints
    """Informative events on risk days."""
    expected: Floats
    """What `observed` would be on average with no effect and no bias."""
    comparison_events: Ints
    """Informative events in comparison time, or in the background."""
    risk_events: Ints
    """All events on risk days, informative or not."""
    information: Floats
    """The variance of `observed` with no effect and no bias, were the events independent: the size of the look."""
    profiles: Sequence[Profile]
    """The likelihood of the log rate ratio, which is flat where the data say nothing."""
    reasons: Sequence[str]
    """Why a flat profile is flat."""
    null_chances: Sequence[NullChances | None]
    """Those of a binomial count; None where its events all have one chance, which the profile then gives."""
    controls: Controls
    doses: int = 0
    """Counted doses so far; 0 where they are not known."""
    against_background: bool = False
    """Whether the comparison is with a background rate, so that `planned_events` means expected events."""
    withdrawn: Floats | float = 0.0
    """In a network, the share of the last look's information that came from sites which are now left out."""
    design_effect: Floats | float = 1.0
    """How many times more a count varies because people have repeat events. Its profile is already divided by that."""
    total_design_effect: Floats | float = 1.0
    """The same for the total of `events`, on which a binomial count is conditioned. Only excess events need it."""

    @classmethod
    def of(
        cls,
        outcomes: Sequence[OutcomeEvidence],
        *,
        kind: CountModel,
        cutoff: date,
        elapsed: float,
        controls: Controls,
        doses: int = 0,
        against_background: bool = False,
    ) -> Self:
        """The evidence with these rows."""
        return cls(
            kind=kind,
            cutoff=cutoff,
            elapsed=elapsed,
            observed=np.array([row.observed for row in outcomes], dtype=np.int64),
            expected=np.array([row.expected for row in outcomes], dtype=np.float64),
            comparison_events=np.array([row.comparison_events for row in outcomes], dtype=np.int64),
            risk_events=np.array([row.risk_events for row in outcomes], dtype=np.int64),
            information=np.array([row.information(kind) for row in outcomes], dtype=np.float64),
            profiles=[row.profile for row in outcomes],
            reasons=[row.reason for row in outcomes],
            null_chances=[row.null_chances for row in outcomes],
            controls=controls,
            doses=doses,
            against_background=against_background,
            design_effect=np.array([row.design_effect for row in outcomes], dtype=np.float64),
            total_design_effect=np.array([row.total_design_effect for row in outcomes], dtype=np.float64),
        )

    def __len__(self) -> int:
        return len(self.observed)

    def select(self, outcomes: Sequence[int]) -> Self:
        """The evidence on these outcomes alone, which are still judged against all the controls."""
        chosen = np.array(outcomes, dtype=np.int64)
        return replace(
            self,
            observed=self.observed[chosen],
            expected=self.expected[chosen],
            comparison_events=self.comparison_events[chosen],
            risk_events=self.risk_events[chosen],
            information=self.information[chosen],
            profiles=[self.profiles[outcome] for outcome in outcomes],
            reasons=[self.reasons[outcome] for outcome in outcomes],
            null_chances=[self.null_chances[outcome] for outcome in outcomes],
            controls=self.controls.select(chosen),
            withdrawn=np.broadcast_to(self.withdrawn, len(self))[chosen],
            design_effect=self.design_effects[chosen],
            total_design_effect=self.total_design_effects[chosen],
        )

    @cached_property
    def informative(self) -> Mask:
        """Whether the data say anything about each outcome's effect."""
        return np.array([profile.informative for profile in self.profiles], dtype=bool)

    @property
    def design_effects(self) -> Floats:
        return np.broadcast_to(self.design_effect, len(self))

    @property
    def total_design_effects(self) -> Floats:
        return np.broadcast_to(self.total_design_effect, len(self))

    @property
    def is_control(self) -> Mask:
        return self.controls.place_of >= 0

    @property
    def events(self) -> Floats:
        """The informative events that a binomial count is out of. A Poisson count has no such limit."""
        if self.kind is CountModel.POISSON:
            return np.full(len(self), math.inf)
        return (self.observed + self.comparison_events).astype(np.float64)

    @property
    def progress(self) -> Floats:
        """The count that `planned_events` refers to: expected events against a background, else informative events.

        It is NaN where an empty history expects none, however many there are.
        """
        if self.kind is CountModel.BINOMIAL and not self.against_background:
            return self.events
        return np.where((self.expected == 0) & self.informative, math.nan, self.expected)
