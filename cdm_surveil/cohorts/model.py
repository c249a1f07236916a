"""Exposures, outcomes and negative controls."""

import json
from typing import Annotated, Any, Literal, Self

from pydantic import ConfigDict, Field, model_validator

from ..inputs.fields import Concept, Concepts, Days, Id, Model, Positive, Text

Domain = Literal["drug", "condition", "procedure", "device", "observation", "measurement"]


class CohortTable(Model):
    """A cohort that is already in an OHDSI cohort table. Each `cohort_start_date` is a record."""

    model_config = ConfigDict(serialize_by_alias=True)

    schema_name: Text | None = Field(None, alias="schema")
    """Its schema; the CDM's by default."""
    table: Id = "cohort"
    """The table's name."""
    cohort_id: Annotated[int, Field(ge=0, lt=2**63)]
    """Its `cohort_definition_id`."""


class Cohort(Model):
    """Dated records, from exactly one of `concepts`, `atlas` and `cohort_table`."""

    id: Id
    """Its name in the results."""
    name: Text = ""
    """Its name in the report."""
    domain: Domain = "condition"
    """The table in which `concepts` are sought."""
    concepts: Concepts = ()
    """Standard concept ids."""
    exclude_concepts: Concepts = ()
    """Concept ids to leave out."""
    descendants: bool = True
    """Whether both lists of concepts take in their descendants."""
    inpatient: bool = False
    """Keep only records dated within an inpatient visit (9201 or 262)."""
    atlas: dict[str, Any] | None = None
    """The path of an ATLAS cohort definition (JSON)."""
    cohort_table: CohortTable | None = None
    """An existing cohort."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if bool(self.concepts) + (self.atlas is not None) + (self.cohort_table is not None) != 1:
            raise ValueError("give exactly one of concepts, cohort, atlas and cohort_table")
        if self.imported and (self.exclude_concepts or self.inpatient or not self.descendants):
            raise ValueError("exclude_concepts, descendants and inpatient apply only to a list of concepts")
        return self

    @property
    def imported(self) -> bool:
        return not self.concepts

    @property
    def label(self) -> str:
        return self.name or self.id

    @property
    def source(self) -> str:
        """A key that is equal for cohorts that select the same records."""
        chosen = self.model_dump(mode="json", include=set(Cohort.model_fields) - {"id", "name"})
        return json.dumps(chosen, sort_keys=True)


class Exposure(Cohort):
    """A vaccine or drug. Its doses are a person's distinct record dates from the study's start, numbered in order."""

    domain: Domain = "drug"
    """The table in which `concepts` are sought."""
    doses: Literal["all", "first", "second", "first_two"] = "all"
    """The doses that count."""
    min_gap_days: Days = 0
    """A record fewer than this many days after the record before it belongs to the same dose."""


class Outcome(Cohort):
    """An adverse event."""

    occurrence: Literal["first", "episodes"] = "first"
    """`first`: a person's earliest record ever. `episodes`: each record with none in the `clean_days` before it.
    An imported cohort defaults to `episodes` with 0 clean days, so that each of its entries is an event."""
    clean_days: Days = 365
    """The clean window of `episodes`; giving it implies `episodes`."""
    planned_events: Positive | None = None
    """Overrides `testing.planned_events`."""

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
    """A negative control: the first occurrence of a condition that the exposure is believed not to cause."""

    concept: Concept
    """Its standard concept id, with descendants. A bare number means the same."""
    name: Text = ""
    """Its name in the report; the vocabulary's by default."""

    @model_validator(mode="before")
    @classmethod
    def _bare(cls, data: Any) -> Any:
        return {"concept": data} if isinstance(data, str | int) else data

    def outcome(self) -> Outcome:
        return Outcome(id=str(self.concept), name=self.name, concepts=(self.concept,))
