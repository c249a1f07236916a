"""Small Strategus specifications, with the keys and habits of those that R writes."""

import json

import yaml

from cdm_surveil.strategus.folder import translate

DRUG, OTHER_DRUG, EVENT, ILLNESS = 100, 101, 200, 400
CONTROLS = (301, 302)
TARGET, COMPARATOR, OUTCOME, NESTING = 1, 2, 3, 4


def atlas(table, concept, limit="All", lasts=None):
    """Each record is an entry. It `lasts` so many days, or else to the end of observation."""
    item = {"concept": {"CONCEPT_ID": concept}, "includeDescendants": True}
    definition = {
        "ConceptSets": [{"id": 0, "name": "set", "expression": {"items": [item]}}],
        "PrimaryCriteria": {"CriteriaList": [{table: {"CodesetId": 0}}], "PrimaryCriteriaLimit": {"Type": limit}},
        "ExpressionLimit": {"Type": "All"},
    }
    ending = {"EndStrategy": {"DateOffset": {"DateField": "StartDate", "Offset": lasts}}}
    return json.dumps(definition if lasts is None else definition | ending)


def _resources():
    cohorts = [
        (TARGET, "New users of alphamab, adults", atlas("DrugExposure", DRUG, lasts=20)),
        (COMPARATOR, "New users of betamab, adults", atlas("DrugExposure", OTHER_DRUG, lasts=20)),
        (OUTCOME, "Bleeding", atlas("ConditionOccurrence", EVENT, lasts=0)),
        (NESTING, "Arthritis", atlas("ConditionOccurrence", ILLNESS, "First")),
    ]
    window = {"startDay": -365, "endDay": 0, "targetAnchor": "cohortStart", "subsetAnchor": "cohortStart"}
    operators = [
        {"name": "Women", "subsetType": "DemographicSubsetOperator", "ageMin": 18, "ageMax": 64, "gender": [8532]},
        {
            "subsetType": "CohortSubsetOperator",
            "cohortIds": [NESTING],
            "cohortCombinationOperator": "any",
            "negate": False,
            "windows": [window],
        },
        {
            "subsetType": "LimitSubsetOperator",
            "priorTime": 365,
            "followUpTime": 0,
            "minimumCohortDuration": 0,
            "limitTo": "firstEver",
            "calendarStartDate": "2010-02-01",
        },
    ]
    subset = {"name": "in women", "definitionId": 1, "subsetOperators": operators, "packageVersion": "0.12.0"}
    controls = [{"cohortId": 1000 + c, "cohortName": f"Control {c}", "outcomeConceptId": c} for c in CONTROLS]
    return [
        {
            "cohortDefinitions": [{"cohortId": i, "cohortName": n, "cohortDefinition": d} for i, n, d in cohorts],
            "subsetDefs": [json.dumps(subset)],
            "cohortSubsets": [{"cohortId": i * 1000 + 1, "subsetId": 1, "targetCohortId": i} for i in (1, 2)],
            "attr_class": ["CohortDefinitionSharedResources", "SharedResources"],
        },
        {
            "negativeControlOutcomes": {
                "negativeControlOutcomeCohortSet": controls,
                "occurrenceType": "first",
                "detectOnDescendants": True,
            }
        },
    ]


def _cohort_method():
    entering = {"firstExposureOnly": False, "restrictToCommonPeriod": False}
    analysis = {
        "analysisId": 1,
        "description": "Matched",
        "getDbCohortMethodDataArgs": {
            **entering,
            "studyStartDate": "20100101",
            "studyEndDate": "20101231",
            "removeDuplicateSubjects": "keep all",
            "washoutPeriod": 183,
            "maxCohortSize": 0,
            "covariateSettings": {
                "DemographicsGender": True,
                "excludedCovariateConceptIds": [],
                "addDescendantsToExclude": True,
            },
            "attr_class": "args",
        },
        "createStudyPopArgs": {
            **entering,
            "washoutPeriod": 0,
            "removeDuplicateSubjects": "keep first",
            "removeSubjectsWithPriorOutcome": True,
            "priorOutcomeLookback": 99999,
            "minDaysAtRisk": 0,
            "maxDaysAtRisk": 99999,
            "riskWindowStart": 1,
            "startAnchor": "cohort start",
            "riskWindowEnd": 0,
            "endAnchor": "cohort end",
            "censorAtNewRiskWindow": False,
        },
        "createPsArgs": {"stopOnError": False, "prior": {"priorType": "laplace", "useCrossValidation": True}},
        "matchOnPsArgs": {"caliper": 0.2, "caliperScale": "standardized logit", "maxRatio": 1},
        "fitOutcomeModelArgs": {"modelType": "cox", "stratified": False, "inversePtWeighting": False},
    }
    pairs = [
        {
            "targetId": target,
            "comparatorId": comparator,
            "outcomes": [
                {"outcomeId": OUTCOME, "outcomeOfInterest": True, "trueEffectSize": None},
                *({"outcomeId": 1000 + c, "outcomeOfInterest": False, "trueEffectSize": 1} for c in CONTROLS),
            ],
            "excludedCovariateConceptIds": [DRUG, OTHER_DRUG, 555],
        }
        for target, comparator in ((TARGET, COMPARATOR), (1001, 2001))
    ]
    limits = {"mdrrThreshold": "Inf", "easeThreshold": 0.25, "sdmThreshold": 0.1, "equipoiseThreshold": 0.2}
    return {
        "cmAnalysisList": [analysis],
        "targetComparatorOutcomesList": pairs,
        "refitPsForEveryOutcome": False,
        "cmDiagnosticThresholds": limits,
    }


