"""Subsets of cohorts: against a slow count, at their edges, and where a harm could hide behind one."""

import json
import re
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
import yaml
from pytest import approx

from cdm_surveil import InputError, InputWarning, cohort_entries, load_protocol, monitor_study, run_study
from cdm_surveil.cdm.cohort import build_cohort
from cdm_surveil.cdm.connect import Source
from cdm_surveil.cdm.queries import Queries
from cdm_surveil.cdm.templates import Templates
from cdm_surveil.cohorts.model import Cohort
from cdm_surveil.document.concepts import concept_lists, distinct_items
from cdm_surveil.protocol.cautions import protocol_cautions
from cdm_surveil.protocol.reader import load_cohort
from cdm_surveil.words.cohorts import cohort_definition
from tests.support.atlas import FLUZONE
from tests.support.cdm import EVENT, FEMALE, MALE, START, VACCINE, Person, counts, cut_off, study, tables
from tests.support.subsets import entries_kept

ILLNESS, OTHER_ILLNESS = 301, 302
ILL = {"id": "ill", "concepts": [ILLNESS]}
SCCS = {"design": "sccs", "risk": [1, 10]}
EVERY_RECORD = {"occurrence": "episodes", "clean_days": 0}


def dated(day):
    return START + timedelta(day)


def lasting(concept, days, domain="DrugExposure"):
    """An ATLAS definition whose entries last so many days, and are joined where they overlap."""
    return FLUZONE | {
        "ConceptSets": [{"id": 0, "expression": {"items": [{"concept": {"CONCEPT_ID": concept}}]}}],
        "PrimaryCriteria": FLUZONE["PrimaryCriteria"] | {"CriteriaList": [{domain: {"CodesetId": 0}}]},
        "EndStrategy": {"DateOffset": {"DateField": "StartDate", "Offset": days}},
    }


def records_of(person, concept):
    return [(day, day + person.lengths.get((concept, day), 0)) for _, c, day in person.all_records() if c == concept]


def with_cohort_table(people):
    """Their tables, and a cohort table in which each concept's records are the cohort of that id."""
    rows = [
        (concept, number, dated(start), dated(end))
        for number, person in enumerate(people, 1)
        for concept in (VACCINE, ILLNESS)
        for start, end in records_of(person, concept)
    ]
    columns = "cohort_definition_id", "subject_id", "cohort_start_date", "cohort_end_date"
    return tables(people) | {"cohort": pl.DataFrame(rows, columns, orient="row")}


def whole_entries(person, cohort):
    if cohort.atlas is None:
        return records_of(person, cohort.cohort_table.cohort_id if cohort.cohort_table else cohort.concepts[0])
    concept = cohort.atlas["ConceptSets"][0]["expression"]["items"][0]["concept"]["CONCEPT_ID"]
    days = cohort.atlas["EndStrategy"]["DateOffset"]["Offset"]
    ended = (
        (day, min(day + days, last))
        for day, _ in records_of(person, concept)
        for first, last in person.periods
        if first <= day <= last
    )
    joined = []
    for start, end in sorted(ended):
        if joined and start <= joined[-1][1]:
            joined[-1] = joined[-1][0], max(end, joined[-1][1])
        else:
            joined.append((start, end))
    return joined


def generated_person(rng):
    def days(mean):
        return rng.integers(-25, 25, rng.poisson(mean)).tolist()

    person = Person(
        doses=days(4),
        periods=[(first, first + int(rng.integers(10, 60))) for first in rng.integers(-40, 0, 2).tolist()],
        sex=int(rng.choice([FEMALE, MALE, 0])),
        born=START.year - int(rng.integers(29, 33)),
        records=[("condition", concept, day) for concept in (ILLNESS, OTHER_ILLNESS) for day in days(3)],
    )
    person.lengths = {(c, day): int(rng.integers(0, 9)) for _, c, day in person.all_records() if rng.random() < 0.8}
    return person


