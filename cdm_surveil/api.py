"""What the commands do, as functions. Bad input raises InputError; other failures raise SurveilError."""

import os
import warnings
from collections.abc import Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Any, Literal, overload

import polars as pl

from .cdm.cohort import build_cohort
from .cdm.connect import Source
from .errors import InputError, InputWarning
from .inputs.counts import read_counts
from .inputs.text import parse_date
from .memory import bytes_of
from .protocol import Protocol, load_protocol
from .protocol.counts import CountsProtocol, count_settings
from .protocol.reader import load_cohort
from .report import render
from .results.exchange import export_files, zipped
from .results.journal import load_results
from .results.manifest import Kind
from .results.model import Results
from .results.people import LONGEST_NUMBER, check_place, keep_earlier, write_people
from .results.store import REPORT, write_file
from .stats import NetworkPriors
from .study import cases, counts, evaluate, monitor, network, run, scan
from .study.describing.assumptions import EVERY_EXPOSURE, Amount, Assumptions, whole_days
from .study.pooling.pool import Settings
from .study.workflow.live import Deliver, MonitorOutcome, Outlets, delivering_despite_failure
from .study.workflow.options import Options, chosen_id
from .study.workflow.parallel import Progress, quiet

PathLike = str | os.PathLike[str]


def _protocol(protocol: Protocol | PathLike) -> Protocol:
    return protocol.afresh() if isinstance(protocol, Protocol) else load_protocol(protocol)


def _results(results: Results | PathLike) -> Results:
    return results if isinstance(results, Results) else load_results(results)


def _by_exposure(given: int | str | Mapping[str, int | str] | None) -> dict[str, int | str]:
    if isinstance(given, Mapping):
        return {str(exposure): value for exposure, value in given.items()}
    return {} if given is None else {EVERY_EXPOSURE: given}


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
    copy: bool = False,
    copy_dir: PathLike | None = None,
    database_id: str | None = None,
    as_of: date | str | None = None,
    jobs: int | None = None,
    overwrite: bool = False,
    progress: Progress = quiet,
    memory: int | str | None = None,
) -> Results:
    """Run every look of a study, and return its results.

    Args:
        protocol: A protocol file, a shipped protocol's name, or what `load_protocol` returned.
        db: A SQLAlchemy URL, a DuckDB or SQLite file, or a folder or zip of CSV or Parquet tables.
        out: A folder for the results and the report; without it nothing is stored.
        cdm_schema: The CDM's schema, where the database has schemas.
        vocabulary_schema: The vocabulary's schema, if it has its own.
        copy: Read PostgreSQL or a relative by copying what is needed, as a database with no dialect is read.
        copy_dir: Where that private, temporary copy is kept; by default in the temp folder.
        database_id: The database's name in the results; by default from `cdm_source`.
        as_of: Take no look after this date.
        jobs: Processes to use; by default the cores, for a large study.
        overwrite: Replace another study's or database's results in `out`.
        progress: Called with a step's name, the parts done and the parts in all.
        memory: The most memory to use, such as `"8GB"`. DuckDB spills to disk and fewer processes run, to keep to it.

    Returns:
        The results. `alerts()` lists the alerts, and `estimates` has a row for every exposure, analysis, outcome and
            look.

    Example:
        >>> results = run_study("demo", "cdm", "results")
        >>> results.alerts()["outcome"].to_list()
        ['planted']
    """
    source = Source(db, cdm_schema, vocabulary_schema, copy, copy_dir, bytes_of(memory))
    options = Options(chosen_id(database_id), as_date(as_of), jobs, progress, source.memory)
    return run.run(_protocol(protocol), source, None if out is None else Path(out), options, render, overwrite)


