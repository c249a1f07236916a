"""Each rule of docs/methods.md, on a table small enough to count by eye, on every engine.

The study is days 0 to 99 and the history is days -100 to -1.
"""

from datetime import date

import polars as pl
import pytest
from pytest import approx

from cdm_surveil import run_study
from tests.support.cdm import DOMAINS, EVENT, MALE, OTHER_VACCINE, VACCINE, Person, counts, study, tables

SCCS = {"design": "sccs", "risk": [1, 10]}
SCRI = {"design": "scri", "risk": [1, 10], "control": [21, 40]}
HC = {"design": "historical_comparator", "risk": [1, 10]}
EVERY_RECORD = {"occurrence": "episodes", "clean_days": 0}
# At risk for the 50 days up to and including their event.
BACKGROUND = Person(events=[-51])

RULES = {
    "a window includes both its ends, and day 0 is a control day": (
        [Person([20], [20, 21, 30, 31])],
        study(SCCS, outcome=EVERY_RECORD),
        (2, 4 * 10 / 100),
    ),
    "overlapping, nested, repeated and adjacent periods merge before the washout": (
        [Person([50], [55], periods=[(0, 30), (5, 10), (5, 10), (20, 45), (46, 79)])],
        study(SCCS, washout_days=40),
        (1, 10 / 40),
    ),
    "a gap of one day starts a new washout, and a reversed period is dropped": (
        [Person([10], [15], periods=[(0, 39), (41, 99), (60, 20)])],
        study(SCCS, washout_days=5),
        (1, 10 / (35 + 54)),
    ),
    "death inside a window ends it, and later events do not count": (
        [Person([20], [24, 25], died=24)],
        study(SCCS, outcome=EVERY_RECORD),
        (1, 4 / 25),
    ),
    "overlapping doses share their risk days, and a repeated record is one dose": (
        [Person([20, 20, 25], [35])],
        study(SCCS),
        (1, 15 / 100),
    ),
    "doses are numbered from the study's start, and no other dose's window is control time": (
        [Person([-5, 10, 40, 70], [45])],
        study(SCCS, exposure={"doses": "second"}),
        (1, 10 / 74),
    ),
    "a repeat record of a dose from before the study is not a first dose": (
        [Person([-2, 1, 40], [45])],
        study(SCCS, exposure={"doses": "first", "min_gap_days": 5}),
        (1, 10 / 91),
    ),
    "a dose in the washout keeps its number but does not count": (
        [Person([5, 40], [12, 45], periods=[(0, 99)])],
        study(SCCS, exposure={"doses": "first_two"}, outcome=EVERY_RECORD, washout_days=10),
        (1, 10 / 84),
    ),
    "min_gap_days folds repeat records of a dose": (
        [Person([10, 16, 23], [33])],
        study(SCCS, exposure={"doses": "second", "min_gap_days": 7}),
        (1, 10 / 90),
    ),
    "risk days stay in their dose's period": (
        [Person([20], [22, 28], periods=[(0, 23), (26, 99)])],
        study(SCCS, outcome=EVERY_RECORD),
        (1, 3 / 93),
    ),
    "a risk day stays one inside the next dose's excluded window": (
        [Person([20, 35], [28, 33])],
        study(SCCS | {"exclude": [-10, -1]}, outcome=EVERY_RECORD),
        (1, 20 / 86),
    ),
    "a first event is the first ever, in observation or not": (
        [Person([20], [-5000, 25]), Person([20], [25, 26])],
        study(SCCS),
        (1, 10 / 100),
    ),
    "an episode needs clean days after any record, not just after the last event": (
        [Person([20], [5, 15, 25, 36])],
        study(SCCS, outcome={"occurrence": "episodes", "clean_days": 10}),
        (0, 2 * 10 / 100),
    ),
    "a case with only risk days is not informative": (
        [Person([20], [25], periods=[(20, 30)])],
        study(SCCS | {"exclude": [0, 0]}),
        (0, 0),
    ),
    "time after exposure only": (
        [Person([50], [10, 55])],
        study(SCCS | {"post_exposure_only": True}, outcome=EVERY_RECORD),
        (1, 10 / 50),
    ),
    "SCRI's control window is clipped at the cutoff": ([Person([70], [75])], study(SCRI), (1, 10 / 19)),
    "complete_windows waits for the control window's last day": (
        [Person([59], [65]), Person([60], [65])],
        study(SCRI | {"complete_windows": True}),
        (1, 10 / 30),
    ),
    "a person is at risk up to and including their first event": (
        [BACKGROUND, Person([20], [24], periods=[(0, 99)])],
        study(HC),
        (1, 4 / 50),
    ),
    "a person is not at risk in a clean window": (
        [Person(events=[-51], periods=[(-100, -1)]), Person([20], [18, 26], periods=[(0, 99)])],
        study(HC, outcome={"occurrence": "episodes", "clean_days": 3}),
        (1, 6 / 97),
    ),
    "age is the year less the year of birth, and a stratum with no background takes the crude rate": (
        [
            Person(events=[-51], born=1970),
            Person(born=1969),
            Person([20], born=1971, periods=[(0, 99)]),
            Person([20], born=1970, periods=[(0, 99)]),
            Person([20], sex=0, born=1971, periods=[(0, 99)]),
            Person([20], sex=MALE, born=1971, periods=[(0, 99)]),
        ],
        study(HC | {"adjust": "age_sex"}),
        (0, 10 / 50 + 0 + 2 * 10 / 150),
    ),
    "a visit anchors the background, which ends with the history": (
        [
            Person(events=[-45], visits=[(9202, -50, -50), (9201, -80, -80), (9202, -200, -200)]),
            Person(visits=[(9202, -4, -4)]),
            Person([20]),
        ],
        study(HC | {"anchor": "visit"}),
        (0, 10 / 8),
    ),
    "an inpatient record lies within a stay, ends included": (
        [Person([20], [21, 23, 25, 26, 28, 30], visits=[(9201, 23, 25), (262, 28, None), (9202, 30, 30)])],
        study(SCCS, outcome=EVERY_RECORD | {"inpatient": True}),
        (3, 3 * 10 / 100),
    ),
    "ids above 2^53 stay distinct": (
        [Person([20], id=2**53), Person([], [25], id=2**53 + 1), Person([20], [50], id=2**63 - 1)],
        study(SCCS),
        (0, 10 / 100),
    ),
    "dates before 1970": (
        [Person(events=[-51], born=1930), Person([20], [24], periods=[(0, 99)], born=1930)],
        study(HC | {"adjust": "age_sex"}, start=date(1969, 12, 10)),
        (1, 4 / 50),
    ),
}


