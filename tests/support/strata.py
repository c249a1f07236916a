"""People with the traits that `strata` can name, and their tables."""

from dataclasses import dataclass

import polars as pl

from .cdm import START, Person, tables

# In place of a state: a `location_id` that is in no row of the location table.
DANGLING = "dangling"


@dataclass
class Resident(Person):
    """`state` is as the location table spells it. With None, the person has no location."""

    race: int | None = None
    ethnicity: int | None = None
    care_site: int | None = None
    state: str | None = None


def tables_with_traits(people, start=START):
    """Each person has a location of their own, as most databases give them."""
    frames = tables(people, start)
    traits = {
        "race_concept_id": [person.race for person in people],
        "ethnicity_concept_id": [person.ethnicity for person in people],
        "care_site_id": [person.care_site for person in people],
        "location_id": [None if person.state is None else number for number, person in enumerate(people, 1)],
    }
    located = [(n, person.state) for n, person in enumerate(people, 1) if person.state not in (None, DANGLING)]
    return frames | {
        "person": frames["person"].hstack(pl.DataFrame(traits, dict.fromkeys(traits, pl.Int64))),
        "location": pl.DataFrame(located, {"location_id": pl.Int64, "state": pl.String}, orient="row"),
    }
