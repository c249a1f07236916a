"""The workbook says what the page says, and shows nothing that the page hides."""

import html
import json
import math
import re
import shutil
from dataclasses import replace
from datetime import date
from pathlib import Path

import openpyxl
import polars as pl
import pytest

from cdm_surveil import (
    describe_study,
    evaluate_study,
    export_study,
    load_protocol,
    load_results,
    pool_network,
    run_counts,
    run_study,
    scan_study,
)
from cdm_surveil.report import render
from cdm_surveil.report.workbook import write_workbook
from cdm_surveil.results.masking import blind
from cdm_surveil.results.model import Results
from cdm_surveil.results.people import write_people
from cdm_surveil.results.schema import TABLES
from tests.support import counts
from tests.support.cdm import EVENT, MALE, OTHER_VACCINE, START, VACCINE, Person, study, tables
from tests.support.workbook import read_workbook

STORED = Path(__file__).parent.parent / "stored"
SCCS = {"design": "sccs", "risk": [1, 10]}
DASH = "\u2013"
CORRECTED = "Rate ratio, corrected for bias (95% interval)"
UNCORRECTED = "Rate ratio, not corrected for bias (95% interval)"
PLANTED = "Outcome with a planted effect"
FIGURE = re.compile(r"\d[\d,]*(?:\.\d+)?")


@pytest.fixture
def workbook(tmp_path):
    def write_and_read(results, **options):
        write_workbook(results, tmp_path / "tables.xlsx", **options)
        return read_workbook(tmp_path / "tables.xlsx")

    return write_and_read


def text_of_page(results, **options):
    """The page's words and tables, with no script, figure or style."""
    page = re.sub("<style>.*?</style>", "", render(results, **options).split("<script>")[0], flags=re.DOTALL)
    page, _, data = page.partition('<script id="data" type="application/json">')
    parts = json.loads(data.partition("</script>")[0])["parts"] if data else []
    rows = [parts[row] for part in parts if isinstance(part, dict) for row in part.get("rows", ())]
    texts = [part["text"] for part in parts if isinstance(part, dict) and "text" in part]
    return " ".join([html.unescape(re.sub("<[^>]*>", " ", page)), *texts, *(cell for row in rows for cell in row)])


def assert_figures_are_the_pages(book, page):
    """Each number in a cell is one that the page prints. It only draws subgroups, and some ratios of controls."""
    printed = {float(figure.replace(",", "")) for figure in FIGURE.findall(page)}
    for name in book.keys() - {"Subgroups", "Each control"}:
        for cell in book[name].cells:
            if cell.data_type == "n":
                shown = round(100 * cell.value, 10) if "%" in cell.number_format else cell.value
                assert abs(shown) in printed, f"{name}!{cell.coordinate}"


def with_estimates(results, **columns):
    return Results(results.manifest, results.tables | {"estimates": results.estimates.with_columns(**columns)})


@pytest.mark.slow
def test_a_study_reads_back_as_it_is_stored_and_as_its_page_has_it(finished, workbook):
    results = load_results(finished)
    book, page = workbook(results), text_of_page(results)
    assert list(book) == [
        *("Summary", "Alerts", "Alert notes", "Subgroups", "All analyses", "Each look"),
        *("Diagnostics", "Controls", "Each control", "About"),
    ]
    assert all(sheet.banner.startswith("Simulated data.") and "<5" in sheet.banner for sheet in book.values())
    assert_figures_are_the_pages(book, page)

    alert, quiet = book["Summary"].rows
    stored = results.latest().filter(outcome="planted", analysis="hc").row(0, named=True)
    assert book["Summary"].title == "demo: 1 alert to review"
    assert (alert["Exposure"], alert["Outcome"], alert["Finding"]) == ("Simulated vaccine", PLANTED, "Alert")
    assert (alert["Alert date"], alert["Events"]) == (stored["alert_on"], stored["observed"])
    assert alert["Expected"] == round(stored["expected"], 2)
    ratios = [round(math.exp(stored[f"posterior_{name}"]), 2) for name in ("median", "low", "high")]
    assert [alert["Rate ratio"], alert["Lower limit"], alert["Upper limit"]] == ratios
    assert alert[CORRECTED] in page and "Systematic error" in alert["Failed diagnostics"]
    assert (quiet["Finding"], quiet["Alert date"], quiet["Events"]) == ("No alert", DASH, 0)
    assert quiet["Explanation"] in page and book["Alerts"].rows[0]["Excess"] > 0

    assert len(book["All analyses"].rows) == 2 * 4 and len(book["Each control"].rows) == 93
    assert len(book["Each look"].rows) == len(results.estimates.filter(~pl.col("is_control")))
    assert [row["Cutoff"] for row in book["Each look"].where(Note="Alert raised.")] == [stored["alert_on"]]
    assert book["About"].where(Topic="Protocol digest")[0]["Details"] == results.protocol.digest()
    assert book["About"].where(Topic="Methods")
    ids = {"vaccine", "planted", "unaffected", "hc", "hc_age_sex", *results.estimates["outcome"]}
    assert not [cell.value for sheet in book.values() for cell in sheet.cells if cell.value in ids]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:No alert was tested")