def describe_study(
    protocol: Protocol | PathLike,
    db: PathLike,
    out: PathLike | None = None,
    *,
    doses: int | str | Mapping[str, int | str] | None = None,
    doses_from: date | str | None = None,
    doses_by: date | str | None = None,
    second_dose_days: int | str | Mapping[str, int | str] | None = None,
    treatment_days: int | None = None,
    bias_mean: float = 0.0,
    bias_sd: float | None = None,
    cdm_schema: str | None = None,
    vocabulary_schema: str | None = None,
    copy: bool = False,
    copy_dir: PathLike | None = None,
    database_id: str | None = None,
    as_of: date | str | None = None,
    overwrite: bool = False,
    progress: Progress = quiet,
    memory: int | str | None = None,
) -> Results:
    """Describe a database for a study, and forecast how soon a risk would show. Nobody need be exposed yet.

    Args:
        protocol: A protocol file, a shipped protocol's name, or what `load_protocol` returned.
        db: As for `run_study`, like the arguments from `cdm_schema` on.
        out: A folder for the results and the report; without it nothing is stored.
        doses: Each exposure's counted doses in all, as a number or a share of the population such as `"60%"`; or a
            mapping of these by exposure, where `"*"` stands for the rest. By default the uptake so far is carried on.
        doses_from: The day of the first dose; by default the study's first.
        doses_by: The last day of the doses, but for second ones; by default the study's.
        second_dose_days: The days after which everyone has a second dose. Like `doses`, it may be by exposure.
        treatment_days: For a risk window that runs to `end`: the mean days of treatment; by default as recorded.
        bias_mean: The mean of the bias, on the log scale.
        bias_sd: Its SD; by default 0.1, or 0 under `calibration: none`.
        cdm_schema: The CDM's schema.
        vocabulary_schema: The vocabulary's schema.
        copy: Read PostgreSQL by copying.
        copy_dir: The place for a copy.
        database_id: The database's name in the results.
        as_of: Use no day after this.
        overwrite: Replace another study's or database's description in `out`.
        progress: Called with a step's name, the parts done and the parts in all.
        memory: The most memory to use, which limits DuckDB.

    Returns:
        Results with the tables `incidence`, `incidence_by_month`, `uptake`, `characteristics`, `forecast` and
            `record_checks`, and those that sum them up. Their counts are not masked; the report's are.

    Example:
        >>> described = describe_study("demo", "cdm", doses="40%", as_of="2009-08-31")
        >>> described["forecast_outlook"]["outcome"].to_list()
        ['planted', 'unaffected']
    """
    # The forecast needs parts of SciPy that are slow to import, and no other command uses them.
    from .study import describe

    amounts = {exposure: Amount.parse(amount) for exposure, amount in _by_exposure(doses).items()}
    gaps = {
        exposure: whole_days(days, "--second-dose-days") for exposure, days in _by_exposure(second_dose_days).items()
    }
    stated = Assumptions(
        doses=amounts,
        doses_from=as_date(doses_from, "--doses-from"),
        doses_by=as_date(doses_by, "--doses-by"),
        second_dose_days=gaps,
        treatment_days=treatment_days,
        bias_mean=bias_mean,
        bias_sd=bias_sd,
    )
    source = Source(db, cdm_schema, vocabulary_schema, copy, copy_dir, bytes_of(memory))
    options = Options(chosen_id(database_id), as_date(as_of), 1, progress, source.memory)
    folder = None if out is None else Path(out)
    return describe.describe(_protocol(protocol), source, folder, options, stated, render, overwrite)


def scan_study(
    protocol: Protocol | PathLike,
    db: PathLike,
    out: PathLike | None = None,
    *,
    cdm_schema: str | None = None,
    vocabulary_schema: str | None = None,
    copy: bool = False,
    copy_dir: PathLike | None = None,
    database_id: str | None = None,
    as_of: date | str | None = None,
    jobs: int | None = None,
    overwrite: bool = False,
    progress: Progress = quiet,
    memory: int | str | None = None,
) -> Results:
    """Scan every diagnosis for a cluster in the days after each exposure. A cluster is a hypothesis.

    Args:
        protocol: A protocol, of which the exposures, population, controls and `scan` settings are used.
        db: As for `run_study`, like the other arguments but for `as_of`.
        out: A folder for the results and the report; without it nothing is stored.
        cdm_schema: The CDM's schema.
        vocabulary_schema: The vocabulary's schema.
        copy: Read PostgreSQL by copying.
        copy_dir: The place for a copy.
        database_id: The database's name in the results.
        as_of: Use no day after this.
        jobs: Cores to use.
        overwrite: Replace another scan's results in `out`.
        progress: Called with a step's name, the parts done and the parts in all.
        memory: The most memory to use, which limits DuckDB.

    Returns:
        Results whose table `scan` has each concept's likeliest window, with its `p` and `calibrated_p`.

    Example:
        >>> concepts = scan_study("demo", "cdm")["scan"]  # the likeliest cluster comes first
        >>> concepts["concept_name"][0]
        'Myocarditis or pericarditis'
    """
    source = Source(db, cdm_schema, vocabulary_schema, copy, copy_dir, bytes_of(memory))
    options = Options(chosen_id(database_id), as_date(as_of), jobs, progress, source.memory)
    return scan.scan(_protocol(protocol), source, None if out is None else Path(out), options, render, overwrite)


