"""The one model of a cohort, which the YAML form and ATLAS JSON both become and `sql/definitions.sql` renders.

Records that meet a criterion are candidate entries. Steps thin them in order. An exit then gives each an end date, and
joins those that overlap. A subset's steps thin those finished entries.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import ClassVar, Literal, NamedTuple

from .domains import Attribute, own_attributes
from .model import CohortTable

_READ_PLACES = 5


class Item(NamedTuple):
    """A concept in a set. `mapped` takes in the source concepts that map to it, or to its descendants if those are."""

    concept: int
    descendants: bool = False
    excluded: bool = False
    mapped: bool = False


class Code(NamedTuple):
    """A code of a source vocabulary. A last `*` stands for any ending.

    Dots do not matter, except in Read. There they pad a code to five places, and two more give its term.
    """

    vocabulary: str
    code: str

    @property
    def padded(self) -> bool:
        return self.vocabulary.upper() == "READ"

    @property
    def pattern(self) -> str:
        """What a stored code must equal, or start with if this ends in `*`. It is without dots unless `padded`."""
        if not self.padded:
            return self.code.replace(".", "")
        if self.code.endswith("*"):
            # As in the NHS's business rules, `G30..*` is the code with its children.
            return self.code.rstrip("*.") + "*"
        if len(self.code) <= _READ_PLACES:
            return self.code.ljust(_READ_PLACES, ".") + "*"
        return self.code[:-2].ljust(_READ_PLACES, ".") + self.code[-2:]


@dataclass(frozen=True)
class ConceptSet:
    """The concepts of its items and codes, less those of its excluded items."""

    items: tuple[Item, ...] = ()
    codes: tuple[Code, ...] = ()
    retired_descendants: bool = True


@dataclass(frozen=True)
class Among:
    """The attribute is one of these concepts, or with `negated` is not. An empty attribute meets no filter."""

    kind: ClassVar[str] = "among"
    attribute: Attribute
    concepts: ConceptSet | tuple[int, ...]
    negated: bool = False


Comparison = Literal["<", "<=", "=", "<>", ">=", ">", "BETWEEN", "NOT BETWEEN"]


@dataclass(frozen=True)
class Compare:
    """The attribute against one limit, or between two."""

    kind: ClassVar[str] = "compare"
    attribute: Attribute
    comparison: Comparison
    limits: tuple[float | date, ...]


@dataclass(frozen=True)
class Like:
    """The attribute fits a pattern, in which `%` is any text and `_` any character."""

    kind: ClassVar[str] = "like"
    attribute: Attribute
    pattern: str
    negated: bool = False


@dataclass(frozen=True)
class Either:
    """Any one of these holds."""

    kind: ClassVar[str] = "either"
    filters: tuple[Among | Compare, ...]


Filter = Among | Compare | Like | Either


def asked(filters: tuple[Filter, ...]) -> set[Attribute]:
    """The attributes that these filters ask about."""
    return {one.attribute for each in filters for one in (each.filters if isinstance(each, Either) else (each,))}


class Shift(NamedTuple):
    """One of a record's dates, moved by some days."""

    anchor: Attribute
    days: int = 0


@dataclass(frozen=True)
class Criterion:
    """Records of one domain. Its fields apply in their order.

    `first` keeps a person's earliest record of the concepts, before any filter. `shifted` gives a new start and end,
    which the filters see; `fixed` gives one that they do not. `rule` is met by a record's neighbours.
    """

    domain: str
    concepts: ConceptSet | None = None
    source_concepts: ConceptSet | None = None
    first: bool = False
    shifted: tuple[Shift, Shift] | None = None
    filters: tuple[Filter, ...] = ()
    fixed: tuple[date | None, date | None] = (None, None)
    observed: bool = False
    """Keep only records that start in an observation period."""
    rule: "Group | None" = None
    reversals: bool = True
    """Whether a negative supply, which undoes a dispensing, is a record like any other. It is in ATLAS."""

    @property
    def bare(self) -> "Criterion":
        """All the records of its concepts."""
        of_concepts = tuple(each for each in self.filters if asked((each,)) == {Attribute.CONCEPT_ID})
        return Criterion(
            self.domain, self.concepts, self.source_concepts, filters=of_concepts, reversals=self.reversals
        )

    def nested(self) -> Iterator["Criterion"]:
        """Itself, and every criterion within its rule."""
        yield self
        if self.rule:
            yield from self.rule.criteria()


class Bound(NamedTuple):
    """A related record's `attribute`, compared with the index record's `anchor` plus `days`."""

    attribute: Attribute
    comparison: Comparison
    anchor: Attribute
    days: int = 0


@dataclass(frozen=True)
class Related:
    """A count of the person's records within `bounds` of the index record, or of their `distinct` values."""

    criterion: Criterion
    bounds: tuple[Bound, ...]
    comparison: Comparison = ">="
    count: int = 1
    distinct: Attribute | None = None

    @property
    def attributes(self) -> set[Attribute]:
        """What it needs of a related record."""
        return {bound.attribute for bound in self.bounds} | ({self.distinct} if self.distinct else set())


@dataclass(frozen=True)
class Group:
    """A test of an index record: how many of its members hold, against `count`, or against all of them if that is None.

    A member is a count of related records, a set of filters on the index record and its person, or another group.
    An empty group holds.
    """

    related: tuple[Related, ...] = ()
    demographics: tuple[tuple[Filter, ...], ...] = ()
    groups: tuple["Group", ...] = ()
    comparison: Comparison = ">="
    count: int | None = None

    @property
    def all_related(self) -> list[Related]:
        """Its own counts and those of the groups in it, once each."""
        return list(dict.fromkeys([*self.related, *(each for group in self.groups for each in group.all_related)]))

    @property
    def all_filters(self) -> tuple[Filter, ...]:
        members = [*self.demographics, *(group.all_filters for group in self.groups)]
        return tuple(each for filters in members for each in filters)

    @property
    def attributes(self) -> set[Attribute]:
        """What it needs of the index record."""
        anchors = {bound.anchor for related in self.all_related for bound in related.bounds}
        return anchors | own_attributes(asked(self.all_filters))

    def criteria(self) -> Iterator[Criterion]:
        for related in self.all_related:
            yield from related.criterion.nested()


