"""Read a protocol, or one cohort, with the files that it names."""

import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any, get_args

from pydantic import TypeAdapter, ValidationError

from .. import shipped
from ..cohorts.atlas import holds_atlas, read_atlas
from ..cohorts.concept_sets import cohort_keys, holds_concept_set
from ..cohorts.model import Cohort, Exposure, Outcome
from ..errors import InputError, InputWarning
from ..inputs.yaml_document import Document
from .cautions import cohort_cautions, protocol_cautions
from .conflicts import conflicts
from .mistakes import explained, refusal
from .model import Protocol
from .references import find, resolve, resolve_cohort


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
            parts[f"all of {key}"] = len(items) == len(data[key])
        else:
            parts[key] = read(field.annotation, data[key])
    return parts


def _warn(cautions: Iterable[str]) -> None:
    for caution in cautions:
        warnings.warn(caution, InputWarning, stacklevel=3)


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
        path = find(os.fspath(source), Path(), shipped.files(shipped.PROTOCOLS, ".yaml"), "shipped protocol")
    except InputError as error:
        raise InputError(f"Cannot read the protocol: {error}") from None
    document = Document(path)
    data = {key: value for key, value in document.data.items() if value is not None}
    resolved = resolve(data, path.parent)
    problems = unresolved = resolved.problems
    try:
        protocol = Protocol.model_validate(data)
        if not problems and not document.repeated:
            _warn(protocol_cautions(protocol))
            return protocol
    except ValidationError as invalid:
        mistakes = ((resolved.as_written(place), text) for place, text in explained(invalid, data, Protocol))
        problems = unresolved + [
            (place, text)
            for place, text in mistakes
            if place and not any(place[: len(known)] == known for known, _ in unresolved)
        ]
        problems += [(resolved.as_written(place), text) for place, text in conflicts(_readable_parts(data))]
    raise refusal(path, document, problems, "protocol")


def _yaml_cohort(path: Path) -> Cohort:
    document = Document(path)
    data = {key: value for key, value in document.data.items() if value is not None}
    try:
        resolve_cohort(data, path.parent, within=(path.resolve(),))
        if isinstance(data.get("series"), dict):
            resolve_cohort(data["series"], path.parent, Cohort)
    except InputError as error:
        raise refusal(path, document, [((), str(error))], "cohort") from None
    beyond = data.keys() - Cohort.model_fields.keys()
    kind = next((kind for kind in (Outcome, Exposure) if beyond & kind.model_fields.keys()), Cohort)
    try:
        cohort = kind.model_validate({"id": path.stem[:100]} | data)
    except ValidationError as invalid:
        raise refusal(path, document, explained(invalid, data, kind), "cohort") from None
    if document.repeated:
        raise refusal(path, document, [], "cohort")
    return cohort


def _set_cohort(path: Path) -> Cohort:
    data = {"id": path.stem[:100]} | cohort_keys(path)
    try:
        return Cohort.model_validate(data)
    except ValidationError as invalid:
        problem = next(iter(explained(invalid, data, Cohort)))[1]
        raise InputError(f"The concept set in {path} cannot be a cohort: {problem}. Correct it.") from None


def load_cohort(source: str | os.PathLike[str]) -> Cohort:
    """Read an ATLAS definition or concept set, a cohort's YAML file or a shipped cohort. It is an outcome or an
    exposure only if it has their keys."""
    try:
        path = find(os.fspath(source), Path(), shipped.files(shipped.COHORTS, ".yaml"), "shipped cohort")
    except InputError as error:
        raise InputError(f"Cannot read the cohort: {error}") from None
    if holds_concept_set(path):
        cohort = _set_cohort(path)
    elif holds_atlas(path):
        cohort = Cohort(id=path.stem[:100], atlas=read_atlas(path))
    else:
        cohort = _yaml_cohort(path)
    _warn(cohort_cautions([cohort, *cohort.asked_about]))
    return cohort
