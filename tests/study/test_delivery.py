"""An alert is announced at least once, wherever a run stops and whatever else fails: at a site and in a network."""

import errno
import io
import json
import logging
import os
import re
import shutil
import signal
import subprocess
import sys
import zipfile
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import openpyxl
import pytest

from cdm_surveil import InputError, api, load_results, monitor_study, pool_network
from cdm_surveil import cli as command_line
from cdm_surveil.cli import console
from cdm_surveil.results.model import Results
from cdm_surveil.study import monitor
from cdm_surveil.study.pooling import pool
from cdm_surveil.study.workflow import live, site_results
from tests.support.sites import QUARTERS, exported, network_study, site_cdm

ALERT = 10
STUDY = network_study(outcomes=(1, 2))
STORED = Path(__file__).parent.parent / "stored"
KINDS = ["site", pytest.param("network", marks=pytest.mark.slow)]
posix = pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs POSIX signals and /dev/full")


class Ran(NamedTuple):
    code: int
    printed: str
    errors: str = ""

    @property
    def json(self):
        return json.loads(self.printed)

    @property
    def ids(self):
        """The alerts that a reader got whole."""
        return [alert["id"] for alert in self.json["alerts"]] if self.printed.endswith("\n") else []


@dataclass
class Surveillance:
    """A command whose first look has one alert, for outcome 1, and whose folder is `out`."""

    start: list
    out: Path

    def arguments(self, *more, as_json=True):
        given = *self.start, "--out", self.out, "--jobs", 1, "--alert-exit-code", ALERT, *["--json"] * as_json, *more
        return list(map(str, given))

    def run(self, *more, as_json=True, stdout=None, stderr=None):
        stdout, stderr = stdout or io.StringIO(), stderr or io.StringIO()
        with redirect_stdout(stdout), redirect_stderr(stderr):
            code = command_line.run(self.arguments(*more, as_json=as_json))
        return Ran(code, stdout.getvalue(), stderr.getvalue())

    def is_quiet(self):
        ran = self.run()
        return (ran.code, ran.json["action"], ran.ids, ran.json["new_signals"]) == (0, "nothing_due", [], [])

    def interrupt(self):
        """Take the look, with output that nobody gets."""
        assert self.run(stdout=Pipe(Steps(lambda _: broken_pipe()))).code == 1

    def forget(self):
        shutil.rmtree(self.out, ignore_errors=True)


def broken_pipe():
    raise BrokenPipeError(errno.EPIPE, "Broken pipe")


def fail(*_, **__):
    raise ZeroDivisionError("of person 7654321")


def written(path, study=STUDY, review=None, **keys):
    settings = study.as_json() | keys
    settings["outcomes"][0] |= {"review": review} if review else {}
    path.write_text(json.dumps(settings))
    return path


@pytest.fixture(scope="module")
def db(tmp_path_factory):
    return site_cdm(0, [8, 8], [9, 1]).write(tmp_path_factory.mktemp("delivery") / "a")


@pytest.fixture(scope="module")
def zips(db):
    other = site_cdm(1, [8, 8], [9, 1]).write(db.with_name("b"))
    for site in (db, other):
        exported(STUDY, site, site.with_suffix(".zip"), 2)
    return [site.with_suffix(".zip") for site in (db, other)]


@pytest.fixture
def site(db, tmp_path):
    return Surveillance(["monitor", written(tmp_path / "p.json"), "--db", db, "--as-of", QUARTERS[1]], tmp_path / "out")


@pytest.fixture
def network(zips, tmp_path):
    return Surveillance(["network", *zips, "--monitor", "--controls", "none"], tmp_path / "out")


