"""The report of a network."""

from collections.abc import Iterator

from ..results.advice import co_exposures_in
from ..results.records import Estimate, PriorSensitivity, SiteShare
from . import network_figures, outcome_figures, verdicts
from . import wording as w
from .alert_figures import add_alerts
from .changes import latest_changes
from .members import diagnostic_label, members_of, place_of
from .methods import study_methods
from .page import Item, Panels, heading, paragraph, render_page, table
from .view import View, first_signal


def _sites_table(view: View, exposure: str, analysis: str, outcome: str) -> Item | None:
    rows = (
        (
            site.row.database_id,
            site.row.site_cutoff or w.NONE,
            site.row.status.replace("_", " "),
            w.percent(site.share),
            w.count(site.row.observed),
            w.crude(site.row),
            site.corrected,
            site.own_alert,
            site.failed,
        )
        for site in members_of(view, exposure, analysis, outcome)
    )
    head = ("Site", "Its look", "Status", "Share of the pool", "Events", "Crude", "Corrected", "Own alert")
    return table((*head, "Failed diagnostics"), rows, "Sites at the latest look")


def _failures_table(view: View, exposure: str, analysis: str, outcome: str) -> Item | None:
    """All that a sealed pool knows of its sites."""
    checks = view.checks(exposure, analysis, outcome)
    rows = ((diagnostic_label(row.diagnostic), place_of(row)) for row in checks if row.status == "FAIL")
    return table(("Diagnostic", "Fails at"), rows, "Failed diagnostics at the latest look")


def _pool_row(view: View, row: Estimate) -> tuple[object, ...]:
    """One look of the pool."""
    keys = {"exposure": row.exposure, "analysis": row.analysis, "outcome": row.outcome, "look": row.look}
    held = [share.database_id for share in view.rows(SiteShare, **keys)]
    gone = f"{row.withdrawn:.0%} of the last look's information was withdrawn." if row.withdrawn else ""
    return (
        row.look,
        row.cutoff,
        *([] if view.sealed else [", ".join(held) or w.NONE]),
        w.count(row.observed),
        w.number(row.expected),
        w.count(row.alert_threshold),
        w.crude(row),
        w.corrected(row),
        f"{row.note or row.reason or ''} {gone}".strip(),
    )


def _pool(view: View, exposure: str, analysis: str, outcome: str) -> Iterator[Item | None]:
    keys, series = (view, exposure, analysis, outcome), view.series(exposure, analysis, outcome)
    verdict = verdicts.verdict_of(*keys)
    yield heading(f"{view.results.label(outcome)}: {verdict.label.lower()}")
    yield paragraph(
        f"{view.variants_of(exposure)[analysis].describe()}. {verdict.detail[:1].upper()}{verdict.detail[1:]}"
    )
    yield from (paragraph(text.replace("`", "")) for text in verdicts.advice(view, [(exposure, analysis, outcome)]))
    if outcome in view.interest and (fitted := co_exposures_in(view.protocol, exposure, analysis)):
        yield paragraph(
            f"Each site fitted {' and '.join(each.label for each in fitted)} in the same model. The co-exposures' own "
            "estimates stay at the sites. Ask each site for them: a raised one may hold a harm of this exposure."
        )
    yield network_figures.pool_forest(*keys)
    yield outcome_figures.estimate_path(*keys)
    yield _failures_table(*keys) if view.sealed else _sites_table(*keys)
    if outcome in view.interest:
        sites = [] if view.sealed else ["Sites"]
        head = ("Look", "Cutoff", *sites, "Events", "Expected", "Alert from", "Rate ratio", "Corrected", "Note")
        yield table(head, (_pool_row(view, row) for row in series), "The pool, look by look")


