"""A CDM as a folder or zip of CSV or Parquet files, read in place by DuckDB."""

import codecs
import csv
import gzip
import re
import shutil
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import Any

import duckdb

from ...errors import InputError, InputWarning
from ...inputs.archives import is_clutter, open_zip
from ...inputs.text import MEGABYTE, marked_encoding
from .base import TableInfo, describe
from .duckdb import DuckDb, open_duckdb

MOST_ZIP_MEGABYTES = 100_000
_SUFFIX = re.compile(r"(\.snappy|\.zstd)?\.parquet$|\.(csv|tsv|txt)(\.gz)?$", re.IGNORECASE)


def table_files(names: list[str], table: str, where: str) -> list[str]:
    """The files that hold a table: one named for it, or the parts in a folder named for it."""
    groups: dict[PurePosixPath, list[str]] = {}
    for name in sorted(names):
        path = PurePosixPath(name.replace("\\", "/"))
        if _SUFFIX.search(name):
            for holder in (path, *path.parents):
                if _SUFFIX.sub("", holder.name).lower() == table.lower():
                    groups.setdefault(holder, []).append(name)
                    break
    if len(groups) > 1:
        raise InputError(f"{where} holds the table {table} more than once ({', '.join(map(str, groups))}). Keep one.")
    return next(iter(groups.values()), [])


def list_folder(folder: Path) -> list[str]:
    paths = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return [path.as_posix() for path in paths if not is_clutter(path)]


def _literal(text: object) -> str:
    return "'" + str(text).replace("'", "''") + "'"


def _paths(paths: list[Path]) -> str:
    """The paths as a DuckDB list, with the characters that it would take for wildcards made plain."""
    return "[" + ", ".join(_literal(re.sub(r"([*?\[])", r"[\1]", str(path))) for path in paths) + "]"


def _as_utf8(path: Path, scratch: Path) -> Path:
    """The file itself if it is UTF-8, else a converted copy."""
    opener: Callable[..., Any] = gzip.open if path.suffix.lower() == ".gz" else open
    with opener(path, "rb") as file:
        encoding = marked_encoding(file.read(200))
        file.seek(0)
        try:
            if encoding.startswith("utf-8"):
                for _ in codecs.iterdecode(iter(partial(file.read, 16 * MEGABYTE), b""), encoding):
                    pass
                return path
        except UnicodeDecodeError:
            encoding = "cp1252"
            warnings.warn(
                f"{path.name} is not UTF-8, so its text was read as Windows-1252.", InputWarning, stacklevel=2
            )
    copy = scratch / f"{len(list(scratch.iterdir()))}-{path.name}.csv"
    with opener(path, "rt", encoding=encoding, errors="replace") as source, copy.open("w", encoding="utf-8") as target:
        shutil.copyfileobj(source, target)
    return copy


def _read_csv(paths: list[Path]) -> str | None:
    """The SQL that reads CSV files with every column as text, so that nothing is guessed.

    It is None for a file with no header, as a failed export leaves.
    """
    opener: Callable[..., Any] = gzip.open if paths[0].suffix.lower() == ".gz" else open
    with opener(paths[0], "rt", encoding="utf-8-sig") as file:
        line = file.readline(100_000).strip("\r\n")
    if not line:
        return None
    separator = max(",\t;|", key=line.count)
    header = next(csv.reader([line], delimiter=separator))
    columns = ", ".join(f"{_literal(name.strip() or f'unnamed_{i}')}: 'VARCHAR'" for i, name in enumerate(header))
    # Athena's vocabularies are tab-separated, and a quotation mark in them is just a character.
    quote = "" if separator == "\t" and '"' not in line else '"'
    return (
        f"read_csv({_paths(paths)}, auto_detect = false, header = true, delim = {_literal(separator)}, quote = "
        f"'{quote}', escape = '{quote}', nullstr = ['', 'NA', 'NULL', '\\N'], hive_partitioning = false, columns = "
        f"{{{columns}}})"
    )


class Files(DuckDb):
    """Each table becomes a view when it is first asked for, so files that the protocol does not use are never
    opened."""

    def __init__(
        self,
        connection: duckdb.DuckDBPyConnection,
        source: Path,
        names: list[str],
        fetch: Callable[[str], Path],
        scratch: Path,
    ) -> None:
        super().__init__(connection, source.stem)
        self._source, self._names, self._get, self._scratch = source, names, fetch, scratch
        self._views: dict[str, TableInfo | None] = {}

    def table(self, schema: str | None, name: str) -> TableInfo | None:
        if name not in self._views:
            self._views[name] = self._view(name)
        return self._views[name]

    def schemas_with(self, table: str) -> list[str]:
        return []

    def _view(self, table: str) -> TableInfo | None:
        paths = [self._get(name) for name in table_files(self._names, table, str(self._source))]
        if not paths:
            return None
        try:
            if paths[0].suffix.lower() == ".parquet":
                reader: str | None = f"read_parquet({_paths(paths)}, union_by_name = true)"
            else:
                reader = _read_csv([_as_utf8(path, self._scratch) for path in paths])
        except (gzip.BadGzipFile, EOFError, csv.Error) as error:
            raise InputError(f"{paths[0].name} is damaged ({error}). Export that table again.") from error
        if reader is None:
            return None
        view = f"file_{len(self._views)}"
        self.execute(f"CREATE VIEW {view} AS SELECT * FROM {reader}")
        return describe((view,), [row[:2] for row in self._connection.sql(f"DESCRIBE {view}").fetchall()])


@contextmanager
def open_files(source: Path) -> Iterator[Files]:
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(TemporaryDirectory(prefix="cdm-surveil-")))
        if source.is_dir():
            names = list_folder(source)

            def fetch(name: str) -> Path:
                return source / name
        else:
            archive, names = stack.enter_context(open_zip(source, str(source), MOST_ZIP_MEGABYTES))

            def fetch(name: str) -> Path:
                return Path(archive.extract(name, scratch / "unzipped"))

        connection = stack.enter_context(open_duckdb(None))
        yield Files(connection, source, names, fetch, scratch)
