"""The report of a network."""

from collections.abc import Iterator

from ..results.diagnostics import DIAGNOSTICS
from ..results.records import PriorSensitivity
from . import network_figures, verdicts
from . import wording as w
from .methods import methods
from .page import Item, Panels, heading, paragraph, render_page, table
from .view import View


def _outcome_page(view: View, exposure: str, analysis: str, outcome: str) -> Iterator[Item | None]:
    keys, series = (view, exposure, analysis, outcome), view.pooled_series(exposure, analysis, outcome)
    named = {"exposure": exposure, "analysis": analysis, "outcome": outcome}
    yield heading(f"{view.results.label(outcome)}: {verdicts.network_verdict(series).label.lower()}")
    yield paragraph(f"{view.variants[analysis].describe()}.")
    yield network_figures.site_forest(*keys)
    yield network_figures.p1_path(*keys)
    yield network_figures.site_biases(*keys)
    failed = [row for row in view.checks(exposure, analysis, outcome) if row.status == "FAIL"]
    sites = (
        (
            row.database_id,
            row.site_cutoff or w.NONE,
            row.status.replace("_", " "),
            w.count(row.observed),
            w.crude(row),
            w.interval(row.effect_median, row.effect_low, row.effect_high),
            row.controls,
            w.interval(row.bias_median, row.bias_low, row.bias_high),
            ", ".join(
                DIAGNOSTICS[c.diagnostic].label if c.diagnostic in DIAGNOSTICS else str(c.diagnostic)
                for c in failed
                if c.database_id == row.database_id
            ),
        )
        for row in network_figures.latest_sites(*keys)
    )
    yield table(
        ("Site", "Its look", "Status", "Events", "Crude", "Corrected", "Controls", "Bias", "Failed diagnostics"),
        sites,
        "Sites at the latest look",
    )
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
        "Sites",
        "Overall",
        "Heterogeneity (SD)",
        "A new site",
        "Fixed effect, crude",
        "P1",
        *(f"P(RR > {rr:g})" for rr in above),
        "Status",
    )
    yield table(head, looks, "Look by look")
    priors = (
        (f"{r.mu_sd:g}", f"{r.tau_sd:g}", w.interval(r.mu_median, r.mu_low, r.mu_high), w.probability(r.p1))
        for r in view.rows(PriorSensitivity, **named)
    )
    yield table(("Prior SD of the effect", "Of heterogeneity", "Overall", "P1"), priors, "Sensitivity to the priors")


def network_report(view: View) -> str:
    panels = Panels()
    for exposure in view.exposures:
        for analysis in view.variants:
            for outcome in view.interest + view.controls:
                if view.pooled_series(exposure, analysis, outcome):
                    panels.add(
                        "outcome", (exposure, analysis, outcome), _outcome_page(view, exposure, analysis, outcome)
                    )
    return render_page("network.html", view, panels, methods=methods(view))
