"""What a run sends to a database, written out for review with no database at hand."""

from sqlalchemy.exc import SQLAlchemyError

from .. import shipped
from ..errors import InputError
from ..protocol import Protocol
from .conversions import kind_of
from .engines.catalogues import schema_in
from .engines.drivers import dialect_named
from .engines.selects import RemoteTable, Selects, Stored, columns_of
from .engines.uses import Use
from .queries import Queries
from .templates import Templates

_STORED = {"BIGINT": Stored.INTEGER, "REAL": Stored.NUMBER, "DATE": Stored.DATE, "TEXT": Stored.TEXT}
_LOOKED_UP = "concept_id concept_code vocabulary_id ancestor_concept_id descendant_concept_id concept_id_1 concept_id_2"
_ON_POSTGRESQL = (
    "-- A run sends the SELECT inside `concept_sets` on its own. It then puts the ids that were found in its place,\n"
    "-- and adds a filter by those ids to each table that is joined to them.\n\n"
)


def _standard(schema: str | None, table: str, columns: list[str]) -> RemoteTable:
    return RemoteTable(schema, table, {column: (column, _STORED[kind_of(column)]) for column in columns})


def script(protocol: Protocol, dialect: str, cdm_schema: str | None, vocabulary_schema: str | None, copy: bool) -> str:
    """Our queries, in a dialect that we have; in any other, or with `copy`, the selects that make the copy."""
    own = dialect in shipped.files(shipped.SQL / "dialects", ".sql") and not (copy and dialect == "postgresql")
    templates = Templates(dialect if own else "duckdb", None, cdm_schema, vocabulary_schema)
    queries = Queries(protocol, protocol.period.last_day, templates).script()
    if own:
        return _ON_POSTGRESQL + queries if dialect == "postgresql" else queries
    target, written = dialect_named(dialect), []
    vocabulary = schema_in(target, vocabulary_schema or cdm_schema)
    selects = Selects(lambda name: _standard(vocabulary, name, _LOOKED_UP.split()))
    by_copy: dict[object, list[Use]] = {}
    for use in templates.tables.uses:
        by_copy.setdefault(use.copy_key, []).append(use)
    for uses in by_copy.values():
        select = selects.select(_standard(schema_in(target, uses[0].schema), uses[0].table, columns_of(uses)), uses)
        try:
            written.append(f"{select.compile(dialect=target, compile_kwargs={'literal_binds': True})};\n\n")
        except SQLAlchemyError as error:
            raise InputError(
                f"The selects cannot be written out for {dialect}: {error}. Try --dialect mssql."
            ) from None
    return "".join(written)
