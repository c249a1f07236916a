import math

import numpy as np
import pandas as pd
import polars as pl
import pytest
from lifelines import CoxPHFitter, KaplanMeierFitter
from lifelines.statistics import proportional_hazard_test
from pytest import approx

from cdm_surveil import run_study
from cdm_surveil.designs.cohorts.risk_sets import _kaplan_meier
from cdm_surveil.protocol import Protocol
from cdm_surveil.stats import Profile
from tests.support.cdm import FEMALE, MALE, OTHER_VACCINE, VACCINE, Person, study, tables

COX = {"design": "cox", "risk": [1, 3000], "comparator": {"id": "other", "concepts": [OTHER_VACCINE]}}


@pytest.fixture(scope="module")
def cohort():
    """300 people whose times all differ, so that Breslow's and Efron's likelihoods are the same."""
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(
        {"age": rng.integers(20, 80, 300), "female": rng.random(300) < 0.5, "ill": rng.random(300) < 0.3}
    )
    frame["exposed"] = rng.random(300) < 0.3 + 0.3 * frame.ill
    frame["time"] = 5 * (
        rng.exponential(np.exp(-0.5 * frame.exposed - 0.02 * frame.age - frame.ill)).argsort().argsort() + 1
    )
    frame["event"] = rng.random(300) < 0.7
    people = [
        Person(
            events=[10 + row.time] * row.event,
            periods=[(-400, 10 + row.time)],
            sex=FEMALE if row.female else MALE,
            born=2010 - row.age,
            records=[
                ("drug", VACCINE if row.exposed else OTHER_VACCINE, 10),
                ("condition", 300, -355 if row.ill else -356),
            ],
        )
        for row in frame.itertuples()
    ]
    return frame.astype(float), tables(people)


