"""Zip and gzip files from other people: the limits that hold before anything in them is read."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import BinaryIO

from ..errors import InputError
from .text import MEGABYTE

_MOST_ENTRIES = 20_000
_MOST_EXPANSION = 200
_METHODS = {9: "Deflate64, as Windows does for large files", 12: "bzip2", 14: "LZMA", 93: "Zstandard"}


@contextmanager
def open_zip(source: Path | BinaryIO, name: str, most_megabytes: int) -> Iterator[tuple[zipfile.ZipFile, list[str]]]:
    """The archive and its files' names, less those that macOS adds. Damage found while reading is refused too.

    Sizes come from the zip's directory; `zipfile` never yields more than an entry declares.
    """
    try:
        with zipfile.ZipFile(source) as archive:
            entries = archive.infolist()
            size, packed = sum(e.file_size for e in entries), sum(e.compress_size for e in entries)
            if len(entries) > _MOST_ENTRIES:
                raise InputError(f"{name} has {len(entries):,} entries, over the limit of {_MOST_ENTRIES:,}.")
            if size > most_megabytes * MEGABYTE or size > max(_MOST_EXPANSION * packed, 50 * MEGABYTE):
                raise InputError(
                    f"{name} would expand to {size // MEGABYTE:,} MB, over the limit of {most_megabytes:,} MB or "
                    f"{_MOST_EXPANSION} times its size. Check that it is the right file."
                )
            names = []
            for entry in entries:
                path = PurePosixPath(entry.filename.replace("\\", "/"))
                if path.is_absolute() or ".." in path.parts or ":" in entry.filename[:2]:
                    raise InputError(
                        f"{name} has an entry that points outside it ({entry.filename!r}). Ask for a new copy."
                    )
                if entry.flag_bits & 1:
                    raise InputError(f"{name} is encrypted. Unzip it, or zip it again with no password.")
                if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    method = _METHODS.get(entry.compress_type, f"method {entry.compress_type}")
                    raise InputError(
                        f"{name} is compressed with {method}, which cannot be read here. Unzip it (a CDM can be given "
                        "as a folder), or zip it again with plain Deflate, as 7-Zip does."
                    )
                if not entry.is_dir() and not is_clutter(path):
                    names.append(entry.filename)
            if len(set(names)) < len(names):
                raise InputError(f"{name} holds two files with the same name. Ask for a new copy.")
            yield archive, names
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError) as error:
        raise InputError(f"{name} is not a zip file, or is damaged ({error}). Ask for a new copy.") from error
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"Cannot read {name}: {error.strerror}. Check the path and its permissions.") from error


def is_zip_of_files(path: Path) -> bool:
    """Whether a file is a zip, other than the one that an xlsx workbook is. A damaged one is known by its name."""
    try:
        with zipfile.ZipFile(path) as archive:
            return "[Content_Types].xml" not in archive.namelist() and path.suffix.lower() != ".xlsx"
    except (OSError, zipfile.BadZipFile):
        return path.suffix.lower() == ".zip"


def _too_large(name: str, most_megabytes: int) -> InputError:
    return InputError(f"{name} would expand to over {most_megabytes} MB, the limit for such a table. Split it.")


def read_entry(archive: zipfile.ZipFile, entry: str, name: str, most_megabytes: int) -> bytes:
    """The contents of one file in the zip called `name`."""
    if archive.getinfo(entry).file_size > most_megabytes * MEGABYTE:
        raise _too_large(f"{entry} in {name}", most_megabytes)
    return archive.read(entry)


def gunzipped(data: bytes, name: str, most_megabytes: int) -> bytes:
    """The contents of a gzip file. Any other is returned as it is."""
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        with gzip.open(io.BytesIO(data)) as file:
            contents = file.read(most_megabytes * MEGABYTE + 1)
    except (OSError, zlib.error, EOFError) as error:
        raise InputError(f"{name} is a damaged gzip file ({error}). Ask for a new copy.") from error
    if len(contents) > most_megabytes * MEGABYTE:
        raise _too_large(name, most_megabytes)
    return contents


def is_clutter(path: PurePosixPath | Path) -> bool:
    return any(part == "__MACOSX" or part.startswith((".", "_")) for part in path.parts)
