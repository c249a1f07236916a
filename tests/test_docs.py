"""The manual's examples run, its generated pages are current, and its links lead somewhere."""

import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW_PAGES = "network.md", "after-an-alert.md", "scan.md"


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, id=p.name, marks=[pytest.mark.slow] * (p.name in SLOW_PAGES)) for p in PAGES if blocks(p)],
)
def test_examples_run(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for language, text in blocks(page):
        if language in ("yaml", "csv"):
            name, content = text.split("\n", 1)
            Path(name.removeprefix("# ")).write_text(content)
        elif language == "python":
            exec(text, namespace)
        elif language == "sh" and "$" in text:
            path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
            subprocess.run(["sh", "-ec", text], check=True, env=os.environ | {"PATH": path})
        else:
            # `make` and `pip` lines are what CI itself runs. A scheduler's command gets its database from the
            # environment.
            if language in ("cron", "systemd"):
                monkeypatch.setenv("CDM_SURVEIL_DB", "cdm.duckdb")
            for arguments in re.findall(r"(?:^|/bin/)cdm-surveil (?!demo)(.*)", text, re.MULTILINE):
                code, _, error = cli(*shlex.split(arguments))
                assert code == 0, f"{arguments}: {error}"


def test_generated_pages_are_current():
    for name, page in runpy.run_path(ROOT / "docs" / "generate.py")["PAGES"].items():
        assert (ROOT / "docs" / name).read_text(encoding="utf-8") == page(), "run `make docs`"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target
        assert not anchor or f"# {anchor.replace('-', ' ')}\n" in (page.parent / target).read_text(
            encoding="utf-8"
        ).lower().replace("'", "")


def test_the_files_that_the_architecture_names_exist():
    paths = re.findall(r"`([\w/]+\.py|[\w/]+/)`", (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8"))
    assert len(paths) > 20
    assert not [path for path in paths if not ((ROOT / path).exists() or (ROOT / "cdm_surveil" / path).exists())]
