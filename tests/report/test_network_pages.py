"""What a network's report says of an alert, and of a pool that is sealed."""

import html
import re
from dataclasses import replace

import polars as pl
import pytest

from cdm_surveil import load_results, pool_network
from cdm_surveil.cli import console
from cdm_surveil.report import render, verdicts, view_to_show
from cdm_surveil.report.methods import methods
from cdm_surveil.report.view import View
from cdm_surveil.report.workbook import sheets_of
from cdm_surveil.results.model import Results
from cdm_surveil.results.records.estimates import POOL, SOME_SITES
from cdm_surveil.results.schema import ESTIMATE, SERIES, TABLES
from cdm_surveil.study.status import set_status
from tests.support.page_counts import Page
from tests.support.sites import HISTORICAL, exported, network_study, site_cdm

pytestmark = pytest.mark.slow
STUDY = network_study({"a": HISTORICAL, "b": {"design": "sccs"}}, (1, 2, 3), looks={"every": "6 months"})


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Outcome 1 is a harm, of which the small site has under 5 events. Outcome 3 has under 5 in all."""
    folder = tmp_path_factory.mktemp("pool")
    for seed, (name, expected) in enumerate({"large": [30, 20, 0.5], "small": [1, 20, 0.5]}.items()):
        exported(STUDY, site_cdm(seed, expected, [3, 1, 3], controls=20).write(folder / name), folder / f"{name}.zip")
    pool_network(sorted(folder.glob("*.zip")), folder / "pool", controls="none", jobs=1)
    return folder / "pool"


@pytest.fixture(scope="module")
def results(folder):
    return load_results(folder)


def words(markup):
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", markup)).split())


def sheet_of(page):
    (sheet,) = re.findall('(?s)<article class="alert-page".*?</article>', page)
    return words(sheet)


def with_drift_at(results, site):
    drifts = (pl.col("database_id") == site) & (pl.col("diagnostic") == "background_drift")
    diagnostics = results.diagnostics.with_columns(status=pl.when(drifts).then(pl.lit("FAIL")).otherwise("status"))
    return Results(results.manifest, results.tables | {"diagnostics": diagnostics})


def test_an_alert_has_a_page_with_its_sites_and_what_stays_with_them(results):
    sheet = sheet_of(render(with_drift_at(results, "small")))
    large = results["network_sites"].filter(database_id="large", analysis="a", outcome="1", look=2)["observed"].item()
    assert "a network of 2 databases" in sheet and "at look 1 of 2" in sheet and "inside the network only" in sheet
    assert re.search(rf"large 9\d\.\d% {large} .* alert .* small \d\.\d% <5 .* Background drift", sheet)
    assert "Events / expected hidden /" in sheet and "Self-controlled case series" in sheet
    assert "Failed at small: background drift." in sheet and sheet.count("background drift") == 1
    assert "12 informative controls" in sheet and "chart review stay at the sites" in sheet
    assert "doses" not in sheet and "Excess" not in sheet


def test_the_workbook_has_the_alert_and_no_count_that_the_page_lacks(results):
    sheets = {sheet.name: sheet for sheet in sheets_of(view_to_show(results, unmasked=False, withhold_small=False))}
    assert not any("Doses" in column.heading or "Excess" in column.heading for column in sheets["Alerts"].columns)
    assert "What stays at the sites" in {remark.topic for remark in sheets["Alert notes"].rows}


def test_the_page_has_each_status_and_no_note(folder):
    for status in ("under_review", "validated"):
        set_status(folder, "vaccine", "1", status, "Safety team", "Two charts", render)
    sheet = sheet_of((folder / "report.html").read_text(encoding="utf-8"))
    assert re.search("Status: Validated, by Safety team .* Before that: under review, by Safety team", sheet)
    assert "Two charts" not in sheet


def sealed(results):
    """The results as a sealed pool of the same sites would have them."""
    own = results.diagnostics.filter(database_id=POOL)
    failures = results.diagnostics.filter(pl.col("database_id") != POOL, status="FAIL")
    counted = failures.group_by(*SERIES, "diagnostic", "status", maintain_order=True).agg(value=pl.len().cast(float))
    kept = pl.col(*ESTIMATE, "cutoff", "is_control", "alert", "^(fixed|pooled)_.*$")
    tables = {
        "estimates": results.estimates,
        "profiles": results["profiles"],
        "diagnostics": pl.concat([own, counted.with_columns(database_id=pl.lit(SOME_SITES))], how="diagonal"),
        "network": TABLES["network"].complete(results["network"].select(kept, status=pl.lit("sealed"))),
    }
    return Results.of(replace(results.facts, sealed=True, priors=None), tables)


def test_a_sealed_pool_says_so_and_makes_no_claim_of_its_sites(results, capsys):
    pool = sealed(results)
    console.findings(pool, None)
    page = render(pool)
    sheets = sheets_of(view_to_show(pool, unmasked=False, withhold_small=False))
    book = " ".join(text for sheet in sheets for text in (*sheet.notes, *(column.heading for column in sheet.columns)))
    for said in (html.unescape(page), capsys.readouterr().out, book):
        assert "This pool is sealed" in said and "whether a site blinded" in said
        for claim in ("nformative site", "own alerts", "ierarchical", "withheld its", "only where every site"):
            assert claim not in said
    assert "would probably have been detected" in page and "first-forest" not in page.partition("<script")[0]
    assert not {"Sites", "How sites differ"} & {sheet.name for sheet in sheets}


def test_a_failure_at_a_sealed_site_tempers_the_verdicts(results):
    pool = sealed(with_drift_at(results, "small"))
    assert "does not rule out an effect" in verdicts.verdict_of(View(pool), "vaccine", "a", "2").detail
    assert pool.alerts()["failed_diagnostics"].to_list() == [["background_drift"]]
    assert "Failed at 1 site: background drift." in sheet_of(render(pool))


def test_a_sealed_pools_counts_are_masked_as_one_databases_are(results):
    pool = sealed(results)
    true = dict(pool.estimates.filter(analysis="a", look=2, is_control=False).select("outcome", "observed").rows())
    for unmasked, small in ((False, "<5"), (True, str(true["3"]))):
        page = Page(render(pool, unmasked))
        shown = [page.counts["look", "vaccine", "a", outcome, 2, "Events"] for outcome in "123"]
        assert shown == [str(true["1"]), str(true["2"]), small] and page.unread == 0


def test_the_methods_say_whether_the_sites_were_centred(results):
    for centred in (True, None):
        text = " ".join(methods(View(Results.of(replace(results.facts, centred=centred), results.tables))))
        assert ("centred on its own controls" in text) is bool(centred)
        assert ("spread over the sites roughly as the outcome is" in text) is not bool(centred)
