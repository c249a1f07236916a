"""The YAML form of a cohort, as our model."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from .atlas import from_atlas
from .definition import (
    Among,
    Bound,
    Code,
    Compare,
    ConceptSet,
    Criterion,
    Definition,
    Either,
    Filter,
    Group,
    InCohorts,
    Item,
    Limit,
    Observed,
    Related,
    Rule,
    Sought,
    SubsetStep,
)
from .domains import DOMAINS, Attribute
from .model import Cohort, CohortTable, Control, Exposure, OtherCohort, Subset
from .selection import DOMAIN_NAMES, WITH_VALUES, Neighbour, Selection

Homes = Mapping[ConceptSet, Sequence[str]]
"""The domains in which a database's vocabulary puts each set's concepts."""

_START = Attribute.START_DAY
_END = Attribute.END_DAY
_ANCHORS = {"start": _START, "end": _END}
_GENDERS = {"female": 8532, "male": 8507}
VISITS = {"inpatient": (9201, 262), "emergency": (9203, 262), "outpatient": (9202,)}
# Vocabularies before 2020 mark the primary or first position in a record's type, and later ones in a condition's
# status. A record keeps its mark when its concept sends it to another table, and loaders mix up the two columns.
_OF_DIAGNOSES = (38000183, 38000184, 38000199, 38000200, 38000215, 38000230, 44786627, 44786628, 45756835, 45756843)
_OF_PROCEDURES = (38000248, 38000249, 38000250, 38000251, 38000266, 38000267, 38000268, 38000269, 44786630, 45756900)
_STATUSES = (32901, 32902, 32903, 32904)
_PRIMARY = (*_OF_DIAGNOSES, *_OF_PROCEDURES, *_STATUSES)
_PRIMARY_TYPE = Among(Attribute.RECORD_TYPE, _PRIMARY)
_PRIMARY_STATUS = Among(Attribute.RECORD_STATUS, _PRIMARY)


def with_descendants(concepts: Sequence[int]) -> ConceptSet:
    return ConceptSet(tuple(Item(concept, descendants=True) for concept in dict.fromkeys(concepts)))


def visits_of(kinds: Sequence[str | int]) -> ConceptSet:
    return with_descendants([c for kind in kinds for c in (VISITS[kind] if isinstance(kind, str) else (kind,))])


def _item(selection: Selection, concept: int, excluded: bool = False) -> Item:
    return Item(concept, selection.descendants and concept not in selection.exact, excluded)


def _standard_set(selection: Selection) -> ConceptSet:
    excluded = (_item(selection, concept, excluded=True) for concept in selection.exclude_concepts)
    return ConceptSet((*(_item(selection, concept) for concept in selection.concepts), *excluded))


def _source_set(selection: Selection) -> ConceptSet:
    items = [Item(concept) for concept in selection.source_concepts]
    items += [Item(concept, excluded=True) for concept in selection.exclude_concepts]
    return ConceptSet(tuple(items), tuple(Code(v, code) for v, codes in selection.codes.items() for code in codes))


def _filters(selection: Selection, domain: str) -> Iterator[Filter]:
    if selection.position == "primary":
        has_status = Attribute.RECORD_STATUS in DOMAINS[domain].columns
        yield Either((_PRIMARY_TYPE, _PRIMARY_STATUS)) if has_status else _PRIMARY_TYPE
    low, high = selection.value or (None, None)
    if low is not None:
        yield Compare(Attribute.VALUE_NUMBER, ">=", (low,))
    if high is not None:
        yield Compare(Attribute.VALUE_NUMBER, "<=", (high,))
    if selection.units:
        yield Among(Attribute.UNIT, selection.units)
    if selection.value_concepts:
        yield Among(Attribute.VALUE_CONCEPT, selection.value_concepts)


def _within(kinds: Sequence[str | int]) -> Group:
    spanning = Bound(_START, "<=", _START), Bound(Attribute.COVERED_TO, ">=", _START)
    return Group((Related(Criterion("visit", visits_of(kinds)), spanning),))


def _criteria(selection: Selection, domains: Sequence[str]) -> Iterator[Criterion]:
    """A criterion for each domain and each way of matching, with all but the visits. No record meets two."""
    listed = (*selection.concepts, *selection.exclude_concepts)
    others = Among(Attribute.CONCEPT_ID, ConceptSet(tuple(_item(selection, c) for c in listed)), negated=True)
    for domain in domains:
        every = Criterion(domain, filters=tuple(_filters(selection, domain)), reversals=domain != "drug")
        if selection.concepts:
            yield replace(every, concepts=_standard_set(selection))
        if listed:
            every = replace(every, filters=(*every.filters, others))
        if selection.source_concepts or selection.codes:
            yield replace(every, source_concepts=_source_set(selection))
        if not selection.names_concepts:
            yield replace(every, concepts=visits_of(selection.visits) if domain == "visit" else None)


def _visit_rule(selection: Selection) -> Group | None:
    already_the_visits = selection.domain == "visit" and not selection.names_concepts
    return _within(selection.visits) if selection.visits and not already_the_visits else None


def _sought_in(neighbour: Neighbour, cohort: Cohort, homes: Homes) -> Sequence[str]:
    if neighbour.domains:
        return neighbour.domains
    placed = {*homes.get(_standard_set(neighbour), ()), *homes.get(_source_set(neighbour), ())}
    usual = {"condition", *cohort.domains} - {"death", "visit"}
    if neighbour.asks_for_a_result:
        return [domain for domain in WITH_VALUES if domain in placed] or ["measurement"]
    return [domain for domain in DOMAIN_NAMES if domain in placed | usual]


def _rules(cohort: Cohort, homes: Homes) -> Iterator[Rule]:
    if cohort.inpatient:
        yield Rule("In an inpatient visit", _within(["inpatient"]))
    if visits := _visit_rule(cohort):
        yield Rule(f"In a visit: {', '.join(map(str, cohort.visits))}", visits)
    for key, neighbours in (("with", cohort.with_), ("without", cohort.without)):
        for number, neighbour in enumerate(neighbours, 1):
            first, last = neighbour.days
            bounds = Bound(_START, ">=", _START, first), Bound(_START, "<=", _START, last)
            criteria = _criteria(neighbour, _sought_in(neighbour, cohort, homes))
            found = tuple(Related(replace(criterion, rule=_visit_rule(neighbour)), bounds) for criterion in criteria)
            group = Group(found, count=1) if key == "with" else Group(found, comparison="<=", count=0)
            yield Rule(f"`{key}` rule {number}, days {first} to {last}", group)


def _between(attribute: Attribute, days: tuple[int, int] | None, anchor: str) -> Iterator[Bound]:
    if days:
        yield Bound(attribute, ">=", _ANCHORS[anchor], days[0])
        yield Bound(attribute, "<=", _ANCHORS[anchor], days[1])


def _sought(other: OtherCohort, homes: Homes) -> Sought:
    bounds = *_between(_START, other.starts, other.starts_from), *_between(_END, other.ends, other.ends_from)
    covering = Bound(_START, "<=", _START), Bound(_END, ">=", _START)
    return Sought(define(other, homes), bounds or covering)


def _filtered_by(label: str, condition: Filter) -> Rule:
    return Rule(label, Group(demographics=((condition,),)))


def _subset_steps(subset: Subset, homes: Homes) -> Iterator[SubsetStep]:
    if subset.sex:
        yield _filtered_by(subset.sex.title(), Among(Attribute.GENDER, (_GENDERS[subset.sex],)))
    if subset.age:
        yield _filtered_by(f"Aged {subset.age[0]} to {subset.age[1]}", Compare(Attribute.AGE, "BETWEEN", subset.age))
    first, last = subset.dates
    if first:
        yield _filtered_by(f"From {first}", Compare(_START, ">=", (first,)))
    if last:
        yield _filtered_by(f"Up to {last}", Compare(_START, "<=", (last,)))
    if subset.prior_days or subset.follow_up_days:
        yield Observed(subset.prior_days, subset.follow_up_days)
    for other in subset.in_all:
        yield InCohorts(f"In {other.label}", (_sought(other, homes),))
    if subset.in_any:
        names = " or ".join(other.label for other in subset.in_any)
        yield InCohorts(f"In {names}", tuple(_sought(other, homes) for other in subset.in_any))
    for other in subset.in_none:
        yield InCohorts(f"Not in {other.label}", (_sought(other, homes),), negated=True)
    if subset.entry != "all":
        yield Limit(last=subset.entry == "last")


def _records(cohort: Cohort, homes: Homes) -> Definition:
    """The model of a cohort that is not in a cohort table, before its subsets."""
    if cohort.atlas is not None:
        return from_atlas(cohort.atlas, f"The cohort {cohort.id}")
    by_supply = isinstance(cohort, Exposure) and cohort.ends_by == "supply"
    return Definition(
        entry=tuple(_criteria(cohort, cohort.domains)),
        steps=tuple(_rules(cohort, homes)),
        lasts_to=Attribute.SUPPLIED_TO if by_supply else Attribute.COVERED_TO,
    )


def split_rules(exposure: Exposure, homes: Homes) -> tuple[Definition | CohortTable, Group | None]:
    """The model of an exposure's records, before its subsets; and, where those fold into doses, the `with` and
    `without` that a dose's date must meet in their place."""
    count = len(exposure.with_) + len(exposure.without)
    if not count or exposure.min_gap_days <= 1:
        return define(exposure.whole, homes), None
    whole = _records(exposure, homes)
    rules = tuple(step.group for step in whole.steps[-count:] if isinstance(step, Rule))
    return replace(whole, steps=whole.steps[:-count]), Group(groups=rules)


