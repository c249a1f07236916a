"""The copy's rate on PostgreSQL, beside the bare driver's and the release's: python -m benchmarks.copying

Each side reads the same rows in a process of its own. A study is stopped once its table of conditions has been copied.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import NamedTuple

from tests.support.postgres import postgres_server

from .dense import Density, build
from .release import LATEST_RELEASE, ROOT, unpack

# With over 20,000 concepts the server filters by date alone, so little of the time is its own.
_PROTOCOL = {
    "name": "copying",
    "period": {"start": "2009-09-01", "end": "2018-12-31"},
    "looks": {"every": "50 years"},
    "exposures": [{"id": "h1n1", "cohort": "h1n1-vaccine"}],
    "outcomes": [{"id": "many", "concepts": list(range(1, 20_002))}],
    "analyses": [{"id": "sccs", "design": "sccs", "risk": [1, 28]}],
}
# These are scripts so that the release's source can run them.
_STUDY = """
import json, sys, time
from cdm_surveil import cli, run_study
from cdm_surveil.cdm.engines.copy import Copy

caller, protocol, url, out = sys.argv[1:]
fill = Copy._fill

def timed(self, copied):
    wall, cpu = time.perf_counter(), time.process_time()
    fill(self, copied)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    if copied.source.name == "condition_occurrence" and not copied.uses[0].tally:
        (rows,) = self._connection.sql(f"SELECT COUNT(*) FROM {copied.name}").fetchone()
        select = self._selects.select(copied.source, copied.uses).compile(compile_kwargs={"literal_binds": True})
        print(json.dumps([rows, wall, cpu, str(select)]), flush=True)
        sys.exit()

Copy._fill = timed
if caller == "Python":
    run_study(protocol, url, copy=True, jobs=1)
sys.argv[1:] = "run", protocol, "--db", url, "--copy", "--out", out, "--jobs", "1"
cli.main()
"""
# The driver at its best: nothing else is imported, no garbage is collected, and the rows are thrown away.
_DRIVER = """
import gc, json, sys, time, psycopg2

url, select = sys.argv[1:]
gc.disable()
cursor = psycopg2.connect(url).cursor("rows")
rows, wall, cpu = 0, time.perf_counter(), time.process_time()
cursor.execute(select)
while count := len(cursor.fetchmany(10_000)):
    rows += count
print(json.dumps([rows, time.perf_counter() - wall, time.process_time() - cpu, select]))
"""


class Reading(NamedTuple):
    """The seconds are by the clock, and of the client's CPU."""

    rows: int
    seconds: float
    cpu_seconds: float
    select: str


def _read(script: str, *arguments: object, source: Path = ROOT) -> Reading:
    command = [sys.executable, "-P", "-c", script, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"PYTHONPATH": str(source)})
    if done.returncode:
        raise SystemExit(done.stderr)
    return Reading(*json.loads(done.stdout.splitlines()[-1]))


def _round(url: str, folder: Path, release: Path) -> dict[str, Reading]:
    readings = {}
    for version, source in (("release", release), ("now", ROOT)):
        for caller in ("the command", "Python"):
            arguments = caller, folder / "copying.json", url, folder / "results"
            readings[f"{version}, from {caller}"] = _read(_STUDY, *arguments, source=source)
    return {"bare driver": _read(_DRIVER, url, readings["now, from Python"].select)} | readings


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--persons", type=int, default=50_000)
    parser.add_argument("--against", default=LATEST_RELEASE)
    parser.add_argument("--rounds", type=int, default=2, help="time each side so often, in turn, and take the median")
    options = parser.parse_args()
    with TemporaryDirectory() as name, postgres_server() as url:
        folder = Path(name)
        build(Density(options.persons, records=15, concepts=1_000), url)
        (folder / "copying.json").write_text(json.dumps(_PROTOCOL))
        release = unpack(options.against, folder)
        rounds = [_round(url, folder, release) for _ in range(options.rounds)]
    by_clock = {side: median(each[side].rows / each[side].seconds for each in rounds) for side in rounds[0]}
    by_cpu = {side: median(each[side].rows / each[side].cpu_seconds for each in rounds) for side in rounds[0]}
    for side, reading in rounds[0].items():
        print(
            f"{side:26} {reading.rows:,} rows; {by_clock[side]:9,.0f} a second, "
            f"{by_clock[side] / by_clock['bare driver']:.2f} of the driver's; {by_cpu[side]:9,.0f} a CPU second, "
            f"{by_cpu[side] / by_cpu['bare driver']:.2f} of the driver's"
        )


if __name__ == "__main__":
    main()
