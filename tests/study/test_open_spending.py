"""Surveillance with no planned end, in `run`, `monitor`, `network` and `counts`."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from pytest import approx
from scipy import stats

from cdm_surveil import InputError, export_study, monitor_study, pool_network, run_counts, run_study
from cdm_surveil.protocol import Protocol
from cdm_surveil.study.workflow import tasks
from tests.support import counts
from tests.support.counts import CLASSICAL, OPEN, series
from tests.support.sites import HISTORICAL
from tests.support.truth import after, dosed, live
from validation import open_spending
from validation.cdm import DAYS, START, Cdm, Records, on_day, protocol, scattered

DECIDED = "outcome", "look", "cutoff", "observed", "alert", "alert_threshold", "alert_alpha"
CONTROLS = range(11, 23)
NO_END = {"period": {"start": START}, "looks": {"every": "4 months"}}
LAST_DAY = 2 * DAYS - 1


def chance_of_crossing(thresholds, added):
    """By each look, where `added` has the distribution of what each look adds."""
    quiet, crossed = np.ones(1), []
    for threshold, masses in zip(thresholds, added, strict=True):
        quiet = np.convolve(quiet, masses)[:threshold]
        crossed.append(1 - quiet.sum())
    return np.array(crossed)


@pytest.mark.parametrize("weekly", [0.02, 0.5, pytest.param(20, marks=pytest.mark.slow)])
@pytest.mark.parametrize("z", [None, 3], ids=["poisson", "binomial"])
def test_the_classical_alert_spends_what_it_may_over_ten_horizons(weekly, z):
    weeks = np.arange(1, 61)
    if z:
        events = np.ceil(weekly * (1 + z) * weeks).astype(int)
        table = series("a", 0 * events, comparison_events=events, z=z)
        added = [stats.binom.pmf(range(n + 1), n, 1 / (1 + z)) for n in np.diff(events, prepend=0)]
    else:
        table = series("a", 0 * weeks, expected=weekly * weeks)
        added = [stats.poisson.pmf(range(100), weekly)] * len(weeks)
    testing = CLASSICAL | OPEN | {"horizon": "6 weeks"}
    estimates = run_counts(table, testing=testing, period={"start": counts.START}).estimates
    allowed = 0.05 * weeks / (weeks + 6)
    crossed = chance_of_crossing(estimates["alert_threshold"], added)
    assert estimates["alert_alpha"].to_numpy() == approx(allowed)
    assert (crossed <= allowed + 1e-9).all()
    # A handful of events can take only a few values, and so cannot spend it all.
    assert crossed[-1] > (0.3 if weekly < 0.1 else 0.95) * allowed[-1]


@pytest.mark.long
@pytest.mark.parametrize("cell", [cell for cell in open_spending.CELLS if cell.expected == 5], ids=str)
def test_false_alerts_stay_within_alpha_over_ten_horizons(cell):
    found = open_spending.simulate(cell, studies=6, seed=1)
    assert 0 < found.last < 0.05 + 3 * (0.05 * 0.95 / 300) ** 0.5


def test_planned_events_set_the_pace_and_are_no_end():
    table = series("a", [5, 10, 20, 75], expected=[5, 10, 20, 50])
    results = run_counts(table, testing=CLASSICAL | {"spending": "open", "planned_events": 10})
    assert results.estimates["alert_alpha"].to_list() == approx([0.05 / 3, 0.05 / 2, 0.05 * 2 / 3, 0.05 * 5 / 6])
    assert results.alerts()["look"].to_list() == [4] and not results.unwatched()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (NO_END, "spending: open"),
        (NO_END | {"testing": {"spending": "open"}}, "horizon"),
        ({"testing": {"horizon": "12 months"}}, "spending: open"),
        (NO_END | {"testing": OPEN, "looks": {"dates": ["2021-06-30"]}}, "every"),
    ],
)
def test_a_protocol_with_no_end_says_how_it_spends(keys, message):
    with pytest.raises(ValueError, match=message):
        protocol({"a": HISTORICAL}, [1], CONTROLS, **keys)


def late_harm(seed):
    """Doses go on for two years. Outcome 1 follows those of the last half year alone, as from a bad lot."""
    rng, people = np.random.default_rng(seed), 6_000
    days = np.sort(rng.integers(-DAYS, LAST_DAY + 1, people))
    doses = dosed(days)
    bad_lot = doses._replace(person=doses.person[days > 550], day=days[days > 550])
    events = [scattered(rng, people, [1, 2, *CONTROLS], 800, range(-DAYS, LAST_DAY + 1)), after(rng, bad_lot, [1], 50)]
    return Cdm(people, doses, events, last_day=LAST_DAY)


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    folder = tmp_path_factory.mktemp("open")
    return [late_harm(seed).write(folder / name) for seed, name in enumerate("ab")]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("analysis", "pace"),
    [({"design": "sccs"}, {"horizon": "3 months"}), (HISTORICAL, {"planned_events": 3} | CLASSICAL)],
    ids=["calibrated sccs by time", "classical history by events"],
)
def test_a_harm_that_starts_after_many_horizons_is_found_live_and_in_hindsight(sites, tmp_path, analysis, pace):
    study = protocol({"a": analysis}, [1, 2], CONTROLS, **NO_END, testing={"spending": "open"} | pace)
    hindsight = run_study(study, sites[0], jobs=1)
    cutoffs = [look.cutoff for look in hindsight.facts.looks]
    looks = live(study, sites[0], tmp_path / "live", cutoffs)
    assert cutoffs[-1] == on_day(LAST_DAY) and len(cutoffs) == 6
    assert_frame_equal(looks[-1].results.estimates.select(DECIDED), hindsight.estimates.select(DECIDED))
    assert hindsight.alerts().filter(outcome="1")["look"].item() >= 5
    assert hindsight.estimates["alert_alpha"].max() < 0.05
    assert (looks[-1].status, looks[-1].next_cutoff, looks[-1].unwatched) == ("ongoing", on_day(LAST_DAY + 120), [])


@pytest.mark.slow
def test_a_live_look_counts_only_the_latest_looks_again_and_decides_the_same(sites, tmp_path, monkeypatch):
    monkeypatch.setattr(tasks, "_RECOUNTED_LOOKS", 2)
    analyses = {"a": HISTORICAL, "b": {"design": "sccs"}}
    study = protocol(analyses, [1, 2], CONTROLS, **NO_END, testing=OPEN)
    # A later refresh has ten more events on risk days, from before the first look.
    cdm = late_harm(0)
    early = np.flatnonzero(cdm.doses.day >= 0)[:10]
    cdm.events = [*cdm.events, Records(early, 2, cdm.doses.day[early] + 3)]
    before = live(study, sites[0], tmp_path / "live", study.cutoffs[:4])[-1].results
    refreshed = cdm.write(tmp_path / "a")
    (done,) = live(study, refreshed, tmp_path / "live", study.cutoffs[4:5])
    revised = done.results["revisions"].filter(analysis="a", outcome="2")
    recorded = before.estimates.filter(pl.col("look") >= 3, analysis="a", outcome="2")
    assert revised.select("look", "observed").rows() == recorded.select("look", "observed").rows()
    hindsight = run_study(study, refreshed, as_of=study.cutoffs[4], jobs=1).estimates
    assert revised["observed_now"].to_list() == hindsight.filter(analysis="a", outcome="2")["observed"].to_list()[2:4]
    same = "analysis", "outcome", "cutoff", "observed", "expected", "log_rr"
    assert_frame_equal(done.results.estimates.filter(look=5).select(same), hindsight.filter(look=5).select(same))


@pytest.mark.slow
def test_a_run_takes_only_the_looks_that_are_due(sites):
    def cutoffs(every, **keys):
        study = protocol({"a": HISTORICAL}, [1], CONTROLS, **NO_END | {"looks": {"every": every}}, testing=OPEN, **keys)
        return [look.cutoff.isoformat() for look in run_study(study, sites[0], jobs=1).facts.looks]

    # The data end on 2022-12-31.
    assert cutoffs("9 months") == ["2021-09-30", "2022-06-30"]
    assert cutoffs("1 year", lag_days=1) == ["2021-12-31"]
    with pytest.raises(InputError, match="The first look, of 2023-12-31, is not due"):
        cutoffs("3 years")


@pytest.mark.long
def test_a_network_has_no_end_either(sites, tmp_path):
    study = protocol({"a": HISTORICAL}, [1, 2], CONTROLS, **NO_END, testing=OPEN | {"horizon": "4 months"})
    looks = []
    for cutoff in study.cutoffs[:6]:
        zips = [tmp_path / f"{site.name}-{cutoff}.zip" for site in sites]
        for site, path in zip(sites, zips, strict=True):
            export_study(run_study(study, site, as_of=cutoff, jobs=1), path)
        looks.append(pool_network(zips, tmp_path / "live", monitor=True, controls="none", jobs=1))
    hindsight = pool_network(zips, controls="none", jobs=1)
    assert_frame_equal(looks[-1].results.estimates.select(DECIDED), hindsight.estimates.select(DECIDED))
    harm = hindsight.estimates.filter(outcome="1")
    assert harm["alert_alpha"].to_list() == approx([0.05 * t / (t + 1) for t in range(1, 7)], rel=0.01)
    assert harm["alert"].to_list()[-3::2] == [False, True]
    assert (looks[-1].status, looks[-1].next_cutoff) == ("ongoing", study.cutoffs[6])


@pytest.mark.slow
def test_a_study_that_has_spent_its_alpha_gains_none_by_turning_open(sites, tmp_path):
    ended = protocol({"a": HISTORICAL}, [1, 2], CONTROLS, looks=NO_END["looks"])
    live(ended, sites[0], tmp_path / "live")
    reopened = Protocol.model_validate(ended.model_dump(exclude_unset=True) | NO_END | {"testing": OPEN})
    done = monitor_study(reopened, sites[0], tmp_path / "live", amend="To go on.", jobs=1)
    assert (done.look, done.alerts) == (4, [])
    assert [(pair["outcome"], pair["reason"]) for pair in done.unwatched] == [("1", "ended"), ("2", "ended")]
