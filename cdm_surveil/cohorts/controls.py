"""Lists of negative controls: a table of concept ids, or a concept set exported from ATLAS."""

import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

from ..errors import InputError, InputWarning
from ..inputs.tables import MOST_MEGABYTES, Table
from ..inputs.text import read_bytes
from .concept_sets import Listed, Members, concept_table, json_items, table_items
from .model import Control

EVERY_TARGET = "all"
_OWNERS = ("target", "exposure", "drug", "vaccine", "ingredient")
_COLUMNS = {
    "target": (
        *(owner + kind for kind in ("id", "concept id", "cohort id", "name", "") for owner in _OWNERS),
        "concept set id",
    ),
    "type": ("type", "control_type"),
    "effect": ("true_effect_size", "target_effect_size"),
}
_Written = dict[str, object]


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


def _of_target(table: Table, items: Sequence[Listed], target: str | None) -> list[Listed]:
    """The one list that is meant. A negative control for one drug may be a known harm of another."""
    lists: dict[str, list[Listed]] = {}
    for row in _outcome_controls(table):
        owner = table.columns["target"][row] if "target" in table.columns else ""
        lists.setdefault(re.sub(r"^(\d+)[.,]0+$", r"\1", owner), []).append(items[row])
    named = [owner for owner in lists if owner]
    listing = ", ".join(named[:10]) + ", ..." * (len(named) > 10)
    if target not in (None, EVERY_TARGET):
        if target not in named:
            raise InputError(f"{table.name} has no list for the target {target}. It has {listing or 'no such column'}.")
        return [*lists[target], *lists.get("", ())]
    if (
        target is None
        and len({frozenset(item._replace(name="", codelist="") for item in lists[owner]) for owner in named}) > 1
    ):
        raise InputError(
            f"{table.name} holds different lists for {listing}. Choose one with `negative_controls: {{file: "
            f"{Path(table.name).name}, target: {named[0]}}}`, or merge them with `target: {EVERY_TARGET}`."
        )
    return [item for items in lists.values() for item in items]


def _table_items(path: Path, target: str | None) -> list[Listed]:
    table = concept_table(path, _COLUMNS)
    items = _of_target(table, table_items(table), target)
    named = [bool(name) for name in table.columns.get("codelist", ())]
    if any(named) and not all(named):
        problem = f"a row with no codelist_name is a control of its own ({named.count(False)} such rows)."
        warnings.warn(str(table.error(named.index(False), problem)), InputWarning, stacklevel=2)
    if "Descendants" in table.columns:
        return items
    # This is a list and no concept set, so Exclude only strikes a concept off it.
    struck = {(item.codelist.casefold(), item.concept) for item in items if item.excluded}
    return [item for item in items if (item.codelist.casefold(), item.concept) not in struck]


def _control(concept: int, name: str, members: Members) -> _Written:
    descendants = concept in members.with_descendants
    return {
        "concept": concept,
        "name": name,
        "descendants": descendants,
        "exclude_concepts": members.excluded_with_descendants,
        "exclude_exact": members.excluded_alone if descendants else [],
    }


def _one_for_each_concept(items: Sequence[Listed]) -> list[_Written]:
    members = Members.of(items)
    included = set(members.included)
    kept = (item for item in items if item.concept in included and not item.excluded)
    return [_control(item.concept, item.name, members) for item in kept]


def _one_for_each_name(codelists: Sequence[Sequence[Listed]], taken: set[int], file: Path) -> Iterator[_Written]:
    """A control's id is the lowest of its concepts that is not `taken` by another. Short lists choose first."""
    lists = [(Members.of(items), items) for items in codelists]
    lists.sort(key=lambda pair: (len(pair[0].included), pair[0], pair[1][0].codelist))
    seen: list[Members] = []
    for members, items in lists:
        name = min(item.codelist for item in items)
        concept = next((concept for concept in members.included if concept not in taken), None)
        if concept is None or members in seen:
            warnings.warn(f"In {file}, {name} has no concept of its own, and is left out.", InputWarning, stacklevel=2)
            continue
        taken.add(concept)
        seen.append(members)
        if len(members.included) == 1:
            yield from _one_for_each_concept(items)
            continue
        yield _control(concept, name, members) | {
            "include_concepts": [other for other in members.with_descendants if other != concept],
            "include_exact": [other for other in members.alone if other != concept],
            "exclude_exact": members.excluded_alone,
        }


def read_controls(path: Path, target: str | None = None) -> list[_Written]:
    """The controls, as a protocol would write them out: one for each `codelist_name`, or else for each concept.

    As in ATLAS, a concept has its descendants only if so marked, and an excluded one is taken out of every control of
    its codelist or set. A table that does not say has descendants. `target` picks one of several lists.
    """
    if path.suffix.lower() != ".json":
        items = _table_items(path, target)
    elif target in (None, EVERY_TARGET):
        items = json_items(read_bytes(path, MOST_MEGABYTES), str(path))
    else:
        raise InputError(f"{path} is one concept set, so it has no list for the target {target}. Remove `target`.")
    codelists: dict[str, list[Listed]] = {}
    for item in items:
        codelists.setdefault(item.codelist.casefold(), []).append(item)
    unnamed = codelists.pop("", [])
    controls = _one_for_each_concept(unnamed)
    controls += _one_for_each_name(list(codelists.values()), set(Members.of(unnamed).included), path)
    if len(codelists) == 1 < len(items) and not unnamed:
        warnings.warn(
            f"Every row of {path} has the same codelist_name, so they are one control. If each is an outcome of its "
            "own, remove that column.",
            InputWarning,
            stacklevel=2,
        )
    return controls


def ungrouped(controls: Sequence[Control]) -> list[Control]:
    """The controls that version 0.2 made of the same file: one for each concept, with the exclusions of all."""
    items: list[Listed] = []
    for control in controls:
        items.append(Listed(control.concept, descendants=control.descendants))
        items += [Listed(concept) for concept in control.include_concepts]
        items += [Listed(concept, descendants=False) for concept in control.include_exact]
        items += [Listed(concept, excluded=True) for concept in control.exclude_concepts]
        items += [Listed(concept, descendants=False, excluded=True) for concept in control.exclude_exact]
    by_concept = {control.concept: control for control in map(Control.model_validate, _one_for_each_concept(items))}
    return [by_concept[concept] for concept in sorted(by_concept)]
