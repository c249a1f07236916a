"""The doses of the era `covid`: a rollout of three brands by age, and a drug that is refilled."""

from datetime import date

import numpy as np
from scipy.special import expit

from ..protocol.periods import day_number
from .population import People, Records
from .scenario import COVID_BRANDS, ERAS, Scenario

CELECOXIB, SUPPLY_DAYS, INFECTION = 1118084, 30, 37311061
_ROLLOUT, _JANSSEN_FROM, _OUTBREAK = (day_number(date(*day)) for day in ((2020, 12, 14), (2021, 3, 1), (2020, 3, 1)))
# For each brand: its share of first doses, and the days to its second.
_SHARES, _INTERVALS = np.array([0.54, 0.37, 0.09]), np.array([21, 28, 0])
_YOUNGEST, _SECOND_DOSE, _BOOSTER, _SWITCH = 12, 0.92, 0.5, 0.03
_USERS, _MEAN_FILLS, _MEAN_DELAY, _INFECTED = 0.15, 6, 3, 0.2


def _vaccine(people: People, scenario: Scenario, rng: np.random.Generator) -> Records:
    """About 70% of those aged 12 or more are vaccinated, the older and frailer more often and sooner."""
    decades, frailty = people.decades(_ROLLOUT), people.illnesses.sum(axis=0)
    wanted = rng.random(len(decades)) < expit(0.8 + 0.2 * decades + 0.3 * frailty)
    person = np.flatnonzero(wanted & (45 + 10 * decades >= _YOUNGEST))
    first = _ROLLOUT + (rng.gamma(4, 27, len(person)) * np.exp(-0.08 * decades[person])).astype(np.int64)
    brand = rng.choice(len(_SHARES), len(person), p=_SHARES)
    brand[(brand == 2) & (first < _JANSSEN_FROM)] = 0
    # Later doses are of an mRNA brand, and now and then not the first one's.
    later = np.where(rng.random(len(person)) < _SWITCH, brand + 1, brand) % 2
    second = first + _INTERVALS[brand] + rng.poisson(1.5, len(person))
    again, boosted = (brand < 2) & (rng.random(len(person)) < _SECOND_DOSE), rng.random(len(person)) < _BOOSTER
    booster = second + rng.integers(180, 270, len(person))
    concepts = np.array([scenario.brands[name] for name in COVID_BRANDS])
    return Records.of(
        np.concatenate([person, person[again], person[boosted]]),
        np.concatenate([first, second[again], booster[boosted]]),
        concepts[np.concatenate([brand, later[again], later[boosted]])],
        people,
    )


def _refilled_drug(people: People, rng: np.random.Generator) -> Records:
    """Users start on any day, and refill a few days late until they stop."""
    era, users = ERAS["covid"], np.flatnonzero(rng.random(len(people.born)) < _USERS)
    fills = rng.geometric(1 / _MEAN_FILLS, len(users))
    person, starts = np.repeat(users, fills), np.cumsum(fills) - fills
    elapsed = np.cumsum(SUPPLY_DAYS + rng.poisson(_MEAN_DELAY, len(person)))
    day = np.repeat(rng.integers(era.first_day, era.last_day, len(users)) - elapsed[starts], fills) + elapsed
    return Records.of(person, day, np.full(len(person), CELECOXIB), people)


def draw_covid_doses(people: People, scenario: Scenario, rng: np.random.Generator) -> dict[str, Records]:
    vaccine = _vaccine(people, scenario, rng)
    by_brand = {brand: vaccine.where(vaccine.concept == concept) for brand, concept in scenario.brands.items()}
    return {"covid": vaccine, "celecoxib": _refilled_drug(people, rng)} | by_brand


def draw_infections(people: People, rng: np.random.Generator) -> Records:
    """Recorded infections, which change no outcome's rate."""
    person = np.flatnonzero(rng.random(len(people.born)) < _INFECTED)
    day = rng.integers(_OUTBREAK, ERAS["covid"].last_day, len(person))
    return Records.of(person, day, np.full(len(person), INFECTION), people)
