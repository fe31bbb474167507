"""The law of one row's score x ψ(u − x t), as weighted nodes.

The score's mean is zero at t = 0, by the definition of the target. It is found as a change from
there, so that no rounding is multiplied by n. With d = x t, and b the breaks, the straight pieces
change it by

    − d Σ slope × P(piece) − Σ jump(b) [F(b + d) − F(b)] + Σ bend(b) ∫₀ᵈ F(b + v) − F(b) dv

where a bend is a change of slope. A curved piece counts as zero there, and adds the change in its
own integral.
"""

from dataclasses import replace

import numpy as np
import sympy as sp

from qnum.exact.centred import EPSILON
from qnum.exact.inversion import Rows
from qnum.exact.regressor import DiscreteRegressor, Nodes, regressor_of
from qnum.exact.score_law import ScoreLaw, is_curved
from qsym.core.symbols import Floats, U
from qsym.moments.target import Target

_NODES_AT_ONCE = 12_000  # of the regressor, times the points on a panel of the error


class RowLaw(ScoreLaw):
    """One design and tau.

    Attributes:
        atoms: The regressor, if it is discrete.
        noise: The relative error of the nodes' weights.
    """

    def __init__(self, target: Target) -> None:
        super().__init__(target)
        psi, self.regressor = target.score.psi, regressor_of(target)
        self.atoms = self.regressor if isinstance(self.regressor, DiscreteRegressor) else None
        self.is_fixed = bool(target.design.regressors.rows)
        straight = [sp.S.Zero if is_curved(part) else part for part in psi.parts]
        self._slopes = np.array([part.diff(U) for part in straight], dtype=float)
        sides = zip(psi.breaks, straight, straight[1:], strict=False)
        self._jumps = np.array([(right - left).subs(U, at) for at, left, right in sides], float)
        self.noise = self.error.noise + self.regressor.noise
        # The centre's rounding acts as a slightly different tau.
        (rows,) = self.at(np.zeros(1), 32, 10**8, np.zeros(1))
        mean, square = (rows.counts @ (rows.weights * rows.values**k).sum(axis=1) for k in (1, 2))
        self.noise += float(4 * abs(mean) / np.sqrt(square * rows.counts.sum()))

    def at(self, t: Floats, points: int, n: int, negligible: Floats) -> list[Rows]:
        """n rows at each t, with `points` nodes on a panel, less those of negligible weight."""
        nodes = self.regressor.nodes(t, points)
        if self.atoms is None:
            nodes = _without_far(nodes, negligible)
        batches = 1 + nodes.x.size * points // _NODES_AT_ONCE if self.pieces else 1
        found = []
        for batch in np.array_split(np.arange(t.size), min(batches, t.size)):
            own = nodes.only(slice(*nodes.owner.searchsorted([batch[0], batch[-1] + 1])))
            found += self._rows(own, t, points, n, negligible)
        return found

    def _rows(self, nodes: Nodes, t: Floats, points: int, n: int, negligible: Floats) -> list[Rows]:
        x, stretch, shift = nodes.x, nodes.stretch, t[nodes.owner] * nodes.x
        means, errors = self._straight_change(shift, stretch, points)
        parts = [self._on_levels(shift, stretch)] if self.levels.size else []
        for piece in self.pieces:
            parts.append(self._on_piece(piece, shift, stretch, points))
            if piece.is_curved:
                scales, place = np.unique(stretch, return_inverse=True)
                now = parts[-1][0] * parts[-1][1]
                before = np.multiply(*self._on_piece(piece, 0 * scales, scales, points)[:2])
                means += now.sum(axis=1) - before.sum(axis=1)[place]
                errors += self.error.noise * np.abs(now).sum(axis=1)
        psi, chances, spreads = (np.hstack(each) for each in zip(*parts, strict=True))
        values = x[:, None] * psi
        spreads = np.maximum(np.abs(x)[:, None] * spreads, nodes.spreads[:, None] * np.abs(psi))
        errors = n * nodes.weights * np.abs(x) * (errors + self.noise * np.abs(means))
        found = []
        for i in range(nodes.owner[0], nodes.owner[-1] + 1):
            own = slice(*nodes.owner.searchsorted([i, i + 1]))
            by_x = Rows(
                values[own], chances[own], spreads[own], n * nodes.weights[own], (x * means)[own],
                float(errors[own].sum()), self.noise,
            )  # fmt: skip
            if self.is_fixed:
                found.append(replace(by_x, counts=np.round(by_x.counts)))
            else:
                found.append(_pooled(by_x, n, negligible[i]))
        return found

    def _straight_change(self, shift: Floats, stretch: Floats, points: int) -> list[Floats]:
        """The change in E ψ that the straight pieces make, and a bound on its rounding."""
        start, move = self.breaks / stretch[:, None], shift / stretch
        means, errors = np.zeros((2, shift.size))
        if self._jumps.any():
            gained, rounding = self.error.gained(start, move[:, None])
            means -= gained @ self._jumps
            errors += rounding @ np.abs(self._jumps)
        if self._slopes.any():
            chances = self._chances(start)
            chances[:, 1:-1], rounding = self.error.gained(start[:, :-1], np.diff(start))
            means -= shift * (chances @ self._slopes)
            errors += np.abs(shift) * (rounding @ np.abs(self._slopes[1:-1]))
        for at, bend in zip(start.T, np.diff(self._slopes), strict=True):
            if bend:
                area = stretch * self.error.gained_area(at, move, points)
                means += bend * area
                of_pole = EPSILON * np.abs(shift) if self.error.has_pole else 0.0
                errors += abs(bend) * (self.error.noise * area + of_pole)
        return [means, errors]

    def staying(self, rows: Rows, t: float, moves: Floats) -> list[tuple[Rows, float]]:
        """For each move upward from t: the rows given that no score changes, and that chance.

        For a step score and a discrete regressor.
        """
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


def _without_far(nodes: Nodes, negligible: Floats) -> Nodes:
    """Less the values of x that add nothing to the mass, or to the score's slope or variance."""
    second = nodes.weights * nodes.x**2
    parts = (nodes.weights, second, second / nodes.stretch, second * nodes.stretch**2)
    shares = [part / np.bincount(nodes.owner, part)[nodes.owner] for part in parts]
    live = np.max(shares, axis=0) > negligible[nodes.owner] / 100
    return nodes.only(live)


def _pooled(by_x: Rows, n: int, negligible: float) -> Rows:
    """Rows that each draw their x, less the nodes that add nothing to the mass or the variance."""
    weights = by_x.counts[:, None] / n * by_x.weights
    second = weights * by_x.values**2
    live = (weights >= negligible / 1000) | (second > negligible / 1000 * second.sum())
    weights = weights[live] / weights[live].sum()
    return Rows(
        by_x.values[live][None], weights[None], by_x.spreads[live][None], np.array([float(n)]),
        np.array([by_x.counts @ by_x.means / n]), by_x.mean_error, by_x.noise,
    )  # fmt: skip
