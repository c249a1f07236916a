"""The frames that pass from the database to the designs. They stay in memory, and are never stored.

Days are numbered from 1970-01-01. Exposures and outcomes are numbered by their place in the protocol.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

# A description counts the doses from this number on together, as a drug's refills would have no end.
LAST_DOSE = 5
_BYTES_A_COVARIATE = 20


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


class EntryCovariates(NamedTuple):
    """The distinct `covariates` of some entries, in order; and for each that an entry has, the entry's `row` and the
    covariate's `column` among those. They are in order of row and then of column."""

    covariates: NDArray[np.int64]
    row: NDArray[np.int64]
    column: NDArray[np.int64]


@dataclass(frozen=True)
class Covariates:
    """What was recorded in the year before entries. Cohort studies share the two large frames, and differ in `kinds`.

    - `kinds`: each `covariate`, as a concept id or a place in the protocol's list, once for each `source` concept that
      some study leaves out and once for the rest; and whether this study has `kept` it.
    - `records`: each record's `kind`, as a row of that frame.
    - `runs`: for a `person_id` and `entry_day`, the `start` and `length` of their run of `records`.
    """

    kinds: pl.DataFrame
    records: pl.DataFrame
    runs: pl.DataFrame

    @classmethod
    def of_rows(cls, rows: pl.DataFrame) -> "Covariates":
        """From distinct rows of `person_id`, `entry_day`, `covariate` and `source`, in any order."""
        entry = ["person_id", "entry_day"]
        kinds = rows.select("covariate", "source").unique().sort(pl.all())
        rows = rows.join(kinds.with_row_index("kind"), on=kinds.columns).select(*entry, "kind").sort(pl.all())
        runs = rows.group_by(entry).agg(length=pl.len().cast(pl.Int64)).sort(entry)
        return cls(
            kinds=kinds.with_columns(kept=True),
            records=rows.select("kind"),
            runs=runs.with_columns(start=pl.col("length").cum_sum() - pl.col("length")),
        )

    def without(self, concepts: pl.Series, sources: pl.Series) -> "Covariates":
        """The same, less the records of these concepts and those of these source concepts."""
        left_out = pl.col("covariate").is_in(concepts.implode()) | pl.col("source").is_in(sources.implode())
        return replace(self, kinds=self.kinds.with_columns(kept=~left_out))

    def of(self, entries: pl.DataFrame) -> EntryCovariates:
        entry = ["person_id", "entry_day"]
        runs = entries.select(entry).join(self.runs, on=entry, how="left", maintain_order="left").fill_null(0)
        start, length = ints(runs, "start", "length")
        row = np.repeat(np.arange(len(runs)), length)
        kind = self.records["kind"].to_numpy()[ranges(start, length)]
        kept = self.kinds["kept"].to_numpy()
        row = row[kept[kind]]
        kind = kind[kept[kind]]

        covariate_of_kind = self.kinds["covariate"].to_numpy()
        covariates = np.unique(covariate_of_kind[np.bincount(kind, minlength=len(kept)) > 0])
        column = np.searchsorted(covariates, covariate_of_kind)[kind]
        # An entry can have one covariate from two sources.
        first = np.ones(len(row), dtype=bool)
        first[1:] = (row[1:] != row[:-1]) | (column[1:] != column[:-1])
        return EntryCovariates(covariates=covariates, row=row[first], column=column[first])

    def rows_of(self, entries: pl.DataFrame) -> pl.DataFrame:
        """A row of `person_id`, `entry_day` and `covariate` for each that these entries have."""
        found = self.of(entries)
        rows = entries.select("person_id", "entry_day")[found.row]
        return rows.with_columns(covariate=found.covariates[found.column])


@dataclass(frozen=True)
class CohortFrames:
    """The members of a cohort study. Each frame has the `person_id` and `entry_day` of an entry.

    - `entries`: `arm`, the `last_day` of follow-up, the matching `block`, `sex`, `age`, a random `draw` and the
      `era_end`, and the `stratum_column` of each of the analysis's factors. `gaps` are those of its era, as for cases.
    - `outcome_records`: `outcome`, `day`, the last day that it leaves the person not at risk (`blocked_to`), and
      whether it `is_event`.
    - `covariates`: those of these entries, and perhaps of other studies' too.
    - `switches`: the `day` of a later dose of an active other arm that ends the entry, and whether it `removes` it.
    """

    entries: pl.DataFrame
    outcome_records: pl.DataFrame
    covariates: Covariates
    gaps: pl.DataFrame
    switches: pl.DataFrame

    @property
    def held(self) -> list[pl.DataFrame]:
        """Every frame, shared or not."""
        return [self.entries, self.outcome_records, self.gaps, self.switches, *vars(self.covariates).values()]

    @property
    def own_bytes(self) -> int:
        """About the size of its own rows, with each of its covariates as three numbers."""
        runs = self.covariates.runs.join(self.entries, on=["person_id", "entry_day"], how="semi")
        frames = self.entries, self.outcome_records, self.gaps
        return sum(int(frame.estimated_size()) for frame in frames) + _BYTES_A_COVARIATE * int(runs["length"].sum())