@pytest.fixture
def job(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(autouse=True)
def plain_report(monkeypatch):
    """A real page takes most of a look's time. The runs in other processes draw one."""
    monkeypatch.setattr(api, "render", lambda results: f"Look {len(results.facts.looks)}")


class Steps:
    """Calls `act` with its number at each step by which a run changes its folder, logs or prints."""

    def __init__(self, act):
        self.act, self.names, self.acting = act, [], False

    def __call__(self, name):
        if not self.acting:
            self.names.append(name)
            self.acting = True
            try:
                self.act(len(self.names) - 1)
            finally:
                self.acting = False

    @contextmanager
    def watching(self, folder):
        def watched(name, real):
            def call(target, *arguments, **keys):
                ours = name == "fsync" or str(target).startswith(str(folder))
                if ours:
                    self(name)
                result = real(target, *arguments, **keys)
                # The file is there, and nothing is in it yet.
                if ours and name == "open" and arguments[0] & os.O_WRONLY:
                    self("write")
                return result

            return call

        def log(handler, flush=logging.StreamHandler.flush):
            if isinstance(handler, logging.FileHandler):
                self("log")
            flush(handler)

        with pytest.MonkeyPatch.context() as patch:
            for name in ("open", "fsync", "rename", "replace", "mkdir", "rmdir", "unlink"):
                patch.setattr(os, name, watched(name, getattr(os, name)))
            patch.setattr(logging.StreamHandler, "flush", log)
            yield


class Pipe(io.StringIO):
    """A stream whose reader has only what was flushed."""

    def __init__(self, steps):
        super().__init__()
        self.steps, self.waiting = steps, ""

    def write(self, text):
        self.steps("print")
        self.waiting += text

    def flush(self):
        self.steps("flush")
        super().write(self.waiting)
        self.waiting = ""


def stepped(job, steps, stdout=None):
    with steps.watching(job.out):
        return job.run("--log", job.out.with_name("job.log"), stdout=stdout or Pipe(steps), stderr=Pipe(steps))


def goes_on(job, first, expected, settled=True):
    """The alert came by this run or comes by the next, with its exit code. The look is the same, and is taken once."""
    second = job.run()
    assert first.ids + second.ids in ([expected.id], [expected.id] * 2)
    assert second.code == (ALERT if second.ids else 0)
    assert second.json["look"] == 1 and load_results(job.out).estimates.equals(expected.estimates)
    assert Path(second.json["report"]).exists()
    assert not settled or job.is_quiet()


class Expected(NamedTuple):
    id: str
    estimates: object

    @classmethod
    def of(cls, job, ran):
        assert ran.code == ALERT and job.is_quiet()
        return cls(*ran.ids, load_results(job.out).estimates)


@pytest.mark.parametrize(
    "job",
    [pytest.param("site", marks=pytest.mark.slow), pytest.param("network", marks=pytest.mark.long)],
    indirect=True,
)
def test_a_kill_at_every_step(job, tmp_path):
    """A killed process leaves all as it is, so the folder and the output at each step stand for a kill there."""
    left = {}

    def keep(number):
        state = stdout.getvalue(), *((path, path.is_file() and path.stat().st_size) for path in job.out.rglob("*"))
        if state not in left and job.out.exists():
            left[state] = shutil.copytree(job.out, tmp_path / f"killed{number}")

    steps = Steps(keep)
    stdout = Pipe(steps)
    expected = Expected.of(job, stepped(job, steps, stdout))
    print(f"{len(steps.names)} steps, and {len(left)} states")
    assert {"write", "fsync", "rename", "replace", "log", "print", "flush"} <= set(steps.names) and len(left) > 40
    for (printed, *_), folder in left.items():
        job.forget()
        folder.rename(job.out)
        goes_on(job, Ran(-9, printed), expected, settled=False)


def disk_fills(number, stop):
    if number >= stop:
        raise OSError(errno.ENOSPC, "No space left on device")


def one_step_fails(number, stop):
    if number == stop:
        raise OSError(errno.EIO, "Input/output error")


def ctrl_c(number, stop):
    if number == stop:
        raise KeyboardInterrupt


@pytest.mark.long
@pytest.mark.parametrize("fault", [disk_fills, one_step_fails, ctrl_c])
@pytest.mark.parametrize("job", ["site", "network"], indirect=True)
def test_a_fault_at_every_step(job, fault):
    whole = Steps(lambda _: None)
    expected = Expected.of(job, stepped(job, whole))
    print(f"{len(whole.names)} steps")
    for stop in range(len(whole.names)):
        job.forget()
        try:
            first = stepped(job, Steps(lambda number, stop=stop: fault(number, stop)))
        except KeyboardInterrupt:
            # As the log is closed, which is after everything else.
            assert job.is_quiet()
            continue
        assert (first.code == ALERT) == bool(first.ids), (stop, whole.names[stop], first)
        if fault is one_step_fails and not first.ids and (job.out / "ledger" / "0001-look").exists():
            assert whole.names[stop] in ("print", "flush")
        goes_on(job, first, expected)


def process(job, redirection="", **streams):
    """The real command, under a shell that redirects its streams."""
    command = ["sh", "-c", f'exec "$@" {redirection}', "sh", sys.executable, "-m", "cdm_surveil", *job.arguments()]
    done = subprocess.run(command, text=True, **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams)
    return Ran(done.returncode, done.stdout or "", done.stderr or "")


@contextmanager
def closed_pipe():
    reading, writing = os.pipe()
    os.close(reading)
    try:
        yield writing
    finally:
        os.close(writing)


@posix
@pytest.mark.long
@pytest.mark.parametrize("job", ["site", "network"], indirect=True)
def test_real_streams_that_fail(job):
    with closed_pipe() as pipe:
        for ran in (process(job, ">/dev/full"), process(job, stdout=pipe), process(job, ">&-")):
            assert ran.code == 1 and "Cannot write the output" in ran.errors.splitlines()[-1]
        ran = process(job)
        assert (ran.code, len(ran.ids), ran.json["action"]) == (ALERT, 1, "recovered") and job.is_quiet()
        for redirection, streams in (
            ("2>/dev/full", {}),
            ("2>&-", {}),
            ("--log /dev/full", {}),
            ("", {"stderr": pipe}),
        ):
            job.forget()
            again = process(job, redirection, **streams)
            assert (again.code, again.ids) == (ALERT, ran.ids) and job.is_quiet()


# The command, killed as it first opens or renames a file whose name has this text.
KILLED = """
import os, signal, sys
from cdm_surveil.cli import main

text = sys.argv.pop(1)

def kill(event, arguments):
    if (event == "os.rename" or (event == "open" and arguments[1] == "w")) and text in str(arguments[0]):
        os.kill(os.getpid(), signal.SIGKILL)

sys.addaudithook(kill)
main()
"""


@posix
@pytest.mark.long
@pytest.mark.parametrize("job", ["site", "network"], indirect=True)
def test_a_real_kill(job):
    expected = Expected.of(job, job.run())
    for text, delivered in (("0001-look", False), ("/.ready/manifest.json", False), ("announced.json", True)):
        job.forget()
        killed = subprocess.run([sys.executable, "-c", KILLED, text, *job.arguments()], capture_output=True, text=True)
        first = Ran(killed.returncode, killed.stdout)
        assert (first.code, bool(first.ids)) == (-signal.SIGKILL, delivered)
        goes_on(job, first, expected)


@pytest.mark.parametrize("job", KINDS, indirect=True)
def test_what_is_owed_is_delivered_with_no_new_look(job):
    job.interrupt()
    ran = job.run(as_json=False)
    assert ran.code == ALERT and ran.printed.startswith("New alert: 1 after vaccine") and "New signal" in ran.printed
    assert job.is_quiet()


@pytest.mark.slow
def test_what_is_owed_comes_with_the_next_look_under_the_same_id(site, tmp_path):
    ids = site.run().ids
    site.forget()
    site.interrupt()
    written(tmp_path / "p.json", name="renamed")
    ran = site.run("--as-of", QUARTERS[2])
    assert (ran.code, ran.json["action"], ran.json["look"], ran.ids) == (ALERT, "look", 2, ids)
    assert load_results(site.out).alerts()["id"].to_list() == ids
    site.forget()
    renamed = site.run().ids
    site.forget()
    assert len({*ids, *renamed, *site.run("--database-id", "other").ids}) == 3


@pytest.mark.slow
@pytest.mark.parametrize("job", ["site", "network"], indirect=True)
def test_a_run_that_fails_still_delivers_what_is_owed(job, tmp_path):
    job.interrupt()
    job.start[1] = tmp_path / "missing"
    ran, again = job.run(), job.run()
    assert (ran.code, len(ran.ids), ran.json["action"]) == (ALERT, 1, "recovered") and "Error: " in ran.errors
    assert (again.code, again.printed) == (2, "")


@pytest.mark.slow
def test_a_record_that_is_lost_or_damaged_repeats_the_alert(site):
    ids, record = site.run().ids, site.out / "announced.json"
    foreign = json.dumps(json.loads(record.read_text()) | {"ledger_head": "0" * 64})
    for damage in ("", "[]", '{"alerts": 1}', record.read_text()[:-9], foreign, None):
        record.unlink() if damage is None else record.write_text(damage)
        assert site.run().ids == ids and site.is_quiet()
    record.unlink()
    record.mkdir()
    for ran in (site.run(), site.run()):
        assert (ran.code, ran.ids) == (ALERT, ids) and "may repeat it" in ran.errors


@pytest.mark.slow
def test_a_blind_neither_loses_nor_doubles_an_alert(site, tmp_path):
    def run(blind, **options):
        written(tmp_path / "p.json", diagnostics={"blind": blind, "mdrr": 1.01})
        return site.run("--amend", "The board asked.", **options)

    hidden = run(True)
    assert hidden.code == 0 and [pair["reason"] for pair in hidden.json["unwatched"]] == ["blinded"] * 2
    assert not (site.out / "announced.json").exists()
    assert run(False, stdout=Pipe(Steps(lambda _: broken_pipe()))).code == 1
    # The report has shown the alert, so a new blind is refused. That run still delivers it.
    runs = [run(blind) for blind in (True, False, True, False)]
    assert [(each.code, len(each.ids)) for each in runs] == [(10, 1), (0, 0), (2, 0), (0, 0)]


@pytest.mark.slow
def test_in_python_delivery_is_the_return_or_a_function_of_the_callers(db, zips, tmp_path):
    def at_site(**keys):
        return monitor_study(STUDY, db, tmp_path / "site", as_of=QUARTERS[1], jobs=1, **keys)

    def in_network(**keys):
        return pool_network(zips, tmp_path / "network", controls="none", jobs=1, monitor=True, **keys)

    for take in (at_site, in_network):
        with pytest.raises(ZeroDivisionError):
            take(deliver=fail)
        sent = []
        assert [len(done.alerts) for done in (take(), take(deliver=sent.append))] == [1, 0] and len(sent) == 1
    with pytest.raises(InputError, match="monitor=True"):
        pool_network(zips, deliver=print)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("job", "owner", "name", "warning"),
    [
        ("site", api, "render", "The report could not be made"),
        ("site", live, "publish", "out of date"),
        ("site", live, "false_alerts_range", "false alerts to expect"),
        ("site", Results, "unwatched", "no reassurance"),
        ("site", console, "findings", "could not be summarised"),
        ("site", monitor.Reviews, "of", "review was not used"),
        ("site", site_results, "explore", "clusters, subgroups"),
        ("network", pool, "describe_sites", "how the sites differ"),
    ],
    indirect=["job"],
)
def test_what_no_decision_needs_can_only_warn(job, owner, name, warning, monkeypatch):
    monkeypatch.setattr(owner, name, fail)
    ran = job.run(as_json=False)
    assert ran.code == ALERT and ran.printed.startswith("New alert: 1 after vaccine")
    assert warning in ran.errors and "7654321" not in ran.errors
    assert job.run().code == 0


