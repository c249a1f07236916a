"""Case series whose events stop later doses, or kill."""

import math

import numpy as np
import polars as pl
import pytest
from pytest import approx

from cdm_surveil import (
    InputWarning,
    evaluate_study,
    export_study,
    fit_case_series,
    monitor_study,
    pool_network,
    run_study,
)
from cdm_surveil.report import render
from tests.support.cdm import Person, study, tables

TABLES = {"rotdat": ("intus", ["rv", "rvd2"]), "siddat": ("sids", ["hex", "hexd2", "hexd3"])}
DEPENDENT = {"design": "sccs", "risk": [1, 14], "event_dependent": True}


def test_the_r_packages_estimates_and_intervals(reference):
    expected = pl.read_csv(reference("event_dependent/expected.csv")).filter(~pl.col("term").str.starts_with("age"))
    assert expected["model"].n_unique() == 8
    for _, terms in expected.group_by("model"):
        model = terms.row(0, named=True)
        event, doses = TABLES[model["data"]]
        windows = [tuple(map(int, window.split("-"))) for window in model["windows"].split()[0].split(";")]
        fitted = fit_case_series(
            reference(f"event_dependent/{model['data']}.csv"), windows, event=event, exposure=doses,
            age_cuts=[int(cut) for cut in (model["age_cuts"] or "").split(";") if cut],
            by_dose="by dose" in model["windows"], event_dependent=model["method"] == "eventdepenexp",
        )  # fmt: skip
        assert fitted["log_rr"].to_list() == approx(terms["log_rr"].to_list(), abs=1e-4), model["model"]
        if model["method"] == "eventdepenexp":
            for ours, theirs in (("log_ci_low", "lower"), ("log_ci_high", "upper")):
                assert fitted[ours].to_list() == approx(terms[theirs].log().to_list(), abs=1e-4), model["model"]


def cases(generator, count, rr, gap=(21, 40)):
    """The days of events, and of up to three doses, none of which follows the event. The rate halves on day 100."""
    size, days = min(6 * count, 2000), np.arange(200)
    doses = np.cumsum([generator.integers(0, 120, size), *generator.integers(*gap, (2, size))], axis=0).T
    since = days[None, None, :] - doses[:, :, None]
    rates = np.where(days < 100, 2, 1) * np.where(((since >= 1) & (since <= 14)).any(axis=1), rr, 1)
    person, day = np.divmod(generator.choice(rates.size, count, p=(rates / rates.sum()).ravel()), len(days))
    return [(int(event), [int(d) for d in doses[p] if d <= event]) for p, event in zip(person, day, strict=True)]


def as_table(found):
    rows = [(case, 0, 199, event, *doses, *[None] * (3 - len(doses))) for case, (event, doses) in enumerate(found)]
    return pl.DataFrame(rows, dict.fromkeys(["case", "start", "end", "event", "a", "b", "c"], pl.Int64), orient="row")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "rr", "gap"), [(40, 3, (21, 40)), (300, 1, (21, 40)), (300, 4, (5, 20)), (2000, 2, (21, 40))]
)
@pytest.mark.long
def test_the_interval_covers_the_truth_where_later_doses_are_withheld(count, rr, gap):
    generator, covered = np.random.default_rng(count + rr), {False: [], True: []}
    for _ in range(300):
        table = as_table(cases(generator, count, rr, gap))
        for dependent, hits in covered.items():
            row = fit_case_series(table, (1, 14), exposure=["a", "b", "c"], age_cuts=[100], event_dependent=dependent)
            hits += [
                low < math.log(rr) < high for low, high in row.filter(status="ok")["log_ci_low", "log_ci_high"].rows()
            ]
    print(count, rr, gap, np.mean(covered[True]), len(covered[True]), np.mean(covered[False]))
    assert np.mean(covered[True]) == approx(0.95, abs=3 * math.sqrt(0.95 * 0.05 / 300))
    assert np.mean(covered[False]) < 0.8


@pytest.mark.parametrize("outcomes", [1, pytest.param(300, marks=pytest.mark.long)])
def test_deaths_in_a_database_give_what_the_table_does_and_cover_the_truth(outcomes, load_into):
    """Each outcome is a simulation of its own. Observation ends with the event."""
    generator = np.random.default_rng(0)
    found = [cases(generator, 150, 2) for _ in range(outcomes)]
    people = [
        Person(doses, periods=[(-500, day)], died=day, records=[("condition", 1000 + number, day)], born=1970)
        for number, series in enumerate(found)
        for day, doses in series
    ] + [Person()] * 100
    listed = [{"id": f"o{number}", "concepts": [1000 + number]} for number in range(outcomes)]
    protocol = study(DEPENDENT, DEPENDENT | {"adjust": "calendar"}, days=200, outcomes=listed)
    results = run_study(protocol, **load_into("duckdb", tables(people)), jobs=1)
    plain, adjusted = (results.estimates.filter(analysis=name) for name in ("a0", "a1"))
    table = fit_case_series(as_table(found[0]), (1, 14), exposure=["a", "b", "c"], event_dependent=True)
    columns = "observed", "log_rr", "log_ci_low", "log_ci_high"
    assert plain.select(columns).row(0) == approx(table.select(columns).row(0), abs=1e-6)
    covered = (
        adjusted.select((pl.col("log_ci_low") < math.log(2)) & (pl.col("log_ci_high") > math.log(2))).mean().item()
    )
    print(outcomes, covered, adjusted["log_rr"].mean())
    assert outcomes == 1 or covered == approx(0.95, abs=3 * math.sqrt(0.95 * 0.05 / outcomes))


