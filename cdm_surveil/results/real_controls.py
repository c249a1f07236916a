"""How often real negative controls pass a calibrated test, which in the far tail is more often than its level.

The counts are of 5,180 estimates in 102 sets, from the OHDSI studies EvidenceSynthesisWithNegativeControls and
SccsDiagnosticsEvaluation. Each was tested once, one-sided, against the predictive bias of the rest of its set.
"""

import numpy as np

from ..protocol.settings import HEAVY_DF

CONTROLS = 5_180
LEVELS = (0.0001, 0.0005, 0.003, 0.01, 0.05)
# By the bias's degrees of freedom; None is a normal bias.
PASSED = {None: (12, 18, 37, 66, 236), HEAVY_DF: (2, 8, 29, 63, 230)}
# The same tests with no calibration.
PASSED_UNCALIBRATED = (378, 430, 513, 615, 911)


def real_rate(level: float, bias_df: float | None, *, calibrated: bool = True) -> float:
    """The share of real controls that pass a test at this level, and never less than the level.

    It is interpolated on log scales, and below the lowest level it is that level's. A bias with lighter tails than
    the t that was measured is given the normal's rate.
    """
    if level <= 0:
        return 0.0
    passed = PASSED[HEAVY_DF if bias_df is not None and bias_df <= HEAVY_DF else None]
    if not calibrated:
        passed = PASSED_UNCALIBRATED
    count = np.exp(np.interp(np.log(level), np.log(LEVELS), np.log(passed)))
    return max(float(count) / CONTROLS, level)
