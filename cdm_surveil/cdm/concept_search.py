"""Concepts found by name, code or id, with a database's records of each."""

import re
from typing import NamedTuple

import polars as pl

from ..cohorts.definition import Code
from ..cohorts.domains import DOMAINS, Attribute
from ..cohorts.selection import DOMAIN_NAMES
from ..errors import InputError
from .connect import Source
from .engines.uses import Search
from .templates import open_cdm

_LONGEST_TEXT = 300
_TEXTS = dict.fromkeys(("name", "vocabulary", "code", "domain_id", "standard", "invalid"), pl.String)
_SCHEMA = dict.fromkeys(("place", "total", "id"), pl.Int64) | _TEXTS
_SCHEMA |= dict.fromkeys(("records", "with_descendants", "maps_to"), pl.Int64)


class FoundConcept(NamedTuple):
    """`status` is standard, classification, non-standard or retired. `records` have it as their concept or source."""

    concept_id: int
    name: str
    vocabulary: str
    code: str
    domain: str
    status: str
    maps_to: list[int]
    records: int
    with_descendants: int


class ConceptSearch(NamedTuple):
    """The best matches, and how many there are in all."""

    concepts: list[FoundConcept]
    total: int


def _status(standard: str | None, invalid_reason: str | None) -> str:
    if (invalid_reason or "").strip():
        return "retired"
    return {"S": "standard", "C": "classification"}.get((standard or "").strip(), "non-standard")


def search_concepts(text: str, source: Source, domain: str | None, limit: int) -> ConceptSearch:
    """Concepts whose name holds every word, or whose id or code is the text; `I40*` finds codes that start so.

    An exact id or code comes first, and then those with most records, descendants' included.
    """
    text = " ".join(text.split())
    if not text.strip("*. ") or len(text) > _LONGEST_TEXT or not f"{text}{domain}".isprintable():
        raise InputError(f"Give words of a name, a code or an id to look for, in at most {_LONGEST_TEXT} characters.")
    code = text.rstrip("*").replace(".", "").upper()
    columns = Attribute.CONCEPT_ID, Attribute.SOURCE_CONCEPT_ID
    search = Search(
        tuple(text.rstrip("*").split()), code, int(text) if re.fullmatch(r"\d{1,18}", text, re.ASCII) else -1
    )
    with open_cdm(source) as (database, templates):
        sql = templates.render(
            "concept_search.sql",
            search=search,
            code_length=len(code) if text.endswith("*") else None,
            read_start=Code("Read", text.upper()).pattern.rstrip("*"),
            domain=domain,
            tables=[(DOMAINS[name].table, *map(DOMAINS[name].columns.get, columns)) for name in DOMAIN_NAMES],
            limit=limit,
        )
        rows = database.frame(sql, _SCHEMA)
    rows = rows.group_by(pl.exclude("maps_to")).agg(pl.col("maps_to").drop_nulls().unique().sort()).sort("place")
    found = [
        FoundConcept(
            row["id"],
            name=row["name"] or "",
            vocabulary=row["vocabulary"] or "",
            code=row["code"] or "",
            domain=row["domain_id"] or "",
            status=_status(row["standard"], row["invalid"]),
            maps_to=row["maps_to"],
            records=row["records"],
            with_descendants=row["with_descendants"],
        )
        for row in rows.to_dicts()
    ]
    return ConceptSearch(found, rows["total"][0] if found else 0)
