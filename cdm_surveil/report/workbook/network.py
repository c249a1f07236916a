"""The sheets that only a network has."""

from ...results.records import DiagnosticResult, PooledEstimate, SiteEstimate, SiteShare
from ...results.records.estimates import POOL
from .. import wording as w
from ..members import place_of
from ..network_figures import latest_sites
from ..view import View
from .checks import diagnostic_columns, diagnostics_of_interest, meanings_of_failures
from .model import Column, Content, Sheet, interval_columns
from .series import analysis_column, both_ratios, pair_columns, series_of_interest, status_words


def sites(view: View) -> Sheet[SiteEstimate]:
    def share(row: SiteEstimate) -> str:
        held = view.rows(SiteShare, exposure=row.exposure, analysis=row.analysis, outcome=row.outcome, look=row.look)
        return w.percent(next((each.share for each in held if each.database_id == row.database_id), None))

    def corrected(row: SiteEstimate) -> str:
        return w.interval(row.own_median, row.own_low, row.own_high)

    def own_alert(row: SiteEstimate) -> str:
        if row.analysis != view.protocol.primary_for(row.outcome, row.exposure).id:
            return "Not the primary analysis"
        if row.alert is None:
            return "Unwatched or not known"
        return f"Alert{view.alert_mark(row.exposure, row.outcome)}" if row.alert else "No alert"

    rows = [row for keys in series_of_interest(view) for row in latest_sites(view, *keys)]
    columns: list[Column[SiteEstimate]] = pair_columns(view)
    columns += [
        analysis_column(view),
        Column("Site", Content.NAME, lambda row: row.database_id),
        Column("Its look", Content.DATE, lambda row: row.site_cutoff),
        Column("Status", Content.NAME, lambda row: status_words(row.status)),
        Column("Share of the pool", Content.NUMBER, share),
        Column("Events", Content.NUMBER, lambda row: w.count(row.observed)),
    ]
    columns += both_ratios(view, w.crude, corrected)
    columns.append(Column("Its own alert", Content.NAME, own_alert))
    notes = ["Each site's estimate is its own, and any correction is by its own controls."]
    return Sheet("Sites", "Each site at the latest look", columns, rows, notes)


def hierarchy(view: View) -> Sheet[PooledEstimate]:
    def overall(row: PooledEstimate) -> str:
        return w.corrected(row)

    def new_site(row: PooledEstimate) -> str:
        return w.interval(row.new_site_median, row.new_site_low, row.new_site_high)

    modelled = () if view.sealed else series_of_interest(view)
    rows = [series[-1] for keys in modelled if (series := view.pooled_series(*keys))]
    columns: list[Column[PooledEstimate]] = pair_columns(view)
    columns += [
        analysis_column(view),
        Column("Status", Content.NAME, lambda row: status_words(row.status)),
        Column("Informative sites", Content.NUMBER, lambda row: str(row.sites)),
        *interval_columns("Overall rate ratio", "Rate ratio", overall),
        Column("Heterogeneity (SD of the log)", Content.NUMBER, lambda row: w.number(row.tau_median)),
        Column("At a new site (95% interval)", Content.INTERVAL, new_site),
        Column("Probability of an increased risk", Content.NUMBER, lambda row: w.probability(row.p1)),
    ]
    notes = [
        "No alert rests on this model. It mistakes a bias that the sites share for an effect; and with few sites, its "
        "wide prior on how they differ hides a real one."
    ]
    return Sheet("How sites differ", "The hierarchical model at the latest look", columns, rows, notes)


def failed_diagnostics(view: View) -> Sheet[DiagnosticResult]:
    """A network's page names the diagnostics that fail, and gives no values."""
    rows = [row for row in diagnostics_of_interest(view) if row.status == "FAIL"]
    columns = diagnostic_columns(view)
    columns.append(
        Column("Fails at", Content.NAME, lambda row: "The pool" if row.database_id == POOL else place_of(row))
    )
    notes = meanings_of_failures(rows)
    if view.sites_without_diagnostics:
        notes.append("A site withheld its small counts and its diagnostics, so its failures are not known.")
    return Sheet("Diagnostics", "Diagnostics that fail at the latest look", columns, rows, notes)
