"""Connecting through SQLAlchemy, with errors that name the missing package and never the password."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import quote

from sqlalchemy import URL, Connection, Dialect, NullPool, create_engine
from sqlalchemy.exc import NoSuchModuleError

from ...errors import InputError
from .base import first_line

# The packages that are not named as their dialect or their driver's module is.
_DIALECTS = {
    "awsathena": "pyathena",
    "bigquery": "sqlalchemy-bigquery",
    "cockroachdb": "sqlalchemy-cockroachdb",
    "databricks": "databricks-sqlalchemy",
    "redshift": "sqlalchemy-redshift",
    "snowflake": "snowflake-sqlalchemy",
    "trino": "trino",
}
_DRIVERS = {"MySQLdb": "mysqlclient", "mysql": "mysql-connector-python", "psycopg2": "psycopg2-binary"}


@contextmanager
def _installed(url: URL) -> Iterator[None]:
    try:
        yield
    except NoSuchModuleError:
        package = _DIALECTS.get(url.get_backend_name())
        fix = f"pip install {package}" if package else "Check its spelling, or install its SQLAlchemy dialect"
        raise InputError(f"SQLAlchemy has no dialect for '{url.drivername}' here. {fix}.") from None
    except ImportError as error:
        module = (error.name or url.get_driver_name()).split(".")[0]
        raise InputError(
            f"The driver for '{url.drivername}' cannot be loaded ({first_line(error)}): pip install "
            f"{_DRIVERS.get(module, module)}. Or name another driver in the URL, as in mysql+pymysql://."
        ) from None


def dialect_named(name: str) -> Dialect:
    """A dialect to write SQL in. It needs no driver."""
    url = URL.create(name)
    with _installed(url):
        return url.get_dialect()(paramstyle="named")  # type: ignore[call-arg]


def cause_of(error: BaseException) -> BaseException:
    """The driver's own error. SQLAlchemy's wrapper quotes the whole query."""
    return getattr(error, "orig", None) or error


def open_connection(url: URL, **options: Any) -> Connection:
    try:
        with _installed(url):
            engine = create_engine(url, poolclass=NullPool, **options)
        return engine.connect()
    except InputError:
        raise
    except Exception as error:
        cause = first_line(cause_of(error))
        for secret in filter(None, (url.password, quote(url.password or "", safe=""), url.query.get("password"))):
            cause = cause.replace(str(secret), "***")
        # A URL's options can hold secrets under any name.
        place = url.set(query={key: url.query[key] for key in ("host", "port") if key in url.query})
        raise InputError(
            f"Cannot connect to {place.render_as_string()}: {cause}. Check the host, port, database, user and password."
        ) from None
