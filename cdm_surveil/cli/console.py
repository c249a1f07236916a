"""What the terminal shows. Results go to standard output, and progress to standard error."""

from __future__ import annotations

import json
import logging
import math
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, redirect_stderr
from pathlib import Path
from typing import TYPE_CHECKING, Any

from . import streams
from .escaping import one_line

if TYPE_CHECKING:
    from ..report.summary import Headline
    from ..report.view import View
    from ..results.model import Results

_MOST_ROWS = 20


@contextmanager
def progress() -> Iterator[Callable[[str, int, int], None]]:
    """Bars on a terminal; elsewhere, a line for each step, and one for the rows of each table that is copied."""
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

    console, steps = Console(file=streams.unescaped(sys.stderr)), {}
    open_ended = set()
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    with (
        Progress(*columns, console=console, disable=not console.is_terminal, redirect_stdout=False) as bars,
        # The bars put a stream of their own in its place.
        redirect_stderr(streams.escaping(sys.stderr)),
    ):

        def update(step: str, done: int, total: int) -> None:
            if step not in steps:
                steps[step] = bars.add_task(one_line(step), total=None)
                logging.getLogger("cdm_surveil").info(step)
                if not console.is_terminal:
                    print(f"{step}...", file=sys.stderr)
            if not total:
                open_ended.add(step)
            elif step in open_ended and not console.is_terminal:
                print(f"{step}: {done:,}.", file=sys.stderr)
            bars.update(steps[step], completed=done, total=total or None)

        yield update


