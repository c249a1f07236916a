"""Work over several processes: what they share, how many there are, and how they fail."""

import os
import sys

import numpy as np
import polars as pl
import psutil
import pytest
from polars.testing import assert_frame_equal

from cdm_surveil import InputError, SurveilError, run_study
from cdm_surveil.cdm.connect import Source, connect
from cdm_surveil.cdm.templates import Templates
from cdm_surveil.designs.case_series import self_controlled
from cdm_surveil.memory import bytes_of
from cdm_surveil.study.workflow.parallel import Workers, each
from cdm_surveil.study.workflow.sharing import SharedFrames
from tests.support.cdm import Person, tables
from tests.support.designs import EVERY_DESIGN, flu_study
from tests.support.work import fail_in_a_helper, total_and_own_memory


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux shares frames")
def test_a_large_frame_is_shared_and_not_copied():
    small, large = (pl.DataFrame({"person_id": np.arange(rows)}) for rows in (10, 25_000_000))
    before = psutil.Process().num_fds()
    with Workers(2, 2, 0) as workers:
        # The helper takes the first task.
        of_small, of_large = (
            dict(workers.each(total_and_own_memory, {0: rows, 1: small}))[0] for rows in (small, large)
        )
        pids = {of_small["of"]["pid"].item(), of_large["of"]["pid"].item()}
    assert len(pids) == 1 and os.getpid() not in pids
    assert of_large["of"]["total"].item() == large["person_id"].sum()
    assert of_large["of"]["own"].item() - of_small["of"]["own"].item() < large.estimated_size() / 4
    assert not any("memfd:cdm" in str(os.path.realpath(f"/proc/self/fd/{fd}")) for fd in range(before + 20))


def test_a_frame_is_copied_where_a_helper_cannot_open_it(monkeypatch):
    path = SharedFrames._path
    monkeypatch.setattr(SharedFrames, "_path", lambda *given: path(*given) and "/absent")
    rows = pl.DataFrame({"person_id": np.arange(500_000)})
    done = dict(each(total_and_own_memory, {0: rows, 1: rows}, 2, 0))
    assert done[0]["of"]["total"].item() == rows["person_id"].sum() and done[0]["of"]["pid"].item() != os.getpid()


@pytest.mark.parametrize(("how", "error", "words"), [("raise", InputError, "wrong"), ("die", SurveilError, "--memory")])
def test_a_failure_in_a_helper_reaches_the_caller(how, error, words):
    with pytest.raises(error, match=words):
        list(each(fail_in_a_helper, dict.fromkeys(range(3), (os.getpid(), how)), 2, 0))


@pytest.mark.parametrize(("memory", "count"), [(None, 4), (10**10, 4), (3 * 10**9, 2), (10**9, 1)])
def test_a_limit_on_memory_limits_the_workers(memory, count):
    workers = Workers(4, 18, 100, memory)
    workers.fit(held=8 * 10**8, each=6 * 10**8)
    assert workers.count == count


def test_a_limit_on_memory_holds_duckdb_even_after_a_copy(load_into):
    with connect(Source(**load_into("sqlite", tables([Person([20], [25])])), memory=2 * 10**9)) as database:
        database.frame(Templates("duckdb", database).render("slices.sql", count=2), {"id": pl.Int64})
        limit = database.frame("SELECT current_setting('memory_limit')", {"size": pl.String}).item()
    assert limit.endswith("MiB") and 800 < float(limit.split()[0]) < 1000


@pytest.mark.slow
def test_neither_a_limit_nor_batches_of_outcomes_change_the_results(simulated, monkeypatch):
    protocol = flu_study({name: EVERY_DESIGN[name] for name in ("sccs_adjusted", "hc_visit")}, controls=8)
    usual = run_study(protocol, simulated, jobs=1)
    monkeypatch.setattr(self_controlled, "EVENTS_A_BATCH", 100)
    limited = run_study(protocol, simulated, jobs=2, memory="1GB")
    for name in usual:
        assert_frame_equal(usual[name], limited[name], check_exact=True)


@pytest.mark.parametrize(
    ("size", "found"), [("8GB", 8e9), ("8G", 8e9), ("8Gi", 2**33), ("1.5 gib", 1.5 * 2**30), (2 * 10**9, 2e9)]
)
def test_sizes_as_people_write_them(size, found):
    assert bytes_of(size) == found


@pytest.mark.parametrize("size", ["8", "500MB", "lots", "1,5GB", "-2GB", ""])
def test_a_size_that_cannot_be_meant_is_refused(size, cli, tmp_path):
    code, _, error = cli("run", "demo", "--db", tmp_path, "--out", tmp_path / "out", "--memory", size)
    assert code == 2 and "--memory must be a size of 1GB or more" in error
