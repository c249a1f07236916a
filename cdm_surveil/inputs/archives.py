"""Zip files from other people: the limits that hold before anything in them is read."""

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
                if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) or entry.flag_bits & 1:
                    raise InputError(
                        f"{name} is encrypted or unusually compressed. Zip it again with default settings."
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


def is_clutter(path: PurePosixPath | Path) -> bool:
    return any(part == "__MACOSX" or part.startswith((".", "_")) for part in path.parts)
