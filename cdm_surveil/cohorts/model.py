"""Exposures, outcomes and negative controls."""

import json
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, model_validator

from ..inputs.fields import (
    Completeness,
    Concept,
    Concepts,
    Date,
    Days,
    Id,
    Margin,
    Model,
    Positive,
    Text,
    Window,
    as_list,
)
from ..inputs.text import did_you_mean
from .selection import Domains, Neighbours, Selection
from .subgroups import AgeAndSex, Subgroups
from .windows import RiskWindows, days_after_end


class CohortTable(Model):
    """A cohort that is already in an OHDSI cohort table. Each `cohort_start_date` is a record."""

    model_config = ConfigDict(serialize_by_alias=True)

    schema_name: Text | None = Field(None, alias="schema")
    """Its schema; the CDM's by default."""
    table: Id = "cohort"
    """The table's name."""
    cohort_id: Annotated[int, Field(ge=0, lt=2**63)]
    """Its `cohort_definition_id`."""


class Cohort(Selection):
    """Dated records: a selection of them, an ATLAS definition's entries, or a cohort table's."""

    model_config = ConfigDict(serialize_by_alias=True)

    id: Id
    """Its name in the results."""
    name: Text = ""
    """Its name in the report."""
    domain: Domains = "condition"
    """The tables to search."""
    inpatient: bool = False
    """The same as `visits: [inpatient]`."""
    with_: Neighbours = Field(default=(), alias="with")
    """Rules. A record is kept only if each of them finds a record near it."""
    without: Neighbours = ()
    """Rules. A record is kept only if none of them finds a record near it."""
    atlas: dict[str, Any] | None = None
    """The path of an ATLAS cohort definition (JSON); or of a concept set, which stands for its concepts."""
    cohort_table: CohortTable | None = None
    """An existing cohort."""
    subset: Annotated[tuple["Subset", ...], BeforeValidator(as_list), Field(max_length=20)] = ()
    """Keep only some of its entries. In a list, each subset is taken of the one before."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        imports = (self.atlas is not None) + (self.cohort_table is not None)
        if imports + (self.names_concepts if imports else self.selects) != 1:
            raise ValueError(
                "give exactly one of concepts (or source_concepts or codes), cohort, atlas and cohort_table"
            )
        narrowing = {*Selection.model_fields, "inpatient", "with_", "without"} - {"domain"}
        if self.imported and (given := self.model_dump(include=narrowing, exclude_defaults=True)):
            raise ValueError(f"{', '.join(given)} can apply only to a list of concepts")
        if self.inpatient and self.visits:
            raise ValueError("give `inpatient` or `visits`, not both; `visits` can list inpatient")
        return self

    @property
    def imported(self) -> bool:
        return self.atlas is not None or self.cohort_table is not None

    @property
    def label(self) -> str:
        return self.name or self.id

    @property
    def source(self) -> str:
        """A key that is equal for cohorts that select the same records."""
        chosen = self.model_dump(mode="json", include=set(Cohort.model_fields) - {"id", "name"})
        return json.dumps(chosen, sort_keys=True)

    @property
    def whole(self) -> Self:
        """Itself, before its subsets."""
        return self.model_copy(update={"subset": ()})

    @property
    def asked_about(self) -> list["OtherCohort"]:
        """The cohorts that its subsets name, at any depth."""
        named = (other for subset in self.subset for other in subset.cohorts)
        return [each for other in named for each in (other, *other.asked_about)]


class OtherCohort(Cohort):
    """A cohort that a subset asks about. An entry of it is found if it starts and ends in these days, counted from the
    subset's entry. With neither `starts` nor `ends`, it must cover the day on which that entry starts."""

    id: Id = "cohort"
    """Its name in the attrition."""
    starts: Window | None = None
    """The first and last day on which it may start."""
    starts_from: Literal["start", "end"] = "start"
    """The day of the subset's entry from which `starts` is counted."""
    ends: Window | None = None
    """The first and last day on which it may end."""
    ends_from: Literal["start", "end"] = "start"
    """The day of the subset's entry from which `ends` is counted."""

    @model_validator(mode="after")
    def _anchors_are_used(self) -> Self:
        if self.starts_from == "end" and self.starts is None:
            raise ValueError("starts_from applies only to `starts`; give those days, or remove it")
        if self.ends_from == "end" and self.ends is None:
            raise ValueError("ends_from applies only to `ends`; give those days, or remove it")
        if self.starts and self.ends and self.starts_from == self.ends_from and self.ends[1] < self.starts[0]:
            raise ValueError("`ends` is wholly before `starts`, so no entry could be found; change one")
        return self


