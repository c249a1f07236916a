"""A Databricks SQL warehouse. Its results are Arrow tables, which the real driver's code makes into rows."""

import re
from functools import partial
from types import SimpleNamespace

import pyarrow as pa
from databricks import sql as driver
from databricks.sql.result_set import ResultSet

from .server import CATALOG, SCHEMA, Connection, Cursor, Server

_MOST_BYTES, _MOST_PARAMETERS = 16 * 2**20, 256
_TYPES = {"INTEGER": "INT", "VARCHAR": "STRING", "TIMESTAMP": "TIMESTAMP_NTZ", "TIMESTAMP WITH TIME ZONE": "TIMESTAMP"}
_Error = driver.exc.ServerOperationError


def _name(part):
    """Names are not case-sensitive, and a quoted one holds no dot."""
    if part.count("`") == 1:
        raise _Error("[SCHEMA_NOT_FOUND] The schema cannot be found.")
    return part.strip("`").lower()


class _Cursor(Cursor):
    def _give_table(self, table):
        self.give(table.column_names, [])
        result = SimpleNamespace(description=self.description, connection=SimpleNamespace(disable_pandas=False))
        return self.give(table.column_names, ResultSet._convert_arrow_table(result, table))

    def columns(self, catalog_name, schema_name, table_name):
        found = (catalog_name, schema_name) == (CATALOG, SCHEMA)
        types = self._server.listed[table_name] if found else {}
        # Spark gives this type to a column that was loaded with nothing but nulls.
        named = {column: _TYPES.get(kind, kind) for column, kind in types.items()} | {"unused": "VOID"} if found else {}
        return self._give_table(pa.table({"COLUMN_NAME": list(named), "TYPE_NAME": list(named.values())}))

    def execute(self, sql, parameters=None):
        server = self._server
        if len(sql.encode()) > _MOST_BYTES or len(parameters or ()) > _MOST_PARAMETERS:
            raise _Error("The query is too large.")
        if sql == "SELECT current_catalog(), current_schema()":
            return self._give_table(pa.table({"catalog": [server.current[0]], "schema": [server.current[1]]}))
        if sql == "SHOW SCHEMAS":
            return self._give_table(pa.table({"databaseName": ["default", *[SCHEMA] * (server.current[0] == CATALOG)]}))
        if sql.startswith("SHOW TABLES FROM "):
            place = tuple(map(_name, sql.split()[-1].split(".")))
            if place != (CATALOG, SCHEMA) and place[-1] != "default":
                raise _Error(f"[SCHEMA_NOT_FOUND] The schema {sql.split()[-1]} cannot be found.")
            return self._give_table(pa.table({"tableName": list(server.listed) if place[-1] == SCHEMA else []}))
        return self._give_table(server.select(re.sub(r":`(\w+)`", r"$\1", sql), parameters).to_arrow_table())


class StandIn(Server):
    def install(self, monkeypatch):
        monkeypatch.setattr(driver, "connect", self._connect)

    @property
    def listed(self):
        """The catalog keeps a table's name in lower case, and a column's as it was written."""
        return {name.lower(): types for name, types in self.types.items()}

    def _connect(self, catalog, schema, **options):
        if self.refusal:
            raise driver.exc.RequestError(self.refusal)
        self.current = catalog or "hive_metastore", schema or "default"
        return Connection(partial(_Cursor, self))

    def locate(self, path):
        *place, table = *self.current[: 3 - len(path)], *map(_name, path)
        if place != [CATALOG, SCHEMA] or table not in self.listed:
            raise _Error(f"[TABLE_OR_VIEW_NOT_FOUND] The table or view `{table}` cannot be found.")
        if table in self.denied:
            raise _Error(f"[INSUFFICIENT_PERMISSIONS] User does not have SELECT on Table '{table}'.")
        return table
