"""The protocol of a study whose data are a table of counts.

Nobody writes one. It is made from the table's names and the user's settings, so that the ledger, the amendments and the
report serve such a study as they do any other. Its exposures, outcomes and controls are names with no definition.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, Self, cast

from pydantic import ValidationError, model_validator

from ..cohorts.model import Cohort, Control, Exposure, Outcome
from ..cohorts.windows import RiskWindows
from ..errors import InputError
from ..inputs.fields import Id, Model
from ..inputs.yaml_document import Document
from .analyses import Analysis, Design
from .conflicts import conflicts
from .mistakes import explained, refusal
from .model import Protocol
from .periods import StudyPeriod
from .settings import Testing
from .variants import Variant

# The name of such a study, of its database, and of its one analysis.
COUNTS = "counts"


class CountSettings(Model):
    """What a user says of a table of counts, beside the table."""

    testing: Testing = Testing()
    period: StudyPeriod | None = None

    @model_validator(mode="after")
    def _can_spend(self) -> Self:
        for place, problem in conflicts({"testing": self.testing}):
            if place[:1] == ("testing",):
                raise ValueError(problem)
        return self

    @property
    def has_plan(self) -> bool:
        """Whether they give something to spend alpha by."""
        return bool(self.testing.planned_events or self.testing.open_ended or (self.period and self.period.end))


def count_settings(testing: Mapping[str, Any] | None, period: Mapping[str, Any] | None) -> CountSettings:
    """The settings with these blocks of a protocol."""
    blocks = {"testing": testing, "period": period}
    given = {key: dict(block) if isinstance(block, Mapping) else block for key, block in blocks.items() if block}
    try:
        return CountSettings.model_validate(given)
    except ValidationError as invalid:
        problems = explained(invalid, given, CountSettings)
    listing = "".join(f"\n  {'.'.join(map(str, place)) or 'testing'}: {text}" for place, text in problems)
    raise InputError(f"The settings cannot be used:{listing}")


def read_count_settings(path: Path | None) -> Mapping[str, Any]:
    """The blocks of a settings file, if there is one. Raises InputError, which lists every mistake with its line."""
    if path is None:
        return {}
    document = Document(path)
    given = {key: block for key, block in document.data.items() if block is not None}
    try:
        CountSettings.model_validate(given)
    except ValidationError as invalid:
        raise refusal(path, document, explained(invalid, given, CountSettings), "testing") from None
    if document.repeated:
        raise refusal(path, document, [], "testing")
    return given


class _Named(Cohort):
    """A cohort that is only the `rows` of the table that have this name."""

    rows: Id

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        return self

    @property
    def source(self) -> str:
        return self.rows


class NamedExposure(_Named, Exposure):
    """An exposure in a table of counts."""


class NamedOutcome(_Named, Outcome):
    """An outcome in a table of counts."""


class NamedControl(Control):
    """A negative control in a table of counts, whose id need be no concept's."""

    concept: Id  # type: ignore[assignment]

    def outcome(self) -> Outcome:
        return NamedOutcome(id=self.concept, rows=self.concept)


class GivenCounts(Analysis):
    """The analysis of counts that were made elsewhere, in a risk window that is not known."""

    id: Id = COUNTS
    design: Literal["poisson_counts", "binomial_counts"]
    risk: RiskWindows = ((0, 0),)

    @property
    def poisson(self) -> bool:
        return self.design == "poisson_counts"

    @property
    def against_history(self) -> bool:
        """An expected count comes from elsewhere, as a history's does, and so does not rise with an effect."""
        return self.poisson

    def describe(self) -> str:
        if self.poisson:
            return "Observed against expected events (Poisson)"
        return "Events on risk days against those in comparison time (binomial)"


@dataclass(frozen=True)
class _WithoutWindow(Variant):
    def describe(self) -> str:
        return self.spec.describe()


class CountsProtocol(Protocol):
    """A study of a table of counts. Its looks are the table's dates."""

    name: Id = COUNTS
    exposures: tuple[NamedExposure, ...]
    outcomes: tuple[NamedOutcome, ...] = ()
    negative_controls: tuple[NamedControl, ...] = ()
    analyses: tuple[GivenCounts]  # type: ignore[assignment]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        return self

    @cached_property
    def variants(self) -> list[Variant]:
        (spec,) = self.analyses
        outcomes = frozenset(outcome.id for outcome in self.outcomes)
        return [_WithoutWindow(spec.id, cast(Design, spec), spec.risk[0], None, None, outcomes)]


def stored_protocol(stored: Mapping[str, Any]) -> Protocol:
    """The protocol that a manifest holds."""
    of_counts = any(analysis["design"].endswith("_counts") for analysis in stored["analyses"])
    return (CountsProtocol if of_counts else Protocol).model_validate(stored)
