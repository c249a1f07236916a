"""Control lists and case tables as people save them."""

import io
import json
import warnings
import zipfile

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cdm_surveil import InputError, InputWarning, fit_case_series
from cdm_surveil.cohorts.controls import read_controls
from cdm_surveil.inputs.tables import parse_table
from cdm_surveil.inputs.text import decode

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


def strict_workbook(text):
    """As Excel saves "Strict Open XML": other namespaces, and two attributes that the usual kind lacks."""
    changes = {
        "schemas.openxmlformats.org/spreadsheetml/2006": "purl.oclc.org/ooxml/spreadsheetml",
        "schemas.openxmlformats.org/officeDocument/2006": "purl.oclc.org/ooxml/officeDocument",
        "schemas.openxmlformats.org/drawingml/2006": "purl.oclc.org/ooxml/drawingml",
        "<workbook ": '<workbook conformance="strict" ',
        "<workbookPr ": '<workbookPr dateCompatibility="0" ',
    }
    with zipfile.ZipFile(io.BytesIO(workbook(text))) as usual, zipfile.ZipFile(buffer := io.BytesIO(), "w") as strict:
        for name in usual.namelist():
            part = usual.read(name).decode()
            for old, new in changes.items():
                part = part.replace(old, new)
            strict.writestr(name, part)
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
    "strict xlsx": strict_workbook,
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
        (b'Title\n"COHORT_DEFINITION_ID","LABEL"\n1,"Bruise of the left arm"\n', "be: COHORT_DEFINITION_ID, LABEL\\."),
        (b"concept_id,type\n2,Exposure control\n", "only exposure controls"),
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


NAMES = {
    "cp1252": ("Western", ["Ménière", "Sjögren “sicca” \u2013 5 µg", "Größe"]),
    "cp1251": ("Cyrillic", ["Миокардит", "Вросший ноготь", "ОРВИ"]),
    "koi8_r": ("KOI8", ["Миокардит", "Вросший ноготь"]),
    "cp866": ("866", ["Миокардит", "Вросший ноготь"]),
    "cp949": ("Korean", ["심근염", "내향성 발톱", "척추 만곡증"]),
    "gbk": ("Chinese", ["心肌炎", "脊柱弯曲", "动物咬伤"]),
    "cp950": ("Big5", ["心肌炎", "脊柱彎曲", "動物咬傷"]),
    "cp932": ("Shift JIS", ["心筋炎", "メニエール病", "動物による咬傷"]),
    "euc_jp": ("EUC-JP", ["メニエール病", "動物による咬傷"]),
}


@pytest.mark.parametrize("name", ["Ménière", "심근염", "Миокардит"])
def test_a_stray_byte_garbles_no_other_name(name):
    data = f"concept_id,name\n1,{name}\n".encode() + "2,Sjögren\n".encode("cp1252")
    with pytest.warns(InputWarning, match="UTF-8 with stray bytes"):
        assert decode(data, "controls.csv") == f"concept_id,name\n1,{name}\n2,Sj\ufffdgren\n"


@pytest.mark.parametrize("encoding", NAMES)
def test_a_code_page_is_found_from_one_name_or_several_and_is_named(encoding, tmp_path):
    language, names = NAMES[encoding]
    for listed in (names, *([name] for name in names)):
        rows = "".join(f"{number},{name}\n" for number, name in enumerate(listed, 1))
        (tmp_path / "controls.csv").write_bytes(f"concept_id,name\n{rows}".encode(encoding))
        with pytest.warns(InputWarning, match=f"{language}.*a guess"):
            assert [row["name"] for row in read_controls(tmp_path / "controls.csv")] == listed


@pytest.mark.parametrize("by_dose", [False, True])
@pytest.mark.parametrize("event_repeated", [False, True])
def test_a_case_series_with_a_row_for_each_exposure_is_the_same_as_one_with_a_column(by_dose, event_repeated, tmp_path):
    cases = list(enumerate([305, 310, 105, 200, 315]))
    wide = "".join(f"{case},1,400,{event},100,300\n" for case, event in cases)
    long = "".join(f"{c},1,400,{event},300\n{c},1,400,{event if event_repeated else ''},100\n" for c, event in cases)
    (tmp_path / "wide").write_text(f"case,start,end,event,x1,x2\n{wide}")
    (tmp_path / "long").write_text(f"case,start,end,event,exposure\n{long}")
    with warnings.catch_warnings(action="error", category=InputWarning):
        found = fit_case_series(tmp_path / "long", (1, 28), by_dose=by_dose)
    assert found["observed"].to_list() == ([1, 3] if by_dose else [4])
    assert found.equals(fit_case_series(tmp_path / "wide", (1, 28), exposure=["x1", "x2"], by_dose=by_dose))


def test_one_case_with_a_second_row_renumbers_no_other_cases_doses(tmp_path):
    rows = "1,1,400,305,,300\n2,1,400,50,,300\n3,1,400,105,100,\n3,1,400,105,200,\n"
    (tmp_path / "cases").write_text(f"case,start,end,event,x1,x2\n{rows}")
    found = fit_case_series(tmp_path / "cases", (1, 28), exposure=["x1", "x2"], by_dose=True)
    assert found["observed"].to_list() == [1, 1]
