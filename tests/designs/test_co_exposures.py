"""Co-exposures: against R, and in whole runs with a known effect of each vaccine."""

import math

import numpy as np
import polars as pl
import pytest
from pytest import approx
from scipy.stats import fisher_exact

from cdm_surveil import InputError, evaluate_study, export_study, fit_case_series, pool_network, run_study
from cdm_surveil.report import render
from cdm_surveil.results.advice import recommendations
from tests.support import two_vaccines
from tests.support.truth import holds_alpha, interest, told
from tests.support.two_vaccines import ANALYSES, CO_EXPOSURE, OTHER, add_doses, replicates
from validation.cdm import DAYS, VACCINE, Cdm, Records, protocol, scattered

pytestmark = pytest.mark.filterwarnings("ignore::cdm_surveil.InputWarning")
WINDOWS = [(0, 7), (8, 14)]
# As in the small table of tests/cdm/test_strata.py: MMR alone has a rate ratio of 9, and the two together 27.
TABLE = "case,start,end,event,hib,mmr\n1,0,99,30,,20\n2,0,99,31,,20\n" + "".join(
    f"{case},0,99,{day},20,20\n" for case, day in enumerate((21, 25, 30, 20), 3)
)


def test_hib_and_mmr_match_r_alone_and_in_one_model(reference):
    keys = {"event": "conv", "exposure": "hib", "age_cuts": range(387, 708, 20)}
    path = reference("case_series/condat.tsv")
    assert fit_case_series(path, WINDOWS, **keys)["log_rr"].to_list() == approx([-0.086624, 0.520734], abs=1e-4)
    joint = fit_case_series(path, WINDOWS, co_exposures={"mmr": WINDOWS}, **keys)
    assert joint["co_exposure"].to_list() == [None, None, "mmr", "mmr"]
    assert joint["log_rr"].to_list() == approx([-0.109994, 0.064241, 0.100797, 0.879648], abs=1e-4)
    swapped = fit_case_series(path, WINDOWS, co_exposures={"hib": WINDOWS}, **keys | {"exposure": "mmr"})
    for column in ("log_ci_low", "log_ci_high"):
        assert joint[column].to_list()[2:] == approx(swapped[column].to_list()[:2], abs=1e-4)


def test_the_command_gives_a_row_to_each_vaccine(cli, tmp_path):
    (tmp_path / "cases.csv").write_text(TABLE)
    command = "case-series", tmp_path / "cases.csv", "--risk", "1:10", "--exposure", "hib"
    code, printed, _ = cli(*command, "--co-exposure", "mmr=1:10")
    rows = pl.read_csv(printed.encode()).select("co_exposure", pl.col("log_rr").exp()).rows()
    assert code == 0 and rows == [(None, approx(3, abs=1e-3)), ("mmr", approx(9, abs=1e-3))]
    code, _, errors = cli(*command, "--co-exposure", "mmr")
    assert code != 0 and "COLUMN=FIRST:LAST" in errors


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"co_exposures": {"hib": (1, 10)}}, "both the exposure and a co-exposure"),
        ({"co_exposures": {"mmr": [(1, 10), (10, 20)]}}, "must not overlap"),
        ({"co_exposures": {"mnr": (1, 10)}}, "mnr"),
        ({"co_exposures": {"mmr": (1, 10)}, "event_dependent": True}, "takes no co-exposures"),
    ],
)
def test_a_table_with_an_unusable_co_exposure_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        fit_case_series(pl.read_csv(TABLE.encode()), (1, 10), exposure="hib", **keys)


def test_a_co_exposure_that_nobody_had_or_everybody_had_with_it_has_a_status():
    both = pl.read_csv(TABLE.encode())[2:]
    keys = {"exposure": "hib", "co_exposures": {"mmr": (1, 10)}}
    assert fit_case_series(both, (1, 10), **keys)["status"].to_list() == ["not_estimable"] * 2
    nobody = fit_case_series(both.with_columns(mmr=pl.lit(None, pl.Int64)), (1, 10), **keys)
    assert nobody.select("status", "log_rr").rows() == [("ok", approx(math.log(27))), ("not_estimable", None)]


@pytest.mark.slow
def test_thousands_of_events_give_each_vaccine_its_own_rate_ratio(tmp_path):
    results = replicates(tmp_path / "cdm", 1, expected=1500, together=0.5, alone=0.3, own_rr=1.5, other_rr=2)
    for analysis in ("sccs", "scri"):
        own = interest(results, analysis=analysis)
        for row, truth in ((own, 1.5), (results["co_exposures"].filter(analysis=analysis), 2)):
            error = (row["log_ci_high"].item() - row["log_ci_low"].item()) / 3.92
            assert error < 0.07 and row["log_rr"].item() == approx(math.log(truth), abs=3 * error)
        assert own["would_alert"].item()
    assert interest(results, analysis="plain")["log_ci_low"].item() > math.log(2)


