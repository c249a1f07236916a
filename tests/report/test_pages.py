"""The pages as a reader uses them: by keyboard, by address, on a phone and on paper. `tab` is each browser in turn."""

import io
from urllib.parse import urlencode

import polars as pl
import pytest
from axe_playwright_python.sync_playwright import Axe
from pypdf import PdfReader

from cdm_surveil import load_results
from cdm_surveil.report import render, site, view_to_show
from cdm_surveil.results.model import Results
from tests.support.browsers import HEIGHT, NARROW, WIDE
from tests.support.reports import ODD_ID

EXPOSURE, ANALYSIS, OUTCOME = (f"#outcome [data-select={key}]" for key in ("exposure", "analysis", "outcome"))
THE_ALERT = "Myocarditis or pericarditis: alert, not calibrated"
# The slowest tests run in Chromium every time, and in Firefox in their turn.
firefox_in_turn = pytest.mark.parametrize(
    "tab",
    [pytest.param("chromium", marks=pytest.mark.slow), pytest.param("firefox", marks=pytest.mark.long)],
    indirect=True,
)

# Where the keyboard is. It is `seen` if it has a ring, and nothing covers the top of it.
FOCUS = """() => {
    const node = document.activeElement;
    const box = node.getClientRects()[0];
    const onTop = document.elementFromPoint(box.x + Math.min(box.width / 2, 8), box.y + Math.min(box.height / 2, 8));
    const cell = node.closest("td, th");
    const rows = cell ? [...cell.closest("table").rows].filter((row) => !row.hidden) : [];
    return {
        what: node.outerHTML.slice(0, 120),
        seen: node.contains(onTop) && getComputedStyle(node).outlineStyle !== "none",
        grid: node.closest("[role=grid]")?.id ?? null,
        place: cell && [rows.indexOf(cell.parentElement), cell.cellIndex],
    };
}"""

# The text of whatever should fit the screen's width and does not.
CUT_OFF = """() => {
    const width = document.documentElement.clientWidth;
    const outside = (node) => node.getBoundingClientRect().left < 0 || node.getBoundingClientRect().right > width;
    const mustFit = "caption, .plot :is(.gtitle, .xtitle, .annotation), .cards td, .alert-page dd, .scan td";
    const texts = [...document.querySelectorAll(mustFit)].filter(outside).map((node) => node.textContent);
    return document.documentElement.scrollWidth > width ? ["the page itself", ...texts] : texts;
}"""
UNFOLD = "() => document.querySelectorAll('details').forEach((details) => { details.open = true; })"


def focus_on(tab, selector):
    tab.js("(selector) => document.querySelector(selector).focus()", selector)


def place_after(tab, *keys):
    """The row and column that these keys lead to, which the reader must be able to see."""
    tab.press(*keys)
    focus = tab.js(FOCUS)
    assert focus["seen"], focus
    return tuple(focus["place"])


def page_shown(tab):
    """The drop-downs' exposure and analysis, and the heading of the outcome's page."""
    return tab.value(EXPOSURE), tab.value(ANALYSIS), *tab.texts("#outcome h3")


def is_at_top(tab, selector):
    """Whether this starts just below the header."""
    gap = """(selector) => document.querySelector(selector).getBoundingClientRect().top
        - document.querySelector("header").getBoundingClientRect().bottom"""
    return -1 <= tab.js(gap, selector) < 20


# Keyboard


def stops_of(tab, key):
    """Press Tab, or Shift+Tab, from one end of the page to the other, and say where the keyboard was each time."""
    tab.js("(id) => { window.stops = []; document.getElementById(id).focus(); }", f"start-{key}")
    for _ in range(300):
        tab.press(key)
        if tab.js("() => document.activeElement.parentElement === document.body"):
            return tab.js("() => stops.slice(0, -1)")
    pytest.fail("the keyboard cannot leave the page")


@firefox_in_turn
def test_every_control_is_reached_seen_and_left(tab, site_report):
    tab.open(site_report)
    # Two buttons of the test's own stand for the browser's, before and after the page.
    record = f"""() => {{
        const controls = ":is(a, button, select, input, summary):not([role=grid] *)";
        window.missed = new Set([...document.querySelectorAll(controls)].filter(
            (node) => node.checkVisibility() && !node.closest(".plot")));
        document.body.insertAdjacentHTML("afterbegin", '<button id="start-Tab">before</button>');
        document.body.insertAdjacentHTML("beforeend", '<button id="start-Shift+Tab">after</button>');
        addEventListener("keyup", (event) => {{
            if (event.key !== "Tab") return;
            missed.delete(document.activeElement);
            stops.push(({FOCUS})());
        }});
    }}"""
    tab.js(record)
    for key, width in (("Shift+Tab", WIDE), ("Tab", NARROW)):
        tab.resize(width)
        tab.settle()
        stops = stops_of(tab, key)
        assert tab.js("() => [...missed].map((node) => node.outerHTML)") == []
        assert [stop["what"] for stop in stops if not stop["seen"]] == []
        assert sorted(stop["grid"] for stop in stops if stop["grid"]) == ["overview", "results"]
    assert any('aria-label="Look by look"' in stop["what"] for stop in stops)


