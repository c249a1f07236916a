import math
import re

import pytest

from cdm_surveil import (
    InputError,
    describe_study,
    evaluate_study,
    export_study,
    load_results,
    pool_network,
    run_study,
    write_report,
)
from cdm_surveil.report import figures, render
from cdm_surveil.results.advice import recommendations
from tests.support.cdm import EVENT, OTHER_VACCINE, VACCINE, Person, study, tables
from tests.support.designs import EVERY_DESIGN, flu_study
from tests.support.strata import Resident, tables_with_traits

THIRD = {"id": "third", "concepts": [102], "risk": [21, 30]}
ILL = {"id": "ill", "concepts": [301], "days": 30}
HOSTILE = "</script><img src=x onerror=alert(1)> <!-- {{7*7}} 100% 'a' \"b\": <b>c</b>"


def on_screen(locator):
    box = locator.bounding_box()
    return box["y"] >= 0 and box["y"] + box["height"] <= 800


def test_the_site_report(visit, finished, tmp_path):
    page = visit(write_report(finished, tmp_path / "report.html"))
    first = page.locator("#headlines tbody tr").first.inner_text()
    assert "planted" in first and "Alert" in first and "Raised on 20" in first and "systematic error" in first
    assert "does not rule out" in page.locator("#headlines tbody tr").last.inner_text()
    assert "1 alert to review" in page.locator("h1").inner_text() and on_screen(
        page.locator("#summary").get_by_text("0.1 false alerts")
    )
    assert on_screen(page.locator(".trust"))
    assert on_screen(page.locator("#summary").get_by_text("An alert is not proof of cause"))

    shown = page.locator("#results tbody tr:visible")
    assert shown.count() == 2
    page.select_option("#show", "all")
    assert shown.count() == 95
    page.locator("#results th").nth(2).click()
    values = [
        float(text.split()[1]) for text in shown.locator("td:nth-child(3)").all_inner_texts() if text[2].isdigit()
    ]
    assert values == sorted(values) and len(values) > 80
    page.check("#signals-only")
    assert 1 <= shown.count() < 40
    page.uncheck("#signals-only")
    page.fill("#find", "contusion")
    shown.locator("a").nth(2).click()
    assert page.locator("#outcome h3").inner_text().startswith("Contusion of toe")
    assert page.locator("#controls [data-select=analysis]").input_value() == "sccs"
    assert page.locator("#outcome .plot .main-svg").count() >= 3 and page.locator("#controls .plot").count() == 2
    page.select_option("#outcome [data-select=outcome]", "unaffected")
    assert "detected" in page.locator("#outcome").inner_text()
    page.locator("#provenance").scroll_into_view_if_needed()
    assert on_screen(page.locator(".banner")) and page.pdf().startswith(b"%PDF")


@pytest.mark.long
def test_every_design_and_the_evaluation_draw(visit, simulated, tmp_path):
    results = evaluate_study(run_study(flu_study(controls=10, min_cell_count=0), simulated, jobs=1), jobs=1)
    page = visit(write_report(results, tmp_path / "report.html"))
    titles = set()
    for variant in results.protocol.variants:
        page.select_option("#outcome [data-select=analysis]", variant.id)
        titles |= set(page.locator(".gtitle").all_text_contents())
    assert len(titles) == 14 and all(title.endswith("(simulated data)") for title in titles)


def test_the_evaluation_leads_with_its_advice_and_folds_its_tables(visit, load_into, tmp_path):
    controls = range(300, 308)
    people = [Person([5 * n], records=[("condition", 300 + n % 8, 5 * n + 1 + 3 * (n % 7))]) for n in range(16)]
    protocol = study(*({"design": "sccs", "risk": [1, last]} for last in (10, 14)), negative_controls=controls)
    results = evaluate_study(run_study(protocol, **load_into("duckdb", tables(people))))
    page = visit(write_report(results, tmp_path / "report.html"))
    section, (advice,) = page.locator("#evaluation"), recommendations(results)
    assert section.locator("h2 + *").inner_text() == str(advice)
    compared = section.locator("tbody tr:visible")
    assert compared.locator("td:first-child").all_inner_texts() == ["a0", "a1"]
    best = compared.filter(has_text=advice.analysis).locator("td").all_inner_texts()
    assert best[2].startswith(f"{advice.type_1_error:.1%} (") and best[4] == f"{advice.power:.1%}"

    assert section.locator("details").count() == 5
    section.get_by_text("Each rule at the latest look").click()
    section.locator("[data-select=analysis]").select_option("a1")
    assert section.locator("details table:visible").count() == 1
    assert "Calibrated MaxSPRT" in section.locator("details[open]").inner_text()


