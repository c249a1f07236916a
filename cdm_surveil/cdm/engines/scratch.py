"""A private folder for a run's working files, which can hold patient rows."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from ...errors import InputError

_PREFIX, _LOCK, _CLAIMED = "cdm-surveil-private-", ".lock", ".claimed"


def _remove_abandoned(parent: Path) -> None:
    """Remove this user's folders whose run was killed. The system drops a dead process's lock."""
    for folder in parent.glob(f"{_PREFIX}*"):
        # A live run's lock times out, which is an OSError too.
        with suppress(OSError):
            ours = not hasattr(os, "getuid") or folder.lstat().st_uid == os.getuid()
            if ours and not folder.is_symlink() and (folder / _CLAIMED).exists():
                with FileLock(folder / _LOCK, timeout=0):
                    pass
                _remove(folder)


def _remove(folder: Path) -> None:
    # The mark goes last, so that a removal that is itself killed is finished by the next run.
    with suppress(OSError):
        for path in sorted(folder.iterdir(), key=lambda path: path.name == _CLAIMED):
            shutil.rmtree(path) if path.is_dir() else path.unlink()
    shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def private_folder(parent: Path | None) -> Iterator[Path]:
    """A new folder that only its owner can enter, in `parent` or the temp folder.

    It is removed on leaving, or after a kill by the next run that uses the same place.
    """
    usual = Path(tempfile.gettempdir())
    parent = parent.expanduser().absolute() if parent else usual
    for place in {usual, parent}:
        _remove_abandoned(place)
    try:
        parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=parent))
    except OSError as error:
        raise InputError(
            f"Cannot make a working folder in {parent}: {error.strerror}. Choose another with --copy-dir."
        ) from None
    try:
        with FileLock(folder / _LOCK):
            (folder / _CLAIMED).touch()
            yield folder
    finally:
        _remove(folder)
