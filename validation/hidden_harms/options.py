"""The options that the studies vary, and the keys that they leave out. A new key of the protocol joins here."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, get_args

from pydantic import BaseModel

from cdm_surveil.cohorts.model import Control, Exposure, Outcome
from cdm_surveil.protocol import Protocol
from cdm_surveil.protocol.analyses import (
    Analysis,
    CaseCrossover,
    ConcurrentComparator,
    Cox,
    Design,
    HistoricalComparator,
    Sccs,
    Scri,
    SelfControlled,
    Stratified,
)
from cdm_surveil.protocol.population import Population
from cdm_surveil.protocol.propensity import Propensity
from cdm_surveil.protocol.scan import Scan
from cdm_surveil.protocol.settings import Diagnostics, Testing

from .schema import literals
from .tables import POSITIVE, UNIT, VALUE, VOCABULARY, descendant, source
from .worlds import CHRONIC, CONTROLS, DRUG, HARMS, ILLNESS, INFECTION, OTHER_BRAND, OTHER_VACCINE, SUPPLY_DAYS, day

DESIGNS = {literals(model, "design")[0]: model for model in get_args(Design)}

_NO_DECISION = "No decision reads it."
_AS_A_COHORT = "It names tables as `Cohort.domain` does, through the same code."
# Keys that no study sets, and as `key=value` the literals that none takes, each with the reason.
EXEMPT = {
    "Cohort.name": _NO_DECISION,
    "Control.name": _NO_DECISION,
    "Membership.id": _NO_DECISION,
    "Series.id": _NO_DECISION,
    "OtherCohort.id": _NO_DECISION,
    "Selection.domain": _AS_A_COHORT,
    "CohortTable.schema_name": "It says where a table is, and a wrong one is an error.",
    "Outcome.review_levels": "It only says how a review is read.",
    "Outcome.review": "A review stands beside the results, after the decision; tests of the review hold it to that.",
    "Protocol.scan": "Only `scan` reads it, which raises no alert.",
    **{f"Scan.{key}": "Only `scan` reads it, which raises no alert." for key in Scan.model_fields},
    "Exposure.domain=death": "Nobody is at risk after it.",
    "Series.domain=death": "Nobody is at risk after it.",
    "OtherVaccine.domain=death": "Nobody is at risk after it.",
    "Control.domain=death": "A person dies once, so the controls would compete for the same people.",
}


@dataclass(frozen=True)
class Option:
    """A factor of the array: a key of a model, or with no model the harm. A study starts from its first value.

    A value of None leaves the key out. `suggests` gives, for a value's label, the labels of other options that make a
    study with it valid. They fill only what is still open, and the protocol's reader has the last word.
    """

    name: str
    values: Mapping[str, Any]
    model: type[BaseModel] | None = None
    key: str = ""
    suggests: Mapping[str, Mapping[str, str]] = field(default_factory=dict)

    @property
    def first(self) -> str:
        return next(iter(self.values))

    def applies_to(self, design: str) -> bool:
        """Whether a study of this design has the option."""
        model = Cox if self.model is Propensity else self.model
        return not (model and issubclass(model, Analysis)) or issubclass(DESIGNS[design], model)


def _option(
    model: type[BaseModel], key: str, *plain: Any, suggests: Mapping[str, Mapping[str, str]] | None = None, **named: Any
) -> Option:
    """A key's default, its literals and booleans from the schema, and the values that are given here."""
    name = f"{model.__name__}.{key}"
    info = model.model_fields[key]
    words = [word for word in literals(model, key) if f"{name}={word}" not in EXEMPT]
    values: dict[str, Any] = {}
    if not info.is_required() and "default" not in named:
        values = {str(info.default).lower(): info.default} if info.default in words else {"default": None}
    in_a_list = info.default == ()
    values |= {str(word).lower(): [word] if in_a_list else word for word in words}
    values |= {str(value): value for value in plain}
    return Option(name, values | named, model, info.alias or key, suggests or {})


