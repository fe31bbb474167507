"""Quantile regression as a linear program in HiGHS: the simplex's cross-check and fallback."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from qnum.solvers.programs import minimise, new_model
from qsym.core.symbols import Floats

_AT_BOUND = 1e-9


@dataclass(frozen=True)
class Solution:
    lowest: Floats
    highest: Floats
    dual: Floats
    unique: bool


def _end(face: tuple[Floats, Floats], Q: Floats, goals: Floats) -> Floats:
    """Minimise each goal in turn over the optimal set, holding the earlier ones."""
    k = Q.shape[1]
    model = new_model(Q, (np.full(k, -np.inf), np.full(k, np.inf)), face)
    for goal in goals:
        point = np.array(minimise(model, goal).col_value)
        model.addRow(-np.inf, float(goal @ point), k, np.arange(k, dtype=np.int32), goal)
    return point


def solve(y: Floats, X: Floats, tau: float) -> Solution:
    """Maximise y'd subject to X'd = 0 and tau - 1 <= d <= tau; the multipliers are the fit."""
    n, k = X.shape
    # HiGHS's tolerances are absolute, so it gets orthogonal columns and residuals of size one.
    Q, R = linalg.qr(X, mode="economic")
    Q, R = Q * np.sqrt(n), R / np.sqrt(n)
    bounds = (np.full(n, tau - 1.0), np.full(n, tau))
    model = new_model(Q.T, bounds, (np.zeros(k), np.zeros(k)))
    fit = Q.T @ y / n
    for _ in range(2):  # the second pass is free of any outlier's pull on least squares
        residuals = y - Q @ fit
        sizes = np.abs(residuals)
        unit = max(np.quantile(sizes, 0.75), 1e-6 * sizes.max(), 1e-4 * np.abs(y).mean()) or 1.0
        solution = minimise(model, -residuals / unit)
        fit = fit - unit * np.array(solution.row_dual)
    dual = np.clip(solution.col_value, tau - 1.0, tau)
    above, below = dual > tau - _AT_BOUND, dual < tau - 1.0 + _AT_BOUND
    lowest: Floats = np.zeros(k)
    highest = lowest
    if np.count_nonzero(~(above | below)) < k:
        residuals = (y - Q @ fit) / unit
        face = (
            np.where(above, -np.inf, np.minimum(residuals, 0.0)),
            np.where(below, np.inf, np.maximum(residuals, 0.0)),
        )
        coefficients = linalg.solve_triangular(R, np.eye(k))
        coefficients /= np.abs(coefficients).max(axis=1, keepdims=True)
        goals = np.vstack([Q.mean(axis=0), coefficients])
        lowest, highest = _end(face, Q, goals), _end(face, Q, -goals)
    return Solution(
        lowest=linalg.solve_triangular(R, fit + unit * lowest),
        highest=linalg.solve_triangular(R, fit + unit * highest),
        dual=dual,
        unique=bool(np.abs(highest - lowest).max() < 1e-8),
    )
