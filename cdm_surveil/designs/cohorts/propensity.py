"""Propensity scores, matches and strata that never change once made, and the balance that they achieve.

At each look the score is fitted to everyone who has entered so far, and used only for that look's new entries.
"""

import warnings

import numpy as np
from scipy import sparse
from scipy.special import expit

from ...frames import Arm
from ...protocol.analyses import Propensity
from ...stats.kernels import Floats, Ints, Mask
from ..shared.findings import CovariateBalance, PreferenceBin
from .members import Members

_MOST_TO_FIT, _FEWEST_WITH_FEATURE, _BINS = 100_000, 5, 20


def _logits(features: sparse.csr_array, arm: Ints, known: Mask, new: Mask, penalty: float) -> Floats:
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import LogisticRegression

    # Members are in random order, so the first are a fair sample.
    sample = np.flatnonzero(known)[:_MOST_TO_FIT]
    training = features[sample]
    common = np.flatnonzero(training.sum(axis=0) >= max(_FEWEST_WITH_FEATURE, len(sample) / 1000))
    if not len(common) or arm[sample].min() == arm[sample].max():
        return np.zeros(new.sum())
    training = sparse.csr_matrix(training[:, common])
    training.indices, training.indptr = training.indices.astype(np.int32), training.indptr.astype(np.int32)
    model = LogisticRegression(
        l1_ratio=1, C=1 / penalty, solver="liblinear", intercept_scaling=10, tol=1e-3, random_state=0
    )
    with warnings.catch_warnings():
        # An unfinished fit is still a score; the balance diagnostic judges it.
        warnings.simplefilter("ignore", ConvergenceWarning)
        model.fit(training, arm[sample])
    return np.asarray(features[np.flatnonzero(new)][:, common] @ model.coef_[0] + model.intercept_[0])


def match(logits: Floats, arm: Ints, caliper: float) -> Mask:
    """Greedy one-to-one matching without replacement: each exposed entry in turn takes the nearest free comparator."""
    pool = np.flatnonzero(arm == 0)
    pool = pool[np.argsort(logits[pool], kind="stable")]
    values = [-np.inf, *logits[pool].tolist(), np.inf]
    down, up = list(range(len(values))), list(range(len(values)))

    def free(links: list[int], i: int) -> int:
        while links[i] != i:
            links[i] = links[links[i]]
            i = links[i]
        return i

    matched, exposed = np.zeros(len(arm), dtype=bool), np.flatnonzero(arm == 1)
    places = np.searchsorted(logits[pool], logits[exposed])
    for row, value, place in zip(exposed.tolist(), logits[exposed].tolist(), places.tolist(), strict=True):
        below, above = free(down, place), free(up, place + 1)
        nearest = below if value - values[below] < values[above] - value else above
        if abs(values[nearest] - value) <= caliper:
            matched[[row, pool[nearest - 1]]] = True
            down[nearest], up[nearest] = nearest - 1, nearest + 1
    return matched


def adjust(members: Members, settings: Propensity) -> tuple[Ints, Floats]:
    """Each entry's stratum (-1 if unmatched), and its preference score (Walker et al. 2013)."""
    features, _ = members.features()
    strata, preference = np.full(len(members.arm), -1), np.full(len(members.arm), np.nan)
    for look in np.unique(members.look).tolist():
        new, known = members.look == look, members.look <= look
        arm, logits = members.arm[new], _logits(features, members.arm, known, new, settings.penalty)
        if arm.min() == arm.max():
            continue
        share = members.arm[known].mean()
        preference[new] = expit(logits - np.log(share / (1 - share))) if np.ptp(logits) > 0 else 0.5
        if settings.method == "matching":
            strata[new] = np.where(match(logits, arm, settings.caliper * logits.std() + 1e-12), look, -1)
        else:
            cuts = np.quantile(logits[arm == 1], np.arange(1, settings.strata) / settings.strata)
            strata[new] = look * settings.strata + np.searchsorted(cuts, logits)
    return strata, preference


def stratum_weights(arm: Ints, strata: Ints) -> Floats:
    """Weights that give the comparators the exposed entries' spread over strata; 0 where a stratum lacks an arm."""
    counts = np.zeros((2, strata.max(initial=0) + 2))
    np.add.at(counts, (arm, strata), 1)
    counts[:, -1] = 0
    comparators, exposed = counts[:, strata]
    return np.asarray(np.where(arm == 1, comparators > 0, exposed / np.maximum(comparators, 1)), dtype=np.float64)


def balance(members: Members, entered: Mask, weights: Floats) -> list[CovariateBalance]:
    """Standardised differences, (p1 - p0) / sqrt((p1 (1 - p1) + p0 (1 - p0)) / 2), with the SD from before
    adjustment, among those who have `entered`."""
    features, names = members.features()
    arms = np.array([members.arm == 0, members.arm == 1], dtype=np.float64) * entered
    if (arms @ weights).min() == 0:
        return []
    counts = (features.T @ arms.T).T
    before = counts / arms.sum(axis=1, keepdims=True)
    after = (features.T @ (arms * weights).T).T / (arms @ weights)[:, None]
    sd = np.sqrt(np.maximum((before * (1 - before)).mean(axis=0), 1e-12))
    differences = (before[1] - before[0]) / sd, (after[1] - after[0]) / sd
    columns = counts[Arm.EXPOSED].astype(int), counts[Arm.COMPARATOR].astype(int), *differences
    return [CovariateBalance(*row) for row in zip(names, *(column.tolist() for column in columns), strict=True)]


def overlap(arm: Ints, preference: Floats) -> list[PreferenceBin]:
    comparators, exposed = (np.histogram(preference[(arm == a) & ~np.isnan(preference)], _BINS, (0, 1))[0] for a in Arm)
    return [PreferenceBin((k + 0.5) / _BINS, int(exposed[k]), int(comparators[k])) for k in range(_BINS)]
