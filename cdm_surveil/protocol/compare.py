"""The differences between two protocols."""

import json
from collections.abc import Collection, Iterator
from enum import Enum
from typing import Any, NamedTuple

from .model import Protocol

# Keys whose changes are no amendment.
UNRECORDED = frozenset({"name", "scan"})
# Each site of a network sets these for itself, wherever they stand.
LOCAL = UNRECORDED | {"min_cell_count", "lag_days", "completeness", "schema", "table", "cohort_id", "planned_events"}
# The path of a change that no one key holds: with none marked, the first analysis is the primary one.
PRIMARY = ("the primary analysis",)


class Absent(Enum):
    """The value of an entry or a key that one of the protocols lacks."""

    ABSENT = "absent"


class Difference(NamedTuple):
    """One change: the keys and entries' ids that lead to it, and its two values as JSON.

    In words it is, say, `testing.alpha: was 0.05, now 0.1`.
    """

    path: tuple[str, ...]
    old: Any
    new: Any

    @property
    def place(self) -> str:
        return ".".join(self.path)

    @property
    def added(self) -> bool:
        return self.old is Absent.ABSENT

    @property
    def removed(self) -> bool:
        return self.new is Absent.ABSENT

    def __str__(self) -> str:
        if self.added or self.removed:
            return f"{self.place}: {'added' if self.added else 'removed'}"
        if self.path == PRIMARY:
            return f"{self.place}: was {self.old}, now {self.new}"
        was, now = (json.dumps(value, ensure_ascii=False)[:200] for value in (self.old, self.new))
        return f"{self.place}: was {was}, now {now}"


def _by_id(value: Any) -> dict[str, Any] | None:
    """A list's entries by their ids; None unless each has an id of its own."""
    if not isinstance(value, list) or not all(isinstance(i, dict) and ("id" in i or "concept" in i) for i in value):
        return None
    entries = {str(item.get("id", item.get("concept"))): item for item in value}
    return entries if len(entries) == len(value) else None


def _has_keys(value: Any) -> bool:
    """Whether it is a mapping of names. One of numbers is a curve, and so one value."""
    return isinstance(value, dict) and not any(str(key).isdigit() for key in value)


def _walk(old: Any, new: Any, path: tuple[str, ...], ignore: Collection[str]) -> Iterator[Difference]:
    if old == new:
        return
    old_entries = _by_id(old)
    new_entries = _by_id(new)
    if old_entries is not None and new_entries is not None:
        # Entries are matched by id, so that their order is no difference.
        old, new = old_entries, new_entries
        keys = list(old | new)
    elif _has_keys(old) and _has_keys(new):
        keys = [key for key in old | new if key not in ignore]
    else:
        if path[-1:] != ("subset",) or _without(old, ignore) != _without(new, ignore):
            yield Difference(path, old, new)
        return
    for key in keys:
        yield from _walk(old.get(key, Absent.ABSENT), new.get(key, Absent.ABSENT), (*path, key), ignore)


def primary_names(protocol: Protocol, among: Collection[str] | None = None, *, windows: bool = False) -> str:
    """The primary analysis's id, with its window's if asked; or each exposure's, where those `among` these differ."""
    exposures = sorted(each.id for each in protocol.exposures if among is None or each.id in among)
    primaries = {exposure: protocol.of_exposure(exposure).primary for exposure in exposures}
    names = {exposure: primary.id if windows else primary.spec.id for exposure, primary in primaries.items()}
    if len(set(names.values())) == 1:
        return names[exposures[0]]
    return ", ".join(f"{name} for {exposure}" for exposure, name in names.items())


def differences(old: Protocol, new: Protocol, ignore: Collection[str] = ()) -> list[Difference]:
    """Every change from one to the other. Keys in `ignore` are passed over."""
    return list(_walk(old.as_json(), new.as_json(), (), ignore))


def _without(value: Any, ignore: Collection[str]) -> Any:
    """The JSON as `differences` reads it: entries by their ids, with no key that is in `ignore` or left empty."""
    entries = _by_id(value)
    if entries:
        return {key: _without(entry, ignore) for key, entry in entries.items()}
    if isinstance(value, list):
        return [_without(item, ignore) for item in value]
    if not _has_keys(value):
        return value
    kept = {key: _without(item, ignore) for key, item in value.items() if key not in ignore}
    return {key: item for key, item in kept.items() if item != {}}


def shared_by_sites(protocol: Protocol) -> dict[str, Any]:
    """What is equal in the protocols of a network's sites. Defaults are left out, so a release's new key changes none.

    So is the form of the bias, which the pool fits for itself.
    """
    chosen = _without(protocol.model_dump(mode="json", exclude_defaults=True), LOCAL | {"bias_df"})
    return {"chosen": chosen, "primary": primary_names(protocol, windows=True)}
