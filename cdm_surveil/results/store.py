"""A results folder: written all at once or not at all, by one process at a time."""

import errno
import hashlib
import io
import json
import os
import shutil
import time
from collections.abc import Callable, Container, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path

import polars as pl
from filelock import FileLock, Timeout

from ..errors import InputError, SurveilError
from .manifest import Kind, Manifest
from .migrations import upgrade
from .model import Results
from .schema import FORMAT_VERSION, JOURNAL_TABLES, TABLES

MANIFEST, REPORT, LEDGER, WORK = "manifest.json", "report.html", "ledger", ".work"
_LOCK = ".lock"
_READY = ".ready"
_REPORT_OWED = ".report-owed"
# On Windows, a virus scanner or an indexer holds a new file for a moment, and it cannot be renamed meanwhile.
_PAUSES_FOR_A_HELD_FILE = (0.02, 0.1, 0.4, 1.0)


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        kind = (
            InputError
            if isinstance(error, PermissionError | NotADirectoryError | FileExistsError | IsADirectoryError)
            else SurveilError
        )
        raise kind(
            f"Cannot write {path}: {error.strerror}. {_remedy(error)}, then run again; nothing that was stored is lost."
        ) from error


def _remedy(error: OSError) -> str:
    if isinstance(error, PermissionError) or error.errno == errno.EBUSY:
        return "Close any program that has it open, such as Excel, or check its permissions"
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return "Free some space or choose another place"
    return "Choose another place"


def _patiently(move: Callable[[Path], object], target: Path) -> None:
    for pause in _PAUSES_FOR_A_HELD_FILE:
        with suppress(PermissionError):
            move(target)
            return
        time.sleep(pause)
    move(target)


