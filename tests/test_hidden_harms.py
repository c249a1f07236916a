"""The standing test's machinery, and its cut. docs/architecture.md says how a new key joins it."""

from itertools import combinations, product

import polars as pl
import pytest
from pydantic import create_model

from cdm_surveil.protocol import Protocol, model
from cdm_surveil.protocol.cautions import protocol_cautions
from cdm_surveil.protocol.settings import Diagnostics
from cdm_surveil.protocol.spans import Span
from validation.hidden_harms import schema, worlds
from validation.hidden_harms.array import cut, whole
from validation.hidden_harms.judge import MODES, Told, Verdict, judge
from validation.hidden_harms.options import AIMED, DESIGNS, EXEMPT, OPTIONS, SILENCING
from validation.hidden_harms.studies import asks_to_look, can_be_run, in_words, protocol_of
from validation.hidden_harms.worlds import DRUG, HARMS, ILLNESS, world


@pytest.fixture(scope="module")
def protocols():
    return [protocol_of(study, worlds.CONTROLS[:1]) for study in whole()]


@pytest.fixture(scope="module")
def written(protocols):
    """The keys that some study sets, and as `key=value` the words and booleans that they take."""
    found = [pair for protocol in protocols for pair in schema.given(protocol)]
    return {key for key, _ in found} | {f"{key}={value}" for key, value in found if isinstance(value, str | bool)}


def left_out(root, written):
    missing = set()
    for key, literals in schema.keys(root).items():
        missing |= {f"{key}={literal}" for literal in literals} - written if key in written else {key}
    return missing


def test_every_key_and_literal_is_in_a_study_or_exempt_with_a_reason(written):
    assert left_out(Protocol, written) == EXEMPT.keys(), "give each a line in validation/hidden_harms/options.py"
    assert all(EXEMPT.values())


def test_a_new_key_is_missed_however_deep_it_lies(written):
    deeper = create_model("Deeper", __base__=Diagnostics, novel=(int, 0))
    later = create_model("Later", __base__=Protocol, diagnostics=(tuple[deeper, ...] | None, None))
    assert left_out(later, written) - EXEMPT.keys() == {"Later.diagnostics", "Deeper.novel"}


def test_every_pair_of_values_that_can_go_together_is_tried():
    tried = set()
    for study in whole():
        assert can_be_run(study)
        pairs = combinations(sorted(study.items()), 2)
        silencing = SILENCING & study.items()
        tried.update([pair for pair in pairs if silencing.intersection(pair)] if silencing else pairs)
    for one, other in combinations(sorted(OPTIONS), 2):
        for pair in product(product([one], OPTIONS[one].values), product([other], OPTIONS[other].values)):
            if pair not in tried:
                assert not any(can_be_run({"design": design} | dict(pair)) for design in DESIGNS), pair
    assert {(name, label) for name in OPTIONS for label in OPTIONS[name].values} == set().union(*tried)


def test_only_the_silencing_values_ask_for_no_alert(protocols):
    for study, protocol in zip(whole(), protocols, strict=True):
        tested = protocol.outcomes[-1].test and protocol.primary.spec.sequential
        assert tested != bool(SILENCING & study.items())


def test_the_cut_starts_the_whole_and_has_every_harm_and_design_and_changes_every_key():
    assert cut() == whole()[: len(cut())]
    assert {study["harm"] for study in cut()} == HARMS.keys()
    assert {study["design"] for study in cut()} == DESIGNS.keys()
    assert {name for study in cut() for name in study if study[name] != OPTIONS[name].first} == OPTIONS.keys()


@pytest.mark.parametrize(
    ("values", "looks"),
    [
        ({}, True),
        ({"Exposure.doses": "second"}, True),
        ({"SelfControlled.by_dose": "one"}, True),
        ({"Exposure.doses": "first"}, False),
        ({"Exposure.new_user_days": "365"}, False),
    ],
)
def test_only_the_doses_that_count_excuse_a_harm_after_dose_2(values, looks):
    assert asks_to_look(protocol_of({"design": "sccs"} | values), HARMS["later_dose"]) == looks


@pytest.mark.parametrize(
    ("told", "twin", "hidden"),
    [
        (Told(announced=True), None, False),
        (Told(), None, True),
        (Told(unwatched="blinded"), Told(unwatched="blinded"), False),
        (Told(unwatched="blinded"), Told(), True),
        (Told(unwatched="blinded"), Told(unwatched="too_few_events"), True),
        (Told(detectable_rr=20), Told(detectable_rr=20), False),
        (Told(detectable_rr=20), Told(detectable_rr=2), True),
        (Told(unwatched="blinded", detectable_rr=20), Told(detectable_rr=20), True),
    ],
)
def test_a_harm_is_excused_only_by_a_reason_that_its_twin_has(told, twin, hidden):
    assert Verdict("live", told, twin).hidden == hidden


@pytest.mark.parametrize("found", [True, False])
def test_a_harm_that_outlasts_its_window_is_hidden_unless_one_within_it_is_found(found):
    assert Verdict("live", Told(), Told(), confined=Told(announced=found)).hidden != found


@pytest.mark.parametrize("doses", ["all", "first_two", "first", "second"])
def test_a_cohort_that_does_not_follow_a_counted_dose_says_so(doses):
    protocol = protocol_of({"design": "cox", "Exposure.doses": doses})
    assert asks_to_look(protocol, HARMS["later_dose"]) == (doses == "second")
    assert any("after a later dose" in caution for caution in protocol_cautions(protocol)) == (
        doses in ("all", "first_two")
    )


def test_a_twin_differs_only_by_a_tenfold_rate_after_the_dose():
    harmed, twin = (world(HARMS["later_dose"], harmed) for harmed in (True, False))
    assert harmed.people.equals(twin.people)
    assert twin.records.join(harmed.records, on=twin.records.columns, how="anti").is_empty()
    cases = harmed.records.join(twin.records, on=twin.records.columns, how="anti")
    assert set(cases["concept"]) == {ILLNESS}
    doses = twin.records.filter(pl.col("day") >= 0, concept=DRUG).sort("day")
    second = doses.group_by("person").agg(dose=pl.col("day").slice(1, 1).first()).drop_nulls()
    days = cases.join(second, on="person").select(pl.col("day") - pl.col("dose"))["day"]
    assert (len(days), days.min(), days.max()) == (len(cases), 1, 28)
    years = (twin.people["last_day"] - worlds.FIRST_DAY).sum() / 365
    expected = len(twin.records.filter(concept=ILLNESS)) / years * len(second) * 28 / 365
    assert len(cases) == pytest.approx(9 * expected, abs=3 * (9 * expected) ** 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("number", range(len(cut())))
def test_no_harm_is_hidden_in_the_cut(number):
    for mode in MODES:
        verdict = judge(cut()[number], mode)
        assert not verdict.hidden, f"{in_words(cut()[number])}\n{verdict}"


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES)
def test_it_fails_if_drift_counts_the_days_after_a_dose(mode, monkeypatch):
    monkeypatch.setattr(Span, "after_doses", lambda span, _: span._replace(window=(0, -1), after_any_dose=True))
    verdict = judge(AIMED[0], mode)
    assert verdict.hidden and verdict.told.unwatched == "blinded"


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES)
def test_it_fails_if_by_dose_tests_only_the_first(mode, monkeypatch):
    every = model.variants
    monkeypatch.setattr(model, "variants", lambda *given: [each for each in every(*given) if not each.joins_doses])
    verdict = judge(AIMED[1], mode)
    assert verdict.hidden and "events by look" in verdict.told.detail