def _assumptions(view: View, exposure: str, analysis: str, outcome: str) -> str:
    """What the hierarchical model assumes, what it rests on here, and how often its rule flags a control."""
    sites = view.pooled_series(exposure, analysis, outcome)[-1].sites or 0
    controls = [view.pooled_series(exposure, analysis, control) for control in view.controls]
    tested = [series for series in controls if any(row.bayes_signal is not None for row in series)]
    flagged = sum(first_signal(series, "bayes_signal") is not None for series in tested)
    return (
        f"This hierarchical model rests on {w.plural(sites, 'informative site')}. "
        + "One site cannot show how sites differ, so they are taken not to. " * (sites == 1)
        + "It assumes that the sites' effects are normal about an overall one, and that an outcome's bias at one site "
        "says nothing of its bias at another. So it mistakes a bias that the sites share for an effect; and with few "
        "sites, its wide prior on how they differ hides a real one. No alert rests on it."
        + (f" Its P1 passed the threshold for {w.share_of(flagged, len(tested))} of the controls." if tested else "")
    )


def _hierarchy(view: View, exposure: str, analysis: str, outcome: str) -> Iterator[Item | None]:
    keys, series = (view, exposure, analysis, outcome), view.pooled_series(exposure, analysis, outcome)
    named = {"exposure": exposure, "analysis": analysis, "outcome": outcome}
    yield heading("How the sites differ")
    yield paragraph(_assumptions(*keys))
    yield network_figures.site_forest(*keys)
    yield network_figures.p1_path(*keys)
    yield network_figures.site_biases(*keys)
    sites = (
        (
            row.database_id,
            w.interval(row.effect_median, row.effect_low, row.effect_high),
            w.count(row.controls),
            w.interval(row.bias_median, row.bias_low, row.bias_high),
        )
        for row in network_figures.latest_sites(*keys)
    )
    yield table(("Site", "Effect", "Controls", "Bias"), sites, "Sites in the model, at the latest look")
    above = view.facts.above or ()
    looks = (
        (
            row.cutoff,
            row.sites,
            w.interval(row.mu_median, row.mu_low, row.mu_high),
            w.number(row.tau_median),
            w.interval(row.new_site_median, row.new_site_low, row.new_site_high),
            w.interval(row.fixed_log_rr, row.fixed_low, row.fixed_high),
            w.probability(row.p1),
            *(map(w.probability, row.p_above) if row.p_above else [w.NONE] * len(above)),
            row.status.replace("_", " "),
        )
        for row in series
    )
    head = (
        "Cutoff",
        "Informative sites",
        "Overall",
        "Heterogeneity (SD)",
        "A new site",
        "Fixed effect, crude",
        "P1",
        *(f"P(RR > {rr:g})" for rr in above),
        "Status",
    )
    yield table(head, looks, "The model, look by look")
    priors = (
        (f"{r.mu_sd:g}", f"{r.tau_sd:g}", w.interval(r.mu_median, r.mu_low, r.mu_high), w.probability(r.p1))
        for r in view.rows(PriorSensitivity, **named)
    )
    yield table(("Prior SD of the effect", "Of heterogeneity", "Overall", "P1"), priors, "Sensitivity to the priors")


def network_report(view: View) -> str:
    panels = Panels()
    for exposure in view.exposures:
        for outcome in view.interest + view.controls:
            for analysis in view.variants:
                keys = exposure, analysis, outcome
                if view.any_series(*keys):
                    model = _hierarchy(view, *keys) if view.pooled_series(*keys) and not view.sealed else ()
                    panels.add("outcome", keys, [*_pool(view, *keys), *model])
            primary = view, exposure, view.protocol.primary_for(outcome, exposure).id, outcome
            draw = network_figures.pool_forest if view.results.has_alerts else network_figures.site_forest
            panels.add("sites", (exposure, outcome), [draw(*primary)])
            panels.add("forest", (exposure, outcome), [outcome_figures.forest(view, exposure, outcome)])
    alerts = add_alerts(view, panels)
    return render_page(
        "network.html", view, panels, methods=study_methods(view), changes=latest_changes(view), alerts=alerts
    )
