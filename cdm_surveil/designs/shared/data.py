"""What a design is given."""

from dataclasses import dataclass
from functools import cached_property

import polars as pl

from ...frames import CaseFrames, CohortFrames
from ...protocol import Protocol
from ...protocol.periods import day_number
from ...protocol.spans import Span
from .arrays import Floats
from .strata import Strata


@dataclass(frozen=True)
class Data:
    """The frames for one exposure, in one analysis. Outcomes are numbered as in the protocol.

    `cutoffs` and `data_end` are day numbers. `recorded` is the share of each study day's events that the data hold,
    up to the last cutoff. `judged` are the looks, from 0, whose diagnostics are wanted. With `by_event`, there is
    one cutoff, the study's events come from `cases` and not `person_time`, and the design says how it counted each.
    """

    protocol: Protocol
    exposure: int
    cutoffs: list[int]
    data_end: int
    recorded: Floats
    person_time: dict[Span, pl.DataFrame]
    cases: CaseFrames
    cohort: CohortFrames | None
    concept_names: dict[int, str]
    judged: range
    strata: Strata
    by_event: bool = False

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
