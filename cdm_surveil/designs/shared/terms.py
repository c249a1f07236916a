"""The terms of a case series: a day's class, age and season as one code, and codes as a design matrix."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...stats.likelihood.adjusted import UNPENALISED
from . import splines
from .arrays import Floats, Ints, Mask


@dataclass(frozen=True)
class Terms:
    """Age, and season or calendar time, constant within segments of time that start on the days `edges`.

    `age` and `month` map arrays of people and segments to whole numbers. A month is of the year, from 0 to 11; or with
    `calendar`, the segment's own number. `age_cuts` makes age bands in place of the spline.
    """

    edges: Ints
    age: Callable[[Ints, Ints], Ints] | None = None
    month: Callable[[Ints, Ints], Ints] | None = None
    age_cuts: Floats | None = None
    calendar: bool = False

    @property
    def months(self) -> int:
        """How many values `month` can have."""
        return len(self.edges) if self.calendar else 12

    def segment(self, day: Ints) -> Ints:
        return np.searchsorted(self.edges, day, "right") - 1

    def encode(self, person: Ints, segment: Ints, number: Ints, classes: int) -> Ints:
        """The code of days in the class of this `number`, out of so many `classes`."""
        age = np.maximum(self.age(person, segment), 0) if self.age else np.zeros_like(person)
        if self.age_cuts is not None:
            age = np.searchsorted(self.age_cuts, age, "right")
        return np.asarray((age * self.months + (self.month(person, segment) if self.month else 0)) * classes + number)

    def split(self, codes: Ints, classes: int) -> tuple[Ints, Ints | None]:
        """Each code's pattern, which is all of it but the age that a spline takes; and that age, if any."""
        if self.age is None or self.age_cuts is not None:
            return codes, None
        # NumPy vectorises // by one number, but not divmod.
        age = codes // (self.months * classes)
        return codes - age * (self.months * classes), age

    def of_patterns(self, patterns: Ints, classes: int) -> tuple[Floats, Floats]:
        """The design matrix without the age spline, with the risk days of interest first; and each column's ridge."""
        rest, number = np.divmod(patterns, classes)
        band, month = np.divmod(rest, self.months)
        columns: list[tuple[Floats | Mask, float]] = [(number[:, None] == np.arange(1, classes), UNPENALISED)]
        if self.age_cuts is not None:
            columns.append((band[:, None] == np.arange(1, len(self.age_cuts) + 1), UNPENALISED))
        if self.month:
            basis = splines.calendar_basis(month.max() + 1) if self.calendar else splines.season_basis()
            columns.append((basis[month], splines.RIDGE))
        ridge = np.concatenate([np.full(block.shape[1], penalty) for block, penalty in columns])
        ridge[0] = 0.0
        return np.concatenate([block for block, _ in columns], axis=1, dtype=np.float64), ridge

    def covariates(self, codes: Ints, event_codes: Ints, classes: int) -> tuple[Floats, Floats]:
        """The whole design matrix for these codes, and each column's ridge."""
        (patterns, age), (_, event_ages) = self.split(codes, classes), self.split(event_codes, classes)
        matrix, ridge = self.of_patterns(patterns, classes)
        if age is None or event_ages is None:
            return matrix, ridge
        basis = splines.age_basis(age.min(), age.max(), event_ages)
        return np.hstack([matrix, basis[age - age.min()]]), np.append(ridge, splines.AGE_RIDGE)


NO_TERMS = Terms(np.zeros(1, dtype=np.int64))
