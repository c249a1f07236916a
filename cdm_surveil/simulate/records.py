"""Simulated people as rows of the CDM 5.4 tables that this package and ATLAS's common criteria read."""

from dataclasses import asdict

import numpy as np
import polars as pl

from .. import shipped
from ..cdm.survey import SYNTHETIC_SOURCE
from ..protocol.periods import from_day_number
from ..protocol.reader import load_cohort
from .communities import ETHNICITIES, RACES, Communities, community_tables, draw_communities, with_local_illnesses
from .covid import CELECOXIB, INFECTION, SUPPLY_DAYS, draw_covid_doses, draw_infections
from .hierarchy import draw_diagnoses, hierarchy
from .population import Ints, People, Records, draw_doses, draw_events, draw_people
from .rsv import CVX, draw_rsv_doses
from .scenario import ERAS, Scenario, load_shipped
from .untidy import KILOGRAM, POUND, untidied

CHUNK, LEAST_ROWS = 250_000, 20
_EHR, _OUTPATIENT, _INPATIENT, _LOCAL = 32817, 9202, 9201, 2_000_000_000
_ILLNESSES = {
    201826: "Type 2 diabetes mellitus",
    320128: "Essential hypertension",
    255573: "Chronic obstructive lung disease",
}
_WEIGHT = 3025315
_TD, _TD_CVX = 40213227, "113"
# Records that arrive at a steady yearly rate. The last two let the `eunomia` protocol run here too.
_ROUTINE = {
    _LOCAL + 99_999_999: ("Simulated procedure", "Procedure", "procedure_occurrence", 0.1),
    _TD: ("Td vaccine", "Drug", "drug_exposure", 0.03),
    260139: ("Acute bronchitis", "Condition", "condition_occurrence", 0.005),
}
_RECORDED_EVERY = 300
# Each table's concept and date columns, and those that it has but leaves empty.
_CLINICAL = {
    "visit_occurrence": ("visit", "visit_start_date", "provider_id care_site_id"),
    "condition_occurrence": ("condition", "condition_start_date", "condition_end_date visit_occurrence_id provider_id"),
    "drug_exposure": (
        "drug",
        "drug_exposure_start_date",
        "days_supply quantity refills visit_occurrence_id provider_id",
    ),
    "procedure_occurrence": ("procedure", "procedure_date", "quantity visit_occurrence_id provider_id"),
    "measurement": ("measurement", "measurement_date", "value_as_number value_as_concept_id visit_occurrence_id"),
    "observation": ("observation", "observation_date", "value_as_number value_as_concept_id visit_occurrence_id"),
    "device_exposure": (
        "device",
        "device_exposure_start_date",
        "device_exposure_end_date quantity visit_occurrence_id",
    ),
}
_Rows = tuple[Ints, Ints, Ints | int]


def _dates(days: Ints) -> pl.Series:
    return pl.Series(days.astype(np.int32)).cast(pl.Date)


def _at_random(people: People, counts: Ints, rng: np.random.Generator) -> tuple[Ints, Ints]:
    person = np.repeat(np.arange(len(counts)), counts)
    return person, people.first[person] + (rng.random(len(person)) * (people.last - people.first + 1)[person]).astype(
        np.int64
    )


def _doses(
    people: People, communities: Communities | None, scenario: Scenario, rng: np.random.Generator
) -> dict[str, Records]:
    if communities:
        return draw_rsv_doses(people, communities, rng)
    return (draw_covid_doses if scenario.era == "covid" else draw_doses)(people, scenario, rng)


