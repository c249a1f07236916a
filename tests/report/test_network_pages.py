"""What a network's report says of an alert, and of a pool that is sealed."""

import html
import re
from dataclasses import replace

import polars as pl
import pytest

from cdm_surveil import export_study, load_results, pool_network
from cdm_surveil.cli import console
from cdm_surveil.report import render, verdicts, view_to_show
from cdm_surveil.report.methods import methods
from cdm_surveil.report.view import View
from cdm_surveil.report.workbook import sheets_of
from cdm_surveil.results.model import Results
from cdm_surveil.study.status import set_status
from tests.support.page_counts import Page
from tests.support.sealing import sealed_zips, site_results
from tests.support.sites import HISTORICAL, network_study, site_cdm

pytestmark = pytest.mark.slow
FAST = {"controls": "none", "jobs": 1}
STUDY = network_study({"a": HISTORICAL, "b": {"design": "sccs"}}, (1, 2, 3), looks={"every": "6 months"})


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    """Outcome 1 is a harm, of which the second site has under 5 events. Outcome 3 has under 5 in all."""
    sizes = [30, 20, 0.5], [1, 20, 0.5], [10, 20, 0.1]
    cdms = [site_cdm(seed, expected, [3, 1, 3], controls=20) for seed, expected in enumerate(sizes)]
    return site_results(tmp_path_factory.mktemp("sites"), STUDY, cdms)


@pytest.fixture(scope="module")
def folder(sites, tmp_path_factory):
    """The open pool of the first two sites."""
    folder = tmp_path_factory.mktemp("open")
    for site in sites[:2]:
        export_study(site, folder / f"{site.facts.site.id}.zip")
    pool_network(sorted(folder.glob("*.zip")), folder / "pool", **FAST)
    return folder / "pool"


@pytest.fixture(scope="module")
def results(folder):
    return load_results(folder)


def words(markup):
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", markup)).split())


def sheet_of(page):
    (sheet,) = re.findall('(?s)<article class="alert-page".*?</article>', page)
    return words(sheet)


def with_drift_at(results, site, outcomes):
    drifts = (pl.col("database_id") == site) & (pl.col("diagnostic") == "background_drift")
    drifts &= pl.col("outcome").is_in(outcomes)
    diagnostics = results.diagnostics.with_columns(status=pl.when(drifts).then(pl.lit("FAIL")).otherwise("status"))
    return Results(results.manifest, results.tables | {"diagnostics": diagnostics})


def test_an_alert_has_a_page_with_its_sites_and_what_stays_with_them(results):
    sheet = sheet_of(render(with_drift_at(results, "north", ["1"])))
    large = results["network_sites"].filter(database_id="east", analysis="a", outcome="1", look=2)["observed"].item()
    assert "a network of 2 databases" in sheet and "at look 1 of 2" in sheet and "inside the network only" in sheet
    assert re.search(rf"east 9\d\.\d% {large} .* alert .* north \d\.\d% <5 .* Background drift", sheet)
    assert "Events / expected hidden /" in sheet and "Self-controlled case series" in sheet
    assert "Failed at north: background drift." in sheet and sheet.count("background drift") == 1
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


@pytest.fixture(scope="module")
def zips(sites, tmp_path_factory):
    """Sealed. At one site, the background of outcomes 1 and 3 has drifted."""
    drifted = with_drift_at(sites[1], "north", ["1", "3"])
    return sealed_zips(tmp_path_factory.mktemp("sealed"), [sites[0], drifted, sites[2]])


@pytest.fixture(scope="module")
def pool(zips):
    return pool_network(zips, **FAST)


def test_a_sealed_pool_says_so_and_makes_no_claim_of_its_sites(pool, capsys):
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


def test_a_failure_at_a_sealed_site_tempers_the_verdicts(pool):
    assert "does not rule out an effect" in verdicts.verdict_of(View(pool), "vaccine", "a", "3").detail
    assert pool.alerts()["failed_diagnostics"].to_list() == [["background_drift"]]
    assert "Failed at 1 site: background drift." in sheet_of(render(pool))


def test_a_sealed_pools_counts_are_masked_as_one_databases_are(pool):
    true = dict(pool.estimates.filter(analysis="a", look=2, is_control=False).select("outcome", "observed").rows())
    for unmasked, small in ((False, "<5"), (True, str(true["3"]))):
        page = Page(render(pool, unmasked))
        shown = [page.counts["look", "vaccine", "a", outcome, 2, "Events"] for outcome in "123"]
        assert shown == [str(true["1"]), str(true["2"]), small] and page.unread == 0


def test_a_live_sealed_network_announces_its_alert_and_takes_a_status(zips, tmp_path, cli):
    code, printed, _ = cli("network", *zips, "--out", tmp_path / "live", "--monitor", "--jobs", 1)
    assert code == 0 and "New alert: 1 after vaccine" in printed and "This pool is sealed" in printed
    given = "--exposure", "vaccine", "--outcome", "1", "--set", "refuted", "--by", "Safety team", "--note", "Miscoded"
    assert cli("status", tmp_path / "live", *given)[0] == 0
    sheet = sheet_of((tmp_path / "live" / "report.html").read_text(encoding="utf-8"))
    assert "Status: Refuted" in sheet and "a sealed network of 3 databases" in sheet


def test_the_methods_say_whether_the_sites_were_centred(results):
    for centred in (True, None):
        text = " ".join(methods(View(Results.of(replace(results.facts, centred=centred), results.tables))))
        assert ("centred on its own controls" in text) is bool(centred)
        assert ("spread over the sites roughly as the outcome is" in text) is not bool(centred)
