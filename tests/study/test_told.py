"""What a user is told where an alert is blinded, ended, barely calibrated, or moved to another analysis."""

import numpy as np
import pytest

from cdm_surveil import InputError, monitor_study, run_study
from cdm_surveil.report import summary
from cdm_surveil.report.view import View
from tests.support.truth import CONTROLS, dosed, told
from validation.cdm import DAYS, Cdm, Records, on_day, protocol, scattered

HC, PEOPLE, TWO_YEARS = {"design": "historical_comparator"}, 4_000, range(-DAYS, DAYS)
QUARTERLY = {"looks": {"every": "3 months"}}


def title(results):
    view = View(results)
    return summary.title(view, summary.headlines(view))


def test_an_empty_history_spends_alpha_by_time_and_five_controls_calibrate(tmp_path):
    rng = np.random.default_rng(2)
    doses = dosed(rng.integers(0, 60, PEOPLE))
    events = [scattered(rng, PEOPLE, CONTROLS, 300, TWO_YEARS), Records(np.arange(15), 1, doses.day[:15] + 3)]
    study = protocol(
        {"a": HC | {"baseline": "estimated"}}, [1], CONTROLS[:5], testing={"planned_events": 5}, **QUARTERLY
    )
    results = run_study(study, Cdm(PEOPLE, doses, events).write(tmp_path / "cdm"), jobs=1)
    assert results.alerts().select("look", "observed", "expected").rows() == [(1, 15, 0.0)]
    assert "enough informative controls to calibrate" in summary.trust(View(results), "vaccine", "a").detail


@pytest.fixture
def drifting(tmp_path):
    """The outcome and one control are four times commoner than in the history, with a dose or without."""
    rng = np.random.default_rng(3)
    events = [
        scattered(rng, PEOPLE, CONTROLS, 400, TWO_YEARS),
        scattered(rng, PEOPLE, [1], 100, range(-DAYS, 0)),
        scattered(rng, PEOPLE, [1, CONTROLS[0]], [400, 600]),
    ]
    return Cdm(PEOPLE, dosed(rng.integers(0, 300, PEOPLE)), events).write(tmp_path / "cdm")


@pytest.mark.slow
def test_a_blinded_alert_stays_with_the_analysis_that_raised_it(drifting, tmp_path):
    def study(sccs, blind=True):
        analyses = {"hc": HC, "sccs": {"design": "sccs", "primary": sccs}}
        return protocol(analyses, [1], CONTROLS, diagnostics={"blind": blind, "rare_outcome": 0.5}, **QUARTERLY)

    assert monitor_study(study(False), drifting, tmp_path / "live", as_of=on_day(181)).alerts == []
    done = monitor_study(study(True), drifting, tmp_path / "live", as_of=on_day(280), amend="The history drifts")
    assert done.alerts == [] and told(done.results, "sccs", 1).startswith("No alert")
    control = done.results.estimates.filter(outcome=str(CONTROLS[0])).drop_nulls("alert")
    assert control.select("analysis", "alert").rows() == [("hc", True), ("sccs", False)]
    lifted = monitor_study(study(True, False), drifting, tmp_path / "live", as_of=on_day(280), amend="Unblinded")
    assert [(a["analysis"], "background_drift" in a["failed_diagnostics"]) for a in lifted.alerts] == [("hc", True)]


def test_an_order_that_changes_the_primary_analysis_is_an_amendment(drifting, tmp_path):
    analyses = {"sccs": {"design": "sccs"}, "hc": HC}
    monitor_study(protocol(analyses, [1], CONTROLS), drifting, tmp_path / "live", as_of=on_day(181))
    with pytest.raises(InputError, match="the primary analysis: was sccs, now hc"):
        monitor_study(protocol(dict(reversed(analyses.items())), [1], CONTROLS), drifting, tmp_path / "live")


def test_an_outcome_that_is_blinded_now_never_reads_no_alert(tmp_path):
    rng, doses = np.random.default_rng(4), dosed(np.linspace(0, 300, PEOPLE).astype(int))
    early, late = np.linspace(0, 800, 9).astype(int), np.arange(1400, 1480)
    events = [
        scattered(rng, PEOPLE, CONTROLS, 600, TWO_YEARS),
        # The rate before any dose is that of the history in the first quarter, and far higher in the second.
        Records(np.arange(3700, 3945), 1, np.repeat([-100, 50, 150], [100, 16, 129])),
        *(Records(cases, 1, doses.day[cases] + 5) for cases in (early, late)),
    ]
    study = protocol({"a": HC}, [1], CONTROLS, testing={"rho": 6}, diagnostics={"blind": True, "ease": 1}, **QUARTERLY)
    results = run_study(study, Cdm(PEOPLE, doses, events).write(tmp_path / "cdm"), jobs=1, as_of=on_day(181))
    rows = results.estimates.filter(outcome="1").select("status", "calibrated_signal", "alert").rows()
    assert rows == [("ok", True, False), ("blinded", None, None)]
    assert (
        told(results, "a", 1).startswith("Blinded") and title(results) == "no conclusion, as every outcome is unwatched"
    )


@pytest.mark.slow
def test_every_live_analysis_says_when_its_testing_has_ended(tmp_path):
    rng, doses, late = np.random.default_rng(1), dosed(np.linspace(0, 330, PEOPLE).astype(int)), np.arange(3940, PEOPLE)
    events = [
        scattered(rng, PEOPLE, CONTROLS, 260, TWO_YEARS),
        Records(np.arange(50), 1, -100),
        Records(late, 1, doses.day[late] + 3),
    ]
    study = protocol({"a": HC, "b": HC | {"risk": [1, 21]}}, [1], CONTROLS, testing={"planned_events": 1})
    db = Cdm(PEOPLE, doses, events).write(tmp_path / "cdm")
    results = [monitor_study(study, db, tmp_path / "live", as_of=on_day(day)) for day in (181, 364)][-1].results
    assert all(told(results, analysis, 1).startswith("Testing ended") for analysis in "ab")
    assert title(results) == "no conclusion, as every outcome is unwatched"
