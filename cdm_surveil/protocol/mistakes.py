"""Everything that is wrong with a YAML file, at once, in plain words and line by line."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from ..errors import InputError
from ..inputs.text import did_you_mean
from ..inputs.yaml_document import Document, Place

_MOST_PROBLEMS = 50
Problems = list[tuple[Place, str]]


def _models(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for inner in get_args(annotation):
        yield from _models(inner)


def _follow(location: Place, data: Any, root: type[BaseModel]) -> tuple[Place, list[str], bool]:
    """The place that pydantic means, less its labels for union members; the keys allowed beside it; and whether the
    member is the one that the user was writing."""
    place: list[str | int] = []
    models: list[type[BaseModel]] = [root]
    keys: list[str] = []
    for position, step in enumerate(location):
        present = (isinstance(data, dict) and step in data) or (isinstance(data, list) and isinstance(step, int))
        tagged = [
            m for m in models if "design" in m.model_fields and step in get_args(m.model_fields["design"].annotation)
        ]
        if tagged:
            models = tagged
        elif isinstance(step, str) and not present and step.startswith("["):
            continue
        elif isinstance(step, str) and not present and ("[" in step or step in [m.__name__ for m in models]):
            if step.startswith("literal") == isinstance(data, dict):
                return (), [], False
        elif present or position == len(location) - 1:
            place.append(step)
            if isinstance(step, str):
                fields = [(field.alias or key, field) for model in models for key, field in model.model_fields.items()]
                keys = [key for key, _ in fields]
                models = [model for key, field in fields if key == step for model in _models(field.annotation)]
            data = data[step] if present and (isinstance(data, dict) or int(step) < len(data)) else None
    return tuple(place), keys + ["cohort"] * ("atlas" in keys), True


def _explain(error: Mapping[str, Any], place: Place, keys: list[str]) -> str:
    kind, value, context = error["type"], error["input"], error.get("ctx", {})
    if kind == "extra_forbidden":
        return "unknown key" + (did_you_mean(place[-1], keys) or f"; the keys here are {', '.join(keys)}")
    if kind == "missing":
        return "a window is [first, last]" if isinstance(place[-1], int) else "this key is required"
    if kind == "union_tag_not_found":
        return "an analysis needs a design, such as `design: sccs`"
    if kind in ("literal_error", "union_tag_invalid"):
        listed, value = context.get("expected") or context["expected_tags"], context.get("tag", value)
        return f"'{value}' is not one of {listed}{did_you_mean(value, listed.split(chr(39))[1::2])}"
    if kind == "value_error":
        return str(context["error"])
    message = {
        "tuple_type": "should be a list in square brackets",
        "dict_type": "should be a set of `key: value` pairs",
        "model_type": "should be a set of `key: value` pairs",
        "model_attributes_type": "should be a set of `key: value` pairs",
        "int_parsing": "should be a whole number",
        "float_parsing": "should be a number, with a decimal point",
    }.get(kind, error["msg"].replace("Input ", "").replace("Tuple ", "the list ").replace(" after validation", ""))
    return message + (f", not '{value[:60]}'" if isinstance(value, str) else ", not empty" if value is None else "")


def explained(invalid: ValidationError, data: Any, root: type[BaseModel]) -> Problems:
    """Each of pydantic's complaints about `data` that the user can act on, with its place."""
    problems = []
    for mistake in invalid.errors():
        place, keys, meant = _follow(mistake["loc"], data, root)
        # A list whose only items are wrong is not also too short.
        echo = mistake["type"] == "too_short" and bool(mistake["input"])
        if meant and not echo:
            problems.append((place, _explain(mistake, place, keys)))
    return problems


def refusal(path: Path, document: Document, problems: Problems, whole: str) -> InputError:
    """The error that lists these problems, and keys given twice. `whole` names what the file holds."""

    def line(place: Place, text: str) -> str:
        keys = ".".join(step for step in place if isinstance(step, str)) or whole
        return f"  line {document.line(place)}: {keys}: {text}"

    twice = [(place, "this key is given twice; remove one") for place in document.repeated]
    ordered = sorted(problems + twice, key=lambda problem: document.line(problem[0]))
    lines = list(dict.fromkeys(line(*problem) for problem in ordered))
    shown = lines[:_MOST_PROBLEMS] + [f"  and {len(lines) - _MOST_PROBLEMS} more"] * (len(lines) > _MOST_PROBLEMS)
    return InputError("\n".join([f"{path} has {len(lines)} problem{'s' * (len(lines) > 1)}:", *shown]))
