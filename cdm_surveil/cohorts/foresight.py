"""Whether an entry depends on what happens after its day. Then a look in hindsight can differ from a live one."""

import math
from collections.abc import Iterator

from ..inputs.fields import LONGEST_DAYS
from .definition import (
    Criterion,
    Definition,
    Group,
    InCohorts,
    Limit,
    Observed,
    Related,
    Rule,
    Sought,
    SubsetStep,
    asked,
    subset_label,
)
from .domains import Attribute, ingredients

_KNOWN_AT_THE_END = {Attribute.END_DAY, Attribute.ERA_RECORDS, Attribute.GAP_DAYS}


def _criterion_reach(criterion: Criterion) -> float:
    """How many days past a record's start the data must run to tell whether it meets the criterion."""
    reach = _group_reach(criterion.rule) if criterion.rule else 0
    if _KNOWN_AT_THE_END & ingredients(asked(criterion.filters)) and not any(criterion.fixed):
        return math.inf
    return max(reach, -criterion.shifted[0].days if criterion.shifted else 0)


def _related_reach(related: Related) -> float:
    from_start = [bound for bound in related.bounds if bound.anchor is Attribute.START_DAY]
    latest_start = min((bound.days for bound in from_start if bound.comparison == "<="), default=math.inf)
    # That a record lasts until a later day is known only then.
    earliest_end = max((bound.days for bound in from_start if bound.comparison == ">="), default=0)
    return max(latest_start + _criterion_reach(related.criterion), earliest_end)


def _group_reach(group: Group) -> float:
    return max([0, *map(_related_reach, group.all_related)])


def _bridges_gaps(cohort: object) -> bool:
    """Whether an entry lasts through a gap only if a record follows."""
    ending = cohort.exit if isinstance(cohort, Definition) else None
    return ending is not None and bool(ending.gap_days or (ending.eras and ending.eras.gap_days))


def _seeks_ahead(sought: Sought) -> bool:
    # The longest window that can be written stands for an open end.
    bounds = [bound for bound in sought.bounds if abs(bound.days) < LONGEST_DAYS]
    if any(bound.anchor is Attribute.END_DAY or bound.days > 0 for bound in bounds):
        return True
    if not any(bound.comparison == "<=" for bound in bounds):
        return True
    return _bridges_gaps(sought.cohort) and any(bound.attribute is Attribute.END_DAY for bound in bounds)


def _looks_forward(step: SubsetStep) -> bool:
    match step:
        case Observed():
            return step.after > 0
        case Limit():
            return step.last
        case Rule():
            return _group_reach(step.group) > 0
        case InCohorts():
            return any(map(_seeks_ahead, step.sought))


def forward_subsets(definition: Definition) -> list[str]:
    """The labels of its subset's steps that look forward in time."""
    return [subset_label(step) for step in definition.subset if _looks_forward(step)]


def forward_rules(definition: Definition) -> Iterator[str]:
    """The labels of the parts that look forward in time."""
    if any(_criterion_reach(criterion) > 0 for criterion in definition.entry):
        yield "Entry criteria"
    yield from (step.label for step in definition.steps if _looks_forward(step))
    yield from forward_subsets(definition)
