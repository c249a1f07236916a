"""Small populations with a planted harm, and their twins with none. Days count from the study's start."""

from dataclasses import dataclass
from datetime import date, timedelta
from functools import cache

import numpy as np
import polars as pl

START = date(2021, 1, 1)
FIRST_DAY, STUDY_DAYS, LAST_DAY = -730, 365, 520
PEOPLE = 16_000
RATE_RATIO, HARM_DAYS = 10, (1, 28)
DOSES, SUPPLY_DAYS, LONGEST_GAP = 3, 28, 56

DRUG, OTHER_BRAND, ILLNESS, OTHER_ILLNESS, CHRONIC, INFECTION, UNRELATED = 100, 200, 300, 400, 500, 600, 700
OTHER_VACCINE = 800
CONTROLS = range(1000, 1120, 10)
OUTPATIENT = 9202
# Records a person a year. The illness is rare by the usual limit of 10%, until the harm's cases are added.
_RATES = {ILLNESS: 0.05, OTHER_ILLNESS: 0.02, INFECTION: 0.03, OUTPATIENT: 1.0} | dict.fromkeys(CONTROLS, 0.04)
_SEED = 2024


@dataclass(frozen=True)
class Harm:
    """How a tenfold rate of the illness, on `days` after a dose, comes to pass.

    What follows a case follows only those that the drug caused, so that the twin world has none of it.
    """

    name: str
    days: tuple[int, int] = HARM_DAYS
    uptake: float = 0.55
    first_doses: tuple[int, int] = (0, 300)
    after_doses: tuple[int, ...] = tuple(range(1, DOSES + 1))
    stops_the_drug: bool = False
    death_within_days: int | None = None
    second_record_within_days: int | None = None
    days_late: tuple[int, int] = (0, 0)


HARMS = {
    harm.name: harm
    for harm in (
        Harm("campaign", uptake=0.85, first_doses=(60, 104)),
        Harm("later_dose", after_doses=(2,)),
        Harm("stops_the_drug", stops_the_drug=True),
        Harm("kills", death_within_days=7),
        Harm("recorded_twice", second_record_within_days=45),
        Harm("recorded_late", days_late=(30, 120)),
    )
}


@dataclass(frozen=True)
class World:
    """What befell each person, before any database has it.

    `people` has person, female, born, last_day, and the cause of a death on that day: 0 if unknown, null if alive.
    `records` has person, concept, day, the days by which it is `late`, and a uniform draw for any `usual_delay`.
    """

    people: pl.DataFrame
    records: pl.DataFrame


def day(number: int) -> date:
    return START + timedelta(number)


def _records(rng: np.random.Generator, people: np.ndarray, concept: int, days: np.ndarray) -> pl.DataFrame:
    frame = pl.DataFrame({"person": people, "day": days, "usual_delay": rng.random(len(people))})
    return frame.with_columns(concept=pl.lit(concept, pl.Int64), late=pl.lit(0, pl.Int64))


def _people(rng: np.random.Generator) -> pl.DataFrame:
    leaves = rng.random(PEOPLE) < 0.15
    return pl.DataFrame(
        {
            "person": np.arange(PEOPLE),
            "female": rng.random(PEOPLE) < 0.5,
            "born": rng.integers(1945, 2000, PEOPLE),
            "last_day": np.where(leaves, rng.integers(-365, LAST_DAY, PEOPLE), LAST_DAY),
            "cause": pl.Series([0 if dies else None for dies in leaves & (rng.random(PEOPLE) < 0.2)], dtype=pl.Int64),
        }
    )


def _background(rng: np.random.Generator) -> list[pl.DataFrame]:
    chronic = np.flatnonzero(rng.random(PEOPLE) < 0.95)
    found = [_records(rng, chronic, CHRONIC, rng.integers(FIRST_DAY, -365, len(chronic)))]
    for concept, rate in (_RATES | {UNRELATED: 0.3}).items():
        count = rng.poisson(rate * PEOPLE * (LAST_DAY - FIRST_DAY) / 365)
        days = rng.integers(FIRST_DAY, LAST_DAY + 1, count)
        found.append(_records(rng, rng.integers(0, PEOPLE, count), concept, days))
    return found


