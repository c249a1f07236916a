"""The cohorts of a real COVID-19 study: all run, and those in `janssen/` equal their ATLAS versions."""

import gzip
import json
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest

from cdm_surveil import cohort_entries
from cdm_surveil.cdm.cohort import build_cohort
from cdm_surveil.cdm.connect import Source
from cdm_surveil.cohorts.atlas import from_atlas
from cdm_surveil.protocol.reader import load_cohort
from tests.support.atlas import saved
from tests.support.records import Rows

pytestmark = pytest.mark.filterwarnings("ignore::cdm_surveil.InputWarning")
WRITTEN = sorted(Path(__file__).with_name("janssen").glob("*.yaml"))
# On and beside the edges of the rules' windows, from a day in 2021.
INDEX, OFFSETS = 4_100, (-366, -365, -180, -30, -8, -7, -1, 0, 0, 0, 0, 1, 7, 8)
CHILD = 10**9


@pytest.fixture(scope="module")
def definitions(reference):
    with gzip.open(reference("aesi/janssen_cohorts.jsonl.gz"), "rt", encoding="utf-8") as file:
        return {case["cohort_id"]: case["definition"] for case in map(json.loads, file)}


def people_for(definition, people):
    """Each has a few records from each of the definition's concept sets, or of their children. An excluded concept is
    a child of its set's first."""
    rng, rows, model = np.random.default_rng(1), Rows(people, (0, 5_000)), from_atlas(definition, "")
    sets = dict.fromkeys((c.domain, c.concepts) for c in model.criteria() if c.concepts)
    for concept in dict.fromkeys(item.concept for _, concepts in sets for item in concepts.items):
        rows.add("concept_ancestor", ancestor_concept_id=concept, descendant_concept_id=concept + CHILD)
    for domain, concepts in sets:
        first = next(item.concept for item in concepts.items if not item.excluded)
        for child in (item.concept + more for item in concepts.items if item.excluded for more in (0, CHILD)):
            rows.add("concept_ancestor", ancestor_concept_id=first, descendant_concept_id=child)
        for person in np.repeat(range(1, people + 1), rng.poisson(2 if domain == "visit" else 0.9, people)):
            concept = int(rng.choice([first, *(item.concept for item in concepts.items)]) + CHILD * rng.integers(2))
            day, more = INDEX + rng.choice(OFFSETS), {}
            if domain == "visit":
                more = {"visit_end_date": day + rng.choice([0, 1, 7, 400])}
            elif domain == "measurement":
                value, unit = rng.choice([9, 10, 150, 151]), rng.choice([8848, 0])
                more = {"value_as_number": float(value), "unit_concept_id": int(unit), "range_low": None}
            rows.record(domain, int(person), concept, day, **more)
    return rows.frames()


@pytest.mark.long
def test_every_definition_runs_and_finds_someone(definitions, load_into, tmp_path):
    found = {
        name: len(cohort_entries(saved(tmp_path, definition), **load_into("folder", people_for(definition, 300))))
        for name, definition in definitions.items()
    }
    assert len(found) == 61 and [name for name, entries in found.items() if not entries] == []


@pytest.mark.parametrize("path", WRITTEN, ids=lambda path: path.stem)
def test_the_yaml_form_equals_the_atlas_version(path, definitions, load_into, tmp_path):
    db = load_into("duckdb", people_for(definitions[path.stem], 2_000))
    ours, theirs = (
        build_cohort(load_cohort(path), Source(**db)),
        cohort_entries(saved(tmp_path, definitions[path.stem]), **db),
    )
    # ATLAS ends each entry a day after it starts, and then joins those that touch.
    days = set(ours.entries.select("person_id", "start_date").rows())
    starts = {(person, day) for person, day in days if (person, day - timedelta(1)) not in days}
    assert len(starts) > 50 and starts == set(theirs.select("person_id", "start_date").rows())
    left = [step.records for step in ours.steps[:-1]]
    assert left == sorted(set(left), reverse=True), "every rule should drop someone"
