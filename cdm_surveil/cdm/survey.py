"""What a database holds for a protocol, before any estimate: its coverage, its concepts, and cautions."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date

import polars as pl

from ..errors import InputError
from ..protocol.cautions import protocol_cautions
from ..protocol.periods import from_day_number
from .attrition import Attrition, OutcomeStep, PopulationStep
from .engines.base import Database
from .queries import Queries
from .vocabulary import Vocabulary, some, vocabulary_cautions

SYNTHETIC_SOURCE = "cdm-surveil synthetic data"
_MANY = 0.1
_MADE_UP = (SYNTHETIC_SOURCE, "synthea", "synpuf")


@dataclass(frozen=True)
class About:
    """A database's name and coverage. `data_end` is the last day that the data can be trusted to cover."""

    name: str
    source_name: str | None
    vocabulary_version: str | None
    data_start: date
    data_end: date
    synthetic: bool


def about(database: Database, queries: Queries) -> About:
    schema = {"first": pl.Int64, "last": pl.Int64, "source": pl.String, "short": pl.String, "released": pl.Int64}
    facts = database.frame(queries.about(), schema | {"vocabulary": pl.String, "description": pl.String})
    first, last, source, short, released, vocabulary, description = facts.row(0)
    if first is None or last is None:
        raise InputError(
            "The table observation_period is empty, so nobody has eligible time. Check --db and --cdm-schema."
        )
    end, today = from_day_number(last), date.today()
    if released is not None and released >= first:
        end = min(end, from_day_number(released))
    if end > today:
        # Open enrolments are often given an end far in the future.
        latest = database.frame(queries.latest_record(today), {"day": pl.Int64}).item()
        end = today if latest is None else from_day_number(latest)
    synthetic = any(word in f"{source} {description}".lower() for word in _MADE_UP)
    return About(short or database.name, source, vocabulary, from_day_number(first), end, synthetic)


def _prevalent_users(queries: Queries, attrition: Attrition) -> Iterator[str]:
    for exposure, share in zip(queries.exposures, attrition.used_before, strict=True):
        if 1 in exposure.dose_numbers and not exposure.new_user_days and share > _MANY:
            yield (
                f'Many "first" doses of {exposure.id} follow an earlier one, from before the study. That suits a '
                "seasonal vaccine. Otherwise it can hide an effect of first use: set `new_user_days` or "
                "`number_from: ever`."
            )


def cautions(queries: Queries, facts: About, vocabulary: Vocabulary, attrition: Attrition) -> list[str]:
    """What a reader should know before trusting the estimates. No counts of people, so that they can be shared."""
    protocol, notes = queries.protocol, list(vocabulary_cautions(queries.definitions, vocabulary))
    if not queries.tables.has("death"):
        notes.append("There is no death table, so eligible time does not end at death.")
    if protocol.age_from == "birth_date" and not queries.tables.has_column("person", "month_of_birth"):
        notes.append("The person table has no month_of_birth, so every birthday is taken to be 1 July.")
    notes += [*protocol_cautions(protocol), *_prevalent_users(queries, attrition)]
    starts = [("study period", protocol.period.start), *(("history", past.start) for past in protocol.histories[:1])]
    for name, start in starts:
        if (start - facts.data_start).days < protocol.washout_days:
            notes.append(
                f"The data start on {facts.data_start}, so after the washout they do not cover the start of the "
                f"{name} ({start})."
            )
    if facts.data_end < queries.last_cutoff:
        notes.append(f"The data end on {facts.data_end}, before the last cutoff ({queries.last_cutoff}).")
    if attrition.at(PopulationStep.IN_ORDER)[0].records < attrition.at(PopulationStep.PERIODS)[0].records:
        notes.append(
            "Observation periods with no person, or that end before they start, were dropped; see the attrition."
        )
    if any(cohort.cohort_table for cohort in protocol.cohorts):
        notes.append(
            "Cohort tables are used as they are. If their definitions look forward in time, so do early looks."
        )
    unseen = {count.cohort for count in attrition.at(OutcomeStep.RECORDED) if not count.people}
    if absent := [outcome.id for outcome in protocol.outcomes if outcome.id in unseen]:
        notes.append(f"Nobody has a record of these outcomes: {some(absent)}. Check their concepts and domain.")
    return notes
