"""The rows of a design as weighted nodes: fixed rows, or a product of Gauss rules."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from itertools import pairwise

import numpy as np
import sympy as sp

from qnum.exact.centred import centred_law, gauss_panels
from qsym.algebra.pieces import split
from qsym.core.errors import InputError
from qsym.core.symbols import Floats, vectorised
from qsym.laws.discrete import DiscreteShape
from qsym.laws.quadrature import gauss_rule
from qsym.laws.shape import Law
from qsym.moments.target import Target

_NOTHING = 1e-17  # of the mass, and of the fourth moment
_STRAIGHT = 3.0  # interquartile ranges, beyond which a Gauss rule works in the logarithm
_FIRST_SIZE, _LARGEST_RULE = 24, 64


@dataclass(frozen=True)
class Rule:
    """x is nodes by k, `stretch` is the error's scale at each, and `weights` sum to one."""

    x: Floats
    stretch: Floats
    weights: Floats


class DesignRule:
    """Rules for the rows x̃ = W x, which have E x̃ x̃′ = I. An intercept stays as it is.

    Attributes:
        whitening: W. A fit x′t is x̃′t̃ with t = W′t̃.
        variables: The random variables that the rows and the scale depend on.
    """

    def __init__(self, target: Target) -> None:
        self.design = design = target.design
        self.is_fixed = bool(design.regressors.rows)
        used = sp.Tuple(design.scale, *design.columns).free_symbols
        self.variables = [v for v in design.regressors.laws if v in used]
        self._formulas = [
            vectorised(formula, *self.variables, *design.regressors.rows)
            for formula in (target.unit * design.scale, *design.columns)
        ]
        self._marginal = cache(self._new_marginal)
        rule = self._unwhitened(_FIRST_SIZE)
        triangle = np.asarray(np.linalg.qr(np.sqrt(rule.weights)[:, None] * rule.x, mode="r"))
        self.whitening = np.linalg.inv(triangle.T * np.sign(np.diag(triangle)))

    def of_size(self, size: int) -> Rule:
        """With about `size` nodes for each variable."""
        rule = self._unwhitened(size)
        return replace(rule, x=rule.x @ self.whitening.T)

    def _unwhitened(self, size: int) -> Rule:
        weights: Floats
        if self.is_fixed:
            values = list(self.design.regressors.rows.values())
            weights = np.ones(values[0].size)
        else:
            rules = [self._marginal(variable, size) for variable in self.variables]
            grids = np.meshgrid(*(nodes for nodes, _ in rules), indexing="ij")
            values = [grid.ravel() for grid in grids]
            weights = np.ravel(np.prod(np.meshgrid(*(w for _, w in rules), indexing="ij"), axis=0))
        table = np.column_stack(
            [np.broadcast_to(f(*values), weights.shape) for f in self._formulas]
        )
        table, place = np.unique(table, axis=0, return_inverse=True)
        weights = np.bincount(place.ravel(), weights).astype(float)
        live = weights > _NOTHING**2
        return Rule(table[live, 1:], table[live, 0], weights[live] / weights.sum())

    def _new_marginal(self, variable: sp.Symbol, size: int) -> tuple[Floats, Floats]:
        """Gauss rules between the scale's kinks; a large one is split into parts of equal mass."""
        law, kinks = self.design.regressors.laws[variable], np.empty(0)
        with suppress(InputError, TypeError):  # the refinement then has to cope with the kinks
            kinks = np.array(split(self.design.scale, variable).breaks, dtype=float)
        parts = 1 if law.shape.discrete else 1 + size // _LARGEST_RULE
        cuts = np.union1d(kinks, law.place(law.shape.ppf(np.arange(1, parts) / parts)))
        size = -(-size // parts)
        nodes, weights = fine_rule(law, cuts, 16 * (1 + size // 12))
        if law.shape.discrete and nodes.size <= size:
            return nodes, weights
        middle, spread = law.place(law.shape.ppf(np.array([0.5])))[0], law.shape.spread
        unit = _STRAIGHT * abs(float(law.scale)) * (spread or 1.0)
        found = []
        for low, high in pairwise([-np.inf, *cuts, np.inf]):
            inside = (low < nodes) & (nodes <= high)
            if inside.any():
                mass, mapped = weights[inside].sum(), np.arcsinh((nodes[inside] - middle) / unit)
                points, shares = gauss_rule(mapped, weights[inside] / mass, size)
                found.append([middle + unit * np.sinh(points), mass * shares])
        nodes, weights = np.hstack(found)
        return nodes, weights


def fine_rule(law: Law, cuts: Floats, points: int) -> tuple[Floats, Floats]:
    """A law's atoms, or `points` nodes on each of its panels; less those that add nothing."""
    if isinstance(law.shape, DiscreteShape):
        nodes, weights = law.shape.values, law.shape.probabilities
    else:
        centred = centred_law(law.shape, sp.S.Zero)
        edges = np.union1d(centred.edges, law.standardise(cuts).clip(*centred.edges[[0, -1]]))
        nodes, widths = gauss_panels(edges, points)
        nodes, weights = nodes.ravel(), centred.weights(edges, nodes, widths).ravel()
    fourth = weights * (nodes - weights @ nodes) ** 4
    live = (weights > _NOTHING) | (fourth > _NOTHING * fourth.sum())
    return law.place(nodes[live]), weights[live] / weights[live].sum()


design_rule = lru_cache(maxsize=16)(DesignRule)