_OtherCohorts = Annotated[tuple[OtherCohort, ...], BeforeValidator(as_list), Field(max_length=20)]


class Subset(AgeAndSex):
    """The entries of a cohort that meet every key, as in OHDSI's CohortGenerator. Age is the year of the entry less the
    year of birth."""

    dates: tuple[Date | None, Date | None] = (None, None)
    """The first and last date on which an entry may start; `null` leaves an end open."""
    prior_days: Days = 0
    """Days of observation that an entry needs before it starts."""
    follow_up_days: Days = 0
    """Days of observation that an entry needs after it starts."""
    in_all: _OtherCohorts = ()
    """Cohorts, written out or named with `cohort:`, in each of which the person must be."""
    in_any: _OtherCohorts = ()
    """Cohorts in at least one of which the person must be."""
    in_none: _OtherCohorts = ()
    """Cohorts in none of which the person may be."""
    entry: Literal["all", "first", "last"] = "all"
    """Which of each person's entries to keep, among those that meet the other keys."""

    @model_validator(mode="after")
    def _narrows(self) -> Self:
        if not self.model_dump(exclude_defaults=True):
            raise ValueError("this subset keeps every entry; give it a key such as `age` or `dates`, or remove it")
        first, last = self.dates
        if first and last and first > last:
            raise ValueError(f"`dates` ends on {last}, before it starts on {first}; write the earlier date first")
        return self

    @property
    def cohorts(self) -> tuple[OtherCohort, ...]:
        return *self.in_all, *self.in_any, *self.in_none


# A cohort and a subset name each other, which subclasses in other modules could not work out.
Cohort.model_rebuild()


class Series(Cohort):
    """A wider cohort than an exposure, such as every brand of a vaccine."""

    id: Id = "series"
    """Its name in warnings."""
    domain: Domains = "drug"
    """The tables to search."""


_DOSE_WORDS = {"all": (), "first": (1,), "second": (2,), "first_two": (1, 2)}
_MOST_DOSES = 100


def _doses(value: Any) -> object:
    if isinstance(value, str) and value in _DOSE_WORDS:
        return value
    listed = value if isinstance(value, list | tuple) else [value]
    if not listed or not all(str(n).isascii() and str(n).isdigit() and 1 <= int(n) <= _MOST_DOSES for n in listed):
        choices = ", ".join(map(repr, _DOSE_WORDS))
        hint = did_you_mean(value, list(_DOSE_WORDS))
        given = ", ".join(map(str, listed))
        raise ValueError(f"'{given}' is not one of {choices}, or a list of numbers from 1 to {_MOST_DOSES}{hint}")
    return tuple(sorted(set(map(int, listed))))


def _refuse_last_record(subsets: tuple[Subset, ...], min_gap_days: int) -> None:
    if min_gap_days > 1 and any(subset.entry == "last" for subset in subsets):
        raise ValueError(
            "under min_gap_days a dose goes by its first record, so `entry: last` would lose each dose that has a "
            "repeat record; remove one of the two"
        )


