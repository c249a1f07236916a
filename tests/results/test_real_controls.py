"""The false alerts that real negative controls give, and the bias that a shared alpha gets for it."""

import math

import numpy as np
import polars as pl
import pytest
from pytest import approx
from scipy import stats

from cdm_surveil.decide.calibration import leave_one_out
from cdm_surveil.results.real_controls import CONTROLS, LEVELS, PASSED, PASSED_UNCALIBRATED, real_rate
from cdm_surveil.stats import Profile
from tests.support.cdm import study

SCCS = {"design": "sccs", "risk": [1, 5]}


@pytest.mark.parametrize(
    ("testing", "bias_df"),
    [
        ({}, None),
        ({"family": "study"}, 4),
        ({"family": "study", "bias_df": "normal"}, None),
        ({"family": "study", "bias_df": None}, None),
        ({"family": "study", "bias_df": 7}, 7),
    ],
)
def test_a_shared_alpha_has_a_t_bias_unless_another_is_given(testing, bias_df):
    protocol = study(SCCS, testing=testing)
    stored = type(protocol).model_validate(protocol.as_json())
    assert protocol.testing.bias_df == protocol.afresh().testing.bias_df == stored.testing.bias_df == bias_df
    assert protocol.afresh().testing.bias_is_given == ("bias_df" in testing)


def test_the_real_rate_rises_with_the_level_and_is_never_below_it():
    levels = np.geomspace(1e-7, 0.5, 60)
    normal, heavy = (np.array([real_rate(level, df) for level in levels]) for df in (None, 4))
    assert (np.diff(normal) >= 0).all() and (normal >= heavy).all() and (heavy >= levels).all()
    assert (real_rate(0.0005, None), real_rate(0.0005, 4)) == approx((0.0035, 0.0015), abs=5e-5)
    assert real_rate(0.05, None) == 0.05 and real_rate(0.001, 30) == real_rate(0.001, None)


def test_the_uncalibrated_counts_are_those_of_the_real_controls(reference):
    estimates = pl.read_csv(reference("real_controls/estimates.csv"), schema_overrides={"outcome": pl.String})
    z = estimates.filter(pl.col("log_rr").abs() <= math.log(100)).select(pl.col("log_rr") / pl.col("se")).to_series()
    assert tuple((z > stats.norm.isf(level)).sum() for level in LEVELS) == PASSED_UNCALIBRATED


@pytest.mark.long
@pytest.mark.parametrize("df", PASSED)
def test_the_counts_are_those_of_the_real_controls(reference, df):
    estimates = pl.read_csv(reference("real_controls/estimates.csv"), schema_overrides={"outcome": pl.String})
    converged = estimates.filter(pl.col("log_rr").abs() <= math.log(100))
    biases, tails = np.linspace(-8, 8, 8001), []
    for _, controls in converged.group_by("study", "database", "exposure", "analysis"):
        rows = controls.select("log_rr", "se").rows()
        fits = leave_one_out([Profile.normal(*row) for row in rows], df, with_nulls=False).each
        for (log_rr, se), fit in zip(rows, fits, strict=True):
            tails.append(np.average(stats.norm.sf((log_rr - biases) / se), weights=fit.predictive.density(biases)))
    assert len(tails) == CONTROLS
    assert [int((np.array(tails) < level).sum()) for level in LEVELS] == approx(PASSED[df], abs=1)
