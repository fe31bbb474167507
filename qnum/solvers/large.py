"""One large quantile regression, solved exactly on a few of its rows (Portnoy and Koenker 1997).

A row that lies above the fit enters the objective linearly. So all rows that a guess puts well
above the fit can be added up into one row, and likewise those well below. Since ρ(Σ u) ≤ Σ ρ(u),
with equality if the signs agree, the reduced objective is nowhere above the full one, and equals
it wherever every summed row is on its side. If that holds at both ends of the reduced problem's
optimal set, they are the ends of the full problem's, and a sum's dual serves for each of its rows.

1. The interior-point method fits a subsample.
2. It fits the band of rows near that guess, and the two sums.
3. The simplex solves for the few rows nearest to that second guess, and the two sums.
4. Every row's side is checked. Rows on the wrong side join the few, and step 3 is repeated.

Where sums would be too inexact, with nearly collinear columns, step 3 keeps every row. The guesses
decide only how long all this takes: the answer and its certificate come from steps 3 and 4.
"""

import numpy as np

from qnum.solvers import arrays, simplex
from qnum.solvers.guesses import locate
from qnum.solvers.products import compressed
from qnum.solvers.simplex import Integers
from qsym.core.symbols import Floats

_ROUNDS = 8
_COLUMNS_WORTH_A_QR = 20


def pays(n: int, k: int, tau: float) -> bool:
    """Whether this is faster than the simplex on all rows, as measured.

    Far in a tail the simplex needs fewer steps, and the interior point more.
    """
    in_a_tail = n * min(tau, 1.0 - tau) < 15 * k
    return n * k * k >= 3_000_000 and n >= 3 * k and (k >= 50 or not in_a_tail)


def solve(
    y: Floats,
    X: Floats,
    products: Floats,
    tau: float,
    first_end: float,
    ends: Floats,
    basis: Integers,
    dual: Floats,
) -> int:
    """Fill the outputs of `simplex.solve` for one sample, whose X′X is `products`.

    Returns its status, which is UNSOLVED wherever the simplex on all rows should decide.
    """
    n, k = X.shape
    if not np.isfinite(y).all():
        return simplex.UNSOLVED
    fast = compressed(X)
    found, can_sum = None, arrays.far_from_collinear(products)
    if can_sum:
        found = locate(y, X, fast, products, tau)
    elif k >= _COLUMNS_WORTH_A_QR and (Q := _orthonormal(X)) is not None:
        found = locate(y, Q, Q, np.eye(k), tau)
    if found is None:
        return simplex.UNSOLVED

    guess, likely = found
    start, kept = likely[:k], np.zeros(n, dtype=bool)
    kept[likely] = True
    size = likely.size + int(np.sqrt(n)) if can_sum and 2 * likely.size < n else n
    for _ in range(_ROUNDS):
        kept |= guess.nearest(size)
        rows = np.flatnonzero(kept)
        rows = np.concatenate([start, np.delete(rows, rows.searchsorted(start))])
        few_y, few_X = (arrays.frozen(part[None]) for part in guess.reduce(y, X, rows))
        few_dual, status = np.empty(few_y.shape), np.full(1, simplex.UNSOLVED, dtype=np.int64)
        simplex.solve(few_y, few_X, tau, first_end, ends[None], basis[None], few_dual, status, n)
        if status[0] >= simplex.SINGULAR:
            break
        wrong = guess.misplaced(y - fast @ ends[1], kept)
        if status[0] == simplex.TIED:
            wrong |= guess.misplaced(y - fast @ ends[0], kept)
        if not wrong.any() and basis.max() < rows.size:
            basis[:] = rows[basis]
            if dual.size:
                dual[:] = few_dual[0, -2:].take(~guess.above)
                dual[rows] = few_dual[0, :-2]
            return int(status[0])
        count = np.count_nonzero(wrong)
        if count <= 2 * rows.size:  # else the fit ran off for want of rows
            kept |= wrong
        size = n if 4 * count > n else 2 * max(size, rows.size)
    return simplex.UNSOLVED


def _orthonormal(X: Floats) -> Floats | None:
    """Columns with the same span. None if X is not finite, or all but collinear."""
    scaled = X / np.abs(X).max(axis=0)
    if not np.isfinite(scaled).all():
        return None
    R = np.asarray(np.linalg.qr(scaled, mode="r"))
    if (np.abs(R.diagonal()) <= 1e-10 * np.linalg.norm(R, axis=0)).any():
        return None
    return scaled @ np.linalg.inv(R)
