"""The command that starts from a table of counts."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..errors import InputError
from . import console, live
from .options import AlertExitCode, Amend, Json, LogFile, Out

_FILE_HELP = (
    "A CSV, TSV or xlsx table of cumulative counts: exposure, outcome, date, observed, and expected or both "
    "comparison_events and z."
)


def counts(
    file: Annotated[Path, Argument(metavar="FILE", help=_FILE_HELP)],
    out: Out,
    settings: Annotated[
        Path | None, Option(metavar="FILE.yaml", help="A protocol's `testing` and `period` blocks.")
    ] = None,
    monitor: Annotated[bool, Option("--monitor", help="Take one live look, if the table has a new date.")] = False,
    as_json: Json = False,
    amend: Amend = None,
    accept_refresh: Annotated[
        str | None, Option(metavar="REASON", help="Use the counts although they do not look cumulative.")
    ] = None,
    alert_exit_code: AlertExitCode = None,
    log_file: LogFile = None,
) -> None:
    """Test a table of cumulative counts for alerts, with no database."""
    live.log_to(log_file)
    from ..api import run_counts
    from ..protocol.counts import read_count_settings
    from ..report import render
    from ..results.manifest import Kind
    from ..study.workflow.live import delivering_despite_failure

    if monitor:
        with (
            live.scheduled(as_json, alert_exit_code) as job,
            # A mistake in the settings must not hold up an alert that the ledger owes.
            delivering_despite_failure(out, Kind.MONITOR, render, job.announce) as deliver,
        ):
            run_counts(
                file, out, **read_count_settings(settings), monitor=True, amend=amend, accept_refresh=accept_refresh,
                progress=job.progress, deliver=deliver,
            )  # fmt: skip
        return
    if amend is not None:
        raise InputError("--amend records a change in a live study's ledger. Add --monitor, or leave it out.")
    with console.progress() as progress:
        results = run_counts(
            file, out, **read_count_settings(settings), accept_refresh=accept_refresh, progress=progress
        )
    live.announce_once(results, out, as_json, alert_exit_code)
