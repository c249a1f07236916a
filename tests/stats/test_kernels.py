"""The compiled loops: their cache follows their source, and they also run as plain Python."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from cdm_surveil.stats import kernels

CALLER = """
from .kernels import kernel
from .callee import value

@kernel
def doubled():
    return 2 * value()
"""
ASK = "from package.stats.caller import doubled; print(doubled(), sum(doubled.stats.cache_hits.values()))"


def python(script, folder, **settings):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")} | settings
    # Python's own cache goes by a file's size and its time to the second, so it could miss these quick edits.
    return subprocess.check_output([sys.executable, "-B", "-c", script], cwd=folder, env=environment, text=True).split()


@pytest.mark.slow
@pytest.mark.parametrize("home", ["stats", "designs"])
def test_a_change_to_a_kernel_reaches_its_callers_in_other_files(tmp_path, home):
    package = tmp_path / "package"
    for folder in ("stats", "designs"):
        (package / folder).mkdir(parents=True)
    shutil.copy(kernels.__file__, package / "stats")
    (package / "stats" / "caller.py").write_text(CALLER.replace(".callee", f"..{home}.callee"))

    def release(value):
        source = f"from ..stats.kernels import lean_kernel\n@lean_kernel\ndef value():\n    return {value}\n"
        (package / home / "callee.py").write_text(source)

    release(1)
    assert python(ASK, tmp_path) == ["2", "0"]
    files = len(list(package.rglob("*.nb?")))
    (package / "other.py").write_text("# A change to any other file costs no compiling.")
    assert python(ASK, tmp_path) == ["2", "1"]
    release(5)
    assert python(ASK, tmp_path) == ["10", "0"]
    assert len(list(package.rglob("*.nb?"))) == files == 4


@pytest.mark.slow
def test_the_statistics_run_with_the_compiler_off():
    script = "from cdm_surveil.stats import poisson_boundary; print(*poisson_boundary([2.5] * 4).counts)"
    assert python(script, Path.cwd(), NUMBA_DISABLE_JIT="1") == ["7", "11", "14", "17"]