@dataclass(frozen=True)
class Observed:
    """Keep entries in an observation period that reaches so many days before and after them."""

    kind: ClassVar[str] = "observed"
    before: int = 0
    after: int = 0

    @property
    def label(self) -> str:
        margins = [f"{days} days {side}" for side, days in (("before", self.before), ("after", self.after)) if days]
        return "In observation" + (f", with {' and '.join(margins)}" if margins else "")


@dataclass(frozen=True)
class Limit:
    """Keep each person's first entry, or last. Of several on one day, the lowest record id wins."""

    kind: ClassVar[str] = "limit"
    last: bool = False

    @property
    def label(self) -> str:
        return f"Each person's {'last' if self.last else 'first'}"


@dataclass(frozen=True)
class Rule:
    """Keep the entries for which a group holds."""

    kind: ClassVar[str] = "rule"
    label: str
    group: Group


Step = Observed | Limit | Rule


class Sought(NamedTuple):
    """Another cohort's entries whose start and end are within `bounds` of the index entry."""

    cohort: "Definition | CohortTable"
    bounds: tuple[Bound, ...]

    @property
    def by_end(self) -> bool:
        """Whether it matters when they end."""
        return any(bound.attribute is Attribute.END_DAY for bound in self.bounds)


@dataclass(frozen=True)
class InCohorts:
    """Keep the entries for which any of these is found, or with `negated` none."""

    kind: ClassVar[str] = "in_cohorts"
    label: str
    sought: tuple[Sought, ...]
    negated: bool = False


SubsetStep = Step | InCohorts


def subset_label(step: SubsetStep) -> str:
    return f"Subset: {step.label[0].lower()}{step.label[1:]}"


class DrugEras(NamedTuple):
    """Runs of a drug's records at most `gap_days` apart, each followed by `extra_days`. `days_supply` overrides the
    records' own lengths."""

    criteria: tuple[Criterion, ...]
    gap_days: int
    extra_days: int
    days_supply: int | None = None


@dataclass(frozen=True)
class Exit:
    """An entry ends at the earliest of its observation period's end, `after`, the end of the drug era that it starts
    in, and a `censoring` record. Entries at most `gap_days` apart are then one, and are cut to the `window`."""

    after: Shift | None = None
    eras: DrugEras | None = None
    censoring: tuple[Criterion, ...] = ()
    gap_days: int = 0
    window: tuple[date | None, date | None] = (None, None)

    @property
    def uses_record_ends(self) -> bool:
        by_own_end = self.after is not None and self.after.anchor is Attribute.END_DAY
        return by_own_end or (self.eras is not None and self.eras.days_supply is None)


@dataclass(frozen=True)
class Definition:
    """A cohort. With no `exit`, an entry is a day, or where its length matters it `lasts_to` that day of its record.

    `subset` thins the finished entries, and a limit in it keeps all those of one day. Where they come from a `table`,
    it has nothing else. The cohorts that it asks about are definitions of their own, and no part of its `criteria`.
    """

    entry: tuple[Criterion, ...]
    steps: tuple[Step, ...] = ()
    exit: Exit | None = None
    lasts_to: Attribute = Attribute.COVERED_TO
    subset: tuple[SubsetStep, ...] = ()
    table: CohortTable | None = None

    @property
    def whole(self) -> "Definition | CohortTable":
        """What its subset is taken of."""
        return self.table or replace(self, subset=())

    @property
    def subset_uses_ends(self) -> bool:
        """Whether its subset counts days from the ends of its entries."""
        sought = (each for step in self.subset if isinstance(step, InCohorts) for each in step.sought)
        return any(bound.anchor is Attribute.END_DAY for each in sought for bound in each.bounds)

    @property
    def plain(self) -> bool:
        """Whether it is just the records of some concepts."""
        one_set = all(c == c.bare and (c.concepts is None) != (c.source_concepts is None) for c in self.entry)
        return one_set and not any(c.filters for c in self.entry) and not (self.steps or self.exit or self.subset)

    @property
    def attributes(self) -> set[Attribute]:
        """What its steps and exit need of an entry."""
        needed = {Attribute.START_DAY}.union(*(step.group.attributes for step in self.steps if isinstance(step, Rule)))
        if any(isinstance(step, Limit) for step in self.steps):
            needed.add(Attribute.RECORD_ID)
        if self.exit:
            needed |= {Attribute.PERIOD_END, self.exit.after.anchor if self.exit.after else Attribute.START_DAY}
        return needed

    def alternatives(self) -> Iterator[Sequence[Criterion]]:
        """Criteria that stand side by side: those of the entry, and those that each rule counts."""
        yield self.entry
        rules = [step.group for step in self.steps if isinstance(step, Rule)]
        for group in (*rules, *(criterion.rule for criterion in self.criteria() if criterion.rule)):
            yield [related.criterion for related in group.all_related]

    def criteria(self) -> Iterator[Criterion]:
        """Every criterion, at any depth."""
        ending = (*self.exit.censoring, *(self.exit.eras.criteria if self.exit.eras else ())) if self.exit else ()
        for criterion in (*self.entry, *ending):
            yield from criterion.nested()
        for step in self.steps:
            if isinstance(step, Rule):
                yield from step.group.criteria()
