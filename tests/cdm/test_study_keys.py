"""Dose series, time on treatment and populations, on tables small enough to count by eye, on every engine.

The study is days 0 to 99 and the history is days -100 to -1.
"""

from datetime import date

import polars as pl
import pytest
from pytest import approx

from cdm_surveil import InputError, InputWarning, load_protocol, monitor_study, run_study
from tests.support.cdm import EVENT, MALE, OTHER_VACCINE, VACCINE, Person, study, tables
from tests.support.records import Rows

pytestmark = pytest.mark.filterwarnings("ignore::cdm_surveil.InputWarning")
EVERY_RECORD = {"occurrence": "episodes", "clean_days": 0}
HC = {"design": "historical_comparator", "risk": [1, 10]}
SERIES = {"series": {"concepts": [OTHER_VACCINE]}}


def column(results, name, by, **keys):
    return dict(results.latest().filter(**keys).select(by, name).rows())


def test_doses_and_their_risk_days(load):
    """One person has an event on every day, so `observed` is the number of risk days."""
    rows = Rows(1)
    for day in range(-100, 100):
        rows.record("condition", 1, EVENT, day)
    for day, end, supply in ((-40, None, None), (10, 14, 90), (20, None, 5), (25, None, None), (60, None, 0)):
        rows.record("drug", 1, VACCINE, day, drug_exposure_end_date=end, days_supply=supply)
    rows.record("drug", 1, OTHER_VACCINE, 16)
    rows.add("cohort", cohort_definition_id=1, subject_id=1, cohort_start_date=10, cohort_end_date=17)
    # The doses that count, then their risk days in [1, 10] and in [0, end+2].
    exposures = {
        "every dose": ({}, (4, 35, 7 + 8 + 3)),
        "the third": ({"doses": [3]}, (1, 10, 3)),
        "the third ever": ({"doses": [3], "number_from": "ever"}, (1, 10, 8)),
        "the second of a series is another brand's": ({"doses": [1, 2]} | SERIES, (1, 10, 7)),
        "until the next of the series": ({"doses": "first", "until_next_dose": True} | SERIES, (1, 5, 6)),
        "a record that fails a rule keeps its number": (
            {"doses": [2], "without": [{"concepts": [OTHER_VACCINE], "days": [6, 6]}]},
            (1, 10, 8),
        ),
        "49 days clear": ({"new_user_days": 49}, (1, 10, 7)),
        "a record 35 days before is too near": ({"new_user_days": 35}, (1, 10, 7)),
        "but not with 34": ({"new_user_days": 34}, (2, 20, 10)),
        "the series counts against a new user": ({"new_user_days": 4} | SERIES, (3, 30, 13)),
        "five uncovered days are bridged": ({"doses": "first", "era_gap_days": 5}, (1, 10, 18)),
        "but not by four": ({"doses": "first", "era_gap_days": 4}, (1, 10, 7)),
        "an imported end": ({"concepts": [], "cohort_table": {"cohort_id": 1}}, (1, 10, 10)),
    }
    listed = [{"id": name, "concepts": [VACCINE]} | keys for name, (keys, _) in exposures.items()]
    protocol = study(HC, HC | {"risk": [0, "end+2"]}, exposures=listed, outcome=EVERY_RECORD)
    results = run_study(protocol, **load(rows.frames()))
    fixed, treated = (column(results, "observed", "exposure", analysis=name) for name in ("a0", "a1"))
    doses = column(results, "doses", "exposure", analysis="a0")
    assert {name: (doses[name], fixed[name], treated[name]) for name in doses} == {
        n: e[1] for n, e in exposures.items()
    }
    warned = [caution.split(" follow")[0] for caution in results.manifest["cautions"] if '"first" doses' in caution]
    assert len(warned) == 4 and 'Many "first" doses of but not by four' in warned


