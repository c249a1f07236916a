"""Read a protocol, or one cohort, with the files that it names."""

import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, get_args

from pydantic import TypeAdapter, ValidationError

from .. import shipped
from ..cohorts.atlas import holds_atlas, read_atlas
from ..cohorts.controls import read_controls
from ..cohorts.definition import Definition
from ..cohorts.foresight import forward_rules
from ..cohorts.model import Cohort, Exposure, Outcome
from ..cohorts.native import define
from ..errors import InputError, InputWarning
from ..inputs.text import did_you_mean
from ..inputs.yaml_document import Document, Place
from .mistakes import Problems, explained, refusal
from .model import Protocol, conflicts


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


def _resolve_cohort(entry: dict[str, Any], folder: Path) -> None:
    beside = folder
    if isinstance(entry.get("cohort"), str):
        path = _find(entry.pop("cohort"), folder, shipped.files(shipped.COHORTS, ".yaml"), "shipped cohort")
        if holds_atlas(path):
            entry.update({"id": path.stem} | entry | {"atlas": read_atlas(path)})
            return
        beside = folder if "atlas" in entry else path.parent
        named = Document(path)
        if named.repeated:
            raise refusal(path, named, [], "cohort")
        entry.update({"id": path.stem} | named.data | entry)
    if isinstance(entry.get("atlas"), str):
        entry["atlas"] = read_atlas(_find(entry["atlas"], beside, {}, "ATLAS definition"))
    elif entry.get("atlas") is not None:
        raise InputError("atlas should be the path of a JSON file")


def _resolve(data: dict[str, Any], folder: Path) -> Problems:
    """Put named cohorts and files' contents in place. What cannot be found is reported once, here."""
    problems: Problems = []
    for place, entry in _cohort_places(data):
        try:
            _resolve_cohort(entry, folder)
        except InputError as error:
            problems.append((place, str(error)))
    if isinstance(name := data.get("negative_controls"), str):
        try:
            path = _find(name, folder, shipped.files(shipped.COHORTS, ".csv"), "shipped control set")
            data["negative_controls"] = read_controls(path)
        except InputError as error:
            problems.append((("negative_controls",), str(error)))
    return problems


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


def _warn_of_foresight(cohorts: Iterable[Cohort]) -> None:
    for cohort in cohorts:
        definition = define(cohort)
        if isinstance(definition, Definition) and (rules := list(forward_rules(definition))):
            warnings.warn(
                f"The cohort {cohort.id} looks forward in time ({'; '.join(rules)}), so a look in hindsight can differ "
                "from the same look taken live. Use only days up to the entry's, or let `lag_days` cover those ahead.",
                InputWarning,
                stacklevel=3,
            )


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
    problems = unresolved = _resolve(data, path.parent)
    try:
        protocol = Protocol.model_validate(data)
        if not problems and not document.repeated:
            _warn_of_foresight([*protocol.exposures, *protocol.comparators, *protocol.outcomes, *protocol.covariates])
            return protocol
    except ValidationError as invalid:
        problems = unresolved + [
            (place, text)
            for place, text in explained(invalid, data, Protocol)
            if place and not any(place[: len(known)] == known for known, _ in unresolved)
        ]
        problems += conflicts(_readable_parts(data))
    raise refusal(path, document, problems, "protocol")


def _yaml_cohort(path: Path) -> Cohort:
    document = Document(path)
    data = {key: value for key, value in document.data.items() if value is not None}
    try:
        _resolve_cohort(data, path.parent)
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


def load_cohort(source: str | os.PathLike[str]) -> Cohort:
    """Read an ATLAS file, a cohort's YAML file or a shipped cohort. It is an outcome or an exposure only if it has
    their keys."""
    try:
        path = _find(os.fspath(source), Path(), shipped.files(shipped.COHORTS, ".yaml"), "shipped cohort")
    except InputError as error:
        raise InputError(f"Cannot read the cohort: {error}") from None
    cohort = Cohort(id=path.stem[:100], atlas=read_atlas(path)) if holds_atlas(path) else _yaml_cohort(path)
    _warn_of_foresight([cohort])
    return cohort
