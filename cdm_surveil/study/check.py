"""Whether a database can answer a protocol, judged before any estimate."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from ..cdm.attrition import ExposureStep, OtherVaccineStep, OutcomeStep
from ..cdm.connect import Source
from ..cdm.extract import Survey, open_session
from ..cdm.other_vaccines import OtherVaccineCount
from ..cdm.record_checks import RecordCheck
from ..cdm.strata import StratumCount
from ..decide.calibration import FEWEST_CONTROLS
from ..protocol import Protocol
from .workflow.parallel import Progress


class CohortCounts(NamedTuple):
    """What one cohort finds: the people ever recorded, and the people and records that count."""

    role: str
    id: str
    name: str
    people_ever: int
    people: int
    records: int


@dataclass(frozen=True)
class Feasibility:
    """What a database holds for a protocol. `obstacle` is why the study cannot run, if it cannot."""

    cohorts: list[CohortCounts]
    record_checks: list[RecordCheck]
    other_vaccines: list[OtherVaccineCount]
    findings: list[str]
    cautions: list[str]
    obstacle: str | None


def _cohorts(protocol: Protocol, survey: Survey) -> Iterator[CohortCounts]:
    controls = {str(c.concept): c.name or survey.concept_names.get(c.concept, "") for c in protocol.negative_controls}
    names = {("exposure", e.id): e.name for e in protocol.exposures} | {
        ("outcome", o.id): o.name for o in protocol.outcomes
    }
    names |= {("co_exposure", each.id): each.name for each in protocol.co_exposures}
    names |= {("anchor", each.id): each.name for each in protocol.anchors}
    for first, last in (
        (ExposureStep.IN_STUDY, ExposureStep.ELIGIBLE),
        (OtherVaccineStep.RECORDED, OtherVaccineStep.ELIGIBLE),
        (OutcomeStep.RECORDED, OutcomeStep.ELIGIBLE),
    ):
        for ever, (role, key, _, _, people, records) in zip(*map(survey.attrition.at, (first, last)), strict=True):
            is_control = role == "outcome" and key in controls
            name = controls[key] if is_control else names.get((role, key), "")
            yield CohortCounts("control" if is_control else role, key, name, ever.people, people, records)


def _stratum_in_words(count: StratumCount) -> str:
    if count.members is not None:
        return f"Strata of {count.name}: {count.members:,} of {count.people:,} people are in that cohort at some time."
    return (
        f"Strata of {count.name}: {count.values:,} known; it is unknown for {count.unknown:,} of {count.people:,} "
        "people, who are a stratum of their own."
    )


def _before_the_start(protocol: Protocol, survey: Survey) -> Feasibility:
    """Nobody counts yet, and that is no fault. The people ever recorded still show a wrong concept."""
    about = survey.about
    cohorts = list(_cohorts(protocol, survey))
    recorded = sum(cohort.role == "control" and cohort.people_ever > 0 for cohort in cohorts)
    findings = [
        f"The study has not begun, so nobody is counted yet: it starts on {protocol.period.start}, and the data of "
        f"{about.name} run from {about.data_start} to {about.data_end}. "
        f"Vocabulary: {about.vocabulary_version or 'unknown'}.",
        f"{recorded} of {len(protocol.negative_controls)} negative controls have records.",
        "`cdm-surveil describe` shows who is in the population now, the background rates, and how soon a risk would "
        "show.",
    ]
    return Feasibility(cohorts, survey.record_checks, [], findings, survey.cautions, None)


def feasibility(protocol: Protocol, source: Source, progress: Progress, say: Callable[[str], None]) -> Feasibility:
    """Where the database is read by copying, `say` is told how many rows that takes before any about people is."""
    with open_session(protocol, source, progress) as session:
        end = protocol.period.end or max(session.about.data_end, protocol.period.start)
        if (rows := session.rows_to_copy(end)) is not None:
            tables = "; ".join(f"{table} {count:,}" for table, count in sorted(rows.items()))
            say(f"A run copies {sum(rows.values()):,} rows into a private temporary file: {tables}.")
        survey = session.take_survey(end)
    # Records that go on after the release date show that the study may well have begun.
    if survey.not_begun and not survey.about.coverage.outdated:
        return _before_the_start(protocol, survey)
    about, cohorts = survey.about, list(_cohorts(protocol, survey))
    with_events = sum(cohort.role == "control" and cohort.records > 0 for cohort in cohorts)
    people = survey.attrition.population.people
    start = min(period.start for period in (protocol.period, *protocol.histories))
    covered = (start - about.data_start).days >= protocol.washout_days and about.data_end >= end
    findings = [
        f"The database {about.name} has {people:,} people with eligible time in the study period.",
        f"Its data run from {about.data_start} to {about.data_end}, which "
        f"{'covers' if covered else 'does not cover all of'} {start} to {end} and the washout before. "
        f"Vocabulary: {about.vocabulary_version or 'unknown'}.",
        f"{with_events} of {len(protocol.negative_controls)} negative controls have events in the study period; "
        f"calibration needs {FEWEST_CONTROLS} that are informative, and is better with 50.",
        *map(_stratum_in_words, survey.strata),
    ]
    obstacle = survey.obstacle(protocol, end)
    cautions = survey.cautions if obstacle else survey.noting_missing_exposures(end).cautions
    return Feasibility(cohorts, survey.record_checks, survey.other_vaccines, findings, cautions, obstacle)
