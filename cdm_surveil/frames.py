"""The frames that pass from the database to the designs. They stay in memory, and are never stored.

Days are numbered from 1970-01-01. Exposures and outcomes are numbered by their place in the protocol.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
import polars as pl
from numpy.typing import NDArray

# A description counts the doses from this number on together, as a drug's refills would have no end.
LAST_DOSE = 5


class Sex(IntEnum):
    """A person's sex, as the queries number it."""

    UNKNOWN, FEMALE, MALE = range(3)


class Arm(IntEnum):
    """The arm of a cohort study, as the queries number it."""

    COMPARATOR, EXPOSED = range(2)


STRATUM_PREFIX = "stratum_"


def stratum_column(factor: int) -> str:
    """The column that holds the values of the factor with this number: 0 for unknown, or for outside a cohort."""
    return f"{STRATUM_PREFIX}{factor}"


def stratum_columns(frame: pl.DataFrame) -> list[str]:
    return [column for column in frame.columns if column.startswith(STRATUM_PREFIX)]


def ints(frame: pl.DataFrame, *columns: str) -> list[NDArray[np.int64]]:
    """These columns as arrays of whole numbers."""
    return [frame[column].to_numpy().astype(np.int64) for column in columns]


def ranges(starts: NDArray[np.int64], lengths: NDArray[np.int64]) -> NDArray[np.int64]:
    """The ranges of whole numbers with these starts and lengths, end to end."""
    return np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())


def _rows_of(people: NDArray[np.int64], frame: pl.DataFrame) -> pl.DataFrame:
    """These people's rows. Both are in order of id, so a search finds them without the cost of a join."""
    ids = frame["person_id"].to_numpy()
    starts = np.searchsorted(ids, people)
    counts = np.searchsorted(ids, people, "right") - starts
    return frame[ranges(starts, counts)]


@dataclass(frozen=True)
class CaseFrames:
    """The people who had an event in the study period. Each frame is in order of `person_id`.

    - `events`: `outcome` and `day`.
    - `periods`: eligible time from `first_day` to `last_day`; `sex`; `birth_year`, `birth_month` and `birth_day`, 0
      where unknown; and `died`, which is after the last cutoff for the living.
    - `doses`: `exposure`, `day`, `dose_number` (0 before the study), its `era_end`, whether it is `counted`, and if so
      the `period_end` by which its windows end. Those of the exposure's series are among them.
    - `gaps`: within an era of an `exposure`, the day that it was `covered_to`, and the later one on which it `resumed`.
    - `earlier`: only for a concurrent background, the `day` and `era_end` of the last dose of an `exposure` before the
      study, and whether doses are numbered from `ever`.
    - `co_doses`: the `day` of each dose of a `co_exposure`, in order.
    - `strata`: only where the protocol has factors, the `stratum_column` of each from `first_day` to the next row's.
    """

    events: pl.DataFrame
    periods: pl.DataFrame
    doses: pl.DataFrame
    gaps: pl.DataFrame
    earlier: pl.DataFrame
    co_doses: pl.DataFrame
    strata: pl.DataFrame

    @classmethod
    def of_all(cls, slices: Sequence["CaseFrames"]) -> "CaseFrames":
        """The cases of these slices of people, which are in order of id."""
        return cls(*(pl.concat(frames) for frames in zip(*(vars(each).values() for each in slices), strict=True)))

    def of_events(self, events: pl.DataFrame) -> "CaseFrames":
        """These events, with the rest of their cases' rows."""
        people = events["person_id"].unique().sort().to_numpy()
        others = self.periods, self.doses, self.gaps, self.earlier, self.co_doses, self.strata
        return CaseFrames(events, *(_rows_of(people, frame) for frame in others))

    def with_doses(self) -> "CaseFrames":
        """The cases who have a dose, counted or not."""
        return self.of_events(self.events.join(self.doses, on="person_id", how="semi", maintain_order="left"))

    def for_exposure(self, exposure: int, unexposed_below: int) -> "CaseFrames":
        """The cases with this exposure's doses alone. Outcomes below `unexposed_below` keep cases with none."""
        cases = replace(
            self,
            doses=self.doses.filter(exposure=exposure),
            gaps=self.gaps.filter(exposure=exposure),
            earlier=self.earlier.filter(exposure=exposure),
        )
        exposed = pl.col("person_id").is_in(cases.doses.filter("counted")["person_id"].implode())
        return cases.of_events(self.events.filter(exposed | (pl.col("outcome") < unexposed_below)))


@dataclass(frozen=True)
class CohortFrames:
    """The members of a cohort study. Each frame has the `person_id` and `entry_day` of an entry.

    - `entries`: `arm`, the `last_day` of follow-up, the matching `block`, `sex`, `age`, a random `draw` and the
      `era_end`, and the `stratum_column` of each of the analysis's factors. `gaps` are those of its era, as for cases.
    - `outcome_records`: `outcome`, `day`, the last day that it leaves the person not at risk (`blocked_to`), and
      whether it `is_event`.
    - `covariates`: each `covariate` recorded in the year before, as a concept id or a place in the protocol's list.
    - `switches`: under `in_both_arms: remove_all`, the `day` of a later dose of the other arm's drug.
    """

    entries: pl.DataFrame
    outcome_records: pl.DataFrame
    covariates: pl.DataFrame
    gaps: pl.DataFrame
    switches: pl.DataFrame
