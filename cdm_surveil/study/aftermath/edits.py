"""An analysis's data as a review would have them: false events gone, and the others on the day of their onset."""

from dataclasses import replace

import polars as pl

from ...designs.shared.data import Data
from ...frames import CohortFrames
from .recount import EVENT


def _edited_cohort(cohort: CohortFrames, data: Data, number: int, changes: pl.DataFrame) -> CohortFrames:
    outcome = data.protocol.outcomes[number]
    records = cohort.outcome_records
    blocked = pl.col("day") + outcome.clean_days if outcome.occurrence == "episodes" else pl.lit(data.cutoffs[-1])
    moved = cohort.entries.select("person_id", "entry_day").join(changes.drop_nulls("onset"), on="person_id")
    moved = moved.with_columns(is_event=1, outcome=number, day="onset").with_columns(blocked_to=blocked)
    kept = records.join(changes.with_columns(outcome=pl.lit(number, pl.Int64)), on=[*EVENT, "outcome"], how="anti")
    return replace(cohort, outcome_records=pl.concat([kept, moved.select(records.columns).cast(records.schema)]))


def _with_repeats_dropped(data: Data, number: int, changes: pl.DataFrame) -> pl.DataFrame:
    """The changes, with no onset for an event that one of them has put in the clean days of another."""
    events = data.cases.events.filter(outcome=number).join(changes.with_columns(changed=True), on=EVENT, how="left")
    onset = pl.when("changed").then("onset").otherwise("day")
    changed = pl.col("onset") != pl.col("day")
    events = events.with_columns(onset=onset).drop_nulls("onset").sort("person_id", "onset")
    close = pl.col("onset").diff() <= data.protocol.outcomes[number].clean_days
    repeats = events.filter((close & (changed | changed.shift())).over("person_id")).select(EVENT)
    return pl.concat([changes.join(repeats, on=EVENT, how="anti"), repeats], how="diagonal")


def edited(data: Data, number: int, changes: pl.DataFrame) -> Data:
    """The data with each of these events on its `onset` day. One with none, or none in eligible time, is gone."""
    events = data.cases.events
    own = pl.col("outcome") == number
    changes = _with_repeats_dropped(data, number, changes)
    moved = changes.select("person_id", outcome=number, day="onset").cast(events.schema)
    eligible = moved.join(data.cases.periods, on="person_id").filter(pl.col("day").is_between("first_day", "last_day"))
    kept = events.filter(own).join(changes, on=EVENT, how="anti")
    events = pl.concat([events.filter(~own), kept, eligible.select(events.columns)]).unique().sort(pl.all())
    cohort = data.cohort and _edited_cohort(data.cohort, data, number, changes)
    return replace(data, cases=replace(data.cases, events=events), cohort=cohort)
