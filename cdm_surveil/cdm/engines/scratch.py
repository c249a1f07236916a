"""A private folder for a run's working files, which can hold patient rows."""

import atexit
import json
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from filelock import FileLock

from ...errors import InputError, InputWarning
from . import sweeper

_PREFIX, _LOCK = "cdm-surveil-private-", ".lock"


def _remove_abandoned(parent: Path) -> None:
    """Remove this user's folders whose run was killed. The system drops a dead process's lock."""
    for folder in parent.glob(f"{_PREFIX}*"):
        # A live run's lock times out, which is an OSError too.
        with suppress(OSError):
            ours = not hasattr(os, "getuid") or folder.lstat().st_uid == os.getuid()
            if ours and not folder.is_symlink() and (folder / sweeper.CLAIMED).exists():
                with FileLock(folder / _LOCK, timeout=0):
                    pass
                sweeper.remove(folder)


@cache
def _sweeper() -> "subprocess.Popen[bytes]":
    """One for the life of this process. In a session of its own, it is spared by a kill of the process group."""
    process = subprocess.Popen(
        [sys.executable, "-I", "-S", sweeper.__file__],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        cwd=Path(sys.executable).anchor or None,
        start_new_session=True,
    )
    atexit.register(_dismiss, process)
    return process


def _dismiss(process: "subprocess.Popen[bytes]") -> None:
    """End the sweeper's input and wait for it, or Python warns at exit of a process that still runs."""
    with suppress(OSError, subprocess.TimeoutExpired):
        process.communicate(timeout=1)


def _sweep_after_a_kill(folder: Path) -> None:
    # Without a sweeper, the next run removes it.
    with suppress(OSError):
        if names := _sweeper().stdin:
            names.write(f"{json.dumps(str(folder))}\n".encode())


@contextmanager
def private_folder(parent: Path | None) -> Iterator[Path]:
    """A new folder that only its owner can enter, in `parent` or the temp folder.

    It is removed on leaving; after a kill, by the sweeper; and after a power cut, by the next run in the same place.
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
        _sweep_after_a_kill(folder)
        with FileLock(folder / _LOCK):
            (folder / sweeper.CLAIMED).touch()
            yield folder
    finally:
        sweeper.remove(folder)
        if folder.exists():
            warnings.warn(f"{folder} may hold patient rows, and could not be removed. Delete it.", InputWarning, 3)
