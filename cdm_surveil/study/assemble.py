"""From an extraction to results: what `run` and `monitor` share."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, date, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from ..cdm.extract import Extraction
from ..designs.cases import events_by_day
from ..designs.interface import Data
from ..errors import InputError
from ..protocol import Protocol
from ..protocol.periods import day_number
from ..results.model import Results
from ..results.schema import FORMAT_VERSION, TABLES
from ..results.store import encode, load_results, write_folder
from .analysis import Task, run_task, to_frame
from .calibration import sparse_null_cautions
from .parallel import Frames, Progress, each, gather, quiet

Render = Callable[[Results], str]
_SECONDS_AN_ESTIMATE = 0.001


@dataclass(frozen=True)
class Options:
    database_id: str | None = None
    as_of: date | None = None
    jobs: int | None = None
    progress: Progress = quiet

    def __post_init__(self) -> None:
        if self.database_id is not None and not (self.database_id.isprintable() and 0 < len(self.database_id) <= 200):
            raise InputError("--database-id must be a name of 1 to 200 characters, on one line.")


def now() -> str:
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def base_manifest(kind: str, protocol: Protocol) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "kind": kind,
        "package_version": version("cdm-surveil"),
        "created": now(),
        "protocol": protocol.as_json(),
        "protocol_hash": protocol.digest(),
    }


def unexposed(found: Extraction, last_cutoff: date) -> str | None:
    """The message for exposures that nobody has, if there are any."""
    empty = found.attrition.filter(pl.col("role").is_in(["exposure", "comparator"]), step=1, people=0)[
        "cohort"
    ].to_list()
    if not empty:
        return None
    return (
        f"Nobody has a record of the exposure {', '.join(empty)} from the study's start to {last_cutoff} (the data "
        f"cover {found.about.data_start} to {found.about.data_end}). Check its concepts, its domain and the period; "
        "`cdm-surveil check PROTOCOL --db DB` shows what each cohort finds."
    )


def _shares(found: Extraction, cutoffs: list[date], judged: range) -> dict[int, list[float]]:
    """By judged look and outcome: the share of people so far who have had it in the study period."""
    cases = found.attrition.filter(role="outcome", step=3)["people"].to_numpy()
    people = {len(cutoffs) - 1: np.append(found.attrition.filter(role="population", step=4)["people"].item(), cases)}
    for look in judged[:-1] if len(found.first_days) else ():
        so_far = found.first_days.filter(pl.col("on_day") <= day_number(cutoffs[look]))
        people[look] = np.bincount(so_far["outcome"].to_numpy() + 1, so_far["people"].to_numpy(), len(cases) + 1)
    return {look: (counts[1:] / max(counts[0], 1)).tolist() for look, counts in people.items()}


def _tasks(
    protocol: Protocol, found: Extraction, cutoffs: list[date], database_id: str, past: pl.DataFrame | None
) -> list[Task]:
    days = np.arange(day_number(protocol.period.start), day_number(cutoffs[-1]) + 1)
    recorded = np.ones(len(days))
    if curve := protocol.completeness:
        recorded = np.interp(day_number(found.about.data_end) - days, list(curve), list(curve.values()))
    judged = range(0 if past is None and protocol.diagnostics.decide else len(cutoffs) - 1, len(cutoffs))
    shares = _shares(found, cutoffs, judged)
    tasks = []
    for number, exposure in enumerate(protocol.exposures):
        own = found.cases.filter(part=2, cohort=number, counted=1)
        exposed_cases = found.cases.join(own, on="person_id", how="semi", maintain_order="left")
        for variant in protocol.variants:
            spans = (variant.doses, *variant.spec.spans(variant.risk))
            data = Data(
                protocol,
                number,
                [day_number(cutoff) for cutoff in cutoffs],
                recorded,
                {span: found.person_time[number if span.by_exposure else None, span] for span in spans},
                found.cases if variant.spec.needs_unexposed_cases else exposed_cases,
                found.members.get((number, variant.spec.id), pl.DataFrame()),
                found.concept_names,
                judged,
            )
            earlier = None if past is None else past.filter(exposure=exposure.id)
            tasks.append(Task(data, variant, database_id, shares, earlier))
    return tasks


def _run(tasks: list[Task], options: Options, work: Path | None) -> Frames:
    """Finished tasks are kept in `work`, whose name the caller derives from all that they depend on."""
    done: dict[int, Frames] = {}
    for number in range(len(tasks)):
        if work and (work / str(number)).is_dir():
            done[number] = load_results(work / str(number)).tables
    # The slowest go first, so that no core is left with one of them at the end.
    order = sorted(
        set(range(len(tasks))) - set(done), key=lambda n: (not tasks[n].variant.spec.needs_unexposed_cases, n)
    )
    looks = len(tasks[0].data.cutoffs) if tasks[0].past is None else 2
    seconds = len(order) * looks * len(tasks[0].data.outcomes) * _SECONDS_AN_ESTIMATE
    options.progress("Analysing", len(done), len(tasks))
    for number, frames in each(run_task, {number: tasks[number] for number in order}, options.jobs, seconds):
        done[number] = frames
        if work:
            write_folder(
                work / str(number), encode(Results({"format_version": FORMAT_VERSION, "kind": "work"}, frames))
            )
        options.progress("Analysing", len(done), len(tasks))
    return gather(done)


def analyse(
    protocol: Protocol,
    found: Extraction,
    cutoffs: list[date],
    options: Options,
    past: pl.DataFrame | None = None,
    work: Path | None = None,
) -> Results:
    """Every look in hindsight; or, given the ledger's estimates as `past`, the last cutoff as a live look."""
    about = found.about
    database_id = options.database_id or about.name
    tasks = _tasks(protocol, found, cutoffs, database_id, past)
    tables = _run(tasks, options, work)
    tables["attrition"] = TABLES["attrition"].frame(
        row | {"database_id": database_id} for row in found.attrition.to_dicts()
    )
    firsts = [task.data for task in tasks[:: len(protocol.variants)]]
    tables["events_by_day"] = pl.concat(
        to_frame("events_by_day", events_by_day(data), data, database_id) for data in firsts
    )
    known = {str(concept): name for concept, name in found.concept_names.items()}
    names = {o.id: o.label for o in protocol.outcomes}
    names |= {str(c.concept): c.name or known.get(str(c.concept), str(c.concept)) for c in protocol.negative_controls}
    taken = {"taken": now(), "data_end": about.data_end.isoformat(), "data_version": found.data_version()}
    manifest = base_manifest("run" if past is None else "monitor", protocol) | {
        "vocabulary_version": about.vocabulary_version,
        "database": {
            "id": database_id,
            "source_name": about.source_name,
            "vocabulary_version": about.vocabulary_version,
            "data_start": about.data_start.isoformat(),
            "data_end": about.data_end.isoformat(),
            "synthetic": about.synthetic,
        },
        "status": "ended" if cutoffs[-1] == protocol.period.end else "ongoing",
        "looks": [{"look": k, "cutoff": cutoff.isoformat()} | taken for k, cutoff in enumerate(cutoffs, 1)],
        "outcome_names": names,
        "cautions": [*found.cautions, *sparse_null_cautions(protocol, tables["estimates"])],
    }
    return Results(manifest, {name: tables[name] for name in TABLES if name in tables})
