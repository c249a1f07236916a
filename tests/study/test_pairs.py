"""Exposures with their own comparators and analyses, and people who take both drugs, through whole runs."""

from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from pydantic import ValidationError

import cdm_surveil
from cdm_surveil import InputError, export_study, monitor_study, pool_network, run_study
from cdm_surveil.protocol.cautions import protocol_cautions
from cdm_surveil.protocol.compare import LOCAL, differences, shared_by_sites
from cdm_surveil.report import summary, verdicts
from cdm_surveil.report.view import View
from cdm_surveil.results.hiding import hide_further
from cdm_surveil.results.masking import mask
from cdm_surveil.study.workflow.planning import planned_alert
from tests.support.atlas import FLUZONE
from tests.support.cdm import EVENT, MALE, START, Person, study, tables, write
from tests.support.sealing import sealed_zips

pytestmark = pytest.mark.filterwarnings("ignore::cdm_surveil.InputWarning")

A, B, C = 101, 102, 103
CONTROLS = list(range(300, 310))
COX = {"design": "cox", "risk": [1, 28]}
SCCS = {"design": "sccs", "risk": [1, 21]}


def drug(concept, against=None):
    letter = "abc"[concept - A]
    own = {"id": letter, "name": f"Drug {letter.upper()}", "concepts": [concept], "doses": "first"}
    return own | ({"id": f"{letter}_{against['id']}", "comparator": against} if against else {})


PAIRS = [drug(A, drug(B)), drug(A, drug(C)), drug(B, drug(C)), drug(A)]


def pairs(*analyses, exposures=PAIRS, **keys):
    keys = {"looks": {"every": "50 days"}, "negative_controls": CONTROLS} | keys
    return study(*analyses, exposures=exposures, **keys)


def world(seed=1, harmed=60, then=None, days_later=2):
    """A causes so many events within three weeks, each of which is followed by the drug `then`."""
    rng = np.random.default_rng(seed)
    people = []
    for number in range(1_800):
        day = int(rng.integers(0, 70))
        records = [("drug", A + number % 3, day)]
        records += [("condition", c, int(rng.integers(0, 100))) for c in (EVENT, *CONTROLS) if rng.random() < 0.08]
        if number % 3 == 0 and number < 3 * harmed:
            onset = day + int(rng.integers(1, 22))
            records += [("condition", EVENT, onset), *[("drug", then, onset + days_later)] * bool(then)]
        elif rng.random() < 0.05:
            records.append(("drug", A + (number + 1) % 3, day + int(rng.integers(1, 30))))
        people.append(Person(records=records))
    return tables(people)


@pytest.fixture(scope="module")
def db(tmp_path_factory):
    path = tmp_path_factory.mktemp("pairs") / "cdm.duckdb"
    write(world(), str(path))
    return path


# The last exposure is left out of the first analysis, and so has a primary analysis of its own.
MIXED = pairs(COX | {"exposures": ["a_b", "a_c", "b_c"]}, SCCS | {"exposures": ["a", "a_b"]})
ALERTS = {("a_b", "a0"), ("a_c", "a0"), ("a", "a1")}


def alerts(results):
    return set(results.alerts().select("exposure", "analysis").rows())


@pytest.fixture(scope="module")
def results(db):
    return run_study(MIXED, db, db.parent / "study", jobs=1)


@pytest.mark.slow
def test_each_pair_equals_a_study_of_its_own_and_every_exposure_is_watched(results, db):
    assert alerts(results) == ALERTS
    assert results.unwatched() == []
    assert set(results.estimates.select("exposure", "analysis").rows()) == ALERTS | {("b_c", "a0"), ("a_b", "a1")}
    columns = ["look", "outcome", "observed", "expected", "log_rr", "alert", "alert_alpha"]
    for exposure, analysis, alone in (
        ("b_c", "a0", pairs(COX | {"comparator": drug(C)}, exposures=[drug(B)])),
        ("a", "a1", pairs(SCCS, exposures=[drug(A)])),
    ):
        together = results.estimates.filter(exposure=exposure, analysis=analysis)
        assert together.select(columns).equals(run_study(alone, db, jobs=1).estimates.select(columns))


