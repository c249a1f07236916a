"""A world as CDM tables, as they would stand on some day. Each record is kept where and how the protocol seeks it."""

from pathlib import Path

import numpy as np
import polars as pl

from cdm_surveil.cohorts.domains import DOMAINS, Attribute
from cdm_surveil.cohorts.model import Cohort
from cdm_surveil.cohorts.native import VISITS
from cdm_surveil.cohorts.selection import DOMAIN_NAMES
from cdm_surveil.protocol import Protocol

from . import worlds
from .worlds import CONTROLS, DRUG, ILLNESS, OTHER_BRAND, OTHER_ILLNESS, OUTPATIENT, UNRELATED, World

VOCABULARY, UNIT, VALUE, POSITIVE = "Local", 8840, 5.0, 9191
_PRIMARY_TYPE, _FEMALE, _MALE = 38000183, 8532, 8507
_RACES = [8527, 8527, 8527, 8516, 8516, 8515, 0]
_ETHNICITIES = [38003564, 38003564, 0]
_STATES = ["CA", "CO", "MN", "WA", None]
_CARE_SITES = 11
_CODED = (DRUG, ILLNESS, *CONTROLS)


def descendant(concept: int) -> int:
    """The narrower concept by which one person in twenty has this one recorded."""
    return concept + 1


def source(concept: int) -> int:
    """The source concept of its records, whose code is the same number. One person in twenty has no other."""
    return concept + 2


def _date(days: pl.Expr) -> pl.Expr:
    return pl.lit(worlds.START) + pl.duration(days=days)


def domain_of(cohort: Cohort) -> str:
    """Where a cohort's records are kept. An imported cohort pays no heed to `domain`."""
    if cohort.imported:
        return "condition" if cohort.id == str(ILLNESS) else "drug"
    return cohort.domains[0]


def _watched(protocol: Protocol) -> dict[int, Cohort]:
    return {DRUG: protocol.exposures[0], ILLNESS: protocol.outcomes[-1]}


def _homes(protocol: Protocol) -> dict[int, str]:
    homes = dict.fromkeys((OTHER_ILLNESS, worlds.CHRONIC, worlds.INFECTION), "condition")
    homes |= {OTHER_BRAND: "drug", worlds.OTHER_VACCINE: "drug", OUTPATIENT: "visit"}
    homes |= {control.concept: control.outcome().domains[0] for control in protocol.negative_controls}
    return homes | {concept: domain_of(cohort) for concept, cohort in _watched(protocol).items()}


def _arrived(records: pl.DataFrame, protocol: Protocol, today: int) -> pl.DataFrame:
    """The records that have come by today. Events are as late as the protocol says, or as the harm makes them."""
    curves = dict.fromkeys((OTHER_ILLNESS, *CONTROLS), protocol.completeness)
    curves[ILLNESS] = protocol.completeness_of(protocol.outcomes[-1])
    age = today - records["day"].to_numpy()
    share = np.ones(len(records))
    for concept, curve in curves.items():
        if curve:
            own = records["concept"].to_numpy() == concept
            share[own] = np.interp(age[own], list(curve), list(curve.values()))
    return records.filter(pl.col("late") <= age, pl.col("usual_delay") < share)


def _visits_round(records: pl.DataFrame, protocol: Protocol) -> list[pl.DataFrame]:
    """A visit of the kind that a cohort asks for, on the day of each of its records."""
    found = []
    for concept, cohort in _watched(protocol).items():
        for kind in ("inpatient",) if cohort.inpatient else cohort.visits:
            visit = pl.lit(VISITS[kind][0], pl.Int64)
            found.append(records.filter(concept=concept).with_columns(concept=visit, home=pl.lit("visit")))
    return found


def _clinical(records: pl.DataFrame, domain: str) -> pl.DataFrame:
    concept = pl.col("concept")
    coding = pl.when(concept.is_in(_CODED)).then(pl.col("person") % 20)
    values = {
        Attribute.CONCEPT_ID: pl.when(coding == 0)
        .then(descendant(concept))
        .when(coding == 1)
        .then(0)
        .otherwise(concept),
        Attribute.SOURCE_CONCEPT_ID: source(concept),
        Attribute.START_DAY: _date(pl.col("day")),
        Attribute.END_DAY: _date(pl.col("end")),
        Attribute.RECORD_TYPE: pl.lit(_PRIMARY_TYPE),
        Attribute.RECORD_STATUS: pl.lit(0),
        Attribute.VALUE_NUMBER: pl.lit(VALUE),
        Attribute.UNIT: pl.lit(UNIT),
        Attribute.VALUE_CONCEPT: pl.lit(POSITIVE),
    }
    columns = {name.rstrip("?"): values[key] for key, name in DOMAINS[domain].columns.items() if key in values}
    if domain == "drug":
        columns["days_supply"] = pl.col("end") - pl.col("day") + 1
    return records.select(person_id="person", **columns)


