"""What a network's report says of an alert, and of a pool that is sealed."""

import html
import re

import polars as pl
import pytest

from cdm_surveil import load_results, pool_network
from cdm_surveil.report import render, view_to_show
from cdm_surveil.report.workbook import sheets_of
from cdm_surveil.results.model import Results
from cdm_surveil.study.status import set_status
from tests.support.sites import HISTORICAL, exported, network_study, site_cdm

pytestmark = pytest.mark.slow
STUDY = network_study({"a": HISTORICAL, "b": {"design": "sccs"}}, (1, 2, 3), looks={"every": "6 months"})


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Outcome 1 is a harm, of which the small site has under 5 events. Outcome 3 has under 5 in all."""
    folder = tmp_path_factory.mktemp("pool")
    for seed, (name, expected) in enumerate({"large": [30, 20, 0.5], "small": [1, 20, 0.5]}.items()):
        exported(STUDY, site_cdm(seed, expected, [3, 1, 1], controls=20).write(folder / name), folder / f"{name}.zip")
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
