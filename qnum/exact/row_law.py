"""The law of one row's score x ψ(u − x t), as weighted nodes.

The nodes lie on panels that end wherever the integrand is not smooth: at the score's breaks, at
the error's kinks, and at the x for which a break meets a kink, which moves with t.

The score's mean is zero at t = 0 by the definition of the target. It is therefore found as a
change from t = 0, so that the rounding of the centre is not multiplied by n.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import sympy as sp

from qnum.exact.centred import EPSILON, centred_law, gauss_panels
from qnum.exact.inversion import Rows
from qnum.exact.tails import POINTS, roughness
from qsym.errors import InputError
from qsym.laws.discrete import DiscreteShape
from qsym.pieces import split
from qsym.symbols import Floats, U, vectorised
from qsym.target import Target

_RESOLVED = 1e-13
_MOST_PANELS = 200


@dataclass(frozen=True)
class Regressor:
    """Values of x, the error's scale at each, their probabilities, and their panels' spreads."""

    x: Floats
    stretch: Floats
    weights: Floats
    spreads: Floats


@dataclass(frozen=True)
class Curve:
    """A piece of the score that is not constant, and edges between which it is smooth."""

    psi: Callable[..., Floats]
    low: float
    high: float
    edges: Floats


class RowLaw:
    """One design and tau. `atoms` is the regressor, unless it is continuous."""

    def __init__(self, target: Target) -> None:
        design, psi = target.design, target.score.psi
        self.error = centred_law(target.shape, target.centre)
        self.is_fixed = bool(design.regressors.rows)
        variables = list(design.columns[0].free_symbols)
        self._x = vectorised(design.columns[0], *variables)
        self._stretch = vectorised(target.unit * design.scale, *variables)
        self.atoms: Regressor | None = None
        if not variables:
            self.atoms = self._discrete([], np.ones(1))
        elif self.is_fixed:
            values, counts = np.unique(design.regressors.rows[variables[0]], return_counts=True)
            self.atoms = self._discrete([values], counts / counts.sum())
        else:
            self._law = law = design.regressors.laws[variables[0]]
            self._loc, self._scale = float(law.loc), float(law.scale)
            if isinstance(law.shape, DiscreteShape):
                self.atoms = self._discrete([law.place(law.shape.values)], law.shape.probabilities)
            else:
                self._standard = centred_law(law.shape, sp.S.Zero)
                kinks = law.standardise(_kinks(design.scale, variables[0]))
                edges = self._standard.edges
                self._edges = np.union1d(edges, kinks.clip(edges[0], edges[-1]))
                self._grid = np.union1d(self._edges, gauss_panels(self._edges, 4)[0])
        self.breaks = np.array(psi.breaks, dtype=float)
        self.flat = np.array([not part.has(U) for part in psi.parts])
        self.levels = np.array([part for part in psi.parts if not part.has(U)], dtype=float)
        scale = float(target.unit) * target.shape.spread
        self.curves = [_curve(*span, scale) for span in psi.spans() if span[2].has(U)]
        self._uncut = cache(lambda points: self._continuous(self._edges, points))
        self.noise = self.error.noise + self._drift()

    def _drift(self) -> float:
        """The relative effect of the centre's rounding: that of a slightly different tau."""
        self.noise = 0.0
        rows = self.at(0.0, 32, 1, 0.0)
        mean, square = (rows.counts @ (rows.weights * rows.values**k).sum(axis=1) for k in (1, 2))
        of_regressor = self._standard.noise if self.atoms is None else 0.0
        return float(4 * abs(mean) / np.sqrt(square) + of_regressor)

    def _discrete(self, values: list[Floats], weights: Floats) -> Regressor:
        x, stretch = (f(*values) * np.ones(weights.size) for f in (self._x, self._stretch))
        live = weights > 1e-30
        return Regressor(x[live], stretch[live], weights[live], np.zeros(live.sum()))

    def _continuous(self, edges: Floats, points: int) -> Regressor:
        nodes, widths = gauss_panels(edges, points)
        weights = self._standard.weights(edges, nodes, widths)
        x, stretch = (f(self._loc + self._scale * nodes) for f in (self._x, self._stretch))
        live = (weights > 1e-200) & (stretch > 0)
        return Regressor(x[live], stretch[live], weights[live], _spreads(x, weights)[live])

    def _regressor(self, t: float, points: int) -> Regressor:
        if self.atoms is not None:
            return self.atoms
        cuts = self._crossings(t)
        if cuts.size == 0:
            return self._uncut(points)
        return self._continuous(np.union1d(self._edges, cuts), points)

    def _crossings(self, t: float) -> Floats:
        """The regressor's values at which a break of the score meets an edge of the error."""
        breaks = self.breaks if self.breaks.size else np.zeros(1)
        edge, at = (each.ravel() for each in np.meshgrid(self.error.edges, breaks))

        def miss(v: Floats, edge: Floats, at: Floats) -> Floats:
            placed = self._loc + self._scale * v
            return self._stretch(placed) * edge - at - t * self._x(placed)

        misses = miss(self._grid, edge[:, None], at[:, None])
        pair, cell = np.nonzero(np.sign(misses[:, :-1]) * np.sign(misses[:, 1:]) < 0)
        low, high = self._grid[cell], self._grid[cell + 1]
        at_low, at_high = misses[pair, cell], misses[pair, cell + 1]
        root = low
        for _ in range(30):  # false position, which is exact at once where x and scale are linear
            root = low + (high - low) * at_low / (at_low - at_high)
            at_root = miss(root, edge[pair], at[pair])
            if (np.abs(at_root) <= 1e-12 * np.abs(at_low - at_high)).all():
                break
            above = np.sign(at_root) == np.sign(at_low)
            low, at_low = np.where(above, root, low), np.where(above, at_root, at_low)
            high, at_high = np.where(above, high, root), np.where(above, at_high, at_root)
        return root

    def _on_curve(self, curve: Curve, shift: Floats, stretch: Floats, points: int) -> list[Floats]:
        """ψ, its probabilities and its spreads on one piece, with a row for each shift x t."""
        of_error = stretch[:, None] * self.error.edges - shift[:, None]
        own = curve.edges.clip(of_error[:, :1], of_error[:, -1:])
        edges = np.sort(np.hstack([of_error, own]).clip(curve.low, curve.high))
        edges = edges[:, np.append(True, np.diff(edges).any(axis=0))]
        residuals, widths = gauss_panels(edges, points)
        shift, stretch = shift[:, None, None], stretch[:, None, None]
        weights = self.error.weights(
            (edges + shift[..., 0]) / stretch[..., 0],
            (residuals + shift) / stretch,
            widths / stretch,
        )
        psi = np.where(weights > 0, curve.psi(residuals), 0.0)
        return [each.reshape(shift.size, -1) for each in (psi, weights, _spreads(psi, weights))]

    def at(self, t: float, points: int, n: int, negligible: float) -> Rows:
        """n rows at t, with `points` nodes on each panel."""
        regressor = self._regressor(t, points)
        x, stretch = regressor.x, regressor.stretch
        parts, means, errors = [], np.zeros(x.size), np.zeros(x.size)
        if self.levels.size:
            start, move = self.breaks / stretch[:, None], (t * x / stretch)[:, None]
            below, above = self.error.sides(start + move)
            below, above = _padded(below, 0, 1), _padded(above, 1, 0)
            chances = np.where(below[:, :-1] < 0.5, np.diff(below), -np.diff(above))[:, self.flat]
            parts.append([self.levels + 0 * chances, np.maximum(chances, 0), 0 * chances])
            gained, rounding = (_padded(each, 0, 0) for each in self.error.gained(start, move))
            means += np.diff(gained)[:, self.flat] @ self.levels
            errors += (rounding[:, 1:] + rounding[:, :-1])[:, self.flat] @ np.abs(self.levels)
        scales = stretch if np.ptp(stretch) else stretch[:1]
        for curve in self.curves:
            parts.append(self._on_curve(curve, t * x, stretch, points))
            now = parts[-1][0] * parts[-1][1]
            before = np.multiply(*self._on_curve(curve, 0 * scales, scales, points)[:2])
            means += now.sum(axis=1) - before.sum(axis=1)
            errors += (self.error.noise / 2) * (
                np.abs(now).sum(axis=1) + np.abs(before).sum(axis=1)
            )
        psi, chances, spreads = (np.hstack(each) for each in zip(*parts, strict=True))
        values = x[:, None] * psi
        spreads = np.maximum(np.abs(x)[:, None] * spreads, regressor.spreads[:, None] * np.abs(psi))
        shares = regressor.weights
        mean_error = float(n * shares @ (np.abs(x) * (errors + 2 * EPSILON * np.abs(means))))
        if self.is_fixed:
            counts = np.round(n * shares)
            return Rows(values, chances, spreads, counts, x * means, mean_error, self.noise)
        weights = shares[:, None] * chances
        # A node may go if no sample holds it, or if it adds nothing to the variance.
        second = weights * values**2
        live = (weights > negligible / 100) | (second > negligible / 100 * second.sum())
        if self.atoms is not None and not self.curves:
            live[:] = True
        return Rows(
            values[live][None],
            weights[live][None] / weights[live].sum(),
            spreads[live][None],
            np.array([float(n)]),
            np.array([shares @ (x * means)]),
            mean_error,
            self.noise,
        )

    def staying(self, rows: Rows, t: float, moves: Floats) -> list[tuple[Rows, float]]:
        """For a step score and discrete x, and each move from t upward: the rows given that none
        changes its score on the way, and the chance of that."""
        assert self.atoms is not None
        x, stretch = self.atoms.x[:, None], self.atoms.stretch[:, None]
        start = (self.breaks + t * x) / stretch
        crossing = np.abs(self.error.gained(start, moves[:, None, None] * x / stretch)[0])
        none = np.zeros((moves.size, x.size, 1))
        # Where x is positive the residual falls, and so leaves its piece by the lower break.
        leaving = np.where(x > 0, np.dstack([none, crossing]), np.dstack([crossing, none]))
        if not self.is_fixed:
            leaving = leaving * self.atoms.weights[:, None]
        found = []
        for lost in np.minimum(leaving.reshape(-1, *rows.weights.shape), rows.weights):
            share = np.minimum(lost.sum(axis=1), 1 - EPSILON)
            means = (rows.means - (lost * rows.values).sum(axis=1)) / (1 - share)
            kept = replace(rows, weights=(rows.weights - lost) / (1 - share[:, None]), means=means)
            found.append((kept, float(np.exp(rows.counts @ np.log1p(-share)))))
        return found


