"""What a chart reviewer needs to know of each of an outcome's records. These rows are about people."""

import polars as pl

from .engines.base import Database
from .queries import Queries
from .templates import Templates
from .vocabulary import concept_names

# Most acute first. A cut-down vocabulary often lacks these.
_VISITS = {262: "Emergency room and inpatient", 9201: "Inpatient", 9203: "Emergency room", 9202: "Outpatient"}


def read_details(database: Database, templates: Templates, queries: Queries, outcome: int) -> pl.DataFrame:
    """A row for each `person_id` and `day`: `concept_id` and `concept_name`, `visit` and `visit_id`, and `died`.

    Of several concepts on a day it has the lowest id, and of several visits the most acute.
    """
    schema = dict.fromkeys(("part", "person_id", "day", "item", "visit_id"), pl.Int64)
    rows, keys = database.frame(queries.case_details(outcome), schema), ["person_id", "day"]
    concepts, visits, deaths = (rows.filter(part=part) for part in range(3))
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
    )
    details = rows.select(keys).unique()
    for part in parts:
        details = details.join(part.unique(keys, keep="first"), on=keys, how="left")
    return details
