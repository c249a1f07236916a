"""Small sites of a network, from CDM tables with known counts."""

import numpy as np

from cdm_surveil import export_study, run_study
from validation.cdm import DAYS, Cdm, Records, on_day, protocol, scattered

HARM, CONTROLS, PEOPLE = 1, range(11, 23), 1_500
QUARTERS = [on_day(day) for day in (89, 180, 272, 364)]
HISTORICAL = {"design": "historical_comparator"}


def network_study(analyses=None, outcomes=(HARM,), **keys):
    keys = {"looks": {"every": "3 months"}} | keys
    return protocol(analyses or {"a": HISTORICAL}, outcomes, CONTROLS, every_record=True, **keys)


def site_cdm(seed, expected, rr, people=PEOPLE, controls=8.0):
    """Everyone has a dose. Outcome n + 1 expects `expected[n]` events on risk days, and gets `rr[n] - 1` times that
    more, rounded. Each control expects `controls` events."""
    rng = np.random.default_rng(seed)
    dose, span, outcomes = rng.integers(0, DAYS - 28, people), range(-DAYS, DAYS), range(1, np.size(expected) + 1)
    concept = np.repeat(outcomes, np.round(np.multiply(expected, np.subtract(rr, 1))).astype(int))
    person = rng.integers(0, people, len(concept))
    events = [
        scattered(rng, people, CONTROLS, controls * len(span) / 28, span),
        scattered(rng, people, outcomes, np.multiply(expected, len(span) / 28), span),
        Records(person, concept, dose[person] + rng.integers(1, 29, len(concept))),
    ]
    return Cdm(people, Records(np.arange(people), day=dose), events)


def exported(study, db, path, quarter=4, withhold_small=False):
    """Run the study up to a quarter's end, and export it to `path`. The site is named by the database's folder."""
    results = run_study(study, db, database_id=db.name, as_of=QUARTERS[quarter - 1], jobs=1)
    export_study(results, path, withhold_small=withhold_small)
    return results
