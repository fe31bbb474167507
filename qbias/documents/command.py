"""appendix: from studies or saved results to the files of a document."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from qbias.documents import parts, render
from qbias.documents.content import content
from qbias.files import check_folder, write_all
from qbias.records import Record
from qbias.report import envelope
from qsym.errors import InputError, QbiasError, quoted


@contextmanager
def _blaming(source: Path) -> Iterator[None]:
    """A saved file can be edited into anything; a study's results cannot."""
    try:
        yield
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        if isinstance(error, QbiasError) or not parts.is_saved(source):
            raise
        raise InputError(f"{source} is damaged: {type(error).__name__}, {error}") from None


def appendix(
    *studies: str | Path,
    out: str | Path,
    pdf: bool = False,
    verify: bool = True,
    prefix: str = "qbias",
    reps: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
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
        with _blaming(source):
            for part in parts.first_parts(source):
                if parts.is_saved(source):
                    render.files(list(map(content, parts.named_apart([part]))), prefix)
                quick.append((part, source))
    options = {key: value for key, value in (("reps", reps), ("seed", seed)) if value is not None}
    found = parts.named_apart(
        [
            parts.verified(part, source, options, workers=workers, progress=progress)
            if verify
            else part
            for part, source in quick
        ]
    )
    files = render.files(list(map(content, found)), prefix)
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
        write_all(Path(out), {"appendix.pdf": render.compiled(files)})
    return data
