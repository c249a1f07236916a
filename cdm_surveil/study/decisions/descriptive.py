"""The tables that describe an analysis's data, from what its design found."""

import polars as pl

from ...designs.shared.data import Data
from ...designs.shared.findings import Findings
from ...designs.shared.timing import events_by_day
from ...protocol.variants import Variant
from ...results import records
from ...results.schema import Frames, to_frame

_YEAR = 365.25


def describe(findings: Findings, data: Data, database_id: str, variant: Variant) -> Frames:
    """The backgrounds of a historical comparator, or the arms of a cohort study."""
    keys = database_id, data.protocol.exposures[data.exposure].id, variant.id
    ids = [outcome.id for outcome in data.protocol.all_outcomes]
    rates = (
        records.BackgroundRate(
            *keys, ids[outcome], sex.name.lower(), age, days / _YEAR, events, 1e5 * _YEAR * events / days
        )
        for outcome, (sex, age), days, events in findings.backgrounds
        if ids[outcome] in variant.outcomes
    )
    survival = (
        records.SurvivalPoint(*keys, ids[p.outcome], p.arm.name.lower(), p.day, p.events, p.risk, p.low, p.high)
        for p in findings.survival
        if ids[p.outcome] in variant.outcomes
    )
    arms = (records.CohortSize(*keys, arm.name.lower(), entered, compared) for arm, entered, compared in findings.arms)
    return {
        "background_rates": to_frame(records.BackgroundRate, rates),
        "cohort_sizes": to_frame(records.CohortSize, arms),
        "survival": to_frame(records.SurvivalPoint, survival),
        "balance": to_frame(records.Balance, (records.Balance(*keys + row) for row in findings.balance)),
        "overlap": to_frame(records.Overlap, (records.Overlap(*keys, *row) for row in findings.overlap)),
    }


def timing(data: Data, database_id: str) -> pl.DataFrame:
    """The events of the outcomes of interest by time since a dose of this exposure."""
    protocol = data.protocol
    keys = database_id, protocol.exposures[data.exposure].id
    rows = (
        records.EventsByDay(*keys, protocol.outcomes[outcome].id, first, last, events)
        for outcome, first, last, events in events_by_day(data)
    )
    return to_frame(records.EventsByDay, rows)