@pytest.mark.parametrize("rule", RULES)
def test_rule(rule, load):
    people, protocol, expected = RULES[rule]
    assert counts(protocol, load(tables(people, protocol.period.start))) == [approx(expected)]


def test_concepts_in_every_domain_with_descendants_and_exclusions(load):
    # 201 descends from EVENT, which lacks its own row. 203 descends from the excluded 202.
    ancestors = [(EVENT, 201), (EVENT, 202), (EVENT, 203), (202, 203), (VACCINE, OTHER_VACCINE)]
    records = [(domain, 200 + n, 21 + n) for domain in DOMAINS for n in range(5)]
    person = Person(records=[("drug", OTHER_VACCINE, 20), *records, ("device", EVENT, 29)])
    outcomes = [{"id": d, "domain": d, "concepts": [EVENT], "exclude_concepts": [202]} | EVERY_RECORD for d in DOMAINS]
    outcomes.append({"id": "alone", "concepts": [EVENT], "descendants": False} | EVERY_RECORD)
    found = counts(study(SCCS, outcomes=outcomes), load(tables([person], ancestors=ancestors)))
    assert [observed for observed, _ in found] == [2, 2, 2, 3, 2, 2, 1]


def test_no_events_is_information_and_no_background_is_a_status(load):
    outcomes = [{"id": "e", "concepts": [EVENT]}, {"id": "never", "concepts": [999]}]
    frames = tables([BACKGROUND, Person([20], periods=[(0, 99)])])
    none, never = run_study(study(HC, outcomes=outcomes), **load(frames)).estimates.to_dicts()
    assert (none["status"], none["log_rr"], none["llr"]) == ("ok", -float("inf"), 0)
    assert 2.718281828459045 ** none["log_ci_high"] == approx(1.920729 / 0.2)
    assert (never["status"], never["log_rr"], never["signal"]) == ("not_estimable", None, False)
    assert "history" in never["reason"]
    assert none["calibrated_signal"] is none["p1"] is none["null_mean"] is None


def test_dropped_periods_are_counted(load):
    frames = tables([Person([20], periods=[(0, 99), (50, 40)]), Person()])
    frames["person"] = frames["person"].head(1)
    steps = run_study(study(SCCS), **load(frames))["attrition"].filter(role="population")
    assert steps["records"].to_list() == [3, 2, 1, 1]


@pytest.mark.slow
def test_person_days_above_2_to_the_31(load):
    ancient, people = Person(events=[-1], periods=[(-36_000, -1)], born=1900), 70_000
    frames = tables([Person([20], periods=[(0, 99)]), ancient])
    for name in ("person", "observation_period"):
        copies = (
            frames[name].tail(1).drop("person_id").join(pl.DataFrame({"person_id": range(3, people + 2)}), how="cross")
        )
        frames[name] = pl.concat([frames[name], copies.select(frames[name].columns)])
    protocol = study(HC, history={"start": "1900-01-01", "end": "2009-12-31"})
    assert people * 36_000 > 2**31
    assert counts(protocol, load(frames)) == [(0, approx(10 / (people * 36_000), rel=1e-12, abs=0))]


def test_an_existing_cohort_table(load):
    frames = tables([Person([20], [25, 26, 60])])
    columns = ["subject_id", "cohort_definition_id", "cohort_start_date"]
    frames["my_cohorts"] = pl.concat(
        pl.DataFrame(frames[t].rows(), columns, orient="row") for t, _ in list(DOMAINS.values())[:2]
    )
    exposure, outcome = (
        {"concepts": [], "cohort_table": {"table": "my_cohorts", "cohort_id": c}} for c in (VACCINE, EVENT)
    )
    assert counts(study(SCCS, exposure=exposure, outcome=outcome), load(frames)) == [approx((2, 3 * 10 / 100))]
