"""Turns --workers or --scheduler into something that runs tasks."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from threading import Event, Thread
from typing import Any

from qnum.parallel.workers import GOING_ON, Workers, read_workers
from qsym.core.errors import InputError, QbiasError, option, quoted

_CONNECT_SECONDS = 10
_SECONDS_BETWEEN_LOOKS = 1.0

log = logging.getLogger("qbias")


@contextmanager
def workers_from(workers: Workers | None, scheduler: str | None) -> Iterator[Workers]:
    if scheduler is None:
        yield read_workers(workers)
        return
    if workers is not None:
        raise InputError(f"give {option('workers')} or {option('scheduler')}, not both")
    with _quiet_client_log(), _client(scheduler) as client, _losses_named(client, scheduler):
        if not client.nthreads():
            log.info("waiting for a worker to join %s", scheduler)
            client.wait_for_workers(1)
        for address, found in client.run(version, "qbias", on_error="return").items():
            if found != version("qbias"):
                raise InputError(f"the worker {address} needs qbias {version('qbias')} installed")
        has_ended = Event()
        Thread(target=_watch, args=(client, scheduler, has_ended), daemon=True).start()
        try:
            yield client.get_executor(pure=False)
        finally:
            has_ended.set()


@contextmanager
def _quiet_client_log() -> Iterator[None]:
    """Dask logs a traceback for the failures that are reported here in one line."""

    def is_no_error(record: logging.LogRecord) -> bool:
        return record.levelno < logging.ERROR

    client_log = logging.getLogger("distributed.client")
    client_log.addFilter(is_no_error)
    try:
        yield
    finally:
        client_log.removeFilter(is_no_error)


@contextmanager
def _losses_named(client: Any, address: str) -> Iterator[None]:
    from distributed import KilledWorker

    try:
        yield
    except KilledWorker:
        raise QbiasError(
            f"one task lost several workers in turn, perhaps for lack of memory; {GOING_ON}"
        ) from None
    except Exception:
        # Dask's error depends on what it was doing when the scheduler went.
        if _worker_count(client) is not None:
            raise
        raise QbiasError(f"the scheduler at {quoted(address)} was lost; {GOING_ON}") from None


def _watch(client: Any, address: str, has_ended: Event) -> None:
    """Dask itself waits for a worker in silence."""
    was_empty = False
    while not has_ended.wait(_SECONDS_BETWEEN_LOOKS):
        is_empty = _worker_count(client) == 0
        if is_empty and not was_empty:
            log.warning("no worker is left; waiting for one to join %s (Ctrl-C stops)", address)
        was_empty = is_empty


def _worker_count(client: Any) -> int | None:
    """None if the scheduler is gone."""
    try:
        return len(client.nthreads()) if client.status == "running" else None
    except Exception:
        return None


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            f"{option('scheduler')} needs Dask: install qbias with its extra, qbias[dask]"
        ) from None
    try:
        if not address.strip():  # Dask would start a cluster of its own
            raise ValueError("the address is empty")
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"there is no Dask scheduler at {quoted(address)}: {error}") from None
