"""What a change to each key does to a live study."""

from typing import get_args

import pytest
from pydantic import BaseModel

from cdm_surveil.protocol import Protocol
from cdm_surveil.protocol.amendable import CAUTIONED, HARMLESS, RULES, Refused, rule_of, sort_changes
from cdm_surveil.protocol.compare import LOCAL, UNRECORDED
from tests.support.cdm import study

REFUSED = "refused"
SCRI = {"design": "scri", "risk": [1, 5], "control": [10, 20]}
HC = {"design": "historical_comparator", "risk": [[1, 5], [1, 9]], "subgroups": [{"id": "f", "sex": "female"}]}
COX = {"design": "cox", "risk": [1, 5], "comparator": {"id": "w", "concepts": [7]}, "adjust": "propensity"}
OUTCOMES = [{"id": "e", "concepts": [1, 2], "value": None}, {"id": "seen", "concepts": [3], "test": False}]
REST = {"outcomes": OUTCOMES, "negative_controls": [300, 301], "lag_days": 5}
BASE = study(SCRI, HC, COX, **REST, population={"within": [{"concepts": [8]}, {"concepts": [9]}]})


def models(annotation, seen):
    """The models that a type holds, however deep. Some hold each other."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel) and annotation not in seen:
        seen.add(annotation)
        for field in annotation.model_fields.values():
            models(field.annotation, seen)
    for part in get_args(annotation):
        models(part, seen)
    return seen


def keys(model):
    return {field.alias or name for name, field in model.model_fields.items()}


def test_every_key_of_the_schema_is_sorted():
    schema = models(Protocol, set())
    assert {model.__name__ for model in schema} >= set(Protocol.model_json_schema()["$defs"])
    unsorted = [f"{model.__name__}.{key}" for model in schema for key in keys(model) if rule_of(model, key) is None]
    assert not unsorted, "Sort these in cdm_surveil/protocol/amendable.py, and list them in docs/monitoring.md."
    assert not [(model, key) for model, rules in RULES.items() for key in rules if key not in keys(model)]


def edited(protocol, place, value):
    """The protocol with a value at a place, in which an entry is given by its position. `+` appends one."""
    part = data = protocol.as_json()
    *steps, last = (int(step) if step.isdigit() else step for step in place.split("."))
    for step in steps:
        part = part[step]
    if last == "+":
        part.append(value)
    else:
        part[last] = value
    return Protocol.model_validate(data)


def worst(old, new, ignore=UNRECORDED):
    rulings = [change.ruling for change in sort_changes(old, new, ignore)]
    if refusals := [ruling for ruling in rulings if isinstance(ruling, Refused)]:
        assert all(refusal.fix and "{" not in refusal.what for refusal in refusals)
        return REFUSED
    return CAUTIONED if CAUTIONED in rulings else HARMLESS if rulings else None


CHANGES = {
    REFUSED: [
        ("analyses.0.risk", [1, 4]),
        ("analyses.1.risk", [[1, 5], [1, 8]]),
        ("analyses.0.control", [11, 20]),
        ("analyses.0", {"id": "a0", "design": "sccs", "risk": [1, 5]}),
        ("analyses.1.subgroups.0.sex", "male"),
        ("exposures.0.doses", "second"),
        ("outcomes.0.risk", [[2, 5], [1, 5]]),
        ("outcomes.1.test", True),
        ("period.start", "2010-01-02"),
        ("testing.alpha", 0.1),
    ],
    CAUTIONED: [
        ("analyses.0.adjust", "season"),
        ("analyses.2.primary", True),
        ("analyses", BASE.as_json()["analyses"][::-1]),
        ("exposures.0.concepts.+", 55),
        ("exposures.0.series", {"concepts": [55]}),
        ("outcomes.0.with", [{"concepts": [4]}]),
        ("outcomes.0.codes", {"ICD10CM": ["G61.0"]}),
        ("outcomes.0.completeness", {0: 0.5, 9: 1}),
        ("outcomes.0.null_rr", 5),
        ("outcomes.0.planned_events", 0.1),
        ("population.within.0.days", 30),
        ("negative_controls", [300]),
        ("negative_controls.0.descendants", False),
        ("period.end", "2010-03-01"),
        ("lag_days", 0),
        ("testing.alpha", 0.01),
        ("testing.family", "study"),
        ("testing.min_events", 1000),
        ("testing.start_testing", "2010-04-01"),
        ("diagnostics.blind", True),
    ],
    HARMLESS: [
        ("analyses.+", {"id": "new", "design": "sccs", "risk": [29, 56]}),
        ("analyses.0.primary", True),
        ("analyses.1.risk.+", [1, 7]),
        ("analyses.1.baseline", "estimated"),
        ("analyses.2.propensity.caliper", 0.1),
        ("analyses.2.comparator.doses", "first"),
        ("exposures.+", {"id": "new", "concepts": [55]}),
        ("outcomes.+", {"id": "new", "concepts": [55]}),
        ("outcomes.0.concepts", [2, 1]),
        ("outcomes.0.risk", [[1, 5], [1, 3]]),
        ("outcomes.1.concepts", [4]),
        ("history.start", "2009-01-01"),
        ("looks.every", "1 week"),
        ("lag_days", 30),
        ("seed", 2),
        ("testing.threshold", 0.99),
        ("diagnostics.drift", 0.1),
    ],
    None: [("outcomes.0.name", "Shown"), ("outcomes", OUTCOMES[::-1]), ("scan.days", 30)],
}


@pytest.mark.parametrize(
    ("ruling", "place", "value"), [(ruling, *change) for ruling, changes in CHANGES.items() for change in changes]
)
def test_a_change_is_ruled_by_what_it_does_to_the_alert(ruling, place, value):
    assert worst(BASE, edited(BASE, place, value)) == ruling


@pytest.mark.parametrize(
    ("setting", "change"),
    [
        (("analyses.1.primary", True), ("history.start", "2009-01-01")),
        (("analyses.1.primary", True), ("analyses.1.baseline", "estimated")),
        (("analyses.1.primary", True), ("analyses.1.risk", [[1, 9], [1, 5]])),
        (("analyses.2.primary", True), ("seed", 2)),
        (("analyses.2.primary", True), ("analyses.2.propensity.caliper", 0.1)),
        (("analyses.2.primary", True), ("analyses.2.comparator.doses", "first")),
        (("analyses.0.joint", True), ("analyses.0.risk.+", [6, 8])),
        (("testing.family", "study"), ("outcomes.+", {"id": "new", "concepts": [55]})),
        (("testing.family", "study"), ("exposures.+", {"id": "new", "concepts": [55]})),
        (("diagnostics.blind", True), ("diagnostics.drift", 0.1)),
        (("analyses.1.id", "a0"), ("analyses.0.adjust", "season")),
    ],
)
def test_a_change_is_cautioned_where_a_setting_makes_it_bear_on_the_alert(setting, change):
    old = edited(BASE, *setting)
    assert worst(old, edited(old, *change)) == CAUTIONED


@pytest.mark.parametrize("place", ["completeness", "outcomes.0.completeness"])
def test_completeness_is_a_sites_own(place):
    assert worst(BASE, edited(BASE, place, {0: 0.5, 9: 1}), LOCAL) is None
