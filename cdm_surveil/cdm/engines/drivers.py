"""Connecting through SQLAlchemy, with errors that name the missing package and never the password."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import quote, quote_plus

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
_SECRET_OPTION = re.compile(r"pass|pwd|secret|token|private_key$|credentials_base64|odbc_connect", re.IGNORECASE)
_USUAL_ADVICE = "Check the host, port, database, user and password."
_SNOWFLAKE_PROFILE = (
    'To sign in with a key pair, give the account, user, authenticator = "SNOWFLAKE_JWT" and private_key_file under '
    "[NAME] in ~/.snowflake/connections.toml, and use the URL snowflake://?connection_name=NAME."
)
_ADVICE = {
    "bigquery": "Write bigquery://project/dataset. Run `gcloud auth application-default login`, or name a service "
    "account's key file in GOOGLE_APPLICATION_CREDENTIALS.",
    "databricks": "Check the host and the option http_path. The user is `token`, and the password an access token.",
    "snowflake": f"Check the account, database, user and password. {_SNOWFLAKE_PROFILE}",
}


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


def without_secrets(text: str, url: URL) -> str:
    """The text without the URL's password, or the tokens and keys among its options."""
    secrets = [url.password or ""]
    for option, values in url.normalized_query.items():
        if _SECRET_OPTION.search(option):
            secrets += values
    spellings = {spelling for secret in secrets for spelling in (secret, quote(secret, safe=""), quote_plus(secret))}
    for spelling in sorted(filter(None, spellings), key=len, reverse=True):
        text = text.replace(spelling, "***")
    return text


def open_connection(url: URL, **options: Any) -> Connection:
    try:
        with _installed(url):
            engine = create_engine(url, poolclass=NullPool, **options)
        return engine.connect()
    except InputError:
        raise
    except Exception as error:
        cause = first_line(without_secrets(str(cause_of(error)), url) or error)
        # Snowflake's dialect keeps some options out of a URL, and names a call that our users never make.
        cause = cause.split(" Pass it via connect_args")[0].rstrip(".")
        # A URL's options can hold secrets under any name.
        place = url.set(query={key: url.query[key] for key in ("host", "port") if key in url.query})
        advice = _ADVICE.get(url.get_backend_name(), _USUAL_ADVICE)
        raise InputError(f"Cannot connect to {place.render_as_string()}: {cause}. {advice}") from None