def _atlas(concept: int, table: str, days: int) -> dict[str, Any]:
    items = [{"concept": {"CONCEPT_ID": concept}, "includeDescendants": True}]
    every = {"Type": "All"}
    return {
        "ConceptSets": [{"id": 0, "name": "set", "expression": {"items": items}}],
        "PrimaryCriteria": {
            "CriteriaList": [{table: {"CodesetId": 0}}],
            "ObservationWindow": {"PriorDays": 0, "PostDays": 0},
            "PrimaryCriteriaLimit": every,
        },
        "QualifiedLimit": every,
        "ExpressionLimit": every,
        "EndStrategy": {"DateOffset": {"DateField": "StartDate", "Offset": days}},
        "CollapseSettings": {"CollapseType": "ERA", "EraPad": 0},
    }


_CHRONIC = {"concepts": [CHRONIC], "starts": [-2000, 0]}
_INFECTED = {"concepts": [INFECTION], "ends": [-30, -1]}
_SUBSETS = {
    "adults": {"age": [25, 74], "dates": [day(-365), None], "prior_days": 365, "follow_up_days": 1, "entry": "all"},
    "cohorts": {
        "in_all": _CHRONIC | {"starts_from": "start"},
        "in_any": [_CHRONIC | {"starts_from": "end"}, _INFECTED | {"ends_from": "end"}],
        "in_none": _INFECTED | {"ends_from": "start"},
    },
    "first": {"entry": "first"},
    "last": {"entry": "last"},
}


def _cohort(model: type[BaseModel], concept: int, atlas: dict[str, Any]) -> list[Option]:
    """The keys by which an exposure or an outcome chooses its records."""
    measured = {f"{model.__name__}.domain": "measurement"}
    return [
        _option(model, "domain"),
        _option(model, "descendants"),
        _option(model, "exclude_concepts", narrower=[descendant(concept)]),
        _option(model, "exact", own=[concept]),
        _option(model, "source_concepts", own=[source(concept)]),
        _option(model, "codes", own={VOCABULARY: [str(source(concept))]}),
        _option(model, "visits"),
        _option(model, "inpatient"),
        _option(model, "position"),
        _option(model, "value", high=[VALUE - 1, None], suggests={"high": measured}),
        _option(model, "units", one=[UNIT], suggests={"one": measured}),
        _option(model, "value_concepts", positive=[POSITIVE], suggests={"positive": measured}),
        _option(model, "with_", chronic={"concepts": [CHRONIC], "days": [-2000, 0]}),
        _option(model, "without", infection={"concepts": [INFECTION], "days": [-30, 0]}),
        _option(model, "atlas", own=atlas),
        _option(model, "cohort_table", own={"table": "cohort", "cohort_id": concept}),
        _option(model, "subset", **_SUBSETS),
    ]


def _period(first: int, last: int) -> dict[str, Any]:
    return {"start": day(first), "end": day(last)}


_BEFORE = {"Scri.control": "before"}
_PROPENSITY = {"Cox.adjust": "propensity"}
_ACTIVE = {"Cox.comparator": "active"}
_COVARIATES = {"Cox.adjust": "covariates"}
_EPISODES = {"Outcome.occurrence": "episodes"}
_EVERY_TABLE = [domain for domain in literals(Exposure, "domain") if domain != "death"]
_BESIDE = {"id": "beside", "concepts": [OTHER_VACCINE], "domain": _EVERY_TABLE, "min_gap_days": 7}

