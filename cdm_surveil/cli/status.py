"""The command that follows an alert until it is closed."""

from typing import Annotated

from typer import Option

from ..errors import InputError
from . import console
from .escaping import one_line
from .options import Folder, Json

_Id = Annotated[str | None, Option(metavar="ID", help="Of the alert.")]


def status(
    folder: Folder,
    exposure: _Id = None,
    outcome: _Id = None,
    to: Annotated[
        str | None, Option("--set", metavar="STATUS", help="under_review, validated, confirmed, refuted or closed.")
    ] = None,
    by: Annotated[str | None, Option(metavar="NAME", help="Who decided.")] = None,
    note: Annotated[str | None, Option(metavar="TEXT", help="Why. The report shows it, and no export does.")] = None,
    as_json: Json = False,
) -> None:
    """Record an alert's status; or with no --set, show the record."""
    from ..report import render
    from ..report.signals import status_words
    from ..results.journal import load_results
    from ..results.signals import signals_of
    from ..study.status import set_status

    given = {"--exposure": exposure, "--outcome": outcome, "--set": to, "--by": by, "--note": note}
    if (to, by, note) == (None, None, None):
        results = load_results(folder)
    elif exposure is None or outcome is None or to is None or by is None or note is None:
        lacking = ", ".join(name for name, value in given.items() if value is None)
        raise InputError(f"A status needs {lacking} too. Nothing was recorded.")
    else:
        results = set_status(folder, exposure, outcome, to, by, note, render)
    signals = [
        signal
        for signal in signals_of(results)
        if exposure in (None, signal.exposure) and outcome in (None, signal.outcome)
    ]
    if as_json:
        rows = [signal.as_json() | {"history": [row._asdict() for row in signal.history]} for signal in signals]
        console.print_json({"statuses": rows})
        return
    if not signals:
        print("These results show no alert" + " with those ids" * bool(exposure or outcome) + ".")
    for signal in signals:
        print(one_line(f"{results.label(signal.outcome)} after {signal.exposure}: {status_words(signal)}"))
        if signal.history:
            history = ((row.recorded, row.look, row.status, row.by, row.note) for row in signal.history)
            console.table(("Recorded", "Look", "Status", "By", "Note"), history)
    if to:
        print(f"Report: {console.report_in(folder)}")
