"""ATLAS cohort definitions, as our model. A key or a value that is not understood is refused, by its place."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..inputs.json_object import JsonError, JsonObject
from ..inputs.text import read_text
from .atlas_criteria import Criteria, concept_id
from .atlas_keys import is_idle
from .definition import ConceptSet, Criterion, Definition, DrugEras, Exit, Item, Limit, Observed, Rule, Shift, Step
from .domains import Attribute

_MOST_MEGABYTES, _MOST_PROBLEMS = 20, 10
_LIMITS = {"First": [Limit()], "Last": [Limit(last=True)], "All": []}
_ABOUT_A_SET = (
    "name", "description", "version", "tags", "metadata",
    "createdBy", "createdDate", "createdByTool", "modifiedBy", "modifiedDate", "modifiedByTool",
)  # fmt: skip


def _concept_sets(root: JsonObject) -> dict[int, ConceptSet]:
    sets: dict[int, ConceptSet] = {}
    for node in root.children("ConceptSets"):
        node.ignore(*_ABOUT_A_SET)
        flags = "includeDescendants", "isExcluded", "includeMapped"
        expression = node.child("expression")
        for key in ("concept", *flags):
            if expression.get(key):
                expression.note(key, "is not applied, as it stands outside the items")
        items = expression.children("items")
        number = node.needs("id", node.whole("id", 2**31))
        if number in sets:
            raise node.error("id", f"{number} is used twice")
        read = (Item(concept_id(item.child("concept")), *map(item.flag, flags)) for item in items)
        sets[number] = ConceptSet(tuple(read), retired_descendants=False)
    return sets


def _steps(root: JsonObject, primary: JsonObject, criteria: Criteria) -> Iterator[Step]:
    def limit(holder: JsonObject, key: str) -> list[Limit]:
        return holder.child(key).choice("Type", _LIMITS, "First")

    window = primary.child("ObservationWindow")
    yield Observed(window.whole("PriorDays") or 0, window.whole("PostDays") or 0)
    yield from limit(primary, "PrimaryCriteriaLimit")
    qualified = limit(root, "QualifiedLimit")
    # ATLAS shows this limit, and applies it, only beside additional criteria.
    if additional := root.child("AdditionalCriteria"):
        yield Rule("Additional criteria", criteria.group(additional))
        yield from qualified
    for number, rule in enumerate(root.children("InclusionRules"), 1):
        rule.ignore("description")
        name = " ".join(str(rule.get("name") or "").split())
        yield Rule(f"Inclusion rule {number}" + f": {name}" * bool(name), criteria.group(rule.child("expression")))
    yield from limit(root, "ExpressionLimit")


def _exit(root: JsonObject, criteria: Criteria) -> Exit:
    strategy, after, eras = root.child("EndStrategy"), None, None
    if strategy.get("DateOffset") is not None:
        offset = strategy.child("DateOffset")
        anchor = offset.choice(
            "DateField", {"StartDate": Attribute.START_DAY, "EndDate": Attribute.END_DAY}, "StartDate"
        )
        after = Shift(anchor, offset.whole("Offset") or 0)
    if strategy.get("CustomEra") is not None:
        era = strategy.child("CustomEra")
        drug = era.needs("DrugCodesetId", criteria.concept_set(era, "DrugCodesetId"))
        records = Criterion("drug", concepts=drug), Criterion("drug", source_concepts=drug)
        eras = DrugEras(records, era.whole("GapDays") or 0, era.whole("Offset") or 0, era.whole("DaysSupplyOverride"))
    collapse, window = root.child("CollapseSettings"), root.child("CensorWindow")
    if not collapse.choice("CollapseType", {"ERA": True, "COLLAPSE": True, "NO_COLLAPSE": False}, "ERA"):
        collapse.note("CollapseType", "is not applied, so entries that overlap are joined")
    censoring = tuple(map(criteria.criterion, root.children("CensoringCriteria")))
    return Exit(after, eras, censoring, collapse.whole("EraPad") or 0, (window.day("StartDate"), window.day("EndDate")))


def _definition(root: JsonObject) -> Definition:
    root.ignore("Title", "cdmVersionRange")
    criteria, primary = Criteria(_concept_sets(root)), root.child("PrimaryCriteria")
    entry = tuple(map(criteria.criterion, primary.children("CriteriaList")))
    definition = Definition(entry, tuple(_steps(root, primary, criteria)), _exit(root, criteria))
    problems = ["PrimaryCriteria.CriteriaList is missing or empty"] * (not entry) + list(root.unread())
    if problems:
        raise JsonError("; ".join(problems[:_MOST_PROBLEMS]))
    return definition


def _unsound(name: object, error: Exception) -> InputError:
    cause = "it is nested too deeply" if isinstance(error, RecursionError) else error
    return InputError(
        f"{name} is not a sound ATLAS definition: {cause}. Export it again from ATLAS, or build the cohort there and "
        "name it with `cohort_table`."
    )


def from_atlas(expression: Mapping[str, Any], name: object) -> Definition:
    """The model of a cohort expression. `name` says where it came from, for an error."""
    try:
        return _definition(JsonObject(expression, is_idle=is_idle))
    except (JsonError, RecursionError) as error:
        raise _unsound(name, error) from None


def assumptions(expression: Mapping[str, Any]) -> list[str]:
    """Each place where a sound expression is not followed as it is written, and what is done there."""
    root = JsonObject(expression, is_idle=is_idle)
    _definition(root)
    return list(root.notes())


def holds_atlas(path: Path) -> bool:
    """Whether a file is meant as ATLAS JSON, by its name or else by its content."""
    suffix = path.suffix.lower()
    return suffix == ".json" or (
        suffix not in (".yaml", ".yml") and "PrimaryCriteria" in read_text(path, _MOST_MEGABYTES)
    )


def read_atlas(path: Path) -> dict[str, Any]:
    """The cohort expression of an ATLAS export or a WebAPI cohort definition, once it is known to be understood."""
    try:
        expression = json.loads(read_text(path, _MOST_MEGABYTES))
        if isinstance(expression, dict) and "expression" in expression:
            inner = expression["expression"]
            expression = json.loads(inner) if isinstance(inner, str) else inner
    except (ValueError, RecursionError) as error:
        raise _unsound(path, error) from None
    from_atlas(expression, path)
    return dict(expression)
