"""Running jobs on local processes or on a Dask cluster, and surviving the death of a worker."""

from __future__ import annotations

import enum
import logging
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    wait,
)
from concurrent.futures.process import BrokenProcessPool
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from itertools import islice
from typing import Final, TypeAlias, TypeVar

from pipewarden._kernel.errors import InputError, PipewardenError

__all__ = ["DIED", "run_jobs"]

_Job = TypeVar("_Job")
_Result = TypeVar("_Result")

_Pool: TypeAlias = tuple[Executor, Callable[[], int], type[BaseException]]
"""An executor, how many jobs to keep in it now, and what it raises for a job that kills workers."""

_LOOK_AGAIN = 2.0
"""Seconds between two counts of a cluster's workers."""

_MOST_ON_WINDOWS = 61
"""The limit of `ProcessPoolExecutor` there."""


class _Fate(enum.Enum):
    """Stands for the result of a job that kills its worker."""

    DIED = enum.auto()


DIED: Final = _Fate.DIED


def _serve() -> None:
    """Leave Ctrl-C to the parent, and end when it does, however it does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(variable, "1")  # The workers already use every core.

    def follow() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=follow, daemon=True).start()


@contextmanager
def _processes(workers: int | None) -> Iterator[_Pool]:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    count, others = workers or cores or 1, set(multiprocessing.active_children())
    count = min(count, _MOST_ON_WINDOWS) if sys.platform == "win32" else count
    executor = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _serve)
    try:
        yield executor, lambda: 2 * count, BrokenProcessPool
    except BaseException:
        for child in set(multiprocessing.active_children()) - others:
            child.terminate()
        raise
    finally:
        executor.shutdown(cancel_futures=True)


@contextmanager
def _cluster(address: str) -> Iterator[_Pool]:
    try:
        from distributed import Client, KilledWorker
        from distributed.client import ClosedClientError
        from distributed.comm import CommClosedError
    except ImportError:
        raise InputError('a cluster needs Dask: pip install "dask[distributed]".') from None

    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
    threads, counted = -1, -_LOOK_AGAIN

    def window() -> int:
        nonlocal threads, counted
        if time.monotonic() > counted + _LOOK_AGAIN:
            before, threads, counted = threads, sum(client.nthreads().values()), time.monotonic()
            if before and not threads:
                logging.getLogger(__name__).warning(
                    "The Dask cluster has no workers. Waiting for one: dask worker %s", address
                )
        return 4 * max(threads, 2)

    # Dask logs a traceback for each attempt to reach a lost scheduler; one line says it all.
    names = ("distributed.client", "distributed.batched", "tornado.application")
    levels = {log: log.level for log in map(logging.getLogger, names)}
    for log in levels:
        log.setLevel(logging.CRITICAL)
    try:
        with client:
            try:
                yield client.get_executor(pure=False), window, KilledWorker
            except (CancelledError, OSError, RuntimeError, ClosedClientError) as error:
                cut = isinstance(error, CancelledError | CommClosedError)
                if client.status == "running" and not cut:
                    raise
                raise PipewardenError(
                    f"the Dask scheduler at {address} was lost. What was finished is kept: run "
                    "the same command again to resume."
                ) from None
    finally:
        for log, level in levels.items():
            log.setLevel(level)


def _drain(
    pool: _Pool,
    function: Callable[[_Job], _Result],
    jobs: Iterator[_Job],
    alone: bool,
    lost: deque[_Job],
) -> Iterator[tuple[_Job, _Result]]:
    """Run jobs until they are done or a worker dies; what was under way then goes to `lost`."""
    executor, window, death = pool
    running: dict[Future[_Result], _Job] = {}
    while True:
        room = min(window(), 1) if alone else window()
        for job in islice(jobs, 0 if lost else max(room - len(running), 0)):
            try:
                running[executor.submit(function, job)] = job
            except death:
                lost.append(job)
        if not running:
            return
        for future in wait(running, _LOOK_AGAIN, FIRST_COMPLETED).done:
            job = running.pop(future)
            try:
                yield job, future.result()
            except death:
                lost.append(job)


def run_jobs(
    function: Callable[[_Job], _Result],
    jobs: Iterable[_Job],
    workers: int | None = None,
    scheduler: str | None = None,
    split: Callable[[_Job], Iterable[_Job]] | None = None,
) -> Generator[tuple[_Job, _Result | _Fate], None, None]:
    """Yield each job with its result as it finishes, on local cores or on a Dask cluster.

    When a worker dies, the jobs that were under way run again one at a time, cut smaller by
    `split`, so that only the one that kills its worker gets `DIED`. The function and the jobs must
    be picklable, and a job must bear being run twice.
    """
    start: Callable[[], AbstractContextManager[_Pool]]
    start = partial(_cluster, scheduler) if scheduler else partial(_processes, workers)
    waiting, lost = iter(jobs), deque[_Job]()
    while True:
        with start() as pool:
            yield from _drain(pool, function, waiting, False, lost)
        if not lost:
            return
        suspects = iter([part for job in lost for part in (split(job) if split else [job])])
        while lost:
            lost.clear()
            with start() as pool:
                yield from _drain(pool, function, suspects, True, lost)
            yield from [(job, DIED) for job in lost]
