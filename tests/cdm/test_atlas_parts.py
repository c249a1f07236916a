"""The parts of ATLAS JSON that Circe's reference answers leave out, on tables small enough to count by eye."""

import pytest

from cdm_surveil import cohort_entries
from tests.support.atlas import FLUZONE, saved
from tests.support.records import Rows, as_days

pytestmark = pytest.mark.filterwarnings("ignore::cdm_surveil.InputWarning")
DRUG, LOT = 1593354, "a'\\!b"
ANY_TIME = {"Start": {"Coeff": -1}, "End": {"Coeff": 1}}


def entering(kind, **keys):
    return {"PrimaryCriteria": FLUZONE["PrimaryCriteria"] | {"CriteriaList": [{kind: keys}]}}


def counted(criterion, count):
    related = {"Criteria": criterion, "StartWindow": ANY_TIME, "Occurrence": {"Type": 0, "Count": count}}
    return {"Type": "ALL", "CriteriaList": [related]}


def distinct(column, count, kind="DrugExposure"):
    group = counted({kind: {}}, count)
    group["CriteriaList"][0]["Occurrence"] |= {"IsDistinct": True, "CountColumn": column}
    return {"AdditionalCriteria": group}


def chain(levels):
    """Observations that end a chain of so many earlier ones, each within 10 days of the next."""
    window = {"Start": {"Days": 10, "Coeff": -1}, "End": {"Days": 1, "Coeff": -1}}
    criterion = {"Observation": {}}
    for _ in range(levels):
        related = {"Criteria": criterion, "StartWindow": window, "Occurrence": {"Type": 2, "Count": 1}}
        criterion = {"Observation": {"CorrelatedCriteria": {"Type": "ALL", "CriteriaList": [related]}}}
    return entering("Observation", **criterion["Observation"])


def table():
    rows = Rows(3, (0, 100))
    # Person 3's periods repeat and overlap, and two of their records are the same in every way.
    for first, last in ((0, 100), (5, 50)):
        rows.add(
            "observation_period", person_id=3, observation_period_start_date=first, observation_period_end_date=last
        )
    for person, day, lot in ((1, 10, LOT), (1, 20, "ab"), (2, 30, None), (3, 10, None), (3, 10, None)):
        rows.record("drug", person, DRUG, day, drug_exposure_end_date=day + 2, lot_number=lot)
    rows.concept(7, "Drug", parent=DRUG, invalid_reason="D")
    rows.record("drug", 2, 7, 60, dose_unit_concept_id=8576)
    for number in (1, 2):
        dates = {"episode_start_date": 10 * number, "episode_end_date": 50}
        rows.add("episode", person_id=1, episode_concept_id=DRUG, episode_number=number, **dates)
    for day in range(0, 88, 4):
        rows.record("observation", 1, 9, day)
    for day, (value, concept) in enumerate([(0.5, 0), (1, 0), (2, 0), (2.5, 0), (None, 4155142)]):
        result = {"value_as_number": value, "value_as_concept_id": concept, "range_low": 1, "range_high": 2}
        rows.record("measurement", 1, 5, day, **result)
    dates = {"payer_plan_period_start_date": 4, "payer_plan_period_end_date": 9}
    rows.add("payer_plan_period", person_id=2, payer_concept_id=DRUG, **dates)
    rows.add("payer_plan_period", person_id=1, payer_concept_id=0, **dates)
    return rows.frames()


HAS_DRUG = {"DrugExposure": {"CodesetId": 0}}
PARTS = {
    "a retired descendant is left out": ({}, [(1, 10, 10), (1, 20, 20), (2, 30, 30), (3, 10, 10)]),
    "the last": ({"ExpressionLimit": {"Type": "Last"}}, [(1, 20, 20), (2, 30, 30), (3, 10, 10)]),
    "a censor window": (
        {
            "EndStrategy": {"DateOffset": {"Offset": 5}},
            "CensorWindow": {"StartDate": "2010-1-17", "EndDate": "2010-02-02"},
        },
        [(1, 20, 25), (2, 30, 32)],
    ),
    "a days' supply of one's own": (
        {"EndStrategy": {"CustomEra": {"DrugCodesetId": 0, "GapDays": 3, "DaysSupplyOverride": 7}}},
        [(1, 10, 27), (2, 30, 37), (3, 10, 17)],
    ),
    "text stays text": (entering("DrugExposure", LotNumber={"Text": LOT[1:], "Op": "endsWith"}), [(1, 10, 10)]),
    "abnormal": (entering("Measurement", Abnormal=True), [(1, 0, 0), (1, 3, 3), (1, 4, 4)]),
    "outside a range": (
        entering("Measurement", ValueAsNumber={"Value": 1, "Extent": 2, "Op": "!bt"}),
        [(1, 0, 0), (1, 3, 3)],
    ),
    "a payer": (entering("PayerPlanPeriod", PayerConcept=0), [(2, 4, 4)]),
    "race": (
        {"AdditionalCriteria": {"Type": "ANY", "DemographicCriteriaList": [{"Race": [{"CONCEPT_ID": 2}]}]}},
        [(2, 30, 30)],
    ),
    "twin records count twice, and overlapping periods once": (
        {
            "AdditionalCriteria": counted(
                {"DrugExposure": {"CodesetId": 0, "CorrelatedCriteria": counted(HAS_DRUG, 2)}}, 2
            )
        },
        [(1, 10, 10), (1, 20, 20), (3, 10, 10)],
    ),
}
RARE_PARTS = {
    "a dose's unit": (entering("DrugExposure", DoseUnit=[{"CONCEPT_ID": 8576}]), [(2, 60, 60)]),
    "an episode": (entering("Episode", CodesetId=0, EpisodeNumber={"Op": "gt", "Value": 1}), [(1, 20, 20)]),
    "equal text": (entering("DrugExposure", LotNumber={"Text": "ab", "Op": "eq"}), [(1, 20, 20)]),
    "distinct durations": (distinct("DURATION", 2), [(2, 30, 30)]),
    "distinct end dates": (distinct("END_DATE", 1), [(3, 10, 10)]),
    "distinct values": (distinct("VALUE_AS_NUMBER", 4, "Measurement"), [(1, 10, 10), (1, 20, 20)]),
    "the deepest nesting": (chain(20), [(1, 80, 80), (1, 84, 84)]),
}


@pytest.mark.parametrize("parts", [PARTS, pytest.param(RARE_PARTS, marks=pytest.mark.slow)], ids=["usual", "rare"])
def test_each_part(parts, load, tmp_path):
    db = load(table())
    found = {name: as_days(cohort_entries(saved(tmp_path, FLUZONE | keys), **db)) for name, (keys, _) in parts.items()}
    assert found == {name: entries for name, (_, entries) in parts.items()}
