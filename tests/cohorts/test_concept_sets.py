"""An ATLAS concept set can be a cohort."""

import json
import zipfile

import pytest

from cdm_surveil import InputError, InputWarning, cohort_entries, load_protocol, run_study
from tests.support.cdm import Person, study, tables

# Each is a concept, its domain, whether it has its descendants, and whether it is excluded.
ITEMS = [
    (10, "Condition", True, False),
    (11, "Condition", True, True),
    (13, "Condition", False, True),
    (20, "Observation", False, False),
    (30, "Condition", False, False),
    (30, "Condition", False, True),
]
ANCESTORS = [(10, 11), (10, 12), (11, 12), (10, 13), (10, 14), (13, 14), (20, 21)]
# The count says which concepts were taken: 10, 14 and 20 make 1 + 16 + 32.
SIZES = {10: 1, 11: 2, 12: 4, 13: 8, 14: 16, 20: 32, 21: 64, 30: 128}


def as_json(items, **more):
    listed = [
        {"concept": {"CONCEPT_ID": c, "DOMAIN_ID": domain}, "includeDescendants": d, "isExcluded": e} | more
        for c, domain, d, e in items
    ]
    return json.dumps({"items": listed})


def with_outcome(folder, **outcome):
    written = study({"design": "sccs", "risk": [1, 10]}).model_dump(mode="json", exclude_defaults=True)
    (folder / "study.json").write_text(json.dumps(written | {"outcomes": [{"id": "e"} | outcome]}))
    return load_protocol(folder / "study.json")


@pytest.mark.filterwarnings("ignore:Concepts missing")
def test_its_first_records_are_the_events_in_every_form(load_into, tmp_path):
    (tmp_path / "set.json").write_text(as_json(ITEMS))
    (tmp_path / "webapi.json").write_text(json.dumps({"name": "A set", "expression": as_json(ITEMS)}))
    rows = "".join(f"7,A set,{c},{domain},{e},{d},false\n" for c, domain, d, e in ITEMS)
    with zipfile.ZipFile(tmp_path / "set.zip", "w") as export:
        header = "Concept Set ID,Name,Concept ID,Domain,Exclude,Descendants,Mapped\n"
        export.writestr("conceptSetExpression.csv", header + rows)
    protocol = with_outcome(tmp_path, atlas="set.json")
    for name in ("set.json", "webapi.json", "set.zip"):
        assert with_outcome(tmp_path, cohort=name) == protocol

    people = [
        Person(
            [20], records=[("observation" if concept in (20, 21) else "condition", concept, day) for day in (25, 26)]
        )
        for concept, size in SIZES.items()
        for _ in range(size)
    ]
    db = load_into("duckdb", tables(people, ancestors=ANCESTORS))
    assert run_study(protocol, **db).estimates["observed"].to_list() == [49]
    assert len(cohort_entries(tmp_path / "set.zip", db["db"])) == 2 * 49


def test_the_keys_of_a_list_of_concepts_apply(tmp_path):
    (tmp_path / "set.json").write_text(as_json(ITEMS))
    outcome = with_outcome(tmp_path, atlas="set.json", domain="procedure", visits="inpatient").outcomes[0]
    assert (outcome.domains, outcome.visits, outcome.concepts) == (("procedure",), ("inpatient",), (10, 20))
    with pytest.raises(InputError, match=r"is a concept set.*remove `exclude_concepts`"):
        with_outcome(tmp_path, atlas="set.json", exclude_concepts=[14])


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("set.json", as_json(ITEMS[1:3]), "includes no concept"),
        ("set.json", as_json([ITEMS[0], (10, "", False, True)]), "the descendants of 10 but not that concept"),
        ("set.json", as_json(ITEMS, isExcluded="no"), r"items\[0\].isExcluded should be true or false"),
        ("set.csv", "concept_id\n10\n", "does not say which concepts have their descendants"),
        ("set.csv", "codelist_name,concept_id,descendants\na,10,true\nb,11,true\n", "several concept sets"),
    ],
)
def test_what_cannot_be_followed_is_refused(name, text, message, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        with_outcome(tmp_path, cohort=name)


def test_a_concept_with_no_table_is_a_warning(tmp_path):
    items = [(10, " Condition/Meas", True, False), (20, "Spec Anatomic Site", True, False)]
    (tmp_path / "set.json").write_text(as_json(items))
    with pytest.warns(InputWarning, match="concept 20 has no domain that can be searched"):
        assert with_outcome(tmp_path, cohort="set.json").outcomes[0].domains == ("condition", "measurement")


@pytest.mark.parametrize(("key", "message"), [("includeMapped", "mapped source"), ("isExclude", "did you mean")])
def test_what_is_passed_over_is_a_warning(key, message, tmp_path):
    (tmp_path / "set.json").write_text(as_json(ITEMS, **{key: True}))
    with pytest.warns(InputWarning, match=message):
        with_outcome(tmp_path, cohort="set.json")
