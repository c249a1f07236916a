"""CDMs in databases for which there is no dialect."""

import getpass
import shutil
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl
import sqlalchemy as sa

_TYPES = {pl.Date: sa.Date, pl.Datetime: sa.DateTime, pl.Float64: sa.Double, pl.Float32: sa.Float}


def execute(url, *statements):
    with sa.create_engine(url, poolclass=sa.NullPool).begin() as connection:
        for statement in statements:
            connection.exec_driver_sql(statement)


def write_through_sqlalchemy(frames, url):
    def column(name, kind):
        return sa.Column(name, sa.BigInteger if kind.is_integer() else _TYPES.get(kind.base_type(), sa.Text))

    with sa.create_engine(url, poolclass=sa.NullPool).begin() as connection:
        for name, frame in frames.items():
            table = sa.Table(name, sa.MetaData(), *(column(*each) for each in frame.schema.items()))
            table.create(connection)
            # Neither holds a NaN, and MariaDB holds no infinity.
            numbers = pl.col(pl.Float32, pl.Float64)
            held = numbers.is_not_nan() if connection.dialect.name == "sqlite" else numbers.is_finite()
            for part in frame.with_columns(pl.when(held).then(numbers)).iter_slices(50_000):
                connection.execute(table.insert(), part.to_dicts())


@contextmanager
def mariadb_server():
    """The URL of a new server, which listens on a socket file alone."""
    server = shutil.which("mariadbd") or shutil.which("mariadbd", path="/usr/sbin")
    assert server, "install MariaDB's server"
    with TemporaryDirectory(prefix="cdm-surveil-mariadb-") as name:
        folder = Path(name)
        options = ["--no-defaults", f"--datadir={folder / 'data'}", f"--user={getpass.getuser()}"]
        install = ["mariadb-install-db", *options, "--auth-root-authentication-method=normal", "--skip-test-db"]
        subprocess.run(install, check=True, capture_output=True)
        options += [f"--socket={folder / 'socket'}", "--skip-networking", "--character-set-server=utf8mb4"]
        with subprocess.Popen([server, *options, f"--log-error={folder / 'log'}"]) as process:
            try:
                deadline = time.monotonic() + 60
                while not (folder / "socket").exists():
                    assert process.poll() is None and time.monotonic() < deadline, (folder / "log").read_text()
                    time.sleep(0.1)
                yield sa.make_url(f"mariadb+pymysql://root@localhost/?unix_socket={folder / 'socket'}")
            finally:
                process.kill()