KINDS = {
    "concepts": {"domain": "drug", "concepts": [VACCINE]},
    "atlas": {"atlas": lasting(VACCINE, 5)},
    "cohort_table": {"cohort_table": {"cohort_id": VACCINE}},
}
ILL_BY_ATLAS = {"atlas": lasting(OTHER_ILLNESS, 4, "ConditionOccurrence")}
ILL_BY_TABLE = {"cohort_table": {"cohort_id": ILLNESS}}
SUBSETS = [
    {"sex": "male", "age": [30, 31], "dates": [dated(-15), dated(12)]},
    [{"entry": "first"}, {"prior_days": 10, "follow_up_days": 20}],
    {"prior_days": 10, "follow_up_days": 20, "in_none": ILL, "entry": "last"},
    {"in_all": [ILL_BY_ATLAS | {"starts": [-9, 2], "starts_from": "end"}, ILL_BY_TABLE | {"ends": [-12, 3]}]},
    {
        "in_any": [ILL_BY_ATLAS, ILL | {"starts": [-9, 0], "ends": [-3, 3], "ends_from": "end"}],
        "in_none": ILL_BY_TABLE | {"starts": [-20, 0], "subset": {"in_all": ILL_BY_ATLAS, "entry": "first"}},
    },
]


@pytest.mark.slow
def test_the_entries_of_each_kind_of_cohort_equal_a_slow_count(load):
    rng = np.random.default_rng(1)
    people = [generated_person(rng) for _ in range(150)]
    source = Source(**load(with_cohort_table(people)))
    for kind, keys in KINDS.items():
        for subset in SUBSETS:
            cohort = Cohort.model_validate({"id": kind, "subset": subset} | keys)
            expected = {
                (number, dated(start), dated(start if kind == "concepts" else end))
                for number, person in enumerate(people, 1)
                for start, end in entries_kept(cohort, person, START, lambda of, p=person: whole_entries(p, of))
            }
            assert len(expected) > 10
            assert build_cohort(cohort, source, counts=False).entries.rows() == sorted(expected), (kind, subset)


def test_the_cohort_command_counts_each_step_and_warns_of_the_other_cohorts_concepts(cli, load_into, tmp_path):
    people = [
        Person([1, 1, 30, 60], records=[("condition", ILLNESS, 0)]),
        Person([1], records=[("condition", ILLNESS, 0)]),
        Person([1], sex=MALE),
    ]
    db = load_into("duckdb", tables(people))
    subset = {"sex": "female", "in_none": ILL | {"starts": [-7, 0]}, "entry": "first"}
    (tmp_path / "some.yaml").write_text(yaml.safe_dump(KINDS["concepts"] | {"subset": subset}))
    built = build_cohort(load_cohort(tmp_path / "some.yaml"), Source(**db))
    assert built.steps[1:] == [
        ("Entries, with repeats dropped", 3, 5),
        ("Subset: female", 2, 4),
        ("Subset: not in ill", 1, 2),
        ("Subset: each person's first", 1, 1),
    ]
    assert any(str(ILLNESS) in caution for caution in built.cautions)
    code, printed, _ = cli("cohort", tmp_path / "some.yaml", "--db", db["db"])
    assert code == 0
    assert "Subset: not in ill" in printed
    with pytest.warns(InputWarning):
        assert cohort_entries(tmp_path / "some.yaml", **db).rows() == [(1, dated(30), dated(30))]


