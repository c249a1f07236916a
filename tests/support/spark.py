"""Spark for the tests: in one process, or on a standalone master with two executors. All listen on loopback alone."""

import os
import socket
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.support.waiting import wait_for

# On tiny tables, compiling and collecting garbage in the background cost more than the queries.
_JAVA = "-XX:+UseSerialGC -XX:TieredStopAtLevel=1"
_SETTINGS = {
    "spark.driver.host": "127.0.0.1",
    "spark.driver.memory": "4g",
    "spark.driver.extraJavaOptions": _JAVA,
    "spark.executor.extraJavaOptions": _JAVA,
    "spark.executor.cores": "1",
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    # Nor do generated code, replanning, broadcasts and long descriptions of plans pay for themselves.
    "spark.sql.codegen.wholeStage": "false",
    "spark.sql.codegen.factoryMode": "NO_CODEGEN",
    "spark.sql.adaptive.enabled": "false",
    "spark.sql.constraintPropagation.enabled": "false",
    "spark.sql.autoBroadcastJoinThreshold": "-1",
    "spark.sql.ui.explainMode": "simple",
    "spark.plugins": "org.apache.spark.sql.connect.SparkConnectPlugin",
    "spark.connect.grpc.binding.address": "127.0.0.1",
}


def _free_port():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        return free.getsockname()[1]


def _listening(port):
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0


def _standalone(folder, stack):
    """The URL of a new master, with one worker of two cores."""
    import pyspark

    home, port = Path(pyspark.__file__).parent, _free_port()
    url = f"spark://127.0.0.1:{port}"
    environment = os.environ | {"SPARK_HOME": str(home), "SPARK_LOCAL_IP": "127.0.0.1"}
    environment["SPARK_DAEMON_JAVA_OPTS"] = f"{_JAVA} -Dspark.master.rest.enabled=false"
    for name, *arguments in (
        ("master.Master", "--port", str(port)),
        ("worker.Worker", "--cores", "2", "--memory", "3g", "--work-dir", folder, url),
    ):
        command = [home / "bin/spark-class", f"org.apache.spark.deploy.{name}", "--host", "127.0.0.1"]
        process = subprocess.Popen([*command, "--webui-port", "0", *arguments], env=environment)
        stack.callback(stack.enter_context(process).terminate)
        wait_for(lambda: _listening(port))
    return url


@contextmanager
def spark_session(cluster):
    from pyspark.sql import SparkSession

    with TemporaryDirectory() as folder, ExitStack() as stack:
        settings = _SETTINGS | {
            "spark.sql.warehouse.dir": f"{folder}/warehouse",
            "spark.connect.grpc.binding.port": str(_free_port()),
            # With two partitions, rows pass between the executors.
            "spark.sql.shuffle.partitions": "2" if cluster else "1",
        }
        master = _standalone(folder, stack) if cluster else "local[2]"
        session = SparkSession.builder.master(master).config(map=settings).getOrCreate()
        stack.callback(session.stop)
        # The driver is listed too.
        wait_for(lambda: len(session.sparkContext._jsc.statusTracker().getExecutorInfos()) == (3 if cluster else 1))
        yield session
