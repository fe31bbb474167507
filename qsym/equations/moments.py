"""The moments of a system's derivatives at one θ, by quadrature.

A delta is integrated as the limit that defines it. K is a polynomial on (−1, 1), flat at both ends,
with ∫K = 1 and no other moment below the eighth. So for a function that is smooth across the switch

    E[φ δ⁽ᵐ⁾(h)] = E[φ K⁽ᵐ⁾(h/ε)]/εᵐ⁺¹ + O(ε⁸)

This needs no derivative of a density, and holds where switches cross.
"""

from collections.abc import Iterator, Sequence
from functools import cache, reduce
from itertools import product

import numpy as np
from numpy.polynomial import Polynomial

from qsym.core.symbols import Floats
from qsym.equations.calculus import derivative, has_delta, reduced
from qsym.equations.points import Points, Rule
from qsym.equations.row import is_within
from qsym.equations.switches import ABSENT, DELTA, States
from qsym.expansion.delta import Orders

_CHUNK = 20_000  # points
_NEGLIGIBLE = 1e-22  # the weight of a point that is so far out that a formula may overflow there


@cache
def kernel(order: int) -> Polynomial:
    """K's derivative of this order."""
    t = Polynomial([0, 1])
    basis = [(1 - t**2) ** 4 * t ** (2 * j) for j in range(4)]
    moments = [[(each * t ** (2 * m)).integ(lbnd=-1)(1) for each in basis] for m in range(4)]
    weights = np.linalg.solve(moments, [1, 0, 0, 0])
    return sum(map(Polynomial.__mul__, basis, weights), Polynomial([0])).deriv(order)


class Moments:
    """On one rule. `squared` is what E[φ δ²] is taken to be, in units of E[φ δ]/ε."""

    def __init__(self, rule: Rule, squared: float = 0.0) -> None:
        self.rule, self.row, self.theta, self._squared = rule, rule.row, rule.theta, squared
        self.regular = cache(self._regular)
        self.singular = cache(self._singular)

    def __getitem__(self, orders: Orders) -> Floats:
        """E of the product of these derivatives of s, with the axes of each one after another."""
        return self.regular(orders)[0] + self.singular(orders)

    def gross(self, orders: Orders) -> Floats:
        """The mean absolute value of the part without deltas."""
        return self.regular(orders)[1]

    def _regular(self, orders: Orders) -> tuple[Floats, Floats]:
        row, theta = self.row, self.theta
        total, gross = np.zeros((2, *(len(row.entries(order)) for order in orders)))
        for points in _in_chunks(self.rule.whole):
            sides = row.sides(points.values, theta)
            found = {j: row.regular(j, points.values, theta, sides) for j in set(orders)}
            factors = [_without_overflow(found[j], points.weights) for j in orders]
            total += _mean_product(factors, points.weights)
            gross += _mean_product(list(map(np.abs, factors)), points.weights)
        return row.in_full(total, orders), row.in_full(gross, orders)

    def _singular(self, orders: Orders, switch: int | None = None) -> Floats:
        """The part with deltas; or only that with a delta of one switch."""
        row, theta = self.row, self.theta
        total = np.zeros([len(row.entries(order)) for order in orders])
        for factors in product(*(derivative(row.system, order) for order in orders)):
            for weight, states, divergent in (
                reduced(factors) if any(map(has_delta, factors)) else ()
            ):
                deltas = [i for i, state in enumerate(states) if state >= DELTA]
                if switch not in (None, *deltas) or (divergent and not self._squared):
                    continue
                # A switch that holds the pivot has the better points.
                own = max(deltas, key=lambda i: row.switches[i].has(row.pivot))
                size = float(weight) * (self._squared / self.rule.widths[own] if divergent else 1)
                for points in _in_chunks(self._weighted(self.rule.near(own), states)):
                    pairs = zip(orders, factors, strict=True)
                    values = [row.factor(j, each, points.values, theta) for j, each in pairs]
                    values = [_without_overflow(each, np.abs(points.weights)) for each in values]
                    total += size * _mean_product(values, points.weights)
        return row.in_full(total, orders)

    def on_surface(self, switch: int) -> Points:
        """With δ(h) in their weights."""
        states = tuple(DELTA if i == switch else ABSENT for i in range(len(self.row.switches)))
        return self._weighted(self.rule.near(switch), states)

    def _weighted(self, points: Points, states: States) -> Points:
        """With a product of steps and deltas in their weights."""
        heights = self.row.function(*self.row.switches)(points.values, self.theta)
        weights = points.weights * is_within(states, heights > 0)
        for state, h, width in zip(states, heights, self.rule.widths, strict=True):
            if state >= DELTA:
                order, t = state - DELTA, h / width
                delta = kernel(order)(t.clip(-1, 1)) / width ** (order + 1)
                weights = weights * np.where(np.abs(t) < 1, delta, 0.0)
        return Points(points.values, weights).where(weights != 0)


def _in_chunks(points: Points) -> Iterator[Points]:
    for start in range(0, points.weights.size, _CHUNK):
        yield points.where(slice(start, start + _CHUNK))


def _without_overflow(values: Floats, weights: Floats) -> Floats:
    if np.isfinite(values).all():
        return values
    return np.where((weights < _NEGLIGIBLE) & ~np.isfinite(values), 0.0, values)


def _mean_product(factors: Sequence[Floats], weights: Floats) -> Floats:
    """Σ weight × the outer product of the factors, each with a column for each point."""
    *first, last = factors
    with np.errstate(all="ignore"):
        return reduce(lambda left, right: left[..., None, :] * right, first, weights) @ last.T


def is_finite(coarse: Floats, fine: Floats) -> np.ndarray:
    """Whether each mean absolute value converges: the fine rule reaches further into the tails."""
    with np.errstate(all="ignore"):
        return np.isfinite(fine) & ((fine < 1.25 * coarse) | (fine < 1e-25))
