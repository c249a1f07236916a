"""The concepts of each concept set, looked up once, so that later queries can name them as plain ids.

A planner cannot tell how many rows a join to the vocabulary will keep, and so reads each table whole. A list of ids
lets it use an index and its statistics; where there is no index, the list is only a cheap filter. Either way every
join can stay a hash join, which is safe however wrong the planner's sizes are.
"""

from collections.abc import Callable, Iterable, Sequence

import polars as pl

from ..cohorts.definition import ConceptSet
from .engines.uses import Ids

# A larger table of values takes longer to send and parse than the vocabulary does to read.
_MOST_ROWS = 50_000
SCHEMA = {"concept_set": pl.Int64, "concept_id": pl.Int64}


class Members:
    """What is known of one database's concept sets. No list is given that has more ids than `longest_list`.

    Asking about a set that has not been looked up notes it, and gives a provisional answer. A query that was rendered
    while any set is `pending` must be rendered again after `look_up`.
    """

    def __init__(self, longest_list: int) -> None:
        self._longest_list = longest_list
        # None is for a set that is too large to list, or is being looked up.
        self._known: dict[ConceptSet, list[int] | None] = {}
        self.pending: dict[ConceptSet, None] = {}

    def _of(self, concepts: ConceptSet) -> list[int] | None:
        if concepts not in self._known:
            self.pending[concepts] = None
        return self._known.get(concepts, [])

    def ids(self, wanted: Iterable[Ids]) -> list[int] | None:
        """All these ids in order, or None if they cannot be listed."""
        if not self._longest_list:
            return None
        ids: set[int] = set()
        for each in wanted:
            found = self._of(each) if isinstance(each, ConceptSet) else [each] if isinstance(each, int) else None
            if found is None:
                return None
            ids.update(found)
        return sorted(ids) if len(ids) <= self._longest_list else None

    def rows(self, sets: Sequence[ConceptSet]) -> list[tuple[int, int]] | None:
        """(a set's place, a concept of it) for all these sets, or None if they cannot be listed."""
        if not self._longest_list:
            return None
        rows: list[tuple[int, int]] = []
        for place, concepts in enumerate(sets):
            found = self._of(concepts)
            if found is None:
                return None
            rows += ((place, concept) for concept in found)
        return rows if len(rows) <= _MOST_ROWS else None

    def look_up(self, fetch: Callable[[list[ConceptSet]], pl.DataFrame]) -> None:
        """Learn the pending sets in one query. `fetch` gives their concepts in the columns of `SCHEMA`."""
        sets = list(self.pending)
        self.pending.clear()
        self._known |= dict.fromkeys(sets)
        by_place = dict(fetch(sets).partition_by("concept_set", as_dict=True))
        for place, concepts in enumerate(sets):
            if (place,) not in by_place:
                self._known[concepts] = []
            elif len(by_place[place,]) <= _MOST_ROWS:
                self._known[concepts] = by_place[place,]["concept_id"].sort().to_list()
