"""Weighted points that stand for the joint law of a few variables."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
import sympy as sp

from qsym.core.symbols import Floats
from qsym.laws.discrete import DiscreteShape
from qsym.laws.quadrature import gauss_rule
from qsym.laws.shape import Law

_MOST_POINTS = 400_000
_COPULA_POINTS = 150_000
_PROBIT_REACH = 20.0


@dataclass(frozen=True)
class Cubature:
    """`rim` marks the outermost points: an integral that they weigh on does not converge."""

    values: dict[sp.Symbol, Floats]
    weights: Floats
    rim: np.ndarray
    probits: dict[sp.Symbol, Floats]


def _grid(axes: list[Floats]) -> list[Floats]:
    return [axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")]


def marginal_rule(law: Law, cuts: Floats, coarse: bool) -> tuple[Floats, Floats, np.ndarray]:
    shape = law.shape
    if isinstance(shape, DiscreteShape):
        return law.place(shape.values), shape.probabilities, np.zeros(shape.values.size, bool)
    nodes, weights = shape.quadrature.rule(law.standardise(cuts), order=9 if coarse else 12)
    order = np.argsort(nodes[weights > 0], kind="stable")
    nodes, weights = nodes[weights > 0][order], weights[weights > 0][order]
    # Floats cannot come as near to a finite end as to infinity.
    left, right = (1e-13 if end.is_finite else 1e-65 for end in shape.support)
    rim = (np.cumsum(weights) < left) | (np.cumsum(weights[::-1])[::-1] < right)
    return law.place(nodes), weights, rim


def product_cubature(
    laws: dict[sp.Symbol, Law], cuts: dict[sp.Symbol, Floats], coarse: bool
) -> Cubature:
    """Independent variables: the product of their rules, compressed where it would be too big."""
    rules = [marginal_rule(law, cuts.get(v, np.empty(0)), coarse) for v, law in laws.items()]
    if sum(not law.shape.discrete for law in laws.values()) > 2 or (
        np.prod([float(rule[0].size) for rule in rules]) > 2 * _MOST_POINTS
    ):
        size = min(int(_MOST_POINTS ** (1 / len(rules))), 24)
        size = max(size * 3 // 4 if coarse else size, 1)
        small = (gauss_rule(x[w > 1e-30], w[w > 1e-30], size) for x, w, _ in rules)
        rules = [(x, w, np.zeros(x.size, bool)) for x, w in small]
    nodes, weights, rims = (_grid(list(axes)) for axes in zip(*rules, strict=True))
    values = dict(zip(laws, nodes, strict=True))
    return Cubature(values, reduce(np.multiply, weights), reduce(np.logical_or, rims), {})


def copula_cubature(laws: dict[sp.Symbol, Law], correlation: Floats, coarse: bool) -> Cubature:
    """Variables joined by a Gaussian copula: Gauss-Hermite points in their probits."""
    from scipy.interpolate import CubicSpline
    from scipy.special import log_ndtr

    size = min(int(_COPULA_POINTS ** (1 / len(laws))), 100)
    nodes, weights = np.polynomial.hermite_e.hermegauss(max(size * 4 // 5 if coarse else size, 1))
    weight = reduce(np.multiply, _grid([weights / weights.sum()] * len(laws)))
    probits = (np.linalg.cholesky(correlation) @ _grid([nodes] * len(laws)))[:, weight > 1e-60]
    knots = np.linspace(-_PROBIT_REACH, _PROBIT_REACH, 4001)
    values = {}
    for (variable, law), probit in zip(laws.items(), probits, strict=True):
        exact = law.shape.at_logit(log_ndtr(knots) - log_ndtr(-knots))
        usable = np.abs(exact) < 1e150
        spline = CubicSpline(knots[usable], exact[usable])
        inside = spline(np.clip(probit, *knots[usable][[0, -1]]))
        values[variable] = law.place(inside.clip(*map(float, law.shape.support)))
    weight = weight[weight > 1e-60]
    return Cubature(values, weight, weight < 1e-45, dict(zip(laws, probits, strict=True)))
