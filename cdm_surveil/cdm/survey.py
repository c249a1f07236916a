"""What a database holds for a protocol, before any estimate: its coverage, its concepts, and cautions."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import date

import numpy as np
import polars as pl

from ..errors import InputError
from ..inputs.text import some
from ..protocol.cautions import protocol_cautions
from ..protocol.periods import day_number
from .attrition import Attrition, OtherVaccineStep, OutcomeStep, PopulationStep
from .coverage import Coverage, Tally, coverage
from .engines.base import Database
from .flow import ThinMonth, in_words, thin_months
from .queries import Queries
from .vocabulary import Vocabulary, vocabulary_cautions

SYNTHETIC_SOURCE = "cdm-surveil synthetic data"
_MANY, _MANY_PERIODS = 0.1, 1_000
_MADE_UP = (SYNTHETIC_SOURCE, "synthea", "synpuf")


@dataclass(frozen=True)
class About:
    """A database's name and coverage.

    `thin` are the months of the study and its history that lack records. `empty` are the outcomes' tables that have
    none at all, where that cannot be chance. `periods` is the number of observation periods.
    """

    name: str
    source_name: str | None
    vocabulary_version: str | None
    coverage: Coverage
    synthetic: bool
    thin: tuple[ThinMonth, ...]
    empty: tuple[str, ...]
    periods: int = field(repr=False)

    def thin_by(self, cutoff: date) -> list[ThinMonth]:
        return [each for each in self.thin if each.month <= f"{cutoff:%Y-%m}"]

    @property
    def data_start(self) -> date:
        return self.coverage.start

    @property
    def data_end(self) -> date:
        """The last day that the data can be trusted to cover."""
        return self.coverage.end


def _thin_days(completeness: Mapping[int, float]) -> int:
    """The days after which a quarter of events are recorded."""
    return round(np.interp(0.25, [0, *completeness.values()], [0, *completeness])) if completeness else 0


def about(database: Database, queries: Queries, years_before: int = 0) -> About:
    """With `years_before`, thin months are sought in so many whole years before the study too."""
    days = database.frame(queries.coverage(), dict.fromkeys(("part", "on_day", "records"), pl.Int64))
    days = days.drop_nulls("on_day").sort("on_day")
    tables = [table for table, _ in queries.dated_tables]
    parts = (days.filter(part=part) for part in range(2 + len(tables)))
    starts, ends, *clinical = (Tally(part["on_day"].to_numpy(), part["records"].to_numpy()) for part in parts)
    if not (len(starts.days) and len(ends.days)):
        raise InputError(
            "The table observation_period is empty, so nobody has eligible time. Check --db and --cdm-schema."
        )
    schema = {"source": pl.String, "short": pl.String, "released": pl.Int64}
    facts = database.frame(queries.about(), schema | {"vocabulary": pl.String, "description": pl.String})
    source, short, released, vocabulary, description = facts.row(0)
    records = dict(zip(tables, clinical, strict=True))
    thin_days = _thin_days(queries.protocol.completeness)
    covered = coverage(starts, ends, released, records, queries.outcome_tables, date.today(), thin_days)
    synthetic = any(word in f"{source} {description}".lower() for word in _MADE_UP)
    protocol, complete_to = queries.protocol, day_number(covered.end) - thin_days
    used = [protocol.period, *(protocol.histories if any(spec.against_history for spec in protocol.analyses) else ())]
    periods = [(day_number(period.start), day_number(period.last_day)) for period in used]
    if years_before:
        year = min(protocol.period.start, covered.end).year - years_before
        first = min([date(year, 1, 1), *(history.start for history in protocol.histories)])
        periods = [(day_number(first), day_number(protocol.period.last_day))]
    thin = (
        month for table in tables for month in thin_months(table, records[table], starts, ends, periods, complete_to)
    )
    many = bool(protocol.negative_controls) or starts.records.sum() >= _MANY_PERIODS
    empty = (
        table for table in sorted(queries.outcome_tables & records.keys()) if many and not len(records[table].days)
    )
    imported = all(outcome.cohort_table for outcome in protocol.all_outcomes)
    gaps = tuple(thin), () if imported else tuple(empty)
    return About(short or database.name, source, vocabulary, covered, synthetic, *gaps, int(starts.records.sum()))


def why_cut_short(covered: Coverage) -> Iterator[str]:
    """Any sign that the data's end is a fault of loading."""
    if covered.shortfall:
        yield covered.shortfall
    if covered.outdated:
        yield (
            f"The records go on well after {covered.released}, which is cdm_source.source_release_date. If that date "
            "is out of date, correct it."
        )


