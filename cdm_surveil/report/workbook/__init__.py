"""The report's tables as a workbook, for a secretariat to paste from.

`model` says what a sheet is, `writer` makes the file, and `destination` guards its place. The other modules make
sheets, and `sheets_of` chooses among them. They read only the view, and give no figure that the page does not.
"""

from pathlib import Path
from typing import Any

from ...results.manifest import Kind
from ...results.model import Results
from ...results.store import write_file
from .. import view_to_show
from ..view import View
from . import about, aftermath, checks, cohorts, describe, estimates, network, scan
from .destination import check_destination
from .model import Sheet


def sheets_of(view: View) -> list[Sheet[Any]]:
    """The sheets for this kind of results. One with no rows is left out, unless it is the first."""
    sheets: list[Sheet[Any]]
    if view.facts.kind == Kind.SCAN:
        sheets = [scan.findings(view), scan.clusters(view), scan.codes(view), scan.explained(view), scan.controls(view)]
    elif view.facts.kind == Kind.DESCRIBE:
        sheets = describe.sheets(view)
    elif view.is_network:
        sheets = [
            estimates.summary_sheet(view),
            *aftermath.alert_sheets(view),
            aftermath.statuses(view),
            network.sites(view),
            estimates.all_analyses(view),
            estimates.each_look(view),
            network.hierarchy(view),
            network.failed_diagnostics(view),
            checks.trust(view),
            checks.each_control(view),
        ]
    else:
        sheets = [
            estimates.summary_sheet(view),
            *aftermath.alert_sheets(view),
            aftermath.subgroups(view),
            aftermath.review(view),
            aftermath.review_history(view),
            aftermath.statuses(view),
            estimates.all_analyses(view),
            aftermath.co_exposures(view),
            estimates.each_look(view),
            checks.diagnostics(view),
            cohorts.characteristics(view),
            cohorts.score_terms(view),
            checks.trust(view),
            checks.each_control(view),
            checks.evaluation(view),
        ]
    return [sheets[0], *(sheet for sheet in sheets[1:] if sheet.rows), about.about(view)]


def write_workbook(results: Results, path: Path, *, unmasked: bool = False, withhold_small: bool = False) -> None:
    """Write the workbook, masked as the page would be."""
    # openpyxl is slow to import, and a page does not need it.
    from .writer import as_xlsx

    check_destination(path)
    view = view_to_show(results, unmasked=unmasked, withhold_small=withhold_small)
    write_file(path, as_xlsx(sheets_of(view), banner=about.banner(view)))
