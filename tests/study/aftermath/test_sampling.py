"""A review is a sample only of the exposure and the kind of time that it was drawn from."""

import math

import numpy as np
import polars as pl
import pytest
from pytest import approx

from cdm_surveil import list_cases
from cdm_surveil.study.aftermath import review as review_module
from cdm_surveil.study.aftermath.sampling import FALSE, sample_of, sampling_frame, with_strata
from cdm_surveil.study.aftermath.verdicts import verdicts_on
from tests.support import reviews
from tests.support.reviews import NEVER, TWO_VACCINES, distinct, false, true, verdicts, within
from tests.support.truth import ONE_LOOK
from validation.cdm import DAYS, protocol

PEOPLE = 6000
ESTIMATE = ["log_rr", "log_ci_low", "log_ci_high"]
DESIGNS = {
    "sccs": {"design": "sccs"},
    "history": {"design": "historical_comparator", "baseline": "estimated"},
    "scri": {"design": "scri", "control": [29, 84]},
    "concurrent": {"design": "concurrent_comparator", "control": [29, 84]},
    "cox": {"design": "cox", "comparator": "random_day"},
}
ANALYSES = DESIGNS | {"week": {"design": "sccs", "risk": [1, 7]}, "long": {"design": "sccs", "risk": [1, 56]}}
ONLY_RISK_DAYS = ["its own rows", "the rows of both", "no columns"]
FILES = [*ONLY_RISK_DAYS, "the first week", "both lists unevenly", "everything", "nearly everything"]


def files_of(rng, listed, records):
    """Each way of filling in the line list, by its name in `FILES`."""
    truth = verdicts(records)
    listed = listed.select("person_id", "event_date", "exposure", "window", "days_since_dose")
    listed = listed.join(truth, on=["person_id", "event_date"], maintain_order="left")
    at_risk = listed.filter(exposure="vaccine", window="risk")
    of_other = listed.filter(exposure="other").filter(rng.random(len(listed.filter(exposure="other"))) < 0.3)
    everything = truth.filter(records["day"] >= 0)
    return {
        "its own rows": at_risk,
        "the rows of both": listed.join(at_risk, on=["person_id", "event_date"], how="semi"),
        "no columns": at_risk.drop("exposure", "window"),
        "the first week": at_risk.filter(pl.col("days_since_dose") <= 7),
        "both lists unevenly": pl.concat([at_risk, of_other]),
        "everything": everything,
        "nearly everything": everything,
    }


def with_a_few_undecided(review, cases, number, protocol):
    found = verdicts_on(review, cases, number, protocol)
    if FILES[number] != "nearly everything":
        return found
    undecided = found.decided.gather_every(40).select("person_id", "day", disputed=pl.col("day") % 2 == 0)
    return found._replace(
        decided=found.decided.join(undecided, on=["person_id", "day"], how="anti"), undecided=undecided
    )


@pytest.fixture(scope="module")
def rows(tmp_path_factory):
    """The rows of the review and of the estimates, by file, exposure and analysis. Each file has an outcome of its own.

    False records follow `vaccine` alone, and `other` doubles the true rate. Many people have both.
    """
    rng = np.random.default_rng(0)
    dose, other_dose = np.where(rng.random((2, PEOPLE)) < 0.7, rng.integers(0, 250, (2, PEOPLE)), NEVER)
    real = reviews.events(rng, PEOPLE, 1, 1200, lambda p, day: 1 + within(day - other_dose[p]), 2, first=-DAYS)
    miscoded = reviews.events(rng, PEOPLE, 1, 6000, lambda p, day: within(day - dose[p]), 1)
    records = distinct([true(real), false(miscoded)])
    copies = pl.concat(records.with_columns(concept=concept) for concept in range(1, len(FILES) + 1))
    db = reviews.write(tmp_path_factory.mktemp("two") / "cdm", copies, dose, other_dose)
    listing = protocol({"sccs": DESIGNS["sccs"]}, [1], [], every_record=True, exposures=TWO_VACCINES, **ONE_LOOK)
    files = files_of(rng, list_cases(listing, db, "1"), records)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(review_module, "verdicts_on", with_a_few_undecided)
        by_concept = {concept: files[name] for concept, name in enumerate(FILES, 1)}
        results = reviews.run_reviewed(db, ANALYSES, by_concept, exposures=TWO_VACCINES)

    def of(file, exposure, analysis):
        keys = {"outcome": str(FILES.index(file) + 1), "exposure": exposure, "analysis": analysis}
        return [frame.filter(**keys).row(0, named=True) for frame in (results["review"], results.estimates)]

    return of


