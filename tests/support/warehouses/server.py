"""What the stand-ins share: tables in `omop.cdm`, and a cursor over rows in memory."""

import re
from collections import deque
from contextlib import AbstractContextManager

import duckdb

CATALOG, SCHEMA = "omop", "cdm"


class Server:
    """`denied` are tables that are listed but may not be read. With a `refusal`, signing in fails in those words."""

    def __init__(self, frames, casts=None):
        """`casts` gives a column another of DuckDB's types, in every table that has it."""
        self.denied, self.refusal = set(), None
        self.types = {}
        self._store = duckdb.connect(config={"autoinstall_known_extensions": False})
        self._store.execute(f"SET GLOBAL TimeZone = 'UTC'; ATTACH ':memory:' AS {CATALOG}")
        self._store.execute(f"USE {CATALOG}; CREATE SCHEMA {SCHEMA}")
        for name, frame in frames.items():
            rows = self._store.from_arrow(frame.to_arrow())
            kinds = zip(rows.columns, rows.types, strict=True)
            rows = rows.project(
                ", ".join(f'CAST("{own}" AS {(casts or {}).get(own.lower(), kind)}) AS "{own}"' for own, kind in kinds)
            )
            rows.create(f"{SCHEMA}.{name}")
            self.types[name] = dict(zip(rows.columns, map(str, rows.types), strict=True))

    def locate(self, path):
        """The table that a FROM names, by this server's rules. It raises the driver's error if there is none."""
        raise NotImplementedError

    def select(self, sql, parameters=None):
        """A select's result, as a DuckDB relation. Names in it may be in double quotes or backticks."""
        assert sql.startswith("SELECT"), sql

        def located(found):
            return f'FROM {CATALOG}.{SCHEMA}."{self.locate(found[1].split("."))}"'

        sql = re.sub(r'FROM ([\w"`.-]+)', located, sql).replace("`", '"')
        # A column may be named with its table's schema and catalog.
        sql = re.sub(r'(?<!FROM )(?<![\w".])(?:[\w"]+\.)+([\w"]+\.[\w"]+)', r"\1", sql)
        return self._store.sql(sql, params=parameters or None)


class Cursor(AbstractContextManager):
    rowcount, arraysize, description = -1, 1, None

    def __init__(self, server):
        self._server, self._rows = server, deque()

    def give(self, names, rows, types=None):
        self.description = [(name, kind, *[None] * 5) for name, kind in zip(names, types or names, strict=True)]
        self._rows = deque(rows)
        return self

    def fetchmany(self, size=1):
        return [self._rows.popleft() for _ in range(min(size, len(self._rows)))]

    def fetchall(self):
        return self.fetchmany(len(self._rows))

    def fetchone(self):
        return next(iter(self.fetchmany()), None)

    def close(self):
        self._rows.clear()

    def __exit__(self, *error):
        self.close()


class Connection:
    """`cursor` makes a cursor."""

    def __init__(self, cursor):
        self.cursor = cursor

    def rollback(self):
        pass

    def close(self):
        pass
