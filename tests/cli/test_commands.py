import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
import uuid
from urllib.parse import quote

import polars as pl
import pytest
import yaml
from pytest import approx
from sqlalchemy import make_url

from cdm_surveil import load_results
from tests.support.cdm import Person, study, tables


@pytest.mark.slow
def test_the_demo_shows_what_calibration_is_for(cli, tmp_path):
    code, printed, _ = cli("demo", "--out", tmp_path / "demo")
    results = load_results(tmp_path / "demo")
    primary = results.false_signals().row(0, named=True)
    assert code == 0 and str(tmp_path / "demo" / "report.html") in printed and "Simulated data" in printed
    assert primary["controls"] == 93 and primary["signal"] >= 14 and primary["calibrated_signal"] <= 9
    assert results.latest().filter(outcome="planted")["calibrated_signal"].all()
    assert len(results.manifest["looks"]) == 9


def test_init_check_and_run(cli, simulated, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli("init", "mine")[0] == 0 and cli("init", "mine")[0] == 2
    assert "is valid" in cli("check", "mine.yaml")[1]
    monkeypatch.setenv("CDM_SURVEIL_DB", str(simulated))
    (tmp_path / "mine.yaml").write_text((tmp_path / "mine.yaml").read_text().replace("[1593354]", "[1593354, 42]"))
    code, printed, warnings = cli("check", "mine.yaml")
    assert code == 0 and "which covers" in printed and "missing from the vocabulary: 42" in warnings
    assert cli("run", "mine.yaml", "--out", "out", "--as-of", "31 Dec 2017", "--database-id", "here")[0] == 0
    estimates = pl.read_parquet("out/estimates.parquet")
    doses = next(line.split()[-1] for line in printed.splitlines() if "Fluzone" in line)
    assert estimates["look"].max() == 4 and 0 < estimates["doses"].max() < int(doses.replace(",", ""))
    before = (tmp_path / "out" / "report.html").read_text()
    assert cli("report", "out")[0] == cli("report", "out", "--unmasked")[0] == 0
    assert (tmp_path / "out" / "report.html").read_text() == before
    assert "not masked" in (tmp_path / "out" / "report-unmasked.html").read_text()


def test_plan_has_the_reference_columns(cli):
    code, printed, _ = cli("plan", "poisson", "--length", 10, "--min-events", 4, "--json")
    # R Sequential 4.5.1.
    expected = {
        "model": "poisson",
        "length": 10,
        "z": None,
        "min_events": 4,
        "alpha": 0.05,
        "critical_value": 2.9215613,
    }
    expected |= {
        "attained_alpha": 0.05,
        "rr": 2,
        "power": 0.745736,
        "time_to_signal": 4.0772922,
        "expected_length": 5.5832239,
    }
    assert code == 0 and {key: json.loads(printed)[key] for key in expected} == approx(expected, abs=1e-6)
    assert "No signal is possible" in cli("plan", "binomial", "--length", 2, "--z", 1)[2]
    assert "upper" in cli("plan", "wald")[1]


def test_case_series(cli, tmp_path):
    (tmp_path / "cases.csv").write_text("case,start,end,fever,mmr\n1,0,99,15,10\n2,0,99,70,10\n")
    code, printed, _ = cli(
        "case-series",
        tmp_path / "cases.csv",
        "--risk",
        "1:10",
        "--event",
        "fever",
        "--exposure",
        "mmr",
        "--exclude",
        "-10:-1",
    )
    assert code == 0 and pl.read_csv(printed.encode())["log_rr"].item() == approx(2.079442)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("check h1m1", "did you mean 'h1n1'"),
        ("run h1n1 --out {out}", "--db"),
        ("run h1n1 --out {out} --db {out}.duckdb", "no file or folder"),
        ("run h1n1 --out {out} --db {file}", "Check that it is a DuckDB file"),
        ("run h1n1 --out {out} --db mydb://u@localhost/d", "no dialect for 'mydb'"),
        ("run h1n1 --out {out} --db {db} --as-of 01-09-2009", "ambiguous"),
        ("run h1n1 --out {out} --db {eunomia}", "Nobody has a record of the exposure h1n1"),
        ("check h1n1 --db {eunomia}", "Nobody has a record"),
        ("run h1n1 --out {out} --db postgresql://a:b@c@d/e", "user@host:5432/database, with the password in"),
        ("sql h1n1 --dialect orakel", "Check its spelling"),
        ("report {out}", "has no manifest.json"),
        ("evaluate {out}", "has no manifest.json"),
        ("network {file} --out {out}", "not a zip"),
        ("plan poisson --length -1", "must be above 0"),
        ("plan poisson --length nan", "must be above 0"),
        ("simulate --out {db}", "--overwrite"),
        ("simulate --out {out} --effect flu", "VACCINE:OUTCOME:RR"),
    ],
)
def test_bad_input_exits_2_with_the_cause(command, message, cli, simulated, eunomia, tmp_path):
    (tmp_path / "file").write_text("text")
    code, _, error = cli(
        *(
            word.format(out=tmp_path / "out", db=simulated, eunomia=eunomia, file=tmp_path / "file")
            for word in command.split()
        )
    )
    assert code == 2 and message in error and not (tmp_path / "out").exists()


