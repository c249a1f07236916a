import io
import json
import zipfile
from datetime import date

import polars as pl
import pytest
from pytest import approx

from cdm_surveil import InputError, export_study, load_results, pool_network, run_study
from cdm_surveil.results.store import digest
from cdm_surveil.simulate import Effect, Scenario, simulate
from cdm_surveil.stats import NetworkPriors, Profile, correct_bias, fit_bias, fit_network
from tests.support.designs import flu_study

pytestmark = pytest.mark.slow
HC = {"hc": {"design": "historical_comparator"}}


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    """A is whole, B is a look behind, and C lacks the outcome."""
    folder, results = tmp_path_factory.mktemp("network"), {}
    for seed, name in enumerate("ABC", 1):
        simulate(Scenario(60_000, seed, effects=(Effect("flu", "myocarditis", 8),), drift=0.1 * seed), folder / name)
        protocol = flu_study(HC, 15, **({"outcomes": [], "min_cell_count": 10} if name == "C" else {}))
        results[name] = run_study(
            protocol, folder / name, database_id=name, as_of="2018-03-15" if name == "B" else None
        )
        export_study(results[name], folder / f"{name}.zip")
    return folder, results


def test_each_site_contributes_its_latest_look(sites, tmp_path, cli):
    folder, results = sites
    code, printed, warnings = cli(
        "network", *(folder / f"{name}.zip" for name in "CAB"), "--out", tmp_path / "out", "--above", 3
    )
    assert code == 0 and "B is behind" in warnings and "Myocarditis" in printed
    pooled = load_results(tmp_path / "out")
    last = pooled["network_sites"].filter(look=3)
    assert last.select("database_id", "site_cutoff", "status").rows() == [
        ("A", date(2018, 5, 31), "ok"),
        ("B", date(2018, 2, 28), "ok"),
        ("C", None, "absent"),
    ]
    controls = [str(control.concept) for control in pooled.protocol.negative_controls]

    def direct(outcome):
        def profile(site, name):
            return site.profile("fluzone", "hc", name) if name in site.estimates["outcome"] else Profile.flat()

        return fit_network(
            {n: (profile(s, outcome), [profile(s, c) for c in controls if c != outcome]) for n, s in results.items()}
        )

    row, fit = pooled["network"].filter(look=3, outcome="myocarditis").row(0, named=True), direct("myocarditis")
    assert (row["mu_median"], row["p1"], row["p_above"][0]) == approx(
        (fit.mu.median, fit.mu.p1, fit.mu.probability_above(1.0986123)), abs=1e-4
    )
    assert last["effect_median"].to_list() == approx([fit.sites[name].median for name in "ABC"], abs=1e-3)
    assert pooled["network"].filter(look=3, outcome=controls[4])["p1"].item() == approx(
        direct(controls[4]).mu.p1, abs=0.01
    )
    assert len(pooled["network"].filter("is_control")) == 15 * 3
    assert pooled["network_priors"].filter(mu_sd=0.1)["mu_median"].item() == approx(0, abs=0.1)


def test_one_site_alone_agrees_with_its_own_results(sites):
    folder, results = sites
    own = results["A"].estimates.filter(outcome="myocarditis").row(-1, named=True)
    default, same_priors = (
        pool_network([folder / "A.zip"], controls="none", priors=priors)["network"].row(-1, named=True)
        for priors in (None, NetworkPriors(mu_sd=50, lambda_sd=2, eta_sd=0.001, gamma_sd=0.5))
    )
    # With the site's priors on the bias and a vague one on the effect, the two are the same model.
    profiles = [results["A"].profile("fluzone", "hc", outcome.id) for outcome in results["A"].protocol.all_outcomes]
    alone = correct_bias(profiles[0], fit_bias(profiles[1:]), prior_sd=50)
    found = [same_priors[f"mu_{part}"] for part in ("median", "low", "high")]
    assert found == approx([alone.median, *alone.interval()], abs=0.02)
    # The network's default priors are wider, and so is its interval.
    assert (
        default["mu_median"] == approx(own["posterior_median"], abs=0.15) and default["mu_low"] < own["posterior_low"]
    )
    assert default["bayes_signal"] is own["bayes_signal"] is True


def rezipped(path, change, checksums=False):
    with zipfile.ZipFile(path) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    files = {name: data for name, data in (files | change(files)).items() if data is not None}
    if checksums:
        sums = {name: digest(data) for name, data in files.items() if name != "manifest.json"}
        files["manifest.json"] = json.dumps(json.loads(files["manifest.json"]) | {"files": sums}).encode()
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def manifest(**changes):
    return lambda files: {"manifest.json": json.dumps(json.loads(files["manifest.json"]) | changes).encode()}


def not_a_number(files):
    return {"profiles.csv": pl.read_csv(files["profiles.csv"]).with_columns(value=float("nan")).write_csv().encode()}


DAMAGE = {
    "not a zip file": lambda path: path.read_bytes()[:5000],
    "is damaged": lambda path: path.read_bytes()[:300] + bytes(50) + path.read_bytes()[350:],
    "estimates.csv is missing, added or changed": lambda path: rezipped(
        path, lambda f: {"estimates.csv": f["estimates.csv"] + b"\n"}
    ),
    "profiles.csv is missing": lambda path: rezipped(path, lambda f: {"profiles.csv": None}, True),
    "run.py is missing, added": lambda path: rezipped(path, lambda f: {"run.py": b"raise SystemExit"}),
    "points outside": lambda path: rezipped(path, lambda f: {"../escaped.csv": b"x"}),
    "would expand": lambda path: rezipped(path, lambda f: {"estimates.csv": bytes(400 << 20)}),
    "format version 99.*Upgrade": lambda path: rezipped(path, manifest(format_version=99)),
    "not an export": lambda path: rezipped(path, lambda f: {"manifest.json": None}),
    "damaged: 1 validation error": lambda path: rezipped(
        path, lambda f: manifest(protocol=json.loads(f["protocol.json"]) | {"seed": "x"})(f)
    ),
    "not finite": lambda path: rezipped(path, not_a_number, True),
}


@pytest.mark.parametrize("message", DAMAGE)
def test_a_bad_zip_is_refused(message, sites, tmp_path):
    (tmp_path / "bad.zip").write_bytes(DAMAGE[message](sites[0] / "B.zip"))
    with pytest.raises(InputError, match=rf"bad\.zip.*{message}"):
        pool_network([sites[0] / "A.zip", tmp_path / "bad.zip"], tmp_path / "out")
    assert [path.name for path in tmp_path.iterdir()] == ["bad.zip"]


def test_another_protocol_or_the_same_database_twice_is_refused(sites, tmp_path):
    folder, _ = sites
    export_study(run_study(flu_study(HC, 15, washout_days=180), folder / "B", database_id="B"), tmp_path / "other.zip")
    export_study(run_study(flu_study(HC, 15), folder / "A", database_id="renamed"), tmp_path / "twin.zip")
    for second, message in (
        (tmp_path / "other.zip", "washout_days: was 365, now 180"),
        (tmp_path / "twin.zip", "same database"),
        (folder / "A.zip", "same database"),
    ):
        with pytest.raises(InputError, match=message):
            pool_network([folder / "A.zip", second])
