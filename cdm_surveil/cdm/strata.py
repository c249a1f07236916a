"""Strata beside age and sex: what `sql/strata.sql` needs, and what its counts say of them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import polars as pl

from ..cohorts.native import Homes, define
from ..frames import stratum_column
from ..protocol import Protocol
from ..protocol.analyses import Stratified
from ..protocol.population import Membership
from ..protocol.strata import Factor

_PERSON_COLUMNS = {
    "race": "race_concept_id",
    "ethnicity": "ethnicity_concept_id",
    "care_site": "care_site_id",
    "state": "location_id",
}
_MOST_UNKNOWN = 0.5


def listed_strata(protocol: Protocol) -> list[str | Membership]:
    """The traits and cohorts that any analysis lists under `strata`, once each."""
    listed = (item for spec in protocol.analyses if isinstance(spec, Stratified) for item in spec.strata)
    return [*dict.fromkeys(item for item in listed if isinstance(item, str)), *protocol.strata_cohorts]


class _Lag(NamedTuple):
    """A `Factor` that is a cohort, in numbers. Its `anchor` is -1 where it has none."""

    factor: int
    cohort: int
    held_days: int
    lag_days: int
    anchor: int


class StrataQuestions:
    """The traits and cohorts that one query reads, which are those `listed`, and the `factors` that cut its time."""

    def __init__(
        self, protocol: Protocol, listed: Sequence[str | Membership], factors: Sequence[Factor], homes: Homes
    ) -> None:
        self.exposures = len(protocol.exposures)
        self.anchors = {each.id: number for number, each in enumerate(protocol.anchors, len(protocol.co_exposures))}
        self.factors = factors
        self.columns = [stratum_column(number) for number in range(len(factors))]
        self.traits = {trait: column for trait, column in _PERSON_COLUMNS.items() if trait in listed}
        self.memberships = [item for item in listed if isinstance(item, Membership)]
        self.cohorts = [(define(cohort, homes), cohort.days) for cohort in self.memberships]

    @property
    def held_after_doses(self) -> bool:
        """Whether doses matter. They do not where every day takes the membership of the day before."""
        return any(lag.held_days > 1 for lag in self.lags)

    @property
    def lags(self) -> list[_Lag]:
        ids = [cohort.id for cohort in self.memberships]
        return [
            _Lag(
                factor=number,
                cohort=ids.index(factor.name),
                held_days=factor.held_days,
                lag_days=factor.lag,
                anchor=self.anchors[factor.anchor] if factor.anchor else -1,
            )
            for number, factor in enumerate(self.factors)
            if factor.held_days is not None
        ]


class StratumCount(NamedTuple):
    """The `people` with eligible time in the study period, by one trait or one cohort.

    A trait has so many known `values`, and so many people have an `unknown` one. A cohort has `members`.
    """

    name: str
    people: int
    values: int | None = None
    unknown: int | None = None
    members: int | None = None


def stratum_counts(rows: pl.DataFrame, questions: StrataQuestions, people: int) -> list[StratumCount]:
    """The counts, from the rows of sql/parts/strata.sql."""
    counts = []
    for subject, trait in enumerate(questions.traits):
        own = rows.filter(subject=subject)
        unknown = own.filter(item=0)
        counts.append(StratumCount(trait, people, values=len(own) - len(unknown), unknown=int(unknown["people"].sum())))
    for subject, cohort in enumerate(questions.memberships, len(questions.traits)):
        counts.append(StratumCount(cohort.id, people, members=int(rows.filter(subject=subject)["people"].sum())))
    return counts


def strata_cautions(protocol: Protocol, counts: Sequence[StratumCount]) -> Iterator[str]:
    """Strata that adjust for less than their author meant. They hold no counts, so they can be shared."""
    for count in counts:
        if (count.unknown or 0) > _MOST_UNKNOWN * count.people:
            yield (
                f"Most people's {count.name} is unknown. They are one stratum, so `strata` does little to adjust for "
                f"it. Check the loading of person.{_PERSON_COLUMNS[count.name]}"
                + (" and location.state." if count.name == "state" else ".")
            )
        if count.members == 0:
            yield f"Nobody is in the cohort {count.name} in the study, so its strata do nothing. Check its concepts."
    if any(isinstance(spec, Stratified) and "care_site" in spec.strata for spec in protocol.primary_analyses):
        yield (
            "The person table has only today's care site. If an illness moves people to another, as to a hospital or "
            "a nursing home, strata of `care_site` can hide a harm. Use them in the primary analysis only if it is "
            "fixed at enrolment."
        )
    for cohort in protocol.strata_cohorts:
        if not cohort.imported and not cohort.days:
            yield (
                f"In `strata`, a record of {cohort.id} lasts to its own end date, which is often its first day. Give "
                "`days`, such as 36500 for good."
            )