@pytest.mark.parametrize("password", ["s3cr3t", "s3cr3t@p4rt", "s3cr3t/p4rt", "s3cr3t p4rt", quote("s3cr3t@p4rt")])
def test_a_password_is_in_no_output(password, cli, postgres, tmp_path):
    server = make_url(postgres)
    place = f"{server.host}:{server.port}/absent" if server.host else f"/absent?host={server.query['host']}"
    url = f"postgresql://nobody:{password}@{place}"
    for arguments in (
        ["h1n1", "--db", url],
        [url, "--db", url],
        ["h1n1", url, "--db", "x"],
        ["h1n1", "--db", f"host=x password='{password}'"],
    ):
        code, *output = cli("monitor", *arguments, "--out", tmp_path / "out", "--log", tmp_path / "log")
        shown = "".join(output) + ((tmp_path / "log").read_text() if (tmp_path / "log").exists() else "")
        assert code == 2 and "s3cr3t" not in shown and "p4rt" not in shown


@pytest.fixture
def slow(load_into, sql, tmp_path):
    """A command whose query sleeps on the server, and a function that finds that query's process."""
    db, name = load_into("postgresql", tables([Person([20], [25])])), f"app_{uuid.uuid4().hex}"
    schema = db["cdm_schema"]
    sql(
        f"ALTER TABLE {schema}.death RENAME TO gone; CREATE VIEW {schema}.death AS SELECT 0 AS person_id, "
        "current_date AS death_date FROM pg_sleep(120)"
    )
    (tmp_path / "p.yaml").write_text(yaml.safe_dump(study({"design": "sccs", "risk": [1, 10]}).as_json()))

    def command(**query):
        url = make_url(db["db"]).update_query_dict({"application_name": name} | query).render_as_string(False)
        return ["run", str(tmp_path / "p.yaml"), "--db", url, "--cdm-schema", schema, "--out", str(tmp_path / "out")]

    def sleeping(wanted):
        for _ in range(600):
            found = sql(
                f"SELECT pid FROM pg_stat_activity WHERE application_name = '{name}' AND wait_event = 'PgSleep'"
            )
            if bool(found) == wanted:
                return found
            time.sleep(0.1)
        pytest.fail("the query did not start or stop")

    return command, sleeping


@pytest.mark.slow
def test_a_timeout(slow, cli):
    code, _, error = cli(*slow[0](options="-c statement_timeout=1500"))
    assert code == 1 and "statement_timeout" in error


def test_a_connection_lost_in_mid_query(slow, cli, sql):
    killer = threading.Thread(target=lambda: sql(f"SELECT pg_terminate_backend({slow[1](True)[0][0]})"))
    killer.start()
    code, _, error = cli(*slow[0]())
    killer.join()
    assert code == 1 and "connection to PostgreSQL was lost" in error


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM])
def test_ctrl_c_cancels_the_query_on_the_server(slow, sent, tmp_path):
    process = subprocess.Popen([sys.executable, "-m", "cdm_surveil", *slow[0]()], stderr=subprocess.PIPE, text=True)
    slow[1](True)
    process.send_signal(sent)
    error = process.communicate(timeout=60)[1]
    assert process.returncode == 1 and "Interrupted" in error and "Traceback" not in error
    assert slow[1](False) == [] and not (tmp_path / "out").exists()


def test_a_newer_or_changed_folder_is_refused_by_name(cli, finished, tmp_path):
    folder = shutil.copytree(finished, tmp_path / "copy")
    (folder / "profiles.parquet").write_bytes(b"x")
    assert "profiles.parquet has changed" in cli("report", folder)[2]
    (folder / "manifest.json").write_text(json.dumps({"format_version": 99, "package_version": "9.0"}))
    for command in (["report", folder], ["monitor", "demo", "--db", "x", "--out", folder]):
        code, _, error = cli(*command)
        assert code == 2 and "format version 99, from cdm-surveil 9.0" in error


@pytest.mark.slow
def test_importing_compiles_nothing(tmp_path):
    settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", "import cdm_surveil.api"], check=True, env=settings)
    assert not list(tmp_path.rglob("*.nbi"))


def test_help_imports_nothing_heavy():
    script = (
        "import sys; from cdm_surveil.cli import run; run(['--help']); print(sorted({'numpy', 'polars', 'pydantic'} "
        "& set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).endswith("[]\n")


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_DATA")
def test_an_oversized_protocol_is_refused_under_a_memory_cap(tmp_path):
    (tmp_path / "bomb.yaml").write_text(
        "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [*a{n - 1}, *a{n - 1}]\n" for n in range(1, 60))
    )
    with (tmp_path / "huge.yaml").open("wb") as file:
        file.truncate(8 << 30)
    script = (
        "import resource; resource.setrlimit(resource.RLIMIT_DATA, (400 << 20,) * 2); from cdm_surveil.cli import "
        "main; main()"
    )
    for name in ("bomb.yaml", "huge.yaml"):
        done = subprocess.run(
            [sys.executable, "-c", script, "check", tmp_path / name], capture_output=True, text=True, timeout=60
        )
        assert done.returncode == 2 and "limit" in done.stderr
