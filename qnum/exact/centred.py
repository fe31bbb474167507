"""A continuous law measured from a centre, on panels that resolve its density.

At n = 1e12 an estimate lies within 1e-6 of the centre, and a difference of two values of the
distribution function would keep ten digits. So a narrow interval's mass is an integral of the
density, which keeps them all.
"""

from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise
from math import ceil

import numpy as np
import sympy as sp

from qsym.core.symbols import Floats, U, vectorised
from qsym.laws.quadrature import panels
from qsym.laws.shape import Shape

EPSILON = float(np.finfo(float).eps)

_TAIL_LOGITS = np.array([3.0, 8, 18, 32, 48, 70, 110, 160, 230])
_RESOLVED = 1e-10  # by 8 points
_NARROWEST, _TINY = 1e-11, 1e-3  # of the interquartile range
_MOST_PANELS = 400


def gauss_panels(edges: Floats, points: int) -> tuple[Floats, Floats]:
    """A rule on each panel along the last axis; above 16 points, several rules side by side."""
    low, width = edges[..., :-1, None], np.diff(edges)[..., None]
    nodes, weights = _unit_rule(points)
    return low + width * nodes, width * weights


def spreads_of(values: Floats, weights: Floats) -> Floats:
    """At each node, the standard deviation of the values on its panel, which is the last axis."""
    mass = weights.sum(axis=-1) + 1e-300
    deviations = values - (np.einsum("...i,...i", weights, values) / mass)[..., None]
    variance = np.einsum("...i,...i", weights * deviations, deviations) / mass
    return np.broadcast_to(np.sqrt(variance)[..., None], values.shape)


def without_empty(edges: Floats) -> Floats:
    """Rows of sorted edges, less as many of their empty panels as all the rows can spare."""
    is_new = np.diff(edges, prepend=-np.inf) > 0
    kept = np.repeat(edges[:, -1:], is_new.sum(axis=1).max(), axis=1)
    kept[np.nonzero(is_new)[0], (np.cumsum(is_new, axis=1) - 1)[is_new]] = edges[is_new]
    return kept


@lru_cache
def _unit_rule(points: int) -> tuple[Floats, Floats]:
    """Never fewer nodes than asked for: a refinement that added none would show no error."""
    parts = ceil(points / 16)
    edges = np.linspace(0, 1, parts + 1)
    nodes, weights = panels(edges[:-1], edges[1:], ceil(points / parts))
    return nodes.ravel(), weights.ravel()


