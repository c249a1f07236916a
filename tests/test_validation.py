"""Small versions of docs/validation.md. Each bound is the claim there, widened by three standard errors of this run."""

import pytest
from pytest import approx

from validation import bu, live, nieminen, schuemie, vignette


def test_the_vignette(reference):
    found = list(vignette.reproduce(reference("cox_simulation/subjects.parquet")).values())
    assert found[:3] + found[5:] == approx([1.829709, 43.22212, 2.689342, 16.71318, 18, 2], abs=1e-5)


def test_the_thesis_table_4_6():
    # Published to two places from 10,000 runs, whose standard error is up to 0.005.
    assert nieminen.reproduce()[1] == approx(nieminen.PUBLISHED, abs=0.02)


def test_a_wrong_plan_overspends_or_underspends():
    oracle, extended, early = bu.three_analysts(50_000, 1).values()
    assert early[-1] < oracle[-1] == approx(0.0495, abs=0.003) and extended[11] == approx(0.0491, abs=0.003)
    assert extended[-1] > 0.06


@pytest.mark.slow
@pytest.mark.parametrize("scenario", [s for s in schuemie.SCENARIOS if s.bias == (0.2, 0.2)], ids=str)
def test_calibration_restores_the_error_rate(scenario):
    mean, se = (values[:, 0] for values in schuemie.simulate(scenario, 12, seed=1, jobs=1))
    assert mean[1] > 0.1 and mean[3] < 0.065 + 3 * se[3] and mean[4] < 0.055 + 3 * se[4]


@pytest.mark.slow
@pytest.mark.parametrize("design", live.DESIGNS)
def test_live_monitoring_holds_alpha_and_finds_a_large_effect_after_the_bias_grows(design):
    plain, calibrated, se = live.simulate(design, 15, seed=1, jobs=1)
    assert plain > 0.1 and calibrated < 0.055 + 3 * se
    assert live.simulate(design, 2, seed=1, true_rr=6, bias_grows=True, jobs=1)[1] > 0.9
