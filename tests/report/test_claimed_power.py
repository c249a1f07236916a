"""A rate ratio that "would probably have been detected" is planted in new data, and must raise most of its alerts."""

import re

import numpy as np
import pytest
from scipy import stats

from cdm_surveil import run_study
from cdm_surveil.report.verdicts import verdict_of
from cdm_surveil.report.view import View
from tests.support.truth import CONTROLS, after, dosed
from validation.cdm import DAYS, Cdm, on_day, protocol, scattered

PEOPLE, OUTCOMES, RISK_DAYS, TWO_YEARS = 20_000, np.arange(1, 121), 28, range(-DAYS, DAYS)
SCCS, HC = {"design": "sccs"}, {"design": "historical_comparator"}
# The design, the events that each outcome expects on risk days, and the settings of the test.
SETTINGS = {
    "one event": (SCCS, 1, {}),
    "a hundred events": (SCCS, 100, {}),
    "historical": (HC, 3, {}),
    "estimated baseline": (HC | {"baseline": "estimated"}, 3, {}),
    "adjusted": (SCCS | {"adjust": "calendar"}, 10, {}),
    "shared alpha": (SCCS, 10, {"family": "study"}),
    "shared alpha, historical": (HC, 10, {"family": "study"}),
    "margin": (SCCS, 10, {"null_rr": 2}),
    "least events": (HC, 2, {"min_events": 12}),
    "least events, conditional": (SCCS, 2, {"min_events": 12}),
    "late start": (SCCS, 10, {"start_testing": on_day(300)}),
    "late spending": (HC, 10, {"rho": 3}),
}


def database(rng, expected, rate_ratios, folder):
    """Each outcome and control has its own bias, which raises its rate on risk days.

    A claim is about a study with these doses and controls, so they are the same in every database.
    """
    fixed = np.random.default_rng(1)
    doses = dosed(fixed.integers(0, DAYS - RISK_DAYS, PEOPLE))

    def events(rng, concepts, mean, rate_ratios):
        ratios = np.exp(rng.normal(0.15, 0.07, len(concepts))) * rate_ratios
        return [
            scattered(rng, PEOPLE, concepts, mean * len(TWO_YEARS) / RISK_DAYS, TWO_YEARS),
            after(rng, doses, concepts, mean * np.maximum(ratios - 1, 0)),
        ]

    records = [*events(fixed, CONTROLS, 30, 1), *events(rng, OUTCOMES, expected, rate_ratios)]
    return Cdm(PEOPLE, doses, records).write(folder)


def claims(results):
    """The rate ratio that each outcome's line says would have been detected; NaN where it says no such thing."""
    view = View(results)
    details = (verdict_of(view, "vaccine", "a", str(outcome)).detail for outcome in OUTCOMES)
    found = (re.search(r"about ([\d.,]+) or more would probably", detail) for detail in details)
    return np.array([float(match[1].replace(",", "")) if match else np.nan for match in found])


@pytest.mark.long
@pytest.mark.parametrize("setting", SETTINGS)
def test_the_claimed_rate_ratio_is_detected(setting, tmp_path):
    design, expected, testing = SETTINGS[setting]
    rng = np.random.default_rng(0)
    study = protocol({"a": design}, OUTCOMES.tolist(), CONTROLS, True, looks={"every": "3 months"}, testing=testing)
    claimed = claims(run_study(study, database(rng, expected, np.ones(len(OUTCOMES)), tmp_path / "null"), jobs=1))
    harmed = run_study(study, database(rng, expected, np.nan_to_num(claimed, nan=1), tmp_path / "harm"), jobs=1)
    detected = np.isin(OUTCOMES.astype(str), harmed.alerts()["outcome"].to_list())[~np.isnan(claimed)]
    print(f"{setting}: {detected.sum()} of {len(detected)} at a median of {np.nanmedian(claimed):.3g}")
    assert len(detected) >= 30
    assert stats.binomtest(int(detected.sum()), len(detected), 0.8, "less").pvalue > 0.01