def test_arrow_keys_move_in_a_grid_as_it_is_sorted_and_filtered(tab, site_report):
    tab.open(site_report, "#grid?show=all", NARROW)
    focus_on(tab, "#signals-only")
    assert place_after(tab, "Tab") == (0, 0)
    assert place_after(tab, "ArrowUp", "ArrowLeft") == (0, 0)
    assert place_after(tab, "ArrowDown", "End") == (1, 7)
    assert place_after(tab, "Home", "PageDown") == (11, 0)
    assert place_after(tab, "Control+End") == (22, 7)
    # Up and to the left lie the sticky headings and names.
    assert place_after(tab, "PageUp", *["ArrowLeft"] * 5) == (12, 2)
    assert place_after(tab, "Shift+Tab", "Tab") == (12, 2)

    assert place_after(tab, "Control+Home", "Enter", "Enter", "ArrowDown") == (1, 0)
    assert tab.texts("#results td:focus") == ["40303"]
    tab.enter("#find", "embolism moderna")
    focus_on(tab, "#signals-only")
    assert place_after(tab, "Tab", "ArrowDown", "ArrowDown", *["ArrowRight"] * 4) == (1, 4)
    tab.press("Enter")
    assert page_shown(tab) == ("moderna-2", "sccs_1_28", "Pulmonary embolism: no alert")
    tab.press("Tab")
    assert tab.js("(selector) => document.activeElement.matches(selector)", EXPOSURE)
    tab.travel(-1)
    assert place_after(tab, "ArrowLeft") == (1, 3)


# The address


@pytest.mark.long
def test_the_other_reports_keep_their_views_too(chromium, network_report, description_report):
    chromium.open(network_report, "#outcome?outcome=gbs&exposure=moderna-2")
    assert page_shown(chromium)[:3] == ("moderna-2", "sccs_1_21", "Guillain-Barre syndrome: no alert")

    chromium.open(description_report)
    chromium.click("#headlines a[href*='outcome=pe&exposure=moderna-2']")
    assert (
        chromium.value("#forecast [data-select=exposure]") == "moderna-2"
        and chromium.value("#incidence select") == "pe"
    )
    assert chromium.address.startswith("#forecast?outcome=pe") and chromium.texts("#unknown") == []


@firefox_in_turn
def test_the_address_holds_the_view(tab, site_report):
    tab.open(site_report)
    opening = ("pfizer-1", "sccs", THE_ALERT)
    assert page_shown(tab) == opening and tab.address == ""

    tab.enter("#find", "ménière & moderna")
    link = "#results tbody tr:not([hidden]) td:nth-child(6) a"
    copied_link = tab.js("(selector) => document.querySelector(selector).hash", link)
    tab.click(link)
    odd = ("moderna-2", "scri", "Ménière\u2019s disease, or Sjøgren: no signal, not calibrated")
    assert page_shown(tab) == odd and is_at_top(tab, "#outcome")
    assert urlencode({"outcome": ODD_ID}) in tab.address

    tab.click("nav a[href^='#methods']")
    assert page_shown(tab) == odd and is_at_top(tab, "#methods")
    copied_address = tab.address
    tab.travel(-1)
    assert page_shown(tab) == odd and is_at_top(tab, "#outcome")
    tab.travel(-1)
    assert page_shown(tab) == opening
    tab.travel(1)
    tab.reload()
    tab.settle()
    assert page_shown(tab) == odd and is_at_top(tab, "#outcome")

    tab.go_to(site_report, copied_address)
    assert page_shown(tab) == odd and is_at_top(tab, "#methods")
    assert tab.value("#find") == "ménière & moderna" and tab.texts("#shown") == ["1 of 22 rows"]
    tab.go_to(site_report, "#provenance")
    assert page_shown(tab) == opening and tab.value("#find") == ""
    tab.go_to(site_report, copied_link)
    assert page_shown(tab) == odd and is_at_top(tab, "#outcome")


