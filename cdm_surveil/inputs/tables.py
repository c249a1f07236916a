"""Small tables as people save them: CSV, TSV or xlsx, with any separator, a title above the header, or empty rows."""

import csv
import io
import math
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from ..errors import InputError
from .archives import gunzipped, open_zip
from .strict_workbook import as_usual_workbook, is_strict
from .text import decode, read_bytes

MOST_MEGABYTES, MOST_ROWS, _MOST_CELLS = 50, 1_000_000, 10_000_000
_TITLE_ROWS = 30
_MISSING = {"", "na", "n/a", "nan", "null", "none", ".", "#n/a"}
# What a workbook adds to a date, and what our CSV files put before text that could be taken for a formula.
_MIDNIGHT = re.compile(r"(?<=^\d{4}-\d\d-\d\d) 00:00:00$")
_KEPT_AS_TEXT = re.compile(r"^'(?=['=+\-@\t\r])")
_Rows = Iterator[tuple[int, list[str]]]


class NoHeader(InputError):
    """A file in which the wanted table is not to be found."""


def plain(name: str) -> str:
    """A column's name without case, spaces or punctuation: `outcomeId`, `outcome_id` and `Outcome ID` are one."""
    return re.sub(r"[\W_]", "", name.casefold())


@dataclass(frozen=True)
class Table:
    """The wanted columns as text, with each row's line in the file. If it is `about_people`, no cell is quoted.

    `unused` has the headings of its other columns. Where it was asked for, `whole` has every column by its heading.
    """

    name: str
    lines: list[int]
    columns: dict[str, list[str]]
    about_people: bool = False
    unused: tuple[str, ...] = ()
    whole: dict[str, list[str]] = field(default_factory=dict)

    def error(self, row: int, problem: str) -> InputError:
        return InputError(f"{self.name}, line {self.lines[row]}: {problem}")

    def _quoted(self, cell: str) -> str:
        return "" if self.about_people else f", but is '{cell[:40]}'"

    def numbers(self, column: str, *, required: bool = True) -> list[float]:
        """A column's numbers, with a decimal point or comma; NaN for an empty cell where that is allowed."""
        cells = self.columns[column]
        # 1,234 is a thousand or a fraction; another cell such as 0,5 or 2,25 settles it.
        grouped = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
        decimal_comma = any("," in cell and not grouped.fullmatch(cell) for cell in cells)
        values = []
        for row, cell in enumerate(cells):
            if not required and cell.lower() in _MISSING:
                values.append(math.nan)
                continue
            if grouped.fullmatch(cell) and not decimal_comma:
                value = "the number" if self.about_people else f"'{cell}'"
                raise self.error(row, f"{value} in {column} is ambiguous. Save numbers with no thousands separator.")
            text = cell.replace(",", ".").replace("\u2212", "-")
            if not re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?", text) or math.isinf(float(text)):
                raise self.error(row, f"{column} should be a number{self._quoted(cell)}. Correct or remove the row.")
            values.append(float(text))
        return values

    def whole_numbers(self, column: str, *, required: bool = True) -> list[int | None]:
        """A column's whole numbers, exact however large: 438945, 438945.0 and 438945,00 are the same."""
        values: list[int | None] = []
        for row, cell in enumerate(self.columns[column]):
            if not required and cell.lower() in _MISSING:
                values.append(None)
                continue
            # Three digits after one mark may be thousands; a short mantissa has lost an id's digits.
            text = re.sub(r"[, ']", "", cell) if re.fullmatch(r"\d{1,3}((,\d{3}){2,}|([ ']\d{3})+)", cell) else cell
            text = text.replace("\u2212", "-")
            if not re.fullmatch(r"[+-]?\d{1,19}([.,]0*)?", text) or re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]000", text):
                raise self.error(
                    row,
                    f"{column} should be a whole number{self._quoted(cell)}. Correct the row; in a spreadsheet, "
                    "format the column as a number with no decimals, exponent or thousands separator.",
                )
            values.append(int(Decimal(text.replace(",", "."))))
        return values


