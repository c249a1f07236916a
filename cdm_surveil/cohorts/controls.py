"""Lists of negative controls: a table of concept ids, or a concept set exported from ATLAS."""

import io
import json
from pathlib import Path

from ..errors import InputError
from ..inputs.archives import open_zip
from ..inputs.tables import MOST_MEGABYTES, parse_table
from ..inputs.text import decode, read_bytes

_IDS = ("concept_id", "outcome_id", "outcome_concept_id", "condition_concept_id", "cohort_id", "id", "concept")
_NAMES = ("concept_name", "outcome_name", "cohort_name", "name")
_YES, _NO = {"true", "1", "yes", "y", "t", "x"}, {"false", "0", "no", "n", "f", ""}


def _concept_set(text: str, name: str) -> list[dict[str, object]]:
    try:
        document = json.loads(text)
        items = document.get("expression", document)["items"]
        return [
            {"concept": item["concept"]["CONCEPT_ID"], "name": item["concept"].get("CONCEPT_NAME") or ""}
            for item in items
            if not item.get("isExcluded")
        ]
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{name} is not an ATLAS concept set: it needs 'items', each with a CONCEPT_ID.") from error


def read_controls(path: Path) -> list[dict[str, object]]:
    """Each control's concept id and name. Rows that ATLAS marks as excluded are left out."""
    data, name = read_bytes(path, MOST_MEGABYTES), str(path)
    if path.suffix.lower() == ".json":
        return _concept_set(decode(data, name), name)
    if path.suffix.lower() == ".zip":
        with open_zip(io.BytesIO(data), name, MOST_MEGABYTES) as (archive, names):
            exports = [entry for entry in names if entry.lower().endswith("conceptsetexpression.csv")]
            if len(exports) != 1:
                raise InputError(
                    f"{name} is not an ATLAS export of one concept set: it needs one conceptSetExpression.csv."
                )
            data = archive.read(exports[0])
    optional = {"name": _NAMES, "exclude": ("exclude", "is_excluded", "excluded")}
    table = parse_table(data, name, {"concept id": _IDS}, optional, bare_list=True)
    blank = [""] * len(table.lines)
    controls: list[dict[str, object]] = []
    for row, concept in enumerate(table.whole_numbers("concept id")):
        excluded = table.columns.get("exclude", blank)[row].lower()
        if excluded not in _YES | _NO:
            raise table.error(row, f"Exclude should be true or false, but is '{excluded}'.")
        if excluded in _NO:
            controls.append({"concept": concept, "name": " ".join(table.columns.get("name", blank)[row].split())})
    return controls
