"""Remake the pictures of docs/report.md from the demo's report: `python docs/screenshots.py`.

It needs the `test` extra, and Chromium on PATH or in CDM_SURVEIL_BROWSER. Give it a results folder of `cdm-surveil
demo` and `evaluate` to save running them again.
"""

import io
import os
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image
from playwright.sync_api import sync_playwright

# Each picture is a part of the page, from its top down to the foot of one element in it.
PICTURES = {
    "report": ("body", "#summary .caveat"),
    "report-alert": ("#alert-1", "#alert-1"),
    "report-grid": ("#grid", "#results"),
    "report-outcome": ("#outcome", "#outcome .plot >> nth=3"),
    "report-controls": ("#controls", "#controls table"),
    "report-evaluation": ("#evaluation", "#evaluation details >> nth=-1"),
}
_MARGIN = 8


def take_pictures(results: Path) -> None:
    with sync_playwright() as playwright:
        path = os.environ.get("CDM_SURVEIL_BROWSER") or shutil.which("chromium")
        browser = playwright.chromium.launch(executable_path=path, args=["--disable-background-networking"])
        page = browser.new_page(viewport={"width": 1100, "height": 800}, offline=True)
        page.goto((results / "report.html").resolve().as_uri())
        page.wait_for_selector("body[data-ready]")
        for name, selectors in PICTURES.items():
            part, last = (page.locator(selector).bounding_box() for selector in selectors)
            clip = part | {"x": max(part["x"] - _MARGIN, 0), "width": part["width"] + 2 * _MARGIN}
            clip["height"] = last["y"] + last["height"] - part["y"] + _MARGIN
            picture = Image.open(io.BytesIO(page.screenshot(clip=clip, full_page=True))).convert("RGB")
            # A palette keeps the file small.
            small = picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1, dither=Image.Dither.NONE)
            small.save(Path(__file__).parent / "figures" / f"{name}.png", optimize=True)


if __name__ == "__main__":
    if sys.argv[1:]:
        take_pictures(Path(sys.argv[1]))
    else:
        with TemporaryDirectory() as folder:
            for arguments in (["demo", "--out", folder], ["evaluate", folder]):
                subprocess.run([sys.executable, "-m", "cdm_surveil", *arguments], check=True)
            take_pictures(Path(folder))
