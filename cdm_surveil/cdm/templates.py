"""Rendering the templates in `sql/` for one database."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import date
from functools import cache
from typing import Any

import jinja2
import polars as pl

from .. import shipped
from ..cohorts.definition import ConceptSet
from ..cohorts.domains import DOMAINS, LOOKED_UP
from ..cohorts.model import Cohort
from ..errors import InputError
from ..protocol.periods import day_number
from .connect import Source, connect
from .engines.base import BadValue, Database, Place, Progress, unreported
from .members import SCHEMA as MEMBERS_SCHEMA
from .plan import Plan
from .tables import VOCABULARY, Tables


def _number(value: float | date) -> str:
    if isinstance(value, date):
        return str(day_number(value))
    # Some engines refuse a decimal of over 38 digits, and take an exponent for a double.
    return str(int(value)) if value == int(value) and abs(value) < 2**53 else repr(float(value))


@cache
def _environment() -> jinja2.Environment:
    loader = jinja2.FileSystemLoader(shipped.SQL)
    found = jinja2.Environment(loader=loader, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    found.filters["number"] = _number
    return found


class Templates:
    """The templates, for one dialect and one CDM's tables. With no database, for a standard CDM."""

    def __init__(
        self,
        dialect: str,
        database: Database | None = None,
        cdm_schema: str | None = None,
        vocabulary_schema: str | None = None,
    ) -> None:
        known = shipped.files(shipped.SQL / "dialects", ".sql")
        if dialect not in known:
            raise InputError(f"There is no dialect '{dialect}'. Use one of: {', '.join(known)}.")
        self._dialect = _environment().get_template(f"dialects/{dialect}.sql").module
        self._database = database
        self.tables = Tables(database, self._dialect, cdm_schema, vocabulary_schema)

    def render(self, template: str, concept_sets: Iterable[ConceptSet] = (), **values: Any) -> str:
        """One query. Its `concept_sets`, which must differ, are numbered from 0."""
        sets = list(concept_sets)
        while True:
            given = {"cdm": self.tables, "dialect": self._dialect, "plan": Plan(self.tables, sets)}
            sql = _environment().get_template(template).render(given | values).strip()
            # Only by rendering a query do we learn which sets it uses.
            if not self.tables.members.pending:
                return sql
            self.tables.members.look_up(self._fetch_members)

    def _fetch_members(self, sets: list[ConceptSet]) -> pl.DataFrame:
        assert self._database
        return self._database.frame(self.render("members.sql", sets), MEMBERS_SCHEMA)


def _places(source: Source, cohorts: Iterable[Cohort], tables: Iterable[str]) -> list[Place]:
    """Every table that may be read. Which are depends on the vocabulary, which is itself among them."""
    clinical = {"cdm_source", *(d.table for d in DOMAINS.values()), *(lookup.table for lookup in LOOKED_UP.values())}
    imported = [cohort.cohort_table for cohort in cohorts if cohort.cohort_table]
    return [
        *((source.cdm_schema, table) for table in sorted(clinical.union(tables))),
        *((source.vocabulary_schema or source.cdm_schema, table) for table in sorted(VOCABULARY)),
        *((table.schema_name or source.cdm_schema, table.table) for table in imported),
    ]


@contextmanager
def open_cdm(
    source: Source, cohorts: Iterable[Cohort] = (), progress: Progress = unreported, tables: Iterable[str] = ()
) -> Iterator[tuple[Database, Templates]]:
    """A database with the templates for it, ready for queries about these cohorts and any further `tables`."""
    with connect(source, _places(source, cohorts, tables), progress) as database:
        templates = Templates(database.dialect, database, source.cdm_schema, source.vocabulary_schema)
        try:
            yield database, templates
        except BadValue as error:
            raise templates.tables.located(error) from None
