"""A small study with all that makes a page hard to use: own risk windows, long names, accents and odd ids."""

import polars as pl

from tests.support.cdm import OTHER_VACCINE, VACCINE, Person, study, tables

ODD_ID = "a&b=c #d?e/%41+é"
MYOCARDITIS, GBS, EMBOLISM, ODD = 200, 201, 202, 203
CONTROLS = range(40300, 40304)

PROTOCOL = study(
    {"id": "sccs", "design": "sccs", "risk": [1, 10]},
    {"id": "scri", "design": "scri", "risk": [1, 10], "control": [31, 60]},
    exposures=[
        {"id": "pfizer-1", "name": "Pfizer-BioNTech, dose 1", "concepts": [VACCINE]},
        {"id": "moderna-2", "name": "Moderna, dose 2", "concepts": [OTHER_VACCINE]},
    ],
    outcomes=[
        {"id": "myocarditis", "name": "Myocarditis or pericarditis", "concepts": [MYOCARDITIS]},
        {"id": "gbs", "name": "Guillain-Barre syndrome", "concepts": [GBS], "risk": [1, 21]},
        {"id": "pe", "name": "Pulmonary embolism", "concepts": [EMBOLISM], "risk": [1, 28]},
        {"id": ODD_ID, "name": "Ménière\u2019s disease, or Sjøgren", "concepts": [ODD]},
        *(
            {"id": letter, "name": f"Thrombocytopenia {letter}", "concepts": [210 + n]}
            for n, letter in enumerate("XYZ")
        ),
    ],
    negative_controls=list(CONTROLS),
    looks={"every": "5 weeks"},
    testing={"calibration": "none"},
    scan={"days": 28, "replicates": 99, "model": "temporal_node"},
)


def database():
    """Events are even over time, but for myocarditis after the first vaccine, which has the one alert."""
    people = [Person([5], [6 + n % 5], born=1940 + n) for n in range(60)]
    for vaccine in (VACCINE, OTHER_VACCINE):
        for concept in (MYOCARDITIS, GBS, EMBOLISM, ODD, *CONTROLS):
            people += [Person(records=[("drug", vaccine, 5), ("condition", concept, day)]) for day in range(1, 100, 6)]
    names = {"concept_id": [MYOCARDITIS], "concept_name": ["Acute myopericarditis with immunothrombocytopenia"]}
    return tables(people) | {"concept": pl.DataFrame(names)}
