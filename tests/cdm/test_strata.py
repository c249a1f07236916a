"""Strata, anchors and other vaccines, on tables small enough to count by eye, on every engine.

The study is days 0 to 99 and the history is days -100 to -1.
"""

import math
from dataclasses import replace

import polars as pl
import pytest
from pytest import approx

from cdm_surveil import InputError, run_study
from tests.support.cdm import EVENT, OTHER_VACCINE, VACCINE, Person, counts, study, tables
from tests.support.records import Rows
from tests.support.strata import DANGLING, Resident, tables_with_traits

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::cdm_surveil.InputWarning")]
EVERY_RECORD = {"occurrence": "episodes", "clean_days": 0}
HISTORICAL = {"design": "historical_comparator", "risk": [1, 10]}
CONCURRENT = {"design": "concurrent_comparator", "risk": [1, 10], "control": [11, 30]}
OTHER = {"id": "other", "concepts": [OTHER_VACCINE]}
COX = {"design": "cox", "risk": [1, 10], "comparator": OTHER}
ILLNESS = 301
ILL = {"id": "ill", "concepts": [ILLNESS], "days": 36500}

CASE = Resident([20], [25], race=8527, ethnicity=0, care_site=7, state="CA")
# Each has a number of events in the history that tells whether they were in the case's stratum.
OTHERS = [
    Resident(events=[-1], race=8527, ethnicity=38003563, care_site=None, state="NY"),
    Resident(events=[-1, -2], race=None, ethnicity=None, care_site=8, state=" ca"),
    Resident(events=list(range(-4, 0)), race=0, ethnicity=38003563, care_site=7, state="  "),
    Resident(events=list(range(-8, 0)), race=8516, ethnicity=0, care_site=0, state=DANGLING),
    Resident(race=8516, ethnicity=38003563, care_site=8, state=None),
]
# The people in the case's stratum, and their events in the history.
ALIKE = {
    (): (6, 15),
    ("race",): (2, 1),
    ("ethnicity",): (3, 10),
    ("care_site",): (2, 4),
    ("state",): (2, 2),
    ("ethnicity", "state"): (2, 2),
}


def other_dose(day):
    return "drug", OTHER_VACCINE, day


def test_each_trait_in_a_background_and_a_cohort(load):
    people = [CASE, *(replace(person, records=[other_dose(20)]) for person in OTHERS)]
    analyses = [HISTORICAL | {"strata": strata} for strata in ALIKE] + [COX | {"strata": ["ethnicity"]}]
    results = run_study(study(*analyses, outcome=EVERY_RECORD), **load(tables_with_traits(people)))
    expected = [10 * events / (100 * people) for people, events in ALIKE.values()] + [1 / 3]
    assert results.estimates.select("observed", "expected").rows() == [approx((1, each)) for each in expected]
    assert results["strata"].select("stratum", "people", "values", "unknown").rows() == [
        ("race", 6, 2, 2),
        ("ethnicity", 6, 1, 3),
        ("care_site", 6, 2, 2),
        ("state", 6, 2, 3),
    ]


def test_each_trait_on_the_same_days(load):
    people = [CASE, *(replace(person, doses=[5]) for person in OTHERS)]
    protocol = study(*(CONCURRENT | {"strata": strata} for strata in ALIKE), outcome=EVERY_RECORD)
    assert counts(protocol, load(tables_with_traits(people))) == [approx((1, 1 / n)) for n, _ in ALIKE.values()]


def test_a_location_in_two_states_does_not_join_them(load):
    frames = tables_with_traits([CASE, *OTHERS])
    first = frames["location"].sort("location_id").head(1)
    frames["location"] = pl.concat([frames["location"], first.with_columns(state=pl.lit("NY"))])
    results = run_study(study(HISTORICAL | {"strata": ["state"]}, outcome=EVERY_RECORD), **load(frames))
    assert (results["strata"]["values"].item(), results.estimates["expected"].item()) == (2, approx(10 * 2 / 200))


def test_a_cohort_is_judged_before_the_dose(load):
    """The case falls ill the day before the event. The third person is a member from day -56, which is 6 days on."""
    people = [
        Person([20], [25], records=[("condition", ILLNESS, 24)]),
        Person([5], [-4, -3, -2, -1], records=[("condition", ILLNESS, -500)]),
        Person([], [-57, -56], records=[("condition", ILLNESS, -62), other_dose(20)]),
        Person([5], records=[("condition", ILLNESS, 4)]),
        Person([5], records=[("condition", ILLNESS, 5)]),
        Person([], records=[("condition", ILLNESS, 20), other_dose(20)]),
    ]
    protocol = study(*(design | {"strata": [ILL]} for design in (HISTORICAL, CONCURRENT, COX)), outcome=EVERY_RECORD)
    results = run_study(protocol, **load(tables(people)))
    # The fourth fell ill before their dose, and so is a member on all its days. The fifth is not.
    historical = 20 * 1 / 444 + 20 * 5 / 156
    assert results.estimates.select("observed", "expected").rows() == [
        approx((1, historical)),
        approx((1, 1 / 2)),
        approx((1, 2 / 3)),
    ]
    assert results["strata"].select("stratum", "people", "unknown", "members").rows() == [("ill", 6, None, 6)]


