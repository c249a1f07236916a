"""Tasks packed for another process, with each large frame held once for all the processes that read it."""

import io
import os
import pickle
from contextlib import AbstractContextManager
from pathlib import Path
from threading import Lock
from typing import Any

import polars as pl
import pyarrow as pa

_WORTH_SHARING = 1_000_000


class NotShared(Exception):
    """A helper may not open its parent's memory, as when a service has changed its user."""


class SharedFrames(AbstractContextManager["SharedFrames"]):
    """Frames in memory that has no name on any disk, and goes with this process however it ends.

    Only Linux has that. Elsewhere a frame is copied into each task.
    """

    def __init__(self) -> None:
        # Keeping the frame keeps its id from being used again.
        self._held: dict[int, tuple[pl.DataFrame, io.FileIO]] = {}
        self._lock = Lock()
        self._possible = hasattr(os, "memfd_create") and Path("/proc/self/fd").is_dir()

    def _path(self, frame: object) -> str | None:
        if not (self._possible and isinstance(frame, pl.DataFrame) and frame.estimated_size() >= _WORTH_SHARING):
            return None
        with self._lock:
            if id(frame) not in self._held:
                try:
                    file = io.FileIO(os.memfd_create("cdm-surveil"), "w")
                except OSError:
                    return None
                self._held[id(frame)] = frame, file
                frame.write_ipc(file, compression="uncompressed")
            return str(Path("/proc/self").resolve() / "fd" / str(self._held[id(frame)][1].fileno()))

    def give_up(self) -> None:
        """Copy frames from now on."""
        self._possible = False

    def pack(self, task: object) -> bytes:
        packed, path = io.BytesIO(), self._path

        class Packer(pickle.Pickler):
            def persistent_id(self, value: object) -> str | None:
                return path(value)

        Packer(packed, pickle.HIGHEST_PROTOCOL).dump(task)
        return packed.getvalue()

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self.give_up()
            while self._held:
                self._held.popitem()[1][1].close()


class _Unpacker(pickle.Unpickler):
    def persistent_load(self, path: str) -> object:
        try:
            return pl.from_arrow(pa.ipc.open_file(pa.memory_map(path)).read_all(), rechunk=False)
        except OSError:
            raise NotShared from None


def unpack(packed: bytes) -> Any:
    """The task, whose large frames are views of the shared memory."""
    return _Unpacker(io.BytesIO(packed)).load()
