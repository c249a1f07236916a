"""Rendering the templates in `sql/` for one database."""

from collections.abc import Iterable
from datetime import date
from functools import cache
from typing import Any, Self

import jinja2

from .. import shipped
from ..cohorts.definition import ConceptSet
from ..errors import InputError
from ..protocol.periods import day_number
from .connect import Source
from .engines.base import Database
from .plan import Plan
from .tables import Tables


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
        self.tables = Tables(database, self._dialect, cdm_schema, vocabulary_schema)

    @classmethod
    def of(cls, database: Database, source: Source) -> Self:
        return cls(database.dialect, database, source.cdm_schema, source.vocabulary_schema)

    def render(self, template: str, concept_sets: Iterable[ConceptSet] = (), **values: Any) -> str:
        """One query. Its `concept_sets`, which must differ, are numbered from 0."""
        given = {"cdm": self.tables, "dialect": self._dialect, "plan": Plan(self.tables, concept_sets)}
        return _environment().get_template(template).render(given | values).strip()
