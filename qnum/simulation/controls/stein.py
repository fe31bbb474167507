"""Control variates for quantile regression from Stein's identity.

Given X, the basis and each other row's side of the fit, the estimate D has the smooth density

    exp l(D) ∝ Π_basis f(tᵢ) · Π_below F(tᵢ) · Π_above (1 − F(tᵢ)),    tᵢ = xᵢ′D / scaleᵢ,

because whether such a vertex is optimal does not depend on D (Koenker and Bassett 1978). So
div h + h·∇l has mean zero for every smooth field h. With rᵢ = xᵢ / scaleᵢ, and f and F at tᵢ,

    ∇l = Σ_basis rᵢ f′/f + Σ_below rᵢ f/F − Σ_above rᵢ f/(1 − F).

A = (Σ rᵢrᵢ′)⁻¹ τ(1 − τ)/f(0)² is about the inverse of −∇²l. With S = E r⊗r⊗r, and h a row of A
times 1, an entry of D, or an entry of S[D, D], the identity gives

    constant = A∇l,    linear = constant D′ + A,    quadratic = constant S[D, D]′ + 2 A S[D].

They keep mean zero when multiplied by what is given, such as the mode A∇l(0), and they cancel the
estimator's n^(−3/4) remainder, which the linear term leaves. They use the error's law and nothing
from the expansion.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from qnum.compiled import compiled
from qnum.simulation.controls.linear import ACCURATE, Controls, outer
from qnum.simulation.sampling import Sample
from qnum.simulation.sums import inverses, transformed, weighted_products, weighted_sums
from qnum.solvers.quantile import QuantileBatch
from qsym.core.errors import ConditionError
from qsym.core.symbols import Floats
from qsym.laws.shape import Shape
from qsym.moments.target import Target
from qsym.results.derivation import as_floats

BELOW, ABOVE, BASIS = range(3)
ROWS_PER_TERM = 8  # with fewer, the controls are too wild to use

_CELLS = 2**14
_TABLE_ERROR = 2e-7


def tabulated(function: Callable[[int, Floats], Floats], kinds: int) -> Floats:
    """For each kind and each cell of the grid, the function's value at its left, and its rise."""
    grid = np.linspace(-1, 1, 2 * _CELLS + 1).clip(-1 + 1e-9, 1 - 1e-9)
    values = np.array([function(kind, grid / (1 - np.abs(grid))) for kind in range(kinds)])
    left, middle, right = values[:, :-1:2], values[:, 1::2], values[:, 2::2]
    rough = ~(np.abs((left + right) / 2 - middle) <= _TABLE_ERROR * (1 + np.abs(middle)))
    rough[:, [0, -1]] = True
    return np.stack([np.where(rough, np.nan, left), right - left], axis=-1)


@compiled
def _look_up(table: Floats, kind: int, t: float) -> float:
    """Linear interpolation on a grid in t / (1 + |t|). NaN in a cell too rough for that."""
    position = (t / (1.0 + abs(t)) + 1.0) * (0.5 * _CELLS)
    cell = np.uint64(min(max(position, 0.0), _CELLS - 1.0))
    return table[kind, cell, 0] + (position - cell) * table[kind, cell, 1]


@compiled
def looked_up(table: Floats, kind: int, t: Floats) -> Floats:
    """At each of reps by n points."""
    values = np.empty(t.shape)
    for r in range(t.shape[0]):
        for i in range(t.shape[1]):
            values[r, i] = _look_up(table, kind, t[r, i])
    return values


@compiled
def _row_scores(
    rows: Floats, y: Floats, fit: Floats, basis: NDArray[np.int64], table: Floats, fitted: Floats
) -> tuple[NDArray[np.uint8], Floats]:
    """Each row's kind, and its term of l′. Its fitted value is added to `fitted`."""
    reps, k, n = rows.shape
    kinds, scores = np.empty((reps, n), np.uint8), np.empty((reps, n))
    for r in range(reps):
        for a in range(k):
            for i in range(n):
                fitted[r, i] += fit[r, a] * rows[r, a, i]
        for i in range(n):
            kinds[r, i] = y[r, i] > fitted[r, i]
        for a in range(k):
            kinds[r, basis[r, a]] = BASIS
        for i in range(n):
            scores[r, i] = _look_up(table, kinds[r, i], fitted[r, i])
    return kinds, scores


