"""The covariates that all but decide which arm a person is in, such as a code for giving the drug."""

import numpy as np
from scipy.special import betaincinv

from ...frames import Arm
from ...stats.kernels import Floats, Mask
from .members import Members

# CohortMethod's `errorOnHighCorrelation` has this limit, for the correlation in the arms as they are.
_MOST_CORRELATION = 0.5
_TAIL = 0.025


def _correlation(share: Floats, other_share: Floats) -> Floats:
    """Of an indicator with the arm, were the arms of one size: (p1 - p0) / (2 sqrt(p (1 - p))), with p their mean.

    In arms of very unequal size the plain correlation is low, however little they overlap.
    """
    mean = (share + other_share) / 2
    return np.asarray((share - other_share) / (2 * np.sqrt(np.maximum(mean * (1 - mean), 1e-12))))


def marks_arm(counts: Floats, size: int, other_counts: Floats, other_size: int, least: int) -> Mask:
    """Whether each feature marks the arm in which `counts` of `size` entries have it, and no fewer than `least` do.

    The two shares are taken at the nearer ends of their exact 95% intervals (Clopper and Pearson 1934), so that a few
    people show nothing by chance.
    """
    marks = (counts >= max(least, 1)) & (other_counts < other_size)
    own = counts[marks]
    other = other_counts[marks]
    lowest = betaincinv(own, size - own + 1, _TAIL)
    highest = betaincinv(other + 1, other_size - other, 1 - _TAIL)
    marks[marks] = _correlation(lowest, highest) > _MOST_CORRELATION
    return marks


def markers(members: Members, entered: Mask, least: int) -> dict[str, Arm]:
    """The arm that a feature marks, by its name: among all who have `entered`, or among any one look's entries.

    Each look's entries are matched apart, so a code that came into use lately would leave the latest unmatched.
    """
    features, names = members.features()
    found: dict[str, Arm] = {}
    for group in (*(entered & (members.look == look) for look in np.unique(members.look)), entered):
        entries = [np.flatnonzero(group & (members.arm == arm)) for arm in Arm]
        counts = [features[own].sum(axis=0) for own in entries]
        for arm, other in ((Arm.EXPOSED, Arm.COMPARATOR), (Arm.COMPARATOR, Arm.EXPOSED)):
            marks = marks_arm(counts[arm], len(entries[arm]), counts[other], len(entries[other]), least)
            found |= {names[column]: arm for column in np.flatnonzero(marks)}
    return found
