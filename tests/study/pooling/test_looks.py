"""A live network: sites that refresh, join, revise and withdraw."""

import json
import shutil
import sys
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from pytest import approx

from cdm_surveil import InputError, load_results, monitor_study, pool_network
from cdm_surveil.stats import NetworkPriors
from cdm_surveil.study.workflow import live
from tests.support.sites import QUARTERS, exported, network_study, site_cdm
from validation.cdm import Records

pytestmark = pytest.mark.slow
STUDY = network_study()


@pytest.fixture(scope="module")
def zips(tmp_path_factory):
    """Exports by name, such as `a2` for site a up to the second quarter. Site c has twice the people of the others."""
    folder = tmp_path_factory.mktemp("sites")
    for seed, (name, people) in enumerate({"a": 1_500, "b": 1_500, "c": 3_000}.items()):
        db = site_cdm(seed, [8], [8], people).write(folder / name)
        for quarter in {"a": (1, 2, 3, 4), "b": (1, 2, 4), "c": (1, 4)}[name]:
            exported(STUDY, db, folder / f"{name}{quarter}.zip", quarter)
    return folder


@pytest.fixture
def look(zips, tmp_path):
    def take(*names, **options):
        paths = [zips / f"{name}.zip" if isinstance(name, str) else name for name in names]
        return pool_network(paths, tmp_path / "live", controls="none", jobs=1, monitor=True, **options)

    return take


def alphas(done):
    return done.results.estimates.filter(outcome="1")["alert_alpha"].to_list()


def test_sites_that_refresh_together_give_the_alerts_of_hindsight(zips, look):
    announced = [look(f"a{quarter}", f"b{quarter}") for quarter in (1, 2)]
    whole = pool_network([zips / "a2.zip", zips / "b2.zip"], controls="none", jobs=1)
    same = "outcome", "look", "cutoff", "observed", "alert", "alert_threshold", "alert_alpha", "posterior_median"
    assert_frame_equal(announced[-1].results.estimates.select(same), whole.estimates.select(same))
    assert_frame_equal(announced[-1].results["network"], whole["network"])
    assert [alert for done in announced for alert in done.alerts] == whole.alerts().to_dicts() != []


def test_a_year_of_sites_that_lag_join_and_withdraw(zips, look, tmp_path, cli):
    first, second = look("a1", "b1"), look("a3", "b1")
    assert "b is behind" in second.results.manifest["cautions"][0] and second.next_cutoff == QUARTERS[1]
    again = look("b1", "a3")
    assert (again.action, again.look, again.alerts) == ("nothing_due", 2, [])
    joined, left = look("a3", "b1", "c1"), look("a3", "c1")
    # Site a adds 183 of the 550 days to come; then c brings 90 days, doubled, with 92 + 275 + 2 * 275 to come.
    shares = [90 / 365, 90 / 365 + 275 / 365 * 183 / 550]
    shares += [shares[1] + (1 - shares[1]) * 180 / (180 + 917)] * 2
    assert alphas(joined) == alphas(left)[:3] and alphas(left) == approx(0.05 * np.array(shares))
    assert "b is no longer in the pool" in " ".join(left.results.manifest["cautions"])
    held = left.results["network_shares"].filter(outcome="1")
    assert held.group_by("look", maintain_order=True).agg(pl.col("database_id").str.join())[
        "database_id"
    ].to_list() == [
        "ab",
        "ab",
        "abc",
        "ac",
    ]
    withdrawn = left.results.estimates.filter(outcome="1")["withdrawn"].to_list()
    assert withdrawn == [None, None, None, approx(held.filter(look=3, database_id="b")["share"].item())]

    arguments = (
        "network",
        zips / "a4.zip",
        zips / "c4.zip",
        "--out",
        tmp_path / "live",
        "--monitor",
        "--controls",
        "none",
    )
    code, printed, _ = cli(*arguments, "--json", "--alert-exit-code", 9)
    printed, results = json.loads(printed), load_results(tmp_path / "live")
    assert (code, printed["action"], printed["look"], printed["status"]) == (0, "look", 5, "ended")
    assert [(site["id"], site["cutoff"]) for site in printed["sites"]] == [("a", "2021-12-31"), ("c", "2021-12-31")]
    assert sum(len(done.alerts) for done in (first, second, joined, left)) == 1 == len(results.alerts())
    assert_frame_equal(results.estimates.filter(pl.col("look") < 5), left.results.estimates)
    assert results.estimates.filter(outcome="1")["alert_alpha"][-1] == 0.05
    assert "a 2021-09-30; b 2021-03-31; c 2021-03-31" in (tmp_path / "live" / "report.html").read_text(encoding="utf-8")

    late = look("a4", "b4", "c4")
    assert "makes no test" in " ".join(late.results.manifest["cautions"]) and alphas(late)[-1] == 0.05


