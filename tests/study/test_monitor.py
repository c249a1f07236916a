import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import warnings
from datetime import date, timedelta
from itertools import count
from pathlib import Path

import polars as pl
import pytest
import yaml
from polars.testing import assert_frame_equal
from pytest import approx

from cdm_surveil import InputError, InputWarning, SurveilError, load_protocol, load_results, monitor_study, run_study
from cdm_surveil.protocol import Protocol
from cdm_surveil.protocol.periods import add_months
from cdm_surveil.results import store
from cdm_surveil.simulate import Effect, Scenario, simulate
from cdm_surveil.stats import maxsprt_spending, spending_boundary
from cdm_surveil.study.workflow import live
from tests.support.cdm import EVENT, START, Person, cut_off, study, tables

SCRI = {"design": "scri", "risk": [1, 5], "control": [-15, -1], "complete_windows": True}
HC = {"design": "historical_comparator", "risk": [1, 5]}
LOOKS = {"looks": {"every": "25 days"}}
# Events on risk days: 0, 8, 8 and 9 by the four cutoffs.
PEOPLE = [Person([16], [3])] * 3 + [Person([30], [33])] * 8 + [Person([80], [70])] * 30 + [Person([80], [82])]
PEOPLE += [Person(events=[-9])] * 9


def day(number):
    return START + timedelta(number)


def stored(folder):
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.rglob("[!.]*") if path.is_file()}


@pytest.fixture
def look(load_into, tmp_path):
    db = load_into("duckdb", tables(PEOPLE))

    def take(as_of, protocol=None, people=None, **options):
        source = load_into("duckdb", tables(people)) if people else db
        return monitor_study(
            protocol or study(SCRI, **LOOKS), **source, out=tmp_path / "live", as_of=day(as_of), **options
        )

    take.db, take.out = db["db"], tmp_path / "live"
    return take


@pytest.mark.long
def test_a_year_of_monthly_refreshes_on_postgresql(postgres, tmp_path, cli):
    out, log, path = tmp_path / "live", tmp_path / "monitor.log", tmp_path / "live.yaml"
    analyses = [
        {"id": "hc", "design": "historical_comparator", "risk": [1, 28]},
        {"id": "sccs", "design": "sccs", "risk": [1, 28]},
    ]
    protocol = load_protocol("zoster").as_json() | {"analyses": analyses, "lag_days": 10, "testing": {}}
    protocol |= {"exposures": protocol["exposures"][2:], "outcomes": [{"id": "myocarditis", "cohort": "myocarditis"}]}
    path.write_text(yaml.safe_dump(protocol | {"completeness": {0: 0.05, 20: 0.63, 40: 0.86, 90: 1}}))
    command = ["monitor", path, "--db", postgres, "--cdm-schema", "live", "--out", out, "--json", "--log", log]
    answers, ledger, earlier = [], {}, None
    for month in (month for month in range(1, 13) if month != 6):
        snapshot = add_months(date(2018, 1, 12), month)
        effects = (Effect("zoster", "myocarditis", 12),)
        simulate(
            Scenario(20_000, effects=effects, snapshot=snapshot, delay_days=20),
            postgres,
            cdm_schema="live",
            overwrite=True,
        )
        code, printed, _ = cli(*command, "--signal-exit-code", 10)
        answers.append(json.loads(printed))
        assert code == (10 if answers[-1]["new_signals"] else 0)
        assert (answers[-1]["action"], answers[-1]["cutoff"]) == ("look", str(snapshot.replace(day=1) - timedelta(1)))
        assert stored(out / "ledger").items() >= ledger.items()
        ledger, results = stored(out / "ledger"), load_results(out)
        if earlier is not None:
            assert_frame_equal(results.estimates.filter(pl.col("look") < len(answers)), earlier, check_exact=True)
            # Late records only ever add to a Poisson count.
            assert results["revisions"].filter(pl.col("observed_now") < pl.col("observed"), analysis="hc").is_empty()
        earlier, everything = results.estimates, stored(out)
        if month in (3, 12):
            code, printed, _ = cli(*command, "--signal-exit-code", 10)
            assert (code, json.loads(printed)["action"], json.loads(printed)["new_signals"]) == (0, "nothing_due", [])
            assert stored(out) == everything

    assert results["revisions"].filter(pl.col("observed_now") > pl.col("observed"))["look"].n_unique() >= 8
    assert [look["merged_cutoffs"] for look in results.manifest["looks"]] == [0] * 5 + [1] + [0] * 5
    assert [answer["status"] for answer in answers] == ["ongoing"] * 10 + ["ended"]
    assert len({look["data_version"] for look in results.manifest["looks"]}) == 11
    announced = [(s["analysis"], s["rule"]) for answer in answers for s in answer["new_signals"]]
    assert len(announced) == len(set(announced)) == 4
    series = earlier.filter(outcome="myocarditis", analysis="hc")
    assert series["calibrated_signal"].fill_null(False).is_sorted() and series["log_rr"].tail(4).n_unique() == 4
    assert series["alpha_target"].to_list() == approx(
        [0.05 * day.timetuple().tm_yday / 365 for day in series["cutoff"]]
    )
    assert earlier.select((pl.col("alpha_spent") <= pl.col("alpha_target") + 1e-9).all()).item()
    assert log.read_text().count("Took look") == 11 and "Surveillance has ended" in (out / "report.html").read_text()


