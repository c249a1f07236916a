"""The commands that read a CDM."""

from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Option

from ..errors import InputError
from . import console, live
from .compiling import compiling_ahead
from .documents import print_passages
from .options import (
    AlertExitCode,
    Amend,
    AsOf,
    CdmSchema,
    Copy,
    CopyDir,
    DatabaseId,
    Db,
    Jobs,
    Json,
    LogFile,
    Memory,
    OptionalDb,
    Out,
    ProtocolName,
    VocabularySchema,
)

_DEMO_PERSONS = 300_000


def demo(out: Out = Path("cdm-surveil-demo")) -> None:
    """Simulate a database, run a study on it, and write the report."""
    from tempfile import TemporaryDirectory

    from .. import shipped

    with compiling_ahead(), console.progress() as progress, TemporaryDirectory(prefix="cdm-surveil-") as scratch:
        from ..api import run_study
        from ..simulate import Scenario, simulate

        db = Path(scratch) / "demo.duckdb"
        simulate(Scenario(_DEMO_PERSONS), db, progress=progress)
        results = run_study(shipped.PROTOCOLS / "demo.yaml", db, out, progress=progress)
    console.findings(results, out)


def check(
    protocol: ProtocolName,
    db: OptionalDb = None,
    cdm_schema: CdmSchema = None,
    vocabulary_schema: VocabularySchema = None,
    copy: Copy = False,
    copy_dir: CopyDir = None,
    memory: Memory = None,
    methods: Annotated[bool, Option("--methods", help="Print the whole protocol in words.")] = False,
) -> None:
    """Validate a protocol and say it in words; with a database, count what each cohort finds."""
    from ..protocol import load_protocol
    from ..study.check import feasibility
    from ..study.decisions import control_cautions
    from ..words.study import in_full, in_short

    study = load_protocol(protocol)
    sizes = {
        "exposures": study.exposures,
        "outcomes of interest": study.outcomes,
        "negative controls": study.negative_controls,
        "analyses": study.variants,
        **({"looks": study.cutoffs} if study.period.end else {}),
    }
    print(
        f"The protocol {study.name} is valid. "
        + "; ".join(f"{name}: {len(items)}" for name, items in sizes.items()).capitalize()
        + "."
    )
    until = f" to {study.period.end}" if study.period.end else f", every {study.looks.every or '1 month'}, with no end"
    print(f"Looks run from {study.cutoffs[0]}{until}.")
    # With a database, the screen is for its counts.
    if methods:
        print_passages(in_full(study))
    elif db is None:
        print_passages(in_short(study))
        print("\nFor every definition and setting, add --methods.")
    console.cautions(control_cautions(study))
    if db is None:
        return
    from ..cdm.connect import Source
    from ..memory import bytes_of

    with console.progress() as progress:
        source = Source(db, cdm_schema, vocabulary_schema, copy, copy_dir, bytes_of(memory))
        checked = feasibility(study, source, progress, partial(print, flush=True))
    # The controls go first, or they would push the rows that matter most off the screen.
    cohorts = sorted(checked.cohorts, key=lambda cohort: cohort.role != "control")
    rows = ((*cohort[:3], *(f"{count:,}" for count in cohort[3:])) for cohort in cohorts)
    console.table(("Role", "Cohort", "Name", "People ever", "People counted", "Doses or events counted"), rows)
    if untidy := [check for check in checked.record_checks if check.records]:
        found = (
            (c.cohort, c.description, f"{c.records:,}", f"{c.checked:,}", c.handling if c.settled else "")
            for c in untidy
        )
        console.table(("Cohort", "Record check", "Found", "Of", "How it is settled"), found)
    else:
        print("The record checks found nothing.")
    if checked.other_vaccines:
        shares = (
            (
                c.exposure,
                c.name,
                "" if c.kind in ("any", "before") else c.vaccine,
                f"{c.doses:,}",
                f"{c.share:.1%}",
                f"{c.same_day:,}",
            )
            for c in checked.other_vaccines
        )
        console.table(("Exposure", "Within the risk window", "Id", "Doses", "Share", "On the same day"), shares)
    print("\n".join(checked.findings))
    console.cautions(checked.cautions)
    if checked.obstacle:
        raise InputError(checked.obstacle)


def run(
    protocol: ProtocolName,
    db: Db,
    out: Out,
    cdm_schema: CdmSchema = None,
    vocabulary_schema: VocabularySchema = None,
    copy: Copy = False,
    copy_dir: CopyDir = None,
    memory: Memory = None,
    database_id: DatabaseId = None,
    as_of: AsOf = None,
    jobs: Jobs = None,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Replace another study's or database's results in DIR.")
    ] = False,
) -> None:
    """Run every look of a study in hindsight."""
    from ..api import run_study

    with console.progress() as progress:
        results = run_study(
            protocol, db, out, cdm_schema=cdm_schema, vocabulary_schema=vocabulary_schema, database_id=database_id,
            copy=copy, copy_dir=copy_dir, memory=memory,
            as_of=as_of, jobs=jobs, overwrite=overwrite, progress=progress,
        )  # fmt: skip
    console.findings(results, out)