@pytest.mark.slow
def test_the_reader_is_told_each_pair_s_own_comparator(results, db, tmp_path, cli):
    view = View(results)
    assert "against Drug C" in view.variants_of("a_c")["a0"].describe()
    assert "against each exposure's comparator" in summary.primary_words(view)
    assert "visit" not in summary.primary_words(view)
    assert verdicts.verdict_of(view, "a", "a1", "e").label == verdicts.verdict_of(view, "a_b", "a0", "e").label
    assert cli("report", db.parent / "study", "--xlsx", tmp_path / "book.xlsx")[0] == 0
    assert "unexposed people" not in (db.parent / "study" / "report.html").read_text(encoding="utf-8")
    listed = cdm_surveil.list_cases(MIXED, db, "e").filter(window="risk")
    deciding = results.latest().filter(pl.col("alert").is_not_null(), outcome="e")
    assert dict(listed["exposure"].value_counts().rows()) == dict(deciding.select("exposure", "observed").rows())


@pytest.mark.slow
def test_pairs_are_watched_live_and_none_can_leave_an_analysis(db, tmp_path):
    monitor_study(MIXED, db, tmp_path, as_of=MIXED.cutoffs[0], jobs=1)
    fewer = pairs(COX | {"exposures": ["a_c", "b_c"]}, SCCS | {"exposures": ["a", "a_b"]})
    with pytest.raises(InputError, match="a_b cannot leave the analysis a0"):
        monitor_study(fewer, db, tmp_path, amend="fewer", jobs=1)
    twin = drug(A, drug(B) | {"id": "renamed"})
    doubled = pairs(
        COX | {"exposures": ["a_b", "a_c", "b_c", "a_renamed"]},
        SCCS | {"exposures": ["a", "a_b"]},
        exposures=[*PAIRS, twin],
    )
    with pytest.raises(InputError, match="a_renamed is a_b under a new id"):
        monitor_study(doubled, db, tmp_path, amend="again", jobs=1)
    assert alerts(monitor_study(MIXED, db, tmp_path, jobs=1).results) == ALERTS


@pytest.mark.slow
@pytest.mark.long
def test_pairs_are_pooled_open_and_sealed_and_described(db, tmp_path):
    sites = []
    for seed, name in enumerate(("east", "north", "south")):
        write(world(seed, harmed=25), str(tmp_path / f"{name}.duckdb"))
        sites.append(run_study(MIXED, tmp_path / f"{name}.duckdb", database_id=name, jobs=1))
        export_study(sites[-1], tmp_path / f"open-{name}.zip")
    for name, zips in (("open", sorted(tmp_path.glob("open-*"))), ("sealed", sealed_zips(tmp_path, sites))):
        pooled = pool_network(zips, tmp_path / name, controls="none", jobs=1)
        assert (alerts(pooled), pooled.unwatched()) == (ALERTS, [])
    forecast = cdm_surveil.describe_study(MIXED, db, tmp_path / "described")["forecast"]
    assert set(forecast.select("exposure", "analysis").rows()) == ALERTS | {("b_c", "a0")}