class CentredLaw:
    """The law of ξ − centre, where ξ follows the shape.

    Attributes:
        kinks: Where the density is not smooth, with the finite ends of the support.
        edges: Panels on which 8 points integrate the density to 1e-10, unless `has_pole`.
        noise: The relative error of the shape's own functions, from their disagreement.
    """

    def __init__(self, shape: Shape, centre: sp.Expr) -> None:
        self.shape, self.centre = shape, float(centre)
        points = [point for point in (*shape.kinks, *shape.support) if point.is_finite]
        self.kinks = np.unique([float(point - centre) for point in points])
        self.median = float(shape.ppf(np.array([0.5]))[0]) - self.centre
        self._density: Callable[..., Floats] = shape.pdf
        self.edges = self._merged(self._refined(self._first_edges()))
        self._density = self._quickest_density()
        low, widths = self.edges[:-1], np.diff(self.edges)
        masses = self.between(low, self.edges[1:])
        mismatch = np.abs(self._integral(low, widths, 32) - masses)
        is_tiny = widths < _TINY * shape.spread
        self.has_pole = bool((mismatch[is_tiny] > 1e-15).any())
        # A tiny panel is given its right mass, so a mismatch there only misplaces some of it.
        mismatch[is_tiny] *= widths[is_tiny] / shape.spread
        self.noise = 4 * EPSILON + float(mismatch[is_tiny | (masses > 1e-3)].sum())

    def _first_edges(self) -> Floats:
        edges = [self.kinks, np.array([self.median])]
        for sign, end in zip((-1, 1), self.shape.support, strict=True):
            if not end.is_finite:
                far = self.shape.at_logit(sign * _TAIL_LOGITS) - self.centre
                far = far[np.abs(far) < 1e100]
                # Stop at the first edge beyond which no part of a second moment is left.
                left = np.exp(-_TAIL_LOGITS[: far.size]) * self._leverage(far)
                edges.append(far[: np.count_nonzero(left > 1e-18) + 1])
        found = np.unique(np.concatenate(edges))
        near_kink = np.abs(found[:, None] - self.kinks) < 1e-6 * self.shape.spread
        return np.union1d(found[~near_kink.any(axis=1)], self.kinks)

    def _leverage(self, u: Floats) -> Floats:
        return 1 + ((u - self.median) / self.shape.spread) ** 2

    def _is_rough(self, low: Floats, high: Floats) -> np.ndarray:
        masses = self.between(low, high)
        error = np.abs(self._integral(low, high - low, 8) - masses)
        # Far out an error counts for more, since it is one in a second moment.
        leverage = self._leverage(np.clip(self.median, low, high))
        is_rough = (error > _RESOLVED) | (error * leverage > _RESOLVED) & (error > 1e-9 * masses)
        return is_rough & (high - low > _NARROWEST * self.shape.spread)

    def _refined(self, edges: Floats) -> Floats:
        """Halve rough panels; far out, halve their logarithm."""
        while (rough := self._is_rough(edges[:-1], edges[1:])).any() and edges.size < _MOST_PANELS:
            ends = np.arcsinh((edges - self.median) / self.shape.spread)
            middles = np.sinh((ends[:-1] + ends[1:])[rough] / 2)
            edges = np.union1d(edges, self.median + self.shape.spread * middles)
        return edges

    def _merged(self, edges: Floats) -> Floats:
        """Halving toward a singular point leaves more narrow panels than it needs."""
        kept = [edges[0]]
        for edge, following in pairwise(edges[1:]):
            is_narrow = following - kept[-1] < self.shape.spread / 20 and edge not in self.kinks
            if not is_narrow or self._is_rough(np.array(kept[-1:]), np.array([following]))[0]:
                kept.append(edge)
        return np.array([*kept, edges[-1]])

    def _quickest_density(self) -> Callable[..., Floats]:
        """The density's formula is several times faster than SciPy, but it may overflow."""
        shape = self.shape
        if shape.density is None or shape.density.expression().has(sp.Integral):
            return shape.pdf
        formula = vectorised(shape.density.expression(), U)
        low, high = map(float, shape.support)

        def density(x: Floats) -> Floats:
            return np.where((low <= x) & (x <= high), formula(x), 0.0)

        x = self.centre + gauss_panels(self.edges, 8)[0]
        try:
            return density if np.allclose(density(x), shape.pdf(x), 1e-13, 0) else shape.pdf
        except (OverflowError, NameError):  # a huge constant, or a function that NumPy lacks
            return shape.pdf

    def pdf(self, u: Floats) -> Floats:
        density = self._density(self.centre + u)
        return np.where(np.isfinite(density), density, 0.0)

    def _integral(self, low: Floats, width: Floats, points: int) -> Floats:
        nodes, weights = _unit_rule(points)
        return width * (self.pdf(low[..., None] + width[..., None] * nodes) @ weights)

    def sides(self, u: Floats) -> tuple[Floats, Floats]:
        """The masses below and above u, each with its own digits."""
        tail, is_low = np.empty(u.shape), u < self.median
        tail[is_low] = self.shape.cdf(self.centre + u[is_low])
        tail[~is_low] = self.shape.sf(self.centre + u[~is_low])
        return np.where(is_low, tail, 1 - tail), np.where(is_low, 1 - tail, tail)

    def between(self, low: Floats, high: Floats) -> Floats:
        """The mass between two points, from the nearer tail."""
        below, above = self.sides(np.stack([low, high]))
        return np.where(below[0] < 0.5, below[1] - below[0], above[0] - above[1])

    def gained(self, start: Floats, move: Floats) -> tuple[Floats, Floats]:
        """F(start + move) − F(start), and a bound on its rounding error."""
        start, move = np.broadcast_arrays(start, move)
        low, width = start + np.minimum(move, 0), np.abs(move)
        # A narrow interval meets at most one edge, and is integrated on both sides of it.
        edges = np.concatenate([[-np.inf], self.edges, [np.inf, np.inf]])
        panel = np.searchsorted(edges, low, side="right") - 1
        with np.errstate(invalid="ignore"):
            room = np.diff(edges)
        first = np.minimum(edges[panel + 1] - low, width)
        narrow = (8 * width <= room[panel]) & ((first == width) | (8 * width <= room[panel + 1]))
        narrow &= (edges[1] <= low) & (low + width <= edges[-3])
        if self.has_pole:
            narrow &= np.minimum(room[panel], room[panel + 1]) > _TINY * self.shape.spread
        mass = self._integral(np.stack([low, low + first]), np.stack([first, width - first]), 7)
        mass = mass.sum(axis=0)
        size = mass.copy()
        if not narrow.all():
            below, above = self.sides(np.stack([low[~narrow], (low + width)[~narrow]]))
            mass[~narrow] = np.where(below[0] < 0.5, below[1] - below[0], above[0] - above[1])
            size[~narrow] = np.minimum(below[1], above[0])
        return np.sign(move) * mass, self.noise * size

    def gained_area(self, start: Floats, move: Floats, points: int) -> Floats:
        """∫ F(start + v) − F(start) dv from 0 to move, which is ∫ |move − v| f(start + v) dv."""
        start, move = start[:, None], move[:, None]
        edges = without_empty((self.edges - start).clip(np.minimum(move, 0), np.maximum(move, 0)))
        v, widths = gauss_panels(edges, points)
        weights = self.weights(start + edges, start[..., None] + v, widths)
        return np.einsum("rpn,rpn->r", weights, np.abs(move[..., None] - v))

    def weights(self, edges: Floats, nodes: Floats, widths: Floats) -> Floats:
        """The probabilities of a rule's nodes. Beside a pole only a panel's total is known."""
        weights = widths * self.pdf(nodes)
        if not self.has_pole:
            return weights
        low, high = edges[..., :-1], edges[..., 1:]
        panel = np.searchsorted(self.edges[1:-1], (low + high) / 2)
        near = (np.diff(self.edges)[panel] < _TINY * self.shape.spread) & (low < high)
        shares = weights[near] + 1e-300
        masses = self.between(low[near], high[near]).clip(0)
        weights[near] = shares / shares.sum(axis=-1, keepdims=True) * masses[:, None]
        return weights


centred_law = lru_cache(maxsize=64)(CentredLaw)
