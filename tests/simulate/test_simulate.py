from datetime import date, timedelta

import duckdb
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from pytest import approx

from cdm_surveil import InputError, load_protocol, run_study
from cdm_surveil.simulate import Effect, Scenario, simulate
from cdm_surveil.simulate.records import chunk
from tests.support.cdm import DOMAINS


def test_what_a_default_database_holds(simulated_frames):
    frames = simulated_frames
    clinical = [frames[table]["person_id"] for table in ("visit_occurrence", *(t for t, _ in DOMAINS.values()))]
    rows = pl.concat(clinical).value_counts()
    assert len(rows) == 100_000 and rows["count"].min() >= 20
    first, last = (frames["observation_period"][f"observation_period_{end}_date"] for end in ("start", "end"))
    assert 0.1 < (first > first.min()).mean() < 0.3 and 0.1 < (last < last.max()).mean() < 0.4 and len(frames["death"])
    for name, exposure in (("h1n1", 0), ("flu", 2), ("zoster", 0), ("hpv", 0)):
        protocol = load_protocol(name)
        concepts = frames["concept_ancestor"].filter(
            pl.col("ancestor_concept_id").is_in(protocol.exposures[exposure].concepts)
        )
        doses = frames["drug_exposure"].join(concepts, left_on="drug_concept_id", right_on="descendant_concept_id")
        enrolled = ((first <= protocol.period.start) & (last >= protocol.period.start)).sum()
        assert doses["person_id"].n_unique() / enrolled == approx(0.3, abs=0.04), name
        # A second dose comes up to 180 days after the first, which may be past the season's end.
        latest = protocol.period.end + timedelta(180 * (name in ("zoster", "hpv")))
        assert doses["drug_exposure_start_date"].is_between(protocol.period.start, latest).all()
    log_rates = np.log(frames["simulation_outcomes"]["rate"].to_numpy()[2:])
    assert (log_rates.mean(), log_rates.std()) == approx((np.log(10), 1.4), abs=3 * 1.4 / 93**0.5)
    assert frames["simulation_effects"].rows() == [("h1n1", "myocarditis", 3, 1, 28), ("zoster", "gbs", 3, 1, 42)]


def test_a_seed_fixes_the_data_and_a_snapshot_only_hides_some():
    whole, again, other = (chunk(Scenario(5_000, seed), 0)["condition_occurrence"] for seed in (1, 1, 2))
    assert whole.equals(again) and not whole.equals(other)
    early, late = (
        chunk(Scenario(5_000, snapshot=day, delay_days=90), 0) for day in (date(2012, 1, 1), date(2013, 1, 1))
    )
    sets = [set(frame[:, 1:4].rows()) for frame in (early["condition_occurrence"], late["condition_occurrence"], whole)]
    assert sets[0] < sets[1] < sets[2] and any(day < date(2012, 1, 1) for *_, day in sets[1] - sets[0])
    assert early["observation_period"]["observation_period_end_date"].max() == date(2012, 1, 1)


@pytest.mark.slow
def test_the_three_targets_hold_the_same_data_and_none_is_overwritten_unasked(postgres, tmp_path):
    targets = [(tmp_path / "a.duckdb", None), (tmp_path / "folder", None), (postgres, 'Sim "1" %s')]
    found = []
    for out, schema in targets:
        simulate(Scenario(10), out, cdm_schema=schema)
        with pytest.raises(InputError, match="--overwrite"):
            simulate(Scenario(5_000), out, cdm_schema=schema)
        simulate(Scenario(5_000), out, cdm_schema=schema, overwrite=True)
        found.append(run_study("zoster-gbs", out, cdm_schema=schema)["attrition"])
    assert_frame_equal(found[0], found[1])
    assert_frame_equal(found[0], found[2])
    with duckdb.connect(tmp_path / "a.duckdb") as connection:
        assert connection.sql("SELECT COUNT(*) FROM person").fetchone() == (5_000,)


@pytest.mark.parametrize(
    "wrong", [{"persons": 0}, {"without": ("ages",)}, {"effects": (Effect("h1n1", "1", 2),)}, {"delay_days": 5}]
)
def test_a_wrong_scenario_is_refused(wrong):
    with pytest.raises(InputError, match="Cannot simulate"):
        Scenario(**{"persons": 10} | wrong)
