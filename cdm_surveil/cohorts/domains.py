"""The CDM's clinical tables, and where each attribute of a record is kept in them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import StrEnum, auto
from typing import NamedTuple


class Attribute(StrEnum):
    """What can be asked of a record. A value is also the attribute's column name in our SQL."""

    # In the record's own table.
    RECORD_ID = auto()
    CONCEPT_ID = auto()
    SOURCE_CONCEPT_ID = auto()
    START_DAY = auto()
    END_DAY = auto()
    COVERED_TO = auto()
    """Its end date, or the last day of its supply, or else its own day. END_DAY is ATLAS's end, often a day later."""
    SUPPLIED_TO = auto()
    """As COVERED_TO, with the supply before the end date."""
    STATED_END = auto()
    """Its end date as it is stored, which may be missing or wrong."""
    STATED_SUPPLY = auto()
    """Its days' supply as it is stored. Unlike DAYS_SUPPLY, it does not need the column."""
    VISIT_ID = auto()
    PROVIDER_ID = auto()
    CARE_SITE_ID = auto()
    RECORD_TYPE = auto()
    RECORD_STATUS = auto()
    STOP_REASON = auto()
    REFILLS = auto()
    QUANTITY = auto()
    DAYS_SUPPLY = auto()
    ROUTE = auto()
    DOSE_UNIT = auto()
    IDENTIFIER = auto()
    MODIFIER = auto()
    VALUE_OPERATOR = auto()
    VALUE_NUMBER = auto()
    VALUE_CONCEPT = auto()
    VALUE_TEXT = auto()
    UNIT = auto()
    RANGE_LOW = auto()
    RANGE_HIGH = auto()
    ERA_RECORDS = auto()
    GAP_DAYS = auto()
    BODY_SITE = auto()
    PAYER = auto()
    PAYER_SOURCE = auto()
    SPONSOR = auto()
    SPONSOR_SOURCE = auto()
    STOP_CONCEPT = auto()
    STOP_SOURCE = auto()
    EPISODE_NUMBER = auto()
    EPISODE_OBJECT = auto()
    # In another table: see LOOKED_UP.
    GENDER = auto()
    RACE = auto()
    ETHNICITY = auto()
    BIRTH_YEAR = auto()
    VISIT_KIND = auto()
    SPECIALTY = auto()
    PLACE_OF_SERVICE = auto()
    # Worked out from others: see DERIVED.
    AGE = auto()
    AGE_AT_END = auto()
    DURATION = auto()
    LOW_RATIO = auto()
    HIGH_RATIO = auto()
    OVER_LOW = auto()
    OVER_HIGH = auto()
    # Of the observation period in which the record starts.
    PERIOD_START = auto()
    PERIOD_END = auto()


class Lookup(NamedTuple):
    """A column of another table, whose `keys` equal these columns of the record."""

    table: str
    column: str
    keys: Mapping[str, str]


_PERSON = {"person_id": "person_id"}
LOOKED_UP = {
    Attribute.GENDER: Lookup("person", "gender_concept_id", _PERSON),
    Attribute.RACE: Lookup("person", "race_concept_id", _PERSON),
    Attribute.ETHNICITY: Lookup("person", "ethnicity_concept_id", _PERSON),
    Attribute.BIRTH_YEAR: Lookup("person", "year_of_birth", _PERSON),
    Attribute.VISIT_KIND: Lookup("visit_occurrence", "visit_concept_id", _PERSON | {"visit_occurrence_id": "visit_id"}),
    Attribute.SPECIALTY: Lookup("provider", "specialty_concept_id", {"provider_id": "provider_id"}),
    Attribute.PLACE_OF_SERVICE: Lookup("care_site", "place_of_service_concept_id", {"care_site_id": "care_site_id"}),
}
# What each is worked out from. The formulas are in sql/definitions.sql.
DERIVED = {
    Attribute.AGE: (Attribute.START_DAY, Attribute.BIRTH_YEAR),
    Attribute.AGE_AT_END: (Attribute.END_DAY, Attribute.BIRTH_YEAR),
    Attribute.DURATION: (Attribute.START_DAY, Attribute.END_DAY),
    Attribute.LOW_RATIO: (Attribute.VALUE_NUMBER, Attribute.RANGE_LOW),
    Attribute.HIGH_RATIO: (Attribute.VALUE_NUMBER, Attribute.RANGE_HIGH),
    Attribute.OVER_LOW: (Attribute.VALUE_NUMBER, Attribute.RANGE_LOW),
    Attribute.OVER_HIGH: (Attribute.VALUE_NUMBER, Attribute.RANGE_HIGH),
}
OF_PERIOD = frozenset({Attribute.PERIOD_START, Attribute.PERIOD_END})
# Implants last up to some years. A supply of over ten is a code for "unknown", or a slip.
LONGEST_SUPPLY = 3653


def ingredients(attributes: Iterable[Attribute]) -> set[Attribute]:
    """The attributes, with each derived one replaced by those that it is worked out from."""
    return {part for attribute in attributes for part in DERIVED.get(attribute, (attribute,))}