@pytest.mark.parametrize(
    ("adjustment", "formula", "strata"),
    [
        ({}, "exposed", None),
        ({"adjust": "age_sex"}, "exposed", ["band", "female"]),
        (
            {"adjust": "covariates", "covariates": ["age", "sex", {"id": "ill", "concepts": [300]}]},
            "exposed + age + female + ill",
            None,
        ),
    ],
)
def test_against_lifelines_on_untied_data(cohort, adjustment, formula, strata, load_into):
    frame, frames = cohort
    frame = frame.assign(band=frame.age // 10)
    row = run_study(study(COX | adjustment, days=2000), **load_into("duckdb", frames)).estimates.row(0, named=True)
    fit = CoxPHFitter().fit(
        frame, "time", "event", formula=formula, strata=strata, fit_options={"precision": 1e-10, "r_precision": 1e-14}
    )
    null = CoxPHFitter().fit(frame, "time", "event", formula=formula[10:]) if "+" in formula else None
    assert row["log_rr"] == approx(fit.params_["exposed"], abs=1e-5)
    assert row["llr"] == approx(
        fit.log_likelihood_ - null.log_likelihood_ if null else fit.log_likelihood_ratio_test().test_statistic / 2,
        abs=1e-5,
    )
    if not adjustment:
        assert Profile.cox(frame.time, frame.event, frame.exposed).mle == approx(row["log_rr"])


def test_kaplan_meier_and_proportional_hazards_against_lifelines(cohort, load_into):
    frame, frames = cohort
    results = run_study(study(COX, days=2000), **load_into("duckdb", frames))
    for arm, exposed in (("exposed", 1), ("comparator", 0)):
        members, curve = frame[frame.exposed == exposed], results["survival"].filter(arm=arm)
        fit, days = KaplanMeierFitter().fit(members.time, members.event), curve["day"].to_list()
        assert curve["risk"].to_numpy() == approx(fit.cumulative_density_at_times(days).to_numpy())
        band = np.sort(fit.confidence_interval_cumulative_density_.asof(days).to_numpy())
        assert curve.select("risk_low", "risk_high").to_numpy() == approx(band)
    columns = frame[["time", "event", "exposed"]]
    theirs = proportional_hazard_test(CoxPHFitter().fit(columns, "time", "event"), columns, time_transform="identity")
    # lifelines takes the variance of the residuals as constant over time; the exact score test does not.
    assert results.diagnostics.filter(diagnostic="proportional_hazards")["value"].item() == approx(
        theirs.p_value[0], abs=0.1
    )


@pytest.mark.parametrize("at_risk", [[100.1, 33.3, 1.1], [20.4, 7.6, 5.0], [1e7, 1e6, 3.2]])
def test_kaplan_meier_with_weighted_risk_sets_against_greenwood(at_risk):
    events, at_risk = np.array([1.3, 1.7, 1.1]), np.array(at_risk)
    curve, alive = _kaplan_meier(events, at_risk)[1:], at_risk > events
    survival = np.cumprod(1 - events / at_risk)
    assert curve[:, 0] == approx(1 - survival) and (curve[~alive] == 1).all()
    events, at_risk, survival = events[alive], at_risk[alive], survival[alive]
    width = 1.959964 * np.sqrt(np.cumsum(events / (at_risk * (at_risk - events)))) / -np.log(survival)
    # A risk set is rounded to whole people, which moves a limit by about half a person's share.
    assert curve[alive, 1:] == approx(1 - survival[:, None] ** np.exp(np.outer(width, [-1, 1])), rel=0.1)


@pytest.mark.parametrize("comparator", ["visit", "random_day"])
def test_a_sampled_comparator_is_matched_not_yet_exposed_and_censored_at_exposure(comparator, load):
    def person(doses=(), events=(), **more):
        return Person(list(doses), list(events), visits=[(9202, 0, 0)], **more)

    # A look on day 0 makes that day a block of its own, so the random day is day 0 too.
    people = [
        person([0], [3]),
        person([0], [8]),
        person([6], [9]),
        person(),
        person(events=[2], sex=MALE),
        person(events=[2], born=1950),
    ]
    spec = {"design": "cox", "risk": [1, 10], "comparator": comparator}
    protocol = study(spec, looks={"dates": ["2010-01-01"]}, exposure={"doses": "first"})
    row = run_study(protocol, **load(tables(people))).estimates.row(1, named=True)
    # On day 3 both comparators are at risk. By day 8 one has been vaccinated, and one exposed person has had the event.
    third_dose_expected = 0.5 if comparator == "random_day" else 0
    assert row["doses"] == 3
    assert (row["observed"], row["expected"]) == approx(
        (2 + (third_dose_expected > 0), 2 / 4 + 1 / 2 + third_dose_expected)
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["matching", "stratification"])
def test_celecoxib_against_diclofenac_on_eunomia(method, eunomia):
    diclofenac = {"id": "diclofenac", "concepts": [1124300], "doses": "first"}
    protocol = Protocol.model_validate(
        {
            "name": "gi-bleed",
            "period": {"start": "1940-01-01", "end": "2018-12-31"},
            "looks": {"every": "40 years"},
            "exposures": [{"id": "celecoxib", "concepts": [1118084], "doses": "first"}],
            "outcomes": [{"id": "bleed", "concepts": [192671]}],
            "analyses": [
                {
                    "id": "ps",
                    "design": "cox",
                    "risk": [1, 365],
                    "comparator": diclofenac,
                    "adjust": "propensity",
                    "propensity": {"method": method},
                }
            ],
        }
    )
    results = run_study(protocol, eunomia)
    last = results.estimates.row(-1, named=True)
    # Of the 1,844 who took celecoxib 355 bled, and of the 850 on diclofenac 124 did: a crude ratio near 1.3.
    assert last["status"] == "ok" and last["log_ci_low"] < math.log(1.3) < last["log_ci_high"] < math.log(2.2)
    assert results["balance"].filter(pl.col("covariate").str.contains("(?i)celecoxib|diclofenac")).is_empty()
    assert len(results["balance"]) > 30 and len(results["overlap"]) == 20
    assert results.diagnostics.filter(diagnostic="equipoise")["status"].item() == "PASS"
