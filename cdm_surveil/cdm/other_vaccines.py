"""Other vaccines within the risk window. One can cause what the exposure is blamed for, and no control shows that.

`sql/parts/other_vaccines.sql` counts them: the protocol's own exposures and co-exposures, and every drug record that
the vocabulary calls a vaccine.
"""

from collections.abc import Iterator, Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple

import polars as pl

from ..cohorts.definition import Code, ConceptSet, Criterion, Definition, Item
from ..cohorts.domains import DOMAINS, Attribute
from ..cohorts.model import Cohort, CohortTable
from ..cohorts.native import Homes, define
from ..cohorts.windows import days_after_end
from ..protocol import Protocol
from ..protocol.analyses import SelfControlled
from .plan import Plan
from .tables import Tables

# ATC's class J07. Its descendants need not include the CVX concepts, under which many databases keep their vaccines.
_UNDER_ATC = Item(21601278, descendants=True)
_IN_CVX = Code("CVX", "*")
_MOST_CONCEPTS = 10
_LARGE_SHARE = 0.1
_NEARLY_ALL = 0.9


class Kind(IntEnum):
    """What a row of sql/parts/other_vaccines.sql counts."""

    ANY = 0
    COHORT = 1
    CONCEPT = 2
    UNMODELLED = 3
    """Doses with any that is not a co-exposure, in the window or just before.

    The co-exposures are those of the primary analysis, or of any where that can have none.
    """
    SHARES_CONCEPTS = 4
    """No count: the row says that its cohort and its item can have the same record."""
    IN_VOCABULARY = 5
    """All the records in the study period that the vocabulary calls a vaccine."""
    SOURCE_CONCEPT = 6
    """Never returned: it marks the concepts by which a cohort of codes knows its own records."""
    BEFORE = 7
    """Doses with any in the `days_before`."""


def _entries(definition: Definition | CohortTable) -> Sequence[Criterion]:
    return definition.entry if isinstance(definition, Definition) else ()


def _names_its_records(definition: Definition | CohortTable) -> bool:
    """Whether every way into the cohort goes by standard or source concepts."""
    entries = _entries(definition)
    return bool(entries) and all(criterion.concepts or criterion.source_concepts for criterion in entries)


def _vaccine_concepts(exposures: Sequence[Definition | CohortTable], tables: Tables) -> ConceptSet | None:
    """The vocabulary's vaccines. None where the drug table is missing, or no exposure gives a reason to read it."""
    in_drugs = any(
        not _entries(each) or any(criterion.domain == "drug" for criterion in _entries(each)) for each in exposures
    )
    columns = "person_id", "drug_concept_id", "drug_exposure_start_date"
    if not in_drugs or not all(tables.has_column(DOMAINS["drug"].table, column) for column in columns):
        return None
    has_codes = all(tables.has_column("concept", column) for column in ("concept_id", "vocabulary_id"))
    return ConceptSet(items=(_UNDER_ATC,), codes=(_IN_CVX,) if has_codes else ())


