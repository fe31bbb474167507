"""Far quantiles from the density alone. Many of SciPy's go through 1 − p, and lose the tail."""

from collections.abc import Callable

import numpy as np

from qsym.core.symbols import Floats
from qsym.laws.cdf_table import invert
from qsym.laws.quadrature import panels

START = 1e-4  # SciPy's quantile is trusted up to this tail probability

_GROWTH, _PANELS_AT_ONCE = 1.25, 40
_LEAST_MASS = 1e-120


class FarTail:
    """The mass beyond start + step × d, summed inwards over panels in d that grow geometrically."""

    def __init__(self, pdf: Callable[[Floats], Floats], start: float, step: float) -> None:
        self._pdf, self._start, self._step = pdf, start, step
        self._edges, masses = np.zeros(1), np.empty(0)
        while (masses > _LEAST_MASS).all() and self._edges[-1] < 1e250:
            self._edges = _GROWTH ** np.arange(self._edges.size + _PANELS_AT_ONCE) - 1
            new = self._edges[-_PANELS_AT_ONCE - 1 :]
            masses = np.append(masses, self._mass(new[:-1], new[1:]))
        masses = masses[np.logical_and.accumulate((masses > 0) & np.isfinite(masses))]
        self._beyond = np.append(np.cumsum(masses[::-1])[::-1], 0.0)

    @property
    def is_whole(self) -> bool:
        """Whether the panels found the mass that lies beyond the start."""
        return bool(abs(self._beyond[0] / START - 1) < 1e-4)

    def _mass(self, low: Floats, high: Floats) -> Floats:
        nodes, weights = panels(low, high)
        return abs(self._step) * (weights * self._pdf(self._start + self._step * nodes)).sum(-1)

    def _panel(self, found: np.ndarray) -> np.ndarray:
        return np.clip(found - 1, 0, self._beyond.size - 2)

    def _tail(self, distance: Floats) -> Floats:
        i = self._panel(np.searchsorted(self._edges, distance))
        return self._beyond[i + 1] + self._mass(distance, self._edges[i + 1])

    def quantile(self, p: Floats) -> Floats:
        i = self._panel(np.searchsorted(-self._beyond, -p))
        return self._start + self._step * invert(self._tail, p, self._edges[i], self._edges[i + 1])