@pytest.mark.parametrize("kind", ["study", "live", "network"])
@pytest.mark.parametrize("version", ["1", "2", "3"])
def test_every_stored_format(version, kind, workbook):
    results = load_results(STORED / version / kind)
    book, page = workbook(results), text_of_page(results)
    (row,) = book["Summary"].rows
    assert book["Summary"].title in page and row[CORRECTED] in page
    assert_figures_are_the_pages(book, page)
    if results.has_alerts:
        assert (row["Finding"], row["Alert date"]) == ("Alert", results.alerts()["cutoff"].item())
    else:
        assert (row["Finding"], row["Alert date"]) == ("Signal", "Unwatched")
        assert "stored before there were alerts" in book["Summary"].text
    assert bool(book["About"].where(Topic="Look 1")) == (kind != "study")
    assert ("Sites" in book) == (kind == "network")


def test_a_small_count_is_masked_unless_asked_for(workbook):
    results = load_results(STORED / "3" / "study")
    results.manifest["protocol"]["min_cell_count"] = 1000
    results = with_estimates(results, observed=777, doses=888)
    masked = workbook(results)
    assert masked["Summary"].rows[0]["Events"] == masked["Each look"].rows[0]["Doses"] == "<1000"
    assert masked["Alerts"].rows[0]["Excess"] == DASH
    for sheet in masked.values():
        assert not {777, 888, -1000} & {cell.value for cell in sheet.cells}
        assert not re.search(r"\b(777|888)\b|-1,?000", sheet.text)
    unmasked = workbook(results, unmasked=True)
    assert unmasked["Summary"].rows[0]["Events"] == 777
    assert all("Small counts are not masked" in sheet.banner for sheet in unmasked.values())


def test_withholding_is_said_and_never_reads_as_no_alert(workbook):
    results = with_estimates(load_results(STORED / "3" / "study"), observed=3)
    book = workbook(results, withhold_small=True)
    (row,) = book["Summary"].rows
    assert (row["Finding"], row["Alert date"], row["Failed diagnostics"]) == ("Withheld",) * 3
    assert {row["Events"], row["Expected"], row["Rate ratio"], row["Before correction (95% interval)"]} == {DASH}
    assert all(row["Note"].startswith("Withheld.") for row in book["Each look"].rows)
    assert all("under 5 is withheld" in sheet.banner for sheet in book.values())
    assert not {"Alerts", "Diagnostics"} & book.keys()


