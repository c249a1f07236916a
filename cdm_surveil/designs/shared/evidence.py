"""The evidence in which every design ends."""

import math
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ...stats import Profile
from ...stats.sequential.exposed_count import ExposedCount, LookSize
from .arrays import Floats, Mask


class Side(IntEnum):
    """How an analysis counted an event: on risk days, in comparison time, or as neither."""

    RISK, CONTROL, OTHER = range(3)


# Of an event that is not informative, and of one that is, unexposed and exposed.
_SIDES = np.array([Side.OTHER, Side.CONTROL, Side.RISK], dtype=np.int8)


@dataclass(frozen=True)
class Evidence:
    """What the data up to one look say about one outcome.

    `chances` makes the sequential test binomial: each informative event's null chance of being exposed, in order of
    date; or each stratum's, with its events in `repeats`. Without it the test is Poisson. `adjusted` chances were
    fitted. `risk_events` are all events on risk days, informative or not. `reason` says why a flat profile is flat,
    and `for_bias` is what such an outcome can still say about the bias, as a control. `planned_events` refers to the
    expected events wherever the comparison is `against_background`. An `approximate` profile is a normal one, with
    no count to test. `sides` has the `Side` of each event that the design was given.
    """

    profile: Profile
    observed: int
    expected: float
    comparison_events: int
    risk_events: int
    doses: int
    chances: Floats | None = None
    repeats: Floats | None = None
    adjusted: bool = False
    for_bias: Profile | None = None
    against_background: bool = False
    reason: str = "No event could have fallen both inside and outside the risk window."
    approximate: bool = False
    sides: NDArray[np.integer] | None = None

    @classmethod
    def conditional(
        cls, exposed: Mask, chances: Floats, risk_events: int, doses: int, profile: Profile | None = None
    ) -> "Evidence":
        """The evidence from each event's status and null chance, less events that could not have been otherwise."""
        informative = (chances > 1e-12) & (chances < 1 - 1e-12)
        sides = _SIDES[informative * (1 + exposed)]
        chances, observed = chances[informative], int(np.count_nonzero(exposed & informative))
        counts = observed, float(chances.sum()), len(chances) - observed, risk_events, doses
        return cls(
            profile or Profile.conditional(observed, chances),
            *counts,
            chances,
            adjusted=profile is not None,
            sides=sides,
        )

    @cached_property
    def size(self) -> LookSize:
        if self.approximate:
            return LookSize(self.observed + self.comparison_events, self.profile.score(self.profile.mle - 1))
        if self.chances is None:
            return LookSize(math.inf, self.expected)
        variances = self.chances * (1 - self.chances)
        information = variances.sum() if self.repeats is None else variances @ self.repeats
        return LookSize(self.observed + self.comparison_events, float(information))

    @property
    def progress(self) -> float | None:
        """The count that `planned_events` refers to: expected events against a background, else informative events.

        It is None where an empty history expects none, however many there are.
        """
        if not (self.against_background or self.chances is None or self.repeats is not None):
            return self.size.events
        return None if self.expected == 0 and self.profile.informative else self.expected

    def count(self, margin: float) -> ExposedCount | None:
        """The count that is tested against this null rate ratio; None where the data say nothing."""
        if self.approximate or not self.profile.informative:
            return None
        return ExposedCount(self.profile, self.observed, self.size, margin, self.chances, self.repeats, self.adjusted)
