"""A new line list keeps all that was typed in the one before."""

import stat
from datetime import timedelta

import openpyxl
import pytest

from cdm_surveil import InputError, InputWarning, list_cases, run_study, write_profile
from cdm_surveil.stats import Profile
from tests.support.cdm import EVENT, OTHER_VACCINE, START, VACCINE, Person, study, tables
from tests.support.reviewing import read_sheet, save_sheet

SCCS = {"design": "sccs", "risk": [1, 10]}
PEOPLE = [Person([30], [day]) for day in (33, 34, 35, 62, 64)]


def reviewed_in(*paths, **keys):
    return study(SCCS, outcome={"review": [str(path) for path in paths]}, **keys)


def fill(path, *cells):
    rows = read_sheet(path)
    save_sheet(path, [row | own for row, own in zip(rows, [*cells, *[{}] * len(rows)], strict=False)])


def by_person(rows, *columns):
    return rows.sort("person_id", "event_date").select("person_id", *columns).rows()


@pytest.mark.parametrize("name", ["cases.csv", pytest.param("cases.xlsx", marks=pytest.mark.slow)])
def test_a_refresh_adds_removes_and_moves_cases(name, load_into, tmp_path):
    path = tmp_path / name
    protocol = reviewed_in(path)
    assert set(
        list_cases(protocol, outcome="e", out=path, **load_into("duckdb", tables(PEOPLE)))["since_last_list"]
    ) == {"new"}
    notes = ['- chest pain,\n"sharp"', "007", "'tis so"]
    fill(path, *({"confirmed": v, "Notes": n} for v, n in zip(("Level 2", "no", "yes"), notes, strict=True)))
    before = path.read_bytes()

    db = load_into("duckdb", tables([PEOPLE[0], Person([30]), Person([30], [37]), *PEOPLE[3:], Person([30], [36])]))
    for again in (False, True):
        rows = list_cases(protocol, outcome="e", out=path, overwrite=True, **db)
        assert by_person(rows, "window", "confirmed", "Notes", "since_last_list") == [
            (1, "risk", "Level 2", notes[0], None),
            (2, None, "no", notes[1], "removed"),
            (3, None, "yes", notes[2], "moved to 2010-02-07"),
            (3, "risk", None, None, None if again else "moved from 2010-02-05"),
            (4, "control", None, None, None),
            (5, "control", None, None, None),
            (6, "risk", None, None, None if again else "new"),
        ]
    kept = path.with_stem("cases.before-1")
    assert kept.read_bytes() == before and stat.S_IMODE(kept.stat().st_mode) == 0o600
    with pytest.warns(InputWarning, match=r"line \d+, \d+\. Those rows are not used"):
        review = run_study(protocol, **db)["review"]
    assert review.select("observed", "reviewed_risk", "confirmed_risk", "unmatched").rows() == [(3, 1, 1, 2)]
    # The cases come back.
    rows = list_cases(protocol, outcome="e", **load_into("duckdb", tables(PEOPLE)))
    assert by_person(rows, "window", "confirmed")[:3] == [(1, "risk", "Level 2"), (2, "risk", "no"), (3, "risk", "yes")]


@pytest.mark.slow
def test_a_verdict_stays_with_its_exposure_and_outlasts_a_narrower_list(load_into, tmp_path):
    db = load_into("duckdb", tables([Person([30], [33], records=[("drug", OTHER_VACCINE, 5)]), Person([70], [75])]))
    two = [{"id": "v", "concepts": [VACCINE]}, {"id": "w", "concepts": [OTHER_VACCINE]}]
    path = tmp_path / "cases.csv"
    protocol = reviewed_in(path, exposures=two, looks={"every": "50 days"})
    list_cases(protocol, outcome="e", out=path, exposure="v", **db)
    fill(path, {"confirmed": "no"}, {"confirmed": "yes"})
    narrow = list_cases(protocol, outcome="e", out=path, exposure="w", as_of="2010-02-20", overwrite=True, **db)
    columns = "exposure", "window", "confirmed", "since_last_list"
    assert narrow.select(columns).rows() == [
        ("w", "control", None, "reviewed in another row"),
        ("v", None, "no", "not in this list"),
        ("v", None, "yes", "not in this list"),
    ]
    assert list_cases(protocol, outcome="e", **db).select(columns[:3]).rows() == [
        ("v", "risk", "no"),
        ("v", "risk", "yes"),
        ("w", "control", None),
    ]


