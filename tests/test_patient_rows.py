"""Marked values are planted in patients' rows, and looked for in all that a run says and all that it leaves behind."""

import gzip
import json
import os
import signal
import subprocess
import sys
import tempfile
import traceback
import warnings
import zipfile
from contextlib import contextmanager
from pathlib import Path

import openpyxl
import polars as pl
import psutil
import pytest

from cdm_surveil import InputWarning, SurveilError, api, fit_case_series, list_cases, run_study
from cdm_surveil.cdm.engines.messages import without_values
from cdm_surveil.cdm.engines.scratch import private_folder
from cdm_surveil.inputs.review import read_review
from tests.support.cdm import Person, study, tables
from tests.support.waiting import wait_for

ID, WORD = 7770001, "zebrafish"
SCCS = study({"design": "sccs", "risk": [1, 10]})
FRAMES = tables([Person([20], [25], id=ID + number) for number in range(4)])
EVENTS = FRAMES["condition_occurrence"].with_columns(condition_source_value=pl.lit(WORD))
ROOT = Path(__file__).parent.parent
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs process groups")


def assert_unmarked(text):
    assert str(ID)[:5] not in text and WORD not in text.lower()


@contextmanager
def refused(words):
    """An error with these words, and no mark in it, in its causes or in any warning."""
    with warnings.catch_warnings(record=True) as warned, pytest.raises(SurveilError, match=words) as caught:
        warnings.simplefilter("always", UserWarning)
        yield
    assert_unmarked("".join([*traceback.format_exception(caught.value), *(str(each.message) for each in warned)]))


@pytest.fixture
def protocol_file(tmp_path):
    (path := tmp_path / "p.json").write_text(json.dumps(SCCS.as_json()))
    return path


def with_events(data, load_into, name="condition_occurrence.csv"):
    folder = load_into("parquet", FRAMES)["db"]
    (folder / "condition_occurrence.parquet").unlink()
    (folder / name).write_bytes(data)
    return folder


@pytest.mark.parametrize("column", ["condition_start_date", "person_id"])
def test_a_bad_value_is_named_by_its_table_and_column(column, load):
    db = load(FRAMES | {"condition_occurrence": EVENTS.with_columns(pl.lit(f"{ID} {WORD}").alias(column))})
    with refused(rf"condition_occurrence\.{column} could not be read"):
        run_study(SCCS, **db)


def test_a_table_that_was_loaded_with_a_row_for_its_header(load_into):
    headless = EVENTS.rename(dict(zip(EVENTS.columns, map(str, EVENTS.row(0)), strict=True)))
    with refused("condition_occurrence has no column"):
        run_study(SCCS, **load_into("duckdb", FRAMES | {"condition_occurrence": headless}))


TEXT = EVENTS.write_csv()
UNCLOSED = TEXT.replace(WORD, f'"{WORD}', 1)
BAD_FILES = {
    "an unclosed quote": (UNCLOSED.encode(), r"occurrence\.csv, line 2: a quotation mark"),
    "in UTF-16": (UNCLOSED.encode("utf-16"), r"/condition_occurrence\.csv, line 2: a quotation mark"),
    "a cell too many": (f'{TEXT}{ID},200,2010-01-01,"a\n{WORD}",{WORD}\n'.encode(), "line 6: the row has more"),
    "no header": (EVENTS.with_columns(twice="person_id").write_csv(include_header=False).encode(), "no header"),
    "a header with no line end": (
        EVENTS[:1].select(pl.exclude(pl.Date), pl.col(pl.Date)).write_csv().replace("\n", "", 1).encode(),
        "no column condition_start_date.* include person_id",
    ),
}


@pytest.mark.parametrize("fault", BAD_FILES)
def test_a_bad_file_is_named_with_its_line_in_the_output_and_the_log(fault, load_into, cli, protocol_file, tmp_path):
    data, words = BAD_FILES[fault]
    db, log = with_events(data, load_into), tmp_path / "job.log"
    with refused(words):
        run_study(SCCS, db)
    code, *said = cli("monitor", protocol_file, "--db", db, "--out", tmp_path / "out", "--log", log)
    assert code == 2 and "ERROR" in log.read_text()
    assert_unmarked("".join([*said, log.read_text()]))


