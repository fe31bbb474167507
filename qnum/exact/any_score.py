"""The density under any monotone score, for random or fixed rows.

At each t the contour moves to the saddle point, s → s − iλ, where the integrand is close to a
normal density. The trapezoid rule then needs few frequencies, and errs by a share of the density
even far out. A heavy tail allows only part of that move.

For fixed rows, n!/(n − k)! φⁿ⁻ᵏ det D becomes Π φᵢ det Σ Dᵢ/φᵢ. Across a jump of the score, ψ′ du
is spread evenly over the values that the score jumps.
"""

from functools import lru_cache
from itertools import pairwise

import numpy as np
import sympy as sp

from qnum.exact.design_rule import design_rule
from qnum.exact.fourier import Complex, Resolution, log1p, unit_gauss
from qnum.exact.rows_below import Slices
from qnum.exact.score_law import ScoreLaw
from qnum.exact.tilted import HOPELESS, saddles, transforms
from qsym.core.symbols import Floats, U
from qsym.moments.target import Target

score_law = lru_cache(maxsize=16)(ScoreLaw)


class AnyScore:
    """In the whitened coordinates of `DesignRule`. Chances below `negligible` are left out."""

    apart = 0

    def __init__(self, target: Target, n: int, resolution: Resolution, negligible: float) -> None:
        design, self.law = target.design, score_law(target)
        self.n, self.k, self.resolution, self.negligible = n, design.k, resolution, negligible
        self.rule = design_rule(target).of_size(resolution.x_nodes)
        self.rows = design.regressors.row_count
        self.jumps = _jumps(target)
        self.steps, self.step_weights = unit_gauss(resolution.h_nodes)
        radius = resolution.reach * resolution.period / (2 * np.pi)
        self.points, self.moves, self.weights = _walk(self.k, radius)
        self.size = self._nodes(np.zeros((1, self.k)))[0].size
        per_move = 0.4 * self.size + (12 + 10 * bool(self.rows)) * (1 + self.apart / 2) * len(
            self.rule.x
        )
        self.work_at_t = 3e4 + 90 * self.size + self.moves.size * (per_move + 150)
        self.size += self.moves.size

    def _nodes(self, t: Floats) -> list[Floats]:
        """ψ, its chances, and those times ψ′: each by t, x and the error's node."""
        shift, stretch = (t @ self.rule.x.T).ravel(), np.tile(self.rule.stretch, len(t))
        parts = self.law.nodes(shift, stretch, self.resolution.u_nodes)
        for at, low, high in self.jumps:
            density = self.law.error.pdf((at + shift) / stretch) / stretch
            slopes = np.outer(density, (high - low) * self.step_weights)
            parts.append([high - (high - low) * self.steps + 0 * slopes, 0 * slopes, slopes])
        shape = (len(t), len(self.rule.x), -1)
        return [np.hstack(each).reshape(shape) for each in zip(*parts, strict=True)]

    def density(self, t: Floats) -> Floats:
        """At each row of t."""
        x, shares, fixed = self.rule.x, self.rule.weights, bool(self.rows)
        psi, chances, slopes = self._nodes(t)
        squares = shares[:, None] * chances * (1 + (x * x).sum(axis=1))[:, None] * psi**2
        masses = (
            shares[:, None] * chances + _share_of(squares) + _share_of(shares[:, None] * slopes)
        )
        live = masses > self.negligible / self.n
        chances, slopes = chances * live, slopes * live
        others = float(self.n if fixed else self.n - self.k)
        tilts, K, mean, covariance, divisors = saddles(
            x, shares, psi, chances, masses, others, fixed
        )
        axes = self._axes(others * covariance)
        periods = np.abs(axes @ (others * mean)[..., None]).max(axis=(1, 2)) / (2 * np.pi)
        found, kept = np.zeros(len(t)), np.flatnonzero((others * K > HOPELESS) & (periods < 0.5))
        parts = [
            transforms(
                x, shares, psi[i], chances[i], slopes[i], tilts[i], divisors[i], axes[i],
                self.moves, self.rows, self.apart,
            )
            for i in kept
        ]  # fmt: skip
        if parts:
            change, entries = map(np.array, zip(*parts, strict=True))
            tilt, axes = tilts[kept], axes[kept]
            powers = np.exp(self.n * K[kept, None] + others / (self.rows or 1) * log1p(change))
            pairs = zip(*np.triu_indices(self.k), strict=True)
            by_pair = {pair: entries[:, place].swapaxes(0, 1) for place, pair in enumerate(pairs)}
            integrand = powers * self._determinant(by_pair, tilt, axes)
            found[kept] = integrand.real @ self.weights * np.linalg.det(axes / (2 * np.pi))
        return found * np.prod(float(self.n) - np.arange(self.k) * (not fixed))

    def _axes(self, covariance: Floats) -> Floats:
        """For each t the frequencies' steps, one in each row. The first is along the first axis."""
        least = 1e-12 * np.abs(covariance).max(axis=(1, 2), keepdims=True) + 1e-100
        least = least - np.linalg.eigvalsh(covariance)[:, :1, None].clip(max=0)
        root = np.linalg.cholesky(covariance + least * np.eye(self.k))
        return np.tril(np.linalg.inv(root)) * (2 * np.pi / self.resolution.period)

    def _determinant(self, entries: dict, tilt: Floats, axes: Floats) -> Complex:
        return _laplace(entries, 0, [*range(self.k)])[0]


