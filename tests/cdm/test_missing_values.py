"""Values that are missing, as each engine and each exporting tool writes them."""

import math
from datetime import date

import polars as pl
import pytest
from pytest import approx

from cdm_surveil import InputError
from cdm_surveil.cdm.connect import Source
from cdm_surveil.cdm.templates import open_cdm
from cdm_surveil.protocol.periods import day_number
from tests.support.cdm import Person, counts, study, tables

WORDS = [None, "", " ", "NA", "n/a", "#N/A", "<NA>", "NaN", "nan", "NaT", "None", "NULL", " null ", "\\N", "."]
INFINITIES = ["inf", "-Inf", "Infinity", "-infinity"]
FLOATS = [None, math.nan, math.inf, -math.inf]
NUMBERS = ["person_id", "year_of_birth", "days_supply", "value_as_number"]
LARGEST = 2**31 - 1


def table_of(columns, values):
    rows = pl.DataFrame(dict.fromkeys(columns, values))
    return {"records": rows.with_columns(row_id=pl.int_range(len(values)))}


def read(db, column, kind=pl.Int64):
    with open_cdm(Source(**db)) as (database, templates):
        rows = templates.tables.table("records", f"row_id {column}")
        schema = dict.fromkeys(column.split(), kind)
        return database.frame(f"SELECT {', '.join(schema)} FROM {rows} r ORDER BY row_id", schema).rows()


@pytest.mark.parametrize(("missing", "present"), [(WORDS + INFINITIES, " 30.0"), (FLOATS, 30.0)], ids=["text", "float"])
def test_a_missing_number(missing, present, load):
    found = read(load(table_of(NUMBERS, [*missing, present])), " ".join(NUMBERS))
    assert found == [(None,) * 4] * len(missing) + [(30,) * 4]


@pytest.mark.parametrize("kind", ["numeric", "real"])
@pytest.mark.parametrize("engine", ["postgresql", "postgresql --copy"])
def test_in_the_other_types_of_postgresql(engine, kind, load_into, sql):
    db = load_into(engine, table_of(NUMBERS, [None, math.nan, 30.0]))
    sql(f"ALTER TABLE {db['cdm_schema']}.records " + ", ".join(f"ALTER {name} TYPE {kind}" for name in NUMBERS))
    assert read(db, " ".join(NUMBERS)) == [(None,) * 4, (None,) * 4, (30,) * 4]


def test_a_missing_date_and_an_open_end(load):
    missing = [*WORDS, "0000-00-00", "0000-00-00 00:00:00"]
    db = load(table_of(["death_date", "cohort_end_date"], [*missing, *INFINITIES, "1970-01-31"]))
    open_ends = [(None, day_number(date.max)), (None, day_number(date.min))] * 2
    assert read(db, "death_date cohort_end_date") == [(None, None)] * len(missing) + open_ends + [(30, 30)]


def test_an_event_on_an_infinite_date_has_no_date(load_into, sql):
    db = load_into("postgresql", table_of(["death_date"], ["infinity", "-infinity", "1970-01-31"]))
    sql(f"ALTER TABLE {db['cdm_schema']}.records ALTER death_date TYPE date USING CAST(death_date AS date)")
    assert read(db, "death_date") == [(None,), (None,), (30,)]


def test_a_missing_reason_does_not_retire_a_concept(load):
    found = read(load(table_of(["invalid_reason"], [*WORDS, "D"])), "invalid_reason", pl.String)
    assert found == [(None,)] * len(WORDS) + [("D",)]


@pytest.mark.parametrize("stored", [float, str])
def test_a_supply_is_rounded_and_may_be_of_any_size(stored, load):
    supplies = {0.5: 1, 2.5: 3, 29.4: 29, 29.9: 30, -30.0: -30, 1e30: LARGEST, -1e30: -LARGEST}
    db = load(table_of(["days_supply"], list(map(stored, supplies))))
    assert read(db, "days_supply") == [(days,) for days in supplies.values()]


@pytest.mark.parametrize("column", [*NUMBERS, "death_date"])
def test_other_text_is_still_refused(column, load):
    with pytest.raises(InputError, match=f"records.{column}"):
        read(load(table_of([column], ["NA", "NAME"])), column)


def test_a_harm_is_counted_among_missing_values(load):
    """A death with no date ends nobody's time, and a dose with no supply is treatment for its own day."""
    frames = tables([Person([20], [20], died=0), Person([20], [25], died=0), Person([20], [26], died=0)])
    frames["death"] = frames["death"].with_columns(death_date=pl.Series(["NaT", "-infinity", "0000-00-00"]))
    frames["drug_exposure"] = frames["drug_exposure"].with_columns(
        drug_exposure_end_date=pl.Series(["NaN", "NULL", "\\N"]), days_supply=pl.Series([math.nan, 5.5, math.inf])
    )
    protocol = study({"design": "sccs", "risk": [0, "end"]})
    assert counts(protocol, load(frames)) == [approx((2, 0.01 + 0.06 + 0.01))]


def test_text_files(tmp_path):
    table_of(NUMBERS, [*WORDS, *INFINITIES, "30"])["records"].write_csv(tmp_path / "records.csv")
    assert read({"db": tmp_path}, " ".join(NUMBERS)) == [(None,) * 4] * len(WORDS + INFINITIES) + [(30,) * 4]
