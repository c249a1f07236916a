"""A line list holds the events that an analysis counted, and stays with its owner."""

import stat
from datetime import date

import openpyxl
import polars as pl
import pytest

from cdm_surveil import InputError, list_cases, run_study
from tests.support.cdm import EVENT, MALE, START, Person, study, tables
from tests.support.designs import EVERY_DESIGN, flu_study

SCCS = study({"design": "sccs", "risk": [1, 10], "exclude": [-5, -1]})
DESIGNS = EVERY_DESIGN | {
    "hc_month": {"design": "historical_comparator", "baseline": "estimated", "adjust": "age_sex", "match_month": True},
    "hc_concurrent": {"design": "historical_comparator", "background": "concurrent"},
    "sccs_dependent": {"design": "sccs", "event_dependent": True},
}


@pytest.mark.slow
@pytest.mark.parametrize("age_from", ["year_of_birth", pytest.param("birth_date", marks=pytest.mark.long)])
def test_the_counts_are_those_of_every_design(age_from, simulated_frames, load_into):
    db = load_into(
        "duckdb",
        {n: f.filter(pl.col("person_id") <= 15_000) if "person_id" in f else f for n, f in simulated_frames.items()},
    )
    common = [control.concept for control in flu_study(controls=93).negative_controls]
    outcome = {"id": "common", "concepts": common, "clean_days": 10}
    protocol = flu_study(DESIGNS, 0, outcomes=[outcome], age_from=age_from)
    for row in run_study(protocol, **db, as_of="2018-03-15", jobs=1).latest().to_dicts():
        listed = list_cases(protocol, outcome="common", analysis=row["analysis"], as_of="2018-03-15", **db)
        at_risk, compared = (listed.filter(window=window) for window in ("risk", "control"))
        assert len(at_risk) == row["observed"] > 0, row["analysis"]
        assert at_risk["days_since_dose"].is_between(1, 28).all() and listed["event_date"].max() <= row["cutoff"]
        spec = next(variant.spec for variant in protocol.variants if variant.id == row["analysis"])
        if not spec.against_history and "joint" not in row["analysis"]:
            assert len(compared) == row["comparison_events"], row["analysis"]


def test_what_a_row_says(load):
    people = [
        Person(
            [20, 60], [], died=95, sex=MALE, records=[("condition", 201, 65)], visits=[(9202, 65, 65), (9201, 64, 70)]
        ),
        Person([20], [17], died=48),
        Person([20], [50], born=2000),
        Person([], [25]),
    ]
    frames = tables(people, ancestors=[(EVENT, 201)]) | {
        "concept": pl.DataFrame({"concept_id": [201], "concept_name": ["Acute"]})
    }
    rows = list_cases(SCCS, outcome="e", **load(frames))
    columns = "person_id event_date concept_id concept_name visit age sex dose_number days_since_dose window"
    columns += " died_within_30_days"
    assert rows.select(columns.split()).rows() == [
        (1, date(2010, 3, 7), 201, "Acute", "Inpatient", 40, "male", 2, 5, "risk", "yes"),
        (3, date(2010, 2, 20), 200, None, None, 10, "female", 1, 30, "control", "no"),
        (2, date(2010, 1, 18), 200, None, None, 40, "female", 1, -3, "other", "no"),
    ]


def test_a_cohort_table_and_no_events(load_into, tmp_path):
    cohort = pl.DataFrame({"cohort_definition_id": [7], "subject_id": 1, "cohort_start_date": START})
    db = load_into("duckdb", tables([Person([0])]) | {"cohort": cohort})
    imported = study({"design": "sccs", "risk": [0, 10]}, outcomes=[{"id": "e", "cohort_table": {"cohort_id": 7}}])
    assert list_cases(imported, outcome="e", **db).select("window", "concept_id").rows() == [("risk", None)]
    for name in ("none.csv", "none.xlsx"):
        assert list_cases(SCCS, outcome="e", out=tmp_path / name, **db).is_empty() and (tmp_path / name).exists()


def test_the_file_is_private_says_so_and_keeps_text_as_text(load_into, cli, tmp_path):
    frames = tables([Person([20], [25], id=2**53 + 1)])
    db = load_into("duckdb", frames | {"concept": pl.DataFrame({"concept_id": [EVENT], "concept_name": ["=1+1"]})})[
        "db"
    ]
    (tmp_path / "study.json").write_text(SCCS.model_dump_json(exclude_defaults=True))
    command = "cases", tmp_path / "study.json", "--db", db, "--outcome", "e", "--out"
    for name in ("cases.csv", "cases.xlsx"):
        code, out, error = cli(*command, tmp_path / name)
        assert code == 0 and "1 risk, 0 control" in out and "patient rows" in out and str(2**53 + 1) not in out + error
        assert stat.S_IMODE((tmp_path / name).stat().st_mode) == 0o600 and ("write .xlsx" in error) == (
            name == "cases.csv"
        )
    row = pl.read_csv(tmp_path / "cases.csv").row(0, named=True)
    assert (row["person_id"], row["concept_name"], row["confirmed"]) == (2**53 + 1, "'=1+1", None)
    cells = {head.value: cell for head, cell in openpyxl.load_workbook(tmp_path / "cases.xlsx").active.columns}
    assert [(cells[name].value, cells[name].data_type) for name in ("person_id", "concept_name")] == [
        (str(2**53 + 1), "s"),
        ("=1+1", "s"),
    ]
    assert row["notice"] == cells["notice"].value == "Patient data: keep inside the site"
    code, _, error = cli(*command, tmp_path / "cases.csv")
    assert code == 2 and "may hold a review" in error and cli(*command, tmp_path / "cases.csv", "--overwrite")[0] == 0


def test_it_never_goes_into_a_results_folder_and_mistakes_are_named(load_into, tmp_path):
    db = load_into("duckdb", tables([Person([20], [25])]))
    run_study(SCCS, out=tmp_path / "results", **db)
    for arguments, message in (
        ({"outcome": "e", "out": tmp_path / "results" / "inner" / "cases.csv"}, "is a results folder"),
        ({"outcome": "e", "out": tmp_path / "cases.txt"}, r"\.csv or \.xlsx"),
        ({"outcome": "ee"}, "did you mean 'e'"),
        ({"outcome": "e", "analysis": "sccs"}, "It can be: a0"),
    ):
        with pytest.raises(InputError, match=message):
            list_cases(SCCS, **arguments, **db)
