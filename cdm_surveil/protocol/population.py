"""Whose time a study counts."""

from collections.abc import Iterator
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Field, model_validator

from ..cohorts.model import Cohort
from ..cohorts.subgroups import AgeAndSex
from ..inputs.fields import Days, Id, as_list


class Membership(Cohort):
    """A cohort that people are in from each record's start to its end. A record with no end lasts its own day."""

    id: Id = "cohort"
    """Its name in the attrition."""
    days: Days = 0
    """Each record lasts for at least this many days after its start."""


_Memberships = Annotated[tuple[Membership, ...], BeforeValidator(as_list), Field(max_length=20)]


class Restriction(NamedTuple):
    """One step by which eligible time is narrowed."""

    kind: Literal["sex", "age", "within", "without", "censor"]
    label: str
    cohort: Membership | None = None


class Population(AgeAndSex):
    """The days that count, after the washout: for doses, events and backgrounds alike. Every key must hold."""

    within: _Memberships = ()
    """Cohorts, written like an outcome's records or named with `cohort:`. Only days inside each count."""
    without: _Memberships = ()
    """Days inside any of these do not count."""
    censor: _Memberships = ()
    """No day counts after a person's first record of any of these, however long ago it was."""

    @model_validator(mode="after")
    def _days_are_used(self) -> Self:
        if any(cohort.days for cohort in self.censor):
            raise ValueError("`censor` is for good, so it takes no `days`; `without` leaves people out for a time")
        return self

    @property
    def cohorts(self) -> list[Membership]:
        return [*self.within, *self.without, *self.censor]

    def restrictions(self) -> Iterator[Restriction]:
        if self.sex:
            yield Restriction("sex", self.sex.title())
        if self.age:
            yield Restriction("age", f"Aged {self.age[0]} to {self.age[1]}")
        yield from (Restriction("within", f"Within {cohort.label}", cohort) for cohort in self.within)
        yield from (Restriction("without", f"Outside {cohort.label}", cohort) for cohort in self.without)
        yield from (Restriction("censor", f"Up to {cohort.label}", cohort) for cohort in self.censor)
