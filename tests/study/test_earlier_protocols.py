"""Ledgers and zips go on where a protocol is no longer read or counted as it was."""

import json
import zipfile

import polars as pl
import pytest
from pytest import approx

from cdm_surveil import InputError, InputWarning, export_study, monitor_study, pool_network, run_study
from cdm_surveil.results.store import digest
from tests.support.atlas import FLUZONE
from tests.support.cdm import EVENT, Person, study, tables

SCCS = {"design": "sccs", "risk": [1, 10]}
MONTHLY = {"every": "1 month"}
APART = [300 + 10 * outcome + code for outcome in range(6) for code in range(2)]
GROUPED = [{"concept": first, "name": f"List {first}", "include_concepts": [first + 1]} for first in APART[::2]]
# The outcome of an exposure control, which the exposure does cause.
HARMED = 400


def people(size=120, harm=40):
    """Everyone has a dose on day 5, and one record of one control. The outcome is `harm` records on risk days."""
    usual = [Person([5], [n % 100], records=[("condition", APART[n % 12], 7 * n % 100)]) for n in range(size)]
    return usual + [Person([5], [8], records=[("condition", HARMED, 8)])] * harm


def look(protocol, db, folder, day, **options):
    return monitor_study(protocol, out=folder / "live", as_of=day, **db, **options)


@pytest.mark.slow
def test_a_live_study_keeps_a_control_for_each_concept_until_they_change(load_into, tmp_path):
    db = load_into("duckdb", tables(people()))
    named = [{"concept": concept, "name": f"Concept {concept}"} for concept in APART]
    first = look(study(SCCS, looks=MONTHLY, negative_controls=named), db, tmp_path, "2010-01-31")
    with pytest.warns(InputWarning, match="each of 12 concepts, and keeps them. They make only 6"):
        done = look(study(SCCS, looks=MONTHLY, negative_controls=GROUPED), db, tmp_path, "2010-02-28")
    assert done.look == 2 and done.results.protocol == first.results.protocol
    assert not done.results.manifest["amendments"]
    with pytest.raises(InputError, match=r"negative_controls\.350: removed"):
        look(study(SCCS, looks=MONTHLY, negative_controls=GROUPED[:-1]), db, tmp_path, "2010-03-31")


def with_imported_outcome(table):
    outcome = {"concepts": [], "cohort_table": {"table": table, "cohort_id": 1}}
    return study(SCCS, looks=MONTHLY, outcome=outcome, negative_controls=APART)


@pytest.mark.slow
@pytest.mark.parametrize(("engine", "fault"), [("duckdb", "dropped"), ("postgresql", "unreadable")])
def test_a_protocol_that_fails_can_be_amended_and_a_collapse_is_still_seen(engine, fault, load_into, tmp_path):
    frames = tables(people())
    events = frames["condition_occurrence"].filter(condition_concept_id=EVENT)
    cohort = events.select(cohort_definition_id=1, subject_id="person_id", cohort_start_date="condition_start_date")
    look(with_imported_outcome("old"), load_into(engine, frames | {"old": cohort}), tmp_path, "2010-01-31")

    frames["new"] = cohort
    if fault == "unreadable":
        frames["old"] = cohort.with_columns(cohort_start_date=pl.lit("not a date"))
    whole = load_into(engine, frames)
    with pytest.raises(InputError, match="old"):
        look(with_imported_outcome("old"), whole, tmp_path, "2010-02-28")
    amended = with_imported_outcome("new")
    collapsed = load_into(engine, frames | {"drug_exposure": frames["drug_exposure"].head(20)})
    with pytest.warns(InputWarning, match="could not be counted again"):
        with pytest.raises(InputError, match="doses of v: 160 then, 20 now"):
            look(amended, collapsed, tmp_path, "2010-02-28", amend="The table moved")
        done = look(amended, whole, tmp_path, "2010-02-28", amend="The table moved")
    assert done.look == 2 and done.results.estimates.filter(look=2, outcome="e")["observed"].item() == 60
    assert any(caution.endswith("would not have been noticed for: e.") for caution in done.cautions)


@pytest.mark.slow
def test_an_attribute_that_is_not_applied_is_a_caution_and_can_be_removed(load_into, tmp_path):
    def protocol(**attributes):
        entry = FLUZONE["PrimaryCriteria"] | {"CriteriaList": [{"DrugExposure": attributes | {"First": True}}]}
        return study(SCCS, looks=MONTHLY, exposure={"concepts": [], "atlas": {"PrimaryCriteria": entry}})

    db = load_into("duckdb", tables(people()))
    first = look(protocol(EffectiveDrugDose={"Op": "gt", "Value": 2}), db, tmp_path, "2010-01-31")
    assert any("EffectiveDrugDose is not applied" in caution for caution in first.cautions)
    done = look(protocol(), db, tmp_path, "2010-02-28", amend="It did nothing")
    assert done.results.estimates["doses"].to_list() == [160, 160]
    assert not done.results.manifest["lasting_cautions"]
    later = look(protocol(Age={"Op": "gt", "Value": 2}), db, tmp_path, "2010-02-28", amend="Adults")
    assert "exposures.v.atlas" in later.results.manifest["lasting_cautions"][0]


