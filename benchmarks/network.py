"""How a network's time and memory grow with its sites, report included: python -m benchmarks.network --sites 3 30"""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import polars as pl

from cdm_surveil import export_study, run_study
from cdm_surveil.simulate import Scenario, simulate

from .study import measure


class Pooling(NamedTuple):
    """What one run of `network` took, in all its processes; and its fits of the hierarchical model."""

    seconds: float
    cpu_seconds: float
    gigabytes: float
    fits: int
    converged: int


def site_export(folder: Path, protocol: str, persons: int, site: int) -> Path:
    """The zip of one simulated site. One that is in the folder already is used again."""
    path = folder / f"{protocol}-{persons}-{site}.zip"
    if not path.exists():
        with TemporaryDirectory() as scratch:
            db = Path(scratch) / f"site{site}.duckdb"
            simulate(Scenario(persons, seed=site), db)
            export_study(run_study(protocol, db), path)
    return path


def _cpu_of_children() -> float:
    times = os.times()
    return times.children_user + times.children_system


def pool(zips: Sequence[Path], jobs: int | None) -> Pooling:
    with TemporaryDirectory() as scratch:
        out = Path(scratch) / "network"
        before = _cpu_of_children()
        usage = measure("network", *zips, "--out", out, *(["--jobs", jobs] if jobs else []))
        statuses = pl.read_parquet(out / "network.parquet").drop_nulls("effective_draws")["status"]
    return Pooling(
        seconds=usage.seconds,
        cpu_seconds=_cpu_of_children() - before,
        gigabytes=usage.gigabytes,
        fits=len(statuses),
        converged=int((statuses != "not_converged").sum()),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, nargs="+", default=[3, 30], help="each is compared with the first")
    parser.add_argument("--persons", type=int, default=100_000, help="at each site")
    parser.add_argument("--protocol", default="network-demo")
    parser.add_argument("--jobs", type=int, help="by default the command's own choice, which can differ by size")
    parser.add_argument("--keep", type=Path, help="a folder for the sites' zips, which take longer than the pooling")
    options = parser.parse_args()
    with TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        zips = [site_export(folder, options.protocol, options.persons, site) for site in range(max(options.sites))]
        # Compiling the kernels in the first timed run would flatter the ratios.
        pool(zips[: options.sites[0]], options.jobs)
        runs = [pool(zips[:sites], options.jobs) for sites in options.sites]
    print(f"{options.protocol} at sites of {options.persons:,} people")
    for sites, run in zip(options.sites, runs, strict=True):
        print(
            f"{sites} sites: {run.seconds:.1f} s ({run.seconds / runs[0].seconds:.1f} times), "
            f"{run.cpu_seconds:.1f} s of CPU ({run.cpu_seconds / runs[0].cpu_seconds:.1f} times), "
            f"{run.gigabytes:.2f} GB; {run.converged} of {run.fits} fits converged"
        )


if __name__ == "__main__":
    main()
