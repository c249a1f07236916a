"""The kinds of value that users write in protocols and cohort definitions."""

from datetime import date
from itertools import pairwise
from typing import Annotated

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from .text import parse_date


class Model(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        str_strip_whitespace=True,
        use_attribute_docstrings=True,
        defer_build=True,
    )


def _in_order(pair: tuple[int, int]) -> tuple[int, int]:
    if pair[0] > pair[1]:
        raise ValueError(f"[{pair[0]}, {pair[1]}] ends before it starts; write the smaller number first")
    return pair


def _plausible(day: date) -> date:
    if not 1800 <= day.year <= 2999:
        raise ValueError(f"the year {day.year} is outside 1800 to 2999")
    return day


def _printable(text: str) -> str:
    if any(ord(character) < 32 or 0x7F <= ord(character) < 0xA0 for character in text):
        raise ValueError("text here must be on one line, with no control characters")
    return text


def _rises_to_one(curve: dict[int, float]) -> dict[int, float]:
    shares = [share for _, share in sorted(curve.items())]
    if curve and (any(a > b for a, b in pairwise(shares)) or shares[-1] != 1):
        raise ValueError("the share recorded must never fall, and must end at 1")
    return dict(sorted(curve.items()))


def as_list(value: object) -> object:
    """One item stands for a list of one."""
    return [value] if isinstance(value, str | int | dict) else value


Text = Annotated[str, Field(max_length=500), AfterValidator(_printable)]
Id = Annotated[str, Field(min_length=1, max_length=100), AfterValidator(_printable)]
Date = Annotated[date, BeforeValidator(parse_date), AfterValidator(_plausible)]
LONGEST_DAYS = 36_500
Days = Annotated[int, Field(ge=0, le=LONGEST_DAYS)]
Completeness = Annotated[dict[Days, Annotated[float, Field(gt=0, le=1)]], AfterValidator(_rises_to_one)]
Concept = Annotated[int, Field(gt=0, lt=2**63)]
Concepts = Annotated[tuple[Concept, ...], BeforeValidator(as_list), Field(max_length=50_000)]
_Offset = Annotated[int, Field(ge=-LONGEST_DAYS, le=LONGEST_DAYS)]
Window = Annotated[tuple[_Offset, _Offset], AfterValidator(_in_order)]
_Age = Annotated[int, Field(ge=0, le=150)]
Ages = Annotated[tuple[_Age, _Age], AfterValidator(_in_order)]
Probability = Annotated[float, Field(gt=0, lt=1)]
Positive = Annotated[float, Field(gt=0)]
Margin = Annotated[float, Field(ge=0.01, le=100)]
