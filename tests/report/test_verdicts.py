"""What the terminal and the report's first screen say where there is no alert."""

import html
import re
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from cdm_surveil import export_study, pool_network, run_study
from cdm_surveil.cli import console
from cdm_surveil.report import render, summary
from cdm_surveil.report.view import View
from tests.support.truth import dosed, told
from validation.cdm import DAYS, Cdm, Records, on_day, protocol

PEOPLE, CONTROLS = 3_000, range(1000, 1020)
RAISED, QUIET, ONE_EVENT, NO_EVENT, HARM = 1, 2, 3, 4, 5


@pytest.fixture(scope="module")
def db(tmp_path_factory):
    """Events spread evenly over the year, of which 20 fall on risk days; and 18 and 100 more for two outcomes."""
    rng = np.random.default_rng(0)
    doses = dosed(np.linspace(0, 330, PEOPLE).astype(int))
    events = [Records([0], ONE_EVENT, 3)]
    for concept in (RAISED, QUIET, HARM, *CONTROLS):
        cases = rng.choice(PEOPLE, 260, replace=False)
        since_dose = np.linspace(1, DAYS, len(cases)).astype(int)
        events.append(Records(cases, concept, (doses.day[cases] + since_dose) % DAYS))
    for concept, extra in ((RAISED, 18), (HARM, 100)):
        cases = np.linspace(0, PEOPLE - 1, extra).astype(int)
        events.append(Records(cases, concept, doses.day[cases] + 9))
    return Cdm(PEOPLE, doses, events).write(tmp_path_factory.mktemp("verdicts") / "cdm")


def run(db, outcomes, every="1 year", **testing):
    keys = {"looks": {"every": every}, "testing": testing}
    study = protocol({"a": {"design": "sccs"}}, outcomes, CONTROLS, True, **keys)
    return run_study(study, db, jobs=1)


def first_screen(results):
    section = re.search(r'(?s)<section id="summary">.*?</section>', render(results))[0]
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", section)).split())


def terminal(results, capsys, tmp_path):
    console.findings(results, tmp_path)
    return " ".join(capsys.readouterr().out.split())


def pooled(sites, tmp_path, withhold_small=False):
    zips = [tmp_path / f"{site.facts.site.id}.zip" for site in sites]
    for site, path in zip(sites, zips, strict=True):
        export_study(site, path, withhold_small=withhold_small)
    return pool_network(zips, controls="none", jobs=1)


@pytest.mark.parametrize("where", ["site", pytest.param("network", marks=pytest.mark.slow)])
def test_unwatched_pairs_are_counted_and_never_called_no_alert(db, where, capsys, tmp_path):
    results = run(db, [QUIET, ONE_EVENT, NO_EVENT, HARM])
    if where == "network":
        results = pooled([results], tmp_path)
        assert results["network_sites"].sort("outcome")["alert"].to_list() == [False, None, None, True]
    for said in (first_screen(results), terminal(results, capsys, tmp_path)):
        assert "1 alert to review, with 2 of 4 outcomes unwatched" in said
        assert "Unwatched: 2 pairs" in said and "Too few events" in said and "Could not be tested" in said
        assert said.count("No alert") == 1


def test_a_pair_with_no_row_is_on_the_first_screen(db):
    results = run(db, [QUIET, HARM])
    without = replace(results, tables={"estimates": results.estimates.filter(pl.col("outcome") != str(HARM))})
    view = View(without)
    assert summary.title(view, summary.headlines(view)) == "no alert, with 1 of 2 outcomes unwatched"
    assert "5 after vaccine. The latest look has no result for it." in first_screen(without)


@pytest.mark.parametrize(
    ("settings", "why"),
    [
        ({"family": "study", "alpha": 1e-4}, "allows for an alpha that 2 tests share, and the interval does not"),
        ({"alpha": 1e-4, "every": "6 months"}, "allows for repeated looks, and the interval does not"),
        ({"alpha": 1e-4}, "alpha is stricter than the interval's"),
        ({"min_events": 60}, "needs 60 events"),
        ({"null_rr": 2}, "the margin of 2"),
        ({"start_testing": on_day(400)}, "Testing starts on"),
    ],
)
def test_an_interval_above_one_with_no_alert_is_said_and_explained(db, settings, why, capsys, tmp_path):
    results = run(db, [QUIET, RAISED], **settings)
    assert results.alerts().is_empty() and results.latest().filter(outcome=str(RAISED))["posterior_low"].item() > 0
    line = told(results, "a", RAISED)
    assert "interval lies above 1" in line and why in line and "chance" not in line and "detected" not in line
    assert why in terminal(results, capsys, tmp_path)
    assert "interval" not in told(results, "a", QUIET)


def test_a_raised_estimate_is_spelt_out_among_many_outcomes(db):
    view = View(run(db, [*range(10, 20), RAISED], alpha=1e-4))
    lines = summary.headlines(view)
    assert [line.outcome for line in summary.leading(lines)] == [str(RAISED)]
    assert summary.title(view, lines) == "no alert, with 1 raised estimate and 10 of 11 outcomes unwatched"


def test_the_rate_ratio_that_would_be_detected_is_rounded_up_and_is_the_alerts_own(db):
    results = run(db, [QUIET])
    for detectable, shown in ((1.04, "1.1"), (2.0, "2.0"), (10.2, "11")):
        estimates = results.estimates.with_columns(alert_detectable_rr=pl.when(~pl.col("is_control")).then(detectable))
        changed = replace(results, tables=results.tables | {"estimates": estimates})
        assert f"about {shown} or more" in told(changed, "a", QUIET)
    assert told(results, "a", CONTROLS[0]).strip() == "No alert."


@pytest.mark.slow
def test_a_pool_of_sites_that_withhold_small_counts_claims_no_power(db, tmp_path):
    sites = [run(db, [QUIET])]
    assert "would probably have been detected" in told(pooled(sites, tmp_path), "a", QUIET)
    assert "does not rule out an effect" in told(pooled(sites, tmp_path, withhold_small=True), "a", QUIET)
