"""What a study has fixed in advance about how it decides."""

from dataclasses import dataclass
from datetime import date
from functools import partial
from typing import Literal

import numpy as np

from ..evidence import Evidence
from ..stats.kernels import Floats, Mask
from ..stats.sequential.allowance import SpendingRule, allowance_at_look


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
    """The progress at which all alpha is spent, or half under open spending; NaN where it is spent by time."""
    alpha: float
    family_size: int
    """The number of alerts that share alpha."""
    min_events: int
    spending: SpendingRule
    rho: float
    start_testing: date | None
    calibration: Literal["predictive", "fitted", "none"]
    """The bias that calibrated MaxSPRT allows for. The alert takes the predictive one; or under `none`, no bias."""
    bias_df: float | None
    prior_sd: float
    threshold: float
    """The Bayesian rule signals when P1 is above this."""
    live: bool
    """Whether later looks are still unknown. MaxSPRT then spends alpha too; in hindsight its boundary is flat."""
    crossings_only: bool = False
    """Whether to find only when the alert and calibrated MaxSPRT cross, with no estimate or critical value."""

    @property
    def calibrated(self) -> bool:
        """Whether the alert allows for bias."""
        return self.calibration != "none"

    def alpha_allowed(self, evidence: Evidence) -> Floats:
        """The alpha that each outcome may have spent by this look."""
        allowed = partial(
            allowance_at_look,
            self.spending,
            elapsed=evidence.elapsed,
            alpha=self.alpha,
            rho=self.rho,
            min_events=self.min_events,
        )
        outcomes = zip(evidence.progress.tolist(), self.planned_events.tolist(), strict=True)
        return np.array([allowed(progress=progress, planned=planned) for progress, planned in outcomes])