def test_the_boundary_is_the_public_spending_boundary_and_a_signal_stands(look):
    outcomes = [look(as_of) for as_of in (24, 49, 74, 99)]
    series = outcomes[-1].results.estimates
    assert [len(outcome.new_signals) for outcome in outcomes] == [0] * 4, (
        "an uncalibrated crossing is not announced as a signal"
    )
    assert series["signal"].to_list() == [False, True, True, True] and series["llr"][-1] == 0
    boundary = spending_boundary([3, 8, 0, 31], [0.0125, 0.025, 0.0375, 0.05], z=3)
    assert series["alpha_spent"].to_list() == approx(boundary.spent)


def test_nothing_due_at_first_leaves_no_folder(look):
    outcome = look(23)
    assert (outcome.action, outcome.status, outcome.next_cutoff) == ("nothing_due", "not_started", day(24))
    assert not look.out.exists()


def test_the_data_and_the_lag_decide_what_is_due(load_into, tmp_path):
    db = load_into("duckdb", cut_off(tables(PEOPLE), day(79)))
    for lag, cutoff in ((5, 74), (6, 49)):
        assert monitor_study(study(SCRI, **LOOKS, lag_days=lag), **db, out=tmp_path / str(lag)).cutoff == day(cutoff)
    # Open enrolments end in the far future, so the latest record stands for the data's end.
    far = load_into("duckdb", tables([Person([30], [55], periods=[(0, 40_000)])]))
    assert monitor_study(study(SCRI, **LOOKS), **far, out=tmp_path / "far").cutoff == day(49)


def test_a_count_that_falls_is_noted_and_the_past_stands(look):
    look(49)
    results = look(99, people=PEOPLE[:5] + PEOPLE[11:]).results
    assert results.estimates["observed"].to_list() == [8, 3] and results.estimates["signal"].all()
    assert "count fell" in results.estimates["note"][1]
    assert results["revisions"].select("look", "observed", "observed_now").rows() == [(1, 8, 2)]


@pytest.mark.parametrize(
    ("testing", "targets"),
    [
        ({"rho": 2}, [0.05 / 16, 0.05 / 4, 0.05]),
        ({"planned_events": 10}, [0.015, 0.05, 0.05]),
        (
            {"planned_events": 100, "spending": "maxsprt"},
            [maxsprt_spending(0.03, 100), maxsprt_spending(0.11, 100), 0.05],
        ),
    ],
)
def test_spending_functions(look, testing, targets):
    series = [look(as_of, study(SCRI, **LOOKS, testing=testing)) for as_of in (24, 49, 99)][-1].results.estimates
    assert series["alpha_target"].to_list() == approx(targets)
    assert ("has ended" in (series["note"][2] or "")) == (targets[1] == 0.05)


