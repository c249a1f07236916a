"""A list of controls means what its author meant."""

import json

import pytest

from cdm_surveil import InputError, InputWarning, load_protocol, run_study
from tests.support.cdm import Person, study, tables

LISTS = (
    "targetId,comparatorId,outcomeId,type,trueEffectSize\n"
    "100,101,301,Outcome control,1\n100,102,302,Outcome control,1\n"
    "555,556,303,Outcome control,1\n777,778,2,Exposure control,1\n100,101,9001,Outcome control,2\n"
)


def with_controls(folder, controls):
    written = study({"design": "sccs", "risk": [1, 10]}).model_dump(mode="json", exclude_defaults=True)
    (folder / "study.json").write_text(json.dumps(written | {"negative_controls": controls}))
    return load_protocol(folder / "study.json")


@pytest.mark.parametrize("name", ["set.json", "set.csv"])
def test_a_concept_sets_descendants_and_exclusions(name, load_into, tmp_path):
    # Each is a concept, whether it has its descendants, and whether it is excluded.
    items = [(10, True, False), (11, True, True), (13, False, True), (20, False, False), (30, True, False)]
    items += [(30, True, True), (40, True, False), (40, False, True)]
    listed = [{"concept": {"CONCEPT_ID": c}, "includeDescendants": d, "isExcluded": e} for c, d, e in items]
    (tmp_path / "set.json").write_text(json.dumps({"items": listed}))
    (tmp_path / "set.csv").write_text(
        "Concept ID,Descendants,Exclude\n" + "".join(f"{c},{d},{e}\n" for c, d, e in items)
    )
    ancestors = [(10, 11), (10, 12), (11, 12), (10, 13), (10, 14), (13, 14), (20, 21), (40, 41)]
    # A control's count says which concepts it took.
    sizes = {10: 1, 11: 2, 12: 4, 13: 8, 14: 16, 20: 1, 21: 2, 30: 1, 40: 1, 41: 2}
    people = [Person([20], records=[("condition", c, 25)]) for c, size in sizes.items() for _ in range(size)]
    results = run_study(with_controls(tmp_path, name), **load_into("duckdb", tables(people, ancestors=ancestors)))
    assert dict(results.estimates.filter("is_control").select("outcome", "observed").rows()) == {
        "10": 17,
        "20": 1,
        "40": 2,
    }


@pytest.mark.parametrize(("target", "concepts"), [(100, [301, 302]), ("all", [301, 302, 303])])
def test_a_list_is_chosen_and_other_kinds_of_control_are_left_out(target, concepts, tmp_path):
    (tmp_path / "lists.csv").write_text(LISTS)
    with pytest.warns(InputWarning, match=r"line 5: exposure controls and positive controls are left out \(2 such"):
        protocol = with_controls(tmp_path, {"file": "lists.csv", "target": target})
    assert [control.concept for control in protocol.negative_controls] == concepts


@pytest.mark.filterwarnings("ignore::cdm_surveil.InputWarning")
def test_lists_are_merged_unasked_only_where_they_agree(tmp_path):
    (tmp_path / "lists.csv").write_text(LISTS)
    with pytest.raises(InputError, match=r"different lists for 100, 555.*target: 100"):
        with_controls(tmp_path, "lists.csv")
    with pytest.raises(InputError, match=r"no list for the target 7\. It has 100, 555"):
        with_controls(tmp_path, {"file": "lists.csv", "target": 7})
    (tmp_path / "lists.csv").write_text("exposureId,outcomeId\n1,301\n1,302\n2,302\n2,301\n")
    assert len(with_controls(tmp_path, "lists.csv").negative_controls) == 2
    for differing in ("vaccineName,outcomeId\na,301\nb,302\n", "drug,outcomeId,exclude\na,301,no\nb,301,yes\n"):
        (tmp_path / "lists.csv").write_text(differing)
        with pytest.raises(InputError, match="different lists for a, b"):
            with_controls(tmp_path, "lists.csv")


CODELISTS = "codelist_name,concept_id,concept_name\nSprain,12,a\nWart,20,b\nsprain ,10,c\nCyst,30,d\nCyst,10,e\n"


def test_a_codelist_is_one_outcome_whose_first_record_counts(load_into, tmp_path):
    (tmp_path / "lists.csv").write_text(CODELISTS)
    records = [
        [(10, 25)],
        [(12, 25), (13, 26)],
        [(13, 25)],
        # The first sprain is under another concept, before the study.
        [(12, -500), (10, 25)],
        [(20, 25)],
        [(30, 25)],
    ]
    people = [Person([20], records=[("condition", *record) for record in own]) for own in records]
    results = run_study(
        with_controls(tmp_path, "lists.csv"), **load_into("duckdb", tables(people, ancestors=[(12, 13)]))
    )
    found = results.estimates.filter("is_control").select("outcome", "observed").rows()
    assert [(outcome, results.label(outcome), events) for outcome, events in found] == [
        ("10", "Sprain", 3),
        ("20", "b", 1),
        ("30", "Cyst", 3),
    ]


def test_flags_stay_within_their_codelist_in_any_order(tmp_path):
    rows = ["a,1,true,false", "a,2,false,false", "a,5,true,true", "b,5,false,false", "b,6,true,false", "b,7,false,true"]
    for order in (rows, rows[::-1]):
        (tmp_path / "sets.csv").write_text("\n".join(["codelist_name,concept_id,descendants,excluded", *order]))
        controls = with_controls(tmp_path, "sets.csv").negative_controls
        assert [control.model_dump(exclude_defaults=True) for control in controls] == [
            {"concept": 1, "name": "a", "include_exact": (2,), "exclude_concepts": (5,)},
            {"concept": 5, "name": "b", "descendants": False, "include_concepts": (6,), "exclude_exact": (7,)},
        ]


@pytest.mark.parametrize(
    ("rows", "controls", "message"),
    [
        ("all,1\nall,2\n", [(1, 2)], "the same codelist_name"),
        ("a,1\n,2\nb,3\n", [(1,), (2,), (3,)], "line 3: a row with no codelist_name"),
        ("a,1\na,2\nb,2\nb,1\n", [(1, 2)], "b has no concept of its own"),
    ],
)
def test_doubtful_codelists_are_a_warning(rows, controls, message, tmp_path):
    (tmp_path / "lists.csv").write_text(f"codelist_name,concept_id\n{rows}")
    with pytest.warns(InputWarning, match=message):
        assert [control.concepts for control in with_controls(tmp_path, "lists.csv").negative_controls] == controls


def test_an_outcome_cannot_be_within_a_control():
    with pytest.raises(ValueError, match="'200' is also a negative control"):
        study(
            {"design": "sccs", "risk": [1, 10]},
            outcome={"id": "200"},
            negative_controls=[{"concept": 1, "include_concepts": [200]}],
        )
