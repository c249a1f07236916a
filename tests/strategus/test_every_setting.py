"""Nothing is dropped in silence: a change to any setting shows in the protocols or in the table."""

import json

import pytest

from cdm_surveil import InputError
from cdm_surveil.strategus.folder import TABLE, translate
from cdm_surveil.strategus.reading import read_specification
from cdm_surveil.strategus.settings import NO_EFFECT, Fidelity
from tests.support.strategus import Specification

OTHER_WORDS = {
    "cohort start": "cohort end",
    "cohort end": "cohort start",
    "era start": "era end",
    "era end": "era start",
    "cohortStart": "cohortEnd",
    "keep all": "remove all",
    "keep first": "keep all",
    "remove all": "keep first",
    "first": "all",
    "firstEver": "lastEver",
    "any": "all",
    "cox": "poisson",
    "outcome": "exposure",
    "Inf": 4,
}


def another(value):
    """A value of the same kind, which is valid where that is easy to tell."""
    if isinstance(value, bool):
        return not value
    if isinstance(value, int | float):
        return value + 1 if isinstance(value, int) else value / 2
    if isinstance(value, list):
        return [*value[:-1], another(value[-1])] if value else [7]
    if not value:
        return 7
    if value.startswith("{"):
        return value.replace("{", '{"Title": "changed", ', 1)
    return OTHER_WORDS.get(value, "2009" + value[4:] if value[:4].isdigit() else f"other {value}")


def settings_of(value, place=()):
    """Each place that has a value, found without the importer's help."""
    if isinstance(value, dict) and value:
        return [found for key, item in value.items() for found in settings_of(item, (*place, key))]
    if isinstance(value, list) and any(isinstance(item, dict) for item in value):
        return [found for i, item in enumerate(value) for found in settings_of(item, (*place, i))]
    return [place]


def holder_of(document, place):
    for step in place[:-1]:
        document = document[step]
    return document


def with_subsets_parsed(document):
    shared = document["sharedResources"][0]
    shared["subsetDefs"] = list(map(json.loads, shared["subsetDefs"]))
    return document


def change_each(document, places):
    """Returns how many changes were refused. The table shows values, so it alone would pass too easily: a change
    that leaves the protocols as they were must also not be called the same, unless it is said to have no effect."""
    before = translate(document)
    refused = 0
    for place in places:
        holder = holder_of(document, place)
        value = holder[place[-1]]
        holder[place[-1]] = another(value)
        try:
            after = translate(document)
        except InputError:
            refused += 1
            continue
        finally:
            holder[place[-1]] = value
        assert after.files[TABLE] != before.files[TABLE], place
        if after.files | {TABLE: ""} == before.files | {TABLE: ""}:
            findings = [leaf.finding for each in (before, after) for leaf in each.leaves if leaf.place == place]
            assert any(f.fidelity != Fidelity.SAME or f.note.startswith(NO_EFFECT) for f in findings), place
    return refused


@pytest.mark.slow
def test_each_setting_of_a_small_specification():
    document = with_subsets_parsed(Specification().document)
    places = settings_of(document)
    assert len(places) > 150
    assert change_each(document, places) < len(places) / 10


@pytest.mark.long
@pytest.mark.parametrize("name", ["eunomia", "semaglutide_naion"])
def test_each_setting_of_a_published_specification(name, reference):
    document = with_subsets_parsed(read_specification(reference(f"strategus/{name}.json.gz")))
    # Long lists repeat the same keys. So they are cut, and each key is changed where it first stands in its module.
    for settings in (module["settings"] for module in document["moduleSpecifications"]):
        del settings.get("targetComparatorOutcomesList", [])[1:]
        del settings.get("exposuresOutcomeList", [])[10:]
    places = {(p[:2], *(step for step in p if isinstance(step, str))): p for p in reversed(settings_of(document))}
    assert len(places) > 300
    assert change_each(document, places.values()) < len(places) / 10


def test_a_key_that_is_not_known_is_in_the_table_wherever_it_stands():
    document = with_subsets_parsed(Specification().document)
    holders = {place[:n] for place in settings_of(document) for n, step in enumerate(place) if isinstance(step, str)}
    for place in holders:
        holder_of(document, (*place, "newKey"))["newKey"] = 1
    translation = translate(document)
    added = [leaf for leaf in translation.leaves if leaf.place[-1] == "newKey"]
    assert len(added) == len(holders) > 40
    assert all(leaf.finding.fidelity != Fidelity.SAME for leaf in added)
    assert "createStudyPopArgs.newKey,1,1,left out,This key is not known" in translation.files[TABLE]
