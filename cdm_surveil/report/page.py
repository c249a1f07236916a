"""One HTML file that works offline: a template, and panels that its script shows as the reader picks."""

import json
from collections.abc import Iterable, Sequence
from functools import cache
from importlib.resources import files
from typing import Any
from urllib.parse import urlencode

import jinja2
from markupsafe import Markup

from ..cohorts.windows import in_words
from . import summary, verdicts, wording
from .charts import Figure
from .view import View

Item = dict[str, Any]
_ASSETS = files(__package__) / "assets"
_STYLES = ("report.css", "narrow.css", "print.css")
# Each may use the names of those before it.
_SCRIPTS = ("dom", "tables", "grid", "filters", "plots", "panels", "pickers", "address", "printing", "report")
# One encoder serves the tens of thousands of parts of a page.
_as_json = json.JSONEncoder(separators=(",", ":"), allow_nan=False, check_circular=False).encode


def heading(text: str) -> Item:
    return {"heading": text}


def paragraph(text: str) -> Item:
    return {"text": text}


def table(head: Sequence[str], rows: Iterable[Sequence[object]], caption: str = "") -> Item | None:
    cells = [[str(cell) for cell in row] for row in rows]
    return {"head": list(head), "rows": cells, "caption": caption} if cells else None


def folded(item: Item | None) -> Item | None:
    """A table that shows only its caption until the reader opens it."""
    return item and item | {"folded": True}


class Panels:
    """Panels by section and selection. Most of a figure is the same as its neighbours', so each part is stored once."""

    def __init__(self) -> None:
        self._panels: dict[str, list[Any]] = {}
        self._parts: dict[str, int] = {}

    def _part(self, value: object) -> int:
        return self._parts.setdefault(_as_json(value), len(self._parts))

    def _pack(self, item: Item | Figure) -> Item:
        if "layout" in item:
            traces = [
                [self._part(trace | {"x": 0, "y": 0}), self._part(trace["x"]), self._part(trace["y"])]
                for trace in item["data"]
            ]
            return {"traces": traces, "layout": self._part(item["layout"])}
        return (
            item | {"head": self._part(item["head"]), "rows": list(map(self._part, item["rows"]))}
            if "head" in item
            else item
        )

    def add(self, section: str, selection: Sequence[str], items: Iterable[Item | Figure | None]) -> None:
        self._panels["\n".join([section, *selection])] = [self._part(self._pack(item)) for item in items if item]

    def as_script(self) -> Markup:
        text = f'{{"panels":{_as_json(self._panels)},"parts":[{",".join(self._parts)}]}}'
        # No name can then close the script element or open a comment in it.
        return Markup(text.replace("<", "\\u003c"))


def address(section: str, **choice: str) -> str:
    """A link to a section, with its `outcome`, `exposure` and `analysis`. scripts/address.js reads it."""
    return f"#{section}?{urlencode(choice)}"


@cache
def _environment() -> jinja2.Environment:
    loader = jinja2.PackageLoader(__package__, "assets")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.globals |= {"w": wording, "verdicts": verdicts, "summary": summary, "in_words": in_words}
    environment.globals["address"] = address
    return environment


def _joined(assets: Iterable[str]) -> Markup:
    return Markup("\n".join((_ASSETS / name).read_text(encoding="utf-8") for name in assets))


def render_plain(template: str, view: View, **values: Any) -> str:
    """A page with no script."""
    return _environment().get_template(template).render(view=view, report_css=_joined(_STYLES), **values)


def render_page(template: str, view: View, panels: Panels, **values: Any) -> str:
    from plotly.offline import get_plotlyjs

    report_js = _joined(f"scripts/{name}.js" for name in _SCRIPTS)
    scripts = {"data": panels.as_script(), "plotly": Markup(get_plotlyjs()), "report_js": report_js}
    return render_plain(template, view, **scripts, **values)
