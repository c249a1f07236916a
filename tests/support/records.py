"""Tiny CDMs for cohorts, a row at a time, in days from 1 January 2010."""

from collections import defaultdict
from datetime import timedelta

import polars as pl
import yaml

from cdm_surveil import cohort_entries
from tests.support.cdm import DOMAINS, START

_TEXT = ("_name", "_code", "domain_id", "vocabulary_id", "relationship_id", "standard_concept", "_reason", "lot_number")
_REAL = ("value_as_number", "range_low", "range_high")
_TABLES = {name: (table, dated, name) for name, (table, dated) in DOMAINS.items()} | {
    "visit": ("visit_occurrence", "visit_start_date", "visit"),
    "death": ("death", "death_date", "cause"),
}


def _type(column):
    if column.endswith("_date"):
        return pl.Date
    return pl.String if column.endswith(_TEXT) else pl.Float64 if column in _REAL else pl.Int64


class Rows:
    """A CDM in the making. A table has the columns that any of its rows names."""

    def __init__(self, people, observed=(-1000, 1000)):
        self._tables = defaultdict(list)
        for person in range(1, people + 1):
            self.add("person", person_id=person, gender_concept_id=8532, year_of_birth=1970, race_concept_id=person)
            dates = dict(zip(("observation_period_start_date", "observation_period_end_date"), observed, strict=True))
            self.add("observation_period", person_id=person, **dates)
        self.add("concept_ancestor", ancestor_concept_id=0, descendant_concept_id=0)

    def add(self, table, **values):
        dates = {k: START + timedelta(int(v)) for k, v in values.items() if k.endswith("_date") and v is not None}
        self._tables[table].append(values | dates)

    def record(self, domain, person, concept, day, source=0, **values):
        table, dated, stem = _TABLES[domain]
        own = {f"{stem}_concept_id": concept, f"{stem}_source_concept_id": source, dated: day}
        self.add(table, person_id=person, **own, **values)

    def concept(self, concept, domain="Condition", parent=None, **values):
        named = {"concept_name": f"Concept {concept}", "standard_concept": "S"} | values
        self.add("concept", concept_id=concept, domain_id=domain, **named)
        if parent:
            self.add("concept_ancestor", ancestor_concept_id=parent, descendant_concept_id=concept)

    def frames(self):
        return {
            name: pl.DataFrame(rows, {column: _type(column) for row in rows for column in row})
            for name, rows in self._tables.items()
        }


def as_days(entries):
    return [(person, (start - START).days, (end - START).days) for person, start, end in entries.rows()]


def written(folder, keys):
    """A cohort's YAML file, from its text or its keys."""
    (folder / "cohort.yaml").write_text(keys if isinstance(keys, str) else yaml.safe_dump(keys), encoding="utf-8")
    return folder / "cohort.yaml"


def days_of(folder, keys, db):
    """(person, day) of each entry of a cohort in the YAML form."""
    return [row[:2] for row in as_days(cohort_entries(written(folder, keys), **db))]
