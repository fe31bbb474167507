"""Reads a user's text files, and writes results atomically."""

import codecs
import io
import os
import re
import secrets
from pathlib import Path
from typing import BinaryIO

from qsym.core.errors import InputError, naming

MAX_BYTES = 20 * 2**20
CHECKPOINT = "checkpoint"  # the folder inside --out

_BLOCK = 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def slug(name: str) -> str:
    """A name as it stands in a label or a file's name."""
    return re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")


def read_stream(file: BinaryIO, limit: int, name: object, size: int = 0) -> bytes:
    """A file's size is known beforehand. A pipe or a device is read as far as the limit."""
    content = io.BytesIO()
    while size <= limit and (block := file.read(min(_BLOCK, limit + 1 - content.tell()))):
        content.write(block)
        size = content.tell()
    if size > limit:
        raise InputError(f"{name} is too large: the limit is {limit // 2**20:,} MB")
    return content.getvalue()


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            return read_stream(file, limit, path, os.fstat(file.fileno()).st_size)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def decode(raw: bytes, encoding: str | None = None) -> str:
    """Text with plain line ends: UTF-8, or UTF-16 or UTF-32 as the bytes show, unless told."""
    zeros = [raw[i:2000:2].count(0) for i in (0, 1)]
    unmarked = "utf-8-sig"
    if 4 * max(zeros) > min(len(raw), 2000):
        unmarked = "utf-16-be" if zeros[0] > zeros[1] else "utf-16-le"
    chosen = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), unmarked)
    try:
        text = raw.decode(chosen)
    except UnicodeError as error:
        line = raw[: getattr(error, "start", 0)].count(b"\n") + 1
        raise InputError(
            f"line {line} is not {encoding or 'UTF-8'} text (it may be in a Windows code page); "
            "save the file as UTF-8"
        ) from None
    except LookupError:
        raise InputError(f"unknown encoding '{encoding}'") from None
    if "\0" in text:
        raise InputError("it is not a text file, nor of a kind that qbias reads")
    return text.replace("\r\n", "\n").replace("\r", "\n").removeprefix("\ufeff").rstrip("\x1a")


def read_text(path: Path) -> str:
    raw = read_bytes(path, MAX_BYTES)
    with naming(path):
        return decode(raw)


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
    drafts = {(path := folder / name).with_name(f".{path.name}.{token}"): path for name in contents}
    try:
        for parent in {folder, *(draft.parent for draft in drafts)}:
            parent.mkdir(parents=True, exist_ok=True)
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