def test_a_population_and_its_backgrounds(load):
    """Only the last two are women aged 18. One is dosed, and has an event on a risk day."""
    pregnancy, admission, infection = 301, 302, 303

    def woman(*records, **keys):
        lengths = {(pregnancy, -80): 130, (admission, -30): 2}
        records = [("condition", pregnancy, -80), *(("condition", *record) for record in records)]
        return Person(**{"born": 1991, "birthday": (10, 23), "records": records, "lengths": lengths} | keys)

    people = [
        woman(sex=MALE, doses=[20], events=[-50, 21]),
        woman(born=1990, birthday=(6, 1), doses=[20], events=[-50, 21]),
        Person([20], [-50, 21], born=1991, birthday=(10, 23)),
        # Aged 18 from day -70, less five days of an admission, to her infection on day 25.
        woman((admission, -30), (infection, 25), doses=[20], events=[-71, -28, 22, 26]),
        woman(events=[-65, -40, -5, 23, 51]),
    ]
    population = {
        "sex": "female",
        "age": [18, 18],
        "within": {"id": "pregnancy", "concepts": [pregnancy]},
        "without": {"id": "hospital", "concepts": [admission], "days": 4},
        "censor": {"id": "infection", "concepts": [infection]},
    }
    protocol = study(
        HC,
        HC | {"background": "concurrent"},
        {"design": "scri", "risk": [1, 10], "control": [-8, -1], "anchor": "first_dose"},
        outcome=EVERY_RECORD,
        population=population,
        age_from="birth_date",
        history=[{"start": "2009-09-23", "end": "2009-11-12"}, {"start": "2009-12-02", "end": "2009-12-31"}],
    )
    results = run_study(protocol, **load(tables(people)))
    # The history is days -100 to -50 and -30 to -1: 51 days of one woman with two events, and 46 of the other.
    assert column(results, "expected", "analysis") == approx({"a0": 5 * 2 / 97, "a1": 1 / 2 + 1 / 2, "a2": 5 / 13})
    assert set(column(results, "observed", "analysis").values()) == {1}
    assert results["attrition"].filter(pl.col("step") >= 4).select("description", "people").rows()[1:] == [
        ("Female", 4),
        ("Aged 18 to 18", 3),
        ("Within pregnancy", 2),
        ("Outside hospital", 2),
        ("Up to infection", 2),
    ]


def test_infants_months_and_bands(load):
    """Two babies born on 20 December 2008 and 2009. The history is the whole of 2009."""
    older = Person([], [-360, -355, -100], born=2008, birthday=(12, 20), periods=[(-377, 999)])
    younger = Person([10], [12], born=2009, birthday=(12, 20), periods=[(-12, 999)])
    analyses = HC | {"adjust": "age_sex", "age_bands": [1], "subgroups": [{"id": "infants", "age": [0, 0]}]}
    history = {"start": date(2009, 1, 1), "end": date(2009, 12, 31)}
    protocol = study(analyses, HC | {"match_month": True}, outcome=EVERY_RECORD, history=history, age_from="birth_date")
    results = run_study(protocol, **load(tables([older, younger])))
    in_first_year = 10 * 3 / (353 + 12)
    assert column(results, "expected", "analysis") == approx(
        {"a0": in_first_year, "a0_infants": in_first_year, "a1": 10 * 2 / 31}
    )
    assert results["background_rates"].filter(analysis="a0")["age_band"].to_list() == [0, 1]


def test_a_population_of_nobody_takes_no_look(load_into, tmp_path):
    protocol, db = study(HC, population={"sex": "male"}), load_into("duckdb", tables([Person([20], [21])]))
    with pytest.raises(InputError, match=r"none is left at 'Male'.*No look was taken"):
        monitor_study(protocol, **db, out=tmp_path / "live")


def test_young_ages_by_the_year_of_birth_are_a_warning(tmp_path):
    text = "name: a\nperiod: {start: 2020-01-01, end: 2020-12-31}\nexposures: [{cohort: fluzone}]\n"
    text += "negative_controls: [1]\nanalyses: [{id: a, design: sccs, risk: [1, 7], subgroups: [{id: b, age: [0, 1]}]}]"
    (tmp_path / "study.yaml").write_text(text)
    with pytest.warns(InputWarning, match="age_from: birth_date"):
        load_protocol(tmp_path / "study.yaml")
