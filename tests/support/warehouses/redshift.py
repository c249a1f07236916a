"""A Redshift cluster of one node, behind psycopg2. It has none of PostgreSQL's catalogue after version 8.0."""

import re
from functools import partial

import numpy as np
import psycopg2.extras
from psycopg2.extensions import adapt

from .server import SCHEMA, Connection, Cursor, Server

_MOST_BYTES, _MOST_FETCHED = 16 * 2**20, 1_000
_OIDS = {
    "BIGINT": 20,
    "INTEGER": 23,
    "FLOAT": 700,
    "DOUBLE": 701,
    "VARCHAR": 1043,
    "DATE": 1082,
    "TIMESTAMP": 1114,
    "TIMESTAMP WITH TIME ZONE": 1184,
    "DECIMAL": 1700,
}
_ANSWERS = {
    "select pg_catalog.version()": "PostgreSQL 8.0.2 on i686-pc-linux-gnu, Redshift 1.0",
    "select current_schema()": "public",
    "show transaction isolation level": "serializable",
}


class _Cursor(Cursor):
    def __init__(self, server, connection, name=None):
        super().__init__(server)
        self.connection, self._named = connection, name is not None

    def execute(self, sql, parameters=None):
        if self.connection.aborted:
            raise psycopg2.InternalError("current transaction is aborted")
        if parameters is not None:
            sql %= {name: adapt(value).getquoted().decode() for name, value in parameters.items()}
        try:
            self._answer(sql)
        except psycopg2.Error:
            self.connection.aborted = True
            raise

    def _answer(self, sql):
        if len(sql.encode()) > _MOST_BYTES:
            raise psycopg2.ProgrammingError("Statement is too large.")
        if self._named:
            if self.connection.declared:
                raise psycopg2.InternalError("opening multiple cursors from within the same connection is not allowed")
            self.connection.declared = self
        if sql in _ANSWERS:
            return self.give(["answer"], [(_ANSWERS[sql],)])
        if sql.startswith("SELECT pg_catalog.pg_namespace.nspname"):
            return self.give(["nspname"], [(SCHEMA,), ("public",)])
        if "reldiststyle" in sql:
            # The vocabulary is behind views.
            listed = [("v" if "concept" in name else "r", SCHEMA, name) for name in self._server.listed]
            return self.give(["relkind", "schema", "relname"], listed if f"schema = '{SCHEMA}'" in sql else [])
        if re.search("pg_catalog|information_schema", sql):
            raise psycopg2.ProgrammingError("column does not exist")
        found = self._server.select(sql)
        oids = [_OIDS[str(kind).split("(")[0]] for kind in found.types]
        rows = found.fetchall()
        if _OIDS["FLOAT"] in oids:
            rows = [tuple(map(_through_text, row, oids)) for row in rows]
        return self.give([name.lower() for name in found.columns], rows, oids)

    def fetchmany(self, size=1):
        if self._named and size > _MOST_FETCHED:
            raise psycopg2.InternalError(f"Fetch size {size} exceeds the limit of 1000 for a single node configuration")
        return super().fetchmany(size)

    def close(self):
        if self.connection.declared is self:
            self.connection.declared = None


def _through_text(value, oid):
    return float(str(np.float32(value))) if oid == _OIDS["FLOAT"] and value is not None else value


class _Connection(Connection):
    notices, closed, autocommit = (), 0, False
    aborted, declared = False, None

    def __init__(self, server):
        super().__init__(partial(_Cursor, server, self))

    def rollback(self):
        self.aborted, self.declared = False, None


class StandIn(Server):
    def install(self, monkeypatch):
        monkeypatch.setattr(psycopg2, "connect", self._connect)
        # These two take nothing but the driver's own connection.
        monkeypatch.setattr(psycopg2.extras, "register_uuid", lambda *arguments: None)
        monkeypatch.setattr(psycopg2.extras.HstoreAdapter, "get_oids", lambda connection: None)

    @property
    def listed(self):
        """Every name is folded to lower case, quoted or not."""
        return [name.lower() for name in self.types]

    def _connect(self, *arguments, **options):
        if self.refusal:
            raise psycopg2.OperationalError(self.refusal)
        return _Connection(self)

    def locate(self, path):
        *place, table = (part.strip('"').lower() for part in path)
        if place != [SCHEMA] or table not in self.listed:
            raise psycopg2.ProgrammingError(f'relation "{table}" does not exist')
        if table in self.denied:
            raise psycopg2.ProgrammingError(f"permission denied for relation {table}")
        return table