def test_an_address_that_names_something_unknown_says_so(tab, site_report):
    tab.go_to(site_report, "#outcome?outcome=%3Cb%3Eflu%E0&exposure=pfizer-1")
    assert "outcome \u201c<b>flu" in tab.texts("#unknown")[0]
    assert tab.value(OUTCOME) == "" and tab.texts("#outcome .panel > *") == ["Choose an outcome from the list."]
    tab.enter(OUTCOME, "pe")
    assert tab.texts("#unknown") == [] and page_shown(tab)[2] == "Pulmonary embolism: no alert"

    for address, named, pages in (
        ("#outcome?outcome=myocarditis&exposure=moder", "exposure \u201cmoder\u201d", []),
        ("#outcome?outcome=myocarditis&analysis=", "analysis \u201c\u201d", []),
        ("#outcome?outcom=pe", "outcom \u201cpe\u201d", []),
        ("#alert-2", "section \u201calert-2\u201d", [THE_ALERT]),
    ):
        tab.go_to(site_report, address)
        assert named in tab.texts("#unknown")[0] and tab.texts("#outcome h3") == pages


# Drop-downs and filters


def test_an_outcome_opens_in_its_own_window(tab, site_report):
    tab.go_to(site_report)

    def analysis_after_choosing(outcome):
        tab.enter(OUTCOME, outcome)
        assert len(tab.texts("#outcome h3")) == 1
        options = "(selector) => [...document.querySelector(selector).options].map((o) => [o.value, o.text])"
        (primary,) = [analysis for analysis, text in tab.js(options, ANALYSIS) if text.startswith("Primary: ")]
        return tab.value(ANALYSIS), primary

    assert analysis_after_choosing("pe") == ("sccs_1_28", "sccs_1_28")
    assert analysis_after_choosing("40300") == ("sccs", "sccs")
    tab.enter(ANALYSIS, "scri")
    assert analysis_after_choosing("gbs") == ("scri_1_21", "sccs_1_21")
    tab.travel(-1)
    assert (tab.value(OUTCOME), tab.value(ANALYSIS)) == ("40300", "scri")


def test_find_takes_words_in_any_order_ids_and_accents(tab, site_report):
    tab.go_to(site_report, "#grid?show=all")
    expected = {
        "myocarditis pfizer": 1,
        " PFIZER  myocard ": 1,
        "moderna-2": 11,
        "pfizer-2": 0,
        "dose 1 gbs": 1,
        "dose 2": 11,
        "40302": 2,
        "Guillain-Barré": 2,
        "barre\u0301 guillain": 2,
        "meniere's sjogren": 2,
        "Ménières": 2,
        ODD_ID: 2,
        "(.*": 22,
        "embolism gbs": 0,
    }
    found = {}
    for words in expected:
        tab.enter("#find", words)
        found[words] = len(tab.texts("#results tbody tr"))
    assert found == expected

    tab.enter("#find", "")
    tab.enter("#show", "interest")
    focus_on(tab, "#find")
    tab.press(*"4030")
    assert tab.texts("#shown") == ["0 of 22 rows. The other filters hide 8."]


# On a phone


def test_a_forest_plot_a_headline_and_a_rows_names_can_be_read_on_a_phone(tab, site_report):
    # As when a phone is turned upright.
    tab.go_to(site_report)
    tab.resize(NARROW)
    tab.settle()

    def box(selector):
        return tab.js("(selector) => document.querySelector(selector).getBoundingClientRect().toJSON()", selector)

    assert 300 < box("[data-panel=forest] .nsewdrag")["width"] < NARROW
    labels = tab.texts("[data-panel=forest] .annotation")
    assert labels == [
        "Self-controlled case series; risk days 1 to 10",
        "Self-controlled risk interval, control days 31 to 60; risk days 1 to 10",
    ]
    assert box("#headlines .figure b")["right"] < NARROW and tab.js(CUT_OFF) == []

    tab.js("() => document.querySelector('#results').parentElement.scrollTo(10000, 0)")
    outcome, exposure, last = (box(f"#results td:nth-child({column})") for column in (1, 2, 8))
    assert 0 <= outcome["left"] < outcome["right"] <= exposure["left"] + 1
    assert exposure["right"] <= last["left"] < last["right"] <= NARROW


