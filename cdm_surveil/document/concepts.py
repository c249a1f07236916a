"""The appendix that lists every concept and code, and spells out each ATLAS definition."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from ..cdm.concept_names import ConceptNames
from ..cohorts.atlas import assumptions, from_atlas
from ..cohorts.definition import Code, ConceptSet
from ..cohorts.model import Cohort, Control
from ..cohorts.selection import Selection
from ..protocol import Protocol
from ..protocol.analyses import Cox
from ..words.atlas import Outline, Point
from ..words.cohorts import controls_mark
from ..words.phrases import listed, mark
from ..words.study import plans_a_scan
from .model import Block, Bullets, Heading, Paragraph, TextTable

NOT_IN_VOCABULARY = "Not in this vocabulary"


class Listed(NamedTuple):
    """A concept or a code, and what it is there for."""

    use: str
    item: int | Code
    descendants: bool = False


class ConceptList(NamedTuple):
    """One part of the appendix: its heading, what is said first, and its concepts."""

    heading: str
    lead: Sequence[Block]
    items: Sequence[Listed]


def _of_selection(selection: Selection) -> Iterator[Listed]:
    exact = set(selection.exact)
    for use, concepts in (("Included", selection.concepts), ("Excluded", selection.exclude_concepts)):
        yield from (Listed(use, concept, selection.descendants and concept not in exact) for concept in concepts)
    yield from (Listed("Source concept", concept) for concept in selection.source_concepts)
    for vocabulary, codes in selection.codes.items():
        yield from (Listed("Source code", Code(vocabulary, code)) for code in codes)
    yield from (Listed("Kind of visit", kind, descendants=True) for kind in selection.visits if isinstance(kind, int))
    yield from (Listed("Unit", concept) for concept in selection.units)
    yield from (Listed("Result", concept) for concept in selection.value_concepts)


def _of_rules(cohort: Cohort) -> Iterator[Listed]:
    for number, rule in enumerate((*cohort.with_, *cohort.without), 1):
        yield from (each._replace(use=f"Rule {number}: {each.use.lower()}") for each in _of_selection(rule))


def _of_atlas_set(number: int, concepts: ConceptSet) -> Iterator[Listed]:
    for item in concepts.items:
        use = f"Set {number}: {'excluded' if item.excluded else 'included'}"
        yield Listed(f"{use}, with what maps to it" if item.mapped else use, item.concept, item.descendants)


def _of_cohort(cohort: Cohort, heading: str) -> ConceptList:
    if cohort.cohort_table:
        text = (
            "It comes from a cohort table. This plan and its digest fix which cohort is read, but not its definition."
        )
        return ConceptList(heading, [Paragraph(text)], [])
    if cohort.atlas is None:
        return ConceptList(heading, [], [*_of_selection(cohort), *_of_rules(cohort)])
    outline = Outline(from_atlas(cohort.atlas, f"The cohort {cohort.id}"))
    lead: list[Block] = [
        Paragraph(f"The ATLAS definition {mark(cohort.atlas)} is applied as follows."),
        Bullets(outline.points),
    ]
    if notes := assumptions(cohort.atlas):
        lead.append(Paragraph("In these places it is not followed as it is written."))
        lead.append(Bullets([Point(0, f"{note}.") for note in notes]))
    items = [each for number, concepts in enumerate(outline.sets, 1) for each in _of_atlas_set(number, concepts)]
    return ConceptList(heading, lead, items)


def _of_control(control: Control) -> Iterator[Listed]:
    name = control.name or str(control.concept)
    tables = f", in {listed(control.outcome().domains, 'or')} records" if control.domain else ""
    yield Listed(f"{control.name or 'Control'}{tables}", control.concept, control.descendants)
    yield from (Listed(f"Also in {name}", concept, descendants=True) for concept in control.include_concepts)
    yield from (Listed(f"Also in {name}", concept) for concept in control.include_exact)
    yield from (Listed(f"Excluded from {name}", concept, descendants=True) for concept in control.exclude_concepts)
    yield from (Listed(f"Excluded from {name}", concept) for concept in control.exclude_exact)


def _of_controls(controls: Sequence[Control]) -> ConceptList:
    text = (
        f"This is the list {controls_mark(controls)}. Unless its records are named, a control is sought among "
        "conditions, and wherever the vocabulary puts it and its descendants."
    )
    return ConceptList("Negative controls", [Paragraph(text)], [each for one in controls for each in _of_control(one)])


def _of_scan(protocol: Protocol) -> Iterator[Listed]:
    scan = protocol.scan
    yield from (Listed("Included", concept, descendants=True) for concept in scan.include)
    yield from (Listed("Excluded", concept, descendants=True) for concept in scan.exclude)
    yield from (Listed("Kind of visit", kind, descendants=True) for kind in scan.visits if isinstance(kind, int))


def _of_scores(protocol: Protocol) -> Iterator[ConceptList]:
    """What is kept out of propensity scores. Analyses that keep out the same concepts share a list."""
    alike: dict[tuple[Listed, ...], list[str]] = {}
    for spec in protocol.analyses:
        if isinstance(spec, Cox):
            score = spec.propensity
            items = tuple(Listed("Excluded", concept, score.descendants) for concept in score.exclude_concepts)
            alike.setdefault(items, []).append(spec.id)
    for items, analyses in alike.items():
        yield ConceptList(f"Kept out of the propensity score of {', '.join(analyses)}", [], items)


def concept_lists(protocol: Protocol) -> list[ConceptList]:
    """Those of every cohort, the scores, the controls and a scan. Cohorts that select the same records share one."""
    alike: dict[str, list[Cohort]] = {}
    for cohort in protocol.cohorts:
        alike.setdefault(cohort.source, []).append(cohort)
    lists = [_of_cohort(same[0], "; ".join(dict.fromkeys(each.label for each in same))) for same in alike.values()]
    lists += _of_scores(protocol)
    if protocol.negative_controls:
        lists.append(_of_controls(protocol.negative_controls))
    if plans_a_scan(protocol):
        lists.append(ConceptList("The scan", [], list(_of_scan(protocol))))
    return [each for each in lists if each.lead or each.items]


def distinct_items(lists: Iterable[ConceptList]) -> set[int | Code]:
    return {each.item for part in lists for each in part.items}


def lacking(lists: Iterable[ConceptList], names: ConceptNames) -> set[int | Code]:
    """The concepts and codes that the vocabulary does not have."""
    return distinct_items(lists) - names.concepts.keys() - names.codes.keys()


def _name(item: int | Code, names: ConceptNames) -> str:
    if isinstance(item, Code):
        if item not in names.codes:
            return NOT_IN_VOCABULARY
        return f"Such as: {names.codes[item]}" if item.code.endswith("*") else names.codes[item]
    if item not in names.concepts:
        return NOT_IN_VOCABULARY
    facts = names.concepts[item]
    name = facts.name or "Unnamed"
    return f"{name} (retired)" if facts.retired else name


def _written(item: int | Code) -> str:
    return " ".join(item) if isinstance(item, Code) else str(item)


def _yes_or_no(holds: bool) -> str:
    return "Yes" if holds else "No"


def _named_table(items: Sequence[Listed], names: ConceptNames) -> TextTable:
    rows = [(use, _written(item), _name(item, names), _yes_or_no(descendants)) for use, item, descendants in items]
    return TextTable(("Use", "Concept or code", "Name in the vocabulary", "Descendants"), (26, 20, 37, 17), rows)


def _table_of_ids(items: Sequence[Listed]) -> TextTable:
    """With no names to show, the ids that have one use share a row."""
    alike: dict[tuple[str, bool], list[str]] = {}
    for use, item, descendants in items:
        alike.setdefault((use, descendants), []).append(_written(item))
    rows = [(use, ", ".join(ids), _yes_or_no(descendants)) for (use, descendants), ids in alike.items()]
    return TextTable(("Use", "Concepts or codes", "Descendants"), (40, 43, 17), rows)


def appendix(lists: Iterable[ConceptList], names: ConceptNames | None) -> Iterator[Block]:
    for part in lists:
        yield Heading(2, part.heading)
        yield from part.lead
        if part.items:
            yield _named_table(part.items, names) if names else _table_of_ids(part.items)