def cohort_entries(
    definition: PathLike,
    db: PathLike,
    *,
    cdm_schema: str | None = None,
    vocabulary_schema: str | None = None,
    copy: bool = False,
    copy_dir: PathLike | None = None,
) -> pl.DataFrame:
    """Build one cohort, with SELECT rights alone. The rows are about people, so keep them inside the site.

    An ATLAS cohort has the entries that ATLAS gives it. In the YAML form, an entry is a day with a record. The file's
    `occurrence`, `clean_days` or `min_gap_days` applies if it has one; the keys that select a study's doses
    do not.

    Args:
        definition: An ATLAS definition's JSON file, a cohort's YAML file, or a shipped cohort's name.
        db: A SQLAlchemy URL, a DuckDB or SQLite file, or a folder or zip of CSV or Parquet tables.
        cdm_schema: The CDM's schema, where the database has schemas.
        vocabulary_schema: The vocabulary's schema, if it has its own.
        copy: Read PostgreSQL or a relative by copying what is needed, as a database with no dialect is read.
        copy_dir: Where that private, temporary copy is kept; by default in the temp folder.

    Returns:
        `person_id`, `start_date` and `end_date`, in that order.

    Example:
        >>> cohort_entries("guillain-barre", "cdm").columns
        ['person_id', 'start_date', 'end_date']
    """
    built = build_cohort(
        load_cohort(definition), Source(db, cdm_schema, vocabulary_schema, copy, copy_dir), counts=False
    )
    for caution in built.cautions:
        warnings.warn(caution, InputWarning, stacklevel=2)
    return built.entries


def list_cases(
    protocol: Protocol | PathLike,
    db: PathLike,
    outcome: str,
    out: PathLike | None = None,
    *,
    analysis: str | None = None,
    exposure: str | None = None,
    as_of: date | str | None = None,
    cdm_schema: str | None = None,
    vocabulary_schema: str | None = None,
    copy: bool = False,
    copy_dir: PathLike | None = None,
    overwrite: bool = False,
    progress: Progress = quiet,
    memory: int | str | None = None,
) -> pl.DataFrame:
    """List an outcome's events for chart review. The rows are about people, so keep them inside the site.

    Args:
        protocol: A protocol file, a shipped protocol's name, or what `load_protocol` returned.
        db: A SQLAlchemy URL, a DuckDB or SQLite file, or a folder or zip of CSV or Parquet tables.
        outcome: The id of an outcome of interest.
        out: A .csv or .xlsx file, outside any results folder, for its owner alone where file modes apply.
        analysis: The analysis that places the events; by default the outcome's primary one.
        exposure: One exposure's id; by default each has its own rows.
        as_of: List the events of the last look by this date.
        cdm_schema: The CDM's schema, where the database has schemas.
        vocabulary_schema: The vocabulary's schema, if it has its own.
        copy: Read PostgreSQL or a relative by copying what is needed, as a database with no dialect is read.
        copy_dir: Where that private, temporary copy is kept; by default in the temp folder.
        overwrite: Bring an existing `out` up to date. What reviewers typed in it is carried over, and the file as it
            was is kept beside it.
        progress: Called with a step's name, the parts done and the parts in all.
        memory: The most memory to use, which limits DuckDB.

    Returns:
        A row for each event and exposure. Those whose `window` is `risk` are the analysis's `observed`. It has the
            verdicts and the reviewers' own columns from the outcome's `review`, and `since_last_list` marks new cases.

    Example:
        >>> list_cases("demo", "cdm", "planted")["window"][0]
        'risk'
    """
    study, path = _protocol(protocol), None if out is None else Path(out)
    if study.diagnostics.blind:
        warnings.warn(
            "A line list shows an outcome's counts, even if its results are blinded.", InputWarning, stacklevel=2
        )
    if path:
        check_place(path, (".csv", ".xlsx"))
        if path.exists() and not overwrite:
            raise InputError(
                f"{path} already exists, and may hold a review. Add --overwrite to bring it up to date with its "
                "verdicts kept, or choose another name."
            )
    source = Source(db, cdm_schema, vocabulary_schema, copy, copy_dir, bytes_of(memory))
    options = Options(None, as_date(as_of), 1, progress)
    rows = cases.line_list(study, source, str(outcome), analysis, exposure, options, path)
    if path:
        keep_earlier(path)
        write_people(rows, path)
        if path.suffix.lower() == ".csv" and (rows["person_id"].abs() >= LONGEST_NUMBER).any():
            warnings.warn(
                "A spreadsheet rounds ids as long as these when it saves a CSV file. For a review, write .xlsx.",
                InputWarning,
                stacklevel=2,
            )
    return rows