@pytest.mark.slow
@pytest.mark.parametrize("unmasked", [False, True])
def test_nothing_of_a_blinded_outcome_is_in_any_cell(unmasked, finished, workbook):
    results = load_results(finished)
    results.manifest["protocol"]["diagnostics"]["blind"] = True
    failed = pl.when(outcome="planted").then(pl.lit("background_drift"))
    results = with_estimates(results, failed_diagnostics=failed)
    book = workbook(blind(results), unmasked=unmasked)
    (row,) = book["Summary"].where(Outcome=PLANTED)
    assert (row["Finding"], row["Alert date"]) == ("Blinded", "Unwatched") and "asks for blinding" in row["Explanation"]
    assert "unwatched" in book["Summary"].title and not {"Alerts", "Alert notes", "Subgroups"} & book.keys()
    for name in ("Summary", "All analyses", "Each look"):
        for row in book[name].where(Outcome=PLANTED):
            assert not [
                heading for heading, value in row.items() if isinstance(value, int | float) and heading != "Look"
            ]

    # Whatever the outcome's results were, the workbook is the same.
    figures = pl.col("observed", "expected", "log_rr", "posterior_median", "posterior_low", "excess_per_million")
    planted = pl.col("outcome") == "planted"
    other = results.estimates.with_columns(
        pl.when(planted).then(figures * 3 + 7).otherwise(figures),
        alert=pl.when(planted).then(False).otherwise("alert"),
    )
    again = workbook(blind(Results(results.manifest, results.tables | {"estimates": other})), unmasked=unmasked)
    assert [sheet.text for sheet in again.values()] == [sheet.text for sheet in book.values()]


def test_a_table_that_declares_nothing_shows_nothing(workbook, monkeypatch):
    results = load_results(STORED / "3" / "study")
    assert "Diagnostics" in workbook(results, unmasked=True)
    monkeypatch.setitem(TABLES, "diagnostics", replace(TABLES["diagnostics"], masking=None))
    assert "Diagnostics" not in workbook(results, unmasked=True)


def test_a_long_paragraph_of_the_methods_is_spread_over_rows(workbook, monkeypatch):
    paragraph = " ".join(["Word"] * 1_000)
    monkeypatch.setattr("cdm_surveil.report.workbook.about.methods", lambda view: [paragraph])
    rows = workbook(load_results(STORED / "3" / "study"))["About"].rows[-3:]
    assert [row["Topic"] for row in rows] == ["Methods", "Methods, continued", "Methods, continued"]
    assert " ".join(row["Details"] for row in rows) == paragraph


def test_a_pair_that_was_not_analysed_has_its_row(workbook):
    results = load_results(STORED / "3" / "study")
    only_controls = results.tables | {"estimates": results.estimates.filter("is_control")}
    (row,) = workbook(Results(results.manifest, only_controls))["Summary"].rows
    assert (row["Finding"], row["Alert date"], row["Events"]) == ("Not analysed", "Unwatched", DASH)


@pytest.mark.slow
def test_counts_with_alerts_that_are_not_calibrated_and_names_like_formulas(workbook):
    table = pl.concat(
        [
            counts.series("=1+1", [9, 30], exposure="@v", expected=[2, 4]),
            counts.series("007", [2, 4], exposure="@v", expected=[2, 4]),
        ]
    )
    book = workbook(run_counts(table, testing=counts.CLASSICAL))
    alert, quiet = book["Summary"].rows
    assert (alert["Exposure"], alert["Outcome"], alert["Rate ratio"]) == ("@v", "=1+1", 7.5)
    assert alert["Finding"] == book["Alerts"].rows[0]["Finding"] == "Alert, not calibrated"
    assert "not calibrated" in book["Summary"].title and alert[UNCORRECTED].startswith("7.50 (")
    assert book["Each look"].where(Note="Alert raised, not calibrated.")
    assert (quiet["Outcome"], quiet["Finding"], quiet["Counts up to"]) == ("007", "No alert", counts.week(2))
    assert {cell.data_type for sheet in book.values() for cell in sheet.cells} == {"s", "n", "d"}


@pytest.mark.slow
def test_a_pool_hides_its_events_where_a_site_masks_its_own(load_into, workbook, tmp_path):
    for site, events in (("=small", 3), ("large", 40)):
        db = load_into("duckdb", tables([Person([20], [25])] * events + [Person([20], [50])] * 50))
        export_study(run_study(study(SCCS), **db, database_id=site), tmp_path / f"{events}.zip")
    results = pool_network([tmp_path / "3.zip", tmp_path / "40.zip"], tmp_path / "network", jobs=1)
    book = workbook(results)
    assert {row["Site"]: row["Events"] for row in book["Sites"].rows} == {"=small": "<5", "large": 40}
    assert {row["Its own alert"] for row in book["Sites"].rows} == {"Unwatched or not known"}
    assert [book[name].rows[0]["Events"] for name in ("Summary", "All analyses", "Each look")] == ["hidden"] * 3
    assert_figures_are_the_pages(book, text_of_page(results))


