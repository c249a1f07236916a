"""The results schema, read from the records that declare it. It drives storage, masking, exports and the docs."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from itertools import chain
from types import UnionType
from typing import Any, Generic, NamedTuple, TypeVar, get_args, get_type_hints

import numpy as np
import polars as pl

from . import records
from .records.columns import Kind, Meaning

FORMAT_VERSION = 2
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


def _series(column: Column, values: Sequence[Any]) -> pl.Series:
    if column.type != "numbers":
        return pl.Series(column.name, values, column.stored)
    # Grouping one flat array is several times quicker than reading list after list.
    lengths = np.array([len(numbers or ()) for numbers in values], dtype=np.int64)
    flat = np.fromiter(chain.from_iterable(filter(None, values)), np.float64, lengths.sum())
    rows = pl.DataFrame({"row": np.arange(len(values))})
    lists = (
        pl.DataFrame({"row": np.repeat(np.arange(len(values)), lengths), column.name: flat})
        .group_by("row")
        .agg(column.name)
    )
    return rows.join(lists, on="row", how="left", maintain_order="left")[column.name]


@dataclass(frozen=True)
class Table(Generic[Record]):
    """A table of the results, whose rows are `record`s."""

    record: type[Record]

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


TABLES: dict[str, Table[Any]] = {
    "estimates": Table(records.Estimate),
    "profiles": Table(records.ProfileKnots),
    "diagnostics": Table(records.DiagnosticResult),
    "attrition": Table(records.AttritionStep),
    "events_by_day": Table(records.EventsByDay),
    "clusters": Table(records.TemporalCluster),
    "corrected_excess": Table(records.CorrectedExcess),
    "subgroups": Table(records.SubgroupEstimate),
    "review": Table(records.ReviewedEstimate),
    "background_rates": Table(records.BackgroundRate),
    "cohort_sizes": Table(records.CohortSize),
    "survival": Table(records.SurvivalPoint),
    "balance": Table(records.Balance),
    "overlap": Table(records.Overlap),
    "revisions": Table(records.Revision),
    "evaluation": Table(records.SignalRate),
    "accuracy": Table(records.Accuracy),
    "network": Table(records.PooledEstimate),
    "network_sites": Table(records.SiteEstimate),
    "network_shares": Table(records.SiteShare),
    "network_priors": Table(records.PriorSensitivity),
    "scan": Table(records.ScannedConcept),
    "scan_controls": Table(records.ScannedControl),
    "scan_doses": Table(records.ScannedDoses),
    "scan_days": Table(records.ClusterDays),
    "scan_codes": Table(records.ClusterCode),
}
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
