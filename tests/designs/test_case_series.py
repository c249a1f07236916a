import math
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from pytest import approx
from scipy import optimize
from scipy.interpolate import CubicSpline
from scipy.special import log_softmax

from cdm_surveil import InputError, InputWarning, fit_case_series, run_study
from cdm_surveil.designs.case_series import covariates
from tests.support.cdm import START, Person, study, tables

EVERY_RECORD = {"occurrence": "episodes", "clean_days": 0}


def window(text):
    return tuple(map(int, text.split(":")))


@pytest.mark.filterwarnings("ignore::cdm_surveil.InputWarning")
def test_the_published_case_series(reference):
    expected = pl.read_csv(reference("case_series/expected.csv"), schema_overrides={"age_cuts": pl.String})
    assert len(expected) == 9
    for row in expected.to_dicts():
        found = fit_case_series(
            reference(f"case_series/{row['file']}"),
            [window(text) for text in row["risk_windows"].split()],
            event=row["event_column"],
            exposure=row["exposure_column"],
            exclude=window(row["excluded"]) if row["excluded"] else None,
            age_cuts=[int(cut) for cut in (row["age_cuts"] or "").split()],
        ).filter(first_day=window(row["window"])[0])
        columns = ("log_rr", "log_ci_low", "log_ci_high", "llr")
        assert found.select(columns).row(0) == approx([row[column] for column in columns], abs=1e-4), row


def slow_profile(people, design):
    """The log likelihood at beta, day by day, maximised over the rest. `design` gives a person's matrix and the
    ridge."""
    cases = [(person, *design(person)) for person in people]
    matrices = np.array([matrix for _, matrix, _ in cases])
    events = np.array([np.bincount(person.events, minlength=matrices.shape[1]) for person in people])

    def at(beta):
        def negative(rest):
            log_rates = matrices @ np.append(beta, rest)
            return cases[0][2] * rest @ rest / 2 - (events * log_softmax(log_rates, axis=1)).sum()

        return -optimize.minimize(negative, np.zeros(cases[0][1].shape[1] - 1), options={"gtol": 1e-7}).fun

    return at


def assert_is_profile(row, at):
    top = at(row["log_rr"]) if math.isfinite(row["log_rr"]) else at(math.copysign(25, row["log_rr"]))
    assert row["llr"] == approx((top - at(0)) * (row["log_rr"] > 0), abs=1e-4)
    ends = [end for end in (row["log_ci_low"], row["log_ci_high"]) if math.isfinite(end)]
    assert ends and [top - at(end) for end in ends] == approx([1.920729] * len(ends), abs=1e-3)
    if len(ends) == 2:
        assert at(row["log_rr"] + 0.01) == approx(at(row["log_rr"] - 0.01), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("cases", "after"), [(40, None), (1, 5), (2, 5), (3, 90), (3, None)])
def test_age_and_season_splines_against_a_day_by_day_likelihood(cases, after, load_into):
    rng, days = np.random.default_rng(cases), np.arange(365)
    people = []
    for i in range(cases):
        dose = int(rng.integers(0, 250))
        event = dose + after if after else dose + 9 if i % 4 == 0 else int(rng.integers(0, 365))
        people.append(Person([dose] if i % 5 != 4 else [], [event], born=int(rng.integers(2000, 2009))))
    month = np.array([(START + timedelta(int(day))).month - 1 for day in days])

    def age(person):
        return (2010 - person.born) * 12 + month - 6

    ages = np.arange(min(age(p).min() for p in people), max(age(p).max() for p in people) + 1)
    basis = covariates.age_basis(ages.min(), ages.max(), np.array([age(p)[p.events[0]] for p in people]))

    def design(person):
        exposed = np.isin(days, [dose + d for dose in person.doses for d in range(1, 29)])
        return np.column_stack(
            [exposed, basis[age(person) - ages[0]], covariates.season_basis()[month]]
        ), covariates.RIDGE

    protocol = study({"design": "sccs", "risk": [1, 28], "adjust": "age_season"}, days=365)
    results = run_study(protocol, **load_into("duckdb", tables(people)))
    row = results.estimates.row(0, named=True)
    at = slow_profile(people, design)
    assert_is_profile(row, at)
    # Between refits the profile is interpolated, which bias fits rely on further down its sides.
    points, profile = np.linspace(-2.9, 3.1, 6), results.profile("v", "a0", "e")
    exact = np.array([at(beta) for beta in points]) - at(0) + profile.log_likelihood(0)
    assert profile.log_likelihood(points) == approx(exact, rel=0.005, abs=0.005)


def test_the_age_basis_spans_natural_splines_through_the_quantiles():
    ages = np.arange(10, 191)
    natural = CubicSpline([10, 55, 100, 145, 190], [0, 3, -1, 2, 1], bc_type="natural")(ages)
    basis = np.column_stack([np.ones(len(ages)), covariates.age_basis(ages.min(), ages.max(), np.arange(201))])
    assert basis @ np.linalg.lstsq(basis, natural)[0] == approx(natural)