def _courses(rng: np.random.Generator, people: np.ndarray, concept: int, harm: Harm) -> pl.DataFrame:
    """Each person's numbered doses. Each comes from a day to four weeks after the supply of the last has run out."""
    steps = rng.integers(SUPPLY_DAYS + 1, LONGEST_GAP + 1, (len(people), DOSES))
    steps[:, 0] = rng.integers(*harm.first_doses, len(people), endpoint=True)
    doses = _records(rng, np.repeat(people, DOSES), concept, steps.cumsum(axis=1).ravel())
    return doses.with_columns(dose=np.tile(np.arange(1, DOSES + 1), len(people)))


def _other_vaccine(doses: pl.DataFrame) -> list[pl.DataFrame]:
    """A harmless vaccine that most people have once a year, and that comes with two in five of the drug's doses."""
    # Its draws are its own, so that they move nothing else in the world.
    rng = np.random.default_rng([_SEED, OTHER_VACCINE])
    takers = np.flatnonzero(rng.random(PEOPLE) < 0.7)
    yearly = [_records(rng, takers, OTHER_VACCINE, first + rng.integers(0, 365, len(takers))) for first in (-365, 0)]
    together = doses.filter(rng.random(len(doses)) < 0.4)
    return [*yearly, _records(rng, together["person"].to_numpy(), OTHER_VACCINE, together["day"].to_numpy())]


def _cases(rng: np.random.Generator, doses: pl.DataFrame, harm: Harm) -> pl.DataFrame:
    """The cases that the drug causes, at most one a person."""
    first, last = harm.days
    chance = (RATE_RATIO - 1) * _RATES[ILLNESS] * (last - first + 1) / 365
    struck = doses.filter(pl.col("dose").is_in(harm.after_doses), rng.random(len(doses)) < chance)
    struck = struck.unique("person", keep="first", maintain_order=True)
    days = struck["day"].to_numpy() + rng.integers(first, last + 1, len(struck))
    cases = _records(rng, struck["person"].to_numpy(), ILLNESS, days)
    return cases.with_columns(late=rng.integers(*harm.days_late, len(cases), endpoint=True))


def _later(rng: np.random.Generator, cases: pl.DataFrame, first: int, last: int) -> pl.DataFrame:
    return cases.with_columns(pl.col("day") + rng.integers(first, last + 1, len(cases)))


def _dying(people: pl.DataFrame, deaths: pl.DataFrame, cause: int) -> pl.DataFrame:
    """The people, of whom those still observed die on their first day in `deaths`."""
    dated = people.join(deaths.group_by("person").agg(pl.min("day")), on="person", how="left", maintain_order="left")
    dies = pl.col("day") <= pl.col("last_day")
    return dated.with_columns(
        last_day=pl.when(dies).then("day").otherwise("last_day"),
        cause=pl.when(dies).then(cause).otherwise("cause"),
    ).drop("day")


@cache
def world(harm: Harm, harmed: bool, illness_is_death: bool = False) -> World:
    """The world with this harm; or, if not `harmed`, its twin: the same people and draws, less the harm's cases."""
    rng = np.random.default_rng(_SEED)
    people = _people(rng)
    records = _background(rng)
    choice = rng.random(PEOPLE)
    doses = _courses(rng, np.flatnonzero(choice < harm.uptake), DRUG, harm)
    other_brand = _courses(rng, np.flatnonzero(choice > (1 + harm.uptake) / 2), OTHER_BRAND, harm)
    earlier_users = np.flatnonzero(rng.random(PEOPLE) < 0.03)
    records.append(_records(rng, earlier_users, DRUG, rng.integers(-365, 0, len(earlier_users))))
    records += _other_vaccine(doses)

    if harmed:
        cases = _cases(rng, doses, harm)
        records.append(cases)
        if harm.second_record_within_days:
            records.append(_later(rng, cases, 1, harm.second_record_within_days))
        if harm.death_within_days is not None:
            people = _dying(people, _later(rng, cases, 0, harm.death_within_days), cause=0)
        if harm.stops_the_drug:
            doses = doses.join(cases.select("person", onset="day"), on="person", how="left", maintain_order="left")
            doses = doses.filter(pl.col("day") <= pl.col("onset").fill_null(LAST_DAY)).drop("onset")

    everything = pl.concat([*records, doses.drop("dose"), other_brand.drop("dose")])
    if illness_is_death:
        people = _dying(people, everything.filter(pl.col("day") >= -365, concept=ILLNESS), cause=ILLNESS)
    observed = everything.join(people.select("person", "last_day"), on="person", maintain_order="left")
    return World(people, observed.filter(pl.col("day") <= pl.col("last_day")).drop("last_day"))
