"""What a network knows of its sites' parts in one estimate."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..results.diagnostics import DIAGNOSTICS
from ..results.records import DiagnosticResult, Estimate, SiteEstimate, SiteShare
from ..results.records.estimates import POOL, SOME_SITES
from . import wording as w
from .network_figures import latest_sites
from .view import View

_ALERTS = {True: "alert", False: "no alert", None: w.NONE}


class Member(NamedTuple):
    """One site at the latest look: its `share` of the pool's information, and in words its own results.

    Its `estimate` is the one that goes with an alert, or why it has none.
    """

    row: SiteEstimate
    share: float | None
    estimate: str
    corrected: str
    own_alert: str
    failed: str


def diagnostic_label(diagnostic: str) -> str:
    # A site may have a later version, with more diagnostics.
    return DIAGNOSTICS[diagnostic].label if diagnostic in DIAGNOSTICS else diagnostic


def _corrected(row: SiteEstimate) -> str:
    return w.interval(row.own_median, row.own_low, row.own_high)


def _estimate(view: View, row: SiteEstimate) -> str:
    if row.status != "ok":
        return row.status.replace("_", " ")
    if view.classical:
        return w.crude(row)
    return f"{w.crude(row)}, uncorrected" if row.own_median is None else _corrected(row)


def members_of(view: View, exposure: str, analysis: str, outcome: str) -> list[Member]:
    """The sites, in order of their ids."""
    failures = [check for check in view.checks(exposure, analysis, outcome) if check.status == "FAIL"]
    held = view.rows(SiteShare, exposure=exposure, analysis=analysis, outcome=outcome, look=len(view.facts.looks))
    shares = {row.database_id: row.share for row in held}

    def failed(site: str) -> str:
        if site in view.sites_without_diagnostics:
            return "withheld"
        return ", ".join(diagnostic_label(check.diagnostic) for check in failures if check.database_id == site)

    return [
        Member(
            row=row,
            share=shares.get(row.database_id),
            estimate=_estimate(view, row),
            corrected=_corrected(row),
            own_alert=_ALERTS[row.alert] + view.alert_mark(exposure, outcome) * bool(row.alert),
            failed=failed(row.database_id),
        )
        for row in latest_sites(view, exposure, analysis, outcome)
    ]


def membership_notes(view: View, raised: Estimate, sites: Sequence[Member]) -> Iterator[str]:
    """What the table of the `sites` at the latest look does not say of those behind the alert that was `raised`."""
    looks = view.facts.looks
    then = {site.id for look in looks if look.look == raised.look for site in look.sites or ()}
    if left := sorted(then - {site.id for site in looks[-1].sites or ()}):
        yield f"The alert was raised with the data of {', '.join(left)}, which the pool no longer has."
    unexpected = [site.row.database_id for site in sites if site.row.status == "not_estimable" and site.row.observed]
    if unexpected and view.variants[raised.analysis].spec.poisson:
        yield (
            f"At {', '.join(unexpected)} the history has no such event. The events there count, with none expected, "
            "and may be the reason for the alert."
        )


def place_of(check: DiagnosticResult) -> str:
    """Where a network's diagnostic was made."""
    if check.database_id == SOME_SITES:
        return w.plural(round(check.value), "site") if check.value else "some sites"
    return "the pool" if check.database_id == POOL else check.database_id
