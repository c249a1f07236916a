"""YAML as plain lists, dicts and text, with the line of every part.

Scalars stay text, so that the models decide their types: to YAML itself `no` is false, `010` is eight and `1:30` is
ninety.
"""

from pathlib import Path
from typing import Any

import yaml

from ..errors import InputError
from .text import read_text

# The keys and list positions that lead to a value.
Place = tuple[str | int, ...]
MOST_MEGABYTES, _MOST_VALUES, _DEEPEST = 2, 200_000, 30
_Loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)


def _too_large(path: Path) -> InputError:
    return InputError(
        f"{path} is over the limit of {_MOST_VALUES:,} values (aliases expanded) or {_DEEPEST} levels of nesting. "
        "Check that it is the right file."
    )


def _check_size(text: str, path: Path) -> None:
    """Refuse a document that is too large with its aliases expanded, without expanding any."""
    sizes: dict[str, int] = {}
    open_nodes: list[tuple[str | None, int]] = []
    total = 0
    for event in yaml.parse(text, Loader=_Loader):
        if isinstance(event, yaml.AliasEvent):
            if any(anchor == event.anchor for anchor, _ in open_nodes):
                raise InputError(f"{path}: the alias *{event.anchor} contains itself. Write the value out.")
            total += sizes.get(event.anchor or "", 1)
        elif isinstance(event, yaml.CollectionStartEvent):
            open_nodes.append((event.anchor, total))
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = open_nodes.pop()
            sizes[anchor or ""] = total - before
        elif isinstance(event, yaml.ScalarEvent):
            # Long text counts by its length, or an alias could multiply it.
            sizes[event.anchor or ""] = len(event.value) // 100
            total += len(event.value) // 100
        total += 1
        if total > _MOST_VALUES or len(open_nodes) > _DEEPEST:
            raise _too_large(path)


class Document:
    """A YAML file that has been read.

    `data` is the content, `lines` the line of each place in it, and `repeated` the places given twice.
    """

    def __init__(self, path: Path) -> None:
        self.lines: dict[Place, int] = {}
        self.repeated: list[Place] = []
        text = read_text(path, MOST_MEGABYTES)
        try:
            _check_size(text, path)
            root = yaml.compose(text, Loader=_Loader)
        except yaml.YAMLError as error:
            if "nesting depth" in str(error):
                raise _too_large(path) from error
            mark = getattr(error, "problem_mark", None)
            problem = getattr(error, "problem", None) or str(error).splitlines()[0]
            raise InputError(
                f"{path}{f', line {mark.line + 1}' if mark else ''}: this is not valid YAML ({problem}). Indent with "
                "spaces, not tabs, close every bracket, and put quotes round text that holds a colon, brace or #."
            ) from error
        if not isinstance(root, yaml.MappingNode):
            raise InputError(
                f"{path} should hold `key: value` lines. `cdm-surveil init` writes a protocol to start from."
            )
        self.data: dict[str, Any] = self._value(root, ())

    def line(self, place: Place) -> int:
        """The line of this place, or of the nearest part that holds it."""
        return next(self.lines[place[:n]] for n in range(len(place), -1, -1) if place[:n] in self.lines)

    def _value(self, node: yaml.Node, place: Place) -> Any:
        self.lines.setdefault(place, node.start_mark.line + 1)
        if len(place) > _DEEPEST:
            raise InputError(f"Line {self.lines[place]} nests aliases more than {_DEEPEST} levels deep, the limit.")
        if isinstance(node, yaml.SequenceNode):
            return [self._value(item, (*place, i)) for i, item in enumerate(node.value)]
        if isinstance(node, yaml.ScalarNode):
            if not node.style and node.value in ("", "~", "null", "Null", "NULL"):
                return None
            # Word processors turn quotation marks into curly ones, which YAML takes for part of the text.
            curly = not node.style and node.value[0] + node.value[-1] in ("\u201c\u201d", "\u2018\u2019")
            return node.value[1:-1] if curly else node.value
        merged: dict[str, Any] = {}
        written: dict[str, Any] = {}
        for key_node, value_node in node.value:
            key = key_node.value if isinstance(key_node, yaml.ScalarNode) else "{...}"
            if key == "<<":
                for part in value_node.value if isinstance(value_node, yaml.SequenceNode) else [value_node]:
                    value = self._value(part, place)
                    merged = (value if isinstance(value, dict) else {key: value}) | merged
                continue
            if key in written:
                self.repeated.append((*place, key))
            self.lines[*place, key] = key_node.start_mark.line + 1
            written[key] = self._value(value_node, (*place, key))
        return merged | written