def monitor_study(
    protocol: Protocol | PathLike,
    db: PathLike,
    out: PathLike,
    *,
    cdm_schema: str | None = None,
    vocabulary_schema: str | None = None,
    copy: bool = False,
    copy_dir: PathLike | None = None,
    database_id: str | None = None,
    as_of: date | str | None = None,
    jobs: int | None = None,
    amend: str | None = None,
    accept_refresh: str | None = None,
    progress: Progress = quiet,
    memory: int | str | None = None,
    deliver: Deliver | None = None,
) -> MonitorOutcome:
    """Take the one live look that is due, if any, and record it in the ledger.

    Args:
        protocol: A protocol file, a shipped protocol's name, or what `load_protocol` returned.
        db: A SQLAlchemy URL, a DuckDB or SQLite file, or a folder or zip of CSV or Parquet tables.
        out: The surveillance's folder, the same on every run.
        cdm_schema: The CDM's schema, where the database has schemas.
        vocabulary_schema: The vocabulary's schema, if it has its own.
        copy: Read PostgreSQL or a relative by copying what is needed, as a database with no dialect is read.
        copy_dir: Where that private, temporary copy is kept; by default in the temp folder.
        database_id: The database's name in the results; by default from `cdm_source`.
        as_of: Take no look after this date.
        jobs: Processes to use; by default the cores, for a large study.
        amend: The reason for a change to the protocol, which is otherwise refused.
        accept_refresh: The reason to take a look on data that do not look whole, which is otherwise refused.
        progress: Called with a step's name, the parts done and the parts in all.
        memory: The most memory to use, such as `"8GB"`.
        deliver: Called with what was done, to pass it on. Its alerts count as announced only once this has returned,
            so if it fails, the next run has them again. Without it, they count as announced when they are returned.

    Returns:
        What was done: `action`, `look`, `cutoff` and `status`, the `alerts` to announce, the pairs that are
            `unwatched`, and the `results` so far.

    Example:
        >>> done = monitor_study("demo", "cdm", "live", as_of="2009-12-31")
        >>> done.action, [alert["outcome"] for alert in done.alerts]
        ('look', ['planted'])
    """
    with delivering_despite_failure(Path(out), Kind.MONITOR, render, deliver) as watched:
        source = Source(db, cdm_schema, vocabulary_schema, copy, copy_dir, bytes_of(memory))
        options = Options(chosen_id(database_id), as_date(as_of), jobs, progress, source.memory)
        return monitor.monitor(_protocol(protocol), source, Path(out), options, render, amend, accept_refresh, watched)


@overload
def run_counts(
    table: Any,
    out: PathLike | None = ...,
    *,
    testing: Mapping[str, Any] | None = ...,
    period: Mapping[str, Any] | None = ...,
    monitor: Literal[False] = ...,
    accept_refresh: str | None = ...,
    progress: Progress = ...,
) -> Results: ...


@overload
def run_counts(
    table: Any,
    out: PathLike,
    *,
    testing: Mapping[str, Any] | None = ...,
    period: Mapping[str, Any] | None = ...,
    monitor: bool,
    amend: str | None = ...,
    accept_refresh: str | None = ...,
    progress: Progress = ...,
    deliver: Deliver | None = ...,
) -> Results | MonitorOutcome: ...


