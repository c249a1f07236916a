"""The removal of private folders. As a script, it is given their names, and removes them once the run has died.

It imports nothing of ours, so that it starts at once and holds little memory.
"""

import json
import shutil
import sys
import time
from contextlib import suppress
from pathlib import Path

CLAIMED = ".claimed"
# Windows closes a dead process's files in its own time.
_PAUSES = (0, 1, 5)


def remove(folder: Path) -> None:
    """The mark goes last, so that the next run finishes a removal that is killed, or that a held file stops."""
    with suppress(OSError):
        for path in [path for path in folder.iterdir() if path.name != CLAIMED]:
            with suppress(OSError):
                shutil.rmtree(path, ignore_errors=True) if path.is_dir() else path.unlink()
        if all(path.name == CLAIMED for path in folder.iterdir()):
            shutil.rmtree(folder)


def sweep() -> None:
    folders = [Path(json.loads(line)) for line in sys.stdin]
    for pause in _PAUSES:
        folders = [folder for folder in folders if folder.exists()]
        if folders:
            time.sleep(pause)
        for folder in folders:
            remove(folder)


if __name__ == "__main__":
    sweep()
