"""Reads a fixed design matrix: every column of a data file, under a header."""

from pathlib import Path

import numpy as np

from qsym.core.errors import InputError, quoted
from qsym.core.symbols import Floats


def read_matrix(path: Path) -> Floats:
    from qbias.data.expressions import is_numeric
    from qbias.data.table import Reading, from_file

    table = from_file(path, (), Reading())
    columns = {name: table.column(name) for name in table.names if name}
    for name, column in columns.items():
        if not any(letter.isalpha() for letter in name.replace("e", "")) and name != "e":
            raise InputError(
                f"{path}: the first row must name the columns, and holds {quoted(name)}"
            )
        if not is_numeric(column) or column.isna().any():
            raise InputError(f"{path}: column {quoted(name)} must have a number in every row")
    return np.column_stack(list(columns.values()))
