"""What each released format stored must open whole in every later release. Never regenerate `tests/stored/`."""

import shutil
from contextlib import nullcontext
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from pytest import approx

from cdm_surveil import (
    InputError,
    InputWarning,
    evaluate_study,
    export_study,
    load_results,
    monitor_study,
    pool_network,
    run_study,
    write_report,
)
from cdm_surveil.results.schema import FORMAT_VERSION
from tests.support.cdm import EVENT, Person, study, tables

STORED = Path(__file__).parent.parent / "stored"
pytestmark = pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
CONTROLS = range(300, 306)
# What the stored files were made from: a run, and a surveillance with two looks and then an added outcome.
PEOPLE = [Person(records=[("condition", c, -10) for c in (EVENT, *CONTROLS)])] * 20 + [
    Person([5 * n], [5 * n + 2], records=[("condition", 300 + n % 6, 5 * n + 1 + 2 * (n % 7))]) for n in range(16)
]
PROTOCOL = study(
    {"design": "historical_comparator", "risk": [1, 10]},
    {"design": "sccs", "risk": [1, 10]},
    negative_controls=CONTROLS,
    looks={"every": "40 days"},
)
AMENDED = PROTOCOL.as_json() | {"outcomes": [{"id": "e", "concepts": [EVENT]}, {"id": "added", "concepts": [300, 301]}]}


def test_a_study_opens_whole(version, tmp_path):
    folder = shutil.copytree(STORED / str(version) / "study", tmp_path / "study")
    results = load_results(folder)
    for path in folder.glob("*.parquet"):
        stored = pl.read_parquet(path)
        assert_frame_equal(results[path.stem].select(stored.columns), stored)
    assert results.protocol == PROTOCOL and results.estimates.filter(analysis="a1", outcome="e")[
        "observed"
    ].to_list() == [8, 16, 16]
    assert results.profile("v", "a1", "e").llr == approx(16 * 2.302585093)
    assert f"1 {'signal' if version == 1 else 'alert'} to review" in write_report(folder).read_text(encoding="utf-8")
    assert len(evaluate_study(folder)["evaluation"]) and "estimates.csv" in export_study(folder, tmp_path / "site.zip")


def test_a_ledger_opens_and_goes_on(version, load_into, tmp_path):
    folder = shutil.copytree(STORED / str(version) / "live", tmp_path / "live")
    before = load_results(folder).estimates
    done = monitor_study(type(PROTOCOL).model_validate(AMENDED), **load_into("duckdb", tables(PEOPLE)), out=folder)
    assert (done.action, done.look, done.status) == ("look", 3, "ended") and len(
        done.results.manifest["amendments"]
    ) == 1
    assert_frame_equal(done.results.estimates.filter(pl.col("look") < 3), before)
    stored = pl.read_parquet(STORED / str(version) / "live" / "estimates.parquet")
    assert_frame_equal(before.select(stored.columns), stored)
    # The outcome had signalled, which stands as its alert and is not announced again.
    assert stored.filter(analysis="a0", outcome="e")["calibrated_signal"].any()
    assert done.results.alerts()["outcome"][0] == "e" and "e" not in [alert["outcome"] for alert in done.alerts]
    assert done.results.estimates.filter(look=3, analysis="a0", outcome="e")["alert"].item()


def test_the_sizes_of_stored_looks_are_those_of_a_new_run(version, load_into):
    stored, fresh = (
        load_results(STORED / str(version) / "study"),
        run_study(PROTOCOL, **load_into("duckdb", tables(PEOPLE))),
    )
    # Format 1 did not keep the events' own chances, so their mean stands for them.
    assert stored.estimates["information"].to_list() == approx(fresh.estimates["information"].to_list(), rel=0.25)
    with pytest.warns(InputWarning, match="No alert was tested") if version == 1 else nullcontext():
        assert len(stored.alerts()) == len(fresh.alerts()) * (version > 1)


def test_an_export_pools(version):
    pooled = pool_network([STORED / str(version) / "site.zip"], controls="none")["network"]
    own = load_results(STORED / str(version) / "study").estimates.filter(outcome="e")
    assert pooled["fixed_low"].to_list() == approx(own["log_ci_low"].to_list(), abs=1e-3)
    assert pooled["status"].to_list()[-1] == "ok"


@pytest.mark.slow
def test_an_export_pools_with_a_new_one(version, load_into, tmp_path):
    database = load_into("duckdb", tables([*PEOPLE, *PEOPLE[-4:]]))
    new = run_study(PROTOCOL, **database, database_id="new")
    export_study(new, tmp_path / "new.zip")
    pooled = pool_network([STORED / str(version) / "site.zip", tmp_path / "new.zip"], controls="none")
    both = (each.estimates.filter(outcome="e") for each in (load_results(STORED / str(version) / "study"), new))
    assert (
        pooled.estimates.filter(outcome="e")["observed"].to_list() == sum(rows["observed"] for rows in both).to_list()
    )
    assert pooled.alerts()["outcome"].to_list() == ["e"]


def test_a_network_opens_whole_and_a_live_one_goes_on(version, tmp_path):
    folder = shutil.copytree(STORED / str(version) / "network", tmp_path / "network")
    results = load_results(folder)
    for path in folder.glob("*.parquet"):
        stored = pl.read_parquet(path)
        assert_frame_equal(results[path.stem].select(stored.columns), stored)
    assert f"1 {'signal' if version == 1 else 'alert'} to review" in write_report(folder).read_text(encoding="utf-8")
    # Format 1 had no live networks. Its sites' exports raise alerts all the same.
    done = pool_network([STORED / str(version) / "site.zip"], folder, controls="none", monitor=version > 1)
    assert load_results(folder).alerts()["outcome"].to_list() == ["e"]
    assert version == 1 or (done.look, done.status, done.alerts) == (2, "ended", [])


@pytest.mark.slow
def test_only_a_live_network_of_format_2_takes_a_site_whose_first_analysis_differs(version, load_into, tmp_path):
    if version == 1:
        pytest.skip("format 1 had no live networks")
    folder = shutil.copytree(STORED / str(version) / "network", tmp_path / "network")
    reordered = type(PROTOCOL).model_validate(PROTOCOL.as_json() | {"analyses": PROTOCOL.as_json()["analyses"][::-1]})
    other = run_study(reordered, **load_into("duckdb", tables(PEOPLE[1:])), database_id="a first name")
    export_study(other, tmp_path / "other.zip")
    zips = [STORED / str(version) / "site.zip", tmp_path / "other.zip"]
    with nullcontext() if version == 2 else pytest.raises(InputError, match="the primary analysis: was a0, now a1"):
        results = pool_network(zips, folder, controls="none", monitor=True).results
        assert results.protocol.primary.id == "a0" and not results.manifest["amendments"]


def test_a_ledger_goes_on_where_format_1_passed_over_a_concept_sets_descendants(version, load_into, tmp_path):
    folder = shutil.copytree(STORED / str(version) / "live", tmp_path / "live")
    alone = [{"concept": concept, "descendants": False} for concept in CONTROLS]
    protocol = type(PROTOCOL).model_validate(AMENDED | {"negative_controls": alone})
    with nullcontext() if version == 1 else pytest.raises(InputError, match="--amend"):
        done = monitor_study(protocol, **load_into("duckdb", tables(PEOPLE)), out=folder)
        assert done.look == 3 and "follow their file" in done.results.manifest["amendments"][-1]["reason"]
