"""When the events happened, in whom, and how many were in excess."""

import math
import re

import numpy as np
import polars as pl
import pytest
from pytest import approx

from cdm_surveil import run_study
from cdm_surveil.report import render
from cdm_surveil.report.aftermath import shown_subgroups
from cdm_surveil.report.view import View
from cdm_surveil.results.model import Results
from cdm_surveil.results.schema import TABLES
from tests.support import reviews
from tests.support.cdm import FEMALE, MALE, Person, study, tables
from validation.cdm import protocol as known_truth

SCCS = {"design": "sccs", "risk": [1, 10]}
COLUMNS = "status", "first_day", "last_day", "observed", "total"
POSTERIOR = "posterior_median", "posterior_low", "posterior_high"


@pytest.mark.parametrize(
    ("people", "risk", "found"),
    [
        ([Person([0])], [1, 10], ("no_cluster", None, None, None, 0)),
        ([Person([0], [3])], [1, 10], ("no_cluster", None, None, None, 1)),
        ([Person([10], [day]) for day in (13, 14, 14, 15, 60)], [1, 10], ("ok", 3, 5, 4, 5)),
        ([Person([10], [10])] * 3 + [Person([10], [11])], [0, 1], ("ok", 0, 1, 4, 4)),
        # One event is no cluster, however many doses it follows.
        ([Person([0, 3, 7, 14], [15])], [1, 10], ("no_cluster", None, None, None, 1)),
        # The dead stay, and those who left or were dosed too lately do not.
        (
            [Person([0], [d], [(-99, d)], died=d) for d in (3, 4)]
            + [Person(), Person([0], [9], [(-99, 9)]), Person([50], [59])],
            [1, 10],
            ("ok", 3, 4, 2, 2),
        ),
    ],
)
def test_the_cluster_of_a_few_events(people, risk, found, load_into):
    results = run_study(study(SCCS | {"risk": risk}), **load_into("duckdb", tables(people)))
    assert results["clusters"].select(COLUMNS).rows() == [found]
    page = render(results)
    assert "Likeliest cluster" not in page and ("is masked" in page) == (found[0] == "ok")


@pytest.mark.long
@pytest.mark.parametrize("events", [5, 150])
def test_with_no_cluster_few_are_found_although_second_doses_are_withheld_and_the_study_ends(events, load_into):
    generator, outcomes = np.random.default_rng(events), 300
    people = []
    for concept in range(1000, 1000 + outcomes):
        for first, day in zip(
            generator.integers(0, 120, 4 * events), generator.integers(0, 180, 4 * events), strict=True
        ):
            people.append(
                Person(
                    [dose for dose in (first, first + 21) if dose == first or dose <= day],
                    records=[("condition", concept, day)],
                )
            )
    listed = [{"id": str(concept), "concepts": [concept]} for concept in range(1000, 1000 + outcomes)]
    protocol = study(SCCS, days=180, outcomes=[outcome | {"test": False} for outcome in listed])
    clusters = run_study(protocol, **load_into("duckdb", tables(people)), jobs=1)["clusters"]
    rate = (clusters["p"].fill_null(1) <= 0.05).mean()
    print(events, rate, clusters["total"].mean())
    assert rate <= 0.05 + 3 * math.sqrt(0.05 * 0.95 / outcomes)


def population(generator, size, concepts, rate, effect):
    """Two doses each. On days 1 to 10 of either, the first concept's rate is multiplied by `effect(sex, dose)`."""
    people, days = [], np.arange(-100, 100)
    for _ in range(size):
        first, sex = int(generator.integers(0, 40)), int(generator.choice([FEMALE, MALE]))
        rates = np.full((len(concepts), len(days)), rate)
        for number, dose in enumerate((first, first + 30), 1):
            rates[0, (days > dose) & (days <= dose + 10)] *= effect(sex, number)
        records = [
            ("condition", concepts[c], days[d])
            for c, d in zip(*np.nonzero(generator.random(rates.shape) < rates), strict=True)
        ]
        people.append(Person([first, first + 30], sex=sex, born=int(generator.choice([1995, 1960])), records=records))
    return people


@pytest.mark.slow
@pytest.mark.parametrize(
    "analysis",
    [
        SCCS,
        SCCS | {"design": "historical_comparator", "adjust": "age_sex"},
        SCCS | {"design": "concurrent_comparator", "control": [11, 29]},
    ],
    ids=lambda analysis: analysis["design"],
)
def test_subgroups_are_what_protocols_of_their_own_give_and_the_excess_is_what_was_planted(analysis, load_into):
    size, rate, controls = 8000, 3e-4, list(range(300, 308))
    people = population(
        np.random.default_rng(2), size, [200, *controls], rate, lambda sex, dose: 16 if (sex, dose) == (MALE, 2) else 1
    )
    db, keys = load_into("duckdb", tables(people)), {"negative_controls": controls, "outcome": {"clean_days": 0}}
    results = run_study(study(analysis, **keys), **db)
    found = {row["level"]: row for row in results["subgroups"].to_dicts()}
    assert list(found) == ["Age 0 to 19", "Age 40 to 59", "Female", "Male", "Dose 1", "Dose 2"]
    groups = [{"id": "young", "age": [0, 19]}, {"id": "male", "sex": "male"}]
    own = run_study(study(analysis | {"subgroups": groups}, outcome=keys["outcome"]), **db).estimates
    by_dose = {"by_dose": [1, 2]} if analysis is SCCS else {}
    second = run_study(
        study(analysis | by_dose, exposure={} if by_dose else {"doses": "second"}, outcome=keys["outcome"]), **db
    ).estimates
    for level, right in (
        ("Age 0 to 19", own.row(1, named=True)),
        ("Male", own.row(2, named=True)),
        ("Dose 2", second.row(-1, named=True)),
    ):
        # A comparator of second doses alone has fewer later days to compare with.
        if (level, analysis["design"]) != ("Dose 2", "concurrent_comparator"):
            assert found[level]["observed"] == right["observed"], level
            assert found[level]["log_ci_low"] == approx(right["log_ci_low"], abs=1e-6), level
    assert found["Dose 2"]["posterior_low"] > found["Dose 1"]["posterior_high"]
    excess = results["corrected_excess"].row(0, named=True)
    assert excess["excess_low"] < 1e6 * 15 * rate * 10 / 4 < excess["excess_high"] < 1.6 * excess["excess_low"]


