"""Which tables and columns a database has, as SQLAlchemy tells it, or as a warehouse whose dialect cannot."""

from contextlib import closing, suppress
from functools import cached_property
from typing import Any, NamedTuple

import sqlalchemy as sa
from sqlalchemy.exc import NoSuchTableError

from ...errors import InputError
from .base import choose
from .selects import RemoteTable, Stored


class _Column(NamedTuple):
    name: str
    stored: Stored


def _listed_as(wanted: str, names: list[str]) -> str | None:
    """The listing's own object for a name, since that knows whether it must be quoted."""
    chosen = choose(wanted, names)
    return None if chosen is None else names[names.index(chosen)]


def schema_in(dialect: sa.Dialect, schema: str | None) -> str | None:
    """A schema as a select must be given it. Databricks' dialect would quote `catalog.schema` as one name."""
    if schema is None or dialect.name != "databricks":
        return schema
    parts = (dialect.identifier_preparer.quote_identifier(part.strip("`")) for part in schema.split("."))
    return sa.quoted_name(".".join(parts), quote=False)


class Catalogue:
    """A schema of None is the connection's own. Names match in any letter case."""

    def __init__(self, connection: sa.Connection) -> None:
        self._connection = connection
        self._inspector = sa.inspect(connection)
        self._listed: dict[str | None, list[str]] = {}

    @cached_property
    def _schemas(self) -> list[str]:
        with suppress(NotImplementedError):
            return self._inspector.get_schema_names()
        return []

    def _list(self, schema: str | None) -> list[str]:
        inspector = self._inspector
        names = []
        for listing in (inspector.get_table_names, inspector.get_view_names, inspector.get_materialized_view_names):
            with suppress(NotImplementedError):
                names += listing(schema)
        return names

    def _listing(self, schema: str | None, name: str) -> str | None:
        if schema not in self._listed:
            self._listed[schema] = self._list(schema)
        return _listed_as(name, self._listed[schema])

    def _real_name(self, schema: str | None, name: str) -> str | None:
        """A synonym is in no listing, and can be described all the same."""
        return self._listing(schema, name) or name

    def _stored(self, kind: object) -> Stored:
        if isinstance(kind, sa.Numeric | sa.Float):
            return Stored.NUMBER
        if isinstance(kind, sa.Integer):
            return Stored.INTEGER
        if isinstance(kind, sa.Date | sa.DateTime):
            return Stored.INSTANT if getattr(kind, "timezone", False) else Stored.DATE
        return Stored.TEXT

    def _columns(self, schema: str | None, table: str) -> list[_Column]:
        try:
            columns = self._inspector.get_columns(table, schema)
        except NoSuchTableError:
            return []
        return [_Column(column["name"], self._stored(column["type"])) for column in columns]

    def table(self, schema: str | None, name: str) -> RemoteTable | None:
        if schema:
            known = _listed_as(schema, self._schemas)
            # A schema in another catalog, as `catalog.schema`, is not listed.
            if known is None and self._schemas and "." not in schema:
                return None
            schema = known or schema
        real = self._real_name(schema, name)
        if real is None:
            return None
        columns = {column.name.strip().lower(): column for column in self._columns(schema, real)}
        return RemoteTable(schema_in(self._connection.dialect, schema), real, columns) if columns else None

    def schemas_with(self, table: str) -> list[str]:
        def holds(schema: str) -> bool:
            # A schema may be seen by someone who may not list its tables, and each driver refuses in its own way.
            with suppress(Exception):
                return self._listing(schema, table) is not None
            return False

        return sorted(filter(holds, self._schemas))


class _Sqlite(Catalogue):
    def _stored(self, kind: object) -> Stored:
        """Its types are only preferences: any column can hold any value."""
        return Stored.NUMBER if isinstance(kind, sa.Numeric | sa.Float | sa.Integer) else Stored.TEXT


class _Warehouse(Catalogue):
    """It lists all that can be read. So an unlisted table is absent, and a listed one never passes for absent."""

    def _real_name(self, schema: str | None, name: str) -> str | None:
        return self._listing(schema, name)


class _BigQuery(_Warehouse):
    def _list(self, schema: str | None) -> list[str]:
        """The dialect lists nothing in another project, and prefixes the names where the URL has no dataset."""
        dialect: Any = self._connection.dialect
        dataset = schema or dialect.dataset_id
        if dataset is None:
            return []
        client = self._connection.connection._client  # noqa: SLF001
        tables = client.list_tables(dataset if "." in dataset else f"{dialect.project_id}.{dataset}")
        return [table.table_id for table in tables]

    def _stored(self, kind: object) -> Stored:
        return Stored.INSTANT if isinstance(kind, sa.TIMESTAMP) else super()._stored(kind)


