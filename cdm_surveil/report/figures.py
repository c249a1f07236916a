"""The report's figures as Plotly figures, for notebooks. They show the results as given, unmasked.

Each takes the results, then ids: `llr_path(results, exposure, analysis, outcome)`.
"""

from collections.abc import Callable
from inspect import signature
from typing import Any

from ..errors import InputError
from ..results.model import Results
from . import analysis_figures, network_figures, outcome_figures
from .charts import Figure
from .view import View

__all__ = [
    "background_rates",
    "balance",
    "bias_over_time",
    "estimate_path",
    "events_by_day",
    "forest",
    "funnel",
    "likelihood",
    "llr_path",
    "overlap",
    "p1_path",
    "pool_forest",
    "signal_rates",
    "site_biases",
    "site_forest",
    "subgroups",
    "survival",
]


def _public(build: Callable[..., Figure | None]) -> Callable[..., Any]:
    def draw(results: Results, *ids: Any, **named: Any) -> Any:
        import plotly.graph_objects as go

        view = View(results)
        given = signature(build).bind(view, *ids, **named).arguments
        view.check(given["exposure"], given.get("analysis"), given.get("outcome"))
        figure = build(**given) if view.is_network == (build.__module__ == network_figures.__name__) else None
        if figure is None:
            raise InputError(f"These results have nothing to draw for {build.__name__}.")
        return go.Figure(figure)

    draw.__name__, draw.__doc__ = build.__name__, build.__doc__
    return draw


llr_path = _public(outcome_figures.llr_path)
estimate_path = _public(outcome_figures.estimate_path)
forest = _public(outcome_figures.forest)
likelihood = _public(outcome_figures.likelihood)
events_by_day = _public(outcome_figures.events_by_day)
subgroups = _public(outcome_figures.subgroups)
survival = _public(outcome_figures.survival)
background_rates = _public(outcome_figures.background_rates)
funnel = _public(analysis_figures.funnel)
bias_over_time = _public(analysis_figures.bias_over_time)
signal_rates = _public(analysis_figures.signal_rates)
balance = _public(analysis_figures.balance)
overlap = _public(analysis_figures.overlap)
pool_forest = _public(network_figures.pool_forest)
site_forest = _public(network_figures.site_forest)
site_biases = _public(network_figures.site_biases)
p1_path = _public(network_figures.p1_path)