@pytest.mark.slow
def test_other_headings_dates_and_outcomes_survive(load_into, tmp_path):
    path, db = tmp_path / "cases.csv", load_into("duckdb", tables(PEOPLE))
    path.write_text(
        "Subject ID;Event date;outcome;Is confirmed;Onset;confirmed_2;onset_2;note;note;\n"
        "1;03.02.2010;e;ja;01.02.2010;ja;01.02.2010;one;two;three\n"
        "2;04.02.2010;other;nein;;;;;;\n"
    )
    outcomes = [{"id": name, "concepts": [EVENT], "review": str(path)} for name in ("e", "other")]
    protocol = study(SCCS, outcomes=outcomes)
    before = run_study(protocol, **db)["review"]
    rows = list_cases(protocol, outcome="e", out=path, overwrite=True, **db)
    typed = "confirmed", "onset_date", "confirmed_2", "onset_2", "note", "note (column 9)", "(column 10)"
    assert rows.select(typed).row(0) == ("ja", START + timedelta(31), "ja", "2010-02-01", "one", "two", "three")
    assert before["reviewed_risk"].to_list() == [1, 1] and run_study(protocol, **db)["review"].equals(before)


@pytest.mark.slow
def test_each_reviewers_file_stays_their_own(load_into, tmp_path):
    db, paths = load_into("duckdb", tables(PEOPLE)), [tmp_path / "a.xlsx", tmp_path / "b.csv"]
    protocol = reviewed_in(*paths, min_cell_count=0)
    for path in paths:
        list_cases(protocol, outcome="e", out=path, **db)
    fill(paths[0], {"confirmed": "yes"}, {"confirmed": "yes"}, {"confirmed": "insufficient information"})
    fill(paths[1], {"confirmed": "yes"}, {"brighton_level": "5"})
    own = list_cases(protocol, outcome="e", out=paths[1], overwrite=True, **db)
    assert own["confirmed"].to_list() == ["yes", None, None, None, None]
    list_cases(protocol, outcome="e", out=tmp_path / "both.csv", **db)
    for each in (protocol, reviewed_in(tmp_path / "both.csv")):
        review = run_study(each, **db)["review"]
        assert review.select("reviewed_risk", "confirmed_risk", "insufficient", "disputed").rows() == [(1, 1, 1, 1)]


def test_a_second_reviewers_first_list_has_no_verdict_of_the_first(load_into, tmp_path):
    db, paths = load_into("duckdb", tables(PEOPLE)), [tmp_path / "a.csv", tmp_path / "b.csv"]
    list_cases(reviewed_in(*paths), outcome="e", out=paths[0], **db)
    fill(paths[0], {"confirmed": "yes"})
    assert list_cases(reviewed_in(*paths), outcome="e", out=paths[1], **db)["confirmed"].null_count() == 5


def test_a_remark_beside_the_last_column_of_a_workbook_is_kept(load_into, tmp_path):
    path, db = tmp_path / "cases.xlsx", load_into("duckdb", tables(PEOPLE))
    list_cases(study(SCCS), outcome="e", out=path, **db)
    book = openpyxl.load_workbook(path)
    book.active["Z2"] = "ask the ward"
    book.save(path)
    assert list_cases(study(SCCS), outcome="e", out=path, overwrite=True, **db)["(column 26)"][0] == "ask the ward"


@pytest.mark.slow
def test_no_command_overwrites_a_verdict(load_into, cli, tmp_path):
    path, db = tmp_path / "cases.csv", load_into("duckdb", tables(PEOPLE))
    list_cases(study(SCCS), outcome="e", out=path, **db)
    fill(path, {"confirmed": "no"})
    before = path.read_bytes()
    (tmp_path / "cohort.yaml").write_text(f"id: e\nconcepts: [{EVENT}]\n")
    code, _, error = cli("cohort", tmp_path / "cohort.yaml", "--db", db["db"], "--out", path)
    assert code == 2 and "may hold a review" in error
    with pytest.raises(InputError, match="may hold a review"):
        write_profile(Profile.poisson(12, 4.0), path)
    assert path.read_bytes() == before
    # Not even one that the protocol does not know of.
    assert list_cases(study(SCCS), outcome="e", out=path, overwrite=True, **db)["confirmed"][0] == "no"

    for damaged in (before.replace(b"person_id", b"who"), before + b"9,last week" + b"," * 12 + b",yes\n"):
        path.write_bytes(damaged)
        with pytest.raises(InputError):
            list_cases(reviewed_in(path), outcome="e", out=path, overwrite=True, **db)
        assert path.read_bytes() == damaged
    path.write_bytes(twice := before.replace(b"notice", b"Confirmed"))
    with pytest.raises(InputError, match="two columns"):
        list_cases(study(SCCS), outcome="e", out=path, overwrite=True, **db)
    assert path.read_bytes() == twice


@pytest.mark.slow
def test_a_death_is_denied_only_where_the_data_could_have_shown_it(load_into):
    people = [Person([30], [33], died=40), Person([30], [34]), Person([30], [35], periods=[(-1000, 50)])]
    frames = tables(people)

    def died(frames):
        return list_cases(study(SCCS), outcome="e", **load_into("duckdb", frames))["died_within_30_days"].to_list()

    assert died(frames) == ["yes", "no", None]
    assert died(frames | {"death": frames["death"].clear()}) == [None] * 3
    assert died({name: frame for name, frame in frames.items() if name != "death"}) == [None] * 3
