"""Expectations as integrals of the quantile function over the logit of the probability.

In that variable, heavy tails, poles of the density, location and scale all look alike, so one
composite Gauss-Legendre rule serves every continuous law. With p(s) = 1/(1 + exp(−s)),

    E h(ξ) = ∫ h(Q(p(s))) p(s) (1 − p(s)) ds
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from qsym.core.symbols import Floats

Map = Callable[[Floats], Floats]

ORDER = 12
REACH = 230.0  # a tail probability of 1e-100

_STEPS = np.array([1, 2, 3, 4.5, 6, 8, 11, 14, 18, 23, 29, 36, 46, 60, 80, 110, 150, 190, REACH])
_MAX_PANELS = 300
_RESOLVED = 1e-11  # by an 8-point rule; the rules in use have more points


@cache
def _legendre(order: int) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def panels(low: Floats, high: Floats, order: int = ORDER) -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes and weights on each (low, high), along a new last axis."""
    nodes, weights = _legendre(order)
    width = (high - low)[..., None]
    return low[..., None] + width * nodes, width * weights


def logistic_density(logit: Floats) -> Floats:
    tail = np.exp(-np.abs(logit))
    return tail / (1 + tail) ** 2


class Quadrature:
    """Panels that resolve one shape's quantile function, and the rules built on them."""

    def __init__(self, at_logit: Map, logit: Map, kinks: Floats, spread: float) -> None:
        self._at_logit, self._logit, self._spread = at_logit, logit, spread
        kinks = logit(kinks)
        edges = np.unique([*-_STEPS, 0.0, *_STEPS, *kinks[np.abs(kinks) < REACH]])
        self.edges = self._refine(edges[np.abs(at_logit(edges)) < 1e300])
        self._base = cache(self._new_base)

    def _on(self, low: Floats, high: Floats, order: int) -> tuple[Floats, Floats]:
        logits, weights = panels(low, high, order)
        return self._at_logit(logits), weights * logistic_density(logits)

    def _refine(self, edges: Floats) -> Floats:
        low, high = edges[:-1], edges[1:]
        while low.size and edges.size < _MAX_PANELS:
            middle = (low + high) / 2
            starts, ends = np.stack([low, low, middle]), np.stack([high, middle, high])
            nodes, weights = self._on(starts, ends, 8)
            whole, left, right = (nodes * weights).sum(axis=-1)
            size = self._spread + 10 * np.abs(nodes[0] * weights[0]).sum(axis=-1)
            rough = (np.abs(whole - left - right) > _RESOLVED * size) & (high - low > 1e-11)
            edges = np.union1d(edges, middle[rough])
            low, high = np.append(low[rough], middle[rough]), np.append(middle[rough], high[rough])
        return edges

    def _new_base(self, order: int, reach: float) -> tuple[Floats, Floats, Floats]:
        edges = self.edges[np.abs(self.edges) <= reach]
        return edges, *self._on(edges[:-1], edges[1:], order)

    def rule(
        self, cuts: Floats | None = None, order: int = ORDER, reach: float = REACH
    ) -> tuple[Floats, Floats]:
        """Nodes and weights for a function that is smooth between the points `cuts`.

        `cuts` may have leading axes; the result then has one rule for each of their rows.
        """
        edges, nodes, weights = self._base(order, reach)
        if cuts is None or cuts.shape[-1] == 0:
            return nodes.ravel(), weights.ravel()
        cuts = np.sort(np.clip(self._logit(cuts), edges[0], edges[-1]), axis=-1)
        panel = np.clip(np.searchsorted(edges, cuts) - 1, 0, edges.size - 2)
        # Each panel that holds a cut is replaced by its parts between the cuts.
        beyond = np.full((*cuts.shape[:-1], 1), np.inf)
        previous = np.concatenate([-beyond, cuts[..., :-1]], axis=-1)
        last_in_panel = np.concatenate([panel[..., 1:], beyond], axis=-1) != panel
        extra_nodes, extra_weights = self._on(
            np.concatenate([np.maximum(edges[panel], previous), cuts], axis=-1),
            np.concatenate([cuts, np.where(last_in_panel, edges[panel + 1], cuts)], axis=-1),
            order,
        )
        whole = (panel[..., None] != np.arange(edges.size - 1)).all(axis=-2)
        kept = weights * whole[..., None]
        nodes = np.concatenate([np.broadcast_to(nodes, kept.shape), extra_nodes], axis=-2)
        weights = np.concatenate([kept, extra_weights], axis=-2)
        return nodes.reshape(*cuts.shape[:-1], -1), weights.reshape(*cuts.shape[:-1], -1)


def gauss_rule(nodes: Floats, weights: Floats, size: int) -> tuple[Floats, Floats]:
    """Compress a rule to `size` nodes that keep its first 2 size - 1 moments (Lanczos)."""
    if nodes.size <= size:
        return nodes, weights
    centre = weights @ nodes
    basis = [np.sqrt(weights / weights.sum())]
    for _ in range(size - 1):
        vector = (nodes - centre) * basis[-1]
        for _ in range(2):
            vector -= np.array(basis).T @ (np.array(basis) @ vector)
        basis.append(vector / np.linalg.norm(vector))
    points, vectors = np.linalg.eigh((np.array(basis) * (nodes - centre)) @ np.array(basis).T)
    return points + centre, vectors[0] ** 2