def run_counts(
    table: Any,
    out: PathLike | None = None,
    *,
    testing: Mapping[str, Any] | None = None,
    period: Mapping[str, Any] | None = None,
    monitor: bool = False,
    amend: str | None = None,
    accept_refresh: str | None = None,
    progress: Progress = quiet,
    deliver: Deliver | None = None,
) -> Results | MonitorOutcome:
    """Test a table of cumulative counts for alerts, with no database.

    Args:
        table: A CSV, TSV or xlsx file, or a polars or pandas frame. Its columns are `exposure`, `outcome`, `date`,
            `observed`, and either `expected` or both `comparison_events` and `z`; and optionally `is_control` and
            `design_effect`.
        out: A folder for the results and the report; without it nothing is stored.
        testing: A protocol's `testing` block. With no controls, an alert needs `{"calibration": "none"}`.
        period: A protocol's `period`; by default from the table's dates.
        monitor: Take one live look, if the table has a later date than the last, and record it in the ledger in `out`.
        amend: With `monitor`, the reason for a change to the settings, which is otherwise refused.
        accept_refresh: The reason to use counts that do not look cumulative, which is otherwise refused.
        progress: Called with a step's name, the parts done and the parts in all.
        deliver: With `monitor`, as for `monitor_study`.

    Returns:
        Results, as from `run_study`. With `monitor`, what `monitor_study` returns.

    Example:
        >>> import polars as pl
        >>> weeks = {"date": ["2024-09-07", "2024-09-14"], "observed": [2, 9], "expected": [1.1, 2.4]}
        >>> table = pl.DataFrame({"exposure": "rsv", "outcome": "gbs", **weeks})
        >>> run_counts(table, testing={"calibration": "none"}).alerts()["calibration"].to_list()
        ['not calibrated']
    """
    if not monitor:
        if amend is not None or deliver is not None:
            raise InputError("--amend and `deliver` are for a live study. Add --monitor, or leave them out.")
        settings = count_settings(testing, period)
        folder = None if out is None else Path(out)
        return counts.run_counts(read_counts(table), settings, folder, render, progress, accept_refresh)
    if out is None:
        raise InputError("Give `out`, the folder of the ledger: the same on every run.")
    with delivering_despite_failure(Path(out), Kind.MONITOR, render, deliver) as watched:
        settings = count_settings(testing, period)
        outlets = Outlets(render, watched)
        return counts.monitor_counts(read_counts(table), settings, Path(out), outlets, progress, amend, accept_refresh)


def evaluate_study(results: Results | PathLike, *, jobs: int | None = None, progress: Progress = quiet) -> Results:
    """Measure each analysis's false alerts and power on its negative controls.

    Args:
        results: Results in memory; or a folder, whose tables and report are then updated.
        jobs: Processes to use.
        progress: Called with a step's name, the parts done and the parts in all.

    Returns:
        The results with the tables `evaluation` and `accuracy`.

    Example:
        >>> rates = evaluate_study("results")["evaluation"].filter(rule="alert", true_rr=2, look=9)
        >>> rates["analysis"].to_list()
        ['hc', 'hc_age_sex', 'sccs', 'scri']
    """
    if isinstance(results, Results):
        return evaluate.evaluate(results, jobs, progress)
    return evaluate.evaluate_folder(Path(results), jobs, progress, render)


def write_report(
    results: Results | PathLike, out: PathLike | None = None, *, unmasked: bool = False, withhold_small: bool = False
) -> Path:
    """Write the HTML report of stored results.

    Args:
        results: A results folder, or results in memory.
        out: The .html file; by default in the results' folder, where an unmasked or withheld report gets a name of its
            own.
        unmasked: Show small counts, for use inside the site.
        withhold_small: Leave out everything that is derived from a small count.

    Returns:
        The report's path.

    Example:
        >>> write_report("results", unmasked=True).name
        'report-unmasked.html'
    """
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