def own_attributes(attributes: Iterable[Attribute]) -> set[Attribute]:
    """What a record must itself carry to give these attributes."""
    parts = ingredients(attributes)
    keys = {key for part in parts & LOOKED_UP.keys() for key in LOOKED_UP[part].keys.values()}
    return parts - LOOKED_UP.keys() | set(map(Attribute, keys - {"person_id"}))


@dataclass(frozen=True)
class Domain:
    """A clinical table. A column that ends in `?` may be absent.

    `holds` is the vocabulary's domain of its concepts, if they are of one. A record with no end date lasts its days'
    supply, or else `lasts` days.
    """

    table: str
    holds: str | None
    columns: Mapping[Attribute, str]
    lasts: int = 1


def _domain(table: str, holds: str | None, stem: str, start: str, lasts: int = 1, **columns: str) -> Domain:
    """`stem` names the concept's column. It names the source concept's and the type's too, where the table has them."""
    named = {"record_id": f"{table}_id?", "concept_id": f"{stem}_concept_id", "start_day": start}
    if not table.endswith(("_era", "_period")):
        named |= {"source_concept_id": f"{stem}_source_concept_id", "record_type": f"{stem}_type_concept_id"}
    return Domain(table, holds, {Attribute(key): column for key, column in (named | columns).items()}, lasts)


_IN_A_VISIT = {"visit_id": "visit_occurrence_id", "provider_id": "provider_id"}
_A_RESULT = {"value_number": "value_as_number", "value_concept": "value_as_concept_id", "unit": "unit_concept_id"}
# fmt: off
DOMAINS = {
    "condition": _domain(
        "condition_occurrence", "condition", "condition", "condition_start_date", 1, end_day="condition_end_date?",
        record_status="condition_status_concept_id", stop_reason="stop_reason", **_IN_A_VISIT),
    "drug": _domain(
        "drug_exposure", "drug", "drug", "drug_exposure_start_date", 1, end_day="drug_exposure_end_date?",
        stop_reason="stop_reason", refills="refills", quantity="quantity", days_supply="days_supply",
        route="route_concept_id", identifier="lot_number", stated_end="drug_exposure_end_date?",
        stated_supply="days_supply?", dose_unit="dose_unit_concept_id", **_IN_A_VISIT),
    "procedure": _domain(
        "procedure_occurrence", "procedure", "procedure", "procedure_date", 1, modifier="modifier_concept_id",
        quantity="quantity", **_IN_A_VISIT),
    "device": _domain(
        "device_exposure", "device", "device", "device_exposure_start_date", 1, end_day="device_exposure_end_date?",
        identifier="unique_device_id", quantity="quantity", **_IN_A_VISIT),
    "observation": _domain(
        "observation", "observation", "observation", "observation_date", 1, value_text="value_as_string",
        modifier="qualifier_concept_id", **_A_RESULT, **_IN_A_VISIT),
    "measurement": _domain(
        "measurement", "measurement", "measurement", "measurement_date", 1, value_operator="operator_concept_id",
        range_low="range_low", range_high="range_high", **_A_RESULT, **_IN_A_VISIT),
    "death": _domain(
        "death", None, "cause", "death_date", record_id="person_id", record_type="death_type_concept_id"),
    "visit": _domain(
        "visit_occurrence", "visit", "visit", "visit_start_date", 0, end_day="visit_end_date",
        care_site_id="care_site_id", **_IN_A_VISIT),
    "visit_detail": _domain(
        "visit_detail", "visit", "visit_detail", "visit_detail_start_date", 0, end_day="visit_detail_end_date",
        care_site_id="care_site_id", **_IN_A_VISIT),
    "specimen": _domain(
        "specimen", "specimen", "specimen", "specimen_date", quantity="quantity", unit="unit_concept_id",
        body_site="anatomic_site_concept_id", record_status="disease_status_concept_id",
        identifier="specimen_source_id"),
    "episode": _domain(
        "episode", None, "episode", "episode_start_date", end_day="episode_end_date?", episode_number="episode_number",
        episode_object="episode_object_concept_id"),
    "condition_era": _domain(
        "condition_era", "condition", "condition", "condition_era_start_date", end_day="condition_era_end_date",
        era_records="condition_occurrence_count"),
    "drug_era": _domain(
        "drug_era", "drug", "drug", "drug_era_start_date", end_day="drug_era_end_date",
        era_records="drug_exposure_count", gap_days="gap_days"),
    "dose_era": _domain(
        "dose_era", "drug", "drug", "dose_era_start_date", end_day="dose_era_end_date", value_number="dose_value",
        unit="unit_concept_id"),
    "observation_period": _domain(
        "observation_period", None, "period_type", "observation_period_start_date",
        end_day="observation_period_end_date", record_type="period_type_concept_id"),
    "payer_plan_period": _domain(
        "payer_plan_period", None, "plan", "payer_plan_period_start_date", end_day="payer_plan_period_end_date",
        source_concept_id="plan_source_concept_id", payer="payer_concept_id", payer_source="payer_source_concept_id",
        sponsor="sponsor_concept_id", sponsor_source="sponsor_source_concept_id", stop_concept="stop_reason_concept_id",
        stop_source="stop_reason_source_concept_id"),
}
# fmt: on