FIRST_ENTRY = {"subset": {"entry": "first"}}
FROM_DAY_30 = {"subset": {"dates": [dated(30), None]}}
RULES = {
    "the risk days of a dropped dose are not control days": (
        Person([20, 50], [25, 55]),
        study(SCCS, exposure=FIRST_ENTRY, outcome=EVERY_RECORD),
        (1, 10 / 90),
    ),
    "nor are they beside a series that leaves it out": (
        Person([20, 50], [25, 55]),
        study(SCCS, exposure=FIRST_ENTRY | {"series": {"concepts": [999]}}, outcome=EVERY_RECORD),
        (1, 10 / 90),
    ),
    "a dropped refill lengthens the era, and a dropped era is not control time": (
        Person([20, 30, 60], [38, 68], lengths={(VACCINE, day): 9 for day in (20, 30, 60)}),
        study(SCCS | {"risk": [1, "end"]}, exposure=FIRST_ENTRY, outcome=EVERY_RECORD),
        (1, 19 / 91),
    ),
    "a repeat record does not bring its dose into the subset": (
        Person([28, 31, 60], [33, 65]),
        study(SCCS, exposure=FROM_DAY_30 | {"min_gap_days": 7}, outcome=EVERY_RECORD),
        (1, 10 / 90),
    ),
    "a dropped dose keeps its number": (
        Person([10, 40, 70], [45]),
        study(SCCS, exposure=FROM_DAY_30 | {"doses": "second"}),
        (1, 10 / 80),
    ),
    "a subset is taken of the records that `without` keeps": (
        Person([10, 40, 70], [45], records=[("condition", ILLNESS, 10)]),
        study(SCCS, exposure=FIRST_ENTRY | {"without": [{"concepts": [ILLNESS]}]}),
        (1, 10 / 80),
    ),
    "an outcome's first occurrence is the first that its subset keeps": (
        Person([40], [5, 45]),
        study(SCCS, outcome=FROM_DAY_30),
        (1, 10 / 100),
    ),
    "a subset of the exposure is no co-exposure": (
        Person([40], [45]),
        study(SCCS | {"co_exposures": {"id": "all", "concepts": [VACCINE], "risk": [1, 10]}}, exposure=FROM_DAY_30),
        (1, 10 / 100),
    ),
    "an ATLAS cohort's entries are joined before its subset is taken": (
        Person([28, 31, 60], [33, 65]),
        study(SCCS, exposure=FROM_DAY_30 | KINDS["atlas"] | {"concepts": []}, outcome=EVERY_RECORD),
        (1, 10 / 90),
    ),
    "a cohort table has subsets, and can be asked about": (
        Person([20, 50], [25, 55], records=[("condition", ILLNESS, 20)]),
        study(
            SCCS,
            exposure=KINDS["cohort_table"] | {"concepts": [], "subset": {"in_all": ILL_BY_TABLE}},
            outcome=EVERY_RECORD,
        ),
        (1, 10 / 90),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("rule", RULES)
def test_rule(rule, load_into):
    person, protocol, expected = RULES[rule]
    assert counts(protocol, load_into("duckdb", with_cohort_table([person]))) == [approx(expected)]


@pytest.mark.slow
def test_a_subset_picks_among_folded_doses_on_every_engine(load):
    person, protocol, expected = RULES["a repeat record does not bring its dose into the subset"]
    assert counts(protocol, load(tables([person]))) == [approx(expected)]


@pytest.mark.slow
def test_a_covariate_with_a_subset_is_the_cohort_of_its_entries(load_into):
    rng = np.random.default_rng(2)
    people = []
    for _ in range(300):
        ill = bool(rng.random() < 0.5)
        person = Person([20] * (rng.random() < 0.3 + 0.3 * ill), [25] * (rng.random() < 0.1 + 0.4 * ill))
        person.records = [("drug", 999, 20)] * (not person.doses) + [("condition", ILLNESS, -10 if ill else -50)]
        person.records += [("condition", OTHER_ILLNESS, -10)] * ill
        people.append(person)
    cox = {"design": "cox", "risk": [1, 10], "adjust": "covariates", "comparator": {"id": "c", "concepts": [999]}}
    covariates = ILL | {"subset": {"dates": [dated(-10), None]}}, ILL | {"concepts": [OTHER_ILLNESS]}, ILL
    protocol = study(*(cox | {"covariates": [covariate]} for covariate in covariates))
    by_subset, by_its_own_code, by_the_whole = counts(protocol, load_into("duckdb", tables(people)))
    assert by_subset == approx(by_its_own_code)
    assert by_subset != approx(by_the_whole)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cdm_surveil.InputWarning")
@pytest.mark.parametrize("harmed", [0, 1, 5, 60])
def test_a_harm_late_in_treatment_is_found_live_as_in_hindsight(harmed, load_into, tmp_path):
    """The subset keeps each person's first dispensing alone, and the harm comes during their third."""
    refills = {(VACCINE, day): 4 for day in (10, 15, 20)}
    people = [Person([10, 15, 20], [22], lengths=refills) for _ in range(harmed)]
    people.append(Person([10, 15, 20], lengths=refills))
    protocol = study(
        SCCS | {"risk": [1, "end"]},
        days=200,
        looks={"every": "100 days"},
        exposure={"subset": {"entry": "first", "in_none": ILL, "prior_days": 30}},
        testing={"calibration": "none"},
    )
    frames = tables(people)
    hindsight = run_study(protocol, **load_into("duckdb", frames)).estimates
    for day in (99, 199):
        live = monitor_study(
            protocol, out=tmp_path / "live", as_of=dated(day), **load_into("duckdb", cut_off(frames, dated(day)))
        )
    columns = "observed", "expected", "alert"
    assert live.results.estimates.select(columns).rows() == hindsight.select(columns).rows()
    assert hindsight["observed"].to_list() == [harmed, harmed]
    assert hindsight["expected"].to_list() == approx([harmed * 14 / 100, harmed * 14 / 200])
    assert bool(hindsight["alert"][-1]) == (harmed >= 5)


FORWARD = [
    {"entry": "last"},
    {"follow_up_days": 1},
    {"in_none": ILL | {"starts": [-30, 1]}},
    {"in_all": ILL | {"starts": [-30, 0], "starts_from": "end"}},
    {"in_any": ILL | {"starts": [-30, 0], "ends": [0, 30]}},
    {"in_all": ILL | {"ends": [0, 36500]}},
    {"in_all": {"atlas": FLUZONE | {"CollapseSettings": {"EraPad": 30}}}},
]
BACKWARD = [
    {"entry": "first", "prior_days": 365, "age": [1, 2], "sex": "male", "dates": [dated(0), dated(9)]},
    {"in_all": ILL},
    {"in_none": ILL | {"ends": [-30, -1]}},
    {"in_all": ILL | {"starts": [-36500, 0], "ends": [0, 36500]}},
]


@pytest.mark.parametrize("subset", FORWARD + BACKWARD)
@pytest.mark.parametrize("kind", ["concepts", "cohort_table"])
def test_a_subset_that_looks_forward_is_warned_of(kind, subset):
    said = " ".join(protocol_cautions(study(SCCS, exposure={"concepts": []} | KINDS[kind] | {"subset": subset})))
    assert ("The cohort v looks forward in time (Subset: " in said) == (subset in FORWARD)
    assert ("can take its own cases out" in said) == (subset in FORWARD)


def test_a_cohort_within_a_subset_has_its_own_warnings():
    subset = {"in_all": ILL | {"with": [{"concepts": [EVENT], "days": [0, 5]}]}}
    assert "The cohort ill looks forward" in " ".join(protocol_cautions(study(SCCS, exposure={"subset": subset})))


@pytest.mark.parametrize(
    ("outcome", "keys"),
    [
        ({"subset": [{"age": [18, 40]}, {"sex": "male"}]}, ["sex, age"]),
        (FIRST_ENTRY | EVERY_RECORD, ["entry"]),
        (FIRST_ENTRY, []),
    ],
)
def test_an_outcomes_subset_that_leaves_time_at_risk_is_warned_of(outcome, keys):
    said = " ".join(protocol_cautions(study(SCCS, outcome=outcome)))
    assert re.findall(r"drops events \(by (.*?)\)", said) == keys


def saved_protocol(folder, exposure, files=None):
    protocol = {"name": "s", "period": {"start": START, "end": dated(99)}, "analyses": [{"id": "a"} | SCCS]}
    protocol |= {"exposures": [{"id": "v"} | exposure], "outcomes": [{"id": "e", "concepts": [EVENT]}]}
    for name, content in ({"protocol.yaml": protocol} | (files or {})).items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(json.dumps(content, default=str))
    return folder / "protocol.yaml"


def test_named_cohorts_are_found_beside_the_file_that_names_them_and_subsets_add_up(tmp_path):
    files = {
        "cohorts/drug.yaml": {"concepts": [VACCINE], "subset": {"in_all": "ill.yaml"}},
        "cohorts/ill.yaml": {"concepts": [ILLNESS], "clean_days": 9, "subset": {"in_any": {"atlas": "flu.json"}}},
        "cohorts/flu.json": FLUZONE,
    }
    own = {"in_none": [{"cohort": "cohorts/ill.yaml", "starts": [-9, 0]}, "guillain-barre"]}
    protocol = load_protocol(saved_protocol(tmp_path, {"cohort": "cohorts/drug.yaml", "subset": own}, files))
    of_the_file, of_the_entry = protocol.exposures[0].subset
    assert of_the_file.in_all[0].subset[0].in_any[0].atlas == FLUZONE
    assert [(other.id, other.starts) for other in of_the_entry.in_none] == [("ill", (-9, 0)), ("guillain-barre", None)]
    assert protocol.afresh().digest() == protocol.digest()
    assert {ILLNESS, 1593354} <= distinct_items(concept_lists(protocol))


def test_a_yaml_alias_gives_two_cohorts_one_subset(tmp_path):
    path = saved_protocol(tmp_path, {"concepts": [VACCINE], "subset": "ONE"}, {"flu.json": FLUZONE})
    text = path.read_text().replace('"ONE"', "&one {in_all: {atlas: flu.json}}")
    path.write_text(text.replace('"id": "e"', '"id": "e", "subset": *one '))
    protocol = load_protocol(path)
    assert protocol.exposures[0].subset == protocol.outcomes[0].subset != ()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"subset": {}}, "keeps every entry"),
        ({"subset": {"dates": ["2020-02-01", "2020-01-31"]}}, "write the earlier date first"),
        ({"subset": {"in_all": ILL | {"starts_from": "end"}}}, "starts_from applies only to `starts`"),
        ({"subset": {"in_all": ILL | {"ends_from": "end"}}}, "ends_from applies only to `ends`"),
        ({"subset": {"in_all": ILL | {"starts": [0, 5], "ends": [-9, -1]}}}, "no entry could be found"),
        ({"subset": {"in_all": ILL | {"start": [0, 5]}}}, "starts"),
        ({"subset": {"agee": [1, 2]}}, "'age'"),
        ({"subset": "adults"}, "subset"),
        ({"subset": {"in_any": "nowhere.yaml"}}, "no shipped cohort or file 'nowhere.yaml'"),
        ({"subset": {"in_any": "one.yaml"}}, "one.yaml names two.yaml names one.yaml"),
        ({"subset": {"entry": "last"}, "min_gap_days": 7}, "would lose each dose that has a repeat record"),
    ],
)
def test_mistakes_are_named(keys, message, tmp_path):
    files = {
        "one.yaml": ILL | {"subset": {"in_all": "two.yaml"}},
        "two.yaml": ILL | {"subset": {"in_none": {"cohort": "one.yaml"}}},
    }
    with pytest.raises(InputError, match=message):
        load_protocol(saved_protocol(tmp_path, {"concepts": [VACCINE]} | keys, files))


