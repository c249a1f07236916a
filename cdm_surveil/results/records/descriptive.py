"""The records that describe a study's data."""

from typing import Annotated, NamedTuple

from .columns import AnalysisId, DatabaseId, ExposureId, OutcomeId, count, derived, key


class AttritionStep(NamedTuple):
    """What each cohort keeps at each step."""

    database_id: DatabaseId
    role: Annotated[str, key("`population`, `exposure`, `comparator`, `outcome`, `co_exposure` or `anchor`.")]
    cohort: Annotated[str, key("The cohort's id.")]
    step: Annotated[int, key("From 1.")]
    description: Annotated[str, key("What the step keeps.")]
    people: Annotated[int, count("People.")]
    records: Annotated[int, count("Observation periods, doses or events.")]


class CheckedRecords(NamedTuple):
    """The [record checks](records.md) that had any records to look at."""

    database_id: DatabaseId
    role: Annotated[str, key("As in `attrition`; or `series`, `covariate`, `stratum` or `subset`.")]
    cohort: Annotated[str, key("The cohort's id.")]
    check: Annotated[str, key("The check's name.")]
    description: Annotated[str, key("What it counts.")]
    handling: Annotated[str, key("What becomes of such records, and what to do about them.")]
    warned: Annotated[bool, key("Whether they gave a warning.")]
    records: Annotated[int, count("The records, doses or people of this kind.")]
    checked: Annotated[int | None, count("All that were looked at.")]


class StratumSize(NamedTuple):
    """The people with eligible time in the study period, by each trait or cohort under any analysis's `strata`."""

    database_id: DatabaseId
    stratum: Annotated[str, key("`race`, `ethnicity`, `care_site`, `state`, or a cohort's id.")]
    values: Annotated[int | None, key("A trait's distinct known values.")]
    people: Annotated[int, count("All the people.")]
    unknown: Annotated[int | None, count("Those whose value of a trait is unknown. They are a stratum of their own.")]
    members: Annotated[int | None, count("Those who are in a cohort on any of their eligible days.")]


class OtherVaccineShare(NamedTuple):
    """The counted doses with [another vaccine](records.md#other-vaccines) from their own day to the last risk day."""

    database_id: DatabaseId
    exposure: ExposureId
    kind: Annotated[
        str,
        key(
            "`any`; the protocol's `exposure` or `co_exposure`; or one of the ten commonest `concept`s. `before` is "
            "any vaccine just before the dose, and not in its window."
        ),
    ]
    vaccine: Annotated[str, key("`any`, `before`, or the cohort's id, or the concept's.")]
    name: Annotated[str, key("Its name.")]
    doses: Annotated[int, count("The counted doses that have it.")]
    same_day: Annotated[int, count("Those that have it on their own day.")]
    counted: Annotated[int, count("All the exposure's counted doses.")]
    share: Annotated[float | None, derived("`doses` over `counted`.")]


class CoExposureEstimate(NamedTuple):
    """Each co-exposure's own effect on the outcomes of interest at the last look, neither calibrated nor tested."""

    database_id: DatabaseId
    exposure: ExposureId
    analysis: AnalysisId
    outcome: OutcomeId
    co_exposure: Annotated[str, key("The co-exposure's id.")]
    first_day: Annotated[int, key("Its window's first day since its dose.")]
    last_day: Annotated[int, key("Its last.")]
    status: Annotated[str, key("`ok` or `not_estimable`.")]
    reason: Annotated[str | None, key("Why there is no estimate.")]
    observed: Annotated[int, count("Events in that window, on days that the analysis uses.")]
    log_rr: Annotated[float | None, derived("The log rate ratio, with the exposure in the model.")] = None
    log_ci_low: Annotated[float | None, derived("Its 95% profile likelihood interval.")] = None
    log_ci_high: Annotated[float | None, derived("Its 95% profile likelihood interval.")] = None


class EventsByDay(NamedTuple):
    """Events of the outcomes of interest by time since a counted dose."""

    database_id: DatabaseId
    exposure: ExposureId
    outcome: OutcomeId
    first_day: Annotated[int, key("The bin's first day since the dose.")]
    last_day: Annotated[int, key("Its last.")]
    events: Annotated[int, count("Events.")]


class BackgroundRate(NamedTuple):
    """Historical comparators' backgrounds for the outcomes of interest, with any further `strata` added together."""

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
    """Covariate balance in each Cox analysis. A report [rounds the shares](report.md#a-cohort-studys-arms), and gives
    the differences of the rounded ones."""

    database_id: DatabaseId
    exposure: ExposureId
    analysis: AnalysisId
    covariate: Annotated[str, key("The covariate.")]
    exposed: Annotated[int, count("Exposed entries.")]
    comparators: Annotated[int, count("Comparator entries.")]
    before: Annotated[float | None, derived("The standardised difference before adjustment.")] = None
    after: Annotated[float | None, derived("The standardised difference after matching or stratification.")] = None
    exposed_before: Annotated[float | None, derived("The share of the exposed entries that have it.", since=3)] = None
    comparators_before: Annotated[float | None, derived("The share of the comparator entries.", since=3)] = None
    exposed_after: Annotated[float | None, derived("The share of the exposed who are compared.", since=3)] = None
    comparators_after: Annotated[
        float | None, derived("The share of the comparators, weighted to the exposed strata.", since=3)
    ] = None
    is_demographic: Annotated[bool | None, key("Whether it is a sex, an age band or a year.", since=3)] = None
    concept: Annotated[int | None, key("Its concept, if it is a record in a propensity score.", since=3)] = None
    marks: Annotated[
        str | None, key("`exposed` or `comparator`, if it all but decides that a person is in that arm.", since=3)
    ] = None


class ScoreTerm(NamedTuple):
    """The 20 largest terms of each analysis's latest propensity score. One that has none has a row for its penalty."""

    database_id: DatabaseId
    exposure: ExposureId
    analysis: AnalysisId
    penalty: Annotated[float, key("The L1 penalty that was used.", since=3)]
    covariate: Annotated[str | None, key("The covariate, as in `balance`.", since=3)] = None
    favours: Annotated[str | None, key("The arm that it makes likelier: `exposed` or `comparator`.", since=3)] = None
    coefficient: Annotated[float | None, derived("The log odds ratio of being exposed.", since=3)] = None
    fewest: Annotated[int | None, count("The fewest entries of an arm that have it, or lack it.", since=3)] = None


class Overlap(NamedTuple):
    """The distribution of the preference score."""

    database_id: DatabaseId
    exposure: ExposureId
    analysis: AnalysisId
    preference: Annotated[float, key("The middle of a bin 0.05 wide.")]
    exposed: Annotated[int, count("Exposed entries.")]
    comparators: Annotated[int, count("Comparator entries.")]
