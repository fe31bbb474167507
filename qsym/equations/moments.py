"""The moments of a system's derivatives at one θ, by quadrature.

A delta is integrated as the limit that defines it. K is a polynomial on (−1, 1), flat at both ends,
with ∫K = 1 and no other moment below the eighth. So for a function that is smooth across the switch

    E[φ δ⁽ᵐ⁾(h)] = E[φ K⁽ᵐ⁾(h/ε)]/εᵐ⁺¹ + O(ε⁸)

This needs no derivative of a density, and holds where switches cross.
"""

from collections.abc import Iterator, Sequence
from functools import cache, reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Legendre

from qsym.core.symbols import Floats
from qsym.equations.calculus import Reduced, derivative, has_delta, reduced
from qsym.equations.points import Points
from qsym.equations.row import is_within
from qsym.equations.rule import Rule
from qsym.equations.switches import ABSENT, DELTA, States
from qsym.expansion.delta import Orders

_CHUNK = 20_000  # points
_NEGLIGIBLE = 1e-22  # the weight of a point that is so far out that a formula may overflow there


@cache
def kernel(order: int) -> Legendre:
    """K's derivative of this order."""
    t = Legendre([0, 1])  # in this basis nothing cancels
    basis = [(1 - t**2) ** 4 * t ** (2 * j) for j in range(4)]
    moments = [[(each * t ** (2 * m)).integ(lbnd=-1)(1) for each in basis] for m in range(4)]
    weights = np.linalg.solve(moments, [1, 0, 0, 0])
    return sum(map(Legendre.__mul__, basis, weights), Legendre([0])).deriv(order)


class Sums(NamedTuple):
    mean: Floats
    gross: Floats


class Moments:
    """On one rule. `squared` is what E[φ δ²] is taken to be, in units of E[φ δ]/ε."""

    def __init__(self, rule: Rule, squared: float = 0.0) -> None:
        self.rule, self.row, self.theta, self._squared = rule, rule.row, rule.theta, squared
        self.regular = cache(self._regular)
        self.singular = cache(self._singular)

    def __getitem__(self, orders: Orders) -> Floats:
        """E of the product of these derivatives of s, with the axes of each one after another."""
        return self.regular(orders).mean + self.singular(orders).mean

    def gross(self, orders: Orders) -> Floats:
        """The same with absolute values, which is finite only if the moment exists."""
        return self.regular(orders).gross + self.singular(orders).gross

    def _regular(self, orders: Orders) -> Sums:
        """The part without deltas."""
        row, theta, total = self.row, self.theta, self._zeros(orders)
        for points in in_chunks(self.rule.whole):
            sides = row.sides(points.values, theta)
            found = {j: row.regular(j, points.values, theta, sides) for j in set(orders)}
            total += _sums([found[j] for j in orders], points.weights)
        return Sums(*(row.in_full(each, orders) for each in total))

    def _singular(self, orders: Orders, switch: int | None = None) -> Sums:
        """The part with deltas; or only that with a delta of one switch."""
        row, total = self.row, self._zeros(orders)
        for factors in product(*(derivative(row.system, order) for order in orders)):
            for term in reduced(factors) if any(map(has_delta, factors)) else ():
                for points in in_chunks(self._points_of(term, switch)):
                    pairs = zip(orders, factors, strict=True)
                    values = [row.factor(j, each, points.values, self.theta) for j, each in pairs]
                    total += _sums(values, points.weights)
        return Sums(*(row.in_full(each, orders) for each in total))

    def _zeros(self, orders: Orders) -> Floats:
        return np.zeros((2, *(len(self.row.entries(order)) for order in orders)))

    def _points_of(self, term: Reduced, switch: int | None) -> Points:
        deltas = [i for i, state in enumerate(term.states) if state >= DELTA]
        # A switch that moves with the pivot has the better points.
        own = max(deltas, key=self.rule.crosses_pivot.__getitem__)
        size = float(term.weight) * (self._squared / self.rule.widths[own] if term.divergent else 1)
        if switch not in (None, *deltas) or not size:
            return Points({}, np.empty(0))
        points = self._weighted(self.rule.near(own), term.states)
        return Points(points.values, size * points.weights)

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


def in_chunks(points: Points) -> Iterator[Points]:
    for start in range(0, points.weights.size, _CHUNK):
        yield points.where(slice(start, start + _CHUNK))


def _sums(factors: Sequence[Floats], weights: Floats) -> Floats:
    """Σ weight × the outer product of the factors, and the same of their absolute values."""
    is_far = np.abs(weights) < _NEGLIGIBLE
    kept = [
        f if np.isfinite(f).all() else np.where(is_far & ~np.isfinite(f), 0, f) for f in factors
    ]
    return np.array([_summed(kept, weights), _summed(list(map(np.abs, kept)), np.abs(weights))])


def _summed(factors: Sequence[Floats], weights: Floats) -> Floats:
    *first, last = factors
    with np.errstate(all="ignore"):
        return reduce(lambda left, right: left[..., None, :] * right, first, weights) @ last.T


def is_finite(coarse: Floats, far: Floats) -> np.ndarray:
    """Whether each mean absolute value converges, from the rules COARSE and FAR."""
    with np.errstate(all="ignore"):
        return np.isfinite(far) & ((far < 1.02 * coarse) | (far < 1e-25))