@pytest.mark.parametrize("testing", [{"start_testing": "2010-03-01"}, {"min_events": 9}, {"null_rr": 6}])
def test_a_delayed_start_a_minimum_or_a_margin_holds_a_signal_back(look, testing):
    assert look(49, study(SCRI, **LOOKS, testing=testing)).results.estimates["signal"].to_list() == [False]


def test_completeness_scales_expected_counts_and_window_weights(load_into, tmp_path):
    people = [Person(events=[-51]), Person([94], [96], periods=[(0, 99)])]
    other = [Person(periods=[(0, 99)], records=[("drug", 101, 10)])]
    cox = {"design": "cox", "risk": [1, 5], "comparator": {"id": "c", "concepts": [101]}}
    protocol = study(HC, {"design": "scri", "risk": [1, 5], "control": [-30, -21]}, cox, completeness={0: 0.5, 10: 1})
    found = monitor_study(
        protocol, **load_into("duckdb", cut_off(tables(people + other), day(99))), out=tmp_path / "out"
    )
    # Days 95 to 99 are 4 to 0 days old: 70%, 65%, 60%, 55% and 50% recorded.
    assert found.results.estimates["expected"].to_list() == approx([(0.7 + 0.65) / 50, 3 / 13, 0.65 / 1.65])


def test_a_changed_protocol_needs_an_amendment_which_resets_nothing(look):
    look(49)
    longer = study(SCRI | {"exclude": [-1, -1]}, **LOOKS, days=400)
    with pytest.raises(
        InputError, match=r'(?s)period.end: was "2010-04-10", now "2011-02-04".*a0.exclude: was null.*--amend'
    ):
        look(99, longer)
    assert look(49, longer, amend="Longer follow-up").action == "nothing_due"
    results = look(99, longer).results
    assert results.estimates["alpha_target"].to_list() == approx([0.025, 0.025]) and results.estimates["signal"].all()
    assert [(a["reason"], a["after_look"]) for a in results.manifest["amendments"]] == [("Longer follow-up", 1)]


@pytest.mark.parametrize(
    "change",
    [
        {"outcomes": [{"id": "renamed", "concepts": [EVENT]}]},
        {"outcomes": [{"id": "e", "concepts": [EVENT]}, {"id": "twin", "concepts": [EVENT]}]},
        {"analyses": [{"id": "b"} | SCRI]},
        {"analyses": [{"id": "a0"} | HC]},
        {"testing": {"alpha": 0.1}},
        {"period": {"start": "2010-01-02", "end": "2010-04-10"}},
    ],
)
def test_no_amendment_gives_alpha_back(look, change):
    look(49)
    with pytest.raises(InputError, match="could reset alpha"):
        look(99, Protocol.model_validate(study(SCRI, **LOOKS).as_json() | change), amend="Please")


def test_an_outcome_can_be_added_freely(look):
    look(49)
    outcomes = [{"id": "new", "concepts": [EVENT, 5]}, {"id": "e", "name": "Renamed for display", "concepts": [EVENT]}]
    estimates = look(99, study(SCRI, **LOOKS, outcomes=outcomes)).results.estimates
    assert estimates.select("outcome", "look").rows() == [("e", 1), ("e", 2), ("new", 2)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "damage", ["0002-look", "0001-look", "0001-look/estimates.parquet", "0002-look/manifest.json", "."]
)
def test_a_damaged_ledger_is_refused_and_run_cannot_replace_it(look, damage):
    look(24), look(49)
    with pytest.raises(InputError, match="must not replace"):
        run_study(study(SCRI), look.db, look.out, overwrite=True)
    path = look.out / "ledger" / damage
    shutil.rmtree(path) if path.is_dir() else path.write_bytes(path.read_bytes() + b" ")
    with pytest.raises(InputError, match="backup"):
        look(99)


