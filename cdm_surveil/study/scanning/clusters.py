"""One exposure's scan: every concept's likeliest window, and the controls' verdict on it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from ...designs.shared.arrays import Floats, Ints, ints
from ...protocol import Protocol
from ...results.schema import Frames
from ...stats.scan.calibration import calibrated_p, window_biases
from ...stats.scan.temporal import Windows, monte_carlo_p
from ...stats.scan.tree import Clusters, TreeEvents, TreeScan, tree_scan
from ..decisions.calibration import FEWEST_CONTROLS
from ..workflow.parallel import each, gather

UNIT = ["person_id", "dose", "day"]
_WINDOWS_A_TASK, _SECONDS_A_CONTROL = 50, 1e-4


class Judged(NamedTuple):
    """Clusters with their p-values. `calibrated` is None with too few controls."""

    clusters: Clusters
    p: Floats
    calibrated: Floats | None


@dataclass(frozen=True)
class ExposureScan:
    """`concepts` are in the order of the nodes, and `controls` in the protocol's."""

    concepts: Ints
    events: TreeEvents
    windows: Windows
    nodes: Judged
    controls: Judged


class _BiasTask(NamedTuple):
    """Windows by their places, each with its share, the controls' counts in it, and those to leave out in turn."""

    windows: list[tuple[int, float, Floats, list[int]]]
    events: Floats
    df: float | None


def _fit(task: _BiasTask) -> Frames:
    rows = [
        (window, control, *bias)
        for window, share, observed, leave_out in task.windows
        for control, bias in zip(
            leave_out, window_biases(observed, task.events, share, leave_out, task.df), strict=True
        )
    ]
    return {"biases": pl.DataFrame(rows, ["window", "without", "mean", "sd"], orient="row")}


def _biases(
    scan: TreeScan, by_day: Floats, own: Ints, df: float | None, jobs: int | None
) -> dict[tuple[int, int], tuple[float, float]]:
    """The bias in each window that is a concept's likeliest, and without each control in its `own`."""
    counts, enough = scan.null.windows.totals(by_day), len(by_day) > FEWEST_CONTROLS
    wanted = [
        (w, float(scan.null.shares[w]), counts[:, w], [-1, *(np.flatnonzero(own == w).tolist() if enough else ())])
        for w in sorted({*scan.clusters.window.tolist(), *own.tolist()} - {-1})
        if 0 < scan.null.shares[w] < 1
    ]
    parts = (wanted[start : start + _WINDOWS_A_TASK] for start in range(0, len(wanted), _WINDOWS_A_TASK))
    tasks = dict(enumerate(_BiasTask(part, by_day.sum(axis=1), df) for part in parts))
    fitted = gather(dict(each(_fit, tasks, jobs, len(wanted) * len(by_day) * _SECONDS_A_CONTROL)))
    return {row[:2]: row[2:] for row in fitted["biases"].rows()} if tasks else {}


def judge(scan: TreeScan, by_day: Floats, df: float | None, jobs: int | None) -> tuple[Judged, Judged]:
    """The concepts' and the controls' clusters, given the controls' events of shape (controls, days)."""
    controls = scan.null.likeliest(by_day)
    nodes, own = Judged(scan.clusters, scan.p, None), Judged(controls, monte_carlo_p(controls.llr, scan.maxima), None)
    informative = controls.events > 0
    if informative.sum() < FEWEST_CONTROLS:
        return nodes, own
    biases, none = _biases(scan, by_day[informative], controls.window[informative], df, jobs), (0.0, 0.0)
    of_nodes = np.array([biases.get((window, -1), none) for window in scan.clusters.window.tolist()]).reshape(-1, 2)
    nodes = nodes._replace(calibrated=calibrated_p(scan, scan.clusters, of_nodes))
    if informative.sum() > FEWEST_CONTROLS:
        keys = zip(controls.window.tolist(), (np.cumsum(informative) - 1).tolist(), strict=True)
        own = own._replace(calibrated=calibrated_p(scan, controls, np.array([biases.get(key, none) for key in keys])))
    return nodes, own


def scan_exposure(
    events: pl.DataFrame, controls: pl.DataFrame, protocol: Protocol, jobs: int | None, threads: int
) -> ExposureScan:
    """The frames are one exposure's, as `ScanFrames` has them."""
    settings, windows = protocol.scan, Windows.of(*protocol.scan.limits)
    # Units are numbered by what they hold, so that the replicates are the same on every engine and in any row order.
    units = events.select(UNIT).unique().sort(UNIT).with_row_index("unit")
    concept, unit = ints(events.join(units, on=UNIT), "node", "unit")
    concepts, node = np.unique(concept, return_inverse=True)
    tree = TreeEvents(node, unit, ints(units, "day")[0], settings.days)
    by_day = np.zeros((len(protocol.negative_controls), settings.days))
    place, day = ints(controls, "node", "day")
    np.add.at(by_day, (place, day - 1), 1)
    scan = tree_scan(tree, windows, settings.model, settings.replicates, protocol.seed, threads)
    return ExposureScan(concepts, tree, windows, *judge(scan, by_day, protocol.testing.bias_df, jobs))
