"""How often the intervals of subgroups and of true events hold the truth, through whole runs.

docs/true-events.md has the figures that these print. Outcomes of one run share their controls, so each has many runs.
"""

import math
from functools import partial

import numpy as np
import polars as pl
import pytest

from tests.support import reviews
from tests.support.reviews import NEVER, RISK_DAYS, TWO_VACCINES, distinct, false, some, true, verdicts, within
from tests.support.truth import CONTROLS
from validation.cdm import DAYS

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::cdm_surveil.InputWarning")]

PEOPLE = 30_000
LEAST = 0.93
SCCS = {"design": "sccs"}
HISTORY = {"design": "historical_comparator", "baseline": "estimated"}
# The factor by which confounding raises all records after a dose, and the false ones that a dose adds to each record.
BIASES = {"false records": (1.0, 0.5), "confounding": (1.5, 0.0), "both": (1.25, 0.25)}


def covers(rate_ratio, low, high):
    return ((low <= math.log(rate_ratio)) & (math.log(rate_ratio) <= high)).alias("covers")


def span_covers(rate_ratio):
    low = pl.min_horizontal("log_ci_low", "posterior_low")
    high = pl.max_horizontal("log_ci_high", "posterior_high")
    return covers(rate_ratio, low, high)


def confounded_by_age(rng, folder, design, expected):
    """Uptake and rates both rise with age, and men's records rise by 40% after a dose. The true rate ratio is 3."""
    age = rng.integers(5, 85, PEOPLE)
    female = rng.random(PEOPLE) < 0.5
    dose = np.where(rng.random(PEOPLE) < np.where(age >= 60, 0.9, 0.25), rng.integers(0, 330, PEOPLE), NEVER)
    frailty = np.exp(age / 40) / np.exp(age / 40).mean()

    def records(concept, mean, rate_ratio):
        after_dose = rate_ratio * np.where(female, 1, 1.4) * math.exp(rng.normal(0, 0.1))

        def rate(person, day):
            return frailty[person] * np.where(within(day - dose[person]), after_dose[person], 1)

        highest = frailty.max() * max(after_dose.max(), 1)
        return reviews.events(rng, PEOPLE, concept, mean, rate, highest, first=-DAYS)

    outcomes = range(1, 6)
    parts = [records(concept, 2 * expected * DAYS / RISK_DAYS, 3) for concept in outcomes]
    parts += [records(concept, 1500, 1) for concept in CONTROLS]
    db = reviews.write(folder, distinct(parts), dose, born=2021 - age, female=female)
    # An outcome with a `ppv` has subgroups whether or not it has an alert, so that none is selected for its size.
    ppv = {concept: {"confirmed": 50, "reviewed": 50} for concept in outcomes}
    return reviews.run_reviewed(db, {"primary": design}, ppv, CONTROLS)["subgroups"]


@pytest.mark.parametrize("expected", [2, 1000])
@pytest.mark.parametrize("design", [HISTORY, SCCS], ids=["history", "sccs"])
def test_a_subgroup_corrected_by_its_own_controls(design, expected, tmp_path):
    rng = np.random.default_rng(0)
    rows = pl.concat(confounded_by_age(rng, tmp_path / str(run), design, expected) for run in range(15))
    rows = rows.filter(status="ok").with_columns(covers(3, pl.col("posterior_low"), pl.col("posterior_high")))
    print(design["design"], expected, len(rows), rows["observed"].median(), rows["covers"].mean())
    assert rows["controls"].min() >= 5
    assert rows["covers"].mean() >= LEAST