class LogSlopes:
    """The derivative of each kind of row's log factor, in units of the error's local spread.

    Where the density jumps or ends, integration by parts would leave a boundary term, so a
    window that falls smoothly to zero before any such point multiplies the basis rows' factors.
    """

    def __init__(self, shape: Shape, centre: float, level: float) -> None:
        self.shape, self.centre, self.level = shape, centre, level
        self.step = min(level, 1 - level) / float(shape.pdf(np.array([self.centre]))[0])
        ends = [*shape.support, *(x for x in shape.kinks if not self._is_continuous_at(x))]
        distances = (np.array(ends, dtype=float) - self.centre) / self.step
        self.reach = (-distances[distances < 0].max(), distances[distances > 0].min())
        self.table = tabulated(self.exact, 3)
        self.at_target = np.array([self.exact(kind, np.zeros(1))[0] for kind in range(3)])

    @staticmethod
    def of(target: Target) -> "LogSlopes":
        return LogSlopes(target.shape, float(target.centre), float(target.score.level or 0))

    def _is_continuous_at(self, point: sp.Expr) -> bool:
        sides = self.shape.sides(point, 0)
        left, right = sides.left[0], sides.right[0]
        return bool(left and right and abs(left - right) <= 1e-12 * left)

    def window(self, t: Floats) -> Floats:
        inside = np.clip(3 * (1 - np.abs(t) / np.where(t < 0, *self.reach)), 0, 1)
        return inside * inside * (3 - 2 * inside)

    def exact(self, kind: int, t: Floats) -> Floats:
        x = self.centre + self.step * t
        with np.errstate(all="ignore"):
            if kind == BASIS:
                high, low = (
                    self.shape.pdf(x + h * self.step) * self.window(t + h) for h in (1e-5, -1e-5)
                )
                slope = (high - low) / (1e-5 * (high + low))
            else:
                mass = self.shape.cdf(x) if kind == BELOW else -self.shape.sf(x)
                slope = self.step * self.shape.pdf(x) / mass
        return np.where(np.isfinite(slope), slope, 0.0)


@dataclass(frozen=True)
class Offsets:
    """For rows whose true fit is not at the error's centre. Each is reps by n.

    Attributes:
        shifts: How far from it the fit is, in the error's units.
        levels, weights: F there, and f / F(1 − F).
    """

    shifts: Floats
    levels: Floats
    weights: Floats

    @property
    def information(self) -> Floats:
        return self.weights**2 * self.levels * (1 - self.levels)


