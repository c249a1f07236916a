"""How often a scan finds a cluster where there is none, and one that is there: python -m validation.scan [--scans N]

Each scan is of a new simulated database, read through its tables. There are 320 codes in 40 families and 8 groups
under one root, with a fifth of the codes in a second family. Each code's rate drifts over the days since the dose, by
its own amount, and so does each of 30 negative controls'. A third of the diagnoses come with a sibling's code on the
same day, and a third are recorded again later.
"""

import argparse
from datetime import date, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import polars as pl
from joblib import Parallel, delayed

from cdm_surveil import scan_study
from cdm_surveil.protocol import Protocol

CODES, FAMILY, CONTROLS, PEOPLE, DAYS = 320, 8, 30, 20_000, 56
FIRST_FAMILY, FIRST_GROUP, ROOT, FIRST_CONTROL, VACCINE = 1_000, 2_000, 3_000, 4_000, 5_000
START = date(2010, 1, 1)
# The log rate ratio of the last scanned day to the first: its mean and SD over codes.
DRIFT = -0.2, 0.5
EFFECT_DAYS, EFFECT_RR = (8, 17), 3.0


class Found(NamedTuple):
    """Whether a scan had any cluster, one at the planted family, and one at any of that family's codes."""

    anything: bool
    family: bool
    code: bool


def tables(generator: np.random.Generator, planted: bool) -> dict[str, pl.DataFrame]:
    concepts, days = np.r_[1 : CODES + 1, FIRST_CONTROL : FIRST_CONTROL + CONTROLS], np.arange(1, DAYS + 1)
    sizes = 50 * np.exp(generator.normal(0, 1.1, len(concepts)))
    sizes[:FAMILY] = 16
    rates = sizes[:, None] / DAYS * np.exp(generator.normal(*DRIFT, (len(concepts), 1)) * (days / DAYS - 0.5))
    rates[:FAMILY, EFFECT_DAYS[0] - 1 : EFFECT_DAYS[1]] *= EFFECT_RR if planted else 1
    code, day = np.divmod(np.repeat(np.arange(rates.size), generator.poisson(rates).ravel()), DAYS)
    records = np.array([generator.integers(0, PEOPLE, len(code)), concepts[code], day + 1])
    related, repeats = (records[:, (generator.random(len(code)) < 1 / 3) & (code < CODES)] for _ in range(2))
    related[1] = (related[1] - 1) // FAMILY * FAMILY + generator.integers(1, FAMILY + 1, related.shape[1])
    repeats[2] += generator.integers(1, 30, repeats.shape[1])
    person, concept, day = np.hstack([records, related, repeats])
    links = []
    for number in range(CODES):
        families = {
            number // FAMILY,
            int(generator.integers(1, CODES // FAMILY)) if number % 5 == 4 else number // FAMILY,
        }
        above = {ROOT, *(FIRST_FAMILY + f for f in families), *(FIRST_GROUP + f // 5 for f in families)}
        links += [(ancestor, number + 1) for ancestor in above]
    everyone = pl.DataFrame({"person_id": np.arange(PEOPLE)})
    return {
        "person": everyone.with_columns(gender_concept_id=8532, year_of_birth=1970),
        "observation_period": everyone.with_columns(
            observation_period_start_date=START, observation_period_end_date=START + timedelta(99)
        ),
        "drug_exposure": everyone.with_columns(drug_concept_id=VACCINE, drug_exposure_start_date=START),
        "condition_occurrence": pl.DataFrame(
            {
                "person_id": person,
                "condition_concept_id": concept,
                "condition_start_date": np.datetime64(START) + day * np.timedelta64(1, "D"),
            }
        ),
        "concept_ancestor": pl.DataFrame(links, ["ancestor_concept_id", "descendant_concept_id"], orient="row"),
    }


def one_scan(seed: int, planted: bool) -> tuple[Found, Found]:
    """What the plain scan finds, and the calibrated one."""
    protocol = {
        "name": "scan",
        "period": {"start": START, "end": START + timedelta(DAYS)},
        "washout_days": 0,
        "exposures": [{"id": "vaccine", "concepts": [VACCINE]}],
        "negative_controls": list(range(FIRST_CONTROL, FIRST_CONTROL + CONTROLS)),
        "analyses": [{"id": "unused", "design": "sccs", "risk": [1, 28]}],
        "seed": seed,
    }
    with TemporaryDirectory() as folder:
        for name, frame in tables(np.random.default_rng([seed, planted]), planted).items():
            frame.write_parquet(Path(folder) / f"{name}.parquet")
        rows = scan_study(Protocol.model_validate(protocol), folder, jobs=1)["scan"]
    plain, calibrated = (set(rows.filter(pl.col(p) <= 0.05)["concept_id"]) for p in ("p", "calibrated_p"))
    one, other = (Found(bool(c), FIRST_FAMILY in c, min(c, default=ROOT) <= FAMILY) for c in (plain, calibrated))
    return one, other


def rates(scans: int, planted: bool, jobs: int = 1) -> np.ndarray:
    """The share of scans with each part of `Found`, of shape (2, 3): plain, and then calibrated."""
    return np.mean(Parallel(jobs)(delayed(one_scan)(seed, planted) for seed in range(scans)), axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", type=int, default=300, help="with no effect; a third as many have one")
    scans = parser.parse_args().scans
    null, power = rates(scans, False, -1), rates(scans // 3, True, -1)
    print(
        "| Scan | Any cluster, with no effect | The planted family is found | Any of its codes is |\n"
        "| --- | --- | --- | --- |"
    )
    for name, false, true in zip(("Plain", "Calibrated"), null, power, strict=True):
        print(f"| {name} | {false[0]:.1%} | {true[1]:.0%} | {true[2]:.0%} |")


if __name__ == "__main__":
    main()
