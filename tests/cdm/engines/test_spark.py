"""A study that is stopped must not leave its job running on a cluster."""

import signal
import subprocess
import sys
import threading
import uuid

import pytest

from cdm_surveil import run_study
from tests.support.cdm import Person, tables
from tests.support.waiting import wait_for

pytestmark = pytest.mark.spark


@pytest.fixture
def endless(spark, load_into):
    """A schema whose first query never ends."""
    frames, schema = tables([Person([20], [25])]), f"cdm_{uuid.uuid4().hex}"
    folder = load_into("parquet", frames)["db"]
    spark.sql(f"CREATE SCHEMA {schema}")
    for name in frames:
        never = "UNION ALL SELECT t.* FROM range(0, 1000000000000000, 1, 2) r, t WHERE SIN(r.id) > 2"
        rows = f"WITH t AS (SELECT * FROM parquet.`{folder / name}.parquet`) SELECT * FROM t"
        spark.sql(f"CREATE VIEW {schema}.{name} AS {rows} {never if name == 'observation_period' else ''}")
    yield schema
    spark.sparkContext.cancelAllJobs()


def busy(spark):
    """The tasks that are running, on any executor."""
    return sum(each.numRunningTasks() for each in spark.sparkContext._jsc.statusTracker().getExecutorInfos())


def stuck(spark):
    tracker = spark.sparkContext.statusTracker()
    stages = map(tracker.getStageInfo, tracker.getActiveStageIds())
    return any(stage and stage.numActiveTasks and stage.numTasks > 2 for stage in stages)


def test_ctrl_c_cancels_the_job_of_a_session_in_this_process(spark, endless):
    def interrupt():
        wait_for(lambda: stuck(spark))
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    # pyspark's own handler would cancel every job, and hide whether ours was.
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        threading.Thread(target=interrupt, daemon=True).start()
        with pytest.raises(KeyboardInterrupt):
            run_study("demo", "spark://", cdm_schema=endless)
    finally:
        signal.signal(signal.SIGINT, usual)
    wait_for(lambda: not busy(spark) and not stuck(spark), 30)


def test_ctrl_c_cancels_the_job_on_a_connect_server(spark, endless, tmp_path):
    url = f"sc://127.0.0.1:{spark.conf.get('spark.connect.grpc.binding.port')}"
    command = [sys.executable, "-m", "cdm_surveil", "run", "demo", "--db", url, "--cdm-schema", endless]
    with subprocess.Popen([*command, "--out", tmp_path / "out"], stderr=subprocess.PIPE, text=True) as process:
        try:
            wait_for(lambda: stuck(spark) or process.poll() is not None)
            process.send_signal(signal.SIGINT)
            error = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode == 1 and "Interrupted" in error and "Traceback" not in error
    wait_for(lambda: not busy(spark) and not stuck(spark), 30)
