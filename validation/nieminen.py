"""Nieminen 2017, Table 4.6: the power of a binomial MaxSPRT whose windows are wrong."""

import numpy as np

from cdm_surveil.stats import plan

# The last day of the risk window; the control window is twice as long and follows it.
PUBLISHED = {13: 0.90, 11: 0.82, 8: 0.58, 5: 0.16, 16: 0.78, 21: 0.57, 30: 0.35}


def reproduce() -> tuple[int, dict[int, float]]:
    """The length that gives a power of 0.9 with the right windows, and the exact power with each choice.

    The true rate ratio is 1.5 on days 0 to 13, so a choice of windows sees the ratio of their mean rates.
    """
    events = int(plan("binomial", z=2, rr=1.5, power=0.9).length)
    rate = np.where(np.arange(100) <= 13, 1.5, 1.0)
    seen = {last: rate[: last + 1].mean() / rate[last + 1 : 3 * (last + 1)].mean() for last in PUBLISHED}
    return events, {last: plan("binomial", events, z=2, rr=rr).power for last, rr in seen.items()}
