"""Figures of one outcome across a network."""

import math

from ..results.records import SiteEstimate
from . import charts
from .charts import BLUE, Figure, Interval, axis, figure, line, numbers, rule
from .view import View


def latest_sites(view: View, exposure: str, analysis: str, outcome: str) -> list[SiteEstimate]:
    return view.rows(SiteEstimate, exposure=exposure, analysis=analysis, outcome=outcome, look=len(view.facts.looks))


def pool_forest(view: View, exposure: str, analysis: str, outcome: str) -> Figure | None:
    """Each site's own estimate at the latest look, before and after its own bias correction, with the pool's."""
    sites, series = latest_sites(view, exposure, analysis, outcome), view.series(exposure, analysis, outcome)
    if not sites or not series or series[-1].status != "ok":
        return None
    pool = series[-1]
    crude: list[Interval] = [(row.log_rr, row.log_ci_low, row.log_ci_high) for row in sites]
    corrected: list[Interval] = [(row.own_median, row.own_low, row.own_high) for row in sites]
    sets = {
        "Before correction": [*crude, (pool.log_rr, pool.log_ci_low, pool.log_ci_high)],
        "Corrected for bias": [*corrected, (pool.posterior_median, pool.posterior_low, pool.posterior_high)],
    }
    alert = f" (alert{view.alert_mark(exposure, outcome)})"
    labels = [row.database_id + alert * bool(row.alert) for row in sites]
    title = f"{charts.text(view.results.label(outcome))}: each site, and the pool"
    labels.append("Pool" + alert * bool(pool.alert) + charts.NO_UPPER_LIMIT * pool.is_lower_bound)
    plot = charts.forest(view, title, labels, dict(sets))
    # It must fit on the report's first screen.
    plot["layout"]["height"] = 180 + 30 * len(sites)
    return plot


def site_forest(view: View, exposure: str, analysis: str, outcome: str) -> Figure | None:
    """The hierarchical model at the latest look: each site's crude and corrected estimate, overall, and a new site."""
    sites = latest_sites(view, exposure, analysis, outcome)
    if not sites:
        return None
    pooled = view.pooled_series(exposure, analysis, outcome)[-1]
    crude: list[Interval] = [(row.log_rr, row.log_ci_low, row.log_ci_high) for row in sites]
    crude += [(pooled.fixed_log_rr, pooled.fixed_low, pooled.fixed_high), (None, None, None)]
    corrected = [
        *((row.effect_median, row.effect_low, row.effect_high) for row in sites),
        (pooled.mu_median, pooled.mu_low, pooled.mu_high),
        (pooled.new_site_median, pooled.new_site_low, pooled.new_site_high),
    ]
    labels = [*(row.database_id for row in sites), "Overall", "A new site"]
    title = "The hierarchical model" + charts.NO_UPPER_LIMIT * (pooled.mu_high == math.inf)
    return charts.forest(view, title, labels, {"Crude": crude, "In the model": corrected})


def site_biases(view: View, exposure: str, analysis: str, outcome: str) -> Figure | None:
    """The predictive distribution of each site's bias at the latest look."""
    sites = [row for row in latest_sites(view, exposure, analysis, outcome) if row.bias_median is not None]
    biases = {"Bias": [(row.bias_median, row.bias_low, row.bias_high) for row in sites]}
    labels = [row.database_id for row in sites]
    return charts.forest(view, "Each site's bias", labels, dict(biases), "Bias, as a rate ratio,") if sites else None


def p1_path(view: View, exposure: str, analysis: str, outcome: str) -> Figure | None:
    """The probability of an increased risk, look by look, against the threshold."""
    series = view.pooled_series(exposure, analysis, outcome)
    if all(row.p1 is None for row in series):
        return None
    path = line("P1", [str(row.cutoff) for row in series], numbers(row.p1 for row in series), BLUE, symbol="circle")
    x, y = axis("", type="date"), axis("P1; the dotted line is the threshold", range=[0, 1.03])
    return figure(
        view,
        "Probability of an increased risk",
        [path],
        x,
        y,
        shapes=[rule("y", view.protocol.testing.threshold)],
        showlegend=False,
    )
