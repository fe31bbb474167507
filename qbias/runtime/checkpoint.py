"""Keeps a long run's work in a folder, so that the same command can go on from there.

Each entry is a JSON file of its own, with a format version and a checksum.
"""

import json
import logging
from base64 import b64decode, b64encode
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np

from qbias.files import check_folder, read_bytes, write_all
from qnum.simulation.runner import Totals
from qnum.simulation.tally import Tally
from qsym.core.errors import InputError
from qsym.core.symbols import Floats

FORMAT = 1

_OWNER = "owner.json"
_MAX_BYTES = 2**30

log = logging.getLogger("qbias")


def digest(content: Any) -> str:
    """What JSON cannot hold counts as nothing."""
    return sha256(json.dumps(content, sort_keys=True, default=lambda _: None).encode()).hexdigest()


class Checkpoint:
    """The entries of one study. Nothing is written until there is work to keep."""

    def __init__(self, folder: Path, study: str) -> None:
        self._folder, self._study = folder, study
        self._is_marked = self._has_resumed = self._has_warned = False
        owner = self._read(_OWNER)
        if owner and owner["study"] != study and not owner["finished"]:
            raise InputError(
                f"{folder} holds the unfinished checkpoint of another study (its design or seed "
                "differs); finish that run, delete the folder, or choose another one"
            )
        if owner and owner["study"] != study:
            log.warning(
                "%s holds the checkpoint of another study; it is kept, and not used", folder
            )
        self._is_unfinished = bool(owner and not owner["finished"])

    def _read(self, name: str) -> Any:
        path = self._folder / name
        if not path.exists():
            return None
        raw = read_bytes(path, _MAX_BYTES)
        try:
            entry = json.loads(raw)
            version = int(entry["format"])
            if version <= FORMAT and entry["sha256"] == digest([name, entry["content"]]):
                return entry["content"]
        except (ArithmeticError, LookupError, RecursionError, TypeError, ValueError):
            version = FORMAT
        if version > FORMAT:
            raise InputError(f"{path} has format {version}, and this qbias reads format {FORMAT}")
        log.warning("the checkpoint %s is damaged; it is not used", path)
        return None

    def _write(self, name: str, content: Any) -> bool:
        """Whether it was written. A full disk must not end the run that this is meant to save."""
        entry = {"format": FORMAT, "sha256": digest([name, content]), "content": content}
        try:
            write_all(self._folder, {name: json.dumps(entry).encode()})
        except InputError as error:
            check_folder(self._folder)
            if not self._has_warned:
                self._has_warned = True
                log.warning("%s; the run goes on, but its checkpoint falls behind", error)
            return False
        return True

    def _name(self, key: str) -> str:
        return f"{digest([self._study, key])[:24]}.json"

    def get(self, key: str) -> Any:
        content = self._read(self._name(key))
        if content is not None and not self._has_resumed:
            self._has_resumed = True
            log.info("going on from the checkpoint in %s", self._folder)
        return content

    def put(self, key: str, content: Any) -> None:
        if not self._is_marked and self._write(_OWNER, {"study": self._study, "finished": False}):
            self._is_marked = self._is_unfinished = True
        if self._is_marked:
            self._write(self._name(key), content)

    def finish(self) -> None:
        if not self._is_unfinished:
            return
        if not self._write(_OWNER, {"study": self._study, "finished": True}):
            with suppress(OSError):  # this needs no room, and frees the folder just as well
                (self._folder / _OWNER).unlink()

    def load(self, run: str) -> Totals:
        return {
            count: {name: Tally(*map(_decoded, arrays)) for name, *arrays in tallies}
            for count, tallies in self.get(run) or ()
        }

    def save(self, run: str, totals: Totals) -> None:
        content = [
            [
                count,
                [[name, _encoded(t.products), _encoded(t.extremes)] for name, t in each.items()],
            ]
            for count, each in totals.items()
        ]
        self.put(run, content)


def _encoded(array: Floats) -> list[Any]:
    return [array.shape, b64encode(array.astype("<f8").tobytes()).decode()]


def _decoded(encoded: list[Any]) -> Floats:
    return np.frombuffer(b64decode(encoded[1]), "<f8").reshape(encoded[0])


@contextmanager
def kept_in(folder: str | Path | None, study: Any) -> Iterator[Checkpoint | None]:
    """`study` is whatever decides the draws."""
    checkpoint = None if folder is None else Checkpoint(Path(folder), digest(study))
    yield checkpoint
    if checkpoint:
        checkpoint.finish()
