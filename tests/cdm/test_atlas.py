"""ATLAS definitions build the same cohorts as native ones."""

import re
from datetime import date

import polars as pl
import pytest
import yaml
from polars.testing import assert_frame_equal

from cdm_surveil import run_study
from tests.support.atlas import FLUZONE, saved

ENGINES = ["duckdb", "postgresql"]


def protocol_file(folder, exposures, outcomes, start="2009-09-01", end="2018-12-31"):
    path = folder / "study.yaml"
    study = {"name": "atlas", "period": {"start": start, "end": end}, "looks": {"every": "20 years"}}
    study |= {
        "exposures": exposures,
        "outcomes": outcomes,
        "analyses": [{"id": "s", "design": "sccs", "risk": [1, 90]}],
    }
    path.write_text(yaml.safe_dump(study))
    return path


def assert_pairs_equal(results, column, pairs):
    for one, other in pairs:
        a, b = (
            results.estimates.filter(pl.col(column) == name).select("doses", "observed", "expected")
            for name in (one, other)
        )
        assert a["expected"].sum() > 0
        assert_frame_equal(a, b)


@pytest.mark.parametrize("engine", ["duckdb", pytest.param("spark", marks=[pytest.mark.spark, pytest.mark.long])])
def test_a_definition_equals_the_native_cohort(engine, simulated_frames, load_into, tmp_path):
    saved(tmp_path, FLUZONE)
    exposures = [{"id": "atlas", "atlas": "cohort.json"}, {"id": "native", "cohort": "fluzone"}]
    results = run_study(
        protocol_file(tmp_path, exposures, [{"cohort": "myocarditis"}]), **load_into(engine, simulated_frames)
    )
    assert_pairs_equal(results, "exposure", [("atlas", "native")])


@pytest.mark.long
@pytest.mark.parametrize("engine", ENGINES)
def test_the_published_definitions_equal_the_native_ones(engine, reference, simulated_frames, load_into, tmp_path):
    def both(pairs):
        return [
            e
            for file, name in pairs
            for e in ({"id": file, "atlas": str(reference(f"atlas/{file}.json"))}, {"cohort": name})
        ]

    exposures = [("H1N1vaccination", "h1n1-vaccine"), ("Fluvirin", "fluvirin"), ("Shingrix", "shingrix")]
    outcomes = [("GBS", "guillain-barre"), ("MyocarditisPericarditis", "myocarditis")]
    results = run_study(protocol_file(tmp_path, both(exposures), both(outcomes)), **load_into(engine, simulated_frames))
    assert_pairs_equal(results, "exposure", exposures)
    assert_pairs_equal(results, "outcome", outcomes)


@pytest.mark.parametrize("engine", ENGINES)
def test_the_covid_definition_finds_first_and_second_doses(engine, reference, simulated_frames, load_into, tmp_path):
    frames = {n: f.filter(pl.col("person_id") <= 4) if "person_id" in f else f for n, f in simulated_frames.items()}
    comirnaty = 37003433
    frames["person"] = frames["person"].with_columns(year_of_birth=pl.Series([1970, 1970, 1970, 2015]))
    frames["death"] = frames["death"].clear()
    frames["observation_period"] = frames["observation_period"].with_columns(
        observation_period_start_date=date(2015, 1, 1), observation_period_end_date=date(2022, 1, 1)
    )
    frames["concept"] = pl.concat(
        [frames["concept"], frames["concept"].head(1).with_columns(concept_id=pl.lit(comirnaty, pl.Int64))]
    )
    frames["concept_ancestor"] = pl.concat(
        [
            frames["concept_ancestor"],
            pl.DataFrame([(comirnaty, comirnaty, 0, 0)], frames["concept_ancestor"].schema, orient="row"),
        ]
    )
    # Person 1 has a second dose in time, person 2 too late; person 3 has none, and person 4 is a child.
    days = [date(2021, 2, 1), date(2021, 2, 22), date(2021, 2, 1), date(2021, 9, 1), date(2021, 2, 1)]
    frames["drug_exposure"] = (
        simulated_frames["drug_exposure"]
        .head(5)
        .with_columns(
            person_id=pl.Series([1, 1, 2, 2, 4]),
            drug_concept_id=comirnaty,
            drug_exposure_start_date=pl.Series(days),
            drug_exposure_end_date=pl.Series(days),
        )
    )
    frames["cdm_source"] = frames["cdm_source"].with_columns(source_release_date=date(2021, 12, 31))
    exposure = {"id": "covid", "atlas": str(reference("atlas/ComirnatyCovid19.json"))}
    protocol = protocol_file(tmp_path, [exposure], [{"cohort": "myocarditis"}], "2021-01-01", "2021-12-31")
    steps = run_study(protocol, **load_into(engine, frames))["attrition"].filter(role="exposure", step=3)
    assert steps.select("people", "records").rows() == [(2, 3)]


@pytest.mark.slow
def test_a_study_needs_select_rights_alone(simulated_frames, load_into, as_reader, tmp_path, cli):
    saved(tmp_path, FLUZONE)
    exposures = [{"id": "atlas", "atlas": "cohort.json"}, {"id": "native", "cohort": "fluzone"}]
    path = protocol_file(tmp_path, exposures, [{"cohort": "myocarditis"}])
    results = run_study(path, **as_reader(load_into("postgresql", simulated_frames)))
    assert_pairs_equal(results, "exposure", [("atlas", "native")])
    code, script, _ = cli("sql", path, "--dialect", "spark")
    assert code == 0 and "1593354" in script and not re.search(r"\b(CREATE|INSERT|DROP)\b", script)
