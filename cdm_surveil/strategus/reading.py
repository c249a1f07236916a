"""The file of a specification; or, for another file, what it seems to be."""

import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..inputs.archives import gunzipped
from ..inputs.text import decode, read_bytes

_MOST_MEGABYTES = 100
_DEEPEST = 40
_ASK = "Ask for the study's analysis specification, the JSON file that has `moduleSpecifications`."
_FROM_R = (
    "a file of R objects (RDS or RData). If it holds the specification, save that in R with "
    "ParallelLogger::saveSettingsToJson."
)
_BY_FIRST_BYTES = {
    (b"PK\x03\x04", b"PK\x05\x06"): "a zip, or an Office file. If it is the study's package, unzip it and give the "
    "specification, which is usually in `inst`.",
    (b"X\n\0", b"RDX", b"RDA", b"BZh", b"\xfd7zXZ"): _FROM_R,
    (b"%PDF",): f"a PDF document. {_ASK}",
}
_BY_KEYS = {
    "PrimaryCriteria": "an ATLAS cohort definition. Name it in a protocol with `atlas:`.",
    "items": "an ATLAS concept set. Name it in a protocol with `atlas:` or `negative_controls:`.",
    "exposures analyses": "a protocol of ours, which needs no import. Give it to `cdm-surveil check`.",
    "workDatabaseSchema": f"Strategus's execution settings, which say where a study runs and not what it is. {_ASK}",
    "resultsDatabaseSchema": f"Strategus's settings for a results database. {_ASK}",
    "getDbCohortMethodDataArgs": f"a cmAnalysisList, which has neither cohorts nor pairs. {_ASK}",
    "getDbSccsDataArgs": f"an sccsAnalysisList, which has neither cohorts nor exposures. {_ASK}",
    "targetId comparatorId": f"a targetComparatorOutcomesList, which has neither cohorts nor analyses. {_ASK}",
    "cmAnalysisList": f"CohortMethod's own settings, which have no cohorts. {_ASK}",
    "sccsAnalysisList": f"SelfControlledCaseSeries's own settings, which have no cohorts. {_ASK}",
    "module settings": f"one module's settings, which have no cohorts. {_ASK}",
    "estimationAnalysisSettings": f"an estimation study from ATLAS, an older format than Strategus's. {_ASK}",
}


def _not_one(path: Path, seems: str) -> InputError:
    return InputError(f"{path} is not a Strategus analysis specification. It seems to be {seems}")


def _other_json(document: Any) -> str:
    first = document[0] if isinstance(document, list) and document else document
    inner = first.get("expression", first) if isinstance(first, dict) else None
    if isinstance(inner, str):
        return _BY_KEYS["PrimaryCriteria" if "PrimaryCriteria" in inner else "items"]
    keys = set(inner) if isinstance(inner, dict) else set()
    return next((seems for needed, seems in _BY_KEYS.items() if set(needed.split()) <= keys), f"other JSON. {_ASK}")


def _other_text(text: str, error: json.JSONDecodeError) -> str:
    if not text.strip():
        return f"empty. {_ASK}"
    if re.search(r"^analyses:", text, re.MULTILINE):
        return _BY_KEYS["exposures analyses"]
    if text.lstrip().startswith("<"):
        return "a web page or XML. From GitHub, download the raw file."
    if text.lstrip()[0] in "{[" or '"moduleSpecifications"' in text:
        return f"JSON that is damaged or cut short (line {error.lineno}: {error.msg}). Mend it, or ask for a new copy."
    if text.startswith("version https://git-lfs"):
        return "a Git LFS pointer. Fetch the file itself with `git lfs pull`."
    if "<-" in text:
        return "an R script. If it makes the specification, run it, and give the JSON file that it saves."
    return f"text other than JSON. {_ASK}"


def parsed(text: str) -> Any:
    """JSON that is shallow enough to walk, and gives no key two values. Raises ValueError otherwise."""

    def once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in pairs:
            if key in found and found[key] != value:
                raise ValueError(f"it gives `{key}` two values in one place")
            found[key] = value
        return found

    def depth(value: Any) -> int:
        if not isinstance(value, dict | list):
            return 1
        inner = value.values() if isinstance(value, dict) else value
        return 1 + max(map(depth, inner), default=0)

    with suppress(RecursionError):
        value = json.loads(text, object_pairs_hook=once_each)
        if depth(value) <= _DEEPEST:
            return value
    raise ValueError("it is nested too deeply")


def read_specification(path: Path) -> dict[str, Any]:
    """The JSON of a specification, which may be gzipped."""
    data = gunzipped(read_bytes(path, _MOST_MEGABYTES), str(path), _MOST_MEGABYTES)
    for marks, seems in _BY_FIRST_BYTES.items():
        if data.startswith(marks):
            raise _not_one(path, seems)
    if data.startswith((b"SQLite format", b"PAR1")) or data[8:12] == b"DUCK":
        raise _not_one(path, f"a database, which `run` takes with --db. {_ASK}")
    text = decode(data, str(path))
    try:
        document = parsed(text)
    except json.JSONDecodeError as error:
        raise _not_one(path, _other_text(text, error)) from None
    except ValueError as error:
        raise _not_one(path, f"faulty JSON: {error}. Mend it, or ask for a new copy.") from None
    if not isinstance(document, dict) or "moduleSpecifications" not in document:
        raise _not_one(path, _other_json(document))
    return document
