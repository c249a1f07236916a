"""The checks that a harm's own cases must not fail, against a day-by-day count."""

from collections import Counter

import numpy as np
import pytest
from pytest import approx
from scipy import optimize, stats

from cdm_surveil import run_study
from tests.support import oracle
from tests.support.cdm import EVENT, FEMALE, MALE, OTHER_VACCINE, VACCINE, Person, study, tables

EXPOSURES = [
    {"id": "v", "concepts": [VACCINE], "doses": "second", "era_gap_days": 6},
    {"id": "other", "concepts": [OTHER_VACCINE]},
]
# They stay in one age band from the history to the study.
BORN = 1975
pytestmark = pytest.mark.filterwarnings("ignore::cdm_surveil.InputWarning")


def people_with_untidy_doses():
    rng = np.random.default_rng(0)

    def some(mean):
        return rng.integers(-130, 130, rng.poisson(mean)).tolist()

    people = []
    for _ in range(120):
        person = Person(some(3), some(0.8), [(-int(rng.integers(20, 200)), int(rng.integers(30, 200)))], born=BORN)
        person.sex = int(rng.choice([FEMALE, MALE]))
        person.records = [("drug", OTHER_VACCINE, day) for day in some(1)]
        person.lengths = {(VACCINE, day): int(rng.integers(0, 15)) for day in person.doses}
        people.append(person)
    return people


def lives_of(people, protocol, exposure):
    return [oracle.Life(person, protocol, exposure, protocol.outcomes[0], None, 99) for person in people]


def drift_by_hand(people, protocol, last_day):
    """The conditional estimate within sexes, from days that follow no dose of either exposure."""
    days, events = Counter(), Counter()
    for lives in zip(*(lives_of(people, protocol, exposure) for exposure in protocol.exposures), strict=True):
        dosed = [oracle.days(dose.day, last_day(dose, life.exposure)) for life in lives for dose in life.known]
        life = lives[0]
        for day in filter(life.at_risk, (life.eligible & oracle.days(-100, 99)).difference(*dosed)):
            days[life.person.sex, day >= 0] += 1
            events[life.person.sex, day >= 0] += day in life.events

    def score(ratio):
        shares = {sex: 1 / (1 + days[sex, False] / (ratio * days[sex, True])) for sex in (FEMALE, MALE)}
        return sum(events[sex, True] - (events[sex, True] + events[sex, False]) * shares[sex] for sex in shares)

    return optimize.brentq(score, 0.01, 100)


@pytest.mark.parametrize("engine", ["duckdb", pytest.param("postgresql", marks=pytest.mark.slow)])
def test_drift_and_rarity_equal_the_day_by_day_count(engine, load_into):
    people = people_with_untidy_doses()
    protocol = study(
        {"design": "historical_comparator", "risk": [3, 10]},
        {"design": "historical_comparator", "risk": [1, "end+2"]},
        {"design": "sccs", "risk": [1, 10]},
        exposures=EXPOSURES,
    )
    found = run_study(protocol, **load_into(engine, tables(people))).diagnostics.filter(exposure="v")

    def value(analysis, diagnostic):
        return found.filter(analysis=analysis, diagnostic=diagnostic)["value"].item()

    assert value("a0", "background_drift") == approx(drift_by_hand(people, protocol, lambda dose, _: dose.day + 10))
    assert value("a1", "background_drift") == approx(
        drift_by_hand(people, protocol, lambda dose, exposure: dose.era_end + max(2, exposure.era_gap_days))
    )
    exposed = [life for life in lives_of(people, protocol, protocol.exposures[0]) if life.counted]
    outside = [(life.eligible & oracle.days(0, 99)) - life.around_every_dose((1, 10)) for life in exposed]
    cases = sum(bool(days.intersection(life.events)) for life, days in zip(exposed, outside, strict=True))
    rare = found.filter(analysis="a2", diagnostic="rare_outcome").select("value", "low", "high").row(0)
    assert cases > 0 and rare == approx((cases / len(exposed), *stats.binomtest(cases, len(exposed)).proportion_ci()))
    assert found.filter(diagnostic="refill_gaps").select("analysis", "status", "value").rows() == [("a1", "FAIL", 4)]


@pytest.mark.parametrize(
    ("then", "now", "status"), [(1, 5, "PASS"), (5, 1, "PASS"), (20, 100, "FAIL"), (100, 20, "FAIL")]
)
def test_drift_allows_for_chance(then, now, status, load_into):
    people = [Person([], [-50], born=BORN)] * then + [Person([], [50], born=BORN)] * now
    people += [Person([10], born=BORN)] * 2000
    protocol = study({"design": "historical_comparator", "risk": [1, 10]}, outcome={"concepts": [EVENT]})
    found = run_study(protocol, **load_into("duckdb", tables(people))).diagnostics
    assert found.filter(diagnostic="background_drift")["status"].item() == status
