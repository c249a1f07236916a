"""The answers of R's Sequential, EmpiricalCalibration and Cyclops. Tolerances are those stated with the data."""

import numpy as np
import polars as pl
import pytest
from pytest import approx

from cdm_surveil.stats import (
    NormalBias,
    Profile,
    binomial_boundary,
    calibrate,
    correct_bias,
    fit_bias,
    fit_network,
    fit_null,
    plan,
    poisson_boundary,
)


def rows(path):
    found = pl.read_csv(path, infer_schema_length=None).to_dicts()
    assert found
    return found


def test_group_sequential_critical_values(reference):
    for row in rows(reference("sequential/critical_values.csv")):
        increments = [float(x) for x in row["increments"].split()]
        test = {"alpha": row["alpha"], "min_events": row["min_events"]}
        test["bias"] = NormalBias(row["bias_mean"], row["bias_sd"])
        if row["model"] == "poisson":
            boundary = poisson_boundary(increments, **test)
        else:
            boundary = binomial_boundary(increments, row["z"], **test)
        assert boundary.critical_value == approx(row["critical_value"], abs=1e-5), row
        assert boundary.attained_alpha == approx(row["attained_alpha"], abs=1e-5), row


def test_continuous_designs(reference):
    for row in rows(reference("sequential/continuous_designs.csv")):
        found = plan(row["model"], row["length"], **{key: row[key] for key in ("z", "min_events", "alpha", "rr")})
        for key in ("critical_value", "attained_alpha", "power", "time_to_signal", "expected_length"):
            assert getattr(found, key) == approx(row[key], abs=1e-4), (key, row)


def test_critical_values_that_the_vaccine_safety_datalink_published(reference):
    for row in rows(reference("sequential/vsd_critical_values.csv")):
        found = plan("binomial", row["max_events"], z=row["control_days"] / row["risk_days"], alpha=row["alpha"])
        assert round(found.critical_value, 2) == row["critical_value"], row


def test_conditional_poisson(reference):
    for row in rows(reference("sequential/conditional_poisson.csv")):
        found = plan(
            "conditional",
            row["max_cases"],
            historical=row["historical_cases"],
            min_events=row["min_events"],
            alpha=row["alpha"],
        )
        assert found.critical_value == approx(row["critical_value"], abs=1e-3), row


def test_calibration_of_three_drug_studies(reference):
    estimates = pl.read_csv(reference("calibration/estimates.csv"), null_values="NA").drop_nulls()
    for row in rows(reference("calibration/expected.csv")):
        study = estimates.filter(study=row["study"])
        profiles = {
            control: [Profile.normal(*pair) for pair in study.filter(is_control=control).select("log_rr", "se").rows()]
            for control in (True, False)
        }
        null = fit_null(profiles[True])
        found = calibrate(profiles[False][0], null)
        got = [null.mean, null.sd, null.ease, found.p_two_sided, found.p_upper, found.log_rr, *found.interval]
        assert got == approx(list(row.values())[1:], abs=2e-3)


@pytest.fixture(scope="module")
def vaccine(reference):
    table = pl.read_csv(reference("vaccine_profiles/profiles.csv"))
    profiles = {}
    for (look, role, _), grid in table.group_by("look", "role", "profile", maintain_order=True):
        profiles.setdefault((look, role), []).append(Profile.from_grid(grid["point"], grid["value"]))
    return profiles


def test_null_of_real_vaccine_profiles(reference, vaccine):
    for row in rows(reference("vaccine_profiles/expected_null.csv")):
        null = fit_null(vaccine[row["look"], "control"])
        assert (null.mean, null.sd) == approx((row["null_mean"], row["null_sd"]), abs=0.01), row


def test_first_vaccine_look_has_no_null_but_has_a_predictive(vaccine):
    with pytest.raises(ValueError, match="no finite maximum"):
        fit_null(vaccine[1, "control"])
    assert fit_bias(vaccine[1, "control"]).median > 0


@pytest.mark.slow
def test_bias_correction_of_real_vaccine_profiles(reference, vaccine):
    for row in rows(reference("vaccine_profiles/expected_bias_correction.csv")):
        bias = fit_bias(vaccine[row["look"], "control"], df=row["bias_df"])
        posterior = correct_bias(vaccine[row["look"], "outcome"][0], bias, prior_sd=row["prior_sd"])
        assert (posterior.median, posterior.p1) == approx((row["median"], row["p1"]), abs=0.01), row
        assert posterior.interval() == approx((row["ci_low"], row["ci_high"]), abs=0.03), row


def test_cox_vignette_at_look_50(reference):
    subjects = pl.read_parquet(reference("cox_simulation/subjects.parquet")).filter(pl.col("entry") < 50)
    profiles = {}
    for (outcome,), people in subjects.group_by("outcome_id"):
        time, limit = people["time"].to_numpy(), 50 - people["entry"].to_numpy()
        event = people["event"].to_numpy() & (time <= limit)
        profiles[outcome] = Profile.cox(np.minimum(time, limit), event, people["exposed"])
    assert (profiles[51].mle, profiles[51].llr) == approx((1.829709, 43.22212), abs=1e-5)
    null = fit_null([profiles[outcome] for outcome in range(1, 51)])
    assert (null.mean, null.sd) == approx((0.3145, 0.1860), abs=2e-3)


@pytest.mark.parametrize("name", ["common.csv", "rare.csv"])
def test_network_against_jags(reference, name):
    counts = pl.read_csv(reference(f"network/{name}"), infer_schema_length=None)
    sites = {}
    for (site,), table in counts.group_by("site"):
        outcome, controls = (
            [Profile.poisson(*pair) for pair in table.filter(role=role).select("observed", "expected").rows()]
            for role in ("outcome", "control")
        )
        sites[site] = (outcome[0], controls)
    fit = fit_network(sites)
    assert fit.converged
    posteriors = {"mu": fit.mu, "tau": fit.tau} | {f"effect_{site}": effect for site, effect in fit.sites.items()}
    expected = [row for row in rows(reference("network/expected.csv")) if row["file"] == name]
    assert {row["parameter"] for row in expected} == set(posteriors)
    for row in expected:
        found, ends = posteriors[row["parameter"]], (row["ci_low"], row["ci_high"])
        assert (found.median, found.p1) == approx((row["median"], row["p1"]), abs=0.02), row
        assert found.interval() == approx(ends, abs=0.1 * (ends[1] - ends[0])), row
