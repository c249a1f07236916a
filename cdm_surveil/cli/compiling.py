"""The kernels, compiled in other processes while a command has other work."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_SCRIPT = "import gc; gc.disable(); from cdm_surveil.stats import warm_up; warm_up.{}()"


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """Whatever has been compiled by the time that it is needed is loaded from the cache; the rest is compiled then."""
    with ExitStack() as stack:
        for part in ("of_estimates", "of_boundaries"):
            # With -P, no file in the working folder is taken for a module.
            command = [sys.executable, "-P", "-c", _SCRIPT.format(part)]
            stack.callback(stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL)).kill)
        yield
