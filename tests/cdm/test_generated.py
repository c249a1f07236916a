"""The SQL and the designs against a day-by-day count, on untidy random histories."""

from datetime import date
from functools import partial

import numpy as np
import polars as pl
import pytest
from pytest import approx

from cdm_surveil import run_study
from tests.support import oracle
from tests.support.cdm import EVENT, FEMALE, MALE, OTHER_VACCINE, VACCINE, Person, study, tables
from tests.support.strata import DANGLING, Resident, tables_with_traits

SUBGROUPS = {"subgroups": [{"id": "part", "sex": "female", "age": [25, 39]}]}
ACTIVE = {"design": "cox", "comparator": {"id": "other", "concepts": [OTHER_VACCINE]}}
ANALYSES = [
    {"design": "historical_comparator"} | SUBGROUPS,
    {"design": "historical_comparator", "adjust": "age_sex"},
    {"design": "historical_comparator", "adjust": "age_sex", "anchor": "visit"},
    {"design": "historical_comparator", "background": "unexposed"},
    {"design": "historical_comparator", "adjust": "age_sex", "anchor": "visit", "background": "unexposed"},
    {"design": "sccs", "follow_up": "planned", "exclude": [14, 40]} | SUBGROUPS,
    {"design": "scri", "control": [20, 35], "follow_up": "planned"},
    {"design": "sccs", "exclude": [-7, -1]} | SUBGROUPS,
    {"design": "sccs", "post_exposure_only": True},
    {"design": "scri", "control": [-25, -5]},
    {"design": "scri", "control": [20, 35], "complete_windows": True, "exclude": [-3, -1]},
    {"design": "concurrent_comparator", "control": [16, 40]} | SUBGROUPS,
    {"design": "case_crossover", "control": [17, 44]} | SUBGROUPS,
    ACTIVE | SUBGROUPS,
    ACTIVE | {"adjust": "age_sex"},
]


def history(rng, number, year):
    def some(mean, low=-130, high=150):
        return rng.integers(low, high, rng.poisson(mean)).tolist()

    return Person(
        doses=some(1.8, -10),
        events=some(1.5),
        periods=[
            (first, first + int(rng.integers(-10, 330))) for first in [-160, *some(1, -170)][int(rng.random() < 0.3) :]
        ],
        sex=int(rng.choice([FEMALE, FEMALE, MALE, 0])),
        born=year - int(rng.choice([24, 29, 39, 40])),
        died=int(rng.integers(-50, 140)) if rng.random() < 0.15 else None,
        records=[("drug", OTHER_VACCINE, day) for day in some(0.8, -10)],
        visits=[(int(rng.choice([9202, 9202, 9201])), day, day) for day in some(3, -120, 10)],
        id=2**62 + number * 7_919 if number % 2 else number,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "start"), [(1, date(2009, 11, 10)), pytest.param(2, date(1970, 2, 15), marks=pytest.mark.long)]
)
def test_every_count_equals_the_day_by_day_count(load, seed, start):
    rng = np.random.default_rng(seed)
    people = [history(rng, number, start.year) for number in range(1, 161)]
    for person in people:
        person.doses += rng.integers(-130, 0, rng.poisson(1.5)).tolist()
    protocol = study(
        *(analysis | {"risk": [seed - 1, seed + 12]} for analysis in ANALYSES),
        start=start,
        days=130,
        looks={"every": "7 weeks"},
        washout_days=12,
        seed=seed,
        exposures=[
            {"id": "all", "concepts": [VACCINE]},
            {"id": "some", "concepts": [VACCINE], "doses": ("second", "first_two")[seed - 1], "min_gap_days": 5},
        ],
        outcomes=[{"id": "first", "concepts": [EVENT]}, {"id": "episodes", "concepts": [EVENT], "clean_days": 9}],
    )
    assert len(compared(protocol, people, load)) == 2 * 21 * 2 * 3


DAY_BY_DAY = {}


