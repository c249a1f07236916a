"""This checkout beside an earlier commit, in one run: python -m benchmarks.release [--against COMMIT] [WORK...]"""

import argparse
import shutil
import subprocess
import sys
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import polars as pl

from tests.support.postgres import postgres_server

from .study import Usage, measure

ROOT = Path(__file__).resolve().parent.parent
LATEST_RELEASE = "a685734"
WORKS = ("duckdb", "postgresql", "weekly", "evaluate", "large", "compiling")
_ESTIMATES = "log_rr", "log_ci_low", "log_ci_high", "llr", "null_mean", "null_sd", "calibrated_log_rr", "p1"
_DECISIONS = "signal", "calibrated_signal", "bayes_signal", "alert", "would_alert"
# Enough to compile every kernel that is timed.
WARM_UP = """
name: small
period: {start: 2009-09-01, end: 2010-05-31}
history: {start: 2008-09-01, end: 2009-05-31}
looks: {every: 5 months}
exposures: [{id: h1n1, cohort: h1n1-vaccine}]
outcomes: [{id: myocarditis, cohort: myocarditis}]
negative_controls: eumaeus-controls
analyses:
  - {id: hc, design: historical_comparator, risk: [1, 28]}
  - {id: sccs, design: sccs, risk: [1, 28], adjust: age_season}
"""


def unpack(commit: str, folder: Path) -> Path:
    """The source at a commit. The first release needs one package that this checkout does not."""
    if not (source := folder / commit).exists():
        subprocess.run(["git", "clone", "--quiet", ROOT, source], check=True)
        subprocess.run(["git", "-C", source, "checkout", "--quiet", commit], check=True)
        if "duckdb-sqlalchemy" in (source / "pyproject.toml").read_text():
            pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", source]
            subprocess.run([*pip, "duckdb-sqlalchemy>=1.5,<2"], check=True)
    return source


def differences(earlier: Path, now: Path) -> str:
    """How two runs' estimates and decisions differ."""
    one, other = (pl.read_parquet(folder / "estimates.parquet") for folder in (earlier, now))
    both = one.join(other, on=["exposure", "analysis", "outcome", "look"])
    gaps = both.select((pl.col(name) - pl.col(f"{name}_right")).abs().fill_nan(0) for name in _ESTIMATES)
    widest = gaps.max_horizontal()
    changed = {name: both[name].ne_missing(both[f"{name}_right"]).sum() for name in _DECISIONS if name in one}
    return f"{(widest > 1e-6).sum()} of {len(both)} rows differ by over 1e-6, up to {widest.max():.1e}; {changed}"


class Bench:
    """The work to time, on databases that are simulated once into a folder."""

    def __init__(self, folder: Path, postgresql: Callable[[], str]) -> None:
        self._folder, self._postgresql = folder, postgresql

    def _database(self, millions: int) -> Path:
        if not (path := self._folder / f"m{millions}.duckdb").exists():
            measure("simulate", "--persons", millions * 1_000_000, "--out", path)
        return path

    def results(self, source: Path, work: str) -> Path:
        return self._folder / f"{work}-{source.name}"

    def _run(self, source: Path, work: str, protocol: object, db: object) -> Usage:
        shutil.rmtree(out := self.results(source, work), ignore_errors=True)
        return measure("run", protocol, "--db", db, "--out", out, PYTHONPATH=str(source))

    def _protocol(self, name: str, text: str) -> Path:
        (path := self._folder / f"{name}.yaml").write_text(text)
        return path

    def warm(self, source: Path) -> None:
        self._run(source, "small", self._protocol("small", WARM_UP), self._database(1))
        measure("evaluate", self.results(source, "small"), PYTHONPATH=str(source))

    def time(self, source: Path, work: str) -> Usage:
        if work == "compiling":
            with TemporaryDirectory() as name:
                settings = {"PYTHONPATH": str(source), "NUMBA_CACHE_DIR": f"{name}/kernels"}
                first, second = (measure("demo", "--out", Path(name) / out, **settings) for out in "ab")
            return Usage(first.seconds - second.seconds, first.gigabytes)
        if work == "evaluate":
            if not self.results(source, "duckdb").exists():
                self.time(source, "duckdb")
            return measure("evaluate", self.results(source, "duckdb"), PYTHONPATH=str(source))
        if work == "weekly":
            text = (ROOT / "protocols/h1n1.yaml").read_text().replace("every: 1 month", "every: 1 week")
            return self._run(source, work, self._protocol(work, text), self._database(1))
        db = self._postgresql() if work == "postgresql" else self._database(10 if work == "large" else 1)
        return self._run(source, work, "h1n1", db)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("works", nargs="*", default=WORKS, metavar="WORK", help=", ".join(WORKS))
    parser.add_argument("--against", default=LATEST_RELEASE)
    parser.add_argument("--keep", type=Path, help="a folder in which the databases are kept for another time")
    parser.add_argument("--postgresql", metavar="URL", help="a server that already holds the million people")
    parser.add_argument("--rounds", type=int, default=1, help="time each side so often, in turn, and take the median")
    options = parser.parse_args()
    if unknown := set(options.works) - set(WORKS):
        parser.error(f"there is no work {unknown.pop()}")
    with ExitStack() as stack:

        def postgresql() -> str:
            if not options.postgresql:
                options.postgresql = stack.enter_context(postgres_server())
                measure("simulate", "--persons", 1_000_000, "--out", options.postgresql)
            return str(options.postgresql)

        folder = (options.keep or Path(stack.enter_context(TemporaryDirectory()))).resolve()
        folder.mkdir(exist_ok=True)
        bench, sources = Bench(folder, postgresql), (unpack(options.against, folder), ROOT)
        for source in sources:
            bench.warm(source)
        for work in options.works:
            rounds = [[bench.time(source, work) for source in sources] for _ in range(options.rounds)]
            earlier, now = (
                Usage(median(each.seconds for each in side), max(each.gigabytes for each in side))
                for side in zip(*rounds, strict=True)
            )
            print(
                f"== {work}: {earlier.seconds:.1f} s and {earlier.gigabytes:.1f} GB; now {now.seconds:.1f} s and "
                f"{now.gigabytes:.1f} GB; {earlier.seconds / now.seconds:.2f} times faster",
                flush=True,
            )
            if work not in ("evaluate", "compiling"):
                print(differences(*(bench.results(source, work) for source in sources)), flush=True)


if __name__ == "__main__":
    main()
