"""Drops the dummies that other columns span, and the empty cells of an interaction."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qnum.solvers.arrays import spanned_columns
from qsym.core.symbols import Floats

_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Redundant:
    """In every row of the fit, the column `name` is the sum of these columns times `weights`."""

    name: str
    weights: pd.Series

    def holds_in(self, matrix: pd.DataFrame) -> np.ndarray:
        """A new row that breaks the relation lies where the fit has seen nothing."""
        parts, column = matrix[self.weights.index] * self.weights, matrix[self.name]
        size = parts.abs().sum(axis=1) + column.abs()
        return ((parts.sum(axis=1) - column).abs() <= 10 * _TOLERANCE * size).to_numpy()


def is_dummy(column: Floats) -> bool:
    return bool(((column == 0) | (column == 1)).all())


def redundant_columns(matrix: pd.DataFrame, droppable: Collection[str]) -> list[Redundant]:
    """Those of `droppable` that earlier columns span, up to a spanned column that is not one."""
    values, found = matrix.to_numpy(float), list[Redundant]()
    if not droppable or len(values) < values.shape[1] or not np.isfinite(values).all():
        return found
    sizes = pd.Series(np.abs(values).max(axis=0), matrix.columns).replace(0, 1)
    # With X = QR, the small R has the same linear relations between its columns as X.
    R = pd.DataFrame(np.linalg.qr(values / sizes.to_numpy(), mode="r"), columns=matrix.columns)
    while R.shape[1] > 1 and (spanned := spanned_columns(R.to_numpy())).any():
        j = int(spanned.argmax())
        name, earlier = R.columns[j], R.iloc[:, :j]
        if name not in droppable:
            break
        weights = pd.Series(np.linalg.lstsq(earlier, R[name])[0], earlier.columns)
        weights = weights[weights.abs() > _TOLERANCE]
        found.append(Redundant(name, weights * sizes[name] / sizes[weights.index]))
        R = R.drop(columns=name)
    return found
