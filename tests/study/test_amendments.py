"""Amendments through whole live studies."""

import json
from dataclasses import replace

import pytest

from cdm_surveil import InputError, export_study, load_results, monitor_study, pool_network
from cdm_surveil.results.amended import inherited_cautions
from cdm_surveil.results.ledger import Ledger
from cdm_surveil.results.manifest import Amendment
from cdm_surveil.study.workflow.live import amend_ledger
from tests.support.sites import QUARTERS, exported, network_study, site_cdm
from validation.cdm import protocol

pytestmark = pytest.mark.slow
HC = {"design": "historical_comparator"}
NOT_GUARANTEED = "false alert rate is not guaranteed"
STUDY = network_study({"a": HC})


def changed(study=STUDY, **keys):
    return type(study).model_validate(study.as_json() | keys)


def with_analysis(**keys):
    return changed(analyses=[STUDY.as_json()["analyses"][0] | keys])


def cautions(results):
    return [text for text in results.manifest["cautions"] if NOT_GUARANTEED in text]


@pytest.fixture(scope="module")
def db(tmp_path_factory):
    return site_cdm(0, [8], [30]).write(tmp_path_factory.mktemp("site") / "cdm")


@pytest.fixture
def look(db, tmp_path):
    def take(quarter, study=STUDY, amend=None):
        return monitor_study(study, db, tmp_path / "live", as_of=QUARTERS[quarter - 1], amend=amend, jobs=1)

    return take


def test_a_moved_window_is_refused_and_the_fix_that_is_named_works(look):
    look(1)
    with pytest.raises(InputError, match=r"the analysis a cannot move its `risk`.*under a new id"):
        look(2, with_analysis(risk=[29, 56]), "A later window")
    (old,) = STUDY.as_json()["analyses"]
    # What no look has tested can still be corrected.
    look(1, changed(analyses=[old, old | {"id": "b", "risk": [29, 65]}]), "A later window")
    added = look(2, changed(analyses=[old, old | {"id": "b", "risk": [29, 56]}]), "A slip")
    assert added.look == 2 and not cautions(added.results)
    reordered = look(3, changed(analyses=[old | {"id": "b", "risk": [29, 56]}, old]), "The later window decides")
    assert "after look 2" in cautions(reordered.results)[0] and "primary analysis" in cautions(reordered.results)[0]


def test_a_caution_lasts_and_reaches_every_reader(look, db, tmp_path, cli):
    look(1)
    late = changed(outcomes=[STUDY.as_json()["outcomes"][0] | {"completeness": {0: 0.5, 60: 1}}])
    with pytest.raises(InputError, match=f"--amend.*{NOT_GUARANTEED}"):
        look(2, late)
    (caution,) = cautions(look(2, late, "Its records are late").results)
    assert "after look 1" in caution and "outcomes.1.completeness" in caution

    (tmp_path / "late.yaml").write_text(json.dumps(late.as_json()))
    command = "monitor", tmp_path / "late.yaml", "--db", db, "--out", tmp_path / "live", "--jobs", 1, "--as-of"
    _, output, errors = cli(*command, QUARTERS[2])
    assert caution in errors and "not guaranteed" in output
    for action in ("look", "nothing_due"):
        answer = json.loads(cli(*command, QUARTERS[3], "--json")[1])
        assert answer["action"] == action and caution in answer["cautions"]
    assert caution in (tmp_path / "live" / "report.html").read_text(encoding="utf-8")

    exported(STUDY, site_cdm(1, [8], [8]).write(tmp_path / "b"), tmp_path / "b.zip", 4)
    export_study(tmp_path / "live", tmp_path / "a.zip", withhold_small=True)
    (inherited,) = cautions(pool_network([tmp_path / "a.zip", tmp_path / "b.zip"], controls="none", jobs=1))
    assert "the looks of cdm." in inherited


def test_a_change_that_no_look_used_leaves_no_caution(look):
    look(1)
    assert cautions(look(1, changed(washout_days=30), "Shorter").results)
    assert not cautions(look(2, STUDY, "As it was").results)


def test_a_ledger_that_took_a_moved_window_goes_on_with_a_caution(look, tmp_path):
    look(1)
    moved = with_analysis(risk=[29, 56])
    # As version 0.2 recorded it.
    amend_ledger(Ledger.open(tmp_path / "live"), moved, ["analyses.a.risk: was [[1, 28]], now [[29, 56]]"], "Later")
    for done in (look(2, moved), look(3, changed(moved, lag_days=1), "Wait a day")):
        assert done.action == "look" and ["analyses.a.risk" in text for text in cautions(done.results)] == [True]

    older = replace(load_results(tmp_path / "live").facts, lasting_cautions=None)
    assert inherited_cautions([older])
    assert not inherited_cautions([replace(older, amendments=(Amendment("More", ("outcomes.2: added",), 1),))])


def test_a_blind_cannot_take_back_an_alert(look):
    controls = [control.concept for control in STUDY.negative_controls]
    shown, hidden = (
        protocol({"a": HC}, [1], controls, diagnostics={"mdrr": 1.01, "blind": blind}) for blind in (False, True)
    )
    assert len(look(3, shown).alerts) == 1
    with pytest.raises(InputError, match="a blind cannot hide the alert of 1 after vaccine"):
        look(3, hidden, "Too little power")


def test_a_live_network_sorts_its_amendments_alike(db, tmp_path):
    def pool(study, quarter, amend=None):
        exported(study, db, tmp_path / "a.zip", quarter)
        return pool_network([tmp_path / "a.zip"], tmp_path / "net", controls="none", monitor=True, amend=amend, jobs=1)

    pool(STUDY, 1)
    with pytest.raises(InputError, match="cannot move its `risk`"):
        pool(with_analysis(risk=[29, 56]), 2, "A later window")
    own = pool(changed(outcomes=[STUDY.as_json()["outcomes"][0] | {"completeness": {0: 0.5, 60: 1}}]), 2)
    assert own.look == 2 and not own.results.manifest["amendments"] and not cautions(own.results)
    adjusted = with_analysis(match_month=True)
    for done in (pool(adjusted, 3, "By month"), pool(adjusted, 4)):
        assert ["analyses.a.match_month" in text for text in cautions(done.results)] == [True]


SHARED, NORMAL = (network_study(testing={"family": "study"} | bias) for bias in ({}, {"bias_df": None}))


def test_a_ledger_keeps_its_normal_bias_until_another_is_asked_for(look):
    # Version 0.2 stored this for `family: study` alone.
    look(1, NORMAL)
    kept = look(2, SHARED)
    assert kept.results.protocol.testing.bias_df is None and not kept.results.manifest["amendments"]
    with pytest.raises(InputError, match=r"testing.bias_df: was null, now 4"):
        look(3, network_study(testing={"family": "study", "bias_df": 4}))


def test_sites_with_either_default_bias_pool_and_a_live_network_keeps_its_own(db, tmp_path):
    zips = tmp_path / "a.zip", tmp_path / "b.zip"
    exported(NORMAL, db, zips[0], 1)
    pool_network(zips[:1], tmp_path / "net", controls="none", monitor=True, jobs=1)
    exported(SHARED, site_cdm(1, [8], [8]).write(tmp_path / "b"), zips[1], 1)
    assert pool_network(zips, controls="none", jobs=1).protocol.testing.bias_df == 4
    live = pool_network(zips, tmp_path / "net", controls="none", monitor=True, jobs=1)
    assert live.look == 2 and live.results.protocol.testing.bias_df is None
    assert not live.results.manifest["amendments"] and "is normal, unlike" in " ".join(live.cautions)
