"""What each setting becomes, and which leave an analysis out."""

import copy
import json
from datetime import date

import pytest

from cdm_surveil.strategus.folder import translate, write_folder
from tests.support.strategus import DRUG, NESTING, OUTCOME, Specification, atlas


@pytest.fixture
def spec():
    return Specification()


def test_the_keys_of_both_modules(spec):
    protocols = spec.protocols()
    cohorts = protocols["cohort-method"]
    assert cohorts["period"] == {"start": date(2010, 1, 1), "end": date(2010, 12, 31)}
    assert cohorts["washout_days"] == 183
    arthritis = {"id": "arthritis", "atlas": "cohorts/4_arthritis.json"}
    assert cohorts["exposures"][1]["subset"] == [
        {"age": [18, 64], "sex": "female"},
        {"in_any": [arthritis | {"starts": [-365, 0]}]},
        {"entry": "first"},
        {"prior_days": 365, "dates": [date(2010, 2, 1), None]},
    ]
    assert cohorts["analyses"][0]["propensity"] == {
        "method": "matching",
        "caliper": 0.2,
        "max_ratio": 1,
        "penalty": "cross_validation",
        "exclude_concepts": [555],
    }
    assert cohorts["diagnostics"] == {"blind": False, "mdrr": 10**6, "ease": 0.25, "balance": 0.1, "equipoise": 0.2}
    series = protocols["case-series"]
    assert series["population"] == {"age": [18, 150], "within": [arthritis | {"name": "Arthritis"}]}
    assert series["analyses"] == [
        {
            "id": "nested",
            "design": "sccs",
            "primary": True,
            "risk": [1, "end"],
            "exclude": [-30, -1],
            "adjust": "season",
        }
    ]


def test_the_other_layouts_and_spellings_give_the_same_protocols(spec):
    before = spec.protocols()
    spec.analysis["createStudyPopulationArgs"] = spec.analysis.pop("createStudyPopArgs")
    modules = spec.document["moduleSpecifications"]
    modules[0]["settings"] = {"cmAnalysesSpecifications": spec.cohort_method}
    modules[1]["settings"] = spec.case_series
    spec.series["getDbSccsDataArgs"] = {
        "useNestingCohort": [True],
        "nestingCohortId": "4",
        "studyStartDate": 20100101,
        "studyEndDate": ["2010-12-31"],
        "customCovariateIds": "",
    }
    spec.cohort_method["cmAnalysisList"] = spec.analysis
    spec.fetch["washoutPeriod"] = "1.83e2"
    spec.pairs[0]["excludedCovariateConceptIds"] = 555
    spec.pairs[0]["outcomes"][0]["trueEffectSize"] = "NA"
    # R's defaults.
    for key in ("startAnchor", "endAnchor", "riskWindowEnd", "removeSubjectsWithPriorOutcome", "priorOutcomeLookback"):
        del spec.population[key]
    assert spec.protocols() == before


@pytest.mark.parametrize(
    ("part", "keys", "reason"),
    [
        ("population", {"startAnchor": "cohort end"}, "starts from the end of exposure"),
        ("population", {"riskWindowStart": -5}, "starts before exposure"),
        ("population", {"riskWindowEnd": -5}, "ends before exposure does"),
        ("population", {"maxDaysAtRisk": 90}, "maxDaysAtRisk"),
        ("population", {"minDaysAtRisk": 30}, "minDaysAtRisk"),
        ("population", {"removeSubjectsWithPriorOutcome": False}, "counts a recurrence"),
        ("population", {"priorOutcomeLookback": 365}, "counts a recurrence"),
        ("analysis", {"fitOutcomeModelArgs": None}, "no outcome model"),
        ("analysis", {"fitOutcomeModelArgs": {"modelType": "logistic"}}, "is logistic"),
        ("analysis", {"fitOutcomeModelArgs": {"modelType": "cox", "inversePtWeighting": True}}, "Weighting"),
        ("analysis", {"fitOutcomeModelArgs": {"modelType": "cox", "useCovariates": True}}, "useCovariates"),
        ("analysis", {"trimByPsArgs": {"trimFraction": 0.05}}, "Trimming"),
        ("analysis", {"matchOnPsArgs": {"caliperScale": "propensity score"}}, "caliperScale"),
        ("analysis", {"matchOnPsArgs": {"maxRatio": 4, "allowReverseMatch": True}}, "allowReverseMatch"),
        ("analysis", {"matchOnPsArgs": {"stratificationCovariateIds": [8532001]}}, "by the score alone"),
        ("analysis", {"matchOnPsArgs": {"caliper": -1}}, "(caliper)"),
        ("fetch", {"genderConceptIds": 8551}, "male and female"),
        ("fetch", {"nestingCohortId": 99}, "does not define cohort 99"),
        ("intervals", {"eventDependentObservation": True}, "eventDependentObservation"),
        ("intervals", {"eraCovariateSettings": {"includeEraIds": "exposureId"}}, "exposureOfInterest"),
        ("intervals", {"eraCovariateSettings": {"includeEraIds": [], "exposureOfInterest": True}}, "other eras"),
        ("series", {"createStudyPopulationArgs": {"minAge": 0.5}}, "whole years"),
        ("series", {"createStudyPopulationArgs": {"restrictTimeToEraId": "exposureId"}}, "restrictTimeToEraId"),
        ("series", {"getDbSccsDataArgs": {"studyStartDates": ["20100101", "20120101"]}}, "several study periods"),
    ],
)
def test_an_analysis_whose_question_would_change_is_left_out(spec, part, keys, reason):
    getattr(spec, part).update(keys)
    assert list(spec.protocols()) == ["cohort-method" if part in ("intervals", "series") else "case-series"]
    assert reason in spec.notes("left out")