class VaccineQuestions:
    """What sql/parts/other_vaccines.sql needs. `cohorts` are the exposures and co-exposures, by their numbers there."""

    kinds = Kind

    def __init__(self, protocol: Protocol, homes: Homes, tables: Tables) -> None:
        self.protocol = protocol
        self.exposures = len(protocol.exposures)
        co_exposures = dict(enumerate(protocol.co_exposures, self.exposures + len(protocol.comparators)))
        self.cohorts: dict[int, Cohort] = {**dict(enumerate(protocol.exposures)), **co_exposures}
        self._homes = homes
        definitions = [define(exposure, homes) for exposure in protocol.exposures]
        self.in_vocabulary = _vaccine_concepts(definitions, tables)
        self.without_concepts = [number for number, each in enumerate(definitions) if not _names_its_records(each)]
        fitted = (
            s.co_exposures if isinstance(s, SelfControlled) else protocol.co_exposures
            for s in protocol.primary_analyses
        )
        modelled = set.intersection(*({each.id for each in cohorts} for cohorts in fitted))
        self.modelled = [number for number, each in co_exposures.items() if each.id in modelled]

    @property
    def window_ends(self) -> list[tuple[int, bool]]:
        """The last day of each window that decides an alert, and whether that counts from the end of treatment."""
        ends = ((variant.risk[1], days_after_end(variant.risk)) for variant in self.protocol.primaries)
        return sorted({(last, False) if extra is None else (extra, True) for last, extra in ends})

    @property
    def days_before(self) -> int:
        """How long before a dose another vaccine's window, were it the same, would overlap the dose's."""
        fixed = (variant.risk for variant in self.protocol.primaries if days_after_end(variant.risk) is None)
        return max((last - first for first, last in fixed), default=0)

    @property
    def same_records(self) -> list[tuple[int, int]]:
        """The pairs of cohorts that select the same records before any subset, each with itself among them."""
        sources = {number: cohort.whole.source for number, cohort in self.cohorts.items()}
        return [(one, other) for one in sources for other in sources if sources[one] == sources[other]]

    def _criteria(self) -> Iterator[tuple[int, bool, Criterion]]:
        """Each way into each cohort, and whether it is the cohort's own and not its series'."""
        series = {number: each.series for number, each in enumerate(self.protocol.exposures) if each.series}
        for own, cohorts in ((True, self.cohorts), (False, series)):
            for number, cohort in cohorts.items():
                yield from ((number, own, criterion) for criterion in _entries(define(cohort, self._homes)))

    @property
    def by_source(self) -> bool:
        """Whether any cohort finds drug records by their source concepts, so that the table must have them."""
        return any(criterion.domain == "drug" and criterion.source_concepts for _, _, criterion in self._criteria())

    def scan(self, plan: Plan, concept_set: int, last_day: int) -> str:
        """The name of the CTE with the vaccines' records. It is the exposures' too, so that the table is read once."""
        attributes = {Attribute.START_DAY, Attribute.STATED_SUPPLY}
        if self.by_source:
            attributes.add(Attribute.SOURCE_CONCEPT_ID)
        return plan.scan_sets("drug", Attribute.CONCEPT_ID, [concept_set], attributes, last_day)

    def concept_sets(self, plan: Plan) -> list[tuple[int, bool, int, int]]:
        """Rows of (cohort, whether the set is its own and not its series', kind of concept, concept set)."""
        return [
            (number, own, int(Kind.CONCEPT if criterion.concepts else Kind.SOURCE_CONCEPT), plan.number(concepts))
            for number, own, criterion in self._criteria()
            if (concepts := criterion.concepts or criterion.source_concepts)
        ]


class OtherVaccineCount(NamedTuple):
    """So many `doses` of an exposure's `counted` ones have this vaccine in their window, some on the `same_day`.

    `kind` is `any`, `exposure`, `co_exposure` or `concept`; or `before`, for any just before the window.
    """

    exposure: str
    kind: str
    vaccine: str
    name: str
    doses: int
    same_day: int
    counted: int

    @property
    def share(self) -> float:
        return self.doses / self.counted


class _Found(NamedTuple):
    doses: int = 0
    same_day: int = 0