class _Databricks(_Warehouse):
    """The dialect knows only the URL's catalog, and fails on a table with a column of type VOID."""

    @cached_property
    def _current(self) -> tuple[str, str]:
        catalog, schema = self._connection.exec_driver_sql("SELECT current_catalog(), current_schema()").one()
        return catalog, schema

    def _in_full(self, schema: str | None) -> tuple[str, str]:
        """The catalog and the schema, in lower case as they are stored."""
        catalog, _, own = (schema or self._current[1]).replace("`", "").lower().rpartition(".")
        return catalog or self._current[0], own

    def _list(self, schema: str | None) -> list[str]:
        place = schema_in(self._connection.dialect, ".".join(self._in_full(schema)))
        return [row.tableName for row in self._connection.exec_driver_sql(f"SHOW TABLES FROM {place}")]

    def _columns(self, schema: str | None, table: str) -> list[_Column]:
        catalog, own = self._in_full(schema)
        cursor: Any = self._connection.connection.cursor()
        with closing(cursor):
            rows = cursor.columns(catalog_name=catalog, schema_name=own, table_name=table).fetchall()
        if not rows:
            raise _undescribed(table)
        return [
            _Column(row.COLUMN_NAME, _DATABRICKS_TYPES.get(row.TYPE_NAME.split("(")[0].upper(), Stored.TEXT))
            for row in rows
        ]


class _Redshift(_Warehouse):
    """The dialect asks for parts of PostgreSQL's catalogue that Redshift lacks, and cannot describe a column."""

    def _list(self, schema: str | None) -> list[str]:
        # A materialised view is listed as a view.
        return [*self._inspector.get_table_names(schema), *self._inspector.get_view_names(schema)]

    def _columns(self, schema: str | None, table: str) -> list[_Column]:
        # Unlike the catalogue's tables, this serves late-binding views and external tables too.
        source = sa.table(table, schema=schema)
        nothing: sa.Select[Any] = sa.select(sa.text("*")).select_from(source).limit(sa.literal_column("0"))
        with self._connection.execute(nothing) as result:
            described = result.cursor.description or ()
        return [_Column(name, _REDSHIFT_TYPES.get(oid, Stored.TEXT)) for name, oid, *_ in described]


class _Snowflake(_Warehouse):
    def _stored(self, kind: object) -> Stored:
        return _SNOWFLAKE_TYPES.get(type(kind).__name__) or super()._stored(kind)

    def _columns(self, schema: str | None, table: str) -> list[_Column]:
        # The dialect takes a refusal for a table with no columns.
        if columns := super()._columns(schema, table):
            return columns
        raise _undescribed(table)


def _undescribed(table: str) -> InputError:
    return InputError(f"The table {table} is listed, but its columns cannot be read. Ask for SELECT on it.")


_DATABRICKS_TYPES = {
    **dict.fromkeys(("TINYINT", "SMALLINT", "INT", "BIGINT"), Stored.INTEGER),
    **dict.fromkeys(("DECIMAL", "DOUBLE"), Stored.NUMBER),
    **dict.fromkeys(("DATE", "TIMESTAMP_NTZ"), Stored.DATE),
    "FLOAT": Stored.SINGLE,
    "TIMESTAMP": Stored.INSTANT,
}
# By the numbers that PostgreSQL gives its types.
_REDSHIFT_TYPES: dict[object, Stored] = {
    **dict.fromkeys((20, 21, 23), Stored.INTEGER),
    **dict.fromkeys((701, 1700), Stored.NUMBER),
    **dict.fromkeys((1082, 1114), Stored.DATE),
    700: Stored.SINGLE,
    1184: Stored.INSTANT,
}
# The dialect's types that descend from none of SQLAlchemy's.
_SNOWFLAKE_TYPES = {
    "DECFLOAT": Stored.NUMBER,
    "TIMESTAMP_NTZ": Stored.DATE,
    "TIMESTAMP_LTZ": Stored.INSTANT,
    "TIMESTAMP_TZ": Stored.INSTANT,
}
_CATALOGUES = {
    "bigquery": _BigQuery,
    "databricks": _Databricks,
    "redshift": _Redshift,
    "snowflake": _Snowflake,
    "sqlite": _Sqlite,
}


def catalogue_of(connection: sa.Connection) -> Catalogue:
    return _CATALOGUES.get(connection.dialect.name, Catalogue)(connection)