def _vocabulary(homes: dict[int, str]) -> dict[str, pl.DataFrame]:
    concepts = [(concept, home.title(), "S") for concept, home in homes.items()]
    concepts += [(descendant(concept), homes[concept].title(), "S") for concept in _CODED]
    concepts += [(source(concept), homes[concept].title(), None) for concept in _CODED]
    number = pl.col("concept_id").cast(pl.String)
    return {
        "concept": pl.DataFrame(concepts, ["concept_id", "domain_id", "standard_concept"], orient="row").with_columns(
            concept_name=number,
            concept_code=number,
            vocabulary_id=pl.lit(VOCABULARY),
            invalid_reason=pl.lit(None, pl.String),
        ),
        "concept_ancestor": pl.DataFrame(
            {"ancestor_concept_id": _CODED, "descendant_concept_id": [descendant(concept) for concept in _CODED]}
        ),
    }


def _in_turn(values: list[int]) -> pl.Expr:
    """Each person's value, taken in turn."""
    return (pl.col("person") % len(values)).replace_strict(dict(enumerate(values)))


def write(world: World, protocol: Protocol, today: int, folder: Path) -> Path:
    """Write the database of day `today` to a new folder of Parquet files."""
    homes = _homes(protocol)
    lasts = pl.when(pl.col("concept").is_in([DRUG, OTHER_BRAND])).then(worlds.SUPPLY_DAYS - 1).otherwise(0)
    records = _arrived(world.records, protocol, today).with_columns(
        end=pl.col("day") + lasts, home=pl.col("concept").replace_strict(homes, default=None)
    )
    records = pl.concat([records, *_visits_round(records, protocol)])
    tables = _vocabulary(homes)
    for domain in set(DOMAIN_NAMES) - {"death"}:
        # Every table has a steady flow of other records, as a real one does.
        own = records.filter((pl.col("home") == domain) | (pl.col("concept") == UNRELATED))
        tables[DOMAINS[domain].table] = _clinical(own, domain)

    dead = world.people.filter(pl.col("cause").is_not_null(), pl.col("last_day") <= today)
    # Where the illness is death, the death is its record, and arrives when that does.
    reported = pl.col("person").is_in(records.filter(concept=ILLNESS)["person"].implode())
    dead = dead.filter((pl.col("cause") != ILLNESS) | reported)
    tables["death"] = _clinical(dead.select("person", concept="cause", day="last_day"), "death")
    tables["person"] = world.people.select(
        person_id="person",
        gender_concept_id=pl.when("female").then(_FEMALE).otherwise(_MALE),
        year_of_birth="born",
        month_of_birth=pl.col("person") % 12 + 1,
        race_concept_id=_in_turn(_RACES),
        ethnicity_concept_id=_in_turn(_ETHNICITIES),
        care_site_id=pl.col("person") % _CARE_SITES,
        location_id=pl.col("person") % len(_STATES) + 1,
    )
    tables["location"] = pl.DataFrame({"location_id": range(1, len(_STATES) + 1), "state": _STATES})
    tables["observation_period"] = world.people.select(
        person_id="person",
        observation_period_start_date=pl.lit(worlds.day(worlds.FIRST_DAY)),
        observation_period_end_date=_date(pl.col("last_day").clip(upper_bound=today)),
    )
    tables["cohort"] = records.filter(pl.col("concept").is_in([DRUG, ILLNESS])).select(
        cohort_definition_id="concept",
        subject_id="person",
        cohort_start_date=_date(pl.col("day")),
        cohort_end_date=_date(pl.col("end")),
    )
    folder.mkdir()
    for name, table in tables.items():
        table.write_parquet(folder / f"{name}.parquet", compression="uncompressed", statistics=False)
    return folder