def test_a_revision_is_tested_and_spends_nothing(look, tmp_path, cli):
    for folder, rr in (("before", 1), ("after", 9)):
        exported(STUDY, site_cdm(7, [8], [rr]).write(tmp_path / folder / "d"), tmp_path / f"{folder}.zip", 2)
    assert look(tmp_path / "before.zip").alerts == []
    arguments = "--out", tmp_path / "live", "--monitor", "--controls", "none", "--alert-exit-code", 9
    code, printed, _ = cli("network", tmp_path / "after.zip", *arguments)
    assert code == 9 and printed.startswith("New alert: 1 after vaccine")
    assert alphas(look(tmp_path / "after.zip")) == approx([0.05 * 181 / 365] * 2)
    code, _, error = cli("network", tmp_path / "before.zip", *arguments)
    assert code == 2 and "before.zip is older" in error


def test_a_zip_that_is_left_out_by_mistake_does_not_end_the_surveillance(look):
    first, slip, last = look("a4", "c1"), look("a4"), look("a4", "c4")
    assert slip.status == slip.results.manifest["status"] == "ongoing" and last.status == "ended"
    assert alphas(last) == approx([alphas(first)[0], alphas(first)[0], 0.05])


def test_a_lone_site_raises_no_alert_after_the_end(look, tmp_path):
    for folder, rr in (("before", 1), ("after", 9)):
        exported(STUDY, site_cdm(7, [8], [rr]).write(tmp_path / folder / "d"), tmp_path / f"{folder}.zip")
    assert look(tmp_path / "before.zip").status == "ended"
    assert look(tmp_path / "after.zip").alerts == []


def test_a_run_on_data_that_end_early_is_dated_by_its_data(look, tmp_path):
    db = replace(site_cdm(7, [8], [1]), last_day=89).write(tmp_path / "d")
    exported(STUDY, db, tmp_path / "d.zip")
    done = look("b2", tmp_path / "d.zip")
    assert (done.cutoff, done.next_cutoff) == (QUARTERS[1], QUARTERS[1])
    assert [c for c in done.results.manifest["cautions"] if "behind" in c] == [
        "d is behind: its data run to 2021-03-31."
    ]


def test_what_is_refused_leaves_the_ledger_whole(zips, look, tmp_path):
    look("a2", "b1")

    def contents():
        return {path: path.read_bytes() for path in (tmp_path / "live").rglob("*.*") if path.name != ".lock"}

    before, amended = contents(), network_study(washout_days=30)
    (tmp_path / "cut.zip").write_bytes((zips / "b2.zip").read_bytes()[:4000])
    for name in "ab":
        exported(amended, zips / name, tmp_path / f"{name}.zip", 3)
    for names, options, message in (
        (("a1", "b2"), {}, r"a1\.zip is older than the export of a .* 2021-03-31 .* 2021-06-30"),
        (("a3", tmp_path / "cut.zip"), {}, r"cut\.zip is not a zip file, or is damaged"),
        (("a3", tmp_path / "b.zip"), {}, r"b\.zip ran a different protocol.*\n.*washout_days"),
        ((tmp_path / "a.zip", tmp_path / "b.zip"), {}, r"has changed since the last look:\n.*washout_days"),
        (("a3", "b2"), {"priors": NetworkPriors(tau_sd=1)}, "began with other priors"),
    ):
        with pytest.raises(InputError, match=message):
            look(*names, **options)
    with pytest.raises(InputError, match="`network --monitor`, which `network` must not replace"):
        pool_network([zips / "a3.zip"], tmp_path / "live")
    with pytest.raises(InputError, match="`network --monitor`, which `monitor` must not replace"):
        monitor_study(STUDY, zips / "a", tmp_path / "live")
    assert contents() == before
    done = look(tmp_path / "a.zip", tmp_path / "b.zip", amend="A shorter washout.")
    assert done.look == 2 and done.results.manifest["amendments"][0]["changes"] == ["washout_days: was 365, now 30"]


