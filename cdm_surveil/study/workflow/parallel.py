"""Independent pieces of work, over the cores. Results do not depend on how many are used."""

import gc
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import TypeVar

import polars as pl
from threadpoolctl import threadpool_limits

from ...errors import InputError, SurveilError
from ...results.schema import Frames

Progress = Callable[[str, int, int], None]
_Task = TypeVar("_Task")
# Below about this many seconds of work, starting other processes costs more than it saves.
_WORTH_SHARING = 5.0
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def quiet(step: str, done: int, total: int) -> None:
    """Progress that shows nothing."""


def _alone(work: Callable[[_Task], Frames], number: int, task: _Task) -> tuple[int, Frames]:
    """A task's number and result, worked out on one thread."""
    # A threaded BLAS sums in an order that depends on its number of threads.
    with threadpool_limits(1):
        # A task makes many small records, and each full collection would walk all that the imports left as well.
        before = gc.get_threshold()
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        try:
            return number, work(task)
        finally:
            gc.set_threshold(*before)


def cores(jobs: int | None) -> int:
    """How many processes or threads to use: the `jobs` asked for, within reason, or else the cores, up to 8."""
    if jobs is not None and jobs < 1:
        raise InputError(f"--jobs must be 1 or more; got {jobs}.")
    import joblib

    return int(min(jobs or min(joblib.cpu_count(), 8), 4 * (os.cpu_count() or 1)))


def each(
    work: Callable[[_Task], Frames], tasks: Mapping[int, _Task], jobs: int | None, seconds: float
) -> Iterator[tuple[int, Frames]]:
    """Each task's number and result, as they finish. `seconds` is a rough guess at the work on one core."""
    import joblib

    workers = min(cores(jobs), len(tasks)) if jobs is not None or seconds > _WORTH_SHARING else 1
    if workers <= 1:
        yield from (_alone(work, number, task) for number, task in tasks.items())
        return
    from joblib.externals.loky.process_executor import TerminatedWorkerError

    # The pool replaces a worker that has been idle or has grown; no work is lost.
    warnings.filterwarnings("ignore", "A worker stopped while some jobs were given")
    run = joblib.Parallel(
        workers, return_as="generator_unordered", batch_size=1, max_nbytes=None, idle_worker_timeout=10
    )
    try:
        yield from run(joblib.delayed(_alone)(work, number, task) for number, task in tasks.items())
    except TerminatedWorkerError:
        raise SurveilError("A worker was killed, most likely for want of memory. Run again with --jobs 1.") from None


def gather(results: Mapping[int, Frames]) -> Frames:
    """One frame for each table, in the tasks' order."""
    ordered = [results[number] for number in sorted(results)]
    names = dict.fromkeys(name for frames in ordered for name in frames)
    return {name: pl.concat([frames[name] for frames in ordered if name in frames], rechunk=True) for name in names}
