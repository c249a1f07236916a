"""What a design is given, and what it gives back."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..protocol import Protocol
from ..protocol.analyses import Span, Subgroup
from ..protocol.periods import day_number
from ..stats import Profile

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
SEXES = ("unknown", "female", "male")


@dataclass(frozen=True)
class Data:
    """The frames for one exposure, as the queries in `sql/` return them. Outcomes are numbered as in the protocol.

    `cutoffs` are day numbers. `recorded` is the share of each study day's events that the data hold, up to the last
    cutoff.
    """

    protocol: Protocol
    exposure: int
    cutoffs: list[int]
    recorded: Floats
    person_time: dict[Span, pl.DataFrame]
    cases: pl.DataFrame
    members: pl.DataFrame
    concept_names: dict[int, str]

    @property
    def start(self) -> int:
        return day_number(self.protocol.period.start)

    @property
    def ends(self) -> list[int]:
        """The cutoffs in days from the study's start."""
        return [cutoff - self.start for cutoff in self.cutoffs]

    @property
    def outcomes(self) -> range:
        return range(len(self.protocol.all_outcomes))


@dataclass(frozen=True)
class Evidence:
    """What the data up to one look say about one outcome.

    `chances` makes the sequential test binomial: each informative event's null chance of being exposed, in order of
    date. Without it the test is Poisson, and conditional if `historical` gives the events behind `expected`.
    `risk_events` are all events on risk days, informative or not. `reason` says why a flat profile is flat.
    """

    profile: Profile
    observed: int
    expected: float
    comparison_events: int
    risk_events: int
    doses: int
    chances: Floats | None = None
    historical: float | None = None
    reason: str = "No event could have fallen both inside and outside the risk window."

    @classmethod
    def conditional(
        cls, exposed: Mask, chances: Floats, risk_events: int, doses: int, profile: Profile | None = None
    ) -> "Evidence":
        """From each event's status and null chance. Events that could not have been otherwise are left out."""
        informative = (chances > 1e-12) & (chances < 1 - 1e-12)
        chances, observed = chances[informative], int(exposed[informative].sum())
        profile = profile or Profile.conditional(observed, chances)
        return cls(profile, observed, float(chances.sum()), len(chances) - observed, risk_events, doses, chances)

    @property
    def size(self) -> float:
        """How far the sequential test has come: informative events if binomial, else expected events."""
        return self.expected if self.chances is None else len(self.chances)


@dataclass(frozen=True)
class Check:
    """A diagnostic at the last look. `outcome` is None where it holds for all; `passed` is None if not evaluated."""

    name: str
    outcome: int | None
    passed: bool | None = None
    value: float | None = None
    interval: tuple[float, float] | None = None


@dataclass
class Findings:
    """`evidence[look][outcome]`; and rows for the results' other tables, by table, with `outcome` as its number."""

    evidence: list[list[Evidence]]
    checks: list[Check] = field(default_factory=list)
    tables: dict[str, list[dict[str, Any]]] = field(default_factory=dict)


def ints(frame: pl.DataFrame, *columns: str) -> list[Ints]:
    return [frame[column].to_numpy().astype(np.int64) for column in columns]


def in_subgroup(subgroup: Subgroup | None, sex: Ints, age: Ints) -> Mask:
    keep = np.ones(len(sex), dtype=bool)
    if subgroup and subgroup.sex:
        keep &= sex == SEXES.index(subgroup.sex)
    if subgroup and subgroup.age:
        keep &= (np.maximum(age, 0) >= subgroup.age[0]) & (age <= subgroup.age[1])
    return keep


def ranges(starts: Ints, lengths: Ints) -> Ints:
    """starts[0], starts[0] + 1, ... for lengths[0] numbers, then the same for each of the rest."""
    return np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())
