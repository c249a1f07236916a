"""What a study has fixed in advance about how it decides."""

from dataclasses import dataclass
from datetime import date
from typing import Literal

import numpy as np

from ..evidence import Evidence
from ..stats import maxsprt_spending
from ..stats.kernels import Floats, Mask


@dataclass(frozen=True, kw_only=True)
class Rules:
    """The settings of the tests of one analysis. Each array has one entry for each outcome of the evidence.

    These are a protocol's `testing` block, with all that the rest of the protocol says about each outcome already
    worked out. So the engine needs no protocol, and a caller can vary a rule freely, as an evaluation does the margins.
    """

    tested: Mask
    """Whether the outcome is tested at all, and not only described."""
    has_alert: Mask
    """Whether this is the outcome's primary analysis, whose test is the alert."""
    margins: Floats
    """The rate ratio under the null."""
    planned_events: Floats
    """The progress at which all alpha is spent; NaN where it is spent by time."""
    alpha: float
    family_size: int
    """The number of alerts that share alpha."""
    min_events: int
    spending: Literal["power", "maxsprt"]
    rho: float
    start_testing: date | None
    calibration: Literal["predictive", "fitted"]
    """The bias that calibrated MaxSPRT allows for. The alert always takes the predictive one."""
    bias_df: float | None
    prior_sd: float
    threshold: float
    """The Bayesian rule signals when P1 is above this."""
    live: bool
    """Whether later looks are still unknown. MaxSPRT then spends alpha too; in hindsight its boundary is flat."""
    crossings_only: bool = False
    """Whether to find only when the alert and calibrated MaxSPRT cross, with no estimate or critical value."""

    def alpha_allowed(self, evidence: Evidence) -> Floats:
        """The alpha that each outcome may have spent by this look: alpha * t^rho, or as a flat MaxSPRT spends it.

        t is the share of the planned events reached, or else of the study gone by. What is left goes at its end.
        """
        if evidence.elapsed >= 1:
            return np.full(len(evidence), self.alpha)
        share = evidence.progress / self.planned_events
        share = np.minimum(np.where(np.isnan(share), evidence.elapsed, share), 1.0)
        alpha = self.alpha * share**self.rho
        if self.spending == "maxsprt":
            for outcome in np.flatnonzero((share < 1) & ~np.isnan(self.planned_events)):
                planned = float(self.planned_events[outcome])
                alpha[outcome] = maxsprt_spending(float(share[outcome]), planned, self.alpha, self.min_events)
        return np.asarray(alpha)
