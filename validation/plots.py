"""Line charts as SVG, since Plotly needs a browser to write an image."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import matplotlib as mpl
from matplotlib.figure import Figure

_STYLES = list(zip(("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7"), "osD^v", strict=True))


def save(
    path: Path,
    x: Sequence[object],
    lines: Mapping[str, Sequence[float]],
    labels: tuple[str, str],
    mark: float,
    joined: bool = True,
) -> None:
    """`mark` is the height of a dotted reference line."""
    figure = Figure(figsize=(8, 3.8), layout="constrained")
    axes = figure.subplots()
    for (name, values), (colour, marker) in zip(lines.items(), _STYLES, strict=False):
        axes.plot(x, values, color=colour, marker=marker, markersize=5, linestyle="-" if joined else "", label=name)
    axes.axhline(mark, color="grey", linestyle=":")
    axes.set(xlabel=labels[0], ylabel=labels[1], ylim=(0, None))
    axes.tick_params(labelsize=8)
    axes.legend(fontsize=8)
    with mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": "fixed"}):
        figure.savefig(path, metadata={"Date": None, "Creator": None})
