"""What the keys of ATLAS JSON mean: each criterion's domain, and each of its attributes."""

from enum import Enum, auto
from typing import NamedTuple

from .domains import Attribute as A


class Form(Enum):
    """How a key's value is written."""

    NUMBER = auto()
    DATE = auto()
    TEXT = auto()
    CONCEPTS = auto()
    """A list of concepts under the key, or a concept set under the key with `CS` added."""
    SET = auto()
    """A concept set's id."""


Keys = dict[str, tuple[Form, A]]


_FOR_DISPLAY = {
    "cdmVersionRange",
    "Include",
    "include",
    "INVALID_REASON_CAPTION",
    "STANDARD_CONCEPT_CAPTION",
    "VALID_START_DATE",
    "VALID_END_DATE",
}


def is_idle(key: str, value: object) -> bool:
    """Whether a key selects nothing: it is for display, or is a switch that is off, as `GenderExclude: false` is."""
    return key in _FOR_DISPLAY or (key.endswith("Exclude") and value is False)


class Kind(NamedTuple):
    """A kind of criterion: its domain, its key for a set of source concepts, and its attributes.

    Those that are `unapplied` were accepted by version 0.1, which did nothing with them. Live studies rest on that.
    """

    domain: str
    source: str | None
    keys: Keys
    unapplied: tuple[str, ...] = ()


def _keys(form: Form, **attributes: A) -> Keys:
    return {key: (form, attribute) for key, attribute in attributes.items()}


def _concepts(**attributes: A) -> Keys:
    return _keys(Form.CONCEPTS, **attributes)


def _numbers(**attributes: A) -> Keys:
    return _keys(Form.NUMBER, **attributes)


def _dates(stem: str) -> Keys:
    return {f"{stem}StartDate": (Form.DATE, A.START_DAY), f"{stem}EndDate": (Form.DATE, A.END_DAY)}


def _span(stem: str) -> Keys:
    return _dates(stem) | _numbers(AgeAtStart=A.AGE, AgeAtEnd=A.AGE_AT_END, **{f"{stem}Length": A.DURATION})


_GENDER = _concepts(Gender=A.GENDER)
_RECORD = _dates("Occurrence") | _numbers(Age=A.AGE) | _GENDER
_IN_A_VISIT = _RECORD | _concepts(ProviderSpecialty=A.SPECIALTY, VisitType=A.VISIT_KIND)
_A_VISIT = _concepts(ProviderSpecialty=A.SPECIALTY, PlaceOfService=A.PLACE_OF_SERVICE)
_RESULT = _numbers(ValueAsNumber=A.VALUE_NUMBER) | _concepts(ValueAsConcept=A.VALUE_CONCEPT, Unit=A.UNIT)
_ERA = _span("Era") | _GENDER