def test_a_masked_subgroup_cannot_be_had_by_subtraction(load_into):
    people = [Person([10], [13])] * 75 + [Person([10], [13], sex=MALE)] * 4 + [Person([10], [60])] * 9
    page = render(run_study(study(SCCS), **load_into("duckdb", tables(people))))
    assert '"All (79)","Female (hidden)","Male (&lt;5)"' in page


def test_a_blind_hides_it_all(load_into):
    people = [Person([10], [13], sex=sex) for sex in (FEMALE, MALE)] * 5 + [Person([10], [5])] * 5
    db, outcome = load_into("duckdb", tables(people)), {"ppv": {"confirmed": 1, "reviewed": 2}}
    shown, hidden = (
        run_study(study(SCCS, outcome=outcome, diagnostics={"blind": blind}), **db) for blind in (False, True)
    )
    assert hidden.estimates.select(pl.col("status") == "blinded").item()
    assert all(len(shown[name]) and not len(hidden[name]) for name in ("clusters", "subgroups", "review"))


@pytest.fixture(scope="module")
def biased_in_men(tmp_path_factory):
    """Men's records double after a dose, whatever they are of. The young have events of only four of the controls.

    One control's events also put off doses, which a screen finds.
    """
    rng, people, controls = np.random.default_rng(0), 45_000, range(300, 308)
    dose, female, young = rng.integers(40, 300, people), np.arange(people) % 2 == 0, np.arange(people) < people / 3

    def records(concept):
        def rate(person, day):
            since = day - dose[person]
            after_dose = np.where(female[person], 1, 2) * (3 if concept == 1 else 1)
            absent = (young[person] & (concept > 303)) | ((concept == 307) & (since >= -30) & (since < 0))
            return np.where(reviews.within(since), after_dose, 1) * ~absent

        return reviews.events(rng, people, concept, 3000, rate, 6)

    rows = reviews.distinct(map(records, [1, *controls]))
    folder = tmp_path_factory.mktemp("men") / "cdm"
    db = reviews.write(folder, rows, dose, female=female, born=np.where(young, 2010, 1975))
    groups = [{"id": "young", "age": [0, 19]}, {"id": "men", "sex": "male"}]
    analyses = {"sccs": {"design": "sccs", "subgroups": groups, "exclude": [-30, -1]}}
    keys = {"diagnostics": {"screen_controls": True}, "testing": {"bias_df": 6}, "looks": {"every": "6 months"}}
    return run_study(known_truth(analyses, [1], controls, every_record=True, **keys), db, jobs=1)


@pytest.mark.slow
def test_a_subgroup_is_corrected_by_its_own_controls_as_an_analysis_of_it_is(biased_in_men):
    found = {row["level"]: row for row in biased_in_men["subgroups"].to_dicts()}
    own = biased_in_men.latest().filter(outcome="1", analysis="sccs_men").row(0, named=True)
    # The whole analysis tabulates its bias on a grid that its leave-one-out fits share.
    assert [found["Male"][column] for column in POSTERIOR] == approx([own[column] for column in POSTERIOR], abs=1e-4)
    assert math.exp(found["Male"]["log_rr"]) > 5
    for level in ("Female", "Male"):
        assert found[level]["controls"] == 7
        assert found[level]["posterior_low"] < math.log(3) < found[level]["posterior_high"]


@pytest.mark.slow
def test_a_subgroup_with_too_few_controls_is_shown_uncorrected_and_says_so(biased_in_men):
    young = biased_in_men["subgroups"].filter(level="Age 0 to 19").row(0, named=True)
    assert (young["status"], young["controls"], young["posterior_median"]) == ("ok", 0, None)
    page = render(biased_in_men)
    assert "shown uncorrected where it has too few" in page
    assert re.search(r"Age 0 to 19 \(\d+\),( |<br>|\\u003cbr\\u003e)uncorrected", page)
    assert not re.search(r"Male \(\d+\),", page)


@pytest.mark.slow
def test_subgroups_that_were_stored_with_the_whole_populations_correction_are_shown_without_it(biased_in_men):
    stored = TABLES["subgroups"].complete(biased_in_men["subgroups"].drop("controls"))
    results = Results.of(biased_in_men.facts, biased_in_men.tables | {"subgroups": stored})
    assert [row.posterior_median for row in shown_subgroups(View(results))] == [None] * len(stored)
    page = render(results)
    assert "They are shown uncorrected" in page and "corrected by its own" not in page
