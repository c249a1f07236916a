"""A tree scan's clusters, judged against the bias that negative controls, or leaves too, show in the same window.

The controls' predictive bias has mean m and SD s. The window's null chance is shifted by m on the logit scale, to q,
and the ratio at q is shrunk to allow for s. It is then referred to the scan's own replicates.

A scan's largest ratio lies far out in the bias's tail, where the error of s matters. So s is widened to where Student's
t has that tail.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit, logit, ndtri, stdtrit

from ..bias.bayes import bias_priors, fit_biases
from ..kernels import Floats
from ..likelihood.profile import Profile
from .leaves import LeafNull
from .temporal import cluster_llr
from .tree import Clusters, Null, TreeScan

# About the chance at which one concept becomes a cluster. With very few controls the prior limits the tail, not t.
_TAIL, _MOST_WIDENING = 1e-4, 1.5
# The bias is sought up to this many SDs above its mean.
_FARTHEST_BIAS, _BISECTIONS = 100.0, 30
_CELLS_AT_ONCE = 2_000_000


def _widening(controls: int) -> float:
    """How far out a t distribution has that tail, against a normal one with the same SD."""
    df = max(controls - 1, 3)
    return min(float(stdtrit(df, _TAIL) / ndtri(_TAIL) / np.sqrt(df / (df - 2))), _MOST_WIDENING)


def window_biases(
    observed: Floats, events: Floats, share: float, leave_out: Sequence[int], df: float | None
) -> list[tuple[float, float]]:
    """The bias's mean and widened SD from controls' counts in one window, less each control in turn (-1 for none)."""
    profiles = [Profile.conditional(count, [share], [total]) for count, total in zip(observed, events, strict=True)]
    biases = zip(fit_biases(profiles, leave_out, bias_priors(df)), leave_out, strict=True)
    return [(bias.mean, bias.sd * _widening(len(profiles) - (left >= 0))) for bias, left in biases]


def _rough_llr(null: Null, observed: Floats, events: Floats, shares: Floats, mean: Floats, sd: Floats) -> Floats:
    """The ratio at q, over 1 + n q (1 - q) s^2. It is quick enough to work out for every window."""
    chance = expit(logit(shares) + mean)
    spread: Floats = 1 + events * chance * (1 - chance) * sd**2
    return np.divide(cluster_llr(observed, events * chance, null.out_of(events)), spread)


def _profiled_llr(null: Null, observed: Floats, events: Floats, shares: Floats, mean: Floats, sd: Floats) -> Floats:
    """The ratio at q, shrunk as the binomial ratio is when the bias may rise by z SDs at a cost of z^2 / 2.

    For a small rise this is `_rough_llr`. That one cannot decide: controls with no event in the window put q near 0
    with a wide s, and it then allows for almost none of s.
    """
    centre = logit(shares) + mean
    low = np.zeros(len(centre))
    high = np.full(len(centre), _FARTHEST_BIAS)
    for _ in range(_BISECTIONS):
        z = (low + high) / 2
        still_gains = sd * (observed - events * expit(centre + sd * z)) > z
        low = np.where(still_gains, z, low)
        high = np.where(still_gains, high, z)
    expected = events * expit(centre)
    fixed = cluster_llr(observed, expected, events)
    moved = cluster_llr(observed, events * expit(centre + sd * low), events) + low**2 / 2
    return np.asarray(cluster_llr(observed, expected, null.out_of(events)) * moved / np.maximum(fixed, 1e-300))


def likeliest_beyond_bias(scan: TreeScan, by_day: Floats, controls: Floats) -> tuple[Clusters, Floats]:
    """Each node's best window apart from its likeliest, given the controls' rough bias by moments; and its ratio then.

    Bias in one window could otherwise hide a harm in another. A window that overlaps the likeliest would be a second
    try at the same events, which multiplies false clusters. Both arrays are events by day.
    """
    null, (first, last) = scan.null, scan.null.windows
    counts, sizes = null.windows.totals(controls), controls.sum(axis=1, keepdims=True)
    chance = (counts.sum(axis=0) + 0.5) / (sizes.sum() + 1)
    variance = sizes * chance * (1 - chance)
    spread = np.sqrt(np.maximum(((counts - sizes * chance) ** 2 - variance).sum(axis=0), 0) / (variance**2).sum(axis=0))
    shares, best, rough = np.clip(null.shares, 1e-9, 1 - 1e-9), [], []
    for part in np.array_split(np.arange(len(by_day)), 1 + len(by_day) * len(chance) // _CELLS_AT_ONCE):
        rows, judged = by_day[part], scan.clusters.window[part, None]
        events = rows.sum(axis=1, keepdims=True)
        llr = _rough_llr(null, null.windows.totals(rows), events, shares, logit(chance) - logit(shares), spread)
        llr[(first <= last[judged]) & (last >= first[judged])] = 0
        best.append(llr.argmax(axis=1))
        rough.append(llr.max(axis=1))
    window, so_far = np.concatenate(best), np.cumsum(np.insert(by_day, 0, 0, axis=1), axis=1)
    nodes, events = np.arange(len(window)), so_far[:, -1]
    observed = so_far[nodes, last[window]] - so_far[nodes, first[window] - 1]
    expected = events * null.shares[window]
    llr = cluster_llr(observed, expected, null.out_of(events))
    return Clusters(window, observed, expected, llr, events), np.concatenate(rough)


def ratios_beyond(null: Null, clusters: Clusters, biases: Floats) -> Floats:
    """The ratio of each cluster, given its window's bias as a mean and an SD, of shape (clusters, 2)."""
    found = clusters.window >= 0
    observed, events, (mean, sd) = clusters.observed[found], clusters.events[found], biases[found].T
    llr = np.zeros(len(found))
    llr[found] = _profiled_llr(null, observed, events, null.shares[clusters.window[found]], mean, sd)
    return llr


def ratios_beyond_leaves(scan: TreeScan, clusters: Clusters, leaves: LeafNull) -> Floats:
    """The ratio of each node's cluster under the leaves' null; 0 for a node with too few leaves outside it."""
    judged = leaves.can_judge() & (clusters.window >= 0)
    chances = leaves.of_nodes(clusters.window, judged & (clusters.llr > np.median(scan.maxima)))
    events = clusters.events
    llr = cluster_llr(clusters.observed, events * chances.mean, scan.null.out_of(events))
    return np.where(judged, llr / (1 + (events - 1) * chances.dispersion), 0.0)
