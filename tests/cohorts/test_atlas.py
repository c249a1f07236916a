"""ATLAS definitions are checked as they are read."""

import copy

import pytest

from cdm_surveil import InputError, InputWarning
from cdm_surveil.cohorts.atlas import read_atlas
from tests.support.atlas import FLUZONE, saved


def changed(path, value):
    definition = node = copy.deepcopy(FLUZONE)
    for step in path[:-1]:
        node = node[step]
    node[path[-1]] = value
    return definition


CRITERION = ("PrimaryCriteria", "CriteriaList", 0)
WINDOW = {"Start": {"Days": 0, "Coeff": -1}, "End": {"Days": 30, "Coeff": 1}}
RELATED = {"Criteria": {"DrugExposure": {"CodesetId": 0}}, "StartWindow": WINDOW, "Occurrence": {"Type": 2, "Count": 1}}


def group(**related):
    return changed(["AdditionalCriteria"], {"Type": "ALL", "CriteriaList": [RELATED | related]})


@pytest.mark.parametrize(
    ("definition", "message"),
    [
        (changed(CRITERION, {"DrugExposur": {"CodesetId": 0}}), "DrugExposur"),
        (changed(CRITERION, {"DrugExposure": {"CodesetID": 0}}), "CodesetID.*did you mean 'CodesetId'"),
        (changed(CRITERION, {"DrugExposure": {"CodesetId": 7}}), "7 is not one of its concept sets"),
        (changed(CRITERION, {"DrugExposure": {"CodesetId": 0, "Age": {"Value": 1, "Op": "over"}}}), "over"),
        (changed(CRITERION, {}), "CriteriaList"),
        (changed(CRITERION[:2], []), "CriteriaList is missing or empty"),
        (changed(["InclusionRule"], [{"name": "x"}]), "InclusionRule is not a key"),
        (changed(["ConceptSets", 0, "expression", "items"], []), "concept set 0 is empty"),
        (changed(["ConceptSets", 0, "expression", "items", 0, "includeDescendant"], True), "includeDescendant"),
        (changed(["QualifiedLimit", "Type"], "Frist"), "First, Last or All"),
        (group(Criteria={"Drug": {"CodesetId": 0}}), "Drug"),
        (group(Criteria={"DrugExposure": {"CodesetId": 3}}), "3 is not one of"),
        (group(RestrictVisits=True), "RestrictVisits"),
        (
            changed(CRITERION, {"DrugExposure": {"OccurrenceStartDate": {"Value": "01-09-2017", "Op": "gt"}}}),
            "YYYY-MM-DD",
        ),
        (changed(CRITERION, {"DrugExposure": {"LotNumber": {"Text": "x'; --", "Op": "contains"}}}), "take for SQL"),
        (changed(["EndStrategy", "DateOffset", "DateField"], "Start"), "StartDate or EndDate"),
        ([], "not a sound ATLAS definition"),
    ],
)
def test_a_mistake_is_an_error(definition, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_atlas(saved(tmp_path, definition))


def test_looking_forward_is_a_warning(tmp_path):
    with pytest.warns(InputWarning, match="looks forward"):
        read_atlas(saved(tmp_path, group()))
