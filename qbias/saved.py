"""Opens the JSON that an earlier command saved."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from qbias.files import read_text
from qbias.records import Record
from qbias.report import FORMAT
from qsym.errors import InputError, QbiasError


def is_saved(source: Path) -> bool:
    return source.suffix.lower() == ".json"


def read_saved(path: Path) -> Record:
    text = read_text(path)
    try:
        data = json.loads(text)
    except (RecursionError, ValueError) as error:
        raise InputError(f"{path} is not valid JSON: {error}") from None
    if not (isinstance(data, dict) and "command" in data and "format" in data):
        raise InputError(f"{path} is not a result that qbias saved")
    if data["format"] != FORMAT:
        raise InputError(
            f"{path} has format {data['format']}, and this qbias reads format {FORMAT}"
        )
    return data


@contextmanager
def blaming(source: Path) -> Iterator[None]:
    """A saved file can be edited into anything; a study's results cannot."""
    try:
        yield
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        if isinstance(error, QbiasError) or not is_saved(source):
            raise
        raise InputError(f"{source} is damaged: {type(error).__name__}, {error}") from None
