"""Keeps two runs from writing into one folder at once."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from qbias.files import check_folder
from qsym.core.errors import InputError, option

_LOCK = ".qbias.lock"
_PATIENCE_SECONDS = 0.2  # for a run that is just leaving


@contextmanager
def reserved(folder: str | Path | None) -> Iterator[None]:
    """The system ends the lock with its process, so a killed run leaves nothing stuck.

    A run that writes nothing leaves nothing behind, not even the folder.
    """
    if folder is None:
        yield
        return
    folder = Path(folder)
    check_folder(folder)
    made = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    lock = FileLock(folder / _LOCK, timeout=_PATIENCE_SECONDS, fallback_to_soft=False)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"another run is writing into {folder}; wait for it, or choose another {option('out')}"
        ) from None
    except OSError as error:  # a full disk, or a file system without locks
        logging.getLogger("qbias").warning(
            "cannot lock %s (%s); start no other run into it", folder, error.strerror
        )
    try:
        yield
    finally:
        if lock.is_locked:
            # Before the release, so that it cannot be the next run's. Windows removes it after.
            with suppress(OSError):
                (folder / _LOCK).unlink()
            lock.release()
        for path in made:
            with suppress(OSError):
                path.rmdir()