def compared(protocol, people, load, tables=tables):
    """The estimates, once each has been found equal to the count of a database cut off at its look."""
    start = protocol.period.start
    estimates = run_study(protocol, **load(tables(people, start))).estimates
    exposures, variants, outcomes = (
        {x.id: x for x in xs} for xs in (protocol.exposures, protocol.variants, protocol.outcomes)
    )
    assert estimates.group_by("analysis").agg(pl.sum("observed"))["observed"].min() > 0
    assert estimates.group_by("exposure").agg(pl.sum("observed"))["observed"].min() > 0
    # The slow count is the same for every engine.
    counted = DAY_BY_DAY.setdefault((repr(people), protocol.digest()), {})
    for row in estimates.to_dicts():
        key = row["exposure"], row["analysis"], row["outcome"], row["look"]
        if key not in counted:
            chosen = exposures[row["exposure"]], variants[row["analysis"]], outcomes[row["outcome"]]
            counted[key] = oracle.count(people, protocol, *chosen, (row["cutoff"] - start).days)
        assert (row["observed"], row["expected"]) == approx(counted[key]), key
    return estimates


BRAND, PREGNANCY, ADMISSION, INFECTION = 102, 301, 302, 303
HISTORICAL, SERIES = {"design": "historical_comparator"}, {"concepts": [BRAND, OTHER_VACCINE]}
ON_TREATMENT = [
    HISTORICAL | {"adjust": "age_sex", "match_month": True, "background": "unexposed"} | SUBGROUPS,
    HISTORICAL | {"background": "concurrent", "age_bands": [30]},
    {"design": "sccs", "exclude": [-3, -1]} | SUBGROUPS,
    {"design": "scri", "control": [-30, -2], "anchor": "first_dose"},
    {"design": "cox", "adjust": "age_sex", "comparator": ACTIVE["comparator"] | {"era_gap_days": 12, "series": SERIES}},
]
FIXED = [
    HISTORICAL | {"anchor": "visit", "match_month": True, "background": "unexposed"},
    HISTORICAL | {"background": "concurrent"} | SUBGROUPS,
    {"design": "concurrent_comparator", "control": [16, 40]},
    {"design": "scri", "control": [3, 40], "anchor": "first_dose", "complete_windows": True},
]
CROSSOVER = {"design": "case_crossover", "control": [17, 44]}
POPULATIONS = {
    "cohorts": {
        "within": {"concepts": [PREGNANCY]},
        "without": {"concepts": [ADMISSION], "days": 2},
        "censor": {"concepts": [INFECTION]},
    },
    "ages": {"age": [25, 39]},
}


def drug_history(rng, number, year):
    """As `history`, with birthdays about the study, records that last, another brand and the population's cohorts."""
    person = history(rng, number, year)
    person.birthday = [(None, None), (2, 29), (1, None), (12, 31), (1, 1), (3, 1), (11, 20)][number % 7]
    person.doses += rng.integers(-130, 130, rng.poisson(2)).tolist()
    person.events += rng.integers(-130, 130, rng.poisson(1)).tolist()
    for concept, mean in ((BRAND, 1), (PREGNANCY, 3), (ADMISSION, 1), (INFECTION, 0.3)):
        domain = "drug" if concept == BRAND else "condition"
        person.records += [(domain, concept, day) for day in rng.integers(-160, 130, rng.poisson(mean)).tolist()]
    longest = {VACCINE: 20, OTHER_VACCINE: 40, PREGNANCY: 250, ADMISSION: 15}
    lasting = [(concept, day) for _, concept, day in person.all_records() if concept in longest and rng.random() < 0.8]
    person.lengths = {(concept, day): int(rng.integers(0, longest[concept])) for concept, day in lasting}
    return person


