"""One session with a CDM: everything that a study needs is read once, and cut at each look in process."""

import hashlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property, reduce

import numpy as np
import polars as pl

from ..cohorts.model import Exposure
from ..frames import CaseFrames, CohortFrames, Covariates, stratum_columns
from ..protocol import Protocol
from ..protocol.spans import Span
from . import survey
from .attrition import Attrition, ExposureStep, PopulationStep, attrition_of
from .case_details import CaseDetails, read_details
from .cohort_studies import PRIOR_RECORDS, CohortKey, CohortStudies
from .connect import Source
from .engines.base import Database, Progress, unreported
from .other_vaccines import OtherVaccineCount, OtherVaccines
from .queries import Queries
from .record_checks import RecordCheck, record_cautions, record_checks
from .slices import EVERYONE, Slice, slices_from
from .stacking import Stack, added, in_order
from .strata import StratumCount, listed_strata, strata_cautions, stratum_counts
from .templates import Templates, open_cdm
from .vocabulary import Vocabulary, concept_names, read_vocabulary


@dataclass(frozen=True)
class Survey:
    """What a database holds for a protocol, from counts alone.

    The `record_cautions` are among the `cautions`. They hold at any size of count, and a network repeats them.
    """

    about: survey.About
    study_start: date
    concept_names: dict[int, str]
    attrition: Attrition
    record_checks: list[RecordCheck]
    strata: list[StratumCount]
    other_vaccines: list[OtherVaccineCount]
    cautions: list[str]
    record_cautions: list[str]

    @property
    def not_begun(self) -> str | None:
        """The message for data that end before the study starts, and hold none of its doses."""
        about = self.about
        if about.data_end >= self.study_start or any(step.people for step in self.attrition.at(ExposureStep.ELIGIBLE)):
            return None
        ends = f"The study has not begun: the data end on {about.data_end}, and it starts on {self.study_start}."
        advice = "`cdm-surveil describe` shows what it can expect."
        return " ".join([ends, *survey.why_cut_short(about.coverage), advice])

    @property
    def empty_population(self) -> str | None:
        """The message for a study that has nobody in it, which names the first step that leaves none."""
        if self.not_begun:
            return self.not_begun
        if not self.attrition.at(PopulationStep.ELIGIBLE)[0].people:
            return (
                f"Nobody has an eligible day in the study so far. It starts on {self.study_start}, and the data cover "
                f"{self.about.data_start} to {self.about.data_end}. Check `period` and `washout_days`."
            )
        steps = [count for count in self.attrition.counts if count.role == "population"]
        emptied = [count.step for count in steps[len(PopulationStep) :] if not count.people]
        if not emptied:
            return None
        return f"Nobody is in the population so far: none is left at '{emptied[0]}'. Check the keys under `population`."

    def _has_an_exposure_to_analyse(self, protocol: Protocol) -> bool:
        """Whether anyone has a record of some exposure, and anyone of each comparator that it has."""
        found = {(count.role, count.cohort) for count in self.attrition.at(ExposureStep.IN_STUDY) if count.people}

        def is_found(exposure: Exposure) -> bool:
            arms = (spec.active_comparator(exposure) for spec in protocol.analyses)
            comparators = {("comparator", arm.id) for arm in arms if arm}
            return {("exposure", exposure.id), *comparators} <= found

        return any(map(is_found, protocol.exposures))

    def obstacle(self, protocol: Protocol, last_cutoff: date) -> str | None:
        """Why no part of a study can be run. A product that a site lacks must not hold up the others."""
        missing = None if self._has_an_exposure_to_analyse(protocol) else self.missing_exposures(last_cutoff)
        return self.empty_population or missing

    def noting_missing_exposures(self, last_cutoff: date) -> "Survey":
        problem = self.missing_exposures(last_cutoff)
        return replace(self, cautions=[*self.cautions, problem]) if problem else self

    def missing_exposures(self, last_cutoff: date) -> str | None:
        """The message for exposures that nobody has, if there are any."""
        empty = [count.cohort for count in self.attrition.at(ExposureStep.IN_STUDY) if not count.people]
        if not empty:
            return None
        return (
            f"Nobody has a record of the exposure {', '.join(empty)} from the study's start to {last_cutoff} (the data "
            f"cover {self.about.data_start} to {self.about.data_end}). Check its concepts, its domain and the period; "
            "`cdm-surveil check PROTOCOL --db DB` shows what each cohort finds."
        )


