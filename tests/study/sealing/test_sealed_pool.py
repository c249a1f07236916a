"""A sealed pool against the open pool of the same results, once and live."""

import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from pytest import approx

from cdm_surveil import InputError, InputWarning, export_study, load_results, monitor_study, pool_network, run_study
from cdm_surveil.results.store import digest
from tests.support.sealing import new_keys, seal, sealed_zips, site_results
from tests.support.sites import HISTORICAL, PEOPLE, QUARTERS, network_study, site_cdm
from validation.cdm import Records, on_day
from validation.grid import DESIGNS

pytestmark = pytest.mark.slow
FAST = {"controls": "none", "jobs": 1}
STORED = Path(__file__).parents[2] / "stored"
YEARLY = {"looks": {"every": "1 year"}}
KEYS = ["exposure", "analysis", "outcome", "look"]


def both_pools(folder, sites):
    for number, site in enumerate(sites):
        export_study(site, folder / f"open{number}.zip")
    return pool_network(sealed_zips(folder, sites), **FAST), pool_network(sorted(folder.glob("open*.zip")), **FAST)


def assert_same_likelihoods(sealed, opened):
    for column in (*KEYS, "status", "observed"):
        assert sealed.estimates[column].to_list() == opened.estimates[column].to_list(), column
    for column in ("expected", "llr", "log_rr", "log_ci_low", "log_ci_high", "design_effect"):
        assert sealed.estimates[column].to_list() == approx(opened.estimates[column].to_list(), abs=1e-5), column
    betas = np.linspace(-8, 8, 1_601)
    for key in opened.estimates.filter(status="ok").select(KEYS).rows():
        right = opened.profile(*key).log_likelihood(betas)
        assert sealed.profile(*key).log_likelihood(betas)[right > -50] == approx(right[right > -50], abs=1e-5), key


def varied_site(seed):
    """Outcomes 1 to 4 have no events, one or two, a few, and thousands. A third of the people have no dose."""
    cdm = site_cdm(seed, [0, 0.2, 1.5, 700], [1, 1 + 4 * (seed == 0), 3, 2])
    cdm.doses = Records(cdm.doses.person[:1_000], day=cdm.doses.day[:1_000])
    cdm.born = 1950 + np.arange(PEOPLE) % 40
    cdm.visits = Records(np.arange(PEOPLE), day=-300 + np.arange(PEOPLE) % 250)
    return cdm


@pytest.mark.parametrize(
    ("names", "least"),
    [
        (["Historical", "SCCS, age and season"], 5),
        # An open pool must guess a masked count at a site with an empty history, so here nothing is masked.
        pytest.param(list(DESIGNS), 0, marks=pytest.mark.long),
    ],
    ids=["two designs", "every design"],
)
def test_the_likelihoods_are_those_of_the_open_pool(tmp_path, names, least):
    designs = DESIGNS | {"Case-crossover": {"design": "case_crossover", "control": [29, 56]}}
    analyses = {f"a{n}": designs[name] for n, name in enumerate(names)}
    study = network_study(analyses, (4, 2, 3, 1), min_cell_count=least, **YEARLY)
    sealed, opened = both_pools(tmp_path, site_results(tmp_path, study, map(varied_site, range(3))))
    tested = sealed.estimates.filter(status="ok")
    assert tested["analysis"].n_unique() == len(names)
    assert tested["observed"].min() < 3 and tested["observed"].max() > 2_000
    assert_same_likelihoods(sealed, opened)
    assert sealed.alerts()["id"].to_list() == opened.alerts()["id"].to_list() != []
    corrected = [pool.estimates["posterior_median"].to_list() for pool in (sealed, opened)]
    assert corrected[0] == approx(corrected[1], abs=0.1)


def test_repeat_events_and_an_empty_history_are_pooled_as_in_the_open(tmp_path):
    cdms = [site_cdm(seed, [8, 2 * (seed > 0)], [1, 1]) for seed in range(3)]
    # At the first site, two people have six records each of the first outcome; and the second has no history there.
    person = np.r_[np.repeat([0, 1], 6), np.arange(10, 22)]
    days = cdms[0].doses.day[person] + np.tile(np.arange(2, 26, 4), 4)
    cdms[0].events = [*cdms[0].events, Records(person, np.repeat([1, 2], 12), days)]
    sites = site_results(tmp_path, network_study({"a": HISTORICAL, "b": {"design": "sccs"}}, (1, 2), **YEARLY), cdms)
    assert sites[0].estimates.filter(analysis="a", outcome="2")["status"].item() == "not_estimable"
    sealed, opened = both_pools(tmp_path, sites)
    assert_same_likelihoods(sealed, opened)
    assert sealed.estimates.filter(outcome="1")["design_effect"].min() > 1
    assert sealed.alerts()["id"].to_list() == opened.alerts()["id"].to_list() and "2" in sealed.alerts()["outcome"]


