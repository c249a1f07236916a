"""Each adjustment removes the bias that it is meant for, in a simulation where the crude analysis is clearly wrong."""

import math

import numpy as np
import pytest

from cdm_surveil import run_study
from tests.support.cdm import Person, study, tables, write
from validation.cdm import DAYS, VACCINE, Cdm, Records, on_day, protocol

PEOPLE, YEARLY = 20_000, {"looks": {"every": "1 year"}}
HISTORICAL = {"design": "historical_comparator", "baseline": "estimated"}
SCRI = {"design": "scri", "control": [-90, -1]}


def events(rng, rate, count=60_000):
    """Events of everyone from three years before the study, at this relative rate on each day."""
    days = np.arange(-3 * DAYS, DAYS)
    return Records(rng.integers(0, PEOPLE, count), 1, rng.choice(days, count, p=rate(days) / rate(days).sum()))


def campaign(rng):
    """Six in ten are dosed in late spring."""
    dosed = np.flatnonzero(rng.random(PEOPLE) < 0.6)
    return Records(dosed, day=np.clip(rng.normal(140, 25, len(dosed)), 0, 330))


def intervals(cdm, tmp_path, analyses, **keys):
    results = run_study(protocol(analyses, [1], [], every_record=True, **YEARLY | keys), cdm.write(tmp_path / "cdm"))
    # Three standard errors, since many intervals are judged.
    rows = results.estimates.select("exposure", "analysis", "log_rr", "log_ci_low", "log_ci_high").rows()
    return {(e, a): (math.exp(x + 1.5 * (low - x)), math.exp(x + 1.5 * (high - x))) for e, a, x, low, high in rows}


def holding(found):
    """The analyses whose interval holds a rate ratio of 1. It must be narrow enough for that to mean something."""
    held = {analysis: high / low for (_, analysis), (low, high) in found.items() if low < 1 < high}
    assert max(held.values(), default=1) < 1.7
    return set(held)


def test_a_wave_and_a_drift(tmp_path):
    """Rates climb year by year, and a wave that no earlier year had follows the campaign."""
    rng = np.random.default_rng(1)
    wave = events(rng, lambda day: np.exp(0.15 * day / DAYS + 0.9 * np.exp(-(((day - 190) / 80) ** 2))))
    analyses = {
        "sccs": {"design": "sccs"},
        "sccs_calendar": {"design": "sccs", "adjust": "calendar"},
        "sccs_age_calendar": {"design": "sccs", "adjust": ["age", "calendar"]},
        "scri": SCRI,
        "scri_calendar": SCRI | {"adjust": "calendar"},
        "historical": HISTORICAL,
        "same_months": HISTORICAL | {"match_month": True},
        "concurrent": HISTORICAL | {"background": "concurrent"},
    }
    found = intervals(Cdm(PEOPLE, campaign(rng), [wave], born=rng.integers(1950, 1990, PEOPLE)), tmp_path, analyses)
    assert holding(found) == {"sccs_calendar", "sccs_age_calendar", "scri_calendar", "concurrent"}


def test_in_a_long_period_season_needs_a_term_beside_calendar_time(tmp_path):
    """Doses and events both peak each winter, and both grow year by year. The period is that of an imported study
    with no dates."""
    rng = np.random.default_rng(1)
    day = np.arange(10 * DAYS)
    weight = np.exp(np.cos(2 * np.pi * day / 365.25) + 0.1 * day / DAYS)
    dose, event = (rng.choice(day, (8_000, each), p=weight / weight.sum()).tolist() for each in (4, 1))
    people = [Person(doses, events, periods=[(-1, len(day))]) for doses, events in zip(dose, event, strict=True)]
    write(tables(people), str(tmp_path / "cdm.duckdb"))
    adjusted = [
        {"id": terms, "design": "sccs", "risk": [1, 28], "adjust": terms} for terms in ("calendar", "calendar_season")
    ]
    period = {"start": "1900-01-01", "end": "2019-12-31"}
    results = run_study(
        study(*adjusted, period=period, history=None, looks={"dates": [period["end"]]}), tmp_path / "cdm.duckdb"
    )
    rows = results.estimates.select("analysis", "log_ci_low", "log_ci_high").rows()
    assert [analysis for analysis, low, high in rows if low < 0 < high] == ["calendar_season"]


