"""The faults of real records, added to a simulated database. The true doses and events stay the same."""

from datetime import timedelta

import numpy as np
import polars as pl

from ..protocol.periods import from_day_number
from .covid import CELECOXIB, SUPPLY_DAYS

KILOGRAM, POUND = 9529, 8739
_POUNDS_A_KILOGRAM = 2.2046
_PREGNANCY = timedelta(274)
_LATEST_REPEAT = 10
_LARGEST_INTEGER = 2**31 - 1
_START, _END = pl.col("drug_exposure_start_date"), pl.col("drug_exposure_end_date")


def _with_newborns(tables: dict[str, pl.DataFrame], share: float, rng: np.random.Generator) -> dict[str, pl.DataFrame]:
    """Some who join late and take no drug are born on that day, and observed from nine months before."""
    periods = tables["observation_period"]
    start = pl.col("observation_period_start_date")
    newborn = (
        pl.lit(pl.Series(rng.random(len(periods)) < share))
        & (start - _PREGNANCY > start.min())
        & ~pl.col("person_id").is_in(tables["drug_exposure"]["person_id"].implode())
    )
    births = periods.filter(newborn).select(
        "person_id",
        year_of_birth=start.dt.year(),
        month_of_birth=start.dt.month().cast(pl.Int32),
        day_of_birth=start.dt.day().cast(pl.Int32),
    )
    return {
        "person": tables["person"].update(births, on="person_id"),
        "observation_period": periods.with_columns(pl.when(newborn).then(start - _PREGNANCY).otherwise(start)),
    }


def _later(records: pl.DataFrame, last_day: int, rng: np.random.Generator) -> pl.DataFrame:
    """Copies of these drug records, some days later."""
    day = _START + pl.duration(days=pl.lit(pl.Series(rng.integers(1, _LATEST_REPEAT + 1, len(records)))))
    return records.with_columns(day, day.alias("drug_exposure_end_date")).filter(from_day_number(last_day) >= _START)


def _with_faulty_lengths(drugs: pl.DataFrame, share: float, rng: np.random.Generator) -> pl.DataFrame:
    """A dispensing's end date lies before its start or copies it; or its supply is absurd. One of the two is right."""
    dispensed = pl.col("drug_concept_id") == CELECOXIB
    faults = np.where(rng.random(len(drugs)) < share, rng.integers(1, 4, len(drugs)), 0)
    fault = pl.when(dispensed).then(pl.Series(faults))
    end = pl.when(fault == 1).then(_START - timedelta(1)).when(fault == 2).then(_START).otherwise(_END)
    supply = pl.when(fault == 3).then(_LARGEST_INTEGER).when(dispensed).then(SUPPLY_DAYS)
    return drugs.with_columns(drug_exposure_end_date=end, days_supply=supply.cast(pl.Int32))


def _weights(measurements: pl.DataFrame, share: float, rng: np.random.Generator) -> pl.DataFrame:
    """Body weights, some of them in pounds, and some missing as NaN."""
    kilograms = rng.lognormal(np.log(75), 0.2, len(measurements)).round(1)
    in_pounds, missing = rng.random((2, len(measurements))) < share
    values = np.where(missing, np.nan, kilograms * np.where(in_pounds, _POUNDS_A_KILOGRAM, 1))
    units = np.where(in_pounds, POUND, KILOGRAM).astype(np.int32)
    return measurements.with_columns(value_as_number=pl.Series(values), unit_concept_id=pl.Series(units))


def _appended(table: str, rows: pl.DataFrame, more: pl.DataFrame, first_id: int) -> pl.DataFrame:
    """The table with more rows, still in order of person and numbered afresh."""
    both = pl.concat([rows, more], how="diagonal_relaxed").select(rows.columns).cast(rows.schema)
    return both.sort("person_id", maintain_order=True).with_columns(
        (pl.int_range(pl.len()) + first_id).alias(f"{table}_id")
    )


def untidied(
    tables: dict[str, pl.DataFrame],
    share: float,
    repeat_concepts: dict[int, int],
    first_id: int,
    last_day: int,
    rng: np.random.Generator,
) -> dict[str, pl.DataFrame]:
    """One chunk's tables, with each fault in this `share` of the records that can have it.

    A vaccination is recorded again under its concept in `repeat_concepts`, as a drug or as a procedure. Records are
    numbered from `first_id`.
    """

    def chosen(records: pl.DataFrame) -> pl.DataFrame:
        return records.filter(pl.Series(rng.random(len(records)) < share))

    drugs = _with_faulty_lengths(tables["drug_exposure"], share, rng)
    concept = pl.col("drug_concept_id")
    repeats = _later(chosen(drugs.filter(concept.is_in(list(repeat_concepts)))), last_day, rng)
    repeats = repeats.with_columns(concept.replace(repeat_concepts))
    as_drug = pl.Series(rng.random(len(repeats)) < 0.5)
    procedures = repeats.filter(~as_drug).select(
        "person_id",
        procedure_concept_id=concept,
        procedure_date=_START,
        procedure_type_concept_id="drug_type_concept_id",
    )
    reversals = _later(chosen(drugs.filter(concept == CELECOXIB)), last_day, rng).with_columns(days_supply=-SUPPLY_DAYS)
    added = pl.concat([repeats.filter(as_drug), reversals], how="vertical_relaxed")
    return {
        **tables,
        **_with_newborns(tables, share, rng),
        "drug_exposure": _appended("drug_exposure", drugs, added, first_id),
        "procedure_occurrence": _appended("procedure_occurrence", tables["procedure_occurrence"], procedures, first_id),
        "measurement": _weights(tables["measurement"], share, rng),
    }