def _padded(table: Floats, first: float, last: float) -> Floats:
    padded = np.empty((table.shape[0], table.shape[1] + 2))
    padded[:, 0], padded[:, 1:-1], padded[:, -1] = first, table, last
    return padded


def _spreads(values: Floats, weights: Floats) -> Floats:
    """At each node, the standard deviation of the values on its panel, which is the last axis."""
    mass = weights.sum(axis=-1) + 1e-300
    deviations = values - (np.einsum("...i,...i", weights, values) / mass)[..., None]
    variance = np.einsum("...i,...i,...i", weights, deviations, deviations) / mass
    return np.repeat(np.sqrt(variance)[..., None], values.shape[-1], axis=-1)


def _kinks(scale: sp.Expr, variable: sp.Symbol) -> Floats:
    with suppress(InputError):  # the refinement then has to find them
        return np.array(split(scale, variable).breaks, dtype=float)
    return np.empty(0)


def _curve(low: sp.Expr, high: sp.Expr, part: sp.Expr, scale: float) -> Curve:
    """Halve each panel until the piece is a polynomial on it, or it is too narrow to matter."""
    psi = vectorised(part, U)
    edges = np.unique(np.clip([-1e3 * scale, 0, 1e3 * scale], float(low), float(high)))
    while 1 < edges.size < _MOST_PANELS:
        widths = np.diff(edges)
        values = psi(np.minimum(edges[:-1] + widths * POINTS[:, None], edges[1:]))
        values = np.where(np.isfinite(values), values, 0.0)
        size = np.maximum(np.abs(values).max(axis=0), np.abs(values).min(axis=0).mean())
        rough = roughness(values) * np.minimum(widths / scale, 1) > _RESOLVED * size
        if not rough.any():
            break
        edges = np.union1d(edges, (edges[:-1] + widths / 2)[rough])
    return Curve(psi, float(low), float(high), edges[np.abs(edges) < 1e3 * scale])
