"""A table of cumulative counts, with a row for each exposure, outcome and date."""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl
from pydantic import TypeAdapter, ValidationError

from ..errors import InputError
from .fields import Date, Id
from .tables import Table, parse_table, read_table

_REQUIRED = {
    "exposure": ("exposure",),
    "outcome": ("outcome",),
    "date": ("date", "cutoff"),
    "observed": ("observed",),
}
_OPTIONAL = {name: (name,) for name in ("expected", "comparison_events", "z", "is_control", "design_effect")}
_KINDS = "Give `expected`, for Poisson counts; or both `comparison_events` and `z`, for binomial ones"
_YES = {"true", "t", "yes", "y", "1", "1.0", "x"}
_NO = {"false", "f", "no", "n", "0", "0.0", ""}
# The exact recursion takes minutes for more.
_MOST_EVENTS = 1_000_000
_Z_LIMITS = (1e-6, 1e6)
_LEAST_EXPECTED = 1e-12
_MOST_DESIGN_EFFECT = 1_000


class Count(NamedTuple):
    """One row: all that was counted up to its date.

    Poisson counts have `expected`. Binomial ones have `comparison_events`, and `z`: comparison time over risk time.
    The `design_effect` is how many times more the count varies because people have repeat events. `line` is the row's
    place in the file.
    """

    date: date
    observed: int
    expected: float = math.nan
    comparison_events: int = 0
    z: float = math.nan
    design_effect: float = 1.0
    line: int = 0

    @property
    def events(self) -> int:
        return self.observed + self.comparison_events

    def falls_from(self, earlier: "Count") -> bool:
        return self.observed < earlier.observed or self.comparison_events < earlier.comparison_events


# An exposure and an outcome.
Pair = tuple[str, str]


@dataclass(frozen=True)
class CountTable:
    """Each pair's rows in order of date, with the pairs in the table's order. `controls` are outcomes."""

    name: str
    poisson: bool
    series: Mapping[Pair, Sequence[Count]]
    controls: frozenset[str]
    unused_columns: Sequence[str] = ()

    @property
    def exposures(self) -> list[str]:
        return list(dict.fromkeys(exposure for exposure, _ in self.series))

    @property
    def outcomes(self) -> list[str]:
        """The outcomes of interest."""
        return list(dict.fromkeys(outcome for _, outcome in self.series if outcome not in self.controls))

    def dates(self, exposure: str | None = None) -> list[date]:
        """The dates of one exposure's rows, or of all."""
        own = (rows for pair, rows in self.series.items() if exposure in (None, pair[0]))
        return sorted({row.date for rows in own for row in rows})


def _table(source: Any) -> Table:
    if isinstance(source, pl.DataFrame):
        plain = source.drop(name for name, kind in source.schema.items() if kind.is_nested())
        return parse_table(plain.write_csv().encode(), "The data frame", _REQUIRED, _OPTIONAL)
    # A pandas frame.
    if hasattr(source, "to_csv"):
        return parse_table(source.to_csv(index=False).encode(), "The data frame", _REQUIRED, _OPTIONAL)
    try:
        path = Path(source)
    except TypeError:
        raise InputError("The table of counts must be a file's path, or a polars or pandas data frame.") from None
    return read_table(path, _REQUIRED, _OPTIONAL)


def _is_poisson(table: Table) -> bool:
    """Which kind of counts the table has. A column with nothing in it is no column."""
    first_filled = {
        name: next((row for row, cell in enumerate(table.columns.get(name, ())) if cell), None)
        for name in ("expected", "comparison_events", "z")
    }
    expected = first_filled.pop("expected")
    binomial = [row for row in first_filled.values() if row is not None]
    if expected is not None and binomial:
        problem = f"the table has both kinds of column. {_KINDS}. Keep the two kinds in separate tables."
        raise table.error(max(expected, min(binomial)), problem)
    if expected is None and len(binomial) < len(first_filled):
        raise table.error(0, f"there is nothing to compare `observed` with. {_KINDS}.")
    return expected is not None