@pytest.mark.parametrize(("at_risk", "later"), [(0, 0), (0, 3), (3, 0), (1, 1), (2, 3)])
def test_a_few_events_have_the_usual_wald_interval_or_a_status(at_risk, later, load_into):
    people = [Person([0], [5])] * at_risk + [Person([0], [50])] * later + [Person([0]), Person([], [20])]
    row = run_study(study(DEPENDENT), **load_into("duckdb", tables(people))).estimates.row(0, named=True)
    assert (row["observed"], row["comparison_events"], row["signal"], row["alert"]) == (at_risk, later, None, None)
    if at_risk and later:
        middle, reach = math.log(at_risk / later * 86 / 14), 1.959964 * math.sqrt(1 / at_risk + 1 / later)
        assert (row["log_ci_low"], row["log_ci_high"]) == approx((middle - reach, middle + reach), abs=1e-4)
        assert "normal approximation" in row["note"]
    else:
        assert row["status"] == "not_estimable" and "no estimate" in row["reason"]


@pytest.mark.slow
def test_it_stands_beside_an_alert_everywhere_and_never_tests(load_into, tmp_path):
    generator, controls = np.random.default_rng(1), range(300, 308)
    people = [Person(doses, [day]) for day, doses in cases(generator, 200, 6)]
    people += [Person(d, records=[("condition", c, day)]) for c in controls for day, d in cases(generator, 60, 1)]
    people += [Person(d, records=[("condition", 309, day)]) for day, d in (([0], 5)[::-1], ([0], 90)[::-1])]
    protocol = study(
        {"design": "concurrent_comparator", "risk": [1, 14], "control": [15, 60]}, DEPENDENT,
        days=200, looks={"every": "100 days"}, negative_controls=[*controls, 309],
    )  # fmt: skip
    db = load_into("duckdb", tables(people))
    results, live = run_study(protocol, **db), monitor_study(protocol, **db, out=tmp_path / "live").results
    for name in ("one", "other"):
        site = results if name == "one" else run_study(protocol, **load_into("duckdb", tables(people[1:])))
        export_study(site, tmp_path / f"{name}.zip")
    pooled = pool_network([tmp_path / "one.zip", tmp_path / "other.zip"], tmp_path / "network", jobs=1)
    own, at_once, together = (
        each.latest().filter(analysis="a1", outcome="e").row(0, named=True) for each in (results, live, pooled)
    )
    assert own["log_rr"] == approx(at_once["log_rr"]) == approx(together["log_rr"], abs=0.05) and own["p1"] > 0.99
    assert together["log_ci_high"] - together["log_ci_low"] == approx(
        (own["log_ci_high"] - own["log_ci_low"]) / 2**0.5, rel=0.05
    )
    for each in (results, live, pooled):
        decisions = each.estimates.filter(analysis="a1").select("alert", "would_alert", "signal", "bayes_signal")
        assert not any(decisions.count().row(0)) and "Estimate only" in render(each)
    assert set(evaluate_study(results, jobs=1)["evaluation"]["analysis"]) == {"a0"}


def test_as_the_primary_analysis_it_says_that_there_can_be_no_alert(cli, load_into, tmp_path):
    (tmp_path / "study.json").write_text(study(DEPENDENT).model_dump_json(exclude_defaults=True))
    db = load_into("duckdb", tables([Person([0], [5]), Person([0], [50])]))["db"]
    code, out, error = cli("run", tmp_path / "study.json", "--db", db, "--out", tmp_path / "results")
    assert code == 0 and "estimates only, with no test" in out and "no alert can be raised" in error


def test_the_command_and_a_case_with_two_events(cli, tmp_path):
    (tmp_path / "cases.csv").write_text("case,start,end,event,exposure\n1,0,99,5,0\n2,0,99,50,0\n2,0,99,70,0\n")
    code, out, _ = cli("case-series", tmp_path / "cases.csv", "--risk", "1:14", "--event-dependent")
    assert code == 0 and f"{math.log(86 / 14):.6f}" in out and "Normal approximation" in out
    with pytest.warns(InputWarning, match="first event alone"):
        fit_case_series(tmp_path / "cases.csv", (1, 14), event_dependent=True)
