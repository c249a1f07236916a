"""A count and its null distribution, read from its likelihood profile alone.

The log likelihood is K beta - A(beta), where K is the count of exposed events and A is the cumulant generating function
of its null distribution. So the slope is K less the count's mean at beta. It tends to K on the far left, and to minus
the unexposed events on the far right.
"""

import math

import numpy as np
from scipy.special import expit, gammainc

from ..kernels import Floats
from ..likelihood import count_model
from ..likelihood.profile import Profile, curve_of

_LOGITS, _BETAS = np.arange(-16, 12.1, 0.25), np.arange(-13, 17.1, 0.5)
_GOLDEN = (math.sqrt(5) - 1) / 2
_STEP = 0.25
_NEGLIGIBLE, _FURTHEST = 1e-3, 15.0


def _limit(profile: Profile, end: float, inward: float) -> float:
    """The limit of the slope beyond an end of the grid, which it nears exponentially."""
    outer, inner = profile.score(end + 1e-9 * inward), profile.score(end + inward)
    return outer + (outer - inner) / math.expm1(abs(inward))


def exposed_events(profile: Profile) -> int:
    """The count of exposed events."""
    return max(round(_limit(profile, curve_of(profile).points[0], 0.5)), 0)


def unexposed_events(profile: Profile) -> int:
    """The count of the other events in a conditional likelihood."""
    return max(round(-_limit(profile, curve_of(profile).points[-1], -0.5)), 0)


def null_variance(profile: Profile) -> float:
    """The variance of the count with no effect and no bias: the profile's curvature at 0, exact if it is Poisson.

    Under a very strong effect the knots stop short of 0. It is then read at their end, and scaled as if Poisson.
    """
    points = curve_of(profile).points
    beta = min(max(0.0, points[0] + _STEP), points[-1] - _STEP)
    curvature = (profile.score(beta - _STEP) - profile.score(beta + _STEP)) / (2 * math.sinh(_STEP))
    return max(curvature * math.exp(-beta), 1e-12)


def given_shown(profile: Profile, least: int) -> Profile:
    """The profile of a count that was shared only because it is 0 or at least `least`, allowing for that.

    A zero then says nothing. Otherwise the null mean E becomes E P(K >= least - 1) / P(K >= least), that of a Poisson
    count known to be at least `least`. Such a count varies less than a Poisson one does, so the test errs on the safe
    side, and a real effect is understated.
    """
    from scipy.optimize import brentq

    if least <= 1 or not profile.informative:
        return profile
    exposed = exposed_events(profile)
    mean = max(exposed - profile.score(0.0), 1e-9)
    shown = gammainc(least, mean)
    target = mean * gammainc(least - 1, mean) / shown if shown else least
    if exposed and target - mean < _NEGLIGIBLE:
        return profile
    if not exposed or exposed - profile.score(_FURTHEST) <= target:
        return Profile.flat()
    return profile.shift(-brentq(lambda beta: exposed - profile.score(beta) - target, 0, _FURTHEST))


def null_chances(profile: Profile, exposed: int, events: int, groups: int) -> Floats:
    """The null chances of being exposed, for this many equal `groups` of a conditional likelihood's `events`.

    The count's mean at beta is the sum over events of expit(logit + beta). Non-negative least squares finds how many
    events have each logit. Dates are not known, so the order is one in which any first part is like the whole.
    """
    from scipy.optimize import nnls

    means = exposed - np.array([profile.score(beta) for beta in _BETAS])
    weights = nnls(expit(_BETAS[:, None] + _LOGITS), means, maxiter=10_000)[0] + 1e-12
    below, totals = (np.append(0, np.cumsum(values)) / weights.sum() for values in (weights, weights * _LOGITS))
    logits = groups * np.diff(np.interp(np.linspace(0, 1, groups + 1), below, totals))
    mean = min(max(exposed - profile.score(0.0), 1e-9 * events), (1 - 1e-9) * events)
    logits += count_model.where_score_is((mean, 0.0, logits, np.full(groups, events / groups)), 0.0)
    ranks = np.argsort(np.argsort((0.5 + _GOLDEN * np.arange(groups)) % 1))
    return np.asarray(np.clip(expit(logits[ranks]), 1e-12, 1 - 1e-12))
