"""The shipped COVID-19 and drug studies, on the databases that they are written for."""

import polars as pl
import pytest

from cdm_surveil import load_protocol, run_study
from cdm_surveil.protocol import Protocol
from cdm_surveil.simulate import Effect, Scenario, simulate


@pytest.mark.long
def test_covid_19_finds_an_effect_of_dose_2_in_young_men(tmp_path):
    """With four looks, for speed. `benchmarks/covid.py` runs it as it stands."""
    simulate(
        Scenario(
            100_000, era="covid", effects=(Effect.parse("pfizer:myocarditis:150:1-14:dose=2:sex=male:age=12-29"),)
        ),
        tmp_path / "cdm",
    )
    shipped = load_protocol("covid-19").as_json()
    fewer = {"looks": {"every": "7 weeks"}}
    results = run_study(Protocol.model_validate(shipped | fewer), tmp_path / "cdm", tmp_path / "out", jobs=1)
    assert results.alerts().select("exposure", "outcome").rows() == [("pfizer-2", "myocarditis")]
    latest = results.latest().filter(exposure="pfizer-2", outcome="myocarditis")
    assert latest["analysis"][1].endswith("young_men") and latest["posterior_median"].diff()[1] > 1
    assert results.manifest["cautions"] == []
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    summary = page[page.index('id="summary"') : page.index('id="grid"')]
    assert summary.index('id="headlines"') < summary.index('id="overview"') and summary.count('class="alert"') == 1


@pytest.mark.slow
def test_the_drug_study_finds_eunomia_s_bleeding_on_treatment(eunomia):
    results = run_study("eunomia-celecoxib", eunomia, jobs=1)
    latest = results.latest().filter(~pl.col("is_control"))
    assert latest["status"].to_list() == ["ok", "ok"] and latest["observed"].min() > 100
    # Eunomia's bleeding follows either drug, so it is far commoner on treatment, and little different between them.
    against_diclofenac, against_own_time = latest["log_rr"].exp()
    assert against_diclofenac < 2 and against_own_time > 10
