"""Cohort studies whose truth is known: earlier illnesses raise both the chance of the drug and the outcomes' rates."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.special import expit

from tests.support.cdm import OTHER_VACCINE, START, VACCINE, Person, study, tables

ILLNESSES = range(300, 312)
FIRST_OUTCOME = 1000
RISK_DAYS = 30
ACTIVE = {"id": "other", "concepts": [OTHER_VACCINE]}
COX = {"design": "cox", "risk": [1, 10], "comparator": ACTIVE}
ILL = 300


def takers(number, drug, *, ill, events=0, day=10, **traits):
    """People who take a drug on one day. Some have the event, five days later."""
    records = [("drug", drug, day), *[("condition", ILL, -5)] * ill]
    return [Person(events=[day + 5] * (place < events), records=records, **traits) for place in range(number)]


def records(domain, person, concept, day):
    """Rows of a domain's table, in the columns of `tables`. `person` counts from 0."""
    dated = {"drug": "drug_exposure_start_date", "condition": "condition_start_date"}[domain]
    concept, day, person = np.broadcast_arrays(concept, day, person)
    columns = {"person_id": person + 1, f"{domain}_concept_id": concept, dated: np.datetime64(START) + day}
    return pl.DataFrame(columns)


@dataclass(frozen=True)
class Confounded:
    """People who enter over `days`, with an outcome for each of the true `ratios`.

    `rate` is of an average person's events in a risk window. With `frail_first`, the ill are exposed sooner, and
    nobody takes a comparator.
    """

    people: int
    ratios: tuple
    rate: float
    days: int = 120
    log_odds: float = -2.5
    frail_first: bool = False

    def frames(self, rng):
        ill = rng.random((self.people, len(ILLNESSES))) < 0.3
        frailty = ill @ np.linspace(0.5, 1.5, len(ILLNESSES))
        frailty = (frailty - frailty.mean()) / frailty.std()
        exposed = rng.random(self.people) < expit(self.log_odds + frailty)
        entry = rng.integers(0, self.days, self.people)
        if self.frail_first:
            entry = (self.days * expit(rng.normal(size=self.people) - frailty)).astype(int)
        takers = np.flatnonzero(exposed | (not self.frail_first))
        person, illness = np.nonzero(ill)
        conditions = [records("condition", person, ILLNESSES.start + illness, -5)]
        daily = self.rate / RISK_DAYS * np.exp(0.8 * frailty - 0.32)
        span = self.days + RISK_DAYS
        for concept, ratio in enumerate(self.ratios, FIRST_OUTCOME):
            person = np.repeat(np.arange(self.people), rng.poisson(daily * span))
            conditions.append(records("condition", person, concept, rng.integers(0, span, len(person))))
            harmed = np.repeat(np.arange(self.people), rng.poisson(exposed * daily * RISK_DAYS * (ratio - 1)))
            onset = rng.integers(1, RISK_DAYS + 1, len(harmed))
            conditions.append(records("condition", harmed, concept, entry[harmed] + onset))
        frames = tables([Person()])
        ids = pl.DataFrame({"person_id": np.arange(1, self.people + 1)})
        for name in ("person", "observation_period"):
            frames[name] = ids.join(frames[name].drop("person_id"), how="cross")
        drugs = np.where(exposed, VACCINE, OTHER_VACCINE)
        frames["drug_exposure"] = records("drug", takers, drugs[takers], entry[takers])
        frames["condition_occurrence"] = pl.concat(conditions)
        return frames

    def protocol(self, analyses, **keys):
        """With an analysis for each of these ids and further keys. No calibration makes up for a bias."""
        shared = {"design": "cox", "risk": [1, RISK_DAYS], "comparator": ACTIVE}
        outcomes = [{"id": f"o{n}", "concepts": [FIRST_OUTCOME + n]} for n in range(len(self.ratios))]
        keys = {"outcomes": outcomes, "looks": {"every": "3 months"}, "testing": {"calibration": "none"}} | keys
        specs = (shared | {"id": name} | spec for name, spec in analyses.items())
        return study(*specs, days=self.days + RISK_DAYS, **keys)


def matched(max_ratio, **keys):
    return {"adjust": "propensity", "propensity": {"max_ratio": max_ratio}} | keys
