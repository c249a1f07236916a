"""Concept sets as ATLAS exports them, in JSON, as a table or zipped; and one as the keys of a cohort."""

import io
import json
import unicodedata
import warnings
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError, InputWarning
from ..inputs.archives import open_zip
from ..inputs.json_object import JsonObject
from ..inputs.tables import MOST_MEGABYTES, Table, parse_table, plain
from ..inputs.text import decode, read_bytes
from .atlas_criteria import concept_id
from .selection import DOMAIN_NAMES

_IDS = ("concept_id", "outcome_id", "outcome_concept_id", "condition_concept_id", "cohort_id", "id", "concept")
_COLUMNS = {
    "name": ("concept_name", "outcome_name", "cohort_name", "name"),
    "Exclude": ("exclude", "is_excluded", "excluded"),
    "Descendants": ("descendants", "include_descendants"),
    "codelist": ("codelist_name", "codelist"),
}
_FOR_A_COHORT = {"Mapped": ("mapped", "include_mapped"), "domain": ("domain", "domain_id"), "set": ("concept_set_id",)}
_YES = {"true", "1", "yes", "y", "t", "x"}
_NO = {"false", "0", "no", "n", "f", ""}
_TABLES = (".zip", ".csv", ".tsv", ".xlsx")
# The keys of a cohort that a concept set fills.
SET_KEYS = ("concepts", "exclude_concepts", "exact", "descendants")


class Listed(NamedTuple):
    """A concept as a file lists it."""

    concept: int
    name: str = ""
    descendants: bool = True
    excluded: bool = False
    mapped: bool = False
    domain: str = ""
    codelist: str = ""


def _expression(text: str) -> Any:
    document = json.loads(text)
    inner = document.get("expression", document) if isinstance(document, dict) else document
    return json.loads(inner) if isinstance(inner, str) else inner


def _json_item(item: JsonObject) -> Listed:
    concept = item.child("concept")
    return Listed(
        concept=concept_id(concept),
        name=str(concept.get("CONCEPT_NAME") or ""),
        descendants=item.flag("includeDescendants"),
        excluded=item.flag("isExcluded"),
        mapped=item.flag("includeMapped"),
        domain=str(concept.get("DOMAIN_ID") or ""),
    )


def json_items(data: bytes, name: str) -> list[Listed]:
    text = decode(data, name)
    try:
        root = JsonObject(_expression(text))
        root.needs("items", root.get("items"))
        nodes = root.children("items")
        items = list(map(_json_item, nodes))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{name} is not an ATLAS concept set ({error}): it needs 'items', each with a CONCEPT_ID."
        ) from None
    # Tools add keys of their own, but a misspelt `isExcluded` must not pass in silence.
    if unread := next((problem for node in nodes for problem in node.unread()), None):
        warnings.warn(f"In {name}, a key is passed over: {unread}", InputWarning, stacklevel=2)
    return items


def _unzipped(data: bytes, name: str) -> bytes:
    with open_zip(io.BytesIO(data), name, MOST_MEGABYTES) as (archive, names):
        exports = [entry for entry in names if entry.lower().endswith("conceptsetexpression.csv")]
        if len(exports) != 1:
            raise InputError(
                f"{name} is not an ATLAS export of one concept set: it needs one conceptSetExpression.csv."
            )
        return archive.read(exports[0])


def concept_table(path: Path, further_columns: Mapping[str, Sequence[str]]) -> Table:
    """A table with a row for each concept, or the one in an ATLAS zip."""
    data = read_bytes(path, MOST_MEGABYTES)
    if path.suffix.lower() == ".zip":
        data = _unzipped(data, str(path))
    return parse_table(data, str(path), {"concept id": _IDS}, {**_COLUMNS, **further_columns}, bare_list=True)


def _flags(table: Table, column: str, default: bool) -> list[bool]:
    if column not in table.columns:
        return [default] * len(table.lines)
    for row, cell in enumerate(table.columns[column]):
        if cell.lower() not in _YES | _NO:
            raise table.error(row, f"{column} should be true or false, but is '{cell}'.")
    return [cell.lower() in _YES for cell in table.columns[column]]


def _texts(table: Table, column: str) -> list[str]:
    return [" ".join(cell.split()) for cell in table.columns.get(column, [""] * len(table.lines))]


def table_items(table: Table) -> list[Listed]:
    """Each row's concept. It has its descendants unless a column says otherwise."""
    rows = zip(
        [concept or 0 for concept in table.whole_numbers("concept id")],
        _texts(table, "name"),
        _flags(table, "Descendants", True),
        _flags(table, "Exclude", False),
        _flags(table, "Mapped", False),
        _texts(table, "domain"),
        _texts(table, "codelist"),
        strict=True,
    )
    return [Listed(*row) for row in rows]


