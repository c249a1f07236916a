"""What a case series adjusts for: a day's class, age and season as one code, and codes as a design matrix.

Age and season have five-knot cubic splines, and calendar time a linear one. Each is written in its values at the knots,
less their mean, which a case series cannot see. The ridge is then a N(0, 2^2) prior on the log rate at each knot: weak,
but enough for a first look with one case to fit.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from ...protocol.analyses import Sccs, Scri
from ...stats.kernels import Floats, Ints, Mask
from ...stats.likelihood.adjusted import UNPENALISED
from ..shared.data import Data
from .cases import Cases

RIDGE = 1 / 2.0**2
_KNOTS = 5
_CALENDAR_KNOTS = 24
_OLDEST_IN_MONTHS = 12 * 150
AGE_RIDGE = np.full(_KNOTS - 1, RIDGE)
_QUANTILES = np.linspace(0.05, 0.95, _KNOTS)


@cache
def _contrasts(levels: int) -> Floats:
    """An orthonormal basis of the sets of so many values that sum to zero; shape (levels, levels - 1)."""
    return np.asarray(np.linalg.qr(np.eye(levels) - 1 / levels)[0][:, : levels - 1])


def age_basis(youngest: int, oldest: int, event_ages: Ints) -> Floats:
    """A natural cubic spline at each age from the youngest to the oldest; shape (ages, 4).

    Its knots are at quantiles of the events' ages (Harrell's 5%, 27.5%, ...), or evenly spaced if those would meet.
    """
    ordered = np.sort(event_ages)
    knots = np.interp(_QUANTILES * (len(ordered) - 1), np.arange(len(ordered)), ordered)
    if (knots[1:] - knots[:-1]).min() < 1:
        knots = np.linspace(youngest, max(oldest, youngest + _KNOTS - 1), _KNOTS)
    # The truncated power basis (Hastie, Tibshirani and Friedman 2009, eq. 5.4), at the knots and then at the ages.
    x = (np.concatenate([knots, np.arange(youngest, oldest + 1)]) - knots[0]) / (knots[-1] - knots[0])
    beyond_knot = np.maximum(x - x[:_KNOTS, None], 0)
    cubes = beyond_knot * beyond_knot * beyond_knot
    differences = (cubes[:-1] - cubes[-1]) / (1 - x[: _KNOTS - 1, None])
    basis = np.concatenate([[np.ones(len(x)), x], differences[:-1] - differences[-1]]).T
    return np.asarray(basis[_KNOTS:] @ np.linalg.solve(basis[:_KNOTS], _contrasts(_KNOTS)))


@cache
def calendar_basis(months: int) -> Floats:
    """A level for each month; or, over more than two years, 24 evenly spaced levels joined by lines."""
    levels = min(months, _CALENDAR_KNOTS)
    distances = np.abs(np.linspace(0, levels - 1, months)[:, None] - np.arange(levels))
    return np.asarray(np.maximum(1 - distances, 0) @ _contrasts(levels))


@cache
def season_basis() -> Floats:
    """A cyclic spline with equally spaced knots, at the middle of each calendar month; shape (12, 4)."""
    from scipy.interpolate import CubicSpline

    at_knots = np.vstack([_contrasts(_KNOTS), _contrasts(_KNOTS)[:1]])
    spline = CubicSpline(np.linspace(0, 12, _KNOTS + 1), at_knots, bc_type="periodic")
    return np.asarray(spline(np.arange(12) + 0.5))


@dataclass(frozen=True, kw_only=True)
class Adjustment:
    """Age, season and calendar time, constant within segments of time that start on the days `edges`.

    Cases have many cells of time but few distinct rows of covariates. So a cell keeps one whole number, its code, and
    only the distinct codes become rows of a matrix.

    `age` and `month` map arrays of people and segments to whole numbers. A month is of the year, from 0 to 11; or with
    `calendar`, the segment's own number. `age_cuts` makes age bands in place of the spline. Where season is fitted
    beside calendar time, `first_month` is the first segment's month of the year.
    """

    edges: Ints
    age: Callable[[Ints, Ints], Ints] | None = None
    month: Callable[[Ints, Ints], Ints] | None = None
    age_cuts: Floats | None = None
    calendar: bool = False
    first_month: int | None = None

    @property
    def months(self) -> int:
        """How many values `month` can have."""
        return len(self.edges) if self.calendar else 12

    def segment(self, day: Ints) -> Ints:
        return np.searchsorted(self.edges, day, "right") - 1

    def encode(self, person: Ints, segment: Ints, day_class: Ints, classes: int) -> Ints:
        """The code of days in this class, out of so many `classes`."""
        age = np.maximum(self.age(person, segment), 0) if self.age else np.zeros_like(person)
        if self.age_cuts is not None:
            age = np.searchsorted(self.age_cuts, age, "right")
        month = self.month(person, segment) if self.month else 0
        return np.asarray((age * self.months + month) * classes + day_class)

    def split(self, codes: Ints, classes: int) -> tuple[Ints, Ints | None]:
        """Each code's pattern, which is all of it but the age that a spline takes; and that age, if any."""
        if self.age is None or self.age_cuts is not None:
            return codes, None
        # NumPy vectorises // by one number, but not divmod.
        age = codes // (self.months * classes)
        return codes - age * (self.months * classes), age

    def of_patterns(self, patterns: Ints, terms: Mask) -> tuple[Floats, Floats]:
        """The design matrix without the age spline, with the risk days of interest first; and each column's ridge.

        `terms`, of shape (classes, terms), says which windows each class of days lies in.
        """
        band_and_month, day_class = np.divmod(patterns, len(terms))
        band, month = np.divmod(band_and_month, self.months)
        blocks: list[tuple[Floats | Mask, float]] = [(terms[day_class], UNPENALISED)]
        if self.age_cuts is not None:
            blocks.append((band[:, None] == np.arange(1, len(self.age_cuts) + 1), UNPENALISED))
        if self.month:
            basis = calendar_basis(month.max() + 1) if self.calendar else season_basis()
            blocks.append((basis[month], RIDGE))
        if self.first_month is not None:
            blocks.append((season_basis()[(self.first_month + month) % 12], RIDGE))
        ridge = np.concatenate([np.full(block.shape[1], penalty) for block, penalty in blocks])
        ridge[0] = 0.0
        return np.concatenate([block for block, _ in blocks], axis=1, dtype=np.float64), ridge

    def design_matrix(self, codes: Ints, event_codes: Ints, classes: int) -> tuple[Floats, Floats]:
        """The whole design matrix for these codes, and each column's ridge."""
        patterns, age = self.split(codes, classes)
        _, event_ages = self.split(event_codes, classes)
        matrix, ridge = self.of_patterns(patterns, np.eye(classes, dtype=bool)[:, 1:])
        if age is None or event_ages is None:
            return matrix, ridge
        basis = age_basis(age.min(), age.max(), event_ages)
        return np.hstack([matrix, basis[age - age.min()]]), np.append(ridge, AGE_RIDGE)


