"""Propensity scores, matches and strata that never change once made, and the balance that they achieve.

At each look the score is fitted to everyone who has entered so far, and used only for that look's new entries.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from ...frames import Arm
from ...protocol.propensity import Propensity
from ...stats.kernels import Floats, Ints, Mask, kernel
from ..shared.findings import CovariateBalance, PreferenceBin, ScoreSummary, Term
from .members import Members
from .score import Score, fit_score

LEFT_OUT = -1
_BINS = 20
_MOST_TERMS = 20


class FittedScore(NamedTuple):
    """A score, and the entries that were `known` when it was fitted."""

    score: Score
    known: Mask


class Stratified(NamedTuple):
    """Each entry's stratum, or LEFT_OUT; and any preference score (Walker et al. 2013), NaN for one without."""

    strata: Ints
    preference: Floats | None = None
    latest_score: FittedScore | None = None


@kernel
def _next_free(links: Ints, place: int) -> int:
    """The first free place along these links, which are shortened on the way. A free place links to itself."""
    while links[place] != place:
        links[place] = links[links[place]]
        place = links[place]
    return place


@kernel
def _takers(scores: Floats, exposed_scores: Floats, places: Ints, caliper: float, max_ratio: int) -> Ints:
    """The exposed entry that takes each of these sorted scores, or LEFT_OUT. `places` are those just below theirs."""
    downwards = np.arange(len(scores))
    upwards = np.arange(len(scores))
    taker = np.full(len(scores), LEFT_OUT)
    seeking = np.arange(len(exposed_scores))
    for _ in range(max_ratio):
        served = 0
        for entry in seeking:
            score = exposed_scores[entry]
            below = _next_free(downwards, places[entry])
            above = _next_free(upwards, places[entry] + 1)
            nearest = below if score - scores[below] < scores[above] - score else above
            if abs(scores[nearest] - score) <= caliper:
                taker[nearest] = entry
                downwards[nearest] = nearest - 1
                upwards[nearest] = nearest + 1
                seeking[served] = entry
                served += 1
        # Whoever found nobody would find nobody later, so the work does not grow with the ratio.
        seeking = seeking[:served]
    return taker


def match(logits: Floats, arm: Ints, caliper: float, max_ratio: int) -> Ints:
    """Greedy matching without replacement. Each entry's set is named by its exposed entry's place, or is LEFT_OUT.

    In each of `max_ratio` rounds, each exposed entry in turn takes the nearest free comparator. So everyone gets a
    first match before anyone gets a second, as in CohortMethod's `matchOnPs`.
    """
    exposed = np.flatnonzero(arm == Arm.EXPOSED)
    comparators = np.flatnonzero(arm == Arm.COMPARATOR)
    comparators = comparators[np.argsort(logits[comparators], kind="stable")]
    # The two infinite scores are never taken, so that every search ends.
    scores = np.concatenate([[-np.inf], logits[comparators], [np.inf]])
    places = np.searchsorted(logits[comparators], logits[exposed])
    taker = _takers(scores, logits[exposed], places, float(caliper), max_ratio)[1:-1]

    sets = np.full(len(arm), LEFT_OUT)
    matched = exposed[taker[taker != LEFT_OUT]]
    sets[comparators[taker != LEFT_OUT]] = matched
    sets[matched] = matched
    return sets


def _ratios_within(cell: Ints, logits: Floats, arm: Ints, settings: Propensity) -> Ints:
    """The number of comparators in each entry's matched set, or 0. All of a set are in one `cell`."""
    caliper = settings.caliper * logits.std() + 1e-12
    ratios = np.zeros(len(arm), dtype=np.int64)
    order = np.argsort(cell, kind="stable")
    for entries in np.split(order, np.flatnonzero(np.diff(cell[order])) + 1):
        sets = match(logits[entries], arm[entries], caliper, settings.max_ratio)
        matched = sets != LEFT_OUT
        ratios[entries[matched]] = np.bincount(sets[matched])[sets[matched]] - 1
    return ratios


def adjust(members: Members, settings: Propensity, cell: Ints) -> Stratified:
    """Match or stratify each look's new entries on their propensity scores. Matches are made within each `cell`.

    The matched sets of one look and one size are a stratum. Each has the same share of exposed entries, so together
    their arms have the same scores. Sets of all sizes together would not: those with low scores find more comparators.
    """
    features, _ = members.features()
    fitted = None
    strata = np.full(len(members.arm), LEFT_OUT)
    preference = np.full(len(members.arm), np.nan)
    for look in np.unique(members.look).tolist():
        known = members.known_at(look)
        new = known & (members.look == look)
        arm = members.arm[new]
        if len(np.unique(arm)) < len(Arm):
            continue
        fitted = FittedScore(fit_score(features, members.arm, known, settings.penalty), known)
        logits = fitted.score.logits(features, new)
        share_exposed = members.arm[known].mean()
        preference[new] = expit(logits - logit(share_exposed)) if np.ptp(logits) > 0 else 0.5
        if settings.method == "matching":
            ratios = _ratios_within(cell[new], logits, arm, settings)
            strata[new] = np.where(ratios > 0, look * settings.max_ratio + ratios - 1, LEFT_OUT)
        else:
            cuts = np.quantile(logits[arm == Arm.EXPOSED], np.arange(1, settings.strata) / settings.strata)
            strata[new] = look * settings.strata + np.searchsorted(cuts, logits)
    return Stratified(strata, preference, fitted)


