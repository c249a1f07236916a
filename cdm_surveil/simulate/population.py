"""Simulated people, their doses and their events, as arrays. Days are day numbers."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from .scenario import FIRST_DAY, LAST_DAY, Scenario

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
_YEAR, _MIDDLE = 365.25, (FIRST_DAY + LAST_DAY) // 2
_UPTAKE, _SECOND_DOSE = 0.32, 0.65
_POSTPONED_DAYS, _POSTPONED_RR = 30, 0.5


@dataclass(frozen=True)
class People:
    """Simulated people, as arrays.

    Observed from `first` to `last`. `illnesses` has shape (3, people); frailty is how many of them a person has.
    """

    born: Ints
    female: NDArray[np.bool_]
    first: Ints
    last: Ints
    died: NDArray[np.bool_]
    illnesses: NDArray[np.bool_]

    def decades(self, day: int) -> Floats:
        """Age on a day, in decades from 45."""
        return ((day - self.born) / _YEAR - 45) / 10


@dataclass(frozen=True)
class Records:
    """Simulated records, in order of person and day."""

    person: Ints
    day: Ints
    concept: Ints

    def where(self, keep: NDArray[Any]) -> "Records":
        return Records(self.person[keep], self.day[keep], self.concept[keep])


def draw_people(count: int, rng: np.random.Generator) -> People:
    born = FIRST_DAY - rng.integers(1, int(78 * _YEAR), count)
    first = np.where(rng.random(count) < 0.82, FIRST_DAY, rng.integers(FIRST_DAY, LAST_DAY, count))
    decades = ((_MIDDLE - born) / _YEAR - 45) / 10
    leaves = first + (rng.exponential(45 * _YEAR, count)).astype(np.int64)
    dies = first + (rng.exponential(_YEAR / 0.002, count) * np.exp(-0.7 * decades)).astype(np.int64)
    last = np.minimum(np.minimum(leaves, dies), LAST_DAY)
    return People(born, rng.random(count) < 0.5, first, last, dies == last, rng.random((3, count)) < 0.15)


def draw_doses(people: People, scenario: Scenario, rng: np.random.Generator) -> dict[str, Records]:
    """Draw the people's doses.

    Older and frailer people take most vaccines more, and Fluzone more than Fluvirin. Uptake peaks early in a season.
    """
    doses, frailty, count = {}, people.illnesses.sum(axis=0), len(people.born)
    for name, season in scenario.seasons.items():
        decades = people.decades(season.first_day)
        score, intercept = season.age_slope * decades + 0.5 * frailty, -1.0
        for _ in range(8):
            intercept += 5 * (_UPTAKE - expit(intercept + score).mean())
        person = np.flatnonzero(rng.random(count) < expit(intercept + score))
        shape = (2.0, 5.0) if season.doses == 1 else (1.2, 1.3)
        day = season.first_day + (rng.beta(*shape, len(person)) * (season.last_day - season.first_day + 1)).astype(
            np.int64
        )
        concept = rng.choice(season.concepts, len(person))
        if name == "flu":
            fluzone = rng.random(len(person)) < expit(0.3 * decades[person] + 0.9 * frailty[person] - 0.5)
            brand = np.where(fluzone, scenario.brands["fluzone"], scenario.brands["fluvirin"])
            concept = np.where(rng.random(len(person)) < 0.75, brand, concept)
        if season.doses == 2:
            again = np.flatnonzero(rng.random(len(person)) < _SECOND_DOSE)
            day = np.append(day, day[again] + rng.integers(60, 181, len(again)))
            person, concept = np.append(person, person[again]), np.append(concept, concept[again])
        given = Records(person, day, concept).where(np.lexsort((day, person)))
        doses[name] = given.where((given.day >= people.first[given.person]) & (given.day <= people.last[given.person]))
    flu = doses["flu"]
    return doses | {brand: flu.where(flu.concept == concept) for brand, concept in scenario.brands.items()}


def _poisson_process(
    person: Ints, first: Ints, last: Ints, weights: Floats, cumulative: Floats, rng: np.random.Generator
) -> tuple[Ints, Ints]:
    """Events in each interval, whose daily rate is its weight times the step in `cumulative`."""
    low, high = cumulative[first - FIRST_DAY], cumulative[last - FIRST_DAY + 1]
    reach = np.cumsum(weights * (high - low))
    total = reach[-1] if len(reach) else 0.0
    row = np.searchsorted(reach, np.sort(rng.random(rng.poisson(total))) * total, "right")
    day = np.searchsorted(cumulative, rng.uniform(low[row], high[row]), "right") - 1 + FIRST_DAY
    return person[row], np.minimum(day, last[row])


def _within(person: Ints, day: Ints, doses: Records, first_day: int, last_day: int) -> NDArray[np.bool_]:
    """Whether each event is in this window of any dose."""
    keys, points = doses.person * 100_000 + doses.day, person * 100_000 + day
    return np.asarray(np.searchsorted(keys, points - first_day, "right") > np.searchsorted(keys, points - last_day))


def draw_events(
    people: People, doses: dict[str, Records], scenario: Scenario, rng: np.random.Generator
) -> Iterator[tuple[dict[str, Any], Ints, Ints]]:
    """Draw each outcome's events: its parameters, and their people and days."""
    days = np.arange(FIRST_DAY, LAST_DAY + 1)
    years, everyone = (days - _MIDDLE) / _YEAR, np.arange(len(people.born))
    decades, frailty = people.decades(_MIDDLE), people.illnesses.sum(axis=0) - 0.45
    for outcome in scenario.outcomes.iter_rows(named=True):
        wave = outcome["season"] * np.cos(2 * np.pi * (days - outcome["season_peak"]) / _YEAR)
        daily = outcome["rate"] / 1e4 / _YEAR * np.exp((outcome["age"] / 10 + outcome["drift"]) * years + wave)
        cumulative, weights = (
            np.append(0, np.cumsum(daily)),
            np.exp(outcome["age"] * decades + outcome["frailty"] * frailty),
        )
        person, day = _poisson_process(everyone, people.first, people.last, weights, cumulative, rng)
        changes = [
            (e.vaccine, e.rr, e.first_day, e.last_day) for e in scenario.effects if e.outcome == outcome["outcome"]
        ]
        if scenario.has("healthy_vaccinee"):
            changes += [(vaccine, _POSTPONED_RR, -_POSTPONED_DAYS, -1) for vaccine in scenario.seasons]
        for vaccine, rr, first_day, last_day in changes:
            given = doses[vaccine]
            if rr < 1:
                keep = ~_within(person, day, given, first_day, last_day) | (rng.random(len(day)) < rr)
                person, day = person[keep], day[keep]
                continue
            # A window stops where the next dose's starts, so that an overlap does not get the effect twice.
            following = np.where(
                np.append(np.diff(given.person) == 0, False)[: len(given.day)], np.roll(given.day, -1), LAST_DAY + 1
            )
            first = given.day + first_day
            last = np.minimum(np.minimum(given.day + last_day, following + first_day - 1), people.last[given.person])
            who = given.person[first <= last]
            extra = _poisson_process(
                who, first[first <= last], last[first <= last], weights[who] * (rr - 1), cumulative, rng
            )
            person, day = np.append(person, extra[0]), np.append(day, extra[1])
        yield outcome, person, day
