"""The commands that read a CDM."""

import logging
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from ..errors import InputError
from . import console
from .options import AsOf, CdmSchema, DatabaseId, Db, Jobs, Json, OptionalDb, Out, ProtocolName, VocabularySchema

_DEMO_PERSONS = 300_000


def demo(out: Out = Path("cdm-surveil-demo")) -> None:
    """Simulate a database, run a study on it, and write the report."""
    from tempfile import TemporaryDirectory

    from .. import shipped
    from ..api import run_study
    from ..simulate import Scenario, simulate

    with console.progress() as progress, TemporaryDirectory(prefix="cdm-surveil-") as scratch:
        db = Path(scratch) / "demo.duckdb"
        simulate(Scenario(_DEMO_PERSONS), db, progress=progress)
        results = run_study(shipped.PROTOCOLS / "demo.yaml", db, out, progress=progress)
    console.findings(results, out)


def check(
    protocol: ProtocolName,
    db: OptionalDb = None,
    cdm_schema: CdmSchema = None,
    vocabulary_schema: VocabularySchema = None,
) -> None:
    """Validate a protocol; with a database, count what each cohort finds."""
    from ..protocol import load_protocol

    study = load_protocol(protocol)
    sizes = {
        "exposures": study.exposures,
        "outcomes of interest": study.outcomes,
        "negative controls": study.negative_controls,
        "analyses": study.variants,
        "looks": study.cutoffs,
    }
    print(
        f"The protocol {study.name} is valid. "
        + "; ".join(f"{name}: {len(items)}" for name, items in sizes.items()).capitalize()
        + "."
    )
    print(f"Looks run from {study.cutoffs[0]} to {study.cutoffs[-1]}.")
    if db is None:
        return
    from ..cdm.connect import Source
    from ..study.check import feasibility

    checked = feasibility(study, Source(db, cdm_schema, vocabulary_schema))
    rows = ((*cohort[:3], *(f"{count:,}" for count in cohort[3:])) for cohort in checked.cohorts)
    console.table(("Role", "Cohort", "Name", "People ever", "People counted", "Doses or events counted"), rows)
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
            as_of=as_of, jobs=jobs, overwrite=overwrite, progress=progress,
        )  # fmt: skip
    console.findings(results, out)


def _log_to(path: Path) -> logging.Logger:
    log = logging.getLogger("cdm_surveil")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        handler = logging.FileHandler(path, encoding="utf-8")
    except OSError as error:
        raise InputError(f"Cannot write the log {path}: {error.strerror}. Choose another file.") from error
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    return log


def monitor(
    protocol: ProtocolName,
    db: Db,
    out: Out,
    cdm_schema: CdmSchema = None,
    vocabulary_schema: VocabularySchema = None,
    database_id: DatabaseId = None,
    as_of: AsOf = None,
    jobs: Jobs = None,
    as_json: Json = False,
    amend: Annotated[str | None, Option(metavar="REASON", help="Record a changed protocol as an amendment.")] = None,
    alert_exit_code: Annotated[
        int | None, Option(metavar="N", min=3, max=125, help="Exit with this on a new alert.")
    ] = None,
    signal_exit_code: Annotated[
        int | None,
        Option(metavar="N", min=3, max=125, help="Exit with this on a new signal of any rule and analysis."),
    ] = None,
    log_file: Annotated[Path | None, Option("--log", metavar="FILE", help="Append what happens to this file.")] = None,
) -> None:
    """Take the live look that is due, if any."""
    log = _log_to(log_file) if log_file else logging.getLogger("cdm_surveil")
    from ..api import monitor_study
    from ..results.model import RULES

    with console.progress() as progress:
        done = monitor_study(
            protocol, db, out, cdm_schema=cdm_schema, vocabulary_schema=vocabulary_schema, database_id=database_id,
            as_of=as_of, jobs=jobs, amend=amend, progress=progress,
        )  # fmt: skip
    report = console.report_in(out) if done.results else None
    lines = [*(console.alert_line(alert, "New alert") for alert in done.alerts), str(done)]
    signals = [
        f"New signal: {s['outcome']} after {s['exposure']} in {s['analysis']} ({RULES[s['rule']]})."
        for s in done.new_signals
    ]
    for line in lines + signals:
        log.info(line)
    if as_json:
        console.cautions(done.results.facts.cautions if done.results and done.action != "nothing_due" else [])
        fields = {key: value for key, value in vars(done).items() if key != "results"}
        console.print_json({"alerts": done.alerts} | fields | {"report": report})
    else:
        print("\n".join(lines))
        if done.results and done.action != "nothing_due":
            console.findings(done.results, out, {(alert["exposure"], alert["outcome"]) for alert in done.alerts})
        if signals:
            print("Supporting evidence, which is more often chance than an alert is:", *signals, sep="\n")
    if code := (done.alerts and alert_exit_code) or (done.new_signals and signal_exit_code):
        raise typer.Exit(code)