class Exposure(Cohort):
    """A vaccine or drug. Its doses are a person's distinct record dates, numbered in order."""

    domain: Domains = "drug"
    """The tables to search."""
    doses: Annotated[Literal["all", "first", "second", "first_two"] | tuple[int, ...], BeforeValidator(_doses)] = "all"
    """The doses that count: `all`, `first`, `second`, `first_two`, or a list of numbers such as `[3]`."""
    number_from: Literal["study", "ever"] = "study"
    """Number the doses from the study's start, or over a person's whole record."""
    series: Series | None = None
    """A wider cohort, written out or named with `cohort:`, whose records number the doses beside the exposure's own.
    Its other doses never count, and their risk days are not unexposed time. By default, the records that `with` and
    `without` drop."""
    min_gap_days: Days = 0
    """A record fewer than this many days after the record before it belongs to the same dose, which is dated by its
    first record. `1` says that every date is a dose, and so stops the warning about close doses."""
    min_gap_from: Literal["record", "dose"] = "record"
    """`dose` counts `min_gap_days` from the dose's own date, so that a repeat record cannot chain the next dose to
    it."""
    new_user_days: Days = 0
    """A dose counts only with no record of the exposure, or its series, in this many days before it."""
    until_next_dose: bool = False
    """End a dose's windows on the day before the next dose, of the series too, so that neither takes the other's
    effect."""
    era_gap_days: Days = 0
    """For a risk window that runs to `end`: records with at most this many uncovered days between them are one era."""
    ends_by: Literal["end_date", "supply"] = "end_date"
    """For a risk window that runs to `end`: which to believe, where a drug record has an end date and a supply."""
    max_record_days: Annotated[Days, Field(ge=1)] | None = None
    """For a risk window that runs to `end`: cut each record to at most this many days."""
    comparator: "Exposure | None" = None
    """Its own active comparator, written like an exposure, in place of that of every Cox analysis."""

    @model_validator(mode="after")
    def _has_supplies(self) -> Self:
        if self.ends_by == "supply" and (self.imported or "drug" not in self.domains):
            raise ValueError("`ends_by: supply` applies only to a list of concepts in `domain: drug`")
        return self

    @model_validator(mode="after")
    def _subsets_find_doses(self) -> Self:
        _refuse_last_record(self.subset, self.min_gap_days)
        return self

    @property
    def numbered_by(self) -> Cohort | None:
        """Its series. By default that is all its records, since one that fails a rule is a dose all the same.

        What a subset drops needs no series: doses are made of the `whole` cohort, and the subset then picks among them.
        """
        if self.series or not (self.with_ or self.without):
            return self.series
        return self.whole.model_copy(update={"with_": (), "without": ()})

    @property
    def spaced_from_dose(self) -> bool:
        return self.min_gap_from == "dose" and self.min_gap_days > 1

    @property
    def dose_numbers(self) -> tuple[int, ...]:
        """The numbers of the doses that count; none for all."""
        return _DOSE_WORDS[self.doses] if isinstance(self.doses, str) else self.doses


class OtherVaccine(Cohort):
    """A vaccine or drug that is not watched itself. Each of its doses counts, whatever its number."""

    domain: Domains = "drug"
    """The tables to search."""
    min_gap_days: Days = 0
    """A record fewer than this many days after the record before it belongs to the same dose, as for an exposure."""
    min_gap_from: Literal["record", "dose"] = "record"
    """`dose` counts `min_gap_days` from the dose's own date."""

    @model_validator(mode="after")
    def _subsets_find_doses(self) -> Self:
        _refuse_last_record(self.subset, self.min_gap_days)
        return self

    def as_exposure(self) -> Exposure:
        """The exposure that has the same doses."""
        return Exposure.model_validate(self.model_dump(include=set(OtherVaccine.model_fields)))


class CoExposure(OtherVaccine):
    """Another vaccine or drug with terms of its own in a case series, so that its effect is not the exposure's."""

    risk: Annotated[RiskWindows, Field(min_length=1, max_length=4)]
    """A risk window after each of its doses, or a list of them. Each has an estimate."""

    @model_validator(mode="after")
    def _windows_are_fixed_and_apart(self) -> Self:
        if any(days_after_end(window) is not None for window in self.risk):
            raise ValueError("a co-exposure's risk window cannot run to `end`; give its last day")
        if any(one[1] >= following[0] for one, following in pairwise(sorted(self.risk))):
            raise ValueError("a co-exposure's risk windows are fitted jointly, so they must not overlap")
        return self


def _most_certain_levels(levels: tuple[int, ...]) -> tuple[int, ...]:
    if not levels or sorted(levels) != list(range(1, len(levels) + 1)) or len(levels) > 4:
        raise ValueError("list every level that counts, from 1 up to at most 4, as in [1, 2, 3]")
    return tuple(sorted(levels))


BrightonLevels = Annotated[tuple[int, ...], AfterValidator(_most_certain_levels)]