@pytest.mark.slow
@pytest.mark.parametrize("harmed", [0, 60])
def test_a_harm_that_changes_the_drug_is_found_or_its_removal_is_told(harmed, tmp_path):
    choices = "keep_first", "keep_all", "remove_all"
    analyses = [COX | {"id": choice, "in_both_arms": choice, "exposures": [choice]} for choice in choices]
    protocol = pairs(*analyses, exposures=[PAIRS[0] | {"id": choice} for choice in choices])
    write(world(harmed=harmed, then=B), str(tmp_path / "cdm.duckdb"))
    results = run_study(protocol, tmp_path / "cdm.duckdb", jobs=1)
    assert set(results.alerts()["exposure"]) == ({"keep_first", "keep_all"} if harmed else set())
    assert ("lost_at_switch" in results.failed_diagnostics("remove_all", "remove_all", "e")) == bool(harmed)
    advice = " ".join(verdicts.advice(View(results), [("remove_all", "remove_all", "e")]))
    assert ("`in_both_arms: keep_first`" in advice) == bool(harmed)
    assert sum("removes people who ever take both" in caution for caution in protocol_cautions(protocol)) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "pair", "days_later"),
    [
        ({}, PAIRS[0], 0),
        ({"in_both_arms": "remove_all"}, drug(B, drug(A)), 2),
        ({"in_both_arms": "remove_all", "common_period": True}, PAIRS[0], 2),
    ],
    ids=["on the day of the event", "in the comparator arm", "in a common period"],
)
def test_cases_lost_at_a_switch_are_told_and_the_advice_brings_them_back(keys, pair, days_later, tmp_path):
    write(world(then=B, days_later=days_later), str(tmp_path / "cdm.duckdb"))
    analyses = COX | keys, COX | {"end_at_switch": False}
    results = run_study(pairs(*analyses, exposures=[pair]), tmp_path / "cdm.duckdb", jobs=1)
    assert "lost_at_switch" in results.failed_diagnostics(pair["id"], "a0", "e")
    assert "`end_at_switch: false`" in " ".join(verdicts.advice(View(results), [(pair["id"], "a0", "e")]))
    losing, advised = (
        results.latest().filter(outcome="e").select(pl.col("observed") + pl.col("comparison_events")).to_series()
    )
    # Up to 8% of the 60 had the outcome before, and are not at risk.
    assert advised - losing >= 55
    assert "lost_at_switch" not in results.failed_diagnostics(pair["id"], "a1", "e")


@pytest.mark.slow
def test_a_pair_that_a_site_lacks_is_unwatched_and_the_rest_are_run(db):
    absent = drug(A, {"id": "absent", "concepts": [999]})
    results = run_study(pairs(COX, exposures=[PAIRS[0], absent]), db, jobs=1)
    assert alerts(results) == {("a_b", "a0")}
    assert [pair.exposure for pair in results.unwatched()] == ["a_absent"]
    assert any("Nobody has a record of the exposure absent" in each for each in results.manifest["cautions"])
    with pytest.raises(InputError, match="Nobody has a record of the exposure absent"):
        run_study(pairs(COX, exposures=[absent]), db, jobs=1)


def test_an_event_in_both_arms_is_listed_once(load_into):
    both = Person(records=[("drug", A, 10), ("drug", B, 12)], events=[20])
    frames = tables([both, Person(records=[("drug", A, 10)]), Person(records=[("drug", B, 10)])])
    protocol = pairs(COX | {"in_both_arms": "keep_all", "end_at_switch": False}, exposures=PAIRS[:1])
    listed = cdm_surveil.list_cases(protocol, outcome="e", **load_into("duckdb", frames))
    assert listed.select("person_id", "window").rows() == [(1, "risk")]


@pytest.mark.slow
def test_one_drug_in_two_analyses_and_a_small_arm_give_no_small_count_back(tmp_path):
    people = [Person(records=[("drug", A + n % 3, 10)], events=[15] * (n < 60)) for n in range(120)]
    for person in people[0], people[3]:
        person.records.append(("drug", C, -5))
        person.sex = MALE
    write(tables(people), str(tmp_path / "cdm.duckdb"))
    protocol = pairs(COX | {"exposures": "a_b"}, COX | {"exposures": "a_c"}, exposures=PAIRS[:2], looks={})
    results = run_study(protocol, tmp_path / "cdm.duckdb", jobs=1)
    assert results.latest().filter(outcome="e")["observed"].to_list() == [20, 18]
    shown = hide_further(mask(results), results)
    assert shown.latest().filter(outcome="e")["observed"].min() < 0
    assert shown["balance"]["before"].is_null().all()
    assert shown.diagnostics.filter(diagnostic="covariate_balance", exposure="a_b")["value"].is_null().all()


def test_a_subset_s_own_table_is_each_site_s_and_a_switch_that_it_drops_is_pointed_out():
    def at(site):
        subset = {"in_none": {"cohort_table": {"table": site, "cohort_id": 1}}}
        return pairs(COX, exposures=[PAIRS[0] | {"subset": subset}])

    assert differences(at("east"), at("west"), LOCAL) == [] != differences(at("east"), at("west"))
    assert shared_by_sites(at("east")) == shared_by_sites(at("west"))
    assert "does not end the other arm's risk" in " ".join(protocol_cautions(at("east")))


