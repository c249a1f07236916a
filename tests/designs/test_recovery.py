"""On simulated databases with known truth: coverage where a design's assumptions hold, and each adjustment's purpose.

The 93 control concepts are replicates: the same effect is planted in each.
"""

import math
from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from pytest import approx
from scipy import stats

from cdm_surveil import run_study
from cdm_surveil.simulate import Effect, Scenario, simulate
from cdm_surveil.simulate.scenario import MECHANISMS
from cdm_surveil.stats import pool_profiles
from tests.support.cdm import START, VACCINE, Person, study, tables
from tests.support.designs import EVERY_DESIGN, FLUVIRIN, ILLNESSES, flu_study

pytestmark = pytest.mark.slow
CONCEPTS = [control.concept for control in flu_study(controls=93).negative_controls]
REPLICATES = [{"id": str(concept), "concepts": [concept], "clean_days": 0} for concept in CONCEPTS]
ACTIVE = {"design": "cox", "comparator": FLUVIRIN}


def replicates(tmp_path, analyses, bias=None, days=28, persons=300_000, **scenario):
    analyses = {name: {"risk": [1, days]} | analysis for name, analysis in analyses.items()}
    effects = tuple(Effect("fluzone", str(concept), 2.0, 1, days) for concept in CONCEPTS)
    simulate(Scenario(persons, 7, tuple(set(MECHANISMS) - {bias}), effects, **scenario), tmp_path / "cdm")
    return run_study(flu_study(analyses, 0, outcomes=REPLICATES, looks={"every": "1 year"}), tmp_path / "cdm", jobs=1)


def error_in_ses(results, analysis):
    """How far the replicates' pooled estimate is from the truth, in its standard errors."""
    outcomes = [outcome.id for outcome in results.protocol.outcomes]
    pooled = pool_profiles(results.profile(results.protocol.exposures[0].id, analysis, outcome) for outcome in outcomes)
    return (pooled.mle - math.log(2)) / (np.ptp(pooled.interval()) / 3.92)


def assert_covers(results, analysis):
    rows = results.estimates.filter(analysis=analysis, status="ok")
    covered = rows.select(pl.lit(math.log(2)).is_between("log_ci_low", "log_ci_high").sum()).item()
    # A true coverage of 95% falls below this one time in a thousand.
    assert len(rows) > 60 and covered >= stats.binom.ppf(0.001, len(rows), 0.95), analysis
    assert abs(error_in_ses(results, analysis)) < 3.3, analysis


@pytest.mark.long
def test_every_design_covers_the_planted_effect(tmp_path):
    # Rates from one visit window a person are too noisy to take as known; the case-crossover needs steady uptake.
    analyses = {name: spec for name, spec in EVERY_DESIGN.items() if name != "crossover"}
    analyses["hc_visit"] = analyses["hc_visit"] | {"baseline": "estimated"}
    results = replicates(tmp_path, analyses)
    for variant in results.protocol.variants:
        assert_covers(results, variant.id)


@pytest.mark.long
def test_the_case_crossover_covers_the_planted_effect_under_steady_uptake(load_into):
    rng, people, outcomes = np.random.default_rng(1), 20_000, 93
    dose = rng.integers(0, 730, people)
    who = rng.integers(0, people, 150_000)
    day = rng.integers(0, 730, len(who))
    kept = ((day - dose[who] >= 1) & (day - dose[who] <= 28)) | (rng.random(len(who)) < 0.5)
    frames = tables([Person([d]) for d in dose.tolist()])
    frames["condition_occurrence"] = pl.DataFrame(
        {
            "person_id": who[kept] + 1,
            "condition_concept_id": rng.integers(1000, 1000 + outcomes, kept.sum()),
            "condition_start_date": [START + timedelta(d) for d in day[kept].tolist()],
        }
    )
    listed = [{"id": str(n), "concepts": [1000 + n], "clean_days": 0} for n in range(outcomes)]
    protocol = study({"design": "case_crossover", "risk": [1, 28], "control": [29, 112]}, days=730, outcomes=listed)
    assert protocol.exposures[0].concepts == (VACCINE,)
    assert_covers(run_study(protocol, **load_into("duckdb", frames)), "a0")


CONCURRENT = {"design": "concurrent_comparator", "control": [91, 180]}
PURPOSES = {
    "age": (
        {"hc": {"design": "historical_comparator"}, "cox": ACTIVE},
        {
            "hc_age_sex": {"design": "historical_comparator", "adjust": "age_sex"},
            "cox_strata": ACTIVE | {"adjust": "age_sex"},
            "cox_age": ACTIVE | {"adjust": "covariates", "covariates": ["age"]},
            "cox_matched": {"design": "cox", "comparator": "random_day"},
        },
    ),
    "season": (
        {"sccs": {"design": "sccs"}},
        {"sccs_season": {"design": "sccs", "adjust": "season"}, "concurrent": CONCURRENT},
    ),
    "drift": ({"hc": {"design": "historical_comparator"}}, {"concurrent": CONCURRENT}),
    "frailty": (
        {"cox": ACTIVE, "hc": {"design": "historical_comparator"}},
        {
            "cox_covariates": ACTIVE | {"adjust": "covariates", "covariates": ILLNESSES},
            "cox_matching": ACTIVE | {"adjust": "propensity"},
            "cox_strata": EVERY_DESIGN["cox_strata"],
            "sccs": {"design": "sccs"},
        },
    ),
    "healthy_vaccinee": (
        {"sccs": {"design": "sccs"}},
        {"sccs_exclude": EVERY_DESIGN["sccs"], "sccs_post": EVERY_DESIGN["sccs_post"]},
    ),
}


@pytest.mark.parametrize("bias", PURPOSES)
@pytest.mark.long
def test_an_adjustment_removes_the_bias_that_the_crude_design_keeps(bias, tmp_path):
    crude, adjusted = PURPOSES[bias]
    results = replicates(tmp_path, crude | adjusted, bias, days=90, persons=1_000_000, drift=0.15)
    errors = {name: error_in_ses(results, name) for name in crude | adjusted}
    assert all(errors[name] > 3.3 for name in crude) and all(abs(errors[name]) < 3.3 for name in adjusted), errors

    def failing(analysis, diagnostic):
        found = results.diagnostics.filter(analysis=analysis, diagnostic=diagnostic)
        return (found["status"] == "FAIL").mean()

    if bias == "frailty":
        assert (failing("cox", "covariate_balance"), failing("cox_matching", "covariate_balance")) == (1, 0)
        assert failing("sccs", "pre_exposure") < 0.05 and failing("sccs", "event_dependent_end") < 0.05
    if bias == "healthy_vaccinee":
        values = results.diagnostics.filter(analysis="sccs", diagnostic="pre_exposure")["value"]
        assert values.median() == approx(0.5, abs=0.1) and failing("sccs", "pre_exposure") > 0.05