@pytest.mark.parametrize(
    ("operator", "reason"),
    [
        ({"subsetType": "DemographicSubsetOperator", "race": [8516]}, "by race"),
        ({"subsetType": "LimitSubsetOperator", "maximumCohortDuration": 30}, "an entry's length"),
        ({"subsetType": "CohortSubsetOperator", "cohortIds": [3, 4], "negate": True}, "not in all of several"),
        ({"subsetType": "CohortSubsetOperator", "cohortIds": 4, "windows": {"negate": True}}, "outside a window"),
        ({"subsetType": "CohortSubsetOperator", "cohortIds": 1001}, "a subset of itself"),
        ({"subsetType": "VisitSubsetOperator"}, "is not known"),
    ],
)
def test_a_subset_that_cannot_be_stated_costs_only_its_pair(spec, operator, reason):
    spec.set_operators(operator)
    assert [each["id"] for each in spec.protocols()["cohort-method"]["exposures"]] == ["alphamab_vs_betamab"]
    assert "1001 vs 2001: Cohort 1001 cannot be stated" in spec.notes("left out")
    assert reason in spec.notes("left out")


def test_remaining_limits_and_the_older_windows(spec, tmp_path):
    limit = {"limitTo": "latestRemaining", "followUpTime": 30, "calendarEndDate": "2010-06-30"}
    windows = {
        "startWindow": {"startDay": -99999, "endDay": 0, "targetAnchor": "cohortStart"},
        "endWindow": {"startDay": 0, "endDay": 99999, "targetAnchor": "cohortEnd"},
    }
    spec.set_operators(
        {"subsetType": "LimitSubsetOperator"} | limit,
        {"subsetType": "CohortSubsetOperator", "cohortIds": NESTING, "negate": True} | windows,
    )
    protocol = write_folder(translate(spec.document), tmp_path / "study")["cohort-method.yaml"]
    last, dated, without = protocol.exposures[1].comparator.subset
    assert (last.follow_up_days, last.entry, dated.dates) == (30, "last", (None, date(2010, 6, 30)))
    other = without.in_none[0]
    assert (other.starts, other.starts_from, other.ends, other.ends_from) == ((-36500, 0), "start", (0, 36500), "end")


def test_every_entry_of_a_cohort_cannot_be_analysed(spec):
    spec.population["removeDuplicateSubjects"] = "keep all"
    assert [each["subset"][2] for each in spec.protocols()["cohort-method"]["exposures"]] == [{"entry": "first"}]
    assert "1 vs 2: Every entry of a person is analysed" in spec.notes("left out")


def test_an_atlas_definition_that_is_not_understood_leaves_its_analyses_out(spec):
    spec.cohorts[1]["cohortDefinition"] = json.dumps(json.loads(atlas("DrugExposure", 1)) | {"Sampling": 0.5})
    assert list(spec.protocols()) == ["case-series"]
    assert "Sampling is not a key" in spec.notes("left out")