class PredictiveValue(Model):
    """A validation study's finding: the share of an outcome's records that are true, in people at large."""

    confirmed: Annotated[int, Field(ge=1)]
    """The records that were true."""
    reviewed: Annotated[int, Field(ge=1, le=10**7)]
    """The records that were reviewed."""

    @model_validator(mode="after")
    def _a_share(self) -> Self:
        if self.confirmed > self.reviewed:
            raise ValueError("more cannot be confirmed than were reviewed")
        return self


class Outcome(Cohort):
    """An adverse event."""

    occurrence: Literal["first", "episodes"] = "first"
    """`first`: a person's earliest record ever. `episodes`: each record with none in the `clean_days` before it.
    An imported cohort defaults to `episodes` with 0 clean days, so that each of its entries is an event."""
    clean_days: Days = 365
    """The clean window of `episodes`; giving it implies `episodes`."""
    planned_events: Positive | None = None
    """Overrides `testing.planned_events`."""
    risk: RiskWindows = ()
    """Its own risk window, or a list of them, in place of every analysis's. Its alert uses the first."""
    subgroups: Subgroups = ()
    """Its own subgroups, in every analysis, beside the analysis's."""
    null_rr: Margin | None = None
    """Overrides `testing.null_rr` and an analysis's."""
    completeness: Completeness = Field(default_factory=dict)
    """Overrides the protocol's `completeness`, where its records come sooner or later than the controls'. `{0: 1}` says
    that none is late."""
    test: bool = True
    """`false` estimates it with no alert and no signal, and gives it no share of a study's alpha."""
    # These three decide nothing, so they are kept out of the stored protocol: they can change at any time, and by site.
    review: str | tuple[str, ...] | None = Field(default=None, exclude=True)
    """The path of a line list that has been filled in, or a list with each reviewer's. Results on true events then
    stand beside the originals."""
    review_levels: BrightonLevels | None = Field(default=None, exclude=True)
    """The Brighton levels that count as a case in the review; by default `[1, 2, 3]`."""
    ppv: PredictiveValue | None = Field(default=None, exclude=True)
    """The positive predictive value in comparison time, as `{confirmed: 35, reviewed: 50}`."""

    @property
    def review_files(self) -> list[Path]:
        given = [self.review] if isinstance(self.review, str) else self.review or ()
        return list(dict.fromkeys(Path(name) for name in given if name))

    @property
    def reviewed(self) -> bool:
        return bool(self.review or self.ppv)

    @model_validator(mode="before")
    @classmethod
    def _defaults(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        if data.get("atlas") is not None or data.get("cohort_table") is not None:
            return {"occurrence": "episodes", "clean_days": 0} | data
        return {"occurrence": "episodes"} | data if "clean_days" in data else data

    @model_validator(mode="after")
    def _clean_days_are_used(self) -> Self:
        if self.occurrence == "first" and self.clean_days not in (0, 365):
            raise ValueError("clean_days applies only to `occurrence: episodes`")
        return self


class Control(Model):
    """A negative control: the first occurrence of something that the exposure is believed not to cause."""

    concept: Concept
    """Its standard concept id. A bare number means the same."""
    name: Text = ""
    """Its name in the report; the vocabulary's by default."""
    domain: Domains | None = None
    """The tables to search. By default, conditions and wherever the vocabulary puts it and its descendants."""
    descendants: bool = True
    """`false` matches the concept alone."""
    include_concepts: Concepts = ()
    """Further concepts of the same outcome, with their descendants. The control keeps `concept` as its id."""
    include_exact: Concepts = ()
    """Further concepts of the same outcome, without their descendants."""
    exclude_concepts: Concepts = ()
    """Concepts to leave out, with their descendants."""
    exclude_exact: Concepts = ()
    """Concepts to leave out, without their descendants."""

    @model_validator(mode="before")
    @classmethod
    def _bare(cls, data: Any) -> Any:
        return {"concept": data} if isinstance(data, str | int) else data

    @property
    def concepts(self) -> tuple[int, ...]:
        """Its own concept, and the further ones."""
        return tuple(dict.fromkeys((self.concept, *self.include_concepts, *self.include_exact)))

    @property
    def is_group(self) -> bool:
        return len(self.concepts) > 1

    def outcome(self) -> Outcome:
        return Outcome(
            id=str(self.concept), name=self.name, domain=self.domain or "condition", concepts=(self.concept,)
        )
