"""Snowflake, where a name that is not quoted is in upper case, and every whole number is a NUMBER(38,0)."""

import re
from datetime import datetime
from functools import partial
from zoneinfo import ZoneInfo

import snowflake.connector
from snowflake.connector.errors import DatabaseError, ProgrammingError

from .server import CATALOG, SCHEMA, Connection, Cursor, Server

# The first is advice, and the second has since been raised. Keeping to them serves every account.
_MOST_BYTES, _MOST_IN_A_LIST = 2**20, 16_384
_PLACE = [CATALOG.upper(), SCHEMA.upper()]
_SESSION_ZONE = ZoneInfo("America/Los_Angeles")
_TYPES = {
    "BIGINT": "NUMBER(38,0)",
    "INTEGER": "NUMBER(38,0)",
    "DOUBLE": "FLOAT",
    "TIMESTAMP": "TIMESTAMP_NTZ(9)",
    "TIMESTAMP WITH TIME ZONE": "TIMESTAMP_LTZ(9)",
    "VARCHAR": "VARCHAR(16777216)",
}


def _name(part):
    return part.strip('"') if part.startswith('"') else part.upper()


def _not_compiled(cause):
    return ProgrammingError(msg=f"SQL compilation error:\n{cause}", errno=2003, sqlstate="42S02")


def _in_session(value):
    return value.astimezone(_SESSION_ZONE) if isinstance(value, datetime) and value.tzinfo else value


class _Cursor(Cursor):
    def execute(self, sql, parameters=None):
        server = self._server
        sql = re.sub(r" /\*.*?\*/", "", sql) % {name: f"'{value}'" for name, value in (parameters or {}).items()}
        if sql == "SELECT CURRENT_VERSION()":
            return self.give(["VERSION"], [("9.30.0",)])
        if sql == "select current_database(), current_schema();":
            return self.give(["DATABASE", "SCHEMA"], [server.current])
        if shown := re.fullmatch(r"SHOW (SCHEMAS|TABLES|VIEWS)(?: IN (?:SCHEMA )?(\S+))? LIMIT \d+", sql):
            return self.give(["created_on", "name"], [(None, name) for name in server.show(*shown.groups())])
        if described := re.fullmatch(r"DESC TABLE (\S+) TYPE = COLUMNS", sql):
            types = server.types[server.locate(described[1].split("."))]
            rows = [
                (column, _TYPES.get(kind, kind.replace("DECIMAL", "NUMBER")), "COLUMN", "Y", None, "N", *[None] * 4)
                for column, kind in types.items()
            ]
            return self.give([f"field_{number}" for number in range(10)], rows)
        return self._select(sql)

    def _select(self, sql):
        lists = re.findall(r"IN \(([\d, ]+)\)", sql)
        if len(sql.encode()) > _MOST_BYTES or any(text.count(",") >= _MOST_IN_A_LIST for text in lists):
            raise _not_compiled("maximum number of expressions in a list exceeded")
        types = self._server.types
        known = {*_PLACE, *types, *(column for columns in types.values() for column in columns)}
        for part in re.findall(r'\.("?\w+"?)', re.sub(r"'.*?'", "", sql)):
            if _name(part) not in known:
                raise _not_compiled(f"invalid identifier '{_name(part)}'")
        found = self._server.select(sql)
        return self.give(found.columns, [tuple(map(_in_session, row)) for row in found.fetchall()])


class _Connection(Connection):
    def autocommit(self, mode):
        pass


class StandIn(Server):
    """`signed_in_with` is what the connector was given."""

    def install(self, monkeypatch):
        monkeypatch.setattr(snowflake.connector, "connect", self._connect)

    def _connect(self, **options):
        self.signed_in_with = options
        if self.refusal:
            raise DatabaseError(msg=self.refusal, errno=250001, sqlstate="08001")
        self.current = tuple(options.get(key, "").upper() or None for key in ("database", "schema"))
        return _Connection(partial(_Cursor, self))

    def show(self, kind, place):
        if kind == "SCHEMAS":
            return ["INFORMATION_SCHEMA", "PUBLIC", *[_PLACE[1]] * (self.current[0] in (_PLACE[0], None))]
        parts = list(map(_name, place.split(".")))
        if parts != _PLACE and parts[-1] not in ("PUBLIC", "INFORMATION_SCHEMA"):
            raise _not_compiled("Object does not exist, or operation cannot be performed.")
        # The vocabulary is behind views.
        return [name for name in self.types if parts == _PLACE and ("concept" in name.lower()) == (kind == "VIEWS")]

    def locate(self, path):
        *place, table = *self.current[: 3 - len(path)], *map(_name, path)
        if place != _PLACE or table not in self.types or table.lower() in self.denied:
            raise _not_compiled(f"Table '{table}' does not exist or not authorized.")
        return table