def test_each_exposure_opens_in_its_own_primary_analysis(visit, load_into, tmp_path):
    people = [Person([5], [6 + n], records=[("drug", OTHER_VACCINE, 50)]) for n in range(80)]
    protocol = study(
        *({"design": "sccs", "risk": [1, 10], "exposures": [name]} for name in ("v", "w")),
        exposures=[{"id": "v", "concepts": [VACCINE]}, {"id": "w", "concepts": [OTHER_VACCINE]}],
    )
    run_study(protocol, out=tmp_path / "study", **load_into("duckdb", tables(people)))
    page = visit(tmp_path / "study" / "report.html")
    for exposure, analysis in (("w", "a1"), ("v", "a0")):
        page.select_option("#outcome [data-select=exposure]", exposure)
        chosen = page.locator("#outcome [data-select=analysis] option:checked")
        assert (chosen.get_attribute("value"), chosen.inner_text()[:8]) == (analysis, "Primary:")
        assert "no page" not in page.locator("#outcome").inner_text()


def test_the_network_report(visit, finished, tmp_path):
    export_study(finished, tmp_path / "site.zip")
    pool_network([tmp_path / "site.zip"], tmp_path / "network", controls="none", jobs=1)
    page = visit(tmp_path / "network" / "report.html")
    first = page.locator("#headlines tbody tr").first.inner_text()
    assert "Alert" in first and "1 of 1" in first and load_results(finished).facts.site.id in first
    assert on_screen(page.locator("#first-forest .plot")) and page.locator("#outcome .plot").count() == 6
    assert "rests on 1 informative site" in page.locator("#outcome").inner_text()
    page.select_option("#outcome [data-select=outcome]", "unaffected")
    assert "no alert" in page.locator("#outcome h3").first.inner_text() and on_screen(page.locator(".banner"))
    page.check("#signals-only")
    assert page.locator("#results tbody tr:visible").count() == 1


def test_names_stay_text(visit, load_into, tmp_path):
    cohort = {"id": HOSTILE[:90], "name": HOSTILE}
    protocol = study(
        # Two with the same words, so that their ids are shown.
        *({"id": name, "design": "sccs", "risk": [1, 10]} for name in (HOSTILE[:90], "twin")),
        exposures=[cohort | {"concepts": [VACCINE]}],
        outcomes=[cohort | {"concepts": [EVENT]}],
        negative_controls=[{"concept": EVENT, "name": HOSTILE}],
        name=HOSTILE[:90],
    )
    db = load_into("duckdb", tables([Person([20], [25]), Person([20], [50])]))
    export_study(run_study(protocol, **db, out=tmp_path / "site", database_id=HOSTILE), tmp_path / "site.zip")
    pool_network([tmp_path / "site.zip"], tmp_path / "network")
    for folder in ("site", "network"):
        page = visit(tmp_path / folder / "report.html")
        assert page.locator("#outcome h3").first.text_content().startswith(HOSTILE) and page.locator("img").count() == 0
        ticks = "".join(page.locator("#outcome .plot .ytick").all_text_contents())
        assert HOSTILE.replace(" ", "") in ticks.replace(" ", "")
        assert "Not calibrated" in page.locator("#headlines").inner_text()


def test_small_counts_are_masked_in_the_page_and_its_data(load_into):
    db = load_into("duckdb", tables([Person([20], [25])] * 777 + [Person([20], [50])] * 1234))
    results = run_study(study({"design": "sccs", "risk": [1, 10]}, min_cell_count=1000), **db)
    masked, unmasked = (render(results, unmasked=choice).split("<script>")[0] for choice in (False, True))
    assert ">777 /" in unmasked and '"777"' in unmasked and ",777," in unmasked
    assert "&lt;1000" in masked and not any(form in masked for form in (">777", '"777"', ",777,", "[777"))


@pytest.mark.slow
def test_figures_in_a_notebook(finished, simulated):
    results = load_results(finished)
    path = figures.llr_path(results, "vaccine", "hc", "planted")
    assert path.data[0].y == pytest.approx(
        results.estimates.filter(analysis="hc", outcome="planted")["llr"].to_list(), rel=1e-3
    )
    for draw in (figures.estimate_path, figures.likelihood, figures.events_by_day, figures.background_rates):
        assert draw(results, "vaccine", analysis="hc", outcome="planted").data
    assert figures.forest(results, "vaccine", "planted").data and figures.funnel(results, "vaccine", "sccs").data
    cox = run_study(flu_study({"cox": EVERY_DESIGN["cox_strata"]}, 0), simulated)
    assert figures.balance(cox, "fluzone", "cox").data and figures.overlap(cox, "fluzone", "cox").data
    for wrong, message in (
        ((results, "vaccine", "hc", "absent"), "no outcome 'absent'"),
        ((results, "vaccine", "hc", "planted"), "nothing to draw"),
    ):
        with pytest.raises(InputError, match=message):
            figures.survival(*wrong)


def test_an_alert_prints_on_one_page(visit, finished):
    page = visit(finished / "report.html")
    text = page.locator("#alert-1").inner_text()
    excess = load_results(finished)["corrected_excess"].filter(outcome="planted")["excess_per_million"].item()
    assert all(words in text for words in (f"{excess:,.0f} (", "likeliest cluster is on days", "What remains unknown"))
    assert page.locator("#alerts article").count() == 1 and page.locator("#alert-1 .plot").count() == 2
    page.evaluate("window.print = () => {}")
    page.click("[data-print]")
    assert len(re.findall(rb"/Type /Page\b", page.pdf(prefer_css_page_size=True))) == 1