class FixedRowsBelow(AnyScore):
    """A quantile on fixed rows with an intercept, whose direction has an echo at every 2π.

    One period of that frequency z is integrated, and the echoes are summed as in `RowsBelow`: the
    fitted rows' steps h lie on a slice, where their scores add up to k τ − (n τ − N).
    """

    def __init__(self, target: Target, n: int, resolution: Resolution, negligible: float) -> None:
        self.apart, level = resolution.h_nodes, sp.Rational(target.score.level)
        super().__init__(target, n, resolution, negligible)
        self.step_weights, self.tau = np.ones(self.apart), float(level)
        self.slices = Slices(n, self.k, level, self.steps)

    def _axes(self, covariance: Floats) -> Floats:
        axes = super()._axes(covariance)
        # An odd number of steps in a period.
        axes[:, 0, 0] = 2 * np.pi / (2 * np.ceil(np.pi / axes[:, 0, 0] - 0.5) + 1)
        return axes

    def _determinant(self, entries: dict, tilt: Floats, axes: Floats) -> Complex:
        z = tilt[:, :1] + 1j * axes[:, :, 0] @ self.points.T
        without = np.exp(-z * (self.tau - self.steps[:, None, None]))
        determinants = self.slices.determinants({p: each * without for p, each in entries.items()})
        scores = self.k * self.tau - self.slices.totals
        in_period = np.abs(axes[:, :1, 0] * self.points[:, 0]) < np.pi
        return (determinants * np.exp(z * scores[:, None, None])).sum(axis=0) * in_period


def _share_of(values: Floats) -> Floats:
    return values / (values.sum(axis=(1, 2), keepdims=True) + 1e-300)


def _jumps(target: Target) -> list[tuple[float, float, float]]:
    """Where the score jumps, and its values on the two sides."""
    psi, found = target.score.psi, []
    for at, left in zip(psi.breaks, psi.parts, strict=False):
        if size := target.score.jumps.get(at):
            low = float(left.subs(U, at))
            found.append((float(at), low, low + float(size)))
    return found


@lru_cache(maxsize=16)
def _walk(k: int, radius: float) -> tuple[np.ndarray, np.ndarray, Floats]:
    """Unit moves from zero through half of the whole points in a ball, with their weights.

    A point stands for its mirror image too. Those that are only passed through weigh nothing.
    """
    axis = np.arange(-int(radius), int(radius) + 1)
    points = np.stack(np.meshgrid(*[axis] * k, indexing="ij"), axis=-1).reshape(-1, k)
    points = points[len(points) // 2 :]
    points = points[np.linalg.norm(points, axis=1) <= radius]
    # To and fro: each coordinate runs backward where the earlier ones add up to an odd number.
    keys = points * (-1) ** ((points.cumsum(axis=1) - points) % 2)
    moves, weights = [0], [1.0]
    for here, there in pairwise(points[np.lexsort(keys.T[::-1])].tolist()):
        for a in range(k):
            moves += [(a + 1) * (1 if there[a] > here[a] else -1)] * abs(there[a] - here[a])
        weights += [0.0] * (len(moves) - len(weights) - 1) + [2.0]
    signed = np.array(moves)
    steps = np.sign(signed)[:, None] * (np.abs(signed)[:, None] == np.arange(1, k + 1))
    return steps.cumsum(axis=0), signed, np.array(weights)


def _laplace(entries: dict, row: int, columns: list[int]) -> Complex:
    """A determinant by Laplace's expansion: for many small matrices, far quicker than LAPACK."""
    total = 0 * entries[0, 0]
    for place, j in enumerate(columns):
        rest = [other for other in columns if other != j]
        minor = _laplace(entries, row + 1, rest) if rest else 1
        total += (-1) ** place * entries[min(row, j), max(row, j)] * minor
    return total
