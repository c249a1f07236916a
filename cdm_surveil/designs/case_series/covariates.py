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
_KNOTS, _CALENDAR_KNOTS = 5, 24
AGE_RIDGE = np.full(_KNOTS - 1, RIDGE)
_QUANTILES = np.linspace(0.05, 0.95, _KNOTS)
_CONTRASTS = np.linalg.qr(np.eye(_KNOTS) - 1 / _KNOTS)[0][:, : _KNOTS - 1]


def age_basis(youngest: int, oldest: int, event_ages: Ints) -> Floats:
    """A natural spline with knots at quantiles of the events' ages (Harrell's 5%, 27.5%, ...), at each age from the
    youngest to the oldest; shape (ages, 4)."""
    ordered = np.sort(event_ages)
    knots = np.interp(_QUANTILES * (len(ordered) - 1), np.arange(len(ordered)), ordered)
    if (knots[1:] - knots[:-1]).min() < 1:
        knots = np.linspace(youngest, max(oldest, youngest + _KNOTS - 1), _KNOTS)
    x = (np.concatenate([knots, np.arange(youngest, oldest + 1)]) - knots[0]) / (knots[-1] - knots[0])
    beyond = np.maximum(x - x[:_KNOTS, None], 0)
    cubes = beyond * beyond * beyond
    differences = (cubes[:-1] - cubes[-1]) / (1 - x[: _KNOTS - 1, None])
    basis = np.concatenate([[np.ones(len(x)), x], differences[:-1] - differences[-1]]).T
    return np.asarray(basis[_KNOTS:] @ np.linalg.solve(basis[:_KNOTS], _CONTRASTS))


@cache
def calendar_basis(months: int) -> Floats:
    """A level for each month; or, over more than two years, 24 evenly spaced levels joined by lines."""
    count = min(months, _CALENDAR_KNOTS)
    contrasts = np.linalg.qr(np.eye(count) - 1 / count)[0][:, : count - 1]
    hats = np.maximum(1 - np.abs(np.linspace(0, count - 1, months)[:, None] - np.arange(count)), 0)
    return np.asarray(hats @ contrasts)


@cache
def season_basis() -> Floats:
    """A cyclic spline with equally spaced knots, at the middle of each calendar month; shape (12, 4)."""
    from scipy.interpolate import CubicSpline

    values = np.vstack([_CONTRASTS, _CONTRASTS[:1]])
    return np.asarray(CubicSpline(np.linspace(0, 12, _KNOTS + 1), values, bc_type="periodic")(np.arange(12) + 0.5))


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
            basis = calendar_basis(month.max() + 1) if self.calendar else season_basis()
            columns.append((basis[month], RIDGE))
        ridge = np.concatenate([np.full(block.shape[1], penalty) for block, penalty in columns])
        ridge[0] = 0.0
        return np.concatenate([block for block, _ in columns], axis=1, dtype=np.float64), ridge

    def covariates(self, codes: Ints, event_codes: Ints, classes: int) -> tuple[Floats, Floats]:
        """The whole design matrix for these codes, and each column's ridge."""
        (patterns, age), (_, event_ages) = self.split(codes, classes), self.split(event_codes, classes)
        matrix, ridge = self.of_patterns(patterns, classes)
        if age is None or event_ages is None:
            return matrix, ridge
        basis = age_basis(age.min(), age.max(), event_ages)
        return np.hstack([matrix, basis[age - age.min()]]), np.append(ridge, AGE_RIDGE)


NO_TERMS = Terms(np.zeros(1, dtype=np.int64))


def terms_of(data: Data, cases: Cases, spec: Sccs | Scri) -> Terms:
    """The terms for age, season and calendar time, which change with each calendar month."""
    if not spec.needs_unexposed_cases:
        return NO_TERMS
    days = np.array([data.start, data.cutoffs[-1]], dtype="datetime64[D]")
    first, last = days.astype("datetime64[M]").astype(np.int64)
    months = np.arange(first, last + 1)
    calendar = months.astype("datetime64[M]")
    by_calendar = "calendar" in spec.adjust
    born = cases.birth_months()

    def age(person: Ints, segment: Ints) -> Ints:
        return np.asarray(np.minimum(months[segment] - born[person], 12 * 150))

    def month(person: Ints, segment: Ints) -> Ints:
        return segment if by_calendar else (months % 12)[segment]

    return Terms(
        np.maximum(calendar.astype("datetime64[D]").astype(np.int64) - data.start, 0),
        age if "age" in spec.adjust or spec.age_bands else None,
        month if by_calendar or "season" in spec.adjust else None,
        12.0 * np.unique(spec.age_bands) if spec.age_bands else None,
        by_calendar,
    )
