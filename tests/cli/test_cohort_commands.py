"""`cohort` and `concepts`."""

import json
import re
import stat

import polars as pl
import pytest

from cdm_surveil import cohort_entries
from tests.support.atlas import FLUZONE, saved
from tests.support.records import Rows, as_days, written


def table():
    rows = Rows(3)
    rows.concept(1, concept_name="Myocarditis", vocabulary_id="SNOMED", concept_code="50920009")
    rows.concept(2, parent=1, concept_name="Acute myocarditis, Fiedler's 100% \\ [red]", concept_code="46701001")
    rows.concept(
        3, concept_name="Infective myocarditis", vocabulary_id="ICD10CM", concept_code="I40.0", standard_concept=None
    )
    rows.concept(4, "Observation", concept_name="History of myocarditis", invalid_reason="D", standard_concept=None)
    rows.add("concept_relationship", concept_id_1=3, concept_id_2=2, relationship_id="Maps to")
    rows.add("concept_relationship", concept_id_1=2, concept_id_2=2, relationship_id="Maps to")
    for person, concept, day in ((1, 1, 0), (1, 2, 0), (1, 2, 9), (2, 2, 0), (3, 2, 0)):
        rows.record("condition", person, concept, day, source=3 * (person == 3))
    for person in (1, 2):
        rows.record("visit", person, 9201, 0, visit_end_date=10)
    rows.record("drug", 1, 1593354, 0)
    rows.add("cohort", cohort_definition_id=5, subject_id=2, cohort_start_date=3, cohort_end_date=8)
    return rows.frames()


def options(db):
    return [part for key, value in db.items() for part in (f"--{key.replace('_', '-')}", value)]


def cells(printed):
    return [re.split(r"\s\s+", line.strip()) for line in printed.splitlines() if re.search(r"\s\s\d+\s*$", line)]


def test_cohort_counts_each_rule_and_writes_entries_only_when_asked(load, cli, tmp_path, monkeypatch):
    db, folder = load(table()), tmp_path / "work"
    folder.mkdir()
    monkeypatch.chdir(folder)
    path = written(folder, {"concepts": [1], "source_concepts": [3], "visits": ["inpatient"], "occurrence": "first"})
    code, printed, _ = cli("cohort", path, *options(db))
    assert code == 0 and list(folder.iterdir()) == [path]
    assert cells(printed) == [
        ["Records of its concepts", "3", "5"],
        ["In a visit: inpatient", "2", "4"],
        ["Entries, with repeats dropped", "2", "3"],
        ["Each person's first", "2", "2"],
        ["2", "Acute myocarditis, Fiedler's 100% \\ [red]", "3", "4"],
        ["1", "Myocarditis", "1", "1"],
    ]
    assert cli("cohort", path, *options(db), "--out", "entries.csv")[0] == 0
    assert as_days(pl.read_csv("entries.csv", try_parse_dates=True)) == [(1, 0, 0), (2, 0, 0)]
    assert stat.S_IMODE((folder / "entries.csv").stat().st_mode) == 0o600


@pytest.mark.filterwarnings("ignore::cdm_surveil.InputWarning")
def test_every_kind_of_definition(load_into, cli, tmp_path):
    db = load_into("duckdb", table())
    saved(tmp_path, FLUZONE)
    for definition in ("fluzone", tmp_path / "cohort.json", written(tmp_path, "atlas: cohort.json\noccurrence: first")):
        assert as_days(cohort_entries(definition, **db)) == [(1, 0, 0)]
    assert as_days(cohort_entries(written(tmp_path, "cohort_table: {cohort_id: 5}"), **db)) == [(2, 3, 8)]
    assert cells(cli("cohort", tmp_path / "cohort.yaml", *options(db))[1]) == [
        ["Entries, with repeats dropped", "1", "1"]
    ]
    code, printed, _ = cli("cohort", "guillain-barre", *options(db), "--out", tmp_path / "none.parquet")
    assert (
        code == 0
        and {row[1] for row in cells(printed)} == {"0"}
        and pl.read_parquet(tmp_path / "none.parquet").is_empty()
    )
    for arguments, message in (
        (["fluzon"], "did you mean 'fluzone'"),
        (["fluzone", "--out", "a.txt"], ".csv or .parquet"),
    ):
        code, _, error = cli("cohort", *arguments, *options(db))
        assert code == 2 and message in error


def test_concepts_are_found_by_name_code_or_id(load, cli):
    db = options(load(table()))

    def found(text, *more):
        code, printed, _ = cli("concepts", text, *db, "--json", *more)
        assert code == 0
        fields = "concept_id", "status", "maps_to", "records", "with_descendants"
        return [tuple(map(concept.get, fields)) for concept in json.loads(printed)["concepts"]]

    every = [
        (1, "standard", [], 1, 5),
        (2, "standard", [], 4, 4),
        (3, "non-standard", [2], 1, 1),
        (4, "retired", [], 0, 0),
    ]
    assert found("MYOCARD") == every
    assert found("i400") == found("I4*") == [every[2]]
    assert found("4", "--domain", "observation") == [every[3]]
    assert found("\\ 100% fiedler's") == [every[1]] and found("m_ocarditis") == []
    printed = cli("concepts", "myocarditis", *db, "--limit", 1)[1]
    assert cells(printed) == [["1", "Myocarditis", "SNOMED", "50920009", "Condition", "standard", "1", "5"]]
    assert "1 of 4" in printed and cli("concepts", " * ", *db)[0] == 2