@dataclass(frozen=True)
class Extraction:
    """Everything that a study reads from a database, sorted. Exposures and outcomes are numbered by position.

    `person_time` is by exposure (None for time that follows no dose) and span; `cohorts` by exposure and analysis.
    """

    survey: Survey
    person_time: dict[tuple[int | None, Span], pl.DataFrame]
    cases: CaseFrames
    cohorts: dict[CohortKey, CohortFrames]

    def _frames(self) -> Iterator[pl.DataFrame]:
        """Those of the digest. Frames that came later count only if used, so that a ledger keeps its version."""
        yield from self.person_time.values()
        optional = self.cases.co_doses, self.cases.strata
        for frame in vars(self.cases).values():
            if len(frame) or not any(frame is each for each in optional):
                yield frame
        for cohort in self.cohorts.values():
            yield from (cohort.entries, cohort.outcome_records, cohort.covariates.rows_of(cohort.entries), cohort.gaps)
            # A switch that only ends an entry is in its last day.
            if len(removals := cohort.switches.filter("removes")):
                yield removals

    def data_version(self) -> str:
        """A digest of all that was read, so it changes exactly when the study's data do."""
        counts = [(count.people, count.records) for count in self.survey.attrition.counts]
        digest = hashlib.sha256(repr((self.survey.about, counts)).encode())
        for frame in self._frames():
            for column in frame:
                digest.update(np.ascontiguousarray(column.to_numpy()).data)
                digest.update(b"|")
        return digest.hexdigest()[:16]


def _case_frames(rows: pl.DataFrame) -> CaseFrames:
    """The parts of sql/parts/cases.sql."""
    events, periods, doses, gaps, earlier, co_doses, strata = (rows.filter(part=part) for part in range(7))
    return CaseFrames(
        events.select("person_id", outcome="cohort", day="first_day"),
        periods.select("person_id", "first_day", "last_day", "sex", "birth_year", "birth_month", "birth_day", "died"),
        doses.select(
            "person_id",
            "dose_number",
            pl.col("counted") == 1,
            "era_end",
            exposure="cohort",
            day="first_day",
            period_end="last_day",
        ),
        gaps.select("person_id", exposure="cohort", covered_to="first_day", resumed="last_day"),
        earlier.select("person_id", "era_end", exposure="cohort", day="first_day", ever="counted"),
        co_doses.select("person_id", co_exposure="cohort", day="first_day"),
        strata.select("person_id", "first_day", *stratum_columns(rows)),
    )


