"""What the first screen says of the controls' tails."""

import numpy as np
import pytest
from pytest import approx

from cdm_surveil import run_study, write_report
from cdm_surveil.cli import console
from cdm_surveil.report import summary
from cdm_surveil.report.far_controls import far_controls
from cdm_surveil.report.view import View
from cdm_surveil.results.advice import false_alerts_range
from tests.support.truth import CONTROLS, ONE_LOOK, after, dosed
from validation.cdm import DAYS, Cdm, protocol, scattered

pytestmark = pytest.mark.slow
PEOPLE, AFFECTED = 5_000, CONTROLS[:2]


def studied(folder, extra, harm=0, **keys):
    """Each control expects 40 events on risk days. Two have `extra` more, and the first outcome has `harm` more."""
    rng = np.random.default_rng(0)
    doses = dosed(rng.integers(0, DAYS - 28, PEOPLE))
    events = [
        scattered(rng, PEOPLE, [1, 2, *CONTROLS], 40 * DAYS / 28),
        after(rng, doses, AFFECTED, extra),
        after(rng, doses, [1], harm),
    ]
    study = protocol({"a": {"design": "sccs"}}, [1, 2], CONTROLS, every_record=True, **ONE_LOOK, **keys)
    return run_study(study, Cdm(PEOPLE, doses, events).write(folder), jobs=1)


def test_controls_with_a_true_effect_are_named_whatever_a_blind_hides(tmp_path, capsys):
    blind = {"diagnostics": {"blind": True, "mdrr": 1.001}}
    quiet, harmed = (studied(tmp_path / f"cdm{harm}", 120, harm, **blind) for harm in (0, 200))
    assert {row.outcome for row in far_controls(View(quiet), "vaccine", "a")} == set(map(str, AFFECTED))
    words = summary.far_controls(View(harmed), "vaccine")
    assert len(harmed.unwatched()) == 2 and words == summary.far_controls(View(quiet), "vaccine")
    console.findings(harmed, None)
    assert words in capsys.readouterr().out
    assert words in write_report(harmed, tmp_path / "report.html").read_text(encoding="utf-8")


def test_plain_controls_are_not_named_and_a_strict_level_gives_a_range(tmp_path):
    results = studied(tmp_path / "cdm", 0, testing={"family": "study", "alpha": 0.001})
    assert summary.far_controls(View(results), "vaccine") == ""
    assert false_alerts_range(results) == approx((0.001, 2 * 8 / 5180))
    assert "expect from 0.001 up to 0.0031 false alerts" in summary.false_alerts(View(results))
