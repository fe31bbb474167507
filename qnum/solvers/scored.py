"""Expectile regression, and the estimator of any other score."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numba
import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray

from qnum.parallel.workers import ordered_map, slices, worker_count
from qnum.solvers import arrays, newton
from qnum.solvers.quantile import fit_quantile_batch
from qsym.algebra.pieces import Pieces
from qsym.core.errors import ConditionError
from qsym.core.symbols import TAU, Floats, U
from qsym.model.estimators import ESTIMATORS
from qsym.model.scores import Score

_RAMP = sp.Dummy("ramp", positive=True)


@dataclass(frozen=True)
class ExpectileFit:
    """`coef`, and `objective`, the minimum of the asymmetric squared loss."""

    coef: Floats
    objective: float


@dataclass(frozen=True)
class ExpectileBatch:
    """`coef` is reps by k. `failed` marks the collinear or non-finite samples, which are NaN."""

    coef: Floats
    failed: NDArray[np.bool_]


def fit_expectile(y: ArrayLike, X: ArrayLike, tau: float) -> ExpectileFit:
    """Minimise Σ |tau − 1{uᵢ < 0}| uᵢ² exactly, with uᵢ = yᵢ − xᵢ′β.

    >>> fit_expectile([0, 1], [[1], [1]], 0.25).coef.round(12).tolist()
    [0.25]
    """
    y, X = arrays.single(y, X)
    fits = fit_expectile_batch(y[None], X[None], tau)
    if fits.failed[0]:
        raise ConditionError("the expectile regression is too ill-conditioned to solve")
    residuals = y - X @ fits.coef[0]
    return ExpectileFit(fits.coef[0], float(np.abs(tau - (residuals < 0)) @ residuals**2))


def fit_expectile_batch(
    y: ArrayLike, X: ArrayLike, tau: float, workers: int | None = 1
) -> ExpectileBatch:
    """`fit_expectile` for each row of y (reps by n) and X (reps by n by k).

    >>> fit_expectile_batch([[0, 1], [0, 4]], np.ones((2, 2, 1)), 0.5).coef.round(12).tolist()
    [[0.5], [2.0]]
    """
    y, X = arrays.batch(y, X)
    coef = _newton(y, X, ESTIMATORS["expectile"].score, arrays.level(tau), worker_count(workers))
    return ExpectileBatch(coef, np.isnan(coef.sum(axis=1)))


def solve_score(
    y: Floats, X: Floats, score: Score, ties: str, tau: float = 0.5, workers: int = 1
) -> Floats:
    """The roots, or NaN. The score has no symbol but tau, and a staircase has none."""
    if not score.is_step:
        return _newton(y, X, score, tau, workers)
    # A staircase is a quantile regression on one weighted, shifted copy of the rows for each step.
    steps = [(float(at), float(size)) for at, size in score.jumps.items()]
    level = float(score.psi.parts[-1]) / sum(size for _, size in steps)
    stacked_y = np.concatenate([size * (y - at) for at, size in steps], axis=1)
    stacked_X = np.concatenate([size * X for _, size in steps], axis=1)
    return fit_quantile_batch(stacked_y, stacked_X, level, ties=ties).coef


def _newton(y: Floats, X: Floats, score: Score, tau: float, workers: int) -> Floats:
    y, X = arrays.frozen(y), arrays.frozen(X)
    psi, slope = compiled_score(score)
    has_ramps = bool(score.jumps or score.cusps)
    stride = _stride(score)
    coef = np.empty((X.shape[0], X.shape[2]))

    def solve(part: slice) -> None:
        newton.solve(y[part], X[part], psi, slope, tau, has_ramps, stride, coef[part])

    list(ordered_map(solve, slices(len(y), workers), workers))
    return coef


@cache
def _stride(score: Score) -> float:
    """A move that is short beside the score's turns; any move will do for a monotone score."""
    if score.is_monotone or score.turns.size < 2:
        return np.inf
    return float(np.ptp(score.turns)) / 32


@cache
def compiled_score(score: Score) -> tuple[Any, Any]:
    """The score with its jumps and cusps turned into ramps, and its slope, as C functions."""
    passed, parts = sp.S.Zero, [score.psi.parts[0]]
    for at, part in zip(score.psi.breaks, score.psi.parts[1:], strict=True):
        passed += score.jumps.get(at, 0)
        parts.append(part - passed)
    continuous: Pieces = score.psi.with_parts(parts)
    psi, slope = continuous.expression(), continuous.diff().expression()
    for at, size in score.jumps.items():
        below, inside = at - _RAMP / 2 > U, at + _RAMP / 2 > U
        psi += size * sp.Piecewise((0, below), ((U - at) / _RAMP + 0.5, inside), (1, True))
        slope += size * sp.Piecewise((0, below), (1 / _RAMP, inside), (0, True))
    for at in score.cusps:
        low, high = (psi.subs(U, at + side * _RAMP / 2) for side in (-1, 1))
        inside = sp.Abs(U - at) < _RAMP / 2
        psi = sp.Piecewise((low + (high - low) * ((U - at) / _RAMP + 0.5), inside), (psi, True))
        slope = sp.Piecewise(((high - low) / _RAMP, inside), (slope, True))
    as_c = numba.cfunc("float64(float64, float64, float64)", error_model="numpy")
    psi, slope = (
        as_c(sp.lambdify((U, TAU, _RAMP), sp.nfloat(form, 17), "math", dummify=True))
        for form in (psi, slope)
    )
    return psi, slope