NO_ADJUSTMENT = Adjustment(edges=np.zeros(1, dtype=np.int64))


def adjustment_of(data: Data, cases: Cases, spec: Sccs | Scri) -> Adjustment:
    """The adjustment for age, season and calendar time, which change with each calendar month."""
    if not spec.adjusts_for_time:
        return NO_ADJUSTMENT
    period = np.array([data.start, data.cutoffs[-1]], dtype="datetime64[D]")
    first_month, last_month = period.astype("datetime64[M]").astype(np.int64)
    months = np.arange(first_month, last_month + 1)
    first_days = months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
    by_calendar = "calendar" in spec.adjust
    born = cases.birth_months()

    def age(person: Ints, segment: Ints) -> Ints:
        return np.asarray(np.minimum(months[segment] - born[person], _OLDEST_IN_MONTHS))

    def month(person: Ints, segment: Ints) -> Ints:
        return segment if by_calendar else (months % 12)[segment]

    return Adjustment(
        edges=np.maximum(first_days - data.start, 0),
        age=age if "age" in spec.adjust or spec.age_bands else None,
        month=month if by_calendar or "season" in spec.adjust else None,
        age_cuts=12.0 * np.unique(spec.age_bands) if spec.age_bands else None,
        calendar=by_calendar,
        first_month=int(first_month % 12) if by_calendar and "season" in spec.adjust else None,
    )