@pytest.mark.long
@pytest.mark.parametrize(("expected", "other_rr"), [(0.5, 1), (0.5, 6), (2, 4), (30, 3)])
def test_a_harm_of_the_co_exposure_is_no_alert(expected, other_rr, tmp_path):
    results = replicates(tmp_path / "cdm", 200, expected=expected, together=0.5, alone=0.3, other_rr=other_rr)
    alerts = {name: interest(results, analysis=name)["would_alert"].fill_null(False) for name in ANALYSES}
    assert holds_alpha(alerts["sccs"]) and holds_alpha(alerts["scri"])
    assert holds_alpha(alerts["plain"]) == (other_rr == 1)


@pytest.mark.slow
def test_a_harm_of_the_co_exposure_is_named_where_there_is_no_alert(tmp_path):
    analyses = {"sccs": ANALYSES["sccs"]}
    results = replicates(tmp_path / "cdm", 1, analyses, expected=50, together=0.5, alone=0.3, other_rr=4)
    assert "The interval of the co-exposure other, which is not tested, lies above 1." in told(results, "sccs", 1)
    assert "assumes that an event does not delay or cancel a dose of other." in told(results, "sccs", 1)


@pytest.mark.slow
@pytest.mark.parametrize("together", [1, 0.97])
def test_a_harm_of_vaccines_that_are_given_together_is_never_called_absent(together, tmp_path):
    analyses = {name: ANALYSES[name] for name in ("sccs", "plain")}
    results = replicates(tmp_path / "cdm", 8, analyses, expected=3, together=together, own_rr=10)
    assert any("Make an analysis without it the primary one" in text for text in results.manifest["cautions"])
    assert interest(results, analysis="plain")["would_alert"].all()
    assert together < 1 or len(results.unwatched()) == 8
    for row in interest(results, analysis="sccs").to_dicts():
        words = told(results, "sccs", row["outcome"])
        assert "would probably have been detected" not in words
        assert "An analysis without `co_exposures` tests the vaccines together" in words


@pytest.mark.slow
def test_a_harm_of_a_vaccine_that_comes_first_blinds_nothing(tmp_path):
    """The other vaccine's risk days are the month before the dose, where a change in rate would fail a diagnostic."""
    rng = np.random.default_rng(1)
    people = np.arange(10_000)
    day = rng.integers(40, 300, len(people))
    had_other = people[::2]
    harmed = rng.choice(had_other, 300)
    harms = Records(harmed, 1, day[harmed] - 30 + rng.integers(1, 29, len(harmed)))
    db = Cdm(len(people), Records(people, day=day), [scattered(rng, people, [1], 1500), harms]).write(tmp_path / "cdm")
    add_doses(db, OTHER, had_other, day[had_other] - 30)
    analyses = {name: ANALYSES[name] for name in ("sccs", "plain")}
    results = run_study(protocol(analyses, [1], [], every_record=True, looks={"every": "1 year"}), db, jobs=1)
    checks = results.diagnostics.filter(diagnostic="pre_exposure")
    assert dict(checks.select("analysis", "status").rows()) == {"sccs": "PASS", "plain": "FAIL"}


