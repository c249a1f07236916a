"""What the commands do, as functions. Bad input raises InputError; other failures raise SurveilError."""

import os
from collections.abc import Sequence
from datetime import date
from pathlib import Path

from .cdm.connect import Source
from .errors import InputError
from .inputs.text import parse_date
from .protocol import Protocol, load_protocol
from .report import render
from .results.exchange import export_files, zipped
from .results.manifest import Kind
from .results.model import Results
from .results.store import REPORT, load_results, write_file
from .stats import NetworkPriors
from .study import evaluate, monitor, network, run
from .study.workflow.options import Options
from .study.workflow.parallel import Progress, quiet

PathLike = str | os.PathLike[str]


def _protocol(protocol: Protocol | PathLike) -> Protocol:
    # Validated afresh, as a copy that was edited in code keeps what its original had worked out.
    return Protocol.model_validate(protocol.as_json()) if isinstance(protocol, Protocol) else load_protocol(protocol)


def _results(results: Results | PathLike) -> Results:
    return results if isinstance(results, Results) else load_results(results)


def as_date(value: date | str | None, option: str = "--as-of") -> date | None:
    try:
        return None if value is None else parse_date(value)
    except ValueError as error:
        raise InputError(f"{option}: {error}.") from None


def run_study(
    protocol: Protocol | PathLike,
    db: PathLike,
    out: PathLike | None = None,
    *,
    cdm_schema: str | None = None,
    vocabulary_schema: str | None = None,
    database_id: str | None = None,
    as_of: date | str | None = None,
    jobs: int | None = None,
    overwrite: bool = False,
    progress: Progress = quiet,
) -> Results:
    """Run every look in hindsight. With `out`, store the results and the report there.

    `progress` is called with a step's name, the parts done and the parts in all.
    """
    source, options = Source(db, cdm_schema, vocabulary_schema), Options(database_id, as_date(as_of), jobs, progress)
    return run.run(_protocol(protocol), source, None if out is None else Path(out), options, render, overwrite)


def monitor_study(
    protocol: Protocol | PathLike,
    db: PathLike,
    out: PathLike,
    *,
    cdm_schema: str | None = None,
    vocabulary_schema: str | None = None,
    database_id: str | None = None,
    as_of: date | str | None = None,
    jobs: int | None = None,
    amend: str | None = None,
    progress: Progress = quiet,
) -> monitor.MonitorOutcome:
    """Take the one live look that is due, if any. `amend` is the reason for a change to the protocol."""
    source, options = Source(db, cdm_schema, vocabulary_schema), Options(database_id, as_date(as_of), jobs, progress)
    return monitor.monitor(_protocol(protocol), source, Path(out), options, render, amend)


def evaluate_study(results: Results | PathLike, *, jobs: int | None = None, progress: Progress = quiet) -> Results:
    """Add the tables `evaluation` and `accuracy`. Given a folder, store them there and rewrite its report."""
    if isinstance(results, Results):
        return evaluate.evaluate(results, jobs, progress)
    return evaluate.evaluate_folder(Path(results), jobs, progress, render)


def write_report(
    results: Results | PathLike, out: PathLike | None = None, *, unmasked: bool = False, withhold_small: bool = False
) -> Path:
    """Write the report, by default into the results' folder. An unmasked or withheld one gets a name of its own."""
    page = render(_results(results), unmasked, withhold_small)
    if out is None:
        if isinstance(results, Results):
            raise InputError("Give `out`, the file to write: these results are not in a folder.")
        out = Path(results) / (
            "report-unmasked.html" if unmasked else "report-withheld.html" if withhold_small else REPORT
        )
    elif Path(out).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out must be an .html file, not {out}.")
    write_file(Path(out), page.encode())
    return Path(out)


def export_study(results: Results | PathLike, out: PathLike, *, withhold_small: bool = False) -> str:
    """Write the zip for a network's coordinator, and return a description of what it holds."""
    loaded = _results(results)
    if loaded.facts.kind == Kind.NETWORK:
        raise InputError("These are a network's results. Export a folder that `run` or `monitor` wrote.")
    if Path(out).suffix.lower() != ".zip":
        raise InputError(f"--out must be a .zip file, not {out}.")
    files = export_files(loaded, withhold_small)
    write_file(Path(out), zipped(files))
    return (
        files["README.txt"].decode()
        + "\n"
        + "\n".join(f"  {name}  {len(data):,} bytes" for name, data in files.items())
    )


def pool_network(
    exports: Sequence[PathLike],
    out: PathLike | None = None,
    *,
    priors: NetworkPriors | None = None,
    above: Sequence[float] = (1.5, 2.0),
    controls: str = "primary",
    jobs: int | None = None,
    progress: Progress = quiet,
) -> Results:
    """Check and pool the sites' zips. `above` are the x of P(RR > x).

    `controls` picks the analyses whose controls are pooled too, for false-signal rates: `primary`, `all` or `none`.
    """
    folder, paths = None if out is None else Path(out), [Path(path) for path in exports]
    return network.pool_network(
        paths, folder, priors or NetworkPriors(), tuple(above), controls, jobs, progress, render
    )
