"""The protocol, and the rules that tie its parts together."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from datetime import date
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from ..cohorts.model import Cohort, Control, Exposure, Outcome
from ..inputs.fields import Days, Id, Model
from ..inputs.yaml_document import Place
from .analyses import Cox, Design, HistoricalComparator, Variant, variants
from .periods import MOST_LOOKS, Looks, Period
from .settings import Diagnostics, Testing

MOST_OUTCOMES, MOST_CONTROLS, MOST_ESTIMATES = 1_000, 5_000, 2_000_000
AnyDesign = Annotated[Design, Field(discriminator="design")]
_LONGEST_FLAT_BOUNDARY = 2_000


class Protocol(Model):
    """A study: what is watched, when, how it is analysed and how it is tested. Read one with `load_protocol`."""

    name: Id
    """The study's name."""
    period: Period
    """The surveillance period."""
    history: Period | None = None
    """The earlier period that gives a historical comparator its background rates."""
    looks: Looks = Looks()
    """When the data are tested."""
    washout_days: Days = 365
    """Days of observation that a person needs before their time counts."""
    exposures: tuple[Exposure, ...] = Field(min_length=1, max_length=100)
    """The vaccines or drugs. An entry may take its definition from `cohort:`, a shipped cohort's name or a YAML
    file."""
    outcomes: tuple[Outcome, ...] = Field((), max_length=MOST_OUTCOMES)
    """The outcomes of interest, which take `cohort:` too. Leave them out to evaluate designs on the controls first."""
    negative_controls: tuple[Control, ...] = Field((), max_length=MOST_CONTROLS)
    """Concept ids; or the path of a CSV, TSV or xlsx file or an ATLAS concept-set export; or a shipped set's name."""
    analyses: tuple[AnyDesign, ...] = Field(min_length=1, max_length=200)
    """The designs."""
    testing: Testing = Testing()
    """The sequential tests."""
    diagnostics: Diagnostics = Diagnostics()
    """The diagnostics' thresholds."""
    lag_days: Days = 0
    """For `monitor`: the most recent days of data that are too incomplete to use."""
    completeness: dict[Days, Annotated[float, Field(gt=0, le=1)]] = Field(default_factory=dict)
    """The share of events recorded after so many days, as `{0: 0.4, 30: 0.9, 90: 1}`; joined by lines."""
    min_cell_count: Annotated[int, Field(ge=0, le=1000)] = 5
    """Reports and exports mask counts from 1 up to, but not including, this."""
    seed: Annotated[int, Field(ge=0, lt=2**31)] = 1
    """Fixes the random choice of visits and comparators."""

    @field_validator("negative_controls")
    @classmethod
    def _once_each(cls, controls: tuple[Control, ...]) -> tuple[Control, ...]:
        named_last = sorted(controls, key=lambda control: (control.concept, bool(control.name)))
        return tuple({control.concept: control for control in named_last}.values())

    @field_validator("completeness")
    @classmethod
    def _rises_to_one(cls, curve: dict[int, float]) -> dict[int, float]:
        shares = [share for _, share in sorted(curve.items())]
        if curve and (any(a > b for a, b in pairwise(shares)) or shares[-1] != 1):
            raise ValueError("the share recorded must never fall, and must end at 1")
        return dict(sorted(curve.items()))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        parts = {
            key: dict(enumerate(value)) if isinstance(value, tuple) else value
            for key, value in self
            if value is not None
        }
        problems = [problem for _, problem in conflicts(parts)]
        if problems:
            raise ValueError("; ".join(problems))
        return self

    @cached_property
    def cutoffs(self) -> list[date]:
        return self.looks.cutoffs(self.period)

    @cached_property
    def variants(self) -> list[Variant]:
        return [variant for spec in self.analyses for variant in variants(spec)]

    @cached_property
    def primary(self) -> Variant:
        return next((variant for variant in self.variants if variant.spec.primary), self.variants[0])

    @cached_property
    def all_outcomes(self) -> list[Outcome]:
        """The outcomes of interest, then the controls. Frames number outcomes in this order."""
        return [*self.outcomes, *(control.outcome() for control in self.negative_controls)]

    @cached_property
    def comparators(self) -> list[Exposure]:
        """The active comparators, once each."""
        active = [s.comparator for s in self.analyses if isinstance(s, Cox) and isinstance(s.comparator, Exposure)]
        return [comparator for i, comparator in enumerate(active) if comparator not in active[:i]]

    @cached_property
    def covariates(self) -> list[Cohort]:
        """The covariates that are cohorts."""
        return [item for s in self.analyses if isinstance(s, Cox) for item in s.covariates if isinstance(item, Cohort)]

    @property
    def family_size(self) -> int:
        """The number of alerts that share alpha."""
        return len(self.exposures) * max(len(self.outcomes), 1) if self.testing.family == "study" else 1

    def null_rr(self, variant: Variant) -> float:
        return variant.spec.null_rr or self.testing.null_rr

    def as_json(self) -> dict[str, Any]:
        """Complete in itself: named cohorts and files are written out."""
        return self.model_dump(mode="json")

    def digest(self) -> str:
        return hashlib.sha256(json.dumps(self.as_json(), sort_keys=True).encode()).hexdigest()


