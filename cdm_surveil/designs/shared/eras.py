"""The end of treatment, as it is known on a day."""

from typing import NamedTuple

import numpy as np

from .arrays import Ints


class Gaps(NamedTuple):
    """Gaps within eras: whose each is, the last day that was covered, and the day of the next record."""

    owner: Ints
    covered_to: Ints
    resumed: Ints

    def known_ends(self, owner: Ints, era_end: Ints, day: int) -> Ints:
        """The ends of these owners' eras. On a day in a gap, the era seems to have ended where the gap begins."""
        open_now = (self.covered_to <= day) & (day < self.resumed)
        limit = np.full(max(owner.max(initial=0), self.owner.max(initial=0)) + 1, np.iinfo(np.int64).max)
        limit[self.owner[open_now]] = self.covered_to[open_now]
        return np.minimum(era_end, limit[owner])
