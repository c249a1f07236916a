"""The posteriors of a profile that is shifted to each of several known effects, as in an evaluation."""

from collections.abc import Sequence

import numpy as np

from ..kernels import Floats, floats, kernel
from ..likelihood.profile import Profile, curve_of
from .bayes import Bias, bias_table, biased_effect
from .distribution import Table, difference_at, difference_quantile, zero


@kernel
def _summaries(
    curve: Floats, peak: float, shifts: Floats, prior_sds: Floats, biases: tuple[Table, Table], null: float
) -> Floats:
    found, shifted = np.empty((2, len(prior_sds), len(shifts), 3)), curve.copy()
    for s in range(len(shifts)):
        for row in range(len(curve)):
            shifted[row, 0] = curve[row, 0] + shifts[s]
        for p in range(len(prior_sds)):
            effect = biased_effect(shifted, peak + shifts[s], prior_sds[p])
            for b in range(2):
                found[b, p, s, 0] = difference_quantile(effect, biases[b], 0.5)
                found[b, p, s, 1] = 1 - difference_at(effect, biases[b], null)[0]
                found[b, p, s, 2] = 1 - difference_at(effect, biases[b], shifts[s])[0]
    return found


def shifted_posteriors(
    profile: Profile, shifts: Sequence[float], prior_sds: Sequence[float], bias: Bias | None, null: float
) -> Floats:
    """What `correct_bias` gives for `profile.shift` by each of `shifts`, under each prior, without and with the bias.

    The shape is (2, priors, shifts, 3): the median, and the probabilities above `null` and above the shift.
    """
    curve = curve_of(profile)
    return _summaries(curve.cubic, curve.peak, floats(shifts), floats(prior_sds), (zero(), bias_table(bias)), null)
