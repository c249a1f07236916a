"""Spark SQL, over a catalog or a folder of Parquet tables, by a local session or Spark Connect."""

import atexit
import logging
import os
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit
from urllib.request import url2pathname

import polars as pl

from ...errors import InputError, SurveilError
from .base import ZONED, Database, Schema, TableInfo, bad_value, describe
from .folders import list_folder, table_files
from .messages import first_line, without_values
from .scratch import private_folder

# ANSI mode makes a bad cast an error, where it would otherwise be a silent null. The others fix how text and
# times are read.
_SETTINGS = {
    "spark.sql.ansi.enabled": "true",
    "spark.sql.session.timeZone": "UTC",
    "spark.sql.variable.substitute": "false",
    "spark.sql.parser.escapedStringLiterals": "false",
}
# With this on, Spark 4.3 can fail on a UNION ALL of joins. Older releases and some services lack the setting.
_UNION_PARTITIONING = "spark.sql.unionOutputPartitioning"
# pyspark sets this for the whole process when it connects, after which no local session works.
_CONNECT_MODE = "SPARK_CONNECT_MODE_ENABLED"
# pyspark prints a failed query's message here, with the value that it failed on.
_QUERY_LOGGER = "SQLQueryContextLogger"


class Spark(Database):
    dialect = "spark"

    def __init__(self, session: Any, folder: Path | None) -> None:
        self._session, self._folder = session, folder
        self._tag = f"cdm_surveil_{uuid.uuid4().hex}"
        self.name = folder.name if folder else "spark"
        self.views: list[str] = []
        # Outside Spark Connect, only the thread that set a session's tag can interrupt it, so the context's is used.
        self._context = None if ".connect." in type(session).__module__ else session.sparkContext

    def table(self, schema: str | None, name: str) -> TableInfo | None:
        return self._run(lambda: self._describe(schema, name))

    def _describe(self, schema: str | None, name: str) -> TableInfo | None:
        path = (*(schema.split(".") if schema else ()), name)
        if self._folder:
            files = table_files(list_folder(self._folder), name, self._folder)
            if not files:
                return None if files is None else TableInfo((), {})
            path = (f"{self._tag}_{len(self.views)}",)
            parts = [str(self._folder / file) for file in files]
            self._session.read.option("mergeSchema", "true").parquet(*parts).createOrReplaceTempView(path[0])
            self.views.append(path[0])
        quoted = ".".join("`" + part.replace("`", "``") + "`" for part in path)
        if not self._session.catalog.tableExists(quoted):
            return None
        # Spark's plain timestamp is an instant. The one with no zone is timestamp_ntz.
        types = self._session.table(quoted).dtypes
        return describe(path, ((column, ZONED if kind == "timestamp" else kind) for column, kind in types))

    def _fetch(self, sql: str, schema: Schema) -> pl.DataFrame:
        if self._context:
            self._context.addJobTag(self._tag)
        else:
            self._session.addTag(self._tag)
        return pl.DataFrame(self._session.sql(sql).toDF(*schema).toArrow()).cast(pl.Schema(schema))

    def _cancel(self) -> None:
        with suppress(Exception):
            if self._context:
                self._context.cancelJobsWithTag(self._tag)
            else:
                self._session.interruptTag(self._tag)

    def _explain(self, error: Exception) -> SurveilError | None:
        if not type(error).__module__.startswith(("pyspark", "py4j", "grpc")):
            return None
        if "CAST_INVALID_INPUT" in str(error):
            return bad_value(error)
        cause = without_values(error)
        if "AnalysisException" in type(error).__name__:
            return InputError(f"Spark could not read the CDM: {cause}. Check --cdm-schema and your rights.")
        return SurveilError(f"Spark failed: {cause}. Check the cluster's log, then run again.")


def _new_session(builder: Any, copy_dir: Path | None) -> Any:
    """A local session that lasts until Python exits. It shuffles rows in a private folder, and logs none."""
    lasting = ExitStack()
    atexit.register(lasting.close)
    settings = {
        "spark.driver.memory": "4g",
        "spark.local.dir": str(lasting.enter_context(private_folder(copy_dir))),
        "spark.log.level": "OFF",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
    }
    session = builder.appName("cdm-surveil").config(map=settings).getOrCreate()
    # Java may have gone already.
    lasting.enter_context(suppress(Exception))
    lasting.callback(session.stop)
    return session


def _unlogged(record: logging.LogRecord) -> bool:
    return False


@contextmanager
def open_spark(url: str, copy_dir: Path | None = None) -> Iterator[Spark]:
    """Open a Spark session as a database.

    `spark://` is the local or active session's catalog, `spark:///folder` its view of Parquet files, and
    `sc://host:port` a Spark Connect server. The session is left running for the next call.
    """
    try:
        from pyspark.logger import PySparkLogger
        from pyspark.sql import SparkSession
    except ImportError:
        raise InputError('Spark needs the `spark` extra: pip install ".[spark]" in the project folder.') from None
    parts = urlsplit(url)
    folder = Path(url2pathname(parts.path)) if parts.scheme == "spark" and parts.path.strip("/") else None
    if parts.scheme == "spark" and (parts.netloc or (folder and not folder.is_dir())):
        raise InputError(f"{url} is not a folder. Write spark:///full/path, or sc://host:port for Spark Connect.")
    connect_mode = _CONNECT_MODE in os.environ
    try:
        if parts.scheme == "sc":
            session = SparkSession.builder.remote(url).create()
            session.client.set_retry_policies([])
        else:
            session = SparkSession.getActiveSession() or _new_session(SparkSession.builder, copy_dir)
        before = {key: session.conf.get(key) for key in _SETTINGS}
    except SurveilError:
        raise
    except Exception as error:
        raise InputError(
            f"Cannot start or reach Spark at {url}: {first_line(error)}. A local session needs Java 17."
        ) from None
    database = Spark(session, folder)
    query_log = PySparkLogger.getLogger(_QUERY_LOGGER)
    query_log.addFilter(_unlogged)
    try:
        for key, value in _SETTINGS.items():
            session.conf.set(key, value)
        with suppress(Exception):
            usual = session.conf.get(_UNION_PARTITIONING)
            session.conf.set(_UNION_PARTITIONING, "false")
            before[_UNION_PARTITIONING] = usual
        yield database
    finally:
        query_log.removeFilter(_unlogged)
        with suppress(Exception):
            for key, value in before.items():
                session.conf.set(key, value)
            for view in database.views:
                session.catalog.dropTempView(view)
            if parts.scheme == "sc":
                session.stop()
        if parts.scheme == "sc" and not connect_mode:
            os.environ.pop(_CONNECT_MODE, None)
