"""Worlds in which it is known which records are true and when each began, and chart reviews of them."""

import numpy as np
import polars as pl

from cdm_surveil import run_study
from cdm_surveil.protocol import Protocol
from validation.cdm import DAYS, OTHER_VACCINE, START, VACCINE, Cdm, Records, protocol

from .truth import ONE_LOOK

RISK_DAYS = 28
NEVER = 10_000
TWO_VACCINES = [{"id": "vaccine", "concepts": [VACCINE]}, {"id": "other", "concepts": [OTHER_VACCINE]}]


def within(since, first=1, last=RISK_DAYS):
    return (since >= first) & (since <= last)


def events(rng, people, concept, mean, rate, highest, first=0):
    """Events from day `first` to the study's end: a `mean` number a year, times `rate(person, day)` up to `highest`."""
    count = rng.poisson(mean * highest * (DAYS - first) / DAYS)
    person = rng.integers(0, people, count)
    day = rng.integers(first, DAYS, count)
    kept = rng.random(count) < rate(person, day) / highest
    return pl.DataFrame({"person": person[kept], "day": day[kept]}).with_columns(concept=concept)


def true(rows):
    return rows.with_columns(onset="day")


def false(rows):
    return rows.with_columns(onset=pl.lit(None, pl.Int64))


def distinct(parts):
    """One record for each person, concept and day. A false one has no `onset`."""
    return pl.concat(parts).unique(["person", "concept", "day"], keep="first", maintain_order=True)


def write(folder, records, dose, other_dose=None, **people):
    """A database in which each person has a `dose` on that day, or `NEVER`."""

    def doses(days):
        return Records(np.flatnonzero(days < NEVER), day=days[days < NEVER])

    others = Records() if other_dose is None else doses(other_dose)
    rows = Records(*(records[name].to_numpy() for name in ("person", "concept", "day")))
    return Cdm(len(dose), doses(dose), [rows], other_doses=others, **people).write(folder)


def verdicts(records, **cells):
    """The rows of a review that finds the truth about these records."""
    start = (START - START.replace(1970, 1, 1)).days
    return records.select(
        person_id=pl.col("person") + 1,
        event_date=(pl.col("day") + start).cast(pl.Date),
        confirmed=pl.when(pl.col("onset").is_null()).then(pl.lit("no")).otherwise(pl.lit("yes")),
        onset_date=pl.when(pl.col("onset") != pl.col("day")).then(pl.col("onset") + start).cast(pl.Date),
        **{name: pl.lit(cell) for name, cell in cells.items()},
    )


def some(rng, records, count):
    """A random sample of so many, or all."""
    return records[rng.permutation(len(records))[:count]]


def run_reviewed(db, analyses, reviews, controls=(), **keys):
    """The results where each outcome, by concept, has the rows of a review or else the keys of a `ppv`."""
    written = protocol(analyses, reviews, controls, every_record=True, **ONE_LOOK, **keys)
    written = written.model_dump(mode="json", exclude_unset=True, by_alias=True)
    for outcome, review in zip(written["outcomes"], reviews.values(), strict=True):
        if isinstance(review, dict):
            outcome["ppv"] = review
        else:
            outcome["review"] = str(db.parent / f"{db.name}-{outcome['id']}.csv")
            # A file needs a row, even where there is no event to review.
            blank = pl.DataFrame({"person_id": [0], "event_date": [START]})
            pl.concat([review, blank], how="diagonal").write_csv(outcome["review"])
    return run_study(Protocol.model_validate(written), db, jobs=1)
