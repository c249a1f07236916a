"""The records that describe a study's data."""

from typing import Annotated, NamedTuple

from .columns import AnalysisId, DatabaseId, ExposureId, OutcomeId, count, derived, key


class AttritionStep(NamedTuple):
    """What each cohort keeps at each step."""

    database_id: DatabaseId
    role: Annotated[str, key("`population`, `exposure`, `comparator` or `outcome`.")]
    cohort: Annotated[str, key("The cohort's id.")]
    step: Annotated[int, key("From 1.")]
    description: Annotated[str, key("What the step keeps.")]
    people: Annotated[int, count("People.")]
    records: Annotated[int, count("Observation periods, doses or events.")]


class CheckedRecords(NamedTuple):
    """The [record checks](records.md) that had any records to look at."""

    database_id: DatabaseId
    role: Annotated[str, key("`population`, `exposure`, `comparator`, `series`, `outcome` or `covariate`.")]
    cohort: Annotated[str, key("The cohort's id.")]
    check: Annotated[str, key("The check's name.")]
    description: Annotated[str, key("What it counts.")]
    handling: Annotated[str, key("What becomes of such records, and what to do about them.")]
    warned: Annotated[bool, key("Whether they gave a warning.")]
    records: Annotated[int, count("The records, doses or people of this kind.")]
    checked: Annotated[int, count("All that were looked at.")]


class EventsByDay(NamedTuple):
    """Events of the outcomes of interest by time since a counted dose."""

    database_id: DatabaseId
    exposure: ExposureId
    outcome: OutcomeId
    first_day: Annotated[int, key("The bin's first day since the dose.")]
    last_day: Annotated[int, key("Its last.")]
    events: Annotated[int, count("Events.")]


class BackgroundRate(NamedTuple):
    """Historical comparators' backgrounds for the outcomes of interest."""

    database_id: DatabaseId
    exposure: ExposureId
    analysis: AnalysisId
    outcome: OutcomeId
    sex: Annotated[str, key("`female`, `male` or `unknown`.")]
    age_band: Annotated[int, key("The first age of its band.")]
    person_years: Annotated[float | None, derived("Time at risk.")] = None
    events: Annotated[int | None, count("Events.")] = None
    rate: Annotated[float | None, derived("Events for each 100,000 person-years.")] = None


class CohortSize(NamedTuple):
    """The arms of each Cox analysis."""

    database_id: DatabaseId
    exposure: ExposureId
    analysis: AnalysisId
    arm: Annotated[str, key("`exposed` or `comparator`.")]
    entered: Annotated[int, count("Entries.")]
    compared: Annotated[int, count("Those matched, or in a stratum with both arms.")]


class SurvivalPoint(NamedTuple):
    """Kaplan-Meier curves of the outcomes of interest."""

    database_id: DatabaseId
    exposure: ExposureId
    analysis: AnalysisId
    outcome: OutcomeId
    arm: Annotated[str, key("`exposed` or `comparator`.")]
    day: Annotated[int, key("Days since entry.")]
    events: Annotated[int, count("Events so far.")]
    risk: Annotated[
        float | None, derived("One less the Kaplan-Meier estimate, with comparators weighted to the exposed strata.")
    ] = None
    risk_low: Annotated[float | None, derived("Its 95% interval, by Greenwood's formula.", since=2)] = None
    risk_high: Annotated[float | None, derived("Its 95% interval, by Greenwood's formula.", since=2)] = None


class Balance(NamedTuple):
    """Covariate balance in each Cox analysis."""

    database_id: DatabaseId
    exposure: ExposureId
    analysis: AnalysisId
    covariate: Annotated[str, key("The covariate.")]
    exposed: Annotated[int, count("Exposed entries.")]
    comparators: Annotated[int, count("Comparator entries.")]
    before: Annotated[float | None, derived("The standardised difference before adjustment.")] = None
    after: Annotated[float | None, derived("The standardised difference after matching or stratification.")] = None


class Overlap(NamedTuple):
    """The distribution of the preference score."""

    database_id: DatabaseId
    exposure: ExposureId
    analysis: AnalysisId
    preference: Annotated[float, key("The middle of a bin 0.05 wide.")]
    exposed: Annotated[int, count("Exposed entries.")]
    comparators: Annotated[int, count("Comparator entries.")]
