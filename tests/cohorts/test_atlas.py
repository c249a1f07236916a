"""ATLAS definitions are checked as they are read."""

import copy
import json
import re
import warnings

import pytest

from cdm_surveil import InputError, InputWarning
from cdm_surveil.cohorts.atlas import from_atlas, read_atlas
from cdm_surveil.protocol.reader import load_cohort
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
        (changed(CRITERION, {"DrugExposure": {"CodesetId": ""}}), "CodesetId should be a whole number"),
        (changed(CRITERION, {"DrugExposure": {"CodesetId": 0, "codeset_id": 1}}), "given twice"),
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
        (changed(CRITERION, {"DrugExposure": {"LotNumber": {"Text": "x\0", "Op": "contains"}}}), "one line of text"),
        (changed(CRITERION, {"LocationRegion": {"CodesetId": 0}}), r"CriteriaList\[0\].LocationRegion is not a key"),
        (changed(CRITERION, {"VisitOccurrence": {"PlaceOfServiceLocation": 0}}), "PlaceOfServiceLocation is not"),
        (changed(CRITERION, {"DrugExposure": {"OccurrenceEndDate": {"Value": "2010-1-1", "Op": "bt"}}}), "Extent is"),
        (changed(CRITERION, {"DrugExposure": {"GenderExclude": True}}), "GenderExclude is not a key"),
        (changed(CRITERION, {"DrugExposure": {"LotNumber": {"Text": "a_b", "Op": "eq"}}}), "cannot hold % or _"),
        (changed(CRITERION, {"DrugExposure": {"First": "no"}}), "First should be true or false"),
        (changed(CRITERION, {"DrugExposure": {}, "Death": {}}), "exactly one criterion"),
        (group(Occurrence={"Type": 2, "Count": 1, "IsDistinct": True, "CountColumn": "UNIT"}), "CountColumn.*UNIT"),
        (changed(["ConceptSets"], FLUZONE["ConceptSets"] * 2), "0 is used twice"),
        (changed(["EndStrategy", "DateOffset", "DateField"], "Start"), "StartDate or EndDate"),
        ([], "not a sound ATLAS definition"),
    ],
)
def test_a_mistake_is_an_error(definition, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_atlas(saved(tmp_path, definition))


def days(first, last, **more):
    ends = (
        {"Coeff": sign} if day is None else {"Days": abs(day), "Coeff": 1 if day > 0 else -1}
        for sign, day in ((-1, first), (1, last))
    )
    return dict(zip(("Start", "End"), ends, strict=True)) | more


def nested(first, last):
    inner = {"Type": "ALL", "CriteriaList": [RELATED | {"StartWindow": days(0, 7)}]}
    return group(Criteria={"DrugExposure": {"CorrelatedCriteria": inner}}, StartWindow=days(first, last))


@pytest.mark.parametrize(
    ("definition", "forward"),
    [
        (FLUZONE, False),
        (group(), True),
        (group(StartWindow=days(-30, 0)), False),
        (group(StartWindow=days(-30, None)), True),
        (group(StartWindow=days(-30, 0, UseIndexEnd=True)), True),
        (group(StartWindow=days(None, 0), EndWindow=days(0, None)), False),
        (group(StartWindow=days(None, 0), EndWindow=days(3, None)), True),
        (nested(-30, -7), False),
        (nested(-30, -6), True),
        (changed(["PrimaryCriteria", "ObservationWindow", "PostDays"], 1), True),
        (changed(["ExpressionLimit", "Type"], "Last"), True),
        (changed(CRITERION, {"DrugEra": {"OccurrenceCount": {"Value": 2, "Op": "gt"}}}), True),
        (changed(CRITERION, {"VisitOccurrence": {"VisitLength": {"Value": 2, "Op": "gt"}}}), True),
    ],
)
def test_looking_forward_is_a_warning(definition, forward, tmp_path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        load_cohort(saved(tmp_path, definition))
    assert ["looks forward" in str(warning.message) for warning in caught] == [True] * forward


def drug(**keys):
    return changed(CRITERION, {"DrugExposure": {"CodesetId": 0} | keys})


def without(key):
    related = {name: value for name, value in RELATED.items() if name != key}
    return changed(["AdditionalCriteria"], {"Type": "ALL", "CriteriaList": [related]})


def of_kind(kind, **keys):
    return changed(CRITERION, {kind: keys}), changed(CRITERION, {kind: {}})


# What version 0.1 ran; the definition whose entries it gave; and the warning that is due.
RUN_BY_THE_FIRST_RELEASE = [
    (drug(EffectiveDrugDose={"Op": "gt", "Value": 2}), FLUZONE, r"\[0\].DrugExposure.EffectiveDrugDose is not applied"),
    (*of_kind("Measurement", ValueAsString={"Op": "contains", "Text": "pos"}), "ValueAsString is not applied"),
    (*of_kind("Measurement", Visits=[{"CONCEPT_ID": 1}]), "Visits is not applied"),
    (*of_kind("Death", CauseSourceConcept=0), "CauseSourceConcept is not applied"),
    (*of_kind("VisitDetail", DischargeToCS={"CodesetId": 0}), "DischargeToCS is not applied"),
    (drug(Age={"Op": "bt", "Value": 1}), FLUZONE, "Age.Extent is missing, so that test is not applied"),
    (drug(OccurrenceStartDate={"Op": "gt"}), FLUZONE, "OccurrenceStartDate.Value is missing"),
    (drug(LotNumber={"Op": "contains"}), FLUZONE, "LotNumber.Text is missing"),
    (changed(["CollapseSettings", "CollapseType"], "no_collapse"), FLUZONE, "CollapseType is not applied"),
    (changed(["ConceptSets", 0, "expression", "isExcluded"], True), FLUZONE, "isExcluded is not applied"),
    (without("Occurrence"), group(), "Occurrence is missing, so it is taken as at least 1"),
    (without("StartWindow"), group(StartWindow={"Start": {"Coeff": -1}, "End": {"Coeff": 1}}), "on any day"),
    (drug(GenderExclude=False, Include="x", cdmVersionRange=">=5"), FLUZONE, None),
    (drug(First="false"), FLUZONE, None),
    (drug(GenderCs={"CodesetId": 0}), drug(GenderCS={"CodesetId": 0}), None),
    (changed(["ConceptSets", 0, "createdBy"], "x"), FLUZONE, None),
    (changed(["ConceptSets", 0, "expression", "items", 0, "concept"], {"ConceptID": 1593354}), FLUZONE, None),
    (json.loads(json.dumps(FLUZONE).replace("PrimaryCriteriaLimit", "PrimaryLimit")), FLUZONE, None),
]


@pytest.mark.parametrize(("definition", "same", "warning"), RUN_BY_THE_FIRST_RELEASE)
def test_what_the_first_release_ran_means_the_same(definition, same, warning, tmp_path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        cohort = load_cohort(saved(tmp_path, definition))
    assert from_atlas(cohort.atlas, "") == from_atlas(same, "")
    said = [str(each.message) for each in caught if "looks forward" not in str(each.message)]
    assert [bool(re.search(warning, text)) for text in said] == [True] * bool(warning)


@pytest.mark.parametrize("levels", [21, 300])
def test_nesting_has_a_limit(levels, tmp_path):
    groups = {"Type": "ALL", "CriteriaList": [RELATED]}
    for _ in range(levels - 1):
        groups = {"Type": "ALL", "Groups": [groups]}
    with pytest.raises(InputError, match="nested more than 20 deep, the limit"):
        read_atlas(saved(tmp_path, FLUZONE | {"AdditionalCriteria": groups}))


def test_other_tools_forms_mean_the_same(tmp_path):
    text = json.dumps(FLUZONE)
    for theirs, ours in {"codeset_id": "CodesetId", "conceptSets": "ConceptSets", "concept_id": "CONCEPT_ID"}.items():
        text = text.replace(ours, theirs)
    assert from_atlas(group(StartWindow=days(-3, 0) | {"End": {"Days": 0.0, "Coeff": -1.0}}), "") == from_atlas(
        group(StartWindow=days(-3, 0)), ""
    )
    expression = read_atlas(saved(tmp_path, {"id": 7, "name": "From WebAPI", "expression": text}))
    assert from_atlas(expression, "") == from_atlas(FLUZONE, "")
