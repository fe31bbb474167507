"""The shift of the error at which the score has mean zero.

Write m(c) for that mean at the shift c. The expected loss falls at the rate m(c), so its local
minima are where m falls through zero. A monotone score has one; of several, the lowest is meant.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qsym.core.errors import ConditionError
from qsym.core.symbols import Floats
from qsym.laws.quadrature import panels
from qsym.laws.shape import Shape

Mean = Callable[[Floats], Floats]  # m at each shift; NaN where it overflows

_NOISE = 1e-10  # of the mean's size
_TIE = 1e-6  # of the loss's range between the roots


@dataclass(frozen=True)
class Roots:
    """`best` minimises the loss; `others` are its other minima, and the maxima between them."""

    best: float
    others: tuple[float, ...] = ()


class TiedRoots(ConditionError):
    """Two shifts give the least loss."""

    def __init__(self, first: float, second: float) -> None:
        super().__init__(first, second)
        self.shifts = first, second


def infinite_moment() -> ConditionError:
    return ConditionError("a moment of the score is infinite, or too nearly so to compute")


def _no_root() -> ConditionError:
    return ConditionError("no shift of the error gives the score a mean of zero")


def _between(mean: Mean, low: float, high: float, shape: Shape) -> float:
    from scipy.optimize import brentq

    return brentq(lambda c: mean(np.array([c]))[0], low, high, xtol=1e-15 * shape.spread)


def only_root(mean: Mean, shape: Shape) -> Roots:
    """For a monotone score: widen a bracket about the median."""
    median = float(shape.ppf(np.array([0.5]))[0])
    for width in shape.spread * 2.0 ** np.arange(-6, 60):
        left, right = mean(np.array([median - width, median + width]))
        if np.isnan(left + right):
            raise infinite_moment()
        if left > 0 > right:
            return Roots(_between(mean, median - width, median + width, shape))
    raise _no_root()


def every_root(mean: Mean, shape: Shape, landmarks: Floats) -> Roots:
    """For any score. `landmarks` are the offsets from the shift at which the score turns."""
    grid = _shifts(shape, landmarks)
    values = mean(grid)
    low, high = shape.at_logit(np.array([-3.0, 3.0]))
    central = np.abs(values[(low <= grid) & (grid <= high)])
    if np.isnan(central).all():
        raise infinite_moment()
    clear = np.abs(values) > _NOISE * np.nanmax(central)
    points, signs = grid[clear], np.sign(values[clear])
    changes = np.flatnonzero(signs[:-1] != signs[1:])
    roots = np.array([_between(mean, points[i], points[i + 1], shape) for i in changes])
    is_minimum = signs[changes] > 0
    if not roots.size:
        raise _no_root()
    if roots.size == 1 and is_minimum[0]:
        return Roots(roots[0])
    edges = np.union1d(grid[np.isfinite(values)], roots)
    losses = _losses(mean, edges, np.searchsorted(edges, roots[0]))
    at_roots = losses[np.searchsorted(edges, roots)]
    tie = _TIE * np.ptp(at_roots)
    if not is_minimum.any() or min(losses[0], losses[-1]) < at_roots.min() - tie:
        raise ConditionError(
            "the expected loss has no least value: it is lower far away than at any root of the "
            "score's mean"
        )
    lowest = roots[is_minimum & (at_roots <= at_roots[is_minimum].min() + tie)]
    if lowest.size > 1:
        raise TiedRoots(*lowest[:2])
    others = roots[roots != lowest[0]]
    others[np.abs(others) < 1e-8 * shape.spread] = 0.0
    return Roots(lowest[0], tuple(others))


def _shifts(shape: Shape, landmarks: Floats) -> Floats:
    """Shifts that are dense where the law is, or where it meets a turn of the score."""
    edges = shape.quadrature.edges
    quantiles = shape.at_logit(np.union1d(np.linspace(-8, 8, 81), edges[np.abs(edges) < 15]))
    coarse = shape.at_logit(np.linspace(-4, 4, 9))
    met = (coarse[:, None] - np.append(landmarks, 0.0)).ravel()
    far = shape.spread * 2.0 ** np.arange(12)
    across = np.linspace(met.min(), met.max(), 81)
    return np.unique(np.concatenate([quantiles, met, across, met.min() - far, met.max() + far]))


def _losses(mean: Mean, edges: Floats, origin: int) -> Floats:
    """−∫ m from edges[origin] to each edge, summed outwards so that far panels cost no digits."""
    nodes, weights = panels(edges[:-1], edges[1:], 4)
    falls = np.nansum(weights * mean(nodes.ravel()).reshape(nodes.shape), axis=-1)
    before = np.cumsum(falls[:origin][::-1])[::-1]
    return np.concatenate([before, [0.0], -np.cumsum(falls[origin:])])
