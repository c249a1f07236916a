import math

import numpy as np
import polars as pl
import pytest
from pytest import approx
from scipy import stats

from cdm_surveil import InputError, evaluate_study, load_results, monitor_study, run_study
from cdm_surveil.results.advice import recommendations, wilson
from cdm_surveil.results.model import Results
from cdm_surveil.results.schema import TABLES
from cdm_surveil.stats import Profile, correct_bias, fit_bias
from cdm_surveil.study.evaluation import measures, replay
from tests.support.designs import EVERY_DESIGN, flu_study
from tests.support.truth import after, dosed, interest
from validation.cdm import DAYS, Cdm, protocol, scattered

NAN = math.nan


def test_signal_rates_and_times():
    crossed = np.array([[0, 1, 0], [0, 0, 1], [0, 0, 0], [0, 0, 0]], dtype=bool)
    rows = measures.signal_rates(crossed)
    assert [row.signal_rate for row in rows] == [0, 0.25, 0.5]
    assert (rows[0].looks_to_25, rows[0].looks_to_50) == (2, 3)
    assert measures.signal_rates(crossed[:, :2])[0].looks_to_50 is None
    assert wilson(5, 93) == approx(tuple(stats.binomtest(5, 93).proportion_ci(method="wilson")))


def test_a_matched_threshold_lets_through_just_that_share():
    p1 = np.array([[0.5, 0.99], [0.97, 0.6], [NAN, 0.9], [NAN, NAN]])
    assert [measures.matched_threshold(p1, rate) for rate in (0.05, 0.25, 0.5, 1)] == [0.99, 0.97, 0.9, 0]


def test_error_coverage_and_the_share_not_estimable():
    errors = np.array([[NAN, 0.1], [NAN, -0.3], [NAN, -math.inf], [NAN, NAN]])
    first, second = measures.accuracy(errors, np.array([[NAN, 1], [NAN, 0], [NAN, 1], [NAN, NAN]]))
    assert first._asdict() == {"look": 1, "mse": None, "coverage": None, "not_estimable": 1}
    assert second._asdict() == approx({"look": 2, "mse": 0.05, "coverage": 2 / 3, "not_estimable": 0.5})


def test_an_evaluation_agrees_with_the_study_and_with_a_direct_computation(simulated, tmp_path):
    study = flu_study({"hc": {"design": "historical_comparator"}, "scri": EVERY_DESIGN["scri"]}, 30, outcomes=[])
    results = run_study(study, simulated, tmp_path / "out")
    evaluate_study(tmp_path / "out")
    final = load_results(tmp_path / "out")["evaluation"].filter(pl.col("matched_to").is_null(), look=3)
    default = (pl.col("prior_variance") == 4) & (pl.col("threshold") == 0.95) | pl.col("threshold").is_null()

    def flagged(analysis, rule, true_rr):
        row = final.filter(default, analysis=analysis, rule=rule, true_rr=true_rr).row(0, named=True)
        return round(row["signal_rate"] * row["controls"])

    for row in results.false_signals().to_dicts():
        found = [flagged(row["analysis"], rule, 1.0) for rule in ("maxsprt", "calibrated_maxsprt", "bayes_corrected")]
        assert found == [row["signal"], row["calibrated_signal"], row["bayes_signal"]]
        primary = row["analysis"] == results.protocol.primary.id
        assert row["alert"] == (flagged(row["analysis"], "alert", 1.0) if primary else None)

    # A Poisson control shifted to a rate ratio of 2 is one with half the expected count.
    by_bayes, by_maxsprt = set(), set()
    for look in (1, 2, 3):
        rows = results.estimates.filter(analysis="hc", look=look, status="ok").to_dicts()
        for row in rows:
            shifted = Profile.poisson(row["observed"], row["expected"] / 2)
            bias = fit_bias(Profile.poisson(other["observed"], other["expected"]) for other in rows if other is not row)
            by_bayes |= {row["outcome"]} if correct_bias(shifted, bias).p1 > 0.95 else set()
            by_maxsprt |= {row["outcome"]} if shifted.llr > row["calibrated_critical_value"] else set()
    assert (flagged("hc", "bayes_corrected", 2.0), flagged("hc", "calibrated_maxsprt", 2.0)) == (
        len(by_bayes),
        len(by_maxsprt),
    )
    assert by_maxsprt and "most powerful analysis" in (tmp_path / "out" / "report.html").read_text()


