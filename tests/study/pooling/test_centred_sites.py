"""Outcomes that come mostly from a small site with a bias of its own, through real exports."""

import math
from unittest.mock import patch

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from pytest import approx

from cdm_surveil import export_study, pool_network, run_study
from cdm_surveil.decide.calibration import fit_calibrations
from cdm_surveil.stats import fit_bias, pool_profiles
from cdm_surveil.stats.network.centring import SiteCentre, site_centre, site_terms
from cdm_surveil.study.pooling.controls import centred_controls, size_of
from tests.support.sites import HISTORICAL
from validation import small_site
from validation.cdm import protocol
from validation.network_grid import site_cdm

pytestmark = pytest.mark.slow

CONTROLS = range(11, 23)
NULL, HARM, RARE_HARM, AT_LARGE_SITE = "1", "2", "3", "4"
STUDY = protocol({"a": HISTORICAL}, range(1, 5), CONTROLS, every_record=True, looks={"every": "6 months"})


def site(folder, name, outcomes, effects, controls, bias, looks=(2,)):
    """A site's last results. Each of these looks is exported. The numbers are expected events."""
    expected = np.array([*outcomes, *[0] * 6, *[controls] * len(CONTROLS)], dtype=float)
    ratios = bias * np.array([*effects, *[1] * (6 + len(CONTROLS))], dtype=float)
    db = site_cdm(np.random.default_rng(list(name.encode())), 20_000, expected, ratios).write(folder / name)
    for look in looks:
        results = run_study(STUDY, db, database_id=name, as_of=STUDY.cutoffs[look - 1], jobs=1)
        export_study(results, folder / f"{name}{look}.zip")
    return results


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("sites")


@pytest.fixture(scope="module")
def sites(folder):
    """The harms are at the small site alone."""
    small = [800, 80, 0.3, 0]
    return {
        "large": site(folder, "large", [200, 20, 0.1, 50], [1, 1, 1, 1], controls=300, bias=1, looks=(1, 2)),
        "upward": site(folder, "upward", small, [1, 3, 20, 1], controls=15, bias=2, looks=(1, 2)),
        "downward": site(folder, "downward", small, [1, 2.5, 1, 1], controls=15, bias=0.4),
        "bare": site(folder, "bare", small, [1, 5, 1, 1], controls=0, bias=1.5),
    }


def latest(folder, small, centred=True):
    results = small_site.pooled([folder / "large2.zip", folder / f"{small}2.zip"], centred=centred)
    return {row["outcome"]: row for row in results.latest().to_dicts()}


def profiles(results, outcomes):
    return [results.profile("vaccine", "a", str(outcome)) for outcome in outcomes]


def test_a_small_sites_bias_is_no_alert_and_its_harms_are(folder, sites):
    before = latest(folder, "upward", centred=False)
    after = latest(folder, "upward")
    assert before[NULL]["alert"] and not after[NULL]["alert"]
    assert after[HARM]["alert"] and after[RARE_HARM]["alert"]
    # The 12 controls have about 360 events at the small site, so its bias has a standard error of about 0.055.
    for column in ("null_mean", "bias_mean"):
        assert after[NULL][column] == approx(math.log(0.8 * 2 + 0.2), abs=0.15)
        assert after[AT_LARGE_SITE][column] == approx(before[AT_LARGE_SITE][column], abs=1e-9)
    assert after[NULL]["null_sd"] > before[NULL]["null_sd"] and after[NULL]["bias_sd"] > before[NULL]["bias_sd"]
    for column in ("observed", "expected", "log_rr", "log_ci_low", "llr"):
        assert [row[column] for row in after.values()] == [row[column] for row in before.values()]


def test_a_harm_no_longer_hides_behind_a_downward_bias(folder, sites):
    after = latest(folder, "downward")
    assert after[HARM]["alert"] and not after[NULL]["alert"]
    assert not latest(folder, "downward", centred=False)[HARM]["alert"]


