"""Turns --workers or --scheduler into something that runs tasks."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any

from qnum.workers import Workers, read_workers
from qsym.errors import InputError, quoted

_CONNECT_SECONDS = 10


@contextmanager
def workers_from(workers: Workers | None, scheduler: str | None) -> Iterator[Workers]:
    if scheduler is None:
        yield read_workers(workers)
        return
    if workers is not None:
        raise InputError("give --workers or --scheduler, not both")
    with _client(scheduler) as client:
        if not client.nthreads():
            logging.getLogger("qbias").info("waiting for a worker to join %s", scheduler)
            client.wait_for_workers(1)
        found = client.run(version, "qbias", on_error="return")
        for address in (address for address, each in found.items() if each != version("qbias")):
            raise InputError(f"the worker {address} needs qbias {version('qbias')} installed")
        yield client.get_executor(pure=False)


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask: install qbias with its extra, qbias[dask]"
        ) from None
    try:
        if not address.strip():  # Dask would start a cluster of its own
            raise ValueError("the address is empty")
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"there is no Dask scheduler at {quoted(address)}: {error}") from None
