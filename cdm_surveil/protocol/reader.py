"""Read a protocol, and report everything that is wrong with it at once, line by line."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, TypeAdapter, ValidationError

from .. import shipped
from ..cohorts.atlas import read_atlas
from ..cohorts.controls import read_controls
from ..errors import InputError
from ..inputs.text import did_you_mean
from ..inputs.yaml_document import Document, Place
from .model import Protocol, conflicts

_MOST_PROBLEMS = 50
Problems = list[tuple[Place, str]]


def _find(name: str, beside: Path, known: Mapping[str, Path], what: str) -> Path:
    """A file beside the protocol, else a shipped one."""
    for path in (beside / Path(name).expanduser(), beside / name.replace("\\", "/")):
        if len(name) < 250 and path.is_file():
            return path
    if name in known:
        return known[name]
    listing = f" Shipped: {', '.join(known)}." if known else ""
    raise InputError(f"there is no {what} or file '{name}'{did_you_mean(name, list(known)) or '.'}{listing}")


def _cohort_places(data: dict[str, Any]) -> Iterator[tuple[Place, dict[str, Any]]]:
    def entries(holder: Any, key: str) -> Iterator[tuple[int, dict[str, Any]]]:
        items = holder.get(key)
        return ((i, item) for i, item in enumerate(items if isinstance(items, list) else []) if isinstance(item, dict))

    for key in ("exposures", "outcomes"):
        yield from (((key, i), entry) for i, entry in entries(data, key))
    for i, analysis in entries(data, "analyses"):
        if isinstance(analysis.get("comparator"), dict):
            yield ("analyses", i, "comparator"), analysis["comparator"]
        yield from ((("analyses", i, "covariates", j), entry) for j, entry in entries(analysis, "covariates"))


def _resolve(data: dict[str, Any], folder: Path) -> Problems:
    """Put named cohorts and files' contents in place. What cannot be found is reported once, here."""
    problems: Problems = []
    for place, entry in _cohort_places(data):
        try:
            beside = folder
            if isinstance(entry.get("cohort"), str):
                path = _find(entry.pop("cohort"), folder, shipped.files(shipped.COHORTS, ".yaml"), "shipped cohort")
                beside = folder if "atlas" in entry else path.parent
                entry.update({"id": path.stem} | Document(path).data | entry)
            if isinstance(entry.get("atlas"), str):
                entry["atlas"] = read_atlas(_find(entry["atlas"], beside, {}, "ATLAS definition"))
            elif entry.get("atlas") is not None:
                raise InputError("atlas should be the path of a JSON file")
        except InputError as error:
            problems.append((place, str(error)))
    if isinstance(name := data.get("negative_controls"), str):
        try:
            path = _find(name, folder, shipped.files(shipped.COHORTS, ".csv"), "shipped control set")
            data["negative_controls"] = read_controls(path)
        except InputError as error:
            problems.append((("negative_controls",), str(error)))
    return problems


def _models(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for inner in get_args(annotation):
        yield from _models(inner)


def _follow(location: Place, data: Any) -> tuple[Place, list[str], bool]:
    """The place that pydantic means, less its labels for union members; the keys allowed beside it; and whether the
    member is the one that the user was writing."""
    place: list[str | int] = []
    models: list[type[BaseModel]] = [Protocol]
    keys: list[str] = []
    for position, step in enumerate(location):
        present = (isinstance(data, dict) and step in data) or (isinstance(data, list) and isinstance(step, int))
        tagged = [
            m for m in models if "design" in m.model_fields and step in get_args(m.model_fields["design"].annotation)
        ]
        if tagged:
            models = tagged
        elif isinstance(step, str) and not present and ("[" in step or step in [m.__name__ for m in models]):
            if step.startswith("literal") == isinstance(data, dict):
                return (), [], False
        elif present or position == len(location) - 1:
            place.append(step)
            if isinstance(step, str):
                keys = [field.alias or key for model in models for key, field in model.model_fields.items()]
                models = [
                    m
                    for model in models
                    if step in model.model_fields
                    for m in _models(model.model_fields[step].annotation)
                ]
            data = data[step] if present and (isinstance(data, dict) or int(step) < len(data)) else None
    return tuple(place), keys + ["cohort"] * ("concepts" in keys), True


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
        "model_type": "should be a set of `key: value` pairs",
        "model_attributes_type": "should be a set of `key: value` pairs",
        "int_parsing": "should be a whole number",
        "float_parsing": "should be a number, with a decimal point",
    }.get(kind, error["msg"].replace("Input ", "").replace("Tuple ", "the list ").replace(" after validation", ""))
    return message + (f", not '{value[:60]}'" if isinstance(value, str) else ", not empty" if value is None else "")


def _readable_parts(data: dict[str, Any]) -> dict[str, Any]:
    def read(annotation: Any, value: Any) -> Any:
        try:
            return TypeAdapter(annotation).validate_python(value)
        except ValidationError:
            return None

    parts: dict[str, Any] = {}
    for key, field in Protocol.model_fields.items():
        if key not in data:
            continue
        if key in ("exposures", "outcomes", "negative_controls", "analyses") and isinstance(data[key], list):
            adapter = get_args(field.annotation)[0]
            items = {i: item for i, raw in enumerate(data[key][:5000]) if (item := read(adapter, raw)) is not None}
            parts[key] = items if items or not data[key] else None
        else:
            parts[key] = read(field.annotation, data[key])
    return parts


def _keys(place: Place) -> str:
    return ".".join(step for step in place if isinstance(step, str)) or "protocol"


def load_protocol(source: str | os.PathLike[str]) -> Protocol:
    """Read and check a protocol. Raises InputError, which lists every mistake with its line.

    Args:
        source: The path of a YAML file, or a shipped protocol's name.

    Returns:
        The protocol, with named cohorts and files read into it.

    Example:
        >>> load_protocol("demo").primary.id
        'hc'
    """
    try:
        path = _find(os.fspath(source), Path(), shipped.files(shipped.PROTOCOLS, ".yaml"), "shipped protocol")
    except InputError as error:
        raise InputError(f"Cannot read the protocol: {error}") from None
    document = Document(path)
    data = {key: value for key, value in document.data.items() if value is not None}
    unresolved = _resolve(data, path.parent)
    problems = unresolved + [(place, "this key is given twice; remove one") for place in document.repeated]
    try:
        protocol = Protocol.model_validate(data)
        if not problems:
            return protocol
    except ValidationError as invalid:
        for mistake in invalid.errors():
            place, keys, meant = _follow(mistake["loc"], data)
            # A list whose only items are wrong is not also too short.
            echo = mistake["type"] == "too_short" and bool(mistake["input"])
            if place and meant and not echo and not any(place[: len(known)] == known for known, _ in unresolved):
                problems.append((place, _explain(mistake, place, keys)))
        problems += conflicts(_readable_parts(data))
    ordered = sorted(problems, key=lambda problem: document.line(problem[0]))
    lines = list(dict.fromkeys(f"  line {document.line(place)}: {_keys(place)}: {text}" for place, text in ordered))
    shown = lines[:_MOST_PROBLEMS] + [f"  and {len(lines) - _MOST_PROBLEMS} more"] * (len(lines) > _MOST_PROBLEMS)
    raise InputError("\n".join([f"{path} has {len(lines)} problem{'s' * (len(lines) > 1)}:", *shown]))
