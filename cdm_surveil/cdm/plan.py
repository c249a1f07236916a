"""What one query's cohorts need, gathered as `sql/definitions.sql` renders them, for `sql/sources.sql` to supply."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from ..cohorts.definition import ConceptSet, Criterion, Definition, Either, Filter, Item, Related, asked
from ..cohorts.domains import DOMAINS, LONGEST_SUPPLY, LOOKED_UP, OF_PERIOD, Attribute, ingredients, own_attributes
from ..cohorts.model import CohortTable
from .tables import Tables

_START, _END = Attribute.START_DAY, Attribute.END_DAY
_LONGER_THAN_ANY_CODE = 255


@dataclass
class Scan:
    """One reading of a table: the records whose `matched` concept is in any of the sets.

    Nothing that reads it needs a record from after its `last_day`, if it has one.
    """

    domain: str
    matched: Attribute
    last_day: int | None
    sets: set[int] = field(default_factory=set)
    attributes: set[Attribute] = field(default_factory=set)

    @property
    def name(self) -> str:
        return f"{self.domain}_by_{self.matched}"


class ItemRow(NamedTuple):
    concept_set: int
    concept_id: int
    descend: bool
    excluded: bool
    mapped: bool
    current_only: bool


class PlainReading(NamedTuple):
    """What plain cohorts must have in common to be read in one pass. `lasts_to` is None where ends do not matter."""

    domain: str
    matched: Attribute
    reversals: bool
    lasts_to: Attribute | None

    @property
    def attributes(self) -> set[Attribute]:
        wanted = {self.matched, _START, self.lasts_to, None if self.reversals else Attribute.STATED_SUPPLY}
        return {attribute for attribute in wanted if attribute}


class SortedCohorts(NamedTuple):
    """Cohorts by how they are read. Plain ones are rows of (cohort, concept set), and imported ones of (cohort, id)."""

    plain: dict[PlainReading, list[tuple[int, int]]]
    imported: dict[CohortTable, list[tuple[int, int]]]
    others: dict[int, Definition]


def _matched(criterion: Criterion) -> tuple[Attribute, ConceptSet]:
    if criterion.concepts:
        return Attribute.CONCEPT_ID, criterion.concepts
    assert criterion.source_concepts
    return Attribute.SOURCE_CONCEPT_ID, criterion.source_concepts


class Plan:
    """The concept sets, scans and stages of one query. Only the columns that something uses are asked for."""

    domains, looked_up, concept_only = DOMAINS, LOOKED_UP, frozenset({Attribute.CONCEPT_ID})
    concept_and_day = concept_only | {_START}
    longest_supply = LONGEST_SUPPLY

    def __init__(self, tables: Tables, concept_sets: Iterable[ConceptSet] = ()) -> None:
        self._tables, self._names = tables, 0
        self._sets = {concepts: number for number, concepts in enumerate(concept_sets)}
        self._scans: dict[tuple[str, Attribute], Scan] = {}
        self._cohort_names: dict[tuple[Definition | CohortTable, bool], str] = {}
        self.stages: dict[str, str] = {}
        self.uses_periods = False

    # What the cohorts ask for.

    def number(self, concepts: ConceptSet) -> int:
        return self._sets.setdefault(concepts, len(self._sets))

    def scan(self, criterion: Criterion, attributes: set[Attribute], last_day: int | None = None) -> str:
        """The name of the CTE that will hold the records of the criterion's concepts, with these attributes."""
        matched, concepts = _matched(criterion)
        return self.scan_sets(criterion.domain, matched, [self.number(concepts)], attributes, last_day)

    def scan_sets(
        self, domain: str, matched: Attribute, sets: Iterable[int], attributes: set[Attribute], last_day: int | None
    ) -> str:
        """As `scan`, for the concept sets with these numbers. The caller keeps no record from after the `last_day`."""
        scan = self._scans.setdefault((domain, matched), Scan(domain, matched, last_day))
        if scan.last_day != last_day:
            scan.last_day = None
        scan.sets.update(sets)
        scan.attributes |= attributes | {matched}
        return scan.name

    def periods(self) -> str:
        self.uses_periods = True
        return "observation_periods"

    def new_name(self) -> str:
        self._names += 1
        return f"cohort{self._names}"

    def name_of(self, cohort: Definition | CohortTable, with_end: bool) -> str:
        """The name of the stage with a cohort's entries, which equal cohorts share. It may not be among them yet."""
        # An exit gives ends whether they are wanted or not.
        has_ends = with_end or (isinstance(cohort, Definition) and cohort.exit is not None)
        if (cohort, has_ends) not in self._cohort_names:
            self._cohort_names[cohort, has_ends] = self.new_name()
        return self._cohort_names[cohort, has_ends]

    def stage(self, name: str, sql: str) -> str:
        """Keep a CTE, and give the SELECT that reads it."""
        self.stages[name] = sql
        return f"SELECT * FROM {name}"

    def sort_out(self, cohorts: Mapping[int, Definition | CohortTable], with_end: bool) -> SortedCohorts:
        found = SortedCohorts({}, {}, {})
        for number, cohort in cohorts.items():
            if isinstance(cohort, CohortTable):
                table = cohort.model_copy(update={"cohort_id": 0})
                found.imported.setdefault(table, []).append((number, cohort.cohort_id))
            elif cohort.plain:
                for criterion in cohort.entry:
                    matched, concepts = _matched(criterion)
                    lasts_to = cohort.lasts_to if with_end else None
                    reading = PlainReading(criterion.domain, matched, criterion.reversals, lasts_to)
                    found.plain.setdefault(reading, []).append((number, self.number(concepts)))
            else:
                found.others[number] = cohort
        return found

    # What is then supplied.

    @property
    def scans(self) -> list[Scan]:
        return list(self._scans.values())

    def items(self) -> list[ItemRow]:
        return [
            ItemRow(number, *item, item.descendants and not concepts.retired_descendants)
            for concepts, number in self._sets.items()
            for item in concepts.items
        ]

    def sets(self, numbers: Iterable[int] | None = None) -> list[ConceptSet]:
        """The concept sets with these numbers, or all of them."""
        every = list(self._sets)
        return every if numbers is None else [every[number] for number in numbers]

    @staticmethod
    def reached_by(items: Iterable[ItemRow]) -> ConceptSet:
        """These items' concepts and descendants, before any is mapped, excluded or dropped as retired."""
        return ConceptSet(tuple(sorted({Item(item.concept_id, item.descend) for item in items})))

    def codes(self) -> dict[tuple[int, bool], list[tuple[int, str, str]]]:
        """Rows of (set, vocabulary, code), by how many of a concept's characters they must equal and if dots count."""
        rows: dict[tuple[int, bool], list[tuple[int, str, str]]] = {}
        for concepts, number in self._sets.items():
            for code in concepts.codes:
                start = code.pattern.rstrip("*")
                length = len(start) if code.pattern.endswith("*") else _LONGER_THAN_ANY_CODE
                rows.setdefault((length, code.padded), []).append((number, code.vocabulary, start))
        return rows

    # Which attributes each part carries.

    @staticmethod
    def columns(domain: str, attributes: Iterable[Attribute]) -> str:
        """The table's columns that give these attributes, as `Tables.table` takes them."""
        stored, wanted = DOMAINS[domain].columns, {_START, *attributes}
        columns = {"person_id", *(stored[attribute] for attribute in wanted & stored.keys())}
        if wanted & {_END, Attribute.COVERED_TO, Attribute.SUPPLIED_TO}:
            columns |= {stored[attribute] for attribute in {_END, Attribute.STATED_SUPPLY} & stored.keys()}
        return " ".join(sorted(columns - {f"{column}?" for column in columns}))

    def _has(self, domain: str, attributes: Iterable[Attribute]) -> bool:
        return all(self._tables.has_column(DOMAINS[domain].table, DOMAINS[domain].columns[a]) for a in attributes)

    def with_concepts(self, criteria: Iterable[Criterion]) -> list[Criterion]:
        """Those whose table has its concept's column, as one of deaths need not."""
        return [criterion for criterion in criteria if self._has(criterion.domain, self.concept_only)]

    def usable_filters(self, criterion: Criterion) -> tuple[Filter, ...]:
        """Its filters, less alternatives whose column the table lacks. With none left, the columns are required."""

        def usable(alternative: Filter) -> bool:
            return self._has(criterion.domain, own_attributes(asked((alternative,))))

        return tuple(
            replace(each, filters=tuple(filter(usable, each.filters)) or each.filters)
            if isinstance(each, Either)
            else each
            for each in criterion.filters
        )

    @staticmethod
    def stored(criterion: Criterion, filters: tuple[Filter, ...], wanted: Iterable[Attribute]) -> set[Attribute]:
        """What to read of a criterion's records, to filter them and to give the `wanted` attributes."""
        needed = {_START} | ingredients(wanted) | own_attributes(asked(filters))
        needed |= {shift.anchor for shift in criterion.shifted or ()}
        if criterion.first:
            needed.add(Attribute.RECORD_ID)
        if not criterion.reversals:
            needed.add(Attribute.STATED_SUPPLY)
        if criterion.concepts and criterion.source_concepts:
            needed.add(Attribute.SOURCE_CONCEPT_ID)
        return needed

    @staticmethod
    def lookups(filters: tuple[Filter, ...]) -> Iterator[tuple[str, Mapping[str, str], str]]:
        """Each other table that the filters need, with its keys and its columns."""
        needed = [LOOKED_UP[attribute] for attribute in sorted(ingredients(asked(filters)) & LOOKED_UP.keys())]
        for table, keys in {lookup.table: lookup.keys for lookup in needed}.items():
            yield table, keys, " ".join([*keys, *(lookup.column for lookup in needed if lookup.table == table)])

    @staticmethod
    def for_rule(criterion: Criterion, wanted: Iterable[Attribute]) -> set[Attribute]:
        return {_START, *wanted, *(criterion.rule.attributes if criterion.rule else ())} - OF_PERIOD

    @staticmethod
    def of_entries(definition: Definition, with_end: bool) -> set[Attribute]:
        own_end = {definition.lasts_to} if with_end and not definition.exit else set()
        return definition.attributes - OF_PERIOD | own_end

    @staticmethod
    def of_related(counted: Iterable[Related]) -> set[Attribute]:
        return {attribute for related in counted for attribute in related.attributes}

    @staticmethod
    def with_period(attributes: set[Attribute]) -> set[Attribute]:
        return attributes | OF_PERIOD
