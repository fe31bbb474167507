"""Reads a user's text files, and writes results atomically."""

import codecs
import os
import secrets
from pathlib import Path

from qsym.errors import InputError

MAX_BYTES = 20 * 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """The text of a file in UTF-8 or, with its byte-order mark, UTF-16 or UTF-32."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path} is larger than {MAX_BYTES // 2**20} MB")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(
            f"{path}, line {line}, is not UTF-8 text; save the file as UTF-8"
        ) from None
    if "\0" in text:
        raise InputError(f"{path} is not UTF-8 text; save the file as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def check_folder(folder: Path) -> None:
    """Refuse a folder that cannot be written, before any long work and without making it."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(f"cannot write into {folder}: {nearest} is not a folder")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"cannot write into {folder}: permission denied")


def write_all(folder: Path, contents: dict[str, bytes]) -> list[Path]:
    """Each file is written beside its place and renamed, once all have been written."""
    token = secrets.token_hex(4)
    drafts = {folder / f".{name}.{token}": folder / name for name in contents}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        try:
            for draft, content in zip(drafts, contents.values(), strict=True):
                draft.write_bytes(content)
            for draft, path in drafts.items():
                draft.replace(path)
        finally:
            for draft in drafts:
                draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write into {folder}: {error.strerror}") from None
    return list(drafts.values())
