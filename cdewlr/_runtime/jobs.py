"""Threads, BLAS limits, the progress bar and prompt interruption for long work."""

import contextvars
import functools
import os
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from cdewlr._checks import check_count

# Imported here and not on first use, because warning filters cannot be changed safely once
# threads are running. Without ipywidgets, tqdm warns and falls back to text.
with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    from tqdm.auto import tqdm

T = TypeVar("T")
R = TypeVar("R")

QUIET_SECONDS = 2.0  # shorter work would only make the progress bar flicker
# Small enough to stay in cache; large enough that threads seldom wait for the interpreter.
CACHE_CELLS = 400_000
_DEFAULT_THREADS = 8  # beyond this, threads mostly wait for memory or the interpreter
_PATIENCE_SECONDS = 0.2  # how often the waiting thread wakes, to show progress or take Ctrl-C


@dataclass
class Job:
    """One piece of long work, such as a fit."""

    threads: int
    progress: bool
    label: str
    total: int | None = None
    done: int = 0
    started: float = field(default_factory=time.monotonic)
    owner: int = field(default_factory=threading.get_ident)
    stop: threading.Event = field(default_factory=threading.Event)
    pool: ThreadPoolExecutor | None = None
    bar: tqdm | None = None

    def restart(self, label: str, total: int) -> None:
        """Count whole fits from here on, in place of blocks of rows."""
        if self.bar is not None:
            self.bar.close()
        self.label, self.total, self.done, self.bar = label, total, 0, None

    def advance(self, steps: int = 1) -> None:
        self.done += steps
        if self.bar is not None:
            self.bar.update(steps)
        elif self.progress and time.monotonic() - self.started >= QUIET_SECONDS:
            unit = " blocks" if self.total is None else " fits"
            self.bar = tqdm(
                desc=self.label, total=self.total, initial=self.done, unit=unit, leave=False
            )


_JOB: contextvars.ContextVar[Job | None] = contextvars.ContextVar("work", default=None)


class _SingleBlasThread:
    """Hold BLAS to one thread while any job, in any thread, is open."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit: Any = None

    @functools.cached_property
    def _controller(self) -> ThreadpoolController:
        return ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


_BLAS = _SingleBlasThread()


def _thread_count(n_jobs: int | None) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if n_jobs is None:
        return min(cores or 1, _DEFAULT_THREADS)
    if n_jobs == -1:
        return cores or 1
    check_count("n_jobs (unless None or -1)", n_jobs)
    return n_jobs


@contextmanager
def job(n_jobs: int | None = None, progress: bool = False, label: str = "") -> Iterator[Job]:
    """Open a job, or join the one that is open.

    Floating-point warnings are off inside: every caller checks its own values for finiteness.
    """
    current = _JOB.get()
    if current is not None:
        with np.errstate(all="ignore"):
            yield current
        return
    work = Job(_thread_count(n_jobs), bool(progress), label)
    token = _JOB.set(work)
    try:
        with _BLAS, np.errstate(all="ignore"):
            yield work
    finally:
        _JOB.reset(token)
        work.stop.set()
        if work.pool is not None:
            work.pool.shutdown(cancel_futures=True)
        if work.bar is not None:
            work.bar.close()


def tick(steps: int = 1) -> None:
    """Count finished blocks on the progress bar, unless it is counting whole fits."""
    work = _JOB.get()
    if work is not None and work.total is None and work.owner == threading.get_ident():
        work.advance(steps)


def run(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Apply a function to each item on the job's threads, keeping the order."""

    def task(item: T) -> R:
        with np.errstate(all="ignore"):
            result = function(item)
        tick()
        return result

    with job() as work:
        if work.threads == 1 or len(items) == 1 or work.owner != threading.get_ident():
            return [task(item) for item in items]
        work.pool = pool = work.pool or ThreadPoolExecutor(work.threads)
        futures = [pool.submit(contextvars.copy_context().run, task, item) for item in items]
        waiting = set(futures)
        while waiting:
            done, waiting = wait(waiting, _PATIENCE_SECONDS, FIRST_EXCEPTION)
            tick(len(done))
            if any(future.exception() for future in done):
                break
        return [future.result() for future in futures]


def blocks(n: int, width: int, cells: int = CACHE_CELLS) -> Iterator[slice]:
    """Slices of ``n`` rows, each about ``cells`` numbers when a row takes ``width``."""
    work = _JOB.get()
    step = max(1, cells // max(width, 1))
    for start in range(0, n, step):
        if work is not None and work.stop.is_set():
            raise CancelledError
        yield slice(start, min(start + step, n))
