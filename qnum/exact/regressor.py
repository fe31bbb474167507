"""The one regressor as weighted nodes: its atoms, or a rule whose panels move with t.

A row's chances are not smooth in x where a break of the score meets a kink of the error, that is
where scale(x) × kink = break + x t. The rule is cut there, and at the error's other edges too.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import sympy as sp

from qnum.exact.centred import centred_law, gauss_panels, spreads_of, without_empty
from qsym.algebra.pieces import split
from qsym.core.errors import InputError
from qsym.core.symbols import Floats, vectorised
from qsym.laws.discrete import DiscreteShape
from qsym.moments.target import Target


@dataclass(frozen=True)
class Nodes:
    """The rules for several t, one after another.

    Attributes:
        owner: The index of each node's t.
        stretch: The error's scale at x.
        spreads: The standard deviation of x on the node's panel; zero for an atom.
    """

    owner: np.ndarray
    x: Floats
    stretch: Floats
    weights: Floats
    spreads: Floats

    def only(self, kept: np.ndarray | slice) -> "Nodes":
        return Nodes(*(column[kept] for column in vars(self).values()))


class DiscreteRegressor:
    """An intercept, a discrete law, or fixed rows, whose shares are then the `weights`."""

    noise = 0.0

    def __init__(self, target: Target, values: list[Floats], weights: Floats) -> None:
        design, live = target.design, weights > 1e-30
        variables = design.columns[0].free_symbols
        self.x, self.stretch = (
            np.broadcast_to(vectorised(formula, *variables)(*values), weights.shape)[live]
            for formula in (design.columns[0], target.unit * design.scale)
        )
        self.weights = weights[live]

    def nodes(self, t: Floats, points: int) -> Nodes:
        x, stretch, weights = (np.tile(a, t.size) for a in (self.x, self.stretch, self.weights))
        return Nodes(np.repeat(np.arange(t.size), self.x.size), x, stretch, weights, 0 * x)


class ContinuousRegressor:
    """x and the scale are functions of one variable v, which follows a standard shape."""

    def __init__(self, target: Target, variable: sp.Symbol) -> None:
        design, law = target.design, target.design.regressors.laws[variable]
        placed = {variable: law.loc + law.scale * variable}
        self._x = vectorised(design.columns[0].xreplace(placed), variable)
        self._stretch = vectorised(target.unit * design.scale.xreplace(placed), variable)
        self._law = centred_law(law.shape, sp.S.Zero)
        self.noise, self._edges = self._law.noise, self._law.edges
        with suppress(InputError):  # the refinement then has to find the scale's kinks
            kinks = law.standardise(np.array(split(design.scale, variable).breaks, dtype=float))
            self._edges = np.union1d(self._edges, kinks.clip(self._edges[0], self._edges[-1]))
        self._grid = np.union1d(self._edges, gauss_panels(self._edges, 4)[0])
        breaks = np.array(target.score.psi.breaks or [0], dtype=float)
        error_edges = centred_law(target.shape, target.centre).edges
        self._pairs = np.reshape(np.meshgrid(error_edges, breaks), (2, -1))

    def nodes(self, t: Floats, points: int) -> Nodes:
        own = np.tile(self._edges, (t.size, 1))
        edges = without_empty(np.sort(np.hstack([own, self._crossings(t)])))
        v, widths = gauss_panels(edges, points)
        weights, x, stretch = self._law.weights(edges, v, widths), self._x(v), self._stretch(v)
        live = (weights > 1e-200) & (stretch > 0)
        spreads = spreads_of(x, weights)
        return Nodes(np.nonzero(live)[0], x[live], stretch[live], weights[live], spreads[live])

    def _miss(self, v: Floats, t: Floats, edge: Floats, at: Floats) -> Floats:
        return self._stretch(v) * edge - at - t * self._x(v)

    def _crossings(self, t: Floats) -> Floats:
        """For each t, the v at which a break meets an edge; padded with the first edge."""
        misses = self._miss(self._grid, t[:, None, None], *self._pairs[..., None])
        owner, pair, cell = np.nonzero((misses[..., :-1] < 0) != (misses[..., 1:] < 0))
        low, high = self._grid[cell], self._grid[cell + 1]
        at_low, at_high = misses[owner, pair, cell], misses[owner, pair, cell + 1]
        for _ in range(30):  # false position, which is exact at once where x and scale are linear
            root = low + (high - low) * (at_low / (at_low - at_high))
            at_root = self._miss(root, t[owner], *self._pairs[:, pair])
            if (np.abs(at_root) <= 1e-12 * np.abs(at_low - at_high)).all():
                break
            above = (at_root < 0) == (at_low < 0)
            low, at_low = np.where(above, root, low), np.where(above, at_root, at_low)
            high, at_high = np.where(above, high, root), np.where(above, at_high, at_root)
        place = np.arange(owner.size) - owner.searchsorted(owner)
        crossings = np.full((t.size, place.max(initial=0) + 1), self._edges[0])
        crossings[owner, place] = root
        return crossings


def regressor_of(target: Target) -> DiscreteRegressor | ContinuousRegressor:
    regressors = target.design.regressors
    if not target.design.columns[0].free_symbols:
        return DiscreteRegressor(target, [], np.ones(1))
    (variable,) = target.design.columns[0].free_symbols
    if regressors.rows:
        values, counts = np.unique(regressors.rows[variable], return_counts=True)
        return DiscreteRegressor(target, [values], counts / counts.sum())
    law = regressors.laws[variable]
    if isinstance(law.shape, DiscreteShape):
        return DiscreteRegressor(target, [law.place(law.shape.values)], law.shape.probabilities)
    return ContinuousRegressor(target, variable)
