"""Excel's "Strict Open XML" workbooks, in which openpyxl finds no sheet.

Their cells are a usual workbook's, under other XML namespaces. Their dates are ISO text, which openpyxl reads.
"""

import io
import re
from zipfile import ZipFile

_RELATIONSHIPS = "_rels/.rels"
_STRICT = re.compile(rb"""(=\s*["'])http://purl\.oclc\.org/ooxml/(spreadsheetml|officeDocument|drawingml)/""")
_USUAL = rb"\1http://schemas.openxmlformats.org/\2/2006/"


def is_strict(archive: ZipFile) -> bool:
    return _RELATIONSHIPS in archive.namelist() and bool(_STRICT.search(archive.read(_RELATIONSHIPS)))


def as_usual_workbook(archive: ZipFile) -> bytes:
    """The workbook under the usual namespaces. It stays in memory, since it may be about people."""
    converted = io.BytesIO()
    with ZipFile(converted, "w") as usual:
        for name in dict.fromkeys(archive.namelist()):
            part = archive.read(name)
            usual.writestr(name, _STRICT.sub(_USUAL, part) if name.endswith((".xml", ".rels")) else part)
    return converted.getvalue()