def as_first_release(path):
    """Leave the zip's controls with only the keys that version 0.1 wrote."""
    with zipfile.ZipFile(path) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(files["manifest.json"])
    written = manifest["protocol"]
    written["negative_controls"] = [{"concept": c["concept"], "name": c["name"]} for c in written["negative_controls"]]
    files["protocol.json"] = json.dumps(written).encode()
    manifest["files"]["protocol.json"] = digest(files["protocol.json"])
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in (files | {"manifest.json": json.dumps(manifest)}).items():
            archive.writestr(name, data)


@pytest.fixture
def site(load_into, tmp_path):
    """Makes a zip of the site with this many people, run with these controls."""

    def export(size, controls, first_release=False, nested=False, **keys):
        path = tmp_path / f"{len(list(tmp_path.glob('*.zip')))}.zip"
        protocol = study(SCCS, negative_controls=controls, **keys)
        # As in a codelist that names a concept's descendants too, each second concept is a kind of the first.
        ancestors = [(first, first + 1) for first in APART[::2]] if nested else [(EVENT, EVENT)]
        db = load_into("duckdb", tables(people(size), ancestors=ancestors))
        export_study(run_study(protocol, database_id=f"site{size}", jobs=1, **db), path)
        if first_release:
            as_first_release(path)
        return path

    return export


def pool(*zips, **options):
    return pool_network(zips, controls="none", jobs=1, **options)


def assert_pooled_alike(mixed, same):
    """The harm raises its alert, with the bias that the sites would give if they had read the list alike."""
    for table, columns in (("estimates", ["observed", "log_rr", "bias_mean", "bias_sd"]), ("network", ["p1"])):
        assert mixed[table]["outcome"].to_list() == same[table]["outcome"].to_list()
        assert mixed[table][columns].to_numpy() == approx(same[table][columns].to_numpy(), abs=0.01, nan_ok=True)
    assert mixed["network_sites"]["controls"].to_list() == same["network_sites"]["controls"].to_list()
    assert mixed.alerts()["outcome"].to_list() == ["e"]


@pytest.mark.slow
def test_zips_of_the_first_release_pool_without_their_exposure_controls(site):
    read = [{"concept": concept, "descendants": False, "exclude_concepts": [999]} for concept in APART]
    today, old = site(240, read), site(120, [*APART, HARMED], first_release=True)
    mixed = pool(old, today)
    assert_pooled_alike(mixed, pool(site(120, read), today))
    said = " ".join(mixed.manifest["cautions"])
    assert "site120 ran version 0.1, and has controls that the pool lacks and leaves out: 400." in said
    assert "site120 ran version 0.1, whose controls have all their descendants" in said

    really_different = {
        r"negative_controls\.300: ": site(120, APART[1:], first_release=True),
        r"negative_controls\.300\.descendants": site(120, APART),
        "washout_days: [^\n]*\nAll": site(120, APART, first_release=True, washout_days=1),
    }
    for change, other in really_different.items():
        with pytest.raises(InputError, match=change):
            pool(other, today)


@pytest.mark.slow
def test_a_control_for_each_concept_stands_for_its_codelist_and_no_event_counts_twice(site, tmp_path):
    old, today = site(120, APART, nested=True), site(240, GROUPED)
    mixed = pool(old, today)
    assert_pooled_alike(mixed, pool(site(120, GROUPED), today))
    # Where a codelist's concepts share no event, some events are lost, and with them only some power.
    apart = pool(site(120, APART), today)
    assert apart.alerts()["outcome"].to_list() == ["e"]
    assert apart.estimates.filter(outcome="e")["bias_sd"].item() > mixed.estimates.filter(outcome="e")["bias_sd"].item()
    assert mixed.label("300") == "List 300"
    assert any("site120 has a control for each concept" in caution for caution in mixed.manifest["cautions"])

    first = pool(old, out=tmp_path / "live", monitor=True)
    done = pool(old, today, out=tmp_path / "live", monitor=True)
    assert [len(each.results.protocol.negative_controls) for each in (first, done)] == [12, 6]
    assert done.look == 2 and "later release" in done.results.manifest["amendments"][0]["reason"]
