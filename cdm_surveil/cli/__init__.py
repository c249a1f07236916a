"""Arguments, progress and exit codes: 0 done, 2 the user's input is wrong, 1 anything else.

Commands import what they need when they run, which keeps `--help` quick.
"""

import errno
import gc
import logging
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from typing import Annotated, Any

import typer

from ..errors import InputWarning, SurveilError, redact, traceback_without_words, unexpected
from . import cohorts, counts, describing, documents, planning, sharing, status, streams, studies, tools
from .live import FailedAfterNews

log = logging.getLogger("cdm_surveil")
app = typer.Typer(
    help="Is an adverse event more common after a vaccine or drug than chance, repeated testing and bias can explain?",
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    studies.demo, tools.init, cohorts.concepts, cohorts.cohort, studies.check, describing.describe, documents.document,
    studies.run, studies.monitor, counts.counts, studies.scan, studies.cases, status.status, tools.sql,
    sharing.report, sharing.evaluate, sharing.keys, sharing.export, sharing.network, planning.plan,
    tools.case_series, tools.simulate,
):  # fmt: skip
    app.command()(command)


@app.callback(invoke_without_command=True)
def _start(
    context: typer.Context, version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False
) -> None:
    if version:
        from .. import __version__

        print(f"cdm-surveil {__version__}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        print(context.get_help())


def _fail(message: str, code: int) -> int:
    print(redact(message), file=sys.stderr)
    log.error(redact(message))
    return code


def _warn(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {redact(str(message))}", file=sys.stderr)


def _explain(error: BaseException) -> int:
    """Say what went wrong, and return its exit code."""
    if isinstance(error, SurveilError):
        return _fail(f"Error: {error}", error.exit_code)
    if isinstance(error, KeyboardInterrupt | typer.Abort):
        return _fail("Interrupted. Nothing that was stored is lost; run the same command to go on.", 1)
    if isinstance(error, MemoryError):
        return _fail(
            "Error: there is not enough memory. Try --memory, fewer outcomes in one protocol, or a larger machine.", 1
        )
    if hasattr(error, "format_message"):
        return _fail(f"Error: {error.format_message()} See cdm-surveil COMMAND --help.", 2)
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return _fail(
            "Error: the disk is full. Free some space, in the temp folder too, and run again; nothing stored is lost.",
            1,
        )
    if os.environ.get("CDM_SURVEIL_DEBUG"):
        raise error
    return _fail(f"Error: {unexpected(error)}. Set CDM_SURVEIL_DEBUG=1 for a traceback to report.", 1)


def _command(arguments: Sequence[str]) -> int:
    try:
        code = app(list(arguments), prog_name="cdm-surveil", standalone_mode=False)
        # Typer turns Ctrl-C into this code.
        if code == 130:
            raise KeyboardInterrupt
        return int(code or 0)
    except FailedAfterNews as late:
        _explain(late.error)
        return late.exit_code
    except (Exception, KeyboardInterrupt) as error:
        return _explain(error)


def run(arguments: Sequence[str]) -> int:
    """Run one command and return its exit code. Every message passes through `redact`, and all text is escaped."""
    log.handlers[:] = [logging.NullHandler()]
    with (
        redirect_stdout(streams.escaping(sys.stdout)),
        redirect_stderr(streams.escaping(streams.unfailing(sys.stderr))),
        warnings.catch_warnings(),
    ):
        warnings.showwarning = _warn
        warnings.simplefilter("default", InputWarning)
        try:
            return _command(arguments)
        finally:
            for handler in log.handlers:
                handler.close()
            log.handlers[:] = [logging.NullHandler()]


def _print_traceback(_: object, error: BaseException, __: object) -> None:
    print(traceback_without_words(error), file=streams.escaping(sys.stderr))


def main() -> None:
    sys.excepthook = _print_traceback
    # Imports and reports make many objects and little garbage, and each full collection would walk them all.
    gc.set_threshold(100_000)
    # A scheduler stops a job with SIGTERM, which should cancel its query as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # So should a closed terminal, or a copy of patient rows would stay; but not under nohup.
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:
        signal.signal(signal.SIGHUP, signal.default_int_handler)
    # And Ctrl-Break, on Windows.
    if hasattr(signal, "SIGBREAK"):
        signal.signal(signal.SIGBREAK, signal.default_int_handler)
    streams.prepare()
    code = run(sys.argv[1:])
    # The work is done, and a signal now would only replace its exit code, which may be an alert's.
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    if not streams.drain():
        code = code or 1
    # Python would walk them all again as it shuts down, which takes most of a second.
    gc.freeze()
    sys.exit(code)
