"""The parts that every figure is made of, as Plotly's plain dictionaries.

Colours are Okabe and Ito's, which colour-blind readers can tell apart, and no meaning rests on colour alone.
"""

import html
import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

from .view import View

Figure = dict[str, Any]
BLUE, ORANGE, GREEN, RED, PURPLE, SKY, GREY, BLACK = (
    "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#767676", "#1a1a1a",
)  # fmt: skip
STYLES = list(
    zip(
        (BLUE, ORANGE, GREEN, RED, PURPLE, SKY),
        ("circle", "square", "diamond", "triangle-up", "cross", "star"),
        ("solid", "dash", "dot", "dashdot", "longdash", "solid"),
        strict=True,
    )
)
# An interval that runs off an axis would otherwise seem to end there.
NO_UPPER_LIMIT = ", no upper limit"
_LOWEST, _HIGHEST = math.log(0.001), math.log(1000)
_TICKS = [0.001, 0.01, 0.1, 0.25, 0.5, 1, 2, 4, 10, 100, 1000]


def text(value: object) -> str:
    """A label with its markup escaped, since Plotly reads tags."""
    return html.escape(str(value), quote=False)


def numbers(values: Iterable[float | None]) -> list[float | None]:
    return [float(f"{value:.4g}") if value is not None and math.isfinite(value) else None for value in values]


def ratios(log_rrs: Iterable[float | None], *, ends: bool = False) -> list[float | None]:
    """Rate ratios for a log axis. An infinite estimate is left out; an infinite end of an interval runs off the
    axis."""
    return numbers(
        None if value is None or (math.isinf(value) and not ends) else math.exp(min(max(value, _LOWEST), _HIGHEST))
        for value in log_rrs
    )


def ratio_axis(title: str, shown: Iterable[float | None]) -> dict[str, Any]:
    """A log axis that takes in 1 and the finite ones of these log rate ratios, within reason."""
    finite = [value for value in shown if value is not None and math.isfinite(value)]
    low, high = max(min([-0.7, *finite]), -3.0), min(max([0.7, *finite]), 6.5)
    span = [math.floor(low / math.log(10) * 10 - 0.5) / 10, math.ceil(high / math.log(10) * 10 + 0.5) / 10]
    return {
        "title": {"text": title},
        "type": "log",
        "range": span,
        "tickvals": _TICKS,
        "ticktext": [f"{t:g}" for t in _TICKS],
    }


def line(
    name: str, x: Sequence[Any], y: Sequence[Any], colour: str, dash: str = "solid", symbol: str | None = None
) -> dict[str, Any]:
    trace = {
        "type": "scatter",
        "name": name,
        "x": list(x),
        "y": list(y),
        "mode": "lines",
        "line": {"color": colour, "dash": dash},
    }
    return trace | ({"mode": "lines+markers", "marker": {"symbol": symbol, "size": 7}} if symbol else {})


def band(name: str, x: Sequence[Any], low: Sequence[Any], high: Sequence[Any], colour: str) -> list[dict[str, Any]]:
    kept = [i for i in range(len(x)) if low[i] is not None and high[i] is not None]
    red, green, blue = bytes.fromhex(colour[1:])
    edge = {
        "type": "scatter",
        "name": name,
        "x": [x[i] for i in kept],
        "mode": "lines",
        "line": {"width": 0},
        "showlegend": False,
    }
    fill = {"fill": "tonexty", "fillcolor": f"rgba({red},{green},{blue},0.16)"}
    return [edge | {"y": [low[i] for i in kept]}, edge | fill | {"y": [high[i] for i in kept]}]


def rule(axis: str, value: float) -> dict[str, Any]:
    """A reference line across the plot."""
    other = "y" if axis == "x" else "x"
    ends = {f"{axis}0": value, f"{axis}1": value, f"{other}0": 0, f"{other}1": 1, f"{other}ref": "paper"}
    return {"type": "line", "line": {"color": GREY, "width": 1, "dash": "dot"}, **ends}


def axis(title: str, **more: Any) -> dict[str, Any]:
    return {"title": {"text": title}, **more}


def figure(
    view: View, title: str, traces: list[dict[str, Any]], x: dict[str, Any], y: dict[str, Any], **layout: Any
) -> Figure:
    plain = {"gridcolor": "#e8e8e8", "zeroline": False, "automargin": True}
    # The title goes with a figure that is saved or pasted elsewhere.
    heading = title + (" (simulated data)" if view.synthetic else "")
    return {
        "data": traces,
        "layout": {
            "title": {"text": heading, "font": {"size": 14}, "x": 0.01, "xanchor": "left"},
            "xaxis": plain | x,
            "yaxis": plain | y,
            "height": 350,
            "margin": {"l": 55, "r": 15, "t": 40, "b": 45},
            "legend": {
                "orientation": "h",
                "yref": "container",
                "y": 0,
                "yanchor": "bottom",
                "x": 0,
                "traceorder": "normal",
            },
            "showlegend": True,
            "font": {"family": "system-ui, sans-serif", "size": 12, "color": BLACK},
            "plot_bgcolor": "white",
            "paper_bgcolor": "white",
            **layout,
        },
    }


Interval = tuple[float | None, float | None, float | None]


_LABEL_WIDTH = 70


def forest(
    view: View, title: str, labels: Sequence[str], sets: dict[str, Sequence[Interval]], measure: str = "Rate ratio"
) -> Figure:
    """One row for each label, and in it one (estimate, low, high) on the log scale from each set."""
    traces = []
    for k, (name, estimates) in enumerate(sets.items()):
        colour, symbol = ((GREY, "circle-open"), (BLUE, "square"))[k - len(sets)]
        places = [row + 0.32 * (k - (len(sets) - 1) / 2) for row in range(len(labels))]
        bars = [end for _, low, high in estimates for end in (*ratios((low, high), ends=True), None)]
        traces.append(
            line(name, bars, [y for place in places for y in (place, place, None)], colour) | {"showlegend": False}
        )
        traces.append(line(name, ratios(e[0] for e in estimates), places, colour, symbol=symbol) | {"mode": "markers"})
    wrapped = [textwrap.wrap(label, _LABEL_WIDTH) or [""] for label in labels]
    height = max(350, 140 + max(28, 15 * max(map(len, wrapped), default=1) + 6) * len(labels))
    rows = {
        "tickvals": list(range(len(labels))),
        "ticktext": ["<br>".join(map(text, lines)) for lines in wrapped],
        "range": [len(labels) - 0.4, -0.6],
    }
    x = ratio_axis(
        f"{measure} with 95% interval", (value for estimates in sets.values() for e in estimates for value in e)
    )
    # Where the labels would crowd a forest plot out, the page's script puts them above their rows.
    return figure(view, title, traces, x, rows, shapes=[rule("x", 1)], height=height, meta={"forest": True})