def stratum_weights(arm: Ints, strata: Ints) -> Floats:
    """Weights that give the comparators the exposed entries' spread over strata; 0 where a stratum lacks an arm."""
    # As an index, LEFT_OUT is the extra last column.
    counts = np.zeros((len(Arm), strata.max(initial=0) + 2))
    np.add.at(counts, (arm, strata), 1)
    counts[:, LEFT_OUT] = 0
    comparators = counts[Arm.COMPARATOR, strata]
    exposed = counts[Arm.EXPOSED, strata]
    weights = np.where(arm == Arm.EXPOSED, comparators > 0, exposed / np.maximum(comparators, 1))
    return np.asarray(weights, dtype=np.float64)


def balance(members: Members, entered: Mask, weights: Floats) -> list[CovariateBalance]:
    """Each feature's shares and standardised difference among those who have `entered`, before and after weighting.

    It is (p1 - p0) / sqrt((p1 (1 - p1) + p0 (1 - p0)) / 2), with the SD from before adjustment both times.
    """
    features, names = members.features()
    in_arm = np.array([members.arm == arm for arm in Arm], dtype=np.float64) * entered
    if in_arm.sum(axis=1).min() == 0:
        return []
    counts = (features.T @ in_arm.T).T
    shares = counts / in_arm.sum(axis=1, keepdims=True)
    sd = np.sqrt(np.maximum((shares * (1 - shares)).mean(axis=0), 1e-12))
    before = (shares[Arm.EXPOSED] - shares[Arm.COMPARATOR]) / sd
    is_compared = weights.any()
    totals = (in_arm @ weights)[:, None] if is_compared else 1.0
    weighted_shares = (features.T @ (in_arm * weights).T).T / totals
    after = (weighted_shares[Arm.EXPOSED] - weighted_shares[Arm.COMPARATOR]) / sd
    concepts = dict(enumerate(members.concepts, start=len(names) - len(members.concepts)))
    return [
        CovariateBalance(
            covariate=name,
            is_demographic=column not in concepts,
            concept=concepts.get(column),
            exposed=int(counts[Arm.EXPOSED, column]),
            comparators=int(counts[Arm.COMPARATOR, column]),
            before=float(before[column]),
            after=float(after[column]) if is_compared else None,
            exposed_before=float(shares[Arm.EXPOSED, column]),
            comparators_before=float(shares[Arm.COMPARATOR, column]),
            exposed_after=float(weighted_shares[Arm.EXPOSED, column]) if is_compared else None,
            comparators_after=float(weighted_shares[Arm.COMPARATOR, column]) if is_compared else None,
        )
        for column, name in enumerate(names)
    ]


def summary(members: Members, fitted: FittedScore | None) -> ScoreSummary | None:
    """The score's largest terms; None if there was nothing to fit."""
    if fitted is None or fitted.score.penalty is None:
        return None
    score = fitted.score
    features, names = members.features()
    in_arm = np.array([members.arm == arm for arm in Arm], dtype=np.float64) * fitted.known
    having = in_arm @ features[:, score.columns]
    lacking = in_arm.sum(axis=1, keepdims=True) - having
    fewest = np.minimum(having, lacking).min(axis=0)
    # What everyone has, such as the only year, can take a share of the intercept, and tells nobody apart.
    sizes = np.where(lacking.any(axis=0), np.abs(score.coefficients), 0)
    terms = [
        Term(covariate=names[score.columns[k]], coefficient=float(score.coefficients[k]), fewest=int(fewest[k]))
        for k in np.argsort(-sizes, kind="stable")[:_MOST_TERMS]
        if sizes[k] > 0
    ]
    return ScoreSummary(terms=terms, penalty=fitted.score.penalty)


def overlap(arm: Ints, preference: Floats | None) -> list[PreferenceBin]:
    """Each arm's histogram of preference scores, if any entry has one."""
    if preference is None or np.isnan(preference).all():
        return []
    scored = ~np.isnan(preference)
    exposed, _ = np.histogram(preference[scored & (arm == Arm.EXPOSED)], _BINS, (0, 1))
    comparators, _ = np.histogram(preference[scored & (arm == Arm.COMPARATOR)], _BINS, (0, 1))
    return [
        PreferenceBin(preference=(k + 0.5) / _BINS, exposed=int(exposed[k]), comparators=int(comparators[k]))
        for k in range(_BINS)
    ]
