"""Files with rows about people, which are written only when a user asks, and for that user alone."""

import io
import stat
import warnings
from collections.abc import Collection
from contextlib import suppress
from itertools import count
from pathlib import Path

import polars as pl

from ..errors import InputError, InputWarning
from ..inputs.review import read_list
from ..inputs.tables import MOST_MEGABYTES, NoHeader
from ..inputs.text import MEGABYTE
from .exchange import to_csv
from .spreadsheet import put_text, saved_in_memory
from .store import LEDGER, read_manifest, write_file, writing

# A spreadsheet shows a longer number with an exponent, and saves it so in a CSV file.
LONGEST_NUMBER = 10**11


def _holds_results(folder: Path) -> bool:
    with suppress(InputError):
        return any((folder / LEDGER).glob("[0-9]*-look")) or read_manifest(folder) is not None
    return False


def check_place(path: Path, suffixes: Collection[str]) -> None:
    """Refuse a path that cannot take the file, before the database is read."""
    if path.suffix.lower() not in suffixes or path.is_dir():
        raise InputError(f"Cannot write {path}. Name a file that ends in {' or '.join(suffixes)}.")
    for folder in filter(_holds_results, path.resolve().parents):
        raise InputError(f"{folder} is a results folder, which is made to be shared. Keep rows about people elsewhere.")


def refuse_to_replace_a_list(path: Path) -> None:
    """Refuse to write something else over a line list, which may hold verdicts."""
    if path.suffix.lower() == ".parquet" or not path.is_file() or path.stat().st_size > MOST_MEGABYTES * MEGABYTE:
        return
    # One that is damaged is refused too.
    with suppress(InputError):
        try:
            read_list(path)
        except NoHeader:
            return
    raise InputError(f"{path} seems to be a line list, and may hold a review. Choose another name.")


def keep_earlier(path: Path) -> None:
    """Copy a file that is about to be replaced, as `NAME.before-N`. A new list cannot hold its colours or comments."""
    if not path.is_file():
        return
    with writing(path):
        data = path.read_bytes()
        for number in count(1):
            copy = path.with_name(f"{path.stem}.before-{number}{path.suffix}")
            if not copy.exists():
                write_file(copy, data, private=True)
            if copy.read_bytes() == data:
                return


def _workbook(rows: pl.DataFrame) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.utils import get_column_letter

    book = Workbook()
    sheet = book.active
    sheet.title, sheet.freeze_panes = "Patient data", "A2"

    def cell(value: object) -> object:
        if isinstance(value, int) and abs(value) >= LONGEST_NUMBER:
            value = str(value)
        if isinstance(value, str):
            text = WriteOnlyCell(sheet)
            put_text(text, value)
            return text
        return value

    for number, column in enumerate(rows, 1):
        longest = max([len(column.name), *(len(str(value)) for value in column.drop_nulls())])
        sheet.column_dimensions[get_column_letter(number)].width = min(longest, 40) + 2
    for row in (rows.columns, *rows.rows()):
        sheet.append(list(map(cell, row)))
    return saved_in_memory(book)


def write_people(rows: pl.DataFrame, path: Path) -> None:
    if path.suffix.lower() == ".parquet":
        rows.write_parquet(buffer := io.BytesIO())
        data = buffer.getvalue()
    else:
        data = _workbook(rows) if path.suffix.lower() == ".xlsx" else to_csv(rows)
    write_file(path, data, private=True)
    # Windows ignores the mode, as do many shares and memory sticks.
    if path.stat().st_mode & (stat.S_IRGRP | stat.S_IROTH):
        warnings.warn(
            f"{path} could not be made private: whoever may read its folder may read it. Keep it in a folder that is "
            "restricted to those who may see patient rows.",
            InputWarning,
            stacklevel=3,
        )
