"""A protocol with every design and option, for simulated databases."""

from cdm_surveil import load_protocol
from cdm_surveil.protocol import Protocol

FLUVIRIN = {"id": "fluvirin", "concepts": [1593906], "doses": "first"}
ILLNESSES = [{"id": str(concept), "concepts": [concept]} for concept in (201826, 320128, 255573)]
WOMEN = [{"id": "women", "sex": "female", "age": [18, 64]}]
WOMEN_60 = [{"id": "women", "sex": "female", "age": [60, 79]}]
EVERY_DESIGN = {
    "hc": {"design": "historical_comparator", "subgroups": WOMEN},
    "hc_visit": {"design": "historical_comparator", "anchor": "visit", "adjust": "age_sex"},
    "hc_estimated": {"design": "historical_comparator", "baseline": "estimated", "adjust": "age_sex"},
    "sccs": {"design": "sccs", "exclude": [-30, -1]},
    "sccs_adjusted": {"design": "sccs", "adjust": "age_season", "exclude": [-30, -1]},
    "sccs_joint": {"design": "sccs", "risk": [[1, 14], [15, 28]], "joint": True, "age_bands": [40, 65]},
    "sccs_post": {"design": "sccs", "post_exposure_only": True},
    "scri": {"design": "scri", "control": [-58, -31]},
    "concurrent": {"design": "concurrent_comparator", "control": [29, 56]},
    "crossover": {"design": "case_crossover", "control": [29, 56]},
    "cox_visit": {"design": "cox", "comparator": "visit"},
    "cox_day": {"design": "cox", "comparator": "random_day", "ratio": 2, "adjust": "propensity"},
    "cox_covariates": {
        "design": "cox",
        "comparator": FLUVIRIN,
        "adjust": "covariates",
        "covariates": ["age", *ILLNESSES],
    },
    "cox_strata": {
        "design": "cox",
        "comparator": FLUVIRIN,
        "adjust": "propensity",
        "propensity": {"method": "stratification"},
    },
}


def flu_study(analyses=EVERY_DESIGN, controls=12, **keys):
    """Fluzone in the 2017-18 season, with myocarditis and the first of the shipped controls."""
    shipped = load_protocol("flu-cohort").as_json()
    return Protocol.model_validate(
        shipped
        | {
            "history": {"start": "2016-09-01", "end": "2017-05-31"},
            "looks": {"every": "3 months"},
            "outcomes": shipped["outcomes"][1:],
            "negative_controls": shipped["negative_controls"][:controls],
            "analyses": [{"id": name, "risk": [1, 28]} | analysis for name, analysis in analyses.items()],
        }
        | keys
    )


def rsv_study(**keys):
    """Strata, an anchor and a co-exposure, each beside other options, for the simulated era `rsv`."""
    shipped = load_protocol("rsv-gbs").as_json()
    flu = shipped["analyses"][1]["co_exposures"][0]
    anchor = {key: value for key, value in flu.items() if key != "risk"}
    ill = {"id": "ill", "concepts": [201826, 320128, 197032], "days": 200}
    analyses = {
        "concurrent": {"design": "concurrent_comparator", "control": [43, 84], "strata": ["race", "state", ill]},
        "anchored": {
            "design": "historical_comparator",
            "anchor": anchor,
            "strata": ["ethnicity"],
            "subgroups": WOMEN_60,
        },
        "months": {"design": "historical_comparator", "match_month": True, "adjust": "age_sex", "strata": [ill]},
        "unexposed": {"design": "historical_comparator", "background": "concurrent", "strata": ["care_site"]},
        "cox": {"design": "cox", "comparator": "random_day", "strata": ["state", ill]},
        "sccs": {"design": "sccs", "co_exposures": [flu], "adjust": "calendar", "exclude": [-14, -1], "by_dose": [1]},
        "scri": {"design": "scri", "co_exposures": [flu], "control": [43, 90]},
    }
    return Protocol.model_validate(
        shipped
        | {
            "period": {"start": "2023-08-01", "end": "2024-05-31"},
            "history": {"start": "2022-08-01", "end": "2023-05-31"},
            "looks": {"dates": ["2023-11-20", "2024-01-10"]},
            "negative_controls": shipped["negative_controls"][:15],
            "analyses": [{"id": name, "risk": [1, 42]} | analysis for name, analysis in analyses.items()],
            "testing": {},
        }
        | keys
    )