def test_a_design_with_no_count_is_refused_by_name(tmp_path):
    study = network_study({"a": HISTORICAL, "fatal": {"design": "sccs", "event_dependent": True}}, **YEARLY)
    with pytest.raises(InputError, match=r"analysis fatal \(sccs with event_dependent\) cannot be sealed"):
        sealed_zips(tmp_path, site_results(tmp_path, study, [site_cdm(1, [5], [1])]) * 3)


def test_a_diagnostic_that_fails_at_a_site_reaches_the_pool_without_its_name(tmp_path):
    """A harm that kills leaves its cases no control time, so the pool must not pass for a clean one."""
    cdms = [site_cdm(seed, [10], [3]) for seed in range(3)]
    cases = cdms[0].events[-1]
    cdms[0].died = np.full(PEOPLE, np.nan)
    cdms[0].died[cases.person] = cases.day + 1
    sites = site_results(tmp_path, network_study({"a": {"design": "sccs"}}, **YEARLY), cdms)
    sealed, opened = both_pools(tmp_path, sites)
    failed = [set(pool.failed_diagnostics("vaccine", "a", "1")) for pool in (sealed, opened)]
    assert failed[0] == failed[1] and "end_after_event" in failed[0]
    assert sealed.diagnostics.filter(diagnostic="end_after_event").select("database_id", "value").rows() == [
        ("(sites)", 1)
    ]


def test_sites_may_differ_in_local_keys_and_in_order(tmp_path, sites):
    other = network_study(outcomes=(2, 1), looks={"every": "6 months"}, min_cell_count=11, name="ours")
    (reordered,) = site_results(tmp_path, other, [site_cdm(0, [2, 2], [4, 1])])
    pools = [
        pool_network(sealed_zips(tmp_path / name, [first, *sites[1:3]]), **FAST)
        for name, first in (("a", sites[0]), ("b", reordered))
    ]
    assert pools[1].protocol.min_cell_count == 11
    counts = [pool.estimates.sort(KEYS).select(*KEYS, "observed", "expected", "alert") for pool in pools]
    assert counts[0].equals(counts[1])


@pytest.mark.filterwarnings("ignore:The data end")
def test_a_cutoff_that_the_data_do_not_reach_is_sealed_only_on_request(tmp_path, sites):
    cdm = site_cdm(1, [2, 2], [1, 1])
    cdm.last_day = 100
    db = cdm.write(tmp_path / "db")
    keys = new_keys(tmp_path)
    quarterly = run_study(network_study(name="quarterly"), db, jobs=1)
    default = zipfile.ZipFile(seal(quarterly, keys[0], keys, tmp_path / "a.zip"))
    assert json.loads(default.read("seal.json"))["cutoff"] == str(QUARTERS[0])

    results = run_study(sites[0].protocol, db, jobs=1)
    with pytest.raises(InputError, match=r"well before the first cutoff.*--cutoff 2021-06-30"):
        seal(results, keys[0], keys, tmp_path / "b.zip")
    with pytest.raises(InputError, match=f"no look with new data at {on_day(364)}"):
        seal(results, keys[0], keys, tmp_path / "b.zip", cutoff=QUARTERS[3])
    with pytest.warns(InputWarning, match="cannot be sealed again"):
        zips = sealed_zips(tmp_path, [results, *sites[1:3]], keys, cutoff=QUARTERS[1])
    assert any("data of 1 of the sites end before" in each for each in pool_network(zips, **FAST).manifest["cautions"])


def test_an_earlier_live_look_is_sealed_as_it_was_before_an_amendment(tmp_path, study):
    db = site_cdm(0, [2, 2], [4, 1]).write(tmp_path / "db")
    folder = tmp_path / "live"
    keys = new_keys(tmp_path)
    monitor_study(study, db, folder, as_of=QUARTERS[1], jobs=1)
    first = seal(folder, keys[0], keys, tmp_path / "first.zip")
    amended = network_study(outcomes=(1, 2, 3), looks={"every": "6 months"})
    assert monitor_study(amended, db, folder, jobs=1).look == 2
    again = seal(folder, keys[0], keys, tmp_path / "again.zip", cutoff=QUARTERS[1])
    for name in ("sums.bin", "seal.json"):
        assert zipfile.ZipFile(first).read(name) == zipfile.ZipFile(again).read(name)


