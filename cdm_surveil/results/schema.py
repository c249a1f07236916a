"""The results schema, read from the records that declare it. It drives storage, masking, exports and the docs."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from enum import Enum
from functools import cached_property
from types import UnionType
from typing import Any, Generic, NamedTuple, TypeVar, get_args, get_type_hints

import numpy as np
import polars as pl
from numpy.typing import NDArray

from . import records
from .records.columns import Kind, Meaning

FORMAT_VERSION = 3
# The first format that stored alerts.
FIRST_WITH_ALERTS = 2
SERIES = ["exposure", "analysis", "outcome"]
ESTIMATE = [*SERIES, "look"]

# Tables by name.
Frames = dict[str, pl.DataFrame]
Record = TypeVar("Record", bound=tuple[object, ...])
_TYPES: dict[object, tuple[str, pl.DataType]] = {
    str: ("text", pl.String()),
    int: ("integer", pl.Int64()),
    float: ("number", pl.Float64()),
    bool: ("boolean", pl.Boolean()),
    date: ("date", pl.Date()),
    list[float]: ("numbers", pl.List(pl.Float64)),
}


class Column(NamedTuple):
    """One column: its `type` in words and as stored, and the rest as in `Meaning`."""

    name: str
    type: str
    stored: pl.DataType
    kind: Kind
    description: str
    since: int


def number_lists(rows: Sequence[Sequence[float] | NDArray[np.float64] | None]) -> pl.Series:
    """A column of lists of numbers. Grouping one flat array is several times quicker than reading list after list."""
    lists = [() if numbers is None else numbers for numbers in rows]
    places = np.arange(len(lists))
    lengths = np.array([len(numbers) for numbers in lists], dtype=np.int64)
    flat = pl.DataFrame({"row": np.repeat(places, lengths), "numbers": np.concatenate([np.zeros(0), *lists])})
    grouped = flat.set_sorted("row").group_by("row").agg("numbers")
    return pl.DataFrame({"row": places}).join(grouped, on="row", how="left", maintain_order="left")["numbers"]


def _series(column: Column, values: Sequence[Any]) -> pl.Series:
    if column.type == "numbers":
        return number_lists(values).alias(column.name)
    return pl.Series(column.name, values, column.stored)


class Masking(Enum):
    """What becomes of a table's small counts in a report or an export. Each value is the manual's sentence."""

    NO_COUNTS = "It has no count to mask."
    COUNTS = "Small counts are masked, and what is derived from one is left empty."
    COUNTS_ALONE = "Small counts are masked, and their estimates stay."
    ESTIMATES = "Small counts are masked. Their estimates stay, but not the values that are in proportion to one."
    DIAGNOSTICS = "A value that could give back a small count is left empty."
    CURVE = "Small counts are masked, and a day whose step is one is left out."
    WITH_TOTALS = (
        "Small counts are masked, and others are left empty until no total gives one back. The person-years of such an "
        "outcome are rounded to the nearest ten."
    )
    ROUNDED = "Doses and expected events are rounded, so that they tell no masked count."


class Blinding(Enum):
    """What becomes of a table's rows where an outcome of interest is blinded. Each value is the manual's sentence."""

    SHOWN = "Blinding does not change it."
    BLANKED = "The row of a blinded estimate stays, without its results."
    DROPPED = "An outcome has no rows while it is blinded, and none for a look at which it was."
    DROPPED_FOR_EVERY_EXPOSURE = "An outcome has no rows in an analysis while that is blinded for any exposure."
    DROPPED_IF_BIASED = "A blinded estimate has no row, unless it lacks only power."


@dataclass(frozen=True)
class TableSchema(Generic[Record]):
    """A table of the results, whose rows are `record`s.

    A table can give away a small count or a blinded effect, and only its author knows how. So each declares its
    `masking` and its `blinding` here, and one that leaves either out reaches no report and no export. A row that is
    `BLANKED` keeps its keys and the columns in `kept_when_blind`, and gets the values in `set_when_blind`.
    """

    record: type[Record]
    masking: Masking | None = None
    blinding: Blinding | None = None
    kept_when_blind: tuple[str, ...] = ()
    set_when_blind: Mapping[str, str] = field(default_factory=dict)

    @property
    def description(self) -> str:
        return " ".join((inspect.getdoc(self.record) or "").split())

    @cached_property
    def columns(self) -> list[Column]:
        columns = []
        for name, hint in get_type_hints(self.record, include_extras=True).items():
            value, meaning = get_args(hint)
            assert isinstance(meaning, Meaning)
            columns.append(
                Column(
                    name,
                    *_TYPES[get_args(value)[0] if isinstance(value, UnionType) else value],
                    meaning.kind,
                    meaning.description,
                    meaning.since,
                )
            )
        return columns

    @property
    def types(self) -> dict[str, pl.DataType]:
        return {column.name: column.stored for column in self.columns}

    def named(self, *kinds: Kind) -> list[str]:
        """The names of the columns of these kinds."""
        return [column.name for column in self.columns if column.kind in kinds]

    def complete(self, frame: pl.DataFrame) -> pl.DataFrame:
        """The frame with every column, in order. One that it lacks is null."""
        return frame.select(
            pl.col(name) if name in frame.columns else pl.lit(None, kind).alias(name)
            for name, kind in self.types.items()
        )

    def frame(self, rows: Iterable[Record] = ()) -> pl.DataFrame:
        """The records as a frame."""
        values = list(zip(*rows, strict=True)) or [() for _ in self.columns]
        return pl.DataFrame([_series(column, own) for column, own in zip(self.columns, values, strict=True)])

    def records(self, frame: pl.DataFrame) -> list[Record]:
        """The frame's rows as records."""
        make: Callable[..., Record] = self.record
        return [make(*row) for row in frame.select(list(self.types)).rows()]


