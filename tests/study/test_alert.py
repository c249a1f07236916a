"""The alert through whole runs, in hindsight and live, with a few events and with thousands."""

import json
import math

import numpy as np
import polars as pl
import pytest
import yaml
from polars.testing import assert_frame_equal
from pytest import approx
from scipy import stats

from cdm_surveil import InputError, load_results, monitor_study, run_study
from cdm_surveil.stats import fit_bias, spending_boundary
from tests.support.designs import flu_study
from tests.support.truth import CONTROLS, ONE_LOOK, after, dosed, holds_alpha, interest, live, told
from validation.cdm import DAYS, Cdm, Records, on_day, protocol, scattered

SCCS, HC = {"design": "sccs"}, {"design": "historical_comparator"}
TWO_YEARS = range(-DAYS, DAYS)
ALERT = ["alert", "would_alert", "alert_threshold", "alert_detectable_rr", "alert_alpha", "information", "calibrates"]


@pytest.fixture(scope="module")
def early_harm(tmp_path_factory):
    """Outcome 1 has four cases after the first doses and eight later, against 0.8 expected. Outcome 2 is unaffected."""
    rng, people = np.random.default_rng(1), 20_000
    days = np.linspace(0, 330, people // 4).astype(int)
    cases = np.array([0, 100, 200, 300, *range(2000, 4400, 300)])
    unvaccinated = np.arange(people - 80, people)
    events = [
        scattered(rng, people, [*CONTROLS, 2], 2400, TWO_YEARS),
        Records(cases, 1, days[cases] + 7),
        Records(unvaccinated, 1, np.linspace(-DAYS, DAYS - 1, 80)),
    ]
    return Cdm(people, dosed(days), events).write(tmp_path_factory.mktemp("early") / "cdm")


@pytest.mark.parametrize(
    "keys",
    [
        {"testing": {"calibration": "fitted", "family": "study", "alpha": 0.3}, "completeness": {0: 0.2, 3000: 1}},
        {"testing": {"alpha": 0.3, "planned_events": 12, "rho": 2, "null_rr": 0.9, "start_testing": "2017-12-01"}}
        | {"diagnostics": {"screen_controls": True, "blind": True, "rare_outcome": 0.001, "pre_exposure": 1}},
    ],
    ids=["plain", "screened and blinded"],
)
@pytest.mark.slow
def test_run_gives_the_alerts_of_monitor_in_every_design(simulated, tmp_path, keys):
    study = flu_study(controls=16, looks={"dates": ["2017-10-20", "2017-12-10", "2018-02-15"]}, **keys)
    hindsight, looks = run_study(study, simulated, jobs=1), live(study, simulated, tmp_path / "live")
    columns = ["analysis", "outcome", "look", "status", "observed", "expected", "bias_mean", *ALERT]
    columns += ["failed_diagnostics"] * study.diagnostics.decide
    assert_frame_equal(hindsight.estimates.select(columns), looks[-1].results.estimates.select(columns))
    assert_frame_equal(hindsight.alerts(), looks[-1].results.alerts())
    assert hindsight.estimates.filter("would_alert")["analysis"].n_unique() >= len(study.variants) - 3
    assert hindsight.estimates.drop_nulls("alert")["analysis"].unique().to_list() == ["hc"]


def test_the_threshold_is_the_public_spending_boundary_under_the_predictive_bias(early_harm):
    study = protocol({"hc": HC}, [1, 2], CONTROLS, looks={"every": "3 months"}, testing={"calibration": "fitted"})
    results = run_study(study, early_harm)
    series = results.estimates.filter(outcome="2")
    targets = [0.05 * cutoff.timetuple().tm_yday / DAYS for cutoff in study.cutoffs]
    assert series["alert_alpha"].to_list() == approx(targets)
    for look in range(1, 5):
        bias = fit_bias(results.profile("vaccine", "hc", str(control), look) for control in CONTROLS)
        boundary = spending_boundary(np.diff(series["expected"][:look], prepend=0), targets[:look], bias=bias)
        assert series["alert_threshold"][look - 1] == boundary.counts[-1]
    crossed = (pl.col("observed") >= pl.col("alert_threshold")).cum_max().over("outcome")
    assert results.estimates.filter(~pl.col("is_control")).select((crossed == pl.col("alert")).all()).item()
    assert results.alerts().select("outcome", "look", "observed").rows() == [("1", 1, 4)]


@pytest.mark.long
def test_one_rule_in_one_analysis_alerts_so_the_false_rate_is_alpha(tmp_path):
    rng, people, nulls = np.random.default_rng(2), 20_000, range(1, 301)
    events = [scattered(rng, people, [*CONTROLS, *nulls], 400, TWO_YEARS)]
    db = Cdm(people, dosed(rng.integers(0, 330, people // 2)), events).write(tmp_path / "cdm")
    analyses = {"hc": HC, "sccs": SCCS | {"primary": True}, "scri": {"design": "scri", "control": [29, 56]}}
    looks = live(protocol(analyses, nulls, CONTROLS, looks={"every": "2 months"}), db, tmp_path / "live")
    alerts = [alert for look in looks for alert in look.alerts]
    signals = {signal["outcome"] for look in looks for signal in look.new_signals}
    assert {alert["analysis"] for alert in alerts} == {"sccs"} and looks[-1].false_alerts_expected == approx(15)
    assert sorted(alert["outcome"] for alert in alerts) == sorted(looks[-1].results.alerts()["outcome"])
    assert holds_alpha(interest(looks[-1].results, analysis="sccs")["alert"]) and len(signals) > 2 * len(alerts)


@pytest.mark.long
@pytest.mark.parametrize(
    ("analysis", "mean"),
    [
        (SCCS | {"exclude": [-30, -1]}, 7),
        ({"design": "cox", "comparator": "random_day"}, 45),
        ({"design": "concurrent_comparator", "control": [29, 56]}, 45),
    ],
    ids=["sccs", "cox", "concurrent"],
)
@pytest.mark.parametrize("every", ["1 year", "4 months"])
def test_three_events_of_unequal_chance_hold_alpha_in_every_test(tmp_path, analysis, mean, every):
    rng, people, nulls = np.random.default_rng(3), 20_000, range(1, 401)
    events = [scattered(rng, people, CONTROLS, 30 * mean), scattered(rng, people, nulls, mean)]
    leaves = np.where(rng.random(people) < 0.2, rng.integers(30, DAYS, people), 500)
    cdm = Cdm(people, dosed((330 * rng.beta(2, 3, people // 2)).astype(int)), events, last_day=leaves)
    study = protocol({"a": analysis}, nulls, CONTROLS, looks={"every": every})
    rows = interest(run_study(study, cdm.write(tmp_path / "cdm")), status="ok")
    assert 2 <= (rows["observed"] + rows["comparison_events"]).median() <= 4
    assert all(holds_alpha(rows[rule]) for rule in ("signal", "calibrated_signal", "alert"))
    if every == "1 year":
        # The LLR's signed root is not a count's exact tail, but no count with p = 0.1 by either may signal.
        assert (rows.filter("signal")["p_upper"] < 0.1).all()


@pytest.mark.slow
def test_a_case_series_gains_evidence_from_time_with_no_case(tmp_path):
    rng, people = np.random.default_rng(4), 10_000
    days = np.arange(people) % 30
    events = [scattered(rng, people, CONTROLS, 400), Records(np.arange(5), 1, days[:5] + 10)]
    looks = live(
        protocol({"a": SCCS}, [1], CONTROLS), Cdm(people, dosed(days), events).write(tmp_path / "c"), tmp_path / "o"
    )
    series = looks[-1].results.estimates.filter(outcome="1")
    assert series["observed"].to_list() == [5] * 12 and series["note"].null_count() == 12
    # Five of five on 28 of 90 days has a chance of 0.003, within March's 0.012; on 28 of 59 days, 0.024.
    assert [len(look.alerts) for look in looks] == [0, 0, 1] + [0] * 9 and series["calibrated_signal"][2]
    assert series["llr"][-1] == approx(5 * math.log(365 / 28))


@pytest.mark.slow
def test_what_is_left_of_alpha_is_spent_at_the_end_with_no_new_event(tmp_path):
    rng, people = np.random.default_rng(5), 10_000
    days = np.arange(people) % 30
    events = [scattered(rng, people, CONTROLS, 4000), Records(np.arange(5), 1, days[:5] + 10)]
    study = protocol({"a": {"design": "scri", "control": [29, 56]}}, [1], CONTROLS, looks={"dates": ["2021-04-30"]})
    looks = live(study, Cdm(people, dosed(days), events).write(tmp_path / "cdm"), tmp_path / "live")
    # Five of five at even odds has a chance of 0.031.
    assert [len(look.alerts) for look in looks] == [0, 1]


@pytest.mark.slow
@pytest.mark.parametrize("analysis", [SCCS, HC, SCCS | {"adjust": "season"}], ids=["sccs", "historical", "adjusted"])
def test_under_a_downward_bias_an_alert_needs_no_more_events_than_expected(tmp_path, analysis):
    rng, people, nulls = np.random.default_rng(7), 100_000, range(2, 42)
    days = rng.integers(100, 130, people // 2)
    person, concept, day = scattered(rng, people, [1, *nulls, *CONTROLS], 14_000, TWO_YEARS)
    since = day - np.append(days, np.full(people // 2, 9999))[person]
    kept = (since < 1) | (since > 28) | (rng.random(len(day)) < np.where(concept == 1, 0.85, 0.5))
    db = Cdm(people, dosed(days), [Records(person[kept], concept[kept], day[kept])]).write(tmp_path / "cdm")
    rows = interest(run_study(protocol({"a": analysis}, [1, *nulls], CONTROLS, **ONE_LOOK), db))
    harm = rows.row(0, named=True)
    assert harm["alert"] and harm["observed"] < harm["expected"] and not harm["calibrated_signal"]
    assert holds_alpha(rows["alert"][1:])


@pytest.mark.slow
def test_every_rule_obeys_the_minimum_of_events(early_harm, tmp_path):
    for least, rules in ((4, 2), (5, 0)):
        study = protocol({"hc": HC}, [1], CONTROLS, testing={"min_events": least})
        done = monitor_study(study, early_harm, tmp_path / str(least), as_of=on_day(30))
        row = run_study(study, early_harm, as_of=on_day(30)).estimates.row(0, named=True)
        assert row["observed"] == 4 and row["p1"] > 0.99 and row["bayes_signal"] == row["alert"] == bool(rules)
        assert (len(done.new_signals), len(done.alerts)) == (rules, rules // 2)


@pytest.mark.slow
def test_an_alert_is_announced_once_when_its_blind_lifts(early_harm, tmp_path):
    study = protocol({"hc": HC}, [1], CONTROLS, looks={"every": "2 months"}, diagnostics={"blind": True})
    looks = live(study, early_harm, tmp_path / "live")
    series = looks[-1].results.estimates.filter(outcome="1")
    hidden = [status == "blinded" for status in series["status"]]
    assert hidden[0] and not hidden[-1] and hidden == ["power" in names for names in series["failed_diagnostics"]]
    lifts = [look == hidden.index(False) for look in range(6)]
    assert [len(look.alerts) for look in looks] == lifts == [len(look.new_signals) / 2 for look in looks]
    assert run_study(study, early_harm).alerts()["look"].to_list() == [lifts.index(True) + 1]


@pytest.mark.slow
def test_an_alert_is_announced_when_an_amendment_lifts_its_blind(early_harm, tmp_path):
    blinded, shown = (protocol({"hc": HC}, [1], CONTROLS, diagnostics={"blind": blind}) for blind in (True, False))
    assert monitor_study(blinded, early_harm, tmp_path / "live", as_of=on_day(30)).alerts == []
    done = monitor_study(shown, early_harm, tmp_path / "live", as_of=on_day(58), amend="Unblinded by the board")
    assert [alert["look"] for alert in done.alerts] == [1] and done.alerts[0]["failed_diagnostics"].count("power")
    assert "New alert" in (tmp_path / "live" / "report.html").read_text(encoding="utf-8")


def test_a_blind_can_be_lifted_with_no_look_due(early_harm, tmp_path):
    blinded, shown = (protocol({"hc": HC}, [1], CONTROLS, diagnostics={"blind": blind}) for blind in (True, False))
    assert live(blinded, early_harm, tmp_path / "live", [on_day(30)])[0].alerts == []
    done, again = (monitor_study(shown, early_harm, tmp_path / "live", as_of=on_day(30), amend="Yes") for _ in range(2))
    assert (done.action, [alert["observed"] for alert in done.alerts], again.alerts) == ("nothing_due", [4], [])
    assert load_results(tmp_path / "live").alerts()["outcome"].to_list() == ["1"]


@pytest.mark.slow
def test_a_harm_after_the_planned_events_is_called_untested_and_not_negative(tmp_path):
    rng, people = np.random.default_rng(1), 5000
    doses = dosed(np.linspace(0, 330, people).astype(int))
    late = np.arange(people - 60, people)
    events = [scattered(rng, people, CONTROLS, 260, TWO_YEARS), Records(late, 1, doses.day[late] + 3)]
    db = Cdm(people, doses, [*events, Records(np.arange(50), 1, -100)]).write(tmp_path / "cdm")
    study = protocol({"hc": HC}, [1], CONTROLS, looks={"every": "3 months"}, testing={"planned_events": 1.5})
    for results in (run_study(study, db), live(study, db, tmp_path / "live")[-1].results):
        assert interest(results)["observed"].item() == 60 and results.alerts().is_empty()
        assert "Testing ended" in told(results, "hc", 1) and "before the look of 2021-09-30" in told(results, "hc", 1)


@pytest.mark.slow
def test_looks_after_the_data_end_raise_no_alert_that_monitor_would_not(tmp_path):
    rng, people, outcomes = np.random.default_rng(1), 5000, range(1, 101)
    doses = dosed(rng.integers(0, 90, people))
    events = [scattered(rng, people, [*CONTROLS, *outcomes], 260, TWO_YEARS), after(rng, doses, outcomes, 7)]
    db = Cdm(people, doses, events, last_day=119).write(tmp_path / "cdm")
    study = protocol({"hc": HC}, outcomes, CONTROLS, looks={"every": "2 months"})
    hindsight, looks = run_study(study, db, jobs=1), live(study, db, tmp_path / "live")
    assert looks[-1].look == 2 and 10 < len(hindsight.alerts()) < 90
    assert_frame_equal(*(found.alerts().drop("failed_diagnostics") for found in (hindsight, looks[-1].results)))


@pytest.mark.slow
def test_a_new_primary_analysis_does_not_announce_an_alert_again(early_harm, tmp_path):
    first, second = (
        protocol({"a": HC, "b": HC | {"risk": [1, 14], "primary": b}}, [1], CONTROLS) for b in (False, True)
    )
    assert len(monitor_study(first, early_harm, tmp_path / "live", as_of=on_day(30)).alerts) == 1
    done = monitor_study(second, early_harm, tmp_path / "live", as_of=on_day(58), amend="A shorter window")
    assert done.alerts == [] and done.results.alerts()["analysis"].to_list() == ["a"]
    assert told(done.results, "b", 1).startswith("Alert")


@pytest.mark.slow
def test_a_study_can_share_one_alpha_and_still_add_an_outcome(early_harm, tmp_path):
    def study(outcomes, family="study"):
        return protocol({"hc": HC}, outcomes, CONTROLS, looks={"dates": [on_day(291)]}, testing={"family": family})

    shared, each = (interest(run_study(study([1, 2, 3, 4], f), early_harm), outcome="2") for f in ("study", "outcome"))
    assert (shared["alert_alpha"].item(), each["alert_alpha"].item()) == approx((0.0125, 0.05))
    assert shared["alert_threshold"].item() > each["alert_threshold"].item()
    assert shared["calibrated_critical_value"].item() == each["calibrated_critical_value"].item()

    assert live(study([2]), early_harm, tmp_path / "live", [on_day(291)])[0].false_alerts_expected == approx(0.05)
    with pytest.raises(InputError, match="could reset alpha"):
        monitor_study(study([2], "outcome"), early_harm, tmp_path / "live", amend="Please")
    done = monitor_study(study([2, 1]), early_harm, tmp_path / "live")
    # Four fifths of the year had all the alpha; the last fifth is shared.
    rows = done.results.estimates.filter(outcome="2")
    assert rows["alert_alpha"].to_list() == approx([0.04, 0.045]) and rows["alert_threshold"].null_count() == 0
    assert done.false_alerts_expected == approx(0.045 + 0.025)


@pytest.mark.slow
def test_the_commands_lead_with_alerts(early_harm, tmp_path, cli):
    path = tmp_path / "study.yaml"
    path.write_text(yaml.safe_dump(protocol({"hc": HC}, [1, 2], CONTROLS).as_json()))
    command = ["monitor", path, "--db", early_harm, "--alert-exit-code", 10, "--signal-exit-code", 11, "--as-of"]
    code, printed, _ = cli(*command, on_day(30), "--out", tmp_path / "text")
    assert code == 10 and printed.startswith("New alert: 1 after vaccine, on 2021-01-31. Failed diagnostics: ")
    assert "expect up to 0.1 false alerts" in printed and printed.index("Supporting evidence") > printed.index("0.1 f")
    code, printed, _ = cli(*command, on_day(58), "--out", tmp_path / "text")
    assert code == 0 and "New alert" not in printed and "Alert: 1 after vaccine" in printed

    code, printed, _ = cli(*command, on_day(30), "--out", tmp_path / "json", "--json")
    answer = json.loads(printed)
    assert code == 10 and next(iter(answer)) == "alerts" and answer["false_alerts_expected"] == 0.1
    assert [(a["outcome"], a["observed"], "power" in a["failed_diagnostics"]) for a in answer["alerts"]] == [
        ("1", 4, True)
    ]
    assert cli("run", path, "--db", early_harm, "--out", tmp_path / "run")[1].startswith(
        "known-truth: 1 alert to review"
    )


@pytest.mark.parametrize(
    ("mean", "calibration", "warns"), [(26, "fitted", True), (26, "predictive", False), (600, "fitted", False)]
)
def test_a_fitted_null_on_sparse_controls_is_warned_of(tmp_path, mean, calibration, warns):
    rng, people = np.random.default_rng(8), 20_000
    events = [scattered(rng, people, [1, *CONTROLS], mean, TWO_YEARS)]
    db = Cdm(people, dosed(rng.integers(0, 330, people)), events).write(tmp_path / "cdm")
    results = run_study(protocol({"hc": HC}, [1], CONTROLS, testing={"calibration": calibration}, **ONE_LOOK), db)
    assert any("sparse controls in hc" in caution for caution in results.manifest["cautions"]) == warns


def test_controls_that_fail_their_diagnostics_can_be_kept_out_of_the_bias_fit(tmp_path):
    rng, people, sound, odd = np.random.default_rng(9), 5000, CONTROLS[:10], CONTROLS[10:12]
    doses = dosed(rng.integers(60, 180, people))
    around = after(rng, Records(doses.person, day=doses.day - 31), odd, 300, last=59)
    events = [
        scattered(rng, people, [1, *sound], 140),
        scattered(rng, people, odd, 30),
        around,
        after(rng, doses, [1], 25),
    ]
    db = Cdm(people, doses, events).write(tmp_path / "cdm")

    def run(controls, screen):
        return run_study(protocol({"a": SCCS}, [1], controls, diagnostics={"screen_controls": screen}, **ONE_LOOK), db)

    screened, everyone = run(CONTROLS[:12], True), run(CONTROLS[:12], False)
    kept = screened.estimates.filter("calibrates")["outcome"].cast(int).to_list()
    assert len(kept) >= 9 and set(kept) <= set(sound) and everyone.estimates["controls"][0] == 12
    columns = ["controls", "null_sd", "bias_sd", "p1", "alert"]
    assert_frame_equal(interest(screened).select(columns), interest(run(kept, False)).select(columns))
    assert (
        interest(screened)["alert"].item()
        and interest(screened)["bias_sd"].item() < everyone.estimates["bias_sd"][0] / 2
    )


@pytest.mark.parametrize(("rr", "expected"), [(1, 2), (2, 10), (10, 2), (30, 1), (3, 1000)])
@pytest.mark.long
def test_the_interval_of_excess_events_covers(tmp_path, rr, expected):
    rng, people, outcomes = np.random.default_rng(10), 100_000, range(1, 101 if expected > 100 else 301)
    doses = dosed(rng.integers(0, 280, people))
    span = range(-DAYS * (expected < 100), DAYS)
    events = [
        scattered(rng, people, outcomes, expected * len(span) / 28, span),
        after(rng, doses, outcomes, expected * (rr - 1)),
    ]
    analyses = {"sccs": SCCS, "scri": {"design": "scri", "control": [43, 70]}}
    analyses |= {"estimated": HC | {"baseline": "estimated"}} if expected < 100 else {}
    study = protocol(analyses, outcomes, [], every_record=True, **ONE_LOOK)
    results = run_study(study, Cdm(people, doses, events).write(tmp_path / "cdm"), jobs=1)
    truth = 1e6 * expected * (rr - 1) / people
    for analysis in analyses:
        rows = interest(results, analysis=analysis, status="ok")
        covered = int(((rows["excess_low"] <= truth) & (truth <= rows["excess_high"])).sum())
        # A likelihood interval is a little short with a handful of events, as the rate ratio's is.
        assert stats.binomtest(covered, len(rows), 0.95 if expected > 5 else 0.93, "less").pvalue > 0.01, analysis
        assert (rows["excess_high"] > rows["excess_per_million"]).all() or rr == 1
