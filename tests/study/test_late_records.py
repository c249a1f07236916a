"""The diagnostic of late records, through live studies whose records arrive after known delays."""

import math

import numpy as np
import pytest

from cdm_surveil.cdm.connect import Source
from cdm_surveil.protocol import Protocol
from cdm_surveil.study.monitor import monitor
from cdm_surveil.study.workflow.options import Options
from tests.support.truth import dosed, told
from validation.cdm import Cdm, Records, on_day, protocol, scattered

PEOPLE, CUTOFFS, DELAY = 20_000, (119, 239), 45
PROMPT, LATE, RARE, ABSENT = 1, 2, 3, 4
CONTROLS = range(1000, 1010)
CURVE = {day: 1 - math.exp(-(day + 1) / DELAY) for day in range(0, 300, 10)} | {400: 1}


@pytest.fixture(scope="module")
def databases(tmp_path_factory):
    """The data of each cutoff's day, and the late outcome's count for the first look's days in each."""
    rng, everyone = np.random.default_rng(0), np.arange(PEOPLE)
    doses = dosed(rng.integers(0, 200, PEOPLE))
    prompt = scattered(rng, everyone, [PROMPT, *CONTROLS], 1500)
    late = scattered(rng, everyone, [LATE, RARE], [3000, 9])
    arrival = late.day + np.floor(rng.exponential(DELAY, len(late.day)))
    folders, counts = [], []
    for today in CUTOFFS:
        arrived = Records(*(column[arrival <= today] for column in late))
        cdm = Cdm(PEOPLE, doses, [prompt, arrived], last_day=today)
        folders.append(cdm.write(tmp_path_factory.mktemp("late") / "cdm"))
        counts.append(len(set(arrived.person[(arrived.concept == LATE) & (arrived.day <= CUTOFFS[0])])))
    return folders, counts


def study(**of_outcomes):
    keys = protocol(
        {"scri": {"design": "scri", "control": [29, 56]}},
        [PROMPT, LATE, RARE, ABSENT],
        CONTROLS,
        looks={"dates": [on_day(day) for day in CUTOFFS]},
        diagnostics={"blind": True},
    ).as_json()
    return Protocol.model_validate(keys | {"outcomes": [each | of_outcomes for each in keys["outcomes"]]})


def second_look(databases, out, first, second=None):
    for each, db in zip((first, second or first), databases[0], strict=True):
        amend = "The delays were measured." if each is second else None
        results = monitor(each, Source(db, None, None), out, Options(None, None, 1), lambda _: "", amend).results
    rows = results["diagnostics"].filter(diagnostic="late_records")
    return results, {int(row["outcome"]): row for row in rows.iter_rows(named=True)}


def test_records_that_come_later_than_the_protocol_says_fail_and_do_not_blind(databases, tmp_path):
    results, found = second_look(databases, tmp_path, study())
    then, now = databases[1]
    assert [found[each]["status"] for each in (PROMPT, LATE, RARE, ABSENT)] == ["PASS", "FAIL", "PASS", "NOT EVALUATED"]
    assert (found[PROMPT]["value"], found[LATE]["value"]) == (1, pytest.approx(now / then))
    assert results.latest().filter(outcome=str(LATE))["status"].item() == "ok"
    assert "Give the outcome its own `completeness`" in told(results, "scri", LATE)


def test_the_right_curve_passes_and_one_that_waits_for_nothing_fails(databases, tmp_path):
    results, found = second_look(databases, tmp_path, study(), study(completeness=CURVE))
    assert (found[LATE]["status"], found[PROMPT]["status"]) == ("PASS", "FAIL")
    assert found[LATE]["low"] < 1 < found[LATE]["high"]
    assert found[PROMPT]["high"] < 0.8
    assert "Correct the outcome's own `completeness`" in told(results, "scri", PROMPT)


def test_a_look_that_counted_other_events_is_not_compared(databases, tmp_path):
    _, found = second_look(databases, tmp_path, study(), study(occurrence="episodes", clean_days=0))
    assert {row["status"] for row in found.values()} == {"NOT EVALUATED"}