def test_an_outcome_stays_when_its_only_site_withdraws(zips, look, tmp_path):
    db = site_cdm(8, [8, 8], [1, 9]).write(tmp_path / "d")
    exported(network_study(outcomes=(1, 2), min_cell_count=10), db, tmp_path / "d.zip", 2)
    assert "2" in [alert["outcome"] for alert in look("a1", tmp_path / "d.zip").alerts]
    rows = look("a2").results.estimates.filter(outcome="2")
    assert rows.select("status", "alert", "withdrawn").rows() == [("ok", True, None), ("not_estimable", True, 1.0)]


def test_an_interrupted_look_is_announced_by_the_next_run(look, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(live, "publish", interrupt)
        look("a4", "b4")
    recovered, again = look("a4", "b4"), look("a4", "b4")
    assert (recovered.action, len(recovered.alerts), again.action, again.alerts) == ("recovered", 1, "nothing_due", [])


def test_a_kill_before_any_change_to_the_disk(look, tmp_path):
    """A killed process leaves the folder as it is, so a copy made before each change stands for a kill there."""
    out, copies, watching = tmp_path / "live", [], [True]
    look("a1")

    def copy(event, arguments):
        changes = event in ("os.rename", "os.rmdir", "os.mkdir") or (event == "open" and arguments[1] == "w")
        if watching and changes and str(arguments[0]).startswith(str(out)):
            copies.append(shutil.copytree(out, tmp_path / f"killed{len(copies)}"))

    sys.addaudithook(copy)
    expected = look("a2", "b2")
    watching.clear()
    assert len(copies) > 20 and len(expected.results.alerts()) == 1
    for left in copies:
        shutil.rmtree(out)
        shutil.copytree(left, out)
        published, done = load_results(out), look("a2", "b2")
        assert done.look == 2 and published.estimates["look"].max() in (1, 2)
        assert_frame_equal(load_results(out).estimates, expected.results.estimates)
        assert len(done.alerts) + len(published.alerts()) == 1


def test_a_first_look_has_its_report_although_the_hierarchical_model_fails(zips, tmp_path, monkeypatch):
    monkeypatch.setattr("cdm_surveil.study.pooling.pool.describe_sites", lambda _: 1 / 0)
    with pytest.warns(Warning, match="how the sites differ"):
        done = pool_network([zips / "a2.zip", zips / "b2.zip"], tmp_path, controls="none", jobs=1, monitor=True)
    assert done.alerts and "2 of 2" in done.report.read_text(encoding="utf-8")


def test_an_alerts_page_names_a_site_that_has_left_and_one_with_an_empty_history(zips, tmp_path):
    cdm = site_cdm(9, [0], [1])
    cdm.events = [*cdm.events, Records(np.arange(60), np.full(60, 1), cdm.doses.day[:60] + 2)]
    exported(STUDY, cdm.write(tmp_path / "new"), tmp_path / "new.zip")
    live = {"out": tmp_path / "out", "controls": "none", "jobs": 1, "monitor": True}
    assert pool_network([zips / "a2.zip", zips / "b2.zip"], **live).alerts
    page = pool_network([zips / "a4.zip", tmp_path / "new.zip"], **live).report.read_text(encoding="utf-8")
    assert "raised with the data of b, which" in page and "At new the history has no such event" in page
