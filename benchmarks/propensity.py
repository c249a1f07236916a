"""Propensity studies on dense data, beside the latest release: python -m benchmarks.propensity [--db FILE] [WORK...]"""

import argparse
import resource
import shutil
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import polars as pl
import yaml

from .dense import Density, build
from .release import LATEST_RELEASE, ROOT, unpack
from .study import measure

_FLUVIRIN = {"id": "fluvirin", "cohort": "fluvirin", "doses": "first"}
_ESTIMATES = "log_rr", "log_ci_low", "log_ci_high"


def _study(exposures: tuple[str, ...] = ("fluzone",), year: int = 2017, looks: str = "1 month", **cox: Any) -> str:
    analysis = {"id": "ps", "design": "cox", "risk": [1, 28], "comparator": _FLUVIRIN, "adjust": "propensity"}
    return yaml.safe_dump(
        {
            "name": "propensity",
            "period": {"start": f"{year}-09-01", "end": f"{year + 1}-05-31"},
            "looks": {"every": looks},
            "exposures": [{"id": cohort, "cohort": cohort, "doses": "first"} for cohort in exposures],
            "outcomes": [{"id": "gbs", "cohort": "guillain-barre"}, {"id": "myocarditis", "cohort": "myocarditis"}],
            "negative_controls": "eumaeus-controls",
            "analyses": [analysis | cox],
        }
    )


WORKS = {
    "matching": _study(),
    "stratification": _study(propensity={"method": "stratification"}),
    "one_look": _study(looks="12 months"),
    "weekly": _study(looks="1 week"),
    "visit": _study(comparator="visit"),
    # This vaccine has a planted harm, and a study that signals goes on to fit every subgroup.
    "harm": _study(("h1n1-vaccine",), year=2009, comparator="visit"),
    "pairs": _study(("fluzone", "shingrix", "gardasil-9")),
}


class Cost(NamedTuple):
    """A run's time on the clock and on the cores, and the peak memory of all its processes."""

    seconds: float
    cpu_seconds: float
    gigabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.cpu_seconds:.1f} s of CPU and {self.gigabytes:.2f} GB"


def _cpu_seconds() -> float:
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return used.ru_utime + used.ru_stime


def _run(source: Path, protocol: Path, db: Path, out: Path) -> Cost:
    shutil.rmtree(out, ignore_errors=True)
    before = _cpu_seconds()
    usage = measure("run", protocol, "--db", db, "--out", out, PYTHONPATH=str(source))
    return Cost(usage.seconds, _cpu_seconds() - before, usage.gigabytes)


def _typical(rounds: tuple[Cost, ...]) -> Cost:
    return Cost(
        seconds=median(each.seconds for each in rounds),
        cpu_seconds=median(each.cpu_seconds for each in rounds),
        gigabytes=max(each.gigabytes for each in rounds),
    )


def _difference(earlier: Path, now: Path, table: str, keys: list[str], columns: tuple[str, ...]) -> float:
    """The largest in these columns. A value or a row that only one of the runs has makes it infinite."""
    one, other = (pl.read_parquet(folder / f"{table}.parquet") for folder in (earlier, now))
    both = one.join(other, on=["exposure", "analysis", *keys], how="full")
    gaps = (
        pl.when(pl.col(name).eq_missing(pl.col(f"{name}_right")))
        .then(0.0)
        .otherwise((pl.col(name) - pl.col(f"{name}_right")).abs())
        .fill_null(float("inf"))
        .fill_nan(float("inf"))
        for name in columns
    )
    return float(both.select(pl.max_horizontal(gaps).max()).item())


def _differences(earlier: Path, now: Path) -> str:
    estimates = _difference(earlier, now, "estimates", ["outcome", "look"], _ESTIMATES)
    counts = _difference(earlier, now, "estimates", ["outcome", "look"], ("observed", "doses"))
    balance = _difference(earlier, now, "balance", ["covariate"], ("before", "after"))
    return f"{estimates:.1e} in a log hazard ratio or its limits, {counts:.0f} in a count, {balance:.1e} in balance"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("works", nargs="*", default=list(WORKS), metavar="WORK", help=", ".join(WORKS))
    parser.add_argument("--against", default=LATEST_RELEASE)
    parser.add_argument("--db", type=Path, help="a dense simulated CDM, which is built there if it does not exist")
    parser.add_argument("--persons", type=int, default=1_000_000, help="in a CDM that is built")
    parser.add_argument("--keep", type=Path, help="a folder in which the release and the results are kept")
    parser.add_argument("--rounds", type=int, default=1, help="time each side so often, in turn, and take the median")
    options = parser.parse_args()
    if unknown := set(options.works) - set(WORKS):
        parser.error(f"there is no work {unknown.pop()}")
    with TemporaryDirectory() as scratch:
        folder = (options.keep or Path(scratch)).resolve()
        folder.mkdir(exist_ok=True)
        db = options.db or folder / "dense.duckdb"
        if not db.exists():
            build(Density(persons=options.persons), db)
        sources = {"release": unpack(options.against, folder), "now": ROOT}
        for work, text in WORKS.items():
            (folder / f"{work}.yaml").write_text(text)
        # An untimed run compiles the kernels, and brings the database into the system's cache.
        for source in sources.values():
            _run(source, folder / "matching.yaml", db, folder / "warm")

        costs: dict[str, Cost] = {}
        for work in options.works:
            outs = {side: folder / f"{work}-{side}" for side in sources}
            rounds = [
                [_run(source, folder / f"{work}.yaml", db, outs[side]) for side, source in sources.items()]
                for _ in range(options.rounds)
            ]
            earlier, now = map(_typical, zip(*rounds, strict=True))
            costs[work] = now
            print(f"== {work}: the release took {earlier}; now {now}")
            faster = earlier.seconds / now.seconds
            print(f"   {faster:.2f} times faster, and {earlier.cpu_seconds / now.cpu_seconds:.2f} in CPU")
            print(f"   The largest differences: {_differences(*outs.values())}", flush=True)
        if {"pairs", "matching"} <= costs.keys():
            longer = costs["pairs"].seconds / costs["matching"].seconds
            larger = costs["pairs"].gigabytes / costs["matching"].gigabytes
            print(f"== Three pairs that share a cohort take {longer:.2f} times one's time, and {larger:.2f} its memory")


if __name__ == "__main__":
    main()
