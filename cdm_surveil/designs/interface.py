"""What a design is given, and what it gives back."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..protocol import Protocol
from ..protocol.analyses import Span, Subgroup
from ..protocol.periods import day_number
from ..stats import Profile
from ..stats.sequential.exposed_count import ExposedCount, LookSize

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
SEXES = ("unknown", "female", "male")


@dataclass(frozen=True)
class Data:
    """The frames for one exposure, as the queries in `sql/` return them. Outcomes are numbered as in the protocol.

    `cutoffs` are day numbers. `recorded` is the share of each study day's events that the data hold, up to the last
    cutoff. `judged` are the looks, from 0, whose diagnostics are wanted.
    """

    protocol: Protocol
    exposure: int
    cutoffs: list[int]
    recorded: Floats
    person_time: dict[Span, pl.DataFrame]
    cases: pl.DataFrame
    members: pl.DataFrame
    concept_names: dict[int, str]
    judged: range

    @property
    def start(self) -> int:
        return day_number(self.protocol.period.start)

    @cached_property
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
    date; or each stratum's, with its events in `repeats`. Without it the test is Poisson. `adjusted` chances were
    fitted. `risk_events` are all events on risk days, informative or not. `reason` says why a flat profile is flat,
    and `for_bias` is what such an outcome can still say about the bias, as a control.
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
    reason: str = "No event could have fallen both inside and outside the risk window."

    @classmethod
    def conditional(
        cls, exposed: Mask, chances: Floats, risk_events: int, doses: int, profile: Profile | None = None
    ) -> "Evidence":
        """From each event's status and null chance. Events that could not have been otherwise are left out."""
        informative = (chances > 1e-12) & (chances < 1 - 1e-12)
        chances, observed = chances[informative], int(exposed[informative].sum())
        counts = observed, float(chances.sum()), len(chances) - observed, risk_events, doses
        return cls(profile or Profile.conditional(observed, chances), *counts, chances, adjusted=profile is not None)

    @cached_property
    def size(self) -> LookSize:
        if self.chances is None:
            return LookSize(math.inf, self.expected)
        variances = self.chances * (1 - self.chances)
        information = variances.sum() if self.repeats is None else variances @ self.repeats
        return LookSize(self.observed + self.comparison_events, float(information))

    @property
    def progress(self) -> float:
        """What `planned_events` counts: expected events against a history, else informative events."""
        return self.expected if self.chances is None or self.repeats is not None else self.size.events

    def count(self, margin: float) -> ExposedCount | None:
        """The count that is tested against this null rate ratio; None where the data say nothing."""
        if not self.profile.informative:
            return None
        return ExposedCount(self.profile, self.observed, self.size, margin, self.chances, self.repeats, self.adjusted)


@dataclass(frozen=True)
class Check:
    """A diagnostic at one look. `outcome` is None where it holds for all; `passed` is None if not evaluated."""

    name: str
    outcome: int | None
    passed: bool | None = None
    value: float | None = None
    interval: tuple[float, float] | None = None


@dataclass
class Findings:
    """`evidence[look][outcome]`; `checks[look]`, for the looks that are judged; and rows for the results' other
    tables, by table, with `outcome` as its number."""

    evidence: list[list[Evidence]]
    checks: dict[int, list[Check]] = field(default_factory=dict)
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