class Members(NamedTuple):
    """A set's concepts, each under one heading, less those that an exclusion of the same concept cancels.

    A concept is both `with_descendants` and `excluded_alone` where only its descendants are meant.
    """

    with_descendants: list[int]
    alone: list[int]
    excluded_with_descendants: list[int]
    excluded_alone: list[int]

    @classmethod
    def of(cls, items: Collection[Listed]) -> "Members":
        def concepts(*, excluded: bool, descendants: bool) -> set[int]:
            return {item.concept for item in items if (item.excluded, item.descendants) == (excluded, descendants)}

        wholly_out = concepts(excluded=True, descendants=True)
        out = concepts(excluded=True, descendants=False) - wholly_out
        descending = concepts(excluded=False, descendants=True) - wholly_out
        alone = concepts(excluded=False, descendants=False) - descending - wholly_out - out
        return cls(sorted(descending), sorted(alone), sorted(wholly_out), sorted(out))

    @property
    def included(self) -> list[int]:
        return sorted([*self.with_descendants, *self.alone])


def holds_concept_set(path: Path) -> bool:
    """Whether a file that is named as a cohort is a concept set."""
    if path.suffix.lower() in _TABLES:
        return True
    try:
        expression = _expression(decode(read_bytes(path, MOST_MEGABYTES), str(path)))
    except (InputError, ValueError, RecursionError):
        return False
    return isinstance(expression, dict) and "items" in expression


def _of_one_set(path: Path) -> list[Listed]:
    if path.suffix.lower() not in _TABLES:
        return json_items(read_bytes(path, MOST_MEGABYTES), str(path))
    table = concept_table(path, _FOR_A_COHORT)
    if "Descendants" not in table.columns:
        raise InputError(
            f"{path} does not say which concepts have their descendants, as an ATLAS concept set does. Add a column "
            "Descendants of true and false, or list the ids under `concepts`."
        )
    items = table_items(table)
    if any(len(set(table.columns.get(column, ()))) > 1 for column in ("set", "codelist")):
        raise InputError(f"{path} holds several concept sets, and a cohort takes one. Give each a file of its own.")
    return items


def _homes(item: Listed) -> set[str]:
    """The domains that a concept's records can be sought in. Old vocabularies have such ones as "Condition/Obs"."""
    parts = (plain(part) for part in unicodedata.normalize("NFKC", item.domain).split("/"))
    starts = tuple(filter(None, parts))
    return {name for name in DOMAIN_NAMES if name.startswith(starts)}


def _domains(items: Sequence[Listed], path: Path) -> list[str]:
    """The domains of a set's concepts; none if the file does not give them."""
    included = [item for item in items if not item.excluded]
    unplaced = [item.concept for item in included if not _homes(item)]
    if unplaced and any(item.domain for item in included):
        warnings.warn(
            f"In {path}, the concept {unplaced[0]} has no domain that can be searched, so its records may be missed. "
            "Correct its domain there, or check that the cohort's `domain` covers it.",
            InputWarning,
            stacklevel=2,
        )
    placed = {home for item in included for home in _homes(item)}
    return [name for name in DOMAIN_NAMES if name in placed]


def cohort_keys(path: Path) -> dict[str, Any]:
    """A concept set as the keys of a cohort, which is sought in the domains that the file gives its concepts."""
    items = _of_one_set(path)
    members = Members.of(items)
    if not members.included:
        raise InputError(f"The concept set in {path} includes no concept. Add some in ATLAS, and export it again.")
    if both := set(members.with_descendants) & set(members.excluded_alone):
        raise InputError(
            f"The concept set in {path} has the descendants of {min(both)} but not that concept, which `concepts` "
            "cannot say. Put the set in an ATLAS cohort definition, and give that."
        )
    if any(item.mapped for item in items):
        warnings.warn(
            f"The concept set in {path} is matched against standard concepts, so its mapped source concepts are left "
            "out. To match those, list them under `source_concepts`.",
            InputWarning,
            stacklevel=2,
        )
    keys: dict[str, Any] = {
        "concepts": members.included,
        "exclude_concepts": sorted([*members.excluded_with_descendants, *members.excluded_alone]),
        "exact": sorted([*members.alone, *members.excluded_alone]),
    }
    if domains := _domains(items, path):
        keys["domain"] = domains
    return keys