def test_a_subset_in_words():
    subsets = [
        {"sex": "female", "age": [18, 64], "dates": [date(2020, 1, 1), None], "entry": "first"},
        {"prior_days": 365, "in_none": ILL | {"starts": [-30, 0], "ends": [0, 9], "ends_from": "end"}},
    ]
    assert cohort_definition(Cohort.model_validate(KINDS["concepts"] | {"id": "v", "subset": subsets})) == (
        "Drug records of concept 100 with descendants. An entry is kept only if the person is female; and if its year "
        "less the year of birth is 18 to 64; and if it starts on or after 2020-01-01. Only each person's first "
        "remaining entry is kept. Of those left, an entry is kept only if it has 365 days of observation before it; "
        'and if the person has no entry of "ill" that '
        "starts on days -30 to 0 from this one's start and ends on days 0 to 9 from this one's end. "
        '("ill" is condition records of concept 301 with descendants.)'
    )


def test_a_query_builds_an_equal_definition_once():
    shared = {"atlas": lasting(VACCINE, 4321)}
    protocol = study(
        SCCS,
        exposures=[shared | {"id": "all"}, shared | FIRST_ENTRY | {"id": "first"}],
        outcomes=[shared | {"id": "same"}, {"id": "e", "concepts": [EVENT], "subset": {"in_none": shared}}],
        population={"within": shared},
    )
    alone = study(SCCS, exposures=[shared | {"id": "all"}])
    [sql], [once] = (Queries(each, dated(99), Templates("duckdb")).of_study() for each in (protocol, alone))
    assert sql.count("+ 4321") == once.count("+ 4321") > 0
