"""The errors that users see: each names a cause and a fix, and the command line prints it with no traceback."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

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


@contextmanager
def dispensable(consequence: str) -> Iterator[None]:
    """A step that no decision needs, and that must not hold up an alert. If it fails, warn of the `consequence`."""
    try:
        yield
    except SurveilError as error:
        warnings.warn(f"{consequence} {error}", InputWarning, stacklevel=3)
    except Exception as error:
        # Its own words are left out, as they may quote a row about a person.
        warnings.warn(f"{consequence} The cause was an unexpected {type(error).__name__}.", InputWarning, stacklevel=3)