_STUDY = [
    _option(Protocol, "history", default=_period(-365, -1), two=[_period(-365, -200), _period(-150, -1)]),
    # Few looks, since each is also taken live. These dates leave a last look of one day.
    _option(Protocol, "looks", default={"every": "6 months"}, dates={"dates": [day(120), day(363)]}),
    _option(Protocol, "washout_days", 0),
    _option(Protocol, "age_from"),
    _option(Protocol, "age_bands", two=[50]),
    _option(Protocol, "lag_days", 30),
    _option(Protocol, "completeness", slow={0: 0.4, 30: 0.9, 60: 1}),
    _option(Protocol, "min_cell_count", 1000),
    _option(Protocol, "seed", 2),
    _option(Population, "sex"),
    _option(Population, "age", adults=[25, 74]),
    _option(Population, "within", chronic={"concepts": [CHRONIC], "days": 2000}),
    _option(Population, "without", infection={"concepts": [INFECTION], "days": 30}),
    _option(Population, "censor", infection={"concepts": [INFECTION]}),
]
_COHORTS = [
    *_cohort(Exposure, DRUG, _atlas(DRUG, "DrugExposure", SUPPLY_DAYS - 1)),
    _option(Exposure, "doses", listed=[2, 3]),
    _option(Exposure, "number_from"),
    _option(Exposure, "series", brands={"concepts": [DRUG, OTHER_BRAND], "domain": _EVERY_TABLE}),
    _option(Exposure, "min_gap_days", 14),
    _option(Exposure, "min_gap_from", suggests={"dose": {"Exposure.min_gap_days": "14"}}),
    _option(Exposure, "new_user_days", 365),
    _option(Exposure, "until_next_dose"),
    _option(Exposure, "era_gap_days", 30),
    _option(Exposure, "ends_by", suggests={"supply": {"Exposure.domain": "drug"}}),
    _option(Exposure, "max_record_days", 90),
    _option(Exposure, "comparator", own={"id": "own", "concepts": [OTHER_BRAND]}),
    *_cohort(Outcome, ILLNESS, _atlas(ILLNESS, "ConditionOccurrence", 0)),
    _option(Outcome, "occurrence"),
    _option(Outcome, "clean_days", 0, 30, suggests={"30": _EPISODES}),
    _option(Outcome, "planned_events", 100),
    _option(Outcome, "risk", short=[1, 14], two=[[1, 14], [15, 28]]),
    _option(Outcome, "subgroups", older=[{"id": "older", "age": [50, 120]}]),
    _option(Outcome, "null_rr", 1.5),
    _option(Outcome, "completeness", prompt={0: 1}, slow={0: 0.1, 90: 1}),
    _option(Outcome, "test"),
    _option(Outcome, "ppv", high={"confirmed": 35, "reviewed": 50}),
    _option(Control, "domain"),
    _option(Control, "descendants"),
    _option(Control, "include_concepts", wider=[descendant(CONTROLS[2])]),
    _option(Control, "include_exact", wider=[descendant(CONTROLS[3])]),
    _option(Control, "exclude_concepts", narrower=[descendant(CONTROLS[0])]),
    _option(Control, "exclude_exact", narrower=[descendant(CONTROLS[1])]),
]
_ANALYSES = [
    _option(
        Analysis,
        "risk",
        fixed=[1, 28],
        two=[[1, 14], [15, 28]],
        end=[1, "end"],
        past_end=[1, "end+30"],
        suggests={"end": _BEFORE, "past_end": _BEFORE},
    ),
    _option(Analysis, "primary"),
    _option(Analysis, "exposures", own=[str(DRUG)]),
    _option(Analysis, "subgroups", women=[{"id": "women", "sex": "female"}]),
    _option(Analysis, "null_rr", 1.25),
    _option(Stratified, "age_bands", three=[40, 60]),
    # The harm itself puts people in this cohort.
    _option(Stratified, "strata", ill=[{"concepts": [ILLNESS], "days": 90}]),
    *(_option(HistoricalComparator, key) for key in ("adjust", "match_month")),
    _option(HistoricalComparator, "anchor", vaccine=_BESIDE | {"min_gap_from": "record"}),
    *(_option(HistoricalComparator, key) for key in ("baseline", "background")),
    _option(SelfControlled, "adjust"),
    _option(SelfControlled, "age_bands", three=[40, 60]),
    _option(SelfControlled, "exclude", before=[-14, -1]),
    _option(SelfControlled, "joint"),
    _option(SelfControlled, "by_dose", one=[1], two=[1, 2]),
    _option(SelfControlled, "follow_up"),
    _option(SelfControlled, "co_exposures", vaccine=[_BESIDE | {"min_gap_from": "dose", "risk": [[1, 14], [15, 28]]}]),
    _option(Sccs, "post_exposure_only"),
    _option(Sccs, "event_dependent"),
    _option(Scri, "control", after=[29, 56], before=[-56, -15]),
    _option(Scri, "anchor"),
    _option(Scri, "complete_windows"),
    _option(ConcurrentComparator, "control", near=[29, 56], far=[43, 84]),
    _option(CaseCrossover, "control", one=[29, 56], three=[29, 112]),
    _option(Cox, "comparator", active={"id": "other", "concepts": [OTHER_BRAND]}),
    _option(Cox, "ratio", 2),
    _option(Cox, "in_both_arms", suggests=dict.fromkeys(("keep_all", "remove_all"), _ACTIVE)),
    _option(Cox, "end_at_switch", suggests={"false": _ACTIVE}),
    _option(Cox, "common_period", suggests={"true": _ACTIVE}),
    _option(Cox, "adjust", suggests={"covariates": {"Cox.covariates": "age"}}),
    _option(
        Cox,
        "covariates",
        cohort=[{"id": "infection", "concepts": [INFECTION]}],
        suggests=dict.fromkeys(("age", "sex", "cohort"), _COVARIATES),
    ),
    _option(Propensity, "method", suggests={"stratification": _PROPENSITY}),
    _option(Propensity, "caliper", 0.5, suggests={"0.5": _PROPENSITY}),
    _option(Propensity, "strata", 3, suggests={"3": _PROPENSITY}),
    _option(Propensity, "penalty", 10, suggests=dict.fromkeys(("10", "cross_validation"), _PROPENSITY)),
    _option(Propensity, "max_ratio", 3, suggests={"3": _PROPENSITY}),
    _option(Propensity, "exclude_concepts", infection=[INFECTION], suggests={"infection": _PROPENSITY}),
    _option(Propensity, "descendants", suggests={"false": _PROPENSITY | {"Propensity.exclude_concepts": "infection"}}),
]
_SETTINGS = [
    _option(Testing, "alpha", 0.01),
    _option(Testing, "family"),
    _option(Testing, "min_events", 5),
    _option(Testing, "calibration"),
    _option(Testing, "prior_sd", 0.5),
    _option(Testing, "threshold", 0.99),
    _option(Testing, "bias_df", 4),
    _option(Testing, "null_rr", 1.25),
    _option(
        Testing,
        "spending",
        suggests={"maxsprt": {"Testing.planned_events": "200"}, "open": {"Testing.horizon": "year"}},
    ),
    _option(Testing, "horizon", year="12 months", suggests={"year": {"Testing.spending": "open"}}),
    _option(Testing, "rho", 0.5, 3),
    _option(Testing, "planned_events", 200),
    _option(Testing, "start_testing", midyear=day(200)),
    _option(Diagnostics, "blind"),
    _option(Diagnostics, "screen_controls"),
    # Limits that a sound study of this size meets. One that it fails would blind the twin too, and so try nothing.
    _option(Diagnostics, "ease", 0.4),
    _option(Diagnostics, "mdrr", 5),
    _option(Diagnostics, "drift", 0.3),
    _option(Diagnostics, "pre_exposure", 1.1),
    _option(Diagnostics, "event_dependent_end", 1.5),
    _option(Diagnostics, "after_event", 1.2),
    _option(Diagnostics, "background_events", 2),
    _option(Diagnostics, "exposed_background", 0.01),
    _option(Diagnostics, "rare_outcome", 0.08),
    _option(Diagnostics, "balance", 0.2),
    _option(Diagnostics, "equipoise", 0.5),
]
OPTIONS = {
    option.name: option
    for option in (
        Option("harm", HARMS),
        Option("design", {design: design for design in DESIGNS}, Analysis, "design"),
        *_STUDY,
        *_COHORTS,
        *_ANALYSES,
        *_SETTINGS,
    )
}

# These ask for no alert, so a study with one says nothing of how its other options go together.
SILENCING = {("Outcome.test", "false"), ("Sccs.event_dependent", "true")}

_ANCHORED = {"HistoricalComparator.anchor": "vaccine", "Diagnostics.blind": "true"}
# Studies with few options, each aimed at one way in which a harm can hide. They are the first of the cut.
AIMED = [
    {"harm": "campaign", "design": "historical_comparator", "Diagnostics.blind": "true"},
    {"harm": "later_dose", "design": "sccs", "SelfControlled.by_dose": "two"},
    {"harm": "campaign", "design": "sccs", "Diagnostics.blind": "true", "SelfControlled.adjust": "calendar"},
    {"harm": "kills", "design": "sccs", "Diagnostics.blind": "true"},
    {"harm": "kills", "design": "scri", "Exposure.doses": "first"},
    {"harm": "campaign", "design": "case_crossover", "Exposure.doses": "second"},
    {"harm": "stops_the_drug", "design": "scri", "Diagnostics.blind": "true"},
    {"harm": "recorded_twice", "design": "historical_comparator", "Stratified.strata": "ill", **_ANCHORED},
]