def two_vaccines_and_strata(load_into):
    """Of 19 doses, 10 have the other vaccine on their day and 3 have a third."""

    def cases(days, doses, concept, race):
        return [Resident(doses, [day], records=[("drug", concept, 20)], race=race) for day in days]

    people = cases([25, 50] * 6, [], OTHER_VACCINE, 8527) + cases([25, 50] * 5, [20], OTHER_VACCINE, 8516)
    people += cases([50] * 6, [20], 0, 8516) + cases([50] * 3, [20], 102, None)
    other = {"id": "other", "name": HOSTILE, "concepts": [OTHER_VACCINE]}
    protocol = study(
        {"design": "sccs", "risk": [1, 10], "co_exposures": [other | {"risk": [1, 10]}, THIRD]},
        {"design": "historical_comparator", "risk": [1, 10], "anchor": other, "strata": ["race", ILL]},
    )
    return run_study(protocol, **load_into("duckdb", tables_with_traits(people)))


def test_other_vaccines_and_strata_are_shown_and_masked(visit, load_into, tmp_path):
    results = two_vaccines_and_strata(load_into)
    page = visit(write_report(results, tmp_path / "report.html"))

    def rows(where):
        return [row.locator("td").all_inner_texts() for row in page.locator(f"{where} tbody tr").all()]

    either, fitted, third, estimate, masked = rows("#other-vaccines")
    # The 13 doses with either vaccine, less the 10 with the first, would give the third's.
    assert either[2:] == ["13", "68.4%", "13"]
    assert fitted == [HOSTILE, "Co-exposure", "hidden", "\u2013", "hidden"] and page.locator("img").count() == 0
    assert third == ["third", "Co-exposure", "<5", "\u2013", "<5"]
    log_rr = results["co_exposures"].filter(co_exposure="other")["log_rr"].item()
    assert estimate[2:5] == [HOSTILE, "Days 1 to 10", "11"] and estimate[5].startswith(f"{math.exp(log_rr):.2f} (")
    assert masked[4:] == ["<5", "Masked, as it rests on a small count"] and estimate[2:] in rows("#outcome")
    assert rows("#strata") == [["Race", "31", "2", "<5", "\u2013"], ["ill", "31", "\u2013", "\u2013", "0"]]
    methods = page.locator("#methods").inner_text()
    for words in (
        "fits these co-exposures in the same model",
        "Drug records of concept 102 with descendants. It has a term for days 21 to 30",
        "stratified by race and membership of ill",
        "an unknown value is its own stratum",
        "membership is that of the day before it",
        "judged 6 days earlier",
        "a harm that both have does not show",
    ):
        assert words in methods


@pytest.mark.slow
def test_the_page_of_a_description_draws_its_charts_and_holds_no_masked_count(visit, load_into, tmp_path):
    def person(number):
        # 40 doses in the first week, 3 in the second and 17 in the third; and 3 events in the oldest men.
        week = (number >= 40) + (number >= 43)
        events = [25 - 3 * number] if number < 100 else []
        return Person([7 * week] * (number < 60), events, [(-400, 27)], *((8507, 1920) if number < 3 else ()))

    protocol = study(
        {"design": "sccs", "risk": [1, 10]},
        exposure={"name": HOSTILE},
        outcomes=[{"id": "e", "name": HOSTILE, "concepts": [EVENT]}, {"id": "none", "concepts": [201], "test": False}],
        looks={"every": "2 weeks"},
        testing={"calibration": "none"},
    )
    people = [*map(person, range(200)), Person(events=[27], periods=[(-400, 27)])]
    describe_study(protocol, **load_into("parquet", tables(people)), out=tmp_path / "out")
    page = visit(tmp_path / "out" / "report.html")
    assert page.locator("#headlines tbody td").all_inner_texts()[:2] == [HOSTILE, HOSTILE]
    assert "carried on at the pace of the four weeks to 2010-01-28" in page.inner_text("#assumptions")
    for section in ("forecast", "incidence"):
        assert page.locator(f"#{section} .plot .main-svg").count() >= 2

    page.click("#uptake summary")
    assert page.locator("#uptake tbody td:last-child").all_inner_texts() == ["40", "<5", "hidden", "0"]
    assert page.evaluate("document.querySelector('#uptake .plot').data[0].y") == [40, None, None, 0]
    assert "<5" in page.inner_text("#characteristics") and "hidden" in page.inner_text("#characteristics")

    page.select_option("#incidence select", "none")
    assert "not tested" in page.inner_text("#forecast")
    write_report(tmp_path / "out", unmasked=True)
    inside = visit(tmp_path / "out" / "report-unmasked.html")
    assert inside.evaluate("document.querySelector('#uptake .plot').data[0].y") == [40, 3, 17, 0]
