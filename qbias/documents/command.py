"""appendix: from studies or saved results to the files of a document."""

import json
import re
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from qbias.documents import content, parts
from qbias.files import CHECKPOINT, check_folder, write_all
from qbias.output.pdf import compiled
from qbias.records import Record
from qbias.report import envelope
from qbias.saved import blaming, is_saved
from qsym.errors import InputError, quoted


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
    check_folder(Path(out))
    quick = []
    for source in map(Path, studies):  # every fault in the input shows before the long work
        with blaming(source):
            for part in parts.first_parts(source):
                if is_saved(source):
                    content.files(parts.named_apart([part]), prefix)
                quick.append((part, source))
    options = {key: value for key, value in (("reps", reps), ("seed", seed)) if value is not None}
    running = {"workers": workers, "scheduler": scheduler, "progress": progress}
    found = [
        parts.verified(
            part, source, options, checkpoint=Path(out, CHECKPOINT, part["name"]), **running
        )
        if verify
        else part
        for part, (_, source) in zip(parts.named_apart([p for p, _ in quick]), quick, strict=True)
    ]
    files = content.files(found, prefix)
    data = envelope("appendix", None, {}, []) | {"parts": found, "files": [*files, "appendix.json"]}
    for key in ("rows", "verdicts"):
        data[key] = [
            {"study": part["name"], **each}
            for part in found
            for each in part["result"].get(key, ())
        ]
    saved = json.dumps(data, indent=2, allow_nan=False) + "\n"
    write_all(Path(out), files | {"appendix.json": saved.encode()})
    if pdf:
        write_all(Path(out), {"appendix.pdf": compiled(files, "appendix")})
    return data