def define(cohort: Cohort, homes: Homes | None = None) -> Definition | CohortTable:
    """The model of a cohort's records, or the table that holds them already."""
    homes = homes or {}
    steps = tuple(step for subset in cohort.subset for step in _subset_steps(subset, homes))
    if not cohort.cohort_table:
        return replace(_records(cohort, homes), subset=steps)
    return Definition(entry=(), subset=steps, table=cohort.cohort_table) if steps else cohort.cohort_table


def longest_gap_days(exposure: Exposure) -> int:
    """The most uncovered days that an era can bridge: between refills, between two records of one dose, or within an
    entry of an ATLAS definition."""
    own = max(exposure.era_gap_days, exposure.min_gap_days - 2)
    ending = _records(exposure, {}).exit if exposure.atlas else None
    if ending is None:
        return own
    return max(own, ending.gap_days - 1, ending.eras.gap_days - 1 if ending.eras else 0)


def named_definitions(cohorts: Iterable[Cohort], homes: Homes | None = None) -> list[tuple[str, Definition]]:
    """The id and the model of each that is more than a cohort table."""
    models = ((cohort.id, define(cohort, homes)) for cohort in cohorts)
    return [(name, model) for name, model in models if isinstance(model, Definition)]


def define_control(control: Control, homes: Homes) -> Definition:
    """With no domain given, conditions are searched too: a database may predate a concept's move to another domain."""
    excluded = [Item(concept, True, excluded=True) for concept in control.exclude_concepts]
    excluded += [Item(concept, False, excluded=True) for concept in control.exclude_exact]
    included = [Item(control.concept, control.descendants)]
    included += [Item(concept, descendants=True) for concept in control.include_concepts]
    included += [Item(concept, descendants=False) for concept in control.include_exact]
    concepts = ConceptSet((*included, *excluded))
    placed = homes.get(concepts, ()) if control.domain is None else ()
    domains = dict.fromkeys([*control.outcome().domains, *placed])
    return Definition(tuple(Criterion(domain, concepts, reversals=domain != "drug") for domain in domains))
