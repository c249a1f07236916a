"""Keys as YAML for people to read: on one line where that is short, and with comments, which PyYAML cannot write."""

import json
import re
import textwrap
from datetime import date
from typing import Any

_WIDTH = 120
_PLAIN = re.compile(r"[A-Za-z][\w./+-]*( [\w./+-]+)*", re.ASCII)
_NOT_TEXT = {"null", "true", "false", "yes", "no", "on", "off"}


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_inline(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_inline, value)) + "]"
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, str) and _PLAIN.fullmatch(value) and value.lower() not in _NOT_TEXT:
        return value
    return json.dumps(value, ensure_ascii=False).removesuffix(".0")


def _wrapped(text: str, first: str, later: str) -> list[str]:
    return textwrap.wrap(
        text, _WIDTH, initial_indent=first, subsequent_indent=later, break_long_words=False, break_on_hyphens=False
    )


def comment(text: str, indent: str = "") -> list[str]:
    return _wrapped(text, f"{indent}# ", f"{indent}# ")


def list_item(keys: dict[str, Any], indent: str) -> list[str]:
    lines = block(keys, indent + "  ")
    return [f"{indent}- {lines[0].lstrip()}", *lines[1:]]


def block(keys: dict[str, Any], indent: str = "") -> list[str]:
    lines = []
    for key, value in keys.items():
        line = f"{indent}{key}: {_inline(value)}"
        if len(line) <= _WIDTH:
            lines.append(line)
        elif isinstance(value, dict):
            lines += [f"{indent}{key}:", *block(value, indent + "  ")]
        elif isinstance(value, list) and isinstance(value[0], dict):
            lines += [f"{indent}{key}:", *(line for item in value for line in list_item(item, indent + "  "))]
        else:
            # YAML reads a line break within quotes or brackets as one space.
            text = json.dumps(value, ensure_ascii=False) if isinstance(value, str) else _inline(value)
            lines += _wrapped(text, f"{indent}{key}: ", indent + "  ")
    return lines
