"""One exposure's scan: every concept's likeliest window, and the controls' verdict on it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from ...cdm.scan import ScanFrames
from ...decide.calibration import FEWEST_CONTROLS
from ...frames import ints
from ...protocol import Protocol
from ...results.schema import Frames
from ...stats.kernels import Floats, Ints
from ...stats.scan.calibration import likeliest_beyond_bias, ratios_beyond, ratios_beyond_leaves, window_biases
from ...stats.scan.leaves import FEWEST_LEAVES, LeafNull, Leaves
from ...stats.scan.temporal import Windows, monte_carlo_p
from ...stats.scan.tree import Clusters, TreeEvents, TreeScan, tree_scan
from ..workflow.parallel import cores, each, gather
from .leaves import choose_leaves

UNIT = ["person_id", "dose", "day"]
_WINDOWS_A_TASK, _SECONDS_A_CONTROL = 50, 1e-4


class Judged(NamedTuple):
    """Clusters with their p-values. `calibrated` is None with too few controls."""

    clusters: Clusters
    p: Floats
    calibrated: Floats | None


class Verdicts(NamedTuple):
    """The judged `nodes` and `controls`, with the number of `leaves` in the null: 0 where the controls stand alone.

    `leaves_differ` if there were enough leaves, but the controls did not fit their null.
    """

    nodes: Judged
    controls: Judged
    leaves: int = 0
    leaves_differ: bool = False


@dataclass(frozen=True)
class ExposureScan:
    """`concepts` are in the order of the nodes, and `controls` in the protocol's."""

    concepts: Ints
    events: TreeEvents
    windows: Windows
    nodes: Judged
    controls: Judged
    leaves: int
    leaves_differ: bool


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
    scan: TreeScan, windows: Ints, by_day: Floats, own: Ints, df: float | None, jobs: int | None
) -> dict[tuple[int, int], tuple[float, float]]:
    """The bias in each of these windows, and without each control in its `own`."""
    counts, enough = scan.null.windows.totals(by_day), len(by_day) > FEWEST_CONTROLS
    wanted = [
        (w, float(scan.null.shares[w]), counts[:, w], [-1, *(np.flatnonzero(own == w).tolist() if enough else ())])
        for w in sorted({*windows.tolist(), *own.tolist()} - {-1})
        if 0 < scan.null.shares[w] < 1
    ]
    parts = (wanted[start : start + _WINDOWS_A_TASK] for start in range(0, len(wanted), _WINDOWS_A_TASK))
    tasks = dict(enumerate(_BiasTask(part, by_day.sum(axis=1), df) for part in parts))
    fitted = gather(dict(each(_fit, tasks, jobs, len(wanted) * len(by_day) * _SECONDS_A_CONTROL)))
    return {row[:2]: row[2:] for row in fitted["biases"].rows()} if tasks else {}


def judge(
    scan: TreeScan, events: Floats, by_day: Floats, leaves: Leaves, protocol: Protocol, jobs: int | None
) -> Verdicts:
    """The concepts' and the controls' clusters, from the `events` of the one and `by_day` of the other, by day.

    A concept keeps its likeliest window, unless that is no cluster once bias is allowed for and another is.
    """
    controls, alpha = scan.null.likeliest(by_day), protocol.testing.alpha
    nodes, own = Judged(scan.clusters, scan.p, None), Judged(controls, monte_carlo_p(controls.llr, scan.maxima), None)
    informative = controls.events > 0
    if informative.sum() < FEWEST_CONTROLS:
        return Verdicts(nodes, own)
    other, rough = likeliest_beyond_bias(scan, events, by_day[informative])
    # The rough bias leaves out its own error, so a window that is far from a cluster under it needs no fit.
    other = other._replace(window=np.where(rough > scan.maxima[len(scan.maxima) // 2], other.window, -1))
    windows, none = np.append(scan.clusters.window, other.window), (0.0, 0.0)
    biases = _biases(scan, windows, by_day[informative], controls.window[informative], protocol.testing.bias_df, jobs)
    leaf_null = LeafNull(leaves, by_day[informative], scan.null.windows)
    enough_leaves = len(leaves.by_day) >= FEWEST_LEAVES
    use_leaves = enough_leaves and leaf_null.fits_controls()

    def calibrated_p(found: Clusters) -> Floats:
        bias = np.array([biases.get((w, -1), none) for w in found.window.tolist()]).reshape(-1, 2)
        ratios = ratios_beyond(scan.null, found, bias)
        if use_leaves:
            # A harm in many leaves widens their null, which must not hide what the controls alone would show.
            ratios = np.maximum(ratios, ratios_beyond_leaves(scan, found, leaf_null))
        return monte_carlo_p(ratios, scan.maxima)

    first = calibrated_p(scan.clusters)
    second = calibrated_p(other)
    # A concept that only lacks the controls' bias has no excess to report.
    hidden = (second <= alpha) & (first > alpha) & (monte_carlo_p(other.llr, scan.maxima) <= alpha)
    shown = Clusters(*(np.where(hidden, one, usual) for one, usual in zip(other, scan.clusters, strict=True)))
    nodes = Judged(shown, monte_carlo_p(shown.llr, scan.maxima), np.where(hidden, second, first))
    if informative.sum() > FEWEST_CONTROLS:
        keys = zip(controls.window.tolist(), (np.cumsum(informative) - 1).tolist(), strict=True)
        ratios = ratios_beyond(scan.null, controls, np.array([biases.get(key, none) for key in keys]))
        own = own._replace(calibrated=monte_carlo_p(ratios, scan.maxima))
    if use_leaves:
        return Verdicts(nodes, own, leaves=len(leaves.by_day))
    return Verdicts(nodes, own, leaves_differ=enough_leaves)


def scan_exposure(
    frames: ScanFrames, ancestors: pl.DataFrame, exposure: int, protocol: Protocol, jobs: int | None
) -> ExposureScan:
    """`ancestors` are those of the recorded concepts."""
    events, controls, others = (f.filter(exposure=exposure) for f in (frames.events, frames.controls, frames.others))
    settings, windows = protocol.scan, Windows.of(*protocol.scan.limits)
    # Units are numbered by what they hold, so that the replicates are the same on every engine and in any row order.
    units = pl.concat([events, others]).select(UNIT).unique().sort(UNIT).with_row_index("unit")
    concept, unit = ints(events.join(units, on=UNIT), "node", "unit")
    concepts, node = np.unique(concept, return_inverse=True)
    tree = TreeEvents(node, unit, ints(units, "day")[0], settings.days)
    by_day = np.zeros((len(protocol.negative_controls), settings.days))
    place, day = ints(controls, "node", "day")
    np.add.at(by_day, (place, day - 1), 1)
    scan = tree_scan(tree, windows, settings.model, settings.replicates, protocol.seed, cores(jobs))
    leaves = choose_leaves(pl.concat([events, others]), ancestors, concepts, protocol)
    return ExposureScan(concepts, tree, windows, *judge(scan, tree.by_day, by_day, leaves, protocol, jobs))
