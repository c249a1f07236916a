"""One session with a CDM: everything that a study needs is read once, and cut at each look in process."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import date

import polars as pl

from ..protocol import Protocol
from ..protocol.analyses import Span
from . import atlas, survey
from .connect import Source, connect
from .engines.base import Database
from .queries import Queries

_PERSON_TIME = "span outcome sex age first_day last_day pieces days events"
_CASES = "part person_id cohort first_day last_day dose_number counted sex birth_year birth_month birth_day died"
_MEMBERS = "part person_id entry_day item first_day last_day is_event block sex age draw"
_WIDE = {"person_id", "item", "days", "pieces", "events", "draw"}


@dataclass
class Extraction:
    """The frames are the results of the queries in `sql/`, sorted. Exposures and outcomes are numbered by position."""

    about: survey.About
    concept_names: dict[int, str]
    attrition: pl.DataFrame
    cautions: list[str]
    person_time: dict[tuple[int | None, Span], pl.DataFrame] = field(default_factory=dict)
    cases: pl.DataFrame = field(default_factory=pl.DataFrame)
    first_days: pl.DataFrame = field(default_factory=pl.DataFrame)
    members: dict[tuple[int, str], pl.DataFrame] = field(default_factory=dict)

    def data_version(self) -> str:
        """A digest of all that was read, so it changes exactly when the study's data do."""
        digest = hashlib.sha256(repr(self.about).encode())
        for frame in [
            self.attrition.select("people", "records"),
            *self.person_time.values(),
            self.cases,
            self.first_days,
            *self.members.values(),
        ]:
            for column in frame:
                digest.update(column.to_numpy().tobytes() + b"|")
        return digest.hexdigest()[:16]


class Session:
    def __init__(self, database: Database, protocol: Protocol, source: Source) -> None:
        self._database, self._protocol, self._source = database, protocol, source
        queries = self._queries(protocol.period.end)
        if queries.atlas_definitions:
            atlas.build(queries.atlas_definitions, queries.tables, database)
        database.seal()
        self.about = survey.about(database, queries)

    def _queries(self, last_cutoff: date) -> Queries:
        database, source = self._database, self._source
        return Queries(
            self._protocol, last_cutoff, database.dialect, database, source.cdm_schema, source.vocabulary_schema
        )

    def _read(self, sql: str, columns: str) -> pl.DataFrame:
        frame = self._database.frame(sql, {name: pl.Int64 if name in _WIDE else pl.Int32 for name in columns.split()})
        return frame.sort(frame.columns[:6])

    def survey(self, last_cutoff: date) -> Extraction:
        """Coverage, concepts and attrition. Every query is rendered, so a missing table is found before any long one
        runs."""
        queries = self._queries(last_cutoff)
        queries.person_time()
        for spec in queries.cox:
            queries.cohort_study(0, spec)
        known = survey.concepts(self._database, queries.concepts())
        steps = survey.attrition(self._database, queries)
        names = {concept: name for concept, (name, _, _) in known.items() if name}
        return Extraction(self.about, names, steps, survey.cautions(queries, self.about, known, steps))

    def extract(self, found: Extraction, last_cutoff: date, progress: Callable[[str, int, int], None]) -> None:
        """Add the frames to a survey."""
        queries = self._queries(last_cutoff)
        studies = [(i, spec) for i in range(len(self._protocol.exposures)) for spec in queries.cox]
        steps = 3 + len(studies)
        progress("Reading the database", 1, steps)
        person_time = self._read(queries.person_time(), _PERSON_TIME)
        found.person_time = {key: person_time.filter(span=i).drop("span") for i, key in enumerate(queries.spans)}
        progress("Reading the database", 2, steps)
        found.cases = self._read(queries.cases(), _CASES)
        if first_days := queries.first_days():
            found.first_days = self._read(first_days, "outcome on_day people")
        read: dict[str, pl.DataFrame] = {}
        features: set[int] = set()
        for done, (exposure, spec) in enumerate(studies, 3):
            progress("Reading the database", done, steps)
            sql = queries.cohort_study(exposure, spec)
            if sql not in read:
                read[sql] = self._read(sql, _MEMBERS)
            found.members[exposure, spec.id] = read[sql]
            if spec.adjust == "propensity":
                features.update(read[sql].filter(part=2)["item"].unique())
        if any(spec.adjust == "propensity" for spec in queries.cox):
            known = survey.concepts(self._database, queries.concepts(sorted(features)))
            found.concept_names |= {concept: name for concept, (name, _, _) in known.items() if name}
        progress("Reading the database", steps, steps)


@contextmanager
def open_session(protocol: Protocol, source: Source) -> Iterator[Session]:
    temp_tables = bool(Queries(protocol, protocol.period.end, "duckdb").atlas_definitions)
    with connect(source.db, temp_tables) as database:
        yield Session(database, protocol, source)
