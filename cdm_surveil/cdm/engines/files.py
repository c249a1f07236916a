"""A CDM as a folder or zip of CSV or Parquet files, read in place by DuckDB."""

import codecs
import csv
import gzip
import re
import shutil
import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import duckdb
import polars as pl

from ...errors import InputError, InputWarning, SurveilError
from ...inputs.archives import open_zip
from ...inputs.code_pages import guess_code_page
from ...inputs.text import MEGABYTE, marked_encoding
from .base import ZONED, Schema, TableInfo, column_names, describe
from .duckdb import DuckDb, literal
from .folders import list_folder, table_files
from .messages import without_values

MOST_ZIP_MEGABYTES = 100_000
# DuckDB's words for a fault in a CSV file, and ours. Its own come with the rows at fault.
_CSV_FAULTS = {
    "unterminated quote": "a quotation mark is never closed, or has text after it",
    "Expected Number of Columns": "the row has more or fewer cells than the header",
    "Maximum line size": "the row is over 2 MB long, perhaps from a quotation mark that is never closed",
    "state machine": "its lines end in different ways, or a quotation mark is out of place",
}


class _Layout(NamedTuple):
    """How a CSV file is written."""

    columns: tuple[str, ...]
    separator: str
    quote: str
    blank_lines: int
    has_header: bool = True


def _paths(paths: Sequence[Path]) -> str:
    """The paths as a DuckDB list, with the characters that it would take for wildcards made plain."""
    return "[" + ", ".join(literal(re.sub(r"([*?\[])", r"[\1]", str(path))) for path in paths) + "]"


def _open(path: Path, mode: str, **options: Any) -> Any:
    opener: Callable[..., Any] = gzip.open if path.suffix.lower() == ".gz" else open
    return opener(path, mode, **options)


def _as_utf8(path: Path, scratch: Path) -> Path:
    """The file itself if it is UTF-8, else a converted copy."""
    with _open(path, "rb") as file:
        encoding = marked_encoding(file.read(200))
        file.seek(0)
        try:
            if encoding.startswith("utf-8"):
                for _ in codecs.iterdecode(iter(partial(file.read, 16 * MEGABYTE), b""), encoding):
                    pass
                return path
        except UnicodeDecodeError as error:
            encoding = guess_code_page(error.object.rpartition(b"\n")[0] or error.object, path.name)
    copy = scratch / f"{len(list(scratch.iterdir()))}-{path.name}.csv"
    with _open(path, "rt", encoding=encoding, errors="replace") as source, copy.open("w", encoding="utf-8") as target:
        shutil.copyfileobj(source, target)
    return copy


def _layout(path: Path) -> _Layout | None:
    """A file's layout, taking its first line as the header. None for an empty file, as a failed export leaves."""
    with _open(path, "rt", encoding="utf-8-sig") as file:
        lines = enumerate(line.strip("\r\n") for line in iter(partial(file.readline, 100_000), ""))
        blank_lines, line = next((numbered for numbered in lines if numbered[1].strip()), (0, ""))
    if not line:
        return None
    separator = max(",\t;|", key=line.count)
    header = next(csv.reader([line], delimiter=separator))
    columns = column_names(header)
    # Athena's vocabularies are tab-separated, and a quotation mark in them is just a character.
    return _Layout(columns, separator, "" if separator == "\t" and '"' not in line else '"', blank_lines)


def _csv_layouts(paths: Sequence[Path]) -> dict[Path, _Layout]:
    """Each part's own layout. A part with no header, as `split` makes, goes on with that of the part before."""
    layouts: dict[Path, _Layout] = {}
    for path in paths:
        own, before = _layout(path), next(reversed(layouts.values()), None)
        if own and before and not set(own.columns) & {c for c in before.columns if not c.startswith("unnamed_")}:
            own = before._replace(blank_lines=own.blank_lines, has_header=False)
        if own:
            layouts[path] = own
    if layouts and (empty := [path.name for path in paths if path not in layouts]):
        warnings.warn(f"The part {', '.join(empty[:3])} is empty. Check that its export finished.", InputWarning, 2)
    return layouts


def _read_csv(layouts: Mapping[Path, _Layout]) -> str:
    """The SQL that reads CSV files with every column as text, so that nothing is guessed."""

    def read(layout: _Layout) -> str:
        columns = ", ".join(f"{literal(name)}: 'VARCHAR'" for name in layout.columns)
        return (
            f"SELECT * FROM read_csv({_paths([path for path, own in layouts.items() if own == layout])}, auto_detect = "
            f"false, skip = {layout.blank_lines}, "
            f"header = {layout.has_header}, delim = {literal(layout.separator)}, quote = '{layout.quote}', "
            f"escape = '{layout.quote}', nullstr = ['', 'NA', 'NULL', '\\N'], hive_partitioning = false, columns = "
            f"{{{columns}}})"
        )

    return " UNION ALL BY NAME ".join(map(read, dict.fromkeys(layouts.values())))


