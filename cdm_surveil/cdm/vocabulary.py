"""What a database's vocabulary says of some cohorts' concepts, and what in that their author should know."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import polars as pl

from ..cohorts.definition import Code, ConceptSet, Criterion, Definition
from ..cohorts.domains import DOMAINS
from ..cohorts.native import VISITS, Homes
from ..cohorts.selection import DOMAIN_NAMES
from ..inputs.text import some
from .engines.base import Database
from .tables import Tables
from .templates import Templates


class ConceptFacts(NamedTuple):
    """What the vocabulary says of a concept."""

    name: str | None
    domain: str | None
    standard: str | None
    invalid_reason: str | None

    @property
    def retired(self) -> bool:
        return bool((self.invalid_reason or "").strip())


@dataclass(frozen=True)
class Vocabulary:
    """`placed` has, for each set that holds anything, one of its concepts for each domain that they lie in."""

    known: dict[int, ConceptFacts]
    placed: dict[ConceptSet, dict[str | None, int]]
    has_ancestors: bool
    homes: Homes


def _concept_sets(definitions: Iterable[Definition]) -> list[ConceptSet]:
    """The sets by which records are found, and each code as a set of its own."""
    used = [s for d in definitions for c in d.criteria() for s in (c.concepts, c.source_concepts) if s]
    return list(dict.fromkeys([*used, *(ConceptSet(codes=(code,)) for concepts in used for code in concepts.codes)]))


def vocabulary_queries(
    templates: Templates,
    definitions: Iterable[Definition],
    later: ConceptSet | None = None,
    listed: Iterable[ConceptSet] = (),
) -> tuple[str, str]:
    """The queries for the named concepts' facts, and for the domains of each set.

    A set that a `later` query needs is looked up with them, so that the vocabulary is read or copied once.
    The `listed` sets are the protocol's own, but define no cohort.
    """
    sets = list(dict.fromkeys([*_concept_sets(definitions), *listed]))
    named = sorted({item.concept for concepts in sets for item in concepts.items})
    if later and later not in sets:
        sets.append(later)
    return templates.render("concepts.sql", concepts=named), templates.render("concept_domains.sql", sets)


def _facts(database: Database, sql: str) -> dict[int, ConceptFacts]:
    schema = {"id": pl.Int64} | dict.fromkeys(("name", "domain_id", "standard", "invalid"), pl.String)
    return {row[0]: ConceptFacts(*row[1:]) for row in database.frame(sql, schema).rows()}


def concept_names(database: Database, templates: Templates, concepts: Iterable[int]) -> dict[int, str]:
    known = _facts(database, templates.render("concepts.sql", concepts=sorted(concepts)))
    return {concept: facts.name for concept, facts in known.items() if facts.name}


def _searchable(domains: Iterable[str | None], tables: Tables) -> list[str]:
    return [name for name in DOMAIN_NAMES if name in domains and tables.has(DOMAINS[name].table)]


def read_vocabulary(
    database: Database,
    templates: Templates,
    definitions: Sequence[Definition],
    later: ConceptSet | None = None,
    listed: Iterable[ConceptSet] = (),
) -> Vocabulary:
    templates.tables.refuse_mislaid_vocabulary()
    sets = _concept_sets(definitions)
    facts, domains = vocabulary_queries(templates, definitions, later, listed)
    rows = database.frame(domains, {"concept_set": pl.Int64, "domain_id": pl.String, "concept_id": pl.Int64}).rows()
    placed: dict[ConceptSet, dict[str | None, int]] = {}
    for number, domain, concept in rows:
        if 0 <= number < len(sets):
            placed.setdefault(sets[number], {})[domain] = concept
    homes = {concepts: _searchable(found, templates.tables) for concepts, found in placed.items()}
    return Vocabulary(_facts(database, facts), placed, any(number < 0 for number, _, _ in rows), homes)


def _searched(criteria: Sequence[Criterion]) -> dict[ConceptSet, set[str | None]]:
    """The vocabulary's domains in which each set is sought, by either concept. None is a table that takes any."""
    searched: dict[ConceptSet, set[str | None]] = {}
    for criterion in criteria:
        for concepts in filter(None, (criterion.concepts, criterion.source_concepts)):
            searched.setdefault(concepts, set()).add(DOMAINS[criterion.domain].holds)
    return searched


def _unsearched(cohorts: Sequence[tuple[str, Definition]], vocabulary: Vocabulary) -> Iterator[str]:
    for name, definition in cohorts:
        missed = {
            domain: concept
            for criteria in definition.alternatives()
            for concepts, searched in _searched(criteria).items()
            for domain, concept in vocabulary.placed.get(concepts, {}).items()
            if domain in DOMAIN_NAMES and domain not in searched and searched != {None}
        }
        yield from (f"{name} in {domain} (such as {missed[domain]})" for domain in sorted(missed))


def vocabulary_cautions(
    cohorts: Sequence[tuple[str, Definition]], vocabulary: Vocabulary, listed: Iterable[ConceptSet] = ()
) -> Iterator[str]:
    """Ways in which these cohorts, by id, and any other `listed` sets may miss records that their author meant."""
    criteria, known = [c for _, definition in cohorts for c in definition.criteria()], vocabulary.known
    standard, source = (
        {item.concept for concepts in sets if concepts for item in concepts.items if not item.excluded}
        for sets in ([c.concepts for c in criteria], [c.source_concepts for c in criteria])
    )
    # The kinds of visit are ours, and a cut-down vocabulary often lacks them.
    standard -= {concept for kind in VISITS.values() for concept in kind} - known.keys()
    codes: set[Code] = {code for c in criteria if c.source_concepts for code in c.source_concepts.codes}
    if not vocabulary.has_ancestors:
        yield (
            "concept_ancestor is empty or missing, so concepts match only themselves and not their descendants. Load "
            "the vocabulary, or name its schema with --vocabulary-schema."
        )
    others = {item.concept for concepts in listed for item in concepts.items}
    if missing := sorted((standard | source | others) - known.keys()):
        yield f"Concepts missing from the vocabulary: {some(missing)}. They match only records with that very id."
    if unmatched := sorted(code for code in codes if ConceptSet(codes=(code,)) not in vocabulary.placed):
        yield (
            f"Codes that are not in the vocabulary, and so find nothing: {some(map(' '.join, unmatched))}. Look them "
            "up with `cdm-surveil concepts`."
        )
    present = {concept: known[concept] for concept in sorted(standard - source) if concept in known}
    if retired := [concept for concept, facts in present.items() if facts.retired]:
        yield f"Concepts that are retired: {some(retired)}. `cdm-surveil concepts ID` shows what replaces each."
    if odd := [
        c for c, facts in present.items() if facts.domain and facts.standard not in ("S", "C") and not facts.retired
    ]:
        yield (
            f"Concepts that are not standard, which records seldom use: {some(odd)}. List them under "
            "`source_concepts`, or use the standard concepts that they map to."
        )
    if strays := list(_unsearched(cohorts, vocabulary)):
        yield (
            "The vocabulary puts concepts or their descendants in another domain than is searched, so their records "
            f"are missed: {some(strays)}. Add that domain, or its table if the database lacks it; or exclude those "
            "concepts."
        )
