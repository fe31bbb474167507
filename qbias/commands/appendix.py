"""appendix: from studies or saved results to the files of a document."""

import json
import re
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from qbias.documents import content, parts
from qbias.files import CHECKPOINT
from qbias.output import terminal
from qbias.output.pdf import compiled
from qbias.output.report_page import report_blocks
from qbias.output.tables import tables
from qbias.results.base import Result
from qbias.results.records import Record
from qbias.results.report import envelope, save_result
from qbias.results.saved import blaming, is_saved
from qbias.runtime.lock import reserved
from qsym.core.errors import InputError, quoted


def appendix(
    *studies: str | Path,
    out: str | Path,
    pdf: bool = False,
    verify: bool = True,
    prefix: str = "qbias",
    reps: int | None = None,
    seed: int | None = None,
    workers: int | Executor | None = None,
    scheduler: str | None = None,
    progress: Any = None,
) -> Record:
    """Write each study's model, derivation, proposition, tables, figure and verdicts into `out`.

    A study is a TOML file, a built-in name, or a saved JSON file, which is typeset as it stands.
    `prefix` starts every LaTeX label. Returns what is saved as appendix.json.

    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     appendix("wang-quantile", out=folder, verify=False)["files"][:2]
    ['appendix.tex', 'appendix.md']
    """
    if not studies:
        raise InputError("appendix needs a study, as in qbias appendix wang-quantile --out DIR")
    if not re.fullmatch(r"[A-Za-z0-9:-]+", prefix):
        raise InputError(f"a prefix is made of letters, digits, ':' and '-', not {quoted(prefix)}")
    options = {key: value for key, value in (("reps", reps), ("seed", seed)) if value is not None}
    running = {"workers": workers, "scheduler": scheduler, "progress": progress}
    with reserved(out):
        found = []
        for part, source in _quick_parts(list(map(Path, studies)), prefix):
            if verify and not is_saved(source):
                checkpoint = Path(out, CHECKPOINT, part["name"])
                part = parts.verified(part, source, options, checkpoint=checkpoint, **running)
            found.append(part)
        data, files = _document(found, prefix)
        save_result(out, files, data)
        if pdf:
            save_result(out, {"appendix.pdf": compiled(files, "appendix")}, data)
    return data


def _quick_parts(sources: list[Path], prefix: str) -> list[tuple[Record, Path]]:
    """Each part and its source. Every fault in the input shows here, before the long work."""
    found, origins = [], []
    for source in sources:
        with blaming(source):
            for part in parts.first_parts(source):
                if is_saved(source):
                    _document(parts.named_apart([part]), prefix)
                found.append(part)
                origins.append(source)
    return list(zip(parts.named_apart(found), origins, strict=True))


def _document(found: list[Record], prefix: str) -> tuple[Record, dict[str, bytes]]:
    files = content.files(found, prefix)
    data = envelope("appendix", None, {}, []) | {"parts": found, "files": [*files, "appendix.json"]}
    for key in ("rows", "verdicts"):
        data[key] = [
            {"study": part["name"], **each}
            for part in found
            for each in part["result"].get(key, ())
        ]
    saved = json.dumps(data, indent=2, allow_nan=False) + "\n"
    return data, files | {"appendix.json": saved.encode()}


def show(data: Record) -> None:
    """Each study's tables in the terminal."""
    for part in data["parts"]:
        result = part["result"]
        terminal.show(report_blocks(Result.model_validate(result), (), tables(result)))
