"""Follow a page of the manual as a reader would, and check that each command prints what the page shows.

`python docs/examples.py docs/worked-study.md` does so in a temporary folder, with the cdm-surveil that is installed
for that Python. The tests do so for every page.

A `yaml` or `csv` block is a file, and a `diff` block is an edit of one; the first line names the file. A `text` block
is the standard output of the command or Python block before it, where "…" stands for what is left out.
"""

import os
import re
import shlex
import subprocess
import sys
from collections.abc import Callable
from contextlib import chdir, redirect_stdout
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory


def blocks(page: Path) -> list[tuple[str, str]]:
    """The language and text of each code block."""
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def shows(shown: str, printed: str) -> bool:
    """Whether the page shows this output. Spaces and line breaks may differ, since a page wraps long lines."""
    parts = (re.escape(" ".join(part.split())) for part in shown.split("…"))
    return re.fullmatch(".*".join(parts), " ".join(printed.split())) is not None


def _edit(path: Path, diff: str) -> None:
    lines, text = diff.splitlines(keepends=True), path.read_text(encoding="utf-8")
    old, new = ("".join(line[1:] for line in lines if line[0] != other) for other in "+-")
    assert text.count(old) == 1, f"{path} must have these lines once:\n{old}"
    path.write_text(text.replace(old, new), encoding="utf-8")


def _shell(script: str) -> str:
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path}
    return subprocess.check_output(["sh", "-ec", script], encoding="utf-8", env=environment)


def follow(page: Path, command: Callable[[list[str]], str]) -> None:
    """Follow the page in the current folder. `command` runs cdm-surveil with some arguments, and returns its output."""
    namespace: dict[str, object] = {}
    printed = ""
    for language, text in blocks(page):
        first_line, content = text.split("\n", 1)
        if language in ("yaml", "csv"):
            Path(first_line.removeprefix("# ")).write_text(content, encoding="utf-8")
        elif language == "diff":
            _edit(Path(first_line.removeprefix("# ")), content)
        elif language == "python":
            with redirect_stdout(StringIO()) as output:
                exec(text, namespace)
            printed = output.getvalue()
        elif language == "text":
            assert shows(text, printed), f"{page.name} shows:\n{text}\nThe command printed:\n{printed}"
        elif language == "sh" and "$" in text:
            printed = _shell(text)
        else:
            # `make`, `pip` and `demo` lines are what CI itself runs. A scheduler's command gets its database from
            # the environment, so it is given one here.
            database = ["--db", "cdm.duckdb"] if language in ("cron", "systemd") else []
            for arguments in re.findall(r"(?:^|/bin/)cdm-surveil (?!demo)(.*)", text, re.MULTILINE):
                printed = command(shlex.split(arguments, comments=True) + database)


def _installed(arguments: list[str]) -> str:
    line = shlex.join(["cdm-surveil", *arguments])
    print(f"$ {line}", flush=True)
    print(printed := _shell(line), flush=True)
    return printed


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]]:
        with TemporaryDirectory() as folder, chdir(folder):
            follow(page, _installed)
        print(f"{page.name} runs as it is written.")