def test_a_last_dose_is_refused_before_any_live_look(tmp_path):
    protocol = pairs(COX, exposures=[drug(A, drug(B) | {"subset": {"entry": "last"}})])
    with pytest.raises(InputError, match="exposure b cannot be watched live"):
        monitor_study(protocol, tmp_path / "no database is needed", tmp_path / "live")
    assert not (tmp_path / "live").exists()


def test_each_exposure_s_alert_is_planned_in_its_own_analysis():
    assert [planned_alert(MIXED, exposure=name).variant.id for name in (None, "a")] == ["a0", "a1"]
    with pytest.raises(InputError, match="no exposure 'b'"):
        planned_alert(MIXED, exposure="b")


@pytest.mark.slow
def test_removals_and_the_common_period_give_a_live_look_what_hindsight_has(db, tmp_path):
    keys = {"in_both_arms": "remove_all", "common_period": True, "adjust": "propensity"}
    protocol = pairs(COX | keys, exposures=PAIRS[:1], looks={"every": "25 days"})
    hindsight = run_study(protocol, db, jobs=1).estimates
    for days in (24, 49, 74, 99):
        live = monitor_study(protocol, db, tmp_path, as_of=START + timedelta(days), jobs=1).results.estimates
    columns = ["look", "outcome", "doses", "observed", "expected", "alert"]
    assert live.select(columns).equals(hindsight.select(columns))


@pytest.mark.parametrize(
    ("analyses", "exposures", "message"),
    [
        ([COX | {"exposures": ["a_b", "a_bb"]}], PAIRS[:1], "there is no exposure 'a_bb'.*a_b"),
        ([COX | {"exposures": ["a_b"]}], PAIRS[:2], "no analysis has a_c"),
        ([COX], [drug(A, drug(A))], "the same cohort as the exposure"),
        ([COX], [drug(A, drug(B, drug(C)))], "a comparator has no comparator"),
        ([COX], [PAIRS[0], drug(C, drug(B) | {"doses": "all"})], "'b' is also defined otherwise"),
        ([COX | {"common_period": True}], PAIRS, "need an active comparator, and a has none"),
        ([COX | {"primary": True}, SCCS | {"primary": True, "exposures": "a"}], PAIRS, "only one analysis"),
    ],
)
def test_pairs_that_make_no_sense_are_refused(analyses, exposures, message):
    with pytest.raises(ValidationError, match=message):
        pairs(*analyses, exposures=exposures)


def test_a_comparator_that_is_never_used_is_pointed_out():
    assert "of a_b is not used" in " ".join(protocol_cautions(pairs(SCCS, exposures=PAIRS[:1])))
    overridden = pairs(COX | {"comparator": "random_day"}, exposures=PAIRS[:1])
    assert "analysis a0 is not used" in " ".join(protocol_cautions(overridden))
    assert list(protocol_cautions(MIXED)) == []


@pytest.mark.parametrize(("last_day", "is_lost"), [("end", True), ("end+28", True), ("end+29", False)])
def test_an_event_that_stops_the_drug_in_the_gap_of_an_atlas_era_is_counted_or_its_loss_is_told(
    last_day, is_lost, load_into
):
    definition = FLUZONE | {"EndStrategy": {"CustomEra": {"DrugCodesetId": 0, "GapDays": 30, "Offset": 0}}}
    definition["ConceptSets"] = [{"id": 0, "name": "A", "expression": {"items": [{"concept": {"CONCEPT_ID": A}}]}}]
    protocol = study({"design": "sccs", "risk": [0, last_day]}, exposures=[{"id": "v", "atlas": definition}])
    # Both have an event on the last day that a refill could bridge. Only the first goes on with the drug.
    people = [
        Person(events=[49], records=[("drug", A, day) for day in days], lengths={(A, day): 10 for day in days})
        for days in ([10, 50], [10])
    ]
    frames = tables(people) | {"concept": pl.DataFrame({"concept_id": [A]})}
    frames["drug_exposure"] = frames["drug_exposure"].with_columns(drug_source_concept_id=0)
    results = run_study(protocol, **load_into("duckdb", frames))
    assert results.estimates["observed"].item() == 2 - is_lost
    assert ("refill_gaps" in results.failed_diagnostics("v", "a0", "e")) == is_lost
    assert any("`end+29` or later" in caution for caution in results.manifest["cautions"]) == is_lost
