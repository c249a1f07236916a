"""What a scan reads: the diagnoses after doses, at every level of the vocabulary. Its rows stay in memory."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date

import polars as pl

from ..errors import InputError
from ..protocol import Protocol
from . import survey
from .connect import Source
from .engines.base import Database, Progress
from .queries import Queries
from .templates import Templates, open_cdm
from .vocabulary import concept_names, read_vocabulary, vocabulary_cautions

MOST_EVENTS, MOST_RECORDS = 30_000_000, 1_000_000_000
_ROWS = {
    "part": pl.Int32,
    "exposure": pl.Int32,
    "person_id": pl.Int64,
    "dose": pl.Int32,
    "day": pl.Int32,
    "node": pl.Int64,
}


@dataclass(frozen=True)
class ScanFrames:
    """The scanned `doses` of each exposure, and four frames of what followed them.

    Each has an `exposure`, a `person_id`, the day of the `dose`, the `day` since it, and a `node`: the concept of an
    event in `events`, the control's place in `controls`, and the recorded concept in `records`. `others` are the
    events of codes outside the branches that are scanned.
    """

    doses: dict[int, int]
    events: pl.DataFrame
    controls: pl.DataFrame
    records: pl.DataFrame
    others: pl.DataFrame


class ScanSession:
    """One read-only view of a CDM, up to the `cutoff`: the study's end, the data's, or `as_of`."""

    def __init__(self, database: Database, templates: Templates, protocol: Protocol, as_of: date | None) -> None:
        self._database, self._templates = database, templates
        unplaced = Queries(protocol, protocol.period.last_day, templates)
        self.about = survey.about(database, unplaced)
        self.cutoff = min(protocol.period.last_day, self.about.data_end, as_of or date.max)
        if self.cutoff < protocol.period.start:
            raise InputError(
                f"The study starts on {protocol.period.start}, after the last day to scan ({self.cutoff})."
            )
        vocabulary = read_vocabulary(database, templates, [definition for _, definition in unplaced.definitions])
        self._queries = Queries(protocol, self.cutoff, templates, vocabulary.homes, self.about.coverage.released)
        self.cautions = [
            *vocabulary_cautions(self._queries.definitions, vocabulary),
            *survey.data_cautions(unplaced if protocol.period.end else self._queries, self.about),
        ]
        if not vocabulary.has_ancestors:
            self.cautions.append("With no concept_ancestor, only single concepts were scanned, and no group of them.")

    def ancestors(self, concepts: Iterable[int]) -> pl.DataFrame:
        """Each `ancestor` of each of these, as `concept`, and of itself."""
        wanted = sorted(set(concepts))
        sql = self._templates.render("ancestors.sql", concepts=wanted)
        found = self._database.frame(sql, dict.fromkeys(("ancestor", "concept"), pl.Int64))
        return pl.concat([found, pl.DataFrame({"ancestor": wanted, "concept": wanted}, found.schema)]).unique()

    def names(self, concepts: Iterable[int]) -> dict[int, str]:
        return concept_names(self._database, self._templates, set(concepts))

    def read(self, progress: Progress) -> tuple[ScanFrames, pl.DataFrame]:
        """The frames, and the `ancestors` of the recorded concepts. A scan that is too large is refused first."""
        sizes = self._database.frame(
            self._queries.scan("scan_size.sql"), dict.fromkeys(("part", "item", "scanned", "records"), pl.Int64)
        )
        doses, recorded = dict(sizes.filter(part=0).select("item", "scanned").rows()), sizes.filter(part=1)
        progress("Reading the database", 1, 3)
        levels = ancestors = self.ancestors(recorded["item"])
        if included := self._queries.protocol.scan.include:
            inside = pl.col("ancestor").is_in(included).any().over("concept")
            levels = ancestors.filter(inside | (pl.col("ancestor") == pl.col("concept")))
        events, records = (
            recorded.join(levels, left_on="item", right_on="concept").select("scanned", "records").sum().row(0)
        )
        if events > MOST_EVENTS or records > MOST_RECORDS:
            raise InputError(
                f"This scan is too large: it could have {events:,} events from {records:,} records, counting each at "
                f"every level, where the limits are {MOST_EVENTS:,} and {MOST_RECORDS:,}. Narrow it with scan.visits, "
                "scan.include, scan.exclude, the population or the period."
            )
        progress("Reading the database", 2, 3)
        rows = self._database.frame(self._queries.scan("scan.sql", recorded=sorted(recorded["item"])), _ROWS)
        progress("Reading the database", 3, 3)
        return ScanFrames(doses, *(rows.filter(part=part).drop("part") for part in range(4))), ancestors


@contextmanager
def open_scan(protocol: Protocol, source: Source, as_of: date | None, progress: Progress) -> Iterator[ScanSession]:
    with open_cdm(source, protocol.cohorts, progress) as (database, templates):
        yield ScanSession(database, templates, protocol, as_of)