def test_an_anchor_gives_the_same_days_after_its_doses_in_the_history(load):
    people = [
        Person([20], [25]),
        Person(events=[-50, -49, -40, -39], records=[other_dose(-50)]),
        # The history ends after four days.
        Person(events=[2], records=[other_dose(-5)]),
        # Two windows cover 14 days, or one covers 10 if the records are one dose.
        Person(events=[-17], records=[other_dose(-30), other_dose(-26)]),
        Person(events=[-98, 45], records=[other_dose(-105), other_dose(40)]),
    ]
    folded = OTHER | {"id": "folded", "min_gap_days": 7}
    unused = {"id": "unused", "concepts": [999]}
    protocol = study(*(HISTORICAL | {"anchor": anchor} for anchor in (OTHER, folded, unused)), outcome=EVERY_RECORD)
    results = run_study(protocol, **load(tables(people)))
    assert results.estimates["expected"].to_list()[:2] == approx([10 * 3 / 28, 10 * 2 / 24])
    assert results.estimates["status"].to_list() == ["ok", "ok", "not_estimable"]
    assert "The anchor has no risk days" in results.estimates["reason"][-1]
    assert any("The anchor unused has no dose" in caution for caution in results.manifest["cautions"])
    assert results["attrition"].filter(role="anchor", cohort="other")["records"].to_list() == [6, 4, 4]


def test_a_co_exposure_takes_its_own_share(load):
    """Each outcome has two kinds of case, and two rate ratios, so the estimates can be worked out by hand."""

    def cases(concept, days, doses, others):
        return [Person(doses, records=[("condition", concept, day), *map(other_dose, others)]) for day in days]

    # Against 90 other days: the other vaccine alone has a rate ratio of 9, and the two together 27.
    people = cases(EVENT, [30, 31], [], [20]) + cases(EVENT, [21, 25, 30, 20], [20], [20])
    # Against 20 control days: the exposure alone has 2, and the two together 6.
    people += cases(201, [21, 50], [20], []) + cases(201, [21, 25, 30, 31], [20], [20])
    fitted = {"risk": [1, 10], "co_exposures": [OTHER | {"risk": [1, 10]}]}
    protocol = study(
        {"design": "sccs"} | fitted,
        {"design": "scri", "control": [11, 30]} | fitted,
        outcomes=[{"id": "a0", "concepts": [EVENT]}, {"id": "a1", "concepts": [201]}],
    )
    results = run_study(protocol, **load(tables(people)))
    for analysis, own, other, events in (("a0", 3, 9, 4), ("a1", 2, 3, 3)):
        keys = {"analysis": analysis, "outcome": analysis}
        assert results.estimates.filter(**keys)["log_rr"].item() == approx(math.log(own), abs=1e-4)
        found = results["co_exposures"].filter(**keys).select("observed", "log_rr")
        assert found.row(0) == approx((events, math.log(other)), abs=1e-4)


@pytest.mark.parametrize("named", [{"concepts": [VACCINE]}, {"codes": {"CVX": ["1"]}}], ids=["concepts", "codes"])
def test_the_doses_with_another_vaccine_in_the_risk_window(named, load):
    """Of six doses, the first three have one, and the fourth has one just before.

    No vaccine is another to itself, and a tablet is no vaccine.
    """
    under_atc, tablet = 102, 103
    rows = Rows(5)
    rows.concept(VACCINE, "Drug", vocabulary_id="CVX", concept_code="1")
    rows.concept(OTHER_VACCINE, "Drug", vocabulary_id="CVX", concept_code="2")
    rows.concept(under_atc, "Drug", parent=21601278, vocabulary_id="RxNorm", concept_code="3")
    rows.concept(tablet, "Drug", vocabulary_id="RxNorm", concept_code="4")
    beside = {
        1: [(OTHER_VACCINE, 20), (OTHER_VACCINE, 22), (under_atc, 25)],
        2: [(OTHER_VACCINE, 30)],
        3: [(under_atc, 20)],
        4: [(OTHER_VACCINE, 19), (under_atc, 31), (tablet, 20)],
        5: [(VACCINE, 25), (under_atc, 10)],
    }
    for person, records in beside.items():
        for concept, day in ((VACCINE, 20), *records):
            rows.record("drug", person, concept, day, source=concept)
    rows.record("condition", 1, EVENT, 25)
    analysis = {"design": "sccs", "risk": [1, 10], "co_exposures": [OTHER | {"risk": [1, 10]}]}
    protocol = study(analysis, exposures=[{"id": "v"} | named], min_cell_count=0)
    results = run_study(protocol, **load(rows.frames()))
    assert results["other_vaccines"].select("kind", "vaccine", "doses", "same_day", "counted", "share").rows() == [
        ("any", "any", 3, 2, 6, 3 / 6),
        ("before", "before", 1, 0, 6, 1 / 6),
        ("co_exposure", "other", 2, 1, 6, 2 / 6),
        ("concept", str(OTHER_VACCINE), 2, 1, 6, 2 / 6),
        ("concept", str(under_atc), 2, 1, 6, 2 / 6),
    ]
    assert any("List it under `co_exposures`" in caution for caution in results.manifest["cautions"])


@pytest.mark.parametrize(("trait", "named"), [("race", "race_concept_id"), ("state", "location")])
def test_a_database_that_lacks_a_trait_is_told_which(trait, named, load_into):
    with pytest.raises(InputError, match=named):
        run_study(study(HISTORICAL | {"strata": [trait]}), **load_into("duckdb", tables([Person([20], [25])])))
