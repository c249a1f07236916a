"""ATLAS cohort definitions, checked before use.

circepy accepts an unknown criterion, a misspelt key and an undefined concept set, and then builds an empty cohort or
the whole population. So the file is walked beside what circepy made of it, and anything that was lost is an error.
"""

import json
import re
import warnings
from collections.abc import Iterator
from enum import Enum
from pathlib import Path
from typing import Any

from pydantic import AliasChoices, BaseModel

from ..errors import InputError, InputWarning
from ..inputs.text import did_you_mean, read_text

_MOST_MEGABYTES = 20
# ATLAS writes these for display, or as defaults that circepy has no field for.
_COSMETIC = {
    "cdmVersionRange",
    "INVALID_REASON_CAPTION",
    "STANDARD_CONCEPT_CAPTION",
    "VALID_START_DATE",
    "VALID_END_DATE",
}
_OPERATORS = {"lt", "lte", "eq", "!eq", "gt", "gte", "bt", "!bt"}
_LIMITS = ("PrimaryCriteriaLimit", "QualifiedLimit", "ExpressionLimit")


def parse_expression(definition: dict[str, Any]) -> Any:
    try:
        from circe.api import cohort_expression_from_json
    except ImportError:
        raise InputError(
            "ATLAS definitions need the `atlas` extra: pip install '.[atlas]' in the project's folder. "
            "Or give `concepts` or `cohort_table` instead."
        ) from None
    return cohort_expression_from_json(json.dumps(definition))


def _fields(model: BaseModel) -> dict[str, str]:
    """Each field by every spelling that the model takes."""
    spellings = {}
    for name, field in type(model).model_fields.items():
        alias = field.validation_alias
        for spelling in [name, field.alias, *(alias.choices if isinstance(alias, AliasChoices) else [alias])]:
            spellings[str(spelling)] = name
    return spellings


def _lost(raw: Any, parsed: Any, place: str) -> Iterator[str]:
    if isinstance(raw, dict) and isinstance(parsed, BaseModel):
        kind, fields = type(parsed).__name__.removesuffix("Strategy"), _fields(parsed)
        if set(raw) == {kind} and kind not in fields:
            yield from _lost(raw[kind], parsed, f"{place}.{kind}")
            return
        if not raw and place.endswith(("]", "Criteria")) and "Criteria" in place.rsplit(".", 1)[-1]:
            yield f"{place} is empty"
        for key, value in raw.items():
            if key in _COSMETIC:
                continue
            if key in fields:
                yield from _lost(value, getattr(parsed, fields[key]), f"{place}.{key}")
            elif not (key.endswith("Exclude") and value is False):
                known = [spelling for spelling in fields if "_" not in spelling]
                yield f"{place}.{key} is not a key or criterion that is understood{did_you_mean(key, known)}"
    elif isinstance(raw, list) and isinstance(parsed, list) and len(raw) == len(parsed):
        for i, (item, made) in enumerate(zip(raw, parsed, strict=True)):
            yield from _lost(item, made, f"{place}[{i}]")
    elif raw not in (None, {}, []):
        value = parsed.value if isinstance(parsed, Enum) else parsed
        if isinstance(raw, dict | list) or (raw != value and str(raw).lower() != str(value).lower()):
            yield f"{place} is not understood ({json.dumps(raw)[:80]})"


def _pairs(node: Any) -> Iterator[tuple[str, Any]]:
    for key, value in node.items() if isinstance(node, dict) else (("", item) for item in node):
        yield key, value
        if isinstance(value, dict | list):
            yield from _pairs(value)


def _problems(definition: dict[str, Any]) -> Iterator[str]:
    yield from _lost(definition, parse_expression(definition), "")
    sets = {concept_set.get("id"): concept_set for concept_set in definition.get("ConceptSets") or []}
    for key, value in _pairs(definition):
        if value is not None and key.endswith(("CodesetId", "SourceConcept")):
            if value not in sets:
                yield f"{key} {value} is not one of its concept sets"
            elif not (sets[value].get("expression") or {}).get("items"):
                yield f"concept set {value} is empty"
        elif key in _LIMITS and str((value or {}).get("Type", "first")).lower() not in ("first", "last", "all"):
            yield f"{key}.Type should be First, Last or All"
        elif key == "Op" and value not in _OPERATORS and not str(value).lstrip("!").endswith(("With", "contains")):
            yield f"'{value}' is not an operator"
        elif key == "Coeff" and value not in (1, -1):
            yield f"a window's Coeff should be 1 or -1, not {value!r}"
        elif key == "DateField" and value not in ("StartDate", "EndDate"):
            yield f"DateField should be StartDate or EndDate, not {value!r}"
        elif key == "Text" and re.search(r"['{}@;\\]", str(value)):
            yield f"the text {value!r} has a character that circepy would take for SQL"
        elif key.endswith("Date") and not key.isupper():
            for day in (value.get("Value"), value.get("Extent")) if isinstance(value, dict) else (value,):
                if day and not re.fullmatch(r"\d{4}-\d\d?-\d\d?", str(day)):
                    yield f"{key} {day!r} should be written YYYY-MM-DD"
        group = isinstance(value, dict) and "CriteriaList" in value and key != "PrimaryCriteria"
        if group and str(value.get("Type")).upper() not in ("ALL", "ANY", "AT_LEAST", "AT_MOST"):
            yield f"{key or 'a group'}.Type should be ALL, ANY, AT_LEAST or AT_MOST"
    if not (definition.get("PrimaryCriteria") or {}).get("CriteriaList"):
        yield "PrimaryCriteria.CriteriaList is missing or empty"


def _looks_forward(definition: dict[str, Any]) -> bool:
    def later(bound: Any) -> bool:
        return bool(bound) and bound.get("Coeff") == 1 and bound.get("Days") != 0

    return any(
        (key == "PostDays" and bool(value))
        or (key == "Type" and value == "Last")
        or (key == "StartWindow" and bool(value) and later(value.get("End")))
        or (key == "EndWindow" and bool(value) and later(value.get("Start")))
        for key, value in _pairs(definition)
    )


def read_atlas(path: Path) -> dict[str, Any]:
    """The cohort expression of an ATLAS export or a WebAPI cohort definition."""
    try:
        definition = json.loads(read_text(path, _MOST_MEGABYTES))
        if isinstance(definition, dict) and "expression" in definition:
            inner = definition["expression"]
            definition = json.loads(inner) if isinstance(inner, str) else inner
        problems = [problem.lstrip(".") for problem in _problems(definition)]
    except (ValueError, TypeError, AttributeError, KeyError, RecursionError) as error:
        problems = [" ".join(str(error).split())[:400]]
    if problems:
        raise InputError(
            f"{path} is not a sound ATLAS definition: {'; '.join(problems[:10])}. Export it again from ATLAS."
        )
    if _looks_forward(definition):
        warnings.warn(
            f"{path} looks forward in time from a cohort entry, so a look in hindsight can differ from the same look "
            "taken live. Use only criteria on or before the entry date.",
            InputWarning,
            stacklevel=2,
        )
    return dict(definition)