def test_one_database_under_two_ids_is_not_counted_twice(tmp_path, study):
    db = site_cdm(0, [2, 2], [4, 1]).write(tmp_path / "db")
    twins = [run_study(study, db, database_id=name, jobs=1) for name in ("one", "two")]
    (other,) = site_results(tmp_path, study, [site_cdm(1, [2, 2], [4, 1])])
    with pytest.raises(InputError, match=r"\(from (one|two)\) and .*\(from (one|two)\) hold the same data"):
        pool_network(sealed_zips(tmp_path, [*twins, other]), **FAST)


def test_events_where_no_site_has_a_history_are_shown_with_the_reason(tmp_path):
    cdms = [site_cdm(seed, [0], [1]) for seed in range(3)]
    for cdm in cdms:
        cdm.events = [*cdm.events, Records(np.arange(6), np.full(6, 1), cdm.doses.day[:6] + 2)]
    for pool in both_pools(tmp_path, site_results(tmp_path, network_study(**YEARLY), cdms)):
        assert pool.estimates["observed"][0] == 18 and "baseline: estimated" in pool.unwatched()[0].detail


@pytest.fixture(scope="module")
def live(tmp_path_factory, sites):
    """A ledger with one look of three members, their keys, and their zips at both cutoffs."""
    folder = tmp_path_factory.mktemp("live")
    keys = new_keys(folder)
    first = sealed_zips(folder / "first", sites[:3], keys, cutoff=QUARTERS[1])
    pool_network(first, folder / "ledger", monitor=True, **FAST)
    return folder / "ledger", keys, first, sealed_zips(folder / "second", sites[:3], keys)


def test_live_looks_decide_as_hindsight_does_and_announce_once(tmp_path, cli, live):
    ledger, _, first, second = live
    out = shutil.copytree(ledger, tmp_path / "out")
    options = "--out", out, "--monitor", "--json", "--alert-exit-code", 7, "--jobs", 1
    assert json.loads(cli("network", *first, *options)[1])["action"] == "nothing_due"
    taken = json.loads(cli("network", *reversed(second), *options)[1])
    assert (taken["action"], taken["look"], taken["status"]) == ("look", 2, "ended") and len(taken["sites"]) == 3
    code, printed, _ = cli("network", *second, *options)
    assert code == 0 and json.loads(printed)["alerts"] == []
    columns = [*KEYS, "observed", "alert", "alert_threshold"]
    results = load_results(out)
    assert results.estimates.select(columns).equals(pool_network(second, **FAST).estimates.select(columns))
    assert results.alerts()["outcome"].to_list() == ["1"] and results["network"].filter(outcome="1")["alert"][-1]
    code, _, error = cli("network", *first, *options)
    assert code == 2 and "the ledger has reached 2021-12-31" in error


def rewritten(path, out, change):
    """A copy of the zip after `change` has had its files."""
    with zipfile.ZipFile(path) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    change(files)
    with zipfile.ZipFile(out, "w") as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return out


def flip_a_bit(files):
    files["sums.bin"] = files["sums.bin"][:16] + bytes([files["sums.bin"][16] ^ 1]) + files["sums.bin"][17:]


def flip_a_bit_and_mend_the_checksum(files):
    old = digest(files["sums.bin"])
    flip_a_bit(files)
    files["manifest.json"] = files["manifest.json"].replace(old.encode(), digest(files["sums.bin"]).encode())


