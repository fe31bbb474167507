"""The compiled solver for a score that is not a step: Newton's method with a line search.

For a piecewise-linear score (expectile, Huber) Newton's step is exact once the rows are on
their right pieces, so it ends at the root itself. A jump or a cusp is replaced by a ramp whose
width shrinks to nothing (Madsen and Nielsen 1993).

A score that is not monotone may have several roots. Its steps are kept short, so that they end at
the minimum next to the start and do not leap to another.
"""

import math
from collections.abc import Callable

import numpy as np

from qnum.compiled import compiled
from qsym.core.symbols import Floats

Psi = Callable[[float, float, float], float]  # of the residual, tau and the ramps' width

_ITERATIONS = 300
_CONVERGED = 1e-13
_NARROWEST_RAMP = 1e-8
_STRIDE_GROWTH = 1.05  # so that a distant root is reached too


@compiled
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@compiled
def _orthonormalise(X: Floats, Q: Floats, R: Floats) -> bool:
    """X = Q'R by Gram-Schmidt, done twice for accuracy. False if X is collinear."""
    n, k = X.shape
    for j in range(k):
        for i in range(n):
            Q[j, i] = X[i, j]
        length = math.sqrt(_dot(Q[j], Q[j]))
        for m in range(j):
            R[m, j] = 0.0
        for step in range(2 * j):
            m = step % j
            share = _dot(Q[m], Q[j])
            R[m, j] += share
            for i in range(n):
                Q[j, i] -= share * Q[m, i]
        R[j, j] = math.sqrt(_dot(Q[j], Q[j]))
        if not R[j, j] > 1e-12 * length:
            return False
        for i in range(n):
            Q[j, i] /= R[j, j]
    return True


@compiled
def _solve_in_place(matrix: Floats, vector: Floats) -> None:
    """Gaussian elimination without pivoting, for a positive definite or triangular matrix."""
    k = vector.size
    for j in range(k):
        for m in range(j + 1, k):
            share = matrix[m, j] / matrix[j, j]
            vector[m] -= share * vector[j]
            for c in range(j, k):
                matrix[m, c] -= share * matrix[j, c]
    for j in range(k - 1, -1, -1):
        for c in range(j + 1, k):
            vector[j] -= matrix[j, c] * vector[c]
        vector[j] /= matrix[j, j]


@compiled
def _step_length(
    psi: Psi, tau: float, ramp: float, work: Floats, start: float, longest: float
) -> float:
    """A length at which the score along the direction has lost most of its size, or `longest`."""
    residuals, moves = work[0], work[3]
    low, high, at_low, at_high, length = 0.0, np.inf, start, 0.0, min(1.0, longest)
    for attempt in range(200):
        value = 0.0
        for i in range(moves.size):
            value += moves[i] * psi(residuals[i] - length * moves[i], tau, ramp)
        if abs(value) <= 0.1 * start or high - low < 1e-15 * high < np.inf:
            break
        if value > 0.0:
            low, at_low = length, value
        else:
            high, at_high = length, value
        if high == np.inf:
            if length >= longest:
                break
            length = min(4.0 * length, longest)
        elif attempt % 2 == 0 and at_high > -np.inf:
            length = low + (high - low) * at_low / (at_low - at_high)
        else:
            length = 0.5 * (low + high) if low > 0.0 else 0.05 * high
    return length


@compiled
def _converge(
    psi: Psi,
    slope: Psi,
    tau: float,
    ramp: float,
    stride: float,
    Q: Floats,
    work: Floats,
    hessian: Floats,
    fit: Floats,
) -> bool:
    k, n = Q.shape
    residuals, scores, weights, moves = work[0], work[1], work[2], work[3]
    gradient, direction = np.empty(k), np.empty(k)
    for _ in range(_ITERATIONS):
        curvature = 0.0
        for i in range(n):
            scores[i] = psi(residuals[i], tau, ramp)
            weights[i] = max(slope(residuals[i], tau, ramp), 0.0)
            curvature += weights[i]
        size, spread = math.sqrt(_dot(scores, scores)), math.sqrt(_dot(residuals, residuals))
        for j in range(k):
            gradient[j] = direction[j] = _dot(Q[j], scores)
        if not math.sqrt(_dot(gradient, gradient)) > _CONVERGED * size:
            return math.isfinite(size)
        for j in range(k):
            for m in range(j + 1):
                total = 0.0
                for i in range(n):
                    total += weights[i] * Q[j, i] * Q[m, i]
                hessian[j, m] = hessian[m, j] = total
            # The ridge matters only where the score is flat at nearly every row.
            hessian[j, j] += 1e-14 * curvature / n if curvature > 0.0 else size / spread
        _solve_in_place(hessian, direction)
        for i in range(n):
            moves[i] = 0.0
        for j in range(k):
            for i in range(n):
                moves[i] += direction[j] * Q[j, i]
        longest = stride / math.sqrt(_dot(moves, moves) / n)
        length = _step_length(psi, tau, ramp, work, _dot(gradient, direction), longest)
        stride *= _STRIDE_GROWTH
        for i in range(n):
            residuals[i] -= length * moves[i]
        for j in range(k):
            fit[j] += length * direction[j]
        scale = spread + math.sqrt(_dot(fit, fit))
        if max(length, 1.0) * math.sqrt(_dot(direction, direction)) <= 1e-15 * scale:
            return True
    return False


@compiled
def solve(
    y: Floats,
    X: Floats,
    psi: Psi,
    slope: Psi,
    tau: float,
    has_ramps: bool,
    stride: float,
    coef: Floats,
) -> None:
    """Solve Σ x ψ(y − x′β) = 0 from β = 0 for each problem; a failure leaves NaN.

    The first step moves the fit by at most `stride`, in root mean square.
    """
    reps, n, k = X.shape
    Q, R, hessian = np.empty((k, n)), np.zeros((k, k)), np.empty((k, k))
    work = np.empty((4, n))
    for r in range(reps):
        fit = coef[r]
        for i in range(n):
            work[0, i] = y[r, i]
        for j in range(k):
            fit[j] = 0.0
        unit = math.sqrt(_dot(work[0], work[0]) / n)
        solved = _orthonormalise(X[r], Q, R)
        width = 0.1
        while solved and width >= (_NARROWEST_RAMP if has_ramps else 0.1):
            solved = _converge(psi, slope, tau, width * unit, stride, Q, work, hessian, fit)
            width *= 0.1
        if solved:
            _solve_in_place(R, fit)
        else:
            for j in range(k):
                fit[j] = np.nan
