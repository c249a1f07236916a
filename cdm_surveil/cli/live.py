"""What a scheduled run prints and logs, at a site or in a network, and the code that it exits with."""

from __future__ import annotations

import logging
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from ..errors import InputWarning, dispensable
from . import console, streams
from .escaping import escaped

if TYPE_CHECKING:
    from ..results.model import Results
    from ..study.workflow.live import MonitorOutcome

_LOG = logging.getLogger("cdm_surveil")
_NO_REPORT = "The latest look has no report. Any that is in the folder is out of date."


def _warn_of_log(path: Path | str, error: BaseException | None) -> None:
    cause = getattr(error, "strerror", None) or error
    warnings.warn(f"Cannot write the log {path}: {cause}. The run goes on without it.", InputWarning, stacklevel=2)


class _Log(logging.FileHandler):
    """A log file whose failure is a warning."""

    def format(self, record: logging.LogRecord) -> str:
        # Only an entry starts at the margin, so no text in one can pass for another.
        return escaped(super().format(record)).replace("\n", "\n  ")

    def handleError(self, record: logging.LogRecord) -> None:
        _warn_of_log(self.baseFilename, sys.exception())

    def close(self) -> None:
        try:
            super().close()
        except OSError as error:
            _warn_of_log(self.baseFilename, error)


def log_to(path: Path | None) -> None:
    """Append what happens to this file, if one is given."""
    if path is None:
        return
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        handler = _Log(path, encoding="utf-8", errors="backslashreplace")
    except OSError as error:
        _warn_of_log(path, error)
        return
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    _LOG.addHandler(handler)
    _LOG.setLevel(logging.INFO)


def _unwatched_in_words(done: MonitorOutcome) -> str:
    from ..results.unwatched import Reason, Unwatched, count_in_words

    # Before the first look, the run's own line says that nothing has been tested.
    pairs = (done.unwatched or []) if done.results else []
    return count_in_words([Unwatched(**pair | {"reason": Reason(pair["reason"])}) for pair in pairs])


def _print_findings(done: MonitorOutcome) -> None:
    from ..report.summary import headlines
    from ..report.view import View

    if done.results is None:
        return
    if done.action != "nothing_due":
        said = {(alert["exposure"], alert["outcome"]) for alert in done.alerts}
        console.findings(done.results, done.report.parent if done.report else None, said)
        return
    if unwatched := _unwatched_in_words(done):
        print(unwatched)
    for caution in done.results.facts.lasting_cautions or ():
        print(caution)
    console.statuses(done.results)
    if len(done.results["review"]):
        view = View(done.results)
        console.reviews(view, headlines(view))
        if done.report:
            print(f"Report: {done.report}")


def _announce(done: MonitorOutcome, as_json: bool) -> None:
    """Log and print what a run did, new alerts first."""
    from ..results.model import RULES

    lines = [*(console.alert_line(alert, "New alert", done.results) for alert in done.alerts), str(done)]
    signals = [
        f"New signal: {s['outcome']} after {s['exposure']} in {s['analysis']} ({RULES[s['rule']]})."
        for s in done.new_signals
    ]
    lines += [
        f"Look again at {row['outcome']} after {row['exposure']}: it is {row['status']}, but its evidence has grown."
        for row in done.statuses or ()
        if row["grown_on"] and done.action != "nothing_due"
    ]
    for line in filter(None, [*lines, _unwatched_in_words(done), *signals]):
        _LOG.info(line)
    if done.results and not done.report:
        console.cautions([_NO_REPORT])
    if as_json:
        console.cautions(done.results.facts.cautions if done.results and done.action != "nothing_due" else [])
        fields = {key: value for key, value in vars(done).items() if key != "results"}
        console.print_json({"alerts": done.alerts} | fields | console.sites_held(done.results))
        return
    print("\n".join(lines))
    with dispensable("The findings could not be summarised."):
        _print_findings(done)
    if signals:
        print("Supporting evidence, which is more often chance than an alert is:", *signals, sep="\n")


def announce_once(results: Results, folder: Path, as_json: bool, alert_exit_code: int | None) -> None:
    """Print what a run with no ledger found. Every alert is new to it, and any one gives the exit code."""
    from ..results.advice import false_alerts_range
    from ..results.signals import signals_of

    alerts = results.alerts().to_dicts()
    if as_json:
        console.cautions(results.facts.cautions)
        expected = false_alerts_range(results)
        fields = {
            "alerts": alerts,
            "false_alerts_expected": expected[0],
            "false_alerts_range": expected,
            "unwatched": [pair.as_json() for pair in results.unwatched()],
            "cautions": results.facts.cautions,
            "statuses": [signal.as_json() for signal in signals_of(results)],
        }
        console.print_json(fields | console.sites_held(results) | {"report": console.report_in(folder)})
    else:
        console.findings(results, folder)
    if alerts and alert_exit_code:
        raise typer.Exit(alert_exit_code)


class FailedAfterNews(Exception):
    """An `error` in a run that has announced something. It is reported, but the `exit_code` is that of the news."""

    def __init__(self, error: BaseException, exit_code: int) -> None:
        self.error = error
        self.exit_code = exit_code


@dataclass
class Job:
    """A scheduled run's way to show its `progress`, and to `announce` what it did."""

    progress: Callable[[str, int, int], None]
    end_progress: Callable[[], None]
    as_json: bool
    alert_exit_code: int | None
    signal_exit_code: int | None
    exit_code: int | None = None

    def announce(self, done: MonitorOutcome) -> None:
        self.end_progress()
        with streams.delivered():
            _announce(done, self.as_json)
        if done.alerts and self.alert_exit_code:
            self.exit_code = self.alert_exit_code
        elif done.new_signals:
            self.exit_code = self.signal_exit_code


@contextmanager
def scheduled(as_json: bool, alert_exit_code: int | None, signal_exit_code: int | None = None) -> Iterator[Job]:
    """One scheduled run. Once it has announced something, it exits with the code for that, whatever else happens."""
    with ExitStack() as bars:
        job = Job(bars.enter_context(console.progress()), bars.close, as_json, alert_exit_code, signal_exit_code)
        try:
            yield job
        except (Exception, KeyboardInterrupt) as error:
            if job.exit_code:
                raise FailedAfterNews(error, job.exit_code) from error
            raise
    if job.exit_code:
        raise typer.Exit(job.exit_code)
