"""Tiny CDMs and protocols, written in days from the study's start."""

from dataclasses import dataclass, field
from datetime import date, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl

from cdm_surveil import run_study
from cdm_surveil.cdm.load import open_target
from cdm_surveil.protocol import Protocol

START = date(2010, 1, 1)
VACCINE, OTHER_VACCINE, EVENT = 100, 101, 200
FEMALE, MALE = 8532, 8507
DOMAINS = {
    "drug": ("drug_exposure", "drug_exposure_start_date"),
    "condition": ("condition_occurrence", "condition_start_date"),
    "procedure": ("procedure_occurrence", "procedure_date"),
    "device": ("device_exposure", "device_exposure_start_date"),
    "observation": ("observation", "observation_date"),
    "measurement": ("measurement", "measurement_date"),
}


@dataclass
class Person:
    """`records` are (domain, concept, day); `visits` are (concept, first, last). `lengths` has the days that the
    records of a (concept, day) last beyond it, where they have an end date, and `supplies` their days' supply.
    `birthday` is a month and a day."""

    doses: list = field(default_factory=list)
    events: list = field(default_factory=list)
    periods: list = field(default_factory=lambda: [(-1000, 1000)])
    sex: int = FEMALE
    born: int = 1970
    died: int | None = None
    records: list = field(default_factory=list)
    visits: list = field(default_factory=list)
    id: int | None = None
    birthday: tuple = (None, None)
    lengths: dict = field(default_factory=dict)
    supplies: dict = field(default_factory=dict)

    def all_records(self):
        return (
            [("drug", VACCINE, d) for d in self.doses] + [("condition", EVENT, d) for d in self.events] + self.records
        )


def tables(people, start=START, ancestors=((VACCINE, VACCINE),)):
    def frame(rows, *columns):
        dated = [i for i, name in enumerate(columns) if name.endswith("_date")]
        rows = [
            [start + timedelta(int(v)) if i in dated and v is not None else v for i, v in enumerate(row)]
            for row in rows
        ]
        return pl.DataFrame(rows, {c: pl.Date if c.endswith("_date") else pl.Int64 for c in columns}, orient="row")

    numbered = [(person.id or i, person) for i, person in enumerate(people, 1)]
    records = [(i, *record) for i, person in numbered for record in person.all_records()]
    ends = {(i, c, d): d + length for i, person in numbered for (c, d), length in person.lengths.items()}
    frames = {
        "person": frame([(i, p.sex, p.born) for i, p in numbered], "person_id", "gender_concept_id", "year_of_birth"),
        "observation_period": frame(
            [(i, *period) for i, p in numbered for period in p.periods],
            *("person_id", "observation_period_start_date", "observation_period_end_date"),
        ),
        "death": frame([(i, p.died) for i, p in numbered if p.died is not None], "person_id", "death_date"),
        "visit_occurrence": frame(
            [(i, *visit) for i, p in numbered for visit in p.visits],
            *("person_id", "visit_concept_id", "visit_start_date", "visit_end_date"),
        ),
        "concept_ancestor": frame(ancestors, "ancestor_concept_id", "descendant_concept_id"),
        **{
            table: frame(
                [(i, c, d) for i, kind, c, d in records if kind == domain], "person_id", f"{domain}_concept_id", dated
            )
            for domain, (table, dated) in DOMAINS.items()
        },
    }
    if any(person.birthday[0] for person in people):
        frames["person"] = frames["person"].hstack(
            frame([p.birthday for p in people], "month_of_birth", "day_of_birth")
        )
    for domain in ("drug", "condition") if ends else ():
        table, dated = DOMAINS[domain]
        rows = [[ends.get((i, c, d))] for i, kind, c, d in records if kind == domain]
        frames[table] = frames[table].hstack(frame(rows, dated.replace("start", "end")))
    supplies = {(i, c, d): supply for i, person in numbered for (c, d), supply in person.supplies.items()}
    if supplies:
        rows = [[supplies.get((i, c, d))] for i, kind, c, d in records if kind == "drug"]
        frames["drug_exposure"] = frames["drug_exposure"].hstack(frame(rows, "days_supply"))
    return frames


def write(frames, out, schema=None):
    with TemporaryDirectory() as scratch, open_target(out, schema, overwrite=True) as load:
        for name, frame in frames.items():
            frame.write_parquet(Path(scratch) / f"{name}.parquet")
        load({name: [Path(scratch) / f"{name}.parquet"] for name in frames})


def cut_off(frames, day):
    """The database as it stood on a day: nothing starts later, and nothing is known to end later."""
    cut = {}
    for name, frame in frames.items():
        dates = [column for column in frame.columns if column.endswith("_date")]
        if dates and name != "cdm_source":
            frame = frame.filter(pl.col(dates[0]) <= day)
        cut[name] = frame.with_columns(pl.col(column).clip(upper_bound=day) for column in dates)
    return cut


def study(*analyses, start=START, days=100, exposure=None, outcome=None, **keys):
    """One look at day 99 by default, with a history of the 100 days before the start and no washout."""
    return Protocol.model_validate(
        {
            "name": "test",
            "period": {"start": start, "end": start + timedelta(days - 1)},
            "history": {"start": start - timedelta(100), "end": start - timedelta(1)},
            "looks": {"every": "50 years"},
            "washout_days": 0,
            "exposures": [{"id": "v", "concepts": [VACCINE]} | (exposure or {})],
            "outcomes": [{"id": "e", "concepts": [EVENT]} | (outcome or {})],
            "analyses": [{"id": f"a{i}"} | analysis for i, analysis in enumerate(analyses)],
        }
        | keys
    )


def counts(protocol, db):
    """(observed, expected) for each row of the estimates."""
    return run_study(protocol, **db).estimates.select("observed", "expected").rows()