def _case_series():
    era = {"includeEraIds": "exposureId", "startAnchor": "era start", "firstOccurrenceOnly": False}
    analysis = {
        "analysisId": 1,
        "description": "Nested",
        "getDbSccsDataArgs": {"nestingCohortId": NESTING, "studyStartDates": "20100101", "studyEndDates": "20101231"},
        "createStudyPopulationArgs": {"firstOutcomeOnly": True, "naivePeriod": 365, "minAge": 18, "maxAge": None},
        "createIntervalDataArgs": {
            "eraCovariateSettings": [
                era | {"label": "Before", "start": -30, "end": -1, "endAnchor": "era start"},
                era | {"label": "Main", "start": 1, "end": 0, "endAnchor": "era end", "exposureOfInterest": True},
            ],
            "seasonalityCovariateSettings": {"seasonKnots": 5},
            "eventDependentObservation": False,
        },
    }
    listed = [
        {
            "outcomeId": outcome,
            "exposures": [{"exposureId": TARGET, "exposureIdRef": "exposureId", "trueEffectSize": effect}],
        }
        for outcome, effect in ((OUTCOME, None), *((1000 + c, 1) for c in CONTROLS))
    ]
    limits = {"easeThreshold": 0.25, "eventExposureDependenceNullBounds": [0.8, 1.25]}
    inner = {"sccsAnalysisList": [analysis], "exposuresOutcomeList": listed, "sccsDiagnosticThresholds": limits}
    return {"sccsAnalysesSpecifications": inner | {"controlType": "outcome"}}


class Specification:
    """A `document` that has both modules and another, with the parts that tests change."""

    def __init__(self):
        self.resources = _resources()
        self.cohort_method = _cohort_method()
        case_series = _case_series()
        self.case_series = case_series["sccsAnalysesSpecifications"]
        self.document = {
            "sharedResources": self.resources,
            "moduleSpecifications": [
                {"module": "CohortMethodModule", "settings": self.cohort_method},
                {"module": "SelfControlledCaseSeriesModule", "settings": case_series},
                {"module": "CohortIncidenceModule", "settings": {"irDesign": {"byAge": True}}},
            ],
            "attr_class": "AnalysisSpecifications",
        }
        self.cohorts = self.resources[0]["cohortDefinitions"]
        self.analysis = self.cohort_method["cmAnalysisList"][0]
        self.fetch = self.analysis["getDbCohortMethodDataArgs"]
        self.population = self.analysis["createStudyPopArgs"]
        self.pairs = self.cohort_method["targetComparatorOutcomesList"]
        self.series = self.case_series["sccsAnalysisList"][0]
        self.intervals = self.series["createIntervalDataArgs"]

    def set_operators(self, *operators):
        self.resources[0]["subsetDefs"] = json.dumps({"definitionId": 1, "subsetOperators": operators})

    def protocols(self):
        """The keys of each protocol, by its file's stem."""
        translation = translate(self.document)
        return {name.removesuffix(".yaml"): yaml.safe_load(translation.files[name]) for name in translation.protocols}

    def notes(self, ours):
        """What the printed table says of the settings that have this verdict."""
        return "\n".join(f"{row.settings}: {row.note}" for row in translate(self.document).brief if row.ours == ours)

    def saved(self, folder):
        path = folder / "specification.json"
        path.write_text(json.dumps(self.document))
        return path
