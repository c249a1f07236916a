"""Strata of sex and age band, and subgroups."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...cohorts.subgroups import Subgroup
from ...frames import Sex
from .arrays import Ints, Mask


class Stratum(NamedTuple):
    """One sex in one age band."""

    sex: Sex
    first_age: int


@dataclass(frozen=True)
class Strata:
    """Each sex in each of the bands that start at these ages. Ages beyond the first and last bands are in them."""

    first_ages: tuple[int, ...]

    def __len__(self) -> int:
        return len(Sex) * len(self.first_ages)

    def __getitem__(self, number: int) -> Stratum:
        sex, band = divmod(number, len(self.first_ages))
        return Stratum(Sex(sex), self.first_ages[band])

    def numbers(self, sex: Ints, age: Ints) -> Ints:
        """Each person's stratum."""
        return sex * len(self.first_ages) + np.searchsorted(self.first_ages[1:], age, "right")


def in_subgroup(subgroup: Subgroup | None, sex: Ints, age: Ints) -> Mask:
    keep = np.ones(len(sex), dtype=bool)
    if subgroup and subgroup.sex:
        keep &= sex == Sex[subgroup.sex.upper()]
    if subgroup and subgroup.age:
        keep &= (np.maximum(age, 0) >= subgroup.age[0]) & (age <= subgroup.age[1])
    return keep