def test_the_recommendation_is_the_most_powerful_that_holds_its_error_rate(finished):
    rates = {"hc": (20, 90, 100), "hc_age_sex": (6, 50, 100), "sccs": (2, 40, 100), "scri": (0, 9, 10)}
    rows = [
        {"exposure": "vaccine", "analysis": analysis, "rule": "alert", "true_rr": rr, "look": 9, "controls": total}
        | {"signal_rate": found / total, "low": wilson(found, total)[0], "real_power": true / total}
        for analysis, (false, true, total) in rates.items()
        for rr, found in ((1.0, false), (2.0, 5))
    ]
    results = Results(
        load_results(finished).manifest, {"evaluation": TABLES["evaluation"].complete(pl.DataFrame(rows))}
    )
    assert [(found.analysis, found.power) for found in recommendations(results)] == [("hc_age_sex", 0.5)]


@pytest.mark.parametrize(("expected", "rr"), [(1, 4.0), (10, 2.0)])
@pytest.mark.long
def test_the_power_for_a_real_effect_is_that_of_real_effects_in_every_analysis(tmp_path, expected, rr):
    rng, people, controls, harms = np.random.default_rng(1), 20_000, range(1000, 1150), range(1, 301)
    doses = dosed(rng.integers(0, 300, people))
    events = [
        scattered(rng, people, [*controls, *harms], expected * 2 * DAYS / 28, range(-DAYS, DAYS)),
        after(rng, doses, harms, expected * (rr - 1)),
    ]
    analyses = {
        "sccs": {"design": "sccs"},
        "hc": {"design": "historical_comparator"},
        "estimated": {"design": "historical_comparator", "baseline": "estimated"},
        "concurrent": {"design": "concurrent_comparator", "control": [29, 56]},
    }
    study = protocol(analyses, harms, controls, looks={"every": "4 months"})
    results = evaluate_study(run_study(study, Cdm(people, doses, events).write(tmp_path / "cdm"), jobs=1), jobs=1)
    final, latest = results["evaluation"].filter(look=3), results.latest()
    for analysis in analyses:
        null = final.filter(analysis=analysis, rule="alert", true_rr=1).row(0, named=True)
        assert (
            round(null["signal_rate"] * null["controls"])
            == latest.filter("is_control", "would_alert", analysis=analysis).height
        )
        for rule, column in (("alert", "would_alert"), ("calibrated_maxsprt", "calibrated_signal")):
            said = final.filter(analysis=analysis, rule=rule, true_rr=rr).row(0, named=True)
            # Three standard errors of the difference between shares of 150 and of 300.
            assert said["real_power"] == approx(interest(results, analysis=analysis)[column].mean(), abs=0.15)
    assert "power for a real rate ratio of 2" in str(recommendations(results)[0])


@pytest.mark.slow
@pytest.mark.parametrize("calibration", ["predictive", "fitted"])
def test_a_control_that_joined_late_has_no_power_before_it_did(simulated, tmp_path, calibration):
    analyses = {"hc": {"design": "historical_comparator", "baseline": "estimated"}}
    for day, controls, reason in (("2018-02-28", 7, None), ("2018-05-31", 40, "More controls.")):
        study = flu_study(analyses, controls, testing={"calibration": calibration})
        monitor_study(study, simulated, tmp_path, as_of=day, amend=reason)
    rates = evaluate_study(tmp_path)["evaluation"].drop_nulls("real_power").filter(true_rr=4.0)
    found = rates.select(flagged=(pl.col("real_power") * pl.col("controls")).round(), look="look")
    assert found.filter(look=1)["flagged"].max() <= 7 < found.filter(look=2)["flagged"].min()


def test_events_arrive_at_the_pace_of_the_controls_that_both_looks_have():
    means = np.array([[1.0, 2, 4], [0, 0, 400], [30, 60, 0]])
    assert replay._arrived(means, means > 0) == approx([0.25, 0.5, 1])
    assert replay._arrived(np.array([[0.0, 3, 2, 4]]), np.ones((1, 4), bool)) == approx([0, 0.5, 0.5, 1])


def test_without_controls_there_is_nothing_to_evaluate(simulated):
    with pytest.raises(InputError, match="Add negative_controls"):
        evaluate_study(run_study(flu_study({"sccs": EVERY_DESIGN["sccs"]}, 0), simulated))
