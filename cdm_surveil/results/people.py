"""Files with rows about people, which are written only when a user asks, and for that user alone."""

import io
from pathlib import Path

import polars as pl

from ..errors import InputError
from .store import write_file

_SUFFIXES = (".csv", ".parquet")


def check_place(path: Path) -> None:
    """Refuse a path that cannot take the file, before the database is read."""
    if path.suffix.lower() not in _SUFFIXES or path.is_dir():
        raise InputError(f"Cannot write {path}. Name a file that ends in {' or '.join(_SUFFIXES)}.")


def write_people(rows: pl.DataFrame, path: Path) -> None:
    buffer = io.BytesIO()
    if path.suffix.lower() == ".csv":
        rows.write_csv(buffer)
    else:
        rows.write_parquet(buffer)
    write_file(path, buffer.getvalue(), private=True)
