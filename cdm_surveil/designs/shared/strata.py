"""Strata of sex and ten-year age band, and subgroups."""

from typing import NamedTuple

import numpy as np

from ...frames import Sex
from ...protocol.analyses import Subgroup
from .arrays import Ints, Mask

_BANDS = 16


class Stratum(NamedTuple):
    """One sex in one age band."""

    sex: Sex
    first_age: int


STRATA = [Stratum(sex, 10 * band) for sex in Sex for band in range(_BANDS)]


def stratum_numbers(sex: Ints, age: Ints) -> Ints:
    """Each person's place in `STRATA`. Ages beyond the first and last bands are in them."""
    return np.asarray(np.ravel_multi_index((sex, np.clip(age // 10, 0, _BANDS - 1)), (len(Sex), _BANDS)))


def in_subgroup(subgroup: Subgroup | None, sex: Ints, age: Ints) -> Mask:
    keep = np.ones(len(sex), dtype=bool)
    if subgroup and subgroup.sex:
        keep &= sex == Sex[subgroup.sex.upper()]
    if subgroup and subgroup.age:
        keep &= (np.maximum(age, 0) >= subgroup.age[0]) & (age <= subgroup.age[1])
    return keep