def _end_cautions(covered: Coverage, last_cutoff: date) -> Iterator[str]:
    if covered.end >= last_cutoff:
        return
    yield f"The data end on {covered.end}, before the last cutoff ({last_cutoff})."
    if covered.shortfall:
        yield (
            f"{covered.shortfall} Enrolment after that still counts as time at risk, with its events missing, which "
            f"can hide an effect. Finish loading the data, correct cdm_source.source_release_date, or add --as-of "
            f"{covered.end}."
        )
    if covered.outdated and covered.released and covered.released < last_cutoff:
        yield (
            f"Eligible time ends on {covered.released}, which is cdm_source.source_release_date, but the records go on "
            "well after it. If that date is out of date, correct it."
        )


def data_cautions(queries: Queries, facts: About) -> Iterator[str]:
    """Where the records fall short of the study, or may be misread."""
    yield from _end_cautions(facts.coverage, queries.last_cutoff)
    yield from (f"The table {table} has no records at all. Check that its loading finished." for table in facts.empty)
    for words in in_words(facts.thin_by(queries.last_cutoff)):
        yield f"{words}, which can hide an effect or make one. Check its loading."
    if queries.tables.zoned:
        yield "Some dates are stored as timestamps with a time zone. Each is taken as its day in UTC."


def _prevalent_users(queries: Queries, attrition: Attrition) -> Iterator[str]:
    for exposure, share in zip(queries.exposures, attrition.used_before, strict=True):
        if 1 in exposure.dose_numbers and not exposure.new_user_days and share > _MANY:
            yield (
                f'Many "first" doses of {exposure.id} follow an earlier one, from before the study. That suits a '
                "seasonal vaccine. Otherwise it can hide an effect of first use: set `new_user_days` or "
                "`number_from: ever`."
            )


def _other_vaccines_not_found(attrition: Attrition, *, begun: bool) -> Iterator[str]:
    for count in attrition.at(OtherVaccineStep.ELIGIBLE):
        if count.role == "anchor" and not count.records:
            yield (
                f"The anchor {count.cohort} has no dose in eligible time in the history, so its analyses have no "
                "background and can raise no alert. Check its concepts, its domain and `history`."
            )
        elif begun and not count.records:
            yield (
                f"The co-exposure {count.cohort} has no dose in eligible time in the study period, so it adjusts for "
                "nothing. Check its concepts and its domain."
            )


def cautions(queries: Queries, facts: About, vocabulary: Vocabulary, attrition: Attrition | None) -> list[str]:
    """What a reader should know before trusting the estimates. No counts of people, so that they can be shared.

    With no `attrition`, those that need its counts are left out.
    """
    protocol = queries.protocol
    notes = list(vocabulary_cautions(queries.definitions, vocabulary, queries.cohort_studies.excluded_concepts))
    if not queries.tables.has("death"):
        notes.append("There is no death table, so eligible time does not end at death.")
    if protocol.age_from == "birth_date" and not queries.tables.has_column("person", "month_of_birth"):
        notes.append("The person table has no month_of_birth, so every birthday is taken to be 1 July.")
    notes += protocol_cautions(protocol)
    if attrition:
        notes += _prevalent_users(queries, attrition)
        notes += _other_vaccines_not_found(attrition, begun=facts.data_end >= protocol.period.start)
    starts = [("study period", protocol.period.start), *(("history", past.start) for past in protocol.histories[:1])]
    for name, start in starts:
        if (start - facts.data_start).days < protocol.washout_days:
            notes.append(
                f"The data start on {facts.data_start}, so after the washout they do not cover the start of the "
                f"{name} ({start})."
            )
    notes += data_cautions(queries, facts)
    if attrition and attrition.at(PopulationStep.IN_ORDER)[0].records < attrition.at(PopulationStep.PERIODS)[0].records:
        notes.append(
            "Observation periods with no person, or that end before they start, were dropped; see the attrition."
        )
    if any(cohort.cohort_table for cohort in protocol.cohorts):
        notes.append(
            "Cohort tables are used as they are. If their definitions look forward in time, so do early looks."
        )
    unseen = {count.cohort for count in attrition.at(OutcomeStep.RECORDED) if not count.people} if attrition else set()
    if absent := [outcome.id for outcome in protocol.outcomes if outcome.id in unseen]:
        notes.append(f"Nobody has a record of these outcomes: {some(absent)}. Check their concepts and domain.")
    return notes
