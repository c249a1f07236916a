"""What Windows does differently, simulated. None of this has been run there."""

import errno
import io
import json
import os
import sqlite3
import sys
from contextlib import closing, contextmanager
from pathlib import Path, PureWindowsPath

import polars as pl
import pytest

from cdm_surveil import InputError, InputWarning, api, load_results, run_study
from cdm_surveil.cdm.connect import locate
from cdm_surveil.cdm.engines.remote import read_only_uri
from cdm_surveil.cli import streams
from cdm_surveil.results import store
from cdm_surveil.results.people import write_people
from tests.support.sites import QUARTERS, network_study, site_cdm

ALERT = 10
STUDY = network_study()
ROWS = pl.DataFrame({"person_id": [1]})


@pytest.fixture(autouse=True)
def at_once(monkeypatch):
    monkeypatch.setattr(store, "_PAUSES_FOR_A_HELD_FILE", (0,) * len(store._PAUSES_FOR_A_HELD_FILE))
    monkeypatch.setattr(api, "render", lambda results: f"Look {len(results.facts.looks)}")


@contextmanager
def held(path, times=1_000):
    """Another program has this open, so nothing can be renamed onto it, for so many attempts."""
    refusals = iter(range(times))

    def refusing(real):
        def move(source, target):
            if Path(target) == path and next(refusals, None) is not None:
                raise PermissionError(errno.EACCES, "Access is denied")
            real(source, target)

        return move

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "replace", refusing(os.replace))
        patch.setattr(os, "rename", refusing(os.rename))
        yield


@pytest.fixture(scope="module")
def db(tmp_path_factory):
    return site_cdm(0, [8], [9]).write(tmp_path_factory.mktemp("windows") / "a")


@pytest.fixture
def monitor(db, cli, tmp_path):
    """Take the look at a quarter's end, and give the exit code, the JSON and the warnings."""
    (protocol := tmp_path / "p.json").write_text(json.dumps(STUDY.as_json()))

    def take(quarter):
        options = "--as-of", QUARTERS[quarter - 1], "--jobs", 1, "--json", "--alert-exit-code", ALERT
        code, printed, said = cli("monitor", protocol, "--db", db, "--out", tmp_path / "out", *options)
        return code, json.loads(printed or "{}"), said

    return take


@pytest.mark.skipif(sys.platform == "win32", reason="the temp folder stands in for a share")
def test_a_sqlite_file_on_a_share(tmp_path):
    path = tmp_path / "50% #1 é?.sqlite"
    with closing(sqlite3.connect(path)) as database:
        database.execute("CREATE TABLE person AS SELECT 7")
    # Here, //tmp/a is /tmp/a.
    share = PureWindowsPath(f"/{path}")
    assert share.drive.startswith("\\\\")
    with closing(sqlite3.connect(read_only_uri(share), uri=True)) as database:
        assert database.execute("SELECT * FROM person").fetchall() == [(7,)]
        with pytest.raises(sqlite3.OperationalError, match="readonly"):
            database.execute("DELETE FROM person")
    assert read_only_uri(PureWindowsPath(r"C:\my data\cdm.db")) == "file:///C:/my%20data/cdm.db?mode=ro"


def test_a_file_that_excel_holds_is_kept_and_the_advice_is_to_close_it(tmp_path):
    (path := tmp_path / "cases.csv").write_text("a review")
    with held(path), pytest.raises(InputError, match=r"cases\.csv: Access is denied\. Close .* Excel") as caught:
        write_people(ROWS, path)
    assert "space" not in str(caught.value)
    assert path.read_text() == "a review" and list(tmp_path.iterdir()) == [path]
    with held(path, times=3):
        write_people(ROWS, path)
    assert path.read_text() == "person_id\n1\n"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["report.html", "estimates.parquet"])
def test_a_held_file_loses_neither_a_look_nor_its_alert(name, monitor, tmp_path):
    out = tmp_path / "out"
    with held(out / name):
        code, first, said = monitor(2)
        assert (code, len(first["alerts"])) == (ALERT, 1) and f"{name}: Access is denied. Close" in said
        assert name == "report.html" or (out / "report.html").read_text() == "Look 1"
        code, second, _ = monitor(3)
        assert (code, second["look"], second["alerts"], second["report"]) == (0, 2, [], None)
    code, third, _ = monitor(3)
    assert (code, third["action"], third["alerts"]) == (0, "recovered", [])
    assert (out / "report.html").read_text() == "Look 2"
    assert load_results(out).alerts()["id"].to_list() == [first["alerts"][0]["id"]]


@pytest.mark.slow
def test_a_look_that_a_virus_scanner_holds_is_taken_by_the_next_run(monitor, tmp_path):
    entry = tmp_path / "out" / "ledger" / "0001-look"
    with held(entry):
        code, printed, said = monitor(2)
    assert code == 2 and not printed and "Close any program" in said
    with held(entry, times=3):
        code, done, _ = monitor(2)
    assert (code, done["look"], len(done["alerts"])) == (ALERT, 1, 1)


@pytest.mark.slow
def test_a_runs_results_can_be_read_while_a_held_file_keeps_them_out_of_place(db, tmp_path):
    with held(tmp_path / "estimates.parquet"), pytest.raises(InputError, match=r"estimates\.parquet.*Close"):
        run_study(STUDY, db, tmp_path, jobs=1)
    assert load_results(tmp_path).alerts()["outcome"].to_list() == ["1"]


def test_a_line_list_that_no_mode_can_protect_gets_a_warning(tmp_path, monkeypatch, recwarn):
    write_people(ROWS, tmp_path / "private.csv")
    assert not recwarn
    monkeypatch.setattr(os, "chmod", lambda path, _, real=os.chmod, **__: real(path, 0o666))
    with pytest.warns(InputWarning, match=r"open\.csv could not be made private"):
        write_people(ROWS, tmp_path / "open.csv")


@pytest.mark.parametrize(("chosen", "written"), [("", "é 心".encode()), ("cp1252", b"\xe9 \\u5fc3")])
def test_redirected_output_loses_no_character(chosen, written, monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", chosen)
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, io.TextIOWrapper(io.BytesIO(), encoding="cp1252"))
    streams.prepare()
    for stream in (sys.stdout, sys.stderr):
        print("é 心", end="", file=stream, flush=True)
        assert stream.buffer.getvalue() == written


@pytest.mark.parametrize(
    ("platform", "place"), [("win32", r"%APPDATA%.postgresql.pgpass\.conf"), ("linux", "~/.pgpass")]
)
def test_the_advice_names_this_systems_password_file(platform, place, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(InputError, match=place):
        patch.setattr(sys, "platform", platform)
        locate("postgresql://me:p@ss@host/db")


def test_network_expands_a_wildcard_that_the_shell_left(cli, tmp_path, monkeypatch):
    given = []

    def pool_network(exports, *_, **__):
        given.extend(path.name for path in exports)
        raise InputError("Stopped.")

    monkeypatch.setattr(api, "pool_network", pool_network)
    for name in ("site b.zip", "site a.zip", "[c].zip", "c.zip"):
        (tmp_path / name).touch()
    cli("network", *(tmp_path / name for name in ("site*.zip", "[c].zip", "absent*.zip")), "--out", tmp_path / "out")
    assert given == ["site a.zip", "site b.zip", "[c].zip", "absent*.zip"]
