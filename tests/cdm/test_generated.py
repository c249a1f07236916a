"""The SQL and the designs against a day-by-day count, on untidy random histories."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from pytest import approx

from cdm_surveil import run_study
from tests.support import oracle
from tests.support.cdm import EVENT, FEMALE, MALE, OTHER_VACCINE, VACCINE, Person, study, tables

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


@pytest.mark.parametrize(("seed", "start"), [(1, date(2009, 11, 10)), (2, date(1970, 2, 15))])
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
    estimates = run_study(protocol, **load(tables(people, start))).estimates
    exposures, variants, outcomes = (
        {x.id: x for x in xs} for xs in (protocol.exposures, protocol.variants, protocol.outcomes)
    )
    assert len(estimates) == 2 * 21 * 2 * 3
    assert estimates.group_by("analysis").agg(pl.sum("observed"))["observed"].min() > 0
    for row in estimates.to_dicts():
        chosen = exposures[row["exposure"]], variants[row["analysis"]], outcomes[row["outcome"]]
        expected = oracle.count(people, protocol, *chosen, (row["cutoff"] - start).days)
        assert (row["observed"], row["expected"]) == approx(expected), list(row.values())[:5]
