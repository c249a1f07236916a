"""The strata of one analysis: sex and age band, and whatever else its protocol lists under `strata`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from ...frames import Sex, ints
from ...stats.kernels import Floats, Ints


class SexAndAge(NamedTuple):
    """One sex in one age band."""

    sex: Sex
    first_age: int


def level_numbers(frame: pl.DataFrame, columns: Sequence[str]) -> Ints:
    """Each row's level: the place of its values among the distinct rows of these columns, in order. 0 with none."""
    if not columns:
        return np.zeros(len(frame), dtype=np.int64)
    return ints(frame.select(level=pl.struct(columns).rank("dense") - 1), "level")[0]


def summed(values: Floats, group: Ints, groups: int) -> Floats:
    """The rows of `values` added up within each of so many groups."""
    sums = np.zeros((groups, *values.shape[1:]))
    np.add.at(sums, group, values)
    return sums


@dataclass(frozen=True, eq=False)
class Strata:
    """Each sex in each of the bands that start at these ages. Ages beyond the first and last bands are in them.

    Further strata multiply those by every level, which is one value of each factor. Most such cells are empty, so only
    the `occupied` ones are numbered: it has the factors' columns and `sex_and_age`. One more stratum, which has no
    time, takes any event that lies outside them.
    """

    first_ages: tuple[int, ...]
    occupied: pl.DataFrame | None = None

    def divided_by(self, columns: Sequence[str], frames: Iterable[pl.DataFrame]) -> Self:
        """These strata within each level of the factors' `columns`, as far as the frames of person-time hold them."""
        if not columns:
            return self
        cells = pl.concat(self._cells(frame, columns).unique() for frame in frames)
        return replace(self, occupied=cells.unique().sort(pl.all()))

    def _cells(self, frame: pl.DataFrame, columns: Sequence[str]) -> pl.DataFrame:
        return frame.select(columns).with_columns(sex_and_age=self.by_sex_and_age(*ints(frame, "sex", "age")))

    def __len__(self) -> int:
        return len(self.sexes_and_ages) if self.occupied is None else len(self.occupied) + 1

    @cached_property
    def sexes_and_ages(self) -> list[SexAndAge]:
        return [SexAndAge(sex, age) for sex in Sex for age in self.first_ages]

    def by_sex_and_age(self, sex: Ints, age: Ints) -> Ints:
        """Each person's place in `sexes_and_ages`."""
        return sex * len(self.first_ages) + np.searchsorted(self.first_ages[1:], age, "right")

    def of_rows(self, frame: pl.DataFrame) -> Ints:
        """The stratum of each row, from its `sex`, its `age` and the factors' columns."""
        if self.occupied is None:
            return self.by_sex_and_age(*ints(frame, "sex", "age"))
        keys = self.occupied.columns
        numbered = self.occupied.with_row_index("stratum")
        found = self._cells(frame, keys[:-1]).join(numbered, on=keys, how="left", maintain_order="left")
        return ints(found.fill_null(len(self.occupied)), "stratum")[0]

    @cached_property
    def sex_and_age(self) -> Ints:
        """Each stratum's place in `sexes_and_ages`."""
        if self.occupied is None:
            return np.arange(len(self))
        return np.append(self.occupied["sex_and_age"].to_numpy(), 0)

    @cached_property
    def level(self) -> Ints:
        """Each stratum's level, from 0."""
        if self.occupied is None:
            return np.zeros(len(self), dtype=np.int64)
        levels = level_numbers(self.occupied, self.occupied.columns[:-1])
        return np.append(levels, levels.max(initial=-1) + 1)