def table(head: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    shown = Table(*(Column(name, overflow="fold") for name in head), box=box.SIMPLE_HEAD, pad_edge=False)
    for row in rows:
        shown.add_row(*(Text(one_line(str(cell))) for cell in row))
    Console(width=None if sys.stdout.isatty() else 160, color_system=None).print(shown)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(value: dict[str, Any]) -> None:
    """Strict JSON: an infinite number is null."""
    print(json.dumps(_plain(value), default=str))


def cautions(notes: Iterable[str]) -> None:
    for note in notes:
        print(f"Warning: {one_line(note)}", file=sys.stderr)
        logging.getLogger("cdm_surveil").warning(note)


def report_in(folder: Path) -> Path:
    from ..results.store import REPORT

    return (folder / REPORT).resolve()


def sites_held(results: Results | None) -> dict[str, Any]:
    """The `sites` of a network's latest look, for its JSON; nothing for other results."""
    return {"sites": results.manifest["looks"][-1]["sites"]} if results and results.facts.kind.pooled else {}


def alert_line(alert: dict[str, Any], word: str = "Alert", results: Results | None = None) -> str:
    """A row of these `results`' alerts as a line, with its failed diagnostics."""
    from ..report.verdicts import labels
    from ..results.lower_bounds import sites_without_diagnostics
    from ..results.records.estimates import NOT_CALIBRATED

    failed = labels(alert["failed_diagnostics"])
    word += f", {NOT_CALIBRATED}" * (alert["calibration"] == NOT_CALIBRATED)
    checks = f"Failed diagnostics: {failed}." if failed else "No diagnostic failed."
    if not failed and results and sites_without_diagnostics(results):
        checks = "No diagnostic is known to fail, but a site withheld its own."
    return f"{word}: {one_line(alert['name'])} after {alert['exposure']}, on {alert['cutoff']}. {checks}"


def reviews(view: View, lines: Iterable[Headline]) -> None:
    """What chart review makes of each outcome that has one, in its primary analysis."""
    from ..report import summary
    from ..report.review import review_words
    from ..report.wording import headline

    for line in lines:
        if words := review_words(view, line.exposure, line.last.analysis, line.outcome):
            recorded = f"As recorded, {summary.estimate_words(view)}: {headline(line.last, classical=view.classical)}."
            print(f"Review of {view.results.label(line.outcome)} after {line.exposure}: {words} {recorded}")


def statuses(results: Results) -> None:
    """Where the work stands on each alert that is open or has grown, with no notes."""
    from ..report.signals import status_words
    from ..results.signals import signals_of

    for signal in signals_of(results):
        if signal.needs_attention and signal.history:
            print(
                one_line(f"Status of {results.label(signal.outcome)} after {signal.exposure}: {status_words(signal)}")
            )


def findings(results: Results, folder: Path | None, already_said: Collection[tuple[str, str]] = ()) -> None:
    """The report's first screen in short, less alerts `already_said` (by exposure and outcome); and its path."""
    from ..report import summary, verdicts, wording
    from ..report.progress import alpha_so_far
    from ..report.view import View

    view = View(results)
    lines = summary.headlines(view)
    cautions(results.facts.cautions)
    print(f"{'Simulated data. ' * view.synthetic}{view.protocol.name}: {summary.title(view, lines)}.")
    if results.has_alerts and lines:
        for alert in results.alerts().to_dicts():
            if (alert["exposure"], alert["outcome"]) not in already_said:
                print(alert_line(alert, results=results))
        statuses(results)
        print(summary.false_alerts(view))
        if view.facts.kind.live and (alpha := alpha_so_far(view)):
            print(alpha)
    if view.unwatched:
        print(summary.unwatched(view))
    first, *more = view.protocol.primaries
    entries = ", ".join(spec.id for spec in view.protocol.primary_analyses)
    print(f"Primary analysis {entries if more else first.id}: {summary.primary_words(view)}.")
    if view.facts.looks[-1].sites:
        print(f"Sites, with data up to: {summary.members(view.facts.looks[-1])}.")
    if view.sealed:
        print(wording.SEALED)
    of_network = {"Informative sites": summary.informative_sites, "Sites' own alerts": summary.own_alerts}
    of_network = of_network if view.is_network and not view.sealed else {}
    rows = [
        (
            line.exposure,
            results.label(line.outcome),
            line.verdict.label
            + (f": {line.verdict.detail}" if line.verdict.finding is verdicts.Finding.SIGNAL else ""),
            wording.headline(line.last, classical=view.classical),
            *(cell(view, line) for cell in of_network.values()),
            verdicts.labels(line.failed) or wording.NONE,
            line.support,
        )
        for line in (lines if len(lines) <= _MOST_ROWS else summary.leading(lines))
    ]
    if rows:
        estimate = "Rate ratio, not corrected" if view.classical else "Corrected rate ratio"
        head = "Exposure", "Outcome", "Finding", estimate, *of_network, "Failed diagnostics"
        table((*head, "Other analyses that signal"), rows)
    if len(lines) > len(rows):
        print(f"{len(lines) - len(rows)} more are in the report.")
    for line in lines:
        if line.raised or summary.crossed_unwatched(line):
            print(f"{results.label(line.outcome)} after {line.exposure}: {line.verdict.detail}")
    reviews(view, lines)
    for text in summary.remedies(view, lines):
        print(text)
    for exposure in view.exposures:
        trust = summary.overall_trust(view, exposure)
        print(f"{exposure}: {trust.label}. {trust.detail}")
        if far := summary.far_controls(view, exposure):
            print(one_line(far))
    if folder:
        print(f"Report: {report_in(folder)}")


def scan_findings(results: Results, folder: Path) -> None:
    """A scan's likeliest findings, and its report's path."""
    from ..report import scan, wording
    from ..report.view import View

    view = View(results)
    leads = [finding.lead for section in scan.sections(view) for finding in section.findings]
    cautions(results.facts.cautions)
    print(f"{'Simulated data. ' * view.synthetic}{view.protocol.name}: {wording.plural(len(leads), 'finding')}.")
    rows = [
        (
            row.exposure,
            f"{scan.name_of(row)} ({row.concept_id})",
            f"{row.first_day} to {row.last_day}",
            f"{row.observed:,} / {wording.number(row.expected, 1)}",
            f"{row.p:.3g}",
            "not calibrated" if row.calibrated_p is None else f"{row.calibrated_p:.3g}",
        )
        for row in leads[:_MOST_ROWS]
    ]
    if rows:
        table(("Exposure", "Concept", "Days", "Events / expected", "p", "Calibrated p"), rows)
        print("A cluster is a hypothesis. Test it on other data; repeating a scan is not a sequential test.")
    print(f"Report: {report_in(folder)}")
