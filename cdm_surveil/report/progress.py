"""How far a surveillance has come, in words: its next look, and its alpha."""

from datetime import timedelta

from ..results.progress import alpha_used, next_cutoff
from .view import View


def next_look(view: View) -> str:
    """When a live study looks next, or that it has ended."""
    protocol, facts = view.protocol, view.facts
    # Earlier releases did not store it.
    cutoff = facts.next_cutoff or (next_cutoff(protocol, facts.looks[-1]) if facts.status != "ended" else None)
    if cutoff is None and facts.status == "ended":
        return "Surveillance has ended: this was the last look."
    end = protocol.period.end
    goes_on = f"Surveillance continues until {end}." if end else "Surveillance continues, with no last date."
    if end and cutoff and cutoff > end:
        goes_on = "Surveillance continues, under an amendment."
    if cutoff is None:
        return f"{goes_on} The next look needs a later date's counts."
    if view.is_network:
        return f"{goes_on} The next look comes when a site sends new data; the next cutoff is {cutoff}."
    lagged = f", once the data reach {cutoff + timedelta(protocol.lag_days)}" * bool(protocol.lag_days)
    return f"{goes_on} The next look is on the data up to {cutoff}{lagged}."


def _span(values: list[float]) -> str:
    low, high = f"{min(values):.3g}", f"{max(values):.3g}"
    return low if low == high else f"from {low} to {high}"


def alpha_so_far(view: View) -> str | None:
    """The alpha that the alerts' tests have spent and have left; None where no test is shown."""
    used = alpha_used(view.results)
    spent = [row.alpha_spent for row in used if row.alpha_spent is not None]
    left = [row.alpha_left for row in used if row.alpha_left is not None]
    if not spent:
        return None
    unshown = f" That leaves out {len(used) - len(spent):,} whose alpha is not shown." * (len(spent) < len(used))
    return f"Alpha spent so far, for each exposure and outcome: {_span(spent)}. Alpha left: {_span(left)}.{unshown}"
