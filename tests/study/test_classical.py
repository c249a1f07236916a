"""`calibration: none`: an alert that must be declared, and that says what it is wherever it is shown."""

import json
import re

import numpy as np
import pytest
import yaml

from cdm_surveil import evaluate_study, export_study, load_results, monitor_study, pool_network, run_study
from cdm_surveil.results.advice import recommendations
from cdm_surveil.stats import spending_boundary
from tests.support.counts import CLASSICAL
from tests.support.sites import CONTROLS, HISTORICAL, QUARTERS, site_cdm
from validation.cdm import protocol

pytestmark = pytest.mark.slow


def study(controls=(), **testing):
    return protocol({"a": HISTORICAL}, [1, 2], controls, looks={"every": "3 months"}, testing=testing)


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    """Outcome 1 has five times its expected events, and outcome 2 has no effect."""
    folder = tmp_path_factory.mktemp("classical")
    return [site_cdm(seed, [10, 10], [5, 1]).write(folder / name) for seed, name in enumerate("ab")]


@pytest.fixture
def file(tmp_path):
    def write(protocol):
        (tmp_path / "study.yaml").write_text(yaml.safe_dump(protocol.model_dump(mode="json", exclude_unset=True)))
        return tmp_path / "study.yaml"

    return write


def words(folder):
    """The text of a report, without its scripts."""
    page = re.sub(r"(?s)<(script|style).*?</\1>", "", (folder / "report.html").read_text())
    return " ".join(re.sub(r"<[^>]+>", " ", page).split())


def test_with_no_controls_it_is_never_a_fallback(sites, file, cli, tmp_path):
    code, printed, warned = cli("check", file(study()))
    assert code == 0 and "no alert can be raised" in printed + warned and "calibration: none" in printed + warned

    results = run_study(study(), sites[0], tmp_path / "out")
    assert results.alerts().is_empty()
    unwatched = {pair.outcome: pair.detail for pair in results.unwatched()}
    assert set(unwatched) == {"1", "2"} and all("calibration: none" in detail for detail in unwatched.values())
    assert "test crossed" in unwatched["1"] and "crossed" not in unwatched["2"]


def test_it_is_the_spending_boundary_with_no_bias_whatever_the_controls(sites):
    alone, beside_controls = (run_study(study(controls, **CLASSICAL), sites[0]) for controls in ((), CONTROLS))
    rows = alone.estimates.filter(outcome="2")
    boundary = spending_boundary(np.diff(rows["expected"], prepend=0), rows["alert_alpha"])
    assert tuple(rows["alert_threshold"]) == boundary.counts
    assert tuple(beside_controls.estimates.filter(outcome="2")["alert_threshold"]) == boundary.counts
    assert not alone.unwatched()
    assert "not calibrated" in str(*recommendations(evaluate_study(beside_controls, jobs=1)))


@pytest.mark.parametrize("command", ["run", "monitor", "network"])
def test_every_place_says_that_it_is_not_calibrated(sites, file, cli, tmp_path, command):
    arguments = [file(study(**CLASSICAL)), "--db", sites[0]]
    if command == "network":
        arguments = [tmp_path / f"{site.name}.zip" for site in sites]
        for site, path in zip(sites, arguments, strict=True):
            export_study(run_study(study(**CLASSICAL), site), path)
    code, printed, _ = cli(command, *arguments, "--out", tmp_path / "out", "--jobs", 1)
    assert code == 0 and "not calibrated" in printed
    assert load_results(tmp_path / "out").alerts().select("outcome", "calibration").rows() == [("1", "not calibrated")]
    page = words(tmp_path / "out")
    assert "not calibrated" in page and not re.search(r"(?i)(?<!not )(?<!un)calibrated alert", page)
    if command != "run":
        printed = cli(command, *arguments, "--out", tmp_path / "json", "--json", "--jobs", 1)[1]
        assert [alert["calibration"] for alert in json.loads(printed)["alerts"]] == ["not calibrated"]


@pytest.mark.parametrize(
    ("first", "later", "mark"), [("none", "predictive", "not calibrated"), ("predictive", "none", "calibrated")]
)
def test_an_alert_keeps_its_mark_through_an_amendment(sites, tmp_path, first, later, mark):
    raised = monitor_study(study(CONTROLS, calibration=first), sites[0], tmp_path / "live", as_of=QUARTERS[2])
    done = monitor_study(study(CONTROLS, calibration=later), sites[0], tmp_path / "live", amend="A change of test.")
    assert [alert["calibration"] for alert in raised.alerts] == [mark] and not done.alerts
    assert done.results.latest().filter(outcome="1")["alert_calibration"].item() == mark
    assert done.results.latest().filter(outcome="2")["alert_calibration"].item() != mark


def test_a_live_network_needs_no_controls(sites, tmp_path):
    zips = [tmp_path / f"{site.name}.zip" for site in sites]
    for site, path in zip(sites, zips, strict=True):
        export_study(run_study(study(**CLASSICAL), site), path)
    done = pool_network(zips, tmp_path / "live", monitor=True, jobs=1)
    assert [(alert["outcome"], alert["calibration"]) for alert in done.alerts] == [("1", "not calibrated")]
    assert done.unwatched == []
