"""Standard output, which counts only once it has all been written; and standard error, whose failure stops nothing."""

import errno
import io
import os
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from typing import Any, TextIO, cast

from ..errors import SurveilError
from .escaping import escaped


class _Unfailing:
    """A stream that drops what it cannot write."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        with suppress(OSError, ValueError):
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with suppress(OSError, ValueError):
            self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def unfailing(stream: TextIO) -> TextIO:
    return cast(TextIO, _Unfailing(stream))


class _Escaping:
    """A stream that escapes control characters."""

    def __init__(self, stream: TextIO) -> None:
        self.unescaped = stream

    def write(self, text: str) -> int:
        self.unescaped.write(escaped(text))
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.unescaped, name)


def escaping(stream: TextIO) -> TextIO:
    return cast(TextIO, _Escaping(stream))


def unescaped(stream: TextIO) -> TextIO:
    """The stream behind an `escaping` one, for drawing progress bars."""
    return cast(TextIO, getattr(stream, "unescaped", stream))


class _Draft(io.StringIO):
    """Text that is laid out as it would be on the stream that it is meant for."""

    def __init__(self, meant_for: TextIO) -> None:
        super().__init__()
        self._meant_for = meant_for

    def isatty(self) -> bool:
        return self._meant_for.isatty()

    @property
    def encoding(self) -> str:  # type: ignore[override]
        return self._meant_for.encoding


def _sync(stream: TextIO) -> None:
    """Put a file's text on its disk, or a power cut could lose it and keep the record that it was delivered."""
    try:
        descriptor = stream.fileno()
    except io.UnsupportedOperation:
        return
    try:
        if stat.S_ISREG(os.fstat(descriptor).st_mode):
            os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):
            raise


@contextmanager
def delivered() -> Iterator[None]:
    """Gather what is printed, and write it at the end. It is an error unless all of it leaves this process.

    So a fault in making the text is never taken for one in writing it, nor the other way round.
    """
    draft = _Draft(sys.stdout)
    with redirect_stdout(draft):
        yield
    try:
        # An unbuffered stream does not report a write that was cut short. The newline follows alone, and then fails.
        print(draft.getvalue().removesuffix("\n"), flush=True)
        _sync(sys.stdout)
    except OSError as error:
        raise SurveilError(
            f"Cannot write the output: {error.strerror}. Send it elsewhere and run again: any new alert will be "
            "announced then."
        ) from error


def _point_at_nothing(descriptor: int, flags: int) -> None:
    opened = os.open(os.devnull, flags)
    if opened != descriptor:
        os.dup2(opened, descriptor)
        os.close(opened)
    os.set_inheritable(descriptor, True)


def prepare() -> None:
    """Make the process's two streams take any character. One that was closed gets a stand-in.

    Otherwise the next file to be opened would get its number. Writing to standard output's stand-in fails, as it must.
    """
    for name, descriptor, flags in (("stdout", 1, os.O_RDONLY), ("stderr", 2, os.O_WRONLY)):
        if getattr(sys, name) is None:
            _point_at_nothing(descriptor, flags)
            setattr(sys, name, os.fdopen(descriptor, "w", closefd=False))
        stream = getattr(sys, name)
        # On Windows, a file or pipe would get the system's code page, which lacks most characters.
        as_it_is = stream.isatty() or os.environ.get("PYTHONIOENCODING")
        stream.reconfigure(encoding=None if as_it_is else "utf-8", errors="backslashreplace")


def drain() -> bool:
    """Flush both streams, and say whether standard output took it all.

    What cannot be written is dropped, or Python would try again as it exits, and replace the exit code with 120.
    """
    failed = []
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            failed.append(stream)
            _point_at_nothing(stream.fileno(), os.O_WRONLY)
    return sys.stdout not in failed
