"""A network's time and memory with the defaults, report included: python -m benchmarks.network --sites 10"""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

from cdm_surveil import export_study, run_study
from cdm_surveil.simulate import Scenario, simulate

from .study import measure


def site_export(folder: Path, protocol: str, persons: int, site: int) -> Path:
    """The zip of one simulated site. One that is in the folder already is used again."""
    path = folder / f"{protocol}-{persons}-{site}.zip"
    if not path.exists():
        with TemporaryDirectory() as scratch:
            db = Path(scratch) / f"site{site}.duckdb"
            simulate(Scenario(persons, seed=site), db)
            export_study(run_study(protocol, db), path)
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=10)
    parser.add_argument("--persons", type=int, default=100_000, help="at each site")
    parser.add_argument("--protocol", default="h1n1")
    parser.add_argument("--keep", type=Path, help="a folder for the sites' zips, which take longer than the pooling")
    options = parser.parse_args()
    with TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        zips = [site_export(folder, options.protocol, options.persons, site) for site in range(options.sites)]
        print(f"{options.protocol} at {options.sites} sites of {options.persons:,} people")
        measure("network", *zips, "--out", Path(scratch) / "network")


if __name__ == "__main__":
    main()
