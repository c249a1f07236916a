"""The manual's examples print what it shows, its generated pages are current, and its links lead somewhere."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = runpy.run_path(ROOT / "docs" / "examples.py")


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [
        # The network's page simulates five databases, and pools them twice.
        pytest.param(page, id=page.name, marks=[pytest.mark.long] if page.name == "network.md" else [])
        for page in PAGES
        if EXAMPLES["blocks"](page)
    ],
)
def test_examples_run_and_print_what_is_shown(page, cli, tmp_path, monkeypatch):
    def command(arguments):
        code, output, error = cli(*arguments)
        assert code == 0, f"{arguments}: {error}"
        return output

    monkeypatch.chdir(tmp_path)
    # Starting workers would cost these small studies more than it saves.
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    EXAMPLES["follow"](page, command)


def test_an_output_may_be_wrapped_or_cut_but_not_changed():
    shows, printed = EXAMPLES["shows"], "1 alert (5%).\nReport: /study/report.html\n"
    assert shows("1 alert\n(5%).\nReport: …/report.html", printed)
    assert not shows("2 alert (5%).\n…", printed) and not shows("1 alert (5%).", printed)


def test_generated_pages_are_current():
    for name, page in runpy.run_path(ROOT / "docs" / "generate.py")["PAGES"].items():
        assert (ROOT / "docs" / name).read_text(encoding="utf-8") == page(), "run `make docs`"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target
        if anchor:
            text = re.sub("['`]", "", (page.parent / target).read_text(encoding="utf-8").lower())
            assert f"# {anchor.replace('-', ' ')}\n" in text


def test_the_files_that_the_architecture_names_exist():
    paths = re.findall(r"`([\w/]+\.py|[\w/]+/)`", (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8"))
    assert len(paths) > 20
    assert not [path for path in paths if not ((ROOT / path).exists() or (ROOT / "cdm_surveil" / path).exists())]