TABLES: dict[str, TableSchema[Any]] = {
    "estimates": TableSchema(
        records.Estimate,
        Masking.ESTIMATES,
        Blinding.BLANKED,
        kept_when_blind=("failed_diagnostics", "design_effect"),
        set_when_blind={"status": "blinded", "reason": "A diagnostic failed, and the protocol asks for blinding."},
    ),
    "profiles": TableSchema(records.ProfileKnots, Masking.NO_COUNTS, Blinding.DROPPED_IF_BIASED),
    "diagnostics": TableSchema(records.DiagnosticResult, Masking.DIAGNOSTICS, Blinding.SHOWN),
    "attrition": TableSchema(records.AttritionStep, Masking.COUNTS, Blinding.SHOWN),
    "record_checks": TableSchema(records.CheckedRecords, Masking.COUNTS, Blinding.SHOWN),
    "strata": TableSchema(records.StratumSize, Masking.COUNTS, Blinding.SHOWN),
    "other_vaccines": TableSchema(records.OtherVaccineShare, Masking.COUNTS, Blinding.SHOWN),
    # One exposure's co-exposure can be another exposure, whose own estimate is blinded.
    "co_exposures": TableSchema(records.CoExposureEstimate, Masking.COUNTS, Blinding.DROPPED_FOR_EVERY_EXPOSURE),
    "events_by_day": TableSchema(records.EventsByDay, Masking.COUNTS, Blinding.DROPPED),
    "clusters": TableSchema(records.TemporalCluster, Masking.COUNTS, Blinding.DROPPED),
    "corrected_excess": TableSchema(records.CorrectedExcess, Masking.COUNTS, Blinding.DROPPED),
    "subgroups": TableSchema(records.SubgroupEstimate, Masking.COUNTS, Blinding.DROPPED),
    "review": TableSchema(records.ReviewedEstimate, Masking.COUNTS, Blinding.DROPPED),
    "review_history": TableSchema(records.ReviewAtLook, Masking.COUNTS, Blinding.DROPPED),
    # A status can be given only to an alert that is on view.
    "statuses": TableSchema(records.StatusChange, Masking.NO_COUNTS, Blinding.SHOWN),
    "background_rates": TableSchema(records.BackgroundRate, Masking.COUNTS, Blinding.SHOWN),
    "cohort_sizes": TableSchema(records.CohortSize, Masking.COUNTS, Blinding.SHOWN),
    "survival": TableSchema(records.SurvivalPoint, Masking.CURVE, Blinding.DROPPED),
    "balance": TableSchema(records.Balance, Masking.COUNTS, Blinding.SHOWN),
    "score_terms": TableSchema(records.ScoreTerm, Masking.COUNTS, Blinding.SHOWN),
    "overlap": TableSchema(records.Overlap, Masking.COUNTS, Blinding.SHOWN),
    "revisions": TableSchema(records.Revision, Masking.COUNTS, Blinding.DROPPED),
    "evaluation": TableSchema(records.SignalRate, Masking.NO_COUNTS, Blinding.SHOWN),
    "accuracy": TableSchema(records.Accuracy, Masking.NO_COUNTS, Blinding.SHOWN),
    "network": TableSchema(
        records.PooledEstimate,
        Masking.NO_COUNTS,
        Blinding.BLANKED,
        kept_when_blind=("sites",),
        set_when_blind={"status": "blinded"},
    ),
    "network_sites": TableSchema(records.SiteEstimate, Masking.COUNTS_ALONE, Blinding.BLANKED),
    "network_shares": TableSchema(records.SiteShare, Masking.NO_COUNTS, Blinding.SHOWN),
    "network_priors": TableSchema(records.PriorSensitivity, Masking.NO_COUNTS, Blinding.DROPPED),
    "scan": TableSchema(records.ScannedConcept, Masking.COUNTS, Blinding.SHOWN),
    "scan_controls": TableSchema(records.ScannedControl, Masking.COUNTS, Blinding.SHOWN),
    "scan_doses": TableSchema(records.ScannedDoses, Masking.COUNTS, Blinding.SHOWN),
    "scan_days": TableSchema(records.ClusterDays, Masking.COUNTS, Blinding.SHOWN),
    "scan_codes": TableSchema(records.ClusterCode, Masking.COUNTS, Blinding.SHOWN),
    # Under blinding, `describe` stores no incidence from the study's start on.
    "incidence": TableSchema(records.Incidence, Masking.WITH_TOTALS, Blinding.SHOWN),
    "incidence_totals": TableSchema(records.IncidenceTotal, Masking.WITH_TOTALS, Blinding.SHOWN),
    "incidence_by_month": TableSchema(records.MonthlyIncidence, Masking.WITH_TOTALS, Blinding.SHOWN),
    "uptake": TableSchema(records.Uptake, Masking.WITH_TOTALS, Blinding.SHOWN),
    "dose_intervals": TableSchema(records.DoseInterval, Masking.WITH_TOTALS, Blinding.SHOWN),
    "characteristics": TableSchema(records.Characteristic, Masking.WITH_TOTALS, Blinding.SHOWN),
    "forecast": TableSchema(records.Forecast, Masking.ROUNDED, Blinding.SHOWN),
    "forecast_outlook": TableSchema(records.Outlook, Masking.NO_COUNTS, Blinding.SHOWN),
    "forecast_controls": TableSchema(records.ControlsForecast, Masking.NO_COUNTS, Blinding.SHOWN),
    "forecast_assumptions": TableSchema(records.ForecastAssumption, Masking.ROUNDED, Blinding.SHOWN),
}
# These are read from a folder's journal, and have no file among its results.
JOURNAL_TABLES = "statuses", "review_history"
_NAMES = {table.record: name for name, table in TABLES.items()}


def table_name(record: type[Record]) -> str:
    """The name of the table whose rows are these records."""
    return _NAMES[record]


def to_frame(record: type[Record], rows: Iterable[Record] = ()) -> pl.DataFrame:
    """The records as a frame of their table."""
    return TABLES[_NAMES[record]].frame(rows)


def to_records(record: type[Record], frame: pl.DataFrame) -> list[Record]:
    """The rows of a frame of this record's table."""
    return TABLES[_NAMES[record]].records(frame)