def _write(path: Path, data: bytes, private: bool = False) -> None:
    with open(path, "wb", opener=lambda name, flags: os.open(name, flags, 0o600 if private else 0o666)) as file:
        if private:
            # For a file that a killed run left. Some file systems have no permissions to set.
            with suppress(OSError):
                path.chmod(0o600)
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def sync_folder(folder: Path) -> None:
    # Windows cannot open a folder, and needs no such step.
    with suppress(PermissionError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        except OSError as error:
            # Some network and virtual file systems cannot sync a folder.
            if error.errno not in (errno.EINVAL, errno.EBADF, errno.ENOTSUP, errno.ENOSYS):
                raise
        finally:
            os.close(handle)


def write_file(path: Path, data: bytes, private: bool = False) -> None:
    partial = path.with_name(f".{path.name}.partial")
    with writing(path):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            _write(partial, data, private)
            _patiently(partial.replace, path)
        finally:
            with suppress(OSError):
                partial.unlink()


def write_folder(folder: Path, files: Mapping[str, bytes]) -> None:
    """A new folder, which appears whole by one rename."""
    partial = folder.with_name(f".{folder.name}.partial")
    with writing(folder.parent):
        try:
            shutil.rmtree(partial, ignore_errors=True)
            partial.mkdir(parents=True)
            for name, data in files.items():
                _write(partial / name, data)
            sync_folder(partial)
            _patiently(partial.rename, folder)
            sync_folder(folder.parent)
        finally:
            shutil.rmtree(partial, ignore_errors=True)


def encode(results: Results) -> dict[str, bytes]:
    """The files of a results folder. The manifest lists the others with their checksums."""
    files = {}
    for name, frame in results.tables.items():
        if name in JOURNAL_TABLES:
            continue
        buffer = io.BytesIO()
        frame.write_parquet(buffer)
        files[f"{name}.parquet"] = buffer.getvalue()
    return files | {MANIFEST: manifest_file(results.facts, files)}


def manifest_file(facts: Manifest, files: Mapping[str, bytes]) -> bytes:
    """The manifest in the current format, with the checksums of the files beside it."""
    stamped = replace(facts, format_version=FORMAT_VERSION, files={name: digest(data) for name, data in files.items()})
    return json.dumps(stamped.as_json(), indent=1, allow_nan=False).encode()


def parse_manifest(data: bytes, where: str) -> Manifest:
    try:
        stored = json.loads(data)
        if stored["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{where} has format version {stored['format_version']}, from cdm-surveil "
                f"{stored.get('package_version')}; this release reads up to version {FORMAT_VERSION}. Upgrade "
                "cdm-surveil."
            )
        manifest = Manifest.from_json(stored)
        if manifest.files is None:
            raise TypeError
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{where} was not written by cdm-surveil, or its {MANIFEST} is damaged.") from None
    return manifest


def _read(folder: Path, name: str) -> bytes:
    # A publication that was interrupted is complete in `.ready`, or already moved out of it.
    for path in (folder / _READY / name, folder / name):
        try:
            return path.read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            continue
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from error
    raise InputError(f"{folder} has no {name}. Give a folder that `run`, `monitor` or `network` wrote.")


def read_manifest(folder: Path) -> Manifest | None:
    present = (folder / MANIFEST).is_file() or (folder / _READY / MANIFEST).is_file()
    return parse_manifest(_read(folder, MANIFEST), str(folder)) if present else None


def load_tables(path: Path, wanted: Container[str]) -> Results:
    """A folder's results with only the `wanted` tables. The checksums of the others are still checked."""
    manifest = parse_manifest(_read(path, MANIFEST), str(path))
    tables = {}
    for name in TABLES:
        if (checksum := (manifest.files or {}).get(f"{name}.parquet")) is not None:
            data = _read(path, f"{name}.parquet")
            if digest(data) != checksum:
                raise InputError(
                    f"{path / name}.parquet has changed since it was written. Restore it, or run the study again."
                )
            if name in wanted:
                tables[name] = pl.read_parquet(data)
    return upgrade(Results.of(manifest, tables))


def _finish(folder: Path) -> None:
    ready = folder / _READY
    if not ready.is_dir():
        return
    with writing(folder):
        # The report goes first, or a table that is held open would leave an old one that says "No alert".
        for path in sorted(ready.iterdir(), key=lambda path: (path.name != REPORT, path.name == MANIFEST)):
            with writing(folder / path.name):
                _patiently(path.replace, folder / path.name)
        listed = parse_manifest((folder / MANIFEST).read_bytes(), str(folder)).files or {}
        for name in (f"{table}.parquet" for table in TABLES):
            if name not in listed:
                (folder / name).unlink(missing_ok=True)
        sync_folder(folder)
        ready.rmdir()


def publish(folder: Path, results: Results, report: str) -> None:
    """Replace a claimed folder's results. Until the one rename in `write_folder`, the earlier ones are untouched."""
    _finish(folder)
    write_folder(folder / _READY, encode(results) | {REPORT: report.encode()})
    _finish(folder)
    _owe_nothing(folder)


def owe_report(folder: Path) -> None:
    """Note that a claimed folder's report is about to be out of date, so that a run can make up for a kill."""
    write_file(folder / _REPORT_OWED, b"")


def _owe_nothing(folder: Path) -> None:
    with suppress(OSError):
        (folder / _REPORT_OWED).unlink()


def replace_report(folder: Path, report: str) -> None:
    """Replace a claimed folder's report, and nothing else."""
    write_file(folder / REPORT, report.encode())
    _owe_nothing(folder)


def half_published(folder: Path) -> bool:
    """Whether some of the latest results have yet to be moved into place, or their report to be written again."""
    return (folder / _READY).is_dir() or (folder / _REPORT_OWED).exists()


def _kind_held(folder: Path, wanted: Kind | None) -> Kind | None:
    """The kind of results in a folder. A run that was killed can leave a ledger with nothing published, or empty."""
    if not (folder / LEDGER).is_dir():
        manifest = read_manifest(folder)
        return manifest.kind if manifest else None
    for place in (folder, *sorted((folder / LEDGER).glob("[0-9]*-look"))[:1]):
        # Opening the ledger names any damage.
        with suppress(InputError):
            if (manifest := read_manifest(place)) and manifest.kind.live:
                return manifest.kind
    return wanted if wanted and wanted.live else Kind.MONITOR


@contextmanager
def claim(folder: Path, kind: Kind | None) -> Iterator[None]:
    """Lock a folder that is new, empty or holds results of this kind. The system drops the lock if the process dies."""
    with writing(folder):
        existed = folder.exists()
        folder.mkdir(parents=True, exist_ok=True)
        held = _kind_held(folder, kind)
        others = [path.name for path in folder.iterdir() if not path.name.startswith(".") and path.suffix != ".log"]
    if held is None and others:
        raise InputError(
            f"{folder} already holds other files ({', '.join(sorted(others)[:3])}). Choose a new or empty folder."
        )
    if held and kind and held != kind:
        raise InputError(
            f"{folder} holds the results of `{held}`, which `{kind}` must not replace. Choose another folder."
        )
    lock = FileLock(folder / _LOCK)
    try:
        with writing(folder):
            try:
                lock.acquire(timeout=0)
            except Timeout:
                raise SurveilError(f"Another run is using {folder}. Wait for it to end; nothing was changed.") from None
        # A look needs only the ledger. It publishes again afterwards, and says then what is in the way.
        with suppress(SurveilError) if kind and Kind(kind).live else nullcontext():
            _finish(folder)
        yield
    finally:
        if lock.is_locked:
            lock.release()
            if not existed and {path.name for path in folder.iterdir()} <= {_LOCK}:
                shutil.rmtree(folder, ignore_errors=True)
