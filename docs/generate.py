"""Write docs/protocol.md and docs/results.md from the models and the schema. The tests fail if either is out of
date."""

import inspect
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from cdm_surveil.cohorts import model as cohorts
from cdm_surveil.cohorts import selection, subgroups
from cdm_surveil.protocol import Protocol, analyses, periods, population, propensity, scan, settings
from cdm_surveil.results.schema import FORMAT_VERSION, TABLES

_NOTE = "<!-- Written by docs/generate.py; edit the source, then run `make docs`. -->"
_SECTIONS = (
    ("The top level", Protocol, None),
    ("`period` and `history`", periods.StudyPeriod, None),
    ("`looks`", periods.Looks, None),
    ("`population`", population.Population, None),
    ("Every cohort", cohorts.Cohort, selection.Selection),
    ("A selection of records", selection.Selection, None),
    ("A rule in `with` or `without`", selection.Neighbour, selection.Selection),
    ("A `subset`", cohorts.Subset, None),
    ("A cohort in a subset's `in_all`, `in_any` or `in_none`", cohorts.OtherCohort, cohorts.Cohort),
    ("An exposure", cohorts.Exposure, cohorts.Cohort),
    ("An outcome", cohorts.Outcome, cohorts.Cohort),
    ("A cohort of the `population`", population.Membership, cohorts.Cohort),
    ("An outcome's `ppv`", cohorts.PredictiveValue, None),
    ("`cohort_table`", cohorts.CohortTable, None),
    ("A negative control", cohorts.Control, None),
    ("Every analysis", analyses.Analysis, None),
    *(
        (f"`design: {get_args(d.model_fields['design'].annotation)[0]}`", d, analyses.Analysis)
        for d in get_args(analyses.Design)
    ),
    ("An `anchor` that is a vaccine", cohorts.OtherVaccine, cohorts.Cohort),
    ("A co-exposure", cohorts.CoExposure, cohorts.Cohort),
    ("`propensity`", propensity.Propensity, None),
    ("A subgroup", subgroups.Subgroup, None),
    ("`testing`", settings.Testing, None),
    ("`diagnostics`", settings.Diagnostics, None),
    ("`scan`", scan.Scan, None),
)


def _one_line(text: str | None) -> str:
    return re.sub(r"\s+", " ", text or "").strip()


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    if isinstance(value, BaseModel) or value in (None, (), {}, ""):
        return ""
    return f"`{json.dumps(value).strip(chr(34))}`"


def _keys(model: type[BaseModel], base: type[BaseModel] | None) -> Iterator[str]:
    for name, field in sorted(model.model_fields.items(), key=lambda item: item[0] not in ("id", "name")):
        inherited = base and name in base.model_fields and base.model_fields[name].default == field.default
        if name != "design" and not inherited:
            choices = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
            listed = f" One of {', '.join(f'`{choice}`' for choice in choices)}." if choices else ""
            yield f"| `{field.alias or name}` | {_default(field)} | {_one_line(field.description)}{listed} |"


def protocol_page() -> str:
    lines = [_NOTE, "# Protocol reference", ""]
    lines += [
        "A protocol is a YAML file. `cdm-surveil init` writes one to edit, and `protocols/` has examples. An unknown "
        "key is an"
    ]
    lines += ["error. Paths are relative to the protocol's folder."]
    for title, model, base in _SECTIONS:
        lines += [
            "",
            f"## {title}",
            "",
            _one_line(inspect.getdoc(model)),
            "",
            "| Key | Default | Meaning |",
            "| --- | --- | --- |",
        ]
        lines += _keys(model, base)
    return "\n".join(lines) + "\n"


_RESULTS = f"""{_NOTE}
# Results

A results folder holds `report.html`, `manifest.json` and one Parquet file for each table below that has rows. The
files are not masked, so the folder stays inside the site. No table has a row about a person. The tables
`statuses` and `review_history` come from the folder's [journal](signals.md#the-journal).

The manifest has the format version (now {FORMAT_VERSION}), the protocol written out in full and its
[digest](analysis-plan.md#showing-that-the-registered-study-is-the-one-that-ran), the package's and the
vocabulary's versions, each look's data version, and each file's checksum. Every release opens what
an earlier one stored, and fills in new columns where it can: see [upgrading.md](upgrading.md). Results in a newer
format are refused, and the message names the format.

A rate ratio is on the natural log scale if its column's name has `log`, `posterior`, `null`, `bias`, `mu`, `tau`,
`effect` or `new_site` in it. Columns of type count are masked in reports and exports.
"""


def results_page() -> str:
    lines = _RESULTS.splitlines()
    for name, table in TABLES.items():
        lines += ["", f"## `{name}`", "", table.description, "", f"{table.masking.value} {table.blinding.value}"]
        lines += ["", "| Column | Type | Meaning |", "| --- | --- | --- |"]
        lines += [
            f"| `{c.name}` | {'count' if c.kind == 'count' else c.type} | {c.description} |" for c in table.columns
        ]
    return "\n".join(lines) + "\n"


PAGES = {"protocol.md": protocol_page, "results.md": results_page}

if __name__ == "__main__":
    for name, page in PAGES.items():
        Path(__file__).with_name(name).write_text(page(), encoding="utf-8")
