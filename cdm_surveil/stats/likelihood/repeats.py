"""The design effect of repeat events: how many times a count varies more than it would if each event stood alone.

A person's events are not independent. One illness may be recorded several times, and all its records tend to fall on
the same side of a window. Negative controls are first events, so they cannot show that. The design effect is estimated
from people's own totals, and is exactly 1 where nobody has two events.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from ..kernels import Floats, Ints, Mask
from .profile import Profile


class DesignEffects(NamedTuple):
    """The design effects `of_count` on risk days, and `of_total` on all the days that are compared."""

    of_count: float = 1.0
    of_total: float = 1.0


def of_totals(person: Ints) -> float:
    """The design effect of a Poisson count of these people's events: sum(n^2) / sum(n) of their totals (Kish 1965)."""
    _, totals = np.unique(person, return_counts=True)
    return float(totals @ totals / totals.sum()) if len(person) else 1.0


def of_residuals(person: Ints, exposed: Mask, chances: Floats) -> float:
    """The design effect of a conditional likelihood, whose events have these null `chances` of being exposed.

    It is sum(r^2 / (1 - h)) / sum(v), at the fitted rate ratio. A person's events have the residual r and the variance
    v, and h is their share of all the variance: without it, a person who has most of the events would leave no residual
    (Bell and McCaffrey 2002). It lies between 1 and its value if each person's events were all on one side.
    """
    most = of_totals(person)
    if most == 1:
        return 1.0
    log_rr = Profile.conditional(int(exposed.sum()), chances).mle
    if not math.isfinite(log_rr):
        return most
    fitted = expit(logit(chances) + log_rr)
    _, number = np.unique(person, return_inverse=True)
    residuals = np.bincount(number, exposed - fitted)
    variances = np.bincount(number, fitted * (1 - fitted))
    total = variances.sum()
    if len(variances) == 1:
        return most
    estimate = (residuals**2 / np.maximum(total - variances, 1e-12 * total)).sum()
    return float(np.clip(estimate, 1.0, most))


def of_conditional(person: Ints, exposed: Mask, chances: Floats) -> DesignEffects:
    """The design effects of a conditional likelihood, whose total is a Poisson count."""
    return DesignEffects(of_count=of_residuals(person, exposed, chances), of_total=of_totals(person))


def of_poisson(person: Ints, at_risk: Mask, stretch: Ints) -> DesignEffects:
    """The design effects of the count of events `at_risk`. The others are each in a `stretch` as long as the window.

    Risk days with few events cannot show how events repeat, so the other stretches count too. They never lower it.
    """
    places = np.where(at_risk, 0, stretch + 1) * (person.max(initial=0) + 1) + person
    effect = max(of_totals(person[at_risk]), of_totals(places))
    return DesignEffects(of_count=effect, of_total=effect)
