"""An estimate's mean and mean square from its tail probabilities, with a bound on the error.

With G(t) the chance that the estimate T lies beyond t, away from zero,

    E T = ∫ sign(t) G(t) dt        E T² = ∫ 2 |t| G(t) dt − E(gap²)/4

Where the roots fill an interval, G counts each of its ends one half, and the last term turns the
mean of the ends' squares into the square of the midpoint. It is half of ∫ tied(t) dt, where
tied(t) is the expected length of the interval above t, counted when t lies in it.

Each panel of t holds 25 Chebyshev points, with both ends. G is monotone, so no step hides between
them. A panel is halved until the four highest of its Chebyshev coefficients are negligible, and
these, which a coarser rule would miss, are its error.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev

from qsym.core.symbols import Floats

POINTS = (chebyshev.chebpts2(25) + 1) / 2
_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(2 * POINTS - 1, POINTS.size - 1))
_WEIGHTS = np.array([1 / (1 - k * k) for k in range(0, POINTS.size, 2)]) @ _COEFFICIENTS[::2]
_MOST_PANELS = 400


@dataclass(frozen=True)
class Tail:
    """G and tied, each with a bound on its error: a row for each t, a column for each estimate."""

    chance: Floats
    chance_error: Floats
    tied: Floats
    tied_error: Floats


@dataclass(frozen=True)
class Effort:
    """The error to aim at, relative to the estimate's spread, and how much finer than that needs
    every grid is to start. Only checks of the bounds ask for a finer start."""

    tolerance: float
    finer: int = 0


def roughness(values: Floats) -> Floats:
    """The size of the highest Chebyshev coefficients of values at POINTS, along the first axis."""
    return np.abs(np.tensordot(_COEFFICIENTS[-4:], values, 1)).sum(axis=0)


def integrate_side(
    tail: Callable[[Floats], Tail],
    unit: float,
    cuts: Floats,
    tail_index: float,
    effort: Effort,
    farthest: float,
) -> tuple[Floats, Floats]:
    """The two integrals over |t| on one side of zero, and their errors: 2 by the estimates.

    `unit` is about the estimate's spread, and `cuts` are distances at which G may have a kink.
    The estimate has moments below `tail_index`; with no variance, the second integral is void.
    """
    goal = effort.tolerance * np.array([[unit], [unit**2 if tail_index > 2 else np.inf]])
    total, error, low, count = np.zeros((2, 1)), np.zeros((2, 1)), 0.0, 0
    while True:
        high = max(low + 3 * unit / (1 + effort.finer / 5), 1.5 * low)
        edges = np.union1d([low, high], cuts[(low < cuts) & (cuts < high)])
        waiting = list(pairwise(edges))[::-1]
        while waiting:
            start, end = waiting.pop()
            t = start + (end - start) * POINTS
            found, count = tail(t), count + 1
            twice = 2 * t[:, None]
            values = np.stack([found.chance, twice * found.chance - found.tied / 2], axis=1)
            errors = np.stack(
                [found.chance_error, twice * found.chance_error + found.tied_error / 2], axis=1
            )
            rough = (end - start) * roughness(values)
            inherited = (end - start) * np.tensordot(_WEIGHTS, errors, 1)
            if (rough > goal / 4 + 2 * inherited).any() and count < _MOST_PANELS:
                middle = (start + end) / 2
                waiting += [(middle, end), (start, middle)]
            else:
                total = total + (end - start) * np.tensordot(_WEIGHTS, values, 1)
                error = error + rough + inherited
        # Beyond the last panel G falls at least like the power t^(−index).
        last, last_error = np.abs(found.chance[-1]), found.chance_error[-1]
        index = min(tail_index, 3.0)
        factors = np.array([[high / (index - 1)], [2 * high**2 / (index - 2) if index > 2 else 0]])
        is_spent = (factors * last <= goal / 4).all(axis=0) | (last <= last_error)
        if is_spent.all() or high > farthest * unit:
            return total, error + factors * (last + last_error)
        low = high
