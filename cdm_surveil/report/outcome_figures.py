"""Figures of one outcome. Each is None where there is nothing to draw."""

import math
from collections.abc import Sequence
from operator import attrgetter
from typing import Any

import numpy as np

from ..cohorts.windows import days_after_end
from ..results.hiding.ties import HIDDEN
from ..results.records import (
    BackgroundRate,
    Estimate,
    EventsByDay,
    ReviewedEstimate,
    SubgroupEstimate,
    SurvivalPoint,
    TemporalCluster,
)
from ..stats import correct_bias
from . import charts, wording
from .aftermath import shown_subgroups
from .charts import (
    BLACK,
    BLUE,
    GREY,
    ORANGE,
    RED,
    Figure,
    Interval,
    axis,
    band,
    figure,
    line,
    numbers,
    ratio_axis,
    ratios,
    rule,
)
from .view import View, first_signal


def llr_path(view: View, exposure: str, analysis: str, outcome: str) -> Figure | None:
    """The log likelihood ratio against its boundaries, look by look."""
    series = view.series(exposure, analysis, outcome)
    if all(row.llr is None for row in series):
        return None
    dates = [str(row.cutoff) for row in series]
    traces = [
        line(name, dates, numbers(getattr(row, column) for row in series), *style)
        for name, column, *style in (
            ("Evidence (LLR)", "llr", BLACK, "solid", "circle"),
            ("Calibrated boundary", "calibrated_critical_value", BLUE, "dash", "square-open"),
            ("Uncalibrated boundary", "critical_value", ORANGE, "dot", "diamond-open"),
        )
    ]
    alert = f"Alert{view.alert_mark(exposure, outcome)}"
    for name, column, symbol in (("First signal", "calibrated_signal", "triangle-up-open"), (alert, "alert", "star")):
        if first := first_signal(series, column):
            marker = {"mode": "markers", "marker": {"symbol": symbol, "size": 16, "color": RED}}
            traces.append(line(name, [str(first.cutoff)], numbers([first.llr]), RED) | marker)
    y = axis("Log likelihood ratio", rangemode="tozero")
    # The first looks know little of the bias, and their huge boundaries would flatten the rest.
    boundaries = [value for value in numbers(row.calibrated_critical_value for row in series) if value is not None]
    top = max([*(row.llr or 0 for row in series), *boundaries[len(boundaries) // 2 :], 5])
    if max(boundaries, default=0) > 3 * top:
        y |= {"range": [0, 1.5 * top]}
    return figure(view, "Evidence against the boundaries", traces, axis("", type="date"), y)


def estimate_path(view: View, exposure: str, analysis: str, outcome: str) -> Figure | None:
    """The rate ratio before and after bias correction, look by look."""
    series = view.series(exposure, analysis, outcome)
    if all(row.log_rr is None for row in series):
        return None
    dates, traces, shown = [str(row.cutoff) for row in series], [], []
    for name, columns, colour, dash, symbol in (
        ("Before correction", ("log_rr", "log_ci_low", "log_ci_high"), GREY, "dash", "circle-open"),
        ("Corrected for bias", ("posterior_median", "posterior_low", "posterior_high"), BLUE, "solid", "square"),
    ):
        middle, low, high = ([getattr(row, column) for row in series] for column in columns)
        traces += band(name, dates, ratios(low, ends=True), ratios(high, ends=True), colour)
        traces.append(line(name, dates, ratios(middle), colour, dash, symbol))
        shown += [*middle, low[-1], high[-1]]
    y = ratio_axis("Rate ratio with 95% interval", shown)
    title = "The estimate over time" + charts.NO_UPPER_LIMIT * series[-1].is_lower_bound
    return figure(view, title, traces, axis("", type="date"), y, shapes=[rule("y", 1)])


def forest(view: View, exposure: str, outcome: str) -> Figure | None:
    """The latest estimate of every analysis."""
    rows = [series[-1] for analysis in view.variants if (series := view.series(exposure, analysis, outcome))]
    if all(row.log_rr is None for row in rows):
        return None
    labels: list[str] = []
    shown: list[Estimate | ReviewedEstimate] = []
    for row in rows:
        reviewed = view.rows(ReviewedEstimate, exposure=exposure, analysis=row.analysis, outcome=outcome)
        # With no basis, a review only repeats the recorded estimate, and would seem to uphold it.
        reviewed = [each for each in reviewed if each.basis != "none"]
        labels += [view.analysis_names[row.analysis], *["The same, after chart review"] * len(reviewed)]
        shown += [row, *reviewed]
    title = "Every analysis at the latest look" + charts.NO_UPPER_LIMIT * any(row.is_lower_bound for row in rows)
    return charts.forest(view, title, labels, _two_estimates(shown))


def likelihood(view: View, exposure: str, analysis: str, outcome: str) -> Figure | None:
    """The latest likelihood profile and bias-corrected posterior, each scaled to a top of 1."""
    row, profile = view.series(exposure, analysis, outcome)[-1], view.latest_profiles(exposure, analysis).get(outcome)
    if profile is None or row.status != "ok":
        return None
    ends = [getattr(row, name) for name in ("log_ci_low", "log_ci_high", "posterior_low", "posterior_high")]
    finite = [0.0, *(end for end in ends if end is not None and math.isfinite(end))]
    reach = 0.3 * (max(finite) - min(finite)) + (0.1 if math.isfinite(profile.mle) else 1.5)
    points = np.linspace(min(finite) - reach, max(finite) + reach, 90)
    traces = [line("Likelihood", ratios(points), numbers(np.exp(profile.log_likelihood(points))), GREY, "dash")]
    if row.p1 is not None and not row.is_control:
        density = correct_bias(profile, view.latest_bias(exposure, analysis), view.protocol.testing.prior_sd).density(
            points
        )
        traces.append(
            line("Posterior, corrected for bias", ratios(points), numbers(density / max(density.max(), 1e-300)), BLUE)
        )
    x = ratio_axis("Rate ratio", points.tolist())
    return figure(view, "Which rate ratios fit the data", traces, x, axis("Relative support"), shapes=[rule("x", 1)])


def _bars(rows: list[EventsByDay]) -> dict[str, Any]:
    return {
        "type": "bar",
        "name": "Events",
        "x": [(row.first_day + row.last_day) / 2 for row in rows],
        "y": [row.events for row in rows],
        "width": [0.9 * (row.last_day - row.first_day + 1) for row in rows],
        "hovertext": [f"Days {row.first_day} to {row.last_day}: {wording.count(row.events)}" for row in rows],
        "hoverinfo": "text",
        "marker": {"color": BLUE},
    }


def _marks(name: str, rows: list[EventsByDay]) -> dict[str, Any]:
    """A masked count has no height to draw."""
    middles = [(row.first_day + row.last_day) / 2 for row in rows]
    return line(name, middles, [0] * len(rows), GREY, symbol="diamond-open") | {"mode": "markers"}


def _hatching(rows: list[EventsByDay], top: int) -> dict[str, Any]:
    """A hidden count may be the largest, so a gap would mislead. Its days are hatched to the top of the chart."""
    return _bars(rows) | {
        "name": "Hidden: any height",
        "y": [1.05 * top] * len(rows),
        "marker": {"color": "rgba(0,0,0,0)", "pattern": {"shape": "/", "fgcolor": GREY, "size": 6, "solidity": 0.15}},
    }


def events_by_day(view: View, exposure: str, analysis: str, outcome: str) -> Figure | None:
    """Events by time since the dose, with the analysis's risk window shaded."""
    rows = view.rows(EventsByDay, exposure=exposure, outcome=outcome)
    if not any(row.events for row in rows):
        return None
    traces = [_bars([row for row in rows if row.events >= 0])]
    if masked := [row for row in rows if row.events < HIDDEN]:
        traces.append(_marks(f"From 1 to {view.protocol.min_cell_count - 1}, masked", masked))
    if hidden := [row for row in rows if row.events == HIDDEN]:
        traces.append(_hatching(hidden, max(view.protocol.min_cell_count, *(row.events for row in rows))))
    first, last = view.variants[analysis].risk
    shading = "the risk window is shaded"
    if days_after_end((first, last)) is not None:
        last, shading = rows[-1].last_day, "each person's risk window ends within the shade"
    shade = {"type": "rect", "x0": first - 0.5, "x1": last + 0.5, "y0": 0, "y1": 1, "yref": "paper", "layer": "below"}
    shade |= {"fillcolor": ORANGE, "opacity": 0.2, "line": {"width": 0}}
    weekly = rows[0].last_day > rows[0].first_day
    y = axis("Events a week, day 0 apart" if weekly else "Events a day")
    if not any(row.events > 0 for row in rows):
        # No bar has a height, so a scale would only be misread.
        y |= {"range": [-1, view.protocol.min_cell_count], "showticklabels": not hidden}
    x = axis(f"Days since the dose; {shading}")
    shapes = [shade]
    for cluster in view.rows(TemporalCluster, exposure=exposure, outcome=outcome):
        if cluster.first_day is not None and cluster.last_day is not None:
            name = f"Likeliest cluster, days {cluster.first_day} to {cluster.last_day} (p {cluster.p:.3f})"
            ends = {"x0": cluster.first_day - 0.5, "x1": cluster.last_day + 0.5, "y0": 0, "y1": 1, "yref": "paper"}
            outline = {"color": RED, "width": 1.5, "dash": "dash"}
            shapes.append({"type": "rect", "line": outline, "name": name, "showlegend": True, **ends})
    return figure(view, "When the events happened", traces, x, y, shapes=shapes, barmode="overlay")


def _two_estimates(rows: Sequence[SubgroupEstimate | ReviewedEstimate | Estimate]) -> dict[str, Sequence[Interval]]:
    return {
        "Before correction": [(row.log_rr, row.log_ci_low, row.log_ci_high) for row in rows],
        "Corrected for bias": [(row.posterior_median, row.posterior_low, row.posterior_high) for row in rows],
    }


def subgroups(view: View, exposure: str, analysis: str, outcome: str) -> Figure | None:
    """The primary analysis by age, sex and dose, with each one's events on risk days. It is exploratory."""
    rows = shown_subgroups(view, exposure=exposure, analysis=analysis, outcome=outcome)
    if not rows:
        return None
    whole = view.series(exposure, analysis, outcome)[-1]
    labels = [f"{row.level} ({wording.count(row.observed)})" for row in rows]
    for place, row in enumerate(rows):
        if view.controls and row.status == "ok" and not row.controls:
            labels[place] += ", uncorrected"
    labels.insert(0, f"All ({wording.count(whole.observed)})")
    return charts.forest(view, "Exploratory: by age, sex and dose", labels, _two_estimates([whole, *rows]))


def survival(view: View, exposure: str, analysis: str, outcome: str) -> Figure | None:
    """The Kaplan-Meier curves of a Cox analysis, with their confidence bands."""
    rows = [
        row
        for row in view.rows(SurvivalPoint, exposure=exposure, analysis=analysis, outcome=outcome)
        if row.risk is not None
    ]
    if not any(row.events for row in rows):
        return None
    traces = []
    for arm, colour, dash in (("exposed", BLUE, "solid"), ("comparator", ORANGE, "dash")):
        part = [row for row in rows if row.arm == arm]
        days = [row.day for row in part]
        risk, low, high = (
            numbers(value and 1e5 * value for value in map(attrgetter(column), part))
            for column in ("risk", "risk_low", "risk_high")
        )
        traces += [*band(arm.title(), days, low, high, colour), line(arm.title(), days, risk, colour, dash)]
    for trace in traces:
        trace["line"]["shape"] = "hv"
    return figure(
        view,
        "Kaplan-Meier curves",
        traces,
        axis("Days since entry; masking leaves out steps of a few events"),
        axis("Cumulative risk per 100,000, with 95% band", rangemode="tozero"),
    )


def background_rates(view: View, exposure: str, analysis: str, outcome: str) -> Figure | None:
    """A historical comparator's background by age and sex. Rates from masked counts are left out."""
    rows = view.rows(BackgroundRate, exposure=exposure, analysis=analysis, outcome=outcome)
    if not any(row.rate for row in rows):
        return None
    traces = [
        line(sex.title(), [row.age_band for row in part], numbers(row.rate for row in part), colour, dash, symbol)
        for sex, (colour, symbol, dash) in zip(("female", "male", "unknown"), charts.STYLES, strict=False)
        if (part := [row for row in rows if row.sex == sex])
    ]
    y = axis("Events per 100,000 person-years", rangemode="tozero")
    return figure(view, "Background rates", traces, axis("First age of each band; gaps are masked counts"), y)
