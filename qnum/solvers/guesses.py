"""Where a large quantile regression's optimum lies: steps 1 and 2 of the method in `large`."""

import numpy as np
from scipy.linalg import lapack

from qnum.solvers.interior import Point, approach
from qnum.solvers.products import Matrix, for_many_products, gram, leverages
from qnum.solvers.reduction import Guess
from qnum.solvers.simplex import Integers
from qsym.core.symbols import Floats

_STANDARD_ERRORS = 3.0  # how far the band reaches to each side of the first guess
_FINE_GAP = 1.0  # in typical residuals; about here the rows of the basis stand out
_DRAWS = 1000  # enough rows for a rough quantile


def locate(
    y: Floats, X: Floats, fast: Matrix, products: Floats, tau: float
) -> tuple[Guess, Integers] | None:
    """A close guess, and the rows likely to decide the fit, of which the first k are a basis.

    `fast` is X compressed, and `products` is X′X.
    """
    n, k = X.shape
    leverage = leverages(fast, np.linalg.cholesky(products))
    # A guess errs at a row in proportion to the root of its leverage.
    error = np.sqrt(leverage)
    empty = np.flatnonzero(error == 0.0)  # as with a weight of zero; no fit moves these rows

    def judged(coef: Floats) -> tuple[Guess, Floats]:
        residuals = fast @ coef
        np.subtract(y, residuals, out=residuals)
        distance = np.abs(residuals)
        distance /= error
        distance[empty] = np.inf
        return Guess(residuals > 0.0, distance), residuals

    drawn, size = _sizes(n, k, tau)
    coef = _subsample_fit(y, X, tau, leverage, drawn) if drawn + size < 0.7 * n else None
    if coef is not None:
        first, _ = judged(coef)
        band = first.nearest(size)
        while 2 * size < n:
            rows = np.flatnonzero(band)
            band_y, band_X = first.reduce(y, X, rows)
            fast_band = for_many_products(band_X)
            gap = max(_FINE_GAP, rows.size / (4 * k * k))  # with few columns, pivots are cheaper
            if point := approach(band_y, fast_band, tau, coef, gap):
                second, residuals = judged(point.coef)
                wrong = first.misplaced(residuals, band)
                if np.count_nonzero(wrong) <= k:
                    return second, rows[_likely_rows(band_X[:-2], fast_band, point)]
                if np.count_nonzero(wrong) <= rows.size:
                    band |= wrong
            size *= 2
            band |= first.nearest(size)
    point = approach(y, fast, tau, _rough_fit(y, fast, products, tau), _FINE_GAP)
    return (judged(point.coef)[0], _likely_rows(X, fast, point)) if point else None


def _sizes(n: int, k: int, tau: float) -> tuple[int, int]:
    """The rows of the subsample and of the band.

    A subsample of m rows misses the fit's rank by about sqrt(tau (1 − tau) k / m), so the band
    needs 2 z n times that many rows, for z standard errors. The two are made equal, unless the
    subsample would have too few rows for each coefficient in the thinner tail.
    """
    product = 2.0 * _STANDARD_ERRORS * n * np.sqrt(tau * (1.0 - tau) * k)
    subsample = min(max(product ** (2 / 3), 5 * k / min(tau, 1.0 - tau)), n)
    return int(subsample), int(max(product / np.sqrt(subsample), 10 * k))


def _subsample_fit(y: Floats, X: Floats, tau: float, leverage: Floats, size: int) -> Floats | None:
    """Rows are drawn by leverage and weighted back, so that a rare dummy is not missed."""
    n, k = X.shape
    chance = (leverage + k / n) * (0.5 * size / k)
    rows = np.flatnonzero(np.random.default_rng(0).random(n) < chance)
    weights = 1.0 / np.minimum(chance[rows], 1.0)
    some_y, some_X = y[rows] * weights, for_many_products(X.take(rows, axis=0) * weights[:, None])
    start = _rough_fit(some_y, some_X, gram(some_X, np.ones(rows.size)), tau)
    point = approach(some_y, some_X, tau, start, 2.0 * k)  # finer would be lost in sampling error
    return point.coef if point else None


def _rough_fit(y: Floats, X: Matrix, products: Floats, tau: float) -> Floats:
    """Least squares, with the residuals' tails cut if that fits better, moved to their quantile."""
    factor = lapack.dpotrf(products, lower=True)[0]

    def moved(coef: Floats, low: float, high: float) -> Floats:
        residuals = y - X @ coef
        some = np.sort(residuals[:: 1 + y.size // _DRAWS])
        cut = np.clip(residuals, some[int(low * some.size)], some[int(high * some.size)])
        return coef + lapack.dpotrs(factor, X.T @ cut, lower=True)[0]

    plain = lapack.dpotrs(factor, X.T @ y, lower=True)[0]
    start = min(plain, moved(np.zeros_like(plain), 0.02, 0.98), key=lambda b: abs(y - X @ b).sum())
    return moved(moved(start, 0.02, 0.98), tau, tau)


def _likely_rows(X: Floats, fitted: Matrix, point: Point) -> Integers:
    """The rows of X that hem the optimum in, a basis first. `fitted` may have sums after them.

    Under the interior point's last weights, these rows have nearly all the leverage. They span the
    columns, since the leverages left out add up to less than one.
    """
    weights = point.weights[: len(X)]
    leverage = weights * leverages(fitted, point.factor)[: len(X)]
    ordered = np.sort(leverage)
    left_out = min(np.cumsum(ordered).searchsorted(0.5), len(X) - 2 * X.shape[1])
    rows = np.flatnonzero(~(leverage < ordered[left_out]))
    # Gaussian elimination brings independent rows to the front, the heaviest first.
    for place, row in enumerate(lapack.dgetrf(X[rows] * np.sqrt(weights[rows, None]))[1]):
        rows[place], rows[row] = rows[row], rows[place]
    return rows