def conflicts(parts: Mapping[str, Any]) -> Iterator[tuple[Place, str]]:
    """Disagreements among the parts that could be read. Lists come as {position: item}; an unreadable part is None."""
    period, history, testing = parts.get("period"), parts.get("history"), parts.get("testing")
    exposures, outcomes, controls, analyses = (
        parts.get(key) or {} for key in ("exposures", "outcomes", "negative_controls", "analyses")
    )
    names = {
        "exposures": [(i, exposure.id) for i, exposure in exposures.items()],
        "outcomes": [(i, outcome.id) for i, outcome in outcomes.items()],
        "analyses": [(i, variant.id) for i, spec in analyses.items() for variant in variants(spec)],
    }
    for key, ids in names.items():
        seen: set[str] = set()
        for i, name in ids:
            if name in seen:
                yield (key, i, "id"), f"the id '{name}' is used twice; give each its own"
            seen.add(name)
    concepts = {control.concept for control in controls.values()}
    for i, outcome in outcomes.items():
        if outcome.id in set(map(str, concepts)):
            yield ("outcomes", i, "id"), f"'{outcome.id}' is also a negative control; remove it from one list"
    if ("outcomes" not in parts and "negative_controls" not in parts) or parts.get("outcomes") == {} == controls:
        yield (), "there is nothing to watch: give outcomes, negative_controls or both"
    for i in [i for i, spec in analyses.items() if spec.primary][1:]:
        yield ("analyses", i, "primary"), "only one analysis can be primary"
    for i, spec in analyses.items():
        if isinstance(spec, HistoricalComparator) and "history" not in parts:
            yield ("analyses", i), "a historical comparator needs `history: {start: ..., end: ...}`"
        active = spec.comparator if isinstance(spec, Cox) else None
        if isinstance(active, Exposure) and any(active.source == other.source for other in exposures.values()):
            yield ("analyses", i, "comparator"), "the comparator is the same cohort as an exposure; change one"
    if testing and testing.spending == "maxsprt":
        planned = [testing.planned_events, *(outcome.planned_events or 1 for outcome in outcomes.values())]
        if not all(planned) or max(planned) > _LONGEST_FLAT_BOUNDARY:
            yield (
                ("testing", "spending"),
                f"`spending: maxsprt` needs planned_events, at most {_LONGEST_FLAT_BOUNDARY:,}",
            )
    if not period:
        return
    if history and history.end >= period.start:
        yield ("history",), f"history must end before the study starts ({period.start})"
    looks = parts.get("looks") or Looks(dates=() if "looks" not in parts else (period.end,))
    if any(not period.start <= day <= period.end for day in looks.dates):
        yield ("looks", "dates"), f"every look must fall in the period, {period.start} to {period.end}"
    count = len(looks.cutoffs(period))
    if count > MOST_LOOKS:
        yield ("looks",), f"there are more than {MOST_LOOKS:,} looks, the limit; look less often"
    elif count * len(exposures) * len(names["analyses"]) * (len(outcomes) + len(concepts)) > MOST_ESTIMATES:
        yield (), f"the study has more than {MOST_ESTIMATES:,} estimates, the limit; split it into several protocols"