@pytest.mark.parametrize(("years", "unbiased"), [((3, 2, 1), set()), ((3, 1), {"same_months"})])
def test_a_season_and_a_pandemic_year(years, unbiased, tmp_path):
    """Every summer has a peak. Two years before the study, a fifth of events were recorded."""
    rng = np.random.default_rng(2)
    seasonal = events(
        rng, lambda day: np.exp(0.6 * np.cos(2 * np.pi * (day - 160) / DAYS)) / np.where(day // DAYS == -2, 5, 1)
    )
    history = [{"start": on_day(-year * DAYS), "end": on_day((1 - year) * DAYS - 1)} for year in years]
    analyses = {"crude": HISTORICAL, "same_months": HISTORICAL | {"match_month": True}}
    found = intervals(Cdm(PEOPLE, campaign(rng), [seasonal]), tmp_path, analyses, history=history, washout_days=0)
    assert holding(found) == unbiased


def test_a_control_window_before_the_first_dose(tmp_path):
    """An event cancels the second dose, so the days before that dose are too quiet. It has no effect itself."""
    rng = np.random.default_rng(3)
    cases, first = events(rng, np.ones_like), rng.integers(100, 250, PEOPLE)
    since = cases.day - first[cases.person]
    again = np.setdiff1d(range(PEOPLE), cases.person[(since > 30) & (since < 60)])
    doses = Records(np.r_[range(PEOPLE), again], day=np.r_[first, first[again] + 60])
    analyses = {"each": SCRI | {"control": [-60, -1]}, "first": SCRI | {"anchor": "first_dose"}}
    exposures = [{"id": "second", "concepts": [VACCINE], "doses": [2]}]
    assert holding(intervals(Cdm(PEOPLE, doses, [cases]), tmp_path, analyses, exposures=exposures)) == {"first"}


@pytest.mark.slow
def test_new_users_of_a_refilled_drug(tmp_path):
    """The rate is five times as high for 28 days after first use, which for most came before the study."""
    rng = np.random.default_rng(4)
    begin = rng.integers(-1000, 330, PEOPLE // 2)
    person, fill = np.nonzero(begin[:, None] + 30 * np.arange(50) < DAYS)
    harmed = np.repeat(range(len(begin)), rng.poisson(4 * 28 * 60_000 / PEOPLE / (4 * DAYS), len(begin)))
    effect = Records(harmed, 1, begin[harmed] + rng.integers(1, 29, len(harmed)))
    cdm = Cdm(PEOPLE, Records(person, day=begin[person] + 30 * fill), [events(rng, np.ones_like), effect])
    keys = {"first": {}, "new": {"new_user_days": 365}, "ever": {"number_from": "ever"}}
    exposures = [{"id": name, "concepts": [VACCINE], "doses": "first"} | own for name, own in keys.items()]
    found = intervals(cdm, tmp_path, {"a": HISTORICAL | {"background": "concurrent"}}, exposures=exposures)
    assert {exposure for (exposure, _), (low, high) in found.items() if low < 5 < high} == {"new", "ever"}


@pytest.mark.slow
def test_a_concurrent_background_spends_by_expected_events_and_says_when_it_runs_out(tmp_path):
    rng, spec = np.random.default_rng(5), {"a": HISTORICAL | {"background": "concurrent"}}
    study = protocol(spec, [1], [], every_record=True, looks={"every": "4 months"}, testing={"planned_events": 2000})
    cases = events(rng, np.ones_like)
    some = run_study(study, Cdm(PEOPLE, campaign(rng), [cases]).write(tmp_path / "some"))
    assert some.estimates["alert_alpha"][:2].to_list() == pytest.approx(0.05 * some.estimates["expected"][:2] / 2000)
    assert some.failed_diagnostics("vaccine", "a", "1") == []
    first = rng.integers(0, 60, PEOPLE)
    twice = Records(np.tile(np.arange(PEOPLE), 2), day=np.r_[first, first + 90])
    everyone = run_study(study, Cdm(PEOPLE, twice, [cases]).write(tmp_path / "everyone"))
    assert everyone.failed_diagnostics("vaccine", "a", "1") == ["unmatched_days"]


def test_another_window_in_the_protocol_changes_no_adjusted_estimate(tmp_path):
    rng = np.random.default_rng(6)
    doses = Records(np.arange(PEOPLE), day=rng.integers(-200, 300, PEOPLE))
    db = Cdm(PEOPLE, doses, [events(rng, np.ones_like, 4_000)]).write(tmp_path / "cdm")
    scri, longer = {"a": SCRI | {"adjust": "calendar"}}, {"b": {"design": "sccs", "risk": [1, 180]}}
    alone, beside = (run_study(protocol(specs, [1], [], **YEARLY), db).estimates for specs in (scri, scri | longer))
    assert alone["log_rr"][0] == pytest.approx(beside["log_rr"][0], abs=1e-9)