def test_zips_that_cannot_be_summed_are_refused_by_site_and_leave_the_ledger(tmp_path, cli, live, sites):
    ledger, keys, first, (east, north, south) = live
    out = shutil.copytree(ledger, tmp_path / "out")

    def resealed(name, results, members=keys):
        """By a copy of South's key from which its record has been taken."""
        key = keys[2]._replace(private=tmp_path / f"{name}.key")
        key.private.write_text(keys[2].private.read_text().splitlines()[0])
        key.private.chmod(0o600)
        return seal(results, key, members, tmp_path / f"{name}.zip")

    def under(name, **changed):
        study = network_study(**{"outcomes": (1, 2), "looks": {"every": "6 months"}} | changed)
        db = site_cdm(2, [2, 2], [4, 1]).write(tmp_path / name)
        return resealed(name, run_study(study, db, database_id="south", jobs=1))

    (tmp_path / "cut.zip").write_bytes(south.read_bytes()[:-300])
    export_study(sites[2], tmp_path / "open.zip")
    strangers = new_keys(tmp_path / "new", 4)
    cases = {
        "There is no zip from south": [],
        "both sealed by south": [south, shutil.copy(south, tmp_path / "copy.zip")],
        "(from south) was sealed at the cutoff 2021-06-30": [first[2]],
        "(from south) was sealed for other members": [resealed("four", sites[2], [*keys, strangers[3]])],
        "alpha.zip ran a different protocol": [under("alpha", testing={"alpha": 0.1})],
        "(from south) was sealed under another protocol": [under("fewer", outcomes=(1,))],
        "same database (north)": [resealed("twin", sites[1])],
        "(from south) is damaged: sums.bin": [rewritten(south, tmp_path / "bit.zip", flip_a_bit)],
        "(from south) is damaged: it is not as its site signed": [
            rewritten(south, tmp_path / "mended.zip", flip_a_bit_and_mend_the_checksum)
        ],
        "(from south) is damaged: seal.json": [rewritten(south, tmp_path / "bare.zip", lambda f: f.pop("seal.json"))],
        "no usable zip from south": [tmp_path / "cut.zip"],
        "open.zip is not sealed": [tmp_path / "open.zip"],
    }
    attempts = {words: [east, north, *last] for words, last in cases.items()}
    attempts["not those of the ledger: see east, north, south, west"] = sealed_zips(tmp_path / "new", sites, strangers)
    attempts["began with sealed zips, and those of south are open"] = [tmp_path / "open.zip"]

    def stored():
        return {path: path.read_bytes() for path in out.rglob("*") if path.is_file() and path.name != ".lock"}

    before = stored()
    for words, zips in attempts.items():
        code, _, error = cli("network", *zips, "--out", out, "--monitor")
        assert code == 2 and words in error and "south" in error, (words, error)
        assert stored() == before


def test_a_site_that_becomes_blinded_costs_the_pool_some_alpha(tmp_path):
    study = network_study(diagnostics={"blind": True}, looks={"every": "6 months"})
    cdms = [site_cdm(0, [60], [1], controls=60), *(site_cdm(seed, [8], [1], controls=60) for seed in (1, 2))]
    rng = np.random.default_rng(0)
    drift = Records(rng.integers(0, PEOPLE, 2_000), np.full(2_000, 1), rng.integers(185, 365, 2_000))
    cdms[0].events = [*cdms[0].events, drift]
    sites = site_results(tmp_path, study, cdms)
    assert sites[0].estimates.filter(outcome="1")["status"].to_list() == ["ok", "blinded"]
    rows = [pool.estimates.filter(pl.col("outcome") == "1") for pool in both_pools(tmp_path, sites)]
    assert 0.3 < rows[0]["withdrawn"][1] < rows[1]["withdrawn"][1] and not rows[0]["alert"].any()


def test_a_blind_costs_no_alpha_where_a_case_series_only_gains_control_time(tmp_path):
    """After a campaign, each case's chance of lying on risk days falls from look to look, and its information too."""
    cdms = [site_cdm(seed, [0], [1], controls=30) for seed in range(3)]
    for cdm in cdms:
        cdm.doses = Records(cdm.doses.person, day=cdm.doses.day % 30)
        cdm.events = [*cdm.events, Records([0], [1], [cdm.doses.day[0] + 2])]
    study = network_study({"a": {"design": "sccs"}}, diagnostics={"blind": True, "mdrr": 1e6, "ease": 10})
    sealed, opened = (
        pool.estimates.filter(outcome="1") for pool in both_pools(tmp_path, site_results(tmp_path, study, cdms))
    )
    assert sealed["information"].drop_nulls().diff().max() < 0 and sealed["withdrawn"].count() == 0
    assert sealed["alert"].to_list() == opened["alert"].to_list() and sealed["alert"].any()


def test_stored_zips_still_add_up():
    """Never regenerate them once released. The figures are from the three sites' own results."""
    row = pool_network(sorted((STORED / "3" / "sealed").iterdir()), **FAST).estimates.row(0, named=True)
    assert (row["observed"], row["comparison_events"], row["alert"]) == (8 + 10 + 9, 23 + 25 + 21, True)
    # The sites' log likelihoods add up as they were before each allowed for repeat events.
    assert (row["expected"], row["llr"] * row["design_effect"]) == approx((7.364384, 17.798398), abs=1e-5)
