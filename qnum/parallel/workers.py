"""Spreads tasks over threads, or over any `concurrent.futures` executor."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ThreadPoolExecutor,
    as_completed,
)
from contextlib import contextmanager
from functools import cache, partial
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from qsym.core.errors import InputError, QbiasError

Item = TypeVar("Item")
Result = TypeVar("Result")
Workers = int | Executor

MAX_WORKERS = 1024
GOING_ON = "with a checkpoint, the same command goes on from there"

_IN_FLIGHT = 256  # on an executor, whose size cannot be asked
_LARGEST_BUNDLE = 32
_IDLE_SECONDS = 30  # so that the workers of a killed run end too


def worker_count(workers: int | None) -> int:
    """The number of threads to use; None means every core that this process may use."""
    if workers is None:
        if hasattr(os, "sched_getaffinity"):
            return len(os.sched_getaffinity(0))
        return os.cpu_count() or 1
    if not 1 <= workers <= MAX_WORKERS:
        raise InputError(f"workers must be between 1 and {MAX_WORKERS}, not {workers}")
    return workers


def read_workers(workers: Workers | None) -> Workers:
    return workers if isinstance(workers, Executor) else worker_count(workers)


_libraries = cache(ThreadpoolController)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """A sum's last bits depend on how many threads share it."""
    with _libraries().limit(limits=1, user_api="blas"):
        yield


def slices(count: int, workers: int) -> list[slice]:
    """A batch cut into a few parts for each worker."""
    size = max(1, count if workers == 1 else count // (8 * workers))
    return [slice(start, start + size) for start in range(0, count, size)]


def ordered_map(
    task: Callable[[Item], Result], items: Sequence[Item], workers: Workers
) -> Iterator[Result]:
    """Yield the results in order, with only a few tasks in flight.

    Threads over GIL-free compiled code replace numba's parallel loops, which break under fork.
    """
    if isinstance(workers, Executor):
        # Sending a task costs about as much as a short one takes, so many go in bundles.
        size = min(1 + len(items) // _IN_FLIGHT, _LARGEST_BUNDLE)
        bundles = (items[start : start + size] for start in range(0, len(items), size))
        for results in _submitted(partial(_each, task), bundles, workers, _IN_FLIGHT):
            yield from results
    elif workers == 1 or len(items) == 1:
        yield from map(task, items)
    else:
        with ThreadPoolExecutor(workers) as pool:
            yield from _submitted(task, items, pool, 4 * workers)


@one_blas_thread()
def _each(task: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    return list(map(task, items))


def _submitted(
    task: Callable[[Item], Result], items: Iterable[Item], executor: Executor, most: int
) -> Iterator[Result]:
    pending: deque[Future[Result]] = deque()
    with _watched(pending):
        for item in items:
            pending.append(executor.submit(task, item))
            if len(pending) > most:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def as_finished(
    task: Callable[[Item], Result], items: Sequence[Item], workers: Workers
) -> Iterator[tuple[Item, Result]]:
    """Long tasks that hold the GIL, each as it ends. A number of workers means processes."""
    if not isinstance(workers, Executor) and (workers == 1 or len(items) <= 1):
        yield from ((item, _each(task, [item])[0]) for item in items)
        return
    futures: dict[Future[list[Result]], Item] = {}
    # The pool ends first: loky cannot end a pool whose tasks are cancelled.
    with _watched(futures), _processes(workers, len(items)) as executor:
        for item in items:
            futures[executor.submit(_each, task, [item])] = item
        for future in as_completed(futures):
            yield futures[future], future.result()[0]


@contextmanager
def _processes(workers: Workers, most: int) -> Iterator[Executor]:
    if isinstance(workers, Executor):
        yield workers
        return
    from loky import ProcessPoolExecutor  # it needs no guard in the caller's script

    pool = ProcessPoolExecutor(min(workers, most), timeout=_IDLE_SECONDS)
    try:
        yield pool
    finally:
        pool.shutdown(kill_workers=True)


@contextmanager
def _watched(futures: Iterable[Future]) -> Iterator[None]:
    try:
        yield
    except (BrokenExecutor, CancelledError):
        raise QbiasError(f"the workers were lost; {GOING_ON}") from None
    finally:
        for future in futures:
            future.cancel()