def _clinical_rows(
    people: People,
    doses: dict[str, Records],
    scenario: Scenario,
    rng: np.random.Generator,
    late: np.random.Generator,
    coding: np.random.Generator,
) -> dict[str, list[_Rows]]:
    rows: dict[str, list[_Rows]] = {table: [] for table in _CLINICAL}
    era = ERAS[scenario.era]
    for given in (doses[name] for name in (*era.vaccines, *era.drugs)):
        rows["drug_exposure"].append((given.person, given.day, given.concept))
        rows["visit_occurrence"].append((given.person, given.day, _OUTPATIENT))
    delayed: list[_Rows] = []
    for outcome, person, day in draw_events(people, doses, scenario, rng):
        # A fifth are coded by a descendant, so that concept_ancestor matters.
        concept = rng.choice(outcome["concepts"], len(day)) + _LOCAL * (rng.random(len(day)) < 0.2)
        rows["condition_occurrence"].append((person, day, concept))
        arrived = day + (late.exponential(1.0, len(day)) * scenario.delay_days).astype(np.int64) <= scenario.last_day
        delayed.append((person[arrived], day[arrived], concept[arrived]))
        if outcome["inpatient"]:
            rows["visit_occurrence"].append((person, day, _INPATIENT))
    events = len(delayed)
    if scenario.era == "covid":
        infections = draw_infections(people, rng)
        rows["condition_occurrence"].append((infections.person, infections.day, infections.concept))
    observed = people.last - people.first + 1
    for concept_id, ill in zip(_ILLNESSES, people.illnesses, strict=True):
        counts = ill * -(-observed // _RECORDED_EVERY)
        person = np.repeat(np.arange(len(counts)), counts)
        nth = np.arange(len(person)) - np.repeat(np.cumsum(counts) - counts, counts)
        rows["condition_occurrence"].append((person, people.first[person] + nth * _RECORDED_EVERY, concept_id))
    years = observed / 365.25
    visits = rng.poisson(years * (0.9 + 0.4 * people.illnesses.sum(axis=0)))
    rows["visit_occurrence"].append((*_at_random(people, visits, rng), _OUTPATIENT))
    for concept_id, (_, _, table, rate) in _ROUTINE.items():
        rows[table].append((*_at_random(people, rng.poisson(years * rate), rng), concept_id))
    so_far = sum(np.bincount(person, minlength=len(years)) for parts in rows.values() for person, _, _ in parts)
    rows["measurement"].append((*_at_random(people, np.maximum(LEAST_ROWS - so_far, 0), rng), _WEIGHT))
    rows["condition_occurrence"][:events] = delayed
    if scenario.diagnoses:
        rows["condition_occurrence"].append(draw_diagnoses(people, doses, scenario, coding))
    return rows


def _clinical_table(table: str, parts: list[_Rows], first_id: int, last_day: int) -> pl.DataFrame:
    prefix, date_column, empty = _CLINICAL[table]
    columns = [[np.zeros(0, np.int64)] * 3, *(np.broadcast_arrays(*part) for part in parts)]
    person, day, concept = (np.concatenate(column) for column in zip(*columns, strict=True))
    kept = np.flatnonzero(day <= last_day)
    order = kept[np.argsort(person[kept], kind="stable")]
    frame = pl.DataFrame(
        {
            f"{table}_id": np.arange(len(order)) + first_id * 1000,
            "person_id": person[order] + first_id,
            f"{prefix}_concept_id": concept[order].astype(np.int32),
            date_column: _dates(day[order]),
        }
    )
    if table in ("visit_occurrence", "drug_exposure"):
        stay = 5 * (concept[order] == _INPATIENT) + (SUPPLY_DAYS - 1) * (concept[order] == CELECOXIB)
        frame = frame.with_columns(
            _dates(np.minimum(day[order] + stay, last_day)).alias(date_column.replace("start", "end"))
        )
    blanks = [pl.lit(None, pl.Date if name.endswith("date") else pl.Int32).alias(name) for name in empty.split()]
    return frame.with_columns(pl.lit(_EHR, pl.Int32).alias(f"{prefix}_type_concept_id"), *blanks)


def _repeat_concepts(scenario: Scenario) -> dict[int, int]:
    """Each vaccine's concept, with the descendant under which it is recorded a second time."""
    if scenario.era == "rsv":
        # An id that is already local has no room for `_LOCAL` in 32 bits.
        return {concept: concept + (_LOCAL if concept < _LOCAL else 1000) for concept in CVX}
    seasonal = [concept for season in scenario.seasons.values() for concept in season.concepts]
    return {concept: concept + _LOCAL for concept in (*seasonal, *scenario.brands.values())}


def chunk(scenario: Scenario, number: int) -> dict[str, pl.DataFrame]:
    """The rows of one chunk of people."""
    rng, late, coding = (np.random.default_rng([scenario.seed, stream, number]) for stream in (1, 2, 4))
    people = draw_people(min(CHUNK, scenario.persons - number * CHUNK), ERAS[scenario.era], rng)
    communities = draw_communities(len(people.born), rng) if scenario.era == "rsv" else None
    if communities:
        people = with_local_illnesses(people, communities, rng)
    doses = _doses(people, communities, scenario, rng)
    first_id, last_day = number * CHUNK + 1, scenario.last_day
    ids, born, enrolled = (
        np.arange(len(people.born)) + first_id,
        _dates(people.born),
        pl.Series(people.first <= last_day),
    )
    dead, zero = people.died & (people.last <= last_day), pl.lit(0, pl.Int32)
    person = {
        "person_id": ids,
        "gender_concept_id": np.where(people.female, 8532, 8507).astype(np.int32),
        "year_of_birth": born.dt.year(),
        "month_of_birth": born.dt.month().cast(pl.Int32),
        "day_of_birth": born.dt.day().cast(pl.Int32),
    }
    periods = {
        "observation_period_id": ids,
        "person_id": ids,
        "observation_period_start_date": _dates(people.first),
        "observation_period_end_date": _dates(np.minimum(people.last, last_day)),
    }
    described = communities.person_columns() if communities else {"race_concept_id": zero, "ethnicity_concept_id": zero}
    tables = {
        "person": pl.DataFrame(person).with_columns(**described).filter(enrolled),
        "observation_period": pl.DataFrame(periods).filter(enrolled).with_columns(period_type_concept_id=zero + _EHR),
        "death": pl.DataFrame({"person_id": ids[dead], "death_date": _dates(people.last[dead])}),
        **{
            table: _clinical_table(table, parts, first_id, last_day)
            for table, parts in _clinical_rows(people, doses, scenario, rng, late, coding).items()
        },
    }
    if scenario.era == "rsv":
        # The source gave CVX codes, which is how the shipped RSV cohorts find their doses.
        tables["drug_exposure"] = tables["drug_exposure"].with_columns(drug_source_concept_id="drug_concept_id")
    if not scenario.untidy:
        return tables
    faults = np.random.default_rng([scenario.seed, 5, number])
    return untidied(tables, scenario.untidy, _repeat_concepts(scenario), first_id * 1000, last_day, faults)


def _with_cvx_codes(concepts: pl.DataFrame) -> pl.DataFrame:
    """The table `concept`, with the vaccines in the vocabulary CVX. Other concepts have their ids for codes."""
    codes = {concept: code for concept, (code, _) in CVX.items()} | {_TD: _TD_CVX}
    concept = pl.col("concept_id")
    return concepts.with_columns(
        vocabulary_id=pl.when(concept.is_in(list(codes))).then(pl.lit("CVX")).otherwise("vocabulary_id"),
        concept_code=concept.replace_strict(codes, default=concept.cast(pl.String)),
    )


def shared_tables(scenario: Scenario) -> dict[str, pl.DataFrame]:
    """The vocabulary, the source's description, and the truth."""
    concepts = {_OUTPATIENT: ("Outpatient Visit", "Visit"), _INPATIENT: ("Inpatient Visit", "Visit")}
    concepts |= {262: ("Emergency Room and Inpatient Visit", "Visit"), _WEIGHT: ("Body weight", "Measurement")}
    concepts |= {c: about[:2] for c, about in _ROUTINE.items()} | {
        c: (name, "Condition") for c, name in _ILLNESSES.items()
    }
    concepts |= {c: (f"{name} vaccine", "Drug") for name, season in scenario.seasons.items() for c in season.concepts}
    concepts |= {concept: (brand.title(), "Drug") for brand, concept in scenario.brands.items()}
    links = []
    if scenario.era == "covid":
        concepts |= {CELECOXIB: ("Celecoxib", "Drug"), INFECTION: ("COVID-19", "Condition")}
        # The rest of what the protocol names, which no record here has.
        for cohort in load_shipped("covid-19").cohorts:
            named = (*cohort.concepts, *cohort.exclude_concepts)
            concepts = dict.fromkeys(named, (f"Named by {cohort.label}", cohort.domains[0].title())) | concepts
    elif scenario.era == "rsv":
        # The other influenza vaccines, which no record here has.
        flu = load_cohort(shipped.COHORTS / "flu-vaccine.yaml")
        concepts |= dict.fromkeys(flu.concepts, (f"Named by {flu.label}", "Drug"))
        concepts |= {concept: (name, "Drug") for concept, (_, name) in CVX.items()}
        concepts |= {concept: (name, "Race") for concept, (name, _) in RACES.items() if concept}
        concepts |= {concept: (name, "Ethnicity") for concept, (name, _) in ETHNICITIES.items() if concept}
    else:
        links = [(scenario.seasons["flu"].concepts[2], concept) for concept in scenario.brands.values()]
    for name, concept_ids in scenario.outcomes.select("name", "concepts").rows():
        concepts |= dict.fromkeys(concept_ids, (name, "Condition")) | {
            c + _LOCAL: (f"{name}, simulated subtype", "Condition") for c in concept_ids
        }
        links += [(concept, concept + _LOCAL) for concept in concept_ids]
    if scenario.untidy:
        repeats = _repeat_concepts(scenario)
        concepts |= {repeat: (f"{concepts[concept][0]}, as billed", "Drug") for concept, repeat in repeats.items()}
        concepts |= {KILOGRAM: ("Kilogram", "Unit"), POUND: ("Pound", "Unit")}
        links += [*repeats.items(), *((parent, repeats[child]) for parent, child in links if child in repeats)]
    ancestry = [(*link, 1, 1) for link in links]
    if scenario.diagnoses:
        concepts |= {concept: (name, "Condition") for concept, name in hierarchy(scenario).names().items()}
        ancestry += hierarchy(scenario).ancestry()
    ancestry += [(concept, concept, 0, 0) for concept in concepts]
    levels = ["ancestor_concept_id", "descendant_concept_id", "min_levels_of_separation", "max_levels_of_separation"]
    vocabulary, released = "Simulated subset", from_day_number(scenario.last_day)
    effects = {
        "vaccine": pl.String,
        "outcome": pl.String,
        "rr": pl.Float64,
        "first_day": pl.Int32,
        "last_day": pl.Int32,
        "dose": pl.Int32,
        "sex": pl.String,
        "ages": pl.String,
    }
    planted = [asdict(e) | {"ages": e.ages and "{}-{}".format(*e.ages)} for e in scenario.effects]
    narrowed = any(effect.dose or effect.sex or effect.ages for effect in scenario.effects)
    columns = [name for name in effects if narrowed or name not in ("dose", "sex", "ages")]
    tables = {
        "concept": pl.DataFrame(
            [(concept, *about) for concept, about in concepts.items()],
            ["concept_id", "concept_name", "domain_id"],
            orient="row",
        ).with_columns(
            vocabulary_id=pl.lit("None"), standard_concept=pl.lit("S"), invalid_reason=pl.lit(None, pl.String)
        ),
        "concept_ancestor": pl.DataFrame(ancestry, levels, orient="row"),
        "vocabulary": pl.DataFrame({"vocabulary_id": ["None"], "vocabulary_version": [vocabulary]}),
        "cdm_source": pl.DataFrame(
            {
                "cdm_source_name": [SYNTHETIC_SOURCE],
                "cdm_source_abbreviation": [f"simulated-{scenario.seed}"],
                "source_description": [f"{scenario.persons} simulated people, seed {scenario.seed}"],
                "source_release_date": [released],
                "cdm_version": ["5.4"],
                "vocabulary_version": [vocabulary],
            }
        ),
        "simulation_outcomes": scenario.outcomes.drop("concepts", "inpatient").with_columns(
            healthy_vaccinee=pl.lit(int(scenario.has("healthy_vaccinee")), pl.Int32)
        ),
        "simulation_effects": pl.DataFrame(planted, effects).select(columns),
    }
    if scenario.era == "rsv":
        tables |= community_tables() | {"concept": _with_cvx_codes(tables["concept"])}
    return tables