@pytest.mark.slow
def test_a_co_exposure_shows_nothing_that_is_blinded_for_it_as_an_exposure(tmp_path):
    """Outcome 1 is common just before the other vaccine, so that pair is blinded. Outcome 2 is not."""
    rng = np.random.default_rng(1)
    db = two_vaccines.write(tmp_path / "cdm", rng, outcomes=[1, 2], expected=100, together=0.2, alone=1)
    doses = pl.read_parquet(db / "drug_exposure.parquet").filter(pl.col("person_id") > two_vaccines.PEOPLE // 2)
    before = doses[:600].select(
        "person_id",
        condition_concept_id=pl.lit(1, pl.Int64),
        condition_start_date=pl.col("drug_exposure_start_date") - pl.duration(days=5),
    )
    events = db / "condition_occurrence.parquet"
    pl.concat([pl.read_parquet(events), before]).write_parquet(events)
    both = [{"id": "vaccine", "concepts": [VACCINE]}, {"id": "other", "concepts": [OTHER]}]
    keys = {"exposures": both, "looks": {"every": f"{DAYS} days"}, "diagnostics": {"blind": True}}
    analyses = {"sccs": {"design": "sccs", "co_exposures": [CO_EXPOSURE | {"name": "Second"}]}}
    results = run_study(protocol(analyses, [1, 2], [], every_record=True, **keys), db, jobs=1)
    assert interest(results, status="blinded").select("exposure", "outcome").rows() == [("other", "1")]
    assert results["co_exposures"].select("exposure", "outcome").rows() == [("vaccine", "2")]
    assert render(results).count('["Second","Days 1 to 28"') == 1


def with_later_doses(folder, analysis_keys=None, **world):
    """An SCRI and an SCCS under a blind, where the other vaccine often follows the exposure."""
    db = two_vaccines.write_with_later_doses(folder, np.random.default_rng(1), **world)
    shared = {"risk": [1, 42], "co_exposures": [CO_EXPOSURE | {"risk": [1, 42]}]} | (analysis_keys or {})
    analyses = {"scri": {"design": "scri", "control": [43, 90]} | shared, "sccs": {"design": "sccs"} | shared}
    keys = {"looks": {"every": "1 year"}, "testing": {"calibration": "none"}, "diagnostics": {"blind": True}}
    return run_study(protocol(analyses, [1], [], every_record=True, **keys), db, jobs=1)


def withheld(results):
    return results.diagnostics.filter(diagnostic="co_doses_withheld")["status"].to_list()


@pytest.mark.slow
def test_a_harm_is_never_called_absent_where_its_events_cancel_the_co_exposure(tmp_path):
    results = with_later_doses(tmp_path / "cdm", own_rr=1.3, stops_for=DAYS)
    assert withheld(results) == ["FAIL", "FAIL"]
    assert interest(results)["status"].to_list() == ["ok", "ok"]
    assert "No alert. This does not rule out an effect" in told(results, "scri", 1)
    for analysis in ("scri", "sccs"):
        words = told(results, analysis, 1)
        assert "would probably have been detected" not in words
        assert "An analysis without `co_exposures` does not rest on this" in words


@pytest.mark.slow
@pytest.mark.parametrize(
    "world",
    [{"own_rr": 4}, {"own_rr": 8, "harm": (29, 42)}, {"own_rr": 4, "harm": (1, 70)}, {"own_rr": 1, "other_rr": 4}],
)
def test_a_harm_alone_is_not_taken_for_withheld_doses_of_the_co_exposure(world, tmp_path):
    assert withheld(with_later_doses(tmp_path / "cdm", **world)) == ["PASS", "PASS"]


@pytest.mark.slow
@pytest.mark.parametrize(("keys", "status"), [({}, "FAIL"), ({"exclude": [-30, -1]}, "PASS")])
def test_exclude_answers_an_event_that_stops_the_co_exposure_for_a_month(keys, status, tmp_path):
    assert withheld(with_later_doses(tmp_path / "cdm", keys, own_rr=1, stops_for=30)) == [status, status]


@pytest.mark.slow
def test_a_network_rules_out_no_effect_where_its_sites_fit_a_co_exposure(tmp_path):
    analyses = {name: ANALYSES[name] for name in ("sccs", "plain")}
    study = protocol(analyses, [1], two_vaccines.CONTROLS, every_record=True, looks={"every": "1 year"})
    rng = np.random.default_rng(1)
    for site in "ab":
        db = two_vaccines.write(tmp_path / site, rng, outcomes=[1], expected=50, together=0.5, alone=0.3)
        export_study(run_study(study, db, jobs=1, database_id=site), tmp_path / f"{site}.zip")
    pooled = pool_network([tmp_path / "a.zip", tmp_path / "b.zip"], jobs=1)
    words = told(pooled, "sccs", 1)
    assert "No alert. This does not rule out an effect" in words and "estimates stay at the sites" in words
    assert "would probably have been detected" in told(pooled, "plain", 1)
    assert render(pooled).count("Each site fitted other in the same model") == 1


def with_controls(folder, analyses, count, **world):
    """The results of so many outcomes, each the size of a control."""
    outcomes = range(1, count + 1)
    db = two_vaccines.write(folder, np.random.default_rng(1), outcomes=outcomes, expected=115, **world)
    keys = {"every_record": True, "looks": {"every": "6 months"}}
    return run_study(protocol(analyses, outcomes, two_vaccines.CONTROLS, **keys), db, jobs=1)


@pytest.mark.slow
def test_an_analysis_that_loses_most_of_its_information_to_a_co_exposure_is_not_recommended(tmp_path):
    analyses = {name: ANALYSES[name] for name in ("sccs", "plain")}
    evaluated = evaluate_study(with_controls(tmp_path / "cdm", analyses, 1, together=0.9), jobs=1)
    rates = evaluated["evaluation"].filter(rule="alert", true_rr=1.5, look=2)
    for column in ("real_power", "signal_rate"):
        power = dict(rates.select("analysis", column).rows())
        assert power["sccs"] < 0.6 and power["plain"] > 0.8
    assert [each.analysis for each in recommendations(evaluated)] == ["plain"]


@pytest.mark.long
@pytest.mark.parametrize("analysis", ["sccs", "scri"])
@pytest.mark.parametrize(("together", "alone"), [(0.85, 0), (0.9, 0.1)])
def test_the_evaluated_power_with_a_co_exposure_is_that_for_planted_harms(analysis, together, alone, tmp_path):
    world = {"together": together, "alone": alone, "own_rr": 1.5}
    results = with_controls(tmp_path / "cdm", {analysis: ANALYSES[analysis]}, 100, **world)
    rates = evaluate_study(results, jobs=1)["evaluation"].filter(rule="alert", true_rr=1.5, look=2)
    power, controls = rates.select("real_power", "controls").row(0)
    found = round(power * controls)
    alerts = len(results.alerts())
    assert fisher_exact([[found, controls - found], [alerts, 100 - alerts]]).pvalue > 0.01
