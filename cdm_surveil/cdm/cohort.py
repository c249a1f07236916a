"""One cohort, built on its own: its entries, what each rule keeps, and the concepts that bring its records."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import polars as pl

from ..cohorts.definition import Definition, SubsetStep, subset_label
from ..cohorts.model import Cohort, Exposure, Outcome
from ..cohorts.native import Homes, define, named_definitions
from .connect import Source
from .engines.base import Progress, unreported
from .templates import open_cdm
from .vocabulary import concept_names, read_vocabulary, vocabulary_cautions

_MOST_CONCEPTS = 10
_FOREVER = 10_000_000
# The steps of sql/cohort_entries.sql that are not the definition's own.
_OF_CONCEPTS, _DISTINCT, _THINNED = -1, -2, -3


class StepCount(NamedTuple):
    """What is left after a step."""

    step: str
    people: int
    records: int


class ConceptCount(NamedTuple):
    """The records of one standard concept that meet the entry criteria."""

    concept: int
    name: str
    people: int
    records: int


@dataclass(frozen=True)
class BuiltCohort:
    """A part that was not asked for is empty."""

    entries: pl.DataFrame
    steps: list[StepCount]
    concepts: list[ConceptCount]
    cautions: list[str]


def _from_dose(cohort: Cohort) -> bool:
    return isinstance(cohort, Exposure) and cohort.spaced_from_dose


def _thinning(cohort: Cohort) -> tuple[int, str]:
    """The days within which an entry after another is dropped, and that rule in words."""
    if isinstance(cohort, Outcome) and cohort.occurrence == "first":
        return _FOREVER, "Each person's first"
    days = cohort.clean_days if isinstance(cohort, Outcome) else 0
    days = max(cohort.min_gap_days - 1, 0) if isinstance(cohort, Exposure) else days
    return days, f"With no other {'dose ' * _from_dose(cohort)}in the {days} days before"


def _subset_steps(subset: Sequence[SubsetStep], rows: pl.DataFrame) -> list[StepCount]:
    counts = rows.sort("item").drop("item").rows()
    return [StepCount(subset_label(step), *count) for step, count in zip(subset, counts, strict=True)]


def _steps(
    cohort: Cohort, definition: Definition | None, counts: Mapping[int, tuple[int, int]], subset: list[StepCount]
) -> Iterator[StepCount]:
    if definition:
        yield StepCount("Records of its concepts", *counts[_OF_CONCEPTS])
        if any(criterion != criterion.bare for criterion in definition.entry):
            yield StepCount("That meet the entry criteria", *counts[0])
        yield from (StepCount(step.label, *counts[number]) for number, step in enumerate(definition.steps, 1))
    joined = definition and definition.exit
    yield StepCount(
        "Entries, " + ("joined where they overlap" if joined else "with repeats dropped"), *counts[_DISTINCT]
    )
    yield from subset
    days, label = _thinning(cohort)
    if days:
        yield StepCount(label, *counts[_THINNED])


def build_cohort(
    cohort: Cohort, source: Source, entries: bool = True, counts: bool = True, progress: Progress = unreported
) -> BuiltCohort:
    """Rows about people leave the database only if `entries` is true."""
    cohorts = [cohort, *cohort.asked_about]
    of_records = [each for each in cohorts if not each.cohort_table]
    with open_cdm(source, cohorts, progress) as (database, templates):
        homes: Homes = {}
        cautions = []
        if of_records:
            vocabulary = read_vocabulary(database, templates, [model for _, model in named_definitions(of_records)])
            homes = vocabulary.homes
            cautions = list(vocabulary_cautions(named_definitions(of_records, homes), vocabulary))
        model = define(cohort, homes)
        definition = model if isinstance(model, Definition) and not model.table else None
        subset = model.subset if isinstance(model, Definition) else ()
        sql = templates.render(
            "cohort_entries.sql",
            definition=definition,
            table=cohort.cohort_table,
            subset=subset,
            clean_days=_thinning(cohort)[0],
            from_dose=_from_dose(cohort),
            with_entries=entries,
            with_counts=counts,
        )
        rows = database.frame(sql, dict.fromkeys(("part", "item", "one", "other"), pl.Int64))
        found, by_step, by_concept, by_subset = (rows.filter(part=part).drop("part") for part in range(4))
        most = by_concept.sort("other", "item", descending=[True, False]).head(_MOST_CONCEPTS)
        names = concept_names(database, templates, most["item"]) if len(most) else {}
    dates = {"start_date": pl.col("one").cast(pl.Date), "end_date": pl.col("other").cast(pl.Date)}
    step_counts = {row[0]: row[1:] for row in by_step.rows()}
    return BuiltCohort(
        found.select(person_id="item", **dates).sort(pl.all()),
        list(_steps(cohort, definition, step_counts, _subset_steps(subset, by_subset))) if counts else [],
        [ConceptCount(concept, names.get(concept, ""), people, records) for concept, people, records in most.rows()],
        cautions,
    )
