"""What the latest live look changed, at a site or in a network."""

from collections import Counter
from typing import NamedTuple

from ..results.manifest import Amendment, Json
from ..results.records import Estimate, Revision
from .progress import alpha_so_far, next_look
from .review import InShort, history
from .view import View


class Changes(NamedTuple):
    """What the latest live look changed, and what comes next. `notes` counts the tests that have each note."""

    alerts: list[Json]
    signals: list[Json]
    notes: Counter[str]
    revised: list[Revision]
    revised_controls: int
    amendments: list[Amendment]
    next_look: str
    alpha: str | None
    reviews: list[InShort]

    def is_new_alert(self, exposure: str, outcome: str) -> bool:
        return any((alert["exposure"], alert["outcome"]) == (exposure, outcome) for alert in self.alerts)


def latest_changes(view: View) -> Changes | None:
    """The changes; None for results in hindsight."""
    if not view.facts.kind.live:
        return None
    look, revisions = len(view.facts.looks), view.rows(Revision)
    amendments = [amendment for amendment in view.facts.amendments or () if amendment.after_look >= look - 1]
    unblinded = any(change.startswith("diagnostics.blind") for a in amendments for change in a.changes)
    return Changes(
        [alert for alert in view.results.alerts().to_dicts() if alert["look"] == look or unblinded],
        view.results.new_signals(look - 1),
        Counter(row.note for row in view.rows(Estimate, look=look, is_control=False) if row.note),
        [row for row in revisions if row.outcome in view.interest],
        len({row.outcome for row in revisions} - set(view.interest)),
        amendments,
        next_look(view),
        alpha_so_far(view),
        history(view),
    )
