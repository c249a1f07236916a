"""Simulated people, their doses and their events, as arrays. Days are day numbers."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from .scenario import ERAS, Effect, Era, Scenario

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
_YEAR = 365.25
# Less was recorded in the spring of 2020: the day on which least was, the width of the dip, and its depth.
_LOCKDOWN_DAY, _LOCKDOWN_DAYS, _LOCKDOWN_LOG_RR = 18_367, 45, -0.6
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
    """Simulated records, in order of person and day. `number` is a dose's place in its series."""

    person: Ints
    day: Ints
    concept: Ints
    number: Ints

    @classmethod
    def of(cls, person: Ints, day: Ints, concept: Ints, people: People) -> "Records":
        """Those of these records that fall in observation, numbered for each person."""
        given = cls(person, day, concept, day).where(np.lexsort((day, person)))
        given = given.where((given.day >= people.first[given.person]) & (given.day <= people.last[given.person]))
        return replace(given, number=np.arange(len(given.day)) - np.searchsorted(given.person, given.person) + 1)

    def where(self, keep: NDArray[Any]) -> "Records":
        return Records(self.person[keep], self.day[keep], self.concept[keep], self.number[keep])

    def windows(self, first_day: int, last_day: int, people: People) -> tuple[Ints, Ints, Ints]:
        """The person, first day and last day of this window of each dose, within observation.

        A window stops where the next dose's starts, so that an overlap does not get an effect twice.
        """
        followed = np.append(np.diff(self.person) == 0, False)[: len(self.day)]
        stops = np.where(followed, np.roll(self.day, -1) + first_day - 1, people.last[self.person])
        first, last = self.day + first_day, np.minimum.reduce([self.day + last_day, stops, people.last[self.person]])
        return self.person[first <= last], first[first <= last], last[first <= last]


def draw_people(count: int, era: Era, rng: np.random.Generator) -> People:
    youngest, oldest = (int(age * _YEAR) for age in era.ages)
    born = era.first_day - rng.integers(youngest + 1, oldest, count)
    first = np.where(rng.random(count) < 0.82, era.first_day, rng.integers(era.first_day, era.last_day, count))
    decades = ((era.middle - born) / _YEAR - 45) / 10
    leaves = first + (rng.exponential(45 * _YEAR, count)).astype(np.int64)
    dies = first + (rng.exponential(_YEAR / 0.002, count) * np.exp(-0.7 * decades)).astype(np.int64)
    last = np.minimum(np.minimum(leaves, dies), era.last_day)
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
        doses[name] = Records.of(person, day, concept, people)
    flu = doses["flu"]
    return doses | {brand: flu.where(flu.concept == concept) for brand, concept in scenario.brands.items()}


def _poisson_process(
    person: Ints, first: Ints, last: Ints, weights: Floats, cumulative: Floats, era: Era, rng: np.random.Generator
) -> tuple[Ints, Ints]:
    """Events in each interval, whose daily rate is its weight times the step in `cumulative`."""
    low, high = cumulative[first - era.first_day], cumulative[last - era.first_day + 1]
    reach = np.cumsum(weights * (high - low))
    total = reach[-1] if len(reach) else 0.0
    row = np.searchsorted(reach, np.sort(rng.random(rng.poisson(total))) * total, "right")
    day = np.searchsorted(cumulative, rng.uniform(low[row], high[row]), "right") - 1 + era.first_day
    return person[row], np.minimum(day, last[row])


def within(person: Ints, day: Ints, doses: Records, first_day: int, last_day: int) -> NDArray[np.bool_]:
    """Whether each event is in this window of any dose."""
    keys, points = doses.person * 100_000 + doses.day, person * 100_000 + day
    return np.asarray(np.searchsorted(keys, points - first_day, "right") > np.searchsorted(keys, points - last_day))


def with_effect(effect: Effect, doses: Records, people: People) -> Records:
    """The doses that have this effect."""
    keep = np.ones(len(doses.day), dtype=bool)
    if effect.dose:
        keep &= doses.number == effect.dose
    if effect.sex:
        keep &= people.female[doses.person] == (effect.sex == "female")
    if effect.ages:
        age = (doses.day - people.born[doses.person]) // _YEAR
        keep &= (age >= effect.ages[0]) & (age <= effect.ages[1])
    return doses.where(keep)


def draw_events(
    people: People, doses: dict[str, Records], scenario: Scenario, rng: np.random.Generator
) -> Iterator[tuple[dict[str, Any], Ints, Ints]]:
    """Draw each outcome's events: its parameters, and their people and days."""
    era = ERAS[scenario.era]
    days = np.arange(era.first_day, era.last_day + 1)
    years, everyone = (days - era.middle) / _YEAR, np.arange(len(people.born))
    decades, frailty = people.decades(era.middle), people.illnesses.sum(axis=0) - 0.45
    for outcome in scenario.outcomes.iter_rows(named=True):
        wave = outcome["season"] * np.cos(2 * np.pi * (days - outcome["season_peak"]) / _YEAR)
        if scenario.era == "covid" and scenario.has("drift"):
            wave += _LOCKDOWN_LOG_RR * np.exp(-(((days - _LOCKDOWN_DAY) / _LOCKDOWN_DAYS) ** 2) / 2)
        daily = outcome["rate"] / 1e4 / _YEAR * np.exp((outcome["age"] / 10 + outcome["drift"]) * years + wave)
        cumulative, weights = (
            np.append(0, np.cumsum(daily)),
            np.exp(outcome["age"] * decades + outcome["frailty"] * frailty),
        )
        person, day = _poisson_process(everyone, people.first, people.last, weights, cumulative, era, rng)
        changes = [effect for effect in scenario.effects if effect.outcome == outcome["outcome"]]
        if scenario.has("healthy_vaccinee"):
            changes += [Effect(name, "", _POSTPONED_RR, -_POSTPONED_DAYS, -1) for name in era.vaccines]
        for effect in changes:
            given, rr = with_effect(effect, doses[effect.vaccine], people), effect.rr
            first_day, last_day = effect.first_day, effect.last_day
            if rr < 1:
                keep = ~within(person, day, given, first_day, last_day) | (rng.random(len(day)) < rr)
                person, day = person[keep], day[keep]
                continue
            who, first, last = given.windows(first_day, last_day, people)
            extra = _poisson_process(who, first, last, weights[who] * (rr - 1), cumulative, era, rng)
            person, day = np.append(person, extra[0]), np.append(day, extra[1])
        yield outcome, person, day
