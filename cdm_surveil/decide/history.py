"""What the earlier looks leave for the next one."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ..stats.kernels import Floats, Ints, Mask


class Looks(NamedTuple):
    """Looks as later tests need to know them, in arrays of shape (looks, outcomes).

    `events` and `information` are a look's size. `alpha` and `alert_alpha` could have been spent by then, by a signal
    and by the alert. A look that was `tested` could raise an alert only if it was also `calibrated`, which includes
    one that declared no bias. In a network, a share of the information of the look before may have been `withdrawn`.

    A row of zeros is no look at all, so an outcome that joined the study late has those at the start.
    """

    events: Floats
    information: Floats
    alpha: Floats
    alert_alpha: Floats
    tested: Mask
    calibrated: Mask
    withdrawn: Floats

    @classmethod
    def empty(cls, looks: int, outcomes: int) -> Self:
        """So many rows of zeros."""
        shape = looks, outcomes
        return cls(
            events=np.zeros(shape),
            information=np.zeros(shape),
            alpha=np.zeros(shape),
            alert_alpha=np.zeros(shape),
            tested=np.zeros(shape, dtype=bool),
            calibrated=np.zeros(shape, dtype=bool),
            withdrawn=np.zeros(shape),
        )

    def followed_by(self, look: "Looks") -> "Looks":
        """These looks and one more, whose arrays have the shape (outcomes,)."""
        return Looks._make(np.vstack(pair) for pair in zip(self, look, strict=True))


class Crossed(NamedTuple):
    """The outcomes for which each rule has crossed so far. The names are those of the results' columns."""

    alert: Mask
    would_alert: Mask
    signal: Mask
    calibrated_signal: Mask
    bayes_signal: Mask


@dataclass(frozen=True, kw_only=True)
class History:
    """All that a decision needs of the past.

    It holds no past count or boundary, only sizes and allowances: each look computes the whole boundary afresh, under
    the bias and null chances as they now are. So it can be rebuilt from a ledger's rows, and a live look decides just
    as the same look does in hindsight.
    """

    looks: Looks
    """At least one row, so that there is always a last look."""
    crossed: Crossed
    observed: Ints
    """The counts at the last look, only to notice one that falls."""
    classical: Mask
    """Whether the alert's test allowed for no bias: where it crossed, or else at the last look."""

    @classmethod
    def start(cls, outcomes: int) -> Self:
        """The history before the first look."""
        return cls(
            looks=Looks.empty(1, outcomes),
            crossed=Crossed._make(np.zeros(outcomes, dtype=bool) for _ in Crossed._fields),
            observed=np.zeros(outcomes, dtype=np.int64),
            classical=np.zeros(outcomes, dtype=bool),
        )


class Flags(NamedTuple):
    """A rule's column: where it is `raised`, and where it is `known` at all. A flag, once raised, stands for good."""

    raised: Mask
    known: Mask

    @classmethod
    def after(cls, before: Mask, *, crosses: Mask, applies: Mask) -> Self:
        """The flags after a look at which the rule `applies` to some outcomes, and `crosses` for some."""
        return cls(raised=before | (crosses & applies), known=before | applies)
