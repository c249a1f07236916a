"""Tables in several files, behind links, or with a log."""

import errno
import os
import stat
import sys
import zipfile

import duckdb
import polars as pl
import pytest
from deltalake import DeltaTable, TableFeatures, write_deltalake
from pytest import approx

from cdm_surveil import InputError, InputWarning, load_results, run_study
from tests.support.cdm import START, Person, counts, study, tables

SCCS = study({"design": "sccs", "risk": [1, 10]})
FRAMES = tables([Person([20], [25]) for _ in range(4)])
EVENTS = FRAMES["condition_occurrence"].with_columns(condition_end_date=START)
RIGHT = [approx((4, 0.4))]


@pytest.fixture
def parts(load_into):
    """The folder of the conditions' parts, in a CDM that has its other tables."""
    folder = load_into("parquet", {n: f for n, f in FRAMES.items() if n != "condition_occurrence"})["db"]
    (folder / "condition_occurrence").mkdir()
    return folder / "condition_occurrence"


SECOND_PARTS = {
    "other order": lambda rows: rows.select(reversed(rows.columns)).write_csv(),
    "other case and separator": lambda rows: rows.rename(str.upper).write_csv(separator=";"),
    "no header": lambda rows: rows.write_csv(include_header=False),
    "a blank line first": lambda rows: "\n" + rows.write_csv(),
    "no end date": lambda rows: rows.drop("condition_end_date").write_csv(),
}


@pytest.mark.parametrize("form", SECOND_PARTS)
def test_each_part_is_read_by_its_own_header(form, parts):
    for name, text in {"0": "", "1": EVENTS[:1].write_csv(), "2": SECOND_PARTS[form](EVENTS[1:])}.items():
        (parts / f"{name}.csv").write_text(text)
    with pytest.warns(InputWarning, match=r"0\.csv is empty"):
        assert counts(SCCS, {"db": parts.parent}) == RIGHT


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_a_part_without_a_needed_column_is_named(kind, parts):
    for name, rows in {"a": EVENTS[:2], "b": EVENTS[2:].rename({"condition_concept_id": "concept"})}.items():
        getattr(rows, f"write_{kind}")(parts / f"{name}.{kind}")
    with pytest.raises(
        InputError, match=rf"b\.{kind} of the table condition_occurrence has no column condition_concept"
    ):
        counts(SCCS, {"db": parts.parent})


@pytest.mark.parametrize("name", ["condition_occurrence/xab", "condition_occurrence_2.csv"])
def test_a_part_that_is_not_read_is_named(name, parts):
    EVENTS.write_csv(parts / "a.csv")
    EVENTS.write_csv(parts.parent / name)
    with pytest.warns(InputWarning, match=f"{name} is not read"):
        counts(SCCS, {"db": parts.parent})


def test_links_are_followed_and_a_broken_one_is_no_absent_table(parts, tmp_path):
    (elsewhere := tmp_path / "elsewhere").mkdir()
    EVENTS[:3].write_parquet(elsewhere / "a.parquet")
    EVENTS[3:].write_parquet(parts / "b.parquet")
    (parts / "more").symlink_to(elsewhere)
    (elsewhere / "loop").symlink_to(parts.parent)
    assert counts(SCCS, {"db": parts.parent}) == RIGHT
    (parts.parent / "death.parquet").unlink()
    (parts.parent / "death").symlink_to(tmp_path / "unmounted")
    with pytest.raises(InputError, match=r"Cannot read .*death"):
        counts(SCCS, {"db": parts.parent})


@pytest.mark.parametrize("engine", ["files", pytest.param("spark", marks=pytest.mark.spark)])
def test_a_delta_table_is_what_its_log_says(engine, parts, request):
    db = {"db": parts.parent}
    if engine == "spark":
        request.getfixturevalue("spark")
        db = {"db": f"spark://{parts.parent}"}
    write_deltalake(parts, EVENTS.with_columns(site=pl.lit("a b%")).to_arrow(), partition_by=["site"])
    assert counts(SCCS, db) == RIGHT
    DeltaTable(parts).delete("person_id > 1")
    assert counts(SCCS, db) == [approx((1, 0.1))]
    DeltaTable(parts).delete()
    assert counts(SCCS, db) == [(0, 0)]


def test_a_table_with_a_log_that_cannot_be_followed_is_refused(parts, tmp_path, monkeypatch):
    write_deltalake(parts, EVENTS.to_arrow())
    with zipfile.ZipFile(tmp_path / "cdm.zip", "w") as archive:
        for path in parts.parent.rglob("*"):
            archive.write(path, path.relative_to(parts.parent))
    with pytest.raises(InputError, match=r"Delta table\. Unzip it"):
        counts(SCCS, {"db": tmp_path / "cdm.zip"})
    DeltaTable(parts).alter.add_feature(TableFeatures.DeletionVectors, allow_protocol_versions_increase=True)
    with pytest.raises(InputError, match="deletion vectors"):
        counts(SCCS, {"db": parts.parent})
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(InputError, match="`delta` extra"):
        counts(SCCS, {"db": parts.parent})
    (parts / "_delta_log").rename(parts / ".hoodie")
    with pytest.raises(InputError, match="Hudi"):
        counts(SCCS, {"db": parts.parent})


def test_a_file_that_changes_in_mid_run_is_refused(parts):
    EVENTS.write_parquet(parts / "a.parquet")
    with pytest.raises(InputError, match=r"a\.parquet changed while it was being read"):
        run_study(
            SCCS, parts.parent, progress=lambda _, done, __: done == 1 and EVENTS[:0].write_parquet(parts / "a.parquet")
        )


def test_deflate64_is_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "cdm.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("person.csv", "person_id")
        archive.filelist[0].compress_type = 9
    with pytest.raises(InputError, match=r"Deflate64.*Unzip it"):
        counts(SCCS, {"db": tmp_path / "cdm.zip"})


@pytest.mark.parametrize("name", ["cdm", "memory"])
def test_a_duckdb_file_that_a_notebook_has_open_works_and_keeps_its_settings(name, load_into, tmp_path):
    path = load_into("duckdb", FRAMES)["db"].rename(tmp_path / f"{name}.duckdb")
    with duckdb.connect(path, read_only=True, config={"threads": 1}) as notebook:
        before = notebook.sql("FROM duckdb_settings()").fetchall()
        assert counts(SCCS, {"db": path}) == RIGHT
        assert notebook.sql("FROM duckdb_settings()").fetchall() == before


def test_a_file_system_that_cannot_sync_a_folder(load_into, tmp_path, monkeypatch):
    def fsync(handle):
        if stat.S_ISDIR(os.fstat(handle).st_mode):
            raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))

    monkeypatch.setattr(os, "fsync", fsync)
    run_study(SCCS, out=tmp_path / "results", **load_into("duckdb", FRAMES))
    assert load_results(tmp_path / "results").estimates["observed"].to_list() == [4]