def test_a_site_with_no_controls_can_still_show_a_large_harm(folder, sites):
    after = latest(folder, "bare")
    assert after[HARM]["alert"] and not after[NULL]["alert"]
    assert after[NULL]["bias_mean"] == approx(0, abs=0.05) and after[NULL]["bias_sd"] > 0.4


def test_controls_that_are_shown_only_for_being_high_do_not_vouch_for_a_site(folder, sites):
    strict = site(folder, "strict", [80, 80, 0.3, 0], [1, 5, 1, 1], controls=4, bias=1.7)
    export_study(strict, folder / "withheld2.zip", withhold_small=True)
    after = latest(folder, "withheld")
    assert after[HARM]["bias_sd"] > 0.4 and after[HARM]["alert"]


def test_rounded_sums_over_all_sites_give_the_bias_of_the_open_pool(folder, sites):
    def rounded(values):
        return 1.4 ** np.round(np.log(np.maximum(values, 1e-300)) / math.log(1.4))

    members = [sites["large"], sites["upward"]]
    sums = 0
    for results in members:
        bias = site_centre(profiles(results, CONTROLS))
        bias = SiteCentre(round(bias.mean / 0.02) * 0.02, rounded(bias.variance), rounded(bias.spread))
        sizes = [size_of(profile) for profile in profiles(results, [*range(1, 5), *CONTROLS])]
        sums += site_terms(bias, rounded(sizes)).round(6)
    pooled = [pool_profiles(each) for each in zip(*(profiles(results, CONTROLS) for results in members), strict=True)]
    found = fit_calibrations(centred_controls(sums, pooled), STUDY.testing.bias_df).each
    right = latest(folder, "upward")
    # A share of 0.8 can be rounded by 0.06, which moves the ratio of 1.8 by as much.
    for outcome in (NULL, AT_LARGE_SITE):
        assert found[int(outcome) - 1].predictive.mean == approx(right[outcome]["bias_mean"], abs=0.05)


def test_a_live_network_that_began_without_centring_goes_on_without(folder, sites, tmp_path):
    def look(number, name):
        zips = [folder / f"large{number}.zip", folder / f"upward{number}.zip"]
        return pool_network(zips, tmp_path / name, controls="none", jobs=1, monitor=True).results

    with patch("cdm_surveil.study.pooling.pool._centres", return_value=False):
        first = look(1, "old")
    old = look(2, "old")
    assert_frame_equal(old.estimates.filter(look=1), first.estimates)
    by_site = [profiles(sites[name], CONTROLS) for name in ("large", "upward")]
    bias = fit_bias(map(pool_profiles, zip(*by_site, strict=True)), STUDY.testing.bias_df)
    row = old.estimates.filter(look=2, outcome=NULL)
    assert row.select("bias_mean", "bias_sd").row(0) == approx((bias.mean, bias.sd), abs=1e-4)

    look(1, "new")
    assert look(2, "new").estimates.filter(pl.col("alert"), look=2)["outcome"].to_list()[:2] == [HARM, RARE_HARM]


def test_under_a_heavy_tailed_bias_one_far_control_at_the_small_site_hides_no_harm(tmp_path):
    study = protocol(
        {"a": HISTORICAL}, [1], range(2, 42), every_record=True, looks={"every": "1 year"}, testing={"bias_df": 4}
    )
    sizes = {"large": [5] + [150] * 40, "small": [60] + [30] * 40}
    ratios = {"large": [1] * 41, "small": [2, 20] + [1] * 39}
    for seed, name in enumerate(sizes):
        cdm = site_cdm(np.random.default_rng(seed), 20_000, np.array(sizes[name], float), np.array(ratios[name], float))
        export_study(run_study(study, cdm.write(tmp_path / name), jobs=1), tmp_path / f"{name}.zip")
    row = pool_network(sorted(tmp_path.glob("*.zip")), controls="none", jobs=1).estimates.row(0, named=True)
    assert row["alert"] and row["alert_detectable_rr"] < 2
