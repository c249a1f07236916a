"""Pairs that share cohorts are read together, and each gets what it would have had alone."""

import numpy as np
import pytest
from polars.testing import assert_frame_equal

from cdm_surveil.cdm.connect import Source
from cdm_surveil.cdm.engines.base import unreported
from cdm_surveil.cdm.extract import open_session
from cdm_surveil.cdm.queries import Queries
from cdm_surveil.cdm.templates import Templates
from cdm_surveil.protocol.periods import day_number
from tests.support.cdm import EVENT, study
from tests.support.records import Rows

PEOPLE = 60
# Drug c is known only by its source concept, and its records have a standard concept that others have too.
DRUGS = {"a": (100, 0), "b": (101, 0), "c": (400, 7), "d": (103, 0)}
COHORTS = {name: {"id": name, "concepts": [concept]} for name, (concept, _) in DRUGS.items()}
COHORTS["c"] = {"id": "c", "source_concepts": [7]}
PAIRS = {"a": "b", "c": "b", "d": "a"}
CHILDREN = {100: 110, 500: 501}
COX = {"design": "cox", "risk": [1, 30]}
ANALYSES = {
    "plain": COX | {"adjust": "propensity"},
    "less": COX | {"adjust": "propensity", "propensity": {"exclude_concepts": [500], "method": "stratification"}},
    "listed": COX | {"adjust": "covariates", "covariates": ["age", {"id": "x", "concepts": [501]}], "strata": ["race"]},
    "other": COX | {"adjust": "covariates", "covariates": [{"id": "x", "concepts": [501]}], "exposures": ["a"]},
}


def protocol_of(pairs, analyses):
    exposures = [COHORTS[name] | {"comparator": COHORTS[other] | {"id": f"{other}2"}} for name, other in pairs.items()]
    return study(*(ANALYSES[name] | {"id": name} for name in analyses), exposures=exposures)


def cohorts_of(protocol, db):
    with open_session(protocol, Source(db["db"], db.get("cdm_schema"))) as session:
        cohorts = session.extract(protocol.period.end, unreported).cohorts
    return {(protocol.exposures[number].id, analysis): frames for (number, analysis, _), frames in cohorts.items()}


@pytest.fixture(scope="module")
def clinic():
    """The tables, and their (person, concept, source, day). People take two drugs, and took others long before."""
    random = np.random.default_rng(0)
    rows = Rows(PEOPLE)
    for parent, child in CHILDREN.items():
        rows.concept(child, parent=parent)
    kinds = [*DRUGS.values(), (110, 0), (400, 0), (400, 8), (500, 0), (501, 0), (0, 0)]
    records = []
    for person in range(1, PEOPLE + 1):
        for kind in random.choice(len(DRUGS), 2):
            records.append(("drug", person, *kinds[kind], int(random.integers(0, 100))))
        for kind in random.choice(len(kinds), 8):
            domain = str(random.choice(["drug", "condition", "procedure"]))
            records.append((domain, person, *kinds[kind], int(random.integers(-400, -100))))
        records.append(("condition", person, EVENT, 0, int(random.integers(0, 100))))
    for domain, person, concept, source, day in records:
        rows.record(domain, person, concept, day, source)
    return rows.frames(), records


@pytest.mark.slow
def test_each_pair_has_its_entries_prior_records_less_its_own_concepts(clinic, load):
    frames, records = clinic
    protocol = protocol_of(PAIRS, ANALYSES)
    cohorts = cohorts_of(protocol, load(frames))
    assert len(cohorts) == 10
    start = day_number(protocol.period.start)
    for (exposure, analysis), cohort in cohorts.items():
        arms = exposure, PAIRS[exposure]
        left_out = {DRUGS[arm][0] for arm in arms if arm != "c"} | ({500} if analysis == "less" else set())
        left_out |= {CHILDREN.get(concept, 0) for concept in left_out} | {0}
        expected = set()
        for person, entry_day in cohort.entries.select("person_id", "entry_day").rows():
            for domain, owner, concept, source, day in records:
                if owner != person or not 1 <= entry_day - start - day <= 365:
                    continue
                if analysis in ("listed", "other"):
                    if (domain, concept) == ("condition", 501):
                        expected.add((person, entry_day, int(analysis == "listed")))
                elif concept not in left_out and not (source == 7 and "c" in arms):
                    expected.add((person, entry_day, concept))
        assert expected and cohort.covariates.rows_of(cohort.entries).rows() == sorted(expected)
    scores = [cohort for (_, analysis), cohort in cohorts.items() if analysis in ("plain", "less")]
    assert all(cohort.covariates.records is scores[0].covariates.records for cohort in scores)


@pytest.mark.slow
def test_a_pair_among_others_has_the_rows_that_it_has_alone(clinic, load_into):
    db = load_into("duckdb", clinic[0])
    together = cohorts_of(protocol_of(PAIRS, ANALYSES), db)
    for exposure, analysis in (("c", "plain"), ("d", "less"), ("d", "listed")):
        alone = cohorts_of(protocol_of({exposure: PAIRS[exposure]}, [analysis]), db)[exposure, analysis]
        among = together[exposure, analysis]
        assert_frame_equal(among.entries, alone.entries)
        assert_frame_equal(among.outcome_records, alone.outcome_records)
        assert_frame_equal(among.covariates.rows_of(among.entries), alone.covariates.rows_of(alone.entries))


@pytest.mark.parametrize(("pairs", "queries"), [({"a": "b"}, 2), (PAIRS, 3)])
def test_the_records_are_read_once_for_any_number_of_scores(pairs, queries):
    protocol = protocol_of(pairs, ["plain", "less"])
    sent = Queries(protocol, protocol.period.end, Templates("duckdb")).of_study()
    assert len(sent) == queries
    assert "".join(sent).count('"procedure_occurrence"') == 1
