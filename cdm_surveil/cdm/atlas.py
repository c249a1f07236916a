"""ATLAS definitions, built by circepy's SQL into a temp table that extraction then reads like any cohort table."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from ..cohorts.atlas import parse_expression
from ..errors import InputError
from .engines.base import Database
from .tables import ATLAS_TABLE, Tables

_TABLE = ATLAS_TABLE.path[0]
_CDM_TABLE = re.compile(r"@(?:cdm|vocabulary)_database_schema\.(\w+)", re.IGNORECASE)
_ALTERNATIVES = (
    "Instead, generate the cohort with ATLAS or CohortGenerator and name it with `cohort_table`, or define it with "
    "`concepts`; both need SELECT rights alone."
)


def statements(definitions: Mapping[int, dict[str, Any]], tables: Tables, dialect: str) -> Iterator[str]:
    from circe import sqlrender
    from circe.api import build_cohort_query

    if dialect == "spark":
        raise InputError(f"ATLAS definitions need temp tables, which Spark does not have. {_ALTERNATIVES}")
    yield (
        f"CREATE TEMP TABLE {_TABLE} (cohort_definition_id BIGINT, subject_id BIGINT, cohort_start_date DATE, "
        "cohort_end_date DATE)"
    )
    views: set[str] = set()
    for number, definition in definitions.items():
        try:
            sql = sqlrender.translate(sqlrender.render(build_cohort_query(parse_expression(definition))), dialect)
        except (ValueError, TypeError, AttributeError, KeyError, sqlrender.SqlRenderError) as error:
            raise InputError(f"An ATLAS definition cannot be turned into SQL: {error}. {_ALTERNATIVES}") from error
        # Views give circepy's SQL standard names and types, whatever the tables have.
        for name in sorted({name.lower() for name in _CDM_TABLE.findall(sql)} - views):
            views.add(name)
            yield f"CREATE TEMP VIEW {_TABLE}_{name} AS SELECT * FROM {tables.with_all_columns(name)} AS t"
        sql = _CDM_TABLE.sub(lambda match: f"{_TABLE}_{match[1].lower()}", sql)
        sql = sql.replace("@target_database_schema.@target_cohort_table", _TABLE)
        yield from sqlrender.split_sql(sql.replace("@target_cohort_id", str(number)))


def build(definitions: Mapping[int, dict[str, Any]], tables: Tables, database: Database) -> None:
    create, *rest = statements(definitions, tables, database.dialect)
    try:
        database.execute(create)
    except InputError as error:
        raise InputError(
            f"ATLAS definitions need temp tables, which this connection may not create. {_ALTERNATIVES}"
        ) from error
    for statement in rest:
        database.execute(statement)