@pytest.mark.slow
def test_no_earlier_report_passes_for_the_latest(site, monkeypatch):
    site.run("--as-of", QUARTERS[0])
    with monkeypatch.context() as patch:
        patch.setattr(api, "render", fail)
        assert site.run().json["report"] is None
    assert "could not be made" in (site.out / "report.html").read_text() and site.run().json["report"] is None


@pytest.mark.slow
def test_a_report_that_cannot_be_replaced_holds_up_no_later_look(site):
    site.interrupt()
    (site.out / "report.html").unlink()
    (site.out / "report.html").mkdir()
    owed, later = site.run(), site.run("--as-of", QUARTERS[2])
    assert (owed.code, owed.json["report"], later.code, later.json["look"]) == (ALERT, None, 0, 2)
    (site.out / "report.html").rmdir()
    assert Path(site.run().json["report"]).read_text() == "Look 2"


@pytest.mark.parametrize(
    ("part", "pattern", "damage"),
    [
        ("xl/styles.xml", rb"<fill><patternFill ?/></fill>", b"<fill/>"),
        pytest.param("xl/worksheets/sheet1.xml", rb"</sheetData>", b"", marks=pytest.mark.slow),
    ],
)
def test_an_unreadable_review_and_log_are_named_and_stop_nothing(site, tmp_path, part, pattern, damage):
    book = openpyxl.Workbook()
    book.active.append(["person_id", "event_date", "confirmed"])
    book.save(tmp_path / "whole.xlsx")
    with zipfile.ZipFile(tmp_path / "whole.xlsx") as whole, zipfile.ZipFile(tmp_path / "review.xlsx", "w") as saved:
        for name in whole.namelist():
            saved.writestr(name, re.sub(pattern, damage, whole.read(name)) if name == part else whole.read(name))
    written(tmp_path / "p.json", review="review.xlsx")
    ran = site.run("--log", tmp_path)
    assert (ran.code, len(ran.ids)) == (ALERT, 1)
    assert "review.xlsx is not an xlsx workbook that can be read" in ran.errors and "Cannot write the log" in ran.errors


