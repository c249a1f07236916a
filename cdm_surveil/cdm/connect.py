"""From what a user gives as `--db` to an open database."""

import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from urllib.parse import unquote

from sqlalchemy import URL, make_url
from sqlalchemy.exc import ArgumentError

from ..errors import InputError
from .engines.base import Database, Place, Progress, unreported
from .engines.copy import Copy
from .engines.duckdb import DuckDb, attach, open_duckdb
from .engines.files import open_files
from .engines.postgresql import Postgres, driver_connection
from .engines.remote import is_sqlite, open_remote
from .engines.scratch import private_folder
from .engines.spark import open_spark

_SEVERAL_HOSTS = re.compile(r"(postgres[\w+]*://(?:[^@/]*@)?)([^@/?]*,[^@/?]*)((?:[/?].*)?)")
_HOST = re.compile(r"\[(.*)\](?::(\d+))?|([^:]*)(?::(\d+))?")


@dataclass(frozen=True)
class Source:
    """Where a CDM is. The vocabulary is in the CDM's schema unless it has one of its own.

    `copy` reads PostgreSQL as a database with no dialect is read. `copy_dir` is the place for a copy, and for any other
    working files; by default the temp folder. `memory` is the most that the command may use, in bytes.
    """

    db: str | os.PathLike[str] = field(repr=False)
    cdm_schema: str | None = None
    vocabulary_schema: str | None = None
    copy: bool = False
    copy_dir: str | os.PathLike[str] | None = None
    memory: int | None = None


def _parse(text: str) -> URL:
    """SQLAlchemy takes libpq's list of hosts only among a URL's options."""
    several = _SEVERAL_HOSTS.fullmatch(text)
    if not several:
        return make_url(text)
    start, listed, rest = several.groups()
    hosts = [_HOST.fullmatch(host) for host in listed.split(",")]
    if not all(hosts):
        raise ValueError(listed)
    names = ",".join(unquote(host[1] or host[3]) for host in hosts if host)
    ports = ",".join(host[2] or host[4] or "" for host in hosts if host)
    return make_url(start + rest).update_query_dict({"host": names, "port": ports})


def locate(db: str | os.PathLike[str]) -> URL | Path:
    """A server's URL, or the path of a file or folder."""
    text = os.fspath(db)
    if "://" not in text:
        return Path(text).expanduser()
    try:
        url = _parse(text)
    except (ArgumentError, ValueError):
        url = None
    if url and url.get_backend_name() in ("duckdb", "sqlite"):
        return Path((url.database or "").removeprefix("file:") or ":memory:")
    # An unescaped @ or / in a password would put part of it in the host, and so in the driver's messages.
    if url is None or "@" in f"{url.host}{url.database}":
        passwords = r"%APPDATA%\postgresql\pgpass.conf" if sys.platform == "win32" else "~/.pgpass"
        raise InputError(
            "The database URL cannot be read. Write postgresql://user@host:5432/database, with the password in "
            f"PGPASSWORD or {passwords}; in the URL itself, write @ as %40 and / as %2F."
        )
    if url.get_backend_name() not in ("postgresql", "postgres"):
        return url
    url = url.set(drivername="postgresql+psycopg2")
    return url.update_query_dict({"connect_timeout": "20", "application_name": "cdm-surveil", **url.query})


@contextmanager
def connect(source: Source, tables: Sequence[Place] = (), progress: Progress = unreported) -> Iterator[Database]:
    """The database, with the `tables` that may be read held still where it has a way."""
    copy_dir = Path(source.copy_dir) if source.copy_dir else None
    if os.fspath(source.db).startswith(("spark://", "sc://")):
        with open_spark(os.fspath(source.db), copy_dir) as spark:
            yield spark
        return
    place = locate(source.db)
    if isinstance(place, Path) and not place.exists():
        raise InputError(
            f"There is no file or folder {place}. Give a DuckDB or SQLite file, a folder or zip of CSV or Parquet "
            "tables, or a URL such as postgresql://user@host/database."
        )
    with ExitStack() as stack:
        if isinstance(place, URL) and place.get_backend_name() == "postgresql" and not source.copy:
            postgres = Postgres(stack.enter_context(driver_connection(place)), place.database or "postgresql")
            postgres.begin(tables, progress, partial(driver_connection, place))
            yield postgres
            return
        remote = stack.enter_context(open_remote(place)) if isinstance(place, URL) or is_sqlite(place) else None
        scratch = stack.enter_context(private_folder(copy_dir))
        local = stack.enter_context(open_duckdb(scratch, source.memory))
        if remote:
            remote.begin(tables, progress)
            yield Copy(local, remote, source.vocabulary_schema or source.cdm_schema, progress)
        elif isinstance(place, Path) and (place.is_dir() or place.suffix.lower() == ".zip"):
            yield stack.enter_context(open_files(place, local, scratch))
        elif isinstance(place, Path):
            attach(local, place)
            yield DuckDb(local, place.stem)
