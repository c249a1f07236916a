"""The differences between two protocols, in words."""

import json
from collections.abc import Collection, Iterator
from typing import Any

from .model import Protocol


def _keyed(value: Any) -> Any:
    """Entries are matched by id, so that their order is no difference."""
    if isinstance(value, list) and value and all(isinstance(i, dict) and ("id" in i or "concept" in i) for i in value):
        return {str(item.get("id", item.get("concept"))): item for item in value}
    return value


def _walk(old: Any, new: Any, place: str, ignore: Collection[str], entries: bool = False) -> Iterator[str]:
    listed = isinstance(old, list) or isinstance(new, list)
    old, new = _keyed(old), _keyed(new)
    if listed and (isinstance(old, dict) or isinstance(new, dict)):
        old, new, entries = old or {}, new or {}, True
    if isinstance(old, dict) and isinstance(new, dict):
        for key in dict.fromkeys([*old, *new]):
            inner = f"{place}.{key}".lstrip(".")
            if key in ignore and not entries:
                continue
            if key in old and key in new:
                yield from _walk(old[key], new[key], inner, ignore)
            else:
                yield f"{inner}: {'added' if key in new else 'removed'}"
    elif old != new:
        was, now = (json.dumps(value, ensure_ascii=False)[:200] for value in (old, new))
        yield f"{place}: was {was}, now {now}"


def differences(old: Protocol, new: Protocol, ignore: Collection[str] = ()) -> list[str]:
    """One line for each change, such as `testing.alpha: was 0.05, now 0.1`. Keys in `ignore` are passed over."""
    return list(_walk(old.as_json(), new.as_json(), "", ignore))
