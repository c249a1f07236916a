"""A whole study's time and memory, report included: python -m benchmarks.study --persons 1000000 --engine duckdb"""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import polars as pl
import psutil

from tests.support.postgres import postgres_server


class Usage(NamedTuple):
    """A command's time, and the peak memory of all its processes together."""

    seconds: float
    gigabytes: float


def measure(*arguments: object, **environment: str) -> Usage:
    """Run a command, and print its time by step and its memory."""
    with TemporaryDirectory() as scratch, (Path(scratch) / "steps").open("w") as log:
        start, peak, steps = time.perf_counter(), 0, {}
        command = [sys.executable, "-P", "-m", "cdm_surveil", *map(str, arguments)]
        process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=log, env=os.environ | environment)
        while process.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, sum(own.memory_info().rss for own in [process, *process.children(recursive=True)]))
            for line in Path(log.name).read_text().splitlines():
                steps.setdefault(line, time.perf_counter() - start)
            time.sleep(0.1)
        total = time.perf_counter() - start
        if process.returncode:
            raise SystemExit(Path(log.name).read_text())
    starts = "; ".join(f"{name[:-3]} from {at:.1f} s" for name, at in steps.items() if name.endswith("..."))
    print(f"{arguments[0]}: {total:.1f} s, {peak / 1e9:.2f} GB; {starts}", flush=True)
    return Usage(total, peak / 1e9)


@contextmanager
def empty_database(engine: str) -> Iterator[tuple[Path, str]]:
    """A scratch folder, and a place in it for a CDM."""
    with TemporaryDirectory() as name:
        if engine == "postgresql":
            with postgres_server() as url:
                yield Path(name), url
        else:
            yield Path(name), str(Path(name) / "cdm.duckdb")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--persons", type=int, nargs="+", default=[1_000_000])
    parser.add_argument("--engine", choices=["duckdb", "postgresql"], default="duckdb")
    parser.add_argument("--copy", action="store_true", help="run once more by way of a copy, and compare")
    parser.add_argument("--protocol", default="h1n1")
    parser.add_argument("--memory", help="the limit to give the run, such as 2GB")
    options = parser.parse_args()
    limit = ["--memory", options.memory] if options.memory else []
    for persons in options.persons:
        with empty_database(options.engine) as (folder, db):
            print(f"{options.protocol} on {persons:,} people in {options.engine}")
            measure("simulate", "--persons", persons, "--out", db)
            measure("run", options.protocol, "--db", db, "--out", folder / "results", *limit)
            print(f"report: {(folder / 'results' / 'report.html').stat().st_size / 1e6:.1f} MB")
            if options.copy:
                measure("run", options.protocol, "--db", db, "--out", folder / "copied", "--copy")
                direct, copied = (
                    pl.read_parquet(folder / name / "estimates.parquet") for name in ("results", "copied")
                )
                print(f"estimates identical: {direct.equals(copied)}")


if __name__ == "__main__":
    main()