def test_a_swipe_over_a_chart_scrolls_the_page(browser, site_report):
    with browser.new_context(offline=True, has_touch=True, viewport={"width": NARROW, "height": HEIGHT}) as phone:
        page = phone.new_page()
        page.goto(site_report.as_uri())
        plot = page.locator("#outcome .plot").first
        plot.evaluate("(plot) => plot.scrollIntoView({ block: 'center' })")
        ranges = "(plot) => [plot.layout.xaxis.range, plot.layout.yaxis.range]"
        ranges_before, place_before = plot.evaluate(ranges), page.evaluate("scrollY")
        screen = phone.new_cdp_session(page)
        for step, touch in enumerate(["touchStart", *["touchMove"] * 8]):
            finger = {"x": 200 + 3 * step, "y": 400 - 15 * step}
            screen.send("Input.dispatchTouchEvent", {"type": touch, "touchPoints": [finger]})
        screen.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
        page.wait_for_function("(before) => scrollY > before + 50", arg=place_before)
        assert plot.evaluate(ranges) == ranges_before


# On paper


def sheets(tab):
    return PdfReader(io.BytesIO(tab.pdf())).pages


def words_on(sheet):
    """With no spaces, which a PDF does not keep faithfully."""
    return "".join(sheet.extract_text().split())


@firefox_in_turn
def test_the_whole_report_prints(tab, site_report):
    tab.go_to(site_report, "#outcome?outcome=pe&find=moderna", NARROW)
    printed = [words_on(sheet) for sheet in sheets(tab)]
    assert all(printed)
    (alert,) = [words for words in printed if "Whatremainsunknown" in words]
    assert alert.startswith("Alert,notcalibrated:") and "Allresults" not in alert
    # What is folded away, scrolled out of sight or chosen on the screen.
    for words in ("ThrombocytopeniaZafterModerna", "7of22rows", "Pulmonaryembolism:noalert", "Theestimateovertime"):
        assert words in "".join(printed)
    tab.settle()
    widths = tab.js("() => [...document.querySelectorAll('.main-svg')].map((svg) => svg.clientWidth)")
    assert max(widths) < NARROW


def test_an_alert_prints_on_one_upright_sheet(tab, live_report):
    tab.open(live_report, width=NARROW)
    tab.js("() => { window.print = () => {}; }")
    tab.click("[data-print]")
    (sheet,) = sheets(tab)
    assert (sheet.mediabox.width, sheet.mediabox.height) == pytest.approx((595, 842), abs=2)
    for words in ("Myocarditis", "Whentheeventshappened", "Whatremainsunknown"):
        assert words in words_on(sheet)
    tab.settle()
    assert tab.texts("#grid h2") == ["All results"]


@pytest.mark.slow
def test_a_networks_alert_prints_on_one_sheet_with_its_largest_sites(chromium, network_report, tmp_path):
    results = load_results(network_report.parent)
    names = [f"Regional health service {number}" for number in range(12)]
    tables = {
        table: pl.concat(results[table].with_columns(database_id=pl.lit(name)) for name in names)
        for table in ("network_sites", "network_shares")
    }
    (tmp_path / "report.html").write_text(render(Results(results.manifest, results.tables | tables)), encoding="utf-8")
    chromium.open(tmp_path / "report.html", width=NARROW)
    chromium.js("() => { window.print = () => {}; }")
    chromium.click("[data-print]")
    (sheet,) = sheets(chromium)
    for words in ("Myocarditis", "service7", "4moresites", "Theestimateovertime", "Whatremainsunknown"):
        assert words in words_on(sheet)


# What is new


def test_new_signals_are_marked_and_can_be_shown_alone(chromium, site_report, tmp_path):
    assert 'id="new-only"' not in site_report.read_text(encoding="utf-8")
    view = view_to_show(load_results(site_report.parent), unmasked=False, withhold_small=False)
    view.new_signals = frozenset({("pfizer-1", "scri", "myocarditis")})
    (tmp_path / "report.html").write_text(site.site_report(view), encoding="utf-8")
    chromium.open(tmp_path / "report.html")
    chromium.click("#new-only")
    assert chromium.texts("#shown") == ["1 of 22 rows"] and "new=yes" in chromium.address
    assert chromium.texts("#results .new") == chromium.texts("#results td:nth-child(6) .new") == ["new"]


# Every kind of report


def test_nothing_is_cut_off_on_a_phone(chromium, any_report):
    chromium.go_to(any_report, width=NARROW)
    chromium.js(UNFOLD)
    assert chromium.js(CUT_OFF) == []


def test_axe_finds_nothing_serious(chromium, any_report):
    chromium.go_to(any_report)
    chromium.js(UNFOLD)
    for width in (WIDE, NARROW):
        chromium.resize(width)
        chromium.settle()
        violations = Axe().run(chromium.page).response["violations"]
        serious = [rule for rule in violations if rule["impact"] in ("serious", "critical")]
        assert {rule["id"]: [node["html"] for node in rule["nodes"][:3]] for rule in serious} == {}, width
