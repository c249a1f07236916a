"""How much of PostgreSQL's tables a study reads, by the server's own counts; and that no record is lost by it."""

import polars as pl
import pytest
from pytest import approx

from cdm_surveil.cdm import members
from cdm_surveil.cdm.connect import Source
from cdm_surveil.cdm.engines import postgresql
from cdm_surveil.cdm.engines.base import unreported
from cdm_surveil.cdm.extract import Session
from cdm_surveil.cdm.queries import Queries
from cdm_surveil.cdm.templates import open_cdm
from cdm_surveil.cohorts.definition import Code, ConceptSet, Item
from tests.support.atlas import FLUZONE
from tests.support.cdm import EVENT, START, VACCINE, Person, counts, study, tables

SCCS = study({"design": "sccs", "risk": [1, 10]})
UNRELATED = 10_000
PADDED = ["concept", "concept_ancestor", "condition_occurrence", "drug_exposure"]


def dense(id_type):
    """One case, recorded under descendants, among many rows that have nothing to do with the study."""
    case = Person(records=[("drug", 101, 20), ("condition", 201, 25)])
    frames = tables([case, Person()], ancestors=[(VACCINE, 101), (EVENT, 201)])
    frames["concept"] = pl.DataFrame({"concept_id": [VACCINE, EVENT], "domain_id": ["Drug", "Condition"]})
    others = pl.int_range(1000, 1000 + UNRELATED, eager=True)
    for name in PADDED:
        values = {
            column: others if column.endswith("concept_id") else START if column.endswith("_date") else 2
            for column in frames[name].columns
        }
        frames[name] = pl.concat([frames[name], pl.DataFrame(values).cast(frames[name].schema)])
    return {name: frame.cast({pl.Int64: id_type}) for name, frame in frames.items()}


def whole_readings(db, protocol=SCCS):
    """How many times over each padded table is read, the day-by-day tally of the records included."""
    counted = (
        "SELECT relname, seq_tup_read + COALESCE(idx_tup_fetch, 0) FROM pg_stat_xact_user_tables "
        f"WHERE schemaname = '{db['cdm_schema']}'"
    )
    with open_cdm(Source(**db)) as (database, templates):
        extraction = Session(database, protocol, templates).extract(protocol.period.end, unreported)
        rows = dict(database.frame(counted, {"name": pl.String, "rows": pl.Int64}).rows())
    assert len(extraction.cases.events) == 1
    return {name: round(rows[name] / UNRELATED) for name in PADDED}


@pytest.mark.parametrize("id_type", [pl.Int32, pl.Int64])
def test_with_indexes_only_the_tally_reads_a_table_whole(id_type, load_into, as_reader):
    db = as_reader(load_into("postgresql", dense(id_type)))
    assert whole_readings(db) == {"concept": 0, "concept_ancestor": 0, "condition_occurrence": 1, "drug_exposure": 1}


@pytest.mark.slow
def test_an_atlas_set_finds_its_retired_concepts_by_index(load_into):
    frames = dense(pl.Int32)
    frames["concept"] = frames["concept"].with_columns(invalid_reason=pl.lit(None, pl.String))
    item = {"concept": {"CONCEPT_ID": VACCINE}, "includeDescendants": True}
    cohort = FLUZONE | {"ConceptSets": [{"id": 0, "name": "v", "expression": {"items": [item]}}]}
    protocol = study({"design": "sccs", "risk": [1, 10]}, exposures=[{"id": "v", "atlas": cohort}])
    read = whole_readings(load_into("postgresql", frames), protocol)
    assert (read["concept"], read["concept_ancestor"], read["drug_exposure"]) == (0, 0, 1)


@pytest.mark.slow
def test_with_no_indexes_or_statistics_the_ancestors_are_read_once(load_into, sql):
    schema = load_into("postgresql", dense(pl.Int32))["cdm_schema"]
    db = load_into("postgresql", tables([Person()]))
    for name in dense(pl.Int32):
        bare = f"{db['cdm_schema']}.{name}"
        sql(
            f"DROP TABLE IF EXISTS {bare}; CREATE TABLE {bare} WITH (autovacuum_enabled = off) AS TABLE {schema}.{name}"
        )
    assert whole_readings(db) == {"concept": 2, "concept_ancestor": 1, "condition_occurrence": 2, "drug_exposure": 2}