def _cell(value: object) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    text = "" if value is None else str(value).strip(" \t\n\u00a0\u200b\ufeff")
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text


@contextmanager
def _reading_workbook(name: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    # openpyxl has no error of its own: it fails in any way on a part that it does not expect, even a valid one.
    # Its words may quote a cell.
    except Exception:
        raise InputError(f"{name} is not an xlsx workbook that can be read. Save it again, or as CSV.") from None


def _sheets(data: bytes, name: str) -> Iterator[_Rows]:
    import openpyxl

    # That warning quotes the cell, which is read as #VALUE! and so refused by its line if it matters.
    warnings.filterwarnings("ignore", "Cell .* is marked as a date", module="openpyxl")

    def rows(sheet: Any) -> _Rows:
        with _reading_workbook(name):
            sheet.reset_dimensions()
            for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
                yield line, list(map(_cell, row))

    with open_zip(io.BytesIO(data), name, 4 * MOST_MEGABYTES) as (archive, _):
        if is_strict(archive):
            data = as_usual_workbook(archive)
        with _reading_workbook(name):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        yield from map(rows, book.worksheets)


def _delimited(text: str, name: str) -> Iterator[_Rows]:
    """The rows under each separator that the file could be using, likeliest first."""

    def rows(separator: str) -> _Rows:
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        try:
            for row in reader:
                if any("\n" in cell for cell in row) and text.count('"') % 2:
                    raise InputError(f"{name}, before line {reader.line_num}: a quotation mark is never closed.")
                yield reader.line_num, list(map(_cell, row))
        except csv.Error as error:
            raise InputError(
                f"{name}, line {reader.line_num}: {error}. Check for an unclosed quotation mark."
            ) from error

    yield from map(rows, sorted(",\t;|", key=lambda separator: -text[:20_000].count(separator)))
    yield rows(" ")


def parse_table(
    data: bytes,
    name: str,
    required: Mapping[str, Sequence[str]],
    optional: Mapping[str, Sequence[str]] | None = None,
    *,
    bare_list: bool = False,
    about_people: bool = False,
    whole: bool = False,
) -> Table:
    """Find the header that has every `required` column, each by any of its spellings, best first.

    With `bare_list`, a single column of numbers needs no header. No error quotes a file that is `about_people`. A
    `whole` table keeps all its columns, and may have no rows.
    """
    data = gunzipped(data, name, MOST_MEGABYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or protected Excel file. Save it as xlsx or CSV.")
    seen: list[str] = []
    tables = []
    workbook = data.startswith(b"PK\x03\x04")
    for attempt, rows in enumerate(_sheets(data, name) if workbook else _delimited(decode(data, name), name)):
        filled = ((line, row) for line, row in islice(rows, 2 * MOST_ROWS) if any(row))
        for position, (line, row) in enumerate(islice(filled, _TITLE_ROWS)):
            header = list(map(plain, row))
            places = {
                column: matches[0]
                for column, spellings in {**required, **(optional or {})}.items()
                if (matches := [header.index(plain(s)) for s in spellings if plain(s) in header])
            }
            if bare_list and position == 0 and not any(row[1:]) and re.fullmatch(r"\d+(\.0*)?", row[0]):
                tables.append(_collect(name, [""], dict.fromkeys(required, 0), iter([(line, row), *filled])))
                break
            if all(column in places for column in required):
                collect = partial(_collect_whole, workbook=workbook) if whole else _collect
                tables.append(collect(name, row, places, filled))
                break
            # The likeliest header is the first line, under the likeliest separator, that has more than a title.
            if not seen or (sum(map(bool, seen)) == 1 < sum(map(bool, row)) and (workbook or not attempt)):
                seen = row
        if tables and not workbook:
            break
    if len(tables) > 1:
        raise InputError(f"{name} has several sheets with these columns. Keep only the one that is meant.")
    if not tables:
        wanted = "; ".join(" or ".join(spellings[:3]) for spellings in required.values())
        found = _lacking(seen, required) if about_people else f"Its header seems to be: {_listed(seen)}"
        raise NoHeader(f"{name} has no header row with the columns {wanted}. {found}. Rename the columns.")
    return replace(tables[0], about_people=about_people)


def _listed(row: list[str]) -> str:
    return ", ".join(filter(None, row))[:200] or "empty"


def _lacking(row: list[str], required: Mapping[str, Sequence[str]]) -> str:
    """What the likeliest header lacks, in our words alone: it may be a person's row."""
    names = set(map(plain, row))
    absent = [spellings[0] for spellings in required.values() if names.isdisjoint(map(plain, spellings))]
    return "Its header may have been deleted" if len(absent) == len(required) else f"It lacks {', '.join(absent)}"


def _data_rows(name: str, header: list[str], places: dict[str, int], rows: _Rows, *, ragged: bool) -> _Rows:
    """The rows below the header. Only a `ragged` one may be longer than it."""
    names = list(map(plain, header))
    for place in places.values():
        if names.count(names[place]) > 1:
            raise InputError(f"{name} has two columns called '{header[place]}'. Remove or rename one.")
    count = widest = 0
    for line, row in rows:
        # A spreadsheet's #N/A is no comment, and nor is a note in a first column of the user's own.
        is_comment = row[0].startswith("# ") and (0 in places.values() or len(row) < len(header) or not any(row[1:]))
        if is_comment or list(map(plain, row)) == names:
            continue
        if any(row[len(header) :]) and not ragged:
            raise InputError(
                f"{name}, line {line}: it has more cells than the header. Put quotes round text that holds the "
                "separator."
            )
        count += 1
        widest = max(widest, len(header), len(row) * any(row[len(header) :]))
        if count > MOST_ROWS or count * widest > _MOST_CELLS:
            raise InputError(f"{name} is over the limit of {MOST_ROWS:,} rows or {_MOST_CELLS:,} cells.")
        yield line, row


def _collect(name: str, header: list[str], places: dict[str, int], rows: _Rows) -> Table:
    unused = tuple(heading for place, heading in enumerate(header) if heading and place not in places.values())
    table = Table(name, [], {column: [] for column in places}, unused=unused)
    for line, row in _data_rows(name, header, places, rows, ragged=False):
        table.lines.append(line)
        for column, place in places.items():
            table.columns[column].append(row[place] if place < len(row) else "")
    if not table.lines:
        raise InputError(f"{name} has a header but no rows.")
    return table


def _collect_whole(name: str, header: list[str], places: dict[str, int], rows: _Rows, *, workbook: bool) -> Table:
    """Every column that has a heading or a cell. One whose heading is missing or taken is named by its place."""
    lines: list[int] = []
    filled: dict[int, dict[int, str]] = {place: {} for place, heading in enumerate(header) if heading}
    for line, row in _data_rows(name, header, places, rows, ragged=workbook):
        for place, cell in enumerate(row):
            if cell:
                as_typed = _MIDNIGHT.sub("", cell) if workbook else _KEPT_AS_TEXT.sub("", cell)
                filled.setdefault(place, {})[len(lines)] = as_typed
        lines.append(line)
    columns = {place: [filled[place].get(row, "") for row in range(len(lines))] for place in sorted(filled)}
    whole: dict[str, list[str]] = {}
    for place, cells in columns.items():
        heading = header[place] if place < len(header) else ""
        whole[heading if heading and heading not in whole else f"{heading} (column {place + 1})".lstrip()] = cells
    return Table(name, lines, {column: columns[place] for column, place in places.items()}, whole=whole)


def read_table(
    path: Path,
    required: Mapping[str, Sequence[str]],
    optional: Mapping[str, Sequence[str]] | None = None,
    *,
    about_people: bool = False,
    whole: bool = False,
) -> Table:
    data = read_bytes(path, MOST_MEGABYTES)
    return parse_table(data, str(path), required, optional, about_people=about_people, whole=whole)
