"""A network's alert in hindsight, through real exports."""

import json

import numpy as np
import polars as pl
import pytest
from pytest import approx

from cdm_surveil import InputError, export_study, load_results, pool_network, run_study
from cdm_surveil.report import render
from cdm_surveil.results.exchange import read_export
from tests.support.sites import HISTORICAL, PEOPLE, exported, network_study, site_cdm
from validation import small_site
from validation.cdm import DAYS, Cdm, Records, protocol, scattered
from validation.grid import DESIGNS

FAST = {"controls": "none", "jobs": 1}
YEARLY = {"looks": {"every": "1 year"}}


def pooled(tmp_path, study, cdms, **options):
    """The sites' own results, and their pool."""
    zips = [tmp_path / f"{number}.zip" for number in range(len(cdms))]
    sites = [exported(study, cdm.write(tmp_path / f"site{n}"), zips[n]) for n, cdm in enumerate(cdms)]
    return sites, pool_network(zips, **FAST | options)


def test_two_sites_that_each_see_a_harm_raise_an_alert(tmp_path, cli):
    # The second site does not record the second outcome.
    cdms = [site_cdm(1, [21, 10], [3, 10]), site_cdm(2, [21, 0], [2.7, 1])]
    sites, results = pooled(tmp_path, network_study(outcomes=(1, 2), **YEARLY), cdms)
    both, lone = results["network"].to_dicts()
    assert (both["alert"], both["sites"], both["bayes_signal"]) == (True, 2, False)
    assert 0 < both["pooled_low"] < np.log(2.85) < both["pooled_high"]
    assert (lone["alert"], lone["sites"], lone["bayes_signal"]) == (True, 1, True)
    # Its controls are those of that site alone.
    own = sites[0].estimates.filter(outcome="2")
    assert lone["pooled_median"] == approx(own["posterior_median"].item(), abs=1e-3)
    arguments = "network", tmp_path / "0.zip", tmp_path / "1.zip", "--out", tmp_path / "out", "--controls", "none"
    code, printed, _ = cli(*arguments, "--alert-exit-code", 7)
    assert code == 7 and "2 alerts to review" in printed and "site0, site1" in printed and "1 of 2" in printed
    assert "False alerts among the negative controls" in printed and " of 12 " in printed
    printed = json.loads(cli(*arguments, "--json")[1])
    assert [alert["outcome"] for alert in printed["alerts"]] == ["1", "2"] and len(printed["sites"]) == 2
    assert load_results(tmp_path / "out").alerts()["outcome"].to_list() == ["1", "2"]


def joined(cdms):
    """One database that holds every site's people."""

    def records(parts):
        shifted = ((part.person + n * PEOPLE, part.concept, part.day) for n, part in parts)
        return Records(*map(np.concatenate, zip(*(np.broadcast_arrays(*part) for part in shifted), strict=True)))

    events = records((n, part) for n, cdm in enumerate(cdms) for part in cdm.events)
    return Cdm(PEOPLE * len(cdms), records(enumerate(cdm.doses for cdm in cdms)), [events])


@pytest.mark.slow
def test_a_pool_of_case_series_is_one_database_of_all_their_people(tmp_path):
    """In these designs each case brings a likelihood of its own, so the one database is an independent answer.

    It has no sites to centre, so its bias is that of the pool without centring.
    """
    analyses = {"sccs": {"design": "sccs"}, "scri": {"design": "scri", "control": [29, 84]}}
    sizes, effects = [0.7, 1.5, 1.5, 600], [4, 1, 3, 1]
    cdms = [site_cdm(seed, sizes, effects) for seed in range(3)]
    study = network_study(analyses, range(1, 5), looks={"every": "6 months"})
    sites, centred = pooled(tmp_path, study, cdms)
    results = small_site.pooled(sorted(tmp_path.glob("*.zip")), centred=False)
    assert centred.estimates["alert"].to_list() == results.estimates["alert"].to_list()
    assert read_export(tmp_path / "0.zip").estimates["observed"].min() == -5
    whole = run_study(study, joined(cdms).write(tmp_path / "all"), jobs=1).estimates
    keys = ["analysis", "outcome", "look"]
    everywhere = results["network_shares"].group_by(keys).len().filter(len=3)
    mine, right = (frame.join(everywhere, on=keys, how="semi").sort(keys) for frame in (results.estimates, whole))
    assert len(mine) > 30 and mine["observed"].min() < 5 and mine["observed"].max() > 1_500
    for column in ("observed", "comparison_events", "alert_threshold", "alert"):
        assert mine[column].to_list() == right[column].to_list(), column
    for column in ("expected", "llr", "log_ci_low", "posterior_median", "bias_sd"):
        assert mine[column].to_list() == approx(right[column].to_list(), abs=5e-3, rel=1e-3), column
    assert mine["information"].to_list() == approx(right["information"].to_list(), rel=0.03)
    assert results.alerts().height and len(sites) == 3


