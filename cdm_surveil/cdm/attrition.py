"""Attrition: the people and records that each cohort keeps at each step."""

from enum import StrEnum
from typing import NamedTuple

import polars as pl

from .queries import Queries


class PopulationStep(StrEnum):
    """The steps from observation periods to eligible time."""

    PERIODS = "Observation periods"
    OF_A_PERSON = "Of a person in the person table"
    IN_ORDER = "That do not end before they start"
    ELIGIBLE = "Merged, with eligible time in the study period"


class ExposureStep(StrEnum):
    """The steps from doses to counted doses."""

    IN_STUDY = "Doses in the study period"
    SELECTED = "Of the selected dose numbers"
    ELIGIBLE = "In eligible time"


class OutcomeStep(StrEnum):
    """The steps from an outcome's records to its events."""

    RECORDED = "Recorded by the last cutoff"
    IN_STUDY = "Events in the study period"
    ELIGIBLE = "In eligible time"


class OtherVaccineStep(StrEnum):
    """The steps from the doses of a co-exposure or an anchor to those in the time that it serves."""

    RECORDED = "Doses by the last cutoff"
    IN_PERIOD = "In the study period, or for an anchor in the history"
    ELIGIBLE = "In eligible time"


Step = PopulationStep | ExposureStep | OutcomeStep | OtherVaccineStep


class StepCount(NamedTuple):
    """What one cohort keeps at one step. `role` is as in the table `attrition`.

    `number` is from 1. The steps that narrow the population have only their words.
    """

    role: str
    cohort: str
    number: int
    step: Step | str
    people: int
    records: int


class Attrition(NamedTuple):
    """The counts of every cohort at every step, 0 included, in the protocol's order.

    `used_before` is the share of each exposure's counted first doses that follow an earlier record.
    """

    counts: list[StepCount]
    used_before: list[float]

    @property
    def population(self) -> StepCount:
        """The people with eligible time in the study period, after every restriction."""
        return [count for count in self.counts if count.role == "population"][-1]

    def at(self, step: Step) -> list[StepCount]:
        """The counts at one step, for each cohort that has it."""
        return [count for count in self.counts if count.step is step]


def attrition_of(frame: pl.DataFrame, queries: Queries) -> Attrition:
    """The attrition, from the rows of sql/parts/counts.sql."""
    counts, protocol = {row[:3]: row[3:] for row in frame.rows()}, queries.protocol
    exposures = ["exposure"] * len(protocol.exposures) + ["comparator"] * len(queries.exposures)
    others = [("co_exposure", cohort.id) for cohort in protocol.co_exposures]
    others += [("anchor", cohort.id) for cohort in protocol.anchors]
    # In the order in which the query numbers the roles. The fourth is `used_before`.
    roles: list[tuple[list[Step | str], list[tuple[str, str]]]] = [
        (
            [*PopulationStep, *(step.label for step in protocol.population.restrictions())],
            [("population", "population")],
        ),
        (list(ExposureStep), [(role, cohort.id) for role, cohort in zip(exposures, queries.exposures, strict=False)]),
        (list(OutcomeStep), [("outcome", cohort.id) for cohort in protocol.all_outcomes]),
        ([], []),
        (list(OtherVaccineStep), others),
    ]
    return Attrition(
        [
            StepCount(role, cohort, s + 1, step, *counts.get((r, c, s), (0, 0)))
            for r, (steps, cohorts) in enumerate(roles)
            for c, (role, cohort) in enumerate(cohorts)
            for s, step in enumerate(steps)
        ],
        [counts.get((3, i, 1), (0,))[0] / counts.get((3, i, 0), (1,))[0] for i in range(len(queries.exposures))],
    )
