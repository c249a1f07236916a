"""What a chart reviewer needs to know of each of an outcome's records. These rows are about people."""

from typing import NamedTuple

import polars as pl

from .engines.base import Database
from .queries import Queries
from .templates import Templates
from .vocabulary import concept_names

# Most acute first. A cut-down vocabulary often lacks these.
_VISITS = {262: "Emergency room and inpatient", 9201: "Inpatient", 9203: "Emergency room", 9202: "Outpatient"}


class CaseDetails(NamedTuple):
    """An outcome's records, and whether the database has any death at all.

    The `rows` have each `person_id` and `day`, with `concept_id` and `concept_name`, `visit` and `visit_id`, the day on
    which the person `died`, and the day that they are `observed_to`.
    """

    rows: pl.DataFrame
    has_deaths: bool


def read_details(database: Database, templates: Templates, queries: Queries, outcome: int) -> CaseDetails:
    """Of several concepts on a day it has the lowest id, and of several visits the most acute."""
    schema = dict.fromkeys(("part", "person_id", "day", "item", "visit_id"), pl.Int64)
    rows, keys = database.frame(queries.case_details(outcome), schema), ["person_id", "day"]
    concepts, visits, deaths, periods, all_deaths = (rows.filter(part=part) for part in range(5))
    names = concept_names(database, templates, {*concepts["item"].drop_nulls(), *visits["item"].drop_nulls()})
    item = pl.col("item")
    acuteness = item.replace_strict({kind: rank for rank, kind in enumerate(_VISITS)}, default=len(_VISITS))
    parts = (
        concepts.sort("item").select(
            *keys, concept_id=item, concept_name=item.replace_strict(names, default=None, return_dtype=pl.String)
        ),
        visits.sort(acuteness, "item", "visit_id").select(
            *keys, "visit_id", visit=item.replace_strict(names | _VISITS, default=item.cast(pl.String))
        ),
        deaths.select(*keys, died=item),
        periods.select(*keys, observed_to=item),
    )
    details = rows.select(keys).drop_nulls().unique()
    for part in parts:
        details = details.join(part.unique(keys, keep="first"), on=keys, how="left")
    return CaseDetails(details, has_deaths=bool(all_deaths["item"].sum()))
