"""17 outcomes as ATLAS JSON against the same in YAML: python -m benchmarks.cohorts --persons 1000000

They are shaped like the outcomes of special interest of Li et al. (2021): each has a clean window, and five need an
inpatient visit. Their concepts are the simulated outcomes', so that they have records.
"""

import argparse
import json
import time
from pathlib import Path

import yaml

from cdm_surveil import load_protocol, run_study
from cdm_surveil.cdm.connect import Source
from cdm_surveil.cdm.extract import open_session
from cdm_surveil.simulate import Scenario, simulate
from cdm_surveil.study.workflow.parallel import quiet

from .study import empty_database

OUTCOMES, INPATIENT, CLEAN_DAYS = 17, 5, (365, 183, 30)


def _concept_set(number: int, concepts: list[int]) -> dict[str, object]:
    items = [{"concept": {"CONCEPT_ID": concept}, "includeDescendants": True} for concept in concepts]
    return {"id": number, "expression": {"items": items}}


def _counted(criterion: dict[str, object], at_least_one: bool, **windows: object) -> dict[str, object]:
    occurrence = {"Type": 2, "Count": 1} if at_least_one else {"Type": 0, "Count": 0}
    return {"Type": "ALL", "CriteriaList": [{"Criteria": criterion, "Occurrence": occurrence, **windows}]}


def as_atlas(concepts: list[int], inpatient: bool, clean_days: int) -> dict[str, object]:
    """The outcome as the Janssen rapid cycle analyses write theirs."""
    day_0, entry = {"Days": 0, "Coeff": 1}, {"CodesetId": 0}
    in_a_stay = _counted(
        {"VisitOccurrence": {"CodesetId": 1}},
        True,
        StartWindow={"Start": {"Coeff": -1}, "End": day_0},
        EndWindow={"Start": day_0, "End": {"Coeff": 1}},
    )
    before = {"Start": {"Days": clean_days, "Coeff": -1}, "End": {"Days": 1, "Coeff": -1}}
    earlier = {"ConditionOccurrence": entry | {"CorrelatedCriteria": in_a_stay if inpatient else None}}
    return {
        "ConceptSets": [_concept_set(0, concepts), _concept_set(1, [9201, 262])],
        "PrimaryCriteria": {"CriteriaList": [{"ConditionOccurrence": entry}], "PrimaryCriteriaLimit": {"Type": "All"}},
        "AdditionalCriteria": in_a_stay if inpatient else None,
        "QualifiedLimit": {"Type": "All"},
        "InclusionRules": [{"name": "Clean", "expression": _counted(earlier, False, StartWindow=before)}],
        "ExpressionLimit": {"Type": "All"},
        "EndStrategy": {"DateOffset": {"DateField": "StartDate", "Offset": 1}},
    }


def protocols(folder: Path) -> dict[str, Path]:
    """The same study in each form, with no controls, so that the outcomes are all of the work."""
    commonest = Scenario(1).outcomes.sort("inpatient", "rate", descending=True).head(OUTCOMES)
    forms: dict[str, list[object]] = {"YAML": [], "ATLAS": []}
    for number, concepts in enumerate(commonest["concepts"].to_list()):
        inpatient, clean_days = number < INPATIENT, CLEAN_DAYS[number % len(CLEAN_DAYS)]
        (folder / f"{number}.json").write_text(json.dumps(as_atlas(concepts, inpatient, clean_days)))
        forms["ATLAS"].append({"id": number, "atlas": f"{number}.json"})
        forms["YAML"].append({"id": number, "concepts": concepts, "inpatient": inpatient, "clean_days": clean_days})
    study = {
        "name": "cohorts",
        "period": {"start": "2017-09-01", "end": "2018-05-31"},
        "history": {"start": "2016-09-01", "end": "2017-05-31"},
        "exposures": [{"cohort": "flu-vaccine"}],
        "analyses": [{"id": d, "design": d, "risk": [1, 28]} for d in ("historical_comparator", "sccs")],
    }
    for form, outcomes in forms.items():
        (folder / f"{form}.yaml").write_text(yaml.safe_dump(study | {"outcomes": outcomes}))
    return {form: folder / f"{form}.yaml" for form in forms}


def seconds(path: Path, db: str) -> tuple[float, float, int]:
    """The time to read the database and that of a whole run, and the events that were found."""
    protocol, start = load_protocol(path), time.perf_counter()
    with open_session(protocol, Source(db)) as session:
        read = session.extract(protocol.period.end, quiet)
    between = time.perf_counter()
    run_study(path, db)
    return between - start, time.perf_counter() - between, len(read.cases.events)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--persons", type=int, default=1_000_000)
    parser.add_argument("--engine", choices=["duckdb", "postgresql"], default="duckdb")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    with empty_database(options.engine) as (folder, db):
        simulate(Scenario(options.persons), db)
        paths = protocols(folder)
        runs = [{form: seconds(path, db) for form, path in paths.items()} for _ in range(options.repeats)]
    best = {form: [min(run[form][part] for run in runs) for part in range(3)] for form in paths}
    for form, (reading, whole, events) in best.items():
        print(f"{form}: reading {reading:.1f} s, whole run {whole:.1f} s, {events:,} events")
    print(
        "ATLAS over YAML: reading {:.2f}, whole run {:.2f}".format(
            *(best["ATLAS"][n] / best["YAML"][n] for n in (0, 1))
        )
    )


if __name__ == "__main__":
    main()
