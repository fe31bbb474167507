"""Opens the JSON that an earlier command saved."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from math import isfinite
from pathlib import Path

from qbias.files import read_text
from qbias.results.base import FORMAT, Json
from qsym.core.errors import InputError, QbiasError, quoted


def is_saved(source: Path) -> bool:
    return source.suffix.lower() == ".json"


def _finite(text: str) -> float:
    if not isfinite(number := float(text)):
        raise ValueError(f"{quoted(text)} is not a finite number")
    return number


def read_saved(path: Path) -> Json:
    text = read_text(path)
    try:
        data = json.loads(text, parse_float=_finite, parse_constant=_finite)
    except (RecursionError, ValueError) as error:
        raise InputError(f"{path} is not valid JSON: {error}") from None
    if not (isinstance(data, dict) and "command" in data and "format" in data):
        raise InputError(f"{path} is not a result that qbias saved")
    if data["format"] != FORMAT:
        shown = quoted(data["format"])[1:-1]
        raise InputError(f"{path} has format {shown}, and this qbias reads format {FORMAT}")
    return data


@contextmanager
def blaming(source: Path) -> Iterator[None]:
    """A saved file can be edited into anything; a study's results cannot."""
    try:
        yield
    except Exception as error:
        if isinstance(error, QbiasError | OSError) or not is_saved(source):
            raise
        cause = f"{type(error).__name__}, {quoted(error)[1:-1]}"
        raise InputError(f"{source} is damaged: {cause}") from None