@pytest.mark.slow
def test_every_design_pools_its_masked_counts_and_one_site_keeps_its_alerts(tmp_path):
    designs = {name: DESIGNS[name] for name in ("SCCS, age and season", "Concurrent", "Cox")}
    designs |= {"crossover": {"design": "case_crossover", "control": [29, 56]}}
    designs |= {"known": HISTORICAL, "estimated": HISTORICAL | {"baseline": "estimated", "adjust": "age_sex"}}
    study = network_study({f"a{n}": design for n, design in enumerate(designs.values())}, (1, 2), **YEARLY)
    cdms = [site_cdm(seed, [0.5, 6], [5, 4]) for seed in (1, 2)]
    for cdm in cdms:
        cdm.doses, cdm.born = (
            Records(cdm.doses.person[:1_000], day=cdm.doses.day[:1_000]),
            1950 + np.arange(PEOPLE) % 40,
        )
    sites, results = pooled(tmp_path, study, cdms, controls="none")
    keys, counts = ["analysis", "outcome"], ["observed", "comparison_events"]
    truth = pl.concat(site.estimates for site in sites).filter(status="ok").group_by(keys).agg(pl.sum(*counts))
    mine = results.estimates.filter(status="ok").join(truth, on=keys)
    assert mine["analysis"].n_unique() == 6 and mine["observed"].min() < 5
    for column in counts:
        assert mine[column].to_list() == mine[f"{column}_right"].to_list()
    alone = pool_network([tmp_path / "0.zip"], **FAST).estimates.filter(analysis="a0")
    assert (
        alone["alert"].to_list() == sites[0].estimates.filter(analysis="a0")["alert"].to_list() and alone["alert"].any()
    )


@pytest.mark.slow
def test_a_bias_that_the_sites_share_is_no_alert(tmp_path):
    """Every outcome is commoner after the dose, at every site, by a factor of its own."""
    rng = np.random.default_rng(1)
    cdms, excess = [site_cdm(seed, [20], [1.5]) for seed in range(4)], rng.uniform(0, 1, 12)
    for cdm in cdms:
        concept = np.repeat(range(11, 23), np.round(8 * excess).astype(int))
        person = rng.integers(0, PEOPLE, len(concept))
        cdm.events = [*cdm.events, Records(person, concept, cdm.doses.day[person] + 5)]
    row = pooled(tmp_path, network_study(**YEARLY), cdms)[1].estimates.row(0, named=True)
    assert row["signal"] and row["alert"] is False and row["posterior_low"] < 0 < row["posterior_high"]


