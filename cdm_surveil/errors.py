"""The errors that users see: each names a cause and a fix, and the command line prints it with no traceback."""


class SurveilError(Exception):
    """Something outside the user's input went wrong, such as a lost connection or a full disk. Exit code 1."""

    exit_code = 1


class InputError(SurveilError):
    """The protocol, the database, a file or an argument is wrong. Exit code 2."""

    exit_code = 2


class InputWarning(UserWarning):
    """The input was read, but on an assumption that the user should check."""
