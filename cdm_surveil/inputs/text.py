"""Text as people save it: the one place where users' files are decoded, and their dates and misspellings read."""

import codecs
import difflib
import re
import unicodedata
from collections.abc import Iterable
from datetime import date, datetime
from pathlib import Path

from ..errors import InputError
from .code_pages import guess_code_page

MEGABYTE = 1 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MONTHS = "january february march april may june july august september october november december"
_MOST_LISTED = 8


def read_bytes(path: Path, most_megabytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(most_megabytes * MEGABYTE + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path and its permissions.") from error
    if len(data) > most_megabytes * MEGABYTE:
        raise InputError(
            f"{path} is over the limit of {most_megabytes} MB for such a file. Check that it is the right one."
        )
    return data


def marked_encoding(head: bytes) -> str:
    """The encoding that a file's first bytes show, by a byte-order mark or UTF-16's zeros; else UTF-8."""
    encoding = next((encoding for mark, encoding in _MARKS if head.startswith(mark)), "utf-8")
    if encoding == "utf-8" and head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return encoding


def decode(data: bytes, name: str) -> str:
    """A file's bytes as text.

    UTF-8, UTF-16 or UTF-32; otherwise the likeliest code page, with a warning.
    """
    encoding = marked_encoding(data[:200])
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise InputError(f"{name} is damaged: it is not valid {encoding}. Save it again as UTF-8.") from error
        text = data.decode(guess_code_page(data, name), errors="replace")
    if "\0" in text:
        raise InputError(f"{name} is not a text file. Save it as UTF-8 text.")
    text = re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))
    return unicodedata.normalize("NFC", text).replace("\u00a0", " ")


def read_text(path: Path, most_megabytes: int) -> str:
    return decode(read_bytes(path, most_megabytes), str(path))


def some(items: Iterable[object]) -> str:
    """The first few, for a message."""
    words = list(map(str, items))
    return ", ".join(words[:_MOST_LISTED]) + f" and {len(words) - _MOST_LISTED} more" * (len(words) > _MOST_LISTED)


def did_you_mean(word: object, choices: list[str]) -> str:
    near = difflib.get_close_matches(str(word).lower(), [choice.lower() for choice in choices], 1, 0.6)
    return f"; did you mean '{next(c for c in choices if c.lower() == near[0])}'?" if near else ""


def parse_date(value: object) -> date:
    """A date in any of the usual spellings.

    2009-09-01, 2009/9/1, 20090901, 1 Sep 2009, September 1, 2009 and 31.05.2010; never a guess at 01-09-2009.
    """
    if isinstance(value, date):
        return value.date() if isinstance(value, datetime) else value
    text = re.sub(r"[T ]+\d\d?:\d\d(:\d\d(\.\d+)?)? ?([AP]M|Z|[+-]\d\d:?\d\d)?$", "", str(value).strip())
    parts = re.findall(r"\d+|[^\W\d_]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text.lower()))
    if len(parts) == 1 and len(text) == 8:
        parts = [text[:4], text[4:6], text[6:]]
    numbers = [part for part in parts if part.isascii() and part.isdigit() and len(part) <= 4]
    named = [n for n, month in enumerate(_MONTHS.split(), 1) for p in parts if len(p) > 2 and month.startswith(p)]
    if len(parts) != 3 or len(numbers) + len(named) != 3 or [len(number) for number in numbers].count(4) != 1:
        raise ValueError(f"'{value}' is not a date with a four-digit year; write it as YYYY-MM-DD")
    year = next(int(number) for number in numbers if len(number) == 4)
    rest = named + [int(number) for number in numbers if len(number) != 4]
    if not named and len(numbers[0]) != 4:
        if max(rest) <= 12 and rest[0] != rest[1]:
            raise ValueError(
                f"'{value}' is ambiguous, as the day or the month could come first; "
                f"write {year}-{rest[1]:02}-{rest[0]:02} or {year}-{rest[0]:02}-{rest[1]:02}"
            )
        rest.sort()
    try:
        return date(year, rest[0], rest[1])
    except ValueError:
        raise ValueError(f"'{value}' is not a day of the calendar; write it as YYYY-MM-DD") from None