def _validated(table: Table, column: str, kind: Any) -> list[Any]:
    """A column's cells as values of one of the protocol's kinds."""
    adapter = TypeAdapter(kind)
    values = {}
    for row, cell in enumerate(table.columns[column]):
        if not cell:
            raise table.error(row, f"{column} is empty. Fill it in on every row.")
        if cell not in values:
            try:
                values[cell] = adapter.validate_python(cell)
            except ValidationError as invalid:
                problem = invalid.errors()[0]["msg"].removeprefix("Value error, ")
                raise table.error(row, f"{column} cannot be used: {problem}.") from None
    return [values[cell] for cell in table.columns[column]]


def _refuse_masked(table: Table, column: str) -> None:
    for row, cell in enumerate(table.columns[column]):
        if not cell:
            raise table.error(row, f"there is a gap: {column} is empty. Give the count so far, even if it is 0.")
        if re.match(r"[<\u2264]|\d+ ?[-\u2013] ?\d+$", cell):
            raise table.error(row, f"{column} is masked ('{cell[:40]}'). An exact test needs the count itself.")


def _within(table: Table, column: str, values: Sequence[float], least: float, most: float) -> None:
    for row, value in enumerate(values):
        if value < 0:
            masked = " An export writes a masked count so, and cannot be used." * isinstance(value, int)
            raise table.error(row, f"{column} is negative ({value:g}). Give the total up to this date.{masked}")
        if not least <= value <= most:
            raise table.error(row, f"{column} is {value:g}, but must be from {least:g} to {most:,.0f}. Correct it.")


def _events(table: Table, column: str) -> list[int]:
    _refuse_masked(table, column)
    counts = [count or 0 for count in table.whole_numbers(column)]
    _within(table, column, counts, 0, _MOST_EVENTS)
    return counts


def _design_effects(table: Table) -> list[float]:
    if "design_effect" not in table.columns:
        return [1.0] * len(table.lines)
    effects = [1.0 if math.isnan(effect) else effect for effect in table.numbers("design_effect", required=False)]
    _within(table, "design_effect", effects, 1, _MOST_DESIGN_EFFECT)
    return effects


def _counts(table: Table, poisson: bool) -> list[Count]:
    dates = _validated(table, "date", Date)
    columns = zip(dates, _events(table, "observed"), _design_effects(table), table.lines, strict=True)
    rows = [Count(day, observed, design_effect=effect, line=line) for day, observed, effect, line in columns]
    if poisson:
        _refuse_masked(table, "expected")
        expected = table.numbers("expected")
        _within(table, "expected", expected, 0, _MOST_EVENTS)
        return [
            row._replace(expected=mean * (mean >= _LEAST_EXPECTED)) for row, mean in zip(rows, expected, strict=True)
        ]
    compared = _events(table, "comparison_events")
    z = table.numbers("z", required=False)
    # Before any event there may be no time to compare either.
    z = [ratio if row.observed or events else 1.0 for row, events, ratio in zip(rows, compared, z, strict=True)]
    for row, ratio in enumerate(z):
        if math.isnan(ratio):
            raise table.error(row, "there is a gap: z is empty. Give the comparison time over the risk time.")
    _within(table, "z", z, *_Z_LIMITS)
    return [
        row._replace(comparison_events=events, z=ratio) for row, events, ratio in zip(rows, compared, z, strict=True)
    ]


def _controls(table: Table, outcomes: Sequence[str]) -> frozenset[str]:
    marked: dict[str, bool] = {}
    for row, cell in enumerate(table.columns.get("is_control", ())):
        if cell.lower() not in _YES | _NO:
            raise table.error(row, f"is_control should be true or false, but is '{cell[:40]}'. Correct it.")
        if marked.setdefault(outcomes[row], cell.lower() in _YES) != (cell.lower() in _YES):
            problem = f"{outcomes[row]} is a control on some rows and not on others. Mark all of its rows alike."
            raise table.error(row, problem)
    return frozenset(outcome for outcome, is_control in marked.items() if is_control)