@pytest.mark.filterwarnings("ignore::cdm_surveil.InputWarning")
@pytest.mark.parametrize(("engine", "population"), [("duckdb", "ages"), ("postgresql", "cohorts")])
@pytest.mark.slow
def test_series_eras_and_populations_equal_the_day_by_day_count(engine, population, load_into):
    rng, start = np.random.default_rng(len(population)), date(2011, 11, 10)
    people = [drug_history(rng, number, start.year) for number in range(1, 221)]
    # These two cannot go with the population's cohorts, and with windows that end at the next dose.
    other = {"design": "sccs", "follow_up": "planned"} if population == "ages" else CROSSOVER
    protocol = study(
        *(analysis | {"risk": [2, "end+3"]} for analysis in ON_TREATMENT),
        *(analysis | {"risk": [0, 13]} for analysis in [*FIXED, other]),
        start=start,
        days=130,
        history=[{"start": "2011-07-01", "end": "2011-08-20"}, {"start": "2011-09-10", "end": "2011-11-05"}],
        looks={"every": "5 weeks"},
        washout_days=12,
        age_from="birth_date",
        age_bands=[25, 40],
        population=POPULATIONS[population],
        exposures=[
            {"id": "new", "concepts": [VACCINE], "new_user_days": 15, "era_gap_days": 25},
            {"id": "series", "concepts": [VACCINE], "series": SERIES, "doses": [1, 3], "min_gap_days": 4}
            | {"until_next_dose": population == "ages"},
            {"id": "ever", "concepts": [VACCINE], "number_from": "ever", "doses": [1, 2, 4], "era_gap_days": 9},
        ],
        outcomes=[{"id": "episodes", "concepts": [EVENT], "clean_days": 9}],
    )
    compared(protocol, people, partial(load_into, engine))


@pytest.mark.filterwarnings("ignore::cdm_surveil.InputWarning")
@pytest.mark.parametrize("engine", ["duckdb", "postgresql"])
@pytest.mark.slow
def test_pairs_and_people_in_both_arms_equal_the_day_by_day_count(engine, load_into):
    rng, start = np.random.default_rng(5), date(2011, 11, 10)
    people = [drug_history(rng, number, start.year) for number in range(1, 201)]
    # So that enough people take one drug alone, and that the brand has a shorter time on the market.
    for person in people[::2]:
        person.records = [record for record in person.records if record[0] != "drug"]
    for person in people[1::4]:
        person.doses = []
    for person in people:
        person.records = [each for each in person.records if each[1] != BRAND or 15 <= each[2] <= 100]
    brand = {"id": "brand", "concepts": [BRAND]}
    protocol = study(
        ACTIVE | {"risk": [0, 30], "in_both_arms": "keep_all"},
        ACTIVE | {"risk": [2, "end+9"], "in_both_arms": "keep_all", "end_at_switch": False, "common_period": True},
        ACTIVE | {"risk": [0, 30], "end_at_switch": False, "exposures": ["paired"]},
        ACTIVE | {"risk": [1, "end+30"], "in_both_arms": "remove_all"},
        ACTIVE | {"risk": [0, 30], "common_period": True, "subgroups": [{"id": "women", "sex": "female"}]},
        {"design": "sccs", "risk": [0, 13], "exposures": ["plain"]},
        start=start,
        days=130,
        looks={"every": "7 weeks"},
        exposures=[
            {"id": "plain", "concepts": [VACCINE]},
            {"id": "paired", "concepts": [VACCINE], "comparator": brand},
            brand | {"comparator": ACTIVE["comparator"]},
        ],
        outcomes=[{"id": "episodes", "concepts": [EVENT], "clean_days": 9}],
    )
    assert len(compared(protocol, people, partial(load_into, engine))) == (5 * 3 + 2) * 3


def infant_history(rng, number, year):
    """As `drug_history`, with births while under observation, repeat records, and every fault of an end or a supply."""
    person = drug_history(rng, number, year)
    person.born = year + int(rng.choice([-30, -1, 0, 0, 0, 1, 2]))
    person.birthday = [(None, None), (9, 30), (11, None), (12, 31), (1, 1), (None, 9), (11, 20)][number % 7]
    person.records += [("drug", BRAND, day + int(rng.integers(-4, 5))) for day in person.doses if rng.random() < 0.4]
    person.doses += [day + int(rng.integers(1, 7)) for day in person.doses if rng.random() < 0.4]
    drugs = [(concept, day) for domain, concept, day in person.all_records() if domain == "drug"]
    person.lengths |= {record: int(rng.choice([-9, 0, 400])) for record in drugs if rng.random() < 0.3}
    supplies = [-30, 0, 1, 10, 10, 10, 999, 3654, 2**31 - 1]
    person.supplies = {record: int(rng.choice(supplies)) for record in drugs if rng.random() < 0.6}
    return person


