"""The values of a specification, each with a verdict on what became of it.

A value is accounted for only by a verdict on it or on what holds it. Reading it is not enough, so a value that the
importer forgets, or does not know, is shown as left out.
"""

import json
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from enum import IntEnum
from typing import Any, NamedTuple

from ..errors import InputError
from ..inputs.text import parse_date
from ..inputs.yaml_document import Place

NO_EFFECT = "No effect: "
# R's ways to write that there is nothing.
_NOTHING: tuple[object, ...] = (None, "", "NA", [], {}, [None], [""])


class Unstatable(Exception):
    """Something that no protocol can say. Its text is the reason, as a sentence."""


class Fidelity(IntEnum):
    SAME = 0
    DIFFERS = 1
    LEFT_OUT = 2

    @property
    def word(self) -> str:
        return self.name.lower().replace("_", " ")


class Finding(NamedTuple):
    """A verdict on a setting. For one that is the same, the `note` is the protocol's key."""

    fidelity: Fidelity
    note: str


class Scope(NamedTuple):
    """A `part` of the table, such as a module's analyses, and which `one` of them."""

    part: str
    one: str = ""


@dataclass
class Account:
    """All that has been decided, by place in the file. `lost` are the analyses, pairs and outcomes left out."""

    findings: dict[Place, dict[Finding, None]] = field(default_factory=dict)
    scopes: dict[Place, Scope] = field(default_factory=dict)
    lost: set[Place] = field(default_factory=set)


def _printable(text: str) -> str:
    return " ".join((text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)).split())


class Setting:
    """A place in the specification, which may hold nothing. Each reader takes R's default for that case."""

    def __init__(self, value: Any, account: Account, place: Place = ()) -> None:
        self.value = value
        self.account = account
        self.place = place

    def __bool__(self) -> bool:
        return self.value not in _NOTHING

    def __getitem__(self, key: str) -> "Setting":
        if self and not isinstance(self.value, dict):
            raise self.wrong("an object in braces")
        return Setting(self.value.get(key) if self else None, self.account, (*self.place, key))

    def either(self, *keys: str) -> "Setting":
        """A key that has had several names."""
        return next((self[key] for key in keys if self[key]), self[keys[0]])

    def column(self) -> list["Setting"]:
        """The items of a list, empty ones too. R writes a list of one as the item itself."""
        if not isinstance(self.value, list):
            return [self]
        return [Setting(item, self.account, (*self.place, i)) for i, item in enumerate(self.value)]

    def each(self) -> list["Setting"]:
        """The items of a list that hold something."""
        return [item for item in self.column() if item]

    def wrong(self, wanted: str) -> InputError:
        place = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in self.place).lstrip(".")
        found = json.dumps(self.value)[:60] if self else "missing"
        return InputError(
            f"In the specification, {place} should be {wanted}, but is {found}. Correct it, or ask for a new copy."
        )

    @property
    def _scalar(self) -> Any:
        return self.value[0] if isinstance(self.value, list) and len(self.value) == 1 else self.value

    def text(self, default: str = "") -> str:
        """On one line, with nothing that cannot be printed."""
        if not self:
            return default
        if isinstance(self._scalar, dict | list):
            raise self.wrong("text")
        return _printable(str(self._scalar))

    def word(self, choices: Sequence[str], default: str | None = None) -> str:
        """One of the choices, in any letter case."""
        given = self.text(default or "").lower()
        for choice in choices:
            if choice.lower() == given:
                return choice
        raise self.wrong(" or ".join(f"'{choice}'" for choice in choices))

    def flag(self, default: bool = False) -> bool:
        return self.word(("true", "false"), str(default)) == "true"

    def number(self, default: float | None = None) -> float:
        """It may be infinite."""
        try:
            number = float(self.text(str(default)))
        except ValueError:
            number = math.nan
        if math.isnan(number):
            raise self.wrong("a number")
        return number

    def whole(self, default: int | None = None, least: float = -math.inf) -> int:
        text = self.text()
        # A float would round an id of over 15 digits.
        number = int(text) if re.fullmatch(r"-?\d{1,19}", text, re.ASCII) else self.number(default)
        if number % 1 or not least <= number < 2**63:
            raise self.wrong("a whole number" + f" of {least} or more" * math.isfinite(least))
        return int(number)

    def ids(self) -> list[int]:
        return [item.whole(least=0) for item in self.each()]

    def day(self) -> date | None:
        try:
            return parse_date(self.text()) if self else None
        except ValueError:
            raise self.wrong("a date, such as 20171201") from None

    def is_at_end(self, default: str) -> bool:
        """Whether an anchor, such as `cohort start`, `era end` or `cohortEnd`, is an end."""
        anchor = self.text(default).lower()
        if not anchor.endswith(("start", "end")):
            raise self.wrong("an anchor that ends in 'start' or 'end'")
        return anchor.endswith("end")

    def scope(self, part: str, one: object = "") -> None:
        self.account.scopes[self.place] = Scope(part, str(one))

    def _find(self, fidelity: Fidelity, note: str) -> None:
        self.account.findings.setdefault(self.place, {})[Finding(fidelity, note)] = None

    def same(self, key: str) -> None:
        """It is carried over, as this key of the protocol."""
        self._find(Fidelity.SAME, key)

    def idle(self, why: str) -> None:
        """It changes no result in R either."""
        self._find(Fidelity.SAME, NO_EFFECT + why)

    def differs(self, how: str) -> None:
        self._find(Fidelity.DIFFERS, _printable(how))

    def left_out(self, why: str) -> None:
        """This overrules every verdict on what it holds."""
        self._find(Fidelity.LEFT_OUT, _printable(why))

    def lose(self, why: str) -> None:
        """Leave out an analysis, a pair or an outcome, so that the study answers fewer questions."""
        self.left_out(why)
        self.account.lost.add(self.place)

    def must_be_unused(self, why: str) -> None:
        """An option that we lack, and that would change the question."""
        if self and self.value not in (False, "false", "FALSE"):
            raise Unstatable(f"{why} ({self.place[-1]}).")
        self.idle("not used.")