def _refuse_two_spellings(table: Table, column: str, names: Sequence[str]) -> None:
    """Two spellings of a name would cut its series in two, and give each half its own alpha."""
    spellings: dict[str, str] = {}
    for row, name in enumerate(names):
        plain = " ".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".,;:")
        if (first := spellings.setdefault(plain, name)) != name:
            raise table.error(row, f"the {column} '{name}' is written '{first}' above. Write it in one way.")


def _refuse_repeats(counts: CountTable) -> None:
    for (exposure, outcome), rows in counts.series.items():
        for earlier, row in pairwise(rows):
            if row.date == earlier.date:
                raise InputError(
                    f"{counts.name}, line {row.line}: the date {row.date} is repeated for {outcome} after {exposure}, "
                    f"from line {earlier.line}. Keep one row; add up any strata first."
                )


def _refuse_gaps(counts: CountTable) -> None:
    """From its first row on, a series has every date of its exposure.

    An exposure may have dates of its own. One that has none is on the schedule of the others, and needs all of theirs.
    """
    dates = {exposure: set(counts.dates(exposure)) for exposure in counts.exposures}
    schedules = {
        exposure: sorted(own.union(*(other for other in dates.values() if own <= other)))
        for exposure, own in dates.items()
    }
    for (exposure, outcome), rows in counts.series.items():
        present = {row.date for row in rows}
        missing = [day for day in schedules[exposure] if day > rows[0].date and day not in present]
        if missing:
            before = [row for row in rows if row.date < missing[0]][-1]
            raise InputError(
                f"{counts.name}, line {before.line}: there is a gap after this row. {outcome} after {exposure} has no "
                f"row for {missing[0]}, as others have. Add it, with the same counts if nothing has changed, or "
                "correct a name that is written in two ways."
            )


def read_counts(source: Any) -> CountTable:
    """The counts in a CSV, TSV or xlsx file, or in a data frame. Raises InputError, which names the line."""
    table = _table(source)
    poisson = _is_poisson(table)
    exposures = _validated(table, "exposure", Id)
    outcomes = _validated(table, "outcome", Id)
    _refuse_two_spellings(table, "exposure", exposures)
    _refuse_two_spellings(table, "outcome", outcomes)
    series = defaultdict(list)
    for exposure, outcome, row in zip(exposures, outcomes, _counts(table, poisson), strict=True):
        series[exposure, outcome].append(row)
    in_order = {pair: sorted(rows, key=lambda row: row.date) for pair, rows in series.items()}
    counts = CountTable(table.name, poisson, in_order, _controls(table, outcomes), table.unused)
    _refuse_repeats(counts)
    _refuse_gaps(counts)
    return counts


def _falls(values: Sequence[float]) -> Iterator[float]:
    return (earlier - later for earlier, later in pairwise(values) if later < earlier)


def _goes_up_and_down(values: Sequence[float], least_falls: float) -> bool:
    """Whether the values fall so often, and by as much in all as they have grown."""
    falls = list(_falls(values))
    return len(falls) >= least_falls and sum(falls) >= values[-1] - values[0]


def looks_weekly(rows: Sequence[Count]) -> bool:
    """Whether a series seems to hold each period's own counts, and not their running totals.

    A revision takes back a little of what came before. Each week's own counts give back all that they gain. Rare events
    that review refutes do too, but then seldom, and beside an expected count that grows.
    """
    events = [row.events for row in rows]
    expected = [row.expected for row in rows]
    if _goes_up_and_down(events, max(3, (len(rows) - 1) / 5)):
        return True
    if math.isnan(expected[0]):
        return _goes_up_and_down(events, max(2, (len(rows) - 1) / 20))
    grows = expected[-1] >= 1.5 * expected[0] and sum(_falls(expected)) <= expected[-1] / 4
    level = len(rows) > 2 and min(expected) == max(expected) > 0
    falls = len(list(_falls(events)))
    return _goes_up_and_down(expected, 2) or (not grows and _goes_up_and_down(events, 2)) or (level and falls > 0)
