"""Unpacks a compressed file, as far as a limit on its size."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
from typing import Any
from zipfile import ZipFile

from qsym.core.errors import InputError, quoted

_BLOCK = 2**20


def check_size(size: int, limit: int) -> None:
    if size > limit:
        raise InputError(f"unpacked, it is too large: the limit is {limit // 2**20:,} MB")


def _only_file(names: list[str]) -> str:
    """Beside the hidden files that macOS adds."""
    files = [name for name in names if not re.search(r"/$|(^|/)(__MACOSX/|\.[^/]+$)", name)]
    if len(files) != 1:
        listed = ", ".join(map(quoted, files[:5])) or "none"
        raise InputError(f"an archive must hold one file, and this holds {len(files)}: {listed}")
    return files[0]


def _stream(raw: bytes) -> Any:
    """What is inside, or None if the file is not packed."""
    file = io.BytesIO(raw)
    if raw.startswith(b"\x1f\x8b"):
        return gzip.open(file)
    if re.match(rb"BZh[1-9]1AY&SY", raw):
        return bz2.open(file)
    if raw.startswith(b"\xfd7zXZ\0"):
        return lzma.open(file)
    if raw.startswith(b"\x28\xb5\x2f\xfd"):
        import pyarrow

        return pyarrow.CompressedInputStream(file, "zstd")
    if raw[257:263] in (b"ustar\0", b"ustar "):
        tar = tarfile.TarFile(fileobj=file)
        return tar.extractfile(_only_file([each.name for each in tar if each.isfile()]))
    if raw.startswith(b"PK\x03\x04"):
        archive = ZipFile(file)
        if "mimetype" in archive.namelist():
            raise InputError("it is an OpenDocument file; save it as xlsx or CSV")
        if not any(name.startswith("xl/") for name in archive.namelist()):
            return archive.open(_only_file(archive.namelist()))
    return None


def unpacked(raw: bytes, limit: int) -> bytes:
    """The file inside a gzip, bzip2, xz, zstd, zip or tar file. Any other stays as it is."""
    for _ in range(2):  # as in .tar.gz
        if (stream := _stream(raw)) is None:
            break
        content = io.BytesIO()
        while block := stream.read(_BLOCK):
            content.write(block)
            check_size(content.tell(), limit)
        raw = content.getvalue()
    return raw
