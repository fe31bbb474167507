"""Finds the combinations of a matrix's columns whose values are all whole numbers.

If j = x′v is whole in every row, the sum of a step score lives on a lattice. For one regressor
in steps of h, that adds at most h/(2 f E x²) to b, whose own terms are of the size 1/(f √E x²).
The ratio is 1/(2 √E j²), so a lattice is ignored once the root mean square of j is above `FINE`.

Values that miss whole numbers by δ act as whole until n is about 1/δ², so those count too. A
handful of distinct rows always has such a combination, whatever their values.
"""

import numpy as np

from qsym.core.symbols import Floats

FINE = 1000.0
NEARLY = 2e-3


def whole_combinations(matrix: Floats, shares: Floats) -> Floats:
    """A basis of the coarse whole combinations, each as a row of its values in the matrix's rows.

    Any j is fixed by its values in k independent rows, which must be whole. So start from all of
    Zᵏ. While some short vector is not whole in another row, add its miss there as a heavily
    weighted coordinate, reduce the basis again, and drop the directions that have become long.

    >>> x = np.array([[0.25], [0.75], [1.5]])
    >>> np.abs(whole_combinations(x, np.full(3, 1 / 3))).tolist()
    [[1.0, 3.0, 6.0]]
    """
    from scipy.linalg import qr

    k = matrix.shape[1]
    weighted = np.sqrt(shares)[:, None] * matrix
    pivots = qr(np.linalg.qr(weighted)[0].T, mode="r", pivoting=True)[1][:k]
    to_rows = np.linalg.solve(matrix[pivots].T, matrix.T)
    whole: Floats = np.eye(k)
    # A vector's length is the root mean square of its j, with its misses added.
    vectors = _triangle(np.sqrt(shares) * to_rows).T
    unused = np.ones(len(matrix), bool)
    while True:
        whole, vectors = _short_part(whole, vectors)
        values = whole @ to_rows
        misses = values - values.round()
        worst = np.abs(misses).max(axis=0, initial=0.0) * unused
        if worst.max() <= NEARLY:
            is_coarse = np.sqrt(values**2 @ shares) <= FINE
            return values.round()[is_coarse & (np.abs(misses).max(axis=1) <= NEARLY)]
        row = worst.argmax()
        unused[row] = False
        # The new vector lets the miss change by any whole number.
        whole = np.vstack([whole, np.zeros(k)])
        vectors = np.vstack([vectors, np.zeros(vectors.shape[1])])
        vectors = np.column_stack([vectors, np.append(misses[:, row], 1.0) * FINE / NEARLY])


def _triangle(vectors: Floats) -> Floats:
    """Column i holds the coordinates of row i after Gram-Schmidt."""
    return np.asarray(np.linalg.qr(vectors.T, mode="r"))


def _short_part(whole: Floats, vectors: Floats) -> tuple[Floats, Floats]:
    """Reduce the basis (Lenstra, Lenstra and Lovász 1982), and keep the span of its short vectors.

    A vector that needs the last of the basis is at least as long as that one's height over the
    others. `whole` undergoes the same row operations.
    """
    k = whole.shape[1]
    both, i = np.hstack([whole, vectors]), 1
    while i < len(both):
        heights = _triangle(both[: i + 1, k:])
        for j in reversed(range(i)):
            if times := round(heights[j, i] / heights[j, j]):
                both[i] -= times * both[j]
                heights[:, i] -= times * heights[:, j]
        if np.hypot(heights[i, i], heights[i - 1, i]) < 0.95 * abs(heights[i - 1, i - 1]):
            both[[i - 1, i]] = both[[i, i - 1]]
            i = max(i - 1, 1)
        else:
            i += 1
    heights = np.abs(np.diag(_triangle(both[:, k:])))
    longest = FINE * np.sqrt(vectors.shape[1] - k + 1)
    count = np.flatnonzero(heights <= longest).max(initial=-1) + 1
    return both[:count, :k], both[:count, k:]