def test_a_damaged_gzip_or_parquet_file(load_into):
    packed = gzip.compress(TEXT.encode())
    for data in (TEXT.encode(), packed[:20], packed[:10] + b"\xff" * 40):
        with refused("A file of condition_occurrence is damaged"):
            run_study(SCCS, with_events(data, load_into, "condition_occurrence.csv.gz"))
    folder = load_into("parquet", FRAMES)["db"]
    path = folder / "condition_occurrence.parquet"
    EVENTS.with_columns(person_id=pl.lit(f"{WORD}~~")).write_parquet(path, compression="uncompressed", statistics=False)
    path.write_bytes(path.read_bytes().replace(b"~~", b"\xff\xfe"))
    with refused(r"condition_occurrence\.parquet: .*encoding"):
        run_study(SCCS, folder)


@pytest.mark.parametrize("engine", ["postgresql", "postgresql --copy"])
def test_a_view_that_fails_on_a_row(engine, load_into, sql):
    db = load_into(engine, FRAMES)
    schema = db["cdm_schema"]
    sql(
        f"ALTER TABLE {schema}.death RENAME TO deaths; CREATE FUNCTION {schema}.checked(id bigint) RETURNS bigint "
        f"LANGUAGE plpgsql AS $$ BEGIN RAISE 'table of {WORD} has %', id; END $$; CREATE VIEW {schema}.death AS "
        f"SELECT {schema}.checked(person_id) AS person_id, current_date AS death_date FROM {schema}.person"
    )
    with refused("raised the error P0001"):
        run_study(SCCS, **db)


@pytest.mark.parametrize(
    ("arguments", "kept"),
    [
        ([f"100038 (22018): Numeric value '{WORD}' is not recognized"], "100038 (22018): Numeric value"),
        ([f"400 Bad int64 value: {WORD} permission denied"], "400 Bad int64 value"),
        ([f"ORA-01722: unable to convert string value containing '{WORD}'"], "ORA-01722: unable to convert"),
        (["22018", f"[22018] [Microsoft][SQL Server]Conversion failed for the value '{WORD}'"], "Conversion failed"),
        ([1292, f"Truncated incorrect DOUBLE value: '{WORD}'"], "(1292) Truncated incorrect"),
        ([f"Out of Range Error: Overflow in addition of INT32 ({ID} + 1)"], "Overflow in addition of INT32"),
        ([f"year {ID} is out of range"], "year"),
        ([f"{ID} is not valid"], "left out"),
        ([1142, "SELECT command denied to user 'me'@'here' for table `cdm`.`death`"], "for table `cdm`.`death`"),
        ([1146, "Table 'cdm.person' doesn't exist"], "'cdm.person' doesn't exist"),
        (["403 Access Denied: Table project:cdm.person"], "project:cdm.person"),
    ],
)
def test_a_drivers_words_are_kept_up_to_any_value(arguments, kept):
    words = without_values(Exception(*arguments))
    assert kept in words
    assert_unmarked(words)


HEADER = "person_id,event_date,confirmed,onset_date\n"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f"{ID},2010-01-26,yes,{WORD}\n", "header may have been deleted"),
        (f"person_id,event_date,{WORD}\n{ID},2010-01-26,yes\n", "It lacks confirmed"),
        (f"{HEADER}{ID}{WORD},2010-01-26,yes,\n", "line 2: person_id"),
        (f"{HEADER}{ID},{WORD},yes,\n", "line 2: event_date"),
        (f"{HEADER}{ID},2010-01-26,{WORD},\n", "line 2: confirmed"),
        (f'{HEADER}{ID},2010-01-26,yes,"{WORD}\n{ID},2010-01-26,yes,\n', "line 3: a quotation mark"),
    ],
)
def test_a_bad_review(text, words, tmp_path_factory):
    (path := tmp_path_factory.mktemp("unmarked") / "review.csv").write_text(text)
    with refused(words):
        read_review(path).match([], 2010)


