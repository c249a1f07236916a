"""A live look's time and memory after years of weekly looks: python -m benchmarks.open_ended --years 1 10

Taking every earlier look would take hours. So one is taken, a week before the look that is measured, and the ledger is
filled with copies of it whose counts are scaled to their dates. Each copy revises every count of the 26 looks before
it, which is the most that late records can do.
"""

import argparse
import json
import shutil
from dataclasses import replace
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from cdm_surveil import load_protocol, load_results, monitor_study
from cdm_surveil.protocol import Protocol
from cdm_surveil.results.ledger import Ledger
from cdm_surveil.results.model import Results
from cdm_surveil.results.schema import TABLES
from cdm_surveil.stats.sequential.allowance import allowance
from validation.cdm import DAYS, VACCINE, Cdm, Records, on_day, scattered
from validation.cdm import protocol as known_truth

from .study import measure

YEARS = 10
FIRST_DAY = -YEARS * DAYS
OUTCOMES = range(1, 6)
CONTROLS = range(1001, 1051)
STUDY = known_truth(
    {"scri": {"design": "scri", "control": [43, 70]}, "hc": {"design": "historical_comparator"}},
    OUTCOMES,
    CONTROLS,
    period={"start": on_day(FIRST_DAY)},
    history={"start": on_day(FIRST_DAY - DAYS), "end": on_day(FIRST_DAY - 1)},
    looks={"every": "1 week"},
    exposures=[{"id": "vaccine", "concepts": [VACCINE], "doses": "all"}],
    testing={"spending": "open", "horizon": "12 months"},
)


def yearly_vaccine(people: int) -> Cdm:
    """Everyone has a dose each year. An outcome has from 0.02 to 5 events on risk days each week."""
    rng = np.random.default_rng(1)
    person = np.repeat(np.arange(people), 1 + YEARS)
    day = rng.integers(0, DAYS, people)[person] + DAYS * np.tile(np.arange(-1 - YEARS, 0), people)
    days = range(FIRST_DAY - DAYS, 0)
    events = [
        scattered(rng, people, concepts, np.geomspace(0.02, 5, len(concepts)) * len(days) / 7 * DAYS / 28, days)
        for concepts in (OUTCOMES, CONTROLS)
    ]
    return Cdm(people, Records(person, day=day), events, first_day=days[0] - DAYS, last_day=days[-1])


def scaled_estimates(taken: Results, protocol: Protocol, look: int, cutoff: date) -> pl.DataFrame:
    """The estimates of the look that was `taken`, as they might have been at an earlier one."""
    elapsed = protocol.elapsed_by(cutoff)
    share = elapsed / protocol.elapsed_by(taken.facts.looks[-1].cutoff)
    alpha = allowance("open", elapsed, alpha=protocol.testing.alpha)
    return taken.estimates.with_columns(
        (pl.col("observed", "comparison_events") * share).cast(pl.Int64),
        pl.col("expected", "information") * share,
        look=pl.lit(look, pl.Int64),
        cutoff=cutoff,
        alpha_target=alpha,
        alert_alpha=alpha,
    )


def fill_ledger(folder: Path, protocol: Protocol, cutoffs: list[date]) -> None:
    """Replace a study of one look, at the last of the `cutoffs`, by a ledger with a look at each."""
    taken = load_results(next((folder / "ledger").iterdir()))
    shutil.rmtree(folder)
    ledger = Ledger(folder, [], [])
    revisions = TABLES["revisions"].frame()
    for look, cutoff in enumerate(cutoffs, 1):
        tables = taken.tables | {
            "estimates": TABLES["estimates"].complete(scaled_estimates(taken, protocol, look, cutoff)),
            "profiles": TABLES["profiles"].complete(taken["profiles"].with_columns(look=pl.lit(look, pl.Int64))),
            "revisions": revisions,
        }
        facts = replace(taken.facts.looks[-1], look=look, cutoff=cutoff, merged_cutoffs=0)
        ledger.append(Results.of(replace(taken.facts, looks=(facts,)), tables))
        # Only the count of the entries is needed for the next.
        ledger.entries[-1] = taken
        revised = tables["estimates"].with_columns(observed_now=pl.col("observed") + 1, expected_now="expected")
        recent = revisions.filter(pl.col("look") > look - 26)
        revisions = pl.concat([recent, TABLES["revisions"].complete(revised)], rechunk=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--years", type=int, nargs="+", default=[1, YEARS])
    parser.add_argument("--persons", type=int, default=100_000)
    parser.add_argument("--keep", type=Path, help="a folder for the database and the studies")
    options = parser.parse_args()
    with TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        db = folder / "cdm"
        if not db.exists():
            yearly_vaccine(options.persons).write(db)
        file = folder / "protocol.yaml"
        file.write_text(json.dumps(STUDY.model_dump(mode="json", exclude_unset=True)))
        protocol = load_protocol(file)
        for years in options.years:
            *earlier, cutoff = protocol.cutoffs[: 52 * years]
            out = folder / f"{years}-years"
            shutil.rmtree(out, ignore_errors=True)
            monitor_study(protocol, db, out, as_of=earlier[-1])
            fill_ledger(out, protocol, earlier)
            print(f"Look {len(earlier) + 1}, with {len(protocol.all_outcomes)} outcomes and 2 analyses")
            measure("monitor", file, "--db", db, "--out", out, "--as-of", cutoff)
            print(f"The report has {(out / 'report.html').stat().st_size / 1e6:.1f} MB")


if __name__ == "__main__":
    main()
