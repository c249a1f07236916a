"""A key that can change a result changes the words of the analysis plan and of the report's Methods.

Every key is tried in every place where it can stand: `value`, say, in a rule of the series of a Cox comparator.
"""

from contextlib import suppress
from dataclasses import replace
from datetime import date
from typing import Literal, NamedTuple, get_args

import pytest
from pydantic import BaseModel, ValidationError

from cdm_surveil.cohorts.model import (
    CoExposure,
    Cohort,
    CohortTable,
    Control,
    Exposure,
    OtherCohort,
    OtherVaccine,
    Outcome,
    PredictiveValue,
    Subset,
)
from cdm_surveil.cohorts.selection import Neighbour, Selection
from cdm_surveil.cohorts.subgroups import AgeAndSex, Subgroup
from cdm_surveil.document.concepts import concept_lists
from cdm_surveil.document.plan import analysis_plan
from cdm_surveil.protocol import Protocol, analyses, settings
from cdm_surveil.protocol.counts import CountSettings, CountsProtocol
from cdm_surveil.protocol.periods import Looks, Period, StudyPeriod
from cdm_surveil.protocol.population import Membership, Population
from cdm_surveil.protocol.propensity import Propensity
from cdm_surveil.protocol.scan import Scan
from cdm_surveil.report.methods import methods
from cdm_surveil.report.view import View
from cdm_surveil.results.manifest import Kind, LookFacts, Manifest
from cdm_surveil.results.model import Results
from cdm_surveil.words.study import in_full
from tests.support.atlas import FLUZONE


class Trial(NamedTuple):
    """Two values of a key, and the other keys of its block that it needs to have any effect."""

    one: object
    other: object
    beside: dict | None = None


FIRST = {"id": "first", "design": "historical_comparator", "risk": [1, 7]}
ANOTHER = {"id": "another", "concepts": [77]}
WOMEN = {"id": "women", "sex": "female"}
PERIOD = {"start": "2010-01-01", "end": "2010-12-31"}
HISTORY = {"start": "2008-01-01", "end": "2008-12-31"}
LAST_ONLY = FLUZONE | {"ExpressionLimit": {"Type": "Last"}}
IMPORTED = {"concepts": []}
MEASURED = {"domain": "measurement"}
MANY = list(range(500, 520))
# Between them, these get every diagnostic that has a threshold.
DIAGNOSED = [
    FIRST,
    {"id": "b", "design": "sccs", "risk": [1, 7]},
    {"id": "c", "design": "cox", "risk": [1, 7], "adjust": "propensity"},
]

