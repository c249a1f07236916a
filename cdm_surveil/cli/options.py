"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

_DB_HELP = (
    "A SQLAlchemy URL, a DuckDB or SQLite file, a folder or zip of CSV or Parquet tables, spark://[/folder] or "
    "sc://host."
)

ProtocolName = Annotated[str, Argument(metavar="PROTOCOL", help="A protocol file, or a shipped protocol's name.")]
Folder = Annotated[Path, Argument(metavar="DIR", help="A results folder.")]
Db = Annotated[str, Option("--db", metavar="DB", envvar="CDM_SURVEIL_DB", help=_DB_HELP)]
OptionalDb = Annotated[str | None, Option("--db", metavar="DB", envvar="CDM_SURVEIL_DB", help=_DB_HELP)]
Out = Annotated[Path, Option("--out", metavar="DIR", help="The results folder.")]
CdmSchema = Annotated[str | None, Option(metavar="S", help="The CDM's schema; catalog.schema on Spark.")]
VocabularySchema = Annotated[str | None, Option(metavar="S", help="The vocabulary's schema, if it has its own.")]
Copy = Annotated[bool, Option("--copy", help="Read PostgreSQL or a relative by copying, as other databases are.")]
CopyDir = Annotated[
    Path | None,
    Option(metavar="DIR", envvar="CDM_SURVEIL_COPY_DIR", help="The place for a private, temporary copy of rows."),
]
DatabaseId = Annotated[
    str | None, Option(metavar="ID", help="The database's name in the results; by default from cdm_source.")
]
AsOf = Annotated[str | None, Option(metavar="DATE", help="Take no look after this date.")]
Jobs = Annotated[
    int | None, Option(metavar="N", min=1, help="Processes; by default the cores, up to 8, for a large study.")
]
Memory = Annotated[
    str | None, Option(metavar="SIZE", envvar="CDM_SURVEIL_MEMORY", help="The most memory to use, such as 8GB.")
]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
Amend = Annotated[str | None, Option(metavar="REASON", help="Record a changed protocol as an amendment.")]
AlertExitCode = Annotated[int | None, Option(metavar="N", min=3, max=125, help="Exit with this on a new alert.")]
LogFile = Annotated[Path | None, Option("--log", metavar="FILE", help="Append what happens to this file.")]
WithholdSmall = Annotated[bool, Option("--withhold-small", help="Leave out everything derived from a small count.")]
