"""The doses of the era `rsv`: influenza vaccine each autumn, and from 2023 one dose of RSV vaccine, often with it."""

from datetime import date

import numpy as np
from scipy.special import expit

from ..protocol.periods import day_number, from_day_number
from .communities import Communities
from .population import Floats, Ints, People, Records
from .scenario import ERAS, RSV_BRANDS

# The RSV vaccines are known here by their CVX codes alone, so their ids are in the range that OMOP leaves to a site.
_ANY_VACCINE = 2_100_000_314
_ANY_PRODUCT = 2_100_000_304
_HIGH_DOSE_FLU = 40213141
_QUADRIVALENT_FLU = 40213146
# Each vaccine's CVX code and name. Those of RSV are from the Vaccine Ontology (CC BY 4.0).
CVX = {
    RSV_BRANDS["arexvy"]: ("303", "RSV prefusion F, adjuvanted (Arexvy)"),
    RSV_BRANDS["abrysvo"]: ("305", "RSV prefusion F, bivalent (Abrysvo)"),
    _ANY_VACCINE: ("314", "RSV vaccine, unspecified"),
    _ANY_PRODUCT: ("304", "RSV, unspecified (vaccine or antibody)"),
    _HIGH_DOSE_FLU: ("135", "Influenza vaccine, high dose"),
    _QUADRIVALENT_FLU: ("150", "Influenza vaccine, quadrivalent, preservative free"),
}
_RSV_SHARES = {RSV_BRANDS["arexvy"]: 0.65, RSV_BRANDS["abrysvo"]: 0.32, _ANY_VACCINE: 0.02, _ANY_PRODUCT: 0.01}
_FIRST_RSV_SEASON = 2023
_YOUNGEST_FOR_RSV = 60
_YOUNGEST_FOR_HIGH_DOSE = 65
# Of RSV doses in a season with an influenza dose: the shares on its day, and within `_NEAR_DAYS` either side of it.
_SAME_DAY = 0.35
_NEAR = 0.3
_NEAR_DAYS = 28


def _season_days(start: int, mean: float, communities: Communities, rng: np.random.Generator) -> Ints:
    """For each person, a day that is on average `mean` days into their state's campaign."""
    days = rng.gamma(3, mean / 3, len(communities.state)).astype(np.int64)
    # No dose falls in the next season.
    return np.asarray(start + np.minimum(days + communities.days_late, 300))


def _beside(flu_day: Ints, own_day: Ints, rng: np.random.Generator) -> Ints:
    """The day of an RSV dose: that of the influenza dose, one near it, or else its own."""
    count = len(flu_day)
    near = flu_day + rng.choice([-1, 1], count) * rng.integers(1, _NEAR_DAYS + 1, count)
    draw = rng.random(count)
    return np.asarray(np.select([draw < _SAME_DAY, draw < _SAME_DAY + _NEAR], [flu_day, near], own_day))


def _age(people: People, day: int) -> Floats:
    return 45 + 10 * people.decades(day)


def _records(seasons: list[tuple[Ints, Ints, Ints]], people: People) -> Records:
    person, day, concept = (np.concatenate(column) for column in zip(*seasons, strict=True))
    return Records.of(person, day, concept, people)


def draw_rsv_doses(people: People, communities: Communities, rng: np.random.Generator) -> dict[str, Records]:
    """The older and frailer take both vaccines more, and those who take influenza vaccine take RSV vaccine more."""
    era = ERAS["rsv"]
    count = len(people.born)
    willing = 0.3 * (people.decades(era.middle) - 3) + 0.4 * people.illnesses.sum(axis=0) + communities.uptake_log_odds
    flu = []
    rsv = []
    had_rsv = np.zeros(count, dtype=bool)
    for year in range(from_day_number(era.first_day).year, from_day_number(era.last_day).year + 1):
        start = day_number(date(year, 8, 1))
        takes_flu = rng.random(count) < expit(0.3 + willing)
        flu_day = _season_days(start + _NEAR_DAYS, 45, communities, rng)
        product = np.where(_age(people, start) >= _YOUNGEST_FOR_HIGH_DOSE, _HIGH_DOSE_FLU, _QUADRIVALENT_FLU)
        flu.append((np.flatnonzero(takes_flu), flu_day[takes_flu], product[takes_flu]))
        if year < _FIRST_RSV_SEASON:
            continue
        eligible = ~had_rsv & (_age(people, start) >= _YOUNGEST_FOR_RSV)
        takes_rsv = eligible & (rng.random(count) < expit(-1.5 + willing + 1.2 * takes_flu))
        had_rsv |= takes_rsv
        own_day = _season_days(start, 100, communities, rng)
        day = np.where(takes_flu, _beside(flu_day, own_day, rng), own_day)
        brand = rng.choice(list(_RSV_SHARES), count, p=list(_RSV_SHARES.values()))
        rsv.append((np.flatnonzero(takes_rsv), day[takes_rsv], brand[takes_rsv]))
    vaccine = _records(rsv, people)
    by_brand = {brand: vaccine.where(vaccine.concept == concept) for brand, concept in RSV_BRANDS.items()}
    return {"rsv": vaccine, "flu": _records(flu, people)} | by_brand
