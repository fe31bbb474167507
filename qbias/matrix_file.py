"""Reads a fixed design matrix: numbers in columns, with an optional header."""

import re
from pathlib import Path

from qbias.files import read_text
from qsym.errors import InputError, quoted


def read_matrix(path: Path) -> list[list[float]]:
    """Columns are separated by commas, semicolons, tabs or spaces, and decimals by a point."""
    lines = [
        (i, line) for i, line in enumerate(read_text(path).split("\n"), 1) if line.strip(" \t,;")
    ]
    separator = next((s for s in ";\t," if any(s in line for _, line in lines)), None)
    rows = [(i, [cell.strip().strip('"') for cell in line.split(separator)]) for i, line in lines]
    width = len(rows[0][1]) if rows else 0
    if rows and all(re.match(r"[^\W\d]", cell) and not _is_number(cell) for cell in rows[0][1]):
        rows = rows[1:]
    if not rows:
        raise InputError(f"{path} holds no numbers")
    for line, cells in rows:
        if len(cells) != width:
            raise InputError(
                f"{path}, line {line}, has {len(cells)} values, and the first has {width}"
            )
        for cell in (cell for cell in cells if not _is_number(cell)):
            raise InputError(f"{path}, line {line}: {quoted(cell)} is not a number like 1.5")
    return [[float(cell) for cell in cells] for _, cells in rows]


def _is_number(cell: str) -> bool:
    try:
        float(cell)
    except ValueError:
        return False
    return True