def test_controls_that_we_cannot_have_and_outcomes_with_their_own_settings(spec):
    del spec.pairs[1]
    outcome, positive, _ = spec.pairs[0]["outcomes"]
    positive["trueEffectSize"] = 2
    outcome |= {"riskWindowEnd": 30, "endAnchor": "cohort start", "outcomeOfInterest": False}
    spec.pairs[0]["outcomes"].append({"outcomeId": NESTING, "trueEffectSize": 1})
    protocol = spec.protocols()["cohort-method"]
    assert protocol["outcomes"][0].items() >= {"risk": [1, 30], "test": False}.items()
    assert translate(spec.document).files[protocol["negative_controls"]].splitlines()[1:] == ["302,Control 302,true"]
    assert "1301: In analysis 1: It is a positive control" in spec.notes("left out")
    assert "4: In analysis 1: A negative control here is a concept" in spec.notes("left out")


def test_a_control_that_is_listed_twice_counts_once_and_the_table_says_so(spec):
    spec.resources[1]["negativeControlOutcomes"]["negativeControlOutcomeCohortSet"][1]["outcomeConceptId"] = 301
    assert len(translate(spec.document).files["negative-controls.csv"].splitlines()) == 2
    assert "outcomeConceptId (301): The file lists this concept twice" in spec.notes("differs")


def with_crude_analysis(spec):
    crude = copy.deepcopy(spec.analysis) | {"analysisId": 2, "description": "Crude", "matchOnPsArgs": None}
    spec.cohort_method["cmAnalysisList"].insert(0, crude)
    return crude


@pytest.mark.parametrize(
    "frame",
    [
        {"targetId": [1001], "analysisId": 2, "attr_class": "data.frame"},
        [{"targetId": 1001, "analysisId": 2}],
        {"targetId": [1001, 1], "analysisId": [2, 2], "nestingCohortId": [None, 4]},
    ],
)
def test_each_pair_has_its_own_analyses_and_the_first_with_a_score_is_primary(spec, frame, tmp_path):
    with_crude_analysis(spec)
    spec.cohort_method["analysesToExclude"] = frame
    protocol = write_folder(translate(spec.document), tmp_path / "study")["cohort-method.yaml"]
    analyses = [[each.id for each in protocol.of_exposure(pair.id).variants] for pair in protocol.exposures]
    assert analyses == [["matched", "crude"], ["matched"]]
    assert [protocol.of_exposure(pair.id).primary.id for pair in protocol.exposures] == ["matched", "matched"]
    assert "for 1001 vs 2001: The specification excludes it" in spec.notes("left out")


@pytest.mark.parametrize("parted_by", ["trimming", "people in both arms", "washout"])
def test_an_unadjusted_analysis_that_is_parted_from_the_adjusted_one_raises_no_alert(spec, parted_by, tmp_path):
    crude = with_crude_analysis(spec)["getDbCohortMethodDataArgs"]
    if parted_by == "trimming":
        spec.analysis["trimByPsArgs"] = {"trimFraction": 0.01}
    else:
        crude |= {"washoutPeriod": 400} if parted_by == "washout" else {"removeDuplicateSubjects": "keep first"}
    protocols = write_folder(translate(spec.document), tmp_path / "study")
    deciding = {
        (analysis.adjust, bool(protocol.alerts_watched))
        for name, protocol in protocols.items()
        for analysis in protocol.primary_analyses
        if name.startswith("cohort-method")
    }
    assert deciding == {("none", False)} | ({("propensity", True)} if parted_by != "trimming" else set())
    assert "but raises no alert" in spec.notes("differs")


def test_truncation_at_the_other_drug_is_never_approximated(spec):
    spec.fetch["removeDuplicateSubjects"] = "keep first, truncate to second"
    population = spec.analysis["createStudyPopArgs"]
    population |= {"riskWindowEnd": 0, "endAnchor": "cohort end"}
    spec.pairs[1]["outcomes"] = copy.deepcopy(spec.pairs[1]["outcomes"])
    spec.pairs[1]["outcomes"][0] |= {"riskWindowEnd": 180, "endAnchor": "cohort start"}
    protocol = spec.protocols()["cohort-method"]
    assert (len(protocol["exposures"]), protocol["analyses"][0]["end_at_switch"]) == (1, True)
    assert "Its own window is cut at the other drug" in spec.notes("left out")
    population["riskWindowEnd"] = 30
    assert "cohort-method" not in spec.protocols()


