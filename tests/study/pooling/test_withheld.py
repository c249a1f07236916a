"""A pool in which a site withholds its small counts: no power and no upper limit, in any table or sentence."""

import json
import math
from dataclasses import replace

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from cdm_surveil import load_results, pool_network
from cdm_surveil.cli import console
from cdm_surveil.report import render, summary, verdicts
from cdm_surveil.report.view import View
from cdm_surveil.report.workbook import sheets_of
from cdm_surveil.results.model import Results
from cdm_surveil.results.records.estimates import ALPHA_SPENT, LOWER_BOUND, POOL
from cdm_surveil.study.pooling import pool
from tests.support.sites import HISTORICAL, exported, network_study, site_cdm

pytestmark = pytest.mark.slow
FAST = {"controls": "none", "jobs": 1}
ANALYSES = {"a": HISTORICAL, "b": {"design": "sccs"}}
HALVES = {"looks": {"every": "6 months"}}
OF_THE_SITE_ALONE = {"network_sites": {"log_ci_high", "own_high", "bias_high"}, "diagnostics": {"high"}}


@pytest.fixture(scope="module")
def zips(tmp_path_factory):
    """Only the open site has outcome 2."""
    folder = tmp_path_factory.mktemp("withheld")
    db = site_cdm(1, [20, 20], [1, 1], controls=20).write(folder / "open")
    exported(network_study(ANALYSES, (1, 2), **HALVES), db, folder / "open.zip")
    db = site_cdm(2, [2], [2], controls=20).write(folder / "strict")
    exported(network_study(ANALYSES, **HALVES), db, folder / "strict.zip", withhold_small=True)
    return [folder / "open.zip", folder / "strict.zip"]


@pytest.fixture(scope="module")
def results(zips):
    return pool_network(zips, **FAST)


def pool_as_released(monkeypatch, *arguments, **options):
    def only_a_caution(pooled, _):
        caution = "strict withheld small counts. The pool allows for that roughly, so it loses power."
        return Results.of(replace(pooled.facts, cautions=(*pooled.facts.cautions, caution)), pooled.tables)

    with monkeypatch.context() as patch:
        patch.setattr(pool, "allowing_for_withheld", only_a_caution)
        return pool_network(*arguments, **FAST | options)


def assert_only_lower_bounds(results):
    for name in results.tables.keys() - {"profiles"}:
        rows = results[name].filter(outcome="1")
        for column in set(rows.columns) - OF_THE_SITE_ALONE.get(name, set()):
            if column.endswith("high"):
                assert set(rows[column].drop_nulls()) <= {math.inf}, (name, column)
            if column.endswith(("detectable_rr", "mdrr", "p_above")):
                assert rows[column].count() == 0, (name, column)
    assert results.estimates.filter(outcome="1")["posterior_high"].count() > 0
    power = results.diagnostics.filter(database_id=POOL, diagnostic="power", outcome="1")
    assert power.select("status", "value").unique().rows() == [("NOT EVALUATED", None)]
    assert sum("export --seal" in caution for caution in results.facts.cautions) == 1


def test_an_outcome_that_the_site_has_is_a_lower_bound_and_one_that_it_lacks_is_not(results):
    assert_only_lower_bounds(results)
    other = results.estimates.filter(outcome="2", analysis="a")
    assert other.select(pl.col("posterior_high", "alert_detectable_rr", "mdrr").is_finite().all()).row(0) == (True,) * 3
    assert "would probably have been detected" in verdicts.verdict_of(View(results), "vaccine", "a", "2").detail


def test_it_is_neither_unwatched_nor_reassuring(results, capsys):
    view = View(results)
    assert results.unwatched() == [] and results.alerts().is_empty()
    assert summary.title(view, summary.headlines(view)) == "no alert; withheld counts can hide a harm"
    for analysis, label in (("a", "No alert"), ("b", "No signal")):
        verdict = verdicts.verdict_of(view, "vaccine", analysis, "1")
        assert verdict.label == f"{label}, but counts withheld" and "does not rule out" in verdict.detail
    console.findings(results, None)
    printed = capsys.readouterr()
    assert "to \u221e)" in printed.out and "export --seal" in printed.err
    assert any("sealed-sums.md" in note for note in sheets_of(view)[0].notes)
    page = render(results)
    assert "is only a lower bound" in page and "Pool, no upper limit" in page
    alert = {"name": "1", "exposure": "vaccine", "cutoff": None, "calibration": "calibrated", "failed_diagnostics": []}
    assert console.alert_line(alert, results=results).endswith("a site withheld its own.")


def test_an_alert_that_outlasts_maxsprt_has_not_ended(results):
    late = results.estimates.with_columns(pl.col("note").str.replace(LOWER_BOUND, f"{ALPHA_SPENT} {LOWER_BOUND}"))
    assert Results(results.manifest, results.tables | {"estimates": late}).unwatched() == []


def test_a_live_network_from_the_release_loses_its_claims_and_no_decision(zips, results, tmp_path, monkeypatch, cli):
    released = pool_as_released(monkeypatch, zips, tmp_path / "live", monitor=True).results
    assert released.estimates["posterior_high"].is_finite().all()
    stored = load_results(tmp_path / "live")
    assert_only_lower_bounds(stored)
    kept = "alert", "alert_threshold", "alert_alpha", "posterior_median", "posterior_low"
    assert_frame_equal(stored.estimates.select(kept), released.estimates.select(kept))

    # The look without that site has its limits, and the earlier one does not get them back.
    printed = cli("network", zips[0], "--out", tmp_path / "live", "--monitor", "--controls", "none", "--json")[1]
    assert json.loads(printed)["look"] == 2
    series = load_results(tmp_path / "live").estimates.filter(outcome="1", analysis="a")
    assert series["posterior_high"].is_finite().to_list() == [False, True]
    assert series["note"][0] == LOWER_BOUND