def _stamp(path: Path) -> tuple[int, int] | None:
    return (status.st_size, status.st_mtime_ns) if path.exists() and (status := path.stat()) else None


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
        self._stamps: dict[Path, tuple[int, int] | None] = {}
        # Each file that DuckDB reads, which may be an unzipped or converted copy, and the user's name for it.
        self._known_as: dict[Path, Path] = {}

    def table(self, schema: str | None, name: str) -> TableInfo | None:
        if name not in self._views:
            self._views[name] = self._view(name)
        return self._views[name]

    def schemas_with(self, table: str) -> list[str]:
        return []

    def slices_for(self, people: int) -> int:
        # Every slice would parse a CSV file again.
        return super().slices_for(people) if all(path.suffix.lower() == ".parquet" for path in self._stamps) else 1

    def frame(self, sql: str, schema: Schema) -> pl.DataFrame:
        """Files have no snapshot, so a change to one is refused: it would mix two versions of the data."""
        try:
            return super().frame(sql, schema)
        finally:
            if changed := [path for path, stamp in self._stamps.items() if _stamp(path) != stamp]:
                raise InputError(f"{changed[0]} changed while it was being read. Run again once the refresh is over.")

    def _explain(self, error: Exception) -> SurveilError | None:
        words = str(error)
        named = [read for read in self._known_as if str(read) in words]
        if not named or not isinstance(error, duckdb.InvalidInputException):
            return super()._explain(error)
        line = re.match(r"[\w ]+: CSV Error on Line: (\d+)", words)
        place = str(self._known_as[max(named, key=lambda read: len(str(read)))]) + (f", line {line[1]}" if line else "")
        fault = next((ours for theirs, ours in _CSV_FAULTS.items() if theirs in words), without_values(error))
        return InputError(f"DuckDB could not read {place}: {fault}. Correct the file, or export that table again.")

    def _parquet_columns(self, paths: Sequence[Path]) -> tuple[dict[str, set[str]], set[str]]:
        """Each part's columns; and those that any part has as INT96, an instant that DuckDB reads with no zone."""
        listed = f"SELECT file_name, LOWER(name), type FROM parquet_schema({_paths(paths)})"
        columns: dict[str, set[str]] = {}
        instants = set()
        for part, column, kind in self.frame(listed, dict.fromkeys(("part", "col", "kind"), pl.String)).rows():
            columns.setdefault(part, set()).add(column)
            if kind == "INT96":
                instants.add(column)
        return columns, instants

    def _view(self, table: str) -> TableInfo | None:
        names = table_files(self._names, table, self._source)
        if not names:
            return None if names is None else TableInfo((), {})
        paths = list(map(self._get, names))
        self._stamps |= {path: _stamp(path) for path in paths}
        originals = [self._source / name for name in names]
        self._known_as.update(zip(paths, originals, strict=True))
        parquet = {path.suffix.lower() == ".parquet" for path in paths}
        if len(parquet) > 1:
            raise InputError(f"The table {table} in {self._source} has both Parquet and text files. Keep one kind.")
        instants: set[str] = set()
        if parquet == {True}:
            query = f"SELECT * FROM read_parquet({_paths(paths)}, union_by_name = true)"
            columns, instants = self._parquet_columns(paths)
        else:
            try:
                converted = [_as_utf8(path, self._scratch) for path in paths]
                layouts = _csv_layouts(converted)
            except (gzip.BadGzipFile, zlib.error, EOFError, csv.Error, UnicodeError) as error:
                raise InputError(
                    f"A file of {table} is damaged ({without_values(error)}). Export that table again."
                ) from None
            self._known_as.update(zip(converted, originals, strict=True))
            if not layouts:
                return None
            query, columns = _read_csv(layouts), {path.name: set(own.columns) for path, own in layouts.items()}
        view, every = f"file_{len(self._views)}", set[str]().union(*columns.values())
        self.execute(f"CREATE VIEW {view} AS {query}")
        types = [
            (column, ZONED if column.lower() in instants and kind.startswith("TIMESTAMP") else kind)
            for column, kind, *_ in self._connection.sql(f"DESCRIBE {view}").fetchall()
        ]
        info = describe((view,), types)
        return replace(info, lacking={column: part for part, own in columns.items() for column in every - own})


@contextmanager
def open_files(source: Path, connection: duckdb.DuckDBPyConnection, scratch: Path) -> Iterator[Files]:
    with ExitStack() as stack:
        if source.is_dir():
            names = list_folder(source)

            def fetch(name: str) -> Path:
                return source / name
        else:
            archive, _ = stack.enter_context(open_zip(source, str(source), MOST_ZIP_MEGABYTES))
            names = [entry.filename for entry in archive.infolist() if not entry.is_dir()]

            def fetch(name: str) -> Path:
                return Path(archive.extract(name, scratch / "unzipped"))

        yield Files(connection, source, names, fetch, scratch)