@pytest.mark.filterwarnings("ignore::cdm_surveil.InputWarning")
@pytest.mark.slow
def test_births_repeat_records_and_supplies_equal_the_day_by_day_count(load):
    rng, start = np.random.default_rng(3), date(2011, 11, 10)
    people = [infant_history(rng, number, start.year) for number in range(1, 161)]
    branded = {"concepts": [VACCINE], "series": SERIES, "min_gap_days": 7}
    protocol = study(
        HISTORICAL | {"risk": [2, "end+3"], "background": "unexposed"},
        {"design": "sccs", "risk": [2, "end+3"]},
        ACTIVE | {"risk": [2, "end+3"]},
        {"design": "concurrent_comparator", "risk": [0, 13], "control": [16, 40]},
        start=start,
        days=130,
        looks={"every": "7 weeks"},
        washout_days=12,
        exposures=[
            branded | {"id": "chained", "doses": [1, 3], "ends_by": "supply", "max_record_days": 25},
            branded | {"id": "spaced", "doses": [2], "min_gap_from": "dose", "until_next_dose": True},
            branded | {"id": "new", "min_gap_from": "dose", "new_user_days": 10, "era_gap_days": 3},
        ],
        outcomes=[{"id": "episodes", "concepts": [EVENT], "clean_days": 9}],
    )
    compared(protocol, people, load)


ILL = {"id": "ill", "concepts": [ADMISSION], "days": 20}
# The outcome itself, for a while after each record, is the cohort most likely to move its own events.
AFTER_EVENT = {"id": "after_event", "concepts": [EVENT], "days": 15}
ANCHOR = {"id": "anchor", "concepts": [OTHER_VACCINE], "min_gap_days": 6}
CO_EXPOSURES = [
    {"id": "other", "concepts": [OTHER_VACCINE], "risk": [[0, 6], [7, 20]], "min_gap_days": 6, "min_gap_from": "dose"},
    {"id": "brand", "concepts": [BRAND], "risk": [1, 25]},
]
BY_PROTOCOL = [
    HISTORICAL | {"strata": ["race", "state"]} | SUBGROUPS,
    HISTORICAL | {"strata": [ILL, "care_site"], "adjust": "age_sex", "match_month": True, "background": "unexposed"},
    HISTORICAL | {"strata": [AFTER_EVENT, ILL], "baseline": "estimated", "anchor": "visit"},
    HISTORICAL | {"strata": ["ethnicity", ILL], "background": "concurrent", "age_bands": [99]},
    HISTORICAL | {"anchor": ANCHOR},
    HISTORICAL | {"anchor": ANCHOR, "strata": "state", "match_month": True, "background": "unexposed"},
    HISTORICAL | {"anchor": {"id": "itself", "concepts": [VACCINE]}, "baseline": "estimated", "adjust": "age_sex"},
    {"design": "concurrent_comparator", "control": [16, 40], "strata": [AFTER_EVENT, "ethnicity"], "age_bands": [99]},
    ACTIVE | {"strata": ["race", ILL]},
    ACTIVE | {"strata": [AFTER_EVENT], "adjust": "age_sex"},
    {"design": "sccs", "co_exposures": CO_EXPOSURES, "exclude": [-7, -1]},
    {"design": "sccs", "co_exposures": CO_EXPOSURES[1], "post_exposure_only": True, "follow_up": "planned"} | SUBGROUPS,
    {"design": "scri", "co_exposures": CO_EXPOSURES[0], "control": [20, 45]},
]


def resident_history(rng, number, year):
    """As `drug_history`, with traits that are unknown in every way, and other vaccines before and beside the dose."""
    person = Resident(**vars(drug_history(rng, number, year)))
    person.race = [8527, 8516, 0, None][rng.integers(4)]
    person.ethnicity = [38003563, 38003564, 0][rng.integers(3)]
    person.care_site = [1, 2**40, None][rng.integers(3)]
    person.state = ["CA", " ca", "NY", "", None, DANGLING][rng.integers(6)]
    person.records += [("drug", OTHER_VACCINE, day) for day in rng.integers(-140, 60, rng.poisson(3)).tolist()]
    person.records += [("drug", BRAND, day) for day in person.doses if rng.random() < 0.3]
    person.records += [("condition", ADMISSION, day) for day in person.events if rng.random() < 0.5]
    return person