@pytest.mark.slow
def test_subgroups_a_review_and_co_exposures(load_into, workbook, tmp_path):
    other = [("drug", OTHER_VACCINE, 60)]
    people = [Person([20], [25])] * 30 + [Person([20], [25], sex=MALE)] * 3 + [Person([20], [50])] * 20
    people += [Person([20], [65], records=other)] * 2 + [Person([20], [90], records=other)] * 9
    review = pl.DataFrame({"person_id": range(1, 21), "confirmed": ["yes"] * 18 + ["no"] * 2})
    review.with_columns(event_date=pl.lit(START) + pl.duration(days=25)).write_csv(tmp_path / "review.csv")
    beside = {"id": "flu", "name": "Flu vaccine", "concepts": [OTHER_VACCINE], "risk": [1, 10]}
    written = study(SCCS | {"co_exposures": [beside]}, testing=counts.CLASSICAL).model_dump(
        mode="json", exclude_defaults=True
    )
    written["outcomes"][0]["review"] = "review.csv"
    (tmp_path / "study.json").write_text(json.dumps(written))
    results = run_study(load_protocol(tmp_path / "study.json"), **load_into("duckdb", tables(people)))
    book = workbook(results)
    # The women's count and the total would give the men's.
    assert [row["Events"] for row in book["Subgroups"].where(By="Sex")] == ["hidden", "<5"]
    assert [row["Events"] for row in workbook(results, unmasked=True)["Subgroups"].where(By="Sex")] == [30, 3]
    (reviewed,) = book["Chart review"].rows
    # Two were rejected.
    assert (reviewed["Reviewed on risk days"], reviewed["Confirmed on risk days"]) == (20, "hidden")
    (fitted,) = book["Co-exposures"].rows
    assert (fitted["Co-exposure"], fitted["Events"]) == ("Flu vaccine", "<5")
    assert fitted["Rate ratio (95% interval)"] == "Masked"
    assert_figures_are_the_pages(book, text_of_page(results))


@pytest.mark.slow
def test_an_evaluation(workbook):
    results = evaluate_study(load_results(STORED / "3" / "study"), jobs=1)
    book = workbook(results)
    stored = results["evaluation"].filter(rule="alert", true_rr=2, look=len(results.facts.looks))
    shown = [row["Power at 2"] for row in book["Evaluation"].where(Rule="Alert")]
    assert len(shown) == 2 and shown == pytest.approx(stored["real_power"].to_list(), abs=0.0005)
    assert "error rate" in book["Evaluation"].notes[-1]
    assert_figures_are_the_pages(book, text_of_page(results))


@pytest.mark.slow
def test_a_scan(load_into, workbook):
    people = [Person([20], [23 + n % 2]) for n in range(40)] + [Person([20], records=[("condition", 300, 22)])] * 3
    names = pl.DataFrame({"concept_id": [EVENT, VACCINE, 300], "concept_name": ["#N/A", "Vaccine", "-1"]})
    protocol = study(SCCS, scan={"days": 14, "replicates": 99, "model": "temporal_node"}, negative_controls=[300])
    results = scan_study(protocol, **load_into("duckdb", tables(people) | {"concept": names}))
    book = workbook(results)
    (found,) = book["Summary"].where(Concept="#N/A")
    assert (found["First day"], found["Last day"], found["Events"]) == (3, 4, 40)
    assert (found["p"], found["Kind of p"]) == (0.01, "Not calibrated")
    assert "hypothesis" in book["Summary"].text and "99 replicates" in book["About"].text
    assert book["Codes"].where(Code="#N/A")[0]["Events"] == 40
    assert [(row["Events"], row["Expected"]) for row in book["Controls"].rows] == [("<5", DASH)]
    assert_figures_are_the_pages(book, text_of_page(results))


