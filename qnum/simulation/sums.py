"""Compiled sums over the rows of each replication, and over replications."""

import numpy as np

from qnum.compiled import compiled
from qsym.core.symbols import Floats


@compiled
def weighted_sums(X: Floats, weights: Floats) -> Floats:
    """Σᵢ weightᵢ xᵢ for each replication; X is reps by k by n."""
    reps, k, n = X.shape
    sums = np.empty((reps, k))
    for r in range(reps):
        for a in range(k):
            total = 0.0
            for i in range(n):
                total += weights[r, i] * X[r, a, i]
            sums[r, a] = total
    return sums


@compiled
def weighted_products(X: Floats, weights: Floats) -> Floats:
    """Σᵢ weightᵢ xᵢ xᵢ′ for each replication."""
    reps, k, n = X.shape
    sums = np.empty((reps, k, k))
    for r in range(reps):
        for a in range(k):
            for b in range(a + 1):
                total = 0.0
                for i in range(n):
                    total += weights[r, i] * X[r, a, i] * X[r, b, i]
                sums[r, a, b] = sums[r, b, a] = total
    return sums


@compiled
def transformed(X: Floats, matrix: Floats) -> Floats:
    """matrix × xᵢ for every row, from reps by n by k to reps by k by n."""
    reps, n, k = X.shape
    out = np.zeros((reps, k, n))
    for r in range(reps):
        for a in range(k):
            for b in range(k):
                entry = matrix[a, b]
                for i in range(n):
                    out[r, a, i] += entry * X[r, i, b]
    return out


@compiled
def inverses(matrices: Floats) -> Floats:
    """Inverses of positive definite matrices; zero for one that is nearly singular."""
    reps, k, _ = matrices.shape
    out = matrices.copy()
    for r in range(reps):
        for j in range(k):
            pivot = out[r, j, j]
            if not pivot > 1e-10 * matrices[r, j, j]:
                for a in range(k):
                    for b in range(k):
                        out[r, a, b] = 0.0
                break
            out[r, j, j] = 1.0
            for b in range(k):
                out[r, j, b] /= pivot
            for a in range(k):
                if a != j:
                    share = out[r, a, j]
                    out[r, a, j] = 0.0
                    for b in range(k):
                        out[r, a, b] -= share * out[r, j, b]
    return out


@compiled
def gram(columns: Floats) -> Floats:
    """Sums of products over replications: statistics by columns by reps to a matrix each."""
    count, width, reps = columns.shape
    out = np.empty((count, width, width))
    for s in range(count):
        for a in range(width):
            for b in range(a + 1):
                total = 0.0
                for r in range(reps):
                    total += columns[s, a, r] * columns[s, b, r]
                out[s, a, b] = out[s, b, a] = total
    return out
