"""The commands that start from stored results."""

import glob
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..errors import InputError
from . import console, live
from .options import AlertExitCode, Amend, Folder, Jobs, Json, LogFile, Out, WithholdSmall

_Sd = Annotated[float | None, Option(metavar="SD", help="Overrides --prior-sd for this parameter.")]


def report(
    folder: Folder,
    out: Annotated[Path | None, Option(metavar="FILE.html", help="By default a file in DIR.")] = None,
    unmasked: Annotated[bool, Option("--unmasked", help="Show small counts, for use inside the site.")] = False,
    withhold_small: WithholdSmall = False,
    xlsx: Annotated[
        Path | None,
        Option(metavar="FILE.xlsx", help="Write the tables as a workbook, and no page unless --out is given too."),
    ] = None,
) -> None:
    """Write the report again from stored results, as a page or a workbook."""
    from ..api import write_report
    from ..report.workbook import write_workbook
    from ..report.workbook.destination import check_destination
    from ..results.journal import load_results

    if xlsx is None:
        print(f"Report: {write_report(folder, out, unmasked=unmasked, withhold_small=withhold_small).resolve()}")
        return
    # A mistake in either name leaves both files unwritten.
    check_destination(xlsx)
    # Read once, so that both files show the same look even if `monitor` is running.
    results = load_results(folder)
    if out is not None:
        print(f"Report: {write_report(results, out, unmasked=unmasked, withhold_small=withhold_small).resolve()}")
    write_workbook(results, xlsx, unmasked=unmasked, withhold_small=withhold_small)
    print(f"Workbook: {xlsx.resolve()}")


def evaluate(folder: Folder, jobs: Jobs = None) -> None:
    """Measure each analysis's false alerts and power on the controls."""
    import polars as pl

    from ..api import evaluate_study
    from ..report.wording import percent
    from ..results.advice import recommendations

    with console.progress() as progress:
        results = evaluate_study(folder, jobs=jobs, progress=progress)
    final = results["evaluation"].filter(pl.col("look") == pl.col("look").max(), rule="alert")
    rates = final.group_by("exposure", "analysis", maintain_order=True).agg("real_power", "signal_rate")
    print("Each analysis's alert by the last look. Power is for a real effect, and in brackets for shifted controls.")
    rows = (
        (
            *keys,
            percent(shifted[0]),
            *(f"{percent(a)} ({percent(b)})" for a, b in zip(real[1:], shifted[1:], strict=True)),
        )
        for *keys, real, shifted in rates.rows()
    )
    console.table(("Exposure", "Analysis", "False alerts", "Power at 1.5", "At 2", "At 4"), rows)
    print(*recommendations(results), f"Report: {console.report_in(folder)}", sep="\n")


def keys(out: Annotated[Path, Option(metavar="NAME", help="Writes NAME.key and NAME.pub.")]) -> None:
    """Make a site's key pair, for sealed exports."""
    from ..study.sealing.keys import make_keys

    made = make_keys(out)
    print(f"Private key: {made.private}. It stays at this site, and records what it seals, so use this one copy.")
    print(f"Public key: {made.public}. Send it to every other member.")
    print(f"Fingerprint: {made.member.fingerprint}. Confirm it with them by another route, such as a call.")


def export(
    folder: Folder,
    out: Annotated[Path, Option(metavar="FILE.zip", help="The zip to write.")],
    withhold_small: WithholdSmall = False,
    seal: Annotated[
        Path | None,
        Option(metavar="NAME.key", help="Your key. The zip is then noise until every member's is added to it."),
    ] = None,
    member: Annotated[
        list[Path] | None, Option(metavar="FILE.pub", help="With --seal: another member's public key; repeatable.")
    ] = None,
    cutoff: Annotated[
        str | None, Option(metavar="DATE", help="With --seal: what all members seal. [default: the latest reached]")
    ] = None,
) -> None:
    """Write the zip that a site sends to a network's coordinator."""
    from ..api import export_study

    members = [path for given in member or () for path in _matching(given)]
    summary = export_study(folder, out, withhold_small=withhold_small, seal=seal, members=members, cutoff=cutoff)
    print(f"This is what leaves the site, in {out}:\n\n{summary}")


def _matching(given: Path) -> list[Path]:
    """The files that a name such as sites/*.zip stands for. Windows' shells leave that to the program."""
    matches = [] if given.exists() else sorted(glob.glob(str(given)))  # noqa: PTH207
    return list(map(Path, matches)) or [given]


def network(
    exports: Annotated[list[Path], Argument(metavar="FILE.zip...", help="The sites' exports.")],
    out: Out,
    prior_sd: Annotated[float, Option(metavar="SD", help="The SD of every prior of the hierarchical model.")] = 5.0,
    mu_sd: _Sd = None,
    tau_sd: _Sd = None,
    lambda_sd: _Sd = None,
    eta_sd: _Sd = None,
    gamma_sd: _Sd = None,
    above: Annotated[
        list[float] | None, Option(metavar="RR", help="Report P(RR > this); repeatable. [default: 1.5, 2]")
    ] = None,
    controls: Annotated[
        str, Option(metavar="WHICH", help="Analyses whose controls get that model too: primary, all or none.")
    ] = "primary",
    jobs: Jobs = None,
    monitor: Annotated[bool, Option("--monitor", help="Take one live look, if the zips hold anything new.")] = False,
    as_json: Json = False,
    amend: Amend = None,
    alert_exit_code: AlertExitCode = None,
    log_file: LogFile = None,
) -> None:
    """Check and pool the sites' exports, and test the pool for alerts."""
    live.log_to(log_file)
    from ..api import pool_network
    from ..stats import NetworkPriors

    try:
        priors = NetworkPriors(*(prior_sd if sd is None else sd for sd in (mu_sd, tau_sd, lambda_sd, eta_sd, gamma_sd)))
    except ValueError as error:
        raise InputError(f"The priors cannot be used: {error}.") from None
    above = above or [1.5, 2.0]
    exports = [path for given in exports for path in _matching(given)]
    if monitor:
        with live.scheduled(as_json, alert_exit_code) as job:
            pool_network(
                exports, out, priors=priors, above=above, controls=controls, jobs=jobs, monitor=True, amend=amend,
                progress=job.progress, deliver=job.announce,
            )  # fmt: skip
        return
    with console.progress() as progress:
        results = pool_network(
            exports, out, priors=priors, above=above, controls=controls, jobs=jobs, amend=amend, progress=progress
        )
    live.announce_once(results, out, as_json, alert_exit_code)