class OtherVaccines:
    """What the rows of sql/parts/other_vaccines.sql say. `counted` are each exposure's counted doses."""

    def __init__(self, rows: pl.DataFrame, questions: VaccineQuestions, counted: Sequence[int]) -> None:
        self._questions = questions
        self._protocol = questions.protocol
        self._counted = {number: counted[number] for number in range(questions.exposures) if counted[number]}
        self._found: dict[tuple[int, int], dict[int, _Found]] = {}
        for subject, kind, item, doses, same_day in rows.rows():
            self._found.setdefault((subject, kind), {})[item] = _Found(doses, same_day)

    def _of(self, exposure: int, kind: Kind, item: int = 0) -> _Found:
        return self._found.get((exposure, kind), {}).get(item, _Found())

    def _commonest(self, exposure: int) -> list[int]:
        """Masked counts rank alike, or their order would tell them apart."""
        found = self._found.get((exposure, Kind.CONCEPT), {})
        masked = self._protocol.min_cell_count - 1
        return sorted(found, key=lambda concept: (-max(found[concept].doses, masked), concept))[:_MOST_CONCEPTS]

    @property
    def concepts(self) -> set[int]:
        """The concepts whose names `counts` needs."""
        return {concept for exposure in self._counted for concept in self._commonest(exposure)}

    def _any_in_words(self, exposure: int) -> str:
        """What the share of any other vaccine can have found."""
        if not self._of(0, Kind.IN_VOCABULARY).doses:
            return "Any other vaccine that the protocol names (no others could be found by the vocabulary)"
        if exposure in self._questions.without_concepts:
            return "Any other vaccine (on a dose's own day, only those that the protocol names)"
        return "Any other vaccine"

    def counts(self, names: Mapping[int, str]) -> list[OtherVaccineCount]:
        """For each exposure with counted doses: any other vaccine, the protocol's own, and the commonest concepts."""
        counts = []
        for number, counted in self._counted.items():
            rows = [("any", "any", self._any_in_words(number), self._of(number, Kind.ANY))]
            if (before := self._of(number, Kind.BEFORE)).doses:
                words = f"Any in the {self._questions.days_before} days before, whose own window would overlap"
                rows.append(("before", "before", words, before))
            for other, found in sorted(self._found.get((number, Kind.COHORT), {}).items()):
                cohort = self._questions.cohorts[other]
                role = "exposure" if other < self._questions.exposures else "co_exposure"
                rows.append((role, cohort.id, cohort.label, found))
            for concept in self._commonest(number):
                rows.append(("concept", str(concept), names.get(concept, ""), self._of(number, Kind.CONCEPT, concept)))
            exposure = self._protocol.exposures[number].id
            counts += [
                OtherVaccineCount(exposure, kind, vaccine, name, found.doses, found.same_day, counted)
                for kind, vaccine, name, found in rows
            ]
        return counts

    def _exceeds(self, doses: int, exposure: int, share: float) -> bool:
        """A masked count never does, or the warning would give it away."""
        return doses >= self._protocol.min_cell_count and doses > share * self._counted[exposure]

    def _co_exposure_cautions(self, number: int) -> Iterator[str]:
        exposure = self._protocol.exposures[number]
        primary = self._protocol.of_exposure(exposure.id).primary.spec
        for other, cohort in self._questions.cohorts.items():
            if other < self._questions.exposures or cohort.whole.source == exposure.whole.source:
                continue
            if self._of(number, Kind.SHARES_CONCEPTS, other).doses:
                yield (
                    f"The co-exposure {cohort.id} has concepts of {exposure.id} or its series, so it can take a harm "
                    "that they share, and hide it. Leave them out of the co-exposure, with `exclude_concepts`."
                )
            elif self._exceeds(self._of(number, Kind.COHORT, other).same_day, number, _NEARLY_ALL):
                decides = isinstance(primary, SelfControlled) and other in self._questions.modelled
                yield (
                    f"Over {_NEARLY_ALL:.0%} of the doses of {exposure.id} come on the same day as {cohort.id}, so "
                    "their effects can hardly be told apart, and a harm of either can go to the co-exposure."
                    + " Make an analysis without it the primary one."
                    * decides
                )

    def cautions(self) -> Iterator[str]:
        """The warnings. They hold no counts, so they can be shared."""
        for number in self._counted:
            primary = self._protocol.of_exposure(self._protocol.exposures[number].id).primary.spec
            yield from self._co_exposure_cautions(number)
            unmodelled = self._of(number, Kind.UNMODELLED)
            if isinstance(primary, SelfControlled):
                doses = unmodelled.doses
                when = "in or just before the risk window"
                where = f"the analysis {primary.id}"
            else:
                # The people who are compared have other vaccines too, but not on the first day of their window.
                doses = unmodelled.same_day
                when = "on the same day"
                where = "an SCCS or SCRI beside the primary one"
            if self._exceeds(doses, number, _LARGE_SHARE):
                yield (
                    f"Over {_LARGE_SHARE:.0%} of the doses of {self._protocol.exposures[number].id} have another "
                    f"vaccine {when}. Its effect would be taken for theirs, and negative controls cannot show that. "
                    f"List it under `co_exposures` in {where}; `check --db` and the report say which it is."
                )
