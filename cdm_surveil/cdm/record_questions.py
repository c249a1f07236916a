"""What `sql/parts/record_checks.sql` is to count for a protocol. `record_checks.py` reads its answers."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum, auto

from ..cohorts.definition import Among, Compare, Criterion, Definition
from ..cohorts.domains import DOMAINS, Attribute
from ..cohorts.model import CohortTable, Exposure, OtherCohort
from ..protocol import Protocol
from .tables import Tables

# No common schedule of vaccines has doses under two weeks apart.
CLOSE_DAYS = 14
_LONG_DAYS = 366


class Kind(StrEnum):
    """What is counted: first the totals, and then the checks."""

    BIRTHS = auto()
    DOSES = auto()
    OWN_DOSES = auto()
    DISPENSINGS = auto()
    TESTS = auto()
    VALUES = auto()
    BEFORE_BIRTH = auto()
    VAGUE_BIRTH = auto()
    REPEAT_RECORDS = auto()
    CLOSE_DOSES = auto()
    CHAINED_DOSES = auto()
    TWO_BRANDS = auto()
    REVERSALS = auto()
    END_BEFORE_START = auto()
    ABSURD_SUPPLY = auto()
    END_AGAINST_SUPPLY = auto()
    LONG_RECORD = auto()
    NO_LENGTH = auto()
    NO_VALUE = auto()
    NO_RESULT = auto()
    MIXED_UNITS = auto()
    OTHER_UNITS = auto()


KINDS = list(Kind)


@dataclass(frozen=True)
class ResultRule:
    """The `records` of a test, of which a cohort keeps some by their value or their result's concept.

    `units` are those in which it takes values; None is any.
    """

    role: str
    cohort: str
    records: Criterion
    by_value: bool
    by_concept: bool
    units: frozenset[int] | None
    has_unit: bool

    @property
    def attributes(self) -> list[Attribute]:
        asked = {
            Attribute.START_DAY: True,
            Attribute.VALUE_NUMBER: self.by_value,
            Attribute.UNIT: self.by_value and self.has_unit,
            Attribute.VALUE_CONCEPT: self.by_concept,
        }
        return [attribute for attribute, wanted in asked.items() if wanted]

    @property
    def concept(self) -> int | None:
        """The first that it names."""
        concepts = self.records.concepts or self.records.source_concepts
        return concepts.items[0].concept if concepts and concepts.items else None


def _asks(criterion: Criterion, attribute: Attribute) -> bool:
    return any(isinstance(each, Among | Compare) and each.attribute is attribute for each in criterion.filters)


def _units(criteria: Sequence[Criterion]) -> frozenset[int] | None:
    """The units that these criteria list between them; None if one takes any unit."""
    units: set[int] = set()
    for criterion in criteria:
        listed = [
            each.concepts
            for each in criterion.filters
            if isinstance(each, Among) and each.attribute is Attribute.UNIT and not each.negated
        ]
        if not listed or not isinstance(listed[0], tuple):
            return None
        units.update(listed[0])
    return frozenset(units)


def _result_rules(role: str, cohort: str, definition: Definition, tables: Tables) -> Iterator[ResultRule]:
    """A definition may have a criterion for each unit of one test, so those of the same records are one rule."""
    by_records: dict[Criterion, list[Criterion]] = defaultdict(list)
    for criterion in definition.criteria():
        if criterion.domain in ("measurement", "observation") and (criterion.concepts or criterion.source_concepts):
            by_records[criterion.bare].append(criterion)
    for records, criteria in by_records.items():
        by_value = [criterion for criterion in criteria if _asks(criterion, Attribute.VALUE_NUMBER)]
        by_concept = any(_asks(criterion, Attribute.VALUE_CONCEPT) for criterion in criteria)
        if by_value or by_concept:
            domain = DOMAINS[records.domain]
            has_unit = tables.has_column(domain.table, domain.columns[Attribute.UNIT])
            yield ResultRule(role, cohort, records, bool(by_value), by_concept, _units(by_value), has_unit)


class Questions:
    """What is to be counted for a protocol, as the template takes it. `exposures` has its comparators too."""

    close_days, long_days = CLOSE_DAYS, _LONG_DAYS

    def __init__(
        self,
        protocol: Protocol,
        exposures: Sequence[tuple[Exposure, Definition | CohortTable]],
        definitions: Sequence[Definition | CohortTable],
        tables: Tables,
    ) -> None:
        """`definitions` are those of `protocol.cohorts`."""
        self.protocol = protocol
        self.exposures = exposures
        others = (
            (self.role(cohort), cohort.id, definition)
            for cohort, definition in zip(protocol.cohorts, definitions, strict=True)
            if isinstance(definition, Definition) and not isinstance(cohort, Exposure)
        )
        # The roles, ids and definitions of the other cohorts, which as subjects are numbered after the exposures.
        self.others = list(dict.fromkeys(others))
        rules = (
            rule
            for cohort, definition in zip(protocol.cohorts, definitions, strict=True)
            if isinstance(definition, Definition)
            for rule in _result_rules(self.role(cohort), cohort.id, definition, tables)
        )
        self.tests = list(dict.fromkeys(rules))

    def role(self, cohort: object) -> str:
        if isinstance(cohort, OtherCohort):
            return "subset"
        roles = {
            "exposure": self.protocol.exposures,
            "comparator": self.protocol.comparators,
            "outcome": self.protocol.outcomes,
            "covariate": self.protocol.covariates,
            "population": self.protocol.population.cohorts,
            "stratum": self.protocol.strata_cohorts,
            "anchor": self.protocol.anchors,
            "co_exposure": self.protocol.co_exposures,
        }
        return next((role for role, cohorts in roles.items() if cohort in cohorts), "series")

    @staticmethod
    def number(kind: str) -> int:
        return KINDS.index(Kind(kind))

    def numbers(self, kinds: Sequence[str]) -> list[tuple[int]]:
        return [(self.number(kind),) for kind in kinds]

    def _entries(self) -> Iterator[tuple[int, Criterion]]:
        for number, (_, definition) in enumerate(self.exposures):
            for criterion in definition.entry if isinstance(definition, Definition) else ():
                if criterion.concepts or criterion.source_concepts:
                    yield number, criterion

    @property
    def dispensings(self) -> list[tuple[int, Criterion]]:
        """Each subject's number, with all the drug records of its concepts. Of the others, only reversals are asked."""
        of_others = (
            (number, criterion)
            for number, (_, _, definition) in enumerate(self.others, len(self.exposures))
            for criterion in definition.criteria()
            if not criterion.reversals
        )
        criteria = (*self._entries(), *of_others)
        found = ((number, replace(c.bare, reversals=True)) for number, c in criteria if c.domain == "drug")
        return list(dict.fromkeys(found))
