"""The figures on an alert's page, at a site or in a network."""

from collections.abc import Callable, Iterator, Sequence

from . import network_figures, outcome_figures
from .aftermath import AlertPage, alert_pages
from .charts import Figure
from .page import Panels
from .view import View

_FEW_TICKS = [0.1, 0.3, 1, 3, 10, 100]
# The rows of more would overlap in so low a figure.
_MOST_SITES_DRAWN = 6


def _drawings(view: View, page: AlertPage) -> Sequence[Callable[[View, str, str, str], Figure | None]]:
    if 0 < len(page.sites) + page.more_sites <= _MOST_SITES_DRAWN:
        return outcome_figures.estimate_path, network_figures.pool_forest
    if view.from_counts or view.is_network:
        return outcome_figures.llr_path, outcome_figures.estimate_path
    return outcome_figures.events_by_day, outcome_figures.subgroups


def _figures(view: View, page: AlertPage) -> Iterator[Figure]:
    """An alert's two figures, small enough to share a printed page with the rest."""
    for draw in _drawings(view, page):
        if figure := draw(view, page.exposure, page.analysis, page.outcome):
            layout = figure["layout"]
            layout |= {
                # A network's page also has a table of its sites.
                "height": 260 if page.sites else 300,
                "font": layout["font"] | {"size": 10},
                "title": layout["title"] | {"font": {"size": 11}},
            }
            for axis in (layout["xaxis"], layout["yaxis"]):
                axis |= {"title": axis.get("title", {}) | {"font": {"size": 10}}, "tickangle": 0}
            if layout["xaxis"].get("type") == "log":
                layout["xaxis"] |= {"tickvals": _FEW_TICKS, "ticktext": [f"{tick:g}" for tick in _FEW_TICKS]}
            yield figure


def add_alerts(view: View, panels: Panels) -> list[AlertPage]:
    """Add each alert's figures to the panels, and return its page."""
    pages = list(alert_pages(view))
    for number, page in enumerate(pages, 1):
        panels.add(f"alert {number}", (), _figures(view, page))
    return pages
