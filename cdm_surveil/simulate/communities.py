"""Who simulated people are and where they live: race, ethnicity, state and care site, each sometimes unknown."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from .population import Floats, Ints, People

# Each concept's name and its share of people. Concept 0 is the CDM's unknown.
RACES = {
    8527: ("White", 0.66),
    8516: ("Black or African American", 0.12),
    8515: ("Asian", 0.1),
    0: ("No matching concept", 0.12),
}
ETHNICITIES = {
    38003564: ("Not Hispanic or Latino", 0.75),
    38003563: ("Hispanic or Latino", 0.15),
    0: ("No matching concept", 0.1),
}
# The locations' states, of which the last is unknown. The figures are made up, and describe no real place.
_STATES = ("CA", "CO", "MN", "WA", None)
_SHARES = np.array([0.42, 0.2, 0.18, 0.15, 0.05])
_CHANCE_OF_ILLNESS = np.array([0.1, 0.12, 0.2, 0.26, 0.15])
_UPTAKE_LOG_ODDS = np.array([0.0, -0.4, 0.5, 0.3, -0.2])
_DAYS_LATE = np.array([0, 7, 21, 28, 14])
_SITES_A_STATE = 2
_NO_CARE_SITE = 0.05
# Of those whose state is unknown, the share with no location at all.
_NO_LOCATION = 0.5


@dataclass(frozen=True)
class Communities:
    """An entry for each person. `state` is a place in `_STATES`, and an id of 0 is none."""

    race: Ints
    ethnicity: Ints
    state: Ints
    location_id: Ints
    care_site_id: Ints

    @property
    def uptake_log_odds(self) -> Floats:
        """What the person's state adds to the log odds of vaccination."""
        return _UPTAKE_LOG_ODDS[self.state]

    @property
    def days_late(self) -> Ints:
        """How much later than the first the person's state starts a campaign."""
        return _DAYS_LATE[self.state]

    def person_columns(self) -> dict[str, pl.Series]:
        return {
            "race_concept_id": pl.Series(self.race, dtype=pl.Int32),
            "ethnicity_concept_id": pl.Series(self.ethnicity, dtype=pl.Int32),
            "location_id": pl.Series(self.location_id).replace(0, None),
            "care_site_id": pl.Series(self.care_site_id).replace(0, None),
        }


def _draw_concepts(shares: dict[int, tuple[str, float]], count: int, rng: np.random.Generator) -> Ints:
    return rng.choice(list(shares), count, p=[share for _, share in shares.values()])


def draw_communities(count: int, rng: np.random.Generator) -> Communities:
    state = rng.choice(len(_STATES), count, p=_SHARES)
    unlocated = (state == _STATES.index(None)) & (rng.random(count) < _NO_LOCATION)
    site = state * _SITES_A_STATE + rng.integers(0, _SITES_A_STATE, count)
    return Communities(
        race=_draw_concepts(RACES, count, rng),
        ethnicity=_draw_concepts(ETHNICITIES, count, rng),
        state=state,
        location_id=np.where(unlocated, 0, state + 1),
        care_site_id=np.where(rng.random(count) < _NO_CARE_SITE, 0, site + 1),
    )


def with_local_illnesses(people: People, communities: Communities, rng: np.random.Generator) -> People:
    """The same people, as ill as their states make them. Through frailty, state then confounds an analysis."""
    return replace(people, illnesses=rng.random(people.illnesses.shape) < _CHANCE_OF_ILLNESS[communities.state])


def community_tables() -> dict[str, pl.DataFrame]:
    """The tables `location` and `care_site`."""
    sites = np.arange(len(_STATES) * _SITES_A_STATE)
    return {
        "location": pl.DataFrame({"location_id": np.arange(len(_STATES)) + 1, "state": _STATES}),
        "care_site": pl.DataFrame(
            {
                "care_site_id": sites + 1,
                "care_site_name": [f"Simulated site {site + 1}" for site in sites],
                "location_id": sites // _SITES_A_STATE + 1,
            }
        ),
    }
