"""Which exposures may be rivals: other products within one's series. `sql/doses.sql` decides by their concepts."""

from collections.abc import Mapping, Sequence

from ..cohorts.definition import Definition
from ..cohorts.model import CohortTable, Exposure
from .plan import Plan


class Rivals:
    """`cohorts` are the exposures' records by their numbers, and their series' by numbers that follow."""

    def __init__(self, exposures: Sequence[Exposure], cohorts: Mapping[int, Definition | CohortTable]) -> None:
        self._cohorts = cohorts
        # An exposure with a series, another that selects other records, and whether that names the same series.
        self.pairs = [
            (number, other, rival.series is not None and rival.series.source == one.series.source)
            for number, one in enumerate(exposures)
            for other, rival in enumerate(exposures)
            if one.series and one.whole.source != rival.whole.source
        ]

    def concept_sets(self, plan: Plan) -> list[tuple[int, int]]:
        """Rows of (cohort, concept set) for the sets by which each cohort is entered."""
        return [
            (number, plan.number(concepts))
            for number, cohort in self._cohorts.items()
            for criterion in (cohort.entry if isinstance(cohort, Definition) else ())
            if (concepts := criterion.concepts or criterion.source_concepts)
        ]
