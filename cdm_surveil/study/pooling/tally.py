"""One outcome's evidence as numbers that add up over sites, and the pool's evidence from their sum.

Open and sealed pools both go this way, so they have the same likelihoods.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...evidence import NO_HISTORY, CountModel, NullChances, OutcomeEvidence
from ...stats import Profile, pool_profiles
from ...stats.kernels import Floats
from ...stats.likelihood.profile import discounted
from ...stats.likelihood.repeats import DesignEffects
from ...stats.network import counts
from ...stats.network.summed import POINTS, at_points, through_points
from ...stats.sequential.exposed_count import MOST_OWN_CHANCES
from .parts import Part

_NOT_SHARED = "No site has shared an estimate of this outcome."


class Tally(NamedTuple):
    """What a site gives to the pool for one outcome; or the sum of that over sites."""

    observed: float = 0.0
    comparison_events: float = 0.0
    """Those of a binomial count."""
    expected: float = 0.0
    variance: float = 0.0
    """Of the count with no effect, were the events independent."""
    repeat_variance: float = 0.0
    """What people's repeat events add to that."""
    curve: Floats = np.zeros(len(POINTS))
    """The count's log likelihood at the `POINTS`. A Poisson one is without its term in `expected`."""

    @property
    def design_effect(self) -> float:
        """The sites' counts add up, and so do their variances. So the pool's is the mean of theirs, by variance."""
        return 1 + self.repeat_variance / self.variance if self.repeat_variance > 0 else 1.0


def _count(shown: int | None, from_profile: int) -> int:
    """A count as the site shows it; or, where it is masked or blinded, as its profile has it."""
    if shown is None:
        return from_profile
    return shown if shown >= 0 else min(max(from_profile, 1), -shown - 1)


def _with_no_history(part: Part) -> Tally:
    """The tally of events where none was expected. A masked count with no profile is known only to be 1 or more."""
    # Only a control has a profile here.
    observed = _count(part.row.observed, counts.exposed_events(part.for_bias) if part.for_bias.informative else 1)
    # Under seal the variance would tell this count, so it is given only where repeat events need it.
    variance = observed if part.design_effect > 1 else 0.0
    return Tally(
        observed=observed,
        variance=variance,
        repeat_variance=variance * (part.design_effect - 1),
        curve=observed * POINTS,
    )


def tally_of(part: Part, kind: CountModel) -> Tally:
    """The tally of a Poisson or binomial count."""
    if not part.profile.informative:
        # With an empty history there is no estimate, but the events on risk days count.
        return _with_no_history(part) if part.row.reason == NO_HISTORY and part.row.observed else Tally()
    profile = part.profile if part.design_effect == 1 else discounted(part.profile, 1 / part.design_effect)
    observed = _count(part.row.observed, counts.exposed_events(profile))
    variance = counts.null_variance(profile)
    tally = Tally(
        observed=observed,
        expected=max(observed - profile.score(0.0), 1e-12) if part.row.expected is None else part.row.expected,
        variance=variance,
        repeat_variance=variance * (part.design_effect - 1),
    )
    if kind is CountModel.POISSON:
        return tally._replace(curve=observed * POINTS)
    comparison_events = _count(part.row.comparison_events, counts.unexposed_events(profile))
    return tally._replace(comparison_events=comparison_events, curve=at_points(profile))


def _binomial(total: Tally, profile: Profile) -> OutcomeEvidence:
    observed = round(total.observed)
    events = max(observed + round(total.comparison_events), 1)
    groups = min(events, MOST_OWN_CHANCES)
    chances = counts.null_chances(profile, observed, events, groups)
    return OutcomeEvidence(
        profile=profile,
        observed=observed,
        expected=total.expected,
        comparison_events=events - observed,
        null_chances=NullChances(chances, repeats=np.full(groups, events / groups), fitted=True),
    )


def evidence_of(total: Tally, kind: CountModel) -> OutcomeEvidence:
    """The evidence of the sites whose tallies have this sum, as if they were one database."""
    observed = round(total.observed)
    poisson = kind is CountModel.POISSON
    profile = Profile.poisson(observed, total.expected) if poisson else through_points(total.curve)
    if not profile.informative:
        reason = NO_HISTORY if poisson and observed else _NOT_SHARED
        return OutcomeEvidence(profile=profile, observed=observed, expected=0.0, reason=reason)
    if poisson:
        evidence = OutcomeEvidence(profile=profile, observed=observed, expected=total.expected)
    else:
        evidence = _binomial(total, profile)
    return evidence.with_repeats(DesignEffects(of_count=total.design_effect, of_total=total.design_effect))


def _pooled_normal(parts: Sequence[Part]) -> OutcomeEvidence:
    """The evidence of estimates with standard errors, which have no count to test."""
    informative = [part for part in parts if part.profile.informative]
    return OutcomeEvidence(
        profile=pool_profiles(part.profile for part in informative),
        observed=sum(max(part.row.observed or 0, 0) for part in informative),
        expected=math.fsum(part.row.expected or 0 for part in informative),
        reason=_NOT_SHARED,
    )


def pooled_evidence(parts: Sequence[Part], kind: CountModel) -> OutcomeEvidence:
    """The evidence of the sites' parts of one outcome, as if they were one database."""
    if kind is CountModel.NORMAL:
        return _pooled_normal(parts)
    tallies = [Tally(), *(tally_of(part, kind) for part in parts)]
    return evidence_of(Tally._make(map(sum, zip(*tallies, strict=True))), kind)