def export_study(
    results: Results | PathLike,
    out: PathLike,
    *,
    withhold_small: bool = False,
    seal: PathLike | None = None,
    members: Sequence[PathLike] = (),
    cutoff: date | str | None = None,
) -> str:
    """Write the zip that a site sends to a network's coordinator.

    Args:
        results: A results folder, or results in memory.
        out: The .zip file.
        withhold_small: Leave out everything that is derived from a small count; by default such counts are only masked.
        seal: The site's .key file, from `cdm-surveil keys`. The zip's numbers are then noise until every member's zip
            is added to it.
        members: With `seal`, the other members' .pub files. The site's own may be among them.
        cutoff: With `seal`, the cutoff that all the members seal; by default the latest that the site's data reach.

    Returns:
        A description of what the zip holds, for the data's custodian.

    Example:
        >>> "estimates.csv" in export_study("results", "export.zip")
        True
    """
    loaded = _results(results)
    if loaded.facts.kind.pooled or loaded.facts.kind == Kind.SCAN:
        whose = "network" if loaded.facts.kind.pooled else "scan"
        raise InputError(f"These are a {whose}'s results. Export a folder that `run` or `monitor` wrote.")
    if loaded.facts.kind == Kind.DESCRIBE:
        raise InputError("These results describe a database, and hold nothing to pool. Share their masked report.")
    if isinstance(loaded.protocol, CountsProtocol):
        raise InputError("These results are of a table of counts. To pool such tables, add them up and run `counts`.")
    if Path(out).suffix.lower() != ".zip":
        raise InputError(f"--out must be a .zip file, not {out}.")
    if seal is None:
        if members or cutoff:
            raise InputError("--member and --cutoff are for a sealed zip. Add --seal with your own .key file.")
        files = export_files(loaded, withhold_small)
    else:
        if withhold_small:
            raise InputError("A sealed zip shows no count, small or large. Leave out --withhold-small.")
        from .study.sealing.export import seal_results

        member_files = [members] if isinstance(members, str | os.PathLike) else members
        files = seal_results(
            loaded,
            None if isinstance(results, Results) else Path(results),
            key_file=Path(seal),
            member_files=[Path(file) for file in member_files],
            cutoff=as_date(cutoff, "--cutoff"),
        )
    # Compressed, a zip's size would depend on what it holds.
    write_file(Path(out), zipped(files, compress=seal is None))
    return (
        files["README.txt"].decode()
        + "\n"
        + "\n".join(f"  {name}  {len(data):,} bytes" for name, data in files.items())
    )


@overload
def pool_network(
    exports: Sequence[PathLike],
    out: PathLike | None = ...,
    *,
    priors: NetworkPriors | None = ...,
    above: Sequence[float] = ...,
    controls: str = ...,
    jobs: int | None = ...,
    monitor: Literal[False] = ...,
    amend: str | None = ...,
    progress: Progress = ...,
    deliver: None = ...,
) -> Results: ...


@overload
def pool_network(
    exports: Sequence[PathLike],
    out: PathLike,
    *,
    priors: NetworkPriors | None = ...,
    above: Sequence[float] = ...,
    controls: str = ...,
    jobs: int | None = ...,
    monitor: bool,
    amend: str | None = ...,
    progress: Progress = ...,
    deliver: Deliver | None = ...,
) -> Results | MonitorOutcome: ...


def pool_network(
    exports: Sequence[PathLike],
    out: PathLike | None = None,
    *,
    priors: NetworkPriors | None = None,
    above: Sequence[float] = (1.5, 2.0),
    controls: str = "primary",
    jobs: int | None = None,
    monitor: bool = False,
    amend: str | None = None,
    progress: Progress = quiet,
    deliver: Deliver | None = None,
) -> Results | MonitorOutcome:
    """Check the sites' zips, pool them, and test the pool for alerts.

    Args:
        exports: The zips, which `export_study` makes. With `monitor`, the latest zip of every site in the network. If
            they are sealed, every member's at one cutoff.
        out: A folder for the results and the report; without it nothing is stored.
        priors: The hierarchical model's priors.
        above: The rate ratios x for which that model gives P(RR > x).
        controls: The analyses whose controls get that model too, and rows in the `network` table: `primary`, `all` or
            `none`. The primary analysis's controls are always tested for alerts, in `estimates`.
        jobs: Processes to use.
        monitor: Take one live look, if the zips hold anything new, and record it in the ledger in `out`.
        amend: With `monitor`, the reason for a change to the sites' protocol, which is otherwise refused.
        progress: Called with a step's name, the parts done and the parts in all.
        deliver: With `monitor`, as for `monitor_study`.

    Returns:
        Results with `alerts()`, the pool's `estimates`, and the tables `network` and `network_sites`. With `monitor`,
            what `monitor_study` returns.

    Example:
        >>> pool_network(["site.zip"], controls="none").alerts()["outcome"].to_list()
        ['planted']
    """
    paths = [Path(path) for path in exports]
    settings = Settings(priors or NetworkPriors(), tuple(above), controls, jobs, progress)
    if not monitor:
        if amend is not None:
            raise InputError("--amend records a change in a live network's ledger. Add --monitor, or leave it out.")
        if deliver is not None:
            raise InputError("`deliver` passes on a live network's alerts. Add monitor=True, or leave it out.")
        return network.pool_network(paths, None if out is None else Path(out), settings, render)
    if out is None:
        raise InputError("Give `out`, the folder of the network's ledger: the same on every run.")
    with delivering_despite_failure(Path(out), Kind.NETWORK_MONITOR, render, deliver) as watched:
        return network.monitor_network(paths, Path(out), settings, render, amend, watched)