def estimate(row):
    return [row[column] for column in ESTIMATE]


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("file", ONLY_RISK_DAYS)
def test_one_vaccines_risk_days_move_its_own_estimate_and_no_other(rows, file, design):
    reviewed, recorded = rows(file, "other", design)
    assert reviewed["reviewed_risk"] > 0 and reviewed["basis"] == "none"
    assert estimate(reviewed) == approx(estimate(recorded), abs=1e-6)
    reviewed, recorded = rows(file, "vaccine", design)
    share_true = reviewed["confirmed_risk"] / reviewed["observed"]
    assert reviewed["basis"] == "risk"
    assert reviewed["log_rr"] == approx(recorded["log_rr"] + math.log(share_true), abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("file", ONLY_RISK_DAYS)
def test_a_lists_risk_days_speak_for_a_shorter_window_but_not_its_comparison_time_nor_a_longer_one(rows, file):
    week, _ = rows(file, "vaccine", "week")
    assert week["reviewed_comparison"] > 0 and week["basis"] == "risk"
    assert rows(file, "vaccine", "long")[0]["basis"] == "none"


@pytest.mark.slow
def test_the_list_of_a_shorter_window_is_not_taken_for_the_primary_one(rows):
    assert rows("the first week", "vaccine", "week")[0]["basis"] == "risk"
    assert rows("the first week", "vaccine", "sccs")[0]["basis"] == "none"


@pytest.mark.slow
@pytest.mark.parametrize("design", ["sccs", "history", "scri", "concurrent"])
def test_strata_that_were_read_at_different_rates_are_weighted_to_what_a_whole_review_finds(rows, design):
    sampled, _ = rows("both lists unevenly", "other", design)
    whole, _ = rows("everything", "other", design)
    assert sampled["basis"] == "both"
    # Every event that can be false was read, so only the weights could make these differ.
    assert sampled["log_rr"] == approx(whole["log_rr"], abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("exposure", ["vaccine", "other"])
@pytest.mark.parametrize("analysis", ANALYSES)
def test_a_few_undecided_events_leave_a_whole_review_much_as_it_was(rows, exposure, analysis):
    whole, _ = rows("everything", exposure, analysis)
    nearly, _ = rows("nearly everything", exposure, analysis)
    assert whole["basis"] == ("both" if analysis == "history" else "confirmed")
    assert nearly["basis"] == "both" and nearly["insufficient"] + nearly["disputed"] > 0
    standard_error = (whole["log_ci_high"] - whole["log_ci_low"]) / 3.92
    assert estimate(nearly) == approx(estimate(whole), abs=standard_error / 2)


def events(*strata):
    """From each stratum's confirmed, false, undecided and unread events."""
    rows = [
        {"stratum": {"v": number}, "source": None, "fate": fate, "undecided": undecided}
        for number, counts in enumerate(strata)
        for count, fate, undecided in zip(counts, (0, FALSE, None, None), (False, False, True, False), strict=True)
        for _ in range(count)
    ]
    return pl.DataFrame(rows, schema_overrides={"source": pl.String, "fate": pl.Int64})


@pytest.mark.parametrize(
    ("strata", "share_true"),
    [
        ([(1, 9, 0, 0), (3, 0, 0, 87)], 0.91),
        ([(1, 9, 0, 0), (0, 0, 0, 90)], None),
        ([(0, 3, 0, 0), (0, 0, 0, 2)], None),
        # One chart that could not be judged does not open a stratum, and a stratum of such charts is like the rest.
        ([(1, 9, 0, 0), (0, 0, 1, 89)], None),
        ([(1, 9, 0, 0), (0, 0, 5, 0)], 0.1),
        ([(20, 20, 0, 0), (0, 0, 0, 2)], 0.5),
    ],
)
def test_a_sample_speaks_for_a_kind_of_time_only_if_it_misses_next_to_none_of_it(strata, share_true):
    found = sample_of(events(*strata).with_columns(wave=0, day=0)).of_all
    assert (found.confirmed / found.reviewed if found.reviewed else None) == approx(share_true)


@pytest.mark.parametrize(
    ("exposure", "window", "speaks_for_all"),
    [("v", "control", True), (None, None, True), ("renamed", " Control", True), ("another", "risk", False)],
)
def test_the_list_of_an_exposure_that_the_study_lacks_is_no_sample(exposure, window, speaks_for_all):
    listed = pl.DataFrame({"person_id": np.arange(100)}).with_columns(day=0, side=pl.lit(1, pl.Int64))
    cells = {"exposure": pl.lit(exposure, pl.String), "window": pl.lit(window, pl.String)}
    frame = sampling_frame({"v": [listed]}, listed.head(10).select("person_id", "day", **cells))
    read = listed.with_columns(fate=pl.when(pl.col("person_id") < 10).then(FALSE), undecided=False)
    assert bool(sample_of(with_strata(read, frame).with_columns(wave=0)).of_all.reviewed) == speaks_for_all
