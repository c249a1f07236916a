"""Risk windows, which end a fixed time after the dose or after the end of treatment."""

import re
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PlainSerializer

from ..inputs.fields import LONGEST_DAYS

# A last day of END + n stands for n days after treatment ends. It is later than any fixed day, as such a window may be.
END = 1_000_000


def days_after_end(window: tuple[int, int]) -> int | None:
    """The days for which a window outlasts the treatment; None if it has a fixed length."""
    return window[1] - END if window[1] >= END else None


def window_row(window: tuple[int, int]) -> tuple[int, int, bool]:
    """A window as the templates take it: its first day, its last, and whether that counts from the era's end."""
    extra = days_after_end(window)
    return window[0], window[1] if extra is None else extra, extra is not None


def written(window: tuple[int, int]) -> tuple[int, int | str]:
    """The window as a protocol has it."""
    extra = days_after_end(window)
    return window if extra is None else (window[0], "end" + f"+{extra}" * bool(extra))


def in_words(window: tuple[int, int]) -> str:
    extra = days_after_end(window)
    if extra is None:
        return f"days {window[0]} to {window[1]}"
    return f"day {window[0]} to {f'{extra} days after ' * bool(extra)}the end of treatment"


def _day(value: Any, may_be_end: bool) -> int:
    text = str(value).strip()
    after_end = re.fullmatch(r"end(?: ?\+ ?(\d{1,5}))?", text, re.IGNORECASE) if may_be_end else None
    if not after_end and not re.fullmatch(r"[+-]?\d{1,9}(\.0*)?", text):
        allowed = "a whole number" + ", `end` or, say, `end+30`" * may_be_end
        raise ValueError(f"a risk window's {'last' if may_be_end else 'first'} day should be {allowed}, not '{text}'")
    days = int(after_end[1] or 0) if after_end else int(float(text))
    if days > LONGEST_DAYS:
        raise ValueError(f"a risk window's days should be less than or equal to {LONGEST_DAYS}")
    return days + END * bool(after_end)


def _window(value: Any) -> tuple[int, int]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError("a window is [first, last]")
    first, last = _day(value[0], may_be_end=False), _day(value[1], may_be_end=True)
    if first > last:
        raise ValueError(f"[{first}, {last}] ends before it starts; write the smaller number first")
    if first < 0:
        raise ValueError("a risk window cannot start before the dose, which is day 0")
    return first, last


def _one_or_several(value: Any) -> Any:
    return [value] if isinstance(value, list | tuple) and value and not isinstance(value[0], list | tuple) else value


RiskWindow = Annotated[tuple[int, int], BeforeValidator(_window), PlainSerializer(written)]
RiskWindows = Annotated[tuple[RiskWindow, ...], BeforeValidator(_one_or_several), Field(max_length=20)]