def review_of(rng, records, dose, kind):
    """The review or `ppv` that gives this `kind` of knowledge."""
    is_at_risk = within(records["day"].to_numpy() - dose[records["person"].to_numpy()])
    risk = records.filter(is_at_risk)
    comparison = records.filter(~is_at_risk)
    if kind == "confirmed":
        return verdicts(records)
    if kind == "ppv":
        return {"confirmed": int(rng.binomial(100, 0.7)), "reviewed": 100}
    parts = {"risk": [risk], "comparison": [comparison]}.get(kind, [risk, comparison])
    return verdicts(pl.concat(some(rng, part, min((len(part) + 1) // 2, 150)) for part in parts))


def with_false_records(rng, folder, kind, expected, bias, outcomes):
    """The true rate ratio is 2. Of the comparison's records 30% are false, or none where only risk days are read."""
    confounding, false_after_dose = bias
    dose = rng.integers(0, 300, PEOPLE)
    steady_false = 0 if kind == "risk" else 3 / 7

    def records(concept, mean, rate_ratio):
        confounded = confounding * (math.exp(rng.normal(0, 0.1)) if confounding != 1 else 1)

        def at(on_risk_days, otherwise):
            def rate(person, day):
                return np.where(within(day - dose[person]), confounded * on_risk_days, otherwise)

            return reviews.events(rng, PEOPLE, concept, mean, rate, max(confounded * on_risk_days, otherwise, 1))

        real = true(at(rate_ratio, 1))
        if kind == "moved":
            delay = rng.integers(1, 15, len(real)) * (rng.random(len(real)) < 0.5)
            real = real.with_columns(day=pl.col("day") + delay).filter(pl.col("day") < DAYS)
        return distinct([real, false(at(steady_false + false_after_dose * (1 + steady_false), steady_false))])

    recorded = {concept: records(concept, expected * DAYS / RISK_DAYS, 2) for concept in range(1, outcomes + 1)}
    db = reviews.write(folder, pl.concat([*recorded.values(), *(records(c, 700, 1) for c in CONTROLS)]), dose)
    reviewed = {concept: review_of(rng, rows, dose, kind) for concept, rows in recorded.items()}
    return reviews.run_reviewed(db, {"primary": SCCS}, reviewed, CONTROLS)["review"]


SIZES = [(kind, expected) for kind in ("both", "risk", "ppv", "moved") for expected in (1, 400)]


@pytest.mark.parametrize(("kind", "expected"), [("confirmed", 1), ("confirmed", 40), ("comparison", 40), *SIZES])
def test_the_span_of_a_reviews_two_bounds(kind, expected, tmp_path):
    rng = np.random.default_rng(0)
    rows = pl.concat(
        with_false_records(rng, tmp_path / f"{name} {run}", kind, expected, bias, 20).with_columns(bias=pl.lit(name))
        for name, bias in BIASES.items()
        for run in range(5)
    )
    rows = rows.filter(status="ok").with_columns(span_covers(2))
    by_bias = rows.group_by("bias", maintain_order=True).agg(
        span=pl.mean("covers"),
        uncorrected=covers(2, pl.col("log_ci_low"), pl.col("log_ci_high")).mean(),
        corrected=covers(2, pl.col("posterior_low"), pl.col("posterior_high")).mean(),
    )
    print(kind, expected, len(rows), rows["observed"].median(), rows["covers"].mean(), by_bias.rows())
    assert rows["covers"].mean() >= LEAST


def with_two_vaccines(rng, folder, design, expected):
    """False records follow `vaccine`, and all its risk days are read. `other`, often given too, doubles the rate.

    Half of each window of the list of `other` is read as well, up to 100 charts.
    """
    dose = np.where(rng.random(PEOPLE) < 0.6, rng.integers(0, 300, PEOPLE), NEVER)
    follows = (dose < NEVER) & (rng.random(PEOPLE) < 0.5)
    other_dose = np.where(follows, np.maximum(dose + rng.integers(-60, 30, PEOPLE), 0), rng.integers(0, 300, PEOPLE))
    other_dose[rng.random(PEOPLE) < 0.3] = NEVER
    records = {}
    reviewed = {}
    for concept in range(1, 16):
        draw = partial(reviews.events, rng, PEOPLE, concept, expected / 0.7 * DAYS / RISK_DAYS, first=-DAYS)
        real = draw(lambda person, day: np.where(within(day - other_dose[person]), 2, 1), 2)
        miscoded = draw(lambda person, day: np.where(within(day - dose[person]), 2, 0.25), 2)
        records[concept] = distinct([true(real), false(miscoded)])
        rows = records[concept].filter(pl.col("day") >= 0)
        person, day = rows["person"].to_numpy(), rows["day"].to_numpy()
        since = day - other_dose[person]
        windows = [within(since), within(since, 29, 84), (other_dose[person] < NEVER) & ~within(since, 1, 84)]
        if design["design"] in ("sccs", "historical_comparator"):
            windows = [windows[0], windows[1] | windows[2]]
        samples = [some(rng, rows.filter(window), min((window.sum() + 1) // 2, 100)) for window in windows]
        of_vaccine = verdicts(rows.filter(within(day - dose[person])), exposure="vaccine")
        reviewed[concept] = pl.concat([of_vaccine, verdicts(pl.concat(samples), exposure="other")])
    db = reviews.write(folder, pl.concat(records.values()), dose, other_dose)
    results = reviews.run_reviewed(db, {"primary": design}, reviewed, exposures=TWO_VACCINES)
    return results["review"].filter(exposure="other")


@pytest.mark.parametrize(
    ("design", "expected"),
    [(SCCS, 1), (SCCS, 200), (HISTORY, 200), ({"design": "concurrent_comparator", "control": [29, 84]}, 200)],
    ids=["sccs-1", "sccs-200", "history-200", "concurrent-200"],
)
def test_a_second_vaccine_whose_comparison_time_was_read_unevenly(design, expected, tmp_path):
    rng = np.random.default_rng(0)
    rows = pl.concat(with_two_vaccines(rng, tmp_path / str(run), design, expected) for run in range(20))
    rows = rows.filter(status="ok").with_columns(span_covers(2))
    print(design["design"], expected, len(rows), rows["observed"].median(), rows["covers"].mean())
    print(rows.group_by(has_risk_events=pl.col("observed") > 0).agg(pl.len(), pl.mean("covers")).rows())
    assert rows["covers"].mean() >= LEAST


def test_neither_bound_holds_where_false_records_mask_a_bias_that_hides_harm(tmp_path):
    """The healthy are vaccinated, and false records make up for it, so that the controls show no bias at all."""
    rng = np.random.default_rng(0)
    rows = pl.concat(with_false_records(rng, tmp_path / str(run), "both", 400, (2 / 3, 0.5), 20) for run in range(5))
    rows = rows.with_columns(span_covers(2))
    print(
        "opposite", len(rows), rows["covers"].mean(), rows.select(pl.median("log_rr", "posterior_median").exp()).rows()
    )
    assert math.exp(rows["log_rr"].median()) == pytest.approx(2 * 2 / 3, rel=0.1)
    assert math.exp(rows["posterior_median"].median()) == pytest.approx(2 * 2 / 3, rel=0.1)
