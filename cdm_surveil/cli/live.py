"""What a scheduled run prints and logs, at a site or in a network."""

from __future__ import annotations

import logging
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import InputError
from . import console

if TYPE_CHECKING:
    from ..study.workflow.live import MonitorOutcome

_LOG = logging.getLogger("cdm_surveil")


def log_to(path: Path | None) -> None:
    """Append what happens to this file, if one is given."""
    if path is None:
        return
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        handler = logging.FileHandler(path, encoding="utf-8")
    except OSError as error:
        raise InputError(f"Cannot write the log {path}: {error.strerror}. Choose another file.") from error
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    _LOG.addHandler(handler)
    _LOG.setLevel(logging.INFO)


def announce(done: MonitorOutcome, out: Path, as_json: bool) -> None:
    """Print what a run did, new alerts first."""
    from ..report.summary import headlines
    from ..report.view import View
    from ..results.model import RULES

    report = console.report_in(out) if done.results else None
    lines = [*(console.alert_line(alert, "New alert") for alert in done.alerts), str(done)]
    signals = [
        f"New signal: {s['outcome']} after {s['exposure']} in {s['analysis']} ({RULES[s['rule']]})."
        for s in done.new_signals
    ]
    for line in lines + signals:
        _LOG.info(line)
    if as_json:
        console.cautions(done.results.facts.cautions if done.results and done.action != "nothing_due" else [])
        fields = {key: value for key, value in vars(done).items() if key != "results"}
        console.print_json({"alerts": done.alerts} | fields | console.sites_held(done.results) | {"report": report})
    else:
        print("\n".join(lines))
        if done.results and done.action != "nothing_due":
            console.findings(done.results, out, {(alert["exposure"], alert["outcome"]) for alert in done.alerts})
        elif done.results and len(done.results["review"]):
            view = View(done.results)
            console.reviews(view, headlines(view))
            print(f"Report: {report}")
        if signals:
            print("Supporting evidence, which is more often chance than an alert is:", *signals, sep="\n")