@pytest.mark.slow
def test_sites_that_are_blinded_for_lack_of_power_pool_and_the_pool_has_its_own_blind(tmp_path):
    study = network_study({"a": {"design": "sccs"}}, diagnostics={"blind": True, "mdrr": 5}, **YEARLY)
    sites, results = pooled(tmp_path, study, [site_cdm(seed, [0.5], [7], controls=30) for seed in range(5)])
    blinded = [site for site in sites if site.estimates["failed_diagnostics"][0] == "power"]
    assert len(blinded) >= 4 and all(site.estimates["status"][0] == "blinded" for site in blinded)
    assert not blinded[0].profile("vaccine", "a", "1").informative
    assert results["network"].select("status", "sites", "alert").row(0) == ("ok", len(blinded), True)
    assert results.alerts()["failed_diagnostics"].to_list() == [[]]

    export_study(blinded[0], tmp_path / "one.zip")
    one = pool_network([tmp_path / "one.zip"], **FAST)
    assert one["network"].select("status", "sites", "fixed_log_rr", "p1", "alert").row(0) == ("blinded", 1, *[None] * 3)
    assert one["network_sites"]["effect_median"].item() is None and one["network_priors"].is_empty()
    assert one.alerts().is_empty() and "Blinded" in render(one)
    export_study(blinded[0], tmp_path / "one.zip", withhold_small=True)
    assert "1" not in read_export(tmp_path / "one.zip")["profiles"]["outcome"]


@pytest.mark.parametrize("analysis", [HISTORICAL, {"design": "scri", "control": [29, 56]}])
def test_an_outcome_that_no_site_has_is_a_row_with_a_status(analysis, tmp_path):
    study = network_study({"a": analysis}, **YEARLY)
    results = pooled(tmp_path, study, [site_cdm(seed, [0], [1]) for seed in range(2)])[1]
    assert results["network"].select("status", "sites", "alert").row(0) == ("not_estimable", 0, False)
    assert "Could not be tested" in render(results)


@pytest.mark.slow
def test_a_site_that_is_blinded_for_bias_does_not_blind_the_pool(tmp_path):
    biased = site_cdm(2, [30], [6], controls=30)
    concept = np.repeat(range(11, 23), 60)
    person = np.random.default_rng(1).integers(0, PEOPLE, len(concept))
    biased.events = [*biased.events, Records(person, concept, biased.doses.day[person] + 5)]
    study = network_study(diagnostics={"blind": True}, **YEARLY)
    sites, results = pooled(tmp_path, study, [site_cdm(1, [30], [3], controls=30), biased])
    assert [site.estimates["status"][0] for site in sites] == ["ok", "blinded"]
    assert results.alerts()["observed"].to_list() == [sites[0].estimates["observed"][0]]


@pytest.mark.long
def test_counts_that_are_shown_for_being_large_raise_no_false_alerts(tmp_path):
    nulls, zips = 60, [tmp_path / f"{number}.zip" for number in range(6)]
    study = protocol({"a": HISTORICAL}, range(31, 32 + nulls), range(11, 23), every_record=True, **YEARLY)
    for seed, path in enumerate(zips):
        cdm, span = site_cdm(seed, [1], [1], controls=30), range(-DAYS, DAYS)
        rare = scattered(np.random.default_rng([1, seed]), PEOPLE, range(31, 31 + nulls), 3.5 * len(span) / 28, span)
        background = scattered(np.random.default_rng([2, seed]), PEOPLE, [31 + nulls], 3.5 * len(span) / 28, span)
        harm = Records(np.arange(10), np.full(10, 31 + nulls), cdm.doses.day[:10] + 3)
        cdm.events = [*cdm.events, rare, background, harm]
        exported(study, cdm.write(tmp_path / f"site{seed}"), path, withhold_small=True)
    results = pool_network(zips, **FAST)
    alerted = set(results.alerts()["outcome"])
    assert str(31 + nulls) in alerted and len(alerted) - 1 <= 0.05 * nulls
    assert any("not assured" in caution for caution in results.manifest["cautions"])


def test_the_zip_that_differs_from_the_rest_is_the_one_named(tmp_path):
    for name, alpha in {"a": 0.1, "b": 0.05, "c": 0.05}.items():
        study = network_study(testing={"alpha": alpha}, **YEARLY)
        exported(study, site_cdm(ord(name), [8], [1]).write(tmp_path / name), tmp_path / f"{name}.zip")
    with pytest.raises(InputError, match=r"a\.zip ran a different protocol from .*b\.zip:\n.*was 0\.05, now 0\.1"):
        pool_network(sorted(tmp_path.glob("*.zip")), **FAST)
