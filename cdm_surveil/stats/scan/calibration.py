"""A tree scan's clusters, judged against the bias that negative controls show in the same window.

The predictive bias has mean m and SD s. The window's null chance is shifted by m on the logit scale, to q. The signed
root of twice the ratio at q is divided by sqrt(1 + n q (1 - q) s^2), and referred to the scan's own replicates.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit, logit

from ..bias.bayes import bias_priors, fit_biases
from ..kernels import Floats
from ..likelihood.profile import Profile
from .temporal import cluster_llr, monte_carlo_p
from .tree import Clusters, TreeScan


def window_biases(
    observed: Floats, events: Floats, share: float, leave_out: Sequence[int], df: float | None
) -> list[tuple[float, float]]:
    """The predictive's mean and SD from controls with these counts in one window, less each in turn (-1 for none)."""
    profiles = [Profile.conditional(count, [share], [total]) for count, total in zip(observed, events, strict=True)]
    return [(bias.mean, bias.sd) for bias in fit_biases(profiles, leave_out, bias_priors(df))]


def calibrated_p(scan: TreeScan, clusters: Clusters, biases: Floats) -> Floats:
    """The p-value of each cluster, given its window's bias as a mean and an SD, of shape (clusters, 2)."""
    found = clusters.window >= 0
    observed, events, (mean, sd) = clusters.observed[found], clusters.events[found], biases[found].T
    chance, llr = expit(logit(scan.null.shares[clusters.window[found]]) + mean), np.zeros(len(found))
    shrinkage = 1 + events * chance * (1 - chance) * sd**2
    llr[found] = cluster_llr(observed, events * chance, scan.null.out_of(events)) / shrinkage
    return monte_carlo_p(llr, scan.maxima)
