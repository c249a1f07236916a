import re
import unicodedata
from datetime import date

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cdm_surveil import InputError, InputWarning, load_protocol, shipped
from cdm_surveil.inputs.text import parse_date
from cdm_surveil.protocol import Protocol

CLEAN = """\
name: Étude
period: {start: 2009-09-01, end: 2010-05-31}
washout_days: 365
exposures:
  - {id: no, name: Vaccin grippé, concepts: [40213227]}
outcomes:
  - {id: 010, concepts: [260139]}
negative_controls: [81151, 80180]
analyses:
  - {id: sccs, design: sccs, risk: [1, 28]}
testing: {alpha: 0.05}
"""


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("protocols") / "study.yaml"

    def load(text):
        path.write_bytes(text.encode() if isinstance(text, str) else text)
        return load_protocol(path)

    return load


def test_ids_stay_as_written(read):
    assert (read(CLEAN).exposures[0].id, read(CLEAN).outcomes[0].id) == ("no", "010")


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        unicodedata.normalize("NFD", CLEAN),
        CLEAN.replace("365", '"365"').replace("0.05", "'0.05'").replace("260139", '"260139.0"'),
        CLEAN.replace("2009-09-01", "1 Sep 2009").replace("2010-05-31", "31.05.2010"),
        CLEAN.replace("2009-09-01", "2009/9/1").replace("2010-05-31", '"May 31, 2010"'),
        CLEAN.replace("2009-09-01", "20090901").replace("2010-05-31", "2010-05-31T00:00:00"),
        CLEAN.replace("81151, 80180", "80180, 81151, 80180").replace("Étude", "\u201cÉtude\u201d"),
        CLEAN.replace("{id: sccs, design", "{<<: {id: other, risk: [0, 1]}, id: sccs, design") + "looks:\n",
    ],
)
def test_however_it_was_saved(read, saved):
    assert read(saved) == read(CLEAN)


def test_a_windows_code_page_is_read_with_a_warning(read):
    with pytest.warns(InputWarning, match="Windows-1252"):
        assert read(CLEAN.encode("cp1252")) == read(CLEAN)


def test_every_mistake_is_reported_at_once_with_its_line(read):
    text = CLEAN.replace("washout_days", "washout_day").replace("2009-09-01", "01-09-2009").replace("[260139]", "[x]")
    text = text.replace("risk: [1, 28]}", "risk: [28, 1]}\n  - {id: h, design: historical_comparator, risk: [1, 2]}")
    with pytest.raises(InputError) as caught:
        read(text + "name: again\n")
    expected = ["2: period.start: .*ambiguous", "3: .*did you mean 'washout_days'", "7: .*whole number, not 'x'"]
    expected += ["10: .*ends before it starts", "11: .*needs `history", "13: name: .*twice"]
    lines = str(caught.value).splitlines()[1:]
    assert len(lines) == len(expected)
    assert all(re.match(f"  line {pattern}", line) for pattern, line in zip(expected, lines, strict=True))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("design: sccs", "design: scc", "did you mean 'sccs'"),
        ("design: sccs", "design: cox, comparator: {id: c, concept: [1]}", "did you mean 'concepts'"),
        ("design: sccs", "design: scri, control: [20, 40]", "overlaps a risk window"),
        ("design: sccs", "design: case_crossover, control: [29, 60]", "whole lengths"),
        ("design: sccs", "design: cox, adjust: covariates", "go together"),
        ("[1, 28]", "[[1, 28], [1, 28]]", "used twice"),
        ("concepts: [260139]", "cohort: guillain-bare", "did you mean 'guillain-barre'"),
        ("concepts: [260139]", "concepts: []", "exactly one of"),
        ("concepts: [260139]", "concepts: [260139], occurrence: first, clean_days: 30", "clean_days"),
        ("id: 010", "id: 81151", "also a negative control"),
        ("[81151, 80180]", "absent.csv", "no shipped control set or file"),
        ("0.05}", "0,05}", "testing"),
        ("0.05", ".nan", "should be a number"),
        ("365", "yes", "whole number"),
        ("2010-05-31", "2010-02-30", "not a day of the calendar"),
        ("2010-05-31}", "2040-05-31}\nlooks: {every: 1 day}", "more than 1,000 looks"),
        ("washout_days: 365", "history: {start: 2009-01-01, end: 2009-09-01}", "must end before"),
        ("washout_days: 365", "completeness: {0: 0.9, 30: 0.5}", "never fall"),
        ("  - {id: sccs", "\t- {id: sccs", "line 10: this is not valid YAML"),
    ],
)
def test_a_mistake_is_named(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read(CLEAN.replace(old, new))


@pytest.mark.parametrize(
    "text",
    [
        "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [*a{n - 1}, *a{n - 1}]\n" for n in range(1, 60)),
        "a0: &a0 " + "x" * 10**6 + "\nb: [" + "*a0, " * 50_000 + "]",
        "a: " + "[" * 100_000,
        "a: &a [*a]",
        "a: " + "x" * 3_000_000,
    ],
    ids=["aliases", "a long alias", "nesting", "a cycle", "size"],
)
def test_past_the_limits(read, text):
    with pytest.raises(InputError, match=r"limit|contains itself"):
        read(text)


@pytest.mark.filterwarnings("ignore::cdm_surveil.InputWarning")
@given(
    st.integers(0, len(CLEAN)),
    st.integers(0, 12),
    st.binary(max_size=6) | st.text("[]{}:,-&*!\"'\n 09<?|", max_size=6).map(str.encode),
)
def test_any_damage_is_a_protocol_or_an_input_error(read, place, length, junk):
    data = CLEAN.encode()
    try:
        assert isinstance(read(data[:place] + junk + data[place + length :]), Protocol)
    except InputError as error:
        assert "study.yaml" in str(error) and " 0 problem" not in str(error)


@given(
    st.dates(date(1900, 1, 1), date(2100, 1, 1)),
    st.sampled_from(["%Y%m%d", "%d %B %Y", "%b %d, %Y", "%d/%m/%Y", "%m/%d/%Y"]),
)
def test_a_date_is_read_rightly_or_refused(day, form):
    if "/" in form and day.day <= 12 and day.day != day.month:
        with pytest.raises(ValueError, match="ambiguous"):
            parse_date(day.strftime(form))
    else:
        assert parse_date(day.strftime(form)) == day


@pytest.mark.parametrize(
    ("looks", "cutoffs"),
    [
        ("{every: 1 month}", ["01-30", "02-27", "03-30", "04-10"]),
        ("{every: 6 weeks}", ["02-10", "03-24", "04-10"]),
        ("{dates: [2010-03-01, 2010-02-01]}", ["02-01", "03-01", "04-10"]),
    ],
)
def test_cutoffs(read, looks, cutoffs):
    protocol = read(CLEAN.replace("2009-09-01", "2009-12-31").replace("2010-05-31", "2010-04-10") + f"looks: {looks}")
    assert [day.isoformat()[5:] for day in protocol.cutoffs] == cutoffs


@pytest.mark.parametrize("name", shipped.files(shipped.PROTOCOLS, ".yaml"))
def test_a_shipped_protocol_survives_storage(name):
    protocol = load_protocol(name)
    assert Protocol.model_validate(protocol.as_json()).digest() == protocol.digest()
    if name in ("h1n1", "flu", "zoster", "hpv"):
        assert (len(protocol.variants), len(protocol.negative_controls), protocol.outcomes[0].inpatient) == (
            18,
            93,
            True,
        )
