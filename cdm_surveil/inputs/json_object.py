"""A JSON object that is read key by key. A wrong value is an error with its place, as is a key that nothing read."""

import json
import math
import re
from collections.abc import Callable, Iterator, Mapping
from datetime import date
from functools import cache
from typing import TypeVar

from .text import did_you_mean

_T = TypeVar("_T")


class JsonError(ValueError):
    """A mistake at a place in a JSON document."""


# The spellings that follow no rule.
_SYNONYMS = {"CONCEPT_ID": ("ConceptID",), "PrimaryCriteriaLimit": ("PrimaryLimit", "primaryLimit", "primary_limit")}


@cache
def _spellings(key: str) -> tuple[str, ...]:
    """`CodesetId` is also written `codeset_id` and `codesetId`, by tools in other languages."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", key).lower().split("_")
    capitalised = "".join(map(str.capitalize, words))
    lower_first = (name[0].lower() + name[1:] for name in (capitalised, key))
    return key, "_".join(words), *lower_first, capitalised, key.upper(), *_SYNONYMS.get(key, ())


class JsonObject:
    """An object and its place in the document. A null is the same as a key that is absent.

    `is_idle` says which keys and values mean nothing, wherever they stand.
    """

    def __init__(self, value: object, place: str = "", is_idle: Callable[[str, object], bool] | None = None) -> None:
        if not isinstance(value, dict):
            raise JsonError(f"{place or 'the file'} should be an object in braces")
        self.place = place
        self._values = {key: item for key, item in value.items() if item is not None}
        self._asked: dict[str, None] = {}
        self._children: list[JsonObject] = []
        self._is_idle = is_idle
        self._notes: list[str] = []

    def __bool__(self) -> bool:
        return bool(self._values)

    def _at(self, key: str) -> str:
        return f"{self.place}.{key}".lstrip(".")

    def error(self, key: str, problem: str) -> JsonError:
        return JsonError(f"{self._at(key)} {problem}")

    def note(self, key: str, remark: str) -> None:
        """Keep a remark on how a key was read, for `notes`."""
        self._notes.append(f"{self._at(key)} {remark}")

    def notes(self) -> Iterator[str]:
        """The remarks, at any depth."""
        yield from self._notes
        for child in self._children:
            yield from child.notes()

    def _wrong(self, key: str, wanted: str) -> JsonError:
        return self.error(key, f"should be {wanted}, not {json.dumps(self.get(key))[:80]}")

    def get(self, key: str) -> object:
        self._asked[key] = None
        given = {name: self._values[name] for name in _spellings(key) if name in self._values}
        if len(given) > 1:
            raise self.error(key, f"is given twice, as {' and '.join(given)}")
        return next(iter(given.values()), None)

    def ignore(self, *keys: str) -> None:
        """Pass over these keys, or with none given over all."""
        self._asked |= dict.fromkeys(keys or self._values)

    def needs(self, key: str, value: _T | None) -> _T:
        """The value that was read from `key`, which must have been there."""
        if value is None:
            raise self.error(key, "is missing")
        return value

    def flag(self, key: str, default: bool = False) -> bool:
        value = self.get(key)
        if isinstance(value, str) and value.lower() in ("true", "false"):
            return value.lower() == "true"
        if value not in (None, True, False):
            raise self._wrong(key, "true or false")
        return default if value is None else bool(value)

    def text(self, key: str) -> str | None:
        value = self.get(key)
        if value is not None and not (isinstance(value, str) and value.isprintable()):
            raise self._wrong(key, "one line of text")
        return value

    def number(self, key: str) -> float | None:
        if (value := self.get(key)) is None:
            return None
        try:
            number = float(str(value))
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            raise self._wrong(key, "a number")
        return number

    def whole(self, key: str, most: int = 1_000_000) -> int | None:
        if (value := self.get(key)) is None:
            return None
        digits = re.fullmatch(r"(-?\d{1,19})(\.0*)?", str(value))
        if not digits or abs(int(digits[1])) > most:
            raise self._wrong(key, f"a whole number up to {most:,}")
        return int(digits[1])

    def day(self, key: str) -> date | None:
        if (value := self.get(key)) in (None, ""):
            return None
        try:
            if parts := re.fullmatch(r"(\d{4})-(\d\d?)-(\d\d?)", str(value)):
                return date(*map(int, parts.groups()))
        except ValueError:
            pass
        raise self._wrong(key, "a date written YYYY-MM-DD")

    def choice(self, key: str, meanings: Mapping[str, _T], default: str | None = None) -> _T:
        """The meaning of a word, in any letter case."""
        value = self.get(key)
        word = str(self.needs(key, default if value is None else value)).lower().removesuffix(".0")
        for name, meaning in meanings.items():
            if name.lower() == word:
                return meaning
        *others, last = meanings
        raise self._wrong(key, " or ".join(filter(None, (", ".join(others), last))))

    def child(self, key: str) -> "JsonObject":
        """The object at a key; an empty one if there is none."""
        value = self.get(key)
        self._children.append(JsonObject({} if value is None else value, self._at(key), self._is_idle))
        return self._children[-1]

    def children(self, key: str) -> list["JsonObject"]:
        """The objects in the list at a key."""
        values = self.get(key)
        if not isinstance(values, list | None):
            raise self._wrong(key, "a list")
        found = [JsonObject(value, f"{self._at(key)}[{i}]", self._is_idle) for i, value in enumerate(values or [])]
        self._children += found
        return found

    def unread(self) -> Iterator[str]:
        """A complaint for each key, at any depth, that holds something and that nothing asked for."""
        known = {name for key in self._asked for name in _spellings(key)}
        for key, value in self._values.items():
            if key not in known and value not in ([], {}) and not (self._is_idle and self._is_idle(key, value)):
                hint = did_you_mean(key, list(self._asked))
                yield f"{self._at(key)} is not a key or criterion that is understood{hint}"
        for child in self._children:
            yield from child.unread()
