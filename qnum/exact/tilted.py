"""The compiled sums behind `AnyScore`: the saddle point, and the rows' transforms around it.

At one t, a row with the regressors x[j] has the score psi[j, q] with the chance chances[j, q], and
slopes[j, q] is that chance times ψ′. Random rows pool their j; fixed rows each keep their own.
"""

import math

import numpy as np

from qnum.compiled import compiled, inner
from qnum.exact.inversion import turn
from qsym.core.symbols import Floats

Complex = np.ndarray

HOPELESS = -60.0  # the logarithm of Chernoff's bound at which a density is taken as zero

_NEAR_ENOUGH = 0.1  # the sum's squared distance from zero, in its standard deviations
_MOST_STEPS = 12


@inner
def _index(x: Floats, j: int, direction: Floats) -> float:
    total = 0.0
    for a in range(direction.size):
        total += x[j, a] * direction[a]
    return total


@compiled
def _cumulants(
    x: Floats, shares: Floats, psi: Floats, chances: Floats, tilt: Floats, fixed: bool
) -> tuple[float, Floats, Floats, Floats]:
    """K(λ) = log E exp(λ′x ψ) per row, its gradient, its Hessian, and what divides each j."""
    k, total = tilt.size, 0.0
    mean, covariance, divisors = np.zeros(k), np.zeros((k, k)), np.ones(shares.size)
    for j in range(shares.size):
        rate, change, first, second = _index(x, j, tilt), 0.0, 0.0, 0.0
        for q in range(psi.shape[1]):
            gain = chances[j, q] * math.expm1(rate * psi[j, q]) if chances[j, q] * rate else 0.0
            change += gain
            first += (chances[j, q] + gain) * psi[j, q]
            second += (chances[j, q] + gain) * psi[j, q] ** 2
        if fixed:
            divisors[j] = max(1 + change, 1e-16)
            first, second = first / divisors[j], second / divisors[j] - (first / divisors[j]) ** 2
        total += shares[j] * (math.log1p(max(change, 1e-16 - 1)) if fixed else change)
        for a in range(k):
            mean[a] += shares[j] * first * x[j, a]
            for b in range(k):
                covariance[a, b] += shares[j] * second * x[j, a] * x[j, b]
    if not fixed:
        divisors[:] = max(1 + total, 1e-16)
        total = math.log1p(max(total, 1e-16 - 1))
        for a in range(k):
            mean[a] /= divisors[0]
            for b in range(a + 1):
                covariance[a, b] = covariance[a, b] / divisors[0] - mean[a] * mean[b]
                covariance[b, a] = covariance[a, b]
    return total, mean, covariance, divisors


@inner
def _solve(matrix: Floats, vector: Floats) -> bool:
    """In place, by elimination. False unless the matrix is positive definite."""
    for a in range(vector.size):
        if not matrix[a, a] > 1e-200:
            return False
        for b in range(vector.size):
            ratio = matrix[b, a] / matrix[a, a] if b != a else 0.0
            vector[b] -= ratio * vector[a]
            for c in range(vector.size):
                matrix[b, c] -= ratio * matrix[a, c]
    for a in range(vector.size):
        vector[a] /= matrix[a, a]
    return True