@pytest.mark.slow
def test_results_with_nothing_to_list_still_have_a_summary(load_into, workbook):
    db = load_into("duckdb", tables([Person([20], [25])]))
    scanned = workbook(scan_study(study(SCCS, scan={"days": 14, "replicates": 99}), **db))["Summary"]
    assert not scanned.rows and scanned.title.endswith("0 findings") and "does not rule out" in scanned.text
    controls = workbook(run_study(study(SCCS, outcomes=[], negative_controls=[EVENT]), **db))
    assert not controls["Summary"].rows and controls["Summary"].title == "test: negative controls only"
    assert len(controls["Each control"].rows) == 1


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(STORED / "3" / "study", tmp_path / "study"))


@pytest.mark.slow
def test_the_command_writes_the_page_too_only_if_asked(folder, cli, tmp_path):
    book, page = tmp_path / "new" / "tables.XLSX", tmp_path / "page.html"
    before = sorted(folder.iterdir())
    assert cli("report", folder, "--xlsx", book) == (0, f"Workbook: {book}\n", "")
    assert sorted(folder.iterdir()) == before
    code, out, _ = cli("report", folder, "--xlsx", book, "--out", page, "--unmasked")
    assert (code, out) == (0, f"Report: {page}\nWorkbook: {book}\n")
    assert "not masked" in page.read_text(encoding="utf-8") and "not masked" in read_workbook(book)["About"].banner


def test_a_mistake_writes_neither_file(folder, cli, tmp_path):
    (tmp_path / "folder.xlsx").mkdir()
    before = sorted(tmp_path.rglob("*"))
    for book, page, flags, message in (
        ("a.xls", "a.html", [], "--xlsx must be an .xlsx file"),
        ("folder.xlsx", "a.html", [], "--xlsx must be an .xlsx file"),
        ("a.xlsx", "a.pdf", [], "--out must be an .html file"),
        ("a.xlsx", "a.html", ["--unmasked", "--withhold-small"], "cannot go with --unmasked"),
    ):
        code, _, error = cli("report", folder, "--xlsx", tmp_path / book, "--out", tmp_path / page, *flags)
        assert code == 2 and message in error
    assert sorted(tmp_path.rglob("*")) == before


def test_a_line_list_or_anyones_work_is_never_overwritten(folder, cli, tmp_path):
    write_people(pl.DataFrame({"person_id": [1], "event_date": [date(2024, 1, 2)]}), tmp_path / "cases.xlsx")
    (tmp_path / "damaged.xlsx").write_bytes(b"PK\x03\x04")
    write_workbook(load_results(folder), tmp_path / "edited.xlsx")
    edited = openpyxl.load_workbook(tmp_path / "edited.xlsx")
    edited["Summary"]["C4"] = "Discussed in March"
    edited.save(tmp_path / "edited.xlsx")
    for path in (tmp_path / name for name in ("cases.xlsx", "damaged.xlsx", "edited.xlsx")):
        before = path.read_bytes()
        code, _, error = cli("report", folder, "--xlsx", path)
        assert code == 2 and "left alone" in error and path.read_bytes() == before


@pytest.mark.slow
def test_a_description_is_masked_as_its_page_is(workbook, load_into):
    weeks = [0] * 40 + [1] * 3 + [2] * 17
    people = [Person([7 * week], [25 - 3 * number], [(-400, 27)]) for number, week in enumerate(weeks)]
    people += [Person(events=[-50], periods=[(-400, 27)], sex=MALE, born=1920)] * 3
    protocol = study(SCCS, exposure={"name": "=1+1"}, looks={"every": "2 weeks"}, testing={"calibration": "none"})
    results = describe_study(protocol, **load_into("parquet", tables(people)))
    book = workbook(results)
    assert [row["Counted doses"] for row in book["Uptake"].rows] == [40, "<5", "hidden", 0]
    assert {row["Exposure"] for row in book["Uptake"].rows} == {"=1+1"}
    assert book["Incidence"].rows[0]["Events"] == 63
    (oldest,) = (row for row in book["Incidence"].rows if row["Sex"] == "male" and row["Age"] == "80 to 89")
    assert (oldest["Events"], oldest["Person-years"], oldest["Rate"]) == ("<5", DASH, DASH)
    assert_figures_are_the_pages(book, text_of_page(results))
    assert [row["Counted doses"] for row in workbook(results, unmasked=True)["Uptake"].rows] == [40, 3, 17, 0]
