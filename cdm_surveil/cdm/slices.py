"""Slices of a database's people. A study's counts add up over people, so a large database is read a slice at a time."""

from itertools import pairwise
from typing import NamedTuple


class Slice(NamedTuple):
    """The people whose id is at least `first` and under `stop`. The first slice also has the rows with no id."""

    first: int | None = None
    stop: int | None = None

    def conditions(self, person_id: str) -> list[str]:
        """The SQL that keeps this slice, given that for a row's id."""
        if self.first is None:
            return [] if self.stop is None else [f"({person_id} < {self.stop} OR {person_id} IS NULL)"]
        return [f"{person_id} >= {self.first}", *([] if self.stop is None else [f"{person_id} < {self.stop}"])]


EVERYONE = Slice()


def slices_from(first_ids: list[int]) -> list[Slice]:
    """Slices that hold every row once, whatever the ids at which they are meant to start."""
    return [Slice(*ends) for ends in pairwise([None, *sorted(set(first_ids))[1:], None])]
