"""Control lists and case tables as people save them."""

import io
import json
import zipfile

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cdm_surveil import InputError, fit_case_series
from cdm_surveil.cohorts.controls import read_controls
from cdm_surveil.inputs.tables import parse_table

pytestmark = pytest.mark.filterwarnings("ignore::cdm_surveil.InputWarning")
CONTROLS = "concept_id,concept_name\n438945,Ménière\n73302,Curvature of spine\n"
CASES = "case,start,end,event,exposure\n1,366,730,398,380\n2,366,730,700,\n3,366,730,413,392\n4,366,700,600,400\n"
ATLAS_CSV = (
    '"Concept Set ID","Name","Concept ID","Concept Code","Concept Name","Exclude","Descendants"\n'
    '1,"Controls",438945,"x","Ménière",false,true\n1,"Controls",5,"x","Left out",true,true\n'
    '1,"Controls",73302,"x","Curvature of spine",false,true\n'
)


def workbook(text):
    book = openpyxl.Workbook()
    book.active.append(["Notes about this file"])
    sheet = book.create_sheet("Data")
    for row in [["A title"], [], *(line.split(",") for line in text.splitlines())]:
        sheet.append([None, *(float(cell) if cell.isdigit() else cell or None for cell in row)])
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def zipped(name, data):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, data)
    return buffer.getvalue()


def with_decimals(text, mark):
    return "\n".join(
        ";".join(c + f"{mark}0" * c.isdigit() for c in line.split(",")) for line in text.splitlines()
    ).encode()


FORMS = {
    "a byte-order mark and CRLF": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "Excel's Unicode text": lambda text: text.replace(",", "\t").encode("utf-16"),
    "Windows-1252": lambda text: text.encode("cp1252"),
    "semicolons and decimal commas": lambda text: with_decimals(text, ","),
    "whole numbers with decimals": lambda text: with_decimals(text, "."),
    "a title and empty rows": lambda text: f"Study list, version 2\n\n,,\n{text}\n,\n\n".encode(),
    "upper case and spaces": lambda text: (
        text.replace(head := text.split("\n")[0], head.upper().replace("_", " ")).replace(",", " , ").encode()
    ),
    "a repeated row": lambda text: (text + text.split("\n")[1]).encode(),
    "xlsx": workbook,
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_result(form, tmp_path):
    for name, text in (("controls", CONTROLS), ("cases", CASES)):
        (tmp_path / name).write_bytes(FORMS[form](text))
    (tmp_path / "clean").write_text(CASES)
    found = {row["concept"]: row["name"] for row in read_controls(tmp_path / "controls")}
    assert found == {438945: "Ménière", 73302: "Curvature of spine"}
    assert fit_case_series(tmp_path / "cases", (1, 30)).equals(fit_case_series(tmp_path / "clean", (1, 30)))


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("a.csv", b"outcomeId\n438945\n73302"),
        ("a.csv", b'concept_id,name\n438945,"two\nlines"\n# A comment\n73302,x'),
        ("a.txt", b"438945\n73302\n"),
        ("a.csv", b"id,Concept ID\n1,438945\n2,73302"),
        ("a.csv", ATLAS_CSV.encode()),
        ("a.zip", zipped("conceptSetExpression.csv", ATLAS_CSV)),
        (
            "a.json",
            json.dumps(
                {"items": [{"concept": {"CONCEPT_ID": c}, "isExcluded": c == 5} for c in (438945, 5, 73302)]}
            ).encode(),
        ),
    ],
)
def test_other_sources_of_controls(name, data, tmp_path):
    (tmp_path / name).write_bytes(data)
    assert [row["concept"] for row in read_controls(tmp_path / name)] == [438945, 73302]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"concept_id\n1\n4.5E+07\n", "line 3.*exponent"),
        (b"concept_id;x\n438.945;a\n", "line 2.*whole number"),
        (b'concept_id\n"438,000"\n', "line 2.*thousands"),
        (b"concept_id,name\n,Jaundice\n", "line 2"),
        (b"concept_id,name\n1,Burn, leg\n", "line 2.*more cells"),
        (b'concept_id,name\n1,"Burn\n2,Cut\n', "never closed"),
        (b"concept_id,Concept ID\n1,2\n", "two columns"),
        (b"code,label\n1,2\n", "no header row.*concept_id"),
        (b"concept_id\n", "no rows"),
        (b"concept_id\n1\n#N/A\n", "line 3.*#N/A"),
        (b"\xd0\xcf\x11\xe0 old", "old or protected Excel"),
        (zipped("xl/workbook.xml", bytes(300 << 20)), "would expand"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_nothing_is_misread_in_silence(data, message, tmp_path):
    (tmp_path / "controls.csv").write_bytes(data)
    with pytest.raises(InputError, match=message):
        read_controls(tmp_path / "controls.csv")


@given(st.binary(max_size=40) | st.text('12,;\t\n". -e', max_size=40).map(str.encode))
def test_any_bytes_are_numbers_or_an_input_error(junk):
    try:
        table = parse_table(b"a,b\n" + junk, "file", {"a": ["a"]})
        assert all(abs(number) < float("inf") for number in table.numbers("a"))
        assert len(table.whole_numbers("a")) == len(table.lines)
    except InputError as error:
        assert str(error).startswith("file")