class SteinControls:
    """Works in coordinates in which the rows x / scale are roughly orthonormal.

    `unit` is the error's scale, and `products` is E rr′ if that is known exactly.
    """

    def __init__(
        self, slopes: LogSlopes, unit: float, pilot: Sample, products: sp.Matrix | None = None
    ) -> None:
        self._slopes, self._level = slopes, slopes.level
        self._side_weights = np.array([self._level - 1, self._level, 0.0])
        self._unit = slopes.step * unit
        rows = (pilot.X / pilot.scale[..., None]).reshape(-1, pilot.X.shape[-1])
        self._root = np.asarray(np.linalg.qr(rows / np.sqrt(len(rows)), mode="r"))
        self._inverse_root = np.linalg.inv(self._root)
        white = np.einsum("ia,ab->ib", rows, self._inverse_root)
        self._skew = np.einsum("ia,ib,ic->abc", white, white, white) / len(white)
        turn = sp.Matrix(self._inverse_root).applyfunc(sp.Rational)
        self._mean_products = None if products is None else as_floats(turn.T * products * turn)

    def __call__(
        self, sample: Sample, fits: QuantileBatch, offsets: Offsets | None = None
    ) -> Controls:
        slopes, n = self._slopes, sample.y.shape[1]
        rows = transformed(sample.X, np.ascontiguousarray(self._inverse_root.T))
        rows /= sample.scale[:, None, :]
        errors = sample.y / (sample.scale * self._unit)
        fit = np.einsum("ab,rb->ra", self._root / self._unit, np.nan_to_num(fits.vertex))
        basis = np.maximum(fits.basis, 0)
        fitted = offsets.shifts / self._unit if offsets else np.zeros(errors.shape)
        shifted = errors + fitted if offsets else errors
        kinds, scores = _row_scores(rows, shifted, fit, basis, slopes.table, fitted)
        rough = np.flatnonzero(np.isnan(scores))
        for kind in np.unique(kinds.ravel()[rough]):
            cells = rough[kinds.ravel()[rough] == kind]
            scores.ravel()[cells] = slopes.exact(kind, fitted.ravel()[cells])
        window = (
            slopes.window(np.take_along_axis(fitted, basis, axis=1)).prod(axis=1) * ~fits.failed
        )

        products = weighted_products(rows, np.ones_like(errors))
        if offsets:
            level: Floats | float = offsets.levels
            sides = (offsets.levels - (kinds == BELOW)) * (kinds != BASIS)
            A = inverses(weighted_products(rows, offsets.information * self._unit**2))
            at_target = -sides * offsets.weights * self._unit
        else:
            level, sides = self._level, self._side_weights[kinds]
            A = inverses(products) / (-slopes.at_target[BELOW] * slopes.at_target[ABOVE])
            at_target = slopes.at_target[kinds]
        mode = _times(A, weighted_sums(rows, at_target))
        # How far this sample's sides put the curvature of l from its mean.
        tilt = A @ weighted_products(rows, sides)
        A *= window[:, None, None]
        constant = _times(A, weighted_sums(rows, scores))
        linear = constant[:, :, None] * fit[:, None, :] + A
        bend = np.einsum("abc,rc->rab", self._skew, fit)
        quadratic = constant[:, :, None] * _times(bend, fit)[:, None, :] + 2 * A @ bend

        signs = level - (errors < 0)
        skewed = np.einsum("abc,rbc->ra", self._skew, linear)
        first = [constant, skewed, weighted_sums(rows, signs), _times(tilt, constant)]
        second = [linear, outer(constant, mode), quadratic, tilt @ linear]
        second.append(weighted_products(rows, signs))
        if self._mean_products is not None:
            second.append(products - n * self._mean_products)
        back = self._inverse_root * self._unit
        return Controls(
            [np.einsum("ab,rb->ra", back, control) for control in first],
            [_turned(control, back) for control in second],
        )


def stein_controls(target: Target, pilot: Sample) -> SteinControls:
    """For a linear design."""
    design, products = target.design, None
    columns = sp.Matrix(design.columns) / design.scale
    with suppress(ConditionError):
        found = (columns * columns.T).applyfunc(design.regressors.expect)
        products = found if design.regressors.accuracy < ACCURATE else None
    return SteinControls(LogSlopes.of(target), float(target.unit), pilot, products)


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return np.einsum("rab,rb->ra", matrices, vectors)


@compiled
def _turned(matrices: Floats, turn: Floats) -> Floats:
    """The symmetric part of turn × matrix × turn′, for each replication."""
    reps, k, _ = matrices.shape
    out, half = np.zeros((reps, k, k)), np.empty(k)
    for r in range(reps):
        for a in range(k):
            for d in range(k):
                half[d] = 0.0
                for c in range(k):
                    half[d] += turn[a, c] * 0.5 * (matrices[r, c, d] + matrices[r, d, c])
            for b in range(k):
                for d in range(k):
                    out[r, a, b] += half[d] * turn[b, d]
    return out
