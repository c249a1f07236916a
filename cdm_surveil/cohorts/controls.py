"""Lists of negative controls: a table of concept ids, or a concept set exported from ATLAS."""

import io
import json
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError, InputWarning
from ..inputs.archives import open_zip
from ..inputs.tables import MOST_MEGABYTES, Table, parse_table
from ..inputs.text import decode, read_bytes

EVERY_TARGET = "all"
_IDS = ("concept_id", "outcome_id", "outcome_concept_id", "condition_concept_id", "cohort_id", "id", "concept")
_OWNERS = ("target", "exposure", "drug", "vaccine", "ingredient")
_OPTIONAL = {
    "name": ("concept_name", "outcome_name", "cohort_name", "name"),
    "Exclude": ("exclude", "is_excluded", "excluded"),
    "Descendants": ("descendants", "include_descendants"),
    "target": (
        *(owner + kind for kind in ("id", "concept id", "cohort id", "name", "") for owner in _OWNERS),
        "concept set id",
    ),
    "type": ("type", "control_type"),
    "effect": ("true_effect_size", "target_effect_size"),
}
_YES, _NO = {"true", "1", "yes", "y", "t", "x"}, {"false", "0", "no", "n", "f", ""}


class _Item(NamedTuple):
    concept: int
    name: str
    descendants: bool
    excluded: bool


def _concept_set(text: str, name: str) -> list[_Item]:
    try:
        document = json.loads(text)
        return [
            _Item(
                int(str(item["concept"]["CONCEPT_ID"])),
                item["concept"].get("CONCEPT_NAME") or "",
                bool(item.get("includeDescendants")),
                bool(item.get("isExcluded")),
            )
            for item in document.get("expression", document)["items"]
        ]
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{name} is not an ATLAS concept set: it needs 'items', each with a CONCEPT_ID.") from error


def _flags(table: Table, column: str, default: bool) -> list[bool]:
    if column not in table.columns:
        return [default] * len(table.lines)
    for row, cell in enumerate(table.columns[column]):
        if cell.lower() not in _YES | _NO:
            raise table.error(row, f"{column} should be true or false, but is '{cell}'.")
    return [cell.lower() in _YES for cell in table.columns[column]]


def _outcome_controls(table: Table) -> list[int]:
    """The rows that are negative controls for an outcome. In an exposure control's, the outcome is the study's own."""
    rows = range(len(table.lines))
    kinds = table.columns.get("type", [""] * len(rows))
    effects = table.numbers("effect", required=False) if "effect" in table.columns else [1.0] * len(rows)
    others = {row for row in rows if re.search("exposure|positive", kinds[row].lower()) or abs(effects[row] - 1) > 0}
    if len(others) == len(rows):
        raise InputError(
            f"{table.name} has only exposure controls or positive controls. List negative control outcomes."
        )
    if others:
        problem = f"exposure controls and positive controls are left out ({len(others)} such rows)."
        warnings.warn(str(table.error(min(others), problem)), InputWarning, stacklevel=2)
    return [row for row in rows if row not in others]


def _of_target(table: Table, items: Sequence[_Item], target: str | None) -> list[_Item]:
    """The one list that is meant. A negative control for one drug may be a known harm of another."""
    lists: dict[str, list[_Item]] = {}
    for row in _outcome_controls(table):
        owner = table.columns["target"][row] if "target" in table.columns else ""
        lists.setdefault(re.sub(r"^(\d+)[.,]0+$", r"\1", owner), []).append(items[row])
    named = [owner for owner in lists if owner]
    listing = ", ".join(named[:10]) + ", ..." * (len(named) > 10)
    if target not in (None, EVERY_TARGET):
        if target not in named:
            raise InputError(f"{table.name} has no list for the target {target}. It has {listing or 'no such column'}.")
        return [*lists[target], *lists.get("", ())]
    if target is None and len({frozenset(item._replace(name="") for item in lists[owner]) for owner in named}) > 1:
        raise InputError(
            f"{table.name} holds different lists for {listing}. Choose one with `negative_controls: {{file: "
            f"{Path(table.name).name}, target: {named[0]}}}`, or merge them with `target: {EVERY_TARGET}`."
        )
    return [item for items in lists.values() for item in items]


def _table_items(data: bytes, name: str, target: str | None) -> list[_Item]:
    table = parse_table(data, name, {"concept id": _IDS}, _OPTIONAL, bare_list=True)
    names = (" ".join(cell.split()) for cell in table.columns.get("name", [""] * len(table.lines)))
    descendants, excluded = _flags(table, "Descendants", True), _flags(table, "Exclude", False)
    concepts = (concept or 0 for concept in table.whole_numbers("concept id"))
    items = _of_target(table, list(map(_Item, concepts, names, descendants, excluded)), target)
    if "Descendants" in table.columns:
        return items
    # This is a list and no concept set, so Exclude only strikes a control off it.
    struck = {item.concept for item in items if item.excluded}
    return [item for item in items if item.concept not in struck]


def _unzipped(data: bytes, name: str) -> bytes:
    with open_zip(io.BytesIO(data), name, MOST_MEGABYTES) as (archive, names):
        exports = [entry for entry in names if entry.lower().endswith("conceptsetexpression.csv")]
        if len(exports) != 1:
            raise InputError(
                f"{name} is not an ATLAS export of one concept set: it needs one conceptSetExpression.csv."
            )
        return archive.read(exports[0])


def read_controls(path: Path, target: str | None = None) -> list[dict[str, object]]:
    """The controls, as a protocol would write them out: one for each concept that is included.

    As in ATLAS, a concept has its descendants only if so marked, and an excluded one is taken out of every control.
    A table that does not say has descendants. `target` picks one of several lists.
    """
    data, name, suffix = read_bytes(path, MOST_MEGABYTES), str(path), path.suffix.lower()
    if suffix == ".json" and target not in (None, EVERY_TARGET):
        raise InputError(f"{name} is one concept set, so it has no list for the target {target}. Remove `target`.")
    if suffix == ".json":
        items = _concept_set(decode(data, name), name)
    else:
        items = _table_items(_unzipped(data, name) if suffix == ".zip" else data, name, target)
    whole = sorted({item.concept for item in items if item.excluded and item.descendants})
    alone = sorted({item.concept for item in items if item.excluded}.difference(whole))
    descending = {item.concept for item in items if item.descendants and not item.excluded}
    return [
        {
            "concept": item.concept,
            "name": item.name,
            "descendants": item.concept in descending,
            "exclude_concepts": whole,
            "exclude_exact": alone if item.concept in descending else [],
        }
        for item in items
        if not (item.excluded or item.concept in whole or (item.concept in alone and item.concept not in descending))
    ]
