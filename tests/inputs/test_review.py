"""Reviews as reviewers write them: Brighton levels, insufficient information, and two reviewers."""

from datetime import date

import pytest

from cdm_surveil import InputError
from cdm_surveil.inputs.review import read_review

DAY = date(2010, 2, 20)
YES, NO, INSUFFICIENT, DISPUTED = "yes", "no", "insufficient information", "disputed"


def write(path, heading, rows):
    """A row for each of people 1, 2 and so on, unless it is a pair of a person and cells."""
    numbered = (row if isinstance(row, tuple) else (number, row) for number, row in enumerate(rows, 1))
    path.write_text(f"person_id,event_date,{heading}\n" + "".join(f"{n},{DAY},{cells}\n" for n, cells in numbered))
    return path


def found(*paths, levels=None):
    matched = read_review(paths, levels=levels).match({(person, DAY) for person in range(1, 20)}, 2010)
    told = {
        person: verdict.answer.value + (f" on {verdict.onset.day}" if verdict.onset else "")
        for (person, _), verdict in matched.verdicts.items()
    }
    told |= {person: DISPUTED for person, _ in matched.disputed}
    return [told.get(person) for person in range(1, max(told, default=0) + 1)]


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("confirmed", ["1", "2", "3", "4", "5"]),
        ("confirmed", ["1.0", "2.0", "3.0", "4.0", "5.0"]),
        ("Brighton level", ["1", "2b", "3a", "4", "5"]),
        ("confirmed", ["Level 1", "level II", "L3", "Brighton 4", "BC level 5 (not a case)"]),
        ("confirmed,brighton", [",1 - definite", ",2", ",III", ",IV", ",V"]),
    ],
)
def test_brighton_levels_and_which_of_them_count(heading, cells, tmp_path):
    path = write(tmp_path / "review.csv", heading, cells)
    assert found(path) == [YES, YES, YES, INSUFFICIENT, NO]
    assert found(path, levels=[1, 2]) == [YES, YES, NO, INSUFFICIENT, NO]
    assert found(path, levels=[1, 2, 3, 4]) == [YES, YES, YES, YES, NO]


@pytest.mark.parametrize("cells", [["1", "2"], ["1", "2", "3"], ["0", "1", "2", "4"]])
def test_numbers_that_could_be_a_code_for_yes_and_no_are_not_taken_for_levels(cells, tmp_path):
    with pytest.raises(InputError, match=r"could be a Brighton level.*review_levels"):
        found(write(tmp_path / "review.csv", "confirmed", cells))


def test_the_key_says_that_they_are_levels_and_puts_a_level_before_a_yes(tmp_path):
    assert found(write(tmp_path / "bare.csv", "confirmed", ["1", "2", "3"]), levels=[1, 2]) == [YES, YES, NO]
    both = write(tmp_path / "both.csv", "confirmed,brighton_level", ["yes,3", "no,", ",1"])
    assert (found(both), found(both, levels=[1, 2])) == ([YES, NO, YES], [NO, NO, YES])


@pytest.mark.parametrize("cell", ["2 or 3", "2-3", "6", "level 2?", "2 - not sure", "probably"])
def test_a_doubtful_level_is_refused(cell, tmp_path):
    with pytest.raises(InputError, match="line 2: brighton should be"):
        found(write(tmp_path / "review.csv", "brighton", [cell]))


def test_insufficient_information_is_neither_even_with_an_onset(tmp_path):
    rows = ["Insufficient information,", "insufficient_info,2010-02-18", "pending,", ",2010-02-18", "no,2010-02-18"]
    path = write(tmp_path / "review.csv", "confirmed,onset_date", rows)
    assert found(path) == [INSUFFICIENT, INSUFFICIENT, None, "yes on 18", NO]


PAIRS = [("yes", "yes"), ("no", "no"), ("yes", "no"), ("level 1", "level 3"), ("yes", ""), ("no", "insufficient")]
AGREED = [YES, NO, DISPUTED, YES, YES, DISPUTED]


@pytest.mark.parametrize(
    "heading",
    ["confirmed_1,confirmed_2", "confirmed,confirmed_2", "Reviewer A,Reviewer B", "brighton_r1,brighton_r2"],
)
def test_two_reviewers_in_two_columns(heading, tmp_path):
    assert found(write(tmp_path / "review.csv", heading, [",".join(pair) for pair in PAIRS])) == AGREED


def test_two_reviewers_in_two_rows_or_two_files(tmp_path):
    rows = [(n, f"{cell},{name}") for n, pair in enumerate(PAIRS, 1) for cell, name in zip(pair, "AB", strict=True)]
    assert found(write(tmp_path / "rows.csv", "confirmed,reviewer", rows)) == AGREED
    files = (write(tmp_path / f"{n}.csv", "confirmed", [pair[n] for pair in PAIRS]) for n in (0, 1))
    assert found(*files) == AGREED


def test_columns_of_reviewers_names_are_no_verdicts(tmp_path):
    path = write(tmp_path / "review.csv", "confirmed,reviewer_1,reviewer_2", ["yes,J,N", "no,J,2", ",J,N"])
    assert found(path) == [YES, NO]
    assert found(write(path, "confirmed,confirmed_2,confirmed_3", ["yes,yes,no"])) == [DISPUTED]


def test_a_last_word_settles_a_disagreement(tmp_path):
    rows = ["yes,no,", "yes,no,no", "yes,yes,no", ",,yes"]
    for heading in ("confirmed_1,confirmed_2,confirmed", "confirmed,confirmed_2,confirmed_final"):
        assert found(write(tmp_path / "review.csv", heading, rows)) == [DISPUTED, NO, NO, YES]


def test_onset_dates_can_be_disputed_too(tmp_path):
    rows = ["yes,yes,2010-02-18,,", "yes,yes,2010-02-18,2010-02-15,", "yes,yes,2010-02-18,2010-02-15,2010-02-16"]
    rows += [",no,2010-02-18,,", "yes,no,,,2010-02-16"]
    path = write(tmp_path / "review.csv", "confirmed_1,confirmed_2,onset_date_1,onset_date_2,onset_date", rows)
    assert found(path) == ["yes on 18", DISPUTED, "yes on 16", DISPUTED, DISPUTED]


def test_a_list_with_no_case_yet_is_an_empty_review(tmp_path):
    assert found(write(tmp_path / "review.csv", "confirmed", [])) == []


def test_a_note_in_the_first_column_hides_no_verdict(tmp_path):
    path = tmp_path / "review.csv"
    path.write_text(f"note,person_id,event_date,confirmed\n# 3 in the pile,1,{DAY},no\n# A remark\n")
    assert found(path) == [NO]