def test_season_beside_calendar_time_and_limits_that_stand_for_none(spec):
    spec.intervals["calendarTimeCovariateSettings"] = {"calendarTimeKnots": 5}
    spec.analysis["createStudyPopArgs"]["maxDaysAtRisk"] = "Inf"
    spec.fetch["studyEndDate"] = "99991231"
    protocols = spec.protocols()
    assert protocols["case-series"]["analyses"][0]["adjust"] == "calendar_season"
    assert protocols["cohort-method"]["period"]["end"].year == 2049


def test_pairs_share_an_analysis_unless_they_exclude_other_concepts_than_their_own(spec):
    spec.pairs[1]["excludedCovariateConceptIds"] = [DRUG, 555]
    assert len(spec.protocols()["cohort-method"]["analyses"]) == 1
    spec.pairs[1]["excludedCovariateConceptIds"] = [DRUG, 556]
    analyses = spec.protocols()["cohort-method"]["analyses"]
    assert [(each["id"], each["exposures"], each["propensity"]["exclude_concepts"]) for each in analyses] == [
        ("matched", ["alphamab_vs_betamab"], [555]),
        ("matched_2", ["alphamab_vs_betamab_women"], [556]),
    ]


def test_protocols_are_split_by_what_holds_for_a_whole_protocol(spec):
    with_crude_analysis(spec)["getDbCohortMethodDataArgs"]["studyEndDate"] = "20111231"
    spec.cohort_method["analysesToExclude"] = {"targetId": 1001, "outcomeId": 1302}
    shapes = [
        (keys["period"]["end"].year, len(keys["exposures"]), keys["negative_controls"])
        for name, keys in spec.protocols().items()
        if name.startswith("cohort-method")
    ]
    files = ("negative-controls.csv", "negative-controls-2.csv")
    assert shapes == [(year, 1, name) for name in files for year in (2011, 2010)]


def test_strata_a_fixed_prior_and_unlimited_matching(spec):
    spec.analysis["createPsArgs"]["prior"] = {"priorType": "laplace", "variance": 0.02, "useCrossValidation": False}
    spec.analysis["matchOnPsArgs"] = {"caliper": 0, "maxRatio": 0}
    spec.fetch["covariateSettings"] |= {"addDescendantsToExclude": False, "excludedCovariateConceptIds": 7}
    score = {"penalty": 10, "exclude_concepts": [7, 555], "descendants": False}
    matching = {"method": "matching", "caliper": 1000, "max_ratio": 1000}
    assert spec.protocols()["cohort-method"]["analyses"][0]["propensity"] == matching | score
    spec.analysis |= {"matchOnPsArgs": None, "stratifyByPsArgs": {"baseSelection": "all"}}
    assert spec.protocols()["cohort-method"]["analyses"][0]["adjust"] == "none"
    spec.analysis["fitOutcomeModelArgs"]["stratified"] = True
    assert (
        spec.protocols()["cohort-method"]["analyses"][0]["propensity"]
        == {"method": "stratification", "strata": 5} | score
    )


def test_several_windows_and_a_control_interval(spec):
    before, main = spec.intervals["eraCovariateSettings"]
    main |= {"end": 7, "endAnchor": "era start"}
    spec.intervals["eraCovariateSettings"] = [main | {"start": 8, "end": 28, "exposureOfInterest": False}, main]
    spec.intervals["controlIntervalSettings"] = before
    analysis = spec.protocols()["case-series"]["analyses"][0]
    assert (
        analysis.items() >= {"design": "scri", "risk": [[1, 7], [8, 28]], "joint": True, "control": [-30, -1]}.items()
    )


def test_an_exposures_nesting_cohort_makes_a_protocol_of_its_own(spec):
    spec.series["getDbSccsDataArgs"]["nestingCohortId"] = None
    nested = {"outcomeId": OUTCOME, "nestingCohortId": NESTING, "exposures": {"exposureId": 2}}
    spec.case_series["exposuresOutcomeList"].append(nested)
    protocols = spec.protocols()
    assert "within" not in protocols["case-series"]["population"]
    assert protocols["case-series-2"]["population"]["within"][0]["id"] == "arthritis"
    assert "negative_controls" not in protocols["case-series-2"]