def recovers(look, copy, expected):
    look(49)
    assert [path.name for path in sorted((look.out / "ledger").glob("[0-9]*"))] == ["0001-look", "0002-look"]
    assert_frame_equal(load_results(look.out).estimates, expected)
    assert "What changed at look 2" in (look.out / "report.html").read_text()
    shutil.rmtree(look.out)
    shutil.copytree(copy, look.out)


@pytest.fixture
def before_the_second_look(look, tmp_path):
    look(24)
    copy = shutil.copytree(look.out, tmp_path / "copy")
    expected = look(49).results.estimates
    recovers(look, copy, expected)
    return copy, expected


@pytest.mark.slow
def test_a_full_disk_at_any_write(look, before_the_second_look, monkeypatch):
    write = store._write
    for step in count():
        calls = count()

        def fill(path, data, calls=calls, step=step):
            if next(calls) >= step:
                path.write_bytes(data[:10])
                raise OSError(errno.ENOSPC, "No space left on device")
            write(path, data)

        with monkeypatch.context() as patch, warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always", InputWarning)
            patch.setattr(store, "_write", fill)
            try:
                if look(49).report:
                    break
                # Once the ledger has the look, a full disk is only a warning.
                assert "No space left" in str(warned[0].message)
            except SurveilError as error:
                assert "No space left" in str(error) and not (look.out / "ledger" / "0002-look").exists()
        assert load_results(look.out).estimates["look"].to_list() == [1]
        recovers(look, *before_the_second_look)
    assert step > 10


# For each step that it reads, this takes a look that is killed at that step, and prints how it ended. Forking saves
# loading the libraries and kernels each time.
KILLED = """
import os, signal, sys
from cdm_surveil import monitor_study
from cdm_surveil.protocol import Protocol
from cdm_surveil.stats import warm_up

protocol, db, out, as_of = sys.argv[1:]
warm_up.of_estimates(), warm_up.of_boundaries()

def kill(event, arguments):
    changes = event in ("os.rename", "os.rmdir", "os.mkdir") or (event == "open" and arguments[1] == "w")
    if changes and str(arguments[0]).startswith(out) and next(steps) == 0:
        os.kill(os.getpid(), signal.SIGKILL)

while step := sys.stdin.readline():
    if (child := os.fork()) == 0:
        steps = iter(range(int(step), -1, -1))
        sys.addaudithook(kill)
        monitor_study(Protocol.model_validate_json(protocol), db, out, as_of=as_of)
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
"""


@pytest.mark.long
@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_kill_before_any_change_to_the_disk(look, before_the_second_look):
    command = [sys.executable, "-c", KILLED, study(SCRI, **LOOKS).model_dump_json(), look.db, look.out, str(day(49))]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=Path(__file__).parent, **pipes) as looks:
        for step in count():
            print(step, file=looks.stdin, flush=True)
            if (code := int(looks.stdout.readline())) != -signal.SIGKILL:
                break
            assert load_results(look.out).estimates["look"].to_list() in ([1], [1, 2])
            recovers(look, *before_the_second_look)
    assert code == 0 and step > 20


@pytest.mark.slow
def test_signals_of_an_interrupted_look_are_announced_by_the_next_run(unmistakable, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(live, "publish", interrupt)
        monitor_study("demo", unmistakable, tmp_path / "out")
    recovered, again = (monitor_study("demo", unmistakable, tmp_path / "out") for _ in range(2))
    assert (recovered.action, recovered.look, again.action, again.new_signals) == ("recovered", 1, "nothing_due", [])
    assert {signal["outcome"] for signal in recovered.new_signals} == {"planted"}
    assert [alert["outcome"] for alert in recovered.alerts] == ["planted"] and again.alerts == []


def test_two_runs_at_once(look):
    with store.claim(look.out, "monitor"), pytest.raises(SurveilError, match="Another run"):
        look(49)
    assert look(49).action == "look"
