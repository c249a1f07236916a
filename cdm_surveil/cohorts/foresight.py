"""Whether an entry depends on what happens after its day. Then a look in hindsight can differ from a live one."""

import math
from collections.abc import Iterator

from .definition import Criterion, Definition, Group, Limit, Observed, Related, Rule, asked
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


def forward_rules(definition: Definition) -> Iterator[str]:
    """The labels of the parts that look forward in time."""
    if any(_criterion_reach(criterion) > 0 for criterion in definition.entry):
        yield "Entry criteria"
    for step in definition.steps:
        match step:
            case Observed(after=days) if days > 0:
                yield step.label
            case Limit(last=True):
                yield step.label
            case Rule(group=group) if _group_reach(group) > 0:
                yield step.label
