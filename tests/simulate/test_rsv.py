"""The era `rsv`, read back from its tables."""

from datetime import date

import polars as pl
import pytest
from pytest import approx

from cdm_surveil import load_protocol
from cdm_surveil.simulate import Effect, Scenario
from cdm_surveil.simulate.records import chunk, shared_tables

RSV_CODES = load_protocol("rsv-gbs").exposures[0].codes["CVX"]
FLU_CONCEPTS = load_protocol("flu").exposures[2].concepts


def tables_of(scenario):
    return chunk(scenario, 0) | shared_tables(scenario)


def doses_of(tables, which):
    coded = tables["drug_exposure"].join(tables["concept"], left_on="drug_source_concept_id", right_on="concept_id")
    return coded.filter(which, vocabulary_id="CVX").select("person_id", day="drug_exposure_start_date")


def rsv_doses(tables):
    return doses_of(tables, pl.col("concept_code").is_in(RSV_CODES))


@pytest.fixture(scope="module")
def tables():
    return tables_of(Scenario(10_000, era="rsv"))


def test_older_adults_get_one_rsv_dose_often_beside_an_influenza_dose(tables):
    rsv = rsv_doses(tables).join(tables["person"], on="person_id")
    assert len(rsv) > 3_000 and rsv["person_id"].is_unique().all() and rsv["day"].min() >= date(2023, 8, 1)
    assert (rsv["day"].dt.year() - rsv["year_of_birth"]).min() >= 60
    flu = doses_of(tables, pl.col("drug_concept_id").is_in(FLU_CONCEPTS))
    assert set(flu["day"].dt.year()) == set(range(2020, 2026))
    apart = (pl.col("day") - pl.col("day_right")).dt.total_days().abs().min()
    nearest = rsv.join(flu, on="person_id", how="left").group_by("person_id").agg(apart)["day"].fill_null(9999)
    assert 0.2 < (nearest == 0).mean() < 0.35 and 0.5 < (nearest <= 42).mean() < 0.8
    assert tables["simulation_effects"].rows() == [("rsv", "gbs", 3, 1, 42)]


def test_an_rsv_vaccine_takes_no_standard_id(tables):
    ids = tables["concept"].filter(pl.col("concept_code").is_in(RSV_CODES))["concept_id"]
    assert len(ids) == len(RSV_CODES) and ids.min() > 2_000_000_000


def test_each_stratum_is_sometimes_unknown_and_states_differ(tables):
    people = tables["person"].join(tables["location"], on="location_id", how="left")
    for unknown in (
        pl.col("race_concept_id") == 0,
        pl.col("ethnicity_concept_id") == 0,
        pl.col("care_site_id").is_null(),
        pl.col("location_id").is_null(),
        pl.col("location_id").is_not_null() & pl.col("state").is_null(),
    ):
        assert 0.01 < people.select(unknown.mean()).item() < 0.2
    assert set(people["care_site_id"].drop_nulls()) == set(tables["care_site"]["care_site_id"])
    vaccinated = pl.col("person_id").is_in(rsv_doses(tables)["person_id"].implode())
    uptake = people.group_by("state").agg(uptake=vaccinated.mean())["uptake"]
    assert len(uptake) == 5 and uptake.max() - uptake.min() > 0.1


@pytest.mark.slow
@pytest.mark.parametrize(("vaccine", "codes"), [("rsv", RSV_CODES), ("abrysvo", ["305"]), ("flu", ["135", "150"])])
def test_a_planted_effect_has_its_rate_ratio(vaccine, codes):
    tables = tables_of(Scenario(60_000, era="rsv", without=("all",), effects=(Effect(vaccine, "gbs", 20, 1, 42),)))
    gbs = tables["concept"].filter(pl.col("concept_name").str.starts_with("Guillain"))["concept_id"]
    events = tables["condition_occurrence"].filter(pl.col("condition_concept_id").is_in(gbs.implode()))
    doses = doses_of(tables, pl.col("concept_code").is_in(codes)).join(tables["observation_period"], on="person_id")
    days = (doses["observation_period_end_date"] - doses["day"]).dt.total_days().clip(0, 42).sum()
    after = (pl.col("condition_start_date") - pl.col("day")).dt.total_days()
    observed = len(events.join(doses, on="person_id").filter(after.is_between(1, 42)))
    expected = 20 * days * tables["simulation_outcomes"].filter(outcome="gbs")["rate"].item() / 1e4 / 365.25
    assert observed == approx(expected, abs=4 * expected**0.5)


def test_untidy_records_and_a_snapshot_keep_the_same_doses(tables):
    day = date(2024, 1, 31)
    untidy = rsv_doses(tables_of(Scenario(10_000, era="rsv", untidy=0.2, snapshot=day)))
    true = rsv_doses(tables).filter(pl.col("day") <= day)
    assert len(untidy) > len(true)
    assert set(untidy.group_by("person_id").min().rows()) == set(true.rows())
