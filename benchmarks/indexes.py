"""This checkout beside the release on dense data in PostgreSQL: python -m benchmarks.indexes [--keep FOLDER] [WORK...]

`indexed` and `unindexed` are one SCCS on the database of `benchmarks.dense`, and `h1n1` is that protocol on it.
`thin` is `h1n1` on a million simulated people, a quarter of whose diagnoses it needs, so that an index saves little.
"""

import argparse
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import polars as pl
import psutil
import psycopg2

from cdm_surveil.simulate import Scenario, simulate
from tests.support.postgres import postgres_server

from .dense import Density, build
from .release import LATEST_RELEASE, ROOT, WARM_UP, differences, unpack
from .study import measure

_ONE_SCCS = """
name: one-sccs
period: {start: 2009-09-01, end: 2010-05-31}
exposures: [{id: h1n1, cohort: h1n1-vaccine}]
outcomes: [{id: myocarditis, cohort: myocarditis}]
analyses: [{id: sccs, design: sccs, risk: [1, 28]}]
"""
_COMPARED = "exposure", "analysis", "outcome", "look", "observed", "expected", "log_rr", "log_ci_low", "log_ci_high"


class Work(NamedTuple):
    protocol: str
    schema: str
    indexed: bool = True


class Cost(NamedTuple):
    seconds: float
    server_seconds: float


class Server:
    """A server of the benchmark's own, whose databases are built when they are first needed."""

    def __init__(self, url: str, folder: Path) -> None:
        self.url = url
        self._process = psutil.Process(int((folder / "data/postmaster.pid").read_text().split()[0]))

    def _execute(self, sql: str, *parameters: object) -> list[Any]:
        with closing(psycopg2.connect(self.url)) as connection, connection, connection.cursor() as cursor:
            cursor.execute(sql, parameters)
            return cursor.fetchall() if cursor.description else []

    def provide(self, schema: str) -> None:
        """Have the database built, and in memory, so that the side that goes first does not wait for the disk."""
        self._build(schema)
        for (table,) in self._execute("SELECT tablename FROM pg_tables WHERE schemaname = %s", schema):
            self._execute(f"SET enable_indexonlyscan = off; SELECT COUNT(*) FROM {schema}.{table}")

    def _build(self, schema: str) -> None:
        if self._execute("SELECT 1 FROM pg_namespace WHERE nspname = %s", schema):
            # An earlier run may have been killed while they were hidden.
            self._show_indexes(schema, True)
            return
        print(f"Building the {schema} database", flush=True)
        if schema == "dense":
            build(Density(), f"{self.url}&options=-c%20maintenance_work_mem%3D1GB", schema)
        else:
            simulate(Scenario(1_000_000), self.url, cdm_schema=schema)

    def _show_indexes(self, schema: str, shown: bool) -> None:
        in_schema = "SELECT oid FROM pg_class WHERE relnamespace = %s::regnamespace"
        self._execute(f"UPDATE pg_index SET indisvalid = %s WHERE indrelid IN ({in_schema})", shown, schema)

    @contextmanager
    def without_indexes(self, schema: str) -> Iterator[None]:
        """The planner ignores an index that is marked invalid, so the tables need not be stored twice."""
        self._show_indexes(schema, False)
        try:
            yield
        finally:
            self._show_indexes(schema, True)

    def cpu_seconds(self) -> float:
        """What the connections and parallel workers that have ended have used."""
        times = self._process.cpu_times()
        return times.children_user + times.children_system


def run(server: Server, work: Work, source: Path, out: Path) -> Cost:
    shutil.rmtree(out, ignore_errors=True)
    before = server.cpu_seconds()
    arguments = work.protocol, "--db", server.url, "--cdm-schema", work.schema, "--out", out
    with nullcontext() if work.indexed else server.without_indexes(work.schema):
        usage = measure("run", *arguments, PYTHONPATH=str(source))
    return Cost(usage.seconds, server.cpu_seconds() - before)


def compile_kernels(sources: Iterable[Path]) -> None:
    with TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "small.yaml").write_text(WARM_UP)
        simulate(Scenario(100_000), folder / "cdm")
        for number, source in enumerate(sources):
            arguments = folder / "small.yaml", "--db", folder / "cdm", "--out", folder / f"results{number}"
            measure("run", *arguments, PYTHONPATH=str(source))


def compare(name: str, work: Work, server: Server, release: Path, folder: Path, rounds: int) -> None:
    """Time each side in turn, and print the medians."""
    outs = {release: folder / f"{name}-release", ROOT: folder / f"{name}-now"}
    costs = [[run(server, work, source, out) for source, out in outs.items()] for _ in range(rounds)]
    earlier, now = (Cost(*map(median, zip(*side, strict=True))) for side in zip(*costs, strict=True))
    one, other = (pl.read_parquet(out / "estimates.parquet").select(_COMPARED) for out in outs.values())
    print(
        f"== {name}: {earlier.seconds:.1f} s; now {now.seconds:.1f} s; {earlier.seconds / now.seconds:.2f} times "
        f"faster. The server's CPU: {earlier.server_seconds:.1f} s; now {now.server_seconds:.1f} s. "
        f"Counts and estimates identical: {one.equals(other)}",
        differences(*outs.values()),
        sep="\n",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("works", nargs="*", metavar="WORK", help="indexed, unindexed, h1n1 or thin; all by default")
    parser.add_argument("--against", default=LATEST_RELEASE)
    parser.add_argument("--keep", type=Path, help="a folder in which the databases, 16 GB, are kept for another time")
    parser.add_argument("--rounds", type=int, default=1, help="time each side so often, in turn, and take the median")
    options = parser.parse_args()
    with ExitStack() as stack:
        folder = (options.keep or Path(stack.enter_context(TemporaryDirectory()))).resolve()
        folder.mkdir(exist_ok=True)
        if not options.keep:
            # The server may run as another user.
            folder.chmod(0o711)
        sccs = folder / "one-sccs.yaml"
        sccs.write_text(_ONE_SCCS)
        works = {
            "indexed": Work(str(sccs), "dense"),
            "unindexed": Work(str(sccs), "dense", indexed=False),
            "h1n1": Work("h1n1", "dense"),
            "thin": Work("h1n1", "thin"),
        }
        if unknown := set(options.works) - works.keys():
            parser.error(f"there is no work {unknown.pop()}")
        server = Server(stack.enter_context(postgres_server(folder / "postgresql")), folder / "postgresql")
        release = unpack(options.against, folder)
        compile_kernels([release, ROOT])
        for name in options.works or works:
            server.provide(works[name].schema)
            compare(name, works[name], server, release, folder, options.rounds)


if __name__ == "__main__":
    main()
