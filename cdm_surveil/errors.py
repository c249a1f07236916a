"""The errors that users see: each names a cause and a fix, and the command line prints it with no traceback."""

import re
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

# All that lies between a user's name and the last @, unless it is plainly a port and a database.
_URL_PASSWORD = re.compile(r"(://[^:/\s]*:)(?!\d+/[^@\s]*(?:\s|$)).*@")
_KEY_PASSWORD = re.compile(r"(?i)\b((?:ssl)?password|pwd|token)=(?:'[^']*'|[^&;\s]*)")


def redact(text: str) -> str:
    """The text without any password or token that a connection string in it holds."""
    return _KEY_PASSWORD.sub(r"\1=***", _URL_PASSWORD.sub(r"\1***@", text))


class SurveilError(Exception):
    """A failure outside the user's input, such as a lost connection or a full disk. Exit code 1."""

    exit_code = 1

    def __init__(self, message: str) -> None:
        super().__init__(redact(message))


class InputError(SurveilError):
    """The protocol, the database, a file or an argument is wrong. Exit code 2."""

    exit_code = 2


class InputWarning(UserWarning):
    """The input was read, but on an assumption that the user should check."""


def _without_words(error: BaseException) -> str:
    """An unforeseen error's kind. Its words may quote a row about a person, unless the system chose them."""
    of_system = isinstance(error, ImportError) or (isinstance(error, OSError) and error.errno is not None)
    return redact(f"{type(error).__name__}: {error}") if of_system else type(error).__name__


def unexpected(error: BaseException) -> str:
    """An unforeseen error's kind, and the last of our lines that it passed through."""
    package = Path(__file__).parent
    frames = traceback.extract_tb(error.__traceback__)
    ours = [frame for frame in frames if Path(frame.filename).is_relative_to(package)]
    place = f" (at {Path(ours[-1].filename).relative_to(package).as_posix()}:{ours[-1].lineno})" if ours else ""
    return f"an unexpected {_without_words(error)}{place}"


def traceback_without_words(error: BaseException) -> str:
    """The code that an error and its causes passed through, with none of their messages."""
    chain: list[BaseException] = []
    link: BaseException | None = error
    while link is not None and link not in chain:
        chain.append(link)
        link = link.__cause__ or link.__context__
    parts = ("".join([*traceback.format_tb(each.__traceback__), _without_words(each)]) for each in reversed(chain))
    return "Traceback (most recent call last):\n" + "\n\nThat led to:\n".join(parts)


@contextmanager
def dispensable(consequence: str) -> Iterator[None]:
    """A step that no decision needs, and that must not hold up an alert. If it fails, warn of the `consequence`."""
    try:
        yield
    except SurveilError as error:
        warnings.warn(f"{consequence} {error}", InputWarning, stacklevel=3)
    except Exception as error:
        warnings.warn(f"{consequence} The cause was {unexpected(error)}.", InputWarning, stacklevel=3)
