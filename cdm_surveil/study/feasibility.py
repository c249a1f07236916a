"""Whether a database can answer a protocol, judged before any estimate."""

from dataclasses import dataclass

import polars as pl

from ..cdm.connect import Source
from ..cdm.extract import open_session
from ..protocol import Protocol
from .assemble import unexposed
from .calibration import FEWEST_CONTROLS


@dataclass(frozen=True)
class Feasibility:
    """`cohorts` are rows of role, id, name, people at the first step, and people and records at the last.
    `obstacle` is why the study cannot run, if it cannot."""

    cohorts: list[tuple[str, str, str, str, str, str]]
    findings: list[str]
    cautions: list[str]
    obstacle: str | None


def feasibility(protocol: Protocol, source: Source) -> Feasibility:
    with open_session(protocol, source) as session:
        found = session.survey(protocol.period.end)
    about, controls = found.about, {str(control.concept): control for control in protocol.negative_controls}
    names = {("exposure", e.id): e.name for e in protocol.exposures} | {
        ("outcome", o.id): o.name for o in protocol.outcomes
    }
    names |= {("outcome", key): c.name or found.concept_names.get(c.concept, "") for key, c in controls.items()}
    totals = found.attrition.group_by("role", "cohort", maintain_order=True).agg(
        pl.col("people").first().alias("found"), pl.col("people", "records").last()
    )
    cohorts = [
        (
            "control" if role == "outcome" and key in controls else role,
            key,
            names.get((role, key), ""),
            f"{ever:,}",
            f"{people:,}",
            f"{records:,}",
        )
        for role, key, ever, people, records in totals.rows()
        if role != "population"
    ]
    with_events = sum(role == "control" and records != "0" for role, *_, records in cohorts)
    start = min(protocol.period.start, protocol.history.start if protocol.history else protocol.period.start)
    covered = (start - about.data_start).days >= protocol.washout_days and about.data_end >= protocol.period.end
    findings = [
        f"The database {about.name} has {totals['people'][0]:,} people with eligible time in the study period.",
        f"Its data run from {about.data_start} to {about.data_end}, which "
        f"{'covers' if covered else 'does not cover all of'} {start} to {protocol.period.end} and the washout before. "
        f"Vocabulary: {about.vocabulary_version or 'unknown'}.",
        f"{with_events} of {len(controls)} negative controls have events in the study period; calibration needs "
        f"{FEWEST_CONTROLS} that are informative, and is better with 50.",
    ]
    return Feasibility(cohorts, findings, found.cautions, unexposed(found, protocol.period.end))
