"""An outcome's evidence from a conditional likelihood, in which each event is exposed with a null chance of its own."""

from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ...evidence import NullChances, OutcomeEvidence
from ...stats import Profile
from ...stats.kernels import Floats, Ints, Mask
from ...stats.likelihood import repeats
from ...stats.likelihood.adjusted import Cells, NotConvergedError, PartialFit, fit_partial


class Side(IntEnum):
    """How an analysis counted an event: on risk days, in comparison time, or as neither."""

    RISK, CONTROL, OTHER = range(3)


# Of an event that is not informative, and of one that is, unexposed and exposed.
_SIDES = np.array([Side.OTHER, Side.CONTROL, Side.RISK], dtype=np.int8)


def conditional_evidence(exposed: Mask, chances: Floats, fit: PartialFit | None = None) -> OutcomeEvidence:
    """The evidence from each event's status and null chance, less events that could not have been otherwise.

    An adjusted model gives its `fit`, which has the profile.
    """
    informative = (chances > 1e-12) & (chances < 1 - 1e-12)
    chances = chances[informative]
    observed = int(np.count_nonzero(exposed & informative))
    return OutcomeEvidence(
        profile=fit.profile if fit else Profile.conditional(observed, chances),
        observed=observed,
        expected=float(chances.sum()),
        comparison_events=len(chances) - observed,
        risk_events=int(np.count_nonzero(exposed)),
        null_chances=NullChances(chances, fitted=True, adjusted_variance=fit.variance) if fit else NullChances(chances),
        sides=_SIDES[informative * (1 + exposed)],
    )


def allowing_for_repeats(evidence: OutcomeEvidence, person: Ints) -> OutcomeEvidence:
    """The evidence of `conditional_evidence`, where each event is that of a `person` who may have several."""
    if evidence.null_chances is None or evidence.sides is None:
        return evidence
    informative = evidence.sides != Side.OTHER
    exposed = evidence.sides[informative] == Side.RISK
    return evidence.with_repeats(repeats.of_conditional(person[informative], exposed, evidence.null_chances.chances))


class Fitted(NamedTuple):
    """An outcome's evidence, and any nuisance parameters from which the next look's fit can `start`."""

    evidence: OutcomeEvidence
    start: Floats | None = None


def adjusted_evidence(cells: Cells, stratum: Ints, exposed: Mask, start: Floats | None = None) -> Fitted:
    """The evidence from a model with nuisance parameters; `stratum` and `exposed` describe each event."""
    try:
        fit = fit_partial(cells, start)
    except NotConvergedError:
        failed = OutcomeEvidence(
            profile=Profile.flat(),
            observed=int(exposed.sum()),
            expected=0.0,
            comparison_events=int((~exposed).sum()),
            risk_events=int(exposed.sum()),
            reason="The adjusted model did not converge. Use fewer adjustments.",
            sides=np.where(exposed, Side.RISK, Side.CONTROL),
        )
        return Fitted(failed)
    evidence = conditional_evidence(exposed, fit.chances[stratum], fit)
    evidence = replace(evidence, reason="Exposure cannot be told apart from what is adjusted for.")
    return Fitted(evidence, start=fit.null_theta)