# The least that makes a block of each kind. A model also has those of its bases, as it has their trials.
LEAST = {
    Protocol: {
        "name": "study",
        "period": PERIOD,
        "history": HISTORY,
        "exposures": [{"id": "v", "concepts": [1]}, {"id": "w", "concepts": [9]}],
        "outcomes": [{"id": "e", "concepts": [2]}],
        "negative_controls": [11, 12, 13, 14, 15],
        "analyses": [FIRST],
    },
    StudyPeriod: PERIOD,
    Period: HISTORY,
    Selection: {"concepts": [3]},
    Cohort: {"id": "c"},
    CoExposure: {"risk": [1, 7]},
    CohortTable: {"cohort_id": 1},
    PredictiveValue: {"confirmed": 5, "reviewed": 10},
    Control: {"concept": 20},
    Subgroup: WOMEN,
    Subset: {"prior_days": 10},
    analyses.Analysis: {"id": "a", "risk": [1, 10]},
    analyses.HistoricalComparator: {"design": "historical_comparator"},
    analyses.Sccs: {"design": "sccs"},
    analyses.Scri: {"design": "scri", "control": [41, 60]},
    analyses.ConcurrentComparator: {"design": "concurrent_comparator", "control": [41, 60]},
    analyses.CaseCrossover: {"design": "case_crossover", "control": [41, 60]},
    analyses.Cox: {"design": "cox"},
}
CONTROL_WINDOW = {"control": Trial([41, 60], [51, 70])}
TRIALS = {
    Protocol: {
        "name": Trial("one", "other"),
        "period": Trial(PERIOD, PERIOD | {"end": "2010-06-30"}),
        "history": Trial(HISTORY, [HISTORY, {"start": "2009-01-01", "end": "2009-06-30"}]),
        "looks": Trial({}, {"every": "1 week"}),
        "washout_days": Trial(365, 364),
        "population": Trial({}, {"sex": "male"}),
        "age_from": Trial("year_of_birth", "birth_date"),
        "age_bands": Trial([18, 65], [18, 66]),
        "exposures": Trial([ANOTHER], [ANOTHER, {"id": "v", "concepts": [1]}]),
        "outcomes": Trial([], [ANOTHER]),
        "negative_controls": Trial(MANY, [*MANY[1:], 499]),
        "analyses": Trial([FIRST], DIAGNOSED),
        "testing": Trial({}, {"alpha": 0.01}),
        "diagnostics": Trial({}, {"blind": True}, {"analyses": DIAGNOSED}),
        "scan": Trial({}, {"days": 28}),
        "lag_days": Trial(7, 8),
        "completeness": Trial({0: 0.1, 30: 1}, {0: 0.2, 30: 1}),
        "min_cell_count": Trial(5, 10),
        "seed": Trial(1, 2),
    },
    CountSettings: {"testing": Trial({}, {"alpha": 0.01}), "period": Trial(PERIOD, PERIOD | {"end": "2010-06-30"})},
    StudyPeriod: {"start": Trial("2010-01-01", "2010-01-02"), "end": Trial("2010-12-30", "2010-12-31")},
    Period: {"start": Trial("2008-01-01", "2008-01-02"), "end": Trial("2008-12-30", "2008-12-31")},
    Looks: {
        "every": Trial("30 days", "1 month"),
        "dates": Trial(["2010-03-01", "2010-06-01"], ["2010-03-01", "2010-06-02"]),
    },
    AgeAndSex: {"sex": Trial("female", "male"), "age": Trial([18, 64], [18, 65])},
    Subgroup: {"id": Trial("one", "other")},
    Population: dict.fromkeys(("within", "without", "censor"), Trial([], [ANOTHER])),
    Selection: {
        "domain": Trial("condition", ["condition", "procedure"]),
        "concepts": Trial(MANY, [*MANY[1:], 499]),
        "exclude_concepts": Trial([4], [5]),
        "descendants": Trial(True, False),
        "exact": Trial([3], [4], {"concepts": [3, 4]}),
        "source_concepts": Trial(MANY, [*MANY[1:], 499]),
        "codes": Trial({"ICD10CM": list("ABCDEFG")}, {"ICD9CM": list("ABCDEFG")}),
        "visits": Trial(["inpatient", 8], ["inpatient", 9]),
        "position": Trial("any", "primary"),
        "value": Trial([None, 150], [150, None], MEASURED),
        "units": Trial([8], [9], MEASURED),
        "value_concepts": Trial([8], [9], MEASURED),
    },
    Neighbour: {"days": Trial([-7, 0], [-8, 0])},
    Cohort: {
        "id": Trial("one", "other"),
        "name": Trial("One", "Other"),
        "inpatient": Trial(False, True),
        "with_": Trial([], [{"concepts": [6]}]),
        "without": Trial([], [{"concepts": [6]}]),
        "atlas": Trial(FLUZONE, LAST_ONLY, IMPORTED),
        "cohort_table": Trial({"cohort_id": 1}, {"cohort_id": 2}, IMPORTED),
        "subset": Trial([], [{"sex": "male"}]),
    },
    Subset: {
        "dates": Trial(["2010-03-01", None], [None, "2010-03-01"]),
        **dict.fromkeys(("prior_days", "follow_up_days"), Trial(30, 31)),
        **dict.fromkeys(("in_all", "in_any", "in_none"), Trial([], [ANOTHER])),
        "entry": Trial("first", "last"),
    },
    OtherCohort: {
        **dict.fromkeys(("starts", "ends"), Trial([-7, 0], [-8, 0])),
        "starts_from": Trial("start", "end", {"starts": [-7, 0]}),
        "ends_from": Trial("start", "end", {"ends": [-7, 0]}),
    },
    CohortTable: {"schema_name": Trial("one", "other"), "table": Trial("one", "other"), "cohort_id": Trial(1, 2)},
    Membership: {"days": Trial(30, 31)},
    OtherVaccine: {"min_gap_days": Trial(14, 15), "min_gap_from": Trial("record", "dose", {"min_gap_days": 14})},
    CoExposure: {"risk": Trial([[1, 7], [8, 14]], [[1, 7], [8, 15]])},
    Exposure: {
        "doses": Trial([1, 2], [1, 3]),
        "number_from": Trial("study", "ever"),
        "series": Trial(None, ANOTHER),
        "min_gap_days": Trial(14, 15),
        "min_gap_from": Trial("record", "dose", {"min_gap_days": 14}),
        "new_user_days": Trial(30, 31),
        "until_next_dose": Trial(False, True),
        "era_gap_days": Trial(30, 31),
        "ends_by": Trial("end_date", "supply"),
        "max_record_days": Trial(30, 31),
        "comparator": Trial(None, ANOTHER),
    },
    Outcome: {
        "occurrence": Trial("first", "episodes"),
        "clean_days": Trial(30, 31),
        "planned_events": Trial(30, 31),
        "risk": Trial([[1, 7], [8, 14]], [[8, 14], [1, 7]]),
        "subgroups": Trial([], [WOMEN]),
        "null_rr": Trial(1.5, 2),
        "completeness": Trial({0: 0.1, 30: 1}, {0: 0.1, 31: 1}),
        "test": Trial(True, False),
        "review": Trial(None, "review.csv"),
        "review_levels": Trial((1,), (1, 2)),
        "ppv": Trial(None, {"confirmed": 5, "reviewed": 10}),
    },
    PredictiveValue: {"confirmed": Trial(5, 6), "reviewed": Trial(10, 11)},
    Control: {
        "concept": Trial(20, 21),
        "domain": Trial(None, "procedure"),
        "descendants": Trial(True, False),
        **dict.fromkeys(("include_concepts", "include_exact", "exclude_concepts", "exclude_exact"), Trial([30], [31])),
    },
    analyses.Analysis: {
        "id": Trial("one", "other"),
        "risk": Trial([1, 10], [2, 11]),
        "primary": Trial(False, True),
        "exposures": Trial(["v"], ["w"]),
        "subgroups": Trial([], [WOMEN]),
        "null_rr": Trial(1.5, 2),
    },
    analyses.Stratified: {"age_bands": Trial([18, 65], [18, 66]), "strata": Trial(["race"], ["state"])},
    analyses.HistoricalComparator: {
        "adjust": Trial("none", "age_sex"),
        "match_month": Trial(False, True),
        "anchor": Trial("none", "visit"),
        "baseline": Trial("known", "estimated"),
        "background": Trial("everyone", "unexposed"),
    },
    analyses.SelfControlled: {
        "adjust": Trial("age_season", "age_calendar"),
        "age_bands": Trial([0.5, 1], [0.25, 1]),
        "exclude": Trial([-30, -1], [-31, -1]),
        "joint": Trial(False, True, {"risk": [[1, 7], [8, 14]]}),
        "by_dose": Trial([1, 2], [1, 3]),
        "follow_up": Trial("observed", "planned"),
        "co_exposures": Trial([], [ANOTHER | {"risk": [1, 7]}]),
    },
    analyses.Sccs: {"post_exposure_only": Trial(False, True), "event_dependent": Trial(False, True)},
    analyses.Scri: CONTROL_WINDOW | {"anchor": Trial("dose", "first_dose"), "complete_windows": Trial(False, True)},
    analyses.ConcurrentComparator: CONTROL_WINDOW,
    analyses.CaseCrossover: CONTROL_WINDOW,
    analyses.Cox: {
        "comparator": Trial("visit", "random_day"),
        "ratio": Trial(1, 2),
        "adjust": Trial("none", "age_sex"),
        "covariates": Trial(["age"], ["sex"], {"adjust": "covariates"}),
        "propensity": Trial({}, {"caliper": 0.1}, {"adjust": "propensity"}),
        "in_both_arms": Trial("keep_first", "keep_all", {"comparator": ANOTHER}),
        **dict.fromkeys(("end_at_switch", "common_period"), Trial(False, True, {"comparator": ANOTHER})),
    },
    Propensity: {
        "method": Trial("matching", "stratification"),
        "caliper": Trial(0.2, 0.1),
        "strata": Trial(5, 10, {"method": "stratification"}),
        "penalty": Trial(3, 4),
        "max_ratio": Trial(2, 3),
        "exclude_concepts": Trial(MANY, [*MANY[1:], 499]),
        "descendants": Trial(True, False, {"exclude_concepts": [4]}),
    },
    settings.Testing: {
        "alpha": Trial(0.05, 0.01),
        "family": Trial("outcome", "study", {"bias_df": 4}),
        "min_events": Trial(1, 2),
        "calibration": Trial("predictive", "fitted"),
        "prior_sd": Trial(2, 3),
        "threshold": Trial(0.95, 0.9),
        "bias_df": Trial(4, 5),
        "null_rr": Trial(1, 1.5),
        "spending": Trial("power", "maxsprt", {"planned_events": 30}),
        "horizon": Trial("6 months", "12 months", {"spending": "open"}),
        "rho": Trial(0.5, 2),
        "planned_events": Trial(30, 31),
        "start_testing": Trial("2010-03-01", "2010-04-01"),
    },
    settings.Diagnostics: {
        **dict.fromkeys(("blind", "screen_controls"), Trial(False, True)),
        **dict.fromkeys(
            ("ease", "drift", "exposed_background", "rare_outcome", "balance", "equipoise"), Trial(0.3, 0.4)
        ),
        **dict.fromkeys(
            ("mdrr", "pre_exposure", "event_dependent_end", "after_event", "background_events"), Trial(3, 4)
        ),
    },
    Scan: {
        **dict.fromkeys(("days", "clean_days", "max_length", "last_start", "last_end"), Trial(20, 21)),
        **dict.fromkeys(("visits", "include", "exclude"), Trial([8], [9])),
        "min_length": Trial(2, 3),
        "replicates": Trial(99, 999),
        "model": Trial("temporal_node_time", "temporal_node"),
    },
}
# Keys that cannot change a result. Each is the end of a place.
EXEMPT = {
    "negative_controls.name": "It is only shown. The plan's appendix has it, and the results name each control.",
    "analyses.design": "It has one value in each model. The models are compared with each other below.",
    "censor.days": "A protocol that gives it is refused.",
    "comparator.comparator": "A protocol that gives it is refused.",
}
# These change only the table `review`. Stored results do not hold them, so their Methods go by that table.
NOT_STORED = ("outcomes.review", "outcomes.review_levels", "outcomes.ppv")


