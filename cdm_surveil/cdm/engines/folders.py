"""Which files of a folder or zip hold each table."""

import os
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePosixPath
from urllib.parse import unquote

from ...errors import InputError, InputWarning
from ...inputs.archives import is_clutter
from .base import first_line

_SUFFIX = re.compile(r"(\.snappy|\.zstd)?\.parquet$|\.(csv|tsv|txt)(\.gz)?$", re.IGNORECASE)
_DELTA_LOG = "_delta_log"
# With either of these, a Delta table's Parquet files are not its rows as they stand.
_DELTA_UNREAD = {"deletionVectors", "columnMapping"}


def list_folder(folder: Path, follow_links: bool = True) -> list[str]:
    """Every file below a folder, a broken link included. A link back to a folder above it is not followed."""

    def walk(inside: Path, above: frozenset[Path]) -> Iterator[Path]:
        try:
            paths = sorted(inside.iterdir())
        except OSError:
            # It is named all the same, so that a table in it does not pass for an absent one.
            yield inside
            return
        for path in paths:
            if not os.path.isdir(path):  # noqa: PTH112
                yield path
            elif (follow_links or not path.is_symlink()) and path.resolve() not in above:
                hidden = path.name.startswith(".") and path.name != ".hoodie"
                yield from () if hidden else walk(path, above | {path.resolve()})

    return [path.relative_to(folder).as_posix() for path in walk(folder, frozenset({folder.resolve()}))]


def _posix(name: str) -> PurePosixPath:
    return PurePosixPath(name.replace("\\", "/"))


def _holders(names: Sequence[str], table: str) -> dict[PurePosixPath, list[str]]:
    """Each file or folder that is named for the table, with all the files in it."""
    groups: dict[PurePosixPath, list[str]] = {}
    for name in sorted(names):
        path = _posix(name)
        named = [holder for holder in (path, *path.parents) if _SUFFIX.sub("", holder.name).lower() == table.lower()]
        if named and not is_clutter(named[0]):
            groups.setdefault(named[0], []).append(name)
    return groups


def _is_part(name: str) -> bool:
    return bool(_SUFFIX.search(name)) and not is_clutter(_posix(name))


def _delta_files(folder: Path, holder: PurePosixPath) -> list[str]:
    """The files that a Delta table's log says are live. Those of earlier versions stay beside them."""
    try:
        from deltalake import DeltaTable
    except ImportError:
        raise InputError(
            f'{folder / holder} is a Delta table, which needs the `delta` extra: pip install ".[delta]" in the '
            "project's folder."
        ) from None
    try:
        table = DeltaTable(folder / holder)
        features, settings = set(table.protocol().reader_features or ()), table.metadata().configuration
        added = table.get_add_actions().column("path").to_pylist()
    except Exception as error:
        raise InputError(
            f"The Delta log of {folder / holder} cannot be read: {first_line(error)}. Restore it."
        ) from None
    if features & _DELTA_UNREAD or settings.get("delta.columnMapping.mode", "none") != "none":
        raise InputError(
            f"The Delta table {folder / holder} uses deletion vectors or column mapping. Read it through its Spark "
            "catalog (spark:// or sc://), or export it as Parquet."
        )
    return sorted(str(holder / unquote(path)) for path in added)


def _warn_of_unread(names: Sequence[str], inside: Sequence[str], holder: PurePosixPath, table: str) -> None:
    numbered = re.compile(rf"{re.escape(table)}([_\-. (]*(part)?[_\-]?\d+\)?|\.\w+\.\d+)", re.IGNORECASE)
    beside = [
        n for n in names if _posix(n).parent == holder.parent and numbered.fullmatch(_SUFFIX.sub("", _posix(n).name))
    ]
    if unread := [*beside, *(name for name in inside if not _is_part(name) and not is_clutter(_posix(name)))]:
        warnings.warn(
            f"{', '.join(unread[:3])} is not read as part of {table}. A table's parts must lie in a folder named for "
            "it, and end in .csv, .tsv, .txt or .parquet.",
            InputWarning,
            stacklevel=2,
        )


def table_files(names: Sequence[str], table: str, source: Path) -> list[str] | None:
    """The files that hold a table: one named for it, or the parts in a folder named for it. None if it is absent."""
    groups = _holders(names, table)
    if source.is_dir():
        # A link to a folder that lies beside it is no second copy.
        groups = dict(
            {os.path.realpath(source / holder): (holder, inside) for holder, inside in groups.items()}.values()
        )
        if unreadable := [holder for holder, inside in groups.items() if not os.path.isfile(source / inside[0])]:  # noqa: PTH113
            raise InputError(f"Cannot read {source / unreadable[0]}. Check its permissions, and where it links to.")
    groups = {h: inside for h, inside in groups.items() if any(_is_part(n) or _DELTA_LOG in n for n in inside)}
    if len(groups) > 1:
        raise InputError(f"{source} holds the table {table} more than once ({', '.join(map(str, groups))}). Keep one.")
    if not groups:
        return None
    ((holder, inside),) = groups.items()
    folders = {part for name in inside for part in _posix(name).relative_to(holder).parts[:-1]}
    if _DELTA_LOG in folders:
        if not source.is_dir():
            raise InputError(f"{holder} in {source} is a Delta table. Unzip it, and give the folder as --db.")
        return _delta_files(source, holder)
    if ".hoodie" in folders or any(name.endswith(".metadata.json") for name in inside):
        raise InputError(
            f"{source / holder} is an Iceberg or Hudi table, whose folder keeps rows that were removed. Read it "
            "through its Spark catalog (spark:// or sc://), or export it as Parquet."
        )
    _warn_of_unread(names, inside, holder, table)
    return list(filter(_is_part, inside))


def plain_files(folder: Path, table: str) -> list[str]:
    """The table's files that lie in the folder itself, and not behind a link."""
    groups = _holders(list_folder(folder, follow_links=False), table)
    return [name for inside in groups.values() for name in inside if _is_part(name)]
