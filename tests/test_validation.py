"""Small versions of docs/validation.md. Each bound is the claim there, widened by three standard errors of this run."""

import subprocess
import sys
from dataclasses import astuple
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from cdm_surveil.results.advice import holds_error_rate
from tests.support.designs import EVERY_DESIGN
from tests.support.truth import holds_alpha
from validation import bu, grid, network_grid, nieminen, real_claims, scan, schuemie, untidy, vignette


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
def test_the_alert_holds_its_rate_on_real_claims(reference):
    found = real_claims.false_signals(reference("real_claims/eumaeus_ccae_counts.csv")).sum().row(0, named=True)
    # The reference gives 70 and 12 for the flat rules, to within a few controls.
    assert [found[name] for name in ("controls", "signal", "calibrated_signal")] == approx([270, 70, 12], abs=3)
    assert holds_error_rate(found["alert"], 270, 0.05)


def test_the_grid_has_every_pair_of_levels():
    cells = np.array([astuple(cell) for cell in grid.CELLS])
    for pair in combinations(cells.T, 2):
        assert len(set(zip(*pair, strict=True))) == len(set(pair[0])) * len(set(pair[1]))
    assert {analysis["design"] for analysis in grid.DESIGNS.values()} == {a["design"] for a in EVERY_DESIGN.values()}


@pytest.mark.long
def test_a_cut_of_the_grid_holds_alpha_and_finds_effects():
    small = [cell for cell in grid.CELLS if cell.expected == 20 and cell.looks == "1 month"]
    sparse = [cell for cell in grid.CELLS if cell.expected < 20 and cell.design in ("SCCS", "Concurrent")][:2]
    cells = [cell for cell in small if cell.design != "Cox, propensity"] + sparse
    rates = grid.rates([grid.one_study(cell, [1, grid.CELLS.index(cell)]) for cell in cells])
    assert rates.false_alerts < 0.05 + 3 * rates.se and rates.power > 0.6


@pytest.mark.long
@pytest.mark.parametrize("design", ["Historical", "SCCS", "SCRI"])
def test_a_large_effect_is_found_after_the_bias_grows(design):
    study = grid.one_study(grid.Cell(design, 20, "growing", "year", "1 month"), [1], true_rr=6)
    assert study.filter("real")["alert"].mean() > 0.9


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "design"),
    [
        (untidy.REPEATED, "Historical"),
        (untidy.REPEATED, "SCCS"),
        (untidy.LATE, "SCRI"),
        (untidy.ADJUSTED, "SCCS, calendar"),
    ],
)
def test_a_cut_of_the_untidy_records_holds_alpha_and_finds_effects(kind, design):
    study = untidy.one_study(untidy.Cell(kind, design, 10), [1])
    assert holds_alpha(study.filter(real=False)["alert"]) and study.filter("real")["alert"].mean() > 0.4


@pytest.mark.long
def test_a_rate_ratio_of_40_after_a_campaign_is_found_live():
    assert grid.rare_harm(200, seed=1) >= 0.8


@pytest.mark.long
def test_a_cut_of_the_network_grid_holds_alpha_and_is_not_clearly_weaker_than_a_site():
    found = network_grid.one_network(network_grid.Cell(3, True, "both", "Historical", real=30), [1])
    nulls, real = (found.filter(real=real).select("hindsight", "live").mean().row(0) for real in (False, True))
    assert max(nulls) < 0.05 + 3 * (0.05 * 0.95 / 93) ** 0.5
    assert real[0] > network_grid.best_site(found) - 3 * (0.25 / 30) ** 0.5


@pytest.mark.long
def test_calibration_removes_a_scans_false_clusters():
    """A cut of the 300 scans in docs/scan.md. Under 5%, 3 or more of 12 would come once in 50 times."""
    plain, calibrated = scan.rates(12, planted=False)[:, 0]
    assert plain > 0.5 and calibrated < 3 / 12


@pytest.mark.long
def test_a_calibrated_scan_finds_a_thin_family():
    """At the power in docs/scan.md, under 7 of 16 would come less than once in 100 times."""
    assert scan.rates(16, planted=True)[1, 1] >= 7 / 16


@pytest.mark.long
def test_a_full_page_is_written_by_a_small_run(tmp_path):
    root = Path(__file__).parent.parent
    subprocess.run([sys.executable, "-m", "validation", "--small", "--out", tmp_path], cwd=root, check=True)

    def headings(folder):
        lines = (folder / "validation.md").read_text(encoding="utf-8").splitlines()
        return [line for line in lines if line.startswith("#")]

    assert headings(tmp_path) == headings(root / "docs")