def test_joint_windows_by_dose_give_a_shared_day_to_the_later_dose(load_into):
    rng, days = np.random.default_rng(1), np.arange(100)
    people = []
    for _ in range(50):
        first = int(rng.integers(0, 50))
        people.append(Person([first, first + int(rng.integers(5, 40))], sorted(set(rng.integers(0, 100, 3).tolist()))))
    spec = {"design": "sccs", "risk": [[1, 7], [8, 14]], "joint": True, "by_dose": [1, 2]}
    results = run_study(study(spec, outcome=EVERY_RECORD), **load_into("duckdb", tables(people)))
    found = results.estimates
    assert found["analysis"].to_list()[::3] == ["a0_1_7", "a0_8_14"] and found["doses"].to_list()[::3] == [100] * 2
    found = found.filter(pl.col("analysis").str.contains("dose"))
    assert found["analysis"].to_list() == ["a0_1_7_dose1", "a0_1_7_dose2", "a0_8_14_dose1", "a0_8_14_dose2"]
    assert found["doses"].to_list() == [50] * 4

    def design(person):
        label = np.full(100, -1)
        for number, dose in enumerate(person.doses):
            label[dose + 1 : dose + 8], label[dose + 8 : dose + 15] = number, 2 + number
        return (label[days, None] == [2, 0, 1, 3]).astype(float), 0.0

    repeats = results.diagnostics.filter(analysis="a0_8_14_dose1", diagnostic="repeat_events")["value"].item()
    independent = slow_profile(people, design)
    assert_is_profile(found.row(2, named=True), lambda beta: independent(beta) / repeats)


def infants(seed, cases=1500):
    """The rate falls with age and peaks in winter, doses come early, and the true rate ratio is 2."""
    rng, days = np.random.default_rng(seed), np.arange(30, 400)
    dose, born = rng.integers(40, 120, cases), rng.integers(0, 120, cases) + 240
    since = days - dose[:, None]
    rate = np.exp(-days / 150 + 0.7 * np.cos(2 * np.pi * (born[:, None] + days) / 365.25)) * (
        1 + ((since >= 1) & (since <= 28))
    )
    event = days[(rate.cumsum(axis=1) < rng.random((cases, 1)) * rate.sum(axis=1, keepdims=True)).sum(axis=1)]
    births = [date(2010, 1, 1) + timedelta(int(day)) for day in born]
    return pl.DataFrame(
        {"case": range(cases), "start": 30, "end": 399, "event": event, "exposure": dose, "dob": births}
    )


@pytest.mark.slow
@pytest.mark.parametrize("age", [{"age_spline": True}, {"age_cuts": range(50, 400, 20)}])
def test_adjusting_for_age_and_season_removes_their_bias(age):
    sets = [infants(seed) for seed in range(12)]
    crude, adjusted = (
        pl.concat(fit_case_series(s, (1, 28), **options) for s in sets) for options in ({}, age | {"season": True})
    )
    assert crude["log_ci_low"].min() > math.log(2) + 0.3
    assert adjusted["log_rr"].mean() == approx(math.log(2), abs=3 * 0.075 / math.sqrt(12))


def test_a_table_that_cannot_be_fitted_says_why():
    table = pl.DataFrame({"case": [1, 2], "start": 0, "end": 99, "event": [15, 70], "exposure": [10, 10]})
    assert fit_case_series(table.with_columns(exposure=None), (1, 10))["status"].to_list() == ["not_estimable"]
    assert "told apart" in fit_case_series(table, (1, 10), age_cuts=[11, 21])["reason"].item()
    with pytest.warns(InputWarning, match="counted once"):
        assert fit_case_series(pl.concat([table, table]), (1, 10)).equals(fit_case_series(table, (1, 10)))
    with pytest.warns(InputWarning, match="line 3: the event is outside"):
        assert fit_case_series(table.with_columns(end=49), (1, 10))["expected"].item() == approx(10 / 50)
    with pytest.warns(InputWarning, match="line 3: the case's first row"):
        assert fit_case_series(table.with_columns(case=1, end=pl.Series([99, 79])), (1, 10))[
            "expected"
        ].item() == approx(0.2)
    with pytest.raises(InputError, match=r"line 2: case is not a case's id"):
        fit_case_series(table.with_columns(case=pl.lit("1.2E+11")), (1, 10))
    with pytest.raises(InputError, match="must not overlap"):
        fit_case_series(table, [(1, 10), (5, 20)])


def test_no_cases_is_a_row_with_a_reason(load_into):
    protocol = study({"design": "sccs", "risk": [1, 28], "adjust": "age_season"})
    row = run_study(protocol, **load_into("duckdb", tables([Person([5]), Person([], [9])]))).estimates.row(
        0, named=True
    )
    assert row["status"] == "not_estimable" and "risk window" in row["reason"]
