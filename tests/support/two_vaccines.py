"""Worlds in which two vaccines are often given on one day, with known effects of each."""

import numpy as np
import polars as pl

from cdm_surveil import run_study
from validation.cdm import DAYS, START, Cdm, Records, protocol, scattered

from .truth import CONTROLS

OTHER = 101
PEOPLE = 20_000
RISK_DAYS = 28
CO_EXPOSURE = {"id": "other", "concepts": [OTHER], "risk": [1, RISK_DAYS]}
ANALYSES = {
    "sccs": {"design": "sccs", "co_exposures": [CO_EXPOSURE]},
    "scri": {"design": "scri", "control": [43, 98], "co_exposures": [CO_EXPOSURE]},
    "plain": {"design": "sccs"},
}


def add_doses(folder, concept, person, day):
    """Put another vaccine's doses into a database that `Cdm` has written."""
    path = folder / "drug_exposure.parquet"
    doses = pl.DataFrame(
        {
            "person_id": person + 1,
            "drug_concept_id": np.full(len(person), concept),
            "drug_exposure_start_date": np.datetime64(START) + day,
        }
    )
    pl.concat([pl.read_parquet(path), doses]).write_parquet(path)


def write(folder, rng, *, outcomes, expected, together, alone=0.0, own_rr=1.0, other_rr=1.0):
    """Half of the people have the exposure, and a share of those have the other vaccine `together` with it.

    A share of the rest have the other `alone`. With no effect, an outcome has so many events `expected` on risk days.
    """
    day = rng.integers(0, 260, PEOPLE)
    exposed = np.arange(PEOPLE) < PEOPLE // 2
    other = rng.random(PEOPLE) < np.where(exposed, together, alone)
    highest = max(own_rr, 1) * max(other_rr, 1)
    offered = scattered(rng, PEOPLE, outcomes, 2 * expected * DAYS / RISK_DAYS * highest)
    since = offered.day - day[offered.person]
    after_dose = np.where(exposed, own_rr, 1) * np.where(other, other_rr, 1)
    rate = np.where((since >= 1) & (since <= RISK_DAYS), after_dose[offered.person], 1)
    kept = rng.random(len(rate)) < rate / highest
    events = [Records(*(values[kept] for values in offered)), scattered(rng, PEOPLE, CONTROLS, 3000)]
    Cdm(PEOPLE, Records(np.flatnonzero(exposed), day=day[exposed]), events).write(folder)
    add_doses(folder, OTHER, np.flatnonzero(other), day[other])
    return folder


def write_with_later_doses(folder, rng, *, own_rr, harm=(1, 42), other_rr=1.0, stops_for=0):
    """Everyone has the exposure. Most have the other vaccine too: on that day, or else within the next 60.

    The exposure's harm is on these days. An event cancels a dose of the other that is due within `stops_for` days.
    """
    day = rng.integers(45, 230, PEOPLE)
    due = day + np.where(rng.random(PEOPLE) < 0.6, 0, rng.integers(1, 61, PEOPLE))
    other = rng.random(PEOPLE) < 0.9
    offered = scattered(rng, PEOPLE, [1], 3000 * own_rr * other_rr)
    since = offered.day - day[offered.person]
    since_other = offered.day - due[offered.person]
    rate = np.where((since >= harm[0]) & (since <= harm[1]), own_rr, 1.0)
    rate *= np.where(other[offered.person] & (since_other >= 1) & (since_other <= 42), other_rr, 1)
    kept = rng.random(len(rate)) < rate / (own_rr * other_rr)
    other[offered.person[kept & (since_other < 0) & (since_other >= -stops_for)]] = False
    Cdm(PEOPLE, Records(np.arange(PEOPLE), day=day), [Records(*(values[kept] for values in offered))]).write(folder)
    add_doses(folder, OTHER, np.flatnonzero(other), due[other])
    return folder


def replicates(folder, count, analyses=ANALYSES, keys=None, **world):
    """The results, after four looks, of so many outcomes that are alike. The alerts are not calibrated."""
    outcomes = range(1, count + 1)
    write(folder, np.random.default_rng(1), outcomes=outcomes, **world)
    keys = {"looks": {"every": "3 months"}, "testing": {"calibration": "none"}} | (keys or {})
    return run_study(protocol(analyses, outcomes, [], every_record=True, **keys), folder, jobs=1)
