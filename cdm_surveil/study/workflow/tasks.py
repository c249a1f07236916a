"""A study cut into tasks, one for each exposure and analysis, and those tasks run over the cores."""

from collections.abc import Iterable
from datetime import date
from pathlib import Path

import polars as pl

from ...cdm.extract import Extraction
from ...designs.case_series.self_controlled import EVENTS_A_BATCH
from ...designs.shared.data import Data
from ...designs.shared.strata import Strata
from ...errors import InputError
from ...frames import stratum_column
from ...protocol import Protocol
from ...protocol.periods import day_number
from ...protocol.variants import Variant
from ...results.ledger import Ledger
from ...results.manifest import Kind, Manifest
from ...results.model import Results
from ...results.schema import TABLES, Frames
from ...results.store import encode, load_tables, write_folder
from ..analysis import Task, get_ready, run_task
from .late_records import late_records
from .options import Options
from .parallel import Workers, gather

# A live look counts the earlier ones again, only to show their revisions. With no end, that would grow without limit.
_RECOUNTED_LOOKS = 26
_SECONDS_AN_ESTIMATE = 0.001
_BYTES_A_CASE, _BYTES_AN_EVENT_A_LOOK, _BYTES_AN_ESTIMATE = 1_000, 10, 20_000
_BYTES_A_STRATUM_DAY = 100
_MOST_STRATUM_DAYS = 100_000_000


def _days_in_tables(protocol: Protocol, variant: Variant, last_cutoff: date) -> int:
    """The length of the longest table by stratum and day that an analysis of population time makes."""
    days = (last_cutoff - protocol.period.start).days + 1
    if any(span.in_history and span.daily for span in variant.spans):
        return max(days, (protocol.histories[-1].end - protocol.histories[0].start).days + 1)
    return days


def _strata(protocol: Protocol, variant: Variant, person_time: Iterable[pl.DataFrame], last_cutoff: date) -> Strata:
    columns = [stratum_column(protocol.factors.index(factor)) for factor in variant.factors]
    strata = Strata(protocol.age_bands_of(variant.spec)).divided_by(columns, person_time)
    most = _MOST_STRATUM_DAYS // _days_in_tables(protocol, variant, last_cutoff)
    if columns and len(strata) > most:
        raise InputError(
            f"The analysis {variant.id} has {len(strata) - 1:,} strata with people in them, and over so many days "
            f"only {most:,} fit in memory. List fewer under `strata`, or give it wider `age_bands`."
        )
    return strata


def make_tasks(
    protocol: Protocol, extraction: Extraction, cutoffs: list[date], database_id: str, ledger: Ledger | None
) -> list[Task]:
    """A task for each exposure and analysis, in the protocol's order. With a `ledger`, they are of a live look."""
    first_look = max(len(cutoffs) - _RECOUNTED_LOOKS, 1) if ledger and protocol.testing.open_ended else 1
    cutoffs = cutoffs[first_look - 1 :]
    past = ledger.table("estimates") if ledger else None
    late = late_records(protocol, extraction, ledger.looks) if ledger else []
    # A ledger has the diagnostics of its earlier looks, and those that decide nothing are wanted at the last alone.
    at_every_look = past is None and protocol.diagnostics.decide
    diagnosed_looks = range(0 if at_every_look else len(cutoffs) - 1, len(cutoffs))
    tasks = []
    for number, exposure in enumerate(protocol.exposures):
        # A comparison of the outcomes of interest can be traced to its events, exposed or not.
        kept = {False: len(protocol.outcomes), True: len(protocol.all_outcomes)}
        own = protocol.of_exposure(exposure.id)
        wanted = {variant.spec.needs_unexposed_cases for variant in own.variants}
        cases = {unexposed: extraction.cases.for_exposure(number, kept[unexposed]) for unexposed in wanted}
        for variant in own.variants:
            person_time = {
                span: extraction.person_time[number if span.by_exposure else None, span]
                for span in protocol.spans_of(variant, exposure)
            }
            data = Data(
                protocol=protocol,
                exposure=number,
                cutoffs=[day_number(cutoff) for cutoff in cutoffs],
                data_end=day_number(extraction.survey.about.data_end),
                person_time=person_time,
                cases=cases[variant.spec.needs_unexposed_cases],
                cohort=extraction.cohorts.get((number, variant.spec.id, variant.spec.risk)),
                concept_names=extraction.survey.concept_names,
                diagnosed_looks=diagnosed_looks,
                strata=_strata(protocol, variant, person_time.values(), cutoffs[-1]),
            )
            earlier = None if past is None else past.filter(exposure=exposure.id)
            tasks.append(Task(data, variant, database_id, earlier, late, first_look))
    return tasks


def workers_for(protocol: Protocol, looks: int, options: Options) -> Workers:
    """The workers for a study with so many new looks, whose helpers get ready while the database is read."""
    tasks = protocol.analyses_in_all
    seconds = tasks * looks * len(protocol.all_outcomes) * _SECONDS_AN_ESTIMATE
    workers = Workers(options.jobs, tasks, seconds, options.memory)
    workers.prepare(get_ready)
    return workers


def _bytes(frames: Iterable[pl.DataFrame]) -> int:
    return sum(int(frame.estimated_size()) for frame in {id(frame): frame for frame in frames}.values())


def _frames(data: Data) -> list[pl.DataFrame]:
    return [*vars(data.cases).values(), *(data.cohort.held if data.cohort else ())]


def _working_bytes(task: Task) -> int:
    """About the most that a task holds of its own: arrays for a batch of cases, and its evidence at every look."""
    data = task.data
    events = len(data.cases.events)
    at_once = (
        min(events, max(EVENTS_A_BATCH, len(data.cases.doses))) if task.variant.spec.needs_unexposed_cases else events
    )
    members = data.cohort.own_bytes if data.cohort else 0
    by_look = _BYTES_AN_ESTIMATE * len(data.outcomes) + _BYTES_AN_EVENT_A_LOOK * events
    stratum_days = len(data.strata) * (data.ends[-1] + 1) if task.variant.factors else 0
    return _BYTES_A_CASE * at_once + 4 * members + len(data.cutoffs) * by_look + _BYTES_A_STRATUM_DAY * stratum_days


def run_tasks(tasks: list[Task], options: Options, workers: Workers, work: Path | None) -> Frames:
    """The tables of all the tasks. Each finished one is kept in `work`, which is named for all that they depend on."""
    done: dict[int, Frames] = {}
    for number in range(len(tasks)):
        if work and (work / str(number)).is_dir():
            done[number] = load_tables(work / str(number), TABLES).tables
    # The slowest go first, so that no core is left with one of them at the end.
    order = sorted(
        set(range(len(tasks))) - set(done), key=lambda n: (not tasks[n].variant.spec.needs_unexposed_cases, n)
    )
    # The frames are held as they were read, as each exposure's, and once more for the helpers.
    workers.fit(3 * _bytes(frame for task in tasks for frame in _frames(task.data)), max(map(_working_bytes, tasks)))
    options.progress("Analysing", len(done), len(tasks))
    for number, frames in workers.each(run_task, {number: tasks[number] for number in order}):
        done[number] = frames
        if work:
            write_folder(
                work / str(number), encode(Results.of(Manifest.new(Kind.WORK, tasks[0].data.protocol), frames))
            )
        options.progress("Analysing", len(done), len(tasks))
    return gather(done)
