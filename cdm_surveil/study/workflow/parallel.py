"""Independent pieces of work, over the cores. Results do not depend on how many are used."""

import atexit
import gc
import multiprocessing
import os
import signal
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, suppress
from functools import cache
from queue import SimpleQueue
from threading import Thread
from typing import Any, TypeVar

import polars as pl
from threadpoolctl import threadpool_limits

from ...errors import InputError, SurveilError
from ...results.schema import Frames
from .sharing import NotShared, SharedFrames, unpack

Progress = Callable[[str, int, int], None]
_Task = TypeVar("_Task")
# Below about this many seconds of work, starting other processes costs more than it saves.
_WORTH_SHARING = 4.0
_OBJECTS_BETWEEN_COLLECTIONS = 100_000
# A helper that is left idle ends after this many seconds. Another starts if needed.
_IDLE_SECONDS = 30
# A process with its libraries and kernels loaded.
PROCESS_BYTES = 400_000_000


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


def _unpacked(work: Callable[[Any], Frames], number: int, packed: bytes) -> tuple[int, Frames]:
    return _alone(work, number, unpack(packed))


@cache
def _lifeline(pid: int) -> tuple[Any, Any]:
    """The two ends of a pipe that is never written to. The system closes it when this process ends, however it does.

    A process that is forked from this one has another `pid`, and so a pipe of its own.
    """
    return multiprocessing.Pipe(duplex=False)


def _end_with_parent(lifeline: Any) -> None:
    with suppress(EOFError, OSError):
        lifeline.recv_bytes()
    os._exit(1)


def _start_helper(lifeline: Any) -> None:
    # It would otherwise wait for ever to hand in a result, with the cases in its memory.
    Thread(target=_end_with_parent, args=(lifeline,), daemon=True).start()
    # Ctrl-C is for the main process, which ends its helpers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    # Python would walk every object as it shuts down, while the main process has a report to write.
    atexit.register(gc.freeze)


class Workers(AbstractContextManager["Workers"]):
    """This process and its helpers, `count` in all."""

    def __init__(self, jobs: int | None, tasks: int, seconds: float, memory: int | None = None) -> None:
        """As many as are worth having for so many `tasks`; `seconds` is a rough guess at their work on one core."""
        self.count = min(cores(jobs), tasks) if jobs is not None or seconds > _WORTH_SHARING else 1
        if multiprocessing.current_process().daemon:
            self.count = 1
        self._memory = memory
        self._pool: Any = None

    def _started(self) -> Any:
        from joblib.externals.loky import ProcessPoolExecutor

        if self._pool is None:
            warnings.filterwarnings("ignore", "A worker stopped while some jobs were given")
            one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
            lifeline, _ = _lifeline(os.getpid())
            self._pool = ProcessPoolExecutor(
                self.count - 1, timeout=_IDLE_SECONDS, initializer=_start_helper, initargs=(lifeline,), env=one_thread
            )
        return self._pool

    def prepare(self, work: Callable[[], None]) -> None:
        """Start the helpers on this while the caller goes on; but not under a limit on memory, which it may need."""
        for _ in range(self.count - 1 if self._memory is None else 0):
            self._started().submit(work)

    def fit(self, held: int, each: int) -> None:
        """Keep within the limit, where this process has `held` so many bytes and a task needs so many `each`."""
        if self._memory is not None:
            self.count = max(min(self.count, (self._memory - held) // (PROCESS_BYTES + each)), 1)

    def each(self, work: Callable[[_Task], Frames], tasks: Mapping[int, _Task]) -> Iterator[tuple[int, Frames]]:
        """Each task's number and result, as they finish."""
        waiting = deque(tasks.items())
        finished: SimpleQueue[tuple[int, Frames] | BaseException] = SimpleQueue()

        def take() -> tuple[int, _Task] | None:
            try:
                return waiting.popleft()
            except IndexError:
                return None

        def feed(pool: Any, taken: tuple[int, _Task] | None) -> None:
            try:
                while taken:
                    try:
                        finished.put(pool.submit(_unpacked, work, taken[0], shared.pack(taken[1])).result())
                        taken = take()
                    except NotShared:
                        shared.give_up()
            except BaseException as error:
                finished.put(error)

        with SharedFrames() as shared:
            try:
                for first in [take() for _ in range(min(self.count, len(tasks)) - 1)]:
                    Thread(target=feed, args=(self._started(), first), daemon=True).start()
                for _ in tasks:
                    own = take() if finished.empty() else None
                    yield _alone(work, *own) if own else _checked(finished.get())
            finally:
                waiting.clear()

    def dismiss(self, at_once: bool = False) -> None:
        """End the helpers, which frees their memory."""
        if self._pool is not None:
            self._pool.shutdown(wait=at_once, kill_workers=at_once)
            self._pool = None

    def __exit__(self, failure: object, *_: object) -> None:
        self.dismiss(at_once=bool(failure))


def _checked(result: tuple[int, Frames] | BaseException) -> tuple[int, Frames]:
    from joblib.externals.loky.process_executor import TerminatedWorkerError

    if isinstance(result, TerminatedWorkerError):
        raise SurveilError("A worker was killed, most likely for want of memory. Run again with --memory or --jobs 1.")
    if isinstance(result, BaseException):
        raise result
    return result


def each(
    work: Callable[[_Task], Frames], tasks: Mapping[int, _Task], jobs: int | None, seconds: float
) -> Iterator[tuple[int, Frames]]:
    """Each task's number and result, as they finish, from workers that serve these tasks alone."""
    with Workers(jobs, len(tasks), seconds) as workers:
        yield from workers.each(work, tasks)


def gather(results: Mapping[int, Frames]) -> Frames:
    """One frame for each table, in the tasks' order."""
    ordered = [results[number] for number in sorted(results)]
    names = dict.fromkeys(name for frames in ordered for name in frames)
    return {name: pl.concat([frames[name] for frames in ordered if name in frames], rechunk=True) for name in names}
