"""The two products of a large X that cost n k² each, and much less where X is mostly zeros."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack

from qnum.compiled import compiled
from qsym.core.symbols import Floats

Matrix: TypeAlias = Floats | sparse.csr_array
Indices = NDArray[np.uint64]  # unsigned, so that compiled loops need not look for negative ones

_SPARSE_SHARE = 0.2  # BLAS does a product about 25 times as fast as the loops below
_BLOCK = 2**15  # numbers that stay in the cache between two operations


def compressed(X: Floats) -> Matrix:
    """X as a sparse matrix if it is mostly zeros, as with many dummies; otherwise X itself."""
    n, k = X.shape
    if np.mean(X[:: 1 + n // 200] != 0) > _SPARSE_SHARE:
        return X
    places = np.flatnonzero(X != 0)
    starts = places.searchsorted(k * np.arange(n + 1))
    return sparse.csr_array((X.ravel()[places], places % k, starts), shape=X.shape)


def for_many_products(X: Floats) -> Matrix:
    """X compressed, or else stored by columns: a copy that repays itself in a few products."""
    fast = compressed(X)
    return np.asfortranarray(X) if fast is X else fast


def gram(X: Matrix, weights: Floats) -> Floats:
    """Σ wᵢ xᵢ xᵢ′. Only its lower triangle is sure to be filled."""
    total = np.zeros((X.shape[1], X.shape[1]))
    if isinstance(X, sparse.csr_array):
        _sparse_gram(*_parts(X), weights, total)
        return total
    roots = np.sqrt(weights)
    for rows in _blocks(X):
        scaled = X[rows] * roots[rows, None]
        total += scaled.T @ scaled
    return total


def leverages(X: Matrix, factor: Floats) -> Floats:
    """xᵢ′ (L L′)⁻¹ xᵢ for each row, from the Cholesky factor L."""
    root = lapack.dtrtri(factor, lower=True)[0]
    values = np.empty(X.shape[0])
    if isinstance(X, sparse.csr_array):
        _sparse_forms(*_parts(X), root.T @ root, values)
        return np.abs(values)
    for rows in _blocks(X):
        whitened = root @ X[rows].T
        values[rows] = np.einsum("ij,ij->j", whitened, whitened)
    return values


def _blocks(X: Floats) -> list[slice]:
    size = max(_BLOCK // X.shape[1], 512)
    return [slice(start, start + size) for start in range(0, len(X), size)]


def _parts(X: sparse.csr_array) -> tuple[Indices, Indices, Floats]:
    return X.indptr.astype(np.uint64), X.indices.astype(np.uint64), X.data


@compiled
def _sparse_gram(
    starts: Indices, columns: Indices, values: Floats, weights: Floats, total: Floats
) -> None:
    for i in range(weights.size):
        for a in range(starts[i], starts[i + 1]):
            weighted = weights[i] * values[a]
            for b in range(a, starts[i + 1]):
                total[columns[b], columns[a]] += weighted * values[b]


@compiled
def _sparse_forms(
    starts: Indices, columns: Indices, values: Floats, inverse: Floats, forms: Floats
) -> None:
    for i in range(forms.size):
        form = 0.0
        for a in range(starts[i], starts[i + 1]):
            for b in range(starts[i], starts[i + 1]):
                form += values[a] * inverse[columns[a], columns[b]] * values[b]
        forms[i] = form
