"""The estimate's law on a grid, and what follows from it: moments, medians and coverage.

The grid is even in ξ, with z = c sinh(ξ/c) in units of the standard deviation, so that it reaches
far into a heavy tail. It grows outward for as long as its rim holds any mass. Along a line of the
grid the density is a sum of sinc functions, which gives the chance of any half-space.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize, special

from qsym.core.symbols import Floats

GRID = np.linspace(-4, 4, 81)  # of a marginal density, in standard deviations

_STRAIGHT = 4.0  # c
_FIRST, _LAST = 4.0, 20.0  # in ξ; the last is 300 standard deviations
_RIM = 0.7  # its width in ξ
_BEYOND_RIM = 15  # times the rim's part of the variance, for a tail like z^(−2.5)
_SECOND_MODE = 1e-4
_NORMAL_95 = float(special.ndtri(0.975))


@dataclass(frozen=True, eq=False)
class EstimateGrid:
    """`masses` at the points `xi`, where the standardised coefficients are `loadings` @ z.

    `left_out` bounds the mass and the second moments that lie beyond.
    """

    xi: Floats
    step: float
    loadings: Floats
    masses: Floats
    left_out: float

    def moments(self) -> Floats:
        """E[(1, y)(1, y)′] for the standardised coefficients y, with the total mass for its 1."""
        y = np.column_stack([np.ones(len(self.xi)), _stretched(self.xi) @ self.loadings.T])
        moments = (self.masses * y.T) @ y / self.masses.sum()
        moments[0, 0] = self.masses.sum()
        return np.asarray(moments)

    def extent(self) -> float:
        """The greatest ξ with any mass."""
        return float(np.linalg.norm(self.xi[self.masses != 0], axis=1).max(initial=0))

    def marginal(self, j: int) -> Floats:
        """Of standardised coefficient j: its median, the coverage, and its density on GRID."""
        axis = np.abs(self.loadings[j]).argmax()
        z, slope = _stretched(self.xi), self.loadings[j, axis]
        y, masses = z @ self.loadings[j], self.masses / self.masses.sum()

        def crossing(level: float) -> tuple[Floats, Floats]:
            """The steps from each point to where its line reaches the level, and their rate."""
            there = (z[:, axis] + (level - y) / slope) / _STRAIGHT
            steps = (_STRAIGHT * np.arcsinh(there) - self.xi[:, axis]) / self.step
            return np.sign(slope) * steps, 1 / (self.step * abs(slope) * np.hypot(1, there))

        def below(level: float) -> float:
            return float(0.5 + masses @ special.sici(np.pi * crossing(level)[0])[0] / np.pi)

        median = optimize.brentq(lambda level: below(level) - 0.5, -300, 300, xtol=1e-12)
        density = [masses @ (np.sinc(steps) * rate) for steps, rate in map(crossing, GRID)]
        return np.array([median, below(_NORMAL_95) - below(-_NORMAL_95), *density])


def _stretched(xi: Floats) -> Floats:
    return _STRAIGHT * np.sinh(xi / _STRAIGHT)


def estimate_grid(
    density: Callable[[Floats], Floats], loadings: Floats, step: float, tolerance: float
) -> EstimateGrid:
    """`density` is that of z, at each of its rows."""
    k, half = len(loadings), int(_LAST / step)
    axis = step * np.arange(-half, half + 1)
    wanted = np.asarray(sum(each**2 for each in np.ix_(*[axis] * k)) < _FIRST**2)
    done, is_live = np.zeros_like(wanted), np.zeros_like(wanted)
    points, masses, rim, last = [], [], 0.0, np.inf
    while wanted.any():
        places = np.nonzero(wanted)
        xi = axis[np.column_stack(places)]
        z = _stretched(xi)
        mass = density(z) * np.prod(step * np.cosh(xi / _STRAIGHT), axis=1)
        size = np.abs(mass) * (1 + (z**2).sum(axis=1))
        # A rim of such points, whose volume is below 10^k, holds a small part of the tolerance.
        is_live[places] = size > tolerance * (step / 10) ** k / _BEYOND_RIM
        if size.sum() > last and abs(mass.sum()) < _SECOND_MODE:
            is_live[places] = False  # a tail would fall, so this is the density's own error
        last = size.sum()
        rim += size[~is_live[places] | (np.abs(xi).max(axis=1) > _LAST - _RIM)].sum()
        points.append(xi)
        masses.append(mass)
        done |= wanted
        wanted = ndimage.maximum_filter(is_live, 1 + 2 * int(np.ceil(_RIM / step))) & ~done
    return EstimateGrid(np.vstack(points), step, loadings, np.hstack(masses), _BEYOND_RIM * rim)
