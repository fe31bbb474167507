"""A large quantile regression reduced to some of its rows, and two sums that stand for the rest."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qnum.compiled import compiled
from qnum.solvers.arrays import frozen
from qnum.solvers.simplex import Integers
from qsym.core.symbols import Floats

Mask = NDArray[np.bool_]

_KEPT = 2  # the group of a row; 0 is above the fit and 1 below
_BLOCK = 128  # one running sum over all rows would gather enough rounding to hide a tie


@dataclass(frozen=True)
class Guess:
    """Each row's side of a guessed fit, and how far it is in units of the guess's error there."""

    above: Mask
    distance: Floats

    def nearest(self, count: int) -> Mask:
        """About `count` rows, and all that are as near as the last of them."""
        if count >= self.distance.size:
            return np.ones(self.distance.size, dtype=bool)
        stride = (count // 200) | 1
        some, rank = self.distance[::stride], count // stride
        rank = min(rank, some.size - 1)
        return self.distance <= np.partition(some, rank)[rank]

    def reduce(self, y: Floats, X: Floats, rows: Integers) -> tuple[Floats, Floats]:
        """The rows, then the sum of the others that are above, and the sum of those below."""
        groups = (~self.above).view(np.uint8)
        groups[rows] = _KEPT
        blocks = np.zeros((-(-y.size // _BLOCK), 3, X.shape[1] + 1))
        _add_by_group(frozen(y), frozen(X), groups, blocks)
        # NumPy adds in pairs along the last axis.
        sums = np.ascontiguousarray(blocks[:, :_KEPT].transpose(1, 2, 0)).sum(axis=2)
        return np.concatenate([y[rows], sums[:, -1]]), np.vstack([X.take(rows, 0), sums[:, :-1]])

    def misplaced(self, residuals: Floats, kept: Mask) -> Mask:
        """The summed rows that a fit with these residuals does not leave on their side."""
        return ~(kept | (self.above & (residuals >= 0.0)) | (~self.above & (residuals <= 0.0)))


@compiled
def _add_by_group(y: Floats, X: Floats, groups: NDArray[np.uint8], blocks: Floats) -> None:
    n, k = X.shape
    for i in range(n):
        block, group = i // _BLOCK, groups[i]
        for j in range(k):
            blocks[block, group, j] += X[i, j]
        blocks[block, group, k] += y[i]
