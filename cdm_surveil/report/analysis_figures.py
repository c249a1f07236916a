"""Figures of one analysis: its controls, its evaluation and its comparability."""

import math

import numpy as np

from ..results.records import Balance, Estimate, Overlap, SignalRate
from . import wording
from .charts import (
    BLUE,
    GREY,
    ORANGE,
    RED,
    STYLES,
    Figure,
    axis,
    band,
    figure,
    line,
    numbers,
    ratio_axis,
    ratios,
    rule,
    text,
)
from .view import View

_Z = 1.959964
_ALERT_STYLE = RED, "star", "solid"


def _standard_error(row: Estimate) -> float:
    """The standard error that an estimate's interval implies; infinite where it has none."""
    if row.log_ci_low is None or row.log_ci_high is None:
        return math.inf
    return (row.log_ci_high - row.log_ci_low) / (2 * _Z)


def funnel(view: View, exposure: str, analysis: str) -> Figure | None:
    """The controls' latest estimates against their standard errors, with the region that the fitted null expects."""
    rows = [
        series[-1] for outcome in view.interest + view.controls if (series := view.series(exposure, analysis, outcome))
    ]
    drawn = [row for row in rows if math.isfinite(_standard_error(row))]
    if not any(row.is_control for row in drawn):
        return None

    top = min(max(map(_standard_error, drawn)) * 1.08, 2.0)
    se = np.concatenate([np.linspace(top, 0, 25), np.linspace(0, top, 25)])
    side = np.repeat([-_Z, _Z], 25)
    traces = [line("95% with no bias", ratios(side * se), numbers(se), GREY, "dash")]
    null = view.nulls(exposure, analysis)[-1]
    if null.null_mean is not None and null.null_sd is not None:
        region = line(
            "95% under the fitted null",
            ratios(null.null_mean + side * np.hypot(se, null.null_sd)),
            numbers(se),
            ORANGE,
        )
        traces.append(region | {"fill": "toself", "fillcolor": "rgba(230,159,0,0.15)", "hoverinfo": "skip"})
    for name, control, colour, symbol, size in (
        ("Negative controls", True, BLUE, "circle", 7),
        ("Outcomes of interest", False, RED, "diamond", 12),
    ):
        if shown := [row for row in drawn if row.is_control == control]:
            points = line(name, ratios(row.log_rr for row in shown), numbers(map(_standard_error, shown)), colour)
            labels = [text(f"{view.results.label(row.outcome)}: {wording.crude(row)}") for row in shown]
            marker = {"symbol": symbol, "size": size, "color": colour, "opacity": 0.75}
            traces.append(points | {"mode": "markers", "marker": marker, "hovertext": labels, "hoverinfo": "text"})
    x = ratio_axis("Rate ratio before correction", (row.log_rr for row in drawn))
    return figure(
        view,
        "The negative controls",
        traces,
        x,
        axis("Standard error", range=[0, top]),
        shapes=[rule("x", 1)],
        height=400,
    )


def bias_over_time(view: View, exposure: str, analysis: str) -> Figure | None:
    """The bias that the controls show at each look."""
    rows = [row for row in view.nulls(exposure, analysis) if row.bias_mean is not None]
    if not rows:
        return None
    dates = [str(row.cutoff) for row in rows]
    low, high = ([(row.bias_mean or 0) + side * (row.bias_sd or 0) for row in rows] for side in (-_Z, _Z))
    traces = [
        *band("Predictive", dates, ratios(low), ratios(high), BLUE),
        line("Predictive: mean \u00b1 1.96 SD", dates, ratios(row.bias_mean for row in rows), BLUE, symbol="square"),
        line("Fitted null: mean", dates, ratios(row.null_mean for row in rows), ORANGE, "dash", "circle-open"),
    ]
    y = ratio_axis("Bias, as a rate ratio", low + high)
    return figure(view, "The bias over time", traces, axis("", type="date"), y, shapes=[rule("y", 1)], height=400)


def signal_rates(view: View, exposure: str, analysis: str, true_rr: float = 1.0) -> Figure | None:
    """Each rule's false rate by look, or its power at a `true_rr` of 1.5, 2 or 4, from `evaluate`."""
    rows = view.rows(SignalRate, exposure=exposure, analysis=analysis, true_rr=true_rr, matched_to=None)
    traces = []
    for (name, label), (colour, symbol, dash) in zip(wording.RULES.items(), (_ALERT_STYLE, *STYLES), strict=True):
        if shown := [
            r for r in rows if r.rule == name and (r.prior_variance, r.threshold) in ((None, None), (4.0, 0.95))
        ]:
            traces.append(
                line(
                    label,
                    [row.look for row in shown],
                    numbers(row.signal_rate for row in shown),
                    colour,
                    dash,
                    symbol,
                )
            )
    title = "False signals on the controls" if true_rr == 1 else f"Power on controls shifted to {true_rr:g}"
    shapes = [rule("y", view.protocol.testing.alpha)] if true_rr == 1 else []
    y = axis("Share that has signalled", tickformat=".0%", rangemode="tozero")
    return figure(view, title, traces, axis("Look"), y, shapes=shapes, height=400) if traces else None


def balance(view: View, exposure: str, analysis: str) -> Figure | None:
    """Each covariate's standardised difference before and after adjustment."""
    rows = view.rows(Balance, exposure=exposure, analysis=analysis)
    rows = [row for row in rows if row.before is not None and row.after is not None]
    rows = sorted(rows, key=lambda row: -max(abs(row.before or 0), abs(row.after or 0)))[:2000]
    if not rows:
        return None
    before, after = (numbers(abs(getattr(row, when)) for row in rows) for when in ("before", "after"))
    points = line("Covariates", before, after, BLUE, symbol="circle")
    points |= {"mode": "markers", "hovertext": [text(row.covariate) for row in rows]}
    limit = view.protocol.diagnostics.balance
    span = [0, 1.1 * max(limit, *(abs(getattr(row, when)) for row in rows for when in ("before", "after")))]
    x, y = axis("Standardised difference before", range=span), axis("After", range=span)
    return figure(view, "Covariate balance", [points], x, y, shapes=[rule("y", limit)], showlegend=False)


def overlap(view: View, exposure: str, analysis: str) -> Figure | None:
    """The distribution of the preference score in each arm. Masked bins are gaps."""
    rows = view.rows(Overlap, exposure=exposure, analysis=analysis)
    traces = []
    for arm, colour, dash, symbol in (("exposed", BLUE, "solid", "square"), ("comparators", ORANGE, "dash", "circle")):
        total = max(sum(max(getattr(row, arm), 0) for row in rows), 1)
        shares = numbers(None if getattr(row, arm) < 0 else getattr(row, arm) / total for row in rows)
        traces.append(line(arm.title(), [row.preference for row in rows], shares, colour, dash, symbol))
    has_gaps = any(min(row.exposed, row.comparators) < 0 for row in rows)
    x, y = (
        axis("Preference score" + "; gaps are masked or hidden counts" * has_gaps, range=[0, 1]),
        axis("Share of the arm", tickformat=".0%"),
    )
    return figure(view, "Score overlap", traces, x, y, shapes=[rule("x", 0.3), rule("x", 0.7)]) if rows else None