# What a count of distinct values can be of.
COUNTED = {
    "DOMAIN_CONCEPT": A.CONCEPT_ID,
    "START_DATE": A.START_DAY,
    "END_DATE": A.END_DAY,
    "DURATION": A.DURATION,
    "VISIT_ID": A.VISIT_ID,
    "domain_concept_id": A.CONCEPT_ID,
    "visit_occurrence_id": A.VISIT_ID,
}
# The same, for the values that only some kinds of record have.
COUNTED_IF_STORED = {
    "DAYS_SUPPLY": A.DAYS_SUPPLY,
    "GAP_DAYS": A.GAP_DAYS,
    "QUANTITY": A.QUANTITY,
    "RANGE_HIGH": A.RANGE_HIGH,
    "RANGE_LOW": A.RANGE_LOW,
    "REFILLS": A.REFILLS,
    "VALUE_AS_NUMBER": A.VALUE_NUMBER,
    "VISIT_DETAIL_ID": A.RECORD_ID,
    "occurrence_count": A.ERA_RECORDS,
    "unit_concept_id": A.UNIT,
}
DEMOGRAPHICS = _RECORD | _concepts(Race=A.RACE, Ethnicity=A.ETHNICITY)
KINDS = {
    "ConditionOccurrence": Kind(
        "condition",
        "ConditionSourceConcept",
        _IN_A_VISIT
        | _concepts(ConditionType=A.RECORD_TYPE, ConditionStatus=A.RECORD_STATUS)
        | _keys(Form.TEXT, StopReason=A.STOP_REASON),
    ),
    "DrugExposure": Kind(
        "drug",
        "DrugSourceConcept",
        _IN_A_VISIT
        | _concepts(DrugType=A.RECORD_TYPE, RouteConcept=A.ROUTE, DoseUnit=A.DOSE_UNIT)
        | _numbers(Refills=A.REFILLS, Quantity=A.QUANTITY, DaysSupply=A.DAYS_SUPPLY)
        | _keys(Form.TEXT, StopReason=A.STOP_REASON, LotNumber=A.IDENTIFIER),
        unapplied=("EffectiveDrugDose",),
    ),
    "ProcedureOccurrence": Kind(
        "procedure",
        "ProcedureSourceConcept",
        _IN_A_VISIT | _concepts(ProcedureType=A.RECORD_TYPE, Modifier=A.MODIFIER) | _numbers(Quantity=A.QUANTITY),
    ),
    "DeviceExposure": Kind(
        "device",
        "DeviceSourceConcept",
        _IN_A_VISIT
        | _concepts(DeviceType=A.RECORD_TYPE)
        | _numbers(Quantity=A.QUANTITY)
        | _keys(Form.TEXT, UniqueDeviceId=A.IDENTIFIER),
    ),
    "Observation": Kind(
        "observation",
        "ObservationSourceConcept",
        _IN_A_VISIT
        | _RESULT
        | _concepts(ObservationType=A.RECORD_TYPE, Qualifier=A.MODIFIER)
        | _keys(Form.TEXT, ValueAsString=A.VALUE_TEXT),
    ),
    "Measurement": Kind(
        "measurement",
        "MeasurementSourceConcept",
        _IN_A_VISIT
        | _RESULT
        | _concepts(MeasurementType=A.RECORD_TYPE, Operator=A.VALUE_OPERATOR)
        | _numbers(RangeLow=A.RANGE_LOW, RangeHigh=A.RANGE_HIGH)
        | _numbers(RangeLowRatio=A.LOW_RATIO, RangeHighRatio=A.HIGH_RATIO),
        unapplied=("ValueAsString", "Visits"),
    ),
    "Death": Kind(
        "death",
        "DeathSourceConcept",
        _RECORD | _concepts(DeathType=A.RECORD_TYPE),
        unapplied=("CauseSourceConcept", "CauseSourceConceptCS"),
    ),
    "VisitOccurrence": Kind(
        "visit",
        "VisitSourceConcept",
        _RECORD | _A_VISIT | _concepts(VisitType=A.RECORD_TYPE) | _numbers(VisitLength=A.DURATION),
    ),
    "VisitDetail": Kind(
        "visit_detail",
        "VisitDetailSourceConcept",
        _dates("VisitDetail")
        | _GENDER
        | _A_VISIT
        | _concepts(VisitDetailType=A.RECORD_TYPE)
        | _numbers(Age=A.AGE, VisitDetailLength=A.DURATION),
        unapplied=("DischargeTo", "DischargeToCS"),
    ),
    "Specimen": Kind(
        "specimen",
        "SpecimenSourceConcept",
        _RECORD
        | _concepts(SpecimenType=A.RECORD_TYPE, Unit=A.UNIT, AnatomicSite=A.BODY_SITE, DiseaseStatus=A.RECORD_STATUS)
        | _numbers(Quantity=A.QUANTITY)
        | _keys(Form.TEXT, SourceId=A.IDENTIFIER),
    ),
    "Episode": Kind(
        "episode",
        None,
        _dates("Episode")
        | _GENDER
        | _concepts(EpisodeType=A.RECORD_TYPE, EpisodeObjectConcept=A.EPISODE_OBJECT)
        | _numbers(Age=A.AGE, EpisodeNumber=A.EPISODE_NUMBER),
    ),
    "ConditionEra": Kind("condition_era", None, _ERA | _numbers(OccurrenceCount=A.ERA_RECORDS)),
    "DrugEra": Kind("drug_era", None, _ERA | _numbers(OccurrenceCount=A.ERA_RECORDS, GapDays=A.GAP_DAYS)),
    "DoseEra": Kind("dose_era", None, _ERA | _numbers(DoseValue=A.VALUE_NUMBER) | _concepts(Unit=A.UNIT)),
    "ObservationPeriod": Kind("observation_period", None, _span("Period") | _concepts(PeriodType=A.RECORD_TYPE)),
    "PayerPlanPeriod": Kind(
        "payer_plan_period",
        None,
        _span("Period")
        | _GENDER
        | _keys(Form.SET, PayerConcept=A.PAYER, PayerSourceConcept=A.PAYER_SOURCE)
        | _keys(Form.SET, PlanConcept=A.CONCEPT_ID, PlanSourceConcept=A.SOURCE_CONCEPT_ID)
        | _keys(Form.SET, SponsorConcept=A.SPONSOR, SponsorSourceConcept=A.SPONSOR_SOURCE)
        | _keys(Form.SET, StopReasonConcept=A.STOP_CONCEPT, StopReasonSourceConcept=A.STOP_SOURCE),
    ),
}
