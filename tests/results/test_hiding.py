"""Which counts a report hides, in cases small enough to work out on paper, and what it says of them."""

import html
import re
import zipfile

import polars as pl
import pytest

from cdm_surveil import export_study, run_counts, run_study
from cdm_surveil.report import render, view_to_show, wording
from cdm_surveil.report.workbook import about
from cdm_surveil.results.hiding.scopes import Scope, Split, splits
from cdm_surveil.results.masking import mask
from cdm_surveil.results.suppression import LAST_RESORT, Cell, Shown, Sum, shown_of_cells
from tests.support import counts
from tests.support.cdm import MALE, OTHER_VACCINE, VACCINE, Person, study, tables

HISTORY = {"design": "historical_comparator", "risk": [1, 28]}
BACKGROUND = [Person(events=[-50])] * 6 + [Person()] * 200


def shown(results):
    return view_to_show(results, unmasked=False, withhold_small=False)


def printed(frame, column):
    return [wording.count(value) for value in frame[column]]


def of_counts(observed, expected):
    return run_counts(counts.series("a", observed, expected=expected), testing=counts.CLASSICAL)


def sheet_of(results):
    return html.unescape(re.search('<article class="alert-page".*?</article>', render(results), re.DOTALL)[0])


def test_a_count_that_must_stay_goes_only_if_nothing_else_will_do():
    total = Cell(36, LAST_RESORT)
    parts = Sum({0: 1, 1: -1, 2: -1})
    assert shown_of_cells([total, Cell(33), Cell(3)], [parts], 5) == [Shown.VALUE, Shown.NOTHING, Shown.SMALL]
    assert shown_of_cells([total, Cell(34, None)], [Sum({0: 1, 1: -1}, rest=2)], 5) == [Shown.NOTHING, Shown.VALUE]


def test_parts_are_scopes_that_share_no_event():
    whole = Scope((1, 28))
    women, men, early = whole._replace(sex="female"), whole._replace(sex="male"), Scope((1, 7))
    alone = {Split(whole, (part,)) for part in (women, men, early)}
    assert set(splits((whole, women, men, early))) == alone | {Split(whole, (women, men))}


def test_looks_that_are_shown_are_far_enough_apart_and_the_latest_stays():
    results = of_counts([0, 3, 9, 11, 13, 15, 17, 17], [0.5 * look for look in range(1, 9)])
    # The alert was raised on 9, so that stays rather than 11.
    assert results.alerts()["observed"].item() == 9
    expected = ["0", "<5", "9", "hidden", "hidden", "hidden", "17", "17"]
    assert printed(shown(results).results.estimates, "observed") == expected


@pytest.mark.parametrize(("observed", "tells"), [([3], True), ([30], False), ([28, 30], True)])
def test_an_estimate_that_tells_its_count_is_for_inside_the_site(observed, tells):
    results = of_counts(observed, [0.06, 0.12][: len(observed)])
    assert shown(results).estimates_tell_counts == tells
    assert (wording.for_inside() in sheet_of(results)) == tells
    assert (wording.for_inside() in about.banner(shown(results))) == tells
    assert not view_to_show(results, unmasked=True, withhold_small=False).estimates_tell_counts


def test_a_second_bar_is_hidden_beside_a_masked_one(load_into):
    people = [Person([20], [day]) for day, events in ((21, 7), (28, 4), (35, 11), (48, 14)) for _ in range(events)]
    results = run_study(study(HISTORY, testing=counts.CLASSICAL), **load_into("duckdb", tables(people + BACKGROUND)))
    view = shown(results)
    bars = view.results["events_by_day"].filter(pl.col("first_day").is_between(1, 28))
    assert printed(view.results.estimates, "observed") == ["36"]
    assert printed(bars, "events") == ["hidden", "<5", "11", "14"]


def test_an_export_hides_nothing_more_since_a_network_needs_its_counts(load_into, tmp_path):
    people = [Person([20], [25])] * 30 + [Person([60], [65])] * 2
    results = run_study(study(HISTORY, looks={"every": "8 weeks"}), **load_into("duckdb", tables(people + BACKGROUND)))
    assert printed(shown(results).results.estimates, "observed") == ["hidden", "32"]
    export_study(results, tmp_path / "site.zip")
    with zipfile.ZipFile(tmp_path / "site.zip") as archive:
        assert pl.read_csv(archive.read("estimates.csv"))["observed"].to_list() == [30, 32]


def test_a_vaccine_that_nearly_every_dose_has_is_hidden_and_still_doubted(load_into):
    people = [Person([20], [25], records=[("drug", OTHER_VACCINE, 20)])] * 38 + [Person([20], [25])] * 2
    exposures = [{"id": "v", "concepts": [VACCINE]}, {"id": "flu", "concepts": [OTHER_VACCINE]}]
    protocol = study(HISTORY, exposures=exposures, testing=counts.CLASSICAL)
    results = run_study(protocol, **load_into("duckdb", tables(people + BACKGROUND)))
    beside = shown(results).results["other_vaccines"].filter(exposure="v", vaccine="flu")
    assert (printed(beside, "doses"), printed(beside, "same_day")) == (["hidden"], ["hidden"])
    assert beside["share"].is_null().all()
    assert "a hidden share of doses had one within the risk window" in sheet_of(results)


@pytest.mark.slow
def test_the_few_that_a_subset_drops_do_not_follow_from_the_whole(load_into):
    people = [Person([20], [25])] * 30 + [Person([20])] * 100
    people += [Person([20], [25] * (number < 3), sex=MALE) for number in range(50)]
    whole = {"id": "everyone", "concepts": [VACCINE]}
    protocol = study(HISTORY, exposures=[whole, whole | {"id": "women", "subset": {"sex": "female"}}])
    results = run_study(protocol, **load_into("duckdb", tables(people + BACKGROUND)))
    assert results.estimates["observed"].to_list() == [33, 30]
    assert "hidden" in printed(shown(results).results.estimates, "observed")
    assert mask(results, withhold_small=True).estimates["status"].to_list() == ["withheld"] * 2


@pytest.mark.slow
def test_no_brand_follows_from_every_brand_less_the_others(load_into):
    people = [Person([20], [25])] * 30 + [Person([20])] * 100
    people += [Person(events=[25] * (number < 3), records=[("drug", OTHER_VACCINE, 20)]) for number in range(50)]
    brands = {"any": [VACCINE, OTHER_VACCINE], "common": [VACCINE], "rare": [OTHER_VACCINE]}
    protocol = study(HISTORY, exposures=[{"id": name, "concepts": concepts} for name, concepts in brands.items()])
    results = run_study(protocol, **load_into("duckdb", tables(people + BACKGROUND)))
    assert printed(shown(results).results.estimates, "observed") == ["33", "hidden", "<5"]
