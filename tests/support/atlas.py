"""A small ATLAS definition, as a file."""

import json

FLUZONE = {
    "ConceptSets": [
        {
            "id": 0,
            "name": "it's",
            "expression": {"items": [{"concept": {"CONCEPT_ID": 1593354}, "includeDescendants": True}]},
        }
    ],
    "PrimaryCriteria": {
        "CriteriaList": [{"DrugExposure": {"CodesetId": 0}}],
        "ObservationWindow": {"PriorDays": 0, "PostDays": 0},
        "PrimaryCriteriaLimit": {"Type": "All"},
    },
    "QualifiedLimit": {"Type": "All"},
    "ExpressionLimit": {"Type": "All"},
    "EndStrategy": {"DateOffset": {"DateField": "StartDate", "Offset": 0}},
    "CollapseSettings": {"CollapseType": "ERA", "EraPad": 0},
}


def saved(folder, definition):
    (folder / "cohort.json").write_text(json.dumps(definition))
    return folder / "cohort.json"