@pytest.mark.slow
def test_the_planner_expects_no_more_eligible_people_than_there_are(load_into, sql):
    """It sizes its hash tables by that, and an estimate in the square of the people makes the time so too."""
    frames = tables([Person([20], [25], died=500)])
    for name, people in {"person": 50_000, "observation_period": 50_000, "death": 10_000}.items():
        frames[name] = frames[name].drop("person_id").join(pl.DataFrame({"person_id": range(people)}), how="cross")
    with open_cdm(Source(**load_into("postgresql", frames))) as (_, templates):
        queries = Queries(SCCS, SCCS.period.end, templates)
        plan = sql(f"EXPLAIN (FORMAT JSON) {queries.study(queries.results)}")[0][0][0]["Plan"]
    (eligible,) = [node for node in plan["Plans"] if node.get("Subplan Name") == "CTE eligible"]
    assert eligible["Plan Rows"] <= 50_000


@pytest.fixture(params=["listed", "too long to list", "too many to keep"])
def limits(request, monkeypatch):
    if request.param == "too long to list":
        monkeypatch.setattr(postgresql, "_LONGEST_HASHED", 1)
    if request.param == "too many to keep":
        monkeypatch.setattr(members, "_MOST_ROWS", 2)


def test_every_way_into_a_set_and_out_of_it(limits, load_into):
    """1 has the descendants 2, 3 and 4, of which 3 is retired. 11 to 14 map to 1 to 4, and 21 and 22 have codes."""
    frames = {
        "concept_ancestor": pl.DataFrame(
            {"ancestor_concept_id": [1, 1, 1, 1], "descendant_concept_id": [2, 3, 4, None]}
        ),
        "concept_relationship": pl.DataFrame(
            {"concept_id_1": [11, 12, 13, 14], "concept_id_2": [1, 2, 3, 4], "relationship_id": "Maps to"}
        ),
        "concept": pl.DataFrame(
            [(3, "SNOMED", "3", "D"), (21, "ICD10CM", "I40.0", None), (22, "ICD10CM", "I40.1", None)],
            ["concept_id", "vocabulary_id", "concept_code", "invalid_reason"],
            orient="row",
        ),
    }
    below = Item(1, descendants=True)
    mapped = Item(1, descendants=True, mapped=True)
    expected = {
        ConceptSet((below,)): {1, 2, 3, 4},
        ConceptSet((below, Item(2, excluded=True)), retired_descendants=False): {1, 4},
        ConceptSet((mapped, Item(4, excluded=True, mapped=True))): {1, 2, 3, 11, 12, 13},
        ConceptSet((mapped, Item(2, excluded=True)), retired_descendants=False): {1, 4, 11, 12, 14},
        ConceptSet((Item(22, excluded=True),), (Code("ICD10CM", "I40.*"),)): {21},
        ConceptSet((Item(5), Item(5, excluded=True))): set(),
    }
    db = load_into("postgresql", frames)
    for sets in [list(expected), *([concepts] for concepts in expected)]:
        with open_cdm(Source(**db)) as (database, templates):
            # The query's own WITH clause is what every study starts with.
            clause = templates.render("concept_domains.sql", sets).rpartition("\nSELECT concept_set, domain_id")[0]
            rows = database.frame(f"{clause} SELECT * FROM concept_sets WHERE concept_id > 0", members.SCHEMA)
        found = [set(rows.filter(concept_set=place)["concept_id"]) for place in range(len(sets))]
        assert found == [expected[concepts] for concepts in sets]


def test_a_harm_under_any_descendant_is_counted(limits, load_into):
    """The protocol also names a concept that the INTEGER columns could not hold."""
    people = [Person([20], records=[("condition", concept, 25)]) for concept in (EVENT, 201, 202, 300)]
    frames = tables(people, ancestors=[(EVENT, 201), (EVENT, 202)])
    db = load_into("postgresql", {name: frame.cast({pl.Int64: pl.Int32}) for name, frame in frames.items()})
    protocol = study({"design": "sccs", "risk": [1, 10]}, outcome={"concepts": [EVENT, 2**31 + 300]})
    assert counts(protocol, db) == [approx((3, 0.3))]
