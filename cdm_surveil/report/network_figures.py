"""Figures of one outcome across a network."""

from . import charts
from .charts import BLUE, Estimate, Figure, axis, figure, line, numbers, rule
from .view import Rows, View


def latest_sites(view: View, exposure: str, analysis: str, outcome: str) -> Rows:
    return view.rows(
        "network_sites", exposure=exposure, analysis=analysis, outcome=outcome, look=len(view.manifest["looks"])
    )


def _posterior(row: dict[str, float | None], name: str) -> Estimate:
    return row[f"{name}_median"], row[f"{name}_low"], row[f"{name}_high"]


def site_forest(view: View, exposure: str, analysis: str, outcome: str) -> Figure | None:
    """Each site's crude and corrected estimate at the latest look, with the pool and the prediction for a new site."""
    sites = latest_sites(view, exposure, analysis, outcome)
    if not sites:
        return None
    pooled = view.series(exposure, analysis, outcome)[-1]
    crude: list[Estimate] = [(row["log_rr"], row["log_ci_low"], row["log_ci_high"]) for row in sites]
    crude += [(pooled["fixed_log_rr"], pooled["fixed_low"], pooled["fixed_high"]), (None, None, None)]
    corrected = [
        *(_posterior(row, "effect") for row in sites),
        _posterior(pooled, "mu"),
        _posterior(pooled, "new_site"),
    ]
    labels = [*(row["database_id"] for row in sites), "Overall", "A new site"]
    return charts.forest(view, "Sites and the pool", labels, {"Crude": crude, "Corrected and pooled": corrected})


def site_biases(view: View, exposure: str, analysis: str, outcome: str) -> Figure | None:
    """The predictive distribution of each site's bias at the latest look."""
    sites = [row for row in latest_sites(view, exposure, analysis, outcome) if row["bias_median"] is not None]
    biases = {"Bias": [_posterior(row, "bias") for row in sites]}
    labels = [row["database_id"] for row in sites]
    return charts.forest(view, "Each site's bias", labels, dict(biases), "Bias, as a rate ratio,") if sites else None


def p1_path(view: View, exposure: str, analysis: str, outcome: str) -> Figure | None:
    """The probability of an increased risk, look by look, against the threshold."""
    series = view.series(exposure, analysis, outcome)
    if all(row["p1"] is None for row in series):
        return None
    path = line(
        "P1", [str(row["cutoff"]) for row in series], numbers(row["p1"] for row in series), BLUE, symbol="circle"
    )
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
