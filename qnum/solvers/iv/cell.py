"""The shape of one cell of the arrangement, by linear programming."""

import numpy as np
from numpy.typing import NDArray

from qnum.solvers.programs import minimise, new_model
from qsym.core.errors import ConditionError
from qsym.core.symbols import Floats


class Cell:
    """The θ in the box that put exactly the rows `below` at or under the fit; `point` is one."""

    def __init__(
        self, y: Floats, W: Floats, below: NDArray[np.bool_], point: Floats, box: Floats | None
    ) -> None:
        k = W.shape[1]
        residuals = y - W @ point
        unit = np.quantile(np.abs(residuals), 0.75) or np.abs(residuals).mean() or 1.0
        self._point, self._mean_row = point, W.mean(axis=0)
        self._frame = np.linalg.inv(np.linalg.qr(W, mode="r")) * unit * np.sqrt(len(y))
        ends = np.full((k, 2), [-np.inf, np.inf]) if box is None else box - point[:, None]
        low = np.append(
            np.where(below, np.minimum(residuals, 0), -np.inf), np.minimum(ends[:, 0], 0)
        )
        high = np.append(
            np.where(below, np.inf, np.maximum(residuals, 0)), np.maximum(ends[:, 1], 0)
        )
        matrix = np.vstack([W @ self._frame, self._frame])
        lengths = np.linalg.norm(matrix, axis=1)
        lengths[lengths == 0] = 1.0
        free = np.full(k, -np.inf), np.full(k, np.inf)
        self._model = new_model(matrix / lengths[:, None], free, (low / lengths, high / lengths))

    def least(self, goal: Floats) -> Floats | None:
        """Where goal′θ is least, or None if it falls without end."""
        cost = goal @ self._frame
        try:
            solution = minimise(self._model, cost / (np.abs(cost).max() or 1.0))
        except ConditionError:
            self._model.clearSolver()
            return None
        return self._point + self._frame @ solution.col_value

    def lowest_corner(self) -> Floats | None:
        return self.least(self._mean_row)

    def extent(self) -> Floats:
        """The least and greatest value of each coefficient, k by 2."""
        k = self._point.size
        ends = [[self.least(sign * np.eye(k)[j]) for sign in (1, -1)] for j in range(k)]
        return np.array(
            [
                [-np.inf if low is None else low[j], np.inf if high is None else high[j]]
                for j, (low, high) in enumerate(ends)
            ]
        )
