import polars as pl
import pytest
from playwright.sync_api import sync_playwright

from cdm_surveil import describe_study, export_study, list_cases, monitor_study, pool_network, run_study, scan_study
from cdm_surveil.report import render
from cdm_surveil.study.status import set_status
from tests.support import browsers
from tests.support.cdm import write
from tests.support.reports import PROTOCOL, database

# The fixtures that each give a report's path. One that is added here is checked by every test that takes `any_report`:
# by axe-core at both widths, and on a phone.
REPORTS = ["site_report", "live_report", "network_report", "scan_report", "description_report"]


@pytest.fixture(scope="module")
def browser():
    path = browsers.find_browser("CDM_SURVEIL_BROWSER", "chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=browsers.QUIET_CHROMIUM)


@pytest.fixture
def visit(browser):
    """Open a report in Playwright, with no network. Any script error, dialog or request fails the test."""
    context = browser.new_context(offline=True, viewport={"width": browsers.WIDE, "height": browsers.HEIGHT})
    problems = []

    def open_page(path):
        page = context.new_page()
        browsers.watch(page, problems)
        page.goto(path.as_uri())
        page.wait_for_selector("body[data-ready]")
        return page

    yield open_page
    context.close()
    assert problems == []


@pytest.fixture(scope="module")
def open_chromium(browser):
    return browsers.ChromiumTab(browser.new_page(offline=True))


@pytest.fixture(scope="module")
def open_firefox(tmp_path_factory):
    program = browsers.find_browser("CDM_SURVEIL_FIREFOX", "firefox", "firefox-esr")
    with browsers.firefox_tab(program, tmp_path_factory.mktemp("firefox")) as tab:
        yield tab


def without_problems(tab):
    tab.problems.clear()
    yield tab
    assert tab.problems == []


@pytest.fixture(params=[pytest.param(name, marks=pytest.mark.slow) for name in ("chromium", "firefox")])
def tab(request):
    """A tab of each browser in turn. Any script error or dialog fails the test."""
    yield from without_problems(request.getfixturevalue(f"open_{request.param}"))


@pytest.fixture
def chromium(open_chromium):
    """The same in Chromium alone, for what does not depend on the browser."""
    yield from without_problems(open_chromium)


@pytest.fixture(scope="session")
def pages_db(tmp_path_factory):
    path = tmp_path_factory.mktemp("pages") / "cdm"
    write(database(), path)
    return path


@pytest.fixture(scope="session")
def site_report(pages_db):
    run_study(PROTOCOL, pages_db, pages_db.with_name("site"), jobs=1)
    return pages_db.with_name("site") / "report.html"


@pytest.fixture(scope="session")
def live_report(pages_db):
    """With a review at each look, and a status."""
    out, review = pages_db.with_name("live"), pages_db.with_name("review.csv")
    cases = list_cases(PROTOCOL, pages_db, "myocarditis", as_of=PROTOCOL.cutoffs[0])
    cases.with_columns(confirmed=pl.lit("Level 2")).gather_every(2).write_csv(review)
    outcomes = PROTOCOL.outcomes[0].model_copy(update={"review": str(review)}), *PROTOCOL.outcomes[1:]
    for cutoff in PROTOCOL.cutoffs[:2]:
        monitor_study(PROTOCOL.model_copy(update={"outcomes": outcomes}), pages_db, out, as_of=cutoff, jobs=1)
    set_status(out, "pfizer-1", "myocarditis", "validated", "Safety team", "See " + "minutes/" * 20, render)
    return out / "report.html"


@pytest.fixture(scope="session")
def network_report(site_report, tmp_path_factory):
    folder = tmp_path_factory.mktemp("network")
    export_study(site_report.parent, folder / "site.zip")
    pool_network([folder / "site.zip"], folder / "pool", controls="none", jobs=1)
    return folder / "pool" / "report.html"


@pytest.fixture(scope="session")
def scan_report(pages_db):
    scan_study(PROTOCOL, pages_db, out=pages_db.with_name("scan"))
    return pages_db.with_name("scan") / "report.html"


@pytest.fixture(scope="session")
def description_report(pages_db):
    describe_study(PROTOCOL, pages_db, out=pages_db.with_name("description"))
    return pages_db.with_name("description") / "report.html"


@pytest.fixture(scope="module", params=REPORTS)
def any_report(request):
    return request.getfixturevalue(request.param)