def monitor(
    protocol: ProtocolName,
    db: Db,
    out: Out,
    cdm_schema: CdmSchema = None,
    vocabulary_schema: VocabularySchema = None,
    copy: Copy = False,
    copy_dir: CopyDir = None,
    memory: Memory = None,
    database_id: DatabaseId = None,
    as_of: AsOf = None,
    jobs: Jobs = None,
    as_json: Json = False,
    amend: Amend = None,
    accept_refresh: Annotated[
        str | None, Option(metavar="REASON", help="Take the look although the data do not look whole.")
    ] = None,
    alert_exit_code: AlertExitCode = None,
    signal_exit_code: Annotated[
        int | None,
        Option(metavar="N", min=3, max=125, help="Exit with this on a new signal of any rule and analysis."),
    ] = None,
    log_file: LogFile = None,
) -> None:
    """Take the live look that is due, if any."""
    live.log_to(log_file)
    from ..api import monitor_study

    with live.scheduled(as_json, alert_exit_code, signal_exit_code) as job:
        monitor_study(
            protocol, db, out, cdm_schema=cdm_schema, vocabulary_schema=vocabulary_schema, database_id=database_id,
            copy=copy, copy_dir=copy_dir, memory=memory,
            as_of=as_of, jobs=jobs, amend=amend, accept_refresh=accept_refresh,
            progress=job.progress, deliver=job.announce,
        )  # fmt: skip


def cases(
    protocol: ProtocolName,
    db: Db,
    outcome: Annotated[str, Option(metavar="ID", help="An outcome of interest.")],
    out: Annotated[Path, Option("--out", metavar="FILE", help="A .csv or .xlsx file, outside any results folder.")],
    analysis: Annotated[str | None, Option(metavar="ID", help="By default, the outcome's primary analysis.")] = None,
    exposure: Annotated[str | None, Option(metavar="ID", help="By default, each exposure has its own rows.")] = None,
    as_of: Annotated[str | None, Option(metavar="DATE", help="List the events of the last look by this date.")] = None,
    cdm_schema: CdmSchema = None,
    vocabulary_schema: VocabularySchema = None,
    copy: Copy = False,
    copy_dir: CopyDir = None,
    memory: Memory = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Bring FILE up to date. Its verdicts are kept.")] = False,
) -> None:
    """List an outcome's events for chart review. The file holds patient rows."""
    from ..api import list_cases
    from ..study.aftermath.carry_over import changes_in_words

    replaces = out.exists()
    with console.progress() as progress:
        rows = list_cases(
            protocol, db, outcome, out, analysis=analysis, exposure=exposure, as_of=as_of, cdm_schema=cdm_schema,
            vocabulary_schema=vocabulary_schema, copy=copy, copy_dir=copy_dir, memory=memory,
            overwrite=overwrite, progress=progress,
        )  # fmt: skip
    own = rows.filter(outcome=outcome)
    counts = ", ".join(f"{len(own.filter(window=window)):,} {window}" for window in ("risk", "control", "other"))
    print(f"Wrote {len(rows):,} rows to {out}: {counts}. They are patient rows: keep the file inside the site.")
    if changes := changes_in_words(own):
        print(changes)
    if replaces:
        print(f"The file as it was is kept beside it, as {out.stem}.before-N{out.suffix}.")
    print(
        "Fill in `confirmed` with yes, no, insufficient information or a Brighton level, and `onset_date` where it "
        "differs. The outcome's `review:` must name this file."
    )


def scan(
    protocol: ProtocolName,
    db: Db,
    out: Out,
    cdm_schema: CdmSchema = None,
    vocabulary_schema: VocabularySchema = None,
    copy: Copy = False,
    copy_dir: CopyDir = None,
    memory: Memory = None,
    database_id: DatabaseId = None,
    as_of: Annotated[str | None, Option(metavar="DATE", help="Use no day after this.")] = None,
    jobs: Jobs = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace another scan's results in DIR.")] = False,
) -> None:
    """Scan every diagnosis for a cluster in the days after each exposure."""
    from ..api import scan_study

    with console.progress() as progress:
        results = scan_study(
            protocol, db, out, cdm_schema=cdm_schema, vocabulary_schema=vocabulary_schema, database_id=database_id,
            copy=copy, copy_dir=copy_dir, memory=memory,
            as_of=as_of, jobs=jobs, overwrite=overwrite, progress=progress,
        )  # fmt: skip
    console.scan_findings(results, out)