def inherited(table, model):
    return {key: value for base in reversed(model.__mro__) for key, value in table.get(base, {}).items()}


def models_in(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return {annotation}
    return set().union(*map(models_in, get_args(annotation)))


def holds_a_list(annotation):
    return getattr(annotation, "__origin__", None) is tuple


def places(model, above=()):
    """The steps, each a model and a key of it, that lead to every key under this model."""
    for key, field in model.model_fields.items():
        steps = (*above, (model, key))
        yield steps
        # Cohorts hold cohorts without end. A subset has the same words everywhere, so it is opened in one place.
        if is_exempt(steps) or (key == "subset" and name_of(steps) != "exposures.subset"):
            continue
        for inner in sorted(models_in(field.annotation), key=str):
            yield from places(inner, steps)


def name_of(steps):
    return ".".join(key for _, key in steps)


def is_exempt(steps):
    return any(f".{name_of(steps)}".endswith(f".{place}") for place in EXEMPT)


def written(steps, value):
    """The least block of the first step's model that has this value at the last step."""
    (model, key), *further = steps
    least = inherited(LEAST, model)
    field = model.model_fields[key]
    if further:
        value = written(further, value)
    if (model, key) == (Exposure, "comparator"):
        # It must not be the same cohort as its comparator.
        least = least | {"concepts": [8]}
    if further and holds_a_list(field.annotation):
        # The controls must stay enough to calibrate, and `primary` needs an analysis to take over from.
        value = [*least[key], value] if key in ("negative_controls", "analyses") else [value]
    return least | (inherited(TRIALS, model)[key].beside or {}) | {field.alias or key: value}


def both_values(steps):
    model, key = steps[-1]
    trial = inherited(TRIALS, model)[key]
    return [written(steps, trial.one), written(steps, trial.other)]


def plan_of(protocol):
    """The plan's words. The digest changes with any key at all, and so is left out."""
    return str(analysis_plan(protocol, concept_lists(protocol), None).blocks).replace(protocol.digest(), "")


def methods_of(protocol, kind=Kind.RUN):
    facts = replace(Manifest.new(kind, protocol), looks=(LookFacts(1, date(2010, 1, 31)),))
    return methods(View(Results.of(facts, {})))


EVERY_PLACE = [*places(Protocol), *places(CountSettings)]


def test_every_key_has_values_to_try_or_a_reason_for_none():
    untried = [steps for steps in EVERY_PLACE if steps[-1][1] not in inherited(TRIALS, steps[-1][0])]
    assert [name_of(steps) for steps in untried if not is_exempt(steps)] == []
    names = set(map(name_of, EVERY_PLACE))
    assert "analyses.comparator.series.with_.value" in names
    assert all(any(name.endswith(place) for name in names) for place in (*EXEMPT, *NOT_STORED))


@pytest.mark.slow
@pytest.mark.parametrize("top_key", Protocol.model_fields)
def test_every_key_changes_the_plan_the_methods_and_the_terminal(top_key):
    kind = Kind.SCAN if top_key == "scan" else Kind.RUN
    unsaid = []
    for steps in places(Protocol):
        if steps[0][1] != top_key or is_exempt(steps):
            continue
        one, other = map(Protocol.model_validate, both_values(steps))
        stored = not name_of(steps).startswith(NOT_STORED)
        if plan_of(one) == plan_of(other) or in_full(one) == in_full(other):
            unsaid.append(f"plan or terminal: {name_of(steps)}")
        if stored and methods_of(one, kind) == methods_of(other, kind):
            unsaid.append(f"Methods: {name_of(steps)}")
        if stored == (one.digest() == other.digest()):
            unsaid.append(f"digest: {name_of(steps)}")
    assert unsaid == []


def of_counts(block):
    CountSettings.model_validate(block)
    table = {
        "exposures": [{"id": "v", "rows": "v"}],
        "outcomes": [{"id": "e", "rows": "e"}],
        "negative_controls": [{"concept": name} for name in "abcde"],
        "analyses": [{"design": "poisson_counts"}],
    }
    return CountsProtocol.model_validate(table | {"period": PERIOD} | block)


@pytest.mark.slow
def test_every_setting_of_a_table_of_counts_changes_its_methods():
    words = {
        name_of(steps): [methods_of(of_counts(each)) for each in both_values(steps)] for steps in places(CountSettings)
    }
    assert [name for name, (one, other) in words.items() if one == other] == []


def test_each_design_has_words_of_its_own():
    entries = [inherited(LEAST, design) for design in get_args(analyses.Design)]
    protocols = [Protocol.model_validate(LEAST[Protocol] | {"analyses": [entry]}) for entry in entries]
    assert len({str(methods_of(protocol)) for protocol in protocols}) == len(entries) == 6


@pytest.mark.slow
def test_each_choice_of_a_key_with_several_has_words_of_its_own():
    def choices(annotation):
        if getattr(annotation, "__origin__", None) is Literal:
            return list(get_args(annotation))
        return [choice for part in get_args(annotation) for choice in choices(part)]

    alike = []
    for steps in {steps[-1]: steps for steps in places(Protocol) if not is_exempt(steps)}.values():
        model, key = steps[-1]
        words = []
        for choice in dict.fromkeys(choices(model.model_fields[key].annotation)):
            # Some choices need keys beside them that their trial does not have.
            with suppress(ValidationError):
                words.append(str(in_full(Protocol.model_validate(written(steps, choice)))))
        if len(set(words)) < len(words):
            alike.append(name_of(steps))
    assert alike == []