def test_a_review_whose_cells_openpyxl_cannot_read(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(HEADER.strip().split(","))
    book.active.append([ID, ID * 1000, "yes"])
    book.active["B2"].number_format = "yyyy-mm-dd"
    book.save(path := tmp_path / "review.xlsx")
    with refused("line 2: event_date"):
        read_review(path).match([], 2010)
    with zipfile.ZipFile(path) as whole, zipfile.ZipFile(damaged := tmp_path / "damaged.xlsx", "w") as copy:
        for name in whole.namelist():
            copy.writestr(name, whole.read(name).replace(f">{ID}<".encode(), f">{WORD}<".encode()))
    with refused("not an xlsx workbook that can be read"):
        read_review(damaged)


@pytest.mark.parametrize(
    ("column", "value"), [("case", f"{ID}E+11"), ("event", WORD), ("end", str(ID)), ("birth_date", WORD)]
)
def test_a_bad_table_of_cases(column, value):
    cases = pl.DataFrame({"case": 1, "start": 1, "end": 100, "event": 25, "exposure": 20, "birth_date": "2000-01-01"})
    cases = cases.with_columns(pl.lit(value).alias(column))
    with refused(f"line 2: {column}"):
        fit_case_series(cases, (1, 10), season=True)


def test_an_unforeseen_error_gives_its_kind_and_place_alone(cli, monkeypatch, tmp_path):
    monkeypatch.delenv("CDM_SURVEIL_DEBUG")
    monkeypatch.setattr(api, "load_results", lambda _: int(WORD))
    code, _, said = cli("report", tmp_path)
    assert code == 1 and "ValueError (at api.py:" in said
    assert_unmarked(said)


def python(script, *arguments, environment=(), **options):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    variables = os.environ | {name: str(value) for name, value in dict(environment).items()}
    return subprocess.Popen(command, cwd=ROOT, env=variables, text=True, stdout=subprocess.PIPE, **options)


FAILING = """
import os
from cdm_surveil import cli

def app(*_, **__):
    try:
        int(os.environ["VALUE"])
    except ValueError as error:
        raise KeyError(os.environ["VALUE"]) from error

cli.app = app
cli.main()
"""


def test_a_traceback_has_its_causes_and_none_of_their_words():
    with python(FAILING, environment={"VALUE": WORD, "CDM_SURVEIL_DEBUG": 1}, stderr=subprocess.STDOUT) as run:
        said = run.stdout.read()
    assert run.returncode == 1 and all(words in said for words in ("Traceback", "ValueError", "KeyError", "in app"))
    assert_unmarked(said)


def test_a_workbook_never_passes_through_the_temp_folder(load_into, tmp_path, monkeypatch):
    db, out = load_into("parquet", FRAMES), tmp_path / "cases.xlsx"
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "no such folder"))
    list_cases(SCCS, **db, outcome="e", out=out, copy_dir=tmp_path / "copies")
    assert [cell.value for cell in openpyxl.load_workbook(out).active["A"]] == ["person_id", *range(ID, ID + 4)]


