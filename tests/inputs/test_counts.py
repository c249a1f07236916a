"""The reader of a table of counts."""

from datetime import date, datetime

import numpy as np
import openpyxl
import polars as pl
import pytest

from cdm_surveil import InputError
from cdm_surveil.inputs.counts import Count, looks_weekly, read_counts

HEAD = "exposure,outcome,date,observed,expected"
ROWS = ["v,a,2024-01-07,1,0.5", "v,a,2024-01-14,3,1.25", "v,b,2024-01-07,0,2", "v,b,2024-01-14,4,4"]
BINOMIAL = "exposure,outcome,date,observed,comparison_events,z"


@pytest.fixture
def read(tmp_path):
    def from_lines(*lines):
        (tmp_path / "counts.csv").write_text("\n".join(lines) + "\n")
        return read_counts(tmp_path / "counts.csv")

    return from_lines


def values(table):
    return {pair: [(row.date, row.observed, row.expected) for row in rows] for pair, rows in table.series.items()}


def test_a_file_a_workbook_and_a_frame_give_the_same_counts(read, tmp_path):
    first, second = date(2024, 1, 7), date(2024, 1, 14)
    expected = {("v", "a"): [(first, 1, 0.5), (second, 3, 1.25)], ("v", "b"): [(first, 0, 2), (second, 4, 4)]}
    assert values(read(HEAD, *reversed(ROWS))) == expected

    frame = pl.read_csv(tmp_path / "counts.csv", try_parse_dates=True)
    book = openpyxl.Workbook()
    book.active.append([name.title() for name in frame.columns])
    for exposure, outcome, day, *counts in frame.rows():
        book.active.append([exposure, outcome, datetime(day.year, day.month, day.day), *counts])
    book.save(tmp_path / "counts.xlsx")
    timed = frame.with_columns(pl.col("date").cast(pl.Datetime), pl.col("observed").cast(pl.Float64))
    for source in (tmp_path / "counts.xlsx", frame, timed, timed.to_pandas()):
        assert values(read_counts(source)) == expected


def test_binomial_counts_need_no_z_before_the_first_event(read):
    table = read(f"{BINOMIAL},is_control,expected", "v,a,2024-01-07,0,0,,yes,", "v,a,2024-01-14,1,2,2.5,TRUE,")
    assert not table.poisson and table.controls == {"a"}
    assert [(row.events, row.z) for row in table.series["v", "a"]] == [(0, 1), (3, 2.5)]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([HEAD, *ROWS[:3]], "line 4: there is a gap after this row. b after v has no row for 2024-01-14"),
        ([HEAD, *ROWS[:2], "w,a,2024-01-07,0,1"], "line 4: there is a gap after this row. a after w"),
        ([HEAD, ROWS[0], "v,a,2024-01-14,,1"], "line 3: there is a gap: observed is empty"),
        ([HEAD, ROWS[0], "v,a,2024-01-14,2,"], "line 3: there is a gap: expected is empty"),
        ([BINOMIAL, "v,a,2024-01-07,1,1,2", "v,a,2024-01-14,1,2,"], "line 3: there is a gap: z is empty"),
        ([HEAD, *ROWS, ROWS[1]], "line 6: the date 2024-01-14 is repeated for a after v, from line 3"),
        ([HEAD, ROWS[0], "v,a,2024-01-14,-5,1"], "line 3: observed is negative"),
        ([HEAD, ROWS[0], "v,a,2024-01-14,5,-1"], "line 3: expected is negative"),
        ([BINOMIAL, "v,a,2024-01-07,1,-1,2"], "line 2: comparison_events is negative"),
        ([BINOMIAL, "v,a,2024-01-07,1,1,0"], "line 2: z is 0"),
        ([f"{BINOMIAL},expected", "v,a,2024-01-07,1,1,2,", "v,b,2024-01-07,1,,,2"], "line 3: the table has both kinds"),
        (["exposure,outcome,date,observed,z", "v,a,2024-01-07,1,2"], "nothing to compare `observed` with"),
        ([HEAD, "v,a,2024-01-07,<5,1"], "line 2: observed is masked"),
        ([HEAD, "v,a,2024-01-07,1-4,1"], "line 2: observed is masked"),
        ([HEAD, "v,a,2024-01-07,1.5,1"], "line 2: .*observed"),
        ([HEAD, "v,a,2024-01-07,1,nan"], "line 2: .*expected"),
        ([HEAD, "v,a,07/01/2024,1,1"], "line 2: date cannot be used"),
        ([HEAD, ROWS[0], ",a,2024-01-14,2,1"], "line 3: exposure is empty"),
        ([HEAD, ROWS[0], "v,A,2024-01-14,2,1"], "line 3: the outcome 'A' is written 'a' above"),
        ([HEAD, ROWS[0], "v.,a,2024-01-14,2,1"], "line 3: the exposure 'v.' is written 'v' above"),
        ([f"{HEAD},is_control", f"{ROWS[0]},true", f"{ROWS[1]},"], "line 3: a is a control on some rows"),
        ([f"{HEAD},design_effect", f"{ROWS[0]},0.5"], "line 2: design_effect is 0.5, but must be from 1"),
        ([f"{HEAD},is_control", f"{ROWS[0]},perhaps"], "line 2: is_control should be true or false"),
    ],
)
def test_a_mistake_is_refused_with_its_line(read, lines, message):
    with pytest.raises(InputError, match=message):
        read(*lines)


def test_an_exposure_may_have_its_own_dates_and_a_series_may_start_late(read):
    table = read(HEAD, *ROWS[:2], ROWS[3], "w,a,2024-01-10,0,1")
    assert table.dates("w") == [date(2024, 1, 10)] and len(table.series["v", "b"]) == 1


def test_what_is_no_table_is_told_what_is_taken():
    with pytest.raises(InputError, match="a file's path, or a polars or pandas data frame"):
        read_counts({"exposure": ["v"]})


@pytest.mark.parametrize("weekly", [0.5, 3, 300])
@pytest.mark.parametrize("poisson", [True, False])
def test_weekly_counts_are_told_from_totals_that_are_revised(weekly, poisson):
    rng = np.random.default_rng(1)

    def rows(observed, expected):
        expected = expected if poisson else [np.nan] * len(observed)
        return [Count(date.min, int(events), mean) for events, mean in zip(observed, expected, strict=True)]

    own = rng.poisson(weekly, (200, 26))
    # Review takes back a tenth of each week's events, two weeks later.
    refuted = np.pad(rng.binomial(own, 0.1), ((0, 0), (2, 0)))[:, :-2]
    assert np.mean([looks_weekly(rows(each, [weekly] * 26)) for each in own]) > 0.95
    assert np.mean([looks_weekly(rows(each.cumsum(), weekly * np.arange(1, 27))) for each in own - refuted]) < 0.01