@pytest.mark.slow
def test_a_released_ledger_repeats_nothing_that_it_published_and_loses_nothing_else(tmp_path):
    folder = shutil.copytree(STORED / "2" / "network", tmp_path / "out")
    job = Surveillance(["network", STORED / "2" / "site.zip", "--monitor", "--controls", "none"], folder)
    job.interrupt()
    assert len(load_results(folder).alerts()) == 1 and job.run().ids == []
    # As a release leaves it when it is killed between its ledger and its report.
    job.forget()
    shutil.copytree(STORED / "2" / "network" / "ledger", folder / "ledger")
    job.interrupt()
    assert len(job.run().ids) == 1 and job.is_quiet()


def unwatched(ran):
    return {pair["outcome"]: pair["reason"] for pair in ran.json["unwatched"]}


@pytest.mark.slow
def test_the_json_lists_each_pair_that_could_not_have_raised_an_alert(site, tmp_path):
    assert unwatched(site.run("--as-of", "2021-01-02")) == {"1": "not_started", "2": "not_started"}
    assert unwatched(site.run()) == {}
    written(tmp_path / "p.json", network_study(outcomes=(1, 2, 3)))
    assert unwatched(site.run()) == {"3": "not_started"}
    site.forget()
    written(tmp_path / "p.json", negative_controls=[])
    ran = site.run("--log", tmp_path / "job.log")
    assert (ran.code, unwatched(ran)) == (0, {"1": "uncalibrated", "2": "uncalibrated"})
    assert list(ran.json["unwatched"][0]) == ["exposure", "outcome", "reason", "detail"]
    assert "Unwatched: 2 pairs" in (tmp_path / "job.log").read_text()
    assert "Unwatched: 2 pairs" in site.run(as_json=False).printed