def test_a_failed_run_leaves_no_unzipped_table(load_into, tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "cdm.zip", "w") as archive:
        for path in with_events(UNCLOSED.encode("utf-16"), load_into).iterdir():
            archive.write(path, path.name)
    (temp := tmp_path / "temp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(temp))
    with refused(r"cdm\.zip.condition_occurrence\.csv, line 2"):
        run_study(SCCS, tmp_path / "cdm.zip")
    assert not list(temp.iterdir())


def test_a_file_that_cannot_be_removed_is_named_and_goes_with_the_next_run(tmp_path, monkeypatch):
    def unlink(path, *arguments, real=os.unlink, **options):
        if Path(path).name == "held":
            raise PermissionError
        real(path, *arguments, **options)

    with monkeypatch.context() as patch, pytest.warns(InputWarning, match="may hold patient rows"):
        patch.setattr(os, "unlink", unlink)
        with private_folder(tmp_path) as folder:
            for name in ("held", "other"):
                (folder / name).write_text(WORD)
    assert [path.name for path in folder.glob("[!.]*")] == ["held"]
    with private_folder(tmp_path):
        assert not folder.exists()


def running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


ENDING = """
import psutil
from cdm_surveil.cdm.engines.scratch import private_folder

with private_folder(None):
    print(*(child.pid for child in psutil.Process().children()))
"""


@pytest.mark.slow
def test_a_run_that_ends_well_leaves_no_process_and_no_warning():
    with python(ENDING, environment={"PYTHONWARNINGS": "always::ResourceWarning"}, stderr=subprocess.PIPE) as run:
        sweeper, errors = run.communicate()
    assert not errors and not psutil.pid_exists(int(sweeper))


PAUSED = """
import sys, time
from cdm_surveil import run_study

def pause(step, done, total):
    if step == "Reading the database" and done == 1:
        print(flush=True)
        time.sleep(100)

run_study(*sys.argv[1:], progress=pause)
"""


@posix
@pytest.mark.slow
def test_a_kill_of_the_whole_process_group_leaves_no_rows(load_into, protocol_file, tmp_path):
    db = with_events(TEXT.encode("utf-16"), load_into)
    (temp := tmp_path / "temp").mkdir()
    with python(PAUSED, protocol_file, db, environment={"TMPDIR": temp}, start_new_session=True) as run:
        assert run.stdout.readline()
        held = [path for path in temp.rglob("*.csv") if WORD in path.read_text()]
        children = psutil.Process(run.pid).children(recursive=True)
        os.killpg(run.pid, signal.SIGKILL)
    assert held
    wait_for(lambda: not any(map(running, children)), 20)
    assert not list(temp.iterdir())


WORKING = """
from cdm_surveil.study.workflow.parallel import each
from tests.support.work import announce_and_wait
list(each(announce_and_wait, {0: None, 1: None}, 2, 0))
"""


@pytest.mark.slow
def test_no_worker_outlives_a_killed_run():
    with python(WORKING, stderr=subprocess.DEVNULL) as run:
        workers = {int(run.stdout.readline()) for _ in range(2)}
        children = psutil.Process(run.pid).children(recursive=True)
        run.kill()
    assert workers - {run.pid} <= {child.pid for child in children} and len(workers) == 2
    try:
        wait_for(lambda: not any(map(running, children)), 20)
    finally:
        for child in filter(running, children):
            child.kill()


@pytest.mark.slow
def test_polars_spills_nothing_however_little_memory_it_has(load_into, protocol_file, tmp_path):
    settings = {"MEMORY_BUDGET_MB": 0, "SPILL_MIN_BYTES": 1, "SPILL_DIR": tmp_path / "spill"}
    environment = {f"POLARS_OOC_{name}": value for name, value in settings.items()}
    script = "import sys; from cdm_surveil import run_study; run_study(*sys.argv[1:])"
    db = load_into("parquet", tables([Person([20], [25])] * 20_000))["db"]
    with python(script, protocol_file, db, environment=environment) as run:
        assert run.wait() == 0
    assert not (tmp_path / "spill").exists()


ON_SPARK = """
import sys, time
from cdm_surveil import cli
print("code", cli.run(["run", sys.argv[1], "--db", sys.argv[2], "--out", sys.argv[3]]), flush=True)
time.sleep(100)
"""


@posix
@pytest.mark.spark
@pytest.mark.long
@pytest.mark.skipif(not os.environ.get("CDM_SURVEIL_TEST_SPARK"), reason="set CDM_SURVEIL_TEST_SPARK=1")
def test_a_spark_session_of_our_own_logs_no_value_and_leaves_no_rows(load_into, protocol_file, tmp_path):
    frames = FRAMES | {"condition_occurrence": EVENTS.with_columns(condition_start_date=pl.lit(WORD))}
    arguments = protocol_file, f"spark://{load_into('parquet', frames)['db']}", tmp_path / "out"
    (temp := tmp_path / "temp").mkdir()
    options = {"environment": {"TMPDIR": temp, "SPARK_LOCAL_IP": "127.0.0.1"}, "start_new_session": True}
    with (tmp_path / "errors").open("w") as errors, python(ON_SPARK, *arguments, stderr=errors, **options) as run:
        ended = run.stdout.readline()
        shuffled = list(temp.glob("cdm-surveil-private-*/blockmgr-*"))
        children = psutil.Process(run.pid).children(recursive=True)
        os.killpg(run.pid, signal.SIGKILL)
    wait_for(lambda: not any(map(running, children)), 20)
    said = (tmp_path / "errors").read_text()
    assert ended == "code 2\n" and "condition_occurrence.condition_start_date" in said
    assert_unmarked(said)
    assert shuffled and not list(temp.iterdir())
