"""Evidence from a conditional likelihood with nuisance parameters."""

from dataclasses import replace

import numpy as np

from ...stats import Profile
from ...stats.likelihood.adjusted import Cells, NotConvergedError, fit_partial
from .arrays import Floats, Ints, Mask
from .evidence import Evidence, Side


def fit_adjusted(
    cells: Cells, stratum: Ints, exposed: Mask, doses: int, start: Floats | None = None
) -> tuple[Evidence, Floats | None]:
    """Evidence from a model with nuisance parameters; `stratum` and `exposed` describe each event."""
    try:
        fit = fit_partial(cells, start)
    except NotConvergedError:
        failed = Evidence(
            Profile.flat(), int(exposed.sum()), 0.0, int((~exposed).sum()), int(exposed.sum()), doses, np.zeros(0)
        )
        sides = np.where(exposed, Side.RISK, Side.CONTROL)
        return replace(failed, sides=sides, reason="The adjusted model did not converge. Use fewer adjustments."), None
    evidence = Evidence.conditional(exposed, fit.chances[stratum], int(exposed.sum()), doses, fit.profile)
    return replace(evidence, reason="Exposure cannot be told apart from what is adjusted for."), fit.null_theta
