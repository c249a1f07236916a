"""The fixed-effect pool of sites' likelihood profiles."""

from collections.abc import Iterable

import numpy as np

from ..bias.null import informative
from ..likelihood import cubic
from ..likelihood.profile import Profile, curve_of


def pool_profiles(profiles: Iterable[Profile]) -> Profile:
    """The fixed-effect pool: the sum of the log likelihoods, with no correction for bias.

    Args:
        profiles: The sites' profiles of one outcome.

    Returns:
        The pooled profile.

    Example:
        >>> round(pool_profiles([Profile.poisson(3, 1.0), Profile.poisson(5, 3.0)]).mle, 2)
        0.69
    """
    parts = informative(profiles)
    if not parts:
        return Profile.flat()
    points = np.unique(np.concatenate([curve_of(part).points for part in parts]))
    points = points[np.concatenate([[True], np.diff(points) > 1e-6])]
    value, slope, _ = np.sum([[cubic.at(curve_of(part).cubic, x) for x in points] for part in parts], axis=0).T
    smooth = all(curve_of(part).smooth for part in parts)
    return Profile.from_grid(points, value, slope if smooth else None)