class Session:
    """One read-only view of a CDM, for one protocol."""

    # The years before the study that are checked for months that lack records.
    years_before = 0

    def __init__(self, database: Database, protocol: Protocol, templates: Templates) -> None:
        self._database, self._protocol, self._templates = database, protocol, templates
        unplaced = Queries(protocol, protocol.period.last_day, self._templates)
        self.about = survey.about(database, unplaced, self.years_before)
        self._definitions = [definition for _, definition in unplaced.definitions]
        self._vaccines = unplaced.vaccine_questions.in_vocabulary
        self._kept_out = unplaced.cohort_studies.excluded_concepts

    @cached_property
    def _vocabulary(self) -> Vocabulary:
        return read_vocabulary(self._database, self._templates, self._definitions, self._vaccines, self._kept_out)

    def _queries(self, last_cutoff: date) -> Queries:
        return Queries(
            self._protocol, last_cutoff, self._templates, self._vocabulary.homes, self.about.coverage.released
        )

    def rows_to_copy(self, last_cutoff: date) -> dict[str, int] | None:
        """The rows that a run takes of each table, if this database is read by copying."""
        return self._database.rows_to_copy(self._queries(last_cutoff).of_study())

    def case_details(self, outcome: int, last_cutoff: date) -> CaseDetails:
        """The concept, visit and death that go with each record of an outcome, as `read_details` gives them."""
        return read_details(self._database, self._templates, self._queries(last_cutoff), outcome)

    def recount(self, protocol: Protocol, cutoff: date) -> Attrition:
        """What an earlier look, under its own protocol, would count in today's data."""
        homes = self._vocabulary.homes
        if protocol.digest() != self._protocol.digest():
            definitions = [definition for _, definition in Queries(protocol, cutoff, self._templates).definitions]
            homes = read_vocabulary(self._database, self._templates, definitions).homes
        queries = Queries(protocol, cutoff, self._templates, homes, self.about.coverage.released)
        return attrition_of(self._count(queries, ["counts"])["counts"], queries)

    def _slices(self, queries: Queries) -> list[Slice]:
        count = self._database.slices_for(self.about.periods)
        if count == 1:
            return [EVERYONE]
        return slices_from(self._database.frame(queries.slices(count), {"id": pl.Int64})["id"].to_list())

    def _read(self, queries: Queries, stack: Stack, slices: list[Slice]) -> Iterator[dict[str, pl.DataFrame]]:
        """The results of each slice, in order."""
        return map(stack.split, self._database.frames([queries.study(stack, each) for each in slices], stack.schema))

    def _count(self, queries: Queries, names: list[str]) -> dict[str, pl.DataFrame]:
        """These results of counts, summed over the slices."""
        slices = list(self._read(queries, Stack(names), self._slices(queries)))
        return {name: in_order(reduce(added, (results[name] for results in slices))) for name in names}

    def _prepared(self, last_cutoff: date) -> Queries:
        """Every query is rendered here, so a missing table is noticed before any long one runs, and a copy of a
        table serves them all."""
        queries = self._queries(last_cutoff)
        queries.of_study()
        return queries

    def _survey(self, queries: Queries, sums: dict[str, pl.DataFrame]) -> Survey:
        names = {concept: facts.name for concept, facts in self._vocabulary.known.items() if facts.name}
        attrition = attrition_of(sums["counts"], queries)
        checks = record_checks(sums["record_checks"], queries.record_questions)
        strata = stratum_counts(sums["strata"], queries.strata, attrition.population.people) if "strata" in sums else []
        counted = [count.records for count in attrition.at(ExposureStep.ELIGIBLE)]
        others = OtherVaccines(sums["other_vaccines"], queries.vaccine_questions, counted)
        other_names = concept_names(self._database, self._templates, others.concepts) if others.concepts else {}
        of_records = [
            *record_cautions(checks),
            *strata_cautions(self._protocol, strata if attrition.population.people else ()),
            *others.cautions(),
        ]
        return Survey(
            about=self.about,
            study_start=self._protocol.period.start,
            concept_names=names,
            attrition=attrition,
            record_checks=checks,
            strata=strata,
            other_vaccines=others.counts(other_names),
            cautions=survey.cautions(queries, self.about, self._vocabulary, attrition) + of_records,
            record_cautions=of_records,
        )

    def take_survey(self, last_cutoff: date) -> Survey:
        """The survey alone, for which only counts leave the database."""
        queries = self._prepared(last_cutoff)
        return self._survey(queries, self._count(queries, queries.surveyed))

    def _cohorts(self, queries: Queries) -> dict[CohortKey, CohortFrames]:
        studies = queries.cohort_studies
        prior = None
        if studies.reads_prior_records_apart:
            prior = Covariates.of_rows(self._database.frame(queries.prior_records(), PRIOR_RECORDS))
        return studies.frames(self._database.frame(queries.cohort_study(), studies.schema), prior)

    def _names(self, studies: CohortStudies, cohorts: dict[CohortKey, CohortFrames]) -> dict[int, str]:
        """Those of the concepts in any propensity score."""
        concepts = pl.concat(cohorts[key].covariates.kinds["covariate"] for key in studies.with_scores)
        return concept_names(self._database, self._templates, concepts.unique().to_list())

    def extract(self, last_cutoff: date, progress: Progress) -> Extraction:
        """The survey, and the frames that the protocol's analyses need."""
        queries = self._prepared(last_cutoff)
        studies = queries.cohort_studies
        slices = self._slices(queries)
        steps = 1 + len(slices) + bool(studies.enrolments)
        progress("Reading the database", 1, steps)
        sums: dict[str, pl.DataFrame] = {}
        cases: list[CaseFrames] = []
        for results in self._read(queries, queries.results, slices):
            cases.append(_case_frames(in_order(results.pop("cases"))))
            sums = {name: added(sums[name], rows) for name, rows in results.items()} if sums else results
            progress("Reading the database", 1 + len(cases), steps)
        sums = {name: in_order(rows) for name, rows in sums.items()}
        surveyed = self._survey(queries, sums)
        person_time = {key: sums["person_time"].filter(span=i).drop("span") for i, key in enumerate(queries.spans)}
        cohorts: dict[CohortKey, CohortFrames] = {}
        if studies.enrolments:
            cohorts = self._cohorts(queries)
            progress("Reading the database", steps, steps)
        if studies.scored:
            surveyed = replace(surveyed, concept_names=surveyed.concept_names | self._names(studies, cohorts))
        return Extraction(surveyed, person_time, CaseFrames.of_all(cases), cohorts)


def connected(
    protocol: Protocol, source: Source, progress: Progress
) -> AbstractContextManager[tuple[Database, Templates]]:
    """A database, with every table that a study of this protocol may read."""
    tables = ["location"] if "state" in listed_strata(protocol) else []
    return open_cdm(source, protocol.cohorts, progress, tables)


@contextmanager
def open_session(protocol: Protocol, source: Source, progress: Progress = unreported) -> Iterator[Session]:
    with connected(protocol, source, progress) as (database, templates):
        yield Session(database, protocol, templates)
