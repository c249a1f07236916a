"""ATLAS definitions give exactly the entries that Java Circe gives."""

import gzip
import json
from collections import defaultdict
from datetime import date

import polars as pl
import pytest

from cdm_surveil import cohort_entries
from cdm_surveil.cdm.connect import Source
from cdm_surveil.cdm.templates import open_cdm
from cdm_surveil.cohorts.atlas import from_atlas
from tests.support.atlas import saved

pytestmark = pytest.mark.filterwarnings("ignore::cdm_surveil.InputWarning")
_PARTS = 4


@pytest.fixture(scope="module")
def cases(reference):
    with gzip.open(reference("circe/definitions.jsonl.gz"), "rt", encoding="utf-8") as file:
        return [json.loads(line) for line in file]


@pytest.fixture(scope="module")
def frames(reference):
    """Its times of day are all empty."""
    paths = reference("circe/cdm").glob("*.parquet")
    return {path.stem: pl.read_parquet(path).drop(pl.col("^.*_datetime$")) for path in paths}


def wanted(case):
    return sorted(
        (person, date.fromisoformat(start), date.fromisoformat(end)) for person, start, end in case["entries"]
    )


def differing(cases, db):
    """The names of the cases that get other entries. One connection serves them all."""
    source, schema = Source(**db), {"part": pl.Int64, "person": pl.Int64, "first": pl.Int32, "last": pl.Int32}
    options = {"table": None, "clean_days": 0, "with_entries": True, "with_counts": False}
    with open_cdm(source) as (database, templates):

        def entries(case):
            sql = templates.render("cohort_entries.sql", definition=from_atlas(case["definition"], ""), **options)
            return sorted(database.frame(sql, schema).drop("part").cast({"first": pl.Date, "last": pl.Date}).rows())

        return [case["name"] for case in cases if entries(case) != wanted(case)]


def spread(cases, size):
    """Half are attributes and half the library's, each taken evenly in order of the definitions' lengths."""
    kinds = defaultdict(list)
    for case in sorted(cases, key=lambda case: len(json.dumps(case["definition"]))):
        kinds[case["name"].split(".")[0]] += [case] * bool(case["entries"])
    return [kind[(len(kind) - 1) * n // (size // 2 - 1)] for kind in kinds.values() for n in range(size // 2)]


@pytest.mark.slow
def test_a_spread_through_the_public_function(cases, reference, tmp_path):
    for case in spread(cases, 12):
        found = cohort_entries(saved(tmp_path, case["definition"]), reference("circe/cdm"))
        assert found.schema == {"person_id": pl.Int64, "start_date": pl.Date, "end_date": pl.Date}
        assert found.rows() == wanted(case), case["name"]


@pytest.mark.long
@pytest.mark.parametrize("part", range(_PARTS))
def test_every_definition_on_duckdb(part, cases, frames, load_into):
    assert len(cases) == 1_449
    assert differing(cases[part::_PARTS], load_into("duckdb", frames)) == []


@pytest.mark.slow
def test_a_spread_on_postgresql_with_select_rights_alone(cases, frames, load_into, as_reader):
    assert differing(spread(cases, 200), as_reader(load_into("postgresql", frames))) == []


@pytest.mark.long
@pytest.mark.spark
def test_a_spread_on_spark(cases, frames, load_into):
    assert differing(spread(cases, 100), load_into("spark", frames)) == []
