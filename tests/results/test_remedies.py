"""Advice is read as a user reads it: the settings are parsed from its words, and written into the protocol."""

import re
from contextlib import suppress
from copy import deepcopy
from functools import cache
from itertools import product

import pytest
import yaml
from pydantic import ValidationError

from cdm_surveil.protocol import Protocol
from cdm_surveil.results.diagnostics import DIAGNOSTICS
from cdm_surveil.results.remedies import REMEDIES, Subject, remedies_for
from tests.support.cdm import study

FIXED, ON_TREATMENT = [1, 28], [2, "end+7"]
CASE_SERIES = {"exclude": [None, [-30, -1], [-60, 0]], "follow_up": ["observed", "planned"]}
CO_EXPOSURES = {"co_exposures": [[], [{"id": "w", "concepts": [7], "risk": FIXED}]]}
DESIGNS = {
    "historical_comparator": {
        "anchor": ["none", "visit", {"id": "w", "concepts": [7]}],
        "match_month": [False, True],
        "baseline": ["known", "estimated"],
        "background": ["everyone", "unexposed", "concurrent"],
    },
    "sccs": CASE_SERIES | {"post_exposure_only": [False, True], "event_dependent": [False, True]} | CO_EXPOSURES,
    "scri": CASE_SERIES | {"control": [[-30, -8], [-90, -31], [43, 70]], "anchor": ["dose", "first_dose"]},
    "cox": {
        "adjust": ["none", "age_sex", "covariates", "propensity"],
        "covariates": [[], ["age"]],
        "in_both_arms": ["keep_first", "remove_all"],
        "comparator": ["visit", {"id": "w", "concepts": [7]}],
    },
    "concurrent_comparator": {"control": [[43, 70]], "strata": [[], ["race"]]},
    "case_crossover": {"control": [[29, 84]]},
}
SURROUNDINGS = [
    {},
    {"exposure": {"doses": "first", "era_gap_days": 30}, "outcome": {"clean_days": 30, "completeness": {0: 1}}},
    {"exposure": {"era_gap_days": 30}, "outcome": {"risk": [3, "end"]}},
    {"exposure": {"era_gap_days": 7}, "population": {"censor": {"concepts": [9]}}},
]
# What a user might choose, where the advice names a key and no value.
CHOSEN = {"control": [43, 70], "comparator": {"id": "x", "concepts": [8]}, "completeness": {0: 0.5, 9: 1}}
NEEDED = {"design": {"control": [43, 70]}, "event_dependent": {"design": "sccs"}}


@cache
def protocols(design):
    """Every valid mix of the design's settings, a kind of window, and the rest of a protocol."""
    options, found = DESIGNS[design] | {"risk": [FIXED, ON_TREATMENT]}, []
    for values, rest in product(product(*options.values()), SURROUNDINGS):
        with suppress(ValidationError):
            found.append(study({"design": design} | dict(zip(options, values, strict=True)), **rest))
    return found


def subject(protocol, control=False):
    outcome = None if control else protocol.outcomes[0]
    return Subject(protocol, protocol.exposures[0], protocol.primary if control else protocol.primary_for("e"), outcome)


def said(diagnostic, protocol, control=False):
    return " ".join(map(str, remedies_for(diagnostic, subject(protocol, control))))


def follow(remedy, protocol):
    """The protocol with the remedy taken. Each key that the remedy names must exist, and each value must be new."""
    data = deepcopy(protocol.as_json())
    analysis = data["analyses"][0]
    parts = {"protocol": data, "exposure": data["exposures"][0], "outcome": data["outcomes"][0], "analysis": analysis}
    for setting, quoted in zip(remedy.settings, re.findall(r"`(\w+(?::.*?)?)`", str(remedy)), strict=True):
        key, _, text = quoted.partition(":")
        value = yaml.safe_load(text)
        if setting.part == "new analysis":
            assert all(each.get(key) != value for each in data["analyses"])
            data["analyses"].append({"id": "new", "risk": analysis["risk"], key: value} | NEEDED[key])
            continue
        part = parts[setting.part]
        assert key in part and (value is None or part[key] not in (value, [value]))
        part[key] = CHOSEN.get(key, part[key]) if value is None else value
    if "drop the list of covariates" in str(remedy):
        analysis["covariates"] = []
    return Protocol.model_validate(data)


def test_every_diagnostic_has_its_remedies_and_proposes_nothing_in_its_own_words():
    assert list(REMEDIES) == list(DIAGNOSTICS)
    assert not [name for name, diagnostic in DIAGNOSTICS.items() if re.search(r"`\w+:", diagnostic.meaning)]


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
def test_advice_is_valid_is_not_taken_yet_and_is_not_given_again(design):
    assert protocols(design)
    for protocol, diagnostic in product(protocols(design), DIAGNOSTICS):
        for remedy in remedies_for(diagnostic, subject(protocol)):
            taken = follow(remedy, protocol)
            assert taken.primary.spec.sequential == protocol.primary.spec.sequential
            again = said(diagnostic, taken)
            assert not [each for each in remedy.settings if each.value is not None and str(each) in again]
        for remedy in remedies_for(diagnostic, subject(protocol, control=True)):
            assert all(setting.part != "outcome" for setting in remedy.settings)


@pytest.mark.slow
def test_every_remedy_is_offered_somewhere():
    subjects = [subject(each, control) for design in DESIGNS for each in protocols(design) for control in (False, True)]
    assert all(any(map(remedy.fitted_to, subjects)) for remedies in REMEDIES.values() for remedy in remedies)


def test_advice_follows_the_settings():
    sccs, cox = {"design": "sccs", "risk": FIXED}, {"design": "cox", "risk": FIXED}
    assert "Set `adjust: propensity`" in said("covariate_balance", study(cox))
    assert "adjust" not in said("covariate_balance", study(cox | {"adjust": "propensity"}))
    assert "set `post_exposure_only: true`." in said("end_after_event", study(sccs | {"follow_up": "planned"}))
    assert "exclude" not in said("pre_exposure", study(sccs | {"exclude": [-60, 0]}))
    assert "exclude" not in said("pre_exposure", study({"design": "scri", "risk": FIXED, "control": [-30, -8]}))
    drug = study(sccs | {"risk": ON_TREATMENT}, exposure={"era_gap_days": 30})
    assert "`risk: [2, end+30]`" in said("refill_gaps", drug)
    assert said("late_records", study(sccs)).startswith("Give the outcome its own `completeness`")
    assert said("late_records", study(sccs, outcome={"completeness": {0: 1}})).startswith("Correct the outcome's own")