@compiled
def saddles(
    x: Floats, shares: Floats, psi: Floats, chances: Floats, masses: Floats, n: float, fixed: bool
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """λ, and `_cumulants` there, for each t along the first axis. Any λ gives the same density.

    The tilt may use up half of the logarithm of each node's `masses`, but no more: a heavy tail
    would otherwise take over the tilted law.
    """
    count, k = len(psi), x.shape[1]
    tilt, K, mean = np.empty((count, k)), np.empty(count), np.empty((count, k))
    covariance, divisors = np.empty((count, k, k)), np.empty((count, shares.size))
    for i in range(count):
        room = 3 - np.log(masses[i]) / 2
        found = _saddle(x, shares, psi[i], chances[i], room, n, fixed)
        K[i] = found[1]
        for a in range(k):
            tilt[i, a], mean[i, a] = found[0][a], found[2][a]
            for b in range(k):
                covariance[i, a, b] = found[3][a, b]
        for j in range(shares.size):
            divisors[i, j] = found[4][j]
    return tilt, K, mean, covariance, divisors


@compiled
def _saddle(
    x: Floats, shares: Floats, psi: Floats, chances: Floats, room: Floats, n: float, fixed: bool
) -> tuple[Floats, float, Floats, Floats, Floats]:
    """Newton's steps toward the least K, with λ′x ψ below `room` at every node."""
    tilt = np.zeros(x.shape[1])
    found = _cumulants(x, shares, psi, chances, tilt, fixed)
    for _ in range(_MOST_STEPS):
        move = -found[1]
        if n * found[0] < HOPELESS or not _solve(found[2].copy(), move):
            break
        if -n * (move * found[1]).sum() < _NEAR_ENOUGH:
            break
        share = 1.0
        for j in range(shares.size):
            now, rate = _index(x, j, tilt), _index(x, j, move)
            for q in range(psi.shape[1]):
                if chances[j, q] and (now + share * rate) * psi[j, q] > room[j, q]:
                    share = max(room[j, q] - now * psi[j, q], 0.0) / abs(rate * psi[j, q])
        trial = _cumulants(x, shares, psi, chances, tilt + share * move, fixed)
        while share > 0.01 and not trial[0] < found[0]:
            share /= 2
            trial = _cumulants(x, shares, psi, chances, tilt + share * move, fixed)
        if not share > 0.01:
            break
        tilt, found = tilt + share * move, trial
    return tilt, found[0], found[1], found[2], found[3]


@compiled
def transforms(
    x: Floats,
    shares: Floats,
    psi: Floats,
    chances: Floats,
    slopes: Floats,
    tilt: Floats,
    divisors: Floats,
    axes: Floats,
    moves: np.ndarray,
    rows: int,
    apart: int,
) -> tuple[Complex, Complex]:
    """φ − 1 and the upper triangle of D under the tilt, at each frequency of a walk from zero.

    Move m goes one step along axes[|m| − 1], in the direction of its sign; so each node's
    exp(i s′x ψ) − 1 follows from the last by a rotation. With `rows` fixed rows, φ is the product
    over them, and D the mean of each one's D/φ. The last `apart` nodes each get a D of their own.
    """
    k, size = tilt.size, moves.size
    change = np.zeros(size, np.complex128)
    entries = np.zeros((k * (k + 1) // 2, max(apart, 1), size), np.complex128)
    work, own = np.zeros((5 + 2 * k, psi.shape[1])), np.zeros((2, 1 + max(apart, 1), size))
    y, w, d, re, im = work[0], work[1], work[2], work[3], work[4]
    for j in range(shares.size):
        rate, count = _index(x, j, tilt), 0
        for q in range(psi.shape[1]):
            if chances[j, q] or slopes[j, q] or apart:
                factor = math.exp(rate * psi[j, q]) / divisors[j]
                y[count], w[count] = psi[j, q], chances[j, q] * factor
                d[count], re[count], im[count] = slopes[j, q] * factor, 0.0, 0.0
                count += 1
        for a in range(k):
            angle = _index(x, j, axes[a])
            turn(angle, y[:count], work[5 + a, :count], work[5 + k + a, :count])
            for q in range(count):
                work[5 + k + a, q] += angle * y[q]
        _walk(work, count, moves, apart, own)
        for s in range(size):
            row_change = complex(own[0, 0, s], own[1, 0, s])
            if rows:
                for _ in range(round(rows * shares[j])):
                    change[s] += row_change + change[s] * row_change
                inverse = 1 / (1 + row_change)
                for slot in range(1, own.shape[1]):
                    value = complex(own[0, slot, s], own[1, slot, s]) * inverse
                    own[0, slot, s], own[1, slot, s] = value.real, value.imag
            else:
                change[s] += shares[j] * row_change
        entry = 0
        for a in range(k):
            for b in range(a, k):
                factor = shares[j] * x[j, a] * x[j, b]
                for slot in range(1, own.shape[1]):
                    for s in range(size):
                        value = complex(factor * own[0, slot, s], factor * own[1, slot, s])
                        entries[entry, slot - 1, s] += value
                entry += 1
    return change, entries


@inner
def _walk(work: Floats, count: int, moves: np.ndarray, apart: int, own: Floats) -> None:
    """One j's φ − 1 and its scalar D: the real parts go to own[0], and the imaginary to own[1]."""
    k = (work.shape[0] - 5) // 2
    w, d, re, im = work[1], work[2], work[3], work[4]
    for s in range(moves.size):
        axis, on = max(abs(moves[s]) - 1, 0), 1.0 * (moves[s] != 0)
        turn_re, turn_im, sign = work[5 + axis], work[5 + k + axis], 1.0 * np.sign(moves[s])
        phi_re, phi_im, d_re, d_im = 0.0, 0.0, 0.0, 0.0
        for q in range(count):
            a, b, c, e = re[q], im[q], on * turn_re[q], sign * turn_im[q]
            a, b = a + c + a * c - b * e, b + e + a * e + b * c
            re[q], im[q] = a, b
            phi_re += w[q] * a
            phi_im += w[q] * b
            d_re += d[q] * a + d[q]
            d_im += d[q] * b
        own[0, 0, s], own[1, 0, s], own[0, 1, s], own[1, 1, s] = phi_re, phi_im, d_re, d_im
        for slot in range(apart):
            q = count - apart + slot
            own[0, 1 + slot, s], own[1, 1 + slot, s] = d[q] * (1 + re[q]), d[q] * im[q]