@pytest.mark.filterwarnings("ignore::cdm_surveil.InputWarning")
@pytest.mark.slow
def test_strata_anchors_and_co_exposures_equal_the_day_by_day_count(load):
    rng, start = np.random.default_rng(4), date(2011, 11, 10)
    people = [resident_history(rng, number, start.year) for number in range(1, 221)]
    protocol = study(
        *(analysis | {"risk": [1, 13]} for analysis in BY_PROTOCOL),
        HISTORICAL | {"strata": ["race"], "risk": [2, "end+3"]},
        start=start,
        days=130,
        history=[{"start": "2011-07-01", "end": "2011-08-20"}, {"start": "2011-09-10", "end": "2011-11-05"}],
        looks={"every": "10 weeks"},
        washout_days=12,
        exposure={"era_gap_days": 25},
        outcomes=[{"id": "episodes", "concepts": [EVENT], "clean_days": 9}],
    )
    compared(protocol, people, load, tables_with_traits)


NOT_JUST_ILL = {"in_none": {"concepts": [ADMISSION], "starts": [-20, -1], "subset": {"age": [0, 39]}}}
OF_PREGNANT = {"in_any": [{"concepts": [PREGNANCY]}, {"concepts": [INFECTION], "starts": [-90, 0]}]}
WITH_SUBSETS = [
    HISTORICAL | {"risk": [2, "end+3"], "background": "unexposed"},
    HISTORICAL | {"risk": [2, "end+3"], "background": "concurrent"},
    ACTIVE | {"risk": [1, 13], "strata": [ILL | {"subset": {"entry": "first"}}]},
    HISTORICAL | {"risk": [1, 13], "anchor": ANCHOR | {"subset": OF_PREGNANT}},
    {"design": "sccs", "risk": [2, "end+3"]},
    {"design": "sccs", "risk": [1, 13], "co_exposures": CO_EXPOSURES[0] | {"subset": NOT_JUST_ILL}},
    {"design": "concurrent_comparator", "risk": [0, 13], "control": [16, 40]},
    {"design": "cox", "risk": [2, "end+3"], "comparator": ACTIVE["comparator"] | {"subset": OF_PREGNANT}},
]


@pytest.mark.filterwarnings("ignore::cdm_surveil.InputWarning")
@pytest.mark.parametrize("engine", ["duckdb", "postgresql"])
@pytest.mark.slow
def test_subsets_in_every_role_equal_the_day_by_day_count(engine, load_into):
    rng, start = np.random.default_rng(5), date(2011, 11, 10)
    people = [resident_history(rng, number, start.year) for number in range(1, 161)]
    for person in people:
        person.doses += [day + int(rng.integers(1, 7)) for day in person.doses if rng.random() < 0.3]
    in_january = {"dates": ["2012-01-01", "2012-01-31"]}
    protocol = study(
        *WITH_SUBSETS,
        start=start,
        days=130,
        looks={"every": "10 weeks"},
        washout_days=12,
        population={"without": {"concepts": [ADMISSION], "days": 2, "subset": {"sex": "male"}}},
        exposures=[
            {"id": "eras", "concepts": [VACCINE], "era_gap_days": 25}
            | {"subset": [{"dates": [start, None], "prior_days": 30}, NOT_JUST_ILL | {"entry": "first"}]},
            {"id": "folded", "concepts": [VACCINE], "min_gap_days": 7, "doses": [1, 3], "subset": OF_PREGNANT}
            | {"series": {"concepts": [BRAND], "subset": in_january}},
        ],
        outcomes=[{"id": "episodes", "concepts": [EVENT], "clean_days": 9, "subset": NOT_JUST_ILL}],
    )
    compared(protocol, people, partial(load_into, engine), tables_with_traits)
