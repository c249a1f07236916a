"""What a query needs of one table. An engine that copies tables takes no more than this."""

from dataclasses import dataclass
from typing import NamedTuple

from ...cohorts.definition import ConceptSet


class Search(NamedTuple):
    """The concepts whose name holds all these words, whose code starts so, or that have this id."""

    words: tuple[str, ...]
    code: str
    concept: int


Ids = int | ConceptSet | Search


class Days(NamedTuple):
    """The day numbers between which a column lies. With no `first`, from any day."""

    column: str
    first: int | None
    last: int

    def holds(self, other: "Days | None") -> bool:
        if other is None or other.column != self.column or other.last > self.last:
            return False
        return self.first is None or (other.first is not None and other.first >= self.first)


@dataclass(frozen=True)
class Use:
    """These columns, of the rows in `days` in which any of the `matching` columns has one of its ids.

    None leaves no row out. The query filters for itself, so more rows do no harm. A `tally` needs only the number of
    rows with each combination of the columns.
    """

    schema: str | None
    table: str
    columns: frozenset[str]
    matching: frozenset[tuple[str, Ids]] | None = None
    days: Days | None = None
    tally: bool = False

    @property
    def copy_key(self) -> tuple[str | None, str, frozenset[str] | None]:
        """Equal for the uses that one copy serves."""
        return self.schema, self.table, self.columns if self.tally else None

    def covers(self, other: "Use") -> bool:
        """Whether its rows include the other's."""
        by_ids = self.matching is None or (other.matching is not None and other.matching <= self.matching)
        return by_ids and (self.days is None or self.days.holds(other.days))
