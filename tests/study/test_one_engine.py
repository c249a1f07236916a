"""The same evidence gets the same decisions from `run`, `monitor`, `network` and `evaluate`."""

import numpy as np
import polars as pl
from polars.testing import assert_frame_equal

from cdm_surveil import evaluate_study, export_study, pool_network, run_study
from cdm_surveil.decide import look as engine
from cdm_surveil.results.model import Results
from tests.support.sites import HISTORICAL
from tests.support.truth import after, dosed, live
from validation.cdm import DAYS, Cdm, protocol, scattered

DECIDED = "outcome", "look", "observed", "would_alert", "alert", "alert_threshold", "alert_alpha", "bayes_signal", "p1"
MAXSPRT = "outcome", "look", "signal", "calibrated_signal", "critical_value", "calibrated_critical_value"


def assert_same(one, other, columns):
    assert_frame_equal(one.estimates.select(columns), other.estimates.select(columns), rel_tol=1e-3, abs_tol=1e-4)


def test_all_four_callers_decide_alike_through_the_one_engine(tmp_path, monkeypatch):
    """A Poisson count is the same evidence wherever it is read: exports and stored results lose nothing of it."""
    rng, people, outcomes, controls = np.random.default_rng(1), 3_000, [1, 2, 3], range(11, 31)
    doses = dosed(rng.integers(0, DAYS - 28, people))
    # Three controls have an effect too, so that `evaluate` has alerts to find at different looks.
    events = [
        scattered(rng, people, [*outcomes, *controls], 30 * 2 * DAYS / 28, range(-DAYS, DAYS)),
        after(rng, doses, [1, 2, 11, 12, 13], np.array([90, 40, 90, 60, 45])),
    ]
    db = Cdm(people, doses, events).write(tmp_path / "cdm")
    empty = Cdm(people, doses, [scattered(rng, people, [99], 500, range(-DAYS, DAYS))]).write(tmp_path / "empty")
    study = protocol({"a": HISTORICAL}, outcomes, controls, every_record=True, looks={"every": "4 months"})

    calls = []
    decide_look = engine.decide_look
    monkeypatch.setattr(engine, "decide_look", lambda *given: calls.append(given[0].cutoff) or decide_look(*given))

    def decided_by_the_engine(command):
        calls.clear()
        found = command()
        assert set(calls) == set(study.cutoffs)
        return found

    def exported(cutoff):
        # A site with no events adds nothing, but a lone site's alerts would only be copied.
        for site in (db, empty):
            export_study(run_study(study, site, as_of=cutoff, jobs=1), tmp_path / f"{site.name}{cutoff}.zip")
        return sorted(tmp_path.glob(f"*{cutoff}.zip"))

    ran = decided_by_the_engine(lambda: run_study(study, db, jobs=1))
    monitored = decided_by_the_engine(lambda: live(study, db, tmp_path / "live")[-1].results)
    zips = [exported(cutoff) for cutoff in study.cutoffs]
    network = decided_by_the_engine(lambda: pool_network(zips[-1], controls="none", jobs=1))
    live_network = decided_by_the_engine(
        lambda: [pool_network(each, tmp_path / "pool", monitor=True, controls="none", jobs=1) for each in zips]
    )[-1].results
    for other in (monitored, network, live_network):
        assert_same(ran, other, DECIDED)
    assert_same(ran, network, MAXSPRT)
    assert_same(monitored, live_network, MAXSPRT)
    assert 0 < len(ran.alerts()) < len(outcomes)

    # Without the stored decisions, `evaluate` has to make them again.
    undecided = ran.estimates.with_columns(would_alert=pl.lit(None, pl.Boolean))
    results = Results(ran.manifest, ran.tables | {"estimates": undecided})
    rates = decided_by_the_engine(lambda: evaluate_study(results, jobs=1))["evaluation"].filter(rule="alert", true_rr=1)
    alerts = ran.estimates.filter("is_control").group_by("look").agg(pl.sum("alert")).sort("look")["alert"].to_list()
    assert (rates["signal_rate"] * rates["controls"]).round().to_list() == alerts and 0 < alerts[0] < alerts[-1]
