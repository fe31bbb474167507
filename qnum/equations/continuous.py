"""Two cases that Newton's path leaves open in equations with no jumps.

The path seeks a root at which the sample's Jacobian has the sign of the population's; a sample may
have only one of the other sign. And it stops anywhere on an interval of roots.
"""

import numpy as np

from qnum.equations.path import Units
from qnum.equations.sums import Sums
from qsym.core.symbols import Floats

# In the path's units, in which one row moves the sum by about 1, and the estimate by about 1.
_FLAT, _ZERO, _NUDGE, _ENDLESS = 1e-9, 1e-7, 1e-4, 1e9
_STEPS, _HALVINGS = 30, 50


class Continuous:
    def __init__(self, sums: Sums, units: Units) -> None:
        self._sums, self._units = sums, units

    def _at(self, columns: Floats, theta: Floats) -> tuple[Floats, Floats]:
        """The sum and its slope, in units."""
        model = self._sums.linearised(columns, theta, np.full(theta.shape, -1), 0 * theta)
        of_sums, of_moves = self._units
        return model.sums @ of_sums.T, of_sums @ model.slopes @ of_moves

    def plain_newton(self, columns: Floats, theta: Floats) -> Floats:
        """NaN where it does not converge."""
        for _ in range(_STEPS):
            sums, slopes = self._at(columns, theta)
            is_regular = np.abs(np.linalg.det(slopes)) > _FLAT ** theta.shape[1]
            slopes[~is_regular] = np.eye(theta.shape[1])
            moves = np.linalg.solve(slopes, sums[..., None])[..., 0]
            theta = np.where(is_regular[:, None], theta - moves @ self._units.of_moves.T, np.nan)
            if not (np.abs(moves) > _NUDGE).any():
                break
        return np.where((np.abs(moves) <= _NUDGE).all(axis=1, keepdims=True), theta, np.nan)

    def ends(self, columns: Floats, theta: Floats, direction: Floats) -> tuple[Floats, Floats]:
        """Those of the interval of roots through θ: mostly θ twice, and NaN if it has no end."""
        high, low = theta.copy(), theta.copy()
        # At an interval's very end, the slope is zero on one side only.
        nudge = _NUDGE * self._units.of_moves @ direction
        for side in (1, -1) if self._sums.has_kinks else (0,):
            slopes = self._at(columns, theta + side * nudge)[1]
            flat = np.flatnonzero(np.abs(np.linalg.det(slopes)) < _FLAT)
            _, sizes, axes = np.linalg.svd(slopes[flat])
            flat, along = flat[sizes[:, -1] < _FLAT], axes[sizes[:, -1] < _FLAT, -1]
            if flat.size:
                some, along = (columns[:, flat], theta[flat]), along @ self._units.of_moves.T
                high[flat], low[flat] = (
                    self._last_root(*some, along),
                    self._last_root(*some, -along),
                )
        is_endless = np.isnan(high + low).any(axis=1)
        high[is_endless] = low[is_endless] = np.nan
        return high, low

    def _last_root(self, columns: Floats, theta: Floats, along: Floats) -> Floats:
        """By bisection of the logarithm of the distance."""
        start = self._at(columns, theta)[0]
        near, far = np.full((2, len(theta), 1), [[[_ZERO]], [[2 * _ENDLESS]]])
        for _ in range(_HALVINGS):
            middle = np.sqrt(near * far)
            changes = np.abs(self._at(columns, theta + middle * along)[0] - start)
            is_root = (changes < _ZERO + 1e-13 * middle).all(axis=1, keepdims=True)
            near, far = np.where(is_root, middle, near), np.where(is_root, far, middle)
        return np.where(near < _ENDLESS, theta + near * along, np.nan)
