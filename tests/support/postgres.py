"""A PostgreSQL server of the tests' own, from the programs that the machine has installed."""

import os
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory


def programs():
    """The folder of the server's programs, or None. Debian keeps them off the PATH."""
    found = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    return found and Path(found).resolve().parent


@contextmanager
def postgres_server(keep=None):
    """The URL of a server with the default settings, which listens on a socket file alone.

    It is new, unless its data are in a folder to `keep`, which the server's user must be able to reach.
    """
    assert programs(), "install PostgreSQL's server"
    # The server refuses to run as root.
    user = "nobody" if os.geteuid() == 0 else None
    with TemporaryDirectory(prefix="cdm-surveil-pg-") as folder:
        home = Path(keep or folder).resolve()

        def run(program, *arguments):
            command = [programs() / program, "-D", home / "data", *arguments]
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL, user=user, cwd=folder)

        home.mkdir(parents=True, exist_ok=True)
        if user:
            shutil.chown(folder, user)
            shutil.chown(home, user)
        if not (home / "data").exists():
            run("initdb", "--auth=trust", "--username=postgres", "--encoding=UTF8", "--locale=C", "--no-sync")
        run("pg_ctl", "-l", f"{folder}/log", "-o", f"-h '' -k {folder} -c fsync=off", "start")
        try:
            yield f"postgresql://postgres@/postgres?host={folder}"
        finally:
            run("pg_ctl", "-m", "fast" if keep else "immediate", "stop")
